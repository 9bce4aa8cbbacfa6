"""What an image's own bytes say of its format and its size, on images that the usual tools make."""

import bz2
import gzip
import logging
import lzma
import os
import random
import shutil
import subprocess

import pytest
from xorcast.content.formats.images import HEAD_SIZE, ImageWatcher, wrapping_by_footer, wrapping_by_head
from xorcast.station.shell.pipe import Pipe

from tests.support.images import MIB, ext4, needs, partitioned
from tests.support.trees import noise

LOGICAL = "label: dos\n,1M\n,,5\n,1M\n,1M\n"


def surveyed(data, step=300_001):
    survey = ImageWatcher()
    for start in range(0, len(data), step):
        survey.add(data[start : start + step])
    return survey


def wrapping_of(data):
    return wrapping_by_head(data[:HEAD_SIZE]) or wrapping_by_footer(data[-512:], len(data))


@pytest.mark.parametrize(
    ("name", "making"),
    [
        *((name, f"{name} -c disk.img >packed") for name in ("xz", "gzip", "zstd", "bzip2", "lz4", "lzip")),
        ("lzma", "xz --format=lzma -c disk.img >packed"),
        ("tar", "tar -cf packed disk.img"),
        ("zip", "python3 -m zipfile -c packed disk.img"),
        *((name, f"qemu-img convert -O {name} disk.img packed") for name in ("qcow2", "vmdk", "vdi", "vhdx", "qed")),
        ("vhd", "qemu-img convert -O vpc -o force_size disk.img packed"),
        ("vhd", "qemu-img convert -O vpc -o subformat=fixed,force_size disk.img packed"),
    ],
)
def test_a_format_is_named_with_a_command_that_unpacks_it(tmp_path, name, making):
    needs(making.split()[0])
    raw = noise(20_000) + bytes(MIB - 20_000)
    (tmp_path / "disk.img").write_bytes(raw)
    subprocess.run(making, shell=True, check=True, cwd=tmp_path)
    packed = (tmp_path / "packed").rename(tmp_path / "-it's $x")
    wrapping = wrapping_of(packed.read_bytes())
    assert name in wrapping.description
    command = wrapping.command_for(packed.name)
    if shutil.which(command.split()[0]):
        script = f'xorcast() {{ cat "$2"; }}; {command}'
        assert subprocess.run(script, shell=True, check=True, cwd=tmp_path, capture_output=True).stdout == raw


def test_plain_data_has_no_format_and_no_outline():
    for data in [b"", bytes(5000), b"\xff" * 5000, *(noise(70_000, seed) for seed in range(100))]:
        for sample in (data, data[:510] + b"\x55\xaa" + data[512:]):
            assert (wrapping_of(sample), surveyed(sample).outline) == (None, None)


def test_the_stale_footer_of_another_image_does_not_count():
    footer = b"conectix".ljust(48, b"\0") + (1024).to_bytes(8)
    assert wrapping_by_footer(footer, 1536)
    assert not wrapping_by_footer(footer, 4096)


@pytest.mark.parametrize(
    ("script", "end"), [("label: gpt\n,1M\n,2M\n", 4 * MIB), ("label: dos\n,1M\n,2M\n", 4 * MIB), (LOGICAL, 6 * MIB)]
)
@pytest.mark.parametrize("step", [300_001, MIB + 50, 9 * MIB])
def test_an_image_may_end_with_its_last_partition_but_no_sooner(tmp_path, script, end, step):
    data = partitioned(tmp_path / "image", 8 * MIB, script).read_bytes()
    for size in (8 * MIB, end, end - 1, 3 * MIB, 700):
        assert bool(surveyed(data[:size], step).outline.shortage(size)) == (size < end)


def test_a_bare_file_system_needs_its_own_size(tmp_path):
    data = ext4(tmp_path / "image", 4 * MIB).read_bytes()
    assert surveyed(data).outline.size_min == 4 * MIB


def test_a_damaged_table_raises_nothing(tmp_path):
    rng = random.Random(0)
    for script in ("label: gpt\n,1M\n", LOGICAL):
        whole = partitioned(tmp_path / "image", 8 * MIB, script).read_bytes()[:20_000]
        for _ in range(300):
            data = bytearray(whole[: rng.choice([515, 600, 20_000])])
            data[rng.randrange(440, min(len(data), 1200))] = rng.randrange(256)
            outline = surveyed(bytes(data)).outline
            assert outline is None or outline.size_min >= 0


@pytest.mark.parametrize(
    ("change", "force", "warns"),
    [
        (lambda data: data[:MIB], False, True),
        (lambda data: data[:MIB], True, False),
        *((change, False, False) for change in (bytes, lzma.compress, gzip.compress, bz2.compress)),
    ],
)
def test_the_station_says_when_a_piped_image_is_cut_short(tmp_path, caplog, change, force, warns):
    image = ext4(tmp_path / "image", 3 * MIB)
    image.write_bytes(change(image.read_bytes()))
    pipe = Pipe(os.fspath(image), force=force)
    pipe.open()
    with caplog.at_level(logging.WARNING):
        while not pipe.has_ended:
            pipe.read_part()
    pipe.close()
    assert ("shorter than its own ext2, ext3 or ext4 file system" in caplog.text) == warns
