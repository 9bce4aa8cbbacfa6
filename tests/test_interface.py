"""What releases promise to keep: names, arguments, flags, JSON keys and stored formats.

After adding to them, run `python tests/test_interface.py` to pin the additions. Nothing may leave the pinned list.
"""

import dataclasses
import importlib
import inspect
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import typer
from trees import make_tree, noise
from xorcast.analysis import read_problem, read_traffic
from xorcast.cli.app import app
from xorcast.content import index
from xorcast.content.manifest import Manifest
from xorcast.content.prefetch import prefetch_folder, select_share

DATA = Path(__file__).parent / "data"
FORMATS, PINNED = DATA / "formats", DATA / "interface.txt"
MODULES = ["analysis", "cli", "client", "codec", "station", "transport.scapy_layer"]
JSON_COMMANDS = {
    "solve": "solve problem-1.toml",
    "solve matrix": "solve matrix-1.csv",
    "capacity": "capacity traffic-1.toml",
    "simulate": "simulate traffic-1.toml --rate=1 --frames=100",
    "emulate": "emulate traffic-1.toml --packets=10",
    "emulate capture": "emulate session-1.pcapng",
    "inspect": "inspect session-1.pcapng",
    "replay": "replay session-1.pcapng --as=alice --into={}",
    "failed replay": "replay session-1.pcapng --as=nobody --into={}",
    "demo": "demo",
}


def python_names():
    for module in (importlib.import_module(f"xorcast.{name}") for name in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            members = {"": value} if inspect.isfunction(value) else vars(value) if "scapy" not in path else {}
            yield path
            yield from (
                f"{path}.{field.name}"
                for field in (dataclasses.fields(value) if dataclasses.is_dataclass(value) else ())
            )
            for member, function in members.items():
                if member == "__init__" or not member.startswith("_"):
                    yield f"{path}.{member}".rstrip(".")
                    if inspect.isfunction(function := getattr(function, "__func__", function)):
                        parameters = [p for p in inspect.signature(function).parameters if p != "self"]
                        yield from (f"{path}.{member}".rstrip(".") + f"({parameter})" for parameter in parameters)


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"xorcast {name}"
        yield from (f"xorcast {name} {flag}" for p in command.params for flag in p.opts if flag.startswith("--"))


def keys_of(value, path):
    if isinstance(value, list) and value:
        yield from keys_of(value[0], path)
    elif isinstance(value, dict) and not path.endswith(("witness", "skipped", "without_ip")):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from keys_of(inner, f"{path}.{key}")


def json_keys():
    for label, command in JSON_COMMANDS.items():
        with tempfile.TemporaryDirectory() as into:
            make_tree(Path(into), {name: noise(5000, name) for name in "BCE"})
            words = [sys.executable, "-P", "-m", "xorcast.cli", *command.format(into).split(), "--json"]
            yield from keys_of(
                json.loads(subprocess.run(words, cwd=FORMATS, capture_output=True).stdout), f"json {label} "
            )


def interface():
    return {*python_names(), *flags(), *json_keys()}


def test_the_interface_is_the_pinned_one():
    pinned, offered = set(PINNED.read_text().splitlines()), interface()
    assert sorted(pinned - offered) == [], "programs rely on these"
    assert sorted(offered - pinned) == [], "offer these only on purpose; then pin them"


def test_input_files_of_version_1_still_read():
    assert read_problem(FORMATS / "problem-1.toml").wants["erin"] == ("E", "F")
    assert read_problem(FORMATS / "matrix-1.csv").links["alice", "bob"] == 1200
    assert [flow.rate for flow in read_traffic(FORMATS / "traffic-1.toml").flows] == [0.4, 0.25, 0.1]


def test_client_state_of_version_1_is_still_used():
    manifest = Manifest.parse((FORMATS / "manifest-1").read_bytes())
    assert {path: chunks for path, (_, chunks) in index._load_memo(FORMATS / "index-1").items()} == {
        file.path: file.chunks for file in manifest.files
    }
    shutil.copytree(FORMATS / "prefetch-1", prefetch_folder("alice").parent)
    stored, share = sorted(os.listdir(prefetch_folder("alice"))), select_share("alice", 0.5, manifest)
    assert stored == sorted(share.files[number].path.decode() for number in share.wanted) != []


if __name__ == "__main__":
    known = PINNED.read_text().splitlines() if PINNED.exists() else []
    PINNED.write_text("\n".join(sorted({*known, *interface()})) + "\n")
