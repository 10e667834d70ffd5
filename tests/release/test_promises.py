"""A program written against the release keeps working, and what the release stored is still understood."""

import inspect
import json
import re
import shutil
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv import errors
from gpudeconv.methods import METHODS
from gpudeconv.methods.base import option

from ..scenes import LOPSIDED, observe
from .record import RUNS, arguments_of, date_the_inputs

WAVELETS = {"wavelet": "haar", "levels": 4, "transform": "undecimated", "strength": 1.0}
DEFAULTS = {
    "auto": {"strength": 1.0, "nonnegative": False, "scene": None},
    "em": {**WAVELETS, "prior": "jeffreys", "alpha": None, "iterations": 200, "tol": None},
    "boa": {**WAVELETS, "prior": None, "p": None, "accelerate": None, "update_noise": False, "iterations": 200,
            "tol": 0.06},
    "forward": {**WAVELETS, "fourier": "fitted", "alpha": None, "per_scale": False, "shrinkage": "wiener",
                "basis": "wavelet", "pilot_wavelet": "db3"},
    "cowpath": {"prior": "adaptive", "pilot": "quadratic", "packets": "1,2,3", "levels": 3, "p": 0.7, "strength": 1.0},
    "igmm": {"wavelet": "haar", "levels": 3, "spins": 8, "large_share": None, "reestimate": True, "cg_iterations": 8,
             "strength": 1.0, "iterations": 4, "tol": 0.05},
    "wiener": {"strength": 1.0},
    "richardson_lucy": {"background": None, "accelerate": True, "iterations": 200, "tol": 0.004},
}  # fmt: skip
GENERAL = dict.fromkeys(["noise_std", "gain", "mask", "channel_axis", "backend", "tile", "max_memory", "saturation"])
PSF_ARGUMENTS = {
    "airy": "radius size obscuration",
    "box": "size ndim",
    "disk": "radius size",
    "gaussian": "std size ndim",
    "moffat": "fwhm beta size",
    "motion": "length angle size",
    "prepare": "measured psf_pixel_size image_pixel_size pedestal centre trim",
    "widefield": "na wavelength pixel_size z_step size refractive_index sample_index depth",
}
FLAGS = {
    "restore": "accelerate alpha axes backend background basis boundary cg-iterations dtype format fourier freeze "
    "freeze-from gain iterations json large-share levels max-memory method no-accelerate no-nonnegative no-per-scale "
    "no-reestimate no-update-noise noise-std nonnegative output overwrite p packets per-scale pilot pilot-wavelet "
    "prior psf reestimate report saturation scene scheduler shrinkage spins strength tile tol transform update-noise "
    "wavelet workers",
    "psf": "figure image-pixel-size output overwrite pedestal prepare psf-pixel-size",
    "demo": "backend method output overwrite",
    "doctor": "backend",
    "bench": "backend backends json method methods overwrite plot rounds size sizes",
}
IMAGE = observe((24, 32), LOPSIDED, 2)[0]


@pytest.mark.parametrize("method", DEFAULTS)
def test_the_releases_calls_work_and_keep_their_defaults(method):
    plan = gd.Deconvolver(psf=LOPSIDED, method=method, boundary="open", progress=None, **GENERAL, **DEFAULTS[method])
    result = plan.run(image=IMAGE, mask=None)
    np.testing.assert_array_equal(result.image, gd.deconvolve(image=IMAGE, psf=LOPSIDED, method=method))
    assert isinstance(plan.freeze(image=IMAGE, mask=None), gd.Deconvolver)
    names = ["image", "noise_std", "iterations", "objective", "backend", "seconds", "scene", "camera"]
    assert [field.name for field in fields(gd.Result)][:8] == names
    assert [type(getattr(result, name)) for name in names[:6]] == [np.ndarray, float, int, list, str, float]


@pytest.mark.parametrize("name", PSF_ARGUMENTS)
def test_the_psf_functions_keep_their_arguments(name):
    wanted = PSF_ARGUMENTS[name].split()
    assert list(inspect.signature(getattr(gd.psf, name)).parameters)[: len(wanted)] == wanted


def test_errors_and_warnings_keep_their_kinds():
    kinds = {"UsageError": [ValueError], "UnknownOptionError": [errors.UsageError, TypeError],
             "BackendUnavailableError": [ImportError, RuntimeError], "PsfWarning": [UserWarning]}  # fmt: skip
    assert all(issubclass(getattr(errors, name), base) for name, bases in kinds.items() for base in bases)


@pytest.mark.parametrize("name", FLAGS)
def test_the_commands_keep_their_flags(command, capsys, name):
    with pytest.raises(SystemExit):
        command(name, "--help")
    assert set(FLAGS[name].split()) <= set(re.findall(r"--([a-z][a-z-]*)", capsys.readouterr().out))


@pytest.fixture
def finished_batch(command):
    shutil.unpack_archive(Path(__file__).with_name("batch.zip"))
    date_the_inputs()


def statuses(done):
    return {json.loads(line)["status"] for line in done.out.splitlines()}


@pytest.mark.parametrize("run", RUNS)
def test_what_the_release_finished_is_skipped(command, finished_batch, run):
    assert statuses(command(*arguments_of(run), "--json")) == {"skipped"}
    assert statuses(command(*arguments_of(run), "--json", "--saturation", 250)) == {"failed"}


def test_an_option_that_is_added_later_counts_only_when_it_is_used(command, finished_batch, monkeypatch):
    @dataclass(frozen=True)
    class Later(METHODS["auto"]):
        polish: int = option(3, int, "an option that the release did not have")

    monkeypatch.setitem(METHODS, "auto", Later)
    assert statuses(command(*arguments_of("formats"), "--json")) == {"skipped"}
    assert statuses(command(*arguments_of("formats"), "--json", "--polish", 4)) == {"failed"}
