"""The papers' tables, and real photographs. These need the public test images."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import gpudeconv as gd

from .scenes import isnr, observe_scenario, standard_scenarios

WITHIN = 0.3
LEAST_ISNR = [
    ({"method": "em"}, np.array([6.93, 4.88, 7.59, 2.94]) - WITHIN),
    ({"method": "boa"}, np.array([7.46, 5.24, 8.16, 2.84]) - WITHIN),
    ({"method": "boa", "p": 0.7}, np.array([7.39, 5.24, 7.98]) - WITHIN),
    ({"method": "forward"}, [6.7, 4.9, 7.3 - WITHIN, 2.2]),
    ({"method": "cowpath"}, [6.2, 4.5, 6.6, 2.0]),
    ({"method": "igmm"}, [5.9, 4.2, 6.6, 1.7]),
    ({"method": "wiener"}, [5.2, 3.6, 5.9, 1.2]),
]


def load(path):
    return np.asarray(Image.open(path), float)


@pytest.mark.parametrize(("options", "least"), LEAST_ISNR, ids=[str(options) for options, _ in LEAST_ISNR])
def test_cameraman(data, options, least):
    truth = load(data / "classic/cameraman256.png")
    for (psf, variance), floor in zip(standard_scenarios(), least):
        observed, std = observe_scenario(truth, psf, variance)
        assert (
            isnr(truth, observed, gd.deconvolve(observed, psf, noise_std=std, boundary="periodic", **options)) > floor
        )


@pytest.mark.parametrize("method", ["auto", "em", "boa"])
def test_real_camera_shake(data, method):
    observed, psf = load(data / "shake/im1_kernel1_img.png"), np.load(data / "kernels/levin1.npy")[::-1, ::-1]
    offsets = np.genfromtxt(data / "shake/alignment.csv", delimiter=",", names=True)[0]
    truth = ndimage.shift(load(data / "shake/im1.png"), (offsets["dy"], offsets["dx"]), mode="nearest")
    inner = np.s_[15:-15, 15:-15]
    assert isnr(truth[inner], observed[inner], gd.deconvolve(observed, psf, method)[inner]) > 8
