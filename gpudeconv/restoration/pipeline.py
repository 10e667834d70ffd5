"""One batch on one backend: prepare, calibrate, pose the problem, solve and finish.

Planes that need different steps part ways in `by_class`, and meet again in their own order.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.batches import by_class, join, objects, select
from ..backends.calls import Later, ToDevice, ToHost
from ..backends.protocol import Backend
from ..backends.terms import Scalar, spread
from ..estimation.calibration import Calibration, Request, calibrate, completed, negligible, slope_at
from ..estimation.limits import Limits
from ..estimation.sample import Sample, patch_sides
from ..estimation.scene import are_photographs
from ..estimation.tone import Encoding
from ..methods.base import Method
from ..methods.problem import Problem
from ..methods.progress import Progress
from ..model import colour
from ..model.grid import Grid
from ..model.observation import Observation
from ..model.tone import Tone
from ..options import Settings
from .diagnose import SEAM, Signs, Trouble, examined, seams
from .finish import WayBack
from .nodes import add_to, cut
from .operators import Blurs
from .prepare import Block, Prepared, Preprocessor

_CLEANEST = 1e-3  # of the deviation: no method leaves a smaller residual for certain
_FIRST_SHARE = 0.2  # of the progress, where a sequel follows


class Figures(NamedTuple):
    """What is reported of each plane."""

    backend: Any
    noise_std: Any
    iterations: Any = 0
    objective: Any = None  # a list for each
    trouble: Any = Trouble.NONE.value
    scene: Any = None
    camera: Any = None
    gamma: Any = None
    outliers: Any = 0

    def for_each(self, planes: int) -> "Figures":
        return Figures._make(own if isinstance(own, np.ndarray) else np.array([own] * planes) for own in self)

    def with_tile(self, other: "Figures") -> "Figures":
        return self._replace(trouble=np.maximum(self.trouble, other.trouble), outliers=self.outliers + other.outliers)


class Restored(NamedTuple):
    values: Array
    figures: Figures
    calibration: Calibration  # with what the method settled


class Pipeline:
    """The settings on one backend, for planes of one shape and encoding. It serves one thread at a time."""

    def __init__(self, settings: Settings, backend: Backend, shape: Shape, encoding: Encoding) -> None:
        self.settings, self.backend, self.shape = settings, backend, shape
        self._blurs = Blurs(settings, backend, shape)
        self.preprocessor = Preprocessor(self._blurs, encoding)

    def restore(
        self, block: Block, limits: Limits | None, known: Calibration | None, at_once: int, progress: Progress,
        to_host: bool,
    ) -> tuple[Restored, Array | None]:  # fmt: skip
        """Restore a block, with at most `at_once` planes in each kernel. What is given is not estimated again.

        Also returns where the outliers are, if there are any.
        """
        backend, channels, psfs = self.backend, block.values.shape[1], len(self.settings.psfs)
        prepared = self.preprocessor.prepare(block, limits, known and known.tone, at_once)
        observation, tone = prepared[:2]
        planes, joined = np.arange(len(tone.white)), self.joins(observation, tone, channels, known, prepared.likeness)
        if known is not None:  # what is known of opponent colours says nothing of the channels
            known = known._replace(noise_std=known.noise_std * (known.joined == joined), relative_noise=0.0 * planes)

        def restored(
            kind: tuple[Any, ...], observation: Observation, tone: Tone, known: Calibration | None
        ) -> Restored:
            part = progress.part(len(observation.values) / len(planes))
            return self._restored(bool(kind[0]), kind[1], observation, tone, known, at_once, part)

        turns = planes // np.where(joined, 3 * max(at_once // 3, 1), psfs * at_once)
        kinds = zip(joined.tolist(), (planes % psfs).tolist(), turns.tolist())
        values, figures, calibration = by_class(backend, kinds, restored, observation, tone, known)
        finished, figures = self._finished(prepared, values, figures, to_host)
        signs = self._signs(prepared, calibration, known, figures.trouble != Trouble.NOT_FINITE)
        host_psfs = [self._blurs.psf(number)[1] for number in range(psfs)]
        found = examined(backend, host_psfs, observation.values, values, signs)
        figures = figures._replace(gamma=objects(tone.described()), trouble=np.maximum(figures.trouble, found))
        by_item = (-1, channels, *self.shape)
        outliers = None if prepared.outliers is None else prepared.outliers.reshape(by_item)
        return Restored(finished.reshape(by_item), figures, calibration), outliers

    def _finished(self, prepared: Prepared, light: Array, figures: Figures, to_host: bool) -> tuple[Array, Figures]:
        """The result, with the input in place of any plane that is not finite. The checks share its wait."""
        backend, observation = self.backend, prepared.observation
        way_back = prepared.way_back(getattr(self.settings.method, "nonnegative", False))
        way_back, as_is = way_back._replace(target=self._blurs.target()), self.settings.as_is
        periodic = self.settings.boundary == "periodic"
        seam = (
            Later(seams, backend, observation.values, observation.deviation, self._blurs.widths()) if periodic else None
        )
        values, table = backend.replay(_handed_back, backend, way_back, light, None, seam, to_host)
        if (diverged := ~np.isfinite(table[:2]).all(0) & ~observation.is_blank).any() or as_is:
            way_back = way_back._replace(recorded=prepared.recorded)
            values, _ = backend.replay(
                _handed_back, backend, way_back, light, ToDevice(diverged | as_is), None, to_host
            )
        seamed = (table[2:] > SEAM).any(0)
        trouble = np.maximum(diverged * Trouble.NOT_FINITE.value, seamed * Trouble.NOT_PERIODIC.value)
        return values, figures._replace(trouble=np.maximum(np.maximum(trouble, figures.trouble), prepared.trouble))

    def _signs(self, prepared: Prepared, calibration: Calibration, known: Any, finite: np.ndarray) -> Signs:
        """Only a plain prior under one PSF leaves a residual like the noise, and estimated noise is not too low."""
        stated, first = self.settings.noise_std, calibration.leaders
        plain = finite & calibration.settled & (calibration.compactness < 0.5) & (not self.settings.fields)
        fixed = stated != "map" and (known is not None or isinstance(stated, float))
        assumed = np.maximum(calibration.noise_std[first], _CLEANEST * prepared.observation.summary.deviation) * fixed
        signs = assumed, prepared.noise, calibration.excess[first], calibration.spectrum.slope[first]
        return Signs(*(own * plain for own in signs))

    def joins(
        self, observation: Observation, tone: Tone, channels: int, known: Calibration | None, likeness: Any = None
    ) -> np.ndarray:
        """Which planes are restored as a photograph's brightness and colour differences."""
        if not self.settings.may_join(channels):
            return np.zeros(len(observation.values), bool)
        photographs = are_photographs(self.backend, observation, tone, likeness) if known is None else known.joined[::3]
        return np.repeat(photographs & ~colour.by_item(observation.is_blank).any(1), 3)

    def calibrated(self, psf: int, sample: Sample, tone: Tone, joined: bool) -> Calibration:
        request = self.settings.method.request(Request(self.settings.noise_std, self.settings.gain))
        analyser = self._blurs.analyser(psf, tuple(patch_sides(sample.shape)))
        return calibrate(self.backend, analyser, sample, request, tone, joined)

    def _restored(
        self, joined: bool, psf: int, observation: Observation, tone: Tone, known: Any, at_once: int, progress: Progress
    ) -> Restored:
        """Planes that share a PSF, and are all channels or all opponent colours."""
        backend, count, channels = self.backend, len(observation.values), observation
        observation = colour.opponents(backend, observation) if joined else observation
        calibration, deviation = known, observation.summary.deviation
        if known is None or ((known.noise_std == 0) & ~negligible(deviation, known.noise_std, joined)).any():
            calibration = completed(backend, known, self.calibrated(psf, Sample.of(backend, observation), tone, joined))
        idle = negligible(deviation, calibration.noise_std, joined) | (calibration.noise_std == 0) | self.settings.as_is
        compact = (calibration.compactness > 0) & ~idle[calibration.leaders]
        first = progress.part(_FIRST_SHARE if compact.any() else 1)
        values, figures, calibration = self._first_pass(psf, observation, calibration, idle, at_once, first)
        del observation  # a sequel needs its room
        noise_std = figures.noise_std / np.where(idle, 1, slope_at(tone, calibration.noise_shape.level, joined))
        if joined:
            values, noise_std = backend.replay(colour.channels_of, backend, values), np.repeat(noise_std[::3], 3)
        figures = figures._replace(noise_std=noise_std, scene=_unless(idle[calibration.leaders], calibration.kind))

        def went_on(kind: tuple[Any, ...], channels: Observation, calibration: Calibration, values: Array) -> Any:
            part = progress.part((1 - _FIRST_SHARE) * len(values) / count)
            return (
                self.continued(psf, channels, calibration, values, part)
                if kind[0]
                else (values, np.zeros(len(values), int))
            )

        if compact.any():
            kinds = zip(compact, channels.summary.missing > 0, np.arange(count) // at_once)
            own = calibration.of_channels(backend) if joined else calibration
            values, steps = by_class(backend, kinds, went_on, channels, own, values, pad=True)
            figures = figures._replace(iterations=figures.iterations + steps)
        if self.settings.gain is not None:
            least = backend.asarray(np.where(idle, -np.inf, calibration.camera.least))
            values = backend.xp.maximum(values, spread(least, values))
            figures = figures._replace(camera=_unless(idle, calibration.camera.described()))
        return Restored(values, figures, calibration)

    def _first_pass(
        self, psf: int, observation: Observation, calibration: Calibration, idle: np.ndarray, at_once: int,
        progress: Progress,
    ) -> Restored:  # fmt: skip
        count, (_, _, missing, holes, *_) = len(idle), observation.summary

        def solved(kind: tuple[Any, ...], observation: Observation, calibration: Calibration, light: Array) -> Restored:
            (idle, prior, *_), part = kind, progress.part(len(observation.values) / count)
            if idle:
                return self._unchanged(observation, calibration)
            if prior.fills_borders and self._blurs.field(psf):
                return self._by_nodes(prior, psf, observation, calibration, light, part)
            return self._solved(prior, psf, self._blurs.exact_grid(psf, prior), observation, calibration, light, part)

        priors, light = self.settings.method.suited_to(calibration, len(self.shape)), observation.values
        grows = calibration.noise_shape.growth > 0
        if calibration.joined.any() and grows.any():  # a colour difference is as noisy as its brightness makes it
            light = self.backend.take(light, calibration.leaders, 0)
        signs = calibration.settled, missing > 0, holes, grows, np.arange(count) // at_once
        kinds = zip(idle.tolist(), priors, *(own.tolist() for own in signs))
        return by_class(self.backend, kinds, solved, observation, calibration, light, pad=True)

    def continued(
        self, psf: int, observation: Observation, calibration: Calibration, values: Array, progress: Progress
    ) -> tuple[Array, np.ndarray]:
        """A result with its share of the method's sequel, and the steps that took."""
        method, share = self.settings.method.sequel, ToDevice(calibration.compactness)
        assert method is not None
        self._blurs.make_room()
        grid = self._blurs.exact_grid(psf, method)
        problem = _problem(method, grid, observation, calibration, observation.values)._replace(earlier=values)
        solution = method.solve(problem, progress)
        values = self.backend.replay(_with_sequel, problem.sent, solution.estimate, share)
        return values, np.full(len(values), solution.iterations)

    def _by_nodes(
        self, method: Method, psf: int, observation: Observation, calibration: Calibration, light: Array,
        progress: Progress,
    ) -> Restored:  # fmt: skip
        """What a method tunes depends on the PSF, so each node has its own. The slowest one's figures are reported."""
        backend, nodes = self.backend, self._blurs.nodes(psf)
        total, parts = backend.zeros(tuple(observation.values.shape)), []
        calibration = calibration._replace(tuning=objects([None] * len(total)))
        for place, node in enumerate(nodes):
            grid, own = self._blurs.node_grid(psf, place, method), cut(backend, observation, node)
            level = own.values if light is observation.values else backend.asarray(light[node.window])
            solved = self._solved(method, psf, grid, own, calibration, level, progress.part(1 / len(nodes)))
            add_to(backend, total, solved.values, node)
            parts.append((solved.figures, solved.calibration))
        slowest = np.argmax([figures.iterations for figures, _ in parts], 0) * len(total) + np.arange(len(total))
        figures, settled = select(backend, join(backend, parts), slowest.tolist())
        return Restored(total, figures._replace(objective=objects([None] * len(total))), settled)

    def _unchanged(self, observation: Observation, calibration: Calibration) -> Restored:
        backend, stated = self.backend, self.settings.noise_std
        values = backend.rescale(observation.values, backend.asarray(np.where(observation.is_blank, np.nan, 0)), 1.0)
        figures = Figures(backend.name, 0.0 if isinstance(stated, str) else stated)
        return Restored(values, figures.for_each(len(values)), calibration)

    def _solved(
        self, method: Method, psf: int, grid: Grid, observation: Observation, calibration: Calibration, light: Array,
        progress: Progress,
    ) -> Restored:  # fmt: skip
        backend, count = self.backend, len(observation.values)
        problem = _problem(method, grid, observation, calibration, light)
        estimate, iterations, objective, tuning, noise_factor, origin, swamped = method.solve(problem, progress)
        iterations, unexplained = np.full(count, iterations), calibration.unexplained * (1 - calibration.compactness)
        share = ToDevice(unexplained) if method.fills_borders and unexplained.any() else None
        values = backend.replay(_in_image_units, problem.sent, estimate, origin, share)
        if objective is not None:
            objective = objects(own[:last] for own, last in zip(objective.tolist(), iterations))
        of_all = Trouble.THIN_STACK if self.settings.by_slice else Trouble.CUT_PSF * self._blurs.is_cut(psf)
        trouble = np.where(unexplained > 0.5, Trouble.PSF_TOO_WIDE.value, int(of_all))
        trouble = np.maximum(trouble, swamped * Trouble.SWAMPED.value)
        figures = Figures(backend.name, calibration.noise_std * noise_factor, iterations, objective, trouble)
        tuning = objects(tuning if tuning is None else select(backend, tuning, [plane]) for plane in range(count))
        settled = calibration._replace(settled=np.ones(count, bool), iterations=iterations, tuning=tuning)
        return Restored(values, figures.for_each(count), settled)


def _problem(method: Method, grid: Grid, observation: Observation, known: Calibration, light: Array) -> Problem:
    return Problem.of(observation, known, grid, light, method.uneven_noise, method.fills_borders)


def _in_image_units(problem: Problem, estimate: Array, origin: Scalar, unexplained: Array | None) -> Array:
    if unexplained is not None:  # keep the detail that the PSF cannot have passed
        blurred = problem.blur.forward(estimate)
        estimate = problem.backend.combine(1.0, estimate, unexplained, problem.observed, -unexplained, blurred)
    return problem.in_image_units(estimate, origin)


def _with_sequel(problem: Problem, estimate: Array, share: Array) -> Array:
    return problem.backend.combine(1 - share, problem.earlier, share, problem.in_image_units(estimate))


def _handed_back(
    backend: Backend, way_back: WayBack, light: Array, failed: Array, seam: Array, to_host: bool
) -> tuple[Any, ToHost]:
    """With each plane's highest and lowest value, and its seam if that is given."""
    encoded = way_back.encoded(backend, light)
    checks = [backend.highest(encoded), backend.lowest(encoded)]
    table = backend.xp.stack(checks if seam is None else [*checks, seam])
    values = way_back.handed_back(backend, encoded, failed)
    return ToHost(values, whole=True) if to_host else values, ToHost(table)


def _unless(idle: np.ndarray, values: Iterable[Any]) -> np.ndarray:
    return objects(None if skipped else own for skipped, own in zip(idle, values))
