"""The search's filters and cut-outs on the host, against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from gpudeconv.psf.blind import cutouts, filters


def windows_of(shape):
    return np.random.default_rng(0).random((2, *shape), np.float32)


@pytest.mark.parametrize("shape", [(1, 30), (23, 5), (4, 9, 40)])
def test_smoothing_and_extremes_are_scipys(shape):
    windows = windows_of(shape)
    deviations = (1.0, 2.5, 1.3)[: len(shape)]
    smooth = ndimage.gaussian_filter(windows, (0, *deviations), mode="nearest", truncate=3)
    np.testing.assert_allclose(filters.smoothed(windows, deviations, 3), smooth, atol=1e-6)
    sides = (3, 13, 7)[: len(shape)]
    highest = ndimage.maximum_filter(windows, (1, *sides))
    np.testing.assert_array_equal(filters.extreme_within(np.maximum, windows, sides), highest)


@pytest.mark.parametrize("side", [3, 4])
def test_box_means_are_scipys(side):
    windows = windows_of((11, 14))
    means = ndimage.uniform_filter(windows, (1, side, side), mode="nearest")
    np.testing.assert_allclose(filters.box_means(windows, side), means, atol=1e-6)


@pytest.mark.parametrize("shape", [(5, 37), (19, 16, 35)])
def test_each_cutout_moves_by_its_own_shift(shape):
    boxes = windows_of(shape)
    shifts = np.array([(1, -2, 0), (-1, 0, 2)], float)[:, : len(shape)]
    moved = [ndimage.shift(box, shift, order=0) for box, shift in zip(boxes, shifts)]
    np.testing.assert_allclose(cutouts.shifted(boxes, shifts), moved, atol=1e-6)
    slopes = np.stack(np.gradient(boxes, axis=tuple(range(1, boxes.ndim))), 1)
    np.testing.assert_allclose(cutouts.slopes_of(boxes).reshape(slopes.shape), slopes, atol=1e-6)
