"""Fuzzes one of our parsers with atheris, starting from our own samples: `fuzz.py PARSER [libFuzzer flags]`."""

import contextlib
import logging
import os
import shutil
import struct
import sys
import zlib

import atheris

from tests.support.paths import ROOT

with atheris.instrument_imports(include=["xorcast"]):
    from xorcast.analysis import read_problem, read_traffic
    from xorcast.base.arrays import Slices
    from xorcast.base.errors import InputError, JobError, MalformedError
    from xorcast.base.ranges import Ranges
    from xorcast.captures.connections import Control
    from xorcast.captures.files import Capture
    from xorcast.captures.inspection import Inspection
    from xorcast.captures.replay import Replay
    from xorcast.captures.sifting import own_traffic
    from xorcast.cli.parsing import parse_names
    from xorcast.client.core.holdings import Holdings
    from xorcast.codec.batch import MemoryPackets
    from xorcast.content.disk.index import Indexer
    from xorcast.content.formats import legacy
    from xorcast.content.formats.compression import compress, inflate
    from xorcast.content.formats.images import HEAD_SIZE, ImageWatcher, wrapping_by_footer, wrapping_by_head
    from xorcast.content.formats.layout import Layout
    from xorcast.content.formats.manifest import Manifest
    from xorcast.content.formats.parts import Part
    from xorcast.content.source.outbox import Outbox
    from xorcast.content.source.release import Source
    from xorcast.station.core.members.pairing import PairingDesk
    from xorcast.station.shell.records import Records
    from xorcast.transport.channel.assignment import assign
    from xorcast.transport.channel.channel import Link
    from xorcast.transport.channel.words import Conditions
    from xorcast.transport.crypto import keys, pairing
    from xorcast.transport.crypto.sealing import Seal
    from xorcast.transport.crypto.signing import read_downlink
    from xorcast.transport.mqtt import packets
    from xorcast.transport.mqtt.broker import Broker
    from xorcast.transport.wire import control, datagram
    from xorcast.transport.wire.fragments import Joiner

SESSION = ROOT / "tests/data/formats/session-1.pcapng"
SESSIONS = [SESSION, *(SESSION.with_name(f"{name}session-2.pcapng") for name in ("", "mds-", "pipe-"))]
TRAFFIC = [item for path in SESSIONS for _, item in own_traffic(Capture(path))]
BASE = b"".join(b"line %d\n" % number for number in range(300))
EXAMPLES = Source(ROOT / "examples", [], Indexer())
MANIFESTS = [
    inflate(bytes(EXAMPLES.index(EXAMPLES.look()).manifest)[1:], 1 << 20),
    zlib.decompress(SESSION.with_name("manifest-1").read_bytes()[1:]),
]


def parse_datagram(data):
    """Several at once, so that cycles and MDS frames are decoded too."""
    batch = [b"XC\1" + rest for rest in data.split(b"XC\1")[1:]] or [data]
    parsed = datagram.parse(Slices.of(batch), int.from_bytes(data[4:8]), 64, 1 << 30)
    assert parsed.received + sum(parsed.drops.values()) == len(batch)
    if len(parsed.messages):
        holdings = Holdings(store := MemoryPackets(32 * 64, 64), 64, 32, 32, 4096)
        holdings.use(store, Ranges.span(0, 12), Ranges.span(12, 32))
        holdings.receive(parsed.messages, parsed.payloads, is_lossy=True)


def parse_control(data):
    for parse in (
        lambda: control.parse_uplink(Seal().open_uplink(data)),
        lambda: read_downlink(Seal().open_downlink(data), joiner=Joiner()),
        lambda: read_downlink(Seal().open_downlink(data), bytes(32)),
        lambda: Seal(bytes(32)).open_uplink(data),
        lambda: control.parse_bundle(data),
        lambda: pairing.parse(data),
        lambda: packets.measure(bytearray(data), 0),
        lambda: packets.Login.parse(packets.Fields(data)),
    ):
        with contextlib.suppress(MalformedError):
            parse()
    PairingDesk("42-1234-5678", keys.Key(bytes(32), bytes(32)), "default", 0).handle(data, 0)


def parse_pack(data):
    for base in (b"", BASE):
        with contextlib.suppress(MalformedError):
            assert len(inflate(data, 1 << 16, base)) <= 1 << 16
    with contextlib.suppress(MalformedError):
        Part.parse(data)


def parse_settings(data):
    """Keys, a station's list of machines, names, and what is typed or announced as an address or a code."""
    records = Records("fuzz")
    records._path = scratch
    parse_file(keys.read_key, keys._read_signing_key, lambda path: parse_names(f"@{path}"), lambda _: records.load())(
        data
    )
    for parse in (Broker.parse, pairing.checked_code):
        with contextlib.suppress(InputError):
            parse(os.fsdecode(data))


def parse_channel(data):
    """As words and as both kinds of trace. Whatever is accepted must then carry datagrams forwards in time."""
    scratch.write_bytes(data)
    words = os.fsdecode(data)
    accepted = []
    if "trace" not in words.lower().replace('"', "").replace("'", ""):  # It would read any file on this machine.
        with contextlib.suppress(InputError):
            accepted += assign(["1", "2"], words, "--channel")
    for kind in ("trace", "loss trace"):
        with contextlib.suppress(InputError):
            accepted.append(Conditions.parse(f"{kind} {scratch.name}", scratch.parent))
    for conditions in filter(None, accepted):
        link = Link(conditions, 0)
        for sent_s in (0.0, 0.5, 1000.0):
            _, _, arrival_s = link.carry_datagrams(Slices.of([b"", b"x", bytes(1500)]), sent_s, 0)
            assert (arrival_s >= sent_s).all()
            assert link.carry_stream(sent_s, 100, is_lossy=False) >= sent_s


def read_capture(path):
    Inspection(Capture(path), Seal()).record()
    with contextlib.suppress(JobError, MalformedError):
        Replay("alice", scratch.with_name("into"), [], Seal()).run(Capture(path))
    shutil.rmtree(scratch.with_name("into"), ignore_errors=True)


def parse_manifest(data):
    with contextlib.suppress(MalformedError):
        manifest = Manifest.parse(b"\x02" + compress(data, 1))
        Layout(manifest.files, 1400, manifest.gaps)
    with contextlib.suppress(MalformedError):
        Layout(legacy.parse_manifest(b"\x01" + zlib.compress(data, 1), 1400).files, 1400)


def parse_image(data):
    """As a whole image, and as both ends of a longer one."""
    survey = ImageWatcher()
    for piece in (data, bytes(HEAD_SIZE), data):
        survey.add(piece)
        if outline := survey.outline:
            outline.shortage(survey.size)
    if wrapping := wrapping_by_head(data) or wrapping_by_footer(survey.footer, len(data)):
        wrapping.command_for(os.fsdecode(data[:20]))


def boot_sector(kind):
    return bytes(446) + struct.pack("<4xB3xII", kind, 1, 8).ljust(64, b"\0") + b"\x55\xaa"


def gpt_image():
    entry = struct.pack("<16s16xQQ80x", b"a kind", 3, 9)
    header = struct.pack("<8s4xI16xQ32xQIII", b"EFI PART", 92, 11, 2, 1, len(entry), zlib.crc32(entry))
    header = header[:16] + struct.pack("<I", zlib.crc32(header)) + header[20:]
    return boot_sector(0xEE) + header.ljust(512, b"\0") + entry


def parse_file(*readers):
    def parse(data):
        scratch.write_bytes(data)
        for read in readers:
            with contextlib.suppress(InputError):
                read(scratch)

    return parse


DATAGRAMS = [item.data[:60] for item in TRAFFIC if not isinstance(item, Control)]
PARTS = [*Outbox(ROOT / "examples")]
CONTROLS = [
    *(item.data[:400] for item in TRAFFIC if isinstance(item, Control)),
    *(pairing.encode(1, message) for message in (pairing.Start(b"A" + bytes(32)), pairing.Proof(bytes(32)))),
    Seal().seal_downlink(1, control.encode(control.Signed(1, control.encode(control.Farewell(1, 1)), bytes(64)))),
    Seal().seal_downlink(1, control.encode(control.Fragment(1, control.digest_of(b"x"), 1, 0, b"x"))),
    Seal().seal_downlink(1, control.encode(control.Ping(1, 1, 9, True))),
    Seal().seal_downlink(1, control.encode(control.Batch(1, 1, 1, DATAGRAMS[:2]))),
    b"\x92\xc4\1a\xc4\0",
    b"\0\4MQTT\4\2\0\x0f\0\7xorcast",
]
INPUTS = [
    *(path.read_bytes() for pattern in ("examples/*.toml", "examples/*.csv") for path in ROOT.glob(pattern)),
    (ROOT / "tests/data/instances/clique_3.json").read_bytes(),
    b"(1|2,3),(2|1),(3|-)",
    b"from,to,count\nalice,bob,1200\nbob,alice,400\n",
    b"[[0, 1200], [400, 0]]",
]
SETTINGS = [
    *(SESSION.with_name(name).read_bytes() for name in ("paired-key-1", "signing-key-1", "room-1.json")),
    b"mqtts://user:secret@[::1]:8883/room",
    b"pc1\npc2 # The front row\n",
]
CHANNELS = [
    b"1,2: delay 20ms 5ms 25% distribution pareto reorder 5% gap 3 loss gemodel 1% 20% 90% 0.1%",
    b"tc qdisc add dev eth0 root netem loss state 1 20 5 50 1 rate 10mbit limit 2 duplicate 9 corrupt 50%",
    b"away 50ms every 1s loss random 3%",
    b"0\n3\n3\n10\n",
    b'seconds;rate\r\n0;1,5\r\n"2,5";0\r\n4;12 # fast\r\n',
    b"0\n1\n1\n0\n",
]
IMAGES = [
    gpt_image(),
    boot_sector(0x05) + boot_sector(0x83),
    bytes(1080) + b"\x53\xef" + bytes(400),
    b"\xfd7zXZ\0",
    b"conectix".ljust(512, b"\0"),
]
PARSERS = {
    "image": (parse_image, IMAGES),
    "channel": (parse_channel, CHANNELS),
    "datagram": (parse_datagram, [b"".join(DATAGRAMS[at : at + 4]) for at in range(0, len(DATAGRAMS), 2)]),
    "control": (parse_control, CONTROLS),
    "manifest": (parse_manifest, MANIFESTS),
    "pack": (parse_pack, [compress(BASE[5:], 3, BASE), *PARTS, *(compress(part, 3) for part in PARTS)]),
    "settings": (parse_settings, SETTINGS),
    "input": (parse_file(read_problem, read_traffic), INPUTS),
    "capture": (parse_file(read_capture), [SESSION.read_bytes()[:4000], *(path.read_bytes() for path in SESSIONS[1:])]),
}

logging.disable()
parse, samples = PARSERS[sys.argv[1]]
corpus = ROOT / "build" / "fuzz" / sys.argv[1]
corpus.mkdir(parents=True, exist_ok=True)
for number, sample in enumerate(samples):
    (corpus / f"sample{number}").write_bytes(sample)
scratch = corpus.with_suffix(".work") / "input"
scratch.parent.mkdir(exist_ok=True)
os.environ["XDG_CACHE_HOME"] = str(scratch.parent)
atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={corpus}-", "-timeout=10", *sys.argv[2:]], parse)
atheris.Fuzz()
