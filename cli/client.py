"""`xorcast client`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..codec.errors import JobError, printable
from .display import Row, log, showing
from .running import check_output_path, run_until_signal, write_report
from .units import counted, size_text

if TYPE_CHECKING:
    from ..client import ClientProgress


def client(
    address: Annotated[str, Argument(metavar="HOST[:PORT]|URL", help="The station, or its broker's mqtt[s]:// URL.")],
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
    stay: Annotated[bool, Option("--stay", help="Keep running, and follow restarts of the station.")] = False,
    timeout: Annotated[float, Option(metavar="SECONDS", help="How long to wait for a silent station.")] = 60,
    interface: Annotated[
        str | None, Option(metavar="NAME|ADDRESS", help="Where to listen; by default, towards the station.")
    ] = None,
    open_: Annotated[bool, Option("--open", help="Accept a station that has no key; none has one.")] = False,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write the outcome here, as JSON.")] = None,
) -> None:
    """Receive files from a station.

    \b
    Example:
      xorcast client 192.168.1.10 --into images --cache old-images --open
    """
    from ..client import Client

    check_output_path(report, "report")
    receiver = Client(
        address, into=into, name=name, want=want or (), cache=cache or (), stay=stay, timeout=timeout,
        interface=interface,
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


def describe(progress: "ClientProgress") -> str:
    text = (
        f"Verified {counted(progress.files, 'file')} ({size_text(progress.bytes_total)}); "
        f"{size_text(progress.bytes_received)} came from the station."
    )
    if progress.dropped:
        text += f"\nDropped: {', '.join(f'{count:,} {reason}' for reason, count in progress.dropped.items())}."
    return text
