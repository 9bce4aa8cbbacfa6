"""The look of `--help`, and of mistakes on the command line."""

from typing import Any

import typer
from typer.core import TyperCommand


class Command(TyperCommand):
    """Shows arguments as the manual writes them, without their Python types."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [p for p in self.params if p.param_type_name == "argument"]
        return [*(str(p.metavar) if p.required else f"[{p.metavar}]" for p in arguments), "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if parameter.param_type_name == "argument":
                sections["Arguments"].append((str(parameter.metavar), getattr(parameter, "help", "")))
            elif record := parameter.get_help_record(ctx):
                sections["Options"].append(record)
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)


def explain(error: typer.TyperException) -> str:
    context = getattr(error, "ctx", None)
    cause = error.format_message().rstrip(".")
    return f"{cause[:1].lower()}{cause[1:]} (see `{context.command_path if context else 'xorcast'} --help`)"
