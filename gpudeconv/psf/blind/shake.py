"""Camera shake, as a free-form kernel.

From coarse scales to fine, a cartoon of the scene and the kernel are fitted in turn. The cartoon has few gradients (Xu,
Zheng and Jia, 2013), so its edges are sharper than the image's, and the kernel must make up the difference. The last
rounds take the scene from `auto` instead. `fitting/fit_shake.py` fits the constants.
"""

from collections.abc import Iterator
from itertools import islice
from math import log
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import fft, ndimage

from ...arrays.types import Array, Shape
from ...backends.protocol import Backend
from ...estimation.calibration import Request, calibrate
from ...estimation.periodogram import Analyser
from ...estimation.sample import Sample, patch_sides
from ...methods.auto.natural import Natural
from ...methods.problem import Problem
from ...methods.progress import Progress
from ...model.blur import UniformBlur, gaussian_response, roughness_at
from ...model.grid import Grid, plan_axis
from ...model.observation import observe
from ...model.psfs import resized, trimmed
from ...model.tone import Tone
from . import free_kernel
from .free_kernel import Penalty
from .likelihood import evidence_for
from .view import View, noise_of

LARGEST = 127
_FIRST_SIDE, _SMALLEST_IMAGE, _RATIO = 7, 40, 2**0.5  # of the kernel and the image at the coarsest scale; of scales
_ROUNDS, _SPLITS, _LAST_ROUNDS, _MARGIN = 6, 6, 6, 3
_RIM = 7
_SCALES_FOR_CHOICE = 3
# Factors on `typical`, `around`, `by_lamps` and `sparsity`.
_WAYS = (1, 1, 1, 1), (1, 1, 1, 2.5), (0.3, 0.7, 2, 2), (0.3, 0.7, 2, 1)
_SHARPER = 0.99  # a kernel that only echoes a pattern in the scene does not reach this


class Constants(NamedTuple):
    """A pair runs from the first round to the last. The unit of light is that of the image's gradients."""

    typical: tuple[float, float] = 2.6, 6.6  # times the median: the local energy from which gradients are toned down
    around: float = 21.0  # pixels over which that is taken
    by_lamps: tuple[float, float] = 12.0, 13.0  # and what the local share of clipped pixels counts for
    sparsity: tuple[float, float] = 3.1, 0.07  # the cost of a cartoon's gradient
    by_noise: float = 3.8  # and what the noise's variance adds to it
    by_contrast: float = 0.48  # the power to which the image's deviation counts in the unit instead
    threshold: float = 8.0  # the first, on a squared gradient
    coupling: float = 0.66  # the last, of the cartoon to its gradients
    kept: tuple[float, float] = 0.13, 0.12  # the share of them that the kernel is fitted to
    ridge: tuple[float, float] = 0.033, 0.076
    roughness: tuple[float, float] = 0.0015, 0.0076
    doubt: tuple[float, float] = 0.0094, 0.3
    prior: float = 0.027
    fade: tuple[float, float] = 0.26, 0.14
    momentum: tuple[float, float] = 2.7, 0.056
    cut: tuple[float, float] = 0.13, 0.17
    last_strength: tuple[float, float] = 1.2, 1.2
    last_ridge: float = 0.0031
    last_roughness: float = 0.00085
    last_doubt: tuple[float, float] = 3.2, 0.21
    last_prior: float = 0.0073
    last_fade: float = 1.8
    last_momentum: float = 0.47
    last_cut: tuple[float, float] = 0.0042, 0.05


CONSTANTS = Constants()


def _at(pair: tuple[float, float], share: float) -> float:
    return pair[0] ** (1 - share) * pair[1] ** share


class _Scale:
    """The windows at one scale, on a periodic grid. What is unseen holds the latest scene's blur."""

    def __init__(self, grid: Grid, image: Array, weights: Array, noise: float) -> None:
        self.backend, self.grid, self.noise = grid.blur.backend, grid, noise
        self.image, self.weights, self.roughness = image, weights, grid.blur.roughness
        self.pixels = float(self.backend.read(self.backend.total(weights))[0].mean()) * len(image)
        xp, weights = self.backend.xp, weights + 0 * image
        self._pairs = xp.concatenate([weights * xp.roll(weights, -1, axis) for axis in (1, 2)])

    def blur(self, kernel: np.ndarray) -> UniformBlur:
        return UniformBlur(self.backend, self.backend.asarray(kernel), kernel, self.grid.shape)

    def gradients(self, x: Array) -> tuple[list[Array], Array]:
        """With their squared length."""
        down, across = self.backend.gradients(x)
        return [down, across], down * down + across * across

    def spread_of(self, x: Array) -> float:
        """The gradients' mean length over their root mean square: the lower, the fewer and sharper the edges."""
        backend, smooth = self.backend, self.backend.filter(x, gaussian_response(self.backend, self.grid.shape, 1.0))
        energy = self.gradients(smooth)[1]
        lengths, squares = backend.read(*(backend.dot(own, self.weights) for own in (backend.xp.sqrt(energy), energy)))
        return float(lengths.sum() / np.sqrt(squares.sum() + 1e-30))

    def cartoon(self, blur: UniformBlur, sparsity: float, first: float, last: float) -> Array:
        """Half-quadratic splitting, with a coupling that grows from `first` to `last`."""
        backend, scene, data = self.backend, self.image, blur.adjoint(self.image)
        for coupling in (_at((min(first, last), last), split / (_SPLITS - 1)) for split in range(_SPLITS)):
            pull = backend.gradient_pull(scene, sparsity / coupling, coupling, data)
            scene = backend.filter(pull, 1 / (blur.power + coupling * self.roughness))
        return scene

    def refitted(self, blur: UniformBlur, scene: Array, kept: float, penalty: Penalty, fade: float) -> np.ndarray:
        """The kernel that takes the strongest of a scene's gradients to the image's."""
        backend, model = self.backend, blur.forward(scene)
        self.image = model + backend.multiply(self.image - model, self.weights)
        gradients, energy = self.gradients(scene)
        if kept < 1:
            sample = backend.sort(
                energy[self.grid.inside][:, :: (step := len(energy[0]) // 64 + 1), ::step].reshape(-1)
            )
            strong = backend.asarray(energy > sample[int((1 - kept) * (len(sample) - 1))])
            gradients = [own * strong for own in gradients]
        xp, seen = backend.xp, backend.gradients(self.image)
        spectrum = backend.rfft(xp.concatenate(gradients))
        residual = xp.concatenate(seen) - backend.irfft(spectrum * blur.transfer, blur.shape)
        pull = (spectrum.conj() * backend.rfft(backend.multiply(residual, self._pairs))).sum(0)
        both = xp.stack([pull, backend.power(spectrum).sum(0) + 0 * pull]) * xp.exp(-fade * self.roughness)
        both = backend.irfft(both, blur.shape)
        for axis, lags in enumerate(free_kernel.lags_for(blur.host_psf.shape), 1):
            both = backend.take(both, lags % both.shape[axis], axis)
        penalty = penalty._replace(doubt=penalty.doubt * self.pixels * self.noise**2)
        pull, power = backend.read(both)[0]
        return free_kernel.fitted(blur.host_psf, pull, power, penalty, fade)


def _grid(backend: Backend, shape: Shape, kernel: np.ndarray) -> Grid:
    axes = tuple(plan_axis(n, side, "open", 8) for n, side in zip(shape, kernel.shape))
    return Grid(axes, UniformBlur(backend, backend.asarray(kernel), kernel, tuple(axis.length for axis in axes)))


def _shrunk(planes: np.ndarray, factor: float, how: Image.Resampling) -> np.ndarray:
    sides = [round(n * factor) for n in planes.shape[:0:-1]]
    return np.array([Image.fromarray(np.float32(plane)).resize(sides, how) for plane in planes])


def _evened(planes: np.ndarray, seen: np.ndarray, typical: float, around: float, by_lamps: float) -> np.ndarray:
    """With the gradients toned down where they are strong and near lamps, or those few would decide the kernel.

    The factor is smooth, so the result is still nearly a blurred image.
    """

    def local(values: np.ndarray) -> np.ndarray:
        small = ndimage.gaussian_filter(_shrunk(values, 1 / 4, Image.Resampling.BOX), (0, around / 4, around / 4))
        return np.array([Image.fromarray(own).resize(values.shape[:0:-1], Image.Resampling.BILINEAR) for own in small])

    energy = local(np.hypot(*np.gradient(ndimage.uniform_filter(planes, (1, 4, 4)), axis=(1, 2))) ** 2 * seen)
    factor = (1 + energy / (typical * np.median(energy[:, ::4, ::4]) + 1e-2 * energy.mean() + 1e-30)) ** -0.5
    factor = factor if seen.all() else factor * seen / (1 + by_lamps * local(~seen))
    steps = ((np.diff(planes, axis=axis, append=planes.take([-1], axis)) * factor, axis) for axis in (1, 2))
    spectrum = fft.dctn(sum(np.diff(own, axis=axis, prepend=np.float32(0)) for own, axis in steps), axes=(1, 2))
    rough = roughness_at(*np.ix_(*(np.arange(n, dtype=np.float32) / (2 * n) for n in planes.shape[1:])))
    return fft.idctn(spectrum / -np.where(rough > 0, rough, np.inf), axes=(1, 2))


def _ahead(new: np.ndarray, old: np.ndarray, momentum: float) -> np.ndarray:
    return (new + momentum * (new - old)).clip(0)


class Shake(NamedTuple):
    kernel: np.ndarray
    sharpens: bool  # whether undoing it makes edges any sharper
    view: View  # with its tone curve decided


def find_shake(backend: Backend, view: View, most: Shape, constants: Constants = CONSTANTS) -> Shake:
    """A kernel with sides of at `most` so many pixels."""
    most = tuple(min(side, n // 3) - 1 | 1 for side, n in zip(most, view.shape))
    kernel = _by_cartoons(backend, _without_rims(view), most, constants)
    view = view.decided(backend, kernel)
    kernel, sharpens = _by_restorations(backend, _without_rims(view), kernel, most, constants)
    return Shake(free_kernel.centred(trimmed(kernel)), sharpens, view)


def evened(view: View, c: Constants = CONSTANTS) -> View:
    """As the last rounds see it."""
    light = _evened(view.light, _without_rims(view).seen, c.typical[1], c.around, c.by_lamps[1])
    return view._replace(light=light, encoded=light, seen=np.ones(light.shape, bool))


def _without_rims(view: View) -> View:
    """A clipped streak's rim is as sharp as its lamp is bright."""
    return view if view.seen.all() else view._replace(seen=ndimage.minimum_filter(view.seen, (1, _RIM, _RIM)))


def _by_cartoons(backend: Backend, view: View, most: Shape, c: Constants) -> np.ndarray:
    """The search can settle on a wrong kernel. So it starts in several ways, and the likeliest goes on to the last
    two scales."""
    scales = max(int(log(min(min(view.shape) / _SMALLEST_IMAGE, 1.4 * max(most) / _FIRST_SIDE), _RATIO)), 0)
    ways = _WAYS if scales >= _SCALES_FOR_CHOICE else _WAYS[:1]
    searches = [_scale_by_scale(backend, view, scales, most, c, way) for way in ways]
    if len(searches) > 1:
        kernels, images = zip(*(next(islice(own, scales - 2, None)) for own in searches))
        even = View(images[-1], np.ones(images[-1].shape, bool), images[-1], view.origins, 0.0)
        searches = [searches[evidence_for(backend, even, list(kernels), [True] * len(ways)).sum(1).argmax()]]
    *_, (kernel, _) = searches[0]
    return kernel


def _scale_by_scale(
    backend: Backend, view: View, scales: int, most: Shape, c: Constants, way: tuple[float, ...]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The kernel and the image at each scale. A tone curve is left on: it lifts the faint ends of a blurred edge, and
    in real photographs the search then finds more of them."""
    light = _evened(view.encoded, view.seen, *np.multiply(way[:3], (c.typical[0], c.around, c.by_lamps[0])).tolist())
    kernel, noise = resized(np.ones((1, 1)), (_FIRST_SIDE,) * 2), noise_of(light, view.seen)
    for number in range(scales + 1):
        factor = _RATIO ** (number - scales)
        limits = tuple(int(side * factor) | 1 for side in most)
        if number:
            kernel = free_kernel.tidied(free_kernel.enlarged(kernel, _RATIO), c.cut[0], _MARGIN, limits)
        image = _shrunk(light, factor, Image.Resampling.LANCZOS)
        steps = np.sqrt(sum(np.mean(np.diff(image, axis=axis) ** 2) for axis in (1, 2)))
        unit = float(steps ** (1 - c.by_contrast) * (0.2 * image.std()) ** c.by_contrast) + 1e-20
        grid = _grid(backend, image.shape[1:], kernel)
        scale = _Scale(grid, grid.extend(backend.asarray(image / unit)), grid.weights(), noise * factor / unit)
        for turn in range(_ROUNDS):
            share, blur = (number * _ROUNDS + turn + 1) / ((scales + 1) * _ROUNDS), scale.blur(kernel)
            sparsity = way[3] * _at(c.sparsity, share) + c.by_noise * scale.noise**2
            scene = scale.cartoon(blur, sparsity, sparsity / c.threshold**2, c.coupling)
            penalty = Penalty(_at(c.ridge, share), _at(c.roughness, share), _at(c.doubt, share), c.prior)
            found = scale.refitted(blur, scene, min(_at(c.kept, share), 1), penalty, _at(c.fade, share))
            kernel = free_kernel.tidied(
                _ahead(found, kernel, _at(c.momentum, share)), _at(c.cut, share), _MARGIN, limits
            )
        yield kernel, image


def _by_restorations(
    backend: Backend, view: View, kernel: np.ndarray, most: Shape, c: Constants
) -> tuple[np.ndarray, bool]:
    light = _evened(view.light, view.seen, c.typical[1], c.around, c.by_lamps[1])
    bad = None if view.seen.all() else backend.asarray(~view.seen)
    observation, grid = observe(backend, backend.asarray(light), bad)[0], _grid(backend, view.shape, kernel)
    analyser, sample = Analyser(backend, kernel, tuple(patch_sides(view.shape))), Sample.of(backend, observation)
    calibration = calibrate(backend, analyser, sample, Request("fit"), Tone.linear(len(view.light)), False)
    if not calibration.noise_std.all():  # a window is flat
        return kernel, False
    problem = Problem.of(observation, calibration, grid, observation.values, 1.0, True)
    scale = _Scale(grid, problem.observed, problem.weights, noise_of(light, view.seen) / calibration.noise_std.mean())
    for share in np.linspace(0, 1, _LAST_ROUNDS).tolist():
        blur = scale.blur(kernel)
        problem = problem._replace(
            grid=Grid(grid.axes, blur), observed=scale.image, transformed=blur.transformed(scale.image)
        )
        scene = backend.replay(_itself, Natural(_at(c.last_strength, share)).solve(problem, Progress(None)).estimate)
        penalty = Penalty(c.last_ridge, c.last_roughness, _at(c.last_doubt, share), c.last_prior)
        found = scale.refitted(blur, scene, 1.0, penalty, c.last_fade)
        kernel = free_kernel.tidied(_ahead(found, kernel, c.last_momentum), _at(c.last_cut, share), _MARGIN, most)
    return kernel, scale.spread_of(scene) < _SHARPER * scale.spread_of(scale.image)


def _itself(values: Array) -> Array:
    return values
