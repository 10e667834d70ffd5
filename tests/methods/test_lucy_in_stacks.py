"""The run at half the size and the deflated step: their operators, their gain, and that they are stable."""

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.terms import Counts, momentum_at
from gpudeconv.methods import lucy_stacks
from gpudeconv.methods.lucy_steps import STRIDE
from gpudeconv.model.blur import UniformBlur
from gpudeconv.model.lucy import LucyIteration, step_scale

from ..scenes import relative_error

PLAIN = backend_class("numpy")(np.float64)
SHAPE = (16, 24, 24)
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
    psf = psf / psf.sum()
    return UniformBlur(backend, backend.asarray(psf), psf, SHAPE)


def test_doubling_interpolates_between_the_middles_of_cells():
    x = np.random.default_rng(0).normal(size=(3, 4, 5))
    wanted = ndimage.zoom(x, 2, order=1, mode="grid-wrap", grid_mode=True)
    assert relative_error(PLAIN.doubled(x[None])[0], wanted) < 1e-12


@pytest.mark.parametrize("name", PSFS)
def test_the_small_blur_is_the_large_one_between_even_cells(name):
    blur = blur_of(PSFS[name])
    small = np.random.default_rng(0).random((1, *np.array(SHAPE) // 2))
    large = blur.forward(np.kron(small, np.ones((1, 2, 2, 2))))
    wanted = large.reshape(1, 8, 2, 12, 2, 12, 2).mean((2, 4, 6))
    assert relative_error(lucy_stacks._halved(blur).forward(small), wanted) < 1e-12


def deviances(psf, deflated, steps):
    """The Poisson deviance after each step, on points and a slab that are seen without noise through a frame."""
    blur = blur_of(psf, backend_class("numba")(np.float64))
    scene = 300 * (np.random.default_rng(1).random((1, *SHAPE)) < 0.02) + 0.1
    scene[:, 4:7, 5:15] = 40
    rows = 12
    weights = np.zeros(scene.shape)
    weights[:, :rows, :20, :20] = 1
    background = 1.0
    counts = blur.forward(scene) + background

    stride = lucy_stacks.longest_stride(blur) if deflated else STRIDE
    advance = lucy_stacks.deflated_step if deflated else LucyIteration.step
    lucy = LucyIteration(blur, Counts(counts, weights, rows, None, background, step_scale(blur, weights, stride)))
    start = np.full(scene.shape, 9.0)
    state = [start, start]
    for step in range(steps):
        advance(lucy, state, momentum_at(6 + step))
        estimate, _ = state
        model = blur.forward(estimate) + background
        yield np.sum(weights * (counts * np.log(counts / model) + model - counts))


@pytest.mark.parametrize("name", PSFS)
def test_deflated_steps_converge_under_any_psf(name):
    history = list(deviances(PSFS[name], deflated=True, steps=150))
    assert max(history[100:]) < history[0] / 300


def test_deflated_steps_go_further_than_half_again_as_many_plain_ones():
    deflated = min(deviances(PSFS["widefield"], deflated=True, steps=24))
    plain = min(deviances(PSFS["widefield"], deflated=False, steps=36))
    assert deflated < plain
