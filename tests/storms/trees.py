"""Real folders follow a station from release to release, by packs and deltas, beside clients of wire version 1.

Sessions succeed each other as the source changes, the station restarts or moves, or a path drops large datagrams.
After every step, no file has content that was never served, and what the station says of a client is true of its disk.
"""

import contextlib
import os
import random
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import msgspec
from xorcast.base.arrays import Slices
from xorcast.base.clock import SECOND_NS
from xorcast.client.core.lifecycle import Phase
from xorcast.client.core.protocol import ClientCore
from xorcast.content.disk.index import Indexer
from xorcast.content.target.choice import select
from xorcast.content.target.destination import Destination
from xorcast.content.target.folder import FolderTarget
from xorcast.content.target.plan import Options
from xorcast.content.target.staging import OLD, Staging
from xorcast.content.target.store import Store
from xorcast.emulator import world as emulation
from xorcast.transport.wire import control

from tests.storms.weather import disturb, heal, pause_ns, random_conditions, scratch_folder
from tests.support.sites import Site
from tests.support.trees import edited, make_tree, noise, prose
from tests.support.worlds import ways

NAMES = ["a", "b", "d/a", "d/b", "e/a"]
CONTENTS = [b"", noise(9000), prose(40_000), prose(90_000, 1), noise(3000, 1) + bytes(20_000) + prose(5000, 2)]
BLOCKED = "d/a"


class OldCore(ClientCore):
    """Says only what version 1 can, and fails if it is sent a message that version 1 does not know."""

    def _dispatch(self, message, now_ns):
        assert message.__struct_config__.tag < 23 or isinstance(message, control.Named), message
        if isinstance(message, control.Offer):
            message = msgspec.structs.replace(message, second_manifest=None, first_payload=0, version=1)
        super()._dispatch(message, now_ns)

    def handle_datagrams(self, datagrams, arrival_ns, now_ns):
        if known := [data for data in map(datagrams.__getitem__, range(len(datagrams))) if data[3] < 64]:
            super().handle_datagrams(Slices.of(known), arrival_ns, now_ns)

    def poll_control(self):
        for message in self._control.poll():
            has_version = isinstance(message, control.Hello | control.Announcement)
            self._control.send(msgspec.structs.replace(message, version=1) if has_version else message)
        return super().poll_control()


class Tunnelled(Site):
    """A station that names its releases, and whose paths to some hosts drop the datagrams above a size."""

    def __init__(self, *arguments, **options):
        self.size_limits = {}
        super().__init__(*arguments, resize=self.resized, **options)

    def resized(self, library, packet_size):
        return self.stack.enter_context(contextlib.closing(library.resized(packet_size)))

    def _identify(self, source):
        return msgspec.structs.replace(super()._identify(source), release=source.release_name)

    def _receive(self, host, arrival):
        if host not in self.size_limits:
            super()._receive(host, arrival)
        elif len(small := (arrival.datagrams.sizes <= self.size_limits[host]).nonzero()[0]):
            self._feed(host, partial(host.core.handle_datagrams, arrival.datagrams.take(small), self.now_ns))


def state_of(root):
    """Each path's bytes, or a link's text."""
    paths = (path for path in root.rglob("*") if ".xorcast-partial" not in path.parts)
    paths = (path for path in paths if path.is_symlink() or not path.is_dir())
    return {
        str(path.relative_to(root)): os.readlink(path) if path.is_symlink() else path.read_bytes() for path in paths
    }


class TreeStorm:
    def __init__(self, seed):
        self.seed, self.coin = seed, random.Random(seed)
        self.releases, self.runs, self.served = [], {}, {}

    @property
    def wanted(self):
        """The state of the release that the station serves now."""
        return state_of(Path(os.fsdecode(self.site.succession.source.release.root)))

    def next_release(self):
        coin, earlier = self.coin, state_of(self.releases[-1]) if self.releases else {}
        files = {}
        for name in NAMES:
            old = earlier.get(name, coin.choice(CONTENTS))
            files[name] = coin.choice([old, edited(old), edited(old), coin.choice(CONTENTS), None])
        files = {name: data for name, data in files.items() if data is not None} | {"stamp": b"%d" % len(self.releases)}
        root = make_tree(self.folder / f"v{len(self.releases)}", files)
        if coin.random() < 0.6:
            (root / "symlink").symlink_to(coin.choice([*files, "nowhere"]))
        if coin.random() < 0.6:
            os.link(root / coin.choice(sorted(files)), root / "hard link")
        self.releases.append(root)
        for name, data in state_of(root).items():
            self.served.setdefault(name, set()).add(data)
        return root

    def start(self, name, *, is_old, deletes):
        run = SimpleNamespace(stack=contextlib.ExitStack(), store=None, into=self.folder / name)
        run.is_old, run.deletes = is_old, deletes
        self.stack.push(run.stack)
        destination = run.stack.enter_context(contextlib.closing(Destination(run.into)))
        staging = Staging(destination)
        staging.survey([b".xorcast-partial"])
        run.stack.callback(staging.clear, OLD)
        run.stack.callback(lambda: run.store and run.store.close())

        def plan(event):
            if run.store:
                run.store.close()
            indexer = Indexer()
            index = indexer.index_folder(run.into)
            if is_old:
                indexer.recut_for_legacy(index)
            choice, options = select([], event.parse()), Options(delete=deletes)
            run.store = Store(
                FolderTarget(choice, event.numbering, destination, staging, [index], indexer.meter, options)
            )
            return run.store

        with mock.patch.object(emulation, "ClientCore", OldCore if is_old else ClientCore):
            run.host = self.site.add_client(
                name, plan, *ways(random_conditions(self.coin, may_corrupt=False)), stays=True
            )
        self.runs[name] = run

    def restart(self, name):
        run = self.runs[name]
        if run.host.core.phase is not Phase.ENDED:
            self.site.kill(run.host)
        run.stack.close()
        self.start(name, is_old=run.is_old, deletes=run.deletes)

    def differences(self, run):
        disk, wanted = state_of(run.into), self.wanted
        assert all(data in self.served[name] for name, data in disk.items() if name != f"{BLOCKED}/own"), run.into
        names = {name for name, data in wanted.items() if not (run.is_old and isinstance(data, str))}
        wrong = {name for name in names | (disk.keys() if run.deletes else set()) if disk.get(name) != wanted.get(name)}
        if "hard link" in names - wrong and not run.is_old and (run.into / "hard link").stat().st_nlink < 2:
            wrong.add("hard link")
        return wrong

    def check(self):
        summary = self.site.station.summary()
        assert summary.bytes_sent <= summary.uncoded_bytes
        for client in summary.clients:
            if not self.site.station.roster.named(client.name):
                continue  # The register tells only what it had in an earlier session.
            wrong = self.differences(self.runs[client.name])
            assert client.outcome != "done" or not wrong, (client, wrong)
        return summary

    def strike(self):
        coin, site = self.coin, self.site
        name, fault = coin.choice(sorted(self.runs)), coin.randrange(12)
        if fault == 0:
            self.restart(name)
        elif fault == 1:
            source = self.next_release() if coin.random() < 0.8 else self.releases[-1]
            site.start_station(site.library(source, bases=self.releases[-2:-1]))
        elif fault in (2, 3):
            site.change_source(site.library(self.next_release(), bases=self.releases[-2:-1]))
        elif fault == 4:
            site.succession.renew(site.now_ns)
            site._drain_station()
        elif fault == 5:
            site.size_limits[self.runs[name].host] = coin.choice([600, 1100])
        else:
            disturb(site, self.runs[name].host, coin)

    def is_settled(self, run):
        core = run.host.core
        is_current = core.offer and core.offer.session == self.site.station._session
        is_last = self.site.succession._change is None
        return is_current and is_last and core.phase in (Phase.STAYING, Phase.ENDED)

    def run(self):
        coin = self.coin
        with contextlib.ExitStack() as self.stack:
            self.folder = scratch_folder(self.stack)
            first = self.next_release()
            held = {name: data for name, data in state_of(first).items() if isinstance(data, bytes)}
            self.site = site = Tunnelled(self.stack, self.next_release(), bases=[first], rate=5e6, seed=self.seed)
            for name in "abc"[: coin.randint(2, 3)]:
                # A folder that is not empty stands where a file may come.
                make_tree(self.folder / name, coin.choice([{}, held, held, {f"{BLOCKED}/own": b""}]))
                is_old = coin.random() < 0.2
                self.start(name, is_old=is_old, deletes=not is_old and coin.random() < 0.6)
            for _ in range(10):
                self.strike()
                site.run_for(pause_ns(coin))
                self.check()
            for name in sorted(self.runs):
                if self.runs[name].host.core.phase in (Phase.FAILING, Phase.ENDED):
                    self.restart(name)
                heal(site, self.runs[name].host)
            end_ns = site.now_ns + 60 * SECOND_NS
            session = None
            while session is not site.station:  # A narrow path may be found only now, and bring one more session.
                session = site.station
                site.run_until(lambda: site.now_ns > end_ns or all(map(self.is_settled, self.runs.values())))
                site.run_for(2 * SECOND_NS)
            outcomes = {client.name: client.outcome for client in self.check().clients}
            assert self.wanted == state_of(self.releases[-1])
            for name, run in self.runs.items():
                core, wrong = run.host.core, self.differences(run)
                assert self.is_settled(run), (name, core.phase, core.error)
                assert wrong <= ({BLOCKED, "hard link"} if (run.into / BLOCKED / "own").exists() else set()), (
                    name,
                    wrong,
                )
                assert outcomes[name] == ("failed" if wrong else "done"), (name, wrong, core.error)
                assert bool(core.error or core.shortfall) == bool(wrong)
