"""A station sends drafts while it is still indexing."""

import asyncio
import contextlib
import os
import threading
import time

from xorcast.client import Client
from xorcast.content.disk import index
from xorcast.content.target import store
from xorcast.content.target.assembly import Assembly
from xorcast.content.target.drafts import DraftTarget
from xorcast.station import Station

from tests.support.live import fetch, live, until
from tests.support.programs import free_port, run
from tests.support.trees import make_awkward_tree, make_sparse, make_tree, noise, prose, snapshot

MB = 1 << 20


class SlowDisk:
    """The station's indexer reads 8 MiB slowly, and then waits until it is released."""

    def __init__(self, monkeypatch, source):
        self.release, self.is_waiting, self._size = threading.Event(), False, 0
        real = index.read_runs

        def read_runs(descriptor, *span):
            is_source = os.readlink(f"/proc/self/fd/{descriptor}").startswith(str(source))
            for piece in real(descriptor, *span):
                if is_source and not self.release.is_set() and not isinstance(piece, int):
                    self._size += len(piece)
                    self.is_waiting = self._size > 8 * MB
                    self.release.wait(60) if self.is_waiting else time.sleep(0.1 * len(piece) / MB)
                yield piece

        monkeypatch.setattr(index, "read_runs", read_runs)


@contextlib.asynccontextmanager
async def indexing(source, monkeypatch, **options):
    """Yield the address, the disk, and the task that gives the station's summary."""
    port, disk = free_port(), SlowDisk(monkeypatch, source)

    async def serve():
        async with Station(source, port=port, **options) as station:
            return await station.wait()

    serving = asyncio.create_task(serve())
    try:
        yield f"127.0.0.1:{port}", disk, serving
    finally:
        disk.release.set()
        serving.cancel()


def large_tree(root):
    make_awkward_tree(root)
    make_sparse(root / "image", 40 * MB, {0: noise(3 * MB, 5), 5 * MB: prose(4 * MB), 12 * MB: noise(20 * MB, 5)})
    return root


@live
async def test_data_arrives_before_the_index_is_whole_and_is_not_sent_again(tmp_path, monkeypatch):
    source, record = large_tree(tmp_path / "source"), tmp_path / "session.pcapng"
    async with (
        indexing(source, monkeypatch, wait=2, record=record) as (address, disk, serving),
        Client(address, into=tmp_path / "a", name="a", delete=True) as first,
        Client(address, into=make_tree(tmp_path / "b", {"old": noise(3 * MB, 5)}), name="b", delete=True) as second,
    ):
        await until(lambda: first.progress().bytes_received > 3 * MB)
        assert first.progress().outcome != "done"
        assert os.listdir(tmp_path / "a") == [".xorcast-partial"]
        disk.release.set()
        progress, _ = await asyncio.gather(first.wait(), second.wait())
        summary = await serving
    assert snapshot(tmp_path / "a") == snapshot(tmp_path / "b") == snapshot(source)
    assert (tmp_path / "a/image").stat().st_blocks * 512 < 28 * MB
    needed = max(client.bytes_needed for client in summary.clients)
    assert 24 * MB < progress.bytes_received == progress.bytes_needed == needed < 26 * MB
    assert summary.bytes_sent < 24 * MB
    assert summary.bytes_already_held == 0
    replayed = await asyncio.to_thread(run, "replay", record, "--as", "a", "--into", tmp_path / "replayed")
    assert replayed.returncode == 0, replayed.stderr
    assert snapshot(tmp_path / "replayed") == snapshot(source)


@live
async def test_what_a_slow_disk_has_yet_to_verify_at_a_drafts_end_is_not_sent_again(tmp_path, monkeypatch):
    source, verify = make_tree(tmp_path / "source", {"image": noise(30 * MB)}), Assembly.verify_arrivals

    def verify_slowly(assembly):
        if isinstance(assembly._target, DraftTarget):
            time.sleep(0.7)
        verify(assembly)

    monkeypatch.setattr(Assembly, "verify_arrivals", verify_slowly)
    monkeypatch.setattr(store, "_UNHASHED_SIZE_MAX", 0)
    async with (
        indexing(source, monkeypatch) as (address, disk, serving),
        Client(address, into=tmp_path / "into") as client,
    ):
        await until(lambda: client.progress().bytes_received > 3 * MB)
        disk.release.set()
        await client.wait()
        assert (await serving).bytes_sent < 1.06 * 30 * MB


@live
async def test_a_file_that_changes_after_its_draft_arrives_as_it_ends_up(tmp_path, monkeypatch):
    source = make_tree(tmp_path / "source", {"image": noise(30 * MB)}) / "image"
    async with (
        indexing(source, monkeypatch) as (address, disk, serving),
        Client(address, into=tmp_path / "into") as client,
    ):
        await until(lambda: client.progress().bytes_received > 2 * MB and disk.is_waiting)
        make_sparse(source, 20 * MB, {MB: noise(30 * MB)[MB : 20 * MB]})
        disk.release.set()
        await client.wait()
        assert (await serving).succeeded
    assert (tmp_path / "into/image").read_bytes() == source.read_bytes()
    assert os.listdir(tmp_path / "into") == ["image"]


@live
async def test_a_client_that_is_interrupted_in_a_draft_resumes_from_it(tmp_path, monkeypatch):
    source = make_tree(tmp_path / "source", {"image": noise(30 * MB)})
    async with indexing(source, monkeypatch) as (address, disk, _):
        async with Client(address, into=tmp_path / "into", name="into") as client:
            await until(lambda: client.progress().bytes_received > 3 * MB)
        disk.release.set()
        assert (await fetch(address, tmp_path / "into")).bytes_received < 28 * MB
    assert snapshot(tmp_path / "into") == snapshot(source)


@live
async def test_there_is_no_head_start_if_a_client_would_need_the_same_bytes_again(tmp_path, monkeypatch):
    source = make_tree(tmp_path / "source", {"image": noise(30 * MB)})
    async with (
        indexing(source, monkeypatch, wait=2) as (address, disk, serving),
        Client(address, into=tmp_path / "a", name="a") as first,
        Client(address, into=tmp_path / "b", name="b", want=["image"]) as second,
    ):
        await until(lambda: disk.is_waiting)
        assert first.progress().bytes_received == 0
        disk.release.set()
        await asyncio.gather(first.wait(), second.wait())
        assert (await serving).bytes_sent < 33 * MB
