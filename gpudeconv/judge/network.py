"""The judge's layers: three that halve the size, and then some that look ever further round each cell."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import Layer
from ..caching import memoised
from ..model.cells import cell_means

PATH = Path(__file__).with_name("judge.npz")
"""The archive of the weights, with ``weights_N`` and ``bias_N`` for each layer."""

FEATURES = 9
REACH = 112
"""How far from a pixel the image bears on its verdict, in the judge's pixels, but for the tails of local means."""
POOLED = 4
"""The side of a cell in the first layer's results."""

# These bring the logs of the energies to about ±1. Set by hand.
_ENERGY_GAIN = 5.0
_LEAST_ENERGY = 0.05
_LOG_GAIN = 0.7


class Design(NamedTuple):
    """A `Layer` without its weights."""

    outputs: int
    side: int
    stride: int = 1
    dilation: int = 1
    is_rectified: bool = True
    keeps_input: bool = False


FILTERS = Design(32, side=4, stride=2)
LOCAL = (Design(32, side=4, stride=2), Design(32, side=3, keeps_input=True), Design(48, side=2, stride=2))
FROM_ENERGIES = Design(48, side=1, is_rectified=False)
CONTEXT = (
    Design(48, side=3, keeps_input=True),
    Design(48, side=3, dilation=2, keeps_input=True),
    Design(48, side=3, dilation=4, keeps_input=True),
    Design(48, side=1, keeps_input=True),
    Design(16, side=1, is_rectified=False),
)
DESIGNS = (FILTERS, *LOCAL, FROM_ENERGIES, *CONTEXT)


def outputs_of(
    xp: Any, layers: Sequence[Callable[[Array], Array]], pooled: Callable[[Array], Array], features: Array
) -> Array:
    """The network, given a function for each of `DESIGNS` and one for the means of the first's results in each cell.

    Sharpness and ringing show in ratios of energies. So the logs of those means join what the next layers find.
    """
    filters, *others = layers
    from_energies = others[len(LOCAL)]
    values = filters(features)
    log_energies = _LOG_GAIN * xp.log(pooled(values) * _ENERGY_GAIN + _LEAST_ENERGY)
    for layer in others[: len(LOCAL)]:
        values = layer(values)
    values = values + from_energies(log_energies)
    for layer in others[len(LOCAL) + 1 :]:
        values = layer(values)
    return values


def outputs_for(backend: Backend, features: Array) -> Array:
    """The last layer's values in each cell, as (planes, rows, columns, outputs)."""
    layers = [partial(backend.convolved, layer=layer) for layer in _layers_on(backend)]
    return outputs_of(backend.xp, layers, partial(cell_means, backend, cell=(POOLED, POOLED)), features)


@cache
def _stored() -> dict[str, np.ndarray]:
    with np.load(PATH) as archive:
        return {name: archive[name].astype(np.float32) for name in archive.files}


@memoised
def _layers_on(backend: Backend) -> list[Layer]:
    """The layers on a backend's device, where they stay for as long as the backend lives."""
    layers = []
    for number, design in enumerate(DESIGNS):
        weights = backend.asarray(_stored()[f"weights_{number}"])
        bias = backend.asarray(_stored()[f"bias_{number}"])
        layers.append(Layer(weights, bias, design.stride, design.dilation, design.is_rectified, design.keeps_input))
    return layers
