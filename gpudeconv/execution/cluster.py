"""A driver whose executor is a Dask cluster."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

from ..arrays.hardware import usable_cores
from ..arrays.memory import free_host_memory
from ..backends import backend_class
from ..errors import UsageError
from .choice import default_backend
from .driver import Driver
from .tiles import SHARE_OF_FREE, Budget
from .worker import Worker

_CONNECTING = 15  # seconds to wait for the scheduler
_STARTING = 120  # and for its workers
_MOST_OF_HOST = 4  # times this process's free memory that all tasks together may take, since it holds their blocks


class _Machine(NamedTuple):
    """What a worker says of itself."""

    backend: str
    free_memory: int  # bytes, on its GPU or its host
    memory_factor: float
    group_pixels: int


@contextmanager
def cluster_driver(
    worker: Worker, tile: int | None, max_memory: int | None, scheduler: str | None, workers: int | None
) -> Iterator[Driver]:
    """A driver on a running cluster, or on one started here on loopback.

    Its workers need gpudeconv, but can do without the files.
    """
    if not find_spec("distributed"):
        raise UsageError("--scheduler and --workers need Dask: pip install 'dask[distributed]'")
    from distributed import Client

    with ExitStack() as stack:
        try:
            address = scheduler or stack.enter_context(_local_cluster(worker.backend, workers or 1))
            client = stack.enter_context(Client(address, timeout=_CONNECTING, set_as_default=False))
            client.wait_for_workers(workers or 1, timeout=_STARTING)
        except (OSError, ValueError) as error:
            raise UsageError(f"no Dask workers can be reached at {scheduler or 'loopback'}: {error}") from error
        registered = client.scheduler_info(n_workers=-1)["workers"]
        machines: dict[str, _Machine] = client.run(_this_machine, worker.backend)
        threads = sum(entry["nthreads"] for entry in registered.values())
        if max_memory is None:
            free = min(_free_for_a_thread(machines, registered), _MOST_OF_HOST * free_host_memory() // threads)
            allowed = int(SHARE_OF_FREE * free)
        else:  # workers that were started here share it
            allowed = max_memory if scheduler else max_memory // threads
        memory_factor = max(machine.memory_factor for machine in machines.values())
        group_pixels = min(machine.group_pixels for machine in machines.values())
        yield Driver(worker, Cluster(client), Budget(tile, allowed, memory_factor, group_pixels), remote=threads)


def _this_machine(backend: str | None) -> _Machine:
    kind = backend_class(backend or default_backend())
    return _Machine(kind.name, kind.free_memory(None), kind.memory_factor, kind.group_pixels(None))


def _free_for_a_thread(machines: dict[str, _Machine], registered: dict[str, dict[str, Any]]) -> int:
    """The least memory that any worker's thread has. Workers on one host share its memory, but each has its own GPU."""
    hosts = [entry["host"] for entry in registered.values()]
    shares = []
    for address, machine in machines.items():
        entry = registered[address]
        sharing = 1 if machine.backend == "cupy" else hosts.count(entry["host"])
        limit = entry["memory_limit"] or machine.free_memory
        shares.append(min(machine.free_memory // sharing, limit) // entry["nthreads"])
    return min(shares)


class Cluster(Executor):
    """A Dask client as an executor."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)

    def all_agree(self, question: Callable[[], bool]) -> bool:
        """Whether a function is true on every worker."""
        return all(self._client.run(question).values())

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        """The blocks travel unopened in the task, which the scheduler keeps, so a worker's death loses nothing."""
        return self._executor.submit(partial(function, *arguments, **keywords))


@contextmanager
def _local_cluster(backend: str | None, workers: int) -> Iterator[Any]:
    """Worker processes on this machine, which listen on loopback only and have a GPU each if there are any."""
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
    threads = str(max(usable_cores() // workers, 1))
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
