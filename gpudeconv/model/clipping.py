"""Continue an image beyond the levels at which it was clipped, so that it fits its blur and any method can take it.

A short run of Richardson-Lucy, in which a clipped pixel counts only while the model is on its wrong side, gives the
missing values. Lamps far above the ceiling would make any prior ring, so they are taken out as a layer of their own.
"""

from collections.abc import Iterator
from math import inf
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.calls import ToDevice, ToHost
from ..backends.peaks import nearby
from ..backends.protocol import Backend
from ..backends.terms import momentum_at, spread
from .conjugate_gradients import quietened
from .grid import Grid

_STEPS = {1: 100, 2: 20, 3: 20}  # in a signal, only two pixels say how high a clipped peak is
_LEAST_COVERAGE = 0.35  # a lamp sends little of its light to pixels that count, and so takes longer steps
_UNDER_FLOOR = 3.0  # how far the truth may lie below a floor, in deviations of the image
_CORRELATION = 0.2, 0.4  # with what it is to cancel, that a continuation needs above a ceiling and below a floor
_GROUND_DOUBT = 0.2  # the more of an image is at its floor, the likelier a ground. It then needs that share and this
_PAPER_DOUBT = 2.0  # likewise at the ceiling, where the run makes lamps beside letters: a factor on that share
_LAMP = 2.0  # times the ceiling: what is brighter starts to count as a lamp, and at one more it is one
_AMPLIFIED = 30.0  # deviations: what the run may make of noise
_NEARLY, _BRIGHT_LIGHT = 0.5, 0.02  # a lamp also sends this share of its light to pixels so near the ceiling
_OVEREXPOSED = 1.25  # times the ceiling: what the image must have reached somewhere, for there to be lamps
_DRIFT = 15.0  # the run rises over white paper too: by up to so many deviations, times the share that is white
_GROUND = 0.05  # of the ceiling: what stays in the image where a lamp is taken out
_GLARE_ERROR = 0.15  # as a share of a lamp's blurred light


class Unclipped(NamedTuple):
    image: Array  # without the lamps' glare
    lamps: Array  # sharp, to be added to the restoration
    trust: Array  # a factor on each pixel's weight
    signs: Array  # without those of a limit that proved to be data


def unclipped(
    grid: Grid, image: Array, signs: Array, weights: Array | None, deviation: Array, stop_band: Array
) -> Unclipped:
    """The image is in units of its noise. `signs` is 1 where the truth is no lower, and -1 where it is no higher."""
    backend = grid.blur.backend
    run, (lamp, *sums) = backend.replay(_run, grid, image, signs, weights, deviation, stop_band)
    raised, topped, floored, over, under = sums
    has_lamps = (lamp > 0) & _is_borne_out(over, _PAPER_DOUBT * topped / grid.known_share, least=0.0)
    ground = np.maximum(_CORRELATION[1], floored / grid.known_share + _GROUND_DOUBT)
    kept = (
        _is_borne_out(over, _CORRELATION[0]) & (raised > _DRIFT * topped**2) | has_lamps,
        _is_borne_out(under, ground),
    )
    if not np.any(kept):
        return Unclipped(image, None, None, backend.zeros(tuple(image.shape)))
    return backend.replay(_kept_of, grid, run, ToDevice([*kept, has_lamps]), bool(has_lamps.any()), stop_band)


def _kept_of(grid: Grid, run: tuple[Array, ...], verdicts: Array, any_lamps: bool, stop_band: Array) -> Unclipped:
    """`verdicts` says of each plane whether to keep what lies above, what lies below, and its lamps."""
    backend, xp, blur = grid.blur.backend, grid.blur.backend.xp, grid.blur.positive_part
    zero, seen, counts, ceiling, signs, estimate, model, continued, share = run
    above, below, has_lamps = (spread(own, signs) for own in verdicts)
    signs = signs * xp.where(signs > 0, above, below)
    continued = _kept(xp, counts, continued, signs)
    # A short run leaves errors where the blur passes little, and a restoration would amplify just those.
    free = backend.multiply(abs(signs) * (1 - has_lamps), seen)
    counts = _kept(xp, counts, quietened(backend, continued, free, stop_band), signs)
    del continued, free
    if not any_lamps:
        return Unclipped(backend.rescale(counts, zero, 1.0)[grid.inside], None, None, signs[grid.inside])
    share = nearby(xp, xp.maximum, nearby(xp, xp.maximum, share * has_lamps))
    lamps = share * xp.clip(estimate - _GROUND * ceiling, 0, None)
    glare = blur.forward(lamps)
    trust = 1 / (1 + (_GLARE_ERROR * glare) ** 2)
    rest = backend.rescale(model + trust * (counts - model) - glare, zero, 1.0)
    # Under a disk, a ring of light explains a clipped lamp as well as a spot does. It is filled, so that it stays lit.
    closed = xp.minimum(lamps, ceiling)
    for extreme in (xp.maximum, xp.maximum, xp.minimum, xp.minimum):
        closed = nearby(xp, extreme, closed)
    lamps = xp.where(signs > 0, xp.maximum(lamps, closed), lamps)
    return Unclipped(*(own[grid.inside] for own in (rest, lamps, trust, signs)))


def _run(
    grid: Grid, image: Array, signs: Array, weights: Array | None, deviation: Array, stop_band: Array
) -> tuple[tuple[Array, ...], list[ToHost]]:
    """Richardson-Lucy's result on the grid, with each pixel's share in a lamp, and what it is judged by."""
    backend, xp, blur = grid.blur.backend, grid.blur.backend.xp, grid.blur.positive_part
    zero = backend.lowest(image) - 1 + _UNDER_FLOOR * deviation * xp.clip(backend.lowest(signs), None, 0)
    seen, counts = grid.weights(weights), grid.extend(backend.rescale(image, -zero, 1.0))
    ceiling = spread(backend.lowest(xp.where(signs > 0, counts[grid.inside], inf)), counts)
    signs = xp.round(grid.extend(signs))
    scale = 1 / xp.clip(blur.adjoint(seen * (1 - abs(signs))), _LEAST_COVERAGE, None)
    estimate = ahead = counts
    for step in range(1, _STEPS[len(grid.shape)] + 1):
        excess = backend.poisson_excess(blur.forward(ahead), 0.0, counts, seen, signs)
        estimate, ahead = backend.multiplicative_step(ahead, blur.adjoint(excess), scale, estimate, momentum_at(step))
    del ahead, excess, scale  # the rest needs their room
    model = blur.forward(estimate)
    continued = _kept(xp, counts, model, signs)
    share = xp.clip((estimate - _AMPLIFIED) / ceiling - _LAMP, 0, 1)
    share = share * xp.clip(blur.adjoint(backend.asarray(counts > _NEARLY * ceiling) * seen) / _BRIGHT_LIGHT - 1, 0, 1)
    share = share * spread(xp.clip(backend.highest(continued * seen / ceiling) - _OVEREXPOSED, 0, 0.25) * 4, share)
    tests = _stop_band_sums(backend, counts, continued - counts, seen, stop_band)
    heights = (xp.clip(own, 0, None) * seen for own in (continued - counts, signs, -signs))
    read = backend.highest(share), *map(backend.average, heights), *tests
    return (zero, seen, counts, ceiling, signs, estimate, model, continued, share), list(map(ToHost, read))


def _stop_band_sums(backend: Backend, counts: Array, change: Array, seen: Array, stop_band: Array) -> Iterator[Array]:
    """For the continuation above and then below: its product with the image there, its energy, and the image's."""
    xp, found = backend.xp, backend.multiply(backend.filter(counts, stop_band), seen)
    for part in (xp.clip(change, 0, None), xp.clip(change, None, 0)):
        near = backend.multiply(found, backend.asarray(nearby(xp, or_, nearby(xp, or_, part != 0))))
        part = backend.multiply(backend.filter(part, stop_band), seen)
        yield xp.stack([backend.dot(*pair) for pair in ((part, found), (part, part), (near, near))], 1)


def _is_borne_out(sums: np.ndarray, correlation: Any, least: float = 0.5) -> np.ndarray:
    """Clipping leaves a kink in the stop band, which the true values cancel. A white or black ground has none."""
    product, own, near = sums.T
    return -product > np.maximum(least * own, correlation * np.sqrt(own * near))


def _kept(xp: Any, given: Array, proposed: Array, signs: Array) -> Array:
    """The proposed values where they lie beyond a bound."""
    return xp.where((proposed - given) * signs > 0, proposed, given)
