"""Sends a capture's xorcast datagrams again, at their recorded pace."""

import contextlib
import select
import time

from ..base.arrays import Slices
from ..base.errors import InputError, JobError
from ..transport.net.multicast import Sender
from ..transport.net.network import DEFAULT_GROUP, Interface, is_group
from .container import Capture, log
from .layers import address_text
from .sifting import Datagram, Sifter, own_traffic

GAP_S_MAX = 1.0
_BATCH = 64


def group_for(recorded: str, port: int, interface: Interface) -> tuple[str, int]:
    """The recorded group, if it can be used on this interface."""
    is_usable = is_group(recorded) and not (":" in recorded and interface.is_loopback)
    return recorded if is_usable else DEFAULT_GROUP, port


def emit(capture: Capture, interface: Interface, group: tuple[str, int] | None, speed: float) -> tuple[int, str, int]:
    """Return how many were sent, and to which group and port: by default, those of the first."""
    if not 0 < speed <= 1e9:
        raise InputError(f"--speed must be a factor above 0, not {speed:g}")
    batch, sifter = list[bytes](), Sifter()
    count, last_ns, due_s, sender = 0, None, 0.0, None

    def flush() -> None:
        datagrams = Slices.of(batch)
        while sender and (datagrams := datagrams.take(slice(sender.send(datagrams), None))):
            select.select([], [sender.socket], [])
        if sender and sender.failure:
            raise JobError(sender.failure)
        batch.clear()

    with contextlib.ExitStack() as stack:
        for time_ns, item in own_traffic(capture, sifter):
            if not isinstance(item, Datagram) or not item.is_whole:
                continue
            if sender is None:
                group = group or group_for(address_text(item.packet.destination), item.port, interface)
                sender = stack.enter_context(
                    contextlib.closing(Sender(interface, *group, int(not interface.is_loopback)))
                )
                log.info("Sending to %s port %d on %s", *group, interface.name)
                due_s = time.monotonic()
            due_s += min(max(time_ns - (last_ns or time_ns), 0) / 1e9, GAP_S_MAX) / speed
            if batch and (len(batch) >= _BATCH or due_s > time.monotonic() + 0.001):
                flush()
                time.sleep(max(due_s - time.monotonic(), 0))
            batch.append(item.data)
            count, last_ns = count + 1, time_ns
        if sifter.is_snapped:
            capture.warn("datagrams that the capture's snap length cuts short are not sent")
        if not count or not group:
            raise JobError(f"{capture.name} has no whole xorcast datagram")
        flush()
    return count, *group
