"""Sends a client's own files and folders to other clients, through the station."""

import asyncio
from collections import deque
from pathlib import Path

from ...base.errors import JobError
from ...content.formats import legacy, parts
from ...content.formats.entries import joined, shown
from ...content.source.outbox import Outbox
from ...transport.wire.control import Upload
from ..core.lifecycle import Phase
from ..core.log import log
from .driver import Driver, OldRecipientError, RestartedError
from .files import Files


async def relay(
    driver: Driver, files: Files, path: Path, recipients: list[str], *, is_legacy: bool
) -> dict[bytes, str]:
    """Return what of it was not delivered, with the reasons. `is_legacy` says that the station speaks version 1."""
    while True:
        outbox = Outbox(path, is_legacy=is_legacy)
        try:
            await _upload(driver, files, outbox, recipients, legacy.VERSION if is_legacy else parts.VERSION)
        except RestartedError:
            continue
        except OldRecipientError:
            log.warning(
                "A recipient of '%s' runs xorcast 0.1, so it travels without links, modes or holes", shown(path)
            )
            is_legacy = True
            continue
        except JobError as error:
            if driver.core.phase is Phase.ENDED:
                raise
            outbox.failures[b""] = str(error)
        if not outbox.failures:
            log.info("Delivered '%s' to %s", shown(path), ", ".join(recipients))
        return {joined(bytes(path), inner): reason for inner, reason in outbox.failures.items()}


async def _upload(driver: Driver, files: Files, outbox: Outbox, recipients: list[str], version: int) -> None:
    """Keep many parts on their way, and raise the first one's error."""
    deliveries: deque[asyncio.Future[None]] = deque()
    compresses = version == parts.VERSION and bool(driver.core.offer and driver.core.offer.first_payload)
    unread, continues = map(parts.shrunk, outbox) if compresses else iter(outbox), False
    try:
        while (part := await files.run(lambda: next(unread, None))) is not None:
            deliveries.append(await driver.upload(Upload(recipients, True, part, continues, version)))
            continues = True
            while deliveries and deliveries[0].done():
                deliveries.popleft().result()
        while deliveries:
            await deliveries.popleft()
    finally:
        for delivery in deliveries:
            if not delivery.cancel():
                delivery.exception()
