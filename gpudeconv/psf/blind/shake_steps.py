"""The device's part of the search for camera shake: draw a scene under a kernel, and correlate it with the image.

Several *starts* of the search go through a round together, each with a kernel of its own. Planes are numbered by start
and then by window. A round is one replay. All that differs between rounds and images is sent to it, the kernels too, so
that one recording serves every round on a grid.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...arrays.types import Array, Shape
from ...backends.calls import ToDevice, ToHost
from ...backends.protocol import Backend
from ...backends.terms import spread
from ...methods.auto.natural import refined
from ...methods.auto.schedule import Schedule, schedule_for, stage_count
from ...methods.problem import Problem
from ...methods.progress import Progress
from ...model.blur import UniformBlur
from ...model.grid import Axis, Grid, plan_axis
from ...model.psfs import resized
from . import free_kernel
from .recording import Recording


class _Thresholds(NamedTuple):
    """The steps' constants that were not fitted. All were set by hand."""

    splits: int = 6  # in the drawing of a cartoon
    sample_rows: int = 64  # at most so many rows of a window tell which of its gradients are the strongest
    levels: int = 16  # into which a GPU cuts the range that holds the least of their lengths,
    narrowings: int = 3  # so many times


_THRESHOLDS = _Thresholds()
_NO_HOST_PSF = np.full((1, 1), np.nan)  # a replay must not depend on its kernels' values on the host
_LEFT_OUT: Any = None


@dataclass(frozen=True)
class Layout:
    """All that decides which work a round queues."""

    backend: Backend
    axes: tuple[Axis, ...]  # of a periodic grid, with room beyond the windows' frame
    kernel_shape: Shape  # in which every kernel is sent
    windows: int  # of each start

    @classmethod
    def of(cls, backend: Backend, shape: Shape, kernels: Sequence[np.ndarray], most_sides: Shape) -> "Layout":
        """For a start's windows of that shape, and some kernels that may grow to `most_sides`."""
        windows, *lengths = shape
        sides = np.max([kernel.shape for kernel in kernels], 0).tolist()
        axes = tuple(plan_axis(length, side, "open", 8) for length, side in zip(lengths, sides))
        return cls(backend, axes, tuple(map(max, sides, most_sides)), windows)

    @property
    def shape(self) -> Shape:
        return tuple(axis.length for axis in self.axes)

    def grid(self, kernel: Array, host_kernel: np.ndarray = _NO_HOST_PSF) -> Grid:
        return Grid(self.axes, UniformBlur(self.backend, kernel, host_kernel, self.shape))

    def by_plane(self, by_start: Array) -> Array:
        """An array for each start, as one for each plane or one that all share."""
        if len(by_start) == 1 or self.windows == 1:
            return by_start
        return self.backend.take(by_start, np.arange(len(by_start)).repeat(self.windows), 0)

    def by_start(self, by_plane: Array) -> Array:
        """The sum over each start's windows."""
        return by_plane if self.windows == 1 else by_plane.reshape(-1, self.windows, *by_plane.shape[1:]).sum(1)


class _Planes(NamedTuple):
    """The windows at one scale, on the grid. The weights may be shared."""

    image: Array  # where it has no weight, the latest scene's blur
    weights: Array  # 0 where a pixel is unseen or outside the frame
    gradient_weights: list[Array]  # down and across. A gradient counts if both of its pixels do
    roughness: Array


class Correlations(NamedTuple):
    """Those of one start's scene, as `free_kernel.fitted` takes them."""

    with_residual: np.ndarray
    with_itself: np.ndarray


class Cartoon(NamedTuple):
    """How each start's cartoon is drawn: by half-quadratic splitting, ever more tightly coupled to strong gradients."""

    sparsities: np.ndarray  # the cost of a gradient that is not 0
    first_couplings: np.ndarray
    last_coupling: float
    kept: float  # the share of its gradients that count for the kernel


class Scale:
    """The rounds at one scale. Each fills the image's unseen pixels anew, and takes a `fade` as `free_kernel` does."""

    def __init__(self, recording: Recording, layout: Layout, image: Any, weights: Array | None = None) -> None:
        """`image` is the windows on the host; or with `weights`, both are on the grid already."""
        self._recording = recording
        self._layout = layout
        with recording.allowed() as backend:
            self._planes = backend.replay(_planes_of, layout, ToDevice(image) if weights is None else image, weights)

    def with_cartoons(self, kernels: Sequence[np.ndarray], cartoon: Cartoon, fade: float) -> list[Correlations]:
        """Draw a cartoon under each start's kernel, and correlate its strongest gradients."""
        progress = np.linspace(0, 1, _THRESHOLDS.splits)[:, None]
        couplings = np.minimum(cartoon.first_couplings, cartoon.last_coupling) ** (1 - progress)
        couplings = couplings * cartoon.last_coupling**progress
        splits = np.stack([cartoon.sparsities / couplings, couplings], 1)
        return self._round(_cartoon_round, kernels, fade, ToDevice(splits), ToDevice([cartoon.kept]))

    def with_restoration(self, kernel: np.ndarray, problem: Problem, strength: float, fade: float) -> Correlations:
        """Restore the scene of a lone start by `auto`'s natural prior, and correlate all of its gradients."""
        grid = self._layout.grid(self._layout.backend.asarray(kernel), kernel)
        schedule = schedule_for(problem._replace(grid=grid), strength)
        bare = problem.sent_data._replace(grid=_LEFT_OUT, transformed=_LEFT_OUT, variance=problem.variance)
        steps = Progress(None).count(stage_count(kernel.ndim))
        return self._round(_restoration_round, [kernel], fade, bare, schedule, steps)[0]

    def _round(
        self, function: Callable[..., Any], kernels: Sequence[np.ndarray], fade: float, *settings: Any
    ) -> list[Correlations]:
        layout = self._layout
        sent = ToDevice([resized(kernel, layout.kernel_shape) for kernel in kernels])
        with self._recording.allowed() as backend:
            image, correlations = backend.replay(function, layout, self._planes, sent, ToDevice([fade]), *settings)
        self._planes = self._planes._replace(image=image)
        by_start = zip(kernels, correlations.swapaxes(0, 1))
        return [Correlations(*pair[:, *np.ix_(*free_kernel.lags_for(kernel.shape))]) for kernel, pair in by_start]


class _BlurOfEach(UniformBlur):
    """The blur by kernels that have a batch axis."""

    @property
    def kernels(self) -> Array:
        return self.psf


def _planes_of(layout: Layout, image: Array, weights: Array | None) -> _Planes:
    grid = layout.grid(_LEFT_OUT)
    if weights is None:
        image = grid.extend(image)
        weights = grid.weights()
    gradient_weights = [weights * layout.backend.xp.roll(weights, -1, axis) for axis in (1, 2)]
    return _Planes(image, weights, gradient_weights, grid.blur.roughness)


def _cartoon_round(
    layout: Layout, planes: _Planes, kernels: Array, fade: Array, splits: Array, kept: Array
) -> tuple[Array, ToHost]:
    """Each of the `splits` has a row of the starts' thresholds, and one of their couplings."""
    backend = layout.backend
    blur = _BlurOfEach(backend, kernels, _NO_HOST_PSF, layout.shape)
    transfer = layout.by_plane(blur.transfer)
    back_projected = backend.filter(planes.image, transfer, adjoint=True)
    scene = planes.image
    for_planes = backend.take(splits, np.arange(len(kernels)).repeat(layout.windows), 2)
    for (_, couplings), (threshold, coupling) in zip(splits, for_planes):
        pull = backend.gradient_pull(scene, threshold, coupling, back_projected)
        response = 1 / (blur.power + spread(couplings, scene) * planes.roughness)
        scene = backend.filter(pull, layout.by_plane(response))

    down, across = backend.gradients(scene)
    energy = down * down + across * across
    is_strong = backend.asarray(energy > spread(layout.by_plane(_least_strong(layout, energy, kept)), energy))
    gradients = [backend.multiply(down, is_strong), backend.multiply(across, is_strong)]
    return _correlated(layout, planes, transfer, scene, gradients, fade)


def _least_strong(layout: Layout, energy: Array, kept: Array) -> Array:
    """For each start, the energy that a share `kept` of its gradients exceed."""
    backend = layout.backend
    stride = energy.shape[1] // _THRESHOLDS.sample_rows + 1
    sample = energy[:, *(slice(0, axis.seen, stride) for axis in layout.axes)]
    sample = sample.reshape(len(energy) // layout.windows, -1)
    if backend.queues:
        return _level_by_counting(backend, backend.xp.sqrt(sample), kept) ** 2
    return backend.sort(sample)[:, int((1 - backend.to_host(kept).item()) * (sample.shape[1] - 1))]


def _level_by_counting(backend: Backend, rows: Array, share: Array) -> Array:
    """The level that a share of each row's values exceed, which are not negative. Unlike a sort, it needs no wait."""
    count, size = rows.shape
    rows = rows[:, None]
    places = backend.asarray(np.arange(1, _THRESHOLDS.levels + 1)[:, None])
    step = backend.highest(rows)
    least = 0 * step
    for _ in range(_THRESHOLDS.narrowings):
        step = step / _THRESHOLDS.levels
        levels = spread(least, rows) + spread(step, rows) * places
        higher = backend.count((rows > levels).reshape(-1, size)).reshape(count, -1)
        least = least + step * backend.asarray(higher > share * size).sum(1)
    return least + step / 2


def _restoration_round(
    layout: Layout,
    planes: _Planes,
    kernels: Array,
    fade: Array,
    problem: Problem,
    schedule: Schedule,
    steps: Iterator[int],
) -> tuple[Array, ToHost]:
    grid = layout.grid(kernels[0])
    problem = problem._replace(grid=grid, observed=planes.image, transformed=grid.blur.transformed(planes.image))
    scene = refined(problem, schedule, False, steps)
    return _correlated(layout, planes, grid.blur.transfer, scene, layout.backend.gradients(scene), fade)


def _correlated(
    layout: Layout, planes: _Planes, transfer: Array, scene: Array, gradients: list[Array], fade: Array
) -> tuple[Array, ToHost]:
    """The image with a scene's blur where it is unseen, and the `Correlations` of each start's gradients."""
    backend = layout.backend
    xp = backend.xp
    blurred = backend.filter(scene, transfer)
    seen_residual = backend.multiply(backend.combine(1.0, planes.image, -1.0, blurred), planes.weights)
    image = backend.combine(1.0, blurred, 1.0, seen_residual)

    cross_powers = []
    powers = []
    for of_scene, of_image, weights in zip(gradients, backend.gradients(image), planes.gradient_weights):
        spectrum = backend.rfft(of_scene)
        residual = backend.combine(1.0, of_image, -1.0, backend.irfft(spectrum * transfer, layout.shape))
        cross_powers.append(layout.by_start(spectrum.conj() * backend.rfft(backend.multiply(residual, weights))))
        powers.append(layout.by_start(backend.power(spectrum)))
    faded = xp.exp(-fade * planes.roughness)
    spectra = xp.concatenate([(down + across) * faded for down, across in (cross_powers, powers)])
    correlations = backend.irfft(spectra, layout.shape)
    for axis, lags in enumerate(free_kernel.lags_for(layout.kernel_shape), 1):
        correlations = backend.take(correlations, lags % correlations.shape[axis], axis)
    return image, ToHost(correlations.reshape(2, -1, *correlations.shape[1:]))
