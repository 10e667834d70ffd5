"""`auto` for photon counts: Richardson-Lucy at several stages and smoothings, blended pixel by pixel.

Spots need many steps, and dense matter is ruined by them. Most specimens hold both, so no one stopping point serves.
"""

from dataclasses import dataclass
from functools import partial
from math import ceil, log, prod
from typing import Any, NamedTuple

import numpy as np

from ...backends.batches import by_class, objects
from ...backends.terms import FAINT, Array, along, flat
from ...model.snapping import rounded, snapped
from ..base import Method, option, strength_option
from ..iteration import Progress
from ..lucy_steps import Lucy, Start
from ..problem import Problem, Solution
from .blend import blend
from .local_means import Slab, in_slabs
from .natural import Natural, restore_part

KINDS = ("sparse", "mixed", "dense")
SPARSE_FILL, SPARSE_ROUGHNESS, DENSE_FILL, DENSE_ROUGHNESS = 0.64, 0.251, 0.28, 0.05
"""The limits of a probe's `Signs` between the kinds; from `fitting/fit_scene_rules.py`."""
_EARLY_STEPS, _PROBE_STEPS, _FLAT_STEPS = 15, 40, 30
_LAST_STEPS = {"sparse": 90, "mixed": 35, "dense": 15}
_PROBE_SMOOTHING, _SPARSE_SMOOTHING = 0.1, 0.03  # in roots of photons
_FLAT_SMOOTHING = 0.04  # in roots of the mean light, since a dense specimen's errors do not come from the noise
_PROBE_EDGE = 3.0  # likewise: larger differences are spared. A longer run would sharpen them into spikes
_NEAR, _AROUND, _FAR = 1.0, 2.5, 7.0  # the deviations, in pixels, of the local means that guide the blend
_SPOT_PROMINENCE = 1.6  # its mean around over its mean far; one twice as prominent counts as a spot outright


class Signs(NamedTuple):
    """What each plane's probe shows."""

    fill: np.ndarray  # mean(√x)² / mean(x) above the background: the share that is lit, if all were equally bright
    fall: np.ndarray  # the share by which the residual fell in the probe's last quarter
    roughness: np.ndarray  # the mean square of the differences between neighbours, over the variance
    misfit: np.ndarray  # χ² for a pixel

    @property
    def kinds(self) -> list[str]:
        dense = (self.fill > DENSE_FILL) & (self.roughness < DENSE_ROUGHNESS)
        sparse = (self.fill < SPARSE_FILL) & (self.roughness > SPARSE_ROUGHNESS)
        return np.select([dense, sparse], ["dense", "sparse"], "mixed").tolist()

    def conditions(self, *other_misfits: np.ndarray) -> list[np.ndarray]:
        """With how much better than the probe other runs fit, which tells detail that was found from noise."""
        logs = np.log(np.clip([self.fill, self.roughness, self.misfit], [[1e-3], [1e-3], [0.5]], [[1], [4], [10]]))
        falls = [self.fall, *(np.log(self.misfit / other) for other in other_misfits)]
        return [*logs, *np.arcsinh(np.clip(falls, -2, 2) / 0.01)]


class Tuning(NamedTuple):
    """What is measured on the way, and must be the same in every tile. Each is None until then."""

    level: Any = None  # of the mean above the floor
    conditions: Any = None  # for the blend
    contrast: Any = None
    background: Any = None


class _Counts(NamedTuple):
    """The levels of no counts and of the floor in the problem's units, and the root of one photon."""

    zero: Array
    floor: Array
    photon: np.ndarray

    def lucy(self, problem: Problem, start: Start | None = None) -> Lucy:
        return Lucy(problem, problem.observed, self.zero, self.floor, start)

    def misfit(self, problem: Problem, lucy: Lucy) -> np.ndarray:
        return snapped(problem.backend.read(lucy.chi_square())[0] / (self.photon**2 * problem.noisy_pixels) + 1e-3, 512)


@dataclass(frozen=True)
class Specimen(Method):
    name = "auto"
    fills_borders = False
    scene: str | None = option(None, str, "the kind of specimen", choices=KINDS)
    strength: float = strength_option()

    def margins(self, rank: int) -> tuple[float | None, ...]:
        """A widefield PSF fades sideways, so there opposite borders can share a margin. In depth it does not fade."""
        return (1.0, 0.5, 0.5) if rank == 3 else super().margins(rank)

    def grid_multiple(self, rank: int) -> int:
        return 1 if rank == 3 else Natural().grid_multiple(rank)

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        backend, camera, noise = problem.backend, problem.calibration.camera, problem.calibration.noise_std
        zero, floor = (problem.zero + backend.asarray(level) / problem.unit for level in (camera.zero, camera.floor))
        counts = _Counts(zero, floor, snapped(np.sqrt(camera.gain / noise)))
        blended, last, solution = self._blended(problem, counts, progress)
        estimate = in_slabs(backend, _FAR, partial(_with_spots_of, backend.xp), blended, last, problem.weights)
        return solution._replace(estimate=estimate, origin=floor)

    def _blended(self, problem: Problem, counts: _Counts, progress: Progress) -> tuple[Array, Array, Solution]:
        """The blend, the longest run, and what was settled."""
        backend, tuning, floor = problem.backend, problem.tuning or Tuning(), counts.floor
        if tuning.level is None:
            tuning = tuning._replace(level=np.maximum(snapped(-backend.read(counts.floor)[0]), 1e-3))
        runs, conditions, kinds = self._runs(problem, counts, tuning.level, progress)
        steps, contrast = np.array([_FLAT_STEPS + _PROBE_STEPS + _LAST_STEPS[kind] for kind in kinds]), None
        if len(problem.shape) < 3:  # photographs count photons too
            strength, part = np.full(problem.planes, self.strength), progress.part(0.05)
            runs[3:], contrast = _natural(problem, floor, tuning.contrast, strength, part)
            steps += part.steps
        observed = backend.rescale(problem.observed, -floor, 1.0)
        if tuning.conditions is None:
            tuning = Tuning(tuning.level, conditions, contrast, _background(problem, observed, runs[2]))
        blended = in_slabs(backend, _FAR, partial(_blended, problem, tuning), observed, problem.weights, *runs)
        return blended, runs[0], Solution(None, steps, tuning=tuning, scene=objects(kinds))

    def _runs(self, problem: Problem, counts: _Counts, level: np.ndarray, progress: Progress) -> tuple[Any, ...]:
        """The last, probing, flat and (in a stack) early estimates; the blend's conditions; and the scenes' kinds."""
        heavily = np.maximum(_FLAT_SMOOTHING * np.sqrt(level), 3 * _PROBE_SMOOTHING * counts.photon)
        flat, flat_misfit = self._run(problem, counts, None, heavily, progress.part(0.2), _FLAT_STEPS)
        probe, early, signs = self._probe(problem, counts, progress.part(0.25))
        kinds = [self.scene] * problem.planes if self.scene else signs.kinds

        def finished(kind: str, problem: Problem, counts: _Counts, probe: Start, flat: Array) -> tuple[Array, Array]:
            start, part = Start(flat) if kind == "dense" else probe, progress.part(0.5 * problem.planes / len(kinds))
            smoothing = (_SPARSE_SMOOTHING if kind == "sparse" else _PROBE_SMOOTHING) * counts.photon
            return self._run(problem, counts, start, smoothing, part, _LAST_STEPS[kind])

        last, last_misfit = by_class(problem.backend, kinds, finished, problem, counts, probe, flat)
        conditions = [*signs.conditions(flat_misfit, last_misfit), np.log(counts.photon), np.log(level)]
        conditions += [np.equal(kinds, kind) for kind in KINDS]
        return [last, probe.estimate, flat, *early], np.transpose(conditions), kinds

    def _smoothing(self, problem: Problem, amount: np.ndarray) -> Array:
        return problem.backend.asarray(self.strength * amount * 2 ** (-len(problem.shape) / 2))

    def _run(
        self, problem: Problem, counts: _Counts, start: Start | None, amount: np.ndarray, progress: Progress, steps: int
    ) -> tuple[Array, np.ndarray]:
        lucy = counts.lucy(problem, start)
        return lucy.advance(progress.count(steps), self._smoothing(problem, amount)), counts.misfit(problem, lucy)

    def _probe(self, problem: Problem, counts: _Counts, progress: Progress) -> tuple[Start, list[Array], Signs]:
        lucy = counts.lucy(problem)
        smoothing = self._smoothing(problem, _PROBE_SMOOTHING * counts.photon)
        advance = partial(lucy.advance, smoothing=smoothing, edge=problem.backend.asarray(_PROBE_EDGE * counts.photon))
        early = [advance(progress.count(_EARLY_STEPS, 0.4))][: len(problem.shape) == 3]
        advance(progress.count(3 * _PROBE_STEPS // 4 - _EARLY_STEPS, 0.75))
        before = counts.misfit(problem, lucy)
        estimate = advance(progress.count(_PROBE_STEPS // 4))
        return lucy.state, early, signs_of(problem, estimate, before, counts.misfit(problem, lucy))


def _natural(problem: Problem, floor: Array, contrast: Any, strength: Array, progress: Progress) -> tuple[Any, Any]:
    estimate, contrast = restore_part(
        problem, problem.backend.rescale(problem.image, 0.0, 1.0), contrast, strength, False, progress
    )
    return [problem.backend.rescale(estimate, -floor, 1.0)], contrast


def _blended(problem: Problem, tuning: Tuning, slab: Slab, observed: Array, weights: Array, *runs: Array) -> Array:
    backend, mean, (last, probe, flat, _) = problem.backend, slab.mean, runs
    guides = [mean(x, _AROUND) for x in (observed, last, flat)]
    nothing = backend.zeros(tuple(guides[0].shape))
    guides += [mean(abs(last - flat), _AROUND), mean(abs(last - probe), _AROUND), nothing + mean(weights, _AROUND)]
    guides += [mean(last, _FAR), mean(backend.xp.sqrt(last), _FAR) ** 2]
    candidates = [*map(slab.core, runs), mean(last, _NEAR), mean(probe, _AROUND), mean(flat, _FAR)]
    candidates += [nothing + problem.each(tuning.background)]
    conditions = [*tuning.conditions.T, rounded(log(problem.blur.energy))]
    return blend(problem, "stack" if len(problem.shape) == 3 else "plane", candidates, guides, conditions)


def _with_spots_of(xp: Any, slab: Slab, blended: Array, last: Array, weights: Array) -> Array:
    """A blend does not conserve light. So what stands well above its surroundings is taken from the longest run."""
    ours, surroundings = (abs(slab.mean(blended, deviation)) + FAINT for deviation in (_AROUND, _FAR))
    prominent = xp.clip(ours / (_SPOT_PROMINENCE * surroundings) - 1, 0, 1)
    inner = xp.clip(20 * (slab.mean(weights, _AROUND) - 0.93), 0, 1)  # a long run errs at the borders
    return slab.core(blended) + prominent * inner * slab.core(last - blended)


def _sampled(problem: Problem, on_grid: Array) -> Array:
    image = on_grid[problem.grid.inside]
    stride = ceil((prod(image.shape[1:]) / 300_000) ** (1 / len(problem.shape)))
    return flat(image[:, *[slice(None, None, stride)] * len(problem.shape)])


def _background(problem: Problem, observed: Array, restored: Array) -> np.ndarray:
    """What is left of the image's darkest part once its haze is gone. What lies under that is a dark ring."""
    mean = Slab(problem.backend, problem.shape).mean
    observed, restored = problem.backend.read(*(_sampled(problem, mean(x, _AROUND)) for x in (observed, restored)))
    darkest = observed <= np.percentile(observed, 5, 1, keepdims=True)
    return snapped(np.array([np.median(own[dark]) for own, dark in zip(restored, darkest)]), 16)


def signs_of(problem: Problem, estimate: Array, earlier_misfit: np.ndarray, misfit: np.ndarray) -> Signs:
    backend, inside = problem.backend, estimate[problem.grid.inside]
    steps = (inside[along(axis, slice(1, None))] - inside[along(axis, slice(-1))] for axis in range(1, inside.ndim))
    energy = sum((backend.dot(step, step) for step in steps if prod(step.shape)), 0 * problem.zero)
    values, energy = backend.read(_sampled(problem, estimate), energy)
    lit = np.maximum(values - np.percentile(values, 20, 1, keepdims=True), 1e-9)
    roughness = energy / (len(problem.shape) * prod(inside.shape[1:]) * (values.var(1) + 1e-30))
    fill = np.sqrt(lit).mean(1) ** 2 / lit.mean(1)
    return Signs(snapped(fill, 32), 1 - misfit / earlier_misfit, snapped(roughness, 32), misfit)
