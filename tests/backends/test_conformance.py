"""Every backend against the plain definitions, operation by operation and over whole restorations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.conformance import CHECKS, TOLERANCE, largest_error
from gpudeconv.backends.terms import Rule, Shrinkage
from gpudeconv.methods import METHODS
from gpudeconv.wavelets.frames import wavelet_frame, white_noise_levels

from ..conftest import GPU
from ..scenes import ALL_METHODS, LOPSIDED, methods_for, observe, relative_error


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("shape", [(1,), (76,), (5, 7), (45, 75), (36, 80), (1, 20), (4, 12, 20), (3, 5, 6)], ids=str)
def test_operations_in_float32(other_backend, check, shape):
    assert largest_error(backend_class(other_backend)(np.float32), check, shape) < TOLERANCE[np.dtype(np.float32)]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("shape", [(36, 20), (48, 80), (4, 8, 16)], ids=str)
def test_operations_in_float64(other_backend, check, shape):
    assert largest_error(backend_class(other_backend)(np.float64), check, shape) < TOLERANCE[np.dtype(np.float64)]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("shape", [(500, 972), (20, 100, 216)], ids=str)
def test_cpu_kernels_across_threads_and_tiles(check, shape):
    assert largest_error(backend_class("numba")(np.float32), check, shape) < TOLERANCE[np.dtype(np.float32)]


@given(st.sampled_from(list(CHECKS)), st.lists(st.integers(1, 40), min_size=1, max_size=3), st.integers(0, 99))
def test_cpu_kernels_on_any_shape(check, shape, seed):
    assert largest_error(backend_class("numba")(np.float64), check, tuple(shape), seed) < 1e-10


@pytest.mark.parametrize("levels", range(1, 7))
@pytest.mark.parametrize("kind", [Shrinkage.SOFT, Shrinkage.HARD])
def test_haar_shrinkage_at_every_depth(other_backend, levels, kind):
    image = np.random.default_rng(0).normal(size=(1, 70, 45))
    frame = wavelet_frame(image.shape[1:], "haar", levels, "undecimated")
    thresholds = white_noise_levels(frame)[:, None]
    ours = backend_class(other_backend)(np.float64)
    plain = backend_class("numpy")(np.float64)
    got = ours.to_host(ours.shrink_wavelets(ours.asarray(image), frame, Rule(kind, ours.asarray(thresholds))))
    assert relative_error(got, plain.shrink_wavelets(image, frame, Rule(kind, thresholds))) < 1e-12


def assert_agrees(backend, image, psf, **options):
    """Assert that a backend restores an image as the reference does, in as many iterations."""
    ours = gd.Deconvolver(psf, backend=backend, **options).run(image)
    plain = gd.Deconvolver(psf, backend="numpy", **options).run(image)
    assert (ours.backend, ours.iterations) == (backend, plain.iterations)
    assert ours.image.dtype == np.float32
    assert relative_error(ours.image, plain.image) < 1e-4
    np.testing.assert_allclose(ours.objective, plain.objective, rtol=1e-4)


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("boundary", ["open", "periodic", "reflect"])
def test_restorations_at_their_defaults(other_backend, method, boundary):
    psf = gd.psf.gaussian(1.2, 7) if boundary == "reflect" else LOPSIDED
    assert_agrees(other_backend, observe((40, 44), psf, 2, boundary)[0], psf, method=method, boundary=boundary)


@pytest.mark.parametrize(
    ("shape", "method"), [(shape, name) for shape in [(300,), (8, 16, 16)] for name in methods_for(len(shape))], ids=str
)
def test_restorations_of_signals_and_volumes(other_backend, shape, method):
    psf = gd.psf.gaussian(0.8, 5, ndim=len(shape))
    assert_agrees(other_backend, observe(shape, psf, 4, "periodic")[0], psf, method=method, boundary="periodic")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "em", "transform": "orthogonal", "wavelet": "sym4", "levels": 2},
        {"method": "em", "prior": "laplace", "wavelet": "db2"},
        {"method": "boa", "p": 0.7},
        {"method": "boa", "p": 1.5, "accelerate": False},
        {"method": "boa", "prior": "gaussian", "transform": "orthogonal", "levels": 2},
        {"method": "boa", "prior": "laplace", "update_noise": True, "wavelet": "coif2", "levels": 2},
        {"method": "forward", "per_scale": True, "fourier": "wiener", "levels": 2},
        {"method": "forward", "basis": "mirror", "transform": "orthogonal", "levels": 2},
        {"method": "cowpath", "pilot": "half_quadratic", "levels": 2, "packets": "3"},
        {"method": "cowpath", "prior": "generalised_gaussian", "levels": 2, "packets": "none"},
        {"method": "igmm", "large_share": 0.05, "spins": 1, "cg_iterations": 2, "levels": 2},
        {"method": "igmm", "spins": 1, "cg_iterations": 4, "levels": 2},
        {"method": "richardson_lucy", "background": 3.0},
    ],
    ids=str,
)
def test_restorations_with_options(other_backend, options):
    briefly = {"iterations": 9, "tol": 0} if "tol" in METHODS[options["method"]].specs() else {}
    assert_agrees(other_backend, observe((30, 36), LOPSIDED, 2)[0], LOPSIDED, **briefly, **options)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_photograph_on_the_cpu_kernels(method):
    psf = gd.psf.disk(3)
    assert_agrees("numba", observe((300, 340), psf, 2)[0], psf, method=method)


@pytest.mark.parametrize("backend", [GPU], indirect=True)
def test_the_doctor_passes_on_a_real_gpu(backend, command):
    done = command("doctor", "--backend", backend)
    assert done.code == 0, done.out
    assert "with 0 graphs" not in done.out


@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [0, 20_001, -1])
def test_a_value_that_is_not_finite_shows_in_the_cpus_extremes(wild, place):
    values = np.ones((2, 40_000), np.float32)
    values[0, place] = wild
    highest, lowest, *_ = backend_class("numba")(np.float32).extremes(values)
    assert (np.isfinite(highest) & np.isfinite(lowest)).tolist() == [False, True]
