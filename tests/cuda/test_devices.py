"""Two mock GPUs: the caller's is honoured, and each Dask worker gets its own."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.errors import BackendUnavailableError
from gpudeconv.execution import cluster as clusters

from ..scenes import LOPSIDED, observe, relative_error
from . import runtime, stand_in

IMAGE = observe((40, 150), LOPSIDED, 2)[0]
OPTIONS = {"method": "wiener", "backend": "cupy"}


@pytest.fixture
def cupy(monkeypatch, fibres):
    monkeypatch.setitem(runtime.limits, "devices", 2)
    with stand_in.installed(fibres) as module:
        monkeypatch.setattr(backend_class("cupy"), "group_pixels", lambda device: 3000)
        yield module


def lazily():
    return gd.deconvolve(pytest.importorskip("dask.array").from_array(IMAGE[:, :20]), LOPSIDED, **OPTIONS)


WAYS = {
    "a batch": lambda: gd.deconvolve(IMAGE.reshape(4, 10, 150)[..., :20], LOPSIDED, **OPTIONS),
    "tiles": lambda: gd.deconvolve(IMAGE, LOPSIDED, tile=80, **OPTIONS),
    "freezing": lambda: gd.Deconvolver(LOPSIDED, **OPTIONS).freeze(IMAGE[:, :20]),
    "a Dask array": lazily,
}


@pytest.mark.parametrize("way", WAYS)
def test_the_callers_device_does_all_the_work(cupy, way):
    before = runtime.counts.copy()
    with cupy.cuda.Device(1):
        result = WAYS[way]()
    getattr(result, "compute", int)()
    spent = runtime.counts - before
    assert spent["work on device 0"] == 0 < spent["work on device 1"]


def test_an_array_is_restored_on_its_own_device(cupy):
    with cupy.cuda.Device(1):
        image = cupy.asarray(IMAGE[:, :20])
    before = runtime.counts.copy()
    restored = gd.Deconvolver(LOPSIDED, "wiener").freeze(image).run(image).image
    assert (restored.device.id, (runtime.counts - before)["work on device 0"]) == (1, 0)
    assert relative_error(restored.get(), gd.deconvolve(IMAGE[:, :20], LOPSIDED, "wiener", backend="numpy")) < 1e-4


def test_a_forked_child_is_told_to_spawn(cupy, monkeypatch):
    monkeypatch.setattr(os, "getpid", lambda: -1)
    with pytest.raises(BackendUnavailableError, match=r"after a fork.*'spawn'"):
        gd.deconvolve(np.ones((8, 8)), LOPSIDED, **OPTIONS)


def test_each_worker_is_shown_one_gpu_even_after_a_restart(cupy, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    monkeypatch.setattr(clusters, "find_spec", lambda name: None)
    with clusters._local_cluster("cupy", 2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        for _ in range(2):
            assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["3", "5"]
            client.restart()


_UNDER_DASK_CUDA = """
import os, distributed
from types import SimpleNamespace
from gpudeconv.execution import cluster
cluster.backend_class = lambda name: SimpleNamespace(devices=lambda: 2)
with cluster._local_cluster("cupy", 2) as running, distributed.Client(running) as client:
    for _ in range(2):
        print(type(running).__name__, *sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()))
        assert all(own.startswith("tcp://127.0.0.1:") for own in (running.scheduler_address, *client.nthreads()))
        client.restart()
"""


@pytest.mark.skipif(not find_spec("dask_cuda"), reason="dask-cuda is not installed; it pins a Dask of its own")
def test_dask_cuda_puts_each_worker_first_on_another_gpu():
    path = os.pathsep.join([str(Path(__file__).with_name("two_gpus")), *sys.path])
    environment = {**os.environ, "PYTHONPATH": path, "CUDA_VISIBLE_DEVICES": "0,1"}
    done = subprocess.run([sys.executable, "-c", _UNDER_DASK_CUDA], env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["LocalCUDACluster 0,1 1,0"] * 2, done.stderr
