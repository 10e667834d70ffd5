"""`auto` for bright, compact light above a dimmer scene: stars, galaxies' cores, spots, filaments and lamps.

The natural prior rings round such light, and Richardson-Lucy is noisy everywhere else. So each stage runs
Richardson-Lucy above a floor, and a fitted perceptron weighs that run against the estimate so far, pixel by pixel. The
weights are positive and sum to 1, so it can choose but cannot draw. `fitting/fit_blends.py` fits them.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from math import log
from typing import NamedTuple

import numpy as np

from ...backends.terms import Array, BlendRule
from ...estimation.scene import SCENES
from ..base import Method, option, strength_option
from ..iteration import Progress
from ..lucy_steps import Haste, Lucy
from ..problem import Problem, Solution
from .fitted import constants, on_device
from .levels import AROUND, CLOSE, FAINT, NEAR, Levels
from .local_means import Slab, in_slabs
from .natural import Natural


class Stage(NamedTuple):
    early: int  # steps to the first candidate
    late: int  # and on to the second
    smoothing: float  # in roots of photons
    haste: Haste = Haste(1.25, 6)


STAGES = {  # by the name of their constants. Haze goes slowly, so a stack takes more steps
    "plane": (Stage(8, 16, 0.15), Stage(12, 28, 0.03)),
    "stack": (Stage(8, 16, 0.15), Stage(16, 72, 0.02, Haste(1.25, 60))),
}
_REFIT_STEPS = 3


@dataclass(frozen=True)
class CompactLight(Method):
    name = "auto"
    fills_borders = False
    scene: str | None = option(None, str, "the kind of scene to lean towards", choices=SCENES)
    strength: float = strength_option()

    def margins(self, rank: int) -> tuple[float | None, ...]:
        """A widefield PSF fades sideways, so there opposite borders can share a margin. In depth it does not fade."""
        return (1.0, 0.5, 0.5) if rank == 3 else super().margins(rank)

    def grid_multiple(self, rank: int) -> int:
        return 1 if rank == 3 else Natural().grid_multiple(rank)

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        """The first stage starts afresh, above the image's floor. The others go on, above the local sky."""
        levels, estimate, name = Levels(problem, self.strength), None, stages_for(len(problem.shape))
        backend, total = problem.backend, sum(stage.early + stage.late for stage in STAGES[name]) + _REFIT_STEPS
        for number, stage in enumerate(STAGES[name], 1):
            lucy, smoothing = _lucy(levels, estimate, stage.haste), self.strength * stage.smoothing * levels.photon
            counts = (progress.count(steps, (progress.steps + steps) / total) for steps in (stage.early, stage.late))
            early, late = (lucy.advance(steps, smoothing) for steps in counts)
            del lucy
            sky = levels.sky(problem.observed if estimate is None else estimate, unit := levels.unit())
            if estimate is None:
                estimate, on_base = problem.earlier_estimate(), partial(backend.rescale, shift=levels.floor, factor=1.0)
            else:
                on_base = partial(backend.combine, 1.0, levels.base(sky, estimate, unit), 1.0)
            early = on_base(early)
            late = on_base(late)
            del on_base
            estimate = self._blended(levels, f"{name}_{number}", sky, unit, estimate, early, late)
            del early, late
            if number == len(STAGES[name]):
                estimate = _refitted(problem, estimate, sky, unit, progress.count(_REFIT_STEPS))
                estimate = backend.xp.maximum(estimate, levels.least(sky, unit))
            del sky, unit  # the next run needs their room, so it makes its own and lets them go
        return Solution(estimate, progress.steps)

    def _blended(self, levels: Levels, name: str, sky: Array, unit: Array, *runs: Array) -> Array:
        """The runs are the estimate so far, and Richardson-Lucy's early and late ones."""
        problem, backend, late = levels.problem, levels.problem.backend, runs[2]
        misfits = (_misfit(problem, run) for run in runs[::2])
        work = partial(_in_slab, levels, name, [*_conditions(levels), *(self.scene == kind for kind in SCENES[1:])])
        blended = in_slabs(backend, AROUND * levels.width, work, *runs, *misfits, sky, unit, problem.weights)
        # Past the frame, only Richardson-Lucy has an estimate.
        blended = backend.multiply(backend.combine(1.0, blended, -1.0, late), problem.grid.weights())
        return backend.combine(1.0, late, 1.0, blended)


def _lucy(levels: Levels, estimate: Array | None, haste: Haste) -> Lucy:
    problem, backend, unit = levels.problem, levels.problem.backend, levels.unit()
    if estimate is None:
        base, start = None, backend.rescale(levels.mean(problem.observed, 1), -levels.floor, 1.0)
    else:
        base = levels.base(levels.sky(estimate, unit), estimate, unit)
        start, base = backend.combine(1.0, estimate, -1.0, base), problem.blur.forward(base)
    start = backend.xp.maximum(start, unit)
    del unit
    return Lucy(problem, levels.zero, levels.floor, start, haste, base)


def _misfit(problem: Problem, estimate: Array) -> Array:
    backend = problem.backend
    return backend.multiply(
        backend.combine(1.0, problem.observed, -1.0, problem.blur.forward(estimate)), problem.weights
    )


def _refitted(problem: Problem, estimate: Array, sky: Array, unit: Array, steps: Iterable[int]) -> Array:
    """A blend keeps light only on average. These steps give each source its own flux, above the sky or below it.

    Each pixel moves in proportion to how far it stands out of the noise, so they can add no new source.
    """
    backend, blur = problem.backend, problem.blur
    for _ in steps:
        height = abs(backend.combine(1.0, estimate, -1.0, sky))
        height = backend.xp.clip(backend.combine(1.0, height, -1 / FAINT, unit), 0, None)
        change = backend.combine(1.0, blur.forward(height), 1 / FAINT, unit)
        if blur.negative_part:  # or the step could be of any length
            change = backend.combine(1.0, change, 2.0, blur.negative_part.forward(height))
        change = _misfit(problem, estimate) / abs(change)
        estimate = backend.combine(1.0, estimate, 1.0, backend.multiply(blur.adjoint(change), height))
    return estimate


def _conditions(levels: Levels) -> list[Array]:
    """What the perceptron is told of each plane as a whole, kept within the range that it was fitted on."""
    calibration, energy = levels.problem.calibration, levels.problem.blur.energy
    scene, spectrum, noise = calibration.scene, calibration.spectrum, calibration.noise_std
    ratios = (
        (calibration.contrast, 0.5, 2000),
        (noise / levels.sensor_noise, 0.3, 30),
        (scene.clutter / levels.dark_noise, 0.3, 100),
        (levels.dark_noise / noise, 0.03, 3),
        (levels.growth * noise / levels.dark_noise, 0.01, 3),
        (scene.depth, 0.02, 3),
    )
    others = (scene.peakedness, -1, 8), (spectrum.slope, -6, 2), (spectrum.level, -6, 14)
    clipped = [*(np.log(np.clip(*own)) for own in ratios), *(np.clip(*own) for own in others)]
    return [*clipped, calibration.noise_shape.white, log(levels.width), log(energy)]


def _in_slab(levels: Levels, name: str, conditions: list[Array], slab: Slab, *arrays: Array) -> Array:
    *runs, misfit, late_misfit, sky, unit, weights = arrays
    backend, mean, core, part = levels.problem.backend, slab.mean, slab.core, slab.part
    near, close, around = (widths * levels.width for widths in (NEAR, CLOSE, AROUND))
    estimate, early, late = (backend.combine(1.0, part(own), -1.0, part(sky)) for own in runs)
    candidates = [core(estimate), core(early), core(late), mean(late, NEAR), mean(estimate, near)]
    candidates += [mean(late, close), mean(estimate, around)]
    change, advance = (abs(backend.combine(1.0, late, -1.0, own)) for own in (estimate, early))
    del estimate, early
    guides = [mean(late, near), mean(late, around), mean(change, close), mean(change, around), mean(advance, close)]
    guides += [mean(backend.xp.sqrt(abs(late) + 1e-6), close) ** 2]
    del change, advance, late
    misfit, late_misfit, sky, unit = part(misfit), part(late_misfit), core(part(sky)), core(part(unit))
    guides += [mean(misfit, near), mean(late_misfit, near), late_error := mean(abs(late_misfit), close)]
    guides += [mean(abs(misfit), close) - late_error, backend.rescale(sky, -levels.floor, 1.0)]
    guides += [backend.multiply(unit, 4 * mean(part(weights), close)), unit]
    return blend(levels.problem, name, candidates + guides, conditions, sky)


def blend(problem: Problem, name: str, fields: list[Array], conditions: list[Array], sky: Array) -> Array:
    """The candidates among the fields are measured from the sky, which is itself one more."""
    backend, fitted = problem.backend, constants(name)
    rule = BlendRule(*(on_device(backend, name)[part] for part in BlendRule._fields))
    bias = fitted["first_bias"] + sum(map(np.multiply.outer, conditions, fitted["by_condition"]))
    return backend.combine(1.0, backend.blend(fields, rule._replace(first_bias=backend.asarray(bias))), 1.0, sky)


def stages_for(rank: int) -> str:
    return "stack" if rank == 3 else "plane"
