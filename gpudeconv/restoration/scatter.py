"""Estimate how far each pixel of a result would scatter between exposures, by a parametric bootstrap.

The result, blurred again, is the image that is *expected* of the scene. Each *draw* adds new noise to that, and is
restored with the estimates and the corrections of the real exposure. The method is a black box. Only in an item with
clipped pixels are the corrections made anew, since what lies beyond the clipping level follows the noise round it.

Draws depend only on their number and on a plane's channel, so a plane's deviation does not depend on its neighbours.
"""

from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np

from ..arrays.libraries import without_gradients
from ..arrays.types import Array, Mask
from ..backends.batches import by_class, select
from ..backends.calls import ToDevice, ToHost
from ..backends.protocol import Backend
from ..backends.terms import spread
from ..estimation import detector
from ..estimation.calibration import Calibration
from ..estimation.detector import Detail, VarianceCurve
from ..estimation.noise_shape import THRESHOLDS as SHAPE_THRESHOLDS
from ..methods.progress import Progress
from ..model.blur import frequencies, roughness_at
from ..model.chance import Seeds, normal, photon_noise, uniform
from ..model.grid import Grid
from ..model.observation import Sums, sums_of
from ..model.tone import Tone
from .finish import finish
from .operators import Operators
from .prepare import Prepared

Solver = Callable[[Prepared, Progress], Array]
"""Restores prepared planes under the real exposure's estimates, and returns their light."""
Preparer = Callable[[Array], Prepared]
"""Prepares other recorded values of the same planes, under the real exposure's tone curves."""

_MANY_PHOTONS = 1e12  # stands for noise that does not grow with the light
_TINY = 1e-30  # keeps quotients finite


class _Exposure(NamedTuple):
    """What the draws are made from, on the device. The first two are in light."""

    expected: Array
    noise_std: Array  # of each pixel, before any smoothing
    photons: Array | None  # the mean count whose skew that noise has; None if it is normal


class _Noise(NamedTuple):
    """How the noise of each plane is correlated."""

    shared: np.ndarray  # the share of its variance that it has in common with its item's other channels
    width: np.ndarray  # as in `DetectorNoise`

    @classmethod
    def independent(cls, planes: int) -> "_Noise":
        return cls(np.zeros(planes), np.zeros(planes))


class _Moments(NamedTuple):
    """The draws' results so far, in units of each plane's deviation."""

    mean: Array
    squares: Array  # the sum of the squared departures from the mean


def deviation_of(
    operators: Operators,
    prepared: Prepared,
    light: Array,
    calibration: Calibration,
    solved: Solver,
    *,
    prepared_anew: Preparer,
    channels: int,
    draws: int,
    progress: Progress,
    to_host: bool,
) -> Array:
    """The standard deviation of each pixel of the finished `light` over so many draws, in the result's units."""
    backend = operators.backend
    summary = prepared.observation.summary
    unit = np.where(summary.deviation > 0, summary.deviation, 1.0)
    with without_gradients(light):
        exposure, noise = _exposure_of(operators, prepared, light, calibration, unit)
        clips = _in_clipped_items(backend, prepared, channels)
        kinds = np.unique(clips).tolist()

        def result_of(number: int, anew: bool) -> Array:
            drawn = _drawn(operators, prepared, exposure, noise, number, channels, anew)
            if anew:
                drawn = prepared_anew(drawn.recorded)
            part = progress.part(1 / (draws * len(kinds)))
            return finish(operators, drawn, solved(drawn, part), to_host=False).values

        moments = None
        for number in range(draws):
            results = [result_of(number, anew) for anew in kinds]
            share = ToDevice([1 / (number + 1)])
            moments = backend.replay(_with_result, backend, moments, results, ToDevice(clips), ToDevice(unit), share)
            del results  # the next draw needs their room
        return backend.replay(_deviation, backend, moments, ToDevice(unit / np.sqrt(draws - 1)), to_host)


def _in_clipped_items(backend: Backend, prepared: Prepared, channels: int) -> np.ndarray:
    """Which planes belong to an item that has clipped pixels."""
    if prepared.marks.clipping is None:
        return np.zeros(len(prepared.recorded), bool)
    (counts,) = backend.read(backend.count(prepared.marks.clipping != 0))
    return counts.reshape(-1, channels).any(1).repeat(channels)


def _with_result(
    backend: Backend, moments: _Moments | None, results: list[Array], clips: Array, unit: Array, share: Array
) -> _Moments:
    """Take in one more draw, which is this `share` of all so far, by Welford's update.

    If there are two `results`, the second is for the planes where `clips` is positive.
    """
    result = backend.xp.where(spread(clips, results[0]) > 0, results[-1], results[0])
    scaled = result / spread(unit, result)
    if moments is None:
        return _Moments(scaled, 0 * scaled)
    departure = scaled - moments.mean
    return _Moments(moments.mean + share * departure, moments.squares + (1 - share) * departure * departure)


def _deviation(backend: Backend, moments: _Moments, factor: Array, to_host: bool) -> Array:
    deviation = backend.xp.sqrt(moments.squares) * spread(factor, moments.squares)
    return ToHost(deviation, whole=True) if to_host else deviation


# What is expected, and its noise


def _exposure_of(
    operators: Operators, prepared: Prepared, light: Array, calibration: Calibration, unit: np.ndarray
) -> tuple[_Exposure, _Noise]:
    """Blur the light again, and find each pixel's noise: as it was stated, or else as the image shows it."""
    backend = operators.backend
    options = operators.plan.options
    observation = prepared.observation
    expected = _expected(operators, light, observation.values)
    lit = expected  # with any lamps, whose glare brings noise too
    if prepared.lamps is not None:
        lit = _expected(operators, light + prepared.lamps, observation.values)
    independent = _Noise.independent(len(light))
    if observation.deviations is not None:
        return _Exposure(expected, observation.deviations, None), independent
    if isinstance(options.noise_std, float) and options.gain is None:
        noise_std = backend.replay(_stated_in_light, backend, lit, prepared.tone.sent, options.noise_std)
        return _Exposure(expected, noise_std, None), independent

    mean = observation.summary.mean
    if isinstance(options.gain, float):
        camera = calibration.camera
        curve = VarianceCurve.line((camera.zero - mean) / unit, 0 * unit, camera.gain / unit)
        noise = independent
    else:
        curve, noise = _measured(operators, prepared, expected, calibration, unit)
    sent = VarianceCurve(*map(ToDevice, curve))
    counts_photons = bool((curve.slope > 0).any())
    scaling = ToDevice(mean), ToDevice(unit)
    noise_std, photons = backend.replay(_under_curve, backend, lit, sent, *scaling, counts_photons)
    return _Exposure(expected, noise_std, photons), noise


def _expected(operators: Operators, light: Array, observed: Array) -> Array:
    """The light under each plane's own PSF."""
    backend = operators.backend
    plan = operators.plan

    def under(psf: int, light: Array, observed: Array) -> Array:
        return backend.replay(_blurred, operators.exact_grid(psf, plan.method), light, observed)

    return by_class(backend, plan.psf_numbers(len(light)).tolist(), under, light, observed)


def _blurred(grid: Grid, light: Array, observed: Array) -> Array:
    """Blur the light. Where that is not finite, as in a plane that is blank or has diverged, take what was observed."""
    xp = grid.blur.backend.xp
    blurred = grid.blur.forward(grid.extend(light))[grid.inside]
    return xp.where(xp.isfinite(blurred), blurred, observed)


def _stated_in_light(backend: Backend, expected: Array, tone: Tone | None, noise_std: float) -> Array:
    """A noise that was stated in the recorded units, for each pixel."""
    if tone is None:
        return noise_std + 0 * expected
    return noise_std * tone.slope(backend.xp, tone.encoded(backend.xp, expected))


def _measured(
    operators: Operators, prepared: Prepared, expected: Array, calibration: Calibration, unit: np.ndarray
) -> tuple[VarianceCurve, _Noise]:
    """Measure the noise in the image's finest detail, beside what the calibration is sure to be noise."""
    backend = operators.backend
    observation = prepared.observation
    mean = observation.summary.mean
    axes = detector.detail_axes(operators.plan.shape)
    noise = _Noise.independent(len(unit))
    if axes:
        weights = observation.weights if observation.noisy is None else observation.noisy
        scaling = ToDevice(mean), ToDevice(unit)
        has_colours = bool(calibration.joined.any())
        detail = backend.replay(_detail, backend, observation.values, expected, weights, *scaling, has_colours)
        if has_colours:
            noise = noise._replace(shared=detail.correlation.clip(0, 1).repeat(3) * calibration.joined)

    # A photograph is calibrated in its brightness, where the light and the noise that its channels share add up.
    of_brightness = select(backend, calibration, calibration.leaders.tolist())
    shape = of_brightness.noise_shape
    brighter = np.where(calibration.joined, np.sqrt(3), 1.0)
    variance = (of_brightness.noise_std / unit) ** 2 / (1 + 2 * noise.shared)
    sure = variance / np.maximum(of_brightness.excess, 1) ** 2
    assumed = VarianceCurve.line((shape.level / brighter - mean) / unit, sure, sure * shape.growth * brighter * unit)
    if not axes:
        return assumed, noise
    compressed = variance * shape.blocky / SHAPE_THRESHOLDS.compression_weight
    fitted = detector.fitted_noise(detail.sums, assumed, compressed, len(axes))
    return fitted.curve, noise._replace(width=fitted.width)


def _detail(
    backend: Backend, image: Array, expected: Array, weights: Array | None, mean: Array, unit: Array, has_colours: bool
) -> Detail:
    image = backend.rescale(image, -mean, 1 / unit)
    expected = backend.rescale(expected, -mean, 1 / unit)
    return detector.detail_of(backend, image, expected, weights, has_colours)


def _under_curve(
    backend: Backend, expected: Array, curve: VarianceCurve, mean: Array, unit: Array, counts_photons: bool
) -> tuple[Array, Array | None]:
    """Each pixel's `noise_std` and `photons`, as an `_Exposure` has them."""
    xp = backend.xp
    variance = curve.at(xp, backend.rescale(expected, -mean, 1 / unit))
    photons = None
    if counts_photons:
        photons = variance / spread(xp.clip(curve.slope * curve.slope, _TINY, None), variance)
        photons = xp.where(spread(curve.slope, photons) > 0, xp.clip(photons, _TINY, _MANY_PHOTONS), np.inf)
    return xp.sqrt(variance) * spread(unit, variance), photons


# The draws


class _Mixture(NamedTuple):
    """What one draw's noise is made of."""

    of_channels: Seeds
    of_items: Seeds | None  # None if no channels share any noise
    shared: Array  # this and the next as in `_Noise`
    width: Array | None  # None if no plane's noise is smoothed


class _Draw(NamedTuple):
    """One draw, on the device."""

    light: Array
    sums: Sums
    recorded: Array | None


class _Recording(NamedTuple):
    """What turns a draw into recorded values."""

    recorded: Array  # of the real exposure
    observed: Array  # the light that was made of those
    clipped: Array | None  # nonzero on the pixels that stay at their clipping level
    tone: Tone | None


def _drawn(
    operators: Operators,
    prepared: Prepared,
    exposure: _Exposure,
    noise: _Noise,
    number: int,
    channels: int,
    records: bool,
) -> Prepared:
    """The prepared planes of another exposure. Their recorded values are new if it `records`, or hands any back."""
    backend = operators.backend
    observation = prepared.observation
    channel_of_plane = np.arange(len(noise.shared)) % channels

    def seeds(of_items: bool) -> Seeds:
        generator = np.random.default_rng([number, of_items])
        return Seeds.of(generator, 0 * channel_of_plane if of_items else channel_of_plane, operators.plan.shape)

    mixture = _Mixture(
        of_channels=seeds(False),
        of_items=seeds(True) if noise.shared.any() else None,
        shared=ToDevice(noise.shared),
        width=ToDevice(noise.width) if noise.width.any() else None,
    )
    recording = None
    if records or prepared.untouched is not None or operators.plan.leaves_as_is:
        recording = _Recording(prepared.recorded, observation.values, prepared.marks.clipping, prepared.tone.sent)
    draw = backend.replay(_draw, backend, exposure, mixture, observation.weights, recording)
    summed = draw.sums.observation(draw.light, observation.weights, observation.summary.holes)
    observation = observation._replace(
        values=summed.values, mean=summed.mean, deviation=summed.deviation, summary=summed.summary
    )
    return prepared._replace(observation=observation, recorded=draw.recorded if recording else prepared.recorded)


def _draw(
    backend: Backend,
    exposure: _Exposure,
    mixture: _Mixture,
    weights: Array | None,
    recording: _Recording | None,
) -> _Draw:
    """Add noise to the expected light. Unseen pixels get none."""
    xp = backend.xp
    expected = exposure.expected
    shape = tuple(expected.shape[1:])
    noise = exposure.noise_std * _unit_noise(backend, mixture, shape, exposure.photons)
    if mixture.width is not None:
        noise = _smoothed(backend, noise, mixture.width)
    if weights is not None:
        noise = xp.where(weights > 0, noise, 0)
    light = expected + noise
    return _Draw(light, sums_of(backend, light, weights), recording and _recorded(backend, recording, light, weights))


def _recorded(backend: Backend, recording: _Recording, light: Array, weights: Array | None) -> Array:
    """The real exposure's values, moved as the light has moved. So they keep their outliers, stripes and lamps."""
    xp = backend.xp
    recorded = recording.recorded
    tone = recording.tone
    change = light - recording.observed
    moved = recorded + change if tone is None else tone.encoded(xp, tone.light(xp, recorded) + change)
    if recording.clipped is not None:
        moved = _clipped_alike(backend, moved, recorded, recording.clipped != 0)
    return moved if weights is None else xp.where(weights > 0, moved, recorded)


def _clipped_alike(backend: Backend, moved: Array, recorded: Array, is_clipped: Mask) -> Array:
    """Keep the clipped pixels as they were recorded, and let no other pixel move past their levels."""
    xp = backend.xp
    ceiling = spread(backend.highest(xp.where(is_clipped, recorded, -np.inf)), recorded)
    floor = spread(backend.lowest(xp.where(is_clipped, recorded, np.inf)), recorded)
    moved = xp.where(recorded < ceiling, xp.minimum(moved, ceiling), moved)
    moved = xp.where(recorded > floor, xp.maximum(moved, floor), moved)
    return xp.where(is_clipped, recorded, moved)


def _unit_noise(backend: Backend, mixture: _Mixture, shape: tuple[int, ...], photons: Array | None) -> Array:
    """White noise of variance 1."""

    def from_seeds(seeds: Seeds) -> Array:
        chance = uniform(backend, seeds, shape)
        return normal(chance) if photons is None else photon_noise(backend, chance, photons)

    noise = from_seeds(mixture.of_channels)
    if mixture.of_items is None:
        return noise
    shared = spread(mixture.shared, noise)
    return backend.xp.sqrt(1 - shared) * noise + backend.xp.sqrt(shared) * from_seeds(mixture.of_items)


def _smoothed(backend: Backend, noise: Array, width: Array) -> Array:
    """Smooth each plane's noise along the axes of a frame, as `DetectorNoise` describes."""
    shape = tuple(noise.shape[1:])
    width = spread(width, noise)
    in_frame = detector.detail_axes(shape)
    by_axis = (roughness_at(cycles) * (axis in in_frame) for axis, cycles in enumerate(frequencies(shape), 1))
    response = reduce(mul, (backend.xp.exp(-0.5 * width * backend.asarray(roughness[None])) for roughness in by_axis))
    return backend.xp.where(width > 0, backend.filter(noise, response), noise)
