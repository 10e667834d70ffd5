"""Time batches as users run them: from 16-bit arrays on the host to results there, and from files to files."""

import shutil
import tempfile
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from math import prod
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

from .. import io
from ..api import Deconvolver
from ..arrays.memory import readable_size
from ..arrays.types import Shape
from ..batch.files import Batch
from ..batch.jobs import Job
from ..batch.records import parameters_of
from ..errors import UsageError
from ..execution.driver import local_driver
from ..execution.worker import Worker
from ..methods import configure
from ..options import Options

PEER = "cucim"
_PEER_STEPS = 30
_WARM_UPS = 2  # a plan captures its graphs in its second run
MOST_WRITTEN = 4 << 30  # bytes, by one command
_INPUT_BYTES = 2  # for a pixel
_OUTPUT_BYTES = 4


def has_peer(backend: str) -> bool:
    return backend == "cupy" and find_spec(PEER) is not None


def affordable_files(asked: int, shape: Shape, rounds: int, cases: int) -> int:
    """How many files each of so many `cases` may restore, so that the command writes no more than `MOST_WRITTEN`.

    Each case writes its inputs once, and its outputs in every round. One round's files lie on the disk together.
    """
    pixels = prod(shape)
    written_for_each = pixels * (_INPUT_BYTES + _OUTPUT_BYTES * (_WARM_UPS + rounds))
    count = min(asked, MOST_WRITTEN // (cases * written_for_each))
    size = "x".join(map(str, shape))
    if count == 0:
        raise UsageError(
            f"--files would write over {readable_size(MOST_WRITTEN)} even with one file of {size} for each method; "
            "name fewer methods or sizes, or fewer rounds"
        )
    folder = tempfile.gettempdir()
    needed = count * pixels * (_INPUT_BYTES + _OUTPUT_BYTES)
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise UsageError(
            f"{count} files of {size} need {readable_size(needed)}, but {folder} has {readable_size(free)} free; "
            "ask for fewer, or set TMPDIR"
        )
    return count


def frames_of(image: np.ndarray, count: int) -> np.ndarray:
    """16-bit copies of an image. Each has noise of its own, so that each has its own estimates."""
    random = np.random.default_rng(0)
    return np.stack(
        [(100 * image + random.integers(0, 100, image.shape)).clip(0).astype(np.uint16) for _ in range(count)]
    )


def array_seconds(backend: str, method: str, frames: np.ndarray, psf: np.ndarray, rounds: int) -> float:
    """The time for a warm plan to restore frames, from the host to the host."""
    if method == PEER:
        peer = _Peer(frames[0], psf)
        return _typical(lambda: [peer.restored(frame).copy() for frame in frames], rounds)
    plan = Deconvolver(psf, method, backend=backend)
    return _typical(lambda: plan.run(frames), rounds)


def file_seconds(backend: str, method: str, frames: np.ndarray, psf: np.ndarray, rounds: int) -> float:
    """The time for TIFF files in the temporary folder, each written and flushed as `restore` does it."""
    with tempfile.TemporaryDirectory(prefix="gpudeconv-bench-") as folder:
        jobs = [Job(Path(folder, f"{number}.tif"), Path(folder, f"out/{number}.tif")) for number in range(len(frames))]
        for job, frame in zip(jobs, frames):
            io.write_array(job.source, frame)

        def clear() -> None:
            for job in jobs:
                job.target.unlink(missing_ok=True)

        if method == PEER:
            peer = _Peer(frames[0], psf)
            return _typical(lambda: _files_by_peer(jobs, peer), rounds, clear)
        options = Options.checked([psf], configure(method, {}))
        with local_driver(Worker(backend), None, None) as driver:
            batch = Batch(driver, options, parameters_of(options))
            return _typical(lambda: _all_restored(batch, jobs), rounds, clear)


def _all_restored(batch: Batch, jobs: list[Job]) -> None:
    for result in batch.run(jobs, lambda share: None):
        if result.error:
            raise OSError(f"{result.job.source}: {result.error}")


class _Peer:
    """cuCIM's Richardson-Lucy, which takes one image at a time. Its copies go through pinned memory, as ours do."""

    def __init__(self, like: np.ndarray, psf: np.ndarray) -> None:
        self._cupy = import_module("cupy")
        self._lucy = import_module(f"{PEER}.skimage.restoration").richardson_lucy
        self._psf = self._cupy.asarray(psf)
        self._on_device = self._cupy.empty(like.shape, dtype=like.dtype)
        self._sent = import_module("cupyx").empty_pinned(like.shape, dtype=like.dtype)
        self._received = import_module("cupyx").empty_pinned(like.shape, dtype=np.float32)

    def restored(self, frame: np.ndarray) -> np.ndarray:
        """The result lasts until the next call."""
        self._sent[...] = frame
        self._on_device.set(self._sent)
        image = self._cupy.asarray(self._on_device, dtype=np.float32)
        return self._lucy(image, self._psf, _PEER_STEPS, clip=False).get(out=self._received)


def _files_by_peer(jobs: list[Job], peer: _Peer) -> None:
    for job in jobs:
        with io.reading(job.source) as contents:
            values = contents.pictures[0].values
            io.write_array(job.target, peer.restored(np.asarray(values[(slice(None),) * len(values.shape)])))


def _typical(work: Callable[[], Any], rounds: int, prepare: Callable[[], None] = lambda: None) -> float:
    """The median time of so many rounds, once warm. `prepare` is not timed."""
    times = []
    for _ in range(_WARM_UPS + rounds):
        prepare()
        started = perf_counter()
        work()
        times.append(perf_counter() - started)
    return median(times[_WARM_UPS:])
