"""What the station knows of each machine beyond one session: its name, its release, and when it was last seen."""

import itertools
from collections.abc import Callable, Iterable, Set
from dataclasses import replace

import msgspec
from blake3 import blake3

from ....base.clock import SECOND_NS
from ....transport.wire.control import NAME_SIZE_MAX
from ..summary import ClientSummary
from .roster import CLIENTS_MAX

NEVER_CAME = "it has not come"


class Row(msgspec.Struct, frozen=True):
    """What is remembered of one machine."""

    client: ClientSummary
    """The client's state when it was last noted."""
    served: str
    """The release that was being served then."""
    seen_ns: int


class Owner(msgspec.Struct, frozen=True):
    """The machine that a default name was given to."""

    host_name: str
    machine: bytes
    """Four bytes for its network card, and four for its target."""


class Register:
    """The machines that a station has seen, by name, in this run and in earlier ones."""

    def __init__(self, rows: Iterable[Row] = (), owners: dict[str, Owner] | None = None) -> None:
        """The arguments are from earlier runs of the station."""
        self.rows = {row.client.name: row for row in rows}
        self.owners = owners or {}
        self._names_of_this_run: set[str] = set()
        self._lists_all = False

    def list_all(self) -> None:
        """List the machines of earlier runs too, as a station that stays up does. A single job leaves them out."""
        self._lists_all = True

    def names_of(self, host_name: str, machine: bytes) -> list[str]:
        """The names that have been given to this machine, and to clones that are alike in everything."""
        wanted = Owner(host_name, machine)
        return [name for name, owner in self.owners.items() if owner == wanted]

    def name_for(self, host_name: str, machine: bytes, is_online: Callable[[str], bool]) -> str:
        """The name of a client that goes by its host's. Clones share that, so each later one gets a suffix."""
        namesakes = {name: owner.machine for name, owner in self.owners.items() if owner.host_name == host_name}
        own = [name for name, other in namesakes.items() if other == machine and not is_online(name)]
        own += [name for name, other in namesakes.items() if other[:4] == machine[:4] and not is_online(name)]
        # A lone machine that comes back with another card keeps its name.
        is_taken = is_online(host_name) or (namesakes and (len(namesakes) > 1 or host_name in self._names_of_this_run))
        name = own[0] if own else host_name
        if is_taken and not own:
            stem = f"{host_name[: NAME_SIZE_MAX - 17]}-{blake3(machine).hexdigest(2)}"
            spares = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
            name = next(spare for spare in spares if spare not in self.owners and not is_online(spare))
        self.owners[name] = Owner(host_name, machine)
        self._names_of_this_run.add(name)
        self._trim()
        return name

    def note(self, clients: Iterable[ClientSummary], release: str, now_ns: int) -> None:
        """Take the state of a session's own clients, as `with_releases` gives it."""
        for client in clients:
            self.rows.pop(client.name, None)
            self.rows[client.name] = Row(client, release, now_ns - round((client.last_seen_s or 0) * SECOND_NS))
            self._names_of_this_run.add(client.name)
        self._trim()

    def note_late_outcome(self, name: str, error: str | None, now_ns: int) -> None:
        """Take the outcome of a client whose session had ended before it gave one."""
        if row := self.rows.get(name):
            client = replace(row.client, outcome="failed", error=error)
            if error is None:
                client = replace(client, outcome="done", release=row.served or None)
            self.rows[name] = Row(client, row.served, now_ns)

    def _trim(self) -> None:
        for table in (self.rows, self.owners):
            while len(table) > CLIENTS_MAX:
                oldest = next(iter(table))
                del table[oldest]
                self._names_of_this_run.discard(oldest)

    def with_releases(self, clients: Iterable[ClientSummary], release: str) -> list[ClientSummary]:
        """Fill in each client's `release`, which is the last one that it had whole."""

        def last_release(client: ClientSummary) -> str | None:
            row = self.rows.get(client.name)
            earlier = row.client.release if row else None
            return None if earlier == release and (client.bytes_needed or client.error) else earlier

        return [
            replace(c, release=release or None, is_current=True)
            if c.outcome == "done"
            else replace(c, release=last_release(c))
            for c in clients
        ]

    def others(
        self, present: set[str], expected: list[str], release: str, now_ns: int, finishing: Set[str] = frozenset()
    ) -> list[ClientSummary]:
        """The machines that are not in this session. The `finishing` ones are still busy with an earlier one."""
        wanted = set(expected)
        clients = [
            _summary_of(row, release, now_ns, has_come=name in self._names_of_this_run or self._lists_all)
            for name, row in self.rows.items()
            if name not in present and (self._lists_all or name in self._names_of_this_run or name in wanted)
        ]
        clients = [_as_finishing(client) if client.name in finishing else client for client in clients]
        absent = ClientSummary(name="", outcome="absent", error=NEVER_CAME, bytes_needed=0, bytes_missing=0, loss=0.0)
        return clients + [replace(absent, name=name) for name in expected if name not in present | self.rows.keys()]


def _as_finishing(client: ClientSummary) -> ClientSummary:
    outcome = "outdated" if client.outcome == "outdated" else "receiving"
    return replace(client, outcome=outcome, is_online=True, is_current=False, last_seen_s=0.0)


def _summary_of(row: Row, release: str, now_ns: int, *, has_come: bool) -> ClientSummary:
    """A remembered machine's summary, as it stands now that `release` is served."""
    is_current = row.client.release == release
    seen_s = round(max(now_ns - row.seen_ns, 0) / SECOND_NS, 1)
    client = replace(row.client, is_online=False, is_current=is_current, last_seen_s=seen_s)
    if not has_come:
        return replace(client, outcome="absent", error=NEVER_CAME, bytes_needed=0, bytes_missing=0)
    if is_current:
        return replace(client, outcome="done", error=None, bytes_missing=0)
    if row.served == release:
        return client if client.outcome == "failed" else replace(client, outcome="absent")
    return replace(client, outcome="outdated", error=None, bytes_needed=0, bytes_missing=0)
