"""Run the pipeline on groups of blocks wherever they are sent: on any thread of this process, or on a Dask worker."""

import sys
import uuid
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..backends import backend_class, best_backend, library_of
from ..backends.batches import join, select
from ..backends.exchange import stacked
from ..backends.terms import Shape
from ..estimation.calibration import Calibration
from ..methods.iteration import Progress, Report
from ..pipeline import Block, Pipeline, Restored
from ..settings import Settings

_MOST_VISITORS = 2


class Task(NamedTuple):
    """What the pieces of a group have in common."""

    shape: Shape
    dtype: np.dtype
    at_once: int  # how many planes may go through a kernel together
    is_tile: bool
    on_device: bool  # whether the results stay there, in the caller's own queue


class Piece(NamedTuple):
    """Whole items, or the window round a tile of which only `kept` is returned."""

    block: Block
    kept: tuple[slice, ...] = ()
    saturation: np.ndarray | None = None  # for each channel, if it was found for the whole image
    calibration: Calibration | None = None  # likewise


class _Cache:
    """The idle pipelines of one worker in one process, so that their plans outlive a group."""

    def __init__(self) -> None:
        self.key = uuid.uuid4().hex
        self.idle: list[tuple[tuple[object, ...], Pipeline]] = []

    def __reduce__(self) -> tuple[object, ...]:
        return _cache_called, (self.key,)


_visiting: OrderedDict[str, _Cache] = OrderedDict()


def _cache_called(key: str) -> _Cache:
    """The cache in this process for a worker that was sent to it. Only the latest few are kept."""
    cache = _visiting[key] = _visiting.pop(key, _Cache())
    cache.key = key
    while len(_visiting) > _MOST_VISITORS:
        _visiting.popitem(last=False)
    return cache


@dataclass(frozen=True)
class Worker:
    settings: Settings
    backend: str | None  # None for the best one of the process that does the work
    device: object = None
    _cache: _Cache = field(default_factory=_Cache)

    def clear(self) -> None:
        self._cache.idle.clear()

    def restore(self, task: Task, pieces: list[Piece], report: Report = lambda share: None) -> list[Restored]:
        blocks, stated, bad = [piece.block for piece in pieces], self.settings.saturation, None
        owners = [piece for piece in pieces for _ in range(len(piece.block.values))]
        channels = blocks[0].values.shape[1]
        if any(block.bad is not None for block in blocks):
            bad = stacked([np.zeros(own.values.shape, bool) if own.bad is None else own.bad for own in blocks])
        levels = (own.saturation if stated is None else stated for own in owners)
        saturation = np.concatenate([np.full(channels, level, float) for level in levels])
        with self._borrowed(task) as pipeline:
            backend, block = pipeline.backend, Block(stacked([block.values for block in blocks]), bad)
            known = join(backend, [piece.calibration for piece in owners])
            values, figures, calibration = pipeline.restore(block, saturation, known, task.at_once, Progress(report))
            values, results = values if task.on_device else backend.download(values), []
        for piece, (start, stop) in zip(pieces, pairwise(accumulate((len(own.values) for own in blocks), initial=0))):
            own = select(backend, (figures, calibration), range(start * channels, stop * channels))
            results.append(Restored(values[start:stop, :, *piece.kept], *own))
        return results

    @contextmanager
    def _borrowed(self, task: Task) -> Iterator[Pipeline]:
        name, settings = self.backend or best_backend(), self.settings
        # Tensors that were made in inference mode cannot serve a later run that records gradients.
        inferring = name == "torch" and "torch" in sys.modules and sys.modules["torch"].is_inference_mode_enabled()
        key = task._replace(at_once=0), name, str(self.device), len(settings.psfs), inferring
        if (pipeline := self._idle_with(key)) is None:
            backend = backend_class(name)(task.dtype, self.device)
            backend.release()
            if not task.on_device:
                backend.run_apart()
            pipeline = Pipeline(replace(settings, boundary="open") if task.is_tile else settings, backend, task.shape)
        with pipeline.backend.active():
            yield pipeline
        if all(library_of(psf) == "numpy" for psf in settings.psfs):  # one that is being learned changes
            self._cache.idle.append((key, pipeline))

    def _idle_with(self, key: tuple[object, ...]) -> Pipeline | None:
        """Any others that it meets are dropped, so that memory stays flat however many shapes pass."""
        while True:
            try:
                own, pipeline = self._cache.idle.pop()
            except IndexError:
                return None
            if own == key:
                return pipeline
