"""What releases promise to keep: names, arguments, flags and JSON keys.

After adding to them, run `python -m tests.project.test_interface` to pin the additions.
Nothing may leave the pinned list.
"""

import dataclasses
import importlib
import inspect
import json
import re
import tempfile
from pathlib import Path

import typer
from xorcast.cli.app import make_app

from tests.support.paths import DATA, FORMATS
from tests.support.programs import address_of, ended, free_port, metrics_at, run, started
from tests.support.trees import make_tree, noise

PINNED = DATA / "interface.txt"
MODULES = ["analysis", "cli", "client", "codec", "emulator", "station", "testing", "transport.scapy_layer"]
JSON_COMMANDS = {
    "solve": "solve problem-1.toml",
    "solve matrix": "solve matrix-1.csv",
    "solve vector": "solve problem-1.toml --code=vector",
    "capacity": "capacity traffic-1.toml",
    "simulate": "simulate traffic-1.toml --rate=1 --frames=100 --csv={}/runs.csv",
    "emulate": "emulate traffic-1.toml --packets=10",
    "emulate sweep": "emulate traffic-1.toml --packets=10 --seeds=2",
    "emulate capture": "emulate session-1.pcapng",
    "inspect": "inspect session-1.pcapng",
    "replay": "replay session-1.pcapng --as=alice --into={}",
    "failed replay": "replay session-1.pcapng --as=nobody --into={}",
    "replay --emit": "replay session-1.pcapng --emit --speed=1000",
    "demo": "demo",
}
PROTOCOLS = ("__aenter__", "__aiter__")


def public_objects():
    """Each public function and class, and each public method and property of a class, with its path."""
    for module in (importlib.import_module(f"xorcast.{name}") for name in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, value
            for member, inner in vars(value).items() if inspect.isclass(value) and "scapy" not in path else ():
                if not member.startswith("_") or member in PROTOCOLS:
                    yield f"{path}.{member}", getattr(inner, "__func__", inner)


def signature_of(value):
    """Arguments, with their places unless they must be named. A result's fields are only read."""
    parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    if dataclasses.is_dataclass(value) and all(p.kind is p.KEYWORD_ONLY for p in parameters):
        return
    for place, p in enumerate(parameters):
        default = "" if p.default is p.empty else "=..." if callable(p.default) else f"={p.default!r}"
        yield f"({'*' if p.kind is p.KEYWORD_ONLY else place}: {p.name}{default})"


def python_names():
    for path, value in public_objects():
        yield path
        if inspect.isclass(value):
            own = [kind for kind in value.__mro__ if kind is value or dataclasses.is_dataclass(kind)]
            yield from (f"{path}.{name}" for kind in own for name in inspect.get_annotations(kind) if name[0] != "_")
        if "__init__" in vars(value) if inspect.isclass(value) else inspect.isfunction(value) and path[-2:] != "__":
            yield from (path + parameter for parameter in signature_of(value))


def flags():
    for name, command in typer.main.get_command(make_app()).commands.items():
        yield f"xorcast {name}"
        for p in command.params:
            default = "" if p.default in (None, False) else f"={p.default}"
            yield from (f"xorcast {name} {flag}{default}" for flag in p.opts if flag.startswith("--"))


def keys_of(value, path):
    if isinstance(value, list) and value:
        yield from keys_of(value[0], path)
    elif isinstance(value, dict) and not path.endswith(("witness", "skipped", "without_ip", "dropped")):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from keys_of(inner, f"{path}.{key}")


def json_keys(scratch):
    make_tree(scratch, {name: noise(5000, name) for name in "BCE"})
    for label, command in JSON_COMMANDS.items():
        result = run(*command.format(scratch).split(), "--json", cwd=FORMATS)
        yield from keys_of(json.loads(result.stdout), f"json {label} ")
    yield from (f"csv simulate {column}" for column in (scratch / "runs.csv").read_text().split()[0].split(","))


def live_keys(scratch):
    port, records = free_port(), {}
    serving = "station", FORMATS, "--port=0", "--once", "--log-json", "--metrics", port, "--report", scratch / "station"
    with started(*serving) as station:
        address = address_of(station)
        records["doctor"] = run("doctor", address, "--json").stdout
        records["status"] = run("status", address, "--json").stdout
        yield from (f"metric {line.split()[0]}" for line in metrics_at(port).splitlines() if line[0] != "#")
        run("client", address, "--into", scratch / "into", "--report", scratch / "client")
        records["log"] = ended(station).stderr.splitlines()[0]
    records |= {f"{side} report": (scratch / side).read_text() for side in ("station", "client")}
    for label, text in records.items():
        yield from keys_of(json.loads(text), f"json {label} ")


def interface():
    with tempfile.TemporaryDirectory() as scratch:
        return {*python_names(), *flags(), *json_keys(Path(scratch)), *live_keys(Path(scratch))}


def test_all_that_is_public_has_a_docstring():
    described = (inspect.isclass, inspect.isfunction, inspect.isdatadescriptor)
    for path, value in public_objects():
        if path[-2:] != "__" and any(is_kind(value) for is_kind in described):
            assert value.__doc__ and not value.__doc__.startswith(f"{path.rpartition('.')[2]}("), path


def test_the_interface_is_the_pinned_one():
    pinned, offered = set(PINNED.read_text().splitlines()), interface()
    now_optional = {re.sub(r"=.*\)$", ")", line) for line in offered}  # A required argument may gain a default.
    assert sorted(pinned - offered - now_optional) == [], "programs rely on these"
    assert sorted(offered - pinned) == [], "offer these only on purpose; then pin them"


if __name__ == "__main__":
    known = PINNED.read_text().splitlines() if PINNED.exists() else []
    PINNED.write_text("\n".join(sorted({*known, *interface()})) + "\n")
