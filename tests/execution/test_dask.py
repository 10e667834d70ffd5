"""Dask arrays, and real clusters on loopback."""

import json
import os
import signal
import threading
import time
import weakref
from pathlib import Path

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.batch import files, sink
from gpudeconv.execution import cluster as clusters
from gpudeconv.execution.source import Source
from gpudeconv.restoration import pipeline

from ..scenes import LOPSIDED, observe, relative_error

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
IMAGE = observe((300, 340), LOPSIDED, 2)[0]


def test_a_dask_array_stays_lazy_and_matches_the_tiled_result():
    calls = []
    source = da.from_array(IMAGE, 100).map_blocks(lambda block: calls.append(1) or block, meta=IMAGE[:0, :0])
    lazy = gd.deconvolve(source, LOPSIDED, tile=128)
    assert isinstance(lazy, da.Array)
    assert (lazy.shape, lazy.dtype, lazy.chunks[0], calls) == (IMAGE.shape, np.float32, (128, 128, 44), [])
    np.testing.assert_array_equal(lazy.compute(), gd.deconvolve(IMAGE, LOPSIDED, tile=128))


def test_chunks_become_tiles():
    lazy = gd.deconvolve(da.from_array(IMAGE, 256), LOPSIDED, boundary="periodic")
    assert lazy.numblocks == (2, 2)
    np.testing.assert_array_equal(lazy.compute(), gd.deconvolve(IMAGE, LOPSIDED, boundary="periodic", tile=256))


def test_batches_channels_and_masks():
    stack = np.stack([IMAGE[n * 20 :][:40, :50] for n in range(8)]).reshape(2, 2, 2, 40, 50).transpose(0, 1, 3, 2, 4)
    mask = np.random.default_rng(0).random((40, 50)) < 0.02
    options = {"method": "em", "channel_axis": 3, "mask": mask}
    lazy = gd.deconvolve(da.from_array(stack, (1, 1, -1, 1, -1)), LOPSIDED, **options)
    assert relative_error(lazy.compute(), gd.deconvolve(stack, LOPSIDED, **options)) < 1e-6


@pytest.fixture
def inputs(tmp_path):
    (tmp_path / "in").mkdir()
    for number in range(3):
        np.save(tmp_path / f"in/{number}.npy", IMAGE[: 60 + 120 * number])


def outputs(folder):
    return [np.load(f"{folder}/{number}.npy") for number in range(3)]


def test_a_worker_killed_midway_changes_nothing(restore, inputs, monkeypatch):
    monkeypatch.setattr(clusters.Cluster, "all_agree", lambda *_: False)  # as on machines without a shared disk
    restore("in", "alone", "--tile", 64, "--backend", "numpy")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        victim, write, writes, lock = cluster.workers[0].process.process, sink.Sink._write, [], threading.Lock()

        def write_and_kill(self, *arguments):
            with lock:
                writes.append(1)
                if len(writes) == 10:
                    cluster.sync(victim.kill)
            write(self, *arguments)

        monkeypatch.setattr(sink.Sink, "_write", write_and_kill)
        restore("in", "spread", "--tile", 64, "--backend", "numpy", "--scheduler", cluster.scheduler_address)
        assert victim.exitcode == -9
    assert len(writes) > 30
    for spread, alone in zip(outputs("spread"), outputs("alone")):
        np.testing.assert_array_equal(spread, alone)


def test_workers_starts_a_cluster_of_its_own(restore, inputs):
    restore("in", "alone", "--method", "wiener", "--backend", "numpy")
    restore("in", "spread", "--method", "wiener", "--backend", "numpy", "--workers", 2)
    for spread, alone in zip(outputs("spread"), outputs("alone")):
        np.testing.assert_array_equal(spread, alone)


def test_finding_the_clipping_level_does_not_hold_every_chunk():
    alive, most = set(), []

    def chunk(block_id=None):
        values = IMAGE[:256, :256] + np.float32(block_id[0])
        alive.add(id(values))
        weakref.finalize(values, alive.discard, id(values))
        most.append(len(alive))
        return values

    source = da.map_blocks(chunk, chunks=((256,) * 300, (256,)), meta=IMAGE[:0, :0])
    with dask.config.set(scheduler="synchronous"):
        gd.deconvolve(source, LOPSIDED, "wiener")[:256].compute()
    assert max(most) < 150 < 300 < len(most)


def test_an_array_that_lives_on_a_cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", **loopback):
        kept = da.from_array(IMAGE, 150).persist()
        for source in (kept, kept + 0):
            got = gd.deconvolve(source, LOPSIDED, "wiener", tile=128).compute()
            np.testing.assert_array_equal(got, gd.deconvolve(IMAGE, LOPSIDED, "wiener", tile=128))


@pytest.fixture
def cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as running:
        yield running


def die_after_writing(count, mark):
    """On each worker: the first to have stored so many blocks kills itself, with its output half written."""
    real, written = sink.Sink.stored, []

    def stored(*arguments):
        written.append(result := real(*arguments))
        if len(written) == count and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    sink.Sink.stored = stored


def without_pixels_here(monkeypatch, cluster, tmp_path, count):
    with distributed.Client(cluster, set_as_default=False) as client:
        client.run(die_after_writing, count, tmp_path / "killed")
    monkeypatch.setattr(sink.Sink, "stored", None)
    return "--tile", 128, "--backend", "numpy", "--method", "wiener", "--scheduler", cluster.scheduler_address


def test_workers_read_and_write_their_own_files_and_one_may_die(restore, inputs, cluster, monkeypatch, tmp_path):
    restore("in", "alone", "--tile", 128, "--backend", "numpy", "--method", "wiener")
    options = without_pixels_here(monkeypatch, cluster, tmp_path, 4)
    monkeypatch.setattr(files.io, "reading", None)
    records = [json.loads(line) for line in restore("in", "spread", *options, "--json").out.splitlines()]
    assert (tmp_path / "killed").exists()
    assert [(own["input"], own["status"]) for own in records] == [(f"in/{n}.npy", "restored") for n in range(3)]
    assert sorted(os.listdir("spread")) == ["0.npy", "1.npy", "2.npy"]
    for spread, alone in zip(outputs("spread"), outputs("alone")):
        np.testing.assert_array_equal(spread, alone)
    Path("spread/1.npy").unlink()
    assert "1 restored, 2 skipped" in restore("in", "spread", *options).err


@pytest.mark.parametrize("side", [64, 100], ids=["whole chunks", "tiles across chunks"])
def test_workers_read_and_write_their_own_chunks_and_one_may_die(restore, cluster, monkeypatch, tmp_path, side):
    zarr, image = pytest.importorskip("zarr"), IMAGE.copy()
    image[5, 5] = np.nan
    zarr.create_array("in.zarr", data=image, chunks=(side, side))
    wanted = restore(
        "in.zarr", "alone.zarr", "--tile", 128, "--backend", "numpy", "--method", "wiener", "--dtype", "uint8"
    )
    stored, options = sink.Sink.stored, without_pixels_here(monkeypatch, cluster, tmp_path, 2)
    monkeypatch.setattr(sink.Sink, "stored", None if side == 64 else stored)
    reads = []
    monkeypatch.setattr(Source, "_joined", lambda *given, real=Source._joined: reads.append(given[3]) or real(*given))
    done = restore("in.zarr", "spread.zarr", *options, "--dtype", "uint8")
    assert len({id(own) for own in reads}) <= 2  # the survey's patches and lines
    assert ((tmp_path / "killed").exists(), done.err) == (side == 64, wanted.err)
    np.testing.assert_array_equal(*(zarr.open(name)[:] for name in ("spread.zarr", "alone.zarr")))
    assert not list(tmp_path.glob(".gpudeconv-part-*"))


def test_a_dask_array_keeps_to_the_memory_limit_on_any_number_of_threads(monkeypatch):
    running, most, real = [], [], pipeline.restore

    def restore(*arguments, **keywords):
        running.append(1), most.append(len(running)), time.sleep(0.02)
        result = real(*arguments, **keywords)
        running.pop()
        return result

    monkeypatch.setattr(pipeline, "restore", restore)
    stack = da.from_array(np.stack([IMAGE] * 12), (1, -1, -1))
    for limit, allowed in (("32MB", {1, 2}), ("1GB", range(3, 13))):
        most.clear()
        gd.deconvolve(stack, LOPSIDED, "wiener", max_memory=limit, backend="numba").compute(num_workers=12)
        assert max(most) in allowed


def test_a_dask_array_tries_again_when_memory_runs_out(monkeypatch):
    stack, real = np.stack([IMAGE[:40, :40], IMAGE[40:80, :40]] * 2), pipeline.restore
    wanted = gd.deconvolve(stack, LOPSIDED, "wiener")

    def restore(operators, group, *others, **keywords):
        if group.at_once > 1:
            raise RuntimeError("CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate")
        return real(operators, group, *others, **keywords)

    monkeypatch.setattr(pipeline, "restore", restore)
    np.testing.assert_array_equal(gd.deconvolve(da.from_array(stack), LOPSIDED, "wiener").compute(), wanted)
