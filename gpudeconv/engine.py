"""Restore single planes with one PSF on one backend: estimate, extend, solve and crop."""

from collections.abc import Callable
from dataclasses import replace
from math import isfinite
from typing import NamedTuple

import numpy as np

from .backends.exchange import bring_in, host_copy
from .backends.protocol import Backend
from .backends.terms import Array, Scalar, Shape
from .methods.base import Method, Monitor
from .observation.bad_pixels import bridge_bad_pixels, moments_of_good
from .observation.borders import Grid, plan_axis, workable_boundary
from .observation.periodogram import as_patches, gathered, line_places, patch_places
from .observation.problem import Problem
from .observation.psf_checks import trimmed
from .observation.survey import Calibration, Sample, Survey
from .settings import Settings

TOO_WIDE = (
    "the image has finer detail than this PSF could have passed, so the PSF is probably too wide; "
    "that detail is left as it is. Try a narrower PSF, or state the noise"
)
Report = Callable[[float], None]


class Plane(NamedTuple):
    """An image whose values are all finite, with 1 marking its bad and its saturated pixels if it has any."""

    image: Array
    moments: tuple[Scalar, Scalar]
    bad: Array | None = None
    clipped: Array | None = None


class Outcome(NamedTuple):
    image: Array
    noise_std: float
    iterations: int
    objective: list[float]
    psf_too_wide: bool = False
    scene: str | None = None
    camera: dict[str, float] | None = None


def prepared(backend: Backend, image: Array, mask: Array | None) -> tuple[Plane | None, Array | None]:
    """The image with its bad pixels bridged, or None if all are bad; and where it was finite, unless everywhere."""
    bad, finite, moments = mask, None, backend.moments(image)
    if not isfinite(float(backend.to_host(moments[1]))):
        finite = backend.xp.isfinite(image)
        bad = backend.asarray(~finite if mask is None else ~finite | (mask > 0))
    if bad is None or float(backend.to_host(bad.max())) == 0:
        return Plane(image, moments), finite
    if float(backend.to_host(bad.min())) == 1:
        return None, finite
    image = bridge_bad_pixels(backend, image, bad)
    return Plane(image, moments_of_good(backend, image, bad), bad), finite


class Engine:
    """Keeps the grid of the last shape only, so that memory stays flat however many shapes pass."""

    def __init__(self, backend: Backend, psf: Array, boundary: str) -> None:
        self.backend = backend
        # Trimming would zero the gradient of the values that it drops.
        learned = getattr(psf, "requires_grad", False)
        host_psf = host_copy(psf).astype(np.float64)
        self.host_psf = host_psf / host_psf.sum() if learned else trimmed(host_psf)
        self._psf = bring_in(backend, psf / psf.sum() if learned else self.host_psf)
        self._boundary = workable_boundary(boundary, self.host_psf)
        self._grid: Grid | None = None

    def deviation(self, plane: Plane) -> float:
        """The plane's deviation, or 0 if it is constant but for rounding."""
        mean, deviation = (float(self.backend.to_host(moment)) for moment in plane.moments)
        rounding = 0.0 if plane.bad is None else 4 * float(np.finfo(self.backend.dtype).eps) * abs(mean)
        return deviation if deviation > max(rounding, 1e-30) else 0.0

    def survey(self, plane: Plane, deviation: float, settings: Settings, least_noise_std: float) -> Survey:
        def sample() -> Sample:
            patches = as_patches(gathered(self.backend, plane.image, places), places)
            seen = None if plane.bad is None else 1 - as_patches(gathered(self.backend, plane.bad, places), places)
            return Sample(patches, seen, gathered(self.backend, plane.image, line_places(shape)))

        shape = tuple(plane.image.shape)
        places = patch_places(shape)
        return Survey(self.host_psf, shape, deviation, sample, settings.noise_std, least_noise_std, settings.gain)

    def solve(self, method: Method, plane: Plane, survey: Survey | Calibration, report: Report) -> Outcome:
        method = method.suited_to(survey, plane.image.ndim)
        grid = self._grid_for(tuple(plane.image.shape), method)
        if "iterations" in survey.choices and "tol" in method.specs():
            method = replace(method, **{"iterations": survey.choices["iterations"], "tol": 0.0})
        problem = Problem(grid, self.host_psf, plane.image, plane.moments, survey, plane.bad, plane.clipped)
        monitor = Monitor(self.backend, report)
        estimate = method.solve(problem, monitor)
        unexplained = survey.unexplained if monitor.scene in (None, "natural") else 0.0
        if unexplained:
            estimate = problem.with_residual(estimate, unexplained)
        restored = problem.in_image_units(estimate)
        survey.choices.setdefault("iterations", monitor.iterations)
        survey.choices.setdefault("scene", monitor.scene)
        noise_std = survey.noise_std * monitor.noise_factor
        figures = noise_std, monitor.iterations, monitor.objective(), unexplained > 0.5, monitor.scene
        if not survey.counts_photons:
            return Outcome(restored, *figures)
        return Outcome(self.backend.xp.clip(restored, survey.light.least, None), *figures, survey.light.camera)

    def desaturated(self, method: Method, plane: Plane, survey: Survey) -> Array:
        """The image with its saturated pixels raised to their likely values."""
        grid = self._grid_for(tuple(plane.image.shape), method)
        problem = Problem(grid, self.host_psf, plane.image, plane.moments, survey, plane.bad, plane.clipped)
        return problem.in_image_units(problem.image)

    def _grid_for(self, shape: Shape, method: Method) -> Grid:
        multiple, exact = method.grid_multiple(len(shape)), self._boundary == "periodic" or method.mirrors_whole
        sides = zip(shape, self._psf.shape, method.margins(len(shape)))
        axes = tuple(plan_axis(n, side, self._boundary, multiple, exact, margin) for n, side, margin in sides)
        if self._grid is None or self._grid.axes != axes:
            self._grid = None
            self.backend.release()
            self._grid = Grid(self.backend, self._psf, axes)
        return self._grid
