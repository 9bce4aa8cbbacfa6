"""The Wi-Fi cell, against closed forms and against bench/air.c."""

import math
import pickle
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from xorcast.codec import InputError
from xorcast.emulator.cell import QUEUE_MAX, RETRANSMIT_NS, Cell, Radio

from bench import lan

MS = 1_000_000
# A byte takes 1,000 ns by multicast, and 100 ns by unicast.
RATES = "multicast 8mbit unicast 80mbit"


def link(loss=0.0, away_until_s=0.0):
    return SimpleNamespace(conditions=SimpleNamespace(mean_loss=loss), back_at=lambda at_s: max(at_s, away_until_s))


def cell_of(words, *links):
    cell = Cell(Radio.parse(words), np.random.default_rng(1))
    for each in links:
        cell.add_client(each)
    return cell


def drain(cell):
    """Each frame or message as its token, index and end; and the number of polls."""
    landed, polls, last_ns = [], 0, -1
    while (now_ns := cell.poll_deadline_ns()) is not None:
        assert now_ns > last_ns
        polls, last_ns = polls + 1, now_ns
        for landing in cell.poll(now_ns):
            assert all(now_ns - MS <= end_ns <= now_ns for end_ns in landing.ends_ns)
            landed += [(landing.token, *frame) for frame in enumerate(landing.ends_ns, landing.first)]
    return landed, polls


def test_both_spellings_give_the_same_radio():
    radio = Radio.parse("multicast 24mbit unicast 100mbit dtim 102.4ms")
    assert radio == Radio(24e6, 100e6, 102_400_000) == Radio.parse("dtim=102.4 multicast=24 unicast=100")
    assert pickle.loads(pickle.dumps(radio)) == radio


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("multicast 6mbit", "'unicast'"),
        ("multicast unicast 6mbit", "'multicast' needs a value"),
        ("multicast 6mbit unicast fast", "fast"),
        ("multicast=0 unicast=1", "multicast"),
        (f"{RATES} dtim 1000s", "dtim"),
        (f"{RATES} unicast 1mbit", "twice"),
        (f"{RATES} beacon 1ms", "'beacon'"),
        (f"{RATES} loss=0.1", "--channel"),
    ],
)
def test_a_wrong_word_is_named(words, cause):
    with pytest.raises(InputError, match=cause):
        Radio.parse(words)


def test_a_lone_frame_is_due_at_its_end():
    cell = cell_of(RATES, link())
    cell.multicast([300], "frame", 5 * MS)
    assert cell.poll_deadline_ns() == 5 * MS + 300_000
    assert cell.poll(5 * MS + 299_999) == []
    assert drain(cell) == ([("frame", 0, 5 * MS + 300_000)], 1)
    cell.unicast(0, 34, "message", 9 * MS, is_up=True)
    assert cell.poll_deadline_ns() == 9 * MS + 10_000


def test_multicast_goes_back_to_back_and_overflows():
    cell = cell_of(RATES)
    cell.multicast([100] * 600, "burst", 0)
    landed, polls = drain(cell)
    assert landed == [("burst", index, (index + 1) * 100_000) for index in range(QUEUE_MAX)]
    assert (cell.dropped, cell.busy_ns) == (600 - QUEUE_MAX, QUEUE_MAX * 100_000)
    assert polls <= 52


def test_a_message_costs_its_segments_and_their_acknowledgements():
    cell = cell_of(RATES, link())
    cell.unicast(0, 4 * 1448 + 10, "message", 0, is_up=False)
    assert drain(cell)[0] == [("message", 0, (4 * 1514 + 76 + 2 * 66) * 100)]
    assert cell.busy_ns == (4 * 1514 + 76 + 3 * 66) * 100


def test_loss_costs_tries_but_neither_messages_nor_their_order():
    loss, count = 0.7, 4000
    cell = cell_of(RATES, link(loss))
    for number in range(count):
        cell.unicast(0, 1448, number, 0, is_up=True)
    landed, _ = drain(cell)
    assert [token for token, _, _ in landed] == list(range(count))
    assert cell.busy_ns == pytest.approx(count * 100 * (1514 + 66 * (1 - loss**8)) / (1 - loss), rel=0.05)
    timeouts = (landed[-1][2] - cell.busy_ns) / RETRANSMIT_NS
    assert timeouts == pytest.approx(count * loss**8 / (1 - loss**8), rel=0.2)


def test_queues_share_the_air_equally_whatever_their_rates():
    cell = cell_of(RATES, link(), link())
    cell.multicast([1000] * 100, "group", 0)
    for client in (0, 1):
        cell.unicast(client, 1448 * 2000, client, 0, is_up=False)
    ends_ns = {token: end_ns for token, _, end_ns in drain(cell)[0]}
    assert ends_ns["group"] == pytest.approx(3 * 100 * MS, rel=0.03)
    assert ends_ns[0] == pytest.approx(cell.busy_ns, rel=0.01)


def test_held_multicast_goes_first_at_the_beacon():
    cell = cell_of(f"{RATES} dtim 100ms", link())
    cell.unicast(0, 1448 * 2000, "bulk", 0, is_up=False)
    cell.multicast([1000] * 10, "group", 30 * MS)
    ends_ns = [end_ns for token, _, end_ns in drain(cell)[0] if token == "group"]
    assert 101 * MS <= ends_ns[0] <= 101.2 * MS
    assert set(np.diff(ends_ns)) == {MS}


def test_an_absent_client_holds_up_only_its_own_messages():
    cell = cell_of(RATES, link(away_until_s=0.25), link())
    for client in (0, 1):
        cell.unicast(client, 34, client, 0, is_up=False)
    assert drain(cell)[0] == [(1, 0, 10_000), (0, 0, 250 * MS + 10_000)]


@pytest.mark.parametrize("dead", [link(loss=1), link(away_until_s=math.inf)])
def test_a_dead_link_is_tried_seldom_until_it_is_mended(dead):
    cell = cell_of(RATES, dead)
    cell.unicast(0, 34, "message", 0, is_up=True)
    for _ in range(20):
        now_ns = cell.poll_deadline_ns()
        assert cell.poll(now_ns) == []
    assert now_ns > 2000 * MS
    cell.change_link(0, link(), now_ns)
    assert len(drain(cell)[0]) == 1


def test_a_crowd_is_served_in_few_polls():
    cell = cell_of(RATES, *[link()] * 1000)
    for client in range(1000):
        cell.unicast(client, 134, client, 0, is_up=True)
    landed, polls = drain(cell)
    assert len(landed) == 1000
    assert polls <= 1.2 * cell.busy_ns / MS


RECEIVER = """
import socket
group = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
group.setsockopt(socket.SOL_SOCKET, 33, 1 << 23)  # SO_RCVBUFFORCE
group.bind(("", 5000))
listener = socket.create_server(("", 5000))
print(flush=True)
with listener.accept()[0] as stream:
    while stream.recv(1 << 20):
        pass
    count = 0
    group.settimeout(0.5)
    try:
        while group.recv(2000):
            count += 1
    except TimeoutError:
        print(count)
"""
SENDER = """
import socket, sys
count, size = map(int, sys.argv[1:])
with socket.create_connection(("10.77.0.2", 5000)) as stream:
    stream.sendall(bytes(size))
    group = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    group.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    for _ in range(count):
        group.sendto(bytes(1400), ("10.77.0.255", 5000))
"""


@pytest.mark.skipif(not lan.is_cell_available(), reason="needs root, iproute2, a C compiler and tap devices")
@pytest.mark.parametrize(("count", "size", "loss"), [(900, 0, 0), (100, 700_000, 0.2)])
def test_the_model_agrees_with_the_real_cell(count, size, loss):
    rates = "multicast=8 unicast=20"
    with lan.Cell(1, f"{rates} loss={loss}") as real:
        receiver = real.clients[0].start([sys.executable, "-c", RECEIVER], stdout=subprocess.PIPE)
        receiver.stdout.readline()
        assert real.station.start([sys.executable, "-c", SENDER, count, size]).wait(60) == 0
        heard = int(receiver.stdout.readline())
        time.sleep(0.1)
        busy_s = real.busy_s()
    cell = cell_of(rates, link(loss))
    cell.unicast(0, size, "stream", 0, is_up=False)
    cell.multicast([1442] * count, "group", 0)
    carried = sum(token == "group" for token, _, _ in drain(cell)[0])
    # A real sender takes time, in which the queue makes room for more.
    assert heard == pytest.approx(carried * (1 - loss), rel=0.25)
    late_s = (heard - carried) * 1442e-6 if cell.dropped else 0
    assert busy_s - late_s == pytest.approx(cell.busy_ns / 1e9, rel=0.1)
