"""Fill a grid's gaps and an image's bad pixels with their most likely blurred values, by conjugate gradients.

Where only the gaps are unseen, the work is confined to a strip round each. The strips are cut to one shape and turned
to lie alike, so that they go through each step together.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import TINY, fast_length, spread
from ..caching import memoised
from .blur import roughness_at
from .conjugate_gradients import descend, descent_from
from .grid import SPARE_GAP, Axis, Grid, bridge, outer_product

MATCHED_FREQUENCY = 0.35
"""Where the fill's penalty on the gradient meets the scene's spectrum."""

_LEAST_GRADIENT_VARIANCE = 1.0  # a smoother prior would take the image's own edges for noise
_STEPS = 10  # twice as many for a clean image, or one with bad pixels
_PIECE_COST = 256  # of handling one more piece of a strip, in pixels of its length


class FillPlan(NamedTuple):
    strips: "_Strips | None"
    steps: int
    holes: bool  # whether the image has unseen pixels of its own


def fill_plans(grid: Grid, level: np.ndarray, holes: bool) -> Iterator[FillPlan]:
    """For each plane, from the log of its scene's spectrum at the pivot."""
    for own in level.tolist():
        context = 1.5 if own < 8 else 4 if own < 10 else 16  # the cleaner the image, the further a seen pixel bears
        yield FillPlan(None if holes else _strips(grid, context), _STEPS * (2 if holes or own >= 7 else 1), holes)


def gradient_variance(detail: np.ndarray) -> np.ndarray:
    """From the scene's spectrum at `MATCHED_FREQUENCY`."""
    return np.maximum(detail * roughness_at(MATCHED_FREQUENCY), _LEAST_GRADIENT_VARIANCE)


def fill(grid: Grid, plan: FillPlan, y: Array, weights: Array | None, variance: Array) -> Array:
    """Fill images on the grid that are in units of their noise, given their gradients' variance. It may overwrite y."""
    backend, strips, blur = grid.blur.backend, plan.strips, plan.strips or grid.blur
    unseen = strips.unseen if strips else 1 - (grid.weights() if weights is None else weights)
    penalty = blur.roughness + TINY
    precision = penalty / (blur.power * spread(variance, penalty) + penalty)
    cost = _Cost(precision, unseen, None if weights is None else weights / (unseen + TINY), len(grid.axes))
    start = strips.cut_from(y) if strips else y
    state = descent_from(backend, start, backend.rescale(cost.apply(backend, start), 0.0, -1.0), unseen)
    filled = descend(backend, state, partial(cost.apply, backend), cost.stiffness, cost.unseen, plan.steps).x
    return strips.put_back(filled, y) if strips else filled


class _Cost(NamedTuple):
    """yᵀQy + Σ stiffness (y - observed)², Q being the inverse of the covariance of a blurred, noisy scene.

    A pixel of weight w has noise of variance 1/w, and so the stiffness w / (1 - w).
    """

    precision: Array  # Q's half spectrum
    unseen: Array  # 1 - w
    stiffness: Array | None  # None if every weight is 0 or 1
    rank: int

    def apply(self, backend: Backend, y: Array) -> Array:
        planes, spectra = (own.reshape(-1, *own.shape[-self.rank :]) for own in (y, self.precision))
        return backend.filter(planes, spectra).reshape(y.shape)


class _Window(NamedTuple):
    """One axis of a strip: a run of the grid with context on both sides, made periodic by a second unseen gap."""

    run: slice
    context: int
    length: int

    @property
    def core(self) -> slice:
        return slice(self.context, self.context + self.run.stop - self.run.start)

    @property
    def cut(self) -> slice:
        return slice(self.core.stop + self.context, self.length)

    def rows(self, axis: Axis) -> np.ndarray:
        return (self.run.start - self.context + np.arange(self.length)) % axis.length

    def weights(self, axis: Axis) -> np.ndarray:
        return axis.weights()[self.rows(axis)] * (np.arange(self.length) < self.cut.start)


class _Strips:
    """Each strip is the axis that it lies across, and a window on every axis. They follow an array's batch axis."""

    def __init__(self, grid: Grid, shape: Shape, strips: list[tuple[int, tuple[_Window, ...]]]) -> None:
        self._axes, self._strips, self._backend, unseen = grid.axes, strips, grid.blur.backend, []
        for across, windows in strips:
            profiles = [window.weights(axis) for window, axis in zip(windows, grid.axes)]
            unseen.append(1 - outer_product(self._backend, [profiles.pop(across), *profiles]))
        blurs, stack = {across: grid.blur.on(shape, across) for across, _ in strips}, self._backend.xp.stack
        self.unseen, self.power = stack(unseen, 1), stack([blurs[across].power for across, _ in strips], 1)
        self.roughness: Array = blurs[strips[0][0]].roughness[:, None]

    def cut_from(self, extended: Array) -> Array:
        backend, parts = self._backend, []
        for across, windows in self._strips:
            part = extended
            for k in sorted(range(len(windows)), key=lambda k: k != across):  # the smallest copy first
                if windows[k].context:
                    part = backend.take(part, windows[k].rows(self._axes[k]), k + 1)
                    bridge(backend, part, k + 1, windows[k].cut)
            parts.append(backend.xp.moveaxis(part, across + 1, 1))
        return backend.asarray(backend.xp.stack(parts, 1))

    def put_back(self, strips: Array, extended: Array) -> Array:
        for number, (across, windows) in enumerate(self._strips):
            part = self._backend.xp.moveaxis(strips[:, number], 1, across + 1)
            extended[:, *(window.run for window in windows)] = part[:, *(window.core for window in windows)]
        return extended


@memoised
def _strips(grid: Grid, context_in_psfs: float) -> _Strips | None:
    """None if they would add up to more than the whole grid."""
    axes, sides = grid.axes, grid.blur.host_psf.shape
    gaps, contexts = [own.gap.stop - own.gap.start for own in axes], [int(context_in_psfs * side) + 8 for side in sides]

    def covering(k: int, length: int) -> list[_Window]:
        """All of an axis. A piece of it must see past the gap at either end."""
        n, context = axes[k].length, contexts[k] + gaps[k]
        step = max(length - 2 * context - sides[k] - SPARE_GAP, 1)
        pieces = (_Window(slice(at, min(at + step, n)), context, length) for at in range(0, n, step))
        return [_Window(slice(0, n), 0, n)] if length == n else list(pieces)

    def cheapest(own: Shape) -> int:
        lengths = (axes[k].length for k in own)
        return min(lengths, key=lambda n: (n + _PIECE_COST) * sum(len(covering(k, n)) for k in own))

    orders = [[k, *(other for other in range(len(axes)) if other != k)] for k in range(len(axes)) if gaps[k]]
    first, *others = zip(*orders)
    width = max(gaps[k] + 2 * contexts[k] + sides[k] for k in first) + SPARE_GAP
    shape, choices = (fast_length(width, 16), *map(cheapest, others)), {}
    for across, *rest in orders:
        choices[across] = list(map(covering, rest, shape[1:]))
        choices[across].insert(across, [_Window(axes[across].gap, contexts[across], shape[0])])
    if sum(prod(map(len, own)) for own in choices.values()) * prod(shape) >= prod(grid.shape):
        return None
    return _Strips(grid, shape, [(across, windows) for across, own in choices.items() for windows in product(*own)])
