"""Emulated sessions as lists of records, and ways to write, inspect and replay them."""

import contextlib
import struct
from itertools import combinations

from xorcast.base.platform.interfaces import LOOPBACK
from xorcast.captures.files import Capture
from xorcast.captures.inspection import Inspection
from xorcast.captures.replay import Replay
from xorcast.emulator.engine import ADDRESS
from xorcast.transport.crypto.sealing import Seal
from xorcast.transport.defaults import DEFAULT_GROUP, DEFAULT_PORT
from xorcast.transport.mqtt.broker import Broker
from xorcast.transport.net.recording import TCP, Recorder

from tests.support.sites import Site
from tests.support.trees import edited, make_tree, noise, prose, snapshot


@contextlib.contextmanager
def recording(world, path, start_ns=10**18):
    with Recorder(
        path, Broker(ADDRESS, DEFAULT_PORT), is_station=True, clock_ns=lambda: start_ns + world.now_ns
    ) as world.recorder:
        world.recorder.use_group(LOOPBACK.address, DEFAULT_GROUP, DEFAULT_PORT)
        yield


def record_rich_session(folder):
    """Five clients hold different files and an old text. c0, with the cache `c0-cache`, also gets 20 payloads.

    Return the records, and the station's summary.
    """
    hosts = []
    files = {f"tree/{a}{b}": noise(9000, 10 * a + b) for a, b in combinations(range(5), 2)}
    old = {"text": prose(50_000)}
    source = make_tree(folder / "source", files | {"text": edited(old["text"]), "new": prose(20_000, 1)})
    with contextlib.ExitStack() as stack:
        site = Site(stack, source, wait=5, bases=[make_tree(folder / "old", old)])
        with recording(site, folder / "recording"):
            for user in range(5):
                held = {name: data for name, data in files.items() if str(user) in name}
                hosts.append(site.join(folder / f"c{user}", cache=[make_tree(folder / f"c{user}-cache", held | old)]))
            hosts[0].stays = True
            site.run_until_ended()
            for number in range(20):
                site.send(["c0"], noise(50, number))
            site.run_until(lambda: len(site.receipts) == 20)
            site.leave(hosts[0])
            site.run_for(10**7)
        return list(Capture(folder / "recording")), site.station.summary()


def is_tcp(record):
    return record.data[23] == TCP


def write(path, records, snap_size=None):
    blocks = [struct.pack("<IHH8xII", 0xA1B23C4D, 2, 4, snap_size or 262144, 1)]
    for time_ns, _, data in records:
        blocks += [struct.pack("<IIII", *divmod(time_ns, 10**9), len(data[:snap_size]), len(data)), data[:snap_size]]
    path.write_bytes(b"".join(blocks))
    return path


def inspected(*paths, key=None):
    return Inspection(Capture(*paths), Seal(key)).record()


def replayed(name, into, *paths, cache=None, key=None):
    """Return the result, and any warnings."""
    capture = Capture(*paths)
    return Replay(name, into, [cache] if cache else [], Seal(key)).run(capture), capture.warning


def contents(folder):
    return {name: entry[0] for name, entry in snapshot(folder).items() if entry[0] is not None}
