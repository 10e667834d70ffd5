"""Dask arrays, and real clusters on loopback."""

import os
import threading
import weakref

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.execution import cluster as clusters
from gpudeconv.execution import files

from .scenes import LOPSIDED, observe, relative_error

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
    restore("in", "alone", "--tile", 64, "--backend", "numpy")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        victim, write, writes, lock = cluster.workers[0].process.process, files._Sink._write, [], threading.Lock()

        def write_and_kill(self, *arguments):
            with lock:
                writes.append(1)
                if len(writes) == 10:
                    cluster.sync(victim.kill)
            write(self, *arguments)

        monkeypatch.setattr(files._Sink, "_write", write_and_kill)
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


def test_each_worker_is_shown_one_gpu(emulated_cupy, monkeypatch):
    monkeypatch.setattr(emulated_cupy.cuda.runtime, "getDeviceCount", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    monkeypatch.setattr(clusters, "find_spec", lambda name: None)
    with clusters._local_cluster("cupy", 2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["3", "5"]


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
