"""The PSF from straight, slanted edges, as satellites' cameras are calibrated.

An edge shows the blur across it alone. So the PSF is taken to be elliptical, and round unless edges in several
directions differ. Its profile is a mixture of Gaussians and disks, which can be any that falls from its centre.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, special

from ...model.psfs import normalised, offsets, support
from ..finding import UndeterminedError
from .view import View

_SMOOTHING = 1.5
_SEEDS, _LONGEST, _SHORTEST = 24, 128, 16  # the last two in pixels
_BAND = 6.0  # deviations on each side of an edge
_ROUGHEST = 0.08  # of its height, by which an edge may scatter about its model
_GAUSSIANS, _DISKS = 1.3 ** np.arange(-3, 5), 1.15 ** np.arange(1, 8)  # deviations and radii, over the edges' own


class Edge(NamedTuple):
    normal: np.ndarray
    deviation: float
    distances: np.ndarray  # of each pixel, in that deviation
    rise: np.ndarray  # from 0 to 1
    scatter: float


class Edges(NamedTuple):
    psf: np.ndarray
    used: int  # how many
    error: float  # as a share of the width
    share: float  # of the image's gradients that lie on them


def gradients_of(view: View) -> np.ndarray:
    """Smoothed, and 0 near the frame and any unseen pixel."""
    orders = (0, 1, 0), (0, 0, 1)
    both = np.array([ndimage.gaussian_filter(view.light, (0, _SMOOTHING, _SMOOTHING), own) for own in orders])
    return both * ndimage.minimum_filter(view.seen, (1, 9, 9), mode="constant")


def alignment_of(gradients: np.ndarray) -> float:
    """1 if they all lie along two perpendicular directions, as a target's do."""
    turned = (gradients[0, :, ::2, ::2] + 1j * gradients[1, :, ::2, ::2]) ** 4
    return float(abs(turned.sum()) / (abs(turned).sum() + 1e-30))


def fit_edges(view: View, gradients: np.ndarray) -> Edges:
    edges, energy, taken = [], np.sum(gradients**2, 0), 0.0
    total, strongest = np.sum(energy**2), energy.max()
    inner = ndimage.minimum_filter(energy > 0, (1, 5, 5))
    for _ in range(_SEEDS):
        window, *seed = np.unravel_index((energy * inner).argmax(), energy.shape)
        if energy[window, *seed] * inner[window, *seed] <= 0.02 * strongest:
            break
        near = window, *(slice(max(at - _LONGEST, 0), at + _LONGEST) for at in seed)
        centre = np.minimum(seed, _LONGEST).astype(float)
        edge, covered = _edge_at(view.light[near], view.seen[near], gradients[:, *near], centre)
        taken += np.sum(energy[near][covered] ** 2) * bool(edge)
        energy[near][covered] = 0
        edges += [edge] if edge else []
    if not edges:
        raise UndeterminedError(f"no straight, clean edge is {_SHORTEST} pixels long")
    # An edge that is wider than another of its direction is soft in itself.
    edges = [
        own
        for own in edges
        if all(own.deviation < 1.2 * other.deviation for other in edges if abs(own.normal @ other.normal) > 0.9)
    ]
    return Edges(*_psf_of(edges), float(taken / total))


def _edge_at(
    light: np.ndarray, seen: np.ndarray, gradients: np.ndarray, centre: np.ndarray
) -> tuple[Edge | None, np.ndarray]:
    """The edge through a point, if it is straight and clean; and the pixels that have been looked at."""
    pixels, deviation = np.moveaxis(np.indices(light.shape), 0, -1).astype(np.float32), 1.5
    around = gradients[:, np.sum((pixels - centre) ** 2, -1) < 36].sum(1)
    normal, edge = around / (np.hypot(*around) + 1e-30), None
    for _ in range(3):
        tangent, steps = np.array([normal[1], -normal[0]]), np.arange(-_LONGEST, _LONGEST + 1)
        strip = centre[:, None, None] + tangent[:, None, None] * steps[:, None] + normal[:, None, None] * (-1, 0, 1)
        ridge = ndimage.map_coordinates(np.einsum("a,a...", normal, gradients), strip, order=1).max(1)
        ends = steps[(abs(ridge - ridge[_LONGEST]) > 0.3 * ridge[_LONGEST]) | (abs(steps) == _LONGEST)]
        first, last = ends[ends <= 0].max(), ends[ends >= 0].min()
        across, lengthwise = (np.einsum("...a,a", pixels - centre, own) for own in (normal, tangent))
        band, spare = max(_BAND * deviation, 6), 2 * deviation  # a crossing edge reaches so far
        covered = (abs(across) <= band) & (first - 4 <= lengthwise) & (lengthwise <= last + 4)
        used = covered & seen & (first + spare < lengthwise) & (lengthwise < last - spare)
        if last - first < _SHORTEST or used.sum() < 4 * _SHORTEST:
            return None, covered
        (place, tilt, deviation), rise = _fitted(across[used], lengthwise[used], light[used], deviation)
        distances = (across[used] - place - tilt * lengthwise[used]) / deviation
        centre, normal = centre + place * normal, (normal - tilt * tangent) / np.hypot(1, tilt)
        edge = Edge(normal, deviation, distances, rise, max(float(np.std(rise - special.ndtr(distances))), 1e-3))
        if edge.scatter > _ROUGHEST or abs(place) > band or _BAND * deviation > _LONGEST:
            return None, covered
    return edge, covered


def _fitted(across: np.ndarray, lengthwise: np.ndarray, light: np.ndarray, start: float) -> tuple[np.ndarray, ...]:
    """A Gaussian edge's place, tilt and deviation; and the light as a share of its rise."""

    def parts(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = special.ndtr((across - own[0] - own[1] * lengthwise) / own[2])
        step, level = step - step.mean(), step.mean()
        return step + level, level + (light - light.mean()) * (step @ step) / (step @ light + 1e-30)

    bounds = (-np.inf, -1, 0.2), (np.inf, 1, _LONGEST)
    own = optimize.least_squares(lambda own: np.subtract(*parts(own)), (0, 0, start), bounds=bounds, max_nfev=15).x
    return own, parts(own)[1]


def _psf_of(edges: list[Edge]) -> tuple[np.ndarray, int, float]:
    (y, x), deviations = np.array([own.normal for own in edges]).T, np.array([own.deviation for own in edges])
    weights = np.array([min(len(own.rise) / own.scatter**2, 1e7) for own in edges])
    terms = np.array([x**0, y * y - x * x, 2 * x * y]) * (roots := np.sqrt(weights / weights.sum()))
    mean, upright, slanted = np.linalg.solve(
        terms @ terms.T + np.diag([0, 0.02, 0.02]), terms @ (roots * deviations**2)
    )
    shrink = min(1, 0.8 * mean / (np.hypot(upright, slanted) + 1e-30))
    covariance = mean * np.eye(2) + shrink * np.array([[upright, slanted], [slanted, -upright]])

    distances, rise = (np.concatenate([getattr(own, name) for own in edges]) for name in ("distances", "rise"))
    trust = np.concatenate([np.full(len(own.rise), 1 / own.scatter) for own in edges])
    gaussians = _GAUSSIANS[_GAUSSIANS * np.sqrt(mean) > min(0.35, 0.99 * np.sqrt(mean))]
    inside = np.clip(distances / _DISKS[:, None], -1, 1)
    spreads = [
        *special.ndtr(distances / gaussians[:, None]),
        *(0.5 + (np.arcsin(inside) + inside * np.sqrt(1 - inside**2)) / np.pi),
    ]
    spreads = [(own - np.average(own, weights=trust**2)) * trust for own in spreads]
    # A faint ridge shares the light among like terms, so that the profile is smooth.
    matrix = np.vstack([np.transpose(spreads), 1e-3 * np.linalg.norm(spreads[0]) * np.eye(len(spreads))])
    shares = optimize.nnls(
        matrix, np.append((rise - np.average(rise, weights=trust**2)) * trust, np.zeros(len(spreads)))
    )[0]

    places = np.stack(np.broadcast_arrays(*offsets([2 * ceil(4 * gaussians[-1] * deviations.max()) + 1] * 2)), -1)
    radii = np.sqrt(np.einsum("...a,ab,...b", places, np.linalg.inv(covariance), places))
    shapes = [np.exp(-0.5 * (radii / own) ** 2) for own in gaussians]
    shapes += [np.clip((own - radii) * np.sqrt(mean) + 0.5, 0, 1) for own in _DISKS]
    psf = np.einsum("n,n...", shares, list(map(normalised, shapes)))
    error = np.hypot(
        30 / np.sqrt(weights.sum()), np.std(deviations**2 * roots - terms.T @ (mean, upright, slanted)) / mean
    )
    return normalised(psf[support(psf, 1e-3)]), len(edges), float(error)
