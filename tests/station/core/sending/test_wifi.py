"""The rate and the choice between multicast and unicast, in the emulator's cell. Times are virtual."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xorcast.base.clock import SECOND_NS
from xorcast.base.errors import InputError
from xorcast.cli.room import describe
from xorcast.client.core.timing import Timer
from xorcast.emulator.cell import Radio
from xorcast.station import Station
from xorcast.transport.channel.words import Conditions
from xorcast.transport.wire import control

from tests.support.worlds import World, channel, one_part_each, same_file

SIZE = 1400
FOUND = {"rate": None, "size": SIZE}
LOSSY = Conditions.parse("loss 5%")


def seconds_for(count, megabits):
    return count * (SIZE + 63) * 8 / megabits / 1e6


def taken_s(world):
    return world.now_ns / SECOND_NS


def unicast_share(summary):
    return summary.bytes_by_unicast / summary.bytes_sent


@pytest.mark.parametrize(
    ("dtim", "words", "slack_s"),
    [("", "loss 5%", 0.05), ("", "loss 5% away 30ms every 600ms", 0.3), ("dtim 102ms", "loss 2%", 0.75)],
    ids=["loss", "outages", "beacons"],
)
def test_neither_loss_outages_nor_beacons_leave_the_air_idle(dtim, words, slack_s):
    world = same_file(8, 3000, Conditions.parse(words), cell=f"multicast 24mbit unicast 60mbit {dtim}", **FOUND)
    summary = world.finish()
    assert taken_s(world) < 1.12 * seconds_for(3000, 24) + slack_s
    assert summary.air_multicast_rate == pytest.approx(24e6, rel=0.05)


@pytest.mark.parametrize(("users", "multicast", "unicast"), [(3, 24, 100), (4, 2, 150), (1, 6, 20)])
def test_unicast_is_used_where_it_is_quicker(users, multicast, unicast):
    world = same_file(users, 3000, cell=f"multicast {multicast}mbit unicast {unicast}mbit", **FOUND)
    summary = world.finish()
    assert unicast_share(summary) > 0.95
    assert taken_s(world) < 1.1 * seconds_for(users * 3000, unicast) + seconds_for(60, multicast) + 0.1
    assert summary.air_unicast_rate == pytest.approx(unicast * 1e6, rel=0.15)
    assert summary.frames["direct"] == summary.slots


def test_coding_is_used_just_where_it_pays():
    cell = {"cell": "multicast 24mbit unicast 60mbit", **FOUND}
    swap = one_part_each(4, 2500, lambda user, part: True, LOSSY, **cell).finish()
    ring = one_part_each(4, 2500, lambda user, part: part == (user + 1) % 4, LOSSY, **cell).finish()
    assert swap.frames["clique"] > 2200
    assert unicast_share(ring) > 0.95
    assert "Wi-Fi carried multicast at 24" in describe(swap)
    assert "'multicast rate'" in describe(swap)


@pytest.mark.parametrize(("before", "after"), [(2, 54), (54, 2)])
def test_a_cell_that_changes_is_followed(before, after):
    world = same_file(4, 30_000, cell=f"multicast {before}mbit unicast 30mbit", **FOUND)
    world.run_for(SECOND_NS)
    world.network.cell._radio = Radio(after * 1e6, 30e6)
    world.run_for((4 if after > before else 6) * SECOND_NS)  # The access point's full queue drains slowly.
    earlier = world.station.summary()
    world.run_for(SECOND_NS)
    later = world.station.summary()
    by_unicast = (later.bytes_by_unicast - earlier.bytes_by_unicast) / (later.bytes_sent - earlier.bytes_sent)
    assert by_unicast == pytest.approx(1 if after < before else 0, abs=0.1)
    assert 8 * (later.bytes_sent - earlier.bytes_sent) > 0.8 * max(after * 1e6, 30e6)


def test_wired_clients_do_not_wait_for_a_slow_cell():
    world = World(3000, wait=4, cell="multicast 2mbit unicast 40mbit", **FOUND)
    wired = [world.join(f"wired{number}", is_wired=True) for number in range(2)]
    for number in range(2):
        world.join(f"laptop{number}")
    world.finish()
    assert max(host.ended_ns for host in wired) < SECOND_NS
    assert taken_s(world) < 1.15 * seconds_for(6000, 40) + 0.4


def test_a_far_client_does_not_slow_the_others():
    world = World(3000, wait=7, cell="multicast 24mbit unicast 60mbit", **FOUND)
    near = [world.join(f"near{number}") for number in range(6)]
    world.join("far", conditions=Conditions.parse("loss 40%"))
    world.finish()
    assert max(host.ended_ns for host in near) / SECOND_NS < 1.45 * seconds_for(3000, 24)
    assert taken_s(world) < seconds_for(3000, 24) / 0.6 + 0.2


def test_a_latecomers_manifest_and_a_payload_do_not_wait_for_a_long_turn():
    world = same_file(8, 6000, cell="multicast 24mbit unicast 60mbit", **FOUND)
    world.run_for(SECOND_NS // 2)
    late = world.join("late")
    ticket = world.send(["c0"], b"news")
    world.run_for(SECOND_NS * 6 // 10)
    assert late.core.phase.is_joined
    assert world.receipts == {ticket: None}


def test_a_client_without_a_lane_is_served_beside_those_with_one():
    world = World(1500, wait=3, cell="multicast 12mbit unicast 100mbit", **FOUND)
    old = world.join("old", conditions=LOSSY, has_lane=False)
    for name in "ab":
        world.join(name, conditions=LOSSY)
    world.finish()
    assert old.core._download.batch_number == 0
    assert taken_s(world) < 1.2 * seconds_for(1500, 12)


@settings(max_examples=15)
@given(st.lists(st.sampled_from([0, 1, 10**4, 10**7, 10**10, 1 << 62]), min_size=6, max_size=6))
def test_a_client_whose_timing_is_nonsense_stops_nobody(numbers):
    class Nonsense(Timer):
        timing = control.Timing(True, *numbers)

    world = same_file(2, 150, cell="multicast 24mbit unicast 10mbit", **FOUND)
    world.run_until(lambda: world.hosts[0].store)
    world.hosts[0].core._download.timer = Nonsense()
    world.finish()
    assert taken_s(world) < 10


@pytest.mark.parametrize("rate", [10e6, 100e6])
def test_a_switch_sees_only_a_few_pings(rate, monkeypatch):
    sent, encode = [], control.encode
    monkeypatch.setattr(control, "encode", lambda message: sent.append(type(message)) or encode(message))
    summary = same_file(3, 3000, channel(loss=0.05, rate=rate), **FOUND).finish()
    assert (summary.bytes_by_unicast, summary.air_multicast_rate) == (0, None)
    assert 0 < sent.count(control.Ping) < 12


@pytest.mark.parametrize(("send_by", "share"), [("multicast", 0), ("unicast", 1)])
def test_the_way_can_be_given(send_by, share):
    summary = same_file(2, 500, cell="multicast 12mbit unicast 30mbit", send_by=send_by, **FOUND).finish()
    assert unicast_share(summary) == pytest.approx(share, abs=0.01)
    assert f"It went by {send_by}, with --send-by {send_by}." in describe(summary)


def test_the_summary_tells_of_copies_for_a_client_that_multicast_does_not_reach():
    summary = same_file(1, 200, channel(loss=1), **FOUND).finish()
    assert summary.bytes_copied >= 200 * SIZE
    assert "Multicast did not reach every client" in describe(summary)


def test_unicast_needs_no_multicast_at_all():
    world = same_file(2, 500, channel(loss=1), send_by="unicast", **FOUND)
    world.finish()
    assert taken_s(world) < 0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"send_by": "radio"}, "auto, multicast or unicast"),
        ({"send_by": "unicast", "rate": 1e6}, "TCP finds the rate"),
        ({"send_by": "unicast", "hold_ms": 5}, "nothing coded"),
    ],
)
def test_a_way_that_makes_no_sense_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Station(**options)
