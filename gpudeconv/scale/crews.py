"""Who restores the blocks: threads of this process, or the workers of a Dask cluster."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

from ..backends import backend_class, best_backend
from ..errors import UsageError
from ..memory import free_host_memory
from .tiles import Budget

_SHARE_OF_FREE = 0.6


@dataclass(frozen=True)
class Crew:
    submit: Callable[..., Any]  # takes the share of the budget that a call needs, and the call; returns a future
    size: int
    is_local: bool
    backend: str
    free_memory: int  # of this machine or device, or of the least of the workers
    sharing: int  # how many processes draw on `max_memory`

    def budget(self, tile: int | None, max_memory: int | None) -> Budget:
        allowed = int(_SHARE_OF_FREE * self.free_memory) if max_memory is None else max_memory // self.sharing
        return Budget(tile, allowed, backend_waste(self.backend), self.size if self.is_local else 1)


def backend_waste(name: str) -> float:
    return 1.0 if name in ("numba", "cupy") else 3.0


def budget_here(backend: str, device: Any, tile: int | None, max_memory: int | None) -> Budget:
    """For one restoration at a time."""
    allowed = max_memory or int(_SHARE_OF_FREE * backend_class(backend).free_memory(device))
    return Budget(tile, allowed, backend_waste(backend), backend_class(backend).lanes)


def _describe(backend: str | None) -> tuple[str, int]:
    name = backend or best_backend()
    return name, backend_class(name).free_memory(None)


class _Gate:
    """Lets calls run together only while their shares of the memory add up to no more than all of it."""

    def __init__(self) -> None:
        self._running: list[float] = []
        self._changed = threading.Condition()

    def call(self, share: float, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._changed:
            self._changed.wait_for(lambda: not self._running or sum(self._running) + share <= 1)
            self._running.append(share)
        try:
            return function(*arguments)
        finally:
            with self._changed:
                self._running.remove(share)
                self._changed.notify_all()


@contextmanager
def local_crew(backend: str | None) -> Iterator[Crew]:
    """One thread on a CPU, whose kernels use every core. On a GPU several, so that copies overlap with compute."""
    name, free = _describe(backend)
    lanes = backend_class(name).lanes
    threads = ThreadPoolExecutor(lanes, "gpudeconv-lane")
    try:
        gated: Callable[..., Any] = _Gate().call
        yield Crew(partial(threads.submit, gated), lanes, True, name, free, 1)
    finally:
        threads.shutdown(cancel_futures=True)


@contextmanager
def cluster_crew(backend: str | None, scheduler: str | None, workers: int | None) -> Iterator[Crew]:
    """A running cluster, or one started here on loopback. Its workers need gpudeconv but no access to the files."""
    if not find_spec("distributed"):
        raise UsageError("--scheduler and --workers need Dask: pip install 'dask[distributed]'")
    from distributed import Client

    with ExitStack() as stack:
        try:
            address = scheduler or stack.enter_context(_local_cluster(backend, workers or 1))
            client = stack.enter_context(Client(address, timeout=15, set_as_default=False))
            client.wait_for_workers(workers or 1, timeout=120)
        except (OSError, ValueError) as error:
            raise UsageError(f"no Dask workers can be reached at {scheduler or 'loopback'}: {error}") from error
        info = client.scheduler_info(n_workers=-1)["workers"]
        described = client.run(_describe, backend)
        hosts = [worker["host"] for worker in info.values()]
        free = min(
            min(size // (1 if name == "cupy" else hosts.count(info[at]["host"])), info[at]["memory_limit"] or size)
            // info[at]["nthreads"]
            for at, (name, size) in described.items()
        )
        size = sum(worker["nthreads"] for worker in info.values())
        slowest = max((name for name, _ in described.values()), key=backend_waste)
        yield Crew(
            partial(_send, client),
            size,
            False,
            slowest,
            min(free, 4 * free_host_memory() // size),
            1 if scheduler else size,
        )


def _send(client: Any, share: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """The block travels in the task, which the scheduler keeps, so a worker's death loses nothing."""
    return client.submit(partial(function, *arguments), key=f"gpudeconv-{os.urandom(12).hex()}")


@contextmanager
def _local_cluster(backend: str | None, workers: int) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster

    options = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "memory_limit": 0,
    }
    hidden = {
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "worker_dashboard_address": "127.0.0.1:0",
    }
    gpus = backend_class("cupy").devices() if (backend or best_backend()) == "cupy" else 0
    threads = str(max((os.cpu_count() or 1) // workers, 1))
    settings = {
        "distributed.nanny.pre-spawn-environ.NUMBA_NUM_THREADS": threads,
        "distributed.admin.large-graph-warning-threshold": "1TB",
    }
    with dask.config.set(settings):
        if gpus and workers <= gpus and find_spec("dask_cuda"):
            from dask_cuda import LocalCUDACluster

            with LocalCUDACluster(**options, **hidden) as cluster:
                yield cluster
            return
        with LocalCluster(**options, **hidden) as cluster:
            if gpus > 1:
                _share_out_gpus(cluster, gpus)
            yield cluster


def _share_out_gpus(cluster: Any, gpus: int) -> None:
    """Without dask-cuda: before a worker first touches CUDA, show it one GPU only."""
    from distributed import Client

    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus)))).split(",")
    with Client(cluster, set_as_default=False) as client:
        for number, worker in enumerate(sorted(client.nthreads())):
            client.run(_show_only, visible[number % gpus], workers=[worker])


def _show_only(gpu: str) -> None:
    os.environ["CUDA_VISIBLE_DEVICES"] = gpu
