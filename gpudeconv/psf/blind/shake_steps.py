"""The steps of the search for camera shake: even out an image's gradients, draw a cartoon, and fit a kernel."""

from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import fft, ndimage

from ...arrays.types import Array, Shape
from ...backends.protocol import Backend
from ...model.blur import UniformBlur, roughness_at_angles
from ...model.grid import Grid, plan_axis
from . import free_kernel
from .free_kernel import Penalty
from .shake_constants import Schedule


class _Thresholds(NamedTuple):
    """The steps' constants that were not fitted. All were set by hand."""

    splits: int = 6  # in the drawing of a cartoon
    sample_rows: int = 64  # at most so many rows of a window tell which of its gradients are the strongest
    energy_smoothing: int = 4  # pixels: the side of the box under which the gradients' local energy is measured
    coarsening: int = 4  # the factor by which a smooth map is shrunk while it is worked out
    least_typical_energy: float = 1e-2  # of the mean, for an image that is mostly flat


_THRESHOLDS = _Thresholds()


class Scale:
    """The windows at one scale, on a periodic grid on the device.

    `weights` are 0 where a pixel is unseen or outside the frame. There `image` holds the latest scene's blur. `noise`
    is the noise's deviation in the image's units.
    """

    def __init__(self, grid: Grid, image: Array, weights: Array, noise: float) -> None:
        self.image = image
        self.noise = noise
        self._backend = backend = grid.blur.backend
        self._grid = grid
        self._weights = weights
        self._roughness = grid.blur.roughness
        self._seen_pixels = float(backend.read(backend.total(weights))[0].mean()) * len(image)
        # A gradient counts if both of its pixels do. Those down the windows come first, and then those across.
        xp = backend.xp
        weights = weights + 0 * image  # one for each window, if they were shared
        self._gradient_weights = xp.concatenate([weights * xp.roll(weights, -1, axis) for axis in (1, 2)])

    def blur(self, kernel: np.ndarray) -> UniformBlur:
        return UniformBlur(self._backend, self._backend.asarray(kernel), kernel, self._grid.shape)

    def cartoon(self, blur: UniformBlur, sparsity: float, first_coupling: float, last_coupling: float) -> Array:
        """The scene under a blur, where each gradient that is not 0 costs `sparsity`.

        This is half-quadratic splitting, in which the scene is coupled ever more tightly to its strong gradients.
        """
        backend = self._backend
        couplings = Schedule(min(first_coupling, last_coupling), last_coupling)
        back_projected = blur.adjoint(self.image)
        scene = self.image
        for split in range(_THRESHOLDS.splits):
            coupling = couplings.at(split / (_THRESHOLDS.splits - 1))
            pull = backend.gradient_pull(scene, sparsity / coupling, coupling, back_projected)
            scene = backend.filter(pull, 1 / (blur.power + coupling * self._roughness))
        return scene

    def refit_kernel(self, blur: UniformBlur, scene: Array, kept: float, penalty: Penalty, fade: float) -> np.ndarray:
        """The kernel that takes a scene's gradients to the image's, from that of `blur`.

        Only the strongest `kept` share of the gradients count. The image's unseen pixels are filled anew.
        """
        backend = self._backend
        xp = backend.xp
        blurred = blur.forward(scene)
        self.image = blurred + backend.multiply(self.image - blurred, self._weights)

        spectrum = backend.rfft(xp.concatenate(self._strongest_gradients(scene, kept)))
        residual = xp.concatenate(backend.gradients(self.image)) - backend.irfft(spectrum * blur.transfer, blur.shape)
        cross_power = (spectrum.conj() * backend.rfft(backend.multiply(residual, self._gradient_weights))).sum(0)
        power = backend.power(spectrum).sum(0) + 0 * cross_power  # as complex numbers, to share one transform
        correlations = backend.irfft(xp.stack([cross_power, power]) * xp.exp(-fade * self._roughness), blur.shape)
        for axis, lags in enumerate(free_kernel.lags_for(blur.host_psf.shape), 1):
            correlations = backend.take(correlations, lags % correlations.shape[axis], axis)
        with_residual, with_itself = backend.read(correlations)[0]

        penalty = penalty._replace(doubt=penalty.doubt * self._seen_pixels * self.noise**2)
        return free_kernel.fitted(blur.host_psf, with_residual, with_itself, penalty, fade)

    def _strongest_gradients(self, scene: Array, kept: float) -> list[Array]:
        """A scene's gradients down and across, which are 0 but for the strongest `kept` share of them."""
        backend = self._backend
        down, across = backend.gradients(scene)
        if kept >= 1:
            return [down, across]
        energy = _energy(down, across)
        stride = energy.shape[1] // _THRESHOLDS.sample_rows + 1
        sample = backend.sort(energy[self._grid.inside][:, ::stride, ::stride].reshape(-1))
        is_strong = backend.asarray(energy > sample[int((1 - kept) * (len(sample) - 1))])
        return [down * is_strong, across * is_strong]


def _energy(down: Array, across: Array) -> Array:
    """The gradients' squared length."""
    return down * down + across * across


def open_grid(backend: Backend, shape: Shape, kernel: np.ndarray) -> Grid:
    """A periodic grid for windows of that shape, with room beyond their frame for the kernel."""
    axes = tuple(plan_axis(length, side, "open", 8) for length, side in zip(shape, kernel.shape))
    return Grid(axes, UniformBlur(backend, backend.asarray(kernel), kernel, tuple(axis.length for axis in axes)))


def shrunk(planes: np.ndarray, factor: float, resampling: Image.Resampling) -> np.ndarray:
    """Each plane with its sides multiplied by a factor, in single precision."""
    _, height, width = planes.shape
    return _resampled(planes, round(height * factor), round(width * factor), resampling)


def _resampled(planes: np.ndarray, height: int, width: int, resampling: Image.Resampling) -> np.ndarray:
    images = (Image.fromarray(np.asarray(plane, np.float32)) for plane in planes)
    return np.array([image.resize((width, height), resampling) for image in images])


def with_even_gradients(
    planes: np.ndarray, seen: np.ndarray, typical_energy: float, neighbourhood: float, by_lamps: float
) -> np.ndarray:
    """Tone the gradients down where they are strong and near clipped lamps, or those few would decide the kernel.

    The factor on them is smooth, so the result is still nearly a blurred image. `Constants` explains the numbers.
    """
    box = (1, _THRESHOLDS.energy_smoothing, _THRESHOLDS.energy_smoothing)
    energy = np.hypot(*np.gradient(ndimage.uniform_filter(planes, box), axis=(1, 2))) ** 2 * seen
    energy = _local_mean(energy, neighbourhood)
    median = np.median(energy[:, :: _THRESHOLDS.coarsening, :: _THRESHOLDS.coarsening])
    typical = typical_energy * median + _THRESHOLDS.least_typical_energy * energy.mean() + 1e-30
    factor = (1 + energy / typical) ** -0.5
    if not seen.all():
        factor = factor * seen / (1 + by_lamps * _local_mean(~seen, neighbourhood))

    def divergence_along(axis: int) -> np.ndarray:
        gradients = np.diff(planes, axis=axis, append=planes.take([-1], axis)) * factor
        return np.diff(gradients, axis=axis, prepend=np.float32(0))

    # The image with the nearest gradients solves Poisson's equation, which is diagonal in the cosine transform.
    spectrum = fft.dctn(divergence_along(1) + divergence_along(2), axes=(1, 2))
    angles = [np.pi / 2 * np.arange(length, dtype=np.float32) / length for length in planes.shape[1:]]
    roughness = roughness_at_angles(*np.ix_(*angles))
    return fft.idctn(spectrum / -np.where(roughness > 0, roughness, np.inf), axes=(1, 2))


def _local_mean(planes: np.ndarray, deviation: float) -> np.ndarray:
    """Each plane under a wide Gaussian, which is applied at a coarser scale."""
    _, height, width = planes.shape
    coarse = shrunk(planes, 1 / _THRESHOLDS.coarsening, Image.Resampling.BOX)
    coarse_deviation = deviation / _THRESHOLDS.coarsening
    coarse = ndimage.gaussian_filter(coarse, (0, coarse_deviation, coarse_deviation))
    return _resampled(coarse, height, width, Image.Resampling.BILINEAR)
