"""What reaches a device, what is refused, and what is checked afterwards. The devices are loop devices."""

import contextlib
import gzip
import json
import os
import re
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
from xorcast.base.errors import InputError, JobError
from xorcast.content.disk.meter import Meter
from xorcast.content.formats import parts
from xorcast.content.source.release import stream_release
from xorcast.content.target import device as device_module
from xorcast.content.target import gathering
from xorcast.content.target.choice import select
from xorcast.content.target.device import Device, DeviceTarget
from xorcast.content.target.output import Stream
from xorcast.content.target.store import Store

from tests.support.images import MIB, ext4, needs, partition, partitioned
from tests.support.privileges import mounted, needs_loops, sectors_written, sh
from tests.support.sites import Site
from tests.support.trees import noise
from tests.support.worlds import CLEAN, channel

pytestmark = needs_loops

SIZE = 6 * MIB
USED = noise(SIZE, "used")
DATA = noise(2 * MIB) + bytes(MIB) + noise(MIB + 77, 1)
GPT = "label: gpt\n,2M\n"
MBR = "label: dos\n,2M\n"


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def attach(tmp_path, stack):
    """Makes a loop device on a file of old data."""

    def attach(*flags, name="disk", data=USED):
        (tmp_path / name).write_bytes(data)
        path = sh("losetup", "--find", "--show", *flags, tmp_path / name).strip()
        stack.callback(sh, "losetup", "--detach", path)
        return path

    return attach


def join(site, device, name="a", conditions=CLEAN):
    def plan(event):
        return Store(DeviceTarget(select((), event.parse()), event.numbering, device, [], Meter()))

    return site.join_with(name, plan, conditions)


def send_file(data, device, folder):
    (folder / "image").write_bytes(data)
    with contextlib.ExitStack() as stack:
        site = Site(stack, folder / "image")
        host = join(site, device)
        site.run_until_ended()
    return host.core.error


def send_pipe(data, device, folder):
    stream, entry = Stream(device, Meter()), stream_release("-").manifest.files[0]
    edges = sorted({0, *(min(edge, len(data)) for edge in (3, *range(0, len(data), 700_001)))})
    try:
        for start, stop in zip(edges, [*edges[1:], None], strict=True):
            runs = parts.sparse_runs(data[start:stop])
            stream.write(bytes(parts.Part(parts.VERSION, entry, stop is None, start, runs)))
    except JobError as error:
        return str(error)
    return None


@pytest.fixture(params=[send_file, send_pipe])
def restore(request, tmp_path):
    """Returns the client's error."""

    def restore(data, path, force=False):
        with contextlib.closing(Device(Path(path), force=force)) as device:
            return request.param(data, device, tmp_path)

    return restore


def test_no_wrong_byte_is_ever_written(tmp_path, stack, attach, monkeypatch):
    (tmp_path / "image").write_bytes(DATA)
    path, site = attach(), Site(stack, tmp_path / "image")
    write, spoilt = Store.write, []

    def write_some_spoilt(store, packets, rows):
        rows = rows.copy()
        for row, packet in enumerate(packets.tolist()):
            if packet % 150 == 0 and packet not in spoilt:
                rows[row, 0] ^= 1
                spoilt.append(packet)
        write(store, packets, rows)
        if spoilt and spoilt[-1] in packets:
            now = Path(path).read_bytes()
            snapshots.append(np.frombuffer(now[: len(DATA)], np.uint8))

    snapshots = []
    monkeypatch.setattr(Store, "write", write_some_spoilt)
    join(site, stack.enter_context(contextlib.closing(Device(Path(path)))), conditions=channel(loss=0.1))
    site.finish()
    old, new = (np.frombuffer(data[: len(DATA)], np.uint8) for data in (USED, DATA))
    assert len(snapshots) > 5
    assert all(((now == old) | (now == new)).all() for now in snapshots)
    assert Path(path).read_bytes().startswith(DATA)


@pytest.mark.parametrize("size_max", [200_000, 100 * MIB])
def test_incomplete_chunks_serve_repairs_within_a_bound(tmp_path, stack, attach, monkeypatch, size_max):
    data = noise(SIZE)
    (tmp_path / "image").write_bytes(data)
    monkeypatch.setattr("xorcast.content.target.store._INCOMPLETE_SIZE_MAX", size_max)
    monkeypatch.setattr(device_module, "HEAD_SIZE", 1)
    sizes, write = [], gathering.GatheringDisk.write

    def measured(disk, packets, rows):
        sizes.append(disk.incomplete_size)
        return write(disk, packets, rows)

    monkeypatch.setattr(gathering.GatheringDisk, "write", measured)
    site, paths = Site(stack, tmp_path / "image", wait=2, rate=500e6), [attach(name=name) for name in "ab"]
    hosts = [
        join(site, stack.enter_context(contextlib.closing(Device(Path(path)))), name, channel(loss=0.3, delay_ms=2))
        for name, path in zip("ab", paths, strict=True)
    ]
    summary = site.finish()
    assert summary.slots < summary.uncoded_slots
    assert [Path(path).read_bytes() == data for path in paths] == [True, True]
    assert [host.store.received_size for host in hosts] == [SIZE, SIZE]  # No chunk was decoded wrongly.
    assert (max(sizes) < 700_000) == (size_max < MIB)


@pytest.mark.parametrize("offset", [5, 2 * MIB + 9000, len(DATA) - 1], ids=["start", "hole", "end"])
def test_a_card_that_forgets_behind_the_cache_fails(tmp_path, attach, restore, monkeypatch, offset):
    def forget_and_open(path, reader=device_module.DirectReader):
        with open(tmp_path / "disk", "r+b") as cells:
            cells.seek(offset)
            cells.write(bytes([DATA[offset] ^ 1]))
        return reader(path)

    monkeypatch.setattr(device_module, "DirectReader", forget_and_open)
    error = restore(DATA, attach())
    start, stop = (int(n.replace(",", "")) for n in re.search(r"bytes (\S+) to (\S+)", error).groups())
    assert (start <= offset < stop, "worn out, or a fake" in error) == (True, True)


def test_a_stale_cache_does_not_pass_for_the_disk(tmp_path, attach, restore):
    with open(path := attach(data=DATA.ljust(SIZE)), "rb") as keeps_the_cache:
        keeps_the_cache.read()
        with open(tmp_path / "disk", "r+b") as cells:
            cells.write(USED)
        assert restore(DATA, path) is None
    assert (tmp_path / "disk").read_bytes().startswith(DATA)


@pytest.mark.parametrize(
    ("data", "cause"),
    [(gzip.compress(DATA, 0), "gzip -dc"), (gzip.compress(b"small"), "gzip -dc"), (b"", "empty")],
    ids=["large", "small", "empty"],
)
def test_what_is_no_raw_image_leaves_the_disk_untouched_unless_forced(attach, restore, data, cause):
    path = attach()
    before, error = sectors_written(path), restore(data, path)
    assert (cause in error, "--force" in error, sectors_written(path)) == (True, True, before)
    assert restore(data, path, force=True) is None
    assert Path(path).read_bytes() == data + USED[len(data) :]


def test_a_footer_is_seen_before_a_file_is_written_and_after_a_pipe(tmp_path, attach):
    data = DATA + (b"conectix".ljust(48, b"\0") + len(DATA).to_bytes(8)).ljust(512, b"\0")
    with contextlib.closing(Device(Path(path := attach()))) as device:
        assert "qemu-img convert -f vpc" in send_file(data, device, tmp_path)
        assert Path(path).read_bytes() == USED
        assert "is overwritten, but" in send_pipe(data, device, tmp_path)


@pytest.mark.parametrize("script", [GPT, MBR, "label: dos\n,,5\n,1M\n", None])
def test_an_image_that_is_cut_short_fails_unless_forced(tmp_path, attach, restore, script):
    whole = partitioned(tmp_path / "whole", SIZE, script) if script else ext4(tmp_path / "whole", 3 * MIB)
    data, path = whole.read_bytes()[: 3 * MIB], attach()
    assert "shorter than its own" in restore(data[:-512], path)
    assert restore(data[:-512], path, force=True) is None
    assert restore(data, path) is None


@pytest.mark.parametrize(
    ("script", "made_size", "kept_size", "sector_size", "disk_sector_size", "advice"),
    [
        (GPT, SIZE, SIZE, 512, 512, None),
        (GPT, SIZE, SIZE, 4096, 4096, None),
        (MBR, 4 * MIB, 4 * MIB, 512, 512, None),
        (MBR, 4 * MIB, 4 * MIB, 4096, 4096, None),
        (GPT, 5 * MIB, 5 * MIB, 512, 512, "sgdisk"),
        (GPT, SIZE, 3 * MIB, 512, 512, "sgdisk"),
        (GPT, SIZE, SIZE, 512, 4096, "sfdisk"),
        (GPT, SIZE, SIZE, 4096, 512, "sfdisk"),
        (MBR, SIZE, SIZE, 512, 4096, "sfdisk"),
        (MBR, 3 * MIB, 3 * MIB, 4096, 512, "sfdisk"),
    ],
)
def test_a_table_that_does_not_suit_is_mended_by_the_command_given(
    tmp_path, attach, caplog, script, made_size, kept_size, sector_size, disk_sector_size, advice
):
    needs(advice or "sfdisk")
    source = attach("-b", sector_size, name="source", data=bytes(made_size))
    partition(source, script.replace(",2M", f"{MIB // sector_size},2M"))
    path = attach("-b", disk_sector_size)
    with contextlib.closing(Device(Path(path))) as device:
        assert send_pipe(Path(source).read_bytes()[:kept_size], device, tmp_path) is None
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert [advice in warning for warning in warnings] == ([True] if advice else [])
    for warning in warnings:
        subprocess.run(warning.split(" with: ")[1], shell=True, check=True, cwd=tmp_path, capture_output=True)
    listing = subprocess.run(["sfdisk", "--json", path], capture_output=True, check=True)
    (found,) = json.loads(listing.stdout)["partitiontable"]["partitions"]
    assert (found["start"] * disk_sector_size, found["size"] * disk_sector_size, listing.stderr) == (MIB, 2 * MIB, b"")


def test_partitions_are_read_again_and_a_whole_disk_does_not_suit_one(tmp_path, attach, restore, caplog):
    path = attach("--partscan")
    assert restore(partitioned(tmp_path / "outer", SIZE, "label: dos\n,4M\n").read_bytes(), path) is None
    name = os.path.basename(path)
    assert Path(f"/sys/block/{name}/{name}p1/size").read_text() == "8192\n"
    if not os.path.exists(f"{path}p1"):
        pytest.skip("partitions get no device nodes here")
    assert restore(partitioned(tmp_path / "inner", 3 * MIB, MBR).read_bytes(), f"{path}p1") is None
    assert ("is a partition" in caplog.text, f"--into {path}\n" in caplog.text) == (True, True)
    assert restore(DATA, path) is None
    assert not os.path.exists(f"{path}p1")


def descriptors_of(path):
    return [link for link in Path("/proc/self/fd").iterdir() if os.path.realpath(link) == path]


def test_a_released_device_is_free_and_is_taken_again(tmp_path, stack, attach):
    data, path = ext4(tmp_path / "first", 4 * MIB).read_bytes(), attach()
    device, site = stack.enter_context(contextlib.closing(Device(Path(path)))), Site(stack, tmp_path / "first")
    join(site, device)
    site.finish()
    waiting = threading.Thread(target=device.take, args=[Meter()])
    with device.released():
        waiting.start()
        assert descriptors_of(path) == []
        with mounted(tmp_path / "mount", path) as folder:
            (folder / "changed").write_bytes(b"by the command")
        assert waiting.is_alive()
    waiting.join()
    assert send_file(data, device, tmp_path) is None
    assert Path(path).read_bytes().startswith(data)
    with device.released():
        stack.enter_context(mounted(tmp_path / "mount", path))
    with pytest.raises(InputError, match="unmount it first"):
        device.take(Meter())
