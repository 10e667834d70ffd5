"""Continue an image beyond the levels at which it was clipped, so that it fits its blur and any method can take it.

The missing values come from a short run of Richardson-Lucy, in which a clipped pixel counts only while the model is on
the wrong side of it. White paper or a black ground looks clipped too, so a continuation is kept only if the blur's stop
band bears it out. Lamps far above the ceiling would make any prior ring, so they are taken out as a separate layer.

Images are in units of their noise. `signs` are 1 where the truth is no lower than the value (at the ceiling), -1 where
it is no higher (at the floor), and 0 elsewhere.
"""

from math import inf, prod
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.calls import ToDevice, ToHost
from ..backends.peaks import nearby
from ..backends.protocol import Backend
from ..backends.terms import Counts, momentum_at, spread
from .blur import UniformBlur, gaussian_response
from .conjugate_gradients import quietened
from .grid import Grid
from .lucy import LucyIteration, step_scale

_LEAST_WEIGHT = 1e-3  # keeps a local mean finite where nothing counts, and well above a transform's rounding


class _Thresholds(NamedTuple):
    """How a clipped image is continued, and when that is believed. All are set by hand."""

    # The run
    steps: int = 20
    signal_steps: int = 100  # in one dimension, where only two pixels say how high a clipped peak is
    least_coverage: float = 0.35  # share of a pixel's light; a lamp sends little to pixels that count, so strides more
    under_floor: float = 3.0  # deviations of the image, by which the truth may lie below a floor

    # Whether a continuation is borne out in the stop band
    least_cancelled: float = 0.5  # its product with what it is to cancel, over its energy
    ceiling_correlation: float = 0.2  # with what it is to cancel, above a ceiling
    floor_correlation: float = 0.4  # the same below a floor
    ground_doubt: float = 0.2  # a floor needs this correlation more than its share of the image, as it may be a ground
    paper_doubt: float = 2.0  # lamps need this times the ceiling's share, as the run also makes them beside letters
    drift: float = 15.0  # noise deviations by which the run rises over white paper, times the share that is white
    plateau_rise: float = 0.15  # of its height: the mean rise over a plateau that is not one value, but only level

    # What a lamp is
    lamp: float = 2.0  # ceilings: what is brighter starts to count as a lamp, and at one more it wholly is one
    amplified_noise: float = 30.0  # noise deviations that the run may make of noise, which are taken off first
    near_ceiling: float = 0.5  # of the ceiling: a pixel above this is bright
    bright_light: float = 0.02  # the least share of its light that a lamp sends to bright pixels
    overexposed: float = 1.25  # ceilings that the continued image must reach somewhere, for there to be lamps
    overexposed_ramp: float = 0.25  # ceilings beyond that, over which lamps come to count fully

    # Taking lamps out
    left_in_image: float = 0.05  # of the ceiling: what stays where a lamp is taken out
    glare_error: float = 0.15  # share of a lamp's blurred light
    ground_reach: float = 8.0  # in pixels: the deviation of the Gaussian mean that gives the ground round a lamp
    ground_trust: int = 4  # the power of the trust that weighs that mean, so that the ring itself does not count
    ground_rounds: int = 2  # in each, that mean is taken again without what lies above it
    ground_noise: float = 2.0  # noise deviations by which it must lie above
    filled_doubt: float = 0.25  # of a pixel's trust: where the glare takes so much, it is raised to the ground in full


_THRESHOLDS = _Thresholds()


class Unclipped(NamedTuple):
    """An image continued beyond its limits. If there are no lamps, `lamps` and `trust` are None."""

    image: Array  # without the lamps' glare
    lamps: Array | None  # sharp, to be added to the restoration
    trust: Any  # an array wherever `lamps` is one: a factor on each pixel's weight, which is low under glare
    signs: Array  # without those of a limit that proved to be data


class Whole(NamedTuple):
    """What a run needs to know of the whole planes, since it may see only an excerpt of them."""

    grid: Grid
    lowest: Array  # each plane's least value
    deviation: Array  # of each plane's values


class _Run(NamedTuple):
    """What went into the run of Richardson-Lucy and what came out. Images are on the grid, and above `zero`."""

    zero: Array  # each plane's level of no counts
    seen: Array  # the weights
    counts: Array
    ceiling: Array  # for each plane, shaped to broadcast; inf if it has none
    signs: Array
    estimate: Array
    model: Array  # the estimate's blur
    continued: Array  # the counts, with the model wherever that lies beyond a limit
    lamp_share: Array  # how far each pixel of the estimate is a lamp, from 0 to 1


class _Evidence(NamedTuple):
    """What a run is judged by, for each plane. Shares and means are over the whole grid."""

    lamp_share: np.ndarray  # the highest
    ceiling: np.ndarray
    mean_rise: np.ndarray  # of the continuation above the counts
    at_ceiling: np.ndarray  # the share of pixels
    at_floor: np.ndarray
    above: np.ndarray  # the `_stop_band_sums` of the continuation above the ceiling
    below: np.ndarray  # and of that below the floor

    def diluted(self, share: float) -> "_Evidence":
        """The evidence over a larger grid, of which the run covered this share. Nothing is clipped in the rest."""
        return self._replace(
            mean_rise=share * self.mean_rise, at_ceiling=share * self.at_ceiling, at_floor=share * self.at_floor
        )


def unclipped(
    grid: Grid, image: Array, signs: Array, weights: Array | None, whole: Whole, stop_band: Array, is_spread: bool
) -> Unclipped:
    """Continue each plane beyond whichever of its limits prove to be clipping, and take out its lamps.

    `stop_band` is a half spectrum that passes only what the blur stops. If the ceiling `is_spread`, it is marked on
    plateaus whose values differ.
    """
    backend = grid.blur.backend
    run, evidence = backend.replay(_run, grid, image, signs, weights, whole.lowest, whole.deviation, stop_band)
    evidence = evidence.diluted(prod(grid.shape) / prod(whole.grid.shape))
    keeps_above, keeps_below, has_lamps = _verdicts(evidence, whole.grid.known_share, is_spread)
    if not (keeps_above.any() or keeps_below.any()):
        return Unclipped(image, None, None, backend.zeros(tuple(image.shape)))
    verdicts = ToDevice([keeps_above, keeps_below, has_lamps])
    return backend.replay(_kept_of, grid, run, verdicts, bool(has_lamps.any()), stop_band)


def _run(
    grid: Grid, image: Array, signs: Array, weights: Array | None, lowest: Array, deviation: Array, stop_band: Array
) -> tuple[_Run, _Evidence]:
    """Run Richardson-Lucy on the grid, and measure what the result is to be judged by."""
    backend = grid.blur.backend
    xp = backend.xp
    blur = grid.blur.positive_part
    floor_sign = xp.clip(backend.lowest(signs), None, 0)  # -1 for a plane with a floor, and else 0
    zero = lowest - 1 + _THRESHOLDS.under_floor * deviation * floor_sign
    seen = grid.weights(weights)
    counts = grid.extend(backend.rescale(image, -zero, 1.0))
    ceiling = spread(backend.lowest(xp.where(signs > 0, counts[grid.inside], inf)), counts)
    signs = xp.round(grid.extend(signs))

    estimate = _lucy_estimate(blur, counts, seen, signs)
    model = blur.forward(estimate)
    continued = _beyond_limits(xp, counts, model, signs)

    # A lamp is far above the ceiling, lights up bright pixels, and lies in a plane that is overexposed somewhere.
    lamp_share = xp.clip((estimate - _THRESHOLDS.amplified_noise) / ceiling - _THRESHOLDS.lamp, 0, 1)
    lamp_share = lamp_share * _lights_bright_pixels(blur, counts, ceiling, seen)
    lamp_share = lamp_share * spread(_overexposure(backend, continued, ceiling, seen), lamp_share)

    run = _Run(zero, seen, counts, ceiling, signs, estimate, model, continued, lamp_share)
    return run, _evidence_of(backend, run, stop_band)


def _lucy_estimate(blur: UniformBlur, counts: Array, seen: Array, signs: Array) -> Array:
    """The sharp scene after a short run in which clipped counts are only bounds."""
    scale = step_scale(blur, seen * (1 - abs(signs)), 1, _THRESHOLDS.least_coverage)
    lucy = LucyIteration(blur, Counts(counts, seen, blur.shape[0], None, 0.0, scale, signs))
    steps = _THRESHOLDS.signal_steps if len(blur.shape) == 1 else _THRESHOLDS.steps
    state = [counts, counts]
    for step in range(1, steps + 1):
        lucy.step(state, momentum_at(step))
    estimate, _ = state
    return estimate


def _beyond_limits(xp: Any, counts: Array, proposed: Array, signs: Array) -> Array:
    """The proposed values where they lie beyond a clipped count, and elsewhere the counts."""
    return xp.where((proposed - counts) * signs > 0, proposed, counts)


def _lights_bright_pixels(blur: UniformBlur, counts: Array, ceiling: Array, seen: Array) -> Array:
    """For each pixel of the scene, from 0 to 1: whether enough of its light falls on pixels near the ceiling."""
    backend = blur.backend
    bright_light = blur.adjoint(backend.asarray(counts > _THRESHOLDS.near_ceiling * ceiling) * seen)
    return backend.xp.clip(bright_light / _THRESHOLDS.bright_light - 1, 0, 1)


def _overexposure(backend: Backend, continued: Array, ceiling: Array, seen: Array) -> Array:
    """For each plane, from 0 to 1: whether its continuation rises well above the ceiling anywhere."""
    excess = backend.highest(continued * seen / ceiling) - _THRESHOLDS.overexposed
    return backend.xp.clip(excess, 0, _THRESHOLDS.overexposed_ramp) * (1 / _THRESHOLDS.overexposed_ramp)


def _evidence_of(backend: Backend, run: _Run, stop_band: Array) -> _Evidence:
    """The evidence, marked to be read when the replay ends."""
    xp = backend.xp

    def mean_positive_part(values: Array) -> ToHost:
        return ToHost(backend.average(xp.clip(values, 0, None) * run.seen))

    change = run.continued - run.counts
    stopped = backend.multiply(backend.filter(run.counts, stop_band), run.seen)
    return _Evidence(
        lamp_share=ToHost(backend.highest(run.lamp_share)),
        ceiling=ToHost(run.ceiling.reshape(-1)),
        mean_rise=mean_positive_part(change),
        at_ceiling=mean_positive_part(run.signs),
        at_floor=mean_positive_part(-run.signs),
        above=ToHost(_stop_band_sums(backend, xp.clip(change, 0, None), stopped, run.seen, stop_band)),
        below=ToHost(_stop_band_sums(backend, xp.clip(change, None, 0), stopped, run.seen, stop_band)),
    )


def _stop_band_sums(backend: Backend, change: Array, stopped: Array, seen: Array, stop_band: Array) -> Array:
    """Three sums for each plane that compare a change with the image in the stop band, where that is `stopped`.

    They are the product of the two, the change's energy, and the image's energy within two pixels of the change.
    """
    xp = backend.xp
    near = backend.multiply(stopped, backend.asarray(nearby(xp, or_, nearby(xp, or_, change != 0))))
    change = backend.multiply(backend.filter(change, stop_band), seen)
    return xp.stack([backend.dot(change, stopped), backend.dot(change, change), backend.dot(near, near)], 1)


def _verdicts(evidence: _Evidence, known_share: float, is_spread: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each plane: whether to keep what lies above the ceiling, what lies below the floor, and lamps."""
    lamp_correlation = _THRESHOLDS.paper_doubt * evidence.at_ceiling / known_share
    has_lamps = (evidence.lamp_share > 0) & _is_borne_out(evidence.above, lamp_correlation, least_cancelled=0.0)

    outruns_drift = evidence.mean_rise > _THRESHOLDS.drift * evidence.at_ceiling**2
    keeps_above = (_is_borne_out(evidence.above, _THRESHOLDS.ceiling_correlation) & outruns_drift) | has_lamps
    if is_spread:  # merely to smooth a plateau's noise would quieten the stop band too
        with np.errstate(invalid="ignore"):
            rises = evidence.mean_rise > _THRESHOLDS.plateau_rise * evidence.ceiling * evidence.at_ceiling
        keeps_above = keeps_above & rises
        has_lamps = has_lamps & rises

    ground_correlation = evidence.at_floor / known_share + _THRESHOLDS.ground_doubt
    keeps_below = _is_borne_out(evidence.below, np.maximum(_THRESHOLDS.floor_correlation, ground_correlation))
    return keeps_above, keeps_below, has_lamps


def _is_borne_out(
    sums: np.ndarray, correlation: np.ndarray | float, least_cancelled: float = _THRESHOLDS.least_cancelled
) -> np.ndarray:
    """Whether a continuation cancels what the image has in the stop band, by its `_stop_band_sums`.

    Clipping leaves a kink that shows there, and the true values cancel it. A white or black ground has no kink.
    """
    product, change_energy, image_energy = sums.T
    return -product > np.maximum(least_cancelled * change_energy, correlation * np.sqrt(change_energy * image_energy))


def _kept_of(grid: Grid, run: _Run, verdicts: Array, any_lamps: bool, stop_band: Array) -> Unclipped:
    """Keep as much of a run as its `_verdicts` allow, which are the rows of `verdicts`."""
    backend = grid.blur.backend
    xp = backend.xp
    inside = grid.inside
    keeps_above, keeps_below, has_lamps = (spread(row, run.signs) for row in verdicts)
    signs = run.signs * xp.where(run.signs > 0, keeps_above, keeps_below)
    counts = _quiet_continuation(backend, run, signs, has_lamps, stop_band)
    if not any_lamps:
        return Unclipped(backend.rescale(counts, run.zero, 1.0)[inside], None, None, signs[inside])

    widened_share = backend.highest_nearby(run.lamp_share * has_lamps, 2)
    lamps = widened_share * xp.clip(run.estimate - _THRESHOLDS.left_in_image * run.ceiling, 0, None)
    glare = grid.blur.positive_part.forward(lamps)
    trust = 1 / (1 + (_THRESHOLDS.glare_error * glare) ** 2)
    image = run.model + trust * (counts - run.model) - glare
    if min(axis.seen for axis in grid.axes) >= _THRESHOLDS.ground_reach:  # a narrower strip has no ground round a lamp
        image, lamps = _without_moats(backend, image, lamps, trust, run.seen)
    image = backend.rescale(image, run.zero, 1.0)
    lamps = _with_rings_filled(backend, lamps, run.ceiling, signs)
    return Unclipped(image[inside], lamps[inside], trust[inside], signs[inside])


def _without_moats(backend: Backend, image: Array, lamps: Array, trust: Array, seen: Array) -> tuple[Array, Array]:
    """The image, raised to the ground where it is not trusted; and the lamps, less the light that this takes.

    The run digs a ring round each lamp, down to the plane's lowest value, and gives that light to the lamp.
    """
    xp = backend.xp
    response = gaussian_response(backend, tuple(image.shape[1:]), _THRESHOLDS.ground_reach)

    def around(planes: Array) -> Array:
        return xp.clip(backend.filter(planes, response), 0, None)

    def mean_around(weights: Array) -> Array:
        return around(image * weights) / (around(weights) + _LEAST_WEIGHT)

    trusted = trust**_THRESHOLDS.ground_trust * seen
    ground = mean_around(trusted)
    for _ in range(_THRESHOLDS.ground_rounds):
        ground = xp.minimum(ground, mean_around(trusted * (image < ground + _THRESHOLDS.ground_noise)))
    filling = xp.clip((1 - trust) / _THRESHOLDS.filled_doubt, 0, 1) * xp.clip(ground - image, 0, None)
    owed = around(filling * seen) / (around(lamps) + _LEAST_WEIGHT)
    return image + filling, lamps * xp.clip(1 - owed, 0, None)


def _quiet_continuation(backend: Backend, run: _Run, signs: Array, has_lamps: Array, stop_band: Array) -> Array:
    """The counts continued where `signs` says, and in planes without lamps adjusted to leave little in the stop band.

    A short run leaves errors where the blur passes little, and a restoration would amplify just those.
    """
    continued = _beyond_limits(backend.xp, run.counts, run.continued, signs)
    free = backend.multiply(abs(signs) * (1 - has_lamps), run.seen)
    return _beyond_limits(backend.xp, run.counts, quietened(backend, continued, free, stop_band), signs)


def _with_rings_filled(backend: Backend, lamps: Array, ceiling: Array, signs: Array) -> Array:
    """The lamps, with their small holes filled up to the ceiling wherever the image was clipped.

    Under a disk, a ring of light explains a clipped lamp as well as a spot does. Filling it keeps the lamp lit.
    """
    xp = backend.xp
    closed = backend.lowest_nearby(backend.highest_nearby(xp.minimum(lamps, ceiling), 2), 2)
    return xp.where(signs > 0, xp.maximum(lamps, closed), lamps)
