"""Real datagrams through an emulated channel."""

import asyncio
import json

import pytest
from xorcast.base.arrays import Slices
from xorcast.cli.demo import demo
from xorcast.client import Client
from xorcast.client.shell import radio
from xorcast.codec import InputError
from xorcast.station import Station

from tests.support.live import fetch, live
from tests.support.trees import make_tree, noise, snapshot


@live
async def test_files_arrive_whole_through_a_bad_channel(tmp_path, monkeypatch):
    words = "loss 10% corrupt 10% duplicate 5% delay 10ms 3ms reorder 10%"
    library = make_tree(tmp_path / "library", {"image": noise(2_000_000)})
    async with Station(library, port=0, rate=50e6, wait=2, open=True) as station:
        ann, bob = await asyncio.gather(
            fetch(station.address, tmp_path / "ann", open=True, channel=words, seed=1),
            fetch(station.address, tmp_path / "bob", open=True),
        )
    assert snapshot(tmp_path / "ann") == snapshot(tmp_path / "bob") == snapshot(library)
    assert (ann.outcome, ann.channel, bob.channel) == ("done", words, None)
    assert ann.channel_lost / ann.channel_sent == pytest.approx(0.185, abs=0.04)


def test_held_datagrams_are_copied_bounded_and_timed(monkeypatch):
    monkeypatch.setattr(radio, "HELD_SIZE_MAX", 2500)
    slow = radio.Radio("delay 1s rate 8336bit", 0, "ann")
    batch = Slices.of([b"a" * 1000, b"b" * 1000, b"c" * 1000])
    assert list(slow.carry(batch, 5)) == []
    batch.buffer[:] = 0
    assert slow.take_due(2_000_000_004) is None
    datagrams, arrival_ns = slow.take_due(10**10)
    assert (datagrams.buffer.tobytes(), arrival_ns, slow.lost) == (b"a" * 1000 + b"b" * 1000, 3_000_000_005, 1)


def test_a_seed_repeats_the_losses_of_one_name_only():
    def heard(name):
        [(datagrams, _)] = radio.Radio("loss 50%", 7, name).carry(Slices.of([b"x"] * 64), 0)
        return datagrams.offsets.tolist()

    assert heard("ann") == heard("ann") != heard("bob")


def test_wrong_arguments_are_refused():
    with pytest.raises(InputError, match="`seed` needs `channel`"):
        Client(seed=1)
    with pytest.raises(InputError, match="`channel`: 'fast'"):
        Client(channel="fast")
    with pytest.raises(InputError, match="'dave', but the users are alice, bob, carol"):
        demo(["dave: loss 1%"])


@pytest.mark.slow
def test_the_demo_says_what_each_channel_did(capsys):
    demo(["bob: loss 10%"], 1, as_json=True)
    outcome = json.loads(capsys.readouterr().out)
    [(name, effect)] = outcome["channels"].items()
    assert (outcome["verified"], name, effect["words"]) == (True, "bob", "loss 10%")
    assert effect["lost"] / effect["sent"] == pytest.approx(0.1, abs=0.02)
