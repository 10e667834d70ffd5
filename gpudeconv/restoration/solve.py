"""The third stage: put calibrated planes on a method's grid, run it, and bring its estimate back to their units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.batches import by_class, join, objects, select
from ..backends.protocol import Backend
from ..backends.terms import Scalar
from ..estimation.calibration import Calibration
from ..methods.base import Method
from ..methods.on_device import replayed
from ..methods.planes import Planes, Settled, Solved
from ..methods.problem import Problem
from ..methods.progress import Progress
from ..model.grid import Grid
from ..model.observation import Observation
from .nodes import add_to, cut_out
from .operators import Operators


class _Inputs(NamedTuple):
    """What a problem is posed from."""

    observation: Observation
    calibration: Calibration
    settled: Settled
    light: Array  # with which each pixel's noise grows


class _Group(NamedTuple):
    """Planes go through a method together only if all of this is alike, since each changes its steps."""

    prior: Method | None
    is_settled: bool
    has_unseen: bool
    has_holes: bool
    noise_grows: bool
    turn: int  # only so many planes go through a kernel at once


@dataclass(frozen=True)
class PlaneSolver:
    """The `Solver` that a method is given, for planes that share one of the plan's PSFs."""

    operators: Operators
    psf: int
    at_once: int

    @property
    def backend(self) -> Backend:
        return self.operators.backend

    def solved(self, priors: Sequence[Method | None], planes: Planes, progress: Progress) -> Solved:
        calibration = planes.calibration
        summary = planes.observation.summary
        noise_grows = calibration.noise_shape.growth > 0
        light = planes.observation.values
        if calibration.joined.any() and noise_grows.any():  # a colour difference is as noisy as its brightness makes it
            light = self.backend.take(light, calibration.leaders, 0)
        traits = planes.settled.is_settled, summary.missing > 0, summary.holes, noise_grows
        turns = np.arange(len(priors)) // self.at_once
        groups = list(map(_Group, priors, *(values.tolist() for values in (*traits, turns))))

        def solved_together(group: _Group, inputs: _Inputs) -> Solved:
            if group.prior is None:
                return self._left_alone(inputs)
            part = progress.part(len(inputs.light) / len(priors))
            if group.prior.fills_borders and self.operators.field(self.psf):
                return self._by_nodes(group.prior, inputs, part)
            return self._on_grid(group.prior, self.operators.exact_grid(self.psf, group.prior), inputs, part)

        inputs = _Inputs(planes.observation, calibration, planes.settled, light)
        return by_class(self.backend, groups, solved_together, inputs, pad=True)

    def posed(self, method: Method, observation: Observation, calibration: Calibration) -> Problem:
        self.operators.make_room()
        inputs = _Inputs(observation, calibration, Settled.nothing(len(observation.values)), observation.values)
        return _problem(method, self.operators.exact_grid(self.psf, method), inputs)

    def _left_alone(self, inputs: _Inputs) -> Solved:
        """A plane without one good pixel becomes NaN."""
        shift = self.backend.asarray(np.where(inputs.observation.is_blank, np.nan, 0))
        values = self.backend.rescale(inputs.observation.values, shift, 1.0)
        count = len(values)
        no_objective = objects([None] * count)
        return Solved(values, np.zeros(count, int), no_objective, np.ones(count), np.zeros(count, bool), inputs.settled)

    def _on_grid(self, method: Method, grid: Grid, inputs: _Inputs, progress: Progress) -> Solved:
        backend = self.backend
        count = len(inputs.light)
        problem = _problem(method, grid, inputs)
        solution = method.solve(problem, progress)
        too_sharp = inputs.calibration.too_sharp
        kept_share = too_sharp if method.fills_borders and too_sharp.any() else None
        values = _in_image_units(problem, solution.estimate, solution.origin, kept_share)

        iterations = np.full(count, solution.iterations)
        objective = objects([None] * count)
        if solution.objective is not None:
            objective = objects(history[:last] for history, last in zip(solution.objective.tolist(), iterations))
        tuning = objects(select(backend, solution.tuning, [plane]) for plane in range(count))
        settled = Settled(np.ones(count, bool), iterations, tuning)
        noise_factor = np.full(count, solution.noise_factor)
        return Solved(values, iterations, objective, noise_factor, np.full(count, solution.swamped), settled)

    def _by_nodes(self, method: Method, inputs: _Inputs, progress: Progress) -> Solved:
        """Each window of a field on its own. What a method tunes depends on the PSF, so none is lent to them.

        Each plane reports the figures of its slowest node.
        """
        backend = self.backend
        count = len(inputs.light)
        nodes = self.operators.nodes(self.psf)
        untuned = inputs.settled._replace(tuning=objects([None] * count))
        total = backend.zeros(tuple(inputs.observation.values.shape))
        figures = []
        for number, node in enumerate(nodes):
            window = cut_out(backend, inputs.observation, node)
            is_lit_by_itself = inputs.light is inputs.observation.values
            light = window.values if is_lit_by_itself else backend.asarray(inputs.light[node.window])
            grid = self.operators.node_grid(self.psf, number, method)
            part = progress.part(1 / len(nodes))
            solved = self._on_grid(method, grid, _Inputs(window, inputs.calibration, untuned, light), part)
            add_to(backend, total, solved.values, node)
            figures.append(solved._replace(values=np.zeros(count)))
        slowest = np.argmax([solved.iterations for solved in figures], 0) * count + np.arange(count)
        reported = select(backend, join(backend, figures), slowest.tolist())
        return reported._replace(values=total, objective=objects([None] * count))


def _problem(method: Method, grid: Grid, inputs: _Inputs) -> Problem:
    observation, calibration, settled, light = inputs
    problem = Problem.of(observation, calibration, grid, light, method.uneven_noise, method.fills_borders)
    return problem._replace(settled=settled)


@replayed(from_host=["kept_share"], whole_problem=True)
def _in_image_units(problem: Problem, estimate: Array, origin: Scalar, kept_share: Array | None) -> Array:
    """With each plane's `kept_share` of its residual, which is detail that the PSF cannot have passed."""
    if kept_share is not None:
        blurred = problem.blur.forward(estimate)
        estimate = problem.backend.combine(1.0, estimate, kept_share, problem.observed, -kept_share, blurred)
    return problem.in_image_units(estimate, origin)
