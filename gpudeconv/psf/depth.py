"""A PSF that follows the depth, for a specimen whose refractive index differs from the immersion's."""

from typing import NamedTuple

import numpy as np

from ..arrays.types import Shape
from ..model.field import Field, hat_weights, unchecked
from .instruments import Microscope
from .models import shape_of


class _Limits(NamedTuple):
    """How many PSFs a field has, and how large they are. Each costs a convolution at every step. All set by hand."""

    tolerance: float = 0.15  # of the PSF's norm: how far it may lie from the interpolation between nodes, at any slice
    most_nodes: int = 13
    probes: int = 25  # depths at which the PSF is compared with that interpolation
    core_depths: float = 2  # of focus: how far the compared core reaches along the axis, beside the aberration
    core_rings: float = 3  # radii of the dark ring that it reaches across
    least_depth: float = 1e-6  # wavelengths. Only at a depth of exactly 0 do rays beyond the critical angle count

    width: float = 0.75  # of the stack's side: the most for a PSF's
    faded_light: float = 0.25  # the PSF ends in depth where no more than this share of a plane's light is within it


_LIMITS = _Limits()


def follows_depth(microscope: Microscope, slices: int) -> bool:
    """Whether the PSF differs among so many slices."""
    objective = microscope.objective
    return slices > 1 and objective.sample_index != objective.refractive_index


def shape_in_depth(microscope: Microscope, stack: Shape) -> Shape:
    """The shape of the PSFs for a stack. A field's leave out the widest haze, which then stays as a smooth ground."""
    slices, *sides = stack
    if not follows_depth(microscope, slices):
        return microscope.shape_for(stack)
    deepest = at_slice(microscope, slices - 1)
    objective = deepest.objective
    whole = [side // 2 for side in deepest.shape_for(stack)]
    core = _core_reaches(deepest)
    across = [min(reach, max(_LIMITS.width * side / 2, core[1])) for reach, side in zip(whole[1:], sides)]
    faded = objective.height_where(_LIMITS.faded_light, max(across)) / objective.z_step
    return shape_of(None, [min(whole[0], max(faded, core[0])), *across])


def psf_in_depth(microscope: Microscope, slices: int, shape: Shape) -> np.ndarray | Field:
    """The PSFs of this shape for a stack whose first slice is at the microscope's depth, and whose others lie deeper.

    They are a field with as few nodes as their change needs, or the middle slice's PSF if that serves throughout.
    """
    if not follows_depth(microscope, slices):
        return microscope.psf(shape)
    nodes = _nodes(microscope, slices, shape)
    psfs = np.empty((len(nodes), *shape))
    for number, node in enumerate(nodes):
        psfs[number] = at_slice(microscope, node).psf(shape)
    return psfs[0] if len(nodes) == 1 else unchecked(psfs, [nodes])


def at_slice(microscope: Microscope, position: float) -> Microscope:
    """The microscope as it is focused so many slices below the first."""
    objective = microscope.objective
    depth = objective.depth + position * objective.z_step
    return microscope.at_depth(max(depth, _LIMITS.least_depth * objective.wavelength))


def _core_reaches(microscope: Microscope) -> list[float]:
    """How many pixels the PSF's bright part reaches along each axis."""
    objective = microscope.objective
    height = _LIMITS.core_depths * objective.depth_of_focus + objective.focal_spread
    across = _LIMITS.core_rings * objective.dark_ring
    return [height / objective.z_step, across, across]


def _nodes(microscope: Microscope, slices: int, shape: Shape) -> np.ndarray:
    """The positions of the fewest evenly spaced nodes between which the PSF's core is interpolated well enough."""
    last = slices - 1
    core_shape = tuple(map(min, shape_of(None, _core_reaches(at_slice(microscope, last))), shape))
    probes = np.linspace(0, last, min(_LIMITS.probes, slices))
    cores = np.array([at_slice(microscope, position).psf(core_shape).ravel() for position in probes])
    allowed = _LIMITS.tolerance**2 * np.square(cores).sum(1)
    nodes = np.array([last / 2])
    while len(nodes) < min(_LIMITS.most_nodes, slices):
        at_nodes = np.einsum("pn,pv->nv", hat_weights(probes, nodes), cores)
        interpolated = np.einsum("np,nv->pv", hat_weights(nodes, probes), at_nodes)
        if (np.square(interpolated - cores).sum(1) <= allowed).all():
            break
        nodes = np.linspace(0, last, len(nodes) + 1)
    return nodes
