"""The look of `--help`, and of mistakes on the command line."""

from typing import Any

import typer
from typer.core import TyperCommand

# The flags that are named in no group come first, under "Options".
_GROUPS = {
    "station": {
        "Security": ("--key-file", "--open"),
        "Network": ("--port", "--broker", "--group", "--ttl", "--rate"),
        "Coding": ("--compress", "--policy", "--traffic", "--hold", "--max-cycle", "--max-clique"),
        "Reporting": ("--record", "--metrics", "--verbose", "--log-json", "--report"),
    },
    "emulate": {
        "Network": ("--channel", "--uplink", "--cell", "--loss", "--loss-burst", "--delay"),
        "Coding": ("--policy", "--hold", "--max-cycle", "--max-clique"),
        "Runs": ("--seed", "--seeds", "--scheduler"),
        "Results": ("--log", "--csv", "--record", "--plot", "--json"),
    },
    "client": {
        "Security": ("--key-file", "--open", "--no-relay"),
        "Network": ("--timeout", "--interface", "--channel", "--seed"),
        "Coding": ("--cache", "--send", "--prefetch", "--overhear"),
        "Reporting": ("--record", "--log-json", "--report"),
    },
}


class Command(TyperCommand):
    """Shows arguments as the manual writes them, without their Python types."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [p for p in self.params if p.param_type_name == "argument"]
        return [*(str(p.metavar) if p.required else f"[{p.metavar}]" for p in arguments), "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = _GROUPS.get(self.name or "", {})
        titles = {flag: title for title, flags in groups.items() for flag in flags}
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in ("Arguments", "Options", *groups)}
        for parameter in self.get_params(ctx):
            if parameter.param_type_name == "argument":
                sections["Arguments"].append((str(parameter.metavar), getattr(parameter, "help", "")))
            elif record := parameter.get_help_record(ctx):
                sections[titles.get(parameter.opts[0], "Options")].append(record)
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)


def explain(error: typer.TyperException) -> str:
    context = getattr(error, "ctx", None)
    cause = error.format_message().rstrip(".")
    return f"{cause[:1].lower()}{cause[1:]} (see `{context.command_path if context else 'xorcast'} --help`)"
