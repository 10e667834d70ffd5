"""The first work on a block: put it on the device, and measure whatever needs nothing else to be known."""

from typing import Any, NamedTuple

from ..arrays.types import Array, Mask
from ..backends.protocol import Backend
from ..backends.terms import spread
from ..estimation.limits import Ends
from ..estimation.outliers import Inspection, Inspector, least_height
from ..estimation.scene import likeness_of
from ..model.observation import Sums, sums_of

_NOISIEST = 100.0  # a pixel whose stated deviation is so many times the typical one counts as bad


class FirstLook(NamedTuple):
    """A block as planes on the device, with what was measured of them.

    The last two fields were measured ahead, to save waits. They hold only if the values prove to need no correction.
    """

    recorded: Array
    bad: Array | None  # nonzero on bad pixels
    deviations: Array | None  # of each pixel's noise
    sums: Sums | None = None
    inspection: Inspection | None = None
    likeness: Any = None  # of the channels, for `are_photographs`


def first_look(
    backend: Backend,
    values: Array,
    bad: Array | None,
    deviations: Array | None,
    inspector: Inspector | None,
    compares_channels: bool,
) -> FirstLook:
    """For a replay. The arrays are by item and channel."""
    recorded = _as_planes(values)
    bad = None if bad is None else _as_planes(bad)
    if deviations is not None:
        return FirstLook(recorded, *_within_reason(backend, bad, _as_planes(deviations)))
    if bad is not None:
        return FirstLook(recorded, bad, None)
    sums = sums_of(backend, recorded, None)
    look = FirstLook(recorded, None, None, sums)
    if inspector:
        lowest_and_deviation = -Ends.of(sums.read.ends.array).negated_lowest, sums.deviation
        inspection = inspector.queue_inspection(recorded, least_height(backend, recorded), None, lowest_and_deviation)
        look = look._replace(inspection=inspection)
    if compares_channels:
        look = look._replace(likeness=likeness_of(backend, recorded, None, sums.mean, sums.deviation, None))
    return look


def _as_planes(by_item: Array) -> Array:
    return by_item.reshape(-1, *by_item.shape[2:])


def _within_reason(backend: Backend, bad: Array | None, deviations: Array) -> tuple[Mask, Array]:
    """The bad pixels, with those whose noise has no bound; and deviations that are all positive and finite."""
    xp = backend.xp
    counted = backend.asarray((deviations > 0) & xp.isfinite(deviations))
    logs = xp.log(xp.where(counted > 0, deviations, 1))
    geometric_mean = xp.exp(backend.dot(logs, counted) / xp.clip(backend.total(counted), 1, None))
    typical = spread(geometric_mean, deviations)
    unbounded = ~(deviations < _NOISIEST * typical)
    bounded = xp.where(unbounded, typical, xp.maximum(deviations, typical / _NOISIEST))
    return unbounded if bad is None else unbounded | (bad != 0), bounded
