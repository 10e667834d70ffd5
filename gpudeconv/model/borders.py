"""Fill a grid's gaps and an image's bad pixels with their most likely blurred values, by conjugate gradients.

Where only the gaps are unseen, the work is confined to a strip round each. The strips are turned to lie alike, and go
through each step together.
"""

from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from ..backends.batches import by_class
from ..backends.protocol import Backend
from ..backends.terms import TINY, Array, Descent, along, spread
from ..caching import memoised
from .conjugate_gradients import descend, descent_from
from .grid import SPARE_GAP, Axis, Grid, bridge, fast_length, outer_product

MATCHED_FREQUENCY = 0.35
"""Where the fill's penalty on the gradient meets the scene's spectrum."""

_LEAST_GRADIENT_VARIANCE = 1.0  # a smoother prior would take the image's own edges for noise
_STEPS = 10  # twice as many for a clean image, or one with bad pixels


def fill(grid: Grid, extended: Array, weights: Array | None, level: np.ndarray, detail: np.ndarray) -> Array:
    """Fill images on the grid that are in units of their noise. It may overwrite them.

    `level` is the log of each scene's spectrum at its pivot, and `detail` that spectrum at `MATCHED_FREQUENCY`.
    """
    backend, rank = grid.blur.backend, len(grid.axes)
    variance = np.maximum(detail * 4 * np.sin(np.pi * MATCHED_FREQUENCY) ** 2, _LEAST_GRADIENT_VARIANCE)
    longer = (level >= 7) | (weights is not None)

    def filled(strips: _Strips | None, extended: Array, weights: Array, variance: np.ndarray, longer: Array) -> Array:
        if strips is None:
            unseen, spectra = (
                1 - (grid.weights() if weights is None else weights),
                (grid.blur.power, grid.blur.roughness),
            )
            stiffness = None if weights is None else weights / (unseen + TINY)
            return _most_likely(
                backend, extended, _Prior.of(backend, *spectra, variance, unseen, stiffness), longer, rank
            )
        prior = _Prior.of(backend, strips.power, strips.roughness, variance, strips.unseen, None)
        return strips.put_back(_most_likely(backend, strips.cut_from(extended), prior, longer, rank), extended)

    # The cleaner the image, the further a seen pixel bears on an unseen one.
    contexts = np.select([level < 8, level < 10], [1.5, 4], 16).tolist()
    plans = [_strips(grid, context) if weights is None else None for context in contexts]
    return by_class(backend, plans, filled, extended, weights, variance, longer)


class _Prior(NamedTuple):
    """The cost yᵀQy + Σ stiffness (y - observed)², Q being the inverse of the covariance of a blurred, noisy scene.

    A pixel of weight w has noise of variance 1/w, and so the stiffness w / (1 - w).
    """

    precision: Array  # Q's half spectrum
    unseen: Array  # 1 - w
    stiffness: Array | None  # None if every weight is 0 or 1

    @classmethod
    def of(cls, backend: Backend, power: Array, roughness: Array, variance: np.ndarray, *others: Array) -> "_Prior":
        penalty = roughness + TINY
        return cls(penalty / (power * spread(backend.asarray(variance), power) + penalty), *others)

    def apply(self, backend: Backend, rank: int, y: Array) -> Array:
        planes, spectra = (own.reshape(-1, *own.shape[-rank:]) for own in (y, self.precision))
        return backend.filter(planes, spectra).reshape(y.shape)


def _most_likely(backend: Backend, y: Array, prior: _Prior, longer: np.ndarray, rank: int) -> Array:
    def advanced(needed: bool, state: Descent, prior: _Prior) -> Descent:
        apply = partial(prior.apply, backend, rank)
        return descend(backend, state, apply, prior.stiffness, prior.unseen, _STEPS * needed)

    state = descent_from(backend, y, backend.rescale(prior.apply(backend, rank, y), 0.0, -1.0), prior.unseen)
    return by_class(backend, longer.tolist(), lambda *own: advanced(*own).x, advanced(True, state, prior), prior)


class _Window(NamedTuple):
    """One axis of a strip: a run of the grid with context on both sides, made periodic by a second unseen gap."""

    rows: np.ndarray  # its places on the grid
    core: np.ndarray  # where in it the places to be filled lie, in the grid's order
    cut: slice

    @classmethod
    def of(cls, axis: Axis, length: int, context: int, across: bool) -> "_Window":
        """Across a gap, or else along a whole axis, which is opened in the middle of the image if it is too short."""
        if not across and length == axis.length:
            return cls(np.arange(length), np.arange(length), slice(0, 0))
        filled = np.arange(axis.length)[axis.gap if across else ...]
        start = axis.gap.start if across else axis.seen // 2
        rows = (start - context + np.arange(length)) % axis.length
        return cls(rows, context + (filled - start) % axis.length, slice(filled.size + 2 * context, length))


class _Strips:
    """A window on each axis for each axis that has a gap. Arrays have an axis of strips after their batch axis."""

    def __init__(self, grid: Grid, windows: dict[int, list[_Window]]) -> None:
        self._axes, self._windows, self._backend = grid.axes, windows, grid.blur.backend
        blurs, unseen = [], []
        for first, own in windows.items():
            profiles = [axis.weights()[window.rows] for axis, window in zip(grid.axes, own)]
            for profile, window in zip(profiles, own):
                profile[window.cut] = 0
            profiles.insert(0, profiles.pop(first))
            blurs.append(grid.blur.on(tuple(map(len, profiles)), first))
            unseen.append(1 - outer_product(self._backend, profiles))
        stack = self._backend.xp.stack
        self.unseen, self.power = stack(unseen, 1), stack([blur.power for blur in blurs], 1)
        self.roughness = blurs[0].roughness[:, None]

    def cut_from(self, extended: Array) -> Array:
        backend, parts = self._backend, []
        for first, own in self._windows.items():
            part = extended
            for index in sorted(range(len(own)), key=lambda index: index != first):  # the smallest copy first
                if own[index].cut.stop:
                    bridge(backend, part := backend.take(part, own[index].rows, index + 1), index + 1, own[index].cut)
            parts.append(backend.xp.moveaxis(part, first + 1, 1))
        return backend.asarray(backend.xp.stack(parts, 1))

    def put_back(self, strips: Array, extended: Array) -> Array:
        for number, (first, own) in enumerate(self._windows.items()):
            part = self._backend.xp.moveaxis(strips[:, number], 1, first + 1)
            for index, window in enumerate(own, 1):
                part = self._backend.take(part, window.core, index) if window.cut.stop else part
            extended[along(first + 1, self._axes[first].gap)] = part
        return extended


@memoised
def _strips(grid: Grid, context_in_psfs: float) -> _Strips | None:
    """None if the strips would add up to more than the whole grid."""
    axes, sides = grid.axes, grid.blur.host_psf.shape
    contexts = [int(context_in_psfs * side) + 8 for side in sides]
    slack = [2 * context + side + SPARE_GAP for context, side in zip(contexts, sides)]
    orders = [[i, *(j for j in range(len(axes)) if j != i)] for i, axis in enumerate(axes) if axis.has_gap]
    across, *alongs = zip(*orders)
    shape = [fast_length(max(axes[i].gap.stop - axes[i].gap.start + slack[i] for i in across), 16)]
    for indices in alongs:
        longest = max(axes[i].length for i in indices)
        fits = all(axes[i].length == longest or axes[i].length + slack[i] <= longest for i in indices)
        shape.append(longest if fits else fast_length(max(axes[i].length + slack[i] for i in indices), 2))
    if len(orders) * prod(shape) >= prod(grid.shape):
        return None
    return _Strips(grid, {
        order[0]: [_Window.of(axis, shape[order.index(i)], contexts[i], i == order[0]) for i, axis in enumerate(axes)]
        for order in orders
    })  # fmt: skip
