"""Generated specimens: spots, filaments, membranes and bodies, with texture at every scale.

All odds and ranges were set by hand.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from gpudeconv.arrays.types import Shape

from .scenes import Random, log_uniform, power_law_field, scattered


class _Part(NamedTuple):
    """One kind of thing that a specimen may hold."""

    make: Callable[[], np.ndarray]
    main_odds: int  # of being the part that every specimen has
    chance: float  # of being there besides, in a specimen that is a mixture


def specimen(rng: Random, shape: Shape, softness: float) -> np.ndarray:
    """Any mixture of spots, filaments, nuclei, vesicles, haze, rods, walls and cytoplasm.

    `softness` is the deviation in pixels by which its edges are blurred.
    """
    parts = _parts(rng, shape)
    is_present = rng.random(len(parts)) < [part.chance for part in parts]
    is_mixture = rng.random() < 0.7
    is_present &= is_mixture
    main = rng.choice(np.repeat(np.arange(len(parts)), [part.main_odds for part in parts]))
    is_present[main] = True

    light = sum(part.make() * log_uniform(rng, 0.2, 2) for part, present in zip(parts, is_present) if present)
    light = ndimage.gaussian_filter(light, softness)
    if rng.random() < 0.2:  # single molecules or beads on all that, which stay points
        points = scattered(rng, shape, 1e-4, 4e-3) * rng.lognormal(0, 1, shape)
        points = ndimage.gaussian_filter(points, rng.uniform(0.2, 0.6))
        light += log_uniform(rng, 3, 60) * (len(shape) - 1) ** 2 * np.quantile(light, 0.9) * points
    if rng.random() < 0.5:  # light from out of focus, and the grain of the label
        light += rng.uniform(0, 1) * ndimage.gaussian_filter(light, log_uniform(rng, 2, 8))
        light += log_uniform(rng, 0.02, 0.3) * np.sqrt(light * light.mean()) * rng.normal(size=shape)
    return light.clip(0) + 1e-9


def _parts(rng: Random, shape: Shape) -> list[_Part]:
    rank = len(shape)
    nucleus_size = log_uniform(rng, 5, 30)
    nucleus_count = 1 + int(log_uniform(rng, 0.05, 0.8) * np.prod(shape) / (4 * nucleus_size**rank))

    def spots() -> np.ndarray:
        return _spots(rng, shape)

    def filaments() -> np.ndarray:
        return 3 * _filaments(rng, shape, most=rng.choice([25, 100])) * _texture(rng, shape, 0.5)

    def nuclei() -> np.ndarray:
        return _bodies(rng, shape, nucleus_count, nucleus_size) * _texture(rng, shape, 0.5)

    def vesicles() -> np.ndarray:
        return 2 * _bodies(rng, shape, count=rng.integers(3, 30), size=rng.uniform(2, 7), wall=rng.uniform(1, 3))

    def haze() -> np.ndarray:
        return 0.15 * _texture(rng, shape, 1)

    def rods() -> np.ndarray:
        return 3.0 * ndimage.binary_dilation(_filaments(rng, shape, most=8) > 0, iterations=rng.integers(1, 3))

    def walls() -> np.ndarray:
        return _walls(rng, shape) * _texture(rng, shape, 0.6)

    def cytoplasm() -> np.ndarray:
        thickness = (power_law_field(rng, shape, rank + 2.5) - rng.uniform(-1, 1)).clip(0, 1)
        return thickness * _texture(rng, shape, 0.8)

    def meshwork() -> np.ndarray:
        """Filaments too many to be told apart, in bundles."""
        bundles = ndimage.gaussian_filter(_filaments(rng, shape, most=40), log_uniform(rng, 1, 5))
        return bundles / (bundles.max() + 1e-9) * _texture(rng, shape, 1) * 2

    return [
        _Part(meshwork, main_odds=3, chance=0.2),
        _Part(spots, main_odds=2, chance=0.5),
        _Part(filaments, main_odds=2, chance=0.3),
        _Part(nuclei, main_odds=3, chance=0.3),
        _Part(vesicles, main_odds=1, chance=0.1),
        _Part(haze, main_odds=0, chance=0.4),
        _Part(rods, main_odds=1, chance=0.05),
        _Part(walls, main_odds=2, chance=0.1),
        _Part(cytoplasm, main_odds=2, chance=0.4),
    ]


def phantom(rng: Random, shape: Shape) -> np.ndarray:
    """A few thin things on nothing, with edges up to as hard as the voxels allow: threads, tubes, shells or beads."""
    rank = len(shape)
    if rng.random() < 0.5:
        threads = _bundle(rng, shape)
    else:
        threads = _filaments(rng, shape, most=rng.choice([8, 16, 32, 100])) > 0
    layers = rng.integers(3)
    cores = ndimage.binary_dilation(threads, iterations=layers) if layers else threads
    tubes = ndimage.binary_dilation(cores) & ~cores
    shells = _bodies(rng, shape, count=rng.integers(5, 40), size=rng.uniform(1.5, 6), wall=1)
    beads = scattered(rng, shape, 1e-4, 2e-3) * rng.lognormal(0, 0.5, shape)
    if rank == 3:
        beads = ndimage.gaussian_filter(beads, 0.45)
    choices = (threads, threads, cores, tubes, tubes, shells, beads)
    light = 1.0 * choices[rng.integers(len(choices))]

    # Real edges fall between voxels. Without that, a blend would learn that every voxel is either full or empty.
    shift = rng.random(rank)
    is_shifted = rng.random(rank) < 0.6
    light = ndimage.shift(light, np.where(is_shifted, shift, 0), order=1)
    light *= np.exp(rng.uniform(0, 0.5) * power_law_field(rng, shape, rng.uniform(1, 4)))
    softness = rng.uniform(0, 0.8)
    if rng.random() < 0.6:
        light = ndimage.gaussian_filter(light, softness)
    return light + 1e-9


def _spots(rng: Random, shape: Shape) -> np.ndarray:
    """Bright points. A stack's long run could make a lone voxel of any, so there they have sizes, as real ones do."""
    if len(shape) < 3:
        is_spot = rng.random(shape) < log_uniform(rng, 1e-3, 6e-2) / 4
        return 30 * is_spot * rng.lognormal(0, 0.8, shape)
    spots = scattered(rng, shape, 1e-4, 5e-3) * rng.lognormal(0, rng.uniform(0, 0.8), shape)
    return ndimage.gaussian_filter(log_uniform(rng, 30, 500) * spots, rng.uniform(0.4, 0.9))


def _filaments(rng: Random, shape: Shape, most: int) -> np.ndarray:
    """Up to so many lines of 80 pixels, all straight or all bending."""
    rank = len(shape)
    filaments = np.zeros(shape)
    bend = rng.choice([0, 0.05])
    for _ in range(rng.integers(most // 8, most)):
        headings = rng.normal(size=rank) + np.cumsum(rng.normal(0, bend, (200, rank)), 0)
        steps = 0.4 * headings / np.linalg.norm(headings, axis=1, keepdims=True)
        path = rng.uniform(0, shape) + np.cumsum(steps, 0)
        np.add.at(filaments, _pixels_on(path, shape), 0.3 * rng.lognormal(0, 0.4))
    return filaments


def _bundle(rng: Random, shape: Shape) -> np.ndarray:
    """A mask of straight threads side by side through the middle. Half lie along an axis, as on a test slide."""
    rank = len(shape)
    heading = rng.normal(size=rank)
    if rng.random() < 0.5:
        heading = np.eye(rank)[rng.integers(-2, 0)]
    spread = rng.uniform(2, 10)
    reach = rng.uniform(5, 30)
    thread = np.arange(-reach, reach, 0.4)[:, None] * heading / np.linalg.norm(heading)
    bundle = np.zeros(shape, bool)
    for _ in range(rng.integers(2, 12)):
        middle = np.array(shape) / 2 + rng.uniform(-spread, spread, rank)
        bundle[_pixels_on(middle + thread, shape)] = True
    return bundle


def _pixels_on(path: np.ndarray, shape: Shape) -> tuple[np.ndarray, ...]:
    """The index of a path's points, ``[points, axes]``. It wraps round at the borders."""
    return tuple(path.astype(int).T % np.array(shape)[:, None])


def _bodies(rng: Random, shape: Shape, count: int, size: float, wall: float = np.inf) -> np.ndarray:
    """Ellipsoids with radii of about `size` pixels, hollow if their wall is thinner than that."""
    bodies = np.zeros(shape)
    axes = np.ogrid[tuple(map(slice, shape))]
    for _ in range(count):
        radii = size * rng.uniform(0.6, 1.4, len(shape))
        centre = rng.uniform(0, shape)
        distance = np.sqrt(sum(((places - at) / radius) ** 2 for places, at, radius in zip(axes, centre, radii)))
        bodies[(distance < 1) & (distance > 1 - wall / size)] = rng.uniform(0.4, 1)
    return bodies


def _walls(rng: Random, shape: Shape) -> np.ndarray:
    """The bent boundaries between cells that fill the space, and some light within each cell."""
    rank = len(shape)
    cell_size = log_uniform(rng, 7, 40)
    count = 2 + int(np.prod(shape) / cell_size**rank)
    centres = rng.uniform(0, shape, (count, rank))
    bend = rng.uniform(0, 3)
    displacements = np.stack([power_law_field(rng, shape, rank + 3).ravel() for _ in shape], 1)
    places = np.indices(shape).reshape(rank, -1).T + bend * displacements
    distances, cells = spatial.KDTree(centres).query(places, 2)  # of the nearest two centres
    walls = np.exp(-((np.diff(distances)[:, 0] / rng.uniform(1, 3)) ** 2))
    interiors = rng.uniform(0, 0.4, count)[cells[:, 0]] * rng.random()
    return (walls + interiors).reshape(shape)


def _texture(rng: Random, shape: Shape, strongest: float) -> np.ndarray:
    """A factor near 1, with detail from the pixel to the frame. Half of them are drawn out along one direction."""
    slope = len(shape) + rng.uniform(-1.5, 1.5)
    stretch = log_uniform(rng, 1, 4) ** rng.integers(2)
    field = power_law_field(rng, shape, slope, stretch)
    field = ndimage.gaussian_filter(field, rng.uniform(0, 1.3))
    return np.exp(rng.uniform(0.2, 1) * strongest * field / field.std())
