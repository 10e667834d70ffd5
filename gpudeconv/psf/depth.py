"""A PSF that follows the depth, for a specimen whose refractive index differs from the immersion's."""

from math import ceil
from typing import NamedTuple

import numpy as np

from ..arrays.types import Shape
from ..model.field import Field, unchecked
from .instruments import Microscope


class _Nodes(NamedTuple):
    """How a field's nodes are placed."""

    tolerance: float = 0.08  # of the PSF's norm: how far it may lie from the interpolation between nodes
    candidates: int = 17  # slices at which the PSF is compared; set by hand
    depths_of_focus: float = 2  # that the compared part reaches along the axis, beside the aberration; set by hand
    rings: float = 3  # radii of the dark ring that it reaches across; set by hand
    least_depth: float = 1e-6  # wavelengths. Only at a depth of exactly 0 do rays beyond the critical angle count


_NODES = _Nodes()


def psf_in_depth(microscope: Microscope, slices: int, shape: Shape) -> np.ndarray | Field:
    """The PSFs of this shape for a stack whose first slice is at the microscope's depth, and whose others lie deeper.

    They are a field with as few nodes as their change needs, or the middle slice's PSF if that serves throughout.
    """
    objective = microscope.objective
    if objective.sample_index == objective.refractive_index or slices == 1:
        return microscope.psf(shape)
    nodes = _nodes(microscope, slices, shape)
    psfs = np.empty((len(nodes), *shape))
    for number, node in enumerate(nodes):
        psfs[number] = at_slice(microscope, node).psf(shape)
    return psfs[0] if len(nodes) == 1 else unchecked(psfs, [nodes])


def at_slice(microscope: Microscope, position: float) -> Microscope:
    """The microscope as it is focused so many slices below the first."""
    objective = microscope.objective
    if objective.sample_index == objective.refractive_index:
        return microscope
    depth = objective.depth + position * objective.z_step
    return microscope.at_depth(max(depth, _NODES.least_depth * objective.wavelength))


def _nodes(microscope: Microscope, slices: int, shape: Shape) -> np.ndarray:
    """The positions of the fewest nodes between which the PSF's core is interpolated within the tolerance."""
    candidates = _candidates(microscope, slices)
    deepest = at_slice(microscope, slices - 1).objective
    height = (_NODES.depths_of_focus * deepest.depth_of_focus + deepest.focal_spread) / deepest.z_step
    across = _NODES.rings * deepest.dark_ring
    core_shape = [min(2 * ceil(reach) + 1, side) for reach, side in zip((height, across, across), shape)]
    cores = np.array([at_slice(microscope, position).psf(core_shape).ravel() for position in candidates])

    def fits(stand_ins: np.ndarray, span: slice) -> bool:
        errors = np.square(stand_ins - cores[span]).sum(1) / np.square(cores[span]).sum(1)
        return bool(errors.max() <= _NODES.tolerance**2)

    def spans(first: int, last: int) -> bool:
        span = slice(first, last + 1)
        shares = np.interp(candidates[span], candidates[[first, last]], (0, 1))[:, None]
        return fits((1 - shares) * cores[first] + shares * cores[last], span)

    middle = int(abs(candidates - (slices - 1) / 2).argmin())
    if fits(cores[middle], slice(None)):
        return candidates[[middle]]
    chosen = [0]
    while (first := chosen[-1]) < len(candidates) - 1:
        chosen.append(max(last for last in range(first + 1, len(candidates)) if spans(first, last)))
    return candidates[chosen]


def _candidates(microscope: Microscope, slices: int) -> np.ndarray:
    """Slices from the first to the last. They lie closer near the coverslip, where the PSF changes fastest."""
    first = microscope.objective.depth / microscope.objective.z_step  # in slices
    roots = np.linspace(np.sqrt(first), np.sqrt(first + slices - 1), _NODES.candidates)
    return np.unique(np.round(roots**2 - roots[0] ** 2))
