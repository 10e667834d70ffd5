"""Show a restoration to the judge: in grey, in the recorded units, and beside what it fails to explain."""

from typing import NamedTuple

import numpy as np

from ..arrays.libraries import without_gradients
from ..arrays.types import Array, Mask
from ..backends.batches import by_class
from ..backends.protocol import Backend
from ..backends.terms import spread
from ..estimation.tone import Encoding, Prior
from ..judge.evidence import Exhibit
from ..model.tone import Tone
from .calibrate import Estimates
from .corrections import as_frames
from .operators import Operators
from .prepare import Prepared


class Restoration(NamedTuple):
    """Some items under one plan's PSFs."""

    operators: Operators
    prepared: Prepared
    light: Array  # as the method left it
    noise_std: np.ndarray  # of each plane, in the recorded units
    estimates: Estimates


def exhibit_of(restoration: Restoration, channels: int, bad: Mask | None, encoding: Encoding) -> Exhibit:
    """One plane for each item, or for each slice of one. A picture counts only from black to white, as it is seen.

    Its PSF is the first item's.
    """
    operators, prepared, light, noise_std, estimates = restoration
    backend = operators.backend
    xp = backend.xp
    white = None if encoding.prior == Prior.LINEAR else encoding.white

    def grey(planes: Array) -> Array:
        if channels > 1:
            planes = planes.reshape(-1, channels, *planes.shape[1:]).mean(1)
        return as_frames(backend.asarray(planes))

    def as_recorded(light: Array) -> Array:
        values = light
        if prepared.tone.is_curved.any():
            tone = Tone(*map(backend.asarray, prepared.tone))
            values = backend.curved(light, tone.encoding(xp))
            if white is None:
                darkest = backend.asarray(np.where(prepared.tone.is_curved, 0, -np.inf))
                values = xp.maximum(values, spread(darkest, values))
        values = _where_usable(backend, xp.isfinite(values), values, 0.0)
        return values if white is None else xp.clip(values, 0, white)

    with without_gradients(light):
        if prepared.lamps is not None:
            light = backend.combine(1.0, light, 1.0, prepared.lamps)
        expected = as_recorded(blurred(operators, light))
        is_usable = xp.isfinite(prepared.recorded) if bad is None else xp.isfinite(prepared.recorded) & ~bad
        image = _where_usable(backend, is_usable, prepared.recorded, expected)
        change = backend.combine(1.0, as_recorded(light), -1.0, image)
        residual = backend.combine(1.0, image, -1.0, expected)
        if prepared.marks.clipping is not None:
            residual = xp.where(prepared.marks.clipping != 0, 0, residual)
        if prepared.untouched is not None:
            change = xp.where(prepared.untouched, 0, change)
        image = grey(image)
        by_item = noise_std.reshape(-1, channels).mean(1) / channels**0.5
        by_plane = by_item.repeat(len(image) // len(by_item))
        is_compact = encoding.prior == Prior.LINEAR and bool(estimates.calibration.compactness.min() == 1)
        psf = operators.plan.widest_of(operators.plan.psf_numbers(channels).tolist())
        return Exhibit(image, grey(change), grey(residual), by_plane, psf, is_compact)


def _where_usable(backend: Backend, is_usable: Mask, values: Array, otherwise: Array | float) -> Array:
    """The usable values, and `otherwise` in place of the rest. Most often all are, which a CPU can check at once."""
    if not backend.queues and bool(backend.xp.all(is_usable)):
        return values
    return backend.xp.where(is_usable, values, otherwise)


def blurred(operators: Operators, light: Array) -> Array:
    """Each plane under its PSF."""
    plan = operators.plan

    def under(psf: int, planes: Array) -> Array:
        grid = operators.exact_grid(psf, plan.method)
        return operators.backend.asarray(grid.blur.forward(grid.extend(planes))[grid.inside])

    return by_class(operators.backend, plan.psf_numbers(len(light)).tolist(), under, light)
