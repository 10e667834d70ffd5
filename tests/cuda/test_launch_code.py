"""The real CuPy backend over the stand-in: what a run costs the device, and that the stand-in is honest."""

import gc
import inspect
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.methods import METHODS
from gpudeconv.methods.iteration import CHECK_EVERY

from ..scenes import LOPSIDED, observe, relative_error
from . import costs, stand_in
from .emulator import BadLaunch

ITERATIVE = [{"method": name} for name, method in METHODS.items() if "tol" in method.specs()]
ITERATIVE += [
    {"method": "em", "transform": "orthogonal", "levels": 2},
    {"method": "boa", "wavelet": "db4", "levels": 1},
]


_NOT_OFFERED = "__dict__", "__weakref__", "__module__", "__del__"


def counts_by_iteration(**options):
    history = []
    image = observe((16, 24), LOPSIDED, 2, "periodic")[0]
    plan = gd.Deconvolver(
        LOPSIDED, boundary="periodic", progress=lambda _: history.append(stand_in.counts.copy()), **options
    )
    plan.run(image)
    return history[:-1]


@pytest.mark.parametrize("options", ITERATIVE, ids=str)
def test_the_loop_stays_on_the_device(emulated_cupy, options):
    history = counts_by_iteration(iterations=10, tol=0, **options)
    for cost in ("host reads", "uploads", "plans", "compilations"):
        assert history[-1][cost] == history[0][cost], cost
    growth = history[-1]["live bytes"] - history[2]["live bytes"]
    assert growth <= 7 * 12  # only each iteration's few scalars, for the objective


@pytest.mark.parametrize("name", costs.ITERATIONS)
def test_each_method_costs_the_device_what_the_manual_says(emulated_cupy, name):
    manual = (Path(__file__).parents[2] / "docs/cuda.md").read_text("utf-8")
    assert costs.row(name, costs.cost_of(name)) in manual.splitlines()


def test_boa_takes_at_most_six_launches_an_iteration(emulated_cupy):
    assert costs.cost_of("boa").launches <= 6


def test_convergence_is_read_every_few_iterations(emulated_cupy, monkeypatch):
    monkeypatch.setenv("GPUDECONV_CUDA_GRAPHS", "0")  # whose proof is read too
    reads = np.diff([counts["host reads"] for counts in counts_by_iteration(method="em", iterations=13, tol=1e-9)])
    assert list(reads) == [int(step % CHECK_EVERY == 0) for step in range(1, 13)]


def test_device_arrays_come_back_on_the_device(emulated_cupy):
    image = observe((24, 20), LOPSIDED, 2)[0]
    options = {"method": "em", "iterations": 2, "channel_axis": -1}
    colour = np.stack([image, image[::-1]], -1)
    result = gd.Deconvolver(emulated_cupy.asarray(LOPSIDED), **options).run(emulated_cupy.asarray(colour))
    assert result.backend == "cupy"
    assert isinstance(result.image, emulated_cupy.ndarray)
    assert relative_error(result.image.get(), gd.deconvolve(colour, LOPSIDED, backend="numpy", **options)) < 1e-5


def test_a_misaligned_slice_reaches_cufft_aligned(emulated_cupy):
    stack = np.random.default_rng(0).normal(size=(3, 5, 7)).astype(np.float32)
    spectrum = backend_class("cupy")(np.float32).rfft(emulated_cupy.asarray(stack)[1:])
    assert relative_error(spectrum.get(), np.fft.rfft2(stack[1:])) < 1e-6


def test_device_memory_is_flat_over_many_shapes(emulated_cupy):
    plan, held = gd.Deconvolver(LOPSIDED, "em", iterations=1, levels=1, boundary="periodic"), []
    for width in [20, 21, 22, 23, *range(8, 20), 20, 21, 22, 23]:
        plan.run(observe((8, width), LOPSIDED)[0])
        gc.collect()
        held.append(stand_in.counts["live bytes"])
    assert held[-1] == held[3]  # the latest four shapes are kept


@pytest.mark.parametrize(
    ("bug", "symptom"),
    [
        (lambda x, out: (x, out, np.int32(8), 0.0, None, 1.0, None), "int64 scalar"),
        (lambda x, out: (x, out, 8, 0, None, 1.0, None), "float32 scalar"),
        (lambda x, out: (x[::2], out, 4, 0.0, None, 1.0, None), "not contiguous"),
        (lambda x, out: (stand_in.zeros(8, float), out, 8, 0.0, None, 1.0, None), "device array of float32"),
        (lambda x, out: (x[1:], x[:-1], 7, 0.0, None, 1.0, None), "overlaps"),
        (lambda x, out: (x, out, 8), "takes 8 arguments"),
    ],
)
def test_a_planted_bad_launch_is_caught(emulated_cupy, bug, symptom):
    backend = backend_class("cupy")(np.float32)
    with pytest.raises(BadLaunch, match=symptom):
        backend._launch_over("rescale", backend.zeros((1, 8)), *bug(backend.zeros((8,)), backend.zeros((8,))))


def test_a_planted_host_read_is_caught(emulated_cupy, monkeypatch):
    monkeypatch.setattr(
        backend_class("cupy"),
        "_scalars",
        lambda self, *values: [own for value in values for own in (float(value), None)],
    )
    with pytest.raises(TypeError, match="hidden wait"):
        counts_by_iteration(method="boa", iterations=2)


def test_the_stand_in_offers_only_what_cupy_has():
    cupy = pytest.importorskip("cupy")
    real_fft = pytest.importorskip("cupyx.scipy.fft")
    pending, compared = [(stand_in.cupy, cupy), (stand_in.fft, real_fft), (stand_in.cupyx, sys.modules["cupyx"])], 0
    while pending:
        ours, real = pending.pop()
        for name, member in vars(ours).items():
            if (name.startswith("_") and not name.endswith("__")) or name in _NOT_OFFERED:
                continue
            theirs = getattr(real, name)
            if isinstance(member, SimpleNamespace | type):
                pending.append((member, theirs))
            elif inspect.isfunction(member) and inspect.isfunction(theirs) and member.__name__ != "on_device":
                assert set(inspect.signature(member).parameters) <= set(inspect.signature(theirs).parameters), name
                compared += 1
    assert compared >= 6
    assert all(hasattr(cupy.cuda.MemoryPool, name) for name in ("free_all_blocks", "free_bytes", "total_bytes"))
    assert hasattr(cupy.cuda.Stream, "synchronize")
    assert all(word in cupy.RawModule.__doc__ for word in inspect.signature(stand_in.RawModule).parameters)
    assert "shared_mem" in cupy.RawKernel.__call__.__doc__


def test_an_unusable_cupy_warns_once_and_falls_back(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "gpudeconv.backends.cuda.backend", None)
    gd.backends.best_backend.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chosen = [gd.Deconvolver(LOPSIDED, "em").run(np.ones((8, 8))).backend for _ in range(2)]
    gd.backends.best_backend.cache_clear()
    assert chosen == ["numba", "numba"]
    assert ["CuPy is installed but unusable" in str(warning.message) for warning in caught] == [True]
