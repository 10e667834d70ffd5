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


class _Thresholds(NamedTuple):
    """What counts as an edge, and how edges are combined. All were set by hand.

    A deviation is that of the Gaussian blur which fits an edge best.
    """

    smoothing: float = 1.5  # pixels: the deviation under which gradients are taken
    clearance: int = 9  # pixels: the side of the square round a gradient that must all be seen
    seed_clearance: int = 5  # pixels: the side of the square round a seed that must all have gradients
    seeds: int = 24  # places at which an edge is looked for
    weakest_seed: float = 0.02  # of the strongest squared gradient
    seed_radius: float = 6  # pixels: the gradients within this give an edge's first direction

    passes: int = 3  # of tracing an edge and fitting it
    reach: int = 128  # pixels: how far an edge is followed each way from its seed
    shortest: int = 16  # pixels
    fewest_pixels: int = 64  # in an edge's fit
    most_change: float = 0.3  # of its gradient at the seed: an edge ends where that has changed by more
    band: float = 6.0  # deviations on each side of an edge
    least_band: float = 6  # pixels
    end_spare: float = 2  # deviations that are left out at each end, where a crossing edge may reach
    end_covered: int = 4  # pixels beyond each end that get no further seed
    first_deviation: float = 1.5  # pixels
    least_deviation: float = 0.2  # pixels
    most_tilt: float = 1  # the tangent of an edge's turn in one fit
    evaluations: int = 15  # in one fit
    least_scatter: float = 1e-3  # of its height: no edge counts as cleaner
    most_scatter: float = 0.08  # of its height, by which an edge may scatter about its model

    parallel: float = 0.9  # the cosine above which two edges have the same direction
    softer: float = 1.2  # an edge so many times as wide as a parallel one is soft in itself
    most_weight: float = 1e7  # of an edge, in pixels over its squared scatter
    roundness: float = 0.02  # the weight that holds the PSF round, where that of all the edges is 1
    most_ellipticity: float = 0.8  # half the difference of the ellipse's variances, over their mean
    narrowest_gaussian: float = 0.35  # pixels: a narrower one is left out of the mixture
    mixture_ridge: float = 1e-3  # of a term's norm. It shares the light among like terms, so the profile is smooth
    gaussian_reach: float = 4  # deviations of the widest Gaussian that the PSF's array holds
    trimmed_light: float = 1e-3  # the share of the PSF that is dropped with its outskirts
    error_by_noise: float = 30  # the PSF's error as a share of its width, for edges with a total weight of 1


_THRESHOLDS = _Thresholds()

# The terms of the PSF's profile, in the edges' deviations. Set by hand.
_GAUSSIAN_DEVIATIONS = 1.3 ** np.arange(-3, 5)
_DISK_RADII = 1.15 ** np.arange(1, 8)


class _Edge(NamedTuple):
    """One straight edge, and the pixels near it."""

    normal: np.ndarray  # a unit vector, down and across, towards the bright side
    deviation: float  # pixels
    distances: np.ndarray  # of each pixel from the edge, in that deviation
    rise: np.ndarray  # each pixel's light, from 0 on the dark side to 1 on the bright
    scatter: float  # of the rise about that of a Gaussian blur


class _Ellipse(NamedTuple):
    """The shape of the PSF's contours."""

    covariance: np.ndarray  # 2 by 2, in pixels²
    mean_variance: float  # over the directions
    error: float  # as a share of the width


class Edges(NamedTuple):
    """What an image's straight edges show."""

    psf: np.ndarray
    used: int  # how many edges count
    error: float  # of the PSF, as a share of its width
    share: float  # of the image's gradients that lie on them, each counted by its fourth power


def gradients_of(view: View) -> np.ndarray:
    """The smoothed gradients down and across, as (2, windows, rows, columns); 0 near the frame or an unseen pixel."""
    smoothing = (0, _THRESHOLDS.smoothing, _THRESHOLDS.smoothing)
    gradients = np.array([ndimage.gaussian_filter(view.light, smoothing, order) for order in ((0, 1, 0), (0, 0, 1))])
    square = (1, _THRESHOLDS.clearance, _THRESHOLDS.clearance)
    return gradients * ndimage.minimum_filter(view.seen, square, mode="constant")


def alignment_of(gradients: np.ndarray) -> float:
    """How nearly the gradients all lie along two perpendicular directions, as a target's do, from 0 to 1."""
    down, across = gradients[:, :, ::2, ::2]
    with_angles_quadrupled = (down + 1j * across) ** 4
    return float(abs(with_angles_quadrupled.sum()) / (abs(with_angles_quadrupled).sum() + 1e-30))


def fit_edges(view: View, gradients: np.ndarray) -> Edges:
    """Find the straight, clean edges, and the PSF that blurred them."""
    edges, share = _find_edges(view, gradients)
    if not edges:
        raise UndeterminedError(f"no straight, clean edge is {_THRESHOLDS.shortest} pixels long")
    edges = [edge for edge in edges if not _is_soft(edge, edges)]
    ellipse = _ellipse_of(edges)
    return Edges(_psf_of(edges, ellipse), len(edges), ellipse.error, share)


def _find_edges(view: View, gradients: np.ndarray) -> tuple[list[_Edge], float]:
    """The edges through the strongest gradients in turn, and the share of all the gradients that lie on them."""
    energy = np.sum(gradients**2, 0)
    total = np.sum(energy**2)
    weakest = _THRESHOLDS.weakest_seed * energy.max()
    may_be_seed = ndimage.minimum_filter(energy > 0, (1, _THRESHOLDS.seed_clearance, _THRESHOLDS.seed_clearance))
    reach = _THRESHOLDS.reach
    edges = []
    on_edges = 0.0
    for _ in range(_THRESHOLDS.seeds):
        window, *seed = np.unravel_index((energy * may_be_seed).argmax(), energy.shape)
        if energy[window, *seed] * may_be_seed[window, *seed] <= weakest:
            break
        near = (window, *(slice(max(at - reach, 0), at + reach) for at in seed))
        centre = np.minimum(seed, reach).astype(float)
        edge, covered = _edge_at(view.light[near], view.seen[near], gradients[:, *near], centre)
        if edge is not None:
            edges.append(edge)
            on_edges += np.sum(energy[near][covered] ** 2)
        energy[near][covered] = 0
    return edges, float(on_edges / total) if edges else 0.0


def _is_soft(edge: _Edge, edges: list[_Edge]) -> bool:
    """Whether an edge is much wider than another of its direction, so that it must be soft in the scene."""
    parallels = (other for other in edges if abs(edge.normal @ other.normal) > _THRESHOLDS.parallel)
    return any(edge.deviation >= _THRESHOLDS.softer * other.deviation for other in parallels)


def _edge_at(
    light: np.ndarray, seen: np.ndarray, gradients: np.ndarray, centre: np.ndarray
) -> tuple[_Edge | None, np.ndarray]:
    """The edge through a point of a plane, if it is straight and clean; and which pixels were looked at."""
    pixels = np.moveaxis(np.indices(light.shape), 0, -1).astype(np.float32)
    nearby = gradients[:, np.sum((pixels - centre) ** 2, -1) < _THRESHOLDS.seed_radius**2].sum(1)
    normal = nearby / (np.hypot(*nearby) + 1e-30)
    deviation = _THRESHOLDS.first_deviation
    for _ in range(_THRESHOLDS.passes):
        tangent = np.array([normal[1], -normal[0]])
        first, last = _ends(gradients, centre, normal, tangent)
        across = np.einsum("...a,a", pixels - centre, normal)
        lengthwise = np.einsum("...a,a", pixels - centre, tangent)
        band = max(_THRESHOLDS.band * deviation, _THRESHOLDS.least_band)
        beyond = _THRESHOLDS.end_covered
        covered = (abs(across) <= band) & (first - beyond <= lengthwise) & (lengthwise <= last + beyond)
        spare = _THRESHOLDS.end_spare * deviation
        used = covered & seen & (first + spare < lengthwise) & (lengthwise < last - spare)
        if last - first < _THRESHOLDS.shortest or used.sum() < _THRESHOLDS.fewest_pixels:
            return None, covered

        (offset, tilt, deviation), rise = _fit_step(across[used], lengthwise[used], light[used], deviation)
        distances = (across[used] - offset - tilt * lengthwise[used]) / deviation
        scatter = max(float(np.std(rise - special.ndtr(distances))), _THRESHOLDS.least_scatter)
        is_too_wide = _THRESHOLDS.band * deviation > _THRESHOLDS.reach
        if scatter > _THRESHOLDS.most_scatter or abs(offset) > band or is_too_wide:
            return None, covered
        centre = centre + offset * normal
        normal = (normal - tilt * tangent) / np.hypot(1, tilt)
    return _Edge(normal, deviation, distances, rise, scatter), covered


def _ends(gradients: np.ndarray, centre: np.ndarray, normal: np.ndarray, tangent: np.ndarray) -> tuple[int, int]:
    """How far back and forth along its tangent an edge keeps the strength that it has at a point, in pixels."""
    reach = _THRESHOLDS.reach
    steps = np.arange(-reach, reach + 1)
    strip = centre[:, None, None] + tangent[:, None, None] * steps[:, None] + normal[:, None, None] * (-1, 0, 1)
    strengths = ndimage.map_coordinates(np.einsum("a,a...", normal, gradients), strip, order=1).max(1)
    has_changed = abs(strengths - strengths[reach]) > _THRESHOLDS.most_change * strengths[reach]
    stops = steps[has_changed | (abs(steps) == reach)]
    return stops[stops <= 0].max(), stops[stops >= 0].min()


def _fit_step(
    across: np.ndarray, lengthwise: np.ndarray, light: np.ndarray, first_deviation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a step under a Gaussian blur to the light of some pixels, whose places are given.

    This gives the step's offset, tilt and deviation; and the light as a share of its rise.
    """

    def model_and_rise(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset, tilt, deviation = parameters
        step = special.ndtr((across - offset - tilt * lengthwise) / deviation)
        level = step.mean()
        step = step - level
        return step + level, level + (light - light.mean()) * (step @ step) / (step @ light + 1e-30)

    def residuals(parameters: np.ndarray) -> np.ndarray:
        model, rise = model_and_rise(parameters)
        return model - rise

    lower = (-np.inf, -_THRESHOLDS.most_tilt, _THRESHOLDS.least_deviation)
    upper = (np.inf, _THRESHOLDS.most_tilt, _THRESHOLDS.reach)
    start = (0, 0, first_deviation)
    parameters = optimize.least_squares(residuals, start, bounds=(lower, upper), max_nfev=_THRESHOLDS.evaluations).x
    _, rise = model_and_rise(parameters)
    return parameters, rise


def _ellipse_of(edges: list[_Edge]) -> _Ellipse:
    """Fit the edges' variances, by weighted least squares, as a constant and the second harmonic of their direction."""
    down, across = np.array([edge.normal for edge in edges]).T
    weights = np.array([min(len(edge.rise) / edge.scatter**2, _THRESHOLDS.most_weight) for edge in edges])
    root_shares = np.sqrt(weights / weights.sum())
    variances = root_shares * np.array([edge.deviation for edge in edges]) ** 2
    terms = root_shares * np.array([np.ones_like(down), down * down - across * across, 2 * across * down])
    ridge = np.diag([0, _THRESHOLDS.roundness, _THRESHOLDS.roundness])
    factors = np.linalg.solve(terms @ terms.T + ridge, terms @ variances)

    mean, upright, slanted = factors
    shrinkage = min(1, _THRESHOLDS.most_ellipticity * mean / (np.hypot(upright, slanted) + 1e-30))
    covariance = mean * np.eye(2) + shrinkage * np.array([[upright, slanted], [slanted, -upright]])
    by_noise = _THRESHOLDS.error_by_noise / np.sqrt(weights.sum())
    by_disagreement = np.std(variances - terms.T @ factors) / mean
    return _Ellipse(covariance, mean, float(np.hypot(by_noise, by_disagreement)))


def _psf_of(edges: list[_Edge], ellipse: _Ellipse) -> np.ndarray:
    """The mixture of Gaussians and disks, of the ellipse's shape, that gives the edges their rise."""
    deviation = np.sqrt(ellipse.mean_variance)
    # The Gaussian that is as wide as the edges always stays.
    narrowest = min(_THRESHOLDS.narrowest_gaussian, 0.99 * deviation)
    gaussians = _GAUSSIAN_DEVIATIONS[_GAUSSIAN_DEVIATIONS * deviation > narrowest]

    reach = ceil(_THRESHOLDS.gaussian_reach * gaussians[-1] * max(edge.deviation for edge in edges))
    places = np.stack(np.broadcast_arrays(*offsets([2 * reach + 1] * 2)), -1)
    radii = np.sqrt(np.einsum("...a,ab,...b", places, np.linalg.inv(ellipse.covariance), places))
    shapes = [np.exp(-0.5 * (radii / width) ** 2) for width in gaussians]
    shapes += [np.clip((radius - radii) * deviation + 0.5, 0, 1) for radius in _DISK_RADII]
    psf = np.einsum("n,n...", _mixture(edges, gaussians), [normalised(shape) for shape in shapes])
    return normalised(psf[support(psf, _THRESHOLDS.trimmed_light)])


def _mixture(edges: list[_Edge], gaussians: np.ndarray) -> np.ndarray:
    """The share of the light in each of those Gaussians and then in each disk, by non-negative least squares."""
    distances = np.concatenate([edge.distances for edge in edges])
    rise = np.concatenate([edge.rise for edge in edges])
    precision = np.concatenate([np.full(len(edge.rise), 1 / edge.scatter) for edge in edges])

    def whitened(values: np.ndarray) -> np.ndarray:
        return (values - np.average(values, weights=precision**2)) * precision

    under_gaussians = special.ndtr(distances / gaussians[:, None])
    in_radii = np.clip(distances / _DISK_RADII[:, None], -1, 1)
    under_disks = 0.5 + (np.arcsin(in_radii) + in_radii * np.sqrt(1 - in_radii**2)) / np.pi
    terms = [whitened(term) for term in (*under_gaussians, *under_disks)]
    ridge = _THRESHOLDS.mixture_ridge * np.linalg.norm(terms[0]) * np.eye(len(terms))
    shares, _ = optimize.nnls(np.vstack([np.transpose(terms), ridge]), np.append(whitened(rise), np.zeros(len(terms))))
    return shares
