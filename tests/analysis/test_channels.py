"""A loss for each user: from arguments and from a traffic file, in the capacity and in the simulator."""

import bz2
import gzip
import itertools
import json
import math

import numpy as np
import pytest
from xorcast.analysis import Flow, Traffic, capacity, capacity_slice, read_problem, read_traffic, simulate, sweep
from xorcast.analysis.inputs import reader
from xorcast.base.errors import InputError

from tests.support.paths import FORMATS

TWO = Traffic.experiment(2, 0)
MIXED = Traffic([Flow("1", "2", 3), Flow("2", [], 2), Flow(["1", "2", "3"], [], 1), Flow("3", ["1", "2"], 1)])
FLOWS = """# The channel: unequal.
[[flow]]
wanted_by = ["alice"]
rate = 1
[[flow]]
wanted_by = ["bob"]
rate = 1
[channel]
"""


def channel_of(losses):
    return {user + 1: f"loss {100 * loss:g}%" for user, loss in enumerate(losses)}


def limit_of(losses):
    return 1 / sum(1 / (1 - all_miss) for all_miss in np.cumprod(sorted(losses, reverse=True)))


def traffic_in(folder, text):
    (folder / "traffic").write_text(text)
    return read_traffic(folder / "traffic")


@pytest.mark.parametrize(
    "losses", [(0.4, 0.1), (0.1, 0.4), (0, 0.5), (0.2, 0.6, 0.4), (0.3, 0, 0.5), (0, 0, 0.9), (0.1, 0.5, 0.1, 0.3)]
)
def test_equal_streams_reach_the_erasure_channels_capacity(losses):
    result = capacity(Traffic.experiment(len(losses), 0), channel=channel_of(losses), time_limit=math.inf)
    assert (result.scale, result.outer_scale) == pytest.approx([limit_of(losses)] * 2)
    assert result.optimal
    assert result.uncoded_scale == pytest.approx(1 / sum(1 / (1 - loss) for loss in losses))


def test_a_stream_for_all_is_as_fast_as_the_worst_user():
    losses = (0.2, 0.5, 0, 0.2)
    subsets = [subset for size in range(1, 5) for subset in itertools.combinations(losses, size)]
    repeats = sum((-1) ** (len(subset) + 1) / (1 - math.prod(subset)) for subset in subsets)
    result = capacity(Traffic([Flow(["1", "2", "3", "4"])]), channel=channel_of(losses))
    assert (result.scale, result.uncoded_scale) == pytest.approx((0.5, 1 / repeats))


def test_the_slice_ends_at_each_users_own_rate():
    edge = capacity_slice(TWO, [0], [1], channel=channel_of((0.4, 0.1)))
    assert np.allclose([edge[0], edge[-1]], [(0.6, 0), (0, 0.9)], atol=1e-6)


@pytest.mark.parametrize("policy", ["ratio", "known-rates", "randomized", "uncoded"])
@pytest.mark.parametrize(
    ("traffic", "losses"), [(TWO, (0.4, 0.1)), (Traffic.experiment(3, 0), (0.3, 0, 0.5)), (MIXED, (0.1, 0.5, 0))]
)
def test_the_simulator_is_stable_just_inside_the_capacity(policy, traffic, losses):
    result, total = capacity(traffic, channel=channel_of(losses)), sum(flow.rate for flow in traffic.flows)
    scale = result.uncoded_scale if policy == "uncoded" else result.scale
    rates = [0.98 * scale, 1.05 * scale]
    below, above = sweep(traffic, rates, policies=[policy], frames=300_000, channel=channel_of(losses))
    assert below.final_backlog < 0.004 * scale * total * below.slots
    assert above.final_backlog > 0.02 * scale * total * above.slots


@pytest.mark.parametrize("time_limit", [0, math.inf])
def test_even_a_hasty_plan_carries_what_it_says(time_limit):
    options = {"channel": channel_of((0.1, 0.6, 0.3)), "time_limit": time_limit}
    rate = 0.95 * capacity(MIXED, **options).scale
    assert simulate(MIXED, rate, policy="randomized", **options).throughput == pytest.approx(7 * rate, rel=0.01)


def test_loss_is_short_for_a_channel():
    runs = [
        simulate(MIXED, 0.1, frames=2000, **options)
        for options in ({"loss": 0.007}, {"channel": "loss 0.7%"}, {"channel": "2,3: loss 0.7%", "loss": 0.007})
    ]
    assert runs[0] == runs[1] == runs[2]


def test_arguments_override_the_table(tmp_path):
    traffic = traffic_in(tmp_path, FLOWS + 'alice = "loss 40%"\n"*" = "loss 10%"')
    assert capacity(traffic).scale == pytest.approx(0.36923, abs=1e-5)
    assert capacity(Traffic(traffic.flows, channel={"alice": "loss 40%", "*": "loss 10%"})) == capacity(traffic)
    assert capacity(traffic, channel="bob: loss 30%").scale == pytest.approx(limit_of((0.4, 0.3)))
    assert capacity(traffic, channel="bob: loss 30%", loss=0.2).scale == pytest.approx(limit_of((0.2, 0.3)))
    assert capacity(traffic, loss=0.0).scale == 0.5


@pytest.mark.parametrize(
    "flows", [{"flow": [{"wanted_by": [n], "rate": 1} for n in (1, 2)]}, {"matrix": [[0, 1], [1, 0]]}]
)
def test_json_has_the_table_too(flows, tmp_path):
    traffic = traffic_in(tmp_path, json.dumps({"channel": {"2": "loss 40%"}, **flows}))
    assert capacity(traffic).uncoded_scale == pytest.approx(1 / (1 + 1 / 0.6))


def test_a_trace_lies_beside_the_file_and_is_for_emulate(tmp_path):
    (tmp_path / "lost.txt").write_text("0\n0\n0\n1\n")
    traffic = traffic_in(tmp_path, FLOWS + 'bob = "loss trace lost.txt"')
    assert traffic._channels["bob"].mean_loss == 0.25
    with pytest.raises(InputError, match=r"for bob: 'loss trace' needs `xorcast emulate`"):
        simulate(traffic)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('alice = "los 5%"', "'los'"),
        ('carol = "loss 5%"', "'carol'"),
        ("alice = 0.4", "string of words"),
        ('"alice,bob" = "loss 5%"', "twice for user 'bob'"),
        ('"*" = "trace alice"', "alice"),
    ],
)
def test_a_mistake_in_the_table_has_its_line(line, message, tmp_path):
    with pytest.raises(InputError, match=f"line 10, .*{message}"):
        traffic_in(tmp_path, f'{FLOWS}bob = "loss 1%"\n{line}')


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": "loss 5%", "loss": 0.1}, "only one of them"),
        ({"channel": "1: loss 5% delay 1ms"}, "'delay' needs `xorcast emulate`"),
        ({"channel": {"3": "loss 5%"}}, "user '3'"),
        ({"channel": {"2": "loss 100%"}}, "at most 99%"),
    ],
)
def test_wrong_channels_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        capacity(TWO, **options)


@pytest.mark.parametrize("read", [read_traffic, read_problem])
@pytest.mark.parametrize("size_max", [100, reader.SIZE_MAX])
def test_a_capture_is_sent_to_the_commands_that_read_it(read, size_max, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "SIZE_MAX", size_max)
    pcapng = (FORMATS / "session-1.pcapng").read_bytes()
    kinds = {"pcap": b"\xd4\xc3\xb2\xa1" + bytes(200), "pcapng": pcapng}
    for kind, data in (kinds | {"gzip": gzip.compress(pcapng), "bzip2": bz2.compress(pcapng)}).items():
        (tmp_path / "file").write_bytes(data)
        with pytest.raises(InputError, match=rf"this is .*\b{kind}\b.*`xorcast emulate` or `xorcast inspect`"):
            read(tmp_path / "file")
