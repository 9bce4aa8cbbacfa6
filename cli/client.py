"""`xorcast client`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..codec.errors import InputError, JobError
from ..codec.text import counted, printable, size_text
from . import options
from .display import Row, showing
from .logs import log, show_log
from .running import check_output_path, run_until_signal, write_report
from .units import parse_count

if TYPE_CHECKING:
    from ..client import ClientProgress


def client(
    address: options.Address,
    into: Annotated[Path, Option(metavar="DIR", help="The folder to receive into.")],
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="This client's name; the host's by default.")
    ] = None,
    want: Annotated[
        list[str] | None, Option(metavar="GLOB", help="Receive only these files or folders. Repeatable.")
    ] = None,
    cache: Annotated[
        list[Path] | None, Option(metavar="DIR", help="More files that count as held. Only read. Repeatable.")
    ] = None,
    send: Annotated[
        list[str] | None, Option(metavar="NAME=PATH", help="Relay a file or folder to that client. Repeatable.")
    ] = None,
    prefetch: Annotated[
        float, Option(metavar="FRACTION", help="Keep this share of the library; then only --want is received.")
    ] = 0,
    overhear: Annotated[str, Option(metavar="SIZE", help="Memory for packets meant for others.")] = "32M",
    stay: Annotated[bool, Option("--stay", help="Keep running, and follow restarts of the station.")] = False,
    timeout: options.Timeout = 60,
    interface: options.Interface = None,
    key_file: options.KeyFile = None,
    open_: options.Open = False,
    record: options.Record = None,
    log_json: options.LogJson = False,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write the outcome here, as JSON.")] = None,
) -> None:
    """Receive files from a station.

    \b
    Example:
      xorcast client 192.168.1.10 --into images --cache old-images
    """
    from ..client import Client

    show_log(as_json=log_json)
    check_output_path(report, "report")
    receiver = Client(
        address, into=into, name=name, want=want or (), cache=cache or (), stay=stay, timeout=timeout,
        send=[_parse_send(text) for text in send or ()], prefetch=prefetch,
        overhear=parse_count(overhear, "--overhear"), interface=interface, key_file=key_file, open=open_, record=record,
    )  # fmt: skip

    def view() -> tuple[list[Row], str]:
        progress = receiver.progress()
        return [Row(progress.name, progress.outcome, progress.bytes_received, progress.bytes_needed)], ""

    async def receive() -> None:
        async with showing(view), receiver:
            log.info("Looking for the station at %s", printable(address.rpartition("@")[2]))
            if not stay:
                await receiver.wait()
                return
            print(describe(await receiver.wait()), flush=True)
            await receiver.stay_forever()

    try:
        run_until_signal(receive())
    finally:
        write_report(report, receiver.progress())
    if receiver.progress().outcome != "done":
        raise JobError("interrupted; run the same command again to resume")
    if not stay:
        print(describe(receiver.progress()))


def _parse_send(text: str) -> tuple[str, Path]:
    name, _, path = text.partition("=")
    if not name or not path:
        raise InputError(f"--send takes NAME=PATH, such as bob=notes.txt, not '{printable(text)}'")
    return name, Path(path).expanduser()


def describe(progress: "ClientProgress") -> str:
    text = (
        f"Verified {counted(progress.files, 'file')} ({size_text(progress.bytes_total)}); "
        f"{size_text(progress.bytes_received)} came from the station."
    )
    if progress.files_relayed:
        text += f"\nOther clients sent {counted(progress.files_relayed, 'file')} ({size_text(progress.bytes_relayed)})."
    if progress.bytes_prefetched:
        text += f"\nPrefetched {size_text(progress.bytes_prefetched)}."
    if progress.dropped:
        text += f"\nDropped: {', '.join(f'{count:,} {reason}' for reason, count in progress.dropped.items())}."
    return text
