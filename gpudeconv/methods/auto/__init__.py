"""The default method: the natural prior, and then a pass for compact light wherever a plane holds any."""

from collections.abc import Hashable
from dataclasses import dataclass
from math import lcm, prod
from typing import NamedTuple

import numpy as np

from ...arrays.types import Array, Shape
from ...backends.batches import by_class
from ...backends.calls import ToDevice
from ...estimation.calibration import Calibration, Request
from ...estimation.scene import SCENES
from ...model import colour
from ...model.cells import in_pixels
from ...model.observation import Observation
from ..base import Method, Solver, option
from ..planes import Planes, Solved
from ..problem import Problem
from ..progress import Progress
from .compact import CompactLight, replaces_first_pass
from .natural import Natural
from .scale import cells_for, coarsened, common_multiple_of_cells

_FIRST_SHARE = 0.2  # of the progress, where there is a second pass


class _Group(NamedTuple):
    """What the channels that take the second pass together have in common."""

    is_compact: bool
    has_unseen: bool
    blur: Hashable  # its kind
    turn: int


@dataclass(frozen=True)
class Auto(Natural):
    """Both passes, and the choice of how much each plane takes from the second."""

    takes_gain = True
    scene: str | None = option(None, str, "the kind of scene to lean towards, if not to be recognised", choices=SCENES)

    @property
    def joins_colours(self) -> bool:
        return self.scene in (None, "natural")

    def copies(self, rank: int) -> float:
        return 18 if self.scene == "natural" else 44

    def tile_multiple(self, psf: np.ndarray) -> int:
        """A stack's windows keep only the cells in their places, since blocks of cells would be wider than its halo."""
        blocks = self.grid_multiple(psf.ndim)
        cells = common_multiple_of_cells(psf)
        return lcm(blocks, cells) if psf.ndim == 3 else blocks * cells

    def request(self, stated: Request) -> Request:
        return stated._replace(recognise=self.scene != "natural", scene=self.scene)

    def restore(self, solver: Solver, planes: Planes, progress: Progress) -> Solved:
        cells = cells_for(solver, planes)
        if max(map(prod, cells)) > 1:
            return self._in_cells(solver, planes, cells, progress)
        calibration = planes.calibration
        channels = planes.channels
        psfs = planes.psfs
        is_compact = (calibration.compactness > 0) & ~planes.idle[calibration.leaders]
        if not is_compact.any():
            return self.first_pass(solver, planes, progress)
        first = self.first_pass(solver, planes, progress.part(_FIRST_SHARE))
        del planes  # the second pass needs the room of a photograph's opponent colours
        if calibration.joined.any():
            calibration = calibration.of_channels(solver.backend)
        rest = progress.part(1 - _FIRST_SHARE)
        return self._second_pass(solver, channels, calibration, psfs, first, is_compact, rest)

    def _in_cells(self, solver: Solver, planes: Planes, cells: list[Shape], progress: Progress) -> Solved:
        """Restore each plane on a coarser grid, and bring its result back to the image's pixels."""
        backend = solver.backend
        shape = tuple(planes.observation.values.shape[1:])

        def restored(cell: Shape, planes: Planes) -> Solved:
            part = progress.part(len(planes.idle) / len(cells))
            if prod(cell) == 1:
                return self.restore(solver, planes, part)
            solved = self.restore(solver.in_cells(cell), coarsened(solver, planes, cell), part)
            values = backend.replay(in_pixels, backend, solved.values, cell, shape, solver.boundary == "periodic")
            return solved._replace(values=values)

        return by_class(backend, cells, restored, planes)

    def first_pass(self, solver: Solver, planes: Planes, progress: Progress) -> Solved:
        """The natural prior's result, in each channel."""
        calibration = planes.calibration
        is_skipped = planes.idle | replaces_first_pass(calibration, planes.observation.values.ndim - 1)
        is_difference = calibration.leaders != np.arange(len(is_skipped))
        for_light = Natural(self.strength, self.nonnegative)
        for_differences = Natural(self.strength, nonnegative=False)
        priors: list[Method | None] = [for_differences if signed else for_light for signed in is_difference]
        for plane in np.flatnonzero(is_skipped):
            priors[plane] = None
        solved = solver.solved(priors, planes, progress)
        if not calibration.joined.any():
            return solved
        return solved._replace(values=solver.backend.replay(colour.channels_of, solver.backend, solved.values))

    @property
    def compact_light(self) -> CompactLight:
        """The method of the second pass."""
        return CompactLight(self.scene, self.strength)

    def second_problem(
        self, solver: Solver, channels: Observation, calibration: Calibration, psfs: np.ndarray, first: Array
    ) -> Problem:
        """What `compact_light` solves, given the values that the first pass left."""
        return solver.posed(self.compact_light, channels, calibration, psfs)._replace(earlier=first)

    def _second_pass(
        self,
        solver: Solver,
        channels: Observation,
        calibration: Calibration,
        psfs: np.ndarray,
        first: Solved,
        is_compact: np.ndarray,
        progress: Progress,
    ) -> Solved:
        """Each channel takes as much of this pass's result as it is compact, and the rest from the first."""
        count = len(is_compact)

        def passed(
            group: _Group, channels: Observation, calibration: Calibration, psfs: np.ndarray, values: Array
        ) -> tuple[Array, np.ndarray]:
            part = progress.part(len(values) / count)
            if not group.is_compact:
                return values, np.zeros(len(values), int)
            problem = self.second_problem(solver, channels, calibration, psfs, values)
            solution = self.compact_light.solve(problem, part)
            share = np.maximum(calibration.compactness, replaces_first_pass(calibration, values.ndim - 1))
            mixed = solver.backend.replay(_mixed, problem.sent, solution.estimate, ToDevice(share))
            return mixed, np.full(len(values), solution.iterations)

        has_unseen = channels.summary.missing > 0
        turns = np.arange(count) // solver.at_once
        blurs = solver.kinds(self.compact_light, psfs)
        groups = map(_Group, is_compact.tolist(), has_unseen.tolist(), blurs, turns.tolist())
        values, steps = by_class(solver.backend, groups, passed, channels, calibration, psfs, first.values, pad=True)
        return first._replace(values=values, iterations=first.iterations + steps)


def _mixed(problem: Problem, estimate: Array, share: Array) -> Array:
    """In the image's units, each plane's `share` of the estimate and the rest of the earlier result."""
    assert problem.earlier is not None
    return problem.backend.combine(1 - share, problem.earlier, share, problem.in_image_units(estimate))
