"""Turn verdicts into each pixel's weights on the restorations. What they leave of 1 stays with the image."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.numpy_backend import NumpyBackend
from ..backends.protocol import Backend
from ..backends.terms import spread
from ..model.cells import interpolated
from .evidence import mirrored_mean
from .verdict import Verdict


class _Choice(NamedTuple):
    """How a place chooses between restorations. All were set by hand. A gain is the log of a ratio of errors."""

    neighbourhood: float = 4.0  # cells of the coarsest verdict: the deviation over which a place's errors are averaged
    first_favour: float = 1.2  # a factor on the first's gain. A mix of two kernels that both fit would ghost
    temperature: float = 0.05  # a restoration that gains so much more counts e times as much
    most_gain: float = 2.0  # keeps those odds finite


class _Boldness(NamedTuple):
    """Where a share is raised. All were set by hand. A pair is where a ramp starts and ends."""

    neighbourhood: float = 4.0  # cells: the deviation over which the shares are averaged
    around: tuple[float, float] = (0.5, 0.7)  # that mean
    here: tuple[float, float] = (0.1, 0.45)  # the cell's own share


_CHOICE = _Choice()
_BOLDNESS = _Boldness()


class Ruling(NamedTuple):
    """A verdict, with the side of its cells in pixels."""

    verdict: Verdict
    cell: int


def weights_of(backend: Backend, rulings: Sequence[Ruling], shape: Shape) -> list[Array]:
    """Planes of that shape for each restoration: its share, times the part that it wins from the others."""
    shares = [interpolated(backend, verdict.share, cell, shape) for verdict, cell in rulings]
    if len(rulings) == 1:
        return shares
    gains = [interpolated(backend, _local_gain(backend, ruling, rulings), ruling.cell, shape) for ruling in rulings]
    return [share * part for share, part in zip(shares, _parts(backend, gains))]


def emboldened(backend: Backend, ruling: Ruling, boldness: np.ndarray) -> Ruling:
    """A ruling whose middling shares are raised where the PSF fits all round them, by each plane's boldness of 0 to 1.

    The judge hedges against a photograph that is soft in itself, since some that it was fitted on are. Such softness
    belongs to objects, so a blur that fits a whole neighbourhood is the camera's.
    """
    xp = backend.xp
    share = ruling.verdict.share

    def ramp(values: Array, ends: tuple[float, float]) -> Array:
        return xp.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)

    fits_around = ramp(mirrored_mean(backend, share, _BOLDNESS.neighbourhood), _BOLDNESS.around)
    raised = xp.maximum(ramp(share, _BOLDNESS.here), share)
    share = share + spread(backend.asarray(boldness), share) * fits_around * (raised - share)
    return ruling._replace(verdict=ruling.verdict._replace(share=share))


def joint_gain(rulings: Sequence[Ruling]) -> float:
    """The dB that several restorations are expected to gain under their weights. The verdicts are on the host."""
    host = NumpyBackend(np.float64)
    cell = min(ruling.cell for ruling in rulings)
    shape = next(ruling.verdict.share.shape[1:] for ruling in rulings if ruling.cell == cell)

    def in_finest(ruling: Ruling, values: Array) -> Array:
        return interpolated(host, values, ruling.cell // cell, shape)

    gains = [in_finest(ruling, _local_gain(host, ruling, rulings)) for ruling in rulings]
    left = sum(part * np.exp(-gain) for part, gain in zip(_parts(host, gains), gains))
    before = in_finest(rulings[0], rulings[0].verdict.before)
    return float(10 * np.log10(before.sum() / (before * left).sum()))


def _local_gain(backend: Backend, ruling: Ruling, among: Sequence[Ruling]) -> Array:
    xp = backend.xp
    verdict = ruling.verdict
    deviation = _CHOICE.neighbourhood * max(other.cell for other in among) / ruling.cell
    # A mean by FFT can round to below zero beside a much larger error.
    after = xp.maximum(mirrored_mean(backend, verdict.after, deviation), 0.01 * verdict.after)
    before = xp.maximum(mirrored_mean(backend, verdict.before, deviation), after)
    return xp.clip(xp.log(before / after), 0, _CHOICE.most_gain)


def _parts(backend: Backend, gains: list[Array]) -> list[Array]:
    first, *others = gains
    odds = [backend.xp.exp(gain / _CHOICE.temperature) for gain in (_CHOICE.first_favour * first, *others)]
    total = sum(odds[1:], odds[0])
    return [each / total for each in odds]
