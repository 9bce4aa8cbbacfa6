"""One file of 40,000 packets to many emulated clients, at 5% loss."""

import time

import numpy as np
from xorcast.base.ranges import Ranges
from xorcast.emulator.link import Conditions
from xorcast.emulator.memory import CheckedStore, MemorySource
from xorcast.emulator.world import Emulator
from xorcast.station.core.transmitter import Schedule

_COUNT, _LOSS = 40_000, 0.05
_CONTROL_HEADERS = 2 * 66 + 22  # TCP/IP on Ethernet, its acknowledgement, and MQTT.


def run() -> None:
    for clients in (16, 64, 256):
        started = time.perf_counter()
        source = MemorySource(_COUNT, 1120, np.random.default_rng(0))
        world = Emulator(source, Schedule(200e6, 256, 64, clients), seed=0)
        for number in range(clients):
            store = CheckedStore(source, Ranges.span(1, _COUNT + 1), Ranges())
            world.add_client(f"c{number}", store.plan, Conditions(loss=_LOSS))
        world.run_until_ended()
        summary = world.station.summary()
        assert summary.succeeded
        control = world.control_size + _CONTROL_HEADERS * world.control_messages
        print(
            f"{clients} clients: {summary.slots * (1 - _LOSS) / _COUNT:.3f} times the least slots; "
            f"{world.control_messages:,} control messages, {control / summary.bytes_sent:.1%} of the data's bytes "
            f"({time.perf_counter() - started:.0f} s to emulate)"
        )
