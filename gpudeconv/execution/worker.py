"""Run the pipeline on groups of blocks wherever they are sent: on any thread of this process, or on a Dask worker."""

import sys
import uuid
import warnings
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
from ..diagnosis import warning_for
from ..estimation.calibration import Calibration
from ..estimation.limits import Limits
from ..estimation.tone import Encoding
from ..methods.iteration import Progress, Report
from ..pipeline import Pipeline, Restored
from ..preprocessing import Block
from ..settings import Settings

_MOST_VISITORS = 2


class Task(NamedTuple):
    """What the pieces of a group have in common."""

    shape: Shape
    dtype: np.dtype
    at_once: int  # how many planes may go through a kernel together
    is_tile: bool
    on_device: bool  # whether the results stay there, in the caller's own queue
    encoding: Encoding
    warns: bool = False  # whether no caller will see the figures


class Piece(NamedTuple):
    """Whole items, or the window round a tile of which only `kept` is returned."""

    block: Block
    kept: tuple[slice, ...] = ()
    limits: Limits | None = None  # for each channel, if they were found for the whole image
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
        blocks, channels = [piece.block for piece in pieces], pieces[0].block.values.shape[1]
        owners = [piece for piece in pieces for _ in range(len(piece.block.values))]
        spans = list(pairwise(accumulate((len(own.values) for own in blocks), initial=0)))
        with self._borrowed(task) as pipeline:
            backend, progress = pipeline.backend, Progress(report)
            limits, known = join(backend, [(piece.limits, piece.calibration) for piece in owners])
            work = _joined(blocks), limits, known, task.at_once, progress
            (values, figures, calibration), found = pipeline.restore(*work, to_host=not task.on_device)
            if found is not None:
                kept = (found[start:stop, :, *piece.kept] for piece, (start, stop) in zip(pieces, spans))
                counts = [backend.count(own.reshape(-1, *own.shape[2:]) > 0) for own in kept]
                figures = figures._replace(outliers=backend.read(backend.xp.concatenate(counts))[0].astype(int))
        if task.warns and (warning := warning_for(figures.trouble)):
            warnings.warn(warning, stacklevel=1)
        results = []
        for piece, (start, stop) in zip(pieces, spans):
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
            settings = replace(settings, boundary="open") if task.is_tile else settings
            pipeline = Pipeline(settings, backend, task.shape, task.encoding)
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


def _joined(blocks: list[Block]) -> Block:
    values, masks, deviations = map(list, zip(*blocks))
    bad = None
    if any(mask is not None for mask in masks):
        bad = stacked([np.zeros(own.values.shape, bool) if own.bad is None else own.bad for own in blocks])
    return Block(stacked(values), bad, None if deviations[0] is None else stacked(deviations))
