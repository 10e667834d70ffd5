"""The inputs of the conformance checks: random arrays that are the same on every backend, and wavelet frames."""

from collections.abc import Iterator

import numpy as np
import pywt

from ...arrays.types import Array, Shape
from ..protocol import Backend
from ..terms import Bank, Frame

PLANES = 2
"""How many planes a batch has."""


class Draw:
    """A seeded source of a backend's arrays, with values from the standard normal distribution."""

    def __init__(self, backend: Backend, shape: Shape, seed: int) -> None:
        self._backend = backend
        self._shape = shape
        self._random = np.random.default_rng(seed)

    def array(self, *sizes: int) -> Array:
        """An array of just these sizes."""
        return self._backend.asarray(self._random.normal(size=sizes))

    def planes(self, shape: Shape | None = None) -> Array:
        """A batch of planes, by default of the check's shape."""
        return self.array(PLANES, *(self._shape if shape is None else shape))

    def positive(self, shape: Shape | None = None) -> Array:
        """The magnitudes of such a batch."""
        return abs(self.planes(shape))

    def scalars(self) -> Array:
        """A value for each plane."""
        return self.array(PLANES)


def frames(shape: Shape) -> Iterator[Frame]:
    """Frames that between them reach every kernel: undecimated Haar first, and decimated ones if the sides allow."""
    rank = len(shape)
    undecimated_levels = {"haar": 4 if rank == 2 else 2, "db2": 2 if rank < 3 else 1, "sym4": 1}
    for wavelet, levels in undecimated_levels.items():
        low, high = _filters(wavelet, 0.5**0.5)
        yield Frame(shape, tuple(Bank(low, high, dilation=2**level) for level in range(levels)))

    halvings = min(_factors_of_two(length) for length in shape)
    if halvings:
        low, high = _filters("db3", 1.0)
        yield Frame(shape, (Bank(low, high, stride=2, offset=-2),) * min(2, halvings))
        low, high = _filters("haar", 1.0)
        yield Frame(shape, (Bank(low, high, stride=2),) * min(4, halvings))


def _filters(wavelet: str, norm: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """A wavelet's low-pass and high-pass taps, scaled to this norm."""
    *_, low, high = pywt.Wavelet(wavelet).filter_bank
    return tuple(norm * tap for tap in low), tuple(norm * tap for tap in high)


def _factors_of_two(length: int) -> int:
    """How often a length can be halved."""
    return (length & -length).bit_length() - 1
