"""The kernels' own source on real threads under the sanitizers, and proof that each tool catches its bug."""

from contextlib import closing, contextmanager

import numpy as np
import pytest

from gpudeconv.backends import backend_class
from gpudeconv.backends.conformance import CHECKS, largest_error
from gpudeconv.backends.cuda.sources import kernel_files

from . import emulator, stand_in


@contextmanager
def backend_on(mode, folder, plant=None):
    with closing(emulator.Emulator(emulator.build(mode, folder, plant))) as running, stand_in.installed(running):
        yield backend_class("cupy")(np.float32)


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_every_kernel_is_clean(sanitizer, build_folder):
    stand_in.launched.clear()
    with backend_on(sanitizer, build_folder) as backend:
        backend.allow_replays(1 << 30)
        for check in CHECKS:
            for shape in [(20,), (4, 68), (4, 4, 6)]:
                assert largest_error(backend, check, shape) < 2e-5, (check, shape)
        for _ in range(3):
            doubled = backend.replay(backend.combine, 1.0, x := backend.asarray([[1, 2, 3]]), 1.0, x)
        assert backend.to_host(doubled).tolist() == [[2, 4, 6]]
    assert set(stand_in.launched) == {f"{kernel}<float>" for group in kernel_files().values() for kernel in group}


@pytest.mark.parametrize(
    ("mode", "plant", "symptom"),
    [
        ("address", ("row < height && column < width) {", "column < width) {"), "heap-buffer-overflow"),
        ("address", ("bands + 4 * rows * middle;", "bands + 4 * rows * middle + 1;"), "heap-buffer-overflow"),
        ("thread", ("__syncthreads();  // the vertical halves", "//"), "data race"),
        ("fibres", ("T* bands = shared_memory<T>();", "if (threadIdx.x == 255) return; T* bands = shared_memory<T>();"),
         "returned while others wait"),
    ],
    ids=["global overflow", "shared overflow", "missing barrier", "early return"],
)  # fmt: skip
def test_a_planted_fault_stops_the_kernel(mode, plant, symptom, build_folder):
    with backend_on(mode, build_folder, plant) as backend, pytest.raises(emulator.KernelFault, match=symptom):
        largest_error(backend, "shrinkage", (4, 68))


def test_planted_wrong_arithmetic_differs_from_the_reference(build_folder):
    with backend_on("fibres", build_folder, ("h.re * im - h.im * re", "h.re * im + h.im * re")) as backend:
        assert largest_error(backend, "fourier_steps", (6, 8)) > 0.1
