"""A driver whose executor is a Dask cluster."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

from ..arrays.memory import free_host_memory
from ..backends import backend_class
from ..errors import UsageError
from .choice import default_backend
from .driver import Driver
from .tiles import SHARE_OF_FREE, Budget
from .worker import Worker


def _describe(backend: str | None) -> tuple[str, int, float, int]:
    kind = backend_class(backend or default_backend())
    return kind.name, kind.free_memory(None), kind.waste, kind.group_pixels(None)


@contextmanager
def cluster_driver(
    worker: Worker, tile: int | None, max_memory: int | None, scheduler: str | None, workers: int | None
) -> Iterator[Driver]:
    """A running cluster, or one started here on loopback. Its workers need gpudeconv, but can do without the files."""
    if not find_spec("distributed"):
        raise UsageError("--scheduler and --workers need Dask: pip install 'dask[distributed]'")
    from distributed import Client

    with ExitStack() as stack:
        try:
            address = scheduler or stack.enter_context(_local_cluster(worker.backend, workers or 1))
            client = stack.enter_context(Client(address, timeout=15, set_as_default=False))
            client.wait_for_workers(workers or 1, timeout=120)
        except (OSError, ValueError) as error:
            raise UsageError(f"no Dask workers can be reached at {scheduler or 'loopback'}: {error}") from error
        info = client.scheduler_info(n_workers=-1)["workers"]
        described = client.run(_describe, worker.backend)
        hosts = [own["host"] for own in info.values()]
        free = min(
            min(size // (1 if name == "cupy" else hosts.count(info[at]["host"])), info[at]["memory_limit"] or size)
            // info[at]["nthreads"]
            for at, (name, size, *_) in described.items()
        )
        size, (*_, wastes, pixels) = sum(own["nthreads"] for own in info.values()), zip(*described.values())
        free = int(SHARE_OF_FREE * min(free, 4 * free_host_memory() // size))
        allowed = free if max_memory is None else max_memory // (1 if scheduler else size)
        yield Driver(worker, Cluster(client), Budget(tile, allowed, max(wastes), min(pixels)), remote=size)


class Cluster(Executor):
    def __init__(self, client: Any) -> None:
        self._client, self._executor = client, client.get_executor(pure=False)

    def all_agree(self, question: Callable[[], bool]) -> bool:
        return all(self._client.run(question).values())

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        """The blocks travel unopened in the task, which the scheduler keeps, so a worker's death loses nothing."""
        return self._executor.submit(partial(function, *arguments, **keywords))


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
    gpus = backend_class("cupy").devices() if (backend or default_backend()) == "cupy" else 0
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
    """Without dask-cuda: before a worker first touches CUDA, show it one GPU only. It keeps its name if restarted."""
    from distributed import Client, WorkerPlugin

    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus)))).split(",")

    class OneGpu(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            os.environ["CUDA_VISIBLE_DEVICES"] = visible[int(worker.name) % gpus]

    with Client(cluster, set_as_default=False) as client:
        client.register_plugin(OneGpu())
