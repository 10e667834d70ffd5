"""What a blend's perceptron is shown: `Fields` at each pixel, and `Conditions` for each plane.

The fitted constants have a row for each, so neither record may change its order or its meaning without a new fit.
"""

from math import log
from typing import NamedTuple

import numpy as np

from ...arrays.types import Array
from ...backends.terms import Box, MeanOf
from ..problem import Problem
from .levels import AROUND, CLOSE, NEAR, Levels, Noises, width_of

_COVERAGE_SCALE = 4  # in the blend's units: how high the field `coverage` stands where all is seen; set by hand


class Candidates(NamedTuple):
    """What a stage has made by the time that it blends. All are on the grid, and in the problem's units."""

    estimate: Array  # so far
    early: Array  # Richardson-Lucy's, part of the way
    late: Array  # and at its end
    sky: Array
    unit: Array  # in which the blend sees light


class Misfits(NamedTuple):
    """The weighted residuals of two of the `Candidates`."""

    estimate: Array
    late: Array

    @classmethod
    def of(cls, problem: Problem, candidates: Candidates) -> "Misfits":
        return cls(problem.misfit(candidates.estimate), problem.misfit(candidates.late))


class Fields(NamedTuple):
    """The images that a blend reads, in the order of `BlendRule`. Light is measured from the sky.

    *Near*, *close* and *around* are local means of those sizes.
    """

    # The candidates, of which the result is a weighted mean
    estimate: Array
    early: Array
    late: Array
    late_smoothed: Array  # over `NEAR` pixels, whatever the PSF's width
    estimate_near: Array
    late_close: Array
    estimate_around: Array
    # The guides, which only bear on the weights
    late_near: Array
    late_around: Array
    disagreement_close: Array  # the mean of |late - estimate|
    disagreement_around: Array
    movement_close: Array  # the mean of |late - early|
    typical_light: Array  # the square of the close mean of √|late|, which a lone peak raises little
    estimate_misfit: Array  # near
    late_misfit: Array  # near
    late_error: Array  # the close mean of the late misfit's magnitude
    excess_error: Array  # the same for the estimate, less the late run's
    sky_height: Array  # above the image's floor
    coverage: Array  # the close mean of the pixels' weights
    unit: Array


class Conditions(NamedTuple):
    """What a blend is told of each plane as a whole. Each is clipped to the range that it was fitted on."""

    # Logarithms
    contrast: np.ndarray
    noise_over_sensor: np.ndarray
    clutter_over_dark_noise: np.ndarray
    dark_over_mean_noise: np.ndarray
    noise_growth: np.ndarray
    depth: np.ndarray
    # As they were measured
    peakedness: np.ndarray
    spectrum_slope: np.ndarray
    spectrum_level: np.ndarray
    white_share: np.ndarray  # of the noise
    # Logarithms
    psf_width: float
    psf_energy: np.ndarray
    # The scene that the caller named, if any
    is_stars: bool
    is_sparse: bool
    is_mixed: bool
    is_dense: bool


def fields_in(box: Box, levels: Levels, candidates: Candidates, misfits: Misfits, weights: Array) -> Fields:
    """The fields in a box of the grid. `weights` are the problem's."""
    backend = levels.problem.backend
    estimate, early, late, sky, unit = candidates
    near = NEAR * levels.width
    close = CLOSE * levels.width
    around = AROUND * levels.width
    inside = index_of(box)
    sky_inside = backend.asarray(sky[inside])
    unit_inside = backend.asarray(unit[inside])

    def mean(image: Array, deviation: float, less: Array | None = None, kind: MeanOf = MeanOf.VALUE) -> Array:
        return backend.local_mean(image, deviation, box, less, kind)

    late_error = mean(misfits.late, close, kind=MeanOf.MAGNITUDE)
    return Fields(
        estimate=estimate[inside] - sky_inside,
        early=early[inside] - sky_inside,
        late=late[inside] - sky_inside,
        late_smoothed=mean(late, NEAR, less=sky),
        estimate_near=mean(estimate, near, less=sky),
        late_close=mean(late, close, less=sky),
        estimate_around=mean(estimate, around, less=sky),
        late_near=mean(late, near, less=sky),
        late_around=mean(late, around, less=sky),
        disagreement_close=mean(late, close, less=estimate, kind=MeanOf.MAGNITUDE),
        disagreement_around=mean(late, around, less=estimate, kind=MeanOf.MAGNITUDE),
        movement_close=mean(late, close, less=early, kind=MeanOf.MAGNITUDE),
        typical_light=mean(late, close, less=sky, kind=MeanOf.ROOT) ** 2,
        estimate_misfit=mean(misfits.estimate, near),
        late_misfit=mean(misfits.late, near),
        late_error=late_error,
        excess_error=mean(misfits.estimate, close, kind=MeanOf.MAGNITUDE) - late_error,
        sky_height=backend.rescale(sky_inside, -levels.floor, 1.0),
        coverage=backend.multiply(unit_inside, _COVERAGE_SCALE * mean(weights, close)),
        unit=unit_inside,
    )


def conditions_of(problem: Problem, noises: Noises, named_scene: str | None) -> Conditions:
    """The conditions of a problem's planes, on the host."""
    calibration = problem.calibration
    scene = calibration.scene
    noise = calibration.noise_std
    return Conditions(
        contrast=_log_within(calibration.contrast, 0.5, 2000),
        noise_over_sensor=_log_within(noise / noises.sensor, 0.3, 30),
        clutter_over_dark_noise=_log_within(scene.clutter / noises.dark, 0.3, 100),
        dark_over_mean_noise=_log_within(noises.dark / noise, 0.03, 3),
        noise_growth=_log_within(noises.growth * noise / noises.dark, 0.01, 3),
        depth=_log_within(scene.depth, 0.02, 3),
        peakedness=np.clip(scene.peakedness, -1, 8),
        spectrum_slope=np.clip(calibration.spectrum.slope, -6, 2),
        spectrum_level=np.clip(calibration.spectrum.level, -6, 14),
        white_share=calibration.noise_shape.white,
        psf_width=log(width_of(problem.blur)),
        psf_energy=np.log(problem.blur.energy),
        is_stars=named_scene == "stars",
        is_sparse=named_scene == "sparse",
        is_mixed=named_scene == "mixed",
        is_dense=named_scene == "dense",
    )


def index_of(box: Box) -> tuple[slice, ...]:
    """The index of a box in every plane of a batch."""
    return slice(None), *(slice(start, stop) for start, stop in box)


def _log_within(ratio: np.ndarray, least: float, most: float) -> np.ndarray:
    return np.log(np.clip(ratio, least, most))
