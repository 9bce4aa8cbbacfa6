"""Writes a client's control messages, and keeps them until its owner publishes them."""

from typing import NamedTuple

from ...base.ranges import Ranges
from ...transport.wire import control
from ...transport.wire.control import Announcement, Report
from .download import Download
from .request import Request


class Place(NamedTuple):
    """Where the client listens."""

    buffer_size: int
    address: str
    machine: bytes
    """What tells it from a clone, if it goes by its host's name."""


class ControlQueue:
    def __init__(self, request: Request, client: int) -> None:
        self._request, self._client = request, client
        self._messages: list[control.Uplink] = []
        self.number = 0
        """That of the next announcement or report. A gap tells the station that it has missed one."""

    def send(self, message: control.Uplink) -> None:
        self._messages.append(message)

    def send_announcement(self, download: Download, place: Place, *, has_manifest: bool) -> None:
        """The station may have lost anything before it, so the unconfirmed notes are then sent again."""
        request = self._request
        wants, holds = download.holdings.poll_all()
        self._send_numbered(
            Announcement(
                client=self._client,
                session=download.session,
                number=self.number,
                name=request.name,
                buffer_size=place.buffer_size,
                has_manifest=has_manifest,
                asked=download.asked,
                wants=wants,
                holds=holds,
                noticed=download.payloads.noticed,
                is_prefetching=download.is_prefetching,
                needs_unicast=download.needs_unicast,
                patterns=None if request.patterns is None else list(request.patterns),
                sends_to=list(request.sends_to),
                version=control.VERSION,
                is_visitor=request.is_visitor,
                reads_packs=bool(download.packs),
                bases=download.packs.store.bases if download.packs else Ranges(),
                address=place.address,
                machine=place.machine,
            )
        )
        download.payloads.notes.rewind()

    def send_report(self, download: Download) -> None:
        download.payloads.note_reported()
        gained, overheard, dropped = download.holdings.poll_changes()
        self._send_numbered(
            Report(
                client=self._client,
                session=download.session,
                number=self.number,
                seen=download.reception.seen,
                received=download.reception.received,
                arrival_ns=download.reception.arrival_ns,
                gained=gained,
                overheard=overheard,
                dropped=dropped,
                noticed=download.payloads.noticed,
                taken=download.payloads.taken,
                wanted=download.holdings.poll_wanted(),
                refused=download.packs.poll_refused() if download.packs else [],
                largest_size=download.reception.largest_size,
            )
        )

    def send_due_notes(self, download: Download, now_ns: int) -> None:
        while (due := download.payloads.notes.poll(now_ns))[1]:
            self.send(control.Notes(self._client, download.session, *due))

    def _send_numbered(self, message: Announcement | Report) -> None:
        self.send(message)
        self.number += 1

    def poll(self) -> list[control.Uplink]:
        messages, self._messages = self._messages, []
        return messages
