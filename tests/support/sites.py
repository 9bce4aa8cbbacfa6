"""Real folders and the real cores, on the emulator."""

import contextlib

from xorcast.content.disk.index import Indexer
from xorcast.content.source.bases import OldRelease
from xorcast.content.source.library import Library
from xorcast.content.source.release import Source
from xorcast.content.target.choice import select
from xorcast.content.target.destination import Destination
from xorcast.content.target.folder import FolderTarget
from xorcast.content.target.plan import Options
from xorcast.content.target.staging import OLD, Staging
from xorcast.content.target.store import Store
from xorcast.emulator.engine import Engine
from xorcast.station.core.sending.schedule import Schedule

from tests.support.worlds import CLEAN, ways

PACKET_SIZE = 1300


def release_of(path, exclude=(), indexer=None):
    source = Source(path, [pattern.encode() for pattern in exclude], indexer or Indexer())
    return source.index(source.look())


class Site(Engine):
    def __init__(self, stack, source, wait=1, exclude=(), bases=(), rate=50e6, seed=0, resize=None, **schedule):
        self.stack = stack
        super().__init__(
            self.library(source, exclude, bases), Schedule(rate, 256, 16, wait, **schedule), seed, resize=resize
        )

    def library(self, source, exclude=(), bases=()):
        library = Library(release_of(source, exclude), PACKET_SIZE, [OldRelease(release_of(base)) for base in bases])
        return self.stack.enter_context(contextlib.closing(library))

    def finish(self):
        self.run_until_ended(steps_max=500_000)
        summary = self.station.summary()
        assert [(client.name, client.error) for client in summary.clients if client.outcome != "done"] == []
        return summary

    def join(self, into, *, want=(), cache=(), conditions=CLEAN, **options):
        destination = self.stack.enter_context(contextlib.closing(Destination(into)))
        staging = Staging(destination)
        self.stack.callback(staging.clear, OLD)

        def plan(event):
            indexer, choice = Indexer(), select(want, event.parse())
            indexes = [indexer.index_folder(folder) for folder in (into, *cache)]
            return Store(
                FolderTarget(choice, event.numbering, destination, staging, indexes, indexer.meter, Options(**options))
            )

        return self.join_with(into.name, plan, conditions)

    def join_with(self, name, plan, conditions=CLEAN):
        return self.add_client(
            name, lambda event: self.stack.enter_context(contextlib.closing(plan(event))), *ways(conditions)
        )


def interrupt(source, into, after_ns):
    """Begin a delivery, and end the client after this long."""
    with contextlib.ExitStack() as stack:
        site = Site(stack, source)
        site.join(into)
        site.run_for(after_ns)


def delivered(source, into, *, exclude=(), **options):
    """Return the client's host, once it has ended."""
    with contextlib.ExitStack() as stack:
        site = Site(stack, source, exclude=exclude)
        host = site.join(into, **options)
        site.run_until_ended()
        return host


def deliver(source, into, **options):
    """Return the client's error and how many bytes it fetched."""
    host = delivered(source, into, **options)
    return host.core.error or host.core.shortfall, host.store and host.store.received_size
