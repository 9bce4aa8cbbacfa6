"""Gathers the commands, and turns errors into messages and exit statuses."""

import gc
import importlib
import io
import os
import sys
from typing import Annotated

import typer

from ..base.arguments import is_command
from ..base.errors import InputError, XorcastError
from ..base.text import printable
from .logs import show_error, show_log
from .usage import Command, explain

# Each command, and the module that has it.
_COMMANDS = {
    **{
        name: name
        for name in ("demo", "station", "client", "status", "doctor", "discover", "solve", "capacity", "simulate")
    },
    **{name: name for name in ("emulate", "inspect", "replay")},
    "dissector": "inspect",
}


def make_app(chosen: str = "") -> typer.Typer:
    """With the name of a command, the others are left out, as loading them would delay its start."""
    app = typer.Typer(
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_xorcast)
    for name in [chosen] if chosen in _COMMANDS else _COMMANDS:
        app.command(cls=Command)(getattr(importlib.import_module(f".{_COMMANDS[name]}", __package__), name))
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"xorcast {version('xorcast')}")
        raise typer.Exit


def _xorcast(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Send files to many machines at once, in as little airtime as their caches allow.

    \b
    Example:
      xorcast demo
    """


def main() -> None:
    """Run the command line in `sys.argv`, and exit."""
    # Nothing here multiplies matrices, and BLAS's idle threads would spin while a transfer starts.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(50_000)  # Imports make many objects and no garbage.
    is_command.set(True)
    show_log()
    try:
        arguments = sys.argv[1:] or ["--help"]
        sys.exit(make_app(arguments[0])(arguments, prog_name="xorcast", standalone_mode=False))
    except typer.TyperException as error:
        show_error(printable(explain(error)))
        sys.exit(2)
    except XorcastError as error:
        show_error(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:  # Such as `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    finally:
        gc.freeze()  # Collecting the libraries' objects at exit would take a noticeable moment.
