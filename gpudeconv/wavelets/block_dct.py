"""The geometry of half-overlapping DCT blocks."""

from functools import cache

import numpy as np

BLOCK_SIDE = {1: 16, 2: 8, 3: 4}
"""For each rank. Blocks start every half side."""


@cache
def dct_matrix(side: int) -> np.ndarray:
    """The orthonormal DCT-II, one basis function in each row."""
    matrix = np.cos(np.pi * np.arange(side)[:, None] * (np.arange(side) + 0.5) / side) * np.sqrt(2 / side)
    matrix[0] /= np.sqrt(2)
    return matrix


def band_responses(rank: int, length: int) -> np.ndarray:
    """For each basis function, the weights with which it averages a flattened half spectrum of side `length`."""
    power = abs(np.fft.fft(dct_matrix(BLOCK_SIDE[rank]), length)) ** 2 / length
    half = power[:, : length // 2 + 1].copy()
    half[:, 1:-1] *= 2
    weights: np.ndarray = half
    for _ in range(rank - 1):
        weights = np.kron(power, weights)
    return weights


def stage_offset(rank: int, stage: int) -> tuple[int, ...]:
    """Where a stage's grid of blocks starts. It moves each time, so that no grid is left in the image."""
    step = BLOCK_SIDE[rank] // 2
    if rank == 2:
        return ((0, 0), (2, 2), (1, 3), (3, 1), (0, 2), (2, 0), (1, 1), (3, 3))[stage % 8]
    if rank == 3:
        return ((0, 0, 0), (1, 1, 1), (0, 1, 1), (1, 0, 0), (1, 0, 1), (0, 1, 0), (1, 1, 0), (0, 0, 1))[stage % 8]
    return (3 * stage % step,)
