"""Camera shake, as a free-form kernel.

From coarse scales to fine, a cartoon of the scene and the kernel are fitted in turn. The cartoon has few gradients (Xu,
Zheng and Jia, 2013), so its edges are sharper than the image's, and the kernel must make up the difference. The last
rounds take the scene from `auto` instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log
from typing import NamedTuple

import numpy as np
from PIL import Image

from ...arrays.types import Shape
from ...estimation.calibration import Request, calibrate
from ...estimation.periodogram import Analyser
from ...estimation.sample import Sample, patch_sides
from ...methods.problem import Problem
from ...model.observation import observe
from ...model.psfs import resized, trimmed
from ...model.tone import Tone
from . import free_kernel
from .filters import extreme_within
from .free_kernel import Penalty
from .likelihood import evidence_for
from .recording import Recording
from .shake_constants import CONSTANTS, Constants
from .shake_images import shrunk, with_even_gradients
from .shake_steps import Cartoon, Layout, Scale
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


class _Evening(NamedTuple):
    """One way to even out the gradients, as factors on the `Constants` of these names."""

    typical_energy: float = 1
    neighbourhood: float = 1
    by_lamps: float = 1


class _Variant(NamedTuple):
    """One way to start the search."""

    evening: _Evening = _Evening()
    sparsity: float = 1  # a factor on `Constants.sparsity`


# Set by hand.
_FIRM = _Evening(typical_energy=0.3, neighbourhood=0.7, by_lamps=2)
_VARIANTS = _Variant(), _Variant(sparsity=2.5), _Variant(_FIRM, sparsity=2), _Variant(_FIRM)


class Shake(NamedTuple):
    """What the search found."""

    kernel: np.ndarray
    view: View  # with its tone curve decided


def find_shake(recording: Recording, view: View, most_sides: Shape, constants: Constants = CONSTANTS) -> Shake:
    """Find a kernel of at most so many pixels along each axis, and at most a third of the view."""
    most_sides = tuple(
        _odd_at_most(min(side, length // _THRESHOLDS.image_over_kernel)) for side, length in zip(most_sides, view.shape)
    )
    kernel = _CartoonSearch(recording, _without_rims(view), most_sides, constants).kernel()
    view = view.decided(recording.backend, kernel)
    kernel = _by_restorations(recording, _without_rims(view), kernel, most_sides, constants)
    return Shake(free_kernel.centred(trimmed(kernel)), view)


def _odd_at_most(number: int) -> int:
    return (number - 1) | 1


def _without_rims(view: View) -> View:
    """The view without the pixels round its clipped ones. A clipped streak's rim is as sharp as its lamp is bright."""
    if view.seen.all():
        return view
    return view._replace(seen=extreme_within(np.minimum, view.seen, (_THRESHOLDS.lamp_rim,) * 2))


def _light_for_last_rounds(view: View, constants: Constants) -> np.ndarray:
    return with_even_gradients(
        view.light, view.seen, constants.typical_energy.last, constants.neighbourhood, constants.by_lamps.last
    )


def _next_kernel(fitted: np.ndarray, before: np.ndarray, momentum: float, cut: float, most_sides: Shape) -> np.ndarray:
    """A newly fitted kernel, carried on in the direction of its change, and tidied."""
    ahead = (fitted + momentum * (fitted - before)).clip(0)
    return free_kernel.tidied(ahead, cut, _THRESHOLDS.margin, most_sides)


def _scale_count(shape: Shape, most_sides: Shape) -> int:
    most_shrinkage = min(
        min(shape) / _THRESHOLDS.smallest_image,
        _THRESHOLDS.first_kernel_spare * max(most_sides) / _THRESHOLDS.first_kernel,
    )
    return 1 + max(int(log(most_shrinkage, _THRESHOLDS.scale_ratio)), 0)


@dataclass
class _Start:
    """One search by cartoons, as far as it has come."""

    variant: _Variant
    kernel: np.ndarray


class _Windows(NamedTuple):
    """A view's windows with their gradients evened out, at some scale."""

    image: np.ndarray
    noise: float  # its deviation

    def at_factor(self, factor: float) -> "_Windows":
        return _Windows(shrunk(self.image, factor, Image.Resampling.LANCZOS), self.noise * factor)

    def in_units(self, by_contrast: float) -> "_Windows":
        unit = _unit_of_light(self.image, by_contrast)
        return _Windows(self.image / unit, self.noise / unit)


class _CartoonSearch:
    """The search by cartoons, scale by scale. The coarsest scale is number 0.

    A tone curve is left on. It lifts the faint ends of a blurred edge, and in real photographs the search then finds
    more of them.
    """

    def __init__(self, recording: Recording, view: View, most_sides: Shape, constants: Constants) -> None:
        self._recording = recording
        self._view = view
        self._most_sides = most_sides
        self._constants = constants
        self._scales = _scale_count(view.shape, most_sides)
        self._variants = _VARIANTS if self._scales >= _THRESHOLDS.fewest_scales_for_choice else _VARIANTS[:1]
        evenings = {variant.evening for variant in self._variants}
        self._at_full_size = {evening: self._evened(evening) for evening in evenings}

    def kernel(self) -> np.ndarray:
        """The search can settle on a wrong kernel. So it starts in several ways, and the likeliest goes on alone."""
        point = resized(np.ones((1, 1)), (_THRESHOLDS.first_kernel, _THRESHOLDS.first_kernel))
        starts = [_Start(variant, point) for variant in self._variants]
        for number in range(self._scales):
            factor = _THRESHOLDS.scale_ratio ** (number + 1 - self._scales)
            evenings = {start.variant.evening for start in starts}
            at_scale = {evening: self._at_full_size[evening].at_factor(factor) for evening in evenings}
            self._fit_scale(starts, at_scale, number, tuple(int(side * factor) | 1 for side in self._most_sides))
            if len(starts) > 1 and number + 1 == self._scales - _THRESHOLDS.scales_after_choice:
                starts = [self._likeliest(starts, at_scale[starts[-1].variant.evening].image)]
        return starts[0].kernel

    def _evened(self, evening: _Evening) -> _Windows:
        image = with_even_gradients(
            self._view.encoded,
            self._view.seen,
            evening.typical_energy * self._constants.typical_energy.first,
            evening.neighbourhood * self._constants.neighbourhood,
            evening.by_lamps * self._constants.by_lamps.first,
        )
        return _Windows(image, noise_of(image, self._view.seen))

    def _likeliest(self, starts: list[_Start], image: np.ndarray) -> _Start:
        """The start whose kernel best explains the spectrum of the windows at its scale."""
        view = View(image, np.ones(image.shape, bool), image, self._view.origins, step=0.0)
        evidence = evidence_for(self._recording.backend, view, [start.kernel for start in starts])
        return starts[evidence.sum(1).argmax()]

    def _fit_scale(
        self, starts: list[_Start], at_scale: dict[_Evening, _Windows], number: int, most_sides: Shape
    ) -> None:
        """Bring some starts' kernels to a scale, and take the rounds there.

        On a GPU the starts share each launch and wait. A CPU takes them in turn, so that each stays in its cache.
        """
        backend = self._recording.backend
        if number:
            for start in starts:
                enlarged = free_kernel.enlarged(start.kernel, _THRESHOLDS.scale_ratio)
                start.kernel = free_kernel.tidied(enlarged, self._constants.cut.first, _THRESHOLDS.margin, most_sides)
        in_units = {evening: each.in_units(self._constants.unit_by_contrast) for evening, each in at_scale.items()}
        for batch in [starts] if backend.queues else [[start] for start in starts]:
            windows = [in_units[start.variant.evening] for start in batch]
            layout = Layout.of(backend, windows[0].image.shape, [start.kernel for start in batch], most_sides)
            scale = Scale(self._recording, layout, np.concatenate([each.image for each in windows]))
            for turn in range(_THRESHOLDS.rounds):
                progress = (number * _THRESHOLDS.rounds + turn + 1) / (self._scales * _THRESHOLDS.rounds)
                self._take_round(scale, batch, windows, progress, most_sides)

    def _take_round(
        self, scale: Scale, starts: Sequence[_Start], windows: Sequence[_Windows], progress: float, most_sides: Shape
    ) -> None:
        """Draw a cartoon under each kernel, and fit the kernel to it. `progress` is the share of all rounds so far."""
        constants = self._constants
        variances = np.array([each.noise**2 for each in windows])
        sparsities = np.array([start.variant.sparsity for start in starts]) * constants.sparsity.at(progress)
        sparsities += constants.sparsity_by_noise * variances
        first_couplings = sparsities / constants.first_threshold**2
        cartoon = Cartoon(sparsities, first_couplings, constants.last_coupling, constants.kept.at(progress))
        fade = constants.fade.at(progress)
        by_start = scale.with_cartoons([start.kernel for start in starts], cartoon, fade)

        for start, correlations, variance in zip(starts, by_start, variances.tolist()):
            penalty = Penalty(
                ridge=constants.ridge.at(progress),
                roughness=constants.roughness.at(progress),
                doubt=constants.doubt.at(progress) * windows[0].image.size * variance,
                prior=constants.prior,
            )
            fitted = free_kernel.fitted(start.kernel, *correlations, penalty, fade)
            momentum = constants.momentum.at(progress)
            start.kernel = _next_kernel(fitted, start.kernel, momentum, constants.cut.at(progress), most_sides)


def _unit_of_light(image: np.ndarray, by_contrast: float) -> float:
    """A geometric mean of the size of an image's gradients and of what its deviation suggests for that."""
    gradient = np.sqrt(sum(np.mean(np.diff(image, axis=axis) ** 2) for axis in (1, 2)))
    contrast = _THRESHOLDS.gradients_over_deviation * image.std()
    return float(gradient ** (1 - by_contrast) * contrast**by_contrast) + 1e-20


def _by_restorations(
    recording: Recording, view: View, kernel: np.ndarray, most_sides: Shape, constants: Constants
) -> np.ndarray:
    """Improve a kernel with scenes that `auto` restores under it."""
    backend = recording.backend
    light = _light_for_last_rounds(view, constants)
    bad = None if view.seen.all() else backend.asarray(~view.seen)
    observation = observe(backend, backend.asarray(light), bad)[0]
    analyser = Analyser(backend, kernel, tuple(patch_sides(view.shape)))
    sample = Sample.of(backend, observation)
    calibration = calibrate(backend, [analyser], sample, Request("fit"), Tone.linear(len(view.light)), False)
    if not calibration.noise_std.all():  # a window is flat
        return kernel

    layout = Layout.of(backend, light.shape, [kernel], most_sides)
    grid = layout.grid(backend.asarray(kernel), kernel)
    problem = Problem.of(observation, calibration, grid, observation.values, 1.0, True)
    scale = Scale(recording, layout, problem.observed, problem.weights)
    noise = noise_of(light, view.seen) / calibration.noise_std.mean()
    noise_energy = np.count_nonzero(view.seen) * float(noise) ** 2
    for progress in np.linspace(0, 1, _THRESHOLDS.last_rounds).tolist():
        correlations = scale.with_restoration(
            kernel, problem, constants.last_strength.at(progress), constants.last_fade
        )
        penalty = Penalty(
            ridge=constants.last_ridge,
            roughness=constants.last_roughness,
            doubt=constants.last_doubt.at(progress) * noise_energy,
            prior=constants.last_prior,
        )
        fitted = free_kernel.fitted(kernel, *correlations, penalty, constants.last_fade)
        kernel = _next_kernel(fitted, kernel, constants.last_momentum, constants.last_cut.at(progress), most_sides)
    return kernel
