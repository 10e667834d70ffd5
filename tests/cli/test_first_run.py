"""The kernel cache: a small first job does without it, and an edit does not leave it stale."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpudeconv
from gpudeconv.backends import backend_class, best_backend
from gpudeconv.execution import first_run


def python(folder, *arguments):
    """With a copy of the package if the folder has one, and a cache of its own."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_small_first_job_compiles_nothing(tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).random((64, 64)))
    said = python(tmp_path, "-m", "gpudeconv", "restore", "in.npy", "--psf", "gaussian:1", "-o", "out.npy", "--json")
    assert json.loads(said)["backend"] == "numpy"
    assert "on numpy" in python(tmp_path, "-m", "gpudeconv", "demo", "--method", "wiener")
    code = (
        "import pywt, gpudeconv as gd; image = pywt.data.camera()[:128, :128];"
        "gd.psf.estimate(image); print(gd.Deconvolver().run(image).backend)"
    )
    assert python(tmp_path, "-c", code).split() == ["numpy"]
    assert not list(tmp_path.rglob("*.nbc"))


def test_small_calls_get_the_kernels_once_they_add_up(monkeypatch):
    monkeypatch.setattr(backend_class(best_backend()), "is_ready", lambda: False)
    monkeypatch.setattr(first_run, "_spared", [])
    assert [first_run.backend_for_call(900_000) for _ in range(3)] == ["numpy", "numpy", best_backend()]


@pytest.mark.parametrize(
    ("ready", "sizes", "wanted"),
    [(False, [3 * 512**2], "numpy"), (False, [2048**2], None), (False, [64] * 1000, None), (True, [64], None)],
)
def test_only_a_small_job_on_a_cold_cache_goes_to_numpy(monkeypatch, ready, sizes, wanted):
    monkeypatch.setattr(backend_class(best_backend()), "is_ready", lambda: ready)
    assert first_run.quickest_backend(sizes) == wanted


def test_an_edit_to_another_file_reaches_a_cached_kernel(tmp_path):
    shutil.copytree(
        Path(gpudeconv.__file__).parent, tmp_path / "gpudeconv", ignore=shutil.ignore_patterns("__pycache__")
    )
    code = (
        "import numpy as np; from gpudeconv.backends.cpu import backend, cache, pointwise;"
        "x = np.ones((1, 4), 'f4'); print(cache.is_compiled(pointwise.multiplicative_step),"
        "backend.NumbaBackend('f4').multiplicative_step(0 * x, x, x, x, 0.0)[0].max())"
    )
    assert [python(tmp_path, "-c", code).split() for _ in range(2)] == [["False", "1e-04"], ["True", "1e-04"]]
    terms = tmp_path / "gpudeconv/backends/terms.py"
    terms.write_text(terms.read_text("utf-8").replace("LEAST_COUNT = 1e-4", "LEAST_COUNT = 0.5"), "utf-8")
    assert python(tmp_path, "-c", code).split() == ["False", "0.5"]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1
