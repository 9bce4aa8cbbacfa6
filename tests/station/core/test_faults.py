"""Faults and bad peers, on the emulator."""

import contextlib
import tracemalloc
import zlib
from unittest import mock

import msgspec
import pytest
from xorcast.base.clock import MILLISECOND_NS, SECOND_NS
from xorcast.base.errors import MalformedError
from xorcast.base.ranges import Ranges
from xorcast.client.core.lifecycle import Phase
from xorcast.content.formats import manifest
from xorcast.content.formats.compression import compress
from xorcast.content.target.placing import Placer
from xorcast.transport.crypto.sealing import Seal
from xorcast.transport.wire import control

from tests.campaign import weather
from tests.station.core.payloads.test_payloads import gathered
from tests.storms.packets import CellStorm, PacketStorm
from tests.storms.trees import TreeStorm
from tests.support.sites import Site, deliver
from tests.support.trees import make_sparse, make_tree, noise, snapshot
from tests.support.worlds import World, channel, one_part_each, same_file


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 160, 20))
def test_storms_of_faults_spoil_nothing_and_end(first):
    for seed in range(first, first + 20):
        weather(seed)


@pytest.mark.parametrize(
    "seed", [1140, 2729, 3494], ids=["an outcome lost in a partition", "a name contested twice", "a dead slow client"]
)
def test_storms_that_once_found_a_fault(seed):
    PacketStorm(seed).run()


@pytest.mark.parametrize("seed", [818, 948, 1578, 2188])
def test_a_batch_that_is_lost_in_a_storm_is_sent_again(seed):
    CellStorm(seed).run()


@pytest.mark.parametrize("seed", [521, 523, 525])
def test_clients_end_with_the_last_release_through_a_storm_of_sessions(seed):
    storm = TreeStorm(seed)
    storm.run()
    assert len(storm.site.sources) > 2


def test_a_brief_outage_does_not_end_the_coding_of_a_ring():
    world = one_part_each(3, 3000, lambda user, other: other == (user + 1) % 3, rate=2e6)
    link = world.hosts[0].port.down
    world.run_for(200 * MILLISECOND_NS)
    link.change(channel(loss=1))
    world.run_for(300 * MILLISECOND_NS)
    link.change(channel())
    assert world.finish().slots < 1.2 * 6000


def test_corrupt_datagrams_without_a_key_are_caught_by_the_hashes(tmp_path):
    source = make_tree(tmp_path / "source", {"image": noise(3_000_000)})
    error, fetched = deliver(source, tmp_path / "into", conditions=channel(corruption=0.003, loss=0.05))
    assert (error, snapshot(tmp_path / "into")) == (None, snapshot(source))
    assert fetched > 3_000_000


@pytest.mark.slow
@pytest.mark.parametrize("rate", [None, 200e6])
def test_a_slow_client_is_named_and_served_after_the_others(rate, caplog):
    def run(links):
        world = World(20_000, wait=len(links), size=1400, rate=rate)
        hosts = [world.join(f"c{number}", conditions=channel(rate=link)) for number, link in enumerate(links)]
        return world.finish().slots, hosts[-1].ended_ns

    (_, alone_ns), (slots, beside_ns) = run([210e6, 210e6]), run([10e6, 210e6, 210e6])
    assert beside_ns < 1.3 * alone_ns
    assert slots < 2.2 * 20_000
    assert "c0 loses" in caplog.text


def test_multicast_that_stops_midway_and_returns(caplog):
    caplog.set_level("INFO")
    world = World(100_000)
    host = world.join("c")
    world.run_for(200 * MILLISECOND_NS)
    host.port.down.change(channel(loss=1))
    world.run_until(lambda: host.core._download.needs_unicast)
    missing = len(host.store.wants)
    world.run_for(300 * MILLISECOND_NS)
    assert len(host.store.wants) < missing
    host.port.down.change(channel())
    world.finish()
    assert "Multicast arrives again" in caplog.text


def test_sequence_numbers_pass_32_bits():
    world = same_file(2, 3000, channel(loss=0.1))
    flight = world.station.transmitter.flight
    flight.sequence = flight.settled = (1 << 32) - 1000
    world.finish()
    assert flight.sequence > 1 << 32


def test_offsets_pass_32_bits(tmp_path):
    offset, tail = (1 << 32) + 12_345, noise(400_000)
    source = make_sparse(tmp_path / "huge", offset + len(tail), {offset: tail})
    assert deliver(source, tmp_path / "into", conditions=channel(loss=0.1))[0] is None
    with open(tmp_path / "into/huge", "rb") as file:
        file.seek(offset)
        assert file.read() == tail


def test_a_client_that_reports_but_never_gains_is_given_up():
    world = World(500, wait=2, rate=100e3)
    world.join("sound")
    broken = world.join("broken")
    world.run_until(lambda: broken.store)
    broken.core._download.holdings.receive = lambda *_, **__: None
    world.run_until_ended()
    assert {client.name: client.outcome for client in world.station.summary().clients} == {
        "sound": "done",
        "broken": "failed",
    }
    assert "gained nothing" in broken.core.error


def test_a_client_that_floods_is_expelled_and_the_others_finish():
    world = World(5000, wait=2)
    sound, noisy = world.join("sound"), world.join("noisy")
    world.run_until(lambda: noisy.store)
    for _ in range(300):
        world.resume(noisy)
    world.run_until_ended()
    assert "too many messages" in noisy.core.error
    assert sound.store.complete


def test_impossible_reports_are_dropped():
    world, ann = gathered(["ann"])
    session, nothing = ann.core.offer.session, Ranges()
    for message in [
        control.Report(
            ann.core.client, session, ann.core._control.number, 1 << 60, 0, 0, nothing, nothing, nothing, 0, 0
        ),
        control.Report(ann.core.client, session, ann.core._control.number, 0, 0, 0, nothing, nothing, nothing, 0, 5),
        control.Announcement(77, session, 0, "eve", 0, True, nothing, Ranges.span(0, 1 << 39), nothing),
    ]:
        world.station.handle_control(Seal().seal_uplink(message.client, control.encode(message)), world.now_ns)
    assert world.station.summary().malformed_messages == 3
    world.send(["ann"], b"still here")
    world.run_until_ended()
    assert (len(ann.got), ann.core.phase) == (1, Phase.STAYING)


@contextlib.contextmanager
def memory_cap(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "data",
    [
        b"\xdd\xff\xff\xff\xff",
        b"\x93\x04\x01\xdb\xff\xff\xff\xff",
        b"\x91" * 100_000,
        msgspec.msgpack.encode([6, 1, 1, 0, [[1, bytes(16), True]] * 5000]),
        msgspec.msgpack.encode([2, 1, 1, 0, "n" * 65, 0, True, [], [], []]),
        b"\x9a\x02\x01\x01\x00\xa1n\x00\xc3\xdd\x7f\xff\xff\xff",
        bytes(21 << 20),
    ],
    ids=range(7),
)
def test_control_past_its_limits_is_refused_in_little_memory(data):
    with memory_cap(8 << 20), pytest.raises(MalformedError):
        control.parse_uplink(data)


@pytest.mark.parametrize("deflate", [zlib.compress, lambda data: compress(data, 1)], ids=["zlib", "zstd"])
def test_a_manifest_that_inflates_past_its_limit_is_refused(monkeypatch, deflate):
    monkeypatch.setattr(manifest, "_INFLATED_SIZE_MAX", 1 << 20)
    bomb = b"\x02" + deflate(bytes(100 << 20))
    with memory_cap(4 << 20), pytest.raises(MalformedError, match="inflates to more than"):
        manifest.Manifest.parse(bomb)


def test_the_station_serves_nothing_through_a_link_that_replaces_a_folder(tmp_path):
    source = make_tree(tmp_path / "source", {"docs/file": b"public"})
    with contextlib.ExitStack() as stack:
        site = Site(stack, source)
        (source / "docs").rename(tmp_path / "moved")
        (source / "docs").symlink_to(make_tree(tmp_path / "outside", {"file": b"secret"}))
        sent = []
        site.recorder = mock.Mock(datagrams=lambda datagrams: sent.append(datagrams.buffer.tobytes()))
        host = site.join(tmp_path / "into")
        site.run_until_ended()
    assert "checksum" in host.core.shortfall
    assert b"secret" not in b"".join(sent)


def test_names_that_collide_on_a_case_blind_disk_are_reported(tmp_path, monkeypatch):
    source = make_tree(tmp_path / "source", {"README": b"1", "Readme": b"2"})
    assert deliver(source, tmp_path / "exact")[0] is None
    monkeypatch.setattr(Placer, "_confuses", lambda self, name, other: name.lower() == other.lower())
    assert "'Readme' was not delivered: it and 'README' are one name" in deliver(source, tmp_path / "blind")[0]
    assert list(snapshot(tmp_path / "blind")) == ["README"]


def test_a_silent_station_ends_in_an_error_not_a_wait():
    world = World(200_000)
    host = world.join("c")
    world.run_for(100 * MILLISECOND_NS)
    host.connected = False
    host.port.down.change(channel(loss=1))
    world.run_for(65 * SECOND_NS)
    assert "silent for 60 s" in host.core.error


def test_a_long_wait_on_a_lossy_link_is_not_taken_for_blocked_multicast(caplog):
    world = World(100, wait=2)
    world.join("early", conditions=channel(loss=0.15))
    world.run_for(600 * SECOND_NS)
    world.join("late")
    world.finish()
    assert "unicast" not in caplog.text
