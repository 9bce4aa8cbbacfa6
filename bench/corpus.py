"""Real trees, disk images and updates, built once from pinned public wheels. The data belongs to its authors.

`python -m bench.corpus` downloads the wheels, so it runs before the benchmarks are cut off from the network.
"""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

CORPUS = Path(__file__).parent.parent / "build" / "corpus"
"""In each of its folders, `new` is what a station serves, and `old` is what clients have, if anything."""

_UPDATES = {"django": ("5.2.1", "5.2.2"), "numpy": ("2.2.5", "2.2.6")}
_TIMES = {"old": 1_746_057_600, "new": 1_748_736_000}


def is_built() -> bool:
    return (CORPUS / "ready").exists()


def _unpack(requirement: str, folder: Path, time_s: int) -> None:
    wheels = CORPUS / "wheels" / requirement
    platform = "--only-binary=:all:", "--python-version=3.11", "--platform=manylinux2014_x86_64"
    download = sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", *platform
    subprocess.run([*download, "--dest", wheels, requirement], check=True)
    with zipfile.ZipFile(next(wheels.glob("*.whl"))) as wheel:
        wheel.extractall(folder)
    for path in folder.rglob("*"):
        os.utime(path, (time_s, time_s))


def _made(path: str) -> Path:
    (CORPUS / path).parent.mkdir(parents=True, exist_ok=True)
    return CORPUS / path


def _make_image(tree: Path, image: Path, size: int) -> None:
    with open(image, "wb") as file:
        file.truncate(size)
    subprocess.run(["mkfs.ext4", "-qF", "-b", "4096", "-d", tree, image], check=True)


def build() -> None:
    for name, versions in _UPDATES.items():
        for (age, time_s), version in zip(_TIMES.items(), versions, strict=True):
            _unpack(f"{name}=={version}", CORPUS / f"{name}-tree" / age, time_s)
    for age in _TIMES:
        tree = CORPUS / "django-tree" / age
        archive = _made(f"django-tar/{age}/release.tar")
        subprocess.run(["tar", "--sort=name", "-C", tree, "-cf", archive, "."], check=True)
        _make_image(tree, _made(f"django-image/{age}/disk.img"), 128 << 20)
    tree = CORPUS / "tree" / "new"
    for requirement in (*(f"{name}=={versions[1]}" for name, versions in _UPDATES.items()), "scipy==1.15.3"):
        _unpack(requirement, tree, _TIMES["new"])
    _make_image(tree, _made("image/new/disk.img"), 2 << 30)
    _made("text/new/source.txt").write_bytes(b"".join(path.read_bytes() for path in sorted(tree.rglob("*.py"))))
    (CORPUS / "ready").touch()


if __name__ == "__main__" and not is_built():
    build()
