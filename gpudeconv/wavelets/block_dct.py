"""The bands of the block DCT, and where its blocks lie."""

import numpy as np

from ..backends.block_dct import BLOCK_SIDE, dct_matrix

# Where the grid of blocks starts at each stage, in pixels. Each start is less than half a block's side.
_PLANE_OFFSETS = (0, 0), (2, 2), (1, 3), (3, 1), (0, 2), (2, 0), (1, 1), (3, 3)
_STACK_OFFSETS = (0, 0, 0), (1, 1, 1), (0, 1, 1), (1, 0, 0), (1, 0, 1), (0, 1, 0), (1, 1, 0), (0, 0, 1)
_SIGNAL_ADVANCE = 3  # pixels from one stage to the next


def band_responses(rank: int, length: int) -> list[np.ndarray]:
    """For each axis, the weights with which each basis function averages a half spectrum of even side `length`.

    Each matrix has a row for each basis function, and a column for each frequency.
    """
    power = abs(np.fft.fft(dct_matrix(BLOCK_SIDE[rank]), length)) ** 2 / length
    last_axis = power[:, : length // 2 + 1].copy()
    last_axis[:, 1:-1] *= 2  # for the frequencies that a half spectrum leaves out
    return [power] * (rank - 1) + [last_axis]


def stage_offset(rank: int, stage: int) -> tuple[int, ...]:
    """Where a stage's grid of blocks starts. It moves each time, so that no grid is left in the image."""
    if rank == 1:
        return (_SIGNAL_ADVANCE * stage % (BLOCK_SIDE[rank] // 2),)
    offsets = _PLANE_OFFSETS if rank == 2 else _STACK_OFFSETS
    return offsets[stage % len(offsets)]
