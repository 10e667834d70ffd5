"""`auto` for bright, compact light above a dimmer scene: stars, galaxies' cores, spots, filaments and lamps.

The natural prior rings round such light, and Richardson-Lucy is noisy everywhere else. So each stage runs
Richardson-Lucy above a floor, and a fitted perceptron weighs that run against the estimate so far, pixel by pixel. The
weights are positive and sum to 1, so it can choose but cannot draw. `fitting/fit_blends.py` fits them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from math import ceil, log, prod
from typing import Any

import numpy as np

from ...arrays.types import Array
from ...backends.calls import Later, ToDevice
from ...backends.terms import BLEND_FIELDS, BlendRule, Box, MeanOf
from ...estimation.scene import SCENES
from ..base import Method, option, strength_option
from ..problem import Problem, Solution
from ..progress import Progress
from .fitted import constants, on_device
from .levels import AROUND, CLOSE, FAINT, NEAR, Levels, Noises, width_of
from .natural import Natural, Schedule, polished, schedule_for
from .runs import Run, states_of

STAGES = {  # by the name of their constants
    "plane": (Run(8, 16, 0.12), Run(12, 28, 0.024)),
    "stack": (Run(12, 12, 0.02, 2, 60),),
}
_OPENING = Run(4, 4, 0.12, 2, 20)  # a stack's first estimate is from this run
_POLISHING = 4  # and then from so many stages of the natural prior
_REFIT_STEPS = 3
_SLABS = 16  # a blend has 20 fields, so where memory counts it is made a part at a time
LEAST_IN_SLABS = 500_000  # pixels of a plane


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
        return Natural().grid_multiple(rank)

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        name, noises, opens = stages_for(len(problem.shape)), Noises(problem), len(problem.shape) == 3
        counts = [*[_OPENING.steps, _POLISHING] * opens, *(run.steps for run in STAGES[name]), _REFIT_STEPS]
        loops = [progress.count(own, done / sum(counts)) for own, done in zip(counts, accumulate(counts))]
        conditions = [*conditions_of(problem, noises), *(self.scene == kind for kind in SCENES[1:])]
        biases = [ToDevice(_bias(f"{name}_{number + 1}", conditions)) for number in range(len(STAGES[name]))]
        schedule = schedule_for(problem._replace(variance=None), self.strength, _POLISHING) if opens else None
        slabs = list(_slabs(problem))
        staged = Later(self._staged, problem.sent, ToDevice(noises.table), biases, schedule, loops, slabs)
        return Solution(staged, sum(counts))

    def _staged(
        self,
        problem: Problem,
        table: Array,
        biases: list[Array],
        schedule: Schedule | None,
        loops: list[Any],
        slabs: list[Box],
    ) -> Array:
        """The first run starts afresh, above the image's floor. The others go on, above the local sky."""
        backend, levels, estimate = problem.backend, Levels(problem, table, self.strength), None
        name, steps = stages_for(len(problem.shape)), iter(loops)
        if schedule is not None:
            estimate = backend.rescale(states_of(_OPENING, levels, None, next(steps))[1], levels.floor, 1.0)
            estimate = polished(problem, schedule, estimate, next(steps))
        for number, run in enumerate(STAGES[name], 1):
            early, late = states_of(run, levels, estimate, next(steps))
            sky = levels.sky(problem.observed if estimate is None else estimate, unit := levels.unit())
            if estimate is None:
                estimate, on_base = problem.earlier_estimate(), partial(backend.rescale, shift=levels.floor, factor=1.0)
            else:
                on_base = partial(backend.combine, 1.0, levels.base(sky, estimate, unit), 1.0)
            early = on_base(early)
            late = on_base(late)
            del on_base
            bias = biases[number - 1]
            estimate = self._blended(levels, slabs, f"{name}_{number}", bias, sky, unit, estimate, early, late)
            del early, late
            if number == len(STAGES[name]):
                estimate = _refitted(problem, estimate, sky, unit, next(steps))
                estimate = backend.xp.maximum(estimate, levels.least(sky, unit))
            del sky, unit  # the next run needs their room, so it makes its own and lets them go
        return estimate

    def _blended(
        self, levels: Levels, slabs: list[Box], name: str, bias: Array, sky: Array, unit: Array, *runs: Array
    ) -> Array:
        """The runs are the estimate so far, and Richardson-Lucy's early and late ones."""
        problem, misfits = levels.problem, [levels.problem.misfit(run) for run in runs[::2]]
        blended, weights = problem.backend.rescale(runs[2], 0.0, 1.0), problem.weights  # past the frame, the late run
        for box in slabs:
            fields = _fields(levels, box, *runs, *misfits, sky, unit, weights)
            blended[_index(box)] = blend(problem, name, fields, bias, sky[_index(box)])
            del fields
        return blended


def _slabs(problem: Problem) -> Iterator[Box]:
    """They cover what is known of the grid, and are cut across its longest axis."""
    box = [(0, axis.length if axis.known else axis.seen) for axis in problem.grid.axes]
    longest = box.index(max(box))
    rows = box[longest][1]
    pixels = prod(problem.shape)
    field_bytes = BLEND_FIELDS * problem.planes * pixels * problem.backend.dtype.itemsize
    step = rows if pixels < LEAST_IN_SLABS or problem.backend.can_spare(field_bytes) else ceil(rows / _SLABS)
    for start in range(0, rows, step):
        box[longest] = start, min(start + step, rows)
        yield tuple(box)


def _index(box: Box) -> tuple[slice, ...]:
    return slice(None), *(slice(*own) for own in box)


def _refitted(problem: Problem, estimate: Array, sky: Array, unit: Array, steps: Iterable[int]) -> Array:
    """A blend keeps light only on average. These steps give each source its own flux, above the sky or below it.

    Each pixel moves in proportion to how far it stands out of the noise, so they can add no new source.
    """
    backend, blur, rows = problem.backend, problem.blur, problem.rows
    for _ in steps:
        height = abs(backend.combine(1.0, estimate, -1.0, sky))
        height = backend.xp.clip(backend.combine(1.0, height, -1 / FAINT, unit), 0, None)
        change = backend.combine(1.0, blur.forward(height, rows), 1 / FAINT, unit)
        if blur.negative_part:  # or the step could be of any length
            change = backend.combine(1.0, change, 2.0, blur.negative_part.forward(height, rows))
        change = problem.misfit(estimate) / abs(change)
        estimate = backend.combine(1.0, estimate, 1.0, backend.multiply(blur.adjoint(change, rows), height))
    return estimate


def conditions_of(problem: Problem, noises: Noises) -> list[Array]:
    """What the perceptron is told of each plane as a whole, kept within the range that it was fitted on."""
    calibration, energy = problem.calibration, problem.blur.energy
    scene, spectrum, noise = calibration.scene, calibration.spectrum, calibration.noise_std
    ratios = (
        (calibration.contrast, 0.5, 2000),
        (noise / noises.sensor, 0.3, 30),
        (scene.clutter / noises.dark, 0.3, 100),
        (noises.dark / noise, 0.03, 3),
        (noises.growth * noise / noises.dark, 0.01, 3),
        (scene.depth, 0.02, 3),
    )
    others = (scene.peakedness, -1, 8), (spectrum.slope, -6, 2), (spectrum.level, -6, 14)
    clipped = [*(np.log(np.clip(*own)) for own in ratios), *(np.clip(*own) for own in others)]
    return [*clipped, calibration.noise_shape.white, log(width_of(problem.blur)), log(energy)]


def _bias(name: str, conditions: list[Array]) -> np.ndarray:
    fitted = constants(name)
    return fitted["first_bias"] + sum(map(np.multiply.outer, conditions, fitted["by_condition"]))


def _fields(levels: Levels, box: Box, *arrays: Array) -> list[Array]:
    """A blend's candidates and guides in a box."""
    (estimate, early, late, misfit, late_misfit, sky, unit, weights), backend = arrays, levels.problem.backend
    near, close, around = (widths * levels.width for widths in (NEAR, CLOSE, AROUND))
    own_sky, unit, size = backend.asarray(sky[_index(box)]), backend.asarray(unit[_index(box)]), MeanOf.MAGNITUDE

    def mean(x: Array, deviation: float, less: Array = None, kind: MeanOf = MeanOf.VALUE) -> Array:
        return backend.local_mean(x, deviation, box, less, kind)

    fields = [own[_index(box)] - own_sky for own in (estimate, early, late)]
    fields += [mean(late, NEAR, sky), mean(estimate, near, sky), mean(late, close, sky), mean(estimate, around, sky)]
    fields += [mean(late, near, sky), mean(late, around, sky), mean(late, close, estimate, size)]
    fields += [
        mean(late, around, estimate, size),
        mean(late, close, early, size),
        mean(late, close, sky, MeanOf.ROOT) ** 2,
    ]
    fields += [mean(misfit, near), mean(late_misfit, near), late_error := mean(late_misfit, close, None, size)]
    fields += [mean(misfit, close, None, size) - late_error, backend.rescale(own_sky, -levels.floor, 1.0)]
    return [*fields, backend.multiply(unit, 4 * mean(weights, close)), unit]


def blend(problem: Problem, name: str, fields: list[Array], bias: Array, sky: Array) -> Array:
    """The candidates among the fields are measured from the sky, which is itself one more."""
    backend = problem.backend
    rule = BlendRule(*(on_device(backend, name)[part] for part in BlendRule._fields))
    return backend.combine(1.0, backend.blend(fields, rule._replace(first_bias=bias)), 1.0, sky)


def stages_for(rank: int) -> str:
    return "stack" if rank == 3 else "plane"
