"""`auto` for bright, compact light above a dimmer scene: stars, galaxies' cores, spots, filaments and lamps.

The natural prior rings round such light, and Richardson-Lucy is noisy everywhere else. So each *stage* runs
Richardson-Lucy above a floor, and then *blends*: a fitted perceptron weighs that run against the estimate so far, pixel
by pixel. The weights are positive and sum to 1, so it can choose but cannot draw. `fitting/fit_blends.py` fits them.

A plane has two stages, and its estimate so far is the first pass's. A stack has one stage, after an *opening*.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from math import ceil, prod
from typing import NamedTuple, cast

import numpy as np

from ...arrays.types import Array
from ...backends.calls import Later, ToDevice
from ...backends.terms import BLEND_FIELDS, BlendRule, Box
from ...estimation.calibration import Calibration
from ...estimation.scene import SCENES
from ...model.blur import UniformBlur
from ..base import Method, option, strength_option
from ..problem import Problem, Solution
from ..progress import Progress
from .blend_inputs import Candidates, Conditions, Fields, Misfits, conditions_of, fields_in, index_of
from .fitted import constants, on_device
from .flux import REFIT_STEPS, made_whole, margin_doubt, matched, refilled, refitted, with_hollows, with_plain_margin
from .levels import Levels, Noises, level_table, width_of
from .natural import Natural, polished
from .resolution import point_doubt, widened, with_soft_faint_points
from .runs import Run, snapshots_of
from .schedule import Schedule, schedule_for

STAGES = {
    "plane": (
        Run(early=8, late=16, smoothing=0.12),
        Run(early=12, late=28, smoothing=0.024),
    ),
    "stack": (Run(early=12, late=12, smoothing=0.02, every=2, head_start=60),),
}
"""The run of each stage, set by hand. The constants of their blends are named `plane_1`, `plane_2` and `stack_1`."""

# A stack's opening is this run, and then so many of the natural prior's last stages. Both were set by hand.
_OPENING_RUN = Run(early=4, late=4, smoothing=0.12, every=2, head_start=20)
_POLISHING_STAGES = 4

# A blend has 20 fields, so where memory counts it is made in slabs. Both were set by hand.
_SLABS = 16
LEAST_IN_SLABS = 500_000  # pixels of a plane


class _Opening(NamedTuple):
    """What the device needs for a stack's first estimate."""

    run_steps: Iterator[int]
    schedule: Schedule
    polishing_steps: Iterator[int]


class _Stage(NamedTuple):
    """What the device needs for one run and its blend."""

    name: str  # of the blend's constants
    run: Run
    steps: Iterator[int]
    bias: Array  # of the perceptron's first layer, for each plane


class _Work(NamedTuple):
    """All that the host settles before the device starts."""

    level_table: Array
    strength: float
    opening: _Opening | None
    opening_share: Array | None  # of each plane's result, that is the opening's estimate; None if all are 0
    stages: list[_Stage]
    refit_steps: Iterator[int] | None  # a stack has none
    starriness: Array | None  # None if no plane has any
    point_doubt: Array | None  # likewise
    margin_doubt: Array | None  # likewise
    slabs: list[Box]


class _Blended(NamedTuple):
    """The last stage's result, with what it was measured against."""

    estimate: Array
    sky: Array
    unit: Array
    opened: Array | None  # a stack's first estimate, if that has a share in the result


class BlendInputs(NamedTuple):
    """All that one stage's blend is shown. The images cover what is known of the grid."""

    fields: Fields
    sky: Array
    conditions: Conditions


@dataclass(frozen=True)
class CompactLight(Method):
    """The second pass of `auto`. Its problem holds the first pass's result as `earlier`."""

    name = "auto"
    fills_borders = False
    scene: str | None = option(None, str, "the kind of scene to lean towards", choices=SCENES)
    strength: float = strength_option()

    def margins(self, rank: int) -> tuple[float | None, ...]:
        """A widefield PSF fades sideways, so there opposite borders can share a margin. In depth it does not fade."""
        return (1.0, 0.5, 0.5) if rank == 3 else super().margins(rank)

    def grid_multiple(self, rank: int) -> int:
        return Natural().grid_multiple(rank)

    def blur_kind(self, blur: UniformBlur) -> Hashable:
        """Local means are sized by the PSF's width. A stack's steps are designed for its very PSF."""
        return blur if len(blur.shape) == 3 else (super().blur_kind(blur), width_of(blur))

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        work = self._work(problem, progress)
        return Solution(Later(_restored, problem.sent, work), _steps_for(len(problem.shape)))

    def blend_inputs(self, problem: Problem, name: str) -> BlendInputs:
        """Run as `solve` does up to the blend with these constants, and return what that would be shown. For a fit."""
        work = self._work(problem, Progress(None))
        stage = [stage.name for stage in work.stages].index(name)
        fields, sky = problem.backend.replay(_fields_and_sky, problem.sent, work, stage)
        return BlendInputs(fields, sky, conditions_of(problem, Noises.of(problem), self.scene))

    def _work(self, problem: Problem, progress: Progress) -> _Work:
        rank = len(problem.shape)
        all_steps = _steps_for(rank)
        steps_so_far = 0

        def next_loop(steps: int) -> Iterator[int]:
            nonlocal steps_so_far
            steps_so_far += steps
            return cast(Iterator[int], progress.count(steps, steps_so_far / all_steps))  # as the replay hands it on

        opening = None
        if rank == 3:
            schedule = schedule_for(problem._replace(variance=None), self.strength, last=_POLISHING_STAGES)
            opening = _Opening(next_loop(_OPENING_RUN.steps), schedule, next_loop(_POLISHING_STAGES))

        calibration = problem.calibration
        noises = Noises.of(problem)
        conditions = conditions_of(problem, noises, self.scene)
        family = stages_for(rank)
        stages = [
            _Stage(name, run, next_loop(run.steps), ToDevice(_bias(name, conditions)))
            for name, run in zip(blend_names(family), STAGES[family])
        ]
        return _Work(
            level_table=ToDevice(level_table(problem, noises)),
            strength=self.strength,
            opening=opening,
            opening_share=_sent_if_any((1 - calibration.compactness) * replaces_first_pass(calibration, rank)),
            stages=stages,
            refit_steps=None if rank == 3 else next_loop(REFIT_STEPS),
            starriness=None if rank == 3 else _sent_if_any(calibration.scene.starriness),
            point_doubt=_sent_if_any(point_doubt(calibration)),
            margin_doubt=_sent_if_any(margin_doubt(calibration)),
            slabs=_slabs(problem),
        )


# On the host


def replaces_first_pass(calibration: Calibration, rank: int) -> np.ndarray:
    """Which planes need no first pass. A stack's opening ends with the natural prior, from a better start."""
    return (calibration.compactness > 0) & ~calibration.joined & (rank == 3)


def stages_for(rank: int) -> str:
    """The key in `STAGES` for images with so many axes. Signals take those of planes."""
    return "stack" if rank == 3 else "plane"


def blend_names(family: str) -> list[str]:
    """The name of each stage's constants, for a key in `STAGES`."""
    return [f"{family}_{number}" for number, _ in enumerate(STAGES[family], 1)]


def _steps_for(rank: int) -> int:
    """How many steps the whole pass counts."""
    beside_stages = _OPENING_RUN.steps + _POLISHING_STAGES if rank == 3 else REFIT_STEPS
    return beside_stages + sum(run.steps for run in STAGES[stages_for(rank)])


def _bias(name: str, conditions: Conditions) -> np.ndarray:
    """Each plane's bias in a perceptron's first layer, which is linear in the conditions."""
    fitted = constants(name)
    terms = [np.asarray(condition)[..., None] * row for condition, row in zip(conditions, fitted["by_condition"])]
    return fitted["first_bias"] + sum(terms)


def _sent_if_any(shares: np.ndarray) -> Array | None:
    """Each plane's share in a step, or None if that can be left out."""
    return ToDevice(shares) if shares.any() else None


def _known_box(problem: Problem) -> Box:
    """The part of the grid of which anything is known."""
    return tuple((0, axis.length if axis.known else axis.seen) for axis in problem.grid.axes)


def _slabs(problem: Problem) -> list[Box]:
    """The boxes in which a blend is made: the known part of the grid, whole or cut across its longest axis."""
    box = _known_box(problem)
    pixels = prod(problem.shape)
    field_bytes = BLEND_FIELDS * problem.planes * pixels * problem.backend.dtype.itemsize
    if pixels < LEAST_IN_SLABS or problem.backend.can_spare(field_bytes):
        return [box]
    lengths = [stop for _, stop in box]
    length = max(lengths)
    axis = lengths.index(length)
    thickness = ceil(length / _SLABS)
    spans = [(start, min(start + thickness, length)) for start in range(0, length, thickness)]
    return [(*box[:axis], span, *box[axis + 1 :]) for span in spans]


# On the device. A stage's images are never named outside the function that uses them, since the next needs their room.


def _restored(problem: Problem, work: _Work) -> Array:
    """The whole pass: every stage, then each source's flux and least width, then the lower bound and the total."""
    levels = Levels(problem, work.level_table, work.strength)
    estimate, sky, unit, opened = _last_blend(levels, work)
    if work.margin_doubt is not None:
        estimate = with_plain_margin(levels, estimate, work.margin_doubt)
    if work.refit_steps is None:
        estimate = refilled(levels, estimate, sky, unit)
    else:
        estimate = refitted(problem, estimate, sky, unit, work.refit_steps)
    if work.starriness is not None:
        estimate = with_soft_faint_points(levels, estimate, sky, unit, work.starriness)
    if work.point_doubt is not None:
        estimate = widened(levels, estimate, work.point_doubt)
    least = levels.least(sky, unit)
    if work.opening is None:
        estimate = with_hollows(levels, estimate, levels.hollowness(least, sky, unit))
    del sky, unit
    estimate = problem.backend.xp.maximum(estimate, least)
    estimate = matched(levels, estimate, least)
    if work.opening_share is None or opened is None:
        return estimate
    return problem.backend.combine(1 - work.opening_share, estimate, work.opening_share, opened)


def _last_blend(levels: Levels, work: _Work) -> _Blended:
    """Do every stage. A stack's spots are then made whole, while its candidates are at hand."""
    candidates = _candidates_at(levels, work, len(work.stages) - 1)
    estimate = _blended(levels, work.stages[-1], candidates, work.slabs)
    earlier, _, late, sky, unit = candidates
    del candidates, _
    if work.opening is not None:
        late = levels.problem.backend.combine(1.0, late, -1.0, earlier)
        estimate = made_whole(levels, estimate, earlier, late, unit)
    return _Blended(estimate, sky, unit, None if work.opening_share is None else earlier)


def _fields_and_sky(problem: Problem, work: _Work, stage: int) -> tuple[Fields, Array]:
    """What the blend of one stage would be shown, in one piece."""
    levels = Levels(problem, work.level_table, work.strength)
    candidates = _candidates_at(levels, work, stage)
    box = _known_box(problem)
    fields = fields_in(box, levels, candidates, Misfits.of(problem, candidates), problem.weights)
    return fields, candidates.sky[index_of(box)]


def _candidates_at(levels: Levels, work: _Work, stage: int) -> Candidates:
    """Do everything that comes before the blend of one stage, counted from 0."""
    estimate = None if work.opening is None else _opened(levels, work.opening)
    for earlier in work.stages[:stage]:
        estimate = _blended(levels, earlier, _candidates(levels, earlier, estimate), work.slabs)
    return _candidates(levels, work.stages[stage], estimate)


def _opened(levels: Levels, opening: _Opening) -> Array:
    """A stack's first estimate: a short run, polished by the natural prior."""
    problem = levels.problem
    estimate = snapshots_of(_OPENING_RUN, levels, None, opening.run_steps).late
    estimate = problem.backend.rescale(estimate, levels.floor, 1.0)
    return polished(problem, opening.schedule, estimate, opening.polishing_steps)


def _candidates(levels: Levels, stage: _Stage, estimate: Array | None) -> Candidates:
    """Make a stage's run, and add back what it ran above.

    Without an estimate it starts afresh, above the image's floor, and is weighed against the first pass's result. With
    one it goes on from that, above a base just under the local sky.
    """
    problem = levels.problem
    backend = problem.backend
    early, late = snapshots_of(stage.run, levels, estimate, stage.steps)
    unit = levels.unit()
    if estimate is None:
        sky = levels.sky(problem.observed, unit)
        estimate = problem.earlier_estimate()
        early = backend.rescale(early, levels.floor, 1.0)
        late = backend.rescale(late, levels.floor, 1.0)
    else:
        sky = levels.sky(estimate, unit)
        base = levels.base(sky, estimate, unit)
        early = backend.combine(1.0, base, 1.0, early)
        late = backend.combine(1.0, base, 1.0, late)
    return Candidates(estimate, early, late, sky, unit)


def _blended(levels: Levels, stage: _Stage, candidates: Candidates, slabs: list[Box]) -> Array:
    """Blend a stage's candidates, slab by slab. Where nothing is known of the grid, the late run stands."""
    problem = levels.problem
    misfits = Misfits.of(problem, candidates)
    estimate = problem.backend.rescale(candidates.late, 0.0, 1.0)  # a copy
    weights = problem.weights

    def blended_in(slab: Box) -> Array:
        fields = fields_in(slab, levels, candidates, misfits, weights)
        return blend(problem, stage.name, fields, stage.bias, candidates.sky[index_of(slab)])

    for slab in slabs:
        estimate[index_of(slab)] = blended_in(slab)
    return estimate


def blend(problem: Problem, name: str, fields: Fields, bias: Array, sky: Array) -> Array:
    """The perceptron's weighted mean of the candidates. They are measured from the sky, which is itself one more."""
    backend = problem.backend
    fitted = on_device(backend, name)
    rule = BlendRule(*(fitted[part] for part in BlendRule._fields))._replace(first_bias=bias)
    return backend.combine(1.0, backend.blend(list(fields), rule), 1.0, sky)
