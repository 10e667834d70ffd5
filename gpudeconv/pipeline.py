"""One batch on one backend: observe, calibrate, pose the problem, solve and finish.

Planes that need different steps part ways in `by_class`, and meet again in their own order.
"""

from typing import Any, NamedTuple

import numpy as np

from .backends.batches import by_class, objects, select
from .backends.exchange import bring_in, host_copy
from .backends.numpy_backend import NumpyBackend
from .backends.protocol import Backend
from .backends.terms import Array, Shape
from .caching import memoised
from .estimation.calibration import Calibration, Request, calibrate, completed, negligible
from .estimation.periodogram import Analyser
from .estimation.sample import Sample
from .estimation.scene import are_photographs
from .methods.base import Method
from .methods.iteration import Progress
from .methods.problem import Problem
from .model import colour
from .model.blur import UniformBlur
from .model.grid import Axis, Grid, workable_boundary
from .model.observation import Observation, observe
from .psf.checks import trimmed
from .settings import Settings

TOO_WIDE = (
    "the image has finer detail than this PSF could have passed, so the PSF is probably too wide; "
    "that detail is left as it is. Try a narrower PSF, or state the noise"
)


class Block(NamedTuple):
    """Items with their channels, ``[items, channels, *shape]``, in any array library."""

    values: Array
    bad: np.ndarray | None


class Figures(NamedTuple):
    """What is reported of each plane."""

    backend: Any
    noise_std: Any
    iterations: Any = 0
    objective: Any = None  # a list for each
    psf_too_wide: Any = False
    scene: Any = None
    camera: Any = None

    def for_each(self, planes: int) -> "Figures":
        return Figures(*(np.full(planes, own) for own in self))


class Restored(NamedTuple):
    values: Array
    figures: Figures
    calibration: Calibration  # with what the method settled


class Pipeline:
    """The settings on one backend, for planes of one shape. It serves one thread at a time."""

    def __init__(self, settings: Settings, backend: Backend, shape: Shape) -> None:
        self.settings, self.backend, self.shape = settings, backend, shape

    def restore(
        self, block: Block, saturation: np.ndarray, known: Calibration | None, at_once: int, progress: Progress
    ) -> Restored:
        """Restore a block, with at most `at_once` planes in each kernel. What is `known` is not estimated again.

        `saturation` has each plane's clipping level, or NaN where that is to be found.
        """
        backend, channels, psfs = self.backend, block.values.shape[1], len(self.settings.psfs)
        observation, finite = self._observed(block, saturation)
        planes, joined = np.arange(len(saturation)), self._joins(observation, channels, known)
        if known is not None:  # what is known of opponent colours says nothing of the channels
            known = known._replace(noise_std=known.noise_std * (known.joined == joined), relative_noise=0.0 * planes)

        def restored(kind: tuple[Any, ...], observation: Observation, known: Calibration | None) -> Restored:
            part = progress.part(len(observation.values) / len(planes))
            return self._restored(bool(kind[0]), kind[1], observation, known, at_once, part)

        turns = planes // np.where(joined, 3 * max(at_once // 3, 1), psfs * at_once)
        kinds = zip(joined, planes % psfs, turns)
        values, figures, calibration = by_class(backend, kinds, restored, observation, known)
        if getattr(self.settings.method, "nonnegative", False):
            values = backend.xp.clip(values, 0, None)
        values = values if finite is None else backend.xp.where(finite, values, np.nan)
        return Restored(values.reshape(-1, channels, *self.shape), figures, calibration)

    def survey(self, mosaic: Block, lines: Block) -> Calibration:
        """Calibrate one large item from what was read at its `patch_places` and `line_places`."""
        backend, channels, psfs = self.backend, mosaic.values.shape[1], len(self.settings.psfs)
        parts = [self._observed(block, np.full(channels, np.inf))[0] for block in (mosaic, lines)]
        if joined := bool(self._joins(parts[1], channels, None).all()):
            parts = [colour.opponents(backend, part.values, part.weights) for part in parts]

        def calibrated(channel: int, mosaic: Observation, lines: Observation) -> Calibration:
            return self._calibrated(channel % psfs, Sample.of_parts(backend, self.shape, mosaic, lines), joined)

        return by_class(backend, [0] * channels if joined else range(channels), calibrated, *parts)

    def _observed(self, block: Block, saturation: np.ndarray) -> tuple[Observation, Array]:
        values, bad = (own if own is None else bring_in(self.backend, own).reshape(-1, *own.shape[2:]) for own in block)
        return observe(self.backend, values, bad, saturation)

    def _joins(self, observation: Observation, channels: int, known: Calibration | None) -> np.ndarray:
        """Which planes are restored as a photograph's brightness and colour differences."""
        if not self.settings.may_join(channels):
            return np.zeros(len(observation.values), bool)
        photographs = are_photographs(self.backend, observation) if known is None else known.joined[::3]
        return np.repeat(photographs & ~colour.by_item(observation.is_blank).any(1), 3)

    def _calibrated(self, psf: int, sample: Sample, joined: bool) -> Calibration:
        request = Request(self.settings.noise_std, self.settings.gain)
        request = request if joined else self.settings.method.request(request, len(self.shape))
        return calibrate(self.backend, self._analyser(psf, tuple(sample.patches.shape[2:])), sample, request, joined)

    def _restored(
        self, joined: bool, psf: int, observation: Observation, known: Any, at_once: int, progress: Progress
    ) -> Restored:
        """Planes that share a PSF, and are all channels or all opponent colours."""
        backend, count = self.backend, len(observation.values)
        if joined:  # clipping bounds a channel and not a mixture, so each channel is made whole first
            whole = by_class(backend, observation.is_clipped, self._unclipped, observation)
            observation = colour.opponents(backend, whole, observation.weights)
        calibration, (deviation, missing, *_) = known, observation.summary
        if known is None or ((known.noise_std == 0) & ~negligible(deviation, known.noise_std, joined)).any():
            calibration = completed(backend, known, self._calibrated(psf, Sample.of(backend, observation), joined))

        def solved(kind: tuple[Any, ...], observation: Observation, calibration: Calibration) -> Restored:
            (idle, prior, *_), part = kind, progress.part(len(observation.values) / count)
            if idle:
                return self._unchanged(observation, calibration)
            return self._solved(prior, psf, observation, calibration, part)

        idle = negligible(deviation, calibration.noise_std, joined) | (calibration.noise_std == 0)
        priors = self.settings.method.suited_to(calibration, len(self.shape), self.settings.gain is not None)
        kinds = zip(idle, priors, calibration.settled, missing > 0, observation.is_clipped, np.arange(count) // at_once)
        values, figures, calibration = by_class(backend, kinds, solved, observation, calibration)
        if joined:
            values = colour.mixed(backend, colour.OPPONENTS.T, values)
            figures = figures._replace(noise_std=np.repeat(figures.noise_std[::3], 3))
        return Restored(values, figures, calibration)

    def _unclipped(self, is_clipped: bool, observation: Observation) -> Array:
        if not is_clipped:
            return observation.values
        calibration = self._calibrated(0, Sample.of(self.backend, observation), joined=False)
        problem = Problem.of(observation, calibration, self._grid(0, self.settings.method))
        return problem.in_image_units(problem.observed)

    def _unchanged(self, observation: Observation, calibration: Calibration) -> Restored:
        backend, stated = self.backend, self.settings.noise_std
        values = backend.rescale(observation.values, backend.asarray(np.where(observation.is_blank, np.nan, 0)), 1.0)
        figures = Figures(backend.name, 0.0 if isinstance(stated, str) else stated)
        return Restored(values, figures.for_each(len(values)), calibration)

    def _solved(
        self, method: Method, psf: int, observation: Observation, calibration: Calibration, progress: Progress
    ) -> Restored:
        backend, count = self.backend, len(observation.values)
        problem = Problem.of(observation, calibration, self._grid(psf, method))
        problem = problem.filled() if method.fills_borders else problem
        estimate, iterations, objective, tuning, scene, noise_factor, origin = method.solve(problem, progress)
        scene, iterations = np.full(count, scene, object), np.full(count, iterations)
        unexplained = calibration.unexplained * [own in (None, "natural") for own in scene]
        if unexplained.any() and method.fills_borders:  # keep the detail that the PSF cannot have passed
            share = backend.asarray(unexplained)
            estimate = backend.combine(1.0, estimate, share, problem.observed, -share, problem.blur.forward(estimate))
        values, cameras = problem.in_image_units(estimate, origin), None
        if self.settings.gain is not None:
            values = backend.xp.maximum(values, problem.each(calibration.camera.least))
            cameras = objects(calibration.camera.described())
        if objective is not None:
            objective = objects(own[:last] for own, last in zip(backend.to_host(objective).tolist(), iterations))
        noise_std = calibration.noise_std * noise_factor
        figures = Figures(backend.name, noise_std, iterations, objective, unexplained > 0.5, scene, cameras)
        tuning = objects(select(backend, tuning, [plane]) for plane in range(count))
        settled = calibration._replace(settled=np.ones(count, bool), iterations=iterations, scene=scene, tuning=tuning)
        return Restored(values, figures.for_each(count), settled)

    @memoised
    def _psf(self, number: int) -> tuple[Array, np.ndarray]:
        """On the device and on the host. Trimming one that is being learned would zero some of its gradient."""
        psf = self.settings.psfs[number]
        learned, host = getattr(psf, "requires_grad", False), host_copy(psf).astype(np.float64)
        host = host / host.sum() if learned else trimmed(host)
        return bring_in(self.backend, psf / psf.sum() if learned else host), host

    @memoised
    def _analyser(self, psf: int, patch: Shape) -> Analyser:
        return Analyser(self.backend, self._psf(psf)[1], patch)

    @memoised
    def _grid(self, psf: int, method: Method) -> Grid:
        host = self._psf(psf)[1]
        boundary = workable_boundary(self.settings.boundary, host)
        return self._grid_on(psf, method.grid_axes(self.shape, host.shape, boundary))

    @memoised
    def _grid_on(self, psf: int, axes: tuple[Axis, ...]) -> Grid:
        return Grid(axes, UniformBlur(self.backend, *self._psf(psf), tuple(axis.length for axis in axes)))


def survey(settings: Settings, dtype: np.dtype, shape: Shape, mosaic: Block, lines: Block) -> Calibration:
    return Pipeline(settings, NumpyBackend(dtype), shape).survey(mosaic, lines)
