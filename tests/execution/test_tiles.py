"""Tiles against the whole image, bounded memory, frozen estimates and running out of memory."""

import gc
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.arrays.memory import parse_size
from gpudeconv.execution import tiles
from gpudeconv.execution.attempt import Image
from gpudeconv.execution.driver import local_driver
from gpudeconv.execution.executors import Gate, Inline
from gpudeconv.execution.source import Source
from gpudeconv.execution.worker import Worker
from gpudeconv.model.axes import Axes
from gpudeconv.options import Options
from gpudeconv.restoration.plan import Plan

from ..cuda import stand_in
from ..scenes import ALL_METHODS, LOPSIDED, isnr, methods_for, observe, relative_error, scene

PSF = gd.psf.gaussian(1.5)


def assert_as_whole(observed, truth, psf, tile, within=0.05, **options):
    whole, tiled = (gd.Deconvolver(psf, tile=side, **options).run(observed) for side in (None, tile))
    np.testing.assert_allclose(tiled.noise_std, whole.noise_std, rtol=0.02)
    assert not np.array_equal(tiled.image, whole.image)
    assert isnr(truth, observed, tiled.image) > isnr(truth, observed, whole.image) - within
    # A seam would be a step in the difference between the two, where tiles meet.
    steps = np.diff(tiled.image - whole.image, axis=0)[tile - 1 :: tile]
    assert steps.std() < 0.1 * np.std(whole.image - truth)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_tiled_is_as_good_as_whole(method):
    assert_as_whole(*observe((300, 290), PSF, 2), PSF, 96, method=method)


def test_a_clean_image_under_a_blur_with_zeros():
    assert_as_whole(*observe((480, 480), gd.psf.box(9), 0.5), gd.psf.box(9), 160)


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_tiles_honour_the_boundary(boundary):
    assert_as_whole(*observe((200, 216), PSF, 2, boundary), PSF, 96, boundary=boundary)


@pytest.mark.parametrize("noisy_everywhere", [True, False])
def test_a_scene_that_is_half_flat(noisy_everywhere):
    truth, psf = scene((336, 336)), gd.psf.disk(3)
    truth[:, :168] = 90
    noise = np.random.default_rng(0).normal(0, 2, truth.shape) * (noisy_everywhere | (np.arange(336) > 160))
    assert_as_whole(ndimage.convolve(truth, psf) + noise, truth, psf, 64)


def test_tiles_in_one_and_three_dimensions():
    for shape, tile in (((9000,), 1024), ((56, 60, 64), 24)):
        psf = gd.psf.gaussian(1.0, ndim=len(shape))
        assert_as_whole(*observe(shape, psf, 3), psf, tile)


def test_tiles_in_colour():
    truth = pytest.importorskip("skimage.data").astronaut()[:240, 100:340].astype(float)
    observed = ndimage.convolve(truth, PSF[..., None]) + np.random.default_rng(0).normal(0, 2, truth.shape)
    assert_as_whole(observed, truth, PSF, 96, channel_axis=-1)


def test_tiles_with_nothing_in_them():
    observed, truth = observe((256, 256), PSF, 2)
    observed[:150, :150] = np.nan
    whole, tiled, good = gd.deconvolve(observed, PSF), gd.deconvolve(observed, PSF, tile=48), np.isfinite(observed)
    np.testing.assert_array_equal(np.isfinite(tiled), good)
    assert isnr(truth[good], observed[good], tiled[good]) > isnr(truth[good], observed[good], whole[good]) - 0.05


@given(
    st.integers(1, 900), st.integers(1, 300), st.sampled_from([1, 8]), st.sampled_from(["open", "periodic", "reflect"])
)
def test_spans_cover_an_axis_once_with_windows_of_one_size(n, side, multiple, boundary):
    spans = tiles._spans(n, side, 24, multiple, boundary)
    np.testing.assert_array_equal(np.concatenate([span.pixels[span.kept] for span in spans]), np.arange(n))
    assert len({span.pixels.size for span in spans}) == 1
    assert all(span.kept.start % multiple == 0 for span in spans)


def peak_of(plan, image):
    plan.run(image[(slice(64),) * image.ndim])
    gc.collect()
    tracemalloc.start()
    plan.run(image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize(
    ("shape", "method"), [(s, m) for s in [(700, 700), (70, 70, 70)] for m in methods_for(len(s))], ids=str
)
def test_the_memory_estimate_is_an_upper_bound(shape, method):
    psf, image = (
        gd.psf.gaussian(1, ndim=len(shape)),
        ndimage.uniform_filter(np.random.default_rng(0).random(shape, np.float32)),
    )
    briefly = {"iterations": 2} if "tol" in gd.methods.METHODS[method].specs() else {}
    plan = gd.Deconvolver(psf, method, backend="numba", **briefly)
    tiling = tiles.tiling_for(Plan.of(plan._options, shape), 1, 4, tiles.Budget(None, 1 << 40, 1.0, 1))
    assert peak_of(plan, image) < tiling.memory(1)


def test_max_memory_is_kept():
    image = np.tile(observe((300, 300), PSF, 2)[0], (5, 5))
    assert peak_of(gd.Deconvolver(PSF, "em", iterations=2, max_memory="40MiB"), image) < (40 << 20) + image.nbytes


def test_memory_is_flat_over_300_tiles(monkeypatch):
    """Each in a group of its own, and in this thread, so that no other's work is under way at a reading."""
    monkeypatch.setattr(gd.backends.backend_class("numba"), "group_pixels", lambda device: 1)
    monkeypatch.setattr("gpudeconv.execution.driver.ThreadPoolExecutor", lambda *_: Inline())
    held, image = [], np.tile(observe((240, 320), LOPSIDED, 2)[0], (2, 2))

    def read(_):
        if len(held) % 50 == 25:
            gc.collect()  # which also empties Python's own free lists
        held.append(tracemalloc.get_traced_memory()[0])

    tracemalloc.start()
    gd.deconvolve(image, LOPSIDED, "wiener", tile=32, progress=read)
    tracemalloc.stop()
    assert len(held) == 300
    assert held[275] < held[25] + 200_000


def test_too_little_memory_is_a_clear_error():
    with pytest.raises(MemoryError, match="raise max_memory"):
        gd.deconvolve(np.zeros((500, 500)), PSF, max_memory=100_000)


@pytest.mark.parametrize(
    ("text", "size"), [("2GiB", 2 << 30), ("500 MB", 5 * 10**8), ("1.5g", 3 << 29), ("1e6", 10**6), (64, 64)]
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("options", [{"max_memory": "lots"}, {"max_memory": -1}, {"tile": 0}, {"tile": 2.5}])
def test_wrong_limits_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        gd.Deconvolver(PSF, **options)


def test_a_gpu_out_of_memory_retries_on_smaller_tiles_in_streams_of_their_own(emulated_cupy, monkeypatch):
    observed, options = observe((200, 200), LOPSIDED, 2)[0], {"method": "wiener", "noise_std": 2}
    monkeypatch.setitem(stand_in.limits, "largest array", 200 * 200)
    stand_in.streams_used.clear()
    pinned = stand_in.counts["pinned buffers"]
    restored = gd.deconvolve(observed, LOPSIDED, backend="cupy", **options)
    assert relative_error(restored, gd.deconvolve(observed, LOPSIDED, backend="numpy", **options)) < 3e-3
    assert stand_in.streams_used - {None}
    assert stand_in.counts["pinned buffers"] > pinned
    monkeypatch.setitem(stand_in.limits, "largest array", 100)
    with pytest.raises(MemoryError):
        gd.deconvolve(observed, LOPSIDED, backend="cupy", **options)


def test_a_host_batch_goes_through_a_gpu_on_several_streams(emulated_cupy, monkeypatch):
    monkeypatch.setattr(gd.backends.backend_class("cupy"), "group_pixels", lambda device: 5000)
    stack, before = np.stack([observe((16, 20), LOPSIDED, 2, seed=n)[0] for n in range(6)]), stand_in.counts["streams"]
    ours, plain = (gd.Deconvolver(LOPSIDED, "boa", iterations=2, backend=name).run(stack) for name in ("cupy", "numpy"))
    assert relative_error(ours.image, plain.image) < 1e-5
    np.testing.assert_allclose([*ours.noise_std, *ours.objective], [*plain.noise_std, *plain.objective], rtol=1e-4)
    assert 2 <= stand_in.counts["streams"] - before <= 3


def test_small_groups_run_side_by_side_and_large_ones_alone():
    with ThreadPoolExecutor(3) as threads:
        submit = partial(threads.submit, Gate().call)
        meeting, running = threading.Barrier(3, timeout=60), []
        assert sorted(future.result() for future in [submit(0.3, meeting.wait) for _ in range(3)]) == [0, 1, 2]

        def company():
            running.append(1)
            time.sleep(0.02)
            return len(running), running.pop()

        assert [future.result()[0] for future in [submit(0.6, company) for _ in range(3)]] == [1, 1, 1]


def test_reading_and_writing_overlap_with_compute(monkeypatch):
    """The second tile's restoration cannot end until the third is read and the first is written."""
    image, read, written, waited = observe((64, 256), LOPSIDED, 2)[0], [], threading.Event(), []
    third_read, restore = threading.Event(), Worker.restore

    class Watched:
        def __getitem__(self, index):
            read.append(index)
            if len(waited) >= 1 and len(read) >= waited[0] + 2:
                third_read.set()
            return image[index]

    def waiting(self, *arguments):
        waited.append(len(read) if not waited else third_read.wait(60) and written.wait(60))
        return restore(self, *arguments)

    monkeypatch.setattr(Worker, "restore", waiting)
    monkeypatch.setattr(gd.backends.backend_class("numba"), "group_pixels", lambda device: 1)
    source = Source(Watched(), Axes.of(image.shape, 2, None))
    options = Options.checked([LOPSIDED], gd.methods.configure("wiener", {}))
    with local_driver(Worker("numba"), 64, None) as driver:
        driver.restore([Image(source, options, image.dtype, lambda: lambda *_: written.set())], id)
    assert waited[1:] == [True] * 3


@pytest.mark.parametrize("method", ["auto", "boa", "cowpath"])
def test_a_frozen_plan_treats_every_image_alike(method):
    first, other = observe((96, 96), PSF, 4)[0], observe((80, 120), PSF, 1)[0]
    plan = gd.Deconvolver(PSF, method)
    frozen, own = plan.freeze(first), plan.run(first)
    assert relative_error(frozen.run(first).image, own.image) < 1e-5
    assert (frozen.run(other).noise_std, frozen.run(other).iterations) == (own.noise_std, own.iterations)
    assert plan.run(other).noise_std < own.noise_std / 2


def lamps(shape=(200, 420)):
    """One clipped lamp, and far from it a tile whose highest values are piled up but not clipped."""
    truth, psf = np.tile(scene((200, 210)), 2) / 2, gd.psf.motion(9, 25)
    truth[40:46, 40:46], truth[90:130, 330:380] = 2000, 190
    observed = ndimage.convolve(truth, psf) + np.random.default_rng(0).normal(size=shape)
    observed[96:124, 336:374] = 195
    return np.float32(observed.clip(None, 255)), psf


@pytest.mark.parametrize("how", ["array", "frozen", "dask"])
def test_the_clipping_level_is_the_whole_images(how):
    observed, psf = lamps()

    def restored(level):
        plan = gd.Deconvolver(psf, "wiener", tile=64, saturation=level)
        lazy = pytest.importorskip("dask.array").from_array(observed, 100) + 0 if how == "dask" else observed
        return np.asarray((plan.freeze(observed) if how == "frozen" else plan).run(lazy).image)

    np.testing.assert_array_equal(restored(None), restored(255))
    assert not np.array_equal(restored(None), restored(np.inf))
