"""Checks the way from a running station to this machine, and says what to fix."""

import asyncio
import contextlib
import time
from dataclasses import dataclass

from ...base.errors import JobError
from ...base.platform.interfaces import Interface
from ...base.text import printable
from ...transport.net.multicast import BUFFER_ADVICE, Receiver
from ...transport.net.network import interface_towards
from ...transport.wire.control import Offer
from ...transport.wire.datagram import PROBE, PROBE_COUNT
from .access import Inquiry

# The station is asked this many times for probes, and each lot is awaited for this long.
_ROUNDS = 3
_ROUND_S = 0.6
_LOSS_MAX = 0.03
_BUFFER_SIZE_MIN = 2 << 20


@dataclass(frozen=True)
class Check:
    """One line of what `xorcast doctor` finds."""

    name: str
    verdict: str
    """`ok`, `warning` or `failed`."""
    finding: str
    advice: str = ""


async def diagnose(inquiry: Inquiry, interface: Interface | None) -> list[Check]:
    try:
        offer = await inquiry.offer()
        started = time.perf_counter()
        await inquiry.offer()  # The connection is up now, so this takes one round trip.
    except JobError as error:
        return [_failed("control", error)]
    access = "encrypted and signed" if inquiry.access.station_key else "encrypted" if inquiry.access.seal else "open"
    finding = f"{inquiry.access.broker} answers in {1000 * (time.perf_counter() - started):.0f} ms, {access}"
    checks = [Check("control", "ok", finding)]
    try:
        interface = interface or interface_towards(offer.source, inquiry.access.broker.host)
        with contextlib.closing(Receiver(interface, offer.group, offer.port, offer.source)) as receiver:
            sizes = await _probe(inquiry, offer, receiver)
            return [*checks, *_judge(offer, interface, sizes), _judge_buffer(receiver.buffer_size)]
    except JobError as error:
        return [*checks, _failed("multicast", error)]


def _failed(name: str, error: JobError) -> Check:
    cause, _, advice = str(error).partition("; ")
    return Check(name, "failed", cause, advice)


async def _probe(inquiry: Inquiry, offer: Offer, receiver: Receiver) -> list[int]:
    sizes: list[int] = []
    await asyncio.sleep(0.2)  # Switches take a moment to learn of a new member.
    for _ in range(_ROUNDS):
        await inquiry.summary(offer.session)
        end = time.monotonic() + _ROUND_S
        while time.monotonic() < end:
            datagrams, _, more = receiver.receive()
            sizes += [len(data) for index in range(len(datagrams)) if (data := datagrams[index]).startswith(PROBE)]
            await asyncio.sleep(0 if more else 0.002)
    return sizes


def _judge(offer: Offer, interface: Interface, sizes: list[int]) -> list[Check]:
    where = f"{printable(offer.group)} port {offer.port} on {interface.name}"
    if not sizes:
        advice = (
            "Clients fall back to unicast, which costs airtime. Allow "
            f"UDP port {offer.port} and IGMP in firewalls, turn "
            "off Wi-Fi client isolation, give containers the host's network, "
            "and raise the station's --ttl across routers."
        )
        return [Check("multicast", "failed", f"nothing arrives from {where}", advice)]
    large = [size for size in sizes if size > len(PROBE) + 1]
    expected_count = _ROUNDS * (PROBE_COUNT if large else PROBE_COUNT // 2)  # Every other probe is large.
    loss = max(1 - len(sizes) / expected_count, 0)
    mtu = Check("mtu", "ok", f"datagrams of {max(sizes):,} bytes arrive whole")
    if not large:
        finding = f"only small datagrams arrive; {interface.name} has an MTU of {interface.mtu}"
        mtu = Check("mtu", "failed", finding, "Lower the MTU of the station's interface to the smallest on the way.")
    lossy = Check(
        "loss", "warning", f"{loss:.0%} of probes were lost", "It is repaired, but check cables, Wi-Fi and load."
    )
    return [
        Check("multicast", "ok", f"{where} arrives"),
        mtu,
        lossy if loss > _LOSS_MAX else Check("loss", "ok", lossy.finding),
    ]


def _judge_buffer(size: int) -> Check:
    finding = f"the receive buffer holds {size >> 10:,} KiB"
    if size >= _BUFFER_SIZE_MIN:
        return Check("buffer", "ok", finding)
    return Check("buffer", "warning", finding, BUFFER_ADVICE)
