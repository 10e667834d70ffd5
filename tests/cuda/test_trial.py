"""A GPU that nobody asked for must first restore a small image as the CPU does."""

from contextlib import closing

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.execution import choice

from ..scenes import LOPSIDED, relative_error
from . import costs, emulator, runtime, stand_in
from .costs import spent_by

FRAME = costs.frames((16, 24))


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "kernels"))
    monkeypatch.setattr(choice, "_SHAPE", (16, 16))
    monkeypatch.setattr(choice, "_SCENES", ("natural",))
    return tmp_path / "kernels"


def cost_in_a_new_process():
    choice._verdicts.clear()
    return spent_by(lambda: np.testing.assert_equal(choice.default_backend(), "cupy"))


def test_a_pass_is_kept_for_each_card_and_version(emulated_cupy, cache_folder, monkeypatch):
    assert cost_in_a_new_process()["graph launches"] > 0
    assert cost_in_a_new_process()["ffts"] == 0
    changes = [
        (choice, "__version__", "next"),
        (emulated_cupy, "__version__", "next"),
        (emulated_cupy.cuda.runtime, "driverGetVersion", lambda: 1),
        (emulated_cupy.cuda.runtime, "getDeviceProperties", lambda _: {"name": b"another"}),
    ]
    monkeypatch.setattr(choice, "_RUNS", 1)
    for change in changes:
        monkeypatch.setattr(*change)
        assert cost_in_a_new_process()["ffts"] > 0
    assert len(list(cache_folder.iterdir())) == 1 + len(changes)


def test_both_passes_of_the_default_pass_the_trial_as_it_is(emulated_cupy, tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "a file" / "kernels"))  # where nothing can be noted
    monkeypatch.setattr(choice, "_RUNS", 1)
    before = stand_in.launched.copy()
    cost_in_a_new_process()
    assert {"shrink_blocks<float>", "blend<float>"} <= set(stand_in.launched - before)
    assert spent_by(choice.default_backend)["ffts"] == 0


def test_a_card_that_computes_wrongly_is_warned_of_once_and_passed_over(build_folder, cache_folder):
    wrong = emulator.build("fibres", build_folder, ("h.re * im - h.im * re", "h.re * im + h.im * re"))
    wanted = gd.deconvolve(FRAME, LOPSIDED, "wiener", backend="numpy")
    with closing(emulator.Emulator(wrong)) as running, stand_in.installed(running) as cupy:
        choice._verdicts.clear()
        with pytest.warns(UserWarning, match="failed a trial.*differs from the CPU's") as caught:
            results = [gd.Deconvolver(LOPSIDED, "wiener").run(image) for image in (FRAME, cupy.asarray(FRAME))]
        assert len(caught) == 1
        assert [result.backend for result in results] == ["numba", "numba"]
        assert max(relative_error(image, wanted) for image in (results[0].image, results[1].image.get())) < 1e-4
        assert gd.Deconvolver(LOPSIDED, "wiener", backend="cupy").run(FRAME).backend == "cupy"
    assert not cache_folder.exists()


def test_a_trial_that_raises_fails_but_a_full_card_proves_nothing(emulated_cupy, cache_folder, monkeypatch):
    choice._verdicts.clear()
    with monkeypatch.context() as patch:
        patch.setitem(runtime.limits, "largest array", 100)
        assert (choice.default_backend(), choice._verdicts) == ("cupy", {})
    monkeypatch.setattr(stand_in.Plan, "fft", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="failed a trial.*ZeroDivisionError"):
        assert choice.default_backend() == "numba"
    assert not cache_folder.exists()
