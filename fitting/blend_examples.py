"""Turn a generated image into the pixels on which a blend is fitted, by running the package up to that blend."""

import copy
import warnings
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpudeconv.arrays.types import Array
from gpudeconv.backends import backend_class
from gpudeconv.estimation.calibration import Calibration, Request
from gpudeconv.estimation.tone import Encoding
from gpudeconv.methods.auto import Auto
from gpudeconv.methods.auto.blend_inputs import Fields
from gpudeconv.methods.progress import Progress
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
KEPT_PIXELS = 3000  # of each image
_NO_LIGHT = 8.0  # in the blend's units: less light than this counts as none
_CHANCE_BY_ERROR = (1, 1, 0.3)  # the odds that a pixel is drawn for its plain error, its relative one, or a moat
_CHANCE_ANYWHERE = 0.7  # and those that it is drawn at random

RUNS = [Fields._fields.index(name) for name in ("estimate", "early", "late")]
"""The places among the fields of the candidates that are not local means."""


class Example(NamedTuple):
    """Pixels of one generated image, drawn more often where its candidates err."""

    fields: np.ndarray  # [pixels, fields]
    truth: np.ndarray  # [pixels], measured from the sky as the candidates are
    weights: np.ndarray  # [pixels, 3], on the `squared_errors`; they make up for how the pixels were drawn
    conditions: np.ndarray


@dataclass(frozen=True)
class _WhollyCompact(Auto):
    """`auto`, taking every image for wholly compact."""

    def request(self, stated: Request) -> Request:
        """A named scene has that effect on the calibration, whichever it is. The blend is told only of `self.scene`."""
        return super().request(stated)._replace(scene=self.scene or "mixed")


class Started(NamedTuple):
    """A generated image as the first pass leaves it. Thousands are kept, so it holds no grid and no spectrum."""

    case: Case
    method: Auto
    plan: Plan
    channels: Observation
    calibration: Calibration
    first_pass: np.ndarray


def started(case: Case) -> Started:
    """Prepare and calibrate an image and make the first pass, as `gpudeconv.restoration.pipeline.restore` does."""
    method = _WhollyCompact(scene=case.scene)
    with warnings.catch_warnings(action="ignore"):  # of the generated PSFs
        options = Options.checked([case.psf], method, gain=case.gain)
    plan = Plan.of(options, case.observed.shape)
    solver = _solver_for(plan)
    block = Block(case.observed[None, None])
    prepared = prepare(solver.operators, block, Encoding.of(case.observed.dtype), None, None, solver.at_once)
    planes = calibrated(solver.operators, solver.psf, prepared.observation, prepared.tone, False, None)
    first_pass = method.first_pass(solver, planes, Progress(None)).values
    # A copy keeps no larger array alive, as a view of the grid would.
    return Started(case, method, plan, *copy.deepcopy((planes.channels, planes.calibration, first_pass)))


def _solver_for(plan: Plan) -> PlaneSolver:
    """On a new backend, since one keeps the constants that it has read, and each stage's fit changes them."""
    backend = backend_class("numba")(np.float32)
    return PlaneSolver(Operators(plan, backend), psf=0, at_once=1)


def example(rng: Random, start: Started, name: str) -> Example:
    """Run the second pass up to the blend of that name, and draw pixels from what it would be shown."""
    method = start.method
    problem = method.second_problem(_solver_for(start.plan), start.channels, start.calibration, start.first_pass)
    inputs = method.compact_light.blend_inputs(problem, name)

    def in_frame(batch: Array) -> np.ndarray:
        return batch[problem.grid.inside][0]

    fields = np.stack([in_frame(field) for field in inputs.fields], -1)
    truth = np.nan_to_num(start.case.truth / problem.unit + problem.zero - in_frame(inputs.sky))
    weights = _error_weights(truth, in_frame(inputs.fields.unit))
    has_truth = np.isfinite(start.case.truth)
    whole = Example(fields[has_truth], truth[has_truth], weights[has_truth], np.hstack(inputs.conditions))
    return _drawn_from(rng, whole)


def _error_weights(truth: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Each pixel's weights on the `squared_errors`: 1, and the inverse squares of the light and the hollow nearby."""
    light = ndimage.maximum_filter(ndimage.gaussian_filter(abs(truth), 0.7), 3)
    # A hollow that the truth has too is no moat.
    hollow = ndimage.maximum_filter(ndimage.gaussian_filter(-truth.clip(None, 0), 1), 5)
    least = _NO_LIGHT * unit
    return np.stack([np.ones_like(truth), (least + light) ** -2.0, (least + hollow) ** -2.0], -1)


def _drawn_from(rng: Random, whole: Example) -> Example:
    """`KEPT_PIXELS` of an image's pixels. A moat's weights keep their scale relative to the relative error's."""
    squares = sum(squared_errors(np, whole.fields[:, run], whole.truth) for run in RUNS)
    errors = np.float64(whole.weights * squares) + 1e-30
    chance = (errors / errors.sum(0)) @ _CHANCE_BY_ERROR + _CHANCE_ANYWHERE / whole.truth.size
    kept = rng.choice(whole.truth.size, KEPT_PIXELS, p=chance / chance.sum())
    weights = whole.weights[kept] / chance[kept, None]
    plain, relative, _ = weights.mean(0)
    weights /= [plain, relative, relative]
    return Example(whole.fields[kept], np.float32(whole.truth[kept]), np.float32(weights), whole.conditions)


def squared_errors(xp: ModuleType, estimate: Array, truth: Array) -> Array:
    """Along a new last axis, the squares that the plain error, the relative error and the moats are made of.

    A *moat* is a dark ring: it is how far the estimate sinks under both the truth and the sky. The relative error
    weights the square, and does not square a stretch, since only then does its least value keep light on average.
    """
    error = estimate - truth
    moat = (estimate - truth.clip(None, 0)).clip(None, 0)
    return xp.stack([error, error, moat], -1) ** 2
