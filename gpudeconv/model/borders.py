"""Fill a grid's gaps and an image's bad pixels with their most likely blurred values, by conjugate gradients.

The scene is taken to be smooth, with Gaussian gradients. Where only the gaps are unseen, the work is confined to
`Strips` round them.
"""

from collections.abc import Iterator
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import TINY, spread
from .blur import roughness_at
from .conjugate_gradients import descend, descent_from
from .grid import Grid
from .strips import StripLayout, Strips, strip_layout, strips_of

MATCHED_FREQUENCY = 0.35
"""In cycles a pixel: where the fill's penalty on the gradient meets the scene's spectrum."""

_LEAST_GRADIENT_VARIANCE = 1.0
"""In units of the noise's variance. A smoother prior would take the image's edges for noise. Set by hand."""


class _Effort(NamedTuple):
    """How much work a fill gets. All are set by hand.

    A level is the log of the scene's spectrum at the pivot, in units of the noise. The higher it is, the cleaner the
    image, and the further a seen pixel bears on an unseen one.
    """

    steps: int = 10
    more_steps: int = 20  # for an image with bad pixels, or a clean one
    more_steps_level: float = 7  # from which an image is clean enough for them
    narrow_context: float = 1.5  # PSF widths on each side of a gap
    wide_level: float = 8
    wide_context: float = 4  # PSF widths, from `wide_level` on
    widest_level: float = 10
    widest_context: float = 16  # PSF widths, from `widest_level` on

    def context_at(self, level: float) -> float:
        if level < self.wide_level:
            return self.narrow_context
        return self.wide_context if level < self.widest_level else self.widest_context


_EFFORT = _Effort()


class FillPlan(NamedTuple):
    """How to fill a plane. Planes with equal plans can be filled together."""

    strips: StripLayout | None  # None to work on the whole grid
    steps: int
    holes: bool  # whether there are unseen pixels inside the image too


def fill_plans(grid: Grid, level: np.ndarray, holes: bool) -> Iterator[FillPlan]:
    """A plan for each plane, from the log of its scene's spectrum at the pivot."""
    for plane_level, blur in zip(level.tolist(), cycle(grid.blur.members)):
        strips = None if holes else strip_layout(grid.axes, blur.host_psf.shape, _EFFORT.context_at(plane_level))
        needs_more_steps = holes or plane_level >= _EFFORT.more_steps_level
        yield FillPlan(strips, _EFFORT.more_steps if needs_more_steps else _EFFORT.steps, holes)


def gradient_variance(detail: np.ndarray) -> np.ndarray:
    """The variance of each scene's gradients, from its spectrum at `MATCHED_FREQUENCY`."""
    return np.maximum(detail * roughness_at(MATCHED_FREQUENCY), _LEAST_GRADIENT_VARIANCE)


def fill(grid: Grid, plan: FillPlan, y: Array, weights: Array | None, variance: Array) -> Array:
    """Fill the unseen pixels of the images `y`, which it may overwrite.

    They are on the grid and in units of their noise. `weights` is None if only the gaps are unseen, and `variance` is
    each plane's `gradient_variance`.
    """
    backend = grid.blur.backend
    strips = strips_of(grid, plan.strips) if plan.strips else None
    cost = _cost_of(grid, strips, weights, variance)
    start = strips.cut_from(y) if strips else y
    state = descent_from(backend, start, backend.rescale(cost.apply(backend, start), 0.0, -1.0), cost.unseen)
    filled = descend(backend, state, partial(cost.apply, backend), cost.stiffness, cost.unseen, plan.steps).x
    return strips.put_back(filled, y) if strips else filled


class _Cost(NamedTuple):
    """What a fill minimises: yᵀQy + Σ stiffness (y - observed)².

    Q is the inverse of the covariance of a blurred, noisy scene. A pixel of weight w has noise of variance 1/w, and so
    the stiffness w / (1 - w).
    """

    precision: Array  # Q's half spectrum
    unseen: Array  # 1 - w, which is the preconditioner, so that wholly seen pixels stay as they are
    stiffness: Array | None  # None if every weight is 0 or 1
    rank: int

    def apply(self, backend: Backend, y: Array) -> Array:
        """Q y, for planes or for their strips."""
        planes = y.reshape(-1, *y.shape[-self.rank :])
        spectra = self.precision.reshape(-1, *self.precision.shape[-self.rank :])
        return backend.filter(planes, spectra).reshape(y.shape)


def _cost_of(grid: Grid, strips: Strips | None, weights: Array | None, variance: Array) -> _Cost:
    """The cost on the strips, or without them on the whole grid."""
    spectra = strips or grid.blur
    if strips:
        unseen = strips.unseen
    elif weights is None:
        unseen = 1 - grid.weights()
    else:
        unseen = 1 - weights
    penalty = spectra.roughness + TINY
    precision = penalty / (spectra.power * spread(variance, penalty) + penalty)
    stiffness = None if weights is None else weights / (unseen + TINY)
    return _Cost(precision, unseen, stiffness, len(grid.axes))
