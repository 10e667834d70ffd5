"""Restore single planes with one PSF on one backend: estimate, extend, solve and crop."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite

import numpy as np

from .backends.exchange import bring_in, host_copy
from .backends.protocol import Backend
from .backends.terms import Array, Shape
from .methods.base import Method, Monitor
from .observation.bad_pixels import bridge_bad_pixels, moments_of_good
from .observation.borders import Grid, plan_axis
from .observation.problem import Problem
from .observation.psf_checks import is_mirror_symmetric, support


@dataclass(frozen=True)
class Outcome:
    """One restored plane."""

    image: Array
    noise_std: float
    iterations: int
    objective: list[float]


class Engine:
    """Keeps the grid of the last shape only, so that memory stays flat however many shapes pass."""

    def __init__(self, backend: Backend, psf: Array, method: Method, boundary: str) -> None:
        self.backend, self.method = backend, method
        host_psf = host_copy(psf).astype(np.float64)
        # Trimming would zero the gradient of the values that it drops.
        kept = ... if getattr(psf, "requires_grad", False) else support(host_psf)
        self._host_psf = host_psf[kept] / host_psf[kept].sum()
        self._psf = bring_in(backend, psf / psf.sum() if kept is ... else self._host_psf)
        # A mirrored scene gives a mirrored image only under a symmetric PSF. Open borders assume nothing.
        self._boundary = "open" if boundary == "reflect" and not is_mirror_symmetric(self._host_psf) else boundary
        self._grid: Grid | None = None

    def restore(
        self, image: Array, mask: Array | None, noise_std: float | str, report: Callable[[float], None]
    ) -> Outcome:
        backend, xp = self.backend, self.backend.xp
        grid = self._grid_for(tuple(image.shape))
        bad, finite, moments = mask, None, backend.moments(image)
        if not isfinite(float(backend.to_host(moments[1]))):
            finite = xp.isfinite(image)
            bad = backend.asarray(~finite if mask is None else ~finite | (mask > 0))
        share = 0.0 if bad is None else float(backend.to_host(bad.mean()))
        stated = 0.0 if isinstance(noise_std, str) else noise_std
        if share == 1:
            return Outcome(image * np.nan, stated, 0, [])
        if share:
            image = bridge_bad_pixels(backend, image, bad)
            moments = moments_of_good(backend, image, bad)
        mean, deviation = (float(backend.to_host(moment)) for moment in moments)
        if deviation <= (4 * np.finfo(backend.dtype).eps * abs(mean) if share else 0):
            outcome = Outcome(backend.rescale(image, 0.0, 1.0), stated, 0, [])
        else:
            problem = Problem(grid, self._host_psf, image, moments, noise_std, bad if share else None)
            monitor = Monitor(backend, report)
            restored = problem.in_image_units(self.method.solve(problem, monitor))
            outcome = Outcome(restored, problem.noise_std * monitor.noise_factor, monitor.iterations, monitor.objective())
        if finite is None:
            return outcome
        return Outcome(xp.where(finite, outcome.image, np.nan), outcome.noise_std, outcome.iterations, outcome.objective)

    def _grid_for(self, shape: Shape) -> Grid:
        if self._grid is None or tuple(axis.seen for axis in self._grid.axes) != shape:
            self._grid = None
            self.backend.release()
            exact = self._boundary == "periodic" or self.method.mirrors_whole
            axes = (plan_axis(n, k, self._boundary, self.method.grid_multiple(len(shape)), exact) for n, k in zip(shape, self._psf.shape))
            self._grid = Grid(self.backend, self._psf, tuple(axes))
        return self._grid
