"""The third stage: put calibrated planes on a method's grid, run it, and bring its estimate back to their units."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.batches import by_class, join, members_by_class, objects, select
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
from .nodes import Node, cut_out, with_nodes
from .operators import Operators


class _Inputs(NamedTuple):
    """What a problem is posed from."""

    observation: Observation
    calibration: Calibration
    settled: Settled
    psfs: np.ndarray  # the number of each plane's PSF in the plan
    light: Array  # the brightness with which each pixel's noise grows; usually the observation's own values


class _PlaneClass(NamedTuple):
    """What the planes that go through a method together have in common. Each of these changes its steps."""

    prior: Method | None  # the method to run, or None to leave them as they are
    blur: Hashable  # its kind, for that method
    is_settled: bool  # whether its choices are already fixed, by another tile or image
    has_unseen: bool  # whether some pixels have a weight below 1
    has_holes: bool  # whether some of those hold no more than a first guess
    noise_grows: bool  # with the light
    turn: int  # splits up planes that are alike, since only so many go through a kernel at once


@dataclass(frozen=True)
class PlaneSolver:
    """The `Solver` that a method is given."""

    operators: Operators
    at_once: int
    channels: int = 1

    @property
    def backend(self) -> Backend:
        return self.operators.backend

    def transfer_envelopes(self, psf: int) -> list[np.ndarray]:
        return self.operators.transfer_envelopes(psf)

    @property
    def boundary(self) -> str:
        return self.operators.plan.boundary

    def in_cells(self, cell: Shape) -> "PlaneSolver":
        """The solver for the same planes, once their pixels are joined into cells."""
        return replace(self, operators=self.operators.in_cells(cell))

    def kinds(self, method: Method, psfs: np.ndarray) -> list[Hashable]:
        return [self.operators.kind_of(psf, method) for psf in psfs.tolist()]

    def solved(self, priors: Sequence[Method | None], planes: Planes, progress: Progress) -> Solved:
        """Restore each plane by the method that `priors` names for it. A plane with None is left as it is."""
        calibration = planes.calibration
        summary = planes.observation.summary
        noise_grows = calibration.noise_shape.growth > 0
        light = planes.observation.values
        if calibration.joined.any() and noise_grows.any():  # a colour difference is as noisy as its brightness makes it
            light = self.backend.take(light, calibration.leaders, 0)
        traits: tuple[np.ndarray, ...] = planes.settled.is_settled, summary.missing > 0, summary.holes, noise_grows
        together = max(prior.planes_together if prior else 1 for prior in priors)
        if together > 1:
            traits = tuple(trait.reshape(-1, together).any(1).repeat(together) for trait in traits)
        turns = np.arange(len(priors)) // (together * max(self.at_once // together, 1))
        blurs = [prior and self.operators.kind_of(psf, prior) for prior, psf in zip(priors, planes.psfs.tolist())]
        groups = list(map(_PlaneClass, priors, blurs, *(values.tolist() for values in (*traits, turns))))

        def solved_together(group: _PlaneClass, inputs: _Inputs) -> Solved:
            if group.prior is None:
                return self._left_alone(inputs)
            part = progress.part(len(inputs.light) / len(priors))
            # Only a method that leaves unseen pixels out of its likelihood works under a varying blur directly.
            if group.prior.fills_borders and self.operators.field(int(inputs.psfs[0])):
                return self._by_nodes(group.prior, inputs, part)
            return self._on_grid(group.prior, self.operators.grid_for(inputs.psfs.tolist(), group.prior), inputs, part)

        inputs = _Inputs(planes.observation, calibration, planes.settled, planes.psfs, light)
        return by_class(self.backend, groups, solved_together, inputs, pad=together == 1)

    def posed(self, method: Method, observation: Observation, calibration: Calibration, psfs: np.ndarray) -> Problem:
        """Pose the problem of a further pass, for a method that will solve it itself."""
        self.operators.make_room()
        inputs = _Inputs(observation, calibration, Settled.nothing(len(psfs)), psfs, observation.values)
        return _problem(method, self.operators.grid_for(psfs.tolist(), method), inputs)

    def _left_alone(self, inputs: _Inputs) -> Solved:
        """Hand planes back without restoring them. One that has no good pixel becomes NaN."""
        shift = self.backend.asarray(np.where(inputs.observation.is_blank, np.nan, 0))
        values = self.backend.rescale(inputs.observation.values, shift, 1.0)
        count = len(values)
        no_objective = objects([None] * count)
        return Solved(values, np.zeros(count, int), no_objective, np.ones(count), np.zeros(count, bool), inputs.settled)

    def _on_grid(self, method: Method, grid: Grid, inputs: _Inputs, progress: Progress) -> Solved:
        """Pose the planes' problem on a grid, run the method, and split what it reports by plane."""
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
        """Restore planes under a PSF that varies: solve each node's window under a uniform PSF, and blend them.

        What a method tunes depends on the PSF, so the windows get no tuning from other tiles. Each plane reports the
        figures of the node at which it took the most iterations.
        """
        backend = self.backend
        count = len(inputs.light)
        psf = int(inputs.psfs[0])
        nodes = self.operators.nodes(psf)
        grids = [self.operators.node_grid(psf, number, method) for number in range(len(nodes))]
        untuned = inputs._replace(settled=inputs.settled._replace(tuning=objects([None] * count)))
        total = backend.zeros(tuple(inputs.observation.values.shape))
        figures = []
        for numbers in self._nodes_together(method, grids, count):
            together = tuple(nodes[number] for number in numbers)
            windows = _joined_windows(backend, untuned, together)
            grid = self.operators.joint_grid(tuple(grids[number] for number in numbers for _ in range(count)))
            solved = self._on_grid(method, grid, windows, progress.part(len(numbers) / len(nodes)))
            total = backend.replay(with_nodes, backend, total, solved.values, together)
            figures.append(solved._replace(values=np.zeros(len(numbers) * count)))
        # Once the figures are joined, those of the nth node for plane p are in row n * count + p.
        joined = join(backend, figures)
        slowest = joined.iterations.reshape(-1, count).argmax(0) * count + np.arange(count)
        return select(backend, joined, slowest.tolist())._replace(values=total, objective=objects([None] * count))

    def _nodes_together(self, method: Method, grids: list[Grid], planes: int) -> Iterator[list[int]]:
        """The numbers of nodes that go through the method at once. They take no more room than whole planes may."""
        room = min(self.at_once * prod(self.operators.plan.shape), self.backend.group_pixels(None))
        for alike in members_by_class((grid.axes, method.blur_kind(grid.blur)) for grid in grids).values():
            most = max(room // (planes * prod(grids[alike[0]].shape)), 1)
            yield from (alike[start : start + most] for start in range(0, len(alike), most))


def _joined_windows(backend: Backend, inputs: _Inputs, nodes: tuple[Node, ...]) -> _Inputs:
    """The windows of some nodes as the planes of one batch."""
    windows, light = cut_out(backend, inputs.observation, inputs.light, nodes)
    calibration, settled, psfs = join(backend, [(inputs.calibration, inputs.settled, inputs.psfs)] * len(nodes))
    return _Inputs(windows, calibration, settled, psfs, light)


def _problem(method: Method, grid: Grid, inputs: _Inputs) -> Problem:
    """Pose the planes' problem on a grid as the method needs it, with what that settled on another tile or image."""
    observation, calibration, settled, _, light = inputs
    problem = Problem.of(observation, calibration, grid, light, method.uneven_noise, method.fills_borders)
    return problem._replace(settled=settled)


@replayed(from_host=["kept_share"], whole_problem=True)
def _in_image_units(problem: Problem, estimate: Array, origin: Scalar, kept_share: Array | None) -> Array:
    """Bring an estimate from the problem's grid and units back to the image's size and units.

    First each plane gets back the `kept_share` of its residual. In an image that is sharper than the PSF allows, the
    residual is real detail, which the method took for noise.
    """
    if kept_share is not None:
        blurred = problem.blur.forward(estimate)
        estimate = problem.backend.combine(1.0, estimate, kept_share, problem.observed, -kept_share, blurred)
    return problem.in_image_units(estimate, origin)
