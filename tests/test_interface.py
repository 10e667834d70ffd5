"""The public functions: options, results, batches, threads and processes."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.methods import METHODS

from .marks import BORDERS_NEED_NOT_JOIN
from .scenes import LOPSIDED, observe

IMAGE = observe((40, 48), LOPSIDED, 2)[0]


def test_importing_loads_no_heavy_library():
    heavy = "{'numba', 'torch', 'cupy', 'dask', 'astropy', 'matplotlib'}"
    code = f"import sys, gpudeconv, gpudeconv.cli; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "magic"}, "em, boa"),
        ({"method": "em", "itertions": 3}, "iterations.*noise_std"),
        ({"boundary": "wrap"}, "open, periodic, reflect"),
        ({"backend": "jax"}, "numpy, numba, torch, cupy"),
        ({"method": "em", "wavelet": "bior2.2"}, "not orthogonal"),
        ({"method": "em", "wavelet": "db99"}, "haar"),
        ({"method": "boa", "prior": "cauchy"}, "jeffreys"),
        ({"method": "boa", "prior": "laplace", "p": 0.5}, "generalised_gaussian"),
        ({"method": "boa", "p": 3}, "at most 2"),
        ({"method": "boa", "accelerate": "no"}, "True or False"),
        ({"method": "em", "iterations": 0}, "at least 1"),
        ({"method": "em", "iterations": 2.5}, "whole number"),
        ({"method": "em", "tol": float("nan")}, "tol"),
        ({"noise_std": -1}, "noise_std"),
        ({"noise_std": "guess"}, "mad"),
        ({"channel_axis": 0}, "channel_axis"),
        ({"mask": np.zeros((3, 3), bool)}, "does not fit"),
    ],
)
def test_a_wrong_option_says_what_is_valid(options, words):
    with pytest.raises(ValueError, match=words):
        gd.deconvolve(IMAGE, LOPSIDED, **options)


@pytest.mark.parametrize(
    ("image", "words"),
    [(IMAGE[0], "needs as many"), (IMAGE[:0], "empty"), (IMAGE * 1j, "real"), ([[1, 2], [3]], "numbers")],
)
def test_a_wrong_image_is_refused(image, words):
    with pytest.raises(ValueError, match=words):
        gd.deconvolve(image, LOPSIDED)


def test_a_missing_backend_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpudeconv.backends.torch_backend", None)
    with pytest.raises(ImportError, match="pip install torch"):
        gd.Deconvolver(LOPSIDED, backend="torch")


@pytest.mark.parametrize("method", [name for name, method in METHODS.items() if "tol" in method.specs()])
def test_tol_zero_runs_exactly_the_iterations_and_reports_each(method):
    shares = []
    result = gd.Deconvolver(LOPSIDED, method, iterations=13, tol=0, noise_std=2, progress=shares.append).run(IMAGE)
    assert (result.iterations, result.noise_std) == (13, 2)
    assert result.seconds > 0
    assert shares == sorted(shares)
    assert (len(shares), shares[-1]) == (14, 1)


def test_each_plane_of_a_batch_is_restored_as_if_alone():
    stack = np.stack([[observe((24, 28), LOPSIDED, std, seed=seed)[0] for std in (1, 5)] for seed in range(3)])
    plan = gd.Deconvolver(LOPSIDED, "boa")
    together, alone = plan.run(stack), [plan.run(plane) for plane in stack.reshape(6, 24, 28)]
    np.testing.assert_array_equal(together.image.reshape(6, 24, 28), [result.image for result in alone])
    np.testing.assert_array_equal(together.noise_std, np.reshape([result.noise_std for result in alone], (3, 2)))
    assert together.iterations == max(result.iterations for result in alone)
    assert together.objective[-1] == pytest.approx(sum(result.objective[-1] for result in alone))


@pytest.mark.parametrize("channel_axis", [0, 1, 2, -1])
@BORDERS_NEED_NOT_JOIN
def test_channels_may_lie_on_any_axis(backend, channel_axis):
    stack = np.stack([IMAGE[:12, :16], IMAGE[20:32, :16]])
    options = {"method": "em", "iterations": 1, "boundary": "periodic", "backend": backend}
    restored = gd.deconvolve(np.moveaxis(stack, 0, channel_axis), LOPSIDED, channel_axis=channel_axis, **options)
    np.testing.assert_array_equal(np.moveaxis(restored, channel_axis, 0), gd.deconvolve(stack, LOPSIDED, **options))


@BORDERS_NEED_NOT_JOIN
def test_a_result_outlives_later_runs_and_changes_to_the_psf():
    psf, image = LOPSIDED.copy(), observe((256, 256), LOPSIDED, 2)[0]
    plan = gd.Deconvolver(psf, "em", iterations=2, boundary="periodic")
    first = plan.run(image).image
    kept, psf[:] = first.copy(), 1
    plan.run(image[::-1])
    np.testing.assert_array_equal(first, kept)
    np.testing.assert_array_equal(plan.run(image).image, kept)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("workers", ["threads", "fork", "spawn"])
def test_one_plan_serves_many_workers(workers):
    plan = gd.Deconvolver(LOPSIDED, "boa", iterations=3, backend="numba")
    images = [observe((400, 300 + 10 * (seed % 2)), LOPSIDED, 2, seed=seed)[0] for seed in range(4)]
    wanted = [plan.run(image).image for image in images]
    threads = workers == "threads"
    with ThreadPoolExecutor(4) if threads else ProcessPoolExecutor(2, multiprocessing.get_context(workers)) as pool:
        for result, image in zip(pool.map(plan.run, images, timeout=300), wanted):
            np.testing.assert_array_equal(result.image, image)
