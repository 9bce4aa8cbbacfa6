"""Fuzzes one of our parsers with atheris, starting from our own samples: `fuzz.py PARSER [libFuzzer flags]`."""

import contextlib
import logging
import os
import sys
import tempfile
import zlib
from pathlib import Path

import atheris

from tests.support.paths import ROOT

with atheris.instrument_imports(include=["xorcast"]):
    from xorcast.analysis import read_problem, read_traffic
    from xorcast.base.errors import InputError, MalformedError
    from xorcast.captures.connections import Control
    from xorcast.captures.container import Capture
    from xorcast.captures.inspection import Inspection
    from xorcast.captures.sifting import own_traffic
    from xorcast.codec.batch import Slices
    from xorcast.content.disk.index import Indexer
    from xorcast.content.formats import legacy
    from xorcast.content.formats.compression import compress, inflate
    from xorcast.content.formats.layout import Layout
    from xorcast.content.formats.manifest import Manifest
    from xorcast.content.formats.parts import Part
    from xorcast.content.source.outbox import Outbox
    from xorcast.content.source.release import Source
    from xorcast.transport import control, datagram
    from xorcast.transport.sealing import Seal

SESSION = ROOT / "tests/data/formats/session-1.pcapng"
TRAFFIC = [item for _, item in own_traffic(Capture(SESSION))]
EXAMPLES = Source(ROOT / "examples", [], Indexer())
MANIFESTS = [
    inflate(bytes(EXAMPLES.index(EXAMPLES.look()).manifest)[1:], 1 << 20),
    zlib.decompress(SESSION.with_name("manifest-1").read_bytes()[1:]),
]


def parse_datagram(data):
    parsed = datagram.parse(Slices.of([data]), int.from_bytes(data[4:8]), 1400, 1 << 30)
    assert parsed.received + sum(parsed.drops.values()) == 1


def parse_control(data):
    for parse, opened in ((control.parse_uplink, Seal().open_uplink), (control.parse_downlink, Seal().open_downlink)):
        with contextlib.suppress(MalformedError):
            parse(opened(data))
    with contextlib.suppress(MalformedError):
        Seal(bytes(32)).open_uplink(data)


def parse_manifest(data):
    with contextlib.suppress(MalformedError):
        manifest = Manifest.parse(b"\x02" + compress(data, 1))
        Layout(manifest.files, 1400, manifest.gaps)
    with contextlib.suppress(MalformedError):
        Layout(legacy.parse_manifest(b"\x01" + zlib.compress(data, 1), 1400).files, 1400)
    with contextlib.suppress(MalformedError):
        Part.parse(data)


def parse_file(*readers):
    def parse(data):
        scratch.write_bytes(data)
        for read in readers:
            with contextlib.suppress(InputError):
                read(scratch)

    return parse


PARSERS = {
    "datagram": (parse_datagram, [item.data[:80] for item in TRAFFIC if not isinstance(item, Control)]),
    "control": (parse_control, [item.data[:400] for item in TRAFFIC if isinstance(item, Control)]),
    "manifest": (parse_manifest, [*MANIFESTS, *Outbox(ROOT / "examples")]),
    "input": (
        parse_file(read_problem, read_traffic),
        [
            path.read_bytes()
            for pattern in ("examples/*.toml", "examples/*.csv", "tests/data/instances/clique_3.json")
            for path in ROOT.glob(pattern)
        ],
    ),
    "capture": (parse_file(lambda path: Inspection(Capture(path), Seal()).record()), [SESSION.read_bytes()[:4000]]),
}

logging.disable()
parse, samples = PARSERS[sys.argv[1]]
corpus = ROOT / "build" / "fuzz" / sys.argv[1]
corpus.mkdir(parents=True, exist_ok=True)
for number, sample in enumerate(samples):
    (corpus / f"sample{number}").write_bytes(sample)
scratch = Path(tempfile.gettempdir()) / f"xorcast-fuzz-{os.getuid()}-{sys.argv[1]}"
atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={corpus}-", "-timeout=10", *sys.argv[2:]], parse)
atheris.Fuzz()
