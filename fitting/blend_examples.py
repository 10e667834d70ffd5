"""Turn a generated image into the patches on which a blend is fitted, by running the package up to that blend."""

import copy
import warnings
from dataclasses import dataclass
from functools import reduce
from math import prod
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from gpudeconv.arrays.types import Array
from gpudeconv.backends import backend_class
from gpudeconv.estimation.calibration import Calibration, Request
from gpudeconv.estimation.tone import Encoding
from gpudeconv.methods.auto import Auto
from gpudeconv.methods.auto.blend_inputs import Fields
from gpudeconv.methods.auto.scale import cells_for, coarsened
from gpudeconv.methods.progress import Progress
from gpudeconv.model.cells import cell_means
from gpudeconv.model.observation import Observation
from gpudeconv.options import Options
from gpudeconv.restoration.calibrate import calibrated
from gpudeconv.restoration.operators import Operators
from gpudeconv.restoration.plan import Plan
from gpudeconv.restoration.prepare import Block, prepare
from gpudeconv.restoration.solve import PlaneSolver

from .exposures import Case
from .scenes import Random

# All of these were set by hand.
_KEPT_PIXELS = 3000  # of each image, about
_PATCH_PROFILE = {2: (0.4, 0.85, 1, 1, 0.85, 0.4), 3: (0.6, 1, 1, 0.6)}  # by rank: the aperture along each axis
_NO_LIGHT = 8.0  # in the blend's units: less light than this counts as none
_CHANCE_BY_ERROR = (1, 1, 0.3)  # the odds that a patch is drawn for its plain error, its relative one, or a moat
_CHANCE_ANYWHERE = 0.7  # and those that it is drawn at random

RUNS = [Fields._fields.index(name) for name in ("estimate", "early", "late")]
"""The places among the fields of the candidates that are not local means."""


class Example(NamedTuple):
    """Small patches of one generated image, drawn more often where its candidates err."""

    fields: np.ndarray  # [patches, pixels, fields]
    truth: np.ndarray  # [patches, pixels], measured from the sky as the candidates are
    weights: np.ndarray  # [patches, pixels, 3], on the `squared_errors`; they make up for how the patches were drawn
    aperture: np.ndarray  # [patches, pixels]: the weights of the sum whose square is a patch's error in flux
    conditions: np.ndarray


@dataclass(frozen=True)
class _WhollyCompact(Auto):
    """`auto`, taking every image for wholly compact."""

    def request(self, stated: Request) -> Request:
        """A named scene has that effect on the calibration, whichever it is. The blend is told only of `self.scene`."""
        return super().request(stated)._replace(scene=self.scene or "mixed")


class Started(NamedTuple):
    """A generated image as the first pass leaves it. Thousands are kept, so it holds no grid and no spectrum."""

    truth: np.ndarray  # in the cells on which the image is restored
    method: Auto
    plan: Plan
    channels: Observation
    calibration: Calibration
    first_pass: np.ndarray


def started(case: Case) -> Started:
    """Prepare and calibrate an image, choose its scale and make the first pass, as the package does."""
    method = _WhollyCompact(scene=case.scene)
    with warnings.catch_warnings(action="ignore"):  # of the generated PSFs
        options = Options.checked([case.psf], method, gain=case.gain)
    solver = _solver_for(Plan.of(options, case.observed.shape))
    block = Block(case.observed[None, None])
    prepared = prepare(solver.operators, block, Encoding.of(case.observed.dtype), None, None, solver.at_once)
    planes = calibrated(solver.operators, np.zeros(1, int), prepared.observation, prepared.tone, False, None)
    truth = case.truth[None]
    while prod(cell := cells_for(solver, planes)[0]) > 1:
        truth = cell_means(solver.backend, truth, cell)
        planes = coarsened(solver, planes, cell)
        solver = solver.in_cells(cell)
    first_pass = method.first_pass(solver, planes, Progress(None)).values
    # A copy keeps no larger array alive, as a view of the grid would.
    arrays = copy.deepcopy((planes.channels, planes.calibration, first_pass))
    return Started(truth[0].copy(), method, solver.operators.plan, *arrays)


def _solver_for(plan: Plan) -> PlaneSolver:
    """On a new backend, since one keeps the constants that it has read, and each stage's fit changes them."""
    backend = backend_class("numba")(np.float32)
    return PlaneSolver(Operators(plan, backend), at_once=1)


def example(rng: Random, start: Started, name: str) -> Example:
    """Run the second pass up to the blend of that name, and draw patches from what it would be shown."""
    method = start.method
    solver = _solver_for(start.plan)
    problem = method.second_problem(solver, start.channels, start.calibration, np.zeros(1, int), start.first_pass)
    inputs = method.compact_light.blend_inputs(problem, name)

    def in_frame(batch: Array) -> np.ndarray:
        return batch[problem.grid.inside][0]

    fields = np.stack([in_frame(field) for field in inputs.fields], -1)
    truth = start.truth / problem.unit + problem.zero - in_frame(inputs.sky)
    has_truth = np.isfinite(truth)
    truth = np.nan_to_num(truth)
    weights = _error_weights(truth, Fields(*np.moveaxis(fields, -1, 0))) * has_truth[..., None]
    return _drawn_from(rng, fields, truth, weights, np.hstack(inputs.conditions))


def _error_weights(truth: np.ndarray, fields: Fields) -> np.ndarray:
    """Each pixel's weights on the `squared_errors`: 1, and the inverse squares of the light and the hollow nearby.

    The light is the candidates'. Were it the truth's, a source would count for less than the same place without one,
    and a blend would learn to lose sources.
    """
    light = np.maximum(abs(fields.estimate), abs(fields.late))
    light = ndimage.maximum_filter(ndimage.gaussian_filter(light, 0.7), 3)
    # A hollow that the truth has too is no moat.
    hollow = ndimage.maximum_filter(ndimage.gaussian_filter(-truth.clip(None, 0), 1), 5)
    least = _NO_LIGHT * fields.unit
    return np.stack([np.ones_like(truth), (least + light) ** -2.0, (least + hollow) ** -2.0], -1)


def _drawn_from(
    rng: Random, fields: np.ndarray, truth: np.ndarray, weights: np.ndarray, conditions: np.ndarray
) -> Example:
    """Draw patches from a whole image. A moat's weights keep their scale relative to the relative error's."""
    profile = np.array(_PATCH_PROFILE[truth.ndim])
    aperture = reduce(np.multiply.outer, [profile] * truth.ndim)

    def patches_of(image: np.ndarray) -> np.ndarray:
        """A view of every patch: ``[*places, *values, *sides]``."""
        return sliding_window_view(image, aperture.shape, tuple(range(truth.ndim)))

    errors = np.float64(weights * sum(squared_errors(np, fields[..., run], truth) for run in RUNS)) + 1e-30
    for axis in range(truth.ndim):
        errors = sliding_window_view(errors, len(profile), axis).sum(-1)
    places_shape = errors.shape[:-1]
    errors = errors.reshape(-1, errors.shape[-1])
    chance = (errors / errors.sum(0)) @ _CHANCE_BY_ERROR + _CHANCE_ANYWHERE / len(errors)
    drawn = rng.choice(len(errors), _KEPT_PIXELS // aperture.size, p=chance / chance.sum())
    places = np.unravel_index(drawn, places_shape)

    def drawn_patches(image: np.ndarray) -> np.ndarray:
        patches = patches_of(image)[places].reshape(len(drawn), -1, aperture.size)
        return np.float32(patches.swapaxes(1, 2))

    kept_weights = drawn_patches(weights) / chance[drawn, None, None]
    plain, relative, _ = kept_weights.mean((0, 1)) + 1e-30
    kept_weights /= [plain, relative, relative]
    # A patch's flux counts relative to its brightest part.
    apertures = np.sqrt(kept_weights[..., 1].min(1, keepdims=True)) * aperture.ravel() / aperture.sum()
    kept_truth = drawn_patches(truth)[..., 0]
    return Example(drawn_patches(fields), kept_truth, np.float32(kept_weights), np.float32(apertures), conditions)


def squared_errors(xp: ModuleType, estimate: Array, truth: Array) -> Array:
    """Along a new last axis, the squares that the plain error, the relative error and the moats are made of.

    A *moat* is a dark ring: it is how far the estimate sinks under both the truth and the sky. The relative error
    weights the square, and does not square a stretch, since only then does its least value keep light on average.
    """
    error = estimate - truth
    moat = (estimate - truth.clip(None, 0)).clip(None, 0)
    return xp.stack([error, error, moat], -1) ** 2
