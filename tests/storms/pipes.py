"""A station's pipe. Each reader has a true beginning of it at all times, and is done only if it has all."""

import random
from types import SimpleNamespace

import msgspec
from xorcast.base.clock import SECOND_NS
from xorcast.client.core.download import NoFiles
from xorcast.client.core.lifecycle import Phase
from xorcast.content.disk.meter import Meter
from xorcast.content.formats import parts
from xorcast.content.formats.runs import zeros_of
from xorcast.content.source.library import Library
from xorcast.content.source.release import stream_release
from xorcast.content.target.output import Stream
from xorcast.content.target.shortfall import Shortfall
from xorcast.emulator.engine import Engine
from xorcast.station.core.sending.schedule import Schedule

from tests.storms.weather import disturb, heal, pause_ns, random_conditions
from tests.support.trees import noise, prose
from tests.support.worlds import ways

RELEASE = stream_release("-")
PIECES = [b"", b"x", bytes(9000), noise(20_000), prose(30_000)]


class Reader(NoFiles):
    """It stands where the emulator expects a store."""

    has_work = has_news = False
    shortfall = Shortfall()

    def __init__(self, world, name, conditions):
        super().__init__(0, 1)
        self.data, self.is_struck = b"", False
        self.stream = Stream(SimpleNamespace(put=self.put, finish=lambda: None), Meter())

        def plan(_):
            self.host.core.handle_stream(world.now_ns)
            return self

        self.host = world.add_client(name, plan, *ways(conditions))
        self.host.on_payload = lambda payload: self.stream.write(payload.data)

    def put(self, runs, *_):
        self.data += b"".join(b"".join(zeros_of(run)) if isinstance(run, int) else run for run in runs)

    @property
    def complete(self):
        return self.stream.has_ended


class PipeStorm:
    def __init__(self, seed):
        self.coin = coin = random.Random(seed)
        self.pieces = [coin.choice(PIECES) for _ in range(coin.randint(1, 10))]
        self.whole, self.sent_size, count = b"".join(self.pieces), 0, coin.randint(1, 4)
        schedule = Schedule(coin.choice([None, 5e6]), 256, 16, count)
        self.world = Engine(Library(RELEASE, 1300), schedule, seed, key=bytes(32))
        self.readers = {}
        for number in range(count):
            self.start(f"c{number}")

    def start(self, name):
        self.readers[name] = Reader(self.world, name, random_conditions(self.coin, may_corrupt=True))

    def feed(self):
        world, group = self.world, self.world.station.pipe_group
        if self.pieces and group.has_begun and group.remaining:
            data = self.pieces.pop(0)
            entry = msgspec.structs.replace(RELEASE.manifest.files[0], mtime_ns=1)
            part = parts.Part(parts.VERSION, entry, not self.pieces, self.sent_size, parts.sparse_runs(data))
            self.sent_size += len(data)
            group.submit(parts.shrunk(bytes(part)), self.sent_size, 0, world.now_ns)
            world.later(0, world._drain_station)

    def check(self):
        assert all(self.whole.startswith(reader.data) for reader in self.readers.values())
        for client in self.world.station.summary().clients:
            assert client.outcome != "done" or self.readers[client.name].data == self.whole

    def run(self):
        world, coin = self.world, self.coin
        for step in range(12):
            reader = self.readers[coin.choice(sorted(self.readers))]
            if coin.random() < 0.04 and world.station.pipe_group.has_begun and not reader.is_struck:
                world.kill(reader.host)
                reader.is_struck = True
            elif coin.random() < 0.04:
                self.start(f"late{step}")
            elif not reader.is_struck:
                disturb(world, reader.host, coin)
            self.feed()
            world.run_for(pause_ns(coin))
            self.check()
        living = [reader for reader in self.readers.values() if not reader.is_struck]
        for reader in living:
            heal(world, reader.host)
        for _ in range(200):
            self.feed()
            world.run_for(SECOND_NS // 4)
            if all(reader.host.core.phase is Phase.ENDED for reader in living):
                break
        self.check()
        outcomes = {client.name: client.outcome for client in world.station.summary().clients}
        for core, data in ((reader.host.core, reader.data) for reader in living):
            assert core.phase is Phase.ENDED, core.phase
            if core.error is None:
                assert (data, outcomes[core.name]) == (self.whole, "done")
            else:
                assert "pipe began before" in core.error, core.error
