"""A PSF as a periodic operator on one grid."""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from operator import add

import numpy as np

from ..backends.protocol import Backend
from ..backends.terms import Array, Shape
from ..caching import cached_property


def frequencies(shape: Shape) -> tuple[np.ndarray, ...]:
    """Each axis's frequencies on the half spectrum, in cycles a pixel, shaped to broadcast."""
    return np.ix_(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]))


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


class Blur:
    """The half spectra that depend only on the PSF and the grid, each computed once."""

    def __init__(self, backend: Backend, psf: Array, shape: Shape) -> None:
        self.backend, self.psf, self.shape = backend, psf, shape

    @cached_property
    def transfer(self) -> Array:
        kernel = self.backend.zeros(self.shape)
        for source, target in wrapped_pieces(tuple(self.psf.shape), self.shape):
            kernel[target] = kernel[target] + self.psf[source]
        return self.backend.rfft(kernel)

    @cached_property
    def adjoint(self) -> Array:
        return self.transfer.conj()

    @cached_property
    def power(self) -> Array:
        """|H|²."""
        return self.backend.power(self.transfer)

    @cached_property
    def peak_power(self) -> float:
        """‖H‖², rounded up so that small changes to the PSF leave it alone. It is 1 without negative lobes."""
        return max(1.0, np.ceil(32 * float(self.backend.to_host(self.power.max())) - 0.01).item() / 32)

    @cached_property
    def roughness(self) -> Array:
        """The squared response of the gradient, Σ 4 sin²(πf)."""
        return self.sum_over_axes([4 * np.sin(np.pi * f) ** 2 for f in frequencies(self.shape)])

    @cached_property
    def log_frequency(self) -> Array:
        """log |f|, with the mean given half of the lowest frequency."""
        squared = self.sum_over_axes([f**2 for f in frequencies(self.shape)])
        return 0.5 * self.backend.xp.log(self.backend.xp.clip(squared, 0.25 / max(self.shape) ** 2, None))

    def sum_over_axes(self, terms: list[np.ndarray]) -> Array:
        return reduce(add, map(self.backend.asarray, terms))
