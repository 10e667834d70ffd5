"""The quad-tree complex wavelet packet transform: four real packet transforms, half a sample apart on each axis.

The filter taps are Nick Kingsbury's: the near-symmetric 13/19 pair, and the 14-tap Q-shift filter.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import product

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import Bank
from ..caching import memoised
from ..errors import UsageError
from . import packets
from .packets import BankAt, Node, Path, Tree

# From the centre tap outwards.
_ANALYSIS_LOW = np.array([2844, 1520, -247, -240, 114, 0, -9, 0, 0, 0]) / 5120
_SYNTHESIS_LOW = np.array([641600, 343786, -59280, -63816, 27360, 8208, -2160, -1539, 0, 81]) / 1146880
_Q_SHIFT = np.array([
    0.003253142763653182, -0.00388321199915849, 0.03466034684485349, -0.03887280126882779, -0.11720388769911527,
    0.27529538466888204, 0.7561456438925225, 0.5688104207121227, 0.011866092033797, -0.1067118046866654,
    0.023825384794920298, 0.01702522388155399, -0.005439475937274115, -0.004556895628475491,
])  # fmt: skip
TREES = tuple(product((0, 1), repeat=2))
"""A, B, C and D: which of the two 1-D trees each takes down the columns and along the rows."""

Quad = list[Array]


@lru_cache(maxsize=32)
def packet_tree(levels: int, extra: str) -> Tree:
    """A wavelet tree with more nodes split, written like "1,2,3,31": 1 is across, 2 down, 3 diagonal, 0 smooth."""
    names = [] if extra.strip() in ("", "none") else [name.strip() for name in extra.split(",")]
    if not all(0 < len(name) < 7 and set(name) <= set("0123") for name in names):
        raise UsageError(
            f"packets must list bands by up to 6 digits from 0 to 3, such as '1,2,3', or be 'none', not {extra!r}"
        )
    nodes = [tuple(map(int, name)) for name in names]
    return packets.wavelet_tree(levels) | {node[:depth] for node in nodes for depth in range(len(node) + 1)}


@cache
def _bank(tree: int, path: Path, synthesis: bool) -> Bank:
    if not path:
        low, other = (_SYNTHESIS_LOW, _ANALYSIS_LOW) if synthesis else (_ANALYSIS_LOW, _SYNTHESIS_LOW)
        filters = [np.concatenate([half[:0:-1], half]) for half in (low, other * (-1) ** np.arange(10))]
        return Bank(tuple(filters[0].tolist()), tuple(filters[1].tolist()), stride=2, offset=tree - 9)
    # The trees stay half a sample apart until a high-pass turns that into a quarter turn of phase. From then on
    # they must share their filters to keep it.
    order = -1 if tree == 1 and not any(path[1:]) else 1
    high = _Q_SHIFT[::-1] * (-1) ** np.arange(14)
    return Bank(tuple(_Q_SHIFT[::order].tolist()), tuple(high[::order].tolist()), stride=2, offset=-6)


def _banks_of(trees: Sequence[int], synthesis: bool = False) -> BankAt:
    return lambda axis, path: _bank(trees[axis], path, synthesis)


def analyse(backend: Backend, image: Array, tree: Tree) -> dict[Node, Quad]:
    """Each leaf's four real bands. Its two complex ones are ((A ∓ D) + i (B ± C)) / √2."""
    four = [dict(packets.decompose(backend, image, tree, _banks_of(trees))) for trees in TREES]
    return {node: [leaves[node] for leaves in four] for node in four[0]}


def synthesise(backend: Backend, bands: dict[Node, Quad]) -> Array:
    """The inverse of `analyse`. The first level's filters have unit gain, so the trees' sum is their average."""
    total = None
    for index, trees in enumerate(TREES):
        leaves = {node: quad[index] for node, quad in bands.items()}
        image = packets.recompose(backend, leaves, 2, _banks_of(trees, synthesis=True))
        total = image if total is None else backend.combine(1.0, total, 1.0, image)
    return total


def complex_response(path: Path, length: int, sign: int = 1) -> np.ndarray:
    """The response of tree 0 ± i tree 1 along one axis."""
    real, imaginary = (packets.response(path, 0, length, _banks_of([tree])) for tree in (0, 1))
    return real + sign * 1j * imaginary


def noise_variances(backend: Backend, power: Array, shape: Shape, tree: Tree) -> Array:
    """For each detail node's two complex bands, half the mean squared magnitude of unit noise under a filter."""
    return _band_means(backend, shape, tree).of(backend, power).reshape(len(power), -1, 2)


@memoised
def _band_means(backend: Backend, shape: Shape, tree: Tree) -> packets.BandMeans:
    squared = cache(lambda path, length, sign: abs(complex_response(path, length, sign)) ** 2 / 2)
    paths = (packets.paths_of(node, 2) for node in packets.details_of(tree, 2))
    bands = [
        (squared(down, shape[0], sign), squared(across, shape[1], 1)) for down, across in paths for sign in (1, -1)
    ]
    return packets.BandMeans(backend, shape, bands)
