"""Restore a colour photograph as brightness and two colour differences.

Its channels share their edges. Restored apart, each sharpens an edge in its own way, and the edge gets a fringe.
"""

from collections.abc import Sequence
from math import isfinite

import numpy as np

from ..backends.protocol import Backend
from ..backends.terms import Array
from .light import STARRY, peakedness
from .periodogram import gathered, line_places

OPPONENTS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""Orthonormal, so that white noise stays white."""


def looks_like_photograph(lines: Sequence[np.ndarray]) -> bool:
    """Whether three channels, seen through the same lines, have like detail of like strength.

    Unrelated stains or bands fail this, and stay apart so that nothing leaks from one into another.
    """
    lag = min(6, lines[0].shape[-1] // 2)
    if len(lines) != 3 or lag == 0:
        return False
    if peakedness(np.sum(lines, 0).reshape(-1, lines[0].shape[-1]))[0] > STARRY:
        return False  # a star's colour differences are not light above a sky
    with np.errstate(invalid="ignore"):
        detail = np.array([(line[..., lag:] - line[..., :-lag]).ravel() for line in lines])
    detail = detail[:, np.isfinite(detail).all(0)]
    products = np.einsum("ij,kj->ik", detail, detail)  # not by BLAS: see `NumbaBackend.row_products`
    energy = np.diag(products)
    if not (isfinite(energy.sum()) and 0 < energy.max() < 9 * energy.min()):
        return False
    return bool((products / np.sqrt(np.outer(energy, energy))).min() > 0.5)


def can_share_bad_pixels(in_any: float, in_each: Sequence[float]) -> bool:
    """A mixture is bad wherever any channel is. Whether that gives up few good pixels, from the shares that are bad."""
    return bool(in_any - min(in_each) <= 0.02)


def sample_lines(backend: Backend, planes: Sequence[Array]) -> list[np.ndarray]:
    return [gathered(backend, plane, line_places(tuple(plane.shape))) for plane in planes]


def mixed(backend: Backend, matrix: np.ndarray, planes: Sequence[Array]) -> list[Array]:
    return [
        backend.combine(1.0, backend.combine(a, planes[0], b, planes[1]), c, planes[2]) for a, b, c in matrix.tolist()
    ]
