"""One client is unkind, by its hook, its MTU, its name or its leaving, while the source changes.

The bystanders must end whole, and in a time that does not depend on it. One of them writes a stream, so it may never be
offered a second session. Another stays for the next release, and a third comes for that.
"""

import contextlib
import random
from functools import partial
from unittest import mock

import msgspec
from xorcast.base.clock import MILLISECOND_NS, SECOND_NS
from xorcast.client.core.lifecycle import Phase
from xorcast.client.core.protocol import ClientCore
from xorcast.emulator import engine

from tests.storms.trees import Tunnelled
from tests.storms.weather import scratch_folder
from tests.support.trees import make_tree, noise, snapshot

# Alone, a delivery takes about 3.5 s. The station allows a client that has gone quiet 3 s more.
RATE = 1e6
SIZE = 400_000
BOUND_NS = 12 * SECOND_NS
WAYS = ["hook", "mtu", "name", "clone", "killed", "frozen", "cut off"]


class Core(ClientCore):
    """Counts its sessions. It may go by its host's name, and have a hook that runs until `end_hook`."""

    def __init__(self, request, client, seal, *, name=None, machine=b"", has_hook=False, can_resume=True):
        super().__init__(
            msgspec.structs.replace(request, name=name or request.name, can_resume=can_resume), client, seal
        )
        self.machine, self.has_hook, self.sessions = machine, has_hook, 0

    def handle_joined(self, buffer_size, now_ns):
        self.sessions += 1
        super().handle_joined(buffer_size, now_ns, machine=self.machine)

    def finish(self, error, now_ns):
        if not self.has_hook:
            super().finish(error, now_ns)

    def end_hook(self, fault=None):
        self.has_hook = False
        if fault:
            self.note_fault(fault)
            super().finish(None, 0)


def join(site, into, *, stays=False, **traits):
    with mock.patch.object(engine, "ClientCore", partial(Core, **traits)):
        host = site.join(into)
    host.stays = stays
    return host


class NeighbourStorm:
    def __init__(self, seed, way=None):
        self.seed, self.coin = seed, random.Random(seed)
        self.way = way or self.coin.choice(WAYS)

    def pause(self):
        self.site.run_for(self.coin.choice([1, 30, 300, 1000]) * MILLISECOND_NS)

    def be_unkind(self):
        site, way = self.site, self.way
        traits = {"hook": {"has_hook": True}, "name": {"name": "stayer"}, "clone": {"name": "stayer", "machine": b"m"}}
        host = join(site, self.folder / "unkind", stays=True, **traits.get(way, {}))
        if way == "mtu":
            site.size_limits[host] = self.coin.choice([600, 1100])
        self.pause()
        if way == "killed":
            site.kill(host)
        host.running &= way != "frozen"
        host.connected = way != "cut off"

    def await_whole(self, host, name, release):
        site, end_ns = self.site, self.site.now_ns + BOUND_NS

        def is_whole():
            served = host.core.offer and site.sources[host.core.offer.session].release
            return served is release.release and host.core.phase in (Phase.STAYING, Phase.ENDED)

        site.run_until(lambda: is_whole() or site.now_ns > end_ns)
        assert is_whole(), (self.way, name, host.core.phase, host.core.error)
        assert (host.core.error, host.core.name) == (None, name), self.way
        assert snapshot(self.folder / name) == snapshot(self.roots[release]), (self.way, name)

    def run(self):
        with contextlib.ExitStack() as stack:
            self.folder = folder = scratch_folder(stack)
            roots = [make_tree(folder / f"v{n}", {"image": noise(SIZE, n)}) for n in range(2)]
            self.site = site = Tunnelled(stack, roots[0], rate=RATE, seed=self.seed)
            first, second = site.succession.source, site.library(roots[1])
            self.roots = {first: roots[0], second: roots[1]}
            stream = join(site, folder / "stream", can_resume=False)
            stayer = join(site, folder / "stayer", stays=True, machine=b"m" * (self.way == "clone"))
            site.run_for(100 * MILLISECOND_NS)
            self.pause()
            self.be_unkind()
            self.pause()
            if is_early := self.coin.random() < 0.5:
                site.change_source(second)
            self.await_whole(stream, "stream", first)
            assert stream.core.sessions == 1, self.way
            if not is_early:
                site.change_source(second)
            newcomer = join(site, folder / "newcomer")
            self.await_whole(newcomer, "newcomer", second)
            self.await_whole(stayer, "stayer", second)
