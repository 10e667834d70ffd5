"""Planes that go through together: each as if it were alone, for about the device calls of one."""

import json
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.arrays.memory import traced_peak
from gpudeconv.backends import backend_class
from gpudeconv.backends.batches import by_class
from gpudeconv.execution import attempt
from gpudeconv.execution.worker import Worker

from ..cuda import stand_in
from ..marks import BORDERS_NEED_NOT_JOIN
from ..release.cases import VARIANTS
from ..scenes import ALL_METHODS, LOPSIDED, methods_for, observe, relative_error

PSF = gd.psf.gaussian(1.2, 7)


def assorted(shape, psf=PSF):
    """Planes that differ in every way that sends them down different paths."""
    random, (clean, _) = np.random.default_rng(0), observe(shape, psf, 0)
    planes = [clean + std * random.normal(size=shape) for std in (0.05, 1, 4, 20)]
    stars = 50 + ndimage.convolve(3e4 * (random.random(shape) < 3e-3), psf)
    holed, ramp = np.where(random.random(shape) < 0.02, np.nan, planes[1]), 100.0 * np.indices(shape)[-1]
    planes += [random.poisson(stars), holed, planes[1].clip(None, np.percentile(clean, 90)), planes[2] + ramp]
    planes += [np.full(shape, 7), np.full(shape, np.nan), np.full(shape, np.inf), 1e30 * planes[2], 1e-20 * planes[1]]
    return np.float32(planes)


def assert_as_if_alone(stack, psf=PSF, exactly=True, **options):
    plan = gd.Deconvolver(psf, **options)
    together, alone = plan.run(stack), [plan.run(plane) for plane in stack]
    for ours, own in zip(together.image, alone):
        np.testing.assert_allclose(ours, own.image, 0, 0 if exactly else 1e-4 * np.nan_to_num(abs(ours)).max())
    np.testing.assert_allclose(together.noise_std, [own.noise_std for own in alone], 0 if exactly else 1e-5)
    assert together.iterations == max(own.iterations for own in alone)
    return together, alone


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("boundary", ["open", "periodic"])
@BORDERS_NEED_NOT_JOIN
def test_a_planes_result_does_not_depend_on_its_neighbours(method, boundary):
    _, alone = assert_as_if_alone(assorted((48, 64)), method=method, boundary=boundary, backend="numba")
    if method in ("em", "boa", "richardson_lucy"):
        assert len({own.iterations for own in alone}) > 2


@pytest.mark.parametrize("variant", VARIANTS)
def test_nor_does_it_under_other_options(variant):
    assert_as_if_alone(assorted((32, 40))[:6], backend="numba", **VARIANTS[variant])


@pytest.mark.parametrize(
    ("shape", "method"), [(s, m) for s in [(500,), (10, 16, 20)] for m in methods_for(len(s))], ids=str
)
def test_nor_in_other_ranks(shape, method):
    psf = gd.psf.gaussian(1.0, 5, ndim=len(shape))
    assert_as_if_alone(assorted(shape, psf)[[1, 2, 4, 5, 9]], psf, method=method, backend="numba")


@pytest.mark.parametrize("options", [{}, {"gain": 1.0}, {"scene": "stars"}], ids=str)
def test_each_plane_keeps_its_own_scene(options):
    together, alone = assert_as_if_alone(assorted((72, 80))[:7], backend="numba", **options)
    assert np.all(np.array(together.scene) == [own.scene for own in alone])
    assert "scene" in options or len(set(together.scene)) > 1


def test_strips_of_several_planes():
    assert_as_if_alone(assorted((170, 260), LOPSIDED)[1:5], LOPSIDED, method="wiener", backend="numba")


@pytest.mark.parametrize("method", ALL_METHODS)
@BORDERS_NEED_NOT_JOIN
def test_every_backend_keeps_planes_apart(other_backend, method):
    options = {"spins": 1, "cg_iterations": 2, "iterations": 2} if method == "igmm" else {}
    stack = assorted((16, 24))[[1, 3, 5, 9]]
    assert_as_if_alone(stack, exactly=False, method=method, boundary="periodic", backend=other_backend, **options)


def test_photographs_are_joined_item_by_item():
    grey, noise = observe((48, 56), PSF, 0)[0], np.random.default_rng(0).normal(size=(3, 3, 48, 56))
    photograph = grey * np.reshape([1, 0.9, 0.7], (3, 1, 1))
    stack = np.float32(noise + np.array([photograph, [grey, grey[::-1], grey[:, ::-1]], photograph]))
    stack[2] = stack[2].clip(None, 170)
    together = gd.deconvolve(stack, PSF, channel_axis=1)
    np.testing.assert_array_equal(together, [gd.deconvolve(item, PSF, channel_axis=0) for item in stack])
    apart = gd.deconvolve(stack, PSF)
    assert [np.array_equal(*pair) for pair in zip(together, apart)] == [False, True, False]


@given(st.lists(st.integers(0, 3), min_size=1, max_size=12))
def test_classes_meet_again_in_order(classes):
    values = np.arange(len(classes)) * 10
    got = by_class(backend_class("numpy")(float), classes, lambda kind, own: (own + kind, None), values)
    assert (got[0].tolist(), got[1]) == ((values + classes).tolist(), None)


@given(st.lists(st.integers(1, 6), max_size=3), st.integers(1, 40))
def test_runs_cover_a_batch_once_and_in_order(batch, most):
    numbers = np.arange(np.prod(batch, dtype=int)).reshape(batch)
    runs = [np.ravel(numbers[index]) for index in attempt._boxes(tuple(batch), most)]
    assert np.concatenate(runs).tolist() == numbers.ravel().tolist()
    assert max(map(len, runs)) <= most


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_batch_costs_the_host_what_one_plane_does(emulated_cupy, method):
    options = {"iterations": 2, "tol": 0} if "tol" in gd.methods.METHODS[method].specs() else {}
    plan = gd.Deconvolver(LOPSIDED, method, **options, **({"spins": 1} if method == "igmm" else {}))
    stack, costs = np.stack([observe((16, 16), LOPSIDED, 6, seed=seed)[0] for seed in range(4)]), []
    for image in (stack[0], stack[0], stack):
        before = stand_in.counts.copy()
        plan.run(image)
        spent = stand_in.counts - before
        costs.append((spent["launches"] + spent["ffts"], spent["host reads"] + spent["synchronisations"]))
    assert costs[2][0] <= 1.1 * costs[1][0]
    assert costs[2][1] <= 5


def test_a_long_batch_takes_no_more_memory_than_a_short_one(monkeypatch):
    monkeypatch.setattr(backend_class("numba"), "lanes", lambda: 2)
    frame, peaks = observe((96, 96), PSF, 2)[0], []
    for count in (64, 512):
        stack = np.repeat(frame[None], count, 0)
        peaks.append(traced_peak(lambda stack=stack: gd.deconvolve(stack, PSF, "wiener")) - stack.nbytes)
    assert peaks[1] < 1.5 * peaks[0]


def test_progress_rises_to_one_in_the_callers_thread():
    calls = []
    progress = lambda share: calls.append((share, threading.current_thread()))  # noqa: E731
    gd.deconvolve(np.tile(assorted((100, 100))[1:7], (8, 1, 1)), PSF, "wiener", progress=progress)
    shares, threads = zip(*calls)
    assert (list(shares), shares[-1], set(threads)) == (sorted(shares), 1, {threading.current_thread()})


@BORDERS_NEED_NOT_JOIN
def test_a_group_that_exhausts_the_device_is_tried_in_smaller_ones(emulated_cupy, monkeypatch):
    stack, options = assorted((16, 20))[:4], {"method": "wiener", "boundary": "periodic"}
    wanted = gd.deconvolve(stack, LOPSIDED, **options)
    monkeypatch.setitem(stand_in.limits, "largest array", 2000)  # one plane with its margins fits, and two do not
    np.testing.assert_array_equal(gd.deconvolve(stack, LOPSIDED, **options), wanted)


@pytest.fixture
def frames(command):
    Path("in").mkdir()
    stack = assorted((24, 32))[1:7]
    for number, frame in enumerate(stack):
        np.save(f"in/{number}.npy", frame if number != 2 else frame[:20])
    return [np.load(f"in/{number}.npy") for number in range(len(stack))]


def test_small_files_of_one_shape_go_through_together(restore, frames, monkeypatch):
    groups, real = [], Worker.restore
    monkeypatch.setattr(Worker, "restore", lambda *own: groups.append(len(own[2])) or real(*own))
    restore("in", "out")
    assert sorted(groups) == [1, 5]
    for number, frame in enumerate(frames):
        np.testing.assert_array_equal(np.load(f"out/{number}.npy"), gd.deconvolve(frame, gd.psf.gaussian(1.0)))


def test_no_group_is_larger_than_was_planned(monkeypatch):
    """A row's last items are fewer than a group, and the next row's first ones are a whole group."""
    sizes, real = [], Worker.restore

    def restore(self, task, pieces, *others):
        sizes.append(sum(len(piece.block.values) for piece in pieces))
        return real(self, task, pieces, *others)

    monkeypatch.setattr(Worker, "restore", restore)
    monkeypatch.setattr(attempt, "_even_group_size", lambda units, tiling: 4)
    gd.deconvolve(np.random.default_rng(0).random((2, 5, 16, 16)), PSF, "wiener")
    assert sorted(sizes) == [1, 1, 4, 4]


def test_a_file_that_fails_in_its_group_spoils_no_other(command, frames, monkeypatch):
    def failing(self, task, pieces, *others, real=Worker.restore):
        if any(np.isnan(piece.block.values).any() for piece in pieces):
            raise RuntimeError("a fault of the device")
        return real(self, task, pieces, *others)

    monkeypatch.setattr(Worker, "restore", failing)
    done = command("restore", "in", "--psf", "gaussian:1.0", "-o", "out", "--json")
    assert [json.loads(line)["status"] for line in done.out.splitlines()] == ["restored"] * 4 + ["failed", "restored"]
    assert sorted(path.name for path in Path("out").iterdir()) == ["0.npy", "1.npy", "2.npy", "3.npy", "5.npy"]
    assert relative_error(np.load("out/5.npy"), gd.deconvolve(frames[5], gd.psf.gaussian(1.0))) == 0
