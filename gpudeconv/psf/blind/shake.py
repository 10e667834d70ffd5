"""Camera shake, as a free-form kernel.

From coarse scales to fine, a cartoon of the scene and the kernel are fitted in turn. The cartoon has few gradients (Xu,
Zheng and Jia, 2013), so its edges are sharper than the image's, and the kernel must make up the difference. The last
rounds take the scene from `auto` instead.
"""

from math import log
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from ...arrays.types import Array, Shape
from ...backends.protocol import Backend
from ...estimation.calibration import Request, calibrate
from ...estimation.periodogram import Analyser
from ...estimation.sample import Sample, patch_sides
from ...methods.auto.natural import Natural
from ...methods.problem import Problem
from ...methods.progress import Progress
from ...model.grid import Grid
from ...model.observation import observe
from ...model.psfs import resized, trimmed
from ...model.tone import Tone
from . import free_kernel
from .free_kernel import Penalty
from .likelihood import evidence_for
from .shake_constants import CONSTANTS, Constants
from .shake_steps import Scale, open_grid, shrunk, with_even_gradients
from .view import View, noise_of

LONGEST_PATH = 127  # pixels, where no size is asked for


class _Thresholds(NamedTuple):
    """The search's constants that were not fitted. All were set by hand."""

    image_over_kernel: int = 3  # an image's side is at least so many times a kernel's
    scale_ratio: float = 2**0.5  # between the sides at one scale and the next
    smallest_image: int = 40  # pixels a side, at the coarsest scale
    first_kernel: int = 7  # pixels a side, at the coarsest scale
    first_kernel_spare: float = 1.4  # the longest path may shrink to that side over this
    rounds: int = 6  # at each scale
    last_rounds: int = 6  # with the scene from `auto`
    margin: int = 3  # pixels round a kernel, into which it can grow in one round
    lamp_rim: int = 7  # pixels: the side of the square that is left out round a clipped pixel
    gradients_over_deviation: float = 0.2  # of a typical image, so that either can be the unit of light
    fewest_scales_for_choice: int = 4  # with fewer, the search starts in one way alone
    scales_after_choice: int = 2  # which only the likeliest start goes on to


_THRESHOLDS = _Thresholds()


class _Variant(NamedTuple):
    """One way to start the search, as factors on the `Constants` of these names."""

    typical_energy: float = 1
    neighbourhood: float = 1
    by_lamps: float = 1
    sparsity: float = 1


# Set by hand.
_VARIANTS = (
    _Variant(),
    _Variant(sparsity=2.5),
    _Variant(typical_energy=0.3, neighbourhood=0.7, by_lamps=2, sparsity=2),
    _Variant(typical_energy=0.3, neighbourhood=0.7, by_lamps=2),
)


class Shake(NamedTuple):
    """What the search found."""

    kernel: np.ndarray
    view: View  # with its tone curve decided


def find_shake(backend: Backend, view: View, most_sides: Shape, constants: Constants = CONSTANTS) -> Shake:
    """Find a kernel of at most so many pixels along each axis, and at most a third of the view."""
    most_sides = tuple(
        _odd_at_most(min(side, length // _THRESHOLDS.image_over_kernel)) for side, length in zip(most_sides, view.shape)
    )
    kernel = _by_cartoons(backend, _without_rims(view), most_sides, constants)
    view = view.decided(backend, kernel)
    kernel = _by_restorations(backend, _without_rims(view), kernel, most_sides, constants)
    return Shake(free_kernel.centred(trimmed(kernel)), view)


def _odd_at_most(number: int) -> int:
    return (number - 1) | 1


def _without_rims(view: View) -> View:
    """The view without the pixels round its clipped ones. A clipped streak's rim is as sharp as its lamp is bright."""
    if view.seen.all():
        return view
    return view._replace(seen=ndimage.minimum_filter(view.seen, (1, _THRESHOLDS.lamp_rim, _THRESHOLDS.lamp_rim)))


def _light_for_last_rounds(view: View, constants: Constants) -> np.ndarray:
    return with_even_gradients(
        view.light, view.seen, constants.typical_energy.last, constants.neighbourhood, constants.by_lamps.last
    )


def _next_kernel(fitted: np.ndarray, before: np.ndarray, momentum: float, cut: float, most_sides: Shape) -> np.ndarray:
    """A newly fitted kernel, carried on in the direction of its change, and tidied."""
    ahead = (fitted + momentum * (fitted - before)).clip(0)
    return free_kernel.tidied(ahead, cut, _THRESHOLDS.margin, most_sides)


def _by_cartoons(backend: Backend, view: View, most_sides: Shape, constants: Constants) -> np.ndarray:
    """The kernel from cartoons, scale by scale.

    The search can settle on a wrong kernel. So it starts in several ways, and the likeliest goes on to the last scales.
    """
    most_shrinkage = min(
        min(view.shape) / _THRESHOLDS.smallest_image,
        _THRESHOLDS.first_kernel_spare * max(most_sides) / _THRESHOLDS.first_kernel,
    )
    scales = 1 + max(int(log(most_shrinkage, _THRESHOLDS.scale_ratio)), 0)
    variants = _VARIANTS if scales >= _THRESHOLDS.fewest_scales_for_choice else _VARIANTS[:1]
    searches = [_CartoonSearch(backend, view, scales, most_sides, constants, variant) for variant in variants]
    chosen = searches[0]
    if len(searches) > 1:
        for search in searches:
            search.go_on(scales - _THRESHOLDS.scales_after_choice)
        image = searches[-1].image
        shrunk_view = View(image, np.ones(image.shape, bool), image, view.origins, step=0.0)
        kernels = [search.kernel for search in searches]
        evidence = evidence_for(backend, shrunk_view, kernels)
        chosen = searches[evidence.sum(1).argmax()]
    chosen.go_on(scales)
    return chosen.kernel


class _CartoonSearch:
    """One search through so many `scales`, with its `kernel` and its `image` at the latest that it has reached.

    A tone curve is left on. It lifts the faint ends of a blurred edge, and in real photographs the search then finds
    more of them.
    """

    def __init__(
        self, backend: Backend, view: View, scales: int, most_sides: Shape, constants: Constants, variant: _Variant
    ) -> None:
        self._backend = backend
        self._scales = scales
        self._scales_done = 0
        self._most_sides = most_sides
        self._constants = constants
        self._variant = variant
        self._full_image = with_even_gradients(
            view.encoded,
            view.seen,
            variant.typical_energy * constants.typical_energy.first,
            variant.neighbourhood * constants.neighbourhood,
            variant.by_lamps * constants.by_lamps.first,
        )
        self._noise = noise_of(self._full_image, view.seen)
        self.image = self._full_image
        self.kernel = resized(np.ones((1, 1)), (_THRESHOLDS.first_kernel, _THRESHOLDS.first_kernel))

    def go_on(self, scales: int) -> None:
        """Go on until so many scales are done."""
        while self._scales_done < scales:
            self._fit_scale(self._scales_done)
            self._scales_done += 1

    def _fit_scale(self, number: int) -> None:
        """Bring the kernel to a scale, of which the coarsest is 0, and take the rounds there."""
        constants = self._constants
        factor = _THRESHOLDS.scale_ratio ** (number + 1 - self._scales)
        most_sides = tuple(int(side * factor) | 1 for side in self._most_sides)
        if number:
            enlarged = free_kernel.enlarged(self.kernel, _THRESHOLDS.scale_ratio)
            self.kernel = free_kernel.tidied(enlarged, constants.cut.first, _THRESHOLDS.margin, most_sides)
        self.image = shrunk(self._full_image, factor, Image.Resampling.LANCZOS)
        unit = _unit_of_light(self.image, constants.unit_by_contrast)
        grid = open_grid(self._backend, self.image.shape[1:], self.kernel)
        extended = grid.extend(self._backend.asarray(self.image / unit))
        scale = Scale(grid, extended, grid.weights(), self._noise * factor / unit)
        for turn in range(_THRESHOLDS.rounds):
            progress = (number * _THRESHOLDS.rounds + turn + 1) / (self._scales * _THRESHOLDS.rounds)
            self._take_round(scale, progress, most_sides)

    def _take_round(self, scale: Scale, progress: float, most_sides: Shape) -> None:
        """Draw a cartoon under the kernel, and fit the kernel to it. `progress` is the share of all rounds so far."""
        constants = self._constants
        blur = scale.blur(self.kernel)
        sparsity = self._variant.sparsity * constants.sparsity.at(progress)
        sparsity += constants.sparsity_by_noise * scale.noise**2
        scene = scale.cartoon(blur, sparsity, sparsity / constants.first_threshold**2, constants.last_coupling)
        penalty = Penalty(
            ridge=constants.ridge.at(progress),
            roughness=constants.roughness.at(progress),
            doubt=constants.doubt.at(progress),
            prior=constants.prior,
        )
        fitted = scale.refit_kernel(blur, scene, constants.kept.at(progress), penalty, constants.fade.at(progress))
        momentum = constants.momentum.at(progress)
        self.kernel = _next_kernel(fitted, self.kernel, momentum, constants.cut.at(progress), most_sides)


def _unit_of_light(image: np.ndarray, by_contrast: float) -> float:
    """A geometric mean of the size of an image's gradients and of what its deviation suggests for that."""
    gradient = np.sqrt(sum(np.mean(np.diff(image, axis=axis) ** 2) for axis in (1, 2)))
    contrast = _THRESHOLDS.gradients_over_deviation * image.std()
    return float(gradient ** (1 - by_contrast) * contrast**by_contrast) + 1e-20


def _by_restorations(
    backend: Backend, view: View, kernel: np.ndarray, most_sides: Shape, constants: Constants
) -> np.ndarray:
    """Improve a kernel with scenes that `auto` restores under it."""
    light = _light_for_last_rounds(view, constants)
    bad = None if view.seen.all() else backend.asarray(~view.seen)
    observation = observe(backend, backend.asarray(light), bad)[0]
    grid = open_grid(backend, view.shape, kernel)
    analyser = Analyser(backend, kernel, tuple(patch_sides(view.shape)))
    sample = Sample.of(backend, observation)
    calibration = calibrate(backend, [analyser], sample, Request("fit"), Tone.linear(len(view.light)), False)
    if not calibration.noise_std.all():  # a window is flat
        return kernel

    problem = Problem.of(observation, calibration, grid, observation.values, 1.0, True)
    scale = Scale(grid, problem.observed, problem.weights, noise_of(light, view.seen) / calibration.noise_std.mean())
    for progress in np.linspace(0, 1, _THRESHOLDS.last_rounds).tolist():
        blur = scale.blur(kernel)
        problem = problem._replace(
            grid=Grid(grid.axes, blur), observed=scale.image, transformed=blur.transformed(scale.image)
        )
        method = Natural(constants.last_strength.at(progress))
        scene = backend.replay(_as_array, method.solve(problem, Progress(None)).estimate)
        penalty = Penalty(
            ridge=constants.last_ridge,
            roughness=constants.last_roughness,
            doubt=constants.last_doubt.at(progress),
            prior=constants.last_prior,
        )
        fitted = scale.refit_kernel(blur, scene, 1.0, penalty, constants.last_fade)
        kernel = _next_kernel(fitted, kernel, constants.last_momentum, constants.last_cut.at(progress), most_sides)
    return kernel


def _as_array(values: Array) -> Array:
    """Under `Backend.replay`, this runs any work that a method has put off, and gives its estimate as an array."""
    return values
