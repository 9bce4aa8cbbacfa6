"""Mounts, loop devices and unprivileged runs, for the tests that need root to arrange them."""

import contextlib
import os
import subprocess

import pytest

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
needs_loops = pytest.mark.skipif(not os.access("/dev/loop-control", os.W_OK), reason="needs root and loop devices")

UNPRIVILEGED = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
"""Keeps the user, so that the tests' files and interpreter stay readable, and takes away all that makes it root."""


def sh(*command):
    return subprocess.run([*map(str, command)], check=True, capture_output=True, text=True).stdout


@contextlib.contextmanager
def mounted(folder, *arguments):
    folder.mkdir(parents=True, exist_ok=True)
    try:
        sh("mount", *arguments, folder)
    except subprocess.CalledProcessError as error:
        pytest.skip(f"cannot mount here: {error.stderr}")
    try:
        yield folder
    finally:
        sh("umount", "--lazy", folder)


def tmpfs(folder, size="64M"):
    return mounted(folder, "-t", "tmpfs", "-o", f"size={size}", "none")


@contextlib.contextmanager
def loop_device(backing):
    device = sh("losetup", "--find", "--show", backing).strip()
    try:
        yield device
    finally:
        sh("losetup", "--detach", device)


def sectors_written(device):
    with open(f"/sys/block/{os.path.basename(device)}/stat") as file:
        counters = file.read().split()
    return int(counters[6]) + int(counters[13])
