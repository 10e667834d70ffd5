"""The working memory of the fused CPU backend, and the slabs that keep it small."""

from math import prod
from unittest import mock

import numpy as np
import pytest
from scipy import signal

import gpudeconv as gd
from gpudeconv.arrays.memory import traced_peak
from gpudeconv.backends.cpu import pool
from gpudeconv.methods.auto import compact
from gpudeconv.methods.auto.compact import CompactLight
from gpudeconv.model.grid import plan_axis

from ..scenes import observe

PSF = gd.psf.gaussian(1.2)


def spots(shape, psf):
    rng, truth = np.random.default_rng(0), np.zeros(shape)
    truth[tuple(rng.integers(0, n, 90) for n in shape)] = 10 ** rng.uniform(2, 4.5, 90)
    return rng.poisson(50 + signal.fftconvolve(truth, psf, "same"))


@pytest.mark.parametrize("options", [{"method": "em"}, *({"scene": s} for s in ("natural", "stars"))], ids=str)
def test_a_large_plane_takes_at_most_16_copies(options):
    image = np.pad(observe((256, 256), PSF, 2)[0], (0, 1792), "symmetric")  # with no seams, which would be corrected
    gd.deconvolve(image[:128, :128], PSF, backend="numba", **options)
    gd.release_memory()
    peak = traced_peak(lambda: gd.deconvolve(image, PSF, backend="numba", **options))
    assert peak <= 16 * 4 * prod(plan_axis(n, side, "open", 8).length for n, side in zip(image.shape, PSF.shape))


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.ModelWarning")  # spots are no dense scene
def test_a_wide_stack_takes_at_most_16_copies():
    psf = gd.psf.gaussian(1.2, ndim=3)
    image = spots((32, 256, 256), psf).astype(np.float32)
    gd.deconvolve(image[:, :40, :40], psf, backend="numba", scene="dense")
    gd.release_memory()
    peak = traced_peak(lambda: gd.deconvolve(image, psf, backend="numba", scene="dense"))
    assert peak <= 16 * 4 * prod(axis.length for axis in CompactLight().grid_axes(image.shape, psf.shape, "open"))


@pytest.mark.parametrize(
    ("scene", "shape"), [("stars", (700, 48)), ("stars", (48, 700)), ("sparse", (700, 48)), ("sparse", (12, 220, 20))]
)
def test_slabs_give_what_the_whole_grid_gives(monkeypatch, scene, shape):
    psf = gd.psf.gaussian(1.2, ndim=len(shape))
    image = spots(shape, psf)
    whole = gd.deconvolve(image, psf, scene=scene)
    monkeypatch.setattr(compact, "LEAST_IN_SLABS", 0)
    with mock.patch.object(compact, "blend", wraps=compact.blend) as blend:
        in_slabs = gd.deconvolve(image, psf, scene=scene)
    assert blend.call_count > 10 * len(compact.STAGES[compact.stages_for(len(shape))])
    np.testing.assert_allclose(in_slabs, whole, rtol=0.01, atol=0.2)  # the noise's deviation is 7


def test_the_pool_reuses_memory_and_keeps_little():
    dtype = np.dtype(np.uint8)
    pool.clear()
    address = pool.empty((1 << 20,), dtype).ctypes.data
    view = pool.empty((1 << 20,), dtype)[:5]
    assert view.ctypes.data == address != pool.empty((1 << 20,), dtype).ctypes.data

    def many_sizes():
        for megabytes in range(1, 9):
            assert len([pool.empty((megabytes << 20,), dtype) for _ in range(4)]) == 4

    assert traced_peak(many_sizes) < (4 * 8 + 13) << 20  # the largest four, and the spare bytes
