"""Run the pipeline on groups of blocks wherever they are sent: on any thread of this process, or on a Dask worker."""

import pickle
import sys
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..arrays.libraries import library_of, stacked
from ..arrays.types import Array, Shape
from ..backends import backend_class, loaded_backends
from ..backends.batches import join, select
from ..errors import warn
from ..estimation.calibration import Calibration
from ..estimation.limits import Census, Limits, census_of_part
from ..estimation.tone import Encoding
from ..methods.progress import OnProgress, Progress
from ..options import Settings
from ..restoration.diagnose import warning_for
from ..restoration.pipeline import Pipeline, Restored
from ..restoration.prepare import Block
from .choice import default_backend
from .executors import Gate
from .tiles import is_out_of_memory

_MOST_VISITORS = 2
_MOST_OTHER_SHAPES = 3  # whose pipelines are kept beside the one in use


class Room(NamedTuple):
    """Bytes that a group may leave on a device, so that later groups go faster."""

    recordings: int = 0  # the most that its backend may spend on those
    kept: int = 0  # about what its pipeline holds while it is idle
    other_shapes: int = 0  # the most that the idle pipelines for other shapes may hold meanwhile


class Task(NamedTuple):
    """What the pieces of a group have in common."""

    shape: Shape
    dtype: np.dtype
    at_once: int  # how many planes may go through a kernel together
    is_tile: bool
    on_device: bool  # whether the results stay there, in the caller's own queue
    encoding: Encoding
    lazy: bool = False  # whether the results are kept for an unknown time, and no caller will see their figures
    room: Room = Room()
    start: Shape = ()  # of a tile's window, where the PSF varies


class Piece(NamedTuple):
    """Whole items, or the window round a tile of which only `kept` is returned."""

    block: Any  # a `Block`, or a function that reads it
    kept: tuple[slice, ...] = ()
    limits: Limits | None = None  # for each channel, if they were found for the whole image
    calibration: Calibration | None = None  # likewise
    store: Callable[[Array], Any] | None = None  # takes the result, and gives what is returned in its place


class _Idle(NamedTuple):
    key: tuple[object, ...]
    pipeline: Pipeline
    size: int  # about, in bytes


class _Cache:
    """The idle pipelines of one worker in one process, so that their plans outlive a group."""

    def __init__(self) -> None:
        self.key: Hashable = uuid.uuid4().hex
        self.idle: list[_Idle] = []  # the latest is last
        self._changing = threading.RLock()
        self.gate = Gate()
        weakref.finalize(self, _release, self.idle).atexit = False
        with _registry:
            _caches.add(self)

    def __reduce__(self) -> tuple[object, ...]:
        return _cache_called, (self.key,)

    def put(self, idle: _Idle) -> None:
        with self._changing:
            self.idle.append(idle)

    def take(self, key: tuple[object, ...] | None, spare: int) -> Pipeline | None:
        """A pipeline with this key, if one is idle.

        Of those with other keys, only the latest few that fit in `spare` bytes are kept. So shapes that come in turn
        stay warm, and memory stays bounded however many pass.
        """
        with self._changing:
            matching = [idle for idle in self.idle if idle.key == key]
            others = [idle for idle in self.idle if idle.key != key]
            dropped = []
            while others and not _may_stay(others, spare):
                dropped.append(others.pop(0))
            found = matching.pop().pipeline if matching else None
            self.idle[:] = others + matching
        _release(dropped)
        return found


def _may_stay(others: list[_Idle], spare: int) -> bool:
    few = len({idle.key for idle in others}) <= _MOST_OTHER_SHAPES
    return few and sum(idle.size for idle in others) < spare


def _release(dropped: list[_Idle]) -> None:
    while dropped:
        dropped.pop().pipeline.backend.release()  # its recordings refer back to it


_caches: weakref.WeakSet[_Cache] = weakref.WeakSet()
_visiting: OrderedDict[Hashable, _Cache] = OrderedDict()
_registry = threading.RLock()


def _cache_called(key: Hashable) -> _Cache:
    """The cache in this process for a worker that was sent to it, or that lasts one call. The latest few are kept."""
    with _registry:
        cache = _visiting[key] = _visiting.pop(key) if key in _visiting else _Cache()
        cache.key = key
        while len(_visiting) > _MOST_VISITORS:
            _visiting.popitem(last=False)
    return cache


def release_memory() -> None:
    """Give back what is kept between calls: buffers, transfer functions, FFT plans and CUDA graphs.

    If the `cupy` backend has run, this empties CuPy's pools too. Plans stay usable, and make again what they need.

    Examples
    --------
    >>> import gpudeconv as gd
    >>> gd.release_memory()
    """
    with _registry:
        caches = list(_caches)
    for cache in caches:
        cache.take(None, 0)
    for kind in loaded_backends():
        kind.release_shared()


@dataclass(frozen=True)
class Worker:
    settings: Settings
    backend: str | None  # None for the best one of the process that does the work
    device: object = None
    transient: bool = False  # whether it serves a single call
    _cache: _Cache = field(default_factory=_Cache)

    def under(self, settings: Settings) -> "Worker":
        """With other PSFs, for which nothing that this one keeps will serve."""
        return replace(self, settings=settings, transient=False, _cache=_Cache())

    def restore_unattended(self, share: float, task: Task, pieces: list[Piece]) -> list[Restored]:
        """For a scheduler that knows nothing of memory. The group takes a `share` of this process's, and if that runs
        out all the same, it is tried again alone and a plane at a time."""
        try:
            return self._cache.gate.call(share, self.restore, task, pieces)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise

        def sparingly() -> list[Restored]:
            release_memory()
            return self.restore(task._replace(at_once=1, room=Room()), pieces)

        return self._cache.gate.call(1.0, sparingly)

    def restore(self, task: Task, pieces: list[Piece], report: OnProgress | None = None) -> list[Restored]:
        blocks = [piece.block() if callable(piece.block) else piece.block for piece in pieces]
        channels = blocks[0].values.shape[1]
        owners = [piece for piece, block in zip(pieces, blocks) for _ in range(len(block.values))]
        spans = list(pairwise(accumulate((len(own.values) for own in blocks), initial=0)))
        with self._borrowed(task) as pipeline:
            backend, progress = pipeline.backend, Progress(report)
            limits, known = join(backend, [piece[2:4] for piece in owners]) if any(pieces[0][2:4]) else (None, None)
            work = _joined(blocks), limits, known, task.at_once, progress
            (values, figures, calibration), found = pipeline.restore(*work, to_host=not task.on_device)
            if found is not None:
                kept = (found[start:stop, :, *piece.kept] for piece, (start, stop) in zip(pieces, spans))
                counts = [backend.count(own.reshape(-1, *own.shape[2:]) > 0) for own in kept]
                figures = figures._replace(outliers=backend.read(backend.xp.concatenate(counts))[0].astype(int))
        values = np.array(values) if task.lazy and backend.queues else values  # out of pinned memory
        if task.lazy and (warning := warning_for(figures.trouble)):
            warn(warning, every_time=True)
        results = []
        for piece, (start, stop) in zip(pieces, spans):
            own = figures, calibration
            own = select(backend, own, range(start * channels, stop * channels)) if len(pieces) > 1 else own
            part = values[start:stop, :, *piece.kept]
            results.append(Restored(piece.store(part) if piece.store else part, *own))
        return results

    def census(self, task: Task, block: Block | Callable[[], Block]) -> Census:
        """Of the channels of a part of one item."""
        values, bad, _ = block() if callable(block) else block
        with self._borrowed(task) as pipeline:
            widths = self.settings.psf_widths
            return census_of_part(pipeline.backend, values[0], None if bad is None else bad[0], widths)

    @contextmanager
    def _borrowed(self, task: Task) -> Iterator[Pipeline]:
        name, settings = self.backend or default_backend(self.device), self.settings
        kind = backend_class(name)
        device = kind.placed(self.device)
        # Tensors that were made in inference mode cannot serve a later run that records gradients.
        inferring = name == "torch" and "torch" in sys.modules and sys.modules["torch"].is_inference_mode_enabled()
        key = task._replace(at_once=0, room=Room()), name, str(device), len(settings.psfs), inferring
        fixed = all(library_of(psf) == "numpy" for psf in settings.psfs)  # one that is being learned changes
        # On a device, plans and graphs cost more than a small image does. So like calls share them.
        cache = _cache_called(pickle.dumps(settings)) if self.transient and fixed and kind.queues else self._cache
        if (pipeline := cache.take(key, task.room.other_shapes if kind.queues else 0)) is None:
            backend = kind(task.dtype, device)
            if not task.on_device:
                backend.run_apart()
            settings = settings.for_window(task.start, task.shape) if task.is_tile else settings
            pipeline = Pipeline(settings, backend, task.shape, task.encoding)
        pipeline.backend.allow_replays(task.room.recordings)
        try:
            with pipeline.backend.active():
                yield pipeline
        except BaseException:
            pipeline.backend.release()
            raise
        if fixed:
            cache.put(_Idle(key, pipeline, task.room.kept))


def _joined(blocks: list[Block]) -> Block:
    values, masks, deviations = map(list, zip(*blocks))
    bad = None
    if any(mask is not None for mask in masks):
        bad = stacked([np.zeros(own.values.shape, bool) if own.bad is None else own.bad for own in blocks])
    return Block(stacked(values), bad, None if deviations[0] is None else stacked(deviations))
