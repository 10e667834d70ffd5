"""Wavelet packet trees, and the noise that reaches each of their bands.

A node is the sequence of band numbers that leads to it. A tree is the set of nodes that are split.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..backends.protocol import Backend, half_spectrum_weights
from ..backends.terms import Array, Bank, Shape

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
    for band, part in enumerate(backend.split_level(x, _banks(node, x.ndim, bank_at))):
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


def band_means(backend: Backend, power: Array, shape: Shape, bands: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """The mean over all frequencies of `power`, a half spectrum, times each band's separable squared response.

    With the squared gain of a filter as `power`, these are the variances that it gives to unit white noise.
    """
    # The half that is not stored meets each response at the negated frequencies.
    both = [*bands, *([np.roll(along[::-1], 1) for along in band] for band in bands)]
    last, column = np.unique([band[-1][: shape[-1] // 2 + 1].round(12) for band in both], axis=0, return_inverse=True)
    weights = backend.asarray(last * half_spectrum_weights(shape))
    partial = backend.to_host(backend.row_products(power, weights)).astype(np.float64)
    means = []
    for band, index in zip(both, column.ravel()):
        rest = partial[..., index]
        for along in band[-2::-1]:
            rest = np.einsum("...i,i", rest, along)
        means.append(rest)
    return np.reshape(means, (2, -1)).mean(0)


def real_band_means(backend: Backend, power: Array, shape: Shape, nodes: Sequence[Node], bank_at: BankAt) -> np.ndarray:
    """`band_means` for the bands of a real transform."""
    paths = [list(enumerate(paths_of(node, len(shape)))) for node in nodes]
    squared = {key: abs(response(key[1], key[0], shape[key[0]], bank_at)) ** 2 for key in set().union(*paths)}
    return band_means(backend, power, shape, [[squared[key] for key in band] for band in paths])
