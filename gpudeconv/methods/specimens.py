"""`auto` for photon counts: Richardson-Lucy at several stages and smoothings, blended pixel by pixel.

Spots need many steps, and dense matter is ruined by them. Most specimens hold both, so no one stopping point serves.
"""

from dataclasses import dataclass
from functools import partial
from math import ceil, inf, log, prod, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..backends.terms import FAINT, Array
from ..observation.problem import Problem
from ..observation.snapping import snapped, snapped_values
from .base import Method, Monitor, option, strength_option
from .blend import blend
from .local_means import Slab, in_slabs
from .lucy_steps import Lucy
from .natural import Natural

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
    fill: float  # mean(√x)² / mean(x) above the ground: the share that is lit, if all of that were equally bright
    gain: float  # the share by which the residual fell in the probe's last quarter
    roughness: float  # the mean square of the differences between neighbours, over the variance
    misfit: float  # χ² for a pixel

    @property
    def kind(self) -> str:
        if self.fill > DENSE_FILL and self.roughness < DENSE_ROUGHNESS:
            return "dense"
        return "sparse" if self.fill < SPARSE_FILL and self.roughness > SPARSE_ROUGHNESS else "mixed"

    def conditions(self, *other_misfits: float) -> list[float]:
        """With how much better than the probe other runs fit, which tells detail that was found from noise."""
        logs = np.log(np.clip([self.fill, self.roughness, self.misfit], [1e-3, 1e-3, 0.5], [1, 4, 10]))
        gains = [self.gain, *(log(self.misfit / other) for other in other_misfits)]
        return [*logs, *np.arcsinh(np.clip(gains, -2, 2) / 0.01)]


@dataclass(frozen=True)
class Specimen(Method):
    name = "auto"
    scene: str | None = option(None, str, "the kind of specimen", choices=KINDS)
    strength: float = strength_option()

    def margins(self, rank: int) -> tuple[float | None, ...]:
        """A widefield PSF fades sideways, so there opposite borders can share a margin. In depth it does not fade."""
        return (1.0, 0.5, 0.5) if rank == 3 else super().margins(rank)

    def grid_multiple(self, rank: int) -> int:
        return 1 if rank == 3 else Natural().grid_multiple(rank)

    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        runs, conditions, scene = self._runs(problem, monitor)
        problem.forget_coverage()
        if len(problem.shape) < 3:  # photographs count photons too
            runs.append(Natural(self.strength).solve_part(problem, problem.image, monitor) - problem.origin)
        monitor.scene, backend = scene, problem.backend
        backend.make_room()
        observed = problem.grid.extend(problem.image - problem.origin)
        ground = problem.once("ground", partial(_ground, problem, observed, runs[2]))
        result = in_slabs(backend, _FAR, partial(_blended, problem, conditions, ground), observed, problem.seen, *runs)
        del observed, runs[1:]
        return in_slabs(backend, _FAR, partial(_with_spots_of, backend.xp), result, runs[0], problem.seen)

    def _runs(self, problem: Problem, monitor: Monitor) -> tuple[list[Array], list[float], str]:
        """The last, probing, flat and (in a stack) early estimates; the blend's conditions; and the scene's kind."""
        light = problem.survey.light
        zero, problem.origin = (problem.zero + level / problem.unit for level in (light.zero, light.floor))
        photon = snapped_values(sqrt(light.gain / problem.survey.noise_std))
        level = max(problem.once("level", lambda: snapped_values(-monitor.read(problem.origin))), 1e-3)
        lightly, heavily = _PROBE_SMOOTHING * photon, max(_FLAT_SMOOTHING * sqrt(level), 3 * _PROBE_SMOOTHING * photon)

        def start(estimate: Array = None) -> Lucy:
            return Lucy(problem, problem.image, zero, problem.origin, start=estimate)

        def advance(lucy: Lucy, steps: int, smoothing: float, until: float, edge: float = inf) -> Array:
            return lucy.advance(monitor.count(steps, until), self.strength * smoothing, edge * photon)

        def misfit(lucy: Lucy, name: str) -> float:
            scale = photon**2 * problem.noisy_pixels
            return problem.once(name, lambda: snapped_values(monitor.read(lucy.chi_square()) / scale + 1e-3, 512))

        lucy = start()
        flat, flat_misfit = advance(lucy, _FLAT_STEPS, heavily, 0.2), misfit(lucy, "flat misfit")
        del lucy
        lucy = start()
        advance(lucy, _EARLY_STEPS, lightly, 0.3, _PROBE_EDGE)
        early = [lucy.estimate] if len(problem.shape) == 3 else []
        advance(lucy, 3 * _PROBE_STEPS // 4 - _EARLY_STEPS, lightly, 0.4, _PROBE_EDGE)
        before = misfit(lucy, "earlier misfit")
        probe = advance(lucy, _PROBE_STEPS // 4, lightly, 0.45, _PROBE_EDGE)
        signs = problem.once("signs", partial(signs_of, problem, probe, before, misfit(lucy, "probe misfit")))
        scene = self.scene or problem.survey.choices.get("scene") or signs.kind
        if scene == "dense":
            del lucy
            lucy = start(flat)
        smoothing = _SPARSE_SMOOTHING * photon if scene == "sparse" else lightly
        last = advance(lucy, _LAST_STEPS[scene], smoothing, 0.95)
        conditions = [*signs.conditions(flat_misfit, misfit(lucy, "last misfit")), log(photon), log(level)]
        return [last, probe, flat, *early], [*conditions, *(float(scene == kind) for kind in KINDS)], scene


def _blended(
    problem: Problem, conditions: list[float], ground: float, slab: Slab, observed: Array, seen: Array, *runs: Array
) -> Array:
    backend, mean, (last, probe, flat, _) = problem.backend, slab.mean, runs
    guides = [mean(x, _AROUND) for x in (observed, last, flat)]
    guides += [mean(abs(last - flat), _AROUND), mean(abs(last - probe), _AROUND), mean(seen, _AROUND)]
    guides += [mean(last, _FAR), mean(backend.xp.sqrt(last), _FAR) ** 2]
    candidates = [*map(slab.core, runs), mean(last, _NEAR), mean(probe, _AROUND), mean(flat, _FAR)]
    candidates += [backend.zeros(guides[0].shape) + ground]
    spread = snapped(log(np.sum(problem.host_psf**2)))
    return blend(problem, "stack" if last.ndim == 3 else "plane", candidates, guides, [*conditions, spread])


def _with_spots_of(xp: Any, slab: Slab, blended: Array, last: Array, seen: Array) -> Array:
    """A blend does not conserve light. So what stands well above its surroundings is taken from the longest run."""
    ours, surroundings = (abs(slab.mean(blended, deviation)) + FAINT for deviation in (_AROUND, _FAR))
    prominent = xp.clip(ours / (_SPOT_PROMINENCE * surroundings) - 1, 0, 1)
    inner = xp.clip(20 * (slab.mean(seen, _AROUND) - 0.93), 0, 1)  # a long run errs at the borders
    return slab.core(blended) + prominent * inner * slab.core(last - blended)


def _sampled(problem: Problem, image: Array) -> np.ndarray:
    stride = ceil((prod(image.shape) / 300_000) ** (1 / image.ndim))
    return problem.backend.to_host(image[(slice(None, None, stride),) * image.ndim]).astype(np.float64)


def _ground(problem: Problem, observed: Array, restored: Array) -> float:
    """What is left of the image's darkest part once its haze is gone. A moat is what lies under that."""
    mean = Slab(problem.backend, problem.shape).mean
    observed, restored = (_sampled(problem, mean(x, _AROUND)[problem.grid.inside]) for x in (observed, restored))
    return snapped_values(np.median(restored[observed <= np.percentile(observed, 5)]), 16)


def signs_of(problem: Problem, estimate: Array, earlier_misfit: float, misfit: float) -> Signs:
    backend, inside = problem.backend, estimate[problem.grid.inside]
    backend.make_room()
    values = _sampled(problem, inside)
    lit = np.maximum(values - np.percentile(values, 20), 1e-9)
    steps = (
        inside[(slice(None),) * axis + (slice(1, None),)] - inside[(slice(None),) * axis + (slice(-1),)]
        for axis in range(inside.ndim)
    )
    roughness = sum(float(backend.to_host((step * step).sum())) for step in steps) / (inside.ndim * prod(inside.shape))
    fill, roughness = snapped_values([np.sqrt(lit).mean() ** 2 / lit.mean(), roughness / (values.var() + 1e-30)], 32)
    return Signs(fill, 1 - misfit / earlier_misfit, roughness, misfit)
