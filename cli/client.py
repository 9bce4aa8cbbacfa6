"""`xorcast client`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from ..base.errors import InputError, JobError
from ..base.platform.terminals import outlive_terminal
from ..base.text import counted, printable, size_text
from . import options
from .display import Row, showing
from .logs import log, show_log
from .parsing import parse_count
from .running import check_output_path, run_until_signal, write_report
from .text import skipped_lines

if TYPE_CHECKING:
    from ..client import Client, ClientProgress


# Whoever starts a room's clients one by one needs more than the usual timeout to get back to the station.
_SEARCH_S = 300


def client(
    context: Context,
    address: options.Address = None,
    *,
    into: Annotated[str, Option(metavar="TARGET", help="A folder or a block device; - is standard output.")],
    code: Annotated[
        str | None, Option("--code", metavar="CODE", help="The code that the station shows; needed only once.")
    ] = None,
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="This client's name; the host's by default.")
    ] = None,
    want: Annotated[
        list[str] | None, Option(metavar="GLOB", help="Receive only these files or folders. Repeatable.")
    ] = None,
    archive: Annotated[
        bool, Option("--archive", help="Copy exactly: owners, all mode bits, ACLs, attributes and devices.")
    ] = False,
    delete: Annotated[bool, Option("--delete", help="Remove what the station does not serve.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only list what would be written and removed.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Allow writing over the block device.")] = False,
    force: options.Force = False,
    rehash: options.Rehash = False,
    cache: Annotated[
        list[Path] | None, Option(metavar="DIR", help="More files that count as held. Only read. Repeatable.")
    ] = None,
    send: Annotated[
        list[str] | None, Option(metavar="NAME=PATH", help="Relay a file or folder to that client. Repeatable.")
    ] = None,
    no_relay: Annotated[bool, Option("--no-relay", help="Refuse the files that other clients send.")] = False,
    prefetch: Annotated[
        float, Option(metavar="FRACTION", help="Keep this share of the library; then only --want is received.")
    ] = 0,
    overhear: Annotated[str, Option(metavar="SIZE", help="Memory for packets meant for others.")] = "32M",
    stay: Annotated[bool, Option("--stay", help="Keep running, and follow restarts of the station.")] = False,
    command: Annotated[
        str | None, Option("--exec", metavar="COMMAND", help="Run this through the shell after each whole delivery.")
    ] = None,
    timeout: options.Timeout = 60,
    interface: options.Interface = None,
    channel: Annotated[
        list[str] | None,
        Option(metavar="WORDS", help="Pass multicast through an emulated channel, in netem's words: 'loss 10%'."),
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Seeds --channel, together with the name.")] = None,
    key_file: options.KeyFile = None,
    open_: options.Open = False,
    record: options.Record = None,
    log_json: options.LogJson = False,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write the outcome here, as JSON.")] = None,
) -> None:
    """Receive files from a station.

    \b
    Example:
      xorcast client --code 42-1234-5678 --into images
      xorcast client 192.168.1.10 --into images --cache old-images
      xorcast client 192.168.1.10 --into /dev/sdb --overwrite
    """
    from ..client import Client
    from ..client.shell.client import INTERRUPTED
    from ..transport.mqtt.broker import Broker
    from ..transport.net.network import is_local

    outlive_terminal(ends_by_itself=not stay, is_output_data=into == "-")
    show_log(as_json=log_json)
    check_output_path(report, "report")
    if not into:
        raise InputError("--into is empty; name a folder, such as . for this one")
    if channel and len(channel) > 1:
        raise InputError("a client has one --channel; put all its words together, as in 'delay 20ms loss 1%'")
    is_patient = not options.is_given(context, "timeout")
    receiver = Client(
        address, into=into, name=name, want=want or (), cache=cache or (), stay=stay, timeout=timeout,
        search_timeout=_SEARCH_S if is_patient and not (address and is_local(Broker.parse(address).host)) else 0,
        code=code, exec=command, channel=channel[0] if channel else None, seed=seed,
        send=[_parse_send(text) for text in send or ()], relay=not no_relay, prefetch=prefetch,
        archive=archive, delete=delete, dry_run=dry_run, overwrite=overwrite, force=force, rehash=rehash,
        overhear=parse_count(overhear, "--overhear"), interface=options.one_interface(interface),
        key_file=key_file, open=open_, record=record,
    )  # fmt: skip

    def show(progress: "ClientProgress") -> None:
        lines = _dry_run_lines(progress) if dry_run else _outcome_lines(progress)
        if progress.channel is not None:
            lines.append(f"The {channel_text(progress.channel, progress.channel_sent, progress.channel_lost)}.")
        if lines:
            print("\n".join(lines), file=sys.stderr if into == "-" else sys.stdout, flush=True)

    def note_delivery(progress: "ClientProgress") -> None:
        show(progress)
        try:
            write_report(report, progress)
        except JobError as error:
            log.warning("The client goes on, but %s", error)

    async def receive() -> None:
        async with showing(lambda: ([_row_of(receiver)], "")), receiver:
            log.info(
                "Looking for the station %s", f"at {printable(address.rpartition('@')[2])}" if address else "on the LAN"
            )
            await (receiver.stay_forever(note_delivery) if stay else receiver.wait())

    try:
        run_until_signal(receive())
    finally:
        progress = receiver.progress()
        write_report(report, progress)
        if not stay:
            show(progress)
    if progress.outcome != "done":
        is_interrupted = progress.error in (None, INTERRUPTED)
        raise JobError("interrupted; run the same command again to resume" if is_interrupted else str(progress.error))


def _row_of(receiver: "Client") -> Row:
    """Show work on the disk if it has a size or nothing is being received, and otherwise the delivery."""
    progress = receiver.progress()
    activity, done_size, total_size = receiver.activity
    has_started = progress.outcome not in ("joining", "waiting")
    is_receiving = has_started and progress.bytes_received < progress.bytes_needed
    if activity and (total_size or not is_receiving):
        return Row(progress.name, activity, done_size, total_size, is_work=True)
    is_pipe = progress.outcome == "receiving" and progress.bytes_received == progress.bytes_total
    return Row(progress.name, progress.outcome, progress.bytes_received, 0 if is_pipe else progress.bytes_needed)


def _parse_send(text: str) -> tuple[str, Path]:
    name, _, path = text.partition("=")
    if not name or not path:
        raise InputError(f"--send takes NAME=PATH, such as bob=notes.txt, not '{printable(text)}'")
    return name, Path(path).expanduser()


def channel_text(words: str, sent: int, lost: int) -> str:
    share = f" ({lost / sent:.1%})" if sent else ""
    return f"emulated channel '{printable(words)}' lost {lost:,} of {counted(sent, 'datagram')}{share}"


def _dry_run_lines(progress: "ClientProgress") -> list[str]:
    lines = [f"{change.action} {printable(change.path)}" for change in progress.changes]
    if progress.outcome == "done" and not lines:
        lines.append("Nothing would change.")
    return lines + skipped_lines(progress.skipped)


def _outcome_lines(progress: "ClientProgress") -> list[str]:
    """What the client prints at its end. Only a whole delivery is called verified."""
    if progress.outcome != "done":
        return ["Not everything has arrived.", *skipped_lines(progress.skipped)] if progress.skipped else []
    lines = [
        f"Verified {counted(progress.files, 'file')} ({size_text(progress.bytes_total)}); "
        f"{size_text(progress.bytes_received)} came from the station.",
        *skipped_lines(progress.skipped),
    ]
    if progress.paths_removed:
        lines.append(f"Removed {counted(progress.paths_removed, 'path')}.")
    if progress.files_relayed:
        lines.append(
            f"Other clients sent {counted(progress.files_relayed, 'file')} ({size_text(progress.bytes_relayed)})."
        )
    if progress.bytes_prefetched:
        lines.append(f"Prefetched {size_text(progress.bytes_prefetched)}.")
    if progress.dropped:
        lines.append(f"Dropped: {', '.join(f'{count:,} {reason}' for reason, count in progress.dropped.items())}.")
    return lines
