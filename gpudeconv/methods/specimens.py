"""`auto` for fluorescence: smoothed Richardson-Lucy, run for as long as the specimen is sparse enough to bear."""

from dataclasses import dataclass
from functools import partial
from math import sqrt

from ..backends.terms import Array
from ..observation.problem import Problem
from ..observation.snapping import snapped_values
from .base import Method, Monitor, option, strength_option
from .lucy_steps import Lucy

STEPS = {"dense": 16, "mixed": 40, "sparse": 150}
SPARSE_BELOW, DENSE_ABOVE = 0.3, 0.45
"""The limits of `fill_of` between the three kinds; from `fitting/fit_scene_rules.py`."""
_EARLY_SMOOTHING, _LATE_SMOOTHING = 0.1, 0.03  # in roots of photons


@dataclass(frozen=True)
class Specimen(Method):
    name = "auto"
    tight_grid = True
    scene: str | None = option(None, str, "the kind of specimen", choices=tuple(STEPS))
    strength: float = strength_option()

    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        light = problem.survey.light
        zero, problem.origin = (problem.zero + level / problem.unit for level in (light.zero, light.floor))
        lucy, scene = (
            Lucy(problem, problem.image, zero, problem.origin),
            self.scene or problem.survey.choices.get("scene"),
        )
        root_of_photon = self.strength * snapped_values(sqrt(light.gain / problem.survey.noise_std))
        estimates = {}
        for step in monitor.count(STEPS["sparse"]):
            lucy.step(root_of_photon * (_EARLY_SMOOTHING if step <= STEPS["mixed"] else _LATE_SMOOTHING))
            estimates.update({kind: lucy.estimate for kind, steps in STEPS.items() if steps == step})
            if scene is None and step == STEPS["mixed"]:
                scene = problem.once("scene", partial(_kind_of, problem, lucy.estimate))
            if scene in estimates:
                break
        monitor.scene = scene or "sparse"
        return estimates[monitor.scene]


def fill_of(problem: Problem, estimate: Array) -> float:
    """mean(√x)² / mean(x): the share of the frame that is lit, if all that is lit were equally bright."""
    inside = estimate[problem.grid.inside]
    return float(problem.backend.to_host(problem.backend.xp.sqrt(inside).mean() ** 2 / inside.mean()))


def _kind_of(problem: Problem, estimate: Array) -> str:
    fill = fill_of(problem, estimate)
    return "sparse" if fill < SPARSE_BELOW else "dense" if fill > DENSE_ABOVE else "mixed"
