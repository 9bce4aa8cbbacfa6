"""The first and last steps of compose.yaml: `prepare` lays out the files, and `verify` checks the copies."""

import json
import os
import sys
from pathlib import Path

ROOT = Path("/srv")
CLIENTS = ("alice", "bob", "carol")


def prepare() -> None:
    (ROOT / "key").touch(0o600)
    (ROOT / "key").write_text(os.urandom(32).hex())
    for owner in CLIENTS:
        data = os.urandom(8_000_000)
        for folder in ("library", *CLIENTS):
            (ROOT / folder).mkdir(exist_ok=True)
            (ROOT / folder / f"{owner}.bin").write_bytes(data)
        (ROOT / owner / f"{owner}.bin").unlink()


def verify() -> None:
    for name in CLIENTS:
        if (ROOT / name / f"{name}.bin").read_bytes() != (ROOT / "library" / f"{name}.bin").read_bytes():
            sys.exit(f"{name}'s copy differs")
    report = json.loads((ROOT / "report.json").read_text())
    print(f"All copies match. Coding took {report['bytes_sent'] / report['uncoded_bytes']:.0%} of the uncoded bytes.")


{"prepare": prepare, "verify": verify}[sys.argv[1]]()
