"""From what a camera recorded to light that fits the blur, and back again.

In turn: leave out a collar of zeros, undo the tone curve, leave out outliers, continue what was clipped, and take off
stripes. Each costs more than a look only where there is something to do.
"""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.batches import join, members_of, select
from ..backends.calls import ToDevice
from ..backends.exchange import sent_in
from ..backends.peaks import nearby
from ..backends.protocol import Backend
from ..estimation import tone as tones
from ..estimation.limits import Limits, clipped_in, collar_of, limits_of
from ..estimation.outliers import SMALLEST_SIDE, least_height
from ..estimation.sample import mosaic_of
from ..estimation.stop_band import StopBand, response
from ..estimation.tone import Encoding, Prior
from ..model.clipping import unclipped
from ..model.observation import Observation, observe, summarised, sums_of
from ..model.snapping import snapped
from ..model.tone import Tone, white_of
from .diagnose import Trouble
from .finish import WayBack
from .first_look import Glance, glanced
from .operators import Blurs

_MANY_OUTLIERS = 0.03
_USUAL_NOISE = 0.03  # of an image's deviation


class Block(NamedTuple):
    """Items with their channels, ``[items, channels, *shape]``, in any array library."""

    values: Array
    bad: np.ndarray | None = None
    deviations: np.ndarray | None = None  # of each pixel's noise


class Prepared(NamedTuple):
    observation: Observation
    tone: Tone
    outliers: Array | None  # nonzero at each
    lamps: Array | None  # light that was taken out of the observation, and is already sharp
    recorded: Array
    untouched: Array | None  # where the recorded value is handed back
    darkest: np.ndarray | None  # the least light that an encoded result may have
    noise: np.ndarray  # the stop band's deviation, or 0
    trouble: np.ndarray
    likeness: Any  # of the channels, if that is known already

    def way_back(self, nonnegative: bool) -> WayBack:
        tone, recorded = self.tone.sent, None if self.untouched is None else self.recorded
        return WayBack(self.lamps, nonnegative, tone, tone and ToDevice(self.darkest), recorded, self.untouched)


class _Cleaned(NamedTuple):
    """Each array on the device is None if there was nothing to do."""

    noise: np.ndarray
    values: Array = None
    outliers: Array = None
    misfit: Array = None
    lamps: Array = None
    doubt: Array = None  # the share of its weight that a pixel loses to their glare
    flat: Array = None  # 1 inside clipped areas, which hold no noise


class Preprocessor:
    def __init__(self, blurs: Blurs, encoding: Encoding) -> None:
        self._blurs, self._backend, self._settings, self._encoding = blurs, blurs.backend, blurs.settings, encoding

    def prepare(
        self, block: Block, limits: Limits | None, tone: Tone | None, at_once: int, pooled: bool = False
    ) -> Prepared:
        """What is not given is found. If `pooled`, the items are parts of one image, and share one tone curve."""
        backend, xp, settings, channels = self._backend, self._backend.xp, self._settings, block.values.shape[1]
        recorded, bad, deviations, sums, seen, likeness = self._glance(block, tone, at_once)
        observation, usable = observe(backend, recorded, bad, sums)
        limits = limits or limits_of(backend, observation, self._blurs.widths(), settings.saturation, settings.outliers)
        untouched, outliers = None if usable is None else ~usable, None
        if untouched is not None and bad is not None:  # whatever number lies under a mask gets an estimate
            untouched = untouched & ((bad == 0) | ~xp.isfinite(recorded))
        if limits.collar.any():
            collar, rimmed = collar_of(backend, recorded, limits.collar)
            observation, _ = observe(backend, recorded, rimmed if bad is None else rimmed | (bad != 0))
            untouched, outliers = collar if untouched is None else collar | untouched, backend.asarray(collar)
        ends, varies = observation.summary.ends, observation.summary.deviation > 0
        floor, ceiling = np.array(limits[:2], backend.dtype)
        clips = varies & ((ends[:, 0] >= ceiling) | (-ends[:, 2] <= floor))
        signs = clipped_in(backend, observation.values, limits) if clips.any() else None
        tone = tone or self._tone(observation, signs, limits, channels, pooled)
        encoded = observation.values
        if tone.is_curved.any():
            light, deviations, sums = backend.replay(_in_light, backend, *observation[:2], deviations, tone.sent)
            observation = sums.observation(light, observation.weights)

        planes, psfs = np.arange(len(clips)), len(self._settings.psfs)
        kinds = zip((planes % psfs).tolist(), varies.tolist(), clips.tolist(), (planes // (psfs * at_once)).tolist())
        seen = seen if observation.values is recorded else None
        least = None if seen else backend.replay(_least, backend, encoded, ToDevice(tone.slope(np, tone.white)))
        del encoded
        cleaned = _in_groups(backend, kinds, self._cleaned, observation, signs, least, seen)
        observation = self._without(observation, cleaned)._replace(deviations=deviations)
        if cleaned.outliers is not None and self._settings.outliers:
            outliers = cleaned.outliers if outliers is None else outliers + cleaned.outliers
        darkest = tone.light(np, np.minimum(-ends[:, 2], 0)) if tone.is_curved.any() else None
        trouble = self._trouble(recorded, usable, bad, cleaned.outliers)
        likeness = likeness if observation.values is recorded else None
        return Prepared(
            observation, tone, outliers, cleaned.lamps, recorded, untouched, darkest, cleaned.noise, trouble, likeness
        )

    def _glance(self, block: Block, tone: Tone | None, at_once: int) -> Glance:
        """Where waits cost most, the first also brings all that will be asked of the block if it proves to be plain."""
        backend, settings, (items, channels, *shape) = self._backend, self._settings, block.values.shape
        linear = settings.gamma in (None, 1) and not (tone and tone.is_curved.any())
        hopeful = backend.queues and linear and len(settings.psfs) == 1 and items * channels <= at_once
        inspector = self._blurs.inspector(0) if hopeful and len(shape) < 3 and min(shape) >= SMALLEST_SIDE else None
        sent = [own if own is None else sent_in(backend, own) for own in block]
        return backend.replay(glanced, backend, sent, inspector, hopeful and not tone and settings.may_join(channels))

    def _trouble(self, recorded: Array, usable: Array | None, bad: Array | None, outliers: Array | None) -> np.ndarray:
        backend, trouble = self._backend, np.zeros(len(recorded), int)
        if outliers is not None and self._settings.outliers:
            trouble[backend.read(backend.average(outliers))[0] > _MANY_OUTLIERS] = Trouble.MANY_OUTLIERS
        if usable is not None:
            large = backend.xp.isfinite(recorded) & ~usable
            trouble[backend.read(backend.count(large if bad is None else large & (bad == 0)))[0] > 0] = (
                Trouble.TOO_LARGE
            )
        return trouble

    def _tone(self, observation: Observation, signs: Array, limits: Limits, channels: int, pooled: bool) -> Tone:
        backend, gamma, prior, shape = self._backend, self._settings.gamma, self._encoding.prior, self._blurs.shape
        count, psfs = len(limits.peak), len(self._settings.psfs)
        together = count if pooled else channels
        if gamma is None and (prior == Prior.LINEAR or self._settings.gain is not None):
            return Tone.linear(count)
        white = white_of(gamma or "srgb", limits.peak.reshape(-1, together).max(1), self._encoding.white).repeat(
            together
        )
        if gamma is not None:
            return Tone.of(gamma, np.ones(count, bool), white)
        if not tones.can_judge(shape):
            return Tone.of("srgb", np.full(count, prior == Prior.CAMERA), white)
        sides = tuple(own.shape[1] for own in tones.window_places(shape))
        blurs = tuple(self._blurs.on(psf, sides) for psf in range(psfs))
        found = backend.replay(tones.evidence_in, blurs, *observation[:2], signs, ToDevice(white))
        encoded = tones.is_encoded(found.reshape(count // together, -1, 5), prior, channels > 1)
        return Tone.of("srgb", encoded.repeat(together), white)

    def _cleaned(
        self, kind: tuple[Any, ...], observation: Observation, signs: Array, least: Array, seen: Any
    ) -> _Cleaned:
        """Planes that share a PSF. A stack is looked at slice by slice, as its camera saw it."""
        (psf, varies, clips, _), backend, (values, weights, *_) = kind, self._backend, observation
        frame, slices = self._blurs.shape[-2:], prod(self._blurs.shape[:-2])
        if not varies or min(frame) < SMALLEST_SIDE:  # too small to inspect, so its noise can only be guessed
            cleaned, guess = _Cleaned(np.zeros(len(values))), snapped(_USUAL_NOISE * observation.summary.deviation, 8)
            if not clips:
                return cleaned
            values, lamps, doubt, _ = self._unclipped(psf, observation, signs, guess)
            return cleaned._replace(values=values, lamps=lamps, doubt=doubt)
        inspector, given = self._blurs.inspector(psf), values

        def frames(x: Array) -> Array:
            return None if x is None else x.reshape(-1, *frame)

        def stacks(x: Array) -> Array:
            return None if x is None else x.reshape(given.shape)

        floors = backend.take(least, np.arange(len(values)).repeat(slices), 0) if slices > 1 else least
        known = None if slices > 1 else (ToDevice(-observation.summary.ends[:, 2]), observation.deviation)
        seen = seen or inspector.look(frames(values), floors, frames(weights), known)
        mended, seen = inspector.mended(first := frames(values), frames(weights), seen)
        values, outliers = (values, None) if mended is first else (stacks(mended), stacks(mended) != given)
        if slices > 1:  # a camera's defect may be too faint to show in any one slice
            mean, in_all = values.mean(1), None if weights is None else backend.xp.amin(weights, 1)
            if (cut := inspector.mended(mean, in_all, inspector.look(mean, least, in_all))[0]) is not mean:
                values, outliers = values + (cut - mean)[:, None], (values != given) | (cut != mean)[:, None]
        outliers, clipping = None if outliers is None else backend.asarray(outliers), ()
        if outliers is not None:
            values = stacks(inspector.predicted(frames(values), frames(outliers), seen))
        noise = np.median(seen.noise.reshape(-1, slices), 1) if slices > 1 else seen.noise
        noise = noise + 1e-4 * observation.summary.deviation
        if clips:
            signs = signs if outliers is None else signs * (1 - outliers)
            values, *lamps, signs = self._unclipped(psf, observation._replace(values=values), signs, snapped(noise, 8))
            clipping = *lamps, nearby(backend.xp, backend.xp.minimum, abs(signs))
        seen = seen if values is given else inspector.look(frames(values), seen.rule.least, None)
        if (stripes := inspector.stripes(seen)) is not None:
            values = values - stacks(stripes)
        return _Cleaned(noise, None if values is given else values, outliers, stacks(inspector.misfit(seen)), *clipping)

    def _unclipped(self, psf: int, observation: Observation, signs: Array, noise: np.ndarray) -> tuple[Array, ...]:
        backend, grid, unit = self._backend, self._blurs.grid(psf, self._settings.method), self._backend.asarray(noise)
        image = backend.rescale(observation.values, -observation.mean, 1 / unit)
        stop_band = response(grid.blur, StopBand.of(grid.blur.host_psf).penalty)
        image, lamps, trust, signs = unclipped(
            self._blurs.exact_grid(psf, self._settings.method),
            image,
            signs,
            observation.weights,
            observation.deviation / unit,
            stop_band,
        )
        image = backend.rescale(image, observation.mean / unit, unit)
        lamps, doubt = (None, None) if lamps is None else (backend.rescale(lamps, 0.0, unit), 1 - trust)
        return image, lamps, doubt, signs

    def _without(self, observation: Observation, cleaned: _Cleaned) -> Observation:
        """The observation with what was found. No estimate sees an outlier, even if the restoration is to."""
        (_, values, outliers, misfit, _, doubt, inside), weights = cleaned, observation.weights
        if values is None:
            return observation._replace(misfit=mosaic_of(self._backend, misfit))
        weights = noisy = weights if doubt is None else (1 - doubt) * (1 if weights is None else weights)
        for unseen in (outliers, inside):
            noisy = noisy if unseen is None else (1 - unseen) * (1 if noisy is None else noisy)
        holes = observation.summary.holes
        if doubt is not None:
            holes = holes | (self._backend.read(self._backend.highest(doubt))[0] > 0)
        if outliers is not None and self._settings.outliers:
            weights = (1 - outliers) * (1 if weights is None else weights)
        elif outliers is not None:
            excess = (observation.values - values) * outliers
            values, misfit = values + excess, excess if misfit is None else misfit + excess
        return summarised(self._backend, values, weights, holes)._replace(
            noisy=noisy, misfit=mosaic_of(self._backend, misfit)
        )


def _in_light(backend: Backend, values: Array, weights: Array, deviations: Array, tone: Tone) -> tuple[Any, ...]:
    light = tone.where_curved(backend.xp, tone.light(backend.xp, values), values)
    deviations = None if deviations is None else deviations * tone.slope(backend.xp, values)
    return light, deviations, sums_of(backend, light, weights)


def _least(backend: Backend, values: Array, slope: Array) -> Array:
    """The least height of an outlier, in light."""
    return least_height(backend, values) * slope


def _in_groups(
    backend: Backend, kinds: Any, work: Callable[..., _Cleaned], observation: Observation, *others: Any
) -> _Cleaned:
    """As `by_class`, but what no group has costs nothing."""
    if len(members := members_of(kinds)) == 1:
        return work(*members, observation, *others)
    parts = [work(kind, *select(backend, (observation, *others), planes)) for kind, planes in members.items()]
    order, whole = np.argsort(np.concatenate(list(members.values()))).tolist(), []
    for field, own in enumerate(zip(*parts)):
        if len(own) > 1 and any(part is not None for part in own):
            given = (select(backend, observation.values, planes) for planes in members.values())
            filled = [(x if field == 1 else 0 * x) if part is None else part for part, x in zip(own, given)]
            own = (select(backend, join(backend, filled), order),)
        whole.append(own[0])
    return _Cleaned(*whole)
