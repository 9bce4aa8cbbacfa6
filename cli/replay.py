"""`xorcast replay`."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated

from typer import Option

from ..base.errors import InputError, JobError
from ..base.text import counted, size_text
from . import options


def replay(
    files: options.CaptureFiles,
    name: Annotated[str | None, Option("--as", metavar="NAME", help="Rebuild this client's files.")] = None,
    into: Annotated[Path | None, Option(metavar="DIR", help="With --as: where to put them.")] = None,
    cache: Annotated[list[Path] | None, Option(metavar="DIR", help="With --as: what the client held.")] = None,
    listen: Annotated[bool, Option("--listen", help="With --as: take the datagrams from an --emit.")] = False,
    timeout: Annotated[float, Option(metavar="SECONDS", help="With --listen: give up after this silence.")] = 60,
    emit: Annotated[bool, Option("--emit", help="Send the datagrams again.")] = False,
    speed: Annotated[float, Option(metavar="FACTOR", help="With --emit: how much faster than recorded.")] = 1,
    interface: Annotated[str | None, Option(metavar="NAME|ADDRESS", help="Where; by default, loopback.")] = None,
    group: Annotated[str | None, Option(metavar="ADDRESS:PORT", help="By default, the recorded one.")] = None,
    key_file: options.KeyFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Decode a recorded session again, or send it again.

    \b
    Example:
      xorcast replay session.pcapng --as alice --into copy --cache old-images
    """
    from ..base.platform.interfaces import LOOPBACK, find_interface
    from ..captures import live
    from ..captures.files import Capture
    from ..captures.live import Listener
    from ..captures.replay import Replay
    from ..client.shell.access import check_timeout
    from ..transport.crypto.keys import given_key
    from ..transport.crypto.sealing import Seal
    from ..transport.defaults import DEFAULT_PORT
    from ..transport.net.network import parse_group

    if emit == (name is not None) or (name is None) != (into is None):
        raise InputError("give either --as NAME and --into DIR, or --emit")
    check_timeout(timeout)
    network = LOOPBACK if interface is None else find_interface(interface)
    destination = parse_group(group, DEFAULT_PORT) if group else None
    capture = Capture(*files)
    if name is None or into is None:
        count, address, port = live.emit(capture, network, destination, speed)
        text = f"Sent {counted(count, 'datagram')} to {address} port {port}."
        print(
            json.dumps({"datagrams": count, "group": address, "port": port, "warning": capture.warning})
            if as_json
            else text
        )
        return
    try:
        key = given_key(key_file)
        replaying = Replay(name, into, cache or [], Seal(key.secret if key else None))
        result = replaying.run(capture, Listener(network, destination, timeout) if listen else None)
    except JobError as error:
        if as_json:
            print(json.dumps({"verified": False, "error": str(error), "warning": capture.warning}))
        raise
    payloads = f" and {counted(result.payloads, 'payload')}" if result.payloads else ""
    text = (
        f"Verified {counted(result.files, 'file')} ({size_text(result.bytes)}){payloads}; "
        f"{size_text(result.bytes_decoded)} were decoded."
    )
    print(json.dumps({"verified": True, **dataclasses.asdict(result), "warning": capture.warning}) if as_json else text)
