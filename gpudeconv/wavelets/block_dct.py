"""The bands of the block DCT, and where its blocks lie."""

import numpy as np

from ..backends.block_dct import BLOCK_SIDE, dct_matrix


def band_responses(rank: int, length: int) -> list[np.ndarray]:
    """For each axis, the weights with which each basis function averages a half spectrum of side `length`."""
    power = abs(np.fft.fft(dct_matrix(BLOCK_SIDE[rank]), length)) ** 2 / length
    half = power[:, : length // 2 + 1].copy()
    half[:, 1:-1] *= 2
    return [*[power] * (rank - 1), half]


def stage_offset(rank: int, stage: int) -> tuple[int, ...]:
    """Where a stage's grid of blocks starts. It moves each time, so that no grid is left in the image."""
    step = BLOCK_SIDE[rank] // 2
    if rank == 2:
        return ((0, 0), (2, 2), (1, 3), (3, 1), (0, 2), (2, 0), (1, 1), (3, 3))[stage % 8]
    if rank == 3:
        return ((0, 0, 0), (1, 1, 1), (0, 1, 1), (1, 0, 0), (1, 0, 1), (0, 1, 0), (1, 1, 0), (0, 0, 1))[stage % 8]
    return (3 * stage % step,)
