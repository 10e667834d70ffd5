"""Restore groups of blocks wherever they are sent: on any thread of this process, or on a Dask worker."""

import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays.libraries import stacked
from ..arrays.types import Array, Shape
from ..backends import backend_class
from ..backends.batches import join, select
from ..backends.protocol import Backend
from ..errors import warn
from ..estimation.limits import Census, Limits, census_of_part
from ..estimation.tone import Encoding
from ..methods.progress import OnProgress, Progress
from ..restoration import pipeline
from ..restoration.calibrate import Estimates
from ..restoration.operators import Operators
from ..restoration.pipeline import Group, Restored
from ..restoration.plan import Plan
from ..restoration.prepare import Block
from ..restoration.report import fit_warnings
from .cache import Cache, Idle, cache_called, release_memory
from .choice import default_backend
from .tiles import is_out_of_memory

Unread = Block | Callable[[], Block]
"""A block, or a function by which a worker can read it."""


class Room(NamedTuple):
    """How many bytes a group may leave on a device, so that later groups go faster."""

    recordings: int = 0  # the most that its backend may spend on recorded graphs
    kept: int = 0  # about what its operators hold while they are idle
    others: int = 0  # the most that idle operators for other shapes or PSFs may hold meanwhile


class Window(NamedTuple):
    """The part of an image that is read for a tile: the tile and its halo."""

    shape: Shape
    start: Shape = ()  # in the image; only given where the PSF varies


class Task(NamedTuple):
    """What the pieces of a group have in common."""

    plan: Plan  # of the whole image
    window: Window | None  # if the pieces are tiles
    dtype: np.dtype
    encoding: Encoding
    at_once: int  # how many planes may go through a kernel together
    on_device: bool  # whether the results stay on the device, and the work in the caller's own queue
    lazy: bool = False  # whether the results are kept for an unknown time, and no caller will see their reports
    room: Room = Room()
    draws: int = 0  # as in `Group`


class Piece(NamedTuple):
    """A part of a group's work: some whole items, or the window round one tile."""

    block: Unread
    kept: tuple[slice, ...] = ()  # the tile within its window, which is all that is returned
    limits: Limits | None = None  # for each channel, if they were found for the whole image
    known: Estimates | None = None  # likewise
    store: Callable[[Array], Any] | None = None  # takes the result, and gives what is returned in its place


@dataclass(frozen=True)
class Worker:
    """Restores groups on one backend and device, and caches their operators for later groups."""

    backend: str | None  # None for the best one of the process that does the work
    device: object = None
    transient: bool = False  # whether it serves a single call
    cache: Cache = field(default_factory=Cache)

    def restore(self, task: Task, pieces: list[Piece], on_progress: OnProgress | None = None) -> list[Restored]:
        """Take the pieces through the stages as one group, and return each one's result."""
        blocks = [_read(piece.block) for piece in pieces]
        with self._borrowed(task) as operators:
            backend = operators.backend
            group = _group_of(backend, task, pieces, blocks)
            restored = pipeline.restore(operators, group, Progress(on_progress), to_host=not task.on_device)
        if task.lazy and not task.draws:  # no caller will see the reports, so their warnings are given here
            for warning in fit_warnings(restored.reports, names_planes=False):
                warn(warning, every_time=True)
        if task.lazy and backend.queues:
            restored = restored._replace(values=np.array(restored.values))  # a copy frees the scarce pinned memory
        return list(_results_of(backend, restored, pieces, blocks))

    def restore_unattended(self, share: float, task: Task, pieces: list[Piece]) -> list[Restored]:
        """Restore a group as `restore` does, but guard the memory here, for a scheduler that knows nothing of it.

        The group waits until its `share` of this process's memory is free. If memory runs out all the same, it is tried
        again alone, and a plane at a time.
        """
        try:
            return self.cache.gate.call(share, self.restore, task, pieces)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise

        def sparingly() -> list[Restored]:
            release_memory()
            return self.restore(task._replace(at_once=1, room=Room()), pieces)

        return self.cache.gate.call(1.0, sparingly)

    def census(self, task: Task, unread: Unread) -> Census:
        """Count the extreme values in each channel of a part of one item."""
        block = _read(unread)
        bad = None if block.bad is None else block.bad[0]
        with self._borrowed(task) as operators:
            return census_of_part(operators.backend, block.values[0], bad, task.plan.psf_widths)

    def census_unattended(self, share: float, task: Task, unread: Unread) -> Census:
        """`census`, for a scheduler that knows nothing of memory. It takes a `share` of this process's."""
        return self.cache.gate.call(share, self.census, task, unread)

    @contextmanager
    def _borrowed(self, task: Task) -> Iterator[Operators]:
        """Lend the task's operators, from the cache or newly made, with their backend active.

        Afterwards they go into the cache for the next like task, unless this one failed or its PSF is being learned.
        """
        name = self.backend or default_backend(self.device)
        kind = backend_class(name)
        device = kind.resolve_device(self.device)
        key = _key_of(task, name, device)
        # On a device, plans and graphs cost more than a small image does. So single calls share them.
        cache = cache_called("single calls") if self.transient and kind.queues else self.cache
        operators = cache.take(key, task.room.others if kind.queues else 0)
        if operators and task.window is None and operators.plan.key != task.plan.key:  # those of an earlier guess
            operators.backend.forget_replays()
            operators = Operators(task.plan, operators.backend)
        operators = operators or _operators_for(task, kind(task.dtype, device))
        operators.backend.allow_replays(task.room.recordings)
        try:
            with operators.backend.active():
                yield operators
        except BaseException:
            operators.backend.release()
            raise
        if not any(psf.is_learned for psf in task.plan.psfs):  # or it will have changed by the next call
            cache.put(Idle(key, operators, task.room.kept))


def _key_of(task: Task, backend: str, device: object) -> Hashable:
    """The key of a task in the cache. It is equal for tasks that the same operators can serve."""
    # Tensors that were made in inference mode cannot serve a later run that records gradients.
    is_inferring = backend == "torch" and "torch" in sys.modules and sys.modules["torch"].is_inference_mode_enabled()
    # A guessed PSF seldom comes again, so the next one takes over its backend with the FFT plans.
    of_plan = task.plan.key_but_for_psfs if task.plan.options.is_guess and task.window is None else task.plan.key
    return of_plan, task.window, task.dtype, task.encoding, task.on_device, backend, str(device), is_inferring


def _operators_for(task: Task, backend: Backend) -> Operators:
    """Make the operators for a task's planes, which are a tile's window or the whole image.

    The backend gets a queue of its own, unless the work must stay in the caller's.
    """
    if not task.on_device:
        backend.run_apart()
    plan = task.plan if task.window is None else task.plan.for_window(task.window.start, task.window.shape)
    return Operators(plan, backend)


def _read(block: Unread) -> Block:
    return block() if callable(block) else block


def _group_of(backend: Backend, task: Task, pieces: list[Piece], blocks: list[Block]) -> Group:
    """Join the pieces into one group, with their items in turn.

    A piece's limits and estimates are for its channels, so they are repeated for each of its items.
    """
    by_item = [piece for piece, block in zip(pieces, blocks) for _ in range(len(block.values))]
    limits = pieces[0].limits and join(backend, [piece.limits for piece in by_item])
    known = pieces[0].known and join(backend, [piece.known for piece in by_item])
    kept = [piece.kept for piece in by_item if piece.kept]
    return Group(_joined(blocks), task.encoding, task.at_once, limits, known, kept, draws=task.draws)


def _joined(blocks: list[Block]) -> Block:
    """Join blocks along their items. If only some have a mask of bad pixels, the others get an empty one."""
    values = stacked([block.values for block in blocks])
    bad = None
    if any(block.bad is not None for block in blocks):
        bad = stacked([np.zeros(block.values.shape, bool) if block.bad is None else block.bad for block in blocks])
    noise_maps = [block.deviations for block in blocks if block.deviations is not None]  # of all, or of none
    return Block(values, bad, stacked(noise_maps) if noise_maps else None)


def _results_of(backend: Backend, group: Restored, pieces: list[Piece], blocks: list[Block]) -> Iterator[Restored]:
    """Split a group's result by piece, cut off the tiles' halos, and store each part if its piece says how."""
    channels = blocks[0].values.shape[1]
    start = 0
    for piece, block in zip(pieces, blocks):
        stop = start + len(block.values)
        values = group.values[start:stop, :, *piece.kept]
        if piece.store:
            values = piece.store(values)
        if len(pieces) == 1:
            yield group._replace(values=values)
        else:
            planes = range(start * channels, stop * channels)
            yield Restored(values, select(backend, group.reports, planes), select(backend, group.estimates, planes))
        start = stop
