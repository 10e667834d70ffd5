"""The first stage: correct what a camera recorded, so that it is linear in light and fits the model of the blur.

In turn it leaves out a collar (zeros that only fill the frame), undoes the tone curve, leaves out outliers, continues
what was clipped, and takes off stripes. A cheap test comes before each, so a clean image pays for little else. An
*overlay*, which was drawn on the picture after the blur, would mislead them all. If one shows, they begin again
without it.
"""

from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Mask, Shape
from ..backends.batches import by_class, objects
from ..backends.calls import ToDevice
from ..backends.exchange import sent_in
from ..backends.protocol import Backend
from ..backends.terms import spread
from ..estimation import tone as tones
from ..estimation.limits import Ends, Limits, clipped_in, limits_of
from ..estimation.outliers import SMALLEST_SIDE, Inspection, least_height
from ..estimation.sample import mosaic_of
from ..estimation.tone import Encoding, Prior
from ..model.observation import Observation, observe, summarised
from ..model.tone import Tone, white_of
from .corrections import as_frames, in_light, inspected, overlay_of, without_collar, without_outliers
from .first_look import FirstLook, first_look
from .levelling import beyond_clipping, without_flicker, without_stripes
from .operators import Operators
from .plan import Plan

_USUAL_NOISE = 0.03  # as a share of an image's standard deviation; the guess for one that is too small to inspect
_LEAST_NOISE = 1e-4  # likewise; it keeps the unit of a noiseless image above 0


class Block(NamedTuple):
    """Items with their channels, ``[items, channels, *shape]``, in any array library."""

    values: Any
    bad: np.ndarray | None = None  # true on the pixels that the caller masked
    deviations: np.ndarray | None = None  # the standard deviation of each pixel's noise, if it was stated


class Marks(NamedTuple):
    """For each kind of correction, planes that are nonzero where it was made; or None if it was made nowhere."""

    collar: Array | None = None
    overlay: Array | None = None
    outliers: Array | None = None
    clipping: Array | None = None
    stripes: Array | None = None
    flicker: Array | None = None


class Prepared(NamedTuple):
    """An observation in light, with all that was taken out of it on the way."""

    observation: Observation
    tone: Tone
    marks: Marks
    lamps: Array | None  # sources far above the clipping level; already sharp, and to be added to the result
    doubt: Array | None  # the share of its weight that a pixel lost to their glare
    recorded: Array  # the planes as they came, on the device
    untouched: Mask | None  # where the recorded value is to be handed back
    lowest: np.ndarray  # each plane's lowest recorded value
    ceiling: np.ndarray  # the level at which each plane's values pile up, clipped or not; or infinity
    rough_noise: np.ndarray  # the standard deviation at frequencies that the PSF stops; 0 if it was not measured
    too_large: np.ndarray  # whether a plane has finite values that are too large to compute with
    likeness: Any  # of the channels, for `are_photographs`; None unless it was measured ahead and still holds


class _Overlay(NamedTuple):
    """What was found to be drawn on some planes."""

    marks: Mask
    recorded: Array  # as in `Prepared`


class _PlaneClass(NamedTuple):
    """What the planes that are cleaned together have in common."""

    psf: int  # its number in the plan
    varies: bool  # whether they are not constant
    clips: bool  # whether they have clipped pixels
    turn: int  # splits up planes that are alike, since only so many go through a kernel at once


class _Cleaned(NamedTuple):
    """What the corrections that need the PSF found. Each array on the device is None if no plane needed it."""

    rough_noise: np.ndarray  # as in `Prepared`
    is_changed: np.ndarray  # whether a plane's `values` replace those of the observation
    values: Array | None = None  # of the planes that are changed
    marks: Marks = Marks()
    misfit: Array | None = None  # the residual in areas that do not fit the blur, which would pass for noise
    lamps: Array | None = None  # as in `Prepared`
    doubt: Array | None = None  # as in `Prepared`
    noiseless: Array | None = None  # 1 inside clipped areas, which say nothing of the noise


def prepare(
    operators: Operators,
    block: Block,
    encoding: Encoding,
    limits: Limits | None = None,
    tone: Tone | None = None,
    at_once: int = 1,
    pooled: bool = False,
) -> Prepared:
    """Correct a block's planes. The limits and the tone curve are found unless they are given.

    At most `at_once` planes go through a kernel together. If `pooled`, the items are parts of one image, and share one
    tone curve.
    """
    backend = operators.backend
    corrected = partial(_corrected, operators, encoding, limits, tone, at_once, pooled)
    first = corrected(block, seeks_overlay=operators.plan.outliers)
    if isinstance(first, Prepared):
        return first

    overlay = first.marks != 0
    if block.values.shape[1] == 3:  # coloured ink need not stand out in each of a picture's channels
        red, green, blue = (overlay[channel::3] for channel in range(3))
        overlay = backend.take(red | green | blue, np.arange(len(overlay)) // 3, 0)
    missing = backend.xp.where(overlay, np.nan, first.recorded).reshape(tuple(block.values.shape))
    prepared = corrected(block._replace(values=missing), seeks_overlay=False)
    assert isinstance(prepared, Prepared)
    return prepared._replace(recorded=first.recorded, marks=prepared.marks._replace(overlay=overlay))


def _corrected(
    operators: Operators,
    encoding: Encoding,
    limits: Limits | None,
    tone: Tone | None,
    at_once: int,
    pooled: bool,
    block: Block,
    seeks_overlay: bool,
) -> Prepared | _Overlay:
    """Make each correction in turn, as `prepare` describes; or stop at an overlay, if it `seeks_overlay`."""
    backend = operators.backend
    plan = operators.plan
    look = _looked_at(operators, block, tone, at_once)
    with_collar, usable = observe(backend, look.recorded, look.bad, look.sums)
    limits = limits or _limits_of(operators, with_collar)
    observation, collar = without_collar(backend, with_collar, look.recorded, look.bad, limits)
    on_collar = None
    if seeks_overlay and collar is not None:
        groups = _classes_of(plan, limits.collar != 0, limits.collar != 0, at_once)
        on_collar = by_class(backend, groups, partial(_overlay_on_collar, operators), with_collar, collar)
    del with_collar

    summary = observation.summary
    clips = _reaches_limits(backend, observation, limits)
    signs = clipped_in(backend, observation.values, limits) if clips.any() else None
    sharing = len(clips) if pooled else block.values.shape[1]
    tone = tone or _tone_of(operators, observation, encoding, signs, limits, block.values.shape[1], sharing)

    is_as_recorded = observation.values is look.recorded and not tone.is_curved.any()
    inspection = look.inspection if is_as_recorded else None
    least = None if inspection else _least_outlier(backend, observation, tone)
    observation, flicker = without_flicker(operators, observation, limits)
    observation = in_light(backend, observation._replace(deviations=look.deviations), tone)

    groups = _classes_of(plan, summary.deviation > 0, clips, at_once)
    cleaned = _all_cleaned(operators, seeks_overlay, groups, observation, signs, least, inspection)
    if overlays := [marks != 0 for marks in (on_collar, cleaned.marks.overlay) if marks is not None]:
        return _Overlay(reduce(or_, overlays), look.recorded)
    observation = _with_cleaning(backend, observation, cleaned, plan.outliers)
    if plan.options.summed_noise:
        observation = observation._replace(least_noise=np.resize(plan.options.summed_noise, len(clips)))
    return Prepared(
        observation=observation,
        tone=tone,
        marks=cleaned.marks._replace(
            collar=collar, flicker=flicker, outliers=cleaned.marks.outliers if plan.outliers else None
        ),
        lamps=cleaned.lamps,
        doubt=cleaned.doubt,
        recorded=look.recorded,
        untouched=_untouched(backend, look, usable, collar),
        lowest=summary.lowest,
        ceiling=limits.ceiling,
        rough_noise=cleaned.rough_noise,
        too_large=_has_too_large(backend, look, usable),
        likeness=look.likeness if observation.values is look.recorded else None,
    )


def _looked_at(operators: Operators, block: Block, tone: Tone | None, at_once: int) -> FirstLook:
    """Send the block to the device as planes, and take its first measurements.

    On a backend that queues, each wait for the device is costly. There the same wait also brings the search for
    outliers and the comparison of the channels, on the chance that the values need no correction first.
    """
    backend = operators.backend
    plan = operators.plan
    items, channels = block.values.shape[:2]
    is_linear = plan.gamma in (None, 1) and not (tone and tone.is_curved.any())
    looks_ahead = backend.queues and is_linear and len(plan.psfs) == 1 and items * channels <= at_once
    inspects = looks_ahead and len(plan.shape) < 3 and min(plan.shape) >= SMALLEST_SIDE
    compares_channels = looks_ahead and not tone and plan.may_join(channels)
    arrays = [None if array is None else sent_in(backend, array) for array in block]
    return backend.replay(first_look, backend, *arrays, operators.inspector(0) if inspects else None, compares_channels)


def _limits_of(operators: Operators, observation: Observation) -> Limits:
    """Each plane's limits. Only a collar is judged by the PSF's widths."""
    plan = operators.plan
    backend = operators.backend
    psfs = plan.psf_numbers(len(observation.values))
    if not Ends.of(observation.summary.ends).may_have_collar:
        psfs = psfs[:1]

    def under(widths: Shape, observation: Observation) -> Limits:
        return limits_of(backend, observation, widths, plan.saturation, plan.outliers)

    return by_class(backend, [plan.psfs[psf].core_widths for psf in psfs], under, observation)


def _untouched(backend: Backend, look: FirstLook, usable: Mask | None, collar: Mask | None) -> Mask | None:
    """Mark the pixels that are handed back as they were recorded; None if there are none.

    They are the collar, and values that are not finite or too large. A finite value that the caller marked bad is not
    among them: it is replaced by the restoration's estimate.
    """
    if usable is None:
        return collar
    untouched = ~usable
    if look.bad is not None:
        untouched = untouched & ((look.bad == 0) | ~backend.xp.isfinite(look.recorded))
    return untouched if collar is None else collar | untouched


def _has_too_large(backend: Backend, look: FirstLook, usable: Mask | None) -> np.ndarray:
    """Which planes have a finite value that is too large to compute with, and that the caller did not mark bad."""
    if usable is None:
        return np.zeros(len(look.recorded), bool)
    too_large = backend.xp.isfinite(look.recorded) & ~usable
    if look.bad is not None:
        too_large = too_large & (look.bad == 0)
    return backend.read(backend.count(too_large))[0] > 0


def _reaches_limits(backend: Backend, observation: Observation, limits: Limits) -> np.ndarray:
    """Which planes have clipped pixels. The limits are rounded as the device will round them."""
    floor, ceiling = np.array([limits.floor, limits.ceiling], backend.dtype)
    summary = observation.summary
    return (summary.deviation > 0) & ((summary.highest >= ceiling) | (summary.lowest <= floor))


def _tone_of(
    operators: Operators,
    observation: Observation,
    encoding: Encoding,
    signs: Array | None,
    limits: Limits,
    channels: int,
    sharing: int,
) -> Tone:
    """The stated tone curve, or else linear or sRGB, as the encoding and the pixels suggest.

    Each run of `sharing` planes gets one curve: an item's channels, or all the planes of a pooled block. `signs` marks
    the clipped pixels, as in `_cleaned`.
    """
    plan = operators.plan
    planes = len(limits.peak)
    if plan.gamma is None and (encoding.prior == Prior.LINEAR or plan.options.gain is not None):
        return Tone.linear(planes)
    peaks = limits.peak.reshape(-1, sharing).max(1)
    white = white_of(plan.gamma or "srgb", peaks, encoding.white).repeat(sharing)
    if plan.gamma is not None:
        return Tone.of(plan.gamma, np.ones(planes, bool), white)
    if not tones.can_judge(plan.shape):
        return Tone.of("srgb", np.full(planes, encoding.prior == Prior.CAMERA), white)
    window_shape = tuple(places.shape[1] for places in tones.window_places(plan.shape))
    blurs = tuple(operators.blur_on(psf, window_shape) for psf in plan.psf_numbers(len(plan.psfs)).tolist())
    arrays = observation.values, observation.weights, signs
    evidence = operators.backend.replay(tones.evidence_in, blurs, *arrays, ToDevice(white))
    by_curve = evidence.reshape(planes // sharing, -1, evidence.shape[-1])
    return Tone.of("srgb", tones.is_encoded(by_curve, encoding.prior, channels > 1).repeat(sharing), white)


def _least_outlier(backend: Backend, encoded: Observation, tone: Tone) -> Array:
    """The least height, in light, at which a pixel of each plane may count as an outlier.

    It is a few quantisation steps. Those are even only in the encoded values, so they are measured there, and scaled by
    the tone curve's slope at white.
    """
    return backend.replay(_least_in_light, backend, encoded.values, ToDevice(tone.slope(np, tone.white)))


def _least_in_light(backend: Backend, values: Array, slope: Array) -> Array:
    """The part of `_least_outlier` that runs on the device."""
    return least_height(backend, values) * slope


def _classes_of(plan: Plan, varies: np.ndarray, clips: np.ndarray, at_once: int) -> list[_PlaneClass]:
    """The class of each plane, for `by_class`."""
    turns = np.arange(len(varies)) // at_once
    return list(map(_PlaneClass, *(values.tolist() for values in (plan.psf_numbers(len(turns)), varies, clips, turns))))


def _all_cleaned(
    operators: Operators,
    seeks_overlay: bool,
    groups: list[_PlaneClass],
    observation: Observation,
    signs: Array | None,
    least: Array | None,
    inspection: Inspection | None,
) -> _Cleaned:
    """`_cleaned` for each class. Planes under different PSFs take their first look together, which is all that most
    need.
    """
    backend = operators.backend
    shape = operators.plan.shape
    clean = partial(_cleaned, operators, seeks_overlay)
    if len(operators.plan.psfs) == 1 or len(shape) == 3 or min(shape) < SMALLEST_SIDE:
        return by_class(backend, groups, clean, observation, signs, least, inspection)

    def after_one_look(
        kind: object, groups: np.ndarray, observation: Observation, signs: Array | None, least: Array | None
    ) -> _Cleaned:
        inspector = operators.joint_inspector(tuple(operators.inspector(group.psf) for group in groups))
        inspection = inspected(backend, inspector, observation, least) if groups[0].varies else None
        return by_class(backend, groups, clean, observation, signs, least, inspection)

    kinds = [(operators.inspector(group.psf).grid.axes, group.varies, group.turn) for group in groups]
    return by_class(backend, kinds, after_one_look, objects(groups), observation, signs, least)


def _overlay_on_collar(operators: Operators, group: _PlaneClass, observation: Observation, collar: Mask) -> Mask | None:
    """Look for an overlay in planes that still have their collar, since a black data bar passes for one."""
    shape = operators.plan.shape
    if not group.varies or len(shape) < 2 or min(shape[-2:]) < SMALLEST_SIDE:
        return None
    backend = operators.backend
    inspector = operators.inspector(group.psf)
    inspection = inspected(backend, inspector, observation, backend.zeros((len(collar),)))
    return overlay_of(inspector, observation.values, inspection, collar)


def _cleaned(
    operators: Operators,
    seeks_overlay: bool,
    group: _PlaneClass,
    observation: Observation,
    signs: Array | None,
    least: Array | None,
    inspection: Inspection | None,
) -> _Cleaned:
    """Correct outliers, clipping and stripes in the planes of one class.

    They come in that order, since each would spoil the detection of the next. `signs` is 1 at the ceiling, -1 at the
    floor and elsewhere 0. The search for outliers needs either their `least` height, or an `inspection` that was made
    ahead. If it `seeks_overlay` and finds one, it marks that and does no more.
    """
    backend = operators.backend
    planes = len(observation.values)
    deviation = observation.summary.deviation
    cleaned = _Cleaned(rough_noise=np.zeros(planes), is_changed=np.zeros(planes, bool))
    signs = signs if group.clips else None
    if not group.varies or min(operators.plan.shape[-2:]) < SMALLEST_SIDE:  # nothing to inspect, or too little
        return _with_unclipping(operators, group.psf, observation, signs, _USUAL_NOISE * deviation, None, cleaned)

    inspector = operators.inspector(group.psf)
    inspection = inspection or inspected(backend, inspector, observation, least)
    overlay = overlay_of(inspector, observation.values, inspection) if seeks_overlay else None
    if overlay is not None:
        return cleaned._replace(marks=Marks(overlay=overlay))
    values, outliers, inspection = without_outliers(backend, inspector, observation, least, inspection)
    noise_by_frame = inspection.noise.reshape(planes, -1)
    noise = np.median(noise_by_frame, 1) if noise_by_frame.shape[1] > 1 else inspection.noise
    cleaned = cleaned._replace(rough_noise=noise + _LEAST_NOISE * deviation, marks=Marks(outliers=outliers))
    if signs is not None and outliers is not None:
        signs = signs * (1 - outliers)
        if not backend.read(backend.count(signs != 0))[0].any():  # the pile at the limit was all hot or dead pixels
            signs = None
    mended = observation._replace(values=values)
    cleaned = _with_unclipping(operators, group.psf, mended, signs, cleaned.rough_noise, inspection, cleaned)
    if cleaned.values is not None:
        values = cleaned.values
    if values is not observation.values:
        inspection = inspector.look(as_frames(values), inspection.rule.least, None)
    if operators.plan.stripes:
        values, stripes = without_stripes(backend, inspector.stripe_finders, values, observation.weights, inspection)
        cleaned = cleaned._replace(marks=cleaned.marks._replace(stripes=stripes))
        if stripes is not None:  # or the stripes of a bright object would be taken off a second time, as its misfit
            inspection = inspector.look(as_frames(values), inspection.rule.least, None)
    misfit = inspector.misfit(inspection)
    if misfit is not None:
        cleaned = cleaned._replace(misfit=misfit.reshape(values.shape))
    if values is observation.values:
        return cleaned
    return cleaned._replace(values=values, is_changed=np.ones(planes, bool))


def _with_unclipping(
    operators: Operators,
    psf: int,
    observation: Observation,
    signs: Array | None,
    noise: np.ndarray,
    inspection: Inspection | None,
    cleaned: _Cleaned,
) -> _Cleaned:
    """Continue any clipped areas past their level, and add what that gives to `cleaned`.

    Beside those that `signs` marks, an `inspection` may show saturation that a flat field has spread.
    """
    result = beyond_clipping(operators, psf, observation, signs, noise, inspection)
    if result is None:
        return cleaned
    return cleaned._replace(
        values=result.image,
        is_changed=np.ones(len(noise), bool),
        marks=cleaned.marks._replace(clipping=result.signs != 0),
        lamps=result.lamps,
        doubt=None if result.trust is None else 1 - result.trust,
        noiseless=None if inspection is None else operators.backend.lowest_nearby(abs(result.signs)),
    )


def _with_cleaning(backend: Backend, observation: Observation, cleaned: _Cleaned, cuts_outliers: bool) -> Observation:
    """Put the corrected values into the observation, and lower the weights of the pixels that are in doubt.

    Unless it `cuts_outliers`, the outliers go back into the values, to be restored like any other pixel. The estimates
    of the noise and the spectrum leave them out either way.
    """
    if cleaned.values is None:
        return observation._replace(misfit=mosaic_of(backend, cleaned.misfit))
    values = cleaned.values
    if not cleaned.is_changed.all():
        values = backend.xp.where(spread(backend.asarray(cleaned.is_changed), values) > 0, values, observation.values)
    outliers = cleaned.marks.outliers
    misfit = cleaned.misfit
    weights = _lessened(observation.weights, cleaned.doubt)
    noisy = _lessened(_lessened(weights, outliers), cleaned.noiseless)
    holes = observation.summary.holes
    if cleaned.doubt is not None:
        holes = holes | (backend.read(backend.highest(cleaned.doubt))[0] > 0)
    if cuts_outliers:
        weights = _lessened(weights, outliers)
    elif outliers is not None:
        excess = (observation.values - values) * outliers
        values = values + excess
        misfit = excess if misfit is None else misfit + excess
    corrected = summarised(backend, values, weights, holes)
    return corrected._replace(deviations=observation.deviations, noisy=noisy, misfit=mosaic_of(backend, misfit))


def _lessened(weights: Array | None, lost_share: Array | None) -> Array | None:
    """The weights, less the share that each pixel loses. None stands for weights of 1, and for no loss."""
    if lost_share is None:
        return weights
    return 1 - lost_share if weights is None else (1 - lost_share) * weights
