"""Give the light back after a blend, which keeps it only on average: to each source, and then to each region.

A plane's sources are `refitted`. A stack's blur passes so little of a spot that such steps would hardly move it, so its
sources are `made_whole` and `refilled`. Then either is `matched`.
"""

from collections.abc import Iterable

import numpy as np

from ...arrays.types import Array
from ...backends.protocol import Backend
from ...backends.terms import Scalar
from ...caching import memoised
from ...estimation.calibration import Calibration
from ...model.blur import UniformBlur, gaussian_response
from ...model.snapping import ramp
from ..problem import Problem
from .levels import AROUND, CLOSE, FAINT, Levels, width_of

# All were set by hand.
REFIT_STEPS = 3

_SOURCE_REACH = 2.5  # in widths of the PSF: the deviation of the mean that holds a source with its wings
_LEAST_DIFFERENCE = 0.1  # in deviations of the noise: candidates that differ by less are alike
_CHOSEN = 0.55, 0.85  # a blend's share of the late run, from which a source starts to be mended, and is so in full

_REFILL_SCALE = 1.8  # in widths of the PSF: the deviation of the Gaussian whose band is refilled
_REFILL_DAMPING = 0.1  # of the blur's usual power in that band; a frequency with less is refilled only in part
_LEAST_DETAIL = 0.015  # of the variance that the noise gives a refill: detail with so much energy gets half of it

_DEEPEST_DIP = 3.0  # in deviations of a refill's own noise: how far under the sky it may go
_NOISY_CONTRAST = 1.5, 2.5  # the image's deviation over the noise's, up to which it shows no margin and from which all
_MOST_LIGHT = 2.0  # times the mean light around: a source takes no more part than so much in matching a region
_LEAST_LIGHT = 1e-3  # in deviations of the noise; it lets a region with no light be matched too
_LEAST_SEEN = 0.02  # of a region's light: where less reaches the image, as past its borders, the match fades


def refitted(problem: Problem, estimate: Array, sky: Array, unit: Array, steps: Iterable[int]) -> Array:
    """Fit the flux of each source to the image, whether it lies above the sky or below it.

    Each pixel moves in proportion to how far it stands out of the noise, so the steps can add no new source.
    """
    for _ in steps:
        estimate = problem.backend.combine(1.0, estimate, 1.0, _change(problem, estimate, sky, unit))
    return estimate


def _change(problem: Problem, estimate: Array, sky: Array, unit: Array) -> Array:
    """h Hᵀ(r / (H h + σ)), where h is the height out of the noise, r the residual and σ the noise's deviation."""
    backend = problem.backend
    height = abs(backend.combine(1.0, estimate, -1.0, sky))
    height = backend.xp.clip(backend.combine(1.0, height, -1 / FAINT, unit), 0, None)
    ratio = problem.misfit(estimate) / abs(_blurred_with_noise(problem, height, unit))
    return backend.multiply(problem.blur.adjoint(ratio, problem.rows), height)


def _blurred_with_noise(problem: Problem, height: Array, unit: Array) -> Array:
    """H h + σ. A PSF's negative lobes count as positive here, or a step could be of any length."""
    backend = problem.backend
    blur = problem.blur
    total = backend.combine(1.0, blur.forward(height, problem.rows), 1 / FAINT, unit)
    if blur.negative_part:
        total = backend.combine(1.0, total, 2.0, blur.negative_part.forward(height, problem.rows))
    return total


def with_hollows(levels: Levels, estimate: Array, hollowness: Array) -> Array:
    """Take a plane's first pass where the image dips under the sky. A blend takes a source there for a dark ring."""
    backend = levels.problem.backend
    change = backend.combine(1.0, levels.problem.earlier_estimate(), -1.0, estimate)
    return backend.combine(1.0, estimate, 1.0, backend.multiply(hollowness, change))


def made_whole(levels: Levels, blend: Array, earlier: Array, offered: Array, unit: Array) -> Array:
    """Mix the late run and the `earlier` estimate evenly all round a source for which the blend chose mostly the run.

    The run gathers a spot that the estimate leaves spread. A blend that takes the peak from one and the wings from the
    other counts that light twice. `offered` is the run less the estimate.
    """
    backend = levels.problem.backend
    share = _share_taken(levels, backend.combine(1.0, blend, -1.0, earlier), offered, unit)
    change = backend.combine(1.0, backend.multiply(share, offered), 1.0, earlier, -1.0, blend)
    least, most = _CHOSEN
    share = backend.rescale(share, -least, 1 / (most - least))
    change = backend.multiply(change, backend.xp.clip(share, 0, 1))
    return backend.combine(1.0, blend, 1.0, change)


def _share_taken(levels: Levels, taken: Array, offered: Array, unit: Array) -> Array:
    """From 0 to 1, how much of an offered change was taken, by a local regression on the pixels that are seen.

    Past the borders all of it is taken, but no choice was made.
    """
    backend = levels.problem.backend
    seen = backend.multiply(offered, levels.problem.weights)
    agreement = levels.wide_mean(backend.multiply(seen, taken), _SOURCE_REACH)
    del taken
    energy = levels.wide_mean(backend.multiply(seen, offered), _SOURCE_REACH)
    del seen
    energy = _with_noise(backend, energy, _LEAST_DIFFERENCE**2, unit)
    agreement /= energy
    return backend.xp.clip(agreement, 0, 1)


def _with_noise(backend: Backend, energy: Array, share: Scalar, unit: Array) -> Array:
    """A local mean square, which rounding may have left just under 0, plus a share of the noise's variance."""
    return backend.combine(1.0, abs(energy), share / FAINT**2, backend.multiply(unit, unit))


def refilled(levels: Levels, estimate: Array, sky: Array, unit: Array) -> Array:
    """Add the residual's linear inverse at the scale of an aperture, wherever the estimate has detail of that scale.

    A prior dims a faint source more than a bright one. What it took is in the residual, and a linear step gives that
    back in proportion. Where there is no detail, the step would only add noise. What would dig a moat is taken from
    the source instead.
    """
    problem = levels.problem
    backend = problem.backend
    xp = backend.xp
    response, noise_gain = _refill_of(problem.blur)
    energy = backend.combine(1.0, levels.wide_mean(estimate, CLOSE), -1.0, levels.wide_mean(estimate, AROUND))
    energy = levels.wide_mean(backend.multiply(energy, energy), CLOSE)
    weight = energy / _with_noise(backend, energy, _LEAST_DETAIL * noise_gain, unit)
    del energy
    refill = backend.filter(problem.blur.adjoint(problem.misfit(estimate), problem.rows), response)
    refill = backend.multiply(weight, refill)
    del weight
    height = xp.clip(backend.combine(1.0, estimate, -1.0, sky), 0, None)
    surplus = xp.clip(
        backend.combine(-1.0, refill, -1.0, height, -_DEEPEST_DIP / FAINT * noise_gain**0.5, unit), 0, None
    )
    refill = backend.combine(1.0, refill, 1.0, surplus)
    available = abs(levels.wide_mean(height, CLOSE))
    surplus /= backend.combine(1.0, available, 1.0, surplus, _LEAST_LIGHT, unit)
    return backend.combine(1.0, estimate, 1.0, refill, -1.0, backend.multiply(height, surplus))


@memoised
def _refill_of(blur: UniformBlur) -> tuple[Array, Array]:
    """The filter that makes a refill of the back-projected residual, and the variance that unit noise gives that."""
    backend = blur.backend
    gaussian = gaussian_response(backend, blur.shape, _REFILL_SCALE * width_of(blur))
    band = gaussian * (2 - gaussian)  # its top is flat, so a source gets its light back within a small aperture
    damping = _REFILL_DAMPING * backend.average(band * blur.power) / backend.average(band)
    response = band * (1 + damping) / (blur.power + damping)
    return response, backend.average(response * response * blur.power)


def margin_doubt(calibration: Calibration) -> np.ndarray:
    """From 0 to 1 for each plane: how far it is too noisy to show what lies beyond its borders."""
    least, most = _NOISY_CONTRAST
    return ramp((most - calibration.contrast) / (most - least))


def with_plain_margin(levels: Levels, estimate: Array, doubt: Array) -> Array:
    """Let the scene go on past the borders as the image's local mean ends, as far as its `margin_doubt` says.

    A run is free to explain the few photons at a border by bright light outside, and the frame would then lose them.
    """
    problem = levels.problem
    backend = problem.backend
    grid = problem.grid
    known = grid.weights()
    sums = levels.wide_mean(backend.multiply(problem.observed, known), AROUND)
    plain = grid.extend(backend.asarray(sums[grid.inside] / levels.wide_mean(known, AROUND)[grid.inside]))
    in_margin = backend.multiply(backend.combine(1.0, plain, -1.0, estimate), 1 - known)
    return backend.combine(1.0, estimate, doubt, in_margin)


def matched(levels: Levels, estimate: Array, least: Array) -> Array:
    """Scale an estimate's light above `least`, its lower bound, so that every region gives what was counted there.

    This is a step of Richardson-Lucy on local means, so its factor is smooth, draws nothing, and keeps the total.
    """
    problem = levels.problem
    backend = problem.backend
    xp = backend.xp
    shortfall = levels.wide_mean(problem.misfit(estimate), AROUND)
    light = backend.rescale(backend.combine(1.0, estimate, -1.0, least), _LEAST_LIGHT, 1.0)
    most_light = backend.rescale(abs(levels.wide_mean(light, AROUND)), 0.0, _MOST_LIGHT)
    light = xp.minimum(light, most_light)
    light = backend.multiply(light, problem.grid.weights())  # light put past the borders would be lost to the result
    seen_light = backend.multiply(problem.blur.forward(light, problem.rows), problem.weights)
    seen_light = levels.wide_mean(seen_light, AROUND)
    seen_light = abs(seen_light)
    seen_light = backend.combine(1.0, seen_light, _LEAST_SEEN / _MOST_LIGHT, most_light)
    del most_light
    shortfall /= seen_light
    del seen_light
    shortfall = levels.wide_mean(xp.clip(shortfall, -1, 1), AROUND)
    light = backend.multiply(light, shortfall)
    return xp.maximum(backend.combine(1.0, estimate, 1.0, light), least)
