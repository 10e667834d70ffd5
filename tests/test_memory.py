"""The working memory of the fused CPU backend, and the slabs that keep it small."""

from math import prod

import numpy as np
import pytest
from scipy import signal

import gpudeconv as gd
from gpudeconv.memory import traced_peak
from gpudeconv.methods import local_means
from gpudeconv.observation.borders import plan_axis

from .scenes import observe

PSF = gd.psf.gaussian(1.2)


@pytest.mark.parametrize("options", [{"method": "em"}, *({"scene": s} for s in ("natural", "stars", "dense"))], ids=str)
def test_a_large_plane_takes_at_most_16_copies(options):
    image = np.tile(observe((256, 256), PSF, 2)[0].astype(np.float32), (8, 8))
    gd.deconvolve(image[:128, :128], PSF, backend="numba", **options)
    peak = traced_peak(lambda: gd.deconvolve(image, PSF, backend="numba", **options))
    assert peak <= 16 * 4 * prod(plan_axis(n, side, "open", 8).length for n, side in zip(image.shape, PSF.shape))


@pytest.mark.parametrize("scene", ["stars", "sparse"])
def test_slabs_give_what_the_whole_grid_gives(monkeypatch, scene):
    rng, truth = np.random.default_rng(0), np.full((700, 48), 50.0)
    truth[rng.integers(0, 700, 90), rng.integers(0, 48, 90)] += 10 ** rng.uniform(2, 4.5, 90)
    image = rng.poisson(signal.convolve2d(truth, PSF, "same", "symm"))
    whole = gd.deconvolve(image, PSF, scene=scene)
    monkeypatch.setattr(local_means, "LEAST_IN_SLABS", 0)
    in_slabs = gd.deconvolve(image, PSF, scene=scene)
    assert (in_slabs != whole).any()
    np.testing.assert_allclose(in_slabs, whole, rtol=0.01, atol=0.2)  # the noise's deviation is 7
