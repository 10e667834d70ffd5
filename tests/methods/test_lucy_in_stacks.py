"""The run at half the size and the deflated step: their operators, their gain, and that they are stable."""

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.terms import Counts, momentum_at
from gpudeconv.methods import lucy_stacks
from gpudeconv.methods.lucy_steps import STRIDE, Lucy, scale_of
from gpudeconv.model.blur import UniformBlur

from ..scenes import relative_error

PLAIN, SHAPE = backend_class("numpy")(np.float64), (16, 24, 24)
Z, Y, X = np.ogrid[-5:6, -5:6, -5:6]
PSFS = {
    "widefield": gd.psf.widefield(1.4, 520, 80, 200, (9, 17, 17)),
    "undersampled": gd.psf.widefield(1.4, 520, 250, 600, (7, 11, 11)),
    "smooth": np.exp(-(Z**2 + Y**2 + X**2) / 10),
    "skewed": np.exp(-((Z - X) ** 2) / 2 - (Z + X) ** 2 / 30 - Y**2 / 4),
    "box": np.ones((4, 5, 6)),
    "thin": np.exp(-(Y**2 + X**2) / 6),
    "point": np.ones((1, 1, 1)),
}


def blur_of(psf, backend=PLAIN):
    return UniformBlur(backend, backend.asarray(psf / psf.sum()), psf / psf.sum(), SHAPE)


def test_doubling_interpolates_between_the_middles_of_cells():
    x = np.random.default_rng(0).normal(size=(3, 4, 5))
    wanted = ndimage.zoom(x, 2, order=1, mode="grid-wrap", grid_mode=True)
    assert relative_error(PLAIN.doubled(x[None])[0], wanted) < 1e-12


@pytest.mark.parametrize("name", PSFS)
def test_the_small_blur_is_the_large_one_between_even_cells(name):
    blur, small = blur_of(PSFS[name]), np.random.default_rng(0).random((1, *np.array(SHAPE) // 2))
    large = blur.forward(np.kron(small, np.ones((1, 2, 2, 2))))
    wanted = large.reshape(1, 8, 2, 12, 2, 12, 2).mean((2, 4, 6))
    assert relative_error(lucy_stacks._halved(blur).forward(small), wanted) < 1e-12


def deviances(psf, deflated, steps):
    """After each step, on points and a slab that are seen without noise through a frame."""
    backend, random = backend_class("numba")(np.float64), np.random.default_rng(1)
    blur, weights = blur_of(psf, backend), np.zeros((1, *SHAPE))
    scene = 300 * (random.random(weights.shape) < 0.02) + 0.1
    scene[:, 4:7, 5:15], weights[:, :12, :20, :20] = 40, 1
    stride, advance = (lucy_stacks.longest_stride(blur), lucy_stacks.deflated_step) if deflated else (STRIDE, Lucy.step)
    counts = blur.forward(scene) + 1
    lucy, state = (
        Lucy(blur, Counts(counts, weights, 12, None, 1.0, scale_of(blur, weights, stride))),
        [0 * scene + 9] * 2,
    )
    for step in range(steps):
        advance(lucy, state, momentum_at(6 + step))
        model = blur.forward(state[0]) + 1
        yield np.sum(weights * (counts * np.log(counts / model) + model - counts))


@pytest.mark.parametrize("name", PSFS)
def test_deflated_steps_converge_under_any_psf(name):
    history = list(deviances(PSFS[name], True, 150))
    assert max(history[100:]) < history[0] / 300


def test_deflated_steps_go_further_than_half_again_as_many_plain_ones():
    assert min(deviances(PSFS["widefield"], True, 24)) < min(deviances(PSFS["widefield"], False, 36))
