"""Work that grows with the image is spread over the whole GPU, and neither falls to one block nor to the host."""

from collections import Counter

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.backends.terms import MeanOf
from gpudeconv.execution.source import Source
from gpudeconv.methods.auto import compact

from ..scenes import LOPSIDED, observe, relative_error
from . import roofline, runtime, stand_in
from .costs import spent_by

SHAPE = 64, 72  # a whole plane is then a narrow reduction
PSF = gd.psf.gaussian(1.3, 9)
PHOTOGRAPH = (100 * observe(SHAPE, PSF, 2)[0]).clip(0).astype(np.uint16)
_FEW = {"iterations": 2, "tol": 0}


def damaged():
    """Clipped, with dead pixels and a collar of zeros."""
    image = np.minimum(PHOTOGRAPH, np.quantile(PHOTOGRAPH, 0.9).astype(np.uint16))
    image[[20, 40], [30, 50]] = 60_000 * (image[[20, 40], [30, 50]] < 2000)
    image[:, :6] = 0
    return image


WHOLE_PLANES = {
    "a photograph": (PHOTOGRAPH, {}),
    "damaged": (damaged(), {"method": "wiener"}),
    "masked": (PHOTOGRAPH, {"method": "wiener", "mask": PHOTOGRAPH % 50 == 0}),
    "a map of the noise": (PHOTOGRAPH, {"method": "wiener", "noise_std": np.full(SHAPE, 200.0)}),
    "colour": (
        np.stack([PHOTOGRAPH + n for n in range(3)], -1),
        {"channel_axis": -1, "gamma": 2.2, "mask": PHOTOGRAPH % 50 == 0},
    ),
    "igmm": (PHOTOGRAPH, {"method": "igmm", "iterations": 1, "spins": 1, "cg_iterations": 1, "large_share": 0.1}),
    **{name: (PHOTOGRAPH, {"method": name, **_FEW}) for name in ("em", "boa", "richardson_lucy")},
    **{name: (PHOTOGRAPH, {"method": name}) for name in ("forward", "cowpath")},
}


@pytest.mark.parametrize("case", WHOLE_PLANES)
def test_no_plane_is_reduced_on_one_block(emulated_cupy, case):
    image, options = WHOLE_PLANES[case]
    assert spent_by(lambda: gd.Deconvolver(PSF, **options).run(image))["narrow reductions"] == 0


def test_the_roofline_charges_a_reduction_on_one_block_its_time(emulated_cupy):
    backend = backend_class("cupy")(np.float32)
    plane = backend.zeros((1, 1 << 20))
    runtime.catch_up()
    narrow, wide = spent_by(lambda: plane.sum(1).get()), spent_by(lambda: backend.total(plane).get())
    assert (narrow["narrow reductions"], wide["narrow reductions"]) == (1, 0)
    no_pixels = dict.fromkeys(roofline.INSTRUCTIONS, 0)
    assert roofline.milliseconds(narrow, no_pixels, "H100")[0] > 20 * roofline.milliseconds(wide, no_pixels, "H100")[0]


@pytest.mark.parametrize("size", [1, 255, 4096, 4097, 70_001])
def test_reductions_over_one_block_and_many(other_backend, size):
    backend = backend_class(other_backend)(np.float64)
    values = np.random.default_rng(size).normal(size=(4, size))
    values[1, -1], values[2, size // 2], values[3] = np.nan, np.inf, -np.inf
    x = backend.asarray(values)
    for ours, theirs in ((backend.total, np.sum), (backend.highest, np.max), (backend.lowest, np.min)):
        np.testing.assert_allclose(backend.to_host(ours(x)), theirs(values, 1), rtol=1e-10)
    np.testing.assert_array_equal(backend.to_host(backend.count(x > 0)), np.count_nonzero(values > 0, 1))


@pytest.mark.parametrize("deviation", [0.3, 3.0, 11.8, 12.0])  # the last is too wide for the kernel
@pytest.mark.parametrize("shape", [(150,), (70, 37), (3, 5, 130)], ids=str)
def test_local_means_are_scipys(other_backend, shape, deviation):
    backend = backend_class(other_backend)(np.float64)
    x, less = np.random.default_rng(0).normal(size=(2, 2, *shape))
    box = tuple((n // 20, n) for n in shape)
    got = backend.local_mean(backend.asarray(x), deviation, box, backend.asarray(less), MeanOf.MAGNITUDE)
    radius = int(np.ceil(5 * deviation))
    wanted = ndimage.gaussian_filter(abs(x - less), deviation, mode="wrap", radius=radius, axes=range(1, x.ndim))
    assert relative_error(backend.to_host(got), wanted[:, *(slice(*ends) for ends in box)]) < 1e-12


def test_the_blend_is_cut_into_slabs_only_where_memory_is_short(emulated_cupy, monkeypatch):
    monkeypatch.setattr(compact, "LEAST_IN_SLABS", 0)
    backend_class("cupy")  # whose probe takes FFTs
    blends, ffts, results = [], [], []
    for memory in ("1GiB", "1MiB"):
        before = stand_in.launched["blend<float>"]
        plan = gd.Deconvolver(LOPSIDED, scene="stars", max_memory=memory)
        ffts.append(spent_by(lambda plan=plan: results.append(plan.run(PHOTOGRAPH[:16, :32]).image))["ffts"])
        blends.append(stand_in.launched["blend<float>"] - before)
    assert blends == [2, 32]
    assert ffts[0] == ffts[1]  # no local mean takes any
    assert relative_error(*results) < 1e-5


TILED = {"method": "wiener", "tile": 40}
WIDE = np.tile(damaged()[:24], 3)


@pytest.fixture
def host_counts(monkeypatch):
    """The sizes of what NumPy takes extremes of, beside the bounded sample's patches."""
    sizes, real = [], NumpyBackend.extremes
    monkeypatch.setattr(NumpyBackend, "extremes", lambda self, x: sizes.append(x.shape[1:]) or real(self, x))
    return sizes


@pytest.mark.parametrize("boundary", ["open", "reflect", "periodic"])
@pytest.mark.filterwarnings("ignore::gpudeconv.errors.ModelWarning")
def test_a_tiled_array_stays_on_the_device(emulated_cupy, monkeypatch, boundary):
    def survey(*arguments, real=Source.survey):  # its sample is bounded, but is all of so small an image
        for_the_sample.update(spent_by(lambda: results.append(real(*arguments))))
        return results.pop()

    for_the_sample, results = Counter(), []
    monkeypatch.setattr(Source, "survey", survey)
    options = {**TILED, "tile": 112, "boundary": boundary, "outliers": False, "saturation": np.inf}
    image = emulated_cupy.asarray(np.float32(np.tile(PHOTOGRAPH[:16], 3)))
    spent = spent_by(lambda: results.append(gd.deconvolve(image, PSF, **options))) - for_the_sample
    if boundary == "open":  # the others' windows are several times the image, and so are their statistics
        assert spent["bytes downloaded"] < image.nbytes
    assert relative_error(results[0].get(), gd.deconvolve(image.get(), PSF, backend="numpy", **options)) < 1e-4


def test_the_census_of_tiles_is_taken_on_the_device(emulated_cupy, host_counts):
    restored = gd.deconvolve(WIDE, PSF, **TILED)
    on_cupy = list(host_counts)
    assert relative_error(restored, gd.deconvolve(WIDE, PSF, backend="numpy", **TILED)) < 1e-4
    assert (24, 40) in host_counts  # the core of a tile
    assert (24, 40) not in on_cupy
