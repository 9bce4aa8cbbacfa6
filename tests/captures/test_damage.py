"""A damaged or partial capture gives the right answer, or says what is wrong with it."""

import contextlib
import gzip
import random
import shutil
from itertools import pairwise
from types import SimpleNamespace

import lz4.frame
import pytest
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.l2 import Ether
from xorcast.base.errors import InputError, JobError
from xorcast.captures.files import Capture, Record
from xorcast.captures.sifting import own_traffic
from xorcast.content.formats.compression import compress
from xorcast.transport.crypto.sealing import Seal
from xorcast.transport.mqtt import packets as mqtt
from xorcast.transport.wire import control, fragments

from tests.captures.recordings import contents, inspected, is_tcp, record_rich_session, recording, replayed, write
from tests.support.sites import Site
from tests.support.trees import make_tree, noise
from tests.support.worlds import one_part_each

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
FIGURES = ("slots", "uncoded_slots", "coding_gain", "frames")
PACKERS = [bytes, gzip.compress, lambda data: compress(data, 1), lz4.frame.compress]


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rich")
    records, summary = record_rich_session(folder)
    whole = inspected(folder / "recording")
    return SimpleNamespace(
        records=records,
        summary=summary,
        whole=whole,
        session=whole["sessions"][0],
        files=contents(folder / "source"),
        replay=lambda into, *paths: replayed("c0", into, *paths, cache=folder / "c0-cache"),
    )


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    """Cycles of three packets."""
    path = tmp_path_factory.mktemp("ring") / "recording"
    world = one_part_each(3, 600, lambda user, other: other == (user + 1) % 3)
    with recording(world, path):
        world.finish()
    return list(Capture(path)), inspected(path)["sessions"][0]


def test_a_whole_capture_agrees_with_the_station_and_has_no_warning(tmp_path, rich):
    summary, session = rich.summary, rich.session
    assert [session[key] for key in ("slots", "uncoded_slots")] == [summary.slots, summary.uncoded_slots]
    assert session["frames"] == summary.frames
    assert summary.frames["mds"]
    result, warning = rich.replay(tmp_path / "into", write(tmp_path / "whole", rich.records))
    assert (result.files, result.payloads, warning, rich.whole["warning"]) == (len(rich.files), 20, None, None)
    assert contents(tmp_path / "into") == rich.files


def damaged(records, coin, folder):
    """Write the records with one or two kinds of damage, and return the parts."""
    records, snap_size, cut_size = list(records), None, 0
    for kind in coin.sample(
        ["drop", "drop some", "reorder", "repeat", "start", "end", "snap", "cut"], coin.randint(1, 2)
    ):
        at = coin.randrange(len(records))
        if kind == "drop":
            del records[at]
        elif kind == "drop some":
            del records[at : at + coin.randint(2, 20)]
        elif kind == "reorder":
            moved = sorted(records[at : at + coin.randint(2, 40)], key=lambda _: coin.random())
            records[at : at + len(moved)] = moved
        elif kind == "repeat":
            records[at:at] = records[at : at + 10]
        elif kind in ("start", "end"):
            records = records[at:] if kind == "start" else records[: at + 1]
        elif kind == "snap":
            snap_size = coin.choice([50, 68, 96, 200, 1000])
        else:
            cut_size = coin.randint(1, 40)
        records = records or [Record(0, 1, bytes(60))]
    edges = sorted({0, len(records), *(coin.randrange(len(records)) for _ in range(coin.randrange(4)))})
    parts = [write(folder / f"part{start}", records[start:stop], snap_size) for start, stop in pairwise(edges)]
    for part in parts:
        part.write_bytes(coin.choice(PACKERS)(part.read_bytes()[: -cut_size or None]))
    return coin.sample(parts, len(parts))


@pytest.mark.parametrize("seed", range(4))
def test_each_answer_is_right_or_comes_with_a_warning(tmp_path, rich, seed):
    coin, right_count = random.Random(seed), 0
    for _ in range(15):
        shutil.rmtree(tmp_path)
        tmp_path.mkdir()
        parts = damaged(rich.records, coin, tmp_path)
        result = inspected(*parts)
        if not result["warning"] and result["sessions"]:
            (session,) = result["sessions"]
            assert [session[key] for key in FIGURES] == [rich.session[key] for key in FIGURES]
            assert sorted(map(str, session["clients"])) == sorted(map(str, rich.session["clients"]))
        try:
            outcome, warning = rich.replay(tmp_path / "into", *parts)
        except JobError:
            assert contents(tmp_path / "into").items() <= rich.files.items()
        else:
            assert (contents(tmp_path / "into"), outcome.files) == (rich.files, len(rich.files))
            assert warning or outcome.payloads == 20
            right_count += 1
    assert right_count


def test_a_dropped_tcp_segment_hides_only_its_own_message(tmp_path, rich):
    place = [place for place, record in enumerate(rich.records) if b"default/up" in record.data][12]
    path = write(tmp_path / "dropped", rich.records[:place] + rich.records[place + 1 :])
    count = sum(1 for _ in own_traffic(Capture(write(tmp_path / "whole", rich.records))))
    assert sum(1 for _ in own_traffic(Capture(path))) == count - 1
    assert inspected(path)["sessions"] == rich.whole["sessions"]
    assert "control messages are missing in 1 place" in inspected(path)["warning"]


@pytest.mark.parametrize("pack", PACKERS)
def test_parts_in_any_order_or_joined_by_cat_are_one_capture(tmp_path, rich, pack):
    parts = [write(tmp_path / str(at), rich.records[at : at + 60]) for at in range(0, len(rich.records), 60)]
    for part in parts:
        part.write_bytes(pack(part.read_bytes()))
    (tmp_path / "joined").write_bytes(b"".join(part.read_bytes() for part in parts))
    assert inspected(*reversed(parts)) == inspected(tmp_path / "joined") == rich.whole
    assert "the capture lacks" in inspected(parts[0], *parts[2:])["warning"]


@pytest.mark.parametrize("pack", PACKERS[1:])
def test_a_damaged_archive_is_named(tmp_path, rich, pack):
    data = pack(write(tmp_path / "whole", rich.records).read_bytes())
    (tmp_path / "archive").write_bytes(data[:4] + b"\xff" * 50 + data[4:])
    with pytest.raises(InputError, match=r"cannot read .*archive: "):
        inspected(tmp_path / "archive")


@pytest.mark.parametrize(
    ("keep", "snap_size", "cause"),
    [
        (lambda records: records[len(records) // 2 :], None, "starts mid-session"),
        (lambda records: [record for record in records if not is_tcp(record)], None, "no TCP"),
        (lambda records: filter(is_tcp, records), None, "UDP"),
        (list, 68, "snap length"),
        (list, 96, "snap length"),
        (list, 600, "snap length"),
    ],
)
def test_a_partial_capture_names_its_cause_and_invents_no_loss(tmp_path, rich, keep, snap_size, cause):
    path = write(tmp_path / "partial", keep(rich.records), snap_size)
    result = inspected(path)
    assert cause in result["warning"]
    assert result["sessions"][0]["missing"] == 0
    if snap_size:
        for key in ("datagrams", "bytes", *FIGURES):
            assert result["sessions"][0][key] == rich.session[key]
    with pytest.raises(JobError, match=cause):
        rich.replay(tmp_path / "into", path)


def as_records(packets):
    return [Record(place, 1, bytes(ETHER / packet)) for place, packet in enumerate(packets)]


@pytest.mark.parametrize("snap_size", [None, 96, 200])
@pytest.mark.parametrize("is_fragmented", [False, True])
def test_datagrams_that_were_merged_or_fragmented_count_as_on_the_wire(tmp_path, ring, snap_size, is_fragmented):
    datagrams = [record.data[42:] for record in ring[0] if not is_tcp(record)]
    first = next(place for place, data in enumerate(datagrams) if data[15] == 2)
    batches = [*datagrams[:first], *(b"".join(datagrams[at : at + 10]) for at in range(first, first + 50, 10))]
    packets = [IP(dst="239.1.1.1", id=n) / UDP() / data for n, data in enumerate([*batches, datagrams[first + 50]])]
    packets = [part for packet in packets for part in fragment(packet, 256)] if is_fragmented else packets
    (session,) = inspected(write(tmp_path / "merged", as_records(packets), snap_size))["sessions"]
    expected = [first + 51, sum(map(len, datagrams[: first + 51])), 0]
    assert [session[key] for key in ("datagrams", "bytes", "missing")] == expected


@pytest.mark.parametrize("snap_size", [None, 68])
def test_lost_datagrams_do_not_raise_the_coding_gain(tmp_path, ring, snap_size):
    (records, whole), coin = ring, random.Random(0)
    kept = [record for record in records if is_tcp(record) or coin.random() > 0.3]
    result = inspected(write(tmp_path / "lossy", kept, snap_size))
    assert result["sessions"][0]["coding_gain"] == pytest.approx(whole["coding_gain"], abs=0.03)
    assert result["sessions"][0]["missing"] == pytest.approx(len(records) - len(kept), abs=5)
    assert "estimates" in result["warning"]


def test_two_hosts_captures_fill_each_others_gaps_in_any_order(tmp_path, ring):
    (records, whole), coin = ring, random.Random(0)
    places = coin.sample(range(len(records)), len(records))
    halves = [[records[place] for place in sorted(half)] for half in (places[:900], places[600:])]
    shuffled = [*filter(is_tcp, records), *(records[place] for place in places if not is_tcp(records[place]))]
    for paths in (
        [write(tmp_path / "a", halves[0]), write(tmp_path / "b", halves[1])],
        [write(tmp_path / "c", shuffled)],
    ):
        (session,) = inspected(*paths)["sessions"]
        assert session | {"duplicates": 0} == whole


def test_a_replay_of_two_runs_counts_all_that_it_wrote(tmp_path):
    runs = [{"kept": noise(3000), "gone": noise(5000, 1)}, {"kept": noise(3000), "new": noise(7000, 2)}]
    for number, files in enumerate(runs):
        with contextlib.ExitStack() as stack:
            site = Site(stack, make_tree(tmp_path / f"source{number}", files), seed=number)
            with recording(site, tmp_path / f"run{number}", (number + 1) * 10**18):
                # The emulator numbers clients from 0, and the two runs need different numbers.
                for name in ["other"] * number + ["ann"]:
                    site.join(tmp_path / name)
                site.finish()
                site.run_for(10**7)
    result, warning = replayed("ann", tmp_path / "into", tmp_path / "run1", tmp_path / "run0")
    assert (result.files, result.bytes, result.bytes_decoded, warning) == (3, 15_000, 15_000, None)
    assert contents(tmp_path / "into") == runs[0] | runs[1]

    lossy = [record for record in Capture(tmp_path / "run0") if runs[0]["gone"][:30] not in record.data]
    with pytest.raises(JobError, match="'gone' cannot be rebuilt"):
        replayed("ann", tmp_path / "again", write(tmp_path / "lossy", lossy), tmp_path / "run1")


def publication(message):
    return mqtt.encode(mqtt.Kind.PUBLISH, b"\x00\x12xorcast/default/up", message)


def stream_of(path, data, step, dropped=()):
    starts = [start for start in range(0, len(data), step) if start // step not in dropped]
    return write(path, as_records(IP() / TCP(seq=start, flags="P") / data[start : start + step] for start in starts))


@pytest.mark.parametrize("claimed_size", [40, 300, 3000, 1 << 20])
@pytest.mark.parametrize("step", [200, 1460])
def test_a_false_start_hides_no_later_message(tmp_path, claimed_size, step):
    decoy = publication(b"\1\0" + bytes(claimed_size))[:40]
    later = [b"\1\0" + noise(100, number) for number in range(40)]
    data = b"".join(map(publication, [b"\1\0first", b"\1\0" + noise(3 * step) + decoy + noise(500), *later]))
    found = [item.data for _, item in own_traffic(Capture(stream_of(tmp_path / "dump", data, step, dropped=[1])))]
    assert found == [b"\1\0first", *later]


def test_a_message_in_fragments_is_joined(tmp_path, monkeypatch):
    monkeypatch.setattr(fragments, "SIZE_MAX", 20)
    nothing = [control.Ranges()] * 3
    parts = fragments.split(7, control.encode(control.Announcement(7, 1, 0, "a\x1b" * 30, 0, False, *nothing)))
    data = b"".join(publication(Seal().seal_uplink(7, part)) for part in parts)
    result = inspected(stream_of(tmp_path / "dump", data, 100))
    assert len(parts) > 3
    assert result["sessions"][0]["clients"] == [{"name": "a\x1b" * 30, "outcome": "unfinished"}]
    assert "\x1b" not in result["warning"]
