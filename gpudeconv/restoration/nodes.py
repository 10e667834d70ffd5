"""Cover a plane with overlapping windows, so that a method that needs a uniform PSF can work under a varying one.

A `Field` is a PSF that varies across the image. A `Node` here is one window, with the PSF that stands for the field in
it. These nodes are placed by how fast the PSF changes, and need not be the field's own. Their results are blended.

Between two nodes one PSF is too wide and the other too narrow, so the blend also cancels most of their errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import Window
from ..model.field import Field, flat_psfs, hat_weights, mixed
from ..model.observation import Observation, Sums, sums_of
from ..model.psfs import core_widths, trimmed

_ALONE = 0.25  # up to this share of the way to the next node, a node has all the weight. That shrinks the windows
_STEP = 0.22  # how much the PSF may change from one window to the next, as a share of its norm
_NEGLIGIBLE_STEPS = 0.25  # along an axis where it changes by less than so many steps, one window serves
_LIKE_LENGTH = 1.1  # a window grows to the length of another that is up to so many times as long
_MOST_MISSING = 0.99  # caps a window's share of missing pixels, so that an empty one is restored like the rest


@dataclass(frozen=True, eq=False)
class Node:
    """A window that is restored under one uniform PSF, with its weight in the blend."""

    psf: np.ndarray  # the field's mean under the node's weights
    window: tuple[slice, ...]  # its index in a batch of planes
    profiles: tuple[np.ndarray, ...]  # its weight along each of the window's axes

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.profiles))


class _Span(NamedTuple):
    """A node along one axis."""

    shares: np.ndarray  # the weight of each of the field's own PSFs in this node's PSF
    window: slice
    profile: np.ndarray  # the node's weight in the blend, at each pixel of the window


def nodes_of(field: Field, shape: Shape) -> Iterator[Node]:
    """The windows that cover a plane. Their weights add up to 1 at every pixel."""
    halos = np.max([core_widths(psf) for psf in flat_psfs(field)], 0).tolist()
    by_axis = [list(_spans(field, axis, n, halo)) for axis, (n, halo) in enumerate(zip(shape, halos))]
    for spans in product(*by_axis):
        psf = trimmed(mixed(field, [span.shares for span in spans]))
        window = slice(None), *(span.window for span in spans)
        yield Node(psf, window, tuple(span.profile for span in spans))


def _spans(field: Field, axis: int, n: int, halo: int) -> Iterator[_Span]:
    """The nodes along one axis of `n` pixels. Each window reaches a `halo` beyond the pixels that it has weight in.

    Those of about one length are given the very same, so that they can be restored together.
    """
    pixels = np.arange(n)
    field_weights = hat_weights(field.positions[axis], pixels)
    hats = hat_weights(_places(field, axis, n, halo), pixels)
    profiles = [weights for weights in np.clip((hats - _ALONE) / (1 - 2 * _ALONE), 0, 1) if weights.any()]
    used = [np.flatnonzero(weights) for weights in profiles]
    windows = [range(max(int(places[0]) - halo, 0), min(int(places[-1]) + 1 + halo, n)) for places in used]
    for weights, needed in zip(profiles, windows):
        length = max(len(other) for other in windows if len(other) <= _LIKE_LENGTH * len(needed))
        start = min(needed.start, n - length)
        window = slice(start, start + length)
        yield _Span(np.einsum("kn,n", field_weights, weights / weights.sum()), window, weights[window])


def _places(field: Field, axis: int, n: int, least_gap: int) -> np.ndarray:
    """The positions of the nodes along one axis, in pixels, spaced so that the PSF changes equally between them.

    There are as many as that change calls for, whatever the field's own count.
    """
    positions = field.positions[axis]
    psf_size = prod(field.psfs.shape[len(field.positions) :])
    psfs = np.moveaxis(field.psfs, axis, 0).reshape(len(positions), -1, psf_size)
    changes = np.linalg.norm(np.diff(psfs, axis=0), axis=2) / np.linalg.norm((psfs[1:] + psfs[:-1]) / 2, axis=2)
    # How many steps the PSF has changed by up to each pixel, but never more than one in `least_gap` pixels.
    steps = np.interp(np.arange(n), positions, np.append(0, np.cumsum(changes.max(1)))) / _STEP
    steps = np.append(0, np.cumsum(np.minimum(np.diff(steps), 1 / least_gap)))
    if steps[-1] < _NEGLIGIBLE_STEPS:
        return np.zeros(1)
    strictly_rising = steps + 1e-9 * np.arange(n)
    return np.interp(np.linspace(0, steps[-1], ceil(steps[-1]) + 1), strictly_rising, np.arange(n))


def cut_out(backend: Backend, whole: Observation, light: Array, nodes: tuple[Node, ...]) -> tuple[Observation, Array]:
    """Cut windows of one shape out of an observation and its `light`, as the planes of one batch, node by node.

    They keep the whole plane's standard deviation, since the noise was measured in units of that.
    """
    arrays = whole.values, whole.weights, whole.deviations, None if light is whole.values else light
    (values, weights, deviations, own_light), sums, deviation = backend.replay(
        _windows_of, backend, nodes, arrays, whole.deviation
    )
    part = sums.observation(values, weights)
    summary = part.summary._replace(
        deviation=np.tile(whole.summary.deviation, len(nodes)),
        missing=np.minimum(part.summary.missing, _MOST_MISSING),
        holes=part.summary.holes & np.tile(whole.summary.holes, len(nodes)),
    )
    part = part._replace(deviation=deviation, summary=summary, deviations=deviations)
    return part, values if own_light is None else own_light


def _windows_of(
    backend: Backend, nodes: tuple[Node, ...], arrays: tuple[Any, ...], deviation: Array
) -> tuple[list[Any], Sums, Array]:
    """The device's part of `cut_out`: each array's windows, their sums, and the deviation for each of them."""
    concatenate = backend.xp.concatenate
    windows = [
        None if planes is None else backend.asarray(concatenate([planes[node.window] for node in nodes]))
        for planes in arrays
    ]
    values, weights, *_ = windows
    assert values is not None
    return windows, sums_of(backend, values, weights), concatenate([deviation] * len(nodes))


def with_nodes(backend: Backend, total: Array, values: Array, nodes: tuple[Node, ...]) -> Array:
    """Add the results of windows that `cut_out` made to the blend `total`, under their weights."""
    planes = len(total)
    for number, node in enumerate(nodes):
        corner = tuple(run.start for run in node.window[1:])
        window = Window(corner, node.shape, tuple(map(backend.asarray, node.profiles)))
        backend.add_window(total, values[number * planes : (number + 1) * planes], window)
    return total
