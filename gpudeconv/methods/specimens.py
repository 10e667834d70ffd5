"""`auto` for fluorescence: smoothed Richardson-Lucy, run for as long as the specimen is sparse enough to bear."""

from dataclasses import dataclass
from functools import partial
from math import ceil, prod, sqrt
from typing import NamedTuple

import numpy as np

from ..backends.terms import Array, Scalar
from ..observation.problem import Problem
from ..observation.snapping import snapped_values
from .base import Method, Monitor, option, strength_option
from .lucy_steps import Lucy

KINDS = ("sparse", "mixed", "dense")
SPARSE_FILL, SPARSE_GAIN, DENSE_FILL, DENSE_ROUGHNESS = 0.46, 0.003, 0.04, 0.126
"""The limits of a probe's `Signs` between the kinds; from `fitting/fit_scene_rules.py`."""
_PROBE_STEPS, _SPARSE_STEPS, _DENSE_STEPS = 40, 90, 30
_PROBE_SMOOTHING, _SPARSE_SMOOTHING = 0.1, 0.03  # in roots of photons
_DENSE_SMOOTHING = 0.04  # in roots of the mean light, since a dense specimen's errors do not come from the noise


class Signs(NamedTuple):
    fill: float  # mean(√x)² / mean(x) above the ground: the share that is lit, if all of that were equally bright
    gain: float  # the share by which the residual fell in the probe's last quarter
    roughness: float  # the mean square of the differences between neighbours, over the variance

    @property
    def kind(self) -> str:
        if self.fill > DENSE_FILL and self.roughness < DENSE_ROUGHNESS:
            return "dense"
        return "sparse" if self.fill < SPARSE_FILL and self.gain > SPARSE_GAIN else "mixed"


@dataclass(frozen=True)
class Specimen(Method):
    name = "auto"
    tight_grid = True
    scene: str | None = option(None, str, "the kind of specimen", choices=KINDS)
    strength: float = strength_option()

    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        light = problem.survey.light
        zero, problem.origin = (problem.zero + level / problem.unit for level in (light.zero, light.floor))
        start = partial(Lucy, problem, problem.image, zero, problem.origin)
        photon = snapped_values(sqrt(light.gain / problem.survey.noise_std))
        scene = self.scene or problem.survey.choices.get("scene")
        if scene != "dense":
            lucy = start()
            misfits = [lucy.step(self.strength * _PROBE_SMOOTHING * photon) for _ in monitor.count(_PROBE_STEPS, 0.3)]
            scene = scene or signs_of(problem, lucy.estimate, misfits).kind
        if scene == "sparse":
            for _ in monitor.count(_SPARSE_STEPS):
                lucy.step(self.strength * _SPARSE_SMOOTHING * photon)
        elif scene == "dense":
            level = problem.once("level", lambda: snapped_values(max(-monitor.read(problem.origin), 0.0)))
            lucy, smoothing = start(), max(_DENSE_SMOOTHING * sqrt(level), 3 * _PROBE_SMOOTHING * photon)
            for _ in monitor.count(_DENSE_STEPS):
                lucy.step(self.strength * smoothing)
        monitor.scene = scene
        return lucy.estimate


def signs_of(problem: Problem, estimate: Array, misfits: list[Scalar]) -> Signs:
    backend, inside = problem.backend, estimate[problem.grid.inside]
    stride = ceil((prod(inside.shape) / 300_000) ** (1 / inside.ndim))
    values = backend.to_host(inside[(slice(None, None, stride),) * inside.ndim]).astype(np.float64)
    lit = np.maximum(values - np.percentile(values, 20), 1e-9)
    before, after = (float(backend.to_host(misfits[step])) for step in (3 * len(misfits) // 4, -1))
    steps = (
        inside[(slice(None),) * axis + (slice(1, None),)] - inside[(slice(None),) * axis + (slice(-1),)]
        for axis in range(inside.ndim)
    )
    roughness = sum(float(backend.to_host((step * step).sum())) for step in steps) / (inside.ndim * prod(inside.shape))
    return Signs(
        np.sqrt(lit).mean() ** 2 / lit.mean(), 1 - after / max(before, 1e-30), roughness / (values.var() + 1e-30)
    )
