"""Time batches as users run them: from 16-bit arrays on the host to results there, and from files to files."""

import tempfile
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

from .. import io
from ..api import Deconvolver
from ..execution.driver import local_driver
from ..execution.files import Batch
from ..execution.jobs import Job
from ..execution.worker import Worker
from ..methods import configure
from ..settings import Settings

PEER, _PEER_STEPS = "cucim", 30
_WARM_UPS = 2  # a plan captures its graphs in its second run


def has_peer(backend: str) -> bool:
    return backend == "cupy" and find_spec(PEER) is not None


def frames_of(image: np.ndarray, count: int) -> np.ndarray:
    """Each has noise of its own, so that each has its own estimates."""
    random = np.random.default_rng(0)
    return np.stack(
        [(100 * image + random.integers(0, 100, image.shape)).clip(0).astype(np.uint16) for _ in range(count)]
    )


def array_seconds(backend: str, method: str, frames: np.ndarray, psf: np.ndarray, rounds: int) -> float:
    if method == PEER:
        return _typical(lambda: [_by_peer(frame, psf) for frame in frames], rounds)
    plan = Deconvolver(psf, method, backend=backend)
    return _typical(lambda: plan.run(frames), rounds)


def file_seconds(backend: str, method: str, frames: np.ndarray, psf: np.ndarray, rounds: int) -> float:
    """TIFF files in the temporary folder, each written and flushed as `restore` does it."""
    with tempfile.TemporaryDirectory(prefix="gpudeconv-bench-") as folder:
        jobs = [Job(Path(folder, f"{number}.tif"), Path(folder, f"out/{number}.tif")) for number in range(len(frames))]
        for job, frame in zip(jobs, frames):
            io.write_array(job.source, frame)

        def clear() -> None:
            for job in jobs:
                job.target.unlink(missing_ok=True)

        if method == PEER:
            return _typical(lambda: _files_by_peer(jobs, psf), rounds, clear)
        settings = Settings.checked([psf], configure(method, {}), None, "open", None, None, None, True)
        with local_driver(Worker(settings, backend), None, None) as driver:
            batch = Batch(driver, {}, None, None, overwrite=False)
            return _typical(lambda: _all_restored(batch, jobs), rounds, clear)


def _all_restored(batch: Batch, jobs: list[Job]) -> None:
    for result in batch.run(jobs, lambda share: None):
        if result.error:
            raise OSError(f"{result.job.source}: {result.error}")


def _by_peer(frame: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """cuCIM's Richardson-Lucy, which takes one image at a time."""
    cupy, lucy = import_module("cupy"), import_module(f"{PEER}.skimage.restoration").richardson_lucy
    return lucy(cupy.asarray(cupy.asarray(frame), dtype=np.float32), cupy.asarray(psf), _PEER_STEPS, clip=False).get()


def _files_by_peer(jobs: list[Job], psf: np.ndarray) -> None:
    for job in jobs:
        with io.reading(job.source) as contents:
            values = contents.pictures[0].values
            io.write_array(job.target, _by_peer(np.asarray(values[(slice(None),) * len(values.shape)]), psf))


def _typical(work: Callable[[], Any], rounds: int, prepare: Callable[[], None] = lambda: None) -> float:
    times = []
    for _ in range(_WARM_UPS + rounds):
        prepare()
        started = perf_counter()
        work()
        times.append(perf_counter() - started)
    return median(times[_WARM_UPS:])
