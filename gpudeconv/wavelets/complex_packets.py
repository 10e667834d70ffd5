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

# The first level's symmetric filters, from the centre tap outwards.
_ANALYSIS_LOW = np.array([2844, 1520, -247, -240, 114, 0, -9, 0, 0, 0]) / 5120
_SYNTHESIS_LOW = np.array([641600, 343786, -59280, -63816, 27360, 8208, -2160, -1539, 0, 81]) / 1146880
# The later levels' low-pass filter. Reversed, it lies half a sample away.
_Q_SHIFT = np.array(
    [
        0.003253142763653182,
        -0.00388321199915849,
        0.03466034684485349,
        -0.03887280126882779,
        -0.11720388769911527,
        0.27529538466888204,
        0.7561456438925225,
        0.5688104207121227,
        0.011866092033797,
        -0.1067118046866654,
        0.023825384794920298,
        0.01702522388155399,
        -0.005439475937274115,
        -0.004556895628475491,
    ]
)
_FIRST_LEVEL_OFFSET = -9  # which centres 19 taps
_Q_SHIFT_OFFSET = -6
_DEEPEST_PACKET = 6  # levels

TREES = tuple(product((0, 1), repeat=2))
"""A, B, C and D: which of the two 1-D trees each takes down the columns and along the rows."""

Quad = list[Array]
"""One leaf's real band from each of the `TREES`."""


@lru_cache(maxsize=32)
def packet_tree(levels: int, extra: str) -> Tree:
    """A wavelet tree in which the `extra` nodes are split too, along with all that lead to them.

    They are written like "1,2,3,31", with a digit for each level: 1 is across, 2 down, 3 diagonal, and 0 smooth.
    """
    names = [] if extra.strip() in ("", "none") else [name.strip() for name in extra.split(",")]
    if not all(0 < len(name) <= _DEEPEST_PACKET and set(name) <= set("0123") for name in names):
        raise UsageError(
            f"packets must list bands by up to {_DEEPEST_PACKET} digits from 0 to 3, such as '1,2,3', or be 'none', "
            f"not {extra!r}"
        )
    nodes = [tuple(map(int, name)) for name in names]
    with_ancestors = {node[:depth] for node in nodes for depth in range(len(node) + 1)}
    return packets.wavelet_tree(levels) | with_ancestors


@cache
def _bank(tree: int, path: Path, synthesis: bool) -> Bank:
    """The bank with which the 1-D tree 0 or 1 splits, or merges, the node at the end of a path."""
    if not path:
        return _first_level_bank(tree, synthesis)
    low = _Q_SHIFT
    high = packets.alternated(_Q_SHIFT[::-1])
    # The trees stay half a sample apart until a high-pass turns that into a quarter turn of phase. From then on
    # they must share their filters to keep it.
    if tree == 1 and not any(path[1:]):
        low = low[::-1]
        high = high[::-1]
    return Bank(tuple(low.tolist()), tuple(high.tolist()), stride=2, offset=_Q_SHIFT_OFFSET)


def _first_level_bank(tree: int, synthesis: bool) -> Bank:
    """The biorthogonal bank that splits the image. The two trees have the same filters, a pixel apart."""
    low_half = _SYNTHESIS_LOW if synthesis else _ANALYSIS_LOW
    high_half = packets.alternated(_ANALYSIS_LOW if synthesis else _SYNTHESIS_LOW)
    return Bank(_symmetric(low_half), _symmetric(high_half), stride=2, offset=_FIRST_LEVEL_OFFSET + tree)


def _symmetric(half: np.ndarray) -> tuple[float, ...]:
    """All of a symmetric filter's taps, from those from its centre outwards."""
    return tuple(np.concatenate([half[:0:-1], half]).tolist())


def _banks_of(trees: Sequence[int], synthesis: bool = False) -> BankAt:
    """The banks of the real transform that takes these 1-D trees along its axes."""
    return lambda axis, path: _bank(trees[axis], path, synthesis)


def analyse(backend: Backend, image: Array, tree: Tree) -> dict[Node, Quad]:
    """Each leaf's four real bands. Its two complex ones are ((A ∓ D) + i (B ± C)) / √2."""
    transforms = [dict(packets.decompose(backend, image, tree, _banks_of(trees))) for trees in TREES]
    return {node: [leaves[node] for leaves in transforms] for node in transforms[0]}


def synthesise(backend: Backend, bands: dict[Node, Quad]) -> Array:
    """The inverse of `analyse`. The first level's filters have unit gain, so the trees' sum is their average."""

    def image_from(index: int) -> Array:
        leaves = {node: quad[index] for node, quad in bands.items()}
        return packets.recompose(backend, leaves, 2, _banks_of(TREES[index], synthesis=True))

    total = image_from(0)
    for index in range(1, len(TREES)):
        total = backend.combine(1.0, total, 1.0, image_from(index))
    return total


def complex_response(path: Path, length: int, sign: int = 1) -> np.ndarray:
    """The frequency response of tree 0 ± i tree 1, along one axis of `length` pixels."""
    real = packets.response(path, 0, length, _banks_of([0]))
    imaginary = packets.response(path, 0, length, _banks_of([1]))
    return real + sign * 1j * imaginary


def noise_variances(backend: Backend, power: Array, shape: Shape, tree: Tree) -> Array:
    """The variance that unit white noise has in each complex band, after a filter of squared magnitude `power`.

    It is that of the real or the imaginary part, as [planes, detail nodes, 2].
    """
    return _band_means(backend, shape, tree).of(backend, power).reshape(len(power), -1, 2)


@memoised
def _band_means(backend: Backend, shape: Shape, tree: Tree) -> packets.BandMeans:
    """The `BandMeans` of each detail node's two complex bands."""

    @cache
    def squared_response(path: Path, length: int, sign: int) -> np.ndarray:
        return abs(complex_response(path, length, sign)) ** 2 / 2

    height, width = shape
    bands = []
    for node in packets.details_of(tree, 2):
        down, across = packets.paths_of(node, 2)
        for sign in (1, -1):
            bands.append((squared_response(down, height, sign), squared_response(across, width, 1)))
    return packets.BandMeans(backend, shape, bands)
