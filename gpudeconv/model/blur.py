"""The blur as a linear operator on a periodic grid, and the frequencies of that grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any, Protocol

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import DataTerm, Scalar, wrapped_blocks
from ..caching import memoised
from .psfs import about_origin
from .snapping import snapped

NEGLIGIBLE_LOBE = 1e-6
"""Negative values within this share of a PSF's peak are taken for its rounding. Set by hand."""

_LEAST_LOG_RESPONSE = -14  # where a Gaussian response stops falling along each axis; set by hand
_ROUNDINGS = 4  # a transfer within so many roundings of 0 counts as 0; set by hand
_PEAK_POWER_STEPS = 32  # ‖H‖² is rounded up to a multiple of one over this
_PEAK_POWER_SLACK = 0.01  # of such a step, by which it may exceed a multiple and still be rounded down


def frequencies(shape: Shape) -> tuple[np.ndarray, ...]:
    """Each axis's frequencies on the half spectrum, in cycles a pixel, shaped to broadcast."""
    return np.ix_(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]))


def roughness_at(*cycles: np.ndarray | float) -> Any:
    """The squared response of the gradient, Σ 4 sin²(πf), at a frequency in cycles a pixel along each axis."""
    return roughness_at_angles(*(np.pi * f for f in cycles))


def roughness_at_angles(*angles: np.ndarray | float) -> Any:
    """The same, from the phase πf that a wave advances by in half a pixel."""
    return sum(4 * np.sin(angle) ** 2 for angle in angles)


def gaussian_response(backend: Backend, shape: Shape, deviation: float) -> Array:
    """The half spectrum of a Gaussian local mean, whose deviation is in pixels."""

    def gaussian(f: np.ndarray) -> np.ndarray:
        return np.exp(np.maximum(-2 * (np.pi * deviation * f) ** 2, _LEAST_LOG_RESPONSE))

    def along_axis(f: np.ndarray) -> Array:
        # Without its alias, a narrow mean would ring far from a bright point.
        with_alias = gaussian(f) + gaussian(1 - abs(f))
        return backend.asarray((with_alias / np.max(with_alias))[None])

    return reduce(mul, map(along_axis, frequencies(shape)))


def wrapped_pieces(psf_shape: Shape, shape: Shape) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Blocks of a PSF, each with its place on a periodic grid that has the PSF's origin at index 0."""
    return wrapped_blocks(tuple(-(side // 2) for side in psf_shape), psf_shape, shape)


class Blur(Protocol):
    """What any blur can do to a batch of planes. `rows` is how far along their first axis the image is seen."""

    def forward(self, scene: Array, rows: int | None = None) -> Array:
        """Blur a scene. Only the first `rows` of the result need be right."""

    def adjoint(self, image: Array, rows: int | None = None) -> Array:
        """Project an image, which is 0 past its first `rows`, back into the scene."""

    def transformed(self, image: Array) -> Array:
        """An image in the form that `inverse` takes, so that several inverses can share that work."""

    def inverse(self, transformed: Array, regulariser: Array, measure: bool = False) -> tuple[Array, Any]:
        """The likeliest scene under a penalty on each frequency, and the noise's spectrum in it or else None."""


@dataclass(frozen=True, eq=False)
class UniformBlur:
    """The `Blur` H that convolves with one PSF. All planes share its half spectra, and each is computed once."""

    backend: Backend
    psf: Array  # on the device, without a batch axis
    host_psf: np.ndarray
    shape: Shape  # of the grid

    def forward(self, scene: Array, rows: int | None = None) -> Array:
        return self.backend.filter(scene, self.transfer, wanted=rows)

    def adjoint(self, image: Array, rows: int | None = None) -> Array:
        return self.backend.filter(image, self.transfer, adjoint=True, given=rows)

    def transformed(self, image: Array) -> Array:
        return self.backend.rfft(image)

    def inverse(self, transformed: Array, regulariser: Array, measure: bool = False) -> tuple[Array, Any]:
        return self.backend.invert(DataTerm(self.transfer, transformed), regulariser, self.shape, measure)

    def on(self, shape: Shape, first: int = 0) -> "UniformBlur":
        """The same blur on another grid, with the axis `first` moved to the front."""
        psf = self.backend.xp.moveaxis(self.psf, first, 0)
        host_psf = np.moveaxis(self.host_psf, first, 0)
        return UniformBlur(self.backend, psf, host_psf, shape)

    @property
    def members(self) -> tuple["UniformBlur", ...]:
        """The blur of each plane, or the one that all share."""
        return (self,)

    def of_planes(self, planes: Sequence[int]) -> "UniformBlur":
        """The blur of only some of the planes."""
        return self

    def by_plane(self, values: Sequence[float]) -> Scalar:
        """A number for each of the `members`, as an operation on the planes takes it."""
        return float(values[0]) if len(values) == 1 else self.backend.asarray(values)

    @property
    def kernels(self) -> Array:
        """The PSF of each of the `members`, on the device."""
        return self.psf[None]

    @property
    @memoised
    def transfer(self) -> Array:
        """The half spectrum of H. A PSF that is larger than the grid wraps round it."""
        kernels = self.kernels
        on_grid = self.backend.zeros((len(kernels), *self.shape))
        for source, target in wrapped_pieces(tuple(kernels.shape[1:]), self.shape):
            on_grid[:, *target] = on_grid[:, *target] + kernels[:, *source]
        return self.backend.rfft(on_grid)

    @property
    @memoised
    def power(self) -> Array:
        """|H|², on the half spectrum."""
        return self.backend.power(self.transfer)

    @property
    @memoised
    def peak_power(self) -> float:
        """‖H‖², rounded up so that small changes to the PSF leave it alone. It is 1 without negative lobes."""
        if self.host_psf.min() >= 0:
            return 1.0
        (peak,) = self.backend.read(self.backend.highest(self.power))
        steps = np.ceil(_PEAK_POWER_STEPS * peak.item() - _PEAK_POWER_SLACK).item()
        return max(1.0, steps / _PEAK_POWER_STEPS)

    @property
    def zeros(self) -> Array:
        """1 at the frequencies where H is no more than its rounding error, and else 0."""
        rounding = _ROUNDINGS * float(np.finfo(self.backend.dtype).eps)
        return self.backend.asarray(self.power < rounding**2)

    @property
    @memoised
    def inverse_gain(self) -> np.ndarray:
        """For each of the `members`, about the factor by which 1 / H multiplies the deviation of white noise."""
        (mean_power,) = self.backend.read(self.backend.average(1 / (self.power + self.zeros)))
        return mean_power**0.5

    @property
    @memoised
    def negative_part(self) -> "UniformBlur | None":
        """The blur by the magnitude of the PSF's negative values, or None if they are negligible."""
        lobes = np.maximum(-self.host_psf, 0)
        if lobes.max() < NEGLIGIBLE_LOBE * self.host_psf.max():
            return None
        return UniformBlur(self.backend, self.backend.xp.clip(-self.psf, 0, None), lobes, self.shape)

    @property
    def positive_part(self) -> "UniformBlur":
        """The blur by the PSF without its negative values, normalised to sum to 1 again."""
        return self._without_lobes() if self.negative_part else self

    @memoised
    def _without_lobes(self) -> "UniformBlur":
        psf = self.backend.xp.clip(self.psf, 0, None)
        host_psf = self.host_psf.clip(0)
        return UniformBlur(self.backend, psf / psf.sum(), host_psf / host_psf.sum(), self.shape)

    @property
    @memoised
    def energy(self) -> np.ndarray:
        """For each of the `members`, its PSF's sum of squares, which is the larger the sharper it is."""
        return snapped(np.array([np.sum(member.host_psf**2) for member in self.members]))

    @property
    @memoised
    def roughness(self) -> Array:
        """The squared response of the gradient, on the half spectrum."""
        return self._sum_over_axes([roughness_at(f) for f in frequencies(self.shape)])

    @memoised
    def log_frequency(self, pivot: float) -> Array:
        """log(|f| / pivot) on the half spectrum. The mean, at f = 0, is given half of the lowest frequency."""
        xp = self.backend.xp
        squared = self._sum_over_axes([(f / pivot) ** 2 for f in frequencies(self.shape)])
        squared_at_mean = 0.25 / (pivot * max(self.shape)) ** 2
        return 0.5 * xp.log(xp.clip(squared, squared_at_mean, None))

    def _sum_over_axes(self, terms: list[np.ndarray]) -> Array:
        """A shared half spectrum from a term for each axis. They are added on the device, so that little is sent."""
        return reduce(add, (self.backend.asarray(term[None]) for term in terms))


@dataclass(frozen=True, eq=False)
class JointBlur(UniformBlur):
    """The `Blur` that convolves each plane with a PSF of its own. Its spectra have a batch axis.

    `psf` and `host_psf` are the first plane's. So whatever a method derives from those must hold for every plane, which
    is what `Method.blur_kind` sees to.
    """

    blurs: tuple[UniformBlur, ...]

    @classmethod
    def of(cls, blurs: Sequence[UniformBlur]) -> UniformBlur:
        """From each plane's blur, all on one grid. If those are all the same, it is that one."""
        first = blurs[0]
        if all(blur is first for blur in blurs):
            return first
        return cls(first.backend, first.psf, first.host_psf, first.shape, tuple(blurs))

    def on(self, shape: Shape, first: int = 0) -> UniformBlur:
        return JointBlur.of([blur.on(shape, first) for blur in self.blurs])

    @property
    def members(self) -> tuple[UniformBlur, ...]:
        return self.blurs

    def of_planes(self, planes: Sequence[int]) -> UniformBlur:
        return JointBlur.of([self.blurs[plane] for plane in planes])

    @property
    def kernels(self) -> Array:
        shape = tuple(map(max, zip(*(blur.host_psf.shape for blur in self.blurs))))
        kernels = self.backend.zeros((len(self.blurs), *shape))
        for plane, blur in enumerate(self.blurs):
            kernels[plane, *about_origin(shape, blur.host_psf.shape)] = blur.psf
        return kernels

    @property
    def peak_power(self) -> float:
        return self.blurs[0].peak_power
