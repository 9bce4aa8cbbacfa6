"""Disk images, made by the usual tools."""

import shutil
import subprocess

import pytest

from tests.support.privileges import sh
from tests.support.trees import make_sparse

MIB = 1 << 20


def needs(program):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")


def partition(path, script):
    needs("sfdisk")
    subprocess.run(["sfdisk", "-q", "--no-reread", "--no-tell-kernel", path], input=script.encode(), check=True)


def partitioned(path, size, script):
    path.unlink(missing_ok=True)
    partition(make_sparse(path, size, {}), script)
    return path


def ext4(path, size):
    needs("mkfs.ext4")
    sh("mkfs.ext4", "-q", make_sparse(path, size, {}))
    return path
