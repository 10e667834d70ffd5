"""Restore under a field of PSFs with a method that needs a uniform one: a window round each node, and then a blend.

Between two nodes one PSF is too wide and the other too narrow, so the blend also cancels most of their errors.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from math import ceil, prod
from operator import mul
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..model.field import Field, each_psf, hat_weights, mixed
from ..model.observation import Observation, summarised
from ..model.psfs import core_widths, trimmed

_ALONE = 0.25  # of the way to the next node, a result is one node's alone. That shrinks the windows
_STEP = 0.22  # by which the PSF may change from one window to the next, as a share of it


class Node(NamedTuple):
    psf: np.ndarray  # the field's mean under its weights
    window: tuple[slice, ...]  # in a batch of planes
    profiles: tuple[np.ndarray, ...]  # its weight along each of the window's axes

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.profiles))


def _places(field: Field, axis: int, n: int, least: int) -> np.ndarray:
    """As many as the PSF's change calls for, whether the field has more nodes or fewer; but `least` pixels apart."""
    positions, rank = field.positions[axis], len(field.positions)
    psfs = np.moveaxis(field.psfs, axis, 0).reshape(len(positions), -1, prod(field.psfs.shape[rank:]))
    changes = np.linalg.norm(np.diff(psfs, axis=0), axis=2) / np.linalg.norm((psfs[1:] + psfs[:-1]) / 2, axis=2)
    steps = np.interp(np.arange(n), positions, np.append(0, np.cumsum(changes.max(1)))) / _STEP
    steps = np.append(0, np.cumsum(np.minimum(np.diff(steps), 1 / least)))
    if steps[-1] < 0.25:
        return np.zeros(1)
    return np.interp(np.linspace(0, steps[-1], ceil(steps[-1]) + 1), steps + 1e-9 * np.arange(n), np.arange(n))


def nodes_of(field: Field, shape: Shape) -> Iterator[Node]:
    halos, along_axes = np.max(list(map(core_widths, each_psf(field))), 0).tolist(), []
    for axis, (n, halo) in enumerate(zip(shape, halos)):
        spans, given = [], hat_weights(field.positions[axis], np.arange(n))
        for hat in hat_weights(_places(field, axis, n, halo), np.arange(n)):
            if (used := np.flatnonzero(weights := np.clip((hat - _ALONE) / (1 - 2 * _ALONE), 0, 1))).size:
                window = slice(max(int(used[0]) - halo, 0), min(int(used[-1]) + 1 + halo, n))
                spans.append((np.einsum("kn,n", given, weights / weights.sum()), window, weights[window]))
        along_axes.append(spans)
    for each in product(*along_axes):
        shares, window, profiles = zip(*each)
        yield Node(trimmed(mixed(field, shares)), (slice(None), *window), profiles)


def cut(backend: Backend, whole: Observation, node: Node) -> Observation:
    """With the whole image's deviation, in which its noise was measured."""
    values, weights, deviations = (
        own if own is None else backend.asarray(own[node.window]) for own in (*whole[:2], whole.deviations)
    )
    own = summarised(backend, values, weights)
    missing, holes = np.minimum(own.summary.missing, 0.99), own.summary.holes & whole.summary.holes
    summary = own.summary._replace(deviation=whole.summary.deviation, missing=missing, holes=holes)
    return own._replace(deviation=whole.deviation, summary=summary, deviations=deviations)


def add_to(backend: Backend, total: Array, values: Array, node: Node) -> None:
    total[node.window] += reduce(mul, (backend.asarray(own[None]) for own in np.ix_(*node.profiles)), values)
