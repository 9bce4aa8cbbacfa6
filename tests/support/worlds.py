"""Emulated sessions that several test modules share."""

import numpy as np
from xorcast.base.ranges import Ranges
from xorcast.emulator.cell import Radio
from xorcast.emulator.engine import Engine
from xorcast.emulator.network import Medium
from xorcast.emulator.stores import CheckedStore, MemorySource
from xorcast.station.core.sending.schedule import Schedule
from xorcast.transport.channel.words import Conditions, loss_words


def channel(loss=0, burst=1, delay_ms=0.2, reorder=0, duplicate=0, corruption=0, rate=None, queue_ms=20):
    """`reorder` is the share of datagrams that come 10 ms late. The queue's length is for datagrams of 1,460 bytes."""
    words = [loss_words(loss, burst), f"duplicate {100 * duplicate}% corrupt {100 * corruption}%"]
    words.append(f"delay {delay_ms + 10}ms reorder {100 - 100 * reorder}%" if reorder else f"delay {delay_ms}ms")
    if rate:
        words.append(f"rate {rate} limit {max(round(rate * queue_ms / 1000 / 8 / 1460), 1)}")
    return Conditions.parse(" ".join(words))


def ways(conditions):
    """This way down, and a way back that has only the same delay."""
    return conditions, Conditions(delay_s=conditions.delay_s)


CLEAN = channel()


class World(Engine):
    """Random packets numbered from 1, and clients that check each packet that they decode."""

    def __init__(
        self,
        count,
        *,
        wait=1,
        seed=0,
        size=40,
        rate=20e6,
        max_cycle=256,
        max_clique=16,
        key=None,
        cell=None,
        **schedule,
    ):
        self.source = MemorySource(count, size, np.random.default_rng(seed))
        self.everything = Ranges.span(1, count + 1)
        medium = Medium(Radio.parse(cell)) if cell else None
        super().__init__(
            self.source, Schedule(rate, max_cycle, max_clique, wait, **schedule), seed, key=key, medium=medium
        )

    def join(self, name, wants=None, holds=None, conditions=CLEAN, **options):
        wants, holds = self.everything if wants is None else wants, holds or Ranges()
        store = CheckedStore(self.source, wants, holds)
        return self.add_client(name, store.plan, *ways(conditions), **options)

    def finish(self):
        self.run_until_ended(steps_max=2_000_000)
        summary = self.station.summary()
        assert [(client.name, client.error) for client in summary.clients if client.outcome != "done"] == []
        return summary


def one_part_each(users, count, holds, conditions=CLEAN, **options):
    """User i wants part i of `count` packets, and holds part j if `holds(i, j)`."""
    world = World(users * count, wait=users, **options)
    parts = [Ranges.span(1 + user * count, 1 + (user + 1) * count) for user in range(users)]
    for user in range(users):
        held = Ranges.union(part for other, part in enumerate(parts) if other != user and holds(user, other))
        world.join(f"c{user}", parts[user], held, conditions)
    return world


def scattered(users, count, conditions=CLEAN, **options):
    """The paper's experiment as a batch: each other user holds each packet with probability 1/2."""
    world = World(users * count, wait=users, **options)
    packets = world.everything.numbers()
    for user in range(users):
        own = (packets - 1) % users == user
        held = ~own & (np.random.default_rng(user).random(len(packets)) < 0.5)
        world.join(f"c{user}", Ranges.of(packets[own]), Ranges.of(packets[held]), conditions)
    return world


def same_file(users, count, conditions=CLEAN, **options):
    world = World(count, wait=users, **options)
    for user in range(users):
        world.join(f"c{user}", conditions=conditions)
    return world
