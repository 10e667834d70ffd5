"""Wavelet packet trees, and the noise that reaches each of their bands.

Splitting a node along all its axes gives 2**rank bands. The bits of a band's number say which axes are high-pass, the
first axis being the highest bit.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.operations.fourier import half_spectrum_weights
from ..backends.protocol import Backend
from ..backends.terms import Bank, Frame
from ..caching import memoised

Node = tuple[int, ...]
"""The band numbers that lead from the image, which is (), to a node."""
Path = tuple[int, ...]
"""A node's choices along one axis: 0 for low-pass, 1 for high-pass."""
Tree = frozenset[Node]
"""The nodes that are split. Their other children are the leaves."""
BankAt = Callable[[int, Path], Bank]
"""The bank that splits a given axis after a given path."""


def alternated(taps: np.ndarray) -> np.ndarray:
    """A filter with every second tap negated, which turns a low-pass one into a high-pass one."""
    return taps * (-1) ** np.arange(len(taps))


def wavelet_tree(levels: int) -> Tree:
    """The tree that splits only the low-pass band, `levels` times."""
    return frozenset((0,) * level for level in range(levels))


def mirror_tree(rank: int, levels: int) -> Tree:
    """The tree that splits each first-level band as a wavelet tree splits the low-pass one.

    That isolates the highest frequencies in narrow bands.
    """
    below_first_level = [(band, *node) for band in range(2**rank) for node in wavelet_tree(levels - 1)]
    return frozenset({(), *below_first_level})


def details_of(tree: Tree, rank: int) -> list[Node]:
    """The leaves but the low-pass one, finest first; for a wavelet tree, in the order of a frame's bands."""
    children = [(*node, band) for node in tree for band in range(2**rank)]
    details = [node for node in children if node not in tree and any(node)]
    return sorted(details, key=lambda node: (len(node), node))


def paths_of(node: Node, rank: int) -> list[Path]:
    """A node's path along each axis."""
    return [tuple((band >> bit) & 1 for band in node) for bit in reversed(range(rank))]


def decompose(backend: Backend, x: Array, tree: Tree, bank_at: BankAt, node: Node = ()) -> Iterator[tuple[Node, Array]]:
    """Each leaf under `node` with its coefficients, depth first, given that node's coefficients x."""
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
    """The bank that splits a node along each axis."""
    return [bank_at(axis, path) for axis, path in enumerate(paths_of(node, rank))]


def response(path: Path, axis: int, length: int, bank_at: BankAt) -> np.ndarray:
    """The complex frequency response of the single filter that a path amounts to."""
    total = np.ones(length, complex)
    spacing = 1  # of the samples at this depth, in pixels
    for depth, is_high in enumerate(path):
        bank = bank_at(axis, path[:depth])
        taps = bank.high if is_high else bank.low
        places = spacing * (bank.dilation * np.arange(len(taps)) + bank.offset)
        kernel = np.bincount(places % length, taps, length)
        total *= np.fft.fft(kernel).conj()  # a bank correlates
        spacing *= bank.stride
    return total


def separable_sums(backend: Backend, planes: Array, weights: Sequence[Array]) -> Array:
    """Each plane's weighted sums, for every choice of one row of weights along each axis.

    `weights` has a matrix for each axis. In the result, that axis runs over the matrix's rows.
    """
    for matrix in reversed(weights):
        planes = backend.xp.moveaxis(backend.row_products(planes, matrix), -1, 1)
    return planes


class BandMeans:
    """The mean over all frequencies of a half spectrum, times each band's separable squared response.

    Of a filter's squared magnitude, these are the variances that it gives to unit white noise.
    """

    def __init__(self, backend: Backend, shape: Shape, bands: Sequence[Sequence[np.ndarray]]) -> None:
        """`bands` has each band's squared response along each axis, at all of that axis's frequencies."""
        # The half of a spectrum that is not stored meets each response at the negated frequencies.
        negated = [[np.roll(squared[::-1], 1) for squared in band] for band in bands]
        responses = [np.array(along_axis) for along_axis in zip(*bands, *negated)]
        responses[-1] = responses[-1][:, : shape[-1] // 2 + 1]
        # Many bands share a response along an axis, so each distinct one is summed under only once.
        distinct, rows = zip(*map(_distinct_rows, responses))
        self._places = np.asarray(np.ravel_multi_index(rows, tuple(map(len, distinct))))
        weights = [*distinct[:-1], distinct[-1] * half_spectrum_weights(shape)]
        self._weights = [backend.asarray(matrix) for matrix in weights]

    def of(self, backend: Backend, power: Array) -> Array:
        """The means of a batch of half spectra, as [planes, bands]."""
        planes = len(power)
        sums = separable_sums(backend, power, self._weights).reshape(planes, -1)
        both_halves = backend.take(sums, self._places, 1).reshape(planes, 2, -1)
        return both_halves.mean(1)


def _distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """A matrix's rows without those that repeat but for rounding, and where each of its rows is among them."""
    numbers: dict[bytes, int] = {}
    rows = [numbers.setdefault(row.tobytes(), len(numbers)) for row in matrix.round(12)]
    _, first_uses = np.unique(rows, return_index=True)
    return matrix[first_uses], rows


@memoised
def real_band_means(backend: Backend, frame: Frame, tree: Tree) -> BandMeans:
    """The `BandMeans` of all the detail bands of a tree, on a frame's filters."""
    return band_means_of(backend, frame, tuple(details_of(tree, frame.rank)))


@memoised
def band_means_of(backend: Backend, frame: Frame, nodes: tuple[Node, ...]) -> BandMeans:
    """The `BandMeans` of some nodes, on a frame's filters."""

    @cache
    def squared_response(axis: int, path: Path) -> np.ndarray:
        return abs(response(path, axis, frame.shape[axis], frame.bank_at)) ** 2

    bands = [[squared_response(axis, path) for axis, path in enumerate(paths_of(node, frame.rank))] for node in nodes]
    return BandMeans(backend, frame.shape, bands)
