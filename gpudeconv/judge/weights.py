"""Turn verdicts into each pixel's weights on the restorations. What they leave of 1 stays with the image."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.numpy_backend import NumpyBackend
from ..backends.protocol import Backend
from ..model.cells import interpolated
from .evidence import mirrored_mean
from .verdict import Verdict


class _Choice(NamedTuple):
    """How a place chooses between restorations. All were set by hand. A gain is the log of a ratio of errors."""

    neighbourhood: float = 24.0  # pixels: the deviation of the Gaussian over which a place's errors are averaged
    temperature: float = 0.08  # a restoration that gains so much more counts e times as much
    most_gain: float = 3.0  # keeps those odds finite


_CHOICE = _Choice()


class Ruling(NamedTuple):
    """A verdict, with the side of its cells in pixels."""

    verdict: Verdict
    cell: int


def weights_of(backend: Backend, rulings: Sequence[Ruling], shape: Shape) -> list[Array]:
    """Planes of that shape for each restoration: its share, times the part that it wins from the others."""
    shares = [interpolated(backend, verdict.share, cell, shape) for verdict, cell in rulings]
    if len(rulings) == 1:
        return shares
    gains = [interpolated(backend, _local_gain(backend, ruling), ruling.cell, shape) for ruling in rulings]
    return [share * part for share, part in zip(shares, _parts(backend, gains))]


def joint_gain(rulings: Sequence[Ruling]) -> float:
    """The dB that several restorations are expected to gain under their weights. The verdicts are on the host."""
    host = NumpyBackend(np.float64)
    cell = min(ruling.cell for ruling in rulings)
    shape = next(ruling.verdict.share.shape[1:] for ruling in rulings if ruling.cell == cell)

    def in_finest(ruling: Ruling, values: Array) -> Array:
        return interpolated(host, values, ruling.cell // cell, shape)

    gains = [in_finest(ruling, _local_gain(host, ruling)) for ruling in rulings]
    left = sum(part * np.exp(-gain) for part, gain in zip(_parts(host, gains), gains))
    before = in_finest(rulings[0], _nearby(host, rulings[0], rulings[0].verdict.before))
    return float(10 * np.log10(before.sum() / (before * left).sum()))


def _nearby(backend: Backend, ruling: Ruling, errors: Array) -> Array:
    return mirrored_mean(backend, errors, _CHOICE.neighbourhood / ruling.cell)


def _local_gain(backend: Backend, ruling: Ruling) -> Array:
    xp = backend.xp
    verdict = ruling.verdict
    # A mean by FFT can round to below zero beside a much larger error.
    after = xp.maximum(_nearby(backend, ruling, verdict.after), 0.01 * verdict.after)
    return xp.clip(xp.log(xp.maximum(_nearby(backend, ruling, verdict.before), after) / after), 0, _CHOICE.most_gain)


def _parts(backend: Backend, gains: list[Array]) -> list[Array]:
    odds = [backend.xp.exp(gain / _CHOICE.temperature) for gain in gains]
    total = sum(odds[1:], odds[0])
    return [each / total for each in odds]
