"""Continue an image beyond the levels at which it was clipped, so that it fits its blur and any method can take it.

A short run of Richardson-Lucy, in which a clipped pixel counts only while the model is on its wrong side, gives the
missing values. Lamps far above the ceiling would make any prior ring, so they are taken out as a layer of their own.
"""

from math import inf
from typing import Any, NamedTuple

from ..backends.peaks import nearby
from ..backends.terms import Array, flat, spread
from ..caching import memoised
from .blur import UniformBlur
from .conjugate_gradients import quietened
from .grid import Grid

_STEPS = {1: 100, 2: 20, 3: 20}  # in a signal, only two pixels say how high a clipped peak is
_LEAST_COVERAGE = 0.35  # a lamp sends little of its light to pixels that count, and so takes longer steps
_UNDER_FLOOR = 3.0  # how far the truth may lie below a floor, in deviations of the image
_LAMP = 2.0  # times the ceiling: what is brighter starts to count as a lamp, and at one more it is one
_AMPLIFIED = 30.0  # deviations: what the run may make of noise
_NEARLY, _BRIGHT_LIGHT = 0.5, 0.02  # a lamp also sends this share of its light to pixels so near the ceiling
_GROUND = 0.05  # of the ceiling: what stays in the image where a lamp is taken out
_GLARE_ERROR = 0.15  # as a share of a lamp's blurred light


class Unclipped(NamedTuple):
    image: Array  # without the lamps' glare
    lamps: Array  # sharp, to be added to the restoration
    trust: Array  # a factor on each pixel's weight


def unclipped(
    grid: Grid, image: Array, signs: Array, weights: Array | None, deviation: Array, stop_band: Array
) -> Unclipped:
    """The image is in units of its noise. `signs` is 1 where the truth is no lower, and -1 where it is no higher."""
    backend, xp, blur = grid.blur.backend, grid.blur.backend.xp, _positive_part(grid.blur)
    zero = xp.amin(flat(image), 1) - 1 + _UNDER_FLOOR * deviation * xp.clip(xp.amin(flat(signs), 1), None, 0)
    seen, counts = grid.weights(weights), grid.extend(backend.rescale(image, -zero, 1.0))
    ceiling = spread(xp.amin(flat(xp.where(signs > 0, counts[grid.inside], inf)), 1), counts)
    signs = xp.round(grid.extend(signs))
    scale = 1 / xp.clip(blur.adjoint(seen * (1 - abs(signs))), _LEAST_COVERAGE, None)
    estimate = ahead = counts
    for step in range(1, _STEPS[len(grid.shape)] + 1):
        excess = backend.poisson_excess(blur.forward(ahead), 0.0, counts, seen, signs)
        estimate, ahead = backend.multiplicative_step(ahead, blur.adjoint(excess), scale, estimate, step / (step + 3))
    del ahead, excess, scale  # the rest needs their room
    model = blur.forward(estimate)
    continued, share = _kept(xp, counts, model, signs), xp.clip((estimate - _AMPLIFIED) / ceiling - _LAMP, 0, 1)
    share = share * xp.clip(blur.adjoint(backend.asarray(counts > _NEARLY * ceiling) * seen) / _BRIGHT_LIGHT - 1, 0, 1)
    has_lamps = backend.read(xp.amax(flat(share), 1))[0] > 0
    # A short run leaves errors where the blur passes little, and a restoration would amplify just those.
    free = backend.multiply(abs(signs) * spread(backend.asarray(~has_lamps), signs), seen)
    counts = _kept(xp, counts, quietened(backend, continued, free, stop_band), signs)
    del continued, free
    if not has_lamps.any():
        return Unclipped(backend.rescale(counts, zero, 1.0)[grid.inside], None, None)
    share = nearby(xp, xp.maximum, nearby(xp, xp.maximum, share))
    lamps = share * xp.clip(estimate - _GROUND * ceiling, 0, None)
    glare = blur.forward(lamps)
    trust = 1 / (1 + (_GLARE_ERROR * glare) ** 2)
    rest = backend.rescale(model + trust * (counts - model) - glare, zero, 1.0)
    # Under a disk, a ring of light explains a clipped lamp as well as a spot does. It is filled, so that it stays lit.
    closed = xp.minimum(lamps, ceiling)
    for extreme in (xp.maximum, xp.maximum, xp.minimum, xp.minimum):
        closed = nearby(xp, extreme, closed)
    lamps = xp.where(signs > 0, xp.maximum(lamps, closed), lamps)
    return Unclipped(*(own[grid.inside] for own in (rest, lamps, trust)))


def _kept(xp: Any, given: Array, proposed: Array, signs: Array) -> Array:
    """The proposed values where they lie beyond a bound."""
    return xp.where((proposed - given) * signs > 0, proposed, given)


@memoised
def _positive_part(blur: UniformBlur) -> UniformBlur:
    if blur.negative_part is None:
        return blur
    psf, host = blur.backend.xp.clip(blur.psf, 0, None), blur.host_psf.clip(0)
    return UniformBlur(blur.backend, psf / psf.sum(), host / host.sum(), blur.shape)
