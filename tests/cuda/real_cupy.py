"""Restore over the real CuPy and the mock runtime, and print what was counted: ``python -m tests.cuda.real_cupy``.

The mock computes nothing. So each case first runs over the stand-in, whose downloads it then repeats.
"""

import json
import os
import sys
import warnings
from contextlib import closing
from unittest import mock

import numpy as np
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backends import backend_class

from ..scenes import LOPSIDED, observe
from . import emulator, mock_runtime, runtime, stand_in

PLANE = (100 * observe((32, 40), LOPSIDED, 2)[0]).astype(np.uint16)
_FEW = {"iterations": 5, "tol": 1e-9}


def _damaged():
    image = ndimage.gaussian_filter(observe((48, 48), LOPSIDED, 0)[0], 1.5) + np.random.default_rng(0).normal(
        size=(48, 48)
    )
    image[20, 20] = 0
    return np.minimum(image, np.quantile(image, 0.9)).astype(np.uint8)


CASES = {
    "auto": (PLANE, LOPSIDED, {"scene": "natural"}),
    "compact light": (PLANE[:8, :8], LOPSIDED, {"scene": "stars"}),
    "colour": (np.stack([PLANE[:8, :8], PLANE[:8, :8] + 9, PLANE[:8, :8] // 2], -1), LOPSIDED, {"channel_axis": -1}),
    "damaged": (_damaged(), gd.psf.gaussian(1.5), {"method": "wiener", "gamma": "srgb"}),
    "signal": (PLANE[0].astype(">f8"), LOPSIDED[1], {"method": "em", **_FEW}),
    "stack": (PLANE.reshape(8, 8, 20), gd.psf.gaussian(0.7, 3, ndim=3), {"method": "wiener"}),
    "igmm": (PLANE, LOPSIDED, {"method": "igmm", "iterations": 1, "spins": 2, "cg_iterations": 1}),
    **{name: (PLANE, LOPSIDED, {"method": name, **_FEW}) for name in ("em", "boa", "richardson_lucy")},
    **{name: (PLANE, LOPSIDED, {"method": name}) for name in ("forward", "cowpath")},
}


def _warmed(cupy, counts, image, psf, options):
    """The result of a plan's third call on the second device, and what that call costs."""
    with cupy.cuda.Device(1):
        plan = gd.Deconvolver(psf, backend="cupy", **options)
        plan.run(image), plan.run(image)
        before = counts.copy()
        return plan.run(image).image, counts - before


def _recorded(running, case):
    tape, download = [], runtime.download

    def recording(allocation, source, *others):
        runtime.catch_up()
        tape.append(source.tobytes())
        return download(allocation, source, *others)

    with mock.patch.dict(runtime.limits, devices=2), stand_in.installed(running) as cupy:
        backend_class("cupy")
        with mock.patch.object(runtime, "download", recording):
            return *_warmed(cupy, runtime.counts, *case), tape


def _most_reduced_by_a_block(cupy, counts):
    """Of a plane of a megapixel: by the backend's reductions, and by CuPy's own."""
    backend, plane = backend_class("cupy")(np.float32), cupy.empty((1, 1 << 20), np.float32)
    counts["most reduced by a block"] = 0
    backend.moments(plane), backend.extremes(plane)
    ours = counts["most reduced by a block"]
    plane.sum(1)
    return ours, counts["most reduced by a block"]


def _faults_after_a_full_card(cupy):
    """Replay a graph, after a later capture made CuPy give back the free blocks of the graphs' pool."""
    backend = backend_class("cupy")(np.float32)
    backend.allow_replays(1 << 30)
    small, large = (backend.empty((1, size)) for size in (1 << 18, 1 << 20))

    def with_a_temporary(x):
        return backend.total(x + 1)

    with mock.patch.dict(os.environ, CUPY_GPU_MEMORY_LIMIT=str(large.nbytes + small.nbytes // 2)):  # for new pools
        for plane in (small, small, large, large):
            mock_runtime.answers.clear()
            mock_runtime.answers.append(bytes(4))  # no byte of a first replay differs
            backend.replay(with_a_temporary, plane)
    before, launched = len(mock_runtime.faults), mock_runtime.counts["graph launches"]
    backend.replay(with_a_temporary, small)
    assert mock_runtime.counts["graph launches"] == launched + 1
    backend.release()
    return [mock_runtime.faults.pop() for _ in mock_runtime.faults[before:]]


def _forgetful_block(_blocks, size):
    cuda = sys.modules["cupy"].cuda
    return cuda.MemoryPointer(cuda.Memory(size), 0)


def main(folder):
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "a CUDA graph failed")
    cupy, counts, found = mock_runtime.install(), mock_runtime.counts, {}
    mock_runtime.answers.append(np.ones(16, np.float32).tobytes())  # for the probe
    backend_class("cupy")
    elsewhere = counts["work on device 0"]
    with closing(emulator.Emulator(emulator.build("fibres", folder))) as running:
        for name, case in CASES.items():
            wanted, modelled, tape = _recorded(running, case)
            mock_runtime.answers.extend(tape)
            image, spent = _warmed(cupy, counts, *case)
            same = bool(np.array_equal(image, wanted)) and not mock_runtime.answers
            found[name] = {"same": same, "real": spent, "stand-in": modelled}
    with cupy.cuda.Device(1):
        reduced = _most_reduced_by_a_block(cupy, counts)
        full_card = {"as it is": _faults_after_a_full_card(cupy)}
        with mock.patch.object(sys.modules["gpudeconv.backends.cuda.capture"], "_kept_block", _forgetful_block):
            full_card["if blocks were not kept"] = _faults_after_a_full_card(cupy)
    gd.release_memory()
    left = {name: counts[name] for name in ("live graphs", "live plans", "device bytes", "pinned bytes")}
    libraries = [name for name in sys.modules if "cublas" in name and name.startswith("cupy_backends")]
    others = {"faults": mock_runtime.faults, "left": left, "on device 0": counts["work on device 0"] - elsewhere}
    others |= {"most reduced by a block": reduced, "faults after a full card": full_card}
    print(json.dumps({"version": cupy.__version__, "cases": found, "cuBLAS": libraries, **others}), flush=True)
    os._exit(0)  # CuPy frees things at exit, when the mock's functions are gone


if __name__ == "__main__":
    main(sys.argv[1])
