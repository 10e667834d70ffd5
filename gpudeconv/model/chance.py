"""Draw noise on the device, from a seed, and alike on every backend.

The libraries' own generators differ, and a recorded graph would repeat their state. So the host draws a few whole
numbers for each row and each column of a table, and the device mixes them: a b + c d + e, modulo a prime. Any four
pixels are then independent, but for a chance of about one in the prime's square.
"""

from math import isqrt, prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.calls import ToDevice
from ..backends.protocol import Backend

_PRIME = 2039  # small enough for the sums, and their quotients by it, to be exact or rounded alike in float32
# Tukey's lambda distribution with these is the normal one, to 1% within three deviations.
_TUKEY_POWER = 0.14
_TUKEY_SCALE = 4.91
_FEW_PHOTONS = 5.0  # a mean count below this is drawn exactly, and a higher one as a skewed normal
_MOST_PHOTONS = 15  # in an exact draw; more are rarer than one in `_PRIME`


class Seeds(NamedTuple):
    """What the device makes uniform numbers from."""

    rows: Array  # [3, planes, rows, 1]
    columns: Array  # [2, planes, 1, columns]

    @classmethod
    def of(cls, generator: np.random.Generator, streams: np.ndarray, shape: Shape) -> "Seeds":
        """Seed planes of a shape, as an argument for a replay. Those with the same number in `streams` draw alike."""
        pixels = prod(shape)
        columns = isqrt(pixels)
        rows = -(-pixels // columns)
        residues = generator.integers(_PRIME, size=(streams.max() + 1, 3 * rows + 2 * columns)) - _PRIME // 2
        of_rows, of_columns = np.split(residues[streams].astype(np.float32), [3 * rows], 1)
        return cls(
            ToDevice(of_rows.reshape(-1, 3, rows, 1).swapaxes(0, 1)),
            ToDevice(of_columns.reshape(-1, 2, 1, columns).swapaxes(0, 1)),
        )


def uniform(backend: Backend, seeds: Seeds, shape: Shape) -> Array:
    """Planes of numbers that are spread evenly between 0 and 1, and are neither."""
    mixed = seeds.rows[0] * seeds.columns[0] + seeds.rows[1] * seeds.columns[1] + seeds.rows[2]
    residues = mixed - _PRIME * backend.xp.round(mixed / _PRIME)
    planes = len(residues)
    return (residues / _PRIME + 0.5).reshape(planes, -1)[:, : prod(shape)].reshape(planes, *shape)


def normal(chance: Array) -> Array:
    """Turn `uniform` numbers into normal ones."""
    return _TUKEY_SCALE * (chance**_TUKEY_POWER - (1 - chance) ** _TUKEY_POWER)


def photon_noise(backend: Backend, chance: Array, photons: Array) -> Array:
    """Turn `uniform` numbers into Poisson counts of a positive mean, less that mean and over their deviation."""
    xp = backend.xp
    root = xp.sqrt(photons)
    symmetric = normal(chance)
    skewed = symmetric + (symmetric * symmetric - 1) / (6 * root)

    few = xp.clip(photons, None, _FEW_PHOTONS)
    probability = xp.exp(-few)
    left = chance - probability
    count = backend.asarray(left > 0)
    for number in range(1, _MOST_PHOTONS):
        probability = probability * few * (1 / number)
        left = left - probability
        count = count + backend.asarray(left > 0)
    return xp.where(photons < _FEW_PHOTONS, (count - few) / root, skewed)
