"""Wavelet packet trees, and the noise that reaches each of their bands.

A node is the sequence of band numbers that leads to it. A tree is the set of nodes that are split.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend, half_spectrum_weights
from ..backends.terms import Bank, Frame
from ..caching import memoised

Node = tuple[int, ...]
Path = tuple[int, ...]
"""A node's choices along one axis: 0 for low-pass, 1 for high-pass."""
Tree = frozenset[Node]
BankAt = Callable[[int, Path], Bank]
"""The bank that splits a given axis after a given path."""


def wavelet_tree(levels: int) -> Tree:
    return frozenset((0,) * level for level in range(levels))


def mirror_tree(rank: int, levels: int) -> Tree:
    """Each first-level band split like the low-pass one, which isolates the highest frequencies in narrow bands."""
    return frozenset({(), *((band, *node) for band in range(2**rank) for node in wavelet_tree(levels - 1))})


def details_of(tree: Tree, rank: int) -> list[Node]:
    """The leaves but the low-pass one, finest first; for a wavelet tree, in the order of a frame's bands."""
    children = ((*node, band) for node in tree for band in range(2**rank))
    return sorted((node for node in children if node not in tree and any(node)), key=lambda node: (len(node), node))


def paths_of(node: Node, rank: int) -> list[Path]:
    return [tuple(band >> (rank - 1 - axis) & 1 for band in node) for axis in range(rank)]


def decompose(backend: Backend, x: Array, tree: Tree, bank_at: BankAt, node: Node = ()) -> Iterator[tuple[Node, Array]]:
    if node not in tree:
        yield node, x
        return
    for band, part in enumerate(backend.split_level(x, _banks(node, x.ndim - 1, bank_at))):
        yield from decompose(backend, part, tree, bank_at, (*node, band))


def recompose(backend: Backend, leaves: dict[Node, Array], rank: int, bank_at: BankAt, node: Node = ()) -> Array:
    """Merge leaves back into an image, taking them out of `leaves` so that their memory is reused."""
    if node in leaves:
        return leaves.pop(node)
    bands = [recompose(backend, leaves, rank, bank_at, (*node, band)) for band in range(2**rank)]
    return backend.merge_level(bands, _banks(node, rank, bank_at))


def _banks(node: Node, rank: int, bank_at: BankAt) -> list[Bank]:
    return [bank_at(axis, path) for axis, path in enumerate(paths_of(node, rank))]


def response(path: Path, axis: int, length: int, bank_at: BankAt) -> np.ndarray:
    """The complex frequency response of the single filter that a path amounts to."""
    total, spacing = np.ones(length, complex), 1
    for depth, choice in enumerate(path):
        bank = bank_at(axis, path[:depth])
        places = spacing * (bank.dilation * np.arange(len(bank.low)) + bank.offset)
        total *= np.fft.fft(np.bincount(places % length, bank.high if choice else bank.low, length)).conj()
        spacing *= bank.stride
    return total


def separable_sums(backend: Backend, planes: Array, weights: Sequence[Array]) -> Array:
    """Each plane summed under every product of one row of weights for each axis; so an axis for each matrix's rows."""
    for matrix in reversed(weights):
        planes = backend.xp.moveaxis(backend.row_products(planes, matrix), -1, 1)
    return planes


class BandMeans:
    """The mean over all frequencies of a half spectrum, times each band's separable squared response.

    Of a filter's squared magnitude, these are the variances that it gives to unit white noise.
    """

    def __init__(self, backend: Backend, shape: Shape, bands: Sequence[Sequence[np.ndarray]]) -> None:
        # The half that is not stored meets each response at the negated frequencies.
        both = [*bands, *([np.roll(along[::-1], 1) for along in band] for band in bands)]
        responses = [np.array(along) for along in zip(*both)]
        responses[-1] = responses[-1][:, : shape[-1] // 2 + 1]
        distinct, rows = zip(*map(_distinct_rows, responses))
        self._places = np.asarray(np.ravel_multi_index(rows, tuple(map(len, distinct))))
        self._weights = list(map(backend.asarray, (*distinct[:-1], distinct[-1] * half_spectrum_weights(shape))))

    def of(self, backend: Backend, power: Array) -> Array:
        sums = separable_sums(backend, power, self._weights).reshape(len(power), -1)
        return backend.take(sums, self._places, 1).reshape(len(power), 2, -1).mean(1)


def _distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, list[int]]:
    numbers: dict[bytes, int] = {}
    rows = [numbers.setdefault(row.tobytes(), len(numbers)) for row in matrix.round(12)]
    return matrix[np.unique(rows, return_index=True)[1]], rows


@memoised
def real_band_means(backend: Backend, frame: Frame, tree: Tree) -> BandMeans:
    """For the detail bands of a tree on a frame's filters."""
    return means_in(backend, frame, tuple(details_of(tree, frame.rank)))


@memoised
def means_in(backend: Backend, frame: Frame, nodes: tuple[Node, ...]) -> BandMeans:
    paths = [list(enumerate(paths_of(node, frame.rank))) for node in nodes]
    distinct = set().union(*paths)
    squared = {(k, path): abs(response(path, k, frame.shape[k], frame.bank_at)) ** 2 for k, path in distinct}
    return BandMeans(backend, frame.shape, [[squared[key] for key in band] for band in paths])
