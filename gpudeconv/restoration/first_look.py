"""The first work on a block: put it on the device, and measure what needs nothing to be known."""

from typing import Any, NamedTuple

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import spread
from ..estimation.outliers import Inspection, Inspector, least_height
from ..estimation.scene import likeness_of
from ..model.observation import Sums, sums_of

_NOISIEST = 100.0  # a pixel whose stated deviation is so many times the typical one is unseen


class Glance(NamedTuple):
    """A block as planes on the device, with what was measured. The last two hold only if it proves to be plain."""

    recorded: Array
    bad: Array
    deviations: Array
    sums: Sums | None
    seen: Inspection | None
    likeness: Any


def glanced(backend: Backend, block: list[Array], inspector: Inspector | None, colours: bool) -> Glance:
    """The block is values, bad pixels and deviations, each by item and channel."""
    recorded, bad, deviations = (own if own is None else own.reshape(-1, *own.shape[2:]) for own in block)
    if deviations is not None:
        bad, deviations = _within_reason(backend, bad, deviations)
    if bad is not None:
        return Glance(recorded, bad, deviations, None, None, None)
    sums, seen, likeness = sums_of(backend, recorded, None), None, None
    if inspector:
        known = -sums.read[-1].array[:, 2], sums.deviation
        seen = inspector.looked(recorded, least_height(backend, recorded), None, known)
    if colours:
        likeness = likeness_of(backend, recorded, None, sums.mean, sums.deviation, None)
    return Glance(recorded, None, None, sums, seen, likeness)


def _within_reason(backend: Backend, bad: Array | None, deviations: Array) -> tuple[Array, Array]:
    """The bad pixels, with those whose noise has no bound; and deviations that are all positive and finite."""
    xp = backend.xp
    counted = backend.asarray((deviations > 0) & xp.isfinite(deviations))
    logs = xp.log(xp.where(counted > 0, deviations, 1))
    typical = spread(xp.exp(backend.dot(logs, counted) / xp.clip(backend.total(counted), 1, None)), deviations)
    unseen = ~(deviations < _NOISIEST * typical)
    return unseen if bad is None else unseen | (bad != 0), xp.where(
        unseen, typical, xp.maximum(deviations, typical / _NOISIEST)
    )
