"""The blur as a linear operator on a periodic grid."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import product
from operator import add, mul
from typing import Any, Protocol

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import DataTerm
from ..caching import memoised
from .snapping import snapped


def frequencies(shape: Shape) -> tuple[np.ndarray, ...]:
    """Each axis's frequencies on the half spectrum, in cycles a pixel, shaped to broadcast."""
    return np.ix_(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]))


def roughness_at(*cycles: Any) -> Any:
    """The squared response of the gradient, Σ 4 sin²(πf), at a frequency in cycles a pixel along each axis."""
    return sum(4 * np.sin(np.pi * f) ** 2 for f in cycles)


def gaussian_response(backend: Backend, shape: Shape, deviation: float) -> Array:
    """The half spectrum by which to take local means."""

    def along_axis(f: np.ndarray) -> Array:
        """With its alias, or a narrow mean would ring far from a bright point."""
        both = sum(np.exp(np.maximum(-2 * (np.pi * deviation * own) ** 2, -14)) for own in (f, 1 - abs(f)))
        return backend.asarray((both / np.max(both))[None])

    return reduce(mul, map(along_axis, frequencies(shape)))


def wrapped_pieces(psf_shape: Shape, shape: Shape) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Blocks of a PSF, each with its place on a periodic grid that has the PSF's origin at index 0."""

    def pieces(size: int, n: int) -> Iterator[tuple[slice, slice]]:
        start = 0
        while start < size:
            to = (start - size // 2) % n
            count = min(size - start, n - to)
            yield slice(start, start + count), slice(to, to + count)
            start += count

    for block in product(*map(pieces, psf_shape, shape)):
        yield tuple(source for source, _ in block), tuple(target for _, target in block)


class Blur(Protocol):
    """What any blur can do to a batch of planes. `rows` is how far along their first axis the image is seen."""

    def forward(self, scene: Array, rows: int | None = None) -> Array: ...

    def adjoint(self, image: Array, rows: int | None = None) -> Array: ...

    def transformed(self, image: Array) -> Array:
        """An image in the form that `inverse` takes, so that several inverses can share that work."""

    def inverse(self, transformed: Array, regulariser: Array, measure: bool = False) -> tuple[Array, Array]:
        """The likeliest scene under a penalty on each frequency, and on request the noise's spectrum in it."""


@dataclass(frozen=True, eq=False)
class UniformBlur:
    """Convolution with one PSF. Its half spectra are shared by all planes, and each is computed once."""

    backend: Backend
    psf: Array  # on the device, without a batch axis
    host_psf: np.ndarray
    shape: Shape

    def forward(self, scene: Array, rows: int | None = None) -> Array:
        return self.backend.filter(scene, self.transfer, wanted=rows)

    def adjoint(self, image: Array, rows: int | None = None) -> Array:
        return self.backend.filter(image, self.transfer, adjoint=True, given=rows)

    def transformed(self, image: Array) -> Array:
        return self.backend.rfft(image)

    def inverse(self, transformed: Array, regulariser: Array, measure: bool = False) -> tuple[Array, Array]:
        return self.backend.invert(DataTerm(self.transfer, transformed), regulariser, self.shape, measure)

    def on(self, shape: Shape, first: int = 0) -> "UniformBlur":
        """The same blur on another grid, with one of its axes moved to the front."""
        psf, host_psf = self.backend.xp.moveaxis(self.psf, first, 0), np.moveaxis(self.host_psf, first, 0)
        return UniformBlur(self.backend, psf, host_psf, shape)

    @property
    @memoised
    def transfer(self) -> Array:
        kernel = self.backend.zeros(self.shape)
        for source, target in wrapped_pieces(tuple(self.psf.shape), self.shape):
            kernel[target] = kernel[target] + self.psf[source]
        return self.backend.rfft(kernel[None])

    @property
    @memoised
    def power(self) -> Array:
        """|H|²."""
        return self.backend.power(self.transfer)

    @property
    @memoised
    def peak_power(self) -> float:
        """‖H‖², rounded up so that small changes to the PSF leave it alone. It is 1 without negative lobes."""
        peak = 1.0 if self.host_psf.min() >= 0 else self.backend.read(self.backend.highest(self.power))[0].item()
        return max(1.0, np.ceil(32 * peak - 0.01).item() / 32)

    @property
    def zeros(self) -> Array:
        """1 where H is no more than its own rounding, and else 0."""
        return self.backend.asarray(self.power < (4 * float(np.finfo(self.backend.dtype).eps)) ** 2)

    @property
    @memoised
    def inverse_gain(self) -> float:
        """About the factor by which 1 / H multiplies the deviation of white noise."""
        mean_power = self.backend.average(1 / (self.power + self.zeros))
        return self.backend.read(mean_power)[0].item() ** 0.5

    @property
    @memoised
    def negative_part(self) -> "UniformBlur | None":
        """The blur by the magnitude of the PSF's negative values, unless they are no more than its rounding."""
        if (host := np.maximum(-self.host_psf, 0)).max() < 1e-6 * self.host_psf.max():
            return None
        return UniformBlur(self.backend, self.backend.xp.clip(-self.psf, 0, None), host, self.shape)

    @property
    def positive_part(self) -> "UniformBlur":
        return self._without_lobes() if self.negative_part else self

    @memoised
    def _without_lobes(self) -> "UniformBlur":
        psf, host = self.backend.xp.clip(self.psf, 0, None), self.host_psf.clip(0)
        return UniformBlur(self.backend, psf / psf.sum(), host / host.sum(), self.shape)

    @property
    @memoised
    def energy(self) -> float:
        """The PSF's sum of squares, which is the larger the sharper it is."""
        return float(snapped(np.sum(self.host_psf**2)))

    @property
    @memoised
    def roughness(self) -> Array:
        """The squared response of the gradient, on the half spectrum."""
        return self._sum_over_axes([roughness_at(f) for f in frequencies(self.shape)])

    @memoised
    def log_frequency(self, pivot: float) -> Array:
        """log(|f| / pivot), with the mean given half of the lowest frequency."""
        squared = self._sum_over_axes([(f / pivot) ** 2 for f in frequencies(self.shape)])
        return 0.5 * self.backend.xp.log(self.backend.xp.clip(squared, 0.25 / (pivot * max(self.shape)) ** 2, None))

    def _sum_over_axes(self, terms: list[np.ndarray]) -> Array:
        return reduce(add, (self.backend.asarray(term[None]) for term in terms))
