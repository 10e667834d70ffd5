"""Each option of each method either changes the result or draws a warning."""

import warnings

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.errors import OptionWarning, UsageError
from gpudeconv.methods import METHODS

from ..scenes import LOPSIDED, observe

IMAGE = observe((32, 32), LOPSIDED, 0.3)[0] - 30
UNUSUAL = {
    "strength": 3, "nonnegative": True, "scene": "stars", "wavelet": "db2", "levels": 2, "transform": "orthogonal",
    "prior": {"em": "laplace", "boa": "laplace", "cowpath": "jeffreys"}, "alpha": 0.6, "iterations": 1, "tol": 1000,
    "stop": "posterior", "start_variance": 1000, "p": 0.5, "tau": 0.35, "update_noise": True,
    "accelerate": {"boa": False, "richardson_lucy": False, "igmm": True},
    "fourier": "tikhonov", "per_scale": True, "shrinkage": "hard", "basis": "mirror", "pilot_wavelet": "db2",
    "pilot": "half_quadratic", "packets": "none", "spins": 2, "large_share": 0.01, "reestimate": False,
    "cg_iterations": 2, "small_variance": 3, "large_variance": 300, "window": True, "background": 20,
}  # fmt: skip
BESIDE = {
    "em": [{"iterations": 4}, {"stop": "posterior"}],
    "boa": [{"iterations": 4}, {"prior": "jeffreys"}, {"prior": "gaussian"}],
    "forward": [{"shrinkage": "none"}, {"shrinkage": "none", "alpha": 1}, {"shrinkage": "hard"}, {"alpha": 0}],
    "cowpath": [{"prior": "adaptive"}, {"prior": "jeffreys"}, {"p": 0.9}],
    "igmm": [{"spins": 1}, {"iterations": 1}, {"small_variance": 10, "large_variance": 1000}],
    "richardson_lucy": [{"iterations": 4}],
}


def restored(method, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        image = gd.deconvolve(IMAGE, LOPSIDED, method, noise_std=0.1, **options)
    return image, [str(own.message) for own in said if own.category is OptionWarning]


@pytest.mark.parametrize(
    ("method", "others"), [(name, own) for name in METHODS for own in [{}, *BESIDE.get(name, [])]], ids=str
)
def test_an_option_acts_or_is_warned_of(method, others):
    plain, said = restored(method, **others)
    assert not said
    for name in METHODS[method].specs().keys() - others.keys():
        value = UNUSUAL[name][method] if isinstance(UNUSUAL[name], dict) else UNUSUAL[name]
        try:
            image, said = restored(method, **others, **{name: value})
        except UsageError:
            assert (method, name) in (("boa", "p"), ("forward", "per_scale"))  # these contradict the others
        else:
            if name == "tol" and np.array_equal(image, plain):  # another rule may have stopped it first
                image = restored(method, **others, tol=0)[0]
            warned = any(own.startswith(f"{name}={value!r} has no effect") for own in said)
            assert np.array_equal(image, plain) == warned, name


def test_the_command_warns_and_goes_on(command):
    np.save("in.npy", IMAGE)
    done = command(
        "restore", "in.npy", "--psf", "box:3", "-o", "out.npy", "--method", "boa", "--prior", "jeffreys", "--tau", 1
    )
    assert done.code == 0
    assert "warning: tau=1.0 has no effect" in done.err


def test_a_psf_that_is_found_is_not_refined():
    with pytest.warns(OptionWarning, match="refine_psf"):
        gd.Deconvolver("lens", refine_psf=True)
