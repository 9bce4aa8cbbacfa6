"""The faults that all storms share."""

import os
import tempfile
from pathlib import Path

from xorcast.base.clock import MILLISECOND_NS

from tests.support.worlds import CLEAN, channel


def random_conditions(coin, *, may_corrupt):
    return channel(
        loss=coin.choice([0, 0.05, 0.3, 0.8, 1]),
        burst=coin.choice([1, 8]),
        delay_ms=coin.choice([0, 1, 40]),
        reorder=coin.choice([0, 0.3]),
        duplicate=coin.choice([0, 0.2]),
        corruption=coin.choice([0, 0.05]) * may_corrupt,
    )


def pause_ns(coin):
    return coin.choice([0, 1, 5, 30, 30, 300, 1500]) * MILLISECOND_NS


def worsen(host, conditions):
    host.port.down.change(conditions)


def heal(world, host, conditions=CLEAN):
    worsen(host, conditions)
    world.resume(host)


def disturb(world, host, coin):
    """Cut a client off, freeze it, bring it back, or change its link."""
    fault = coin.randrange(6)
    if fault == 0:
        host.connected = False
    elif fault == 1:
        host.running = False
    elif fault < 4:
        world.resume(host)
    else:
        worsen(host, random_conditions(coin, may_corrupt=False))


def scratch_folder(stack):
    """In memory where possible, as flushing to a disk would take most of a storm's time."""
    return Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm" if os.path.isdir("/dev/shm") else None)))
