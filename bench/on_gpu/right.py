"""Does the GPU give the right results?"""

import os
import platform
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from importlib import metadata
from unittest import mock
from xml.etree import ElementTree

from .steps import Figure, Omission, WrongError
from .workbench import Workbench, cuda_module, noting_launches

_PACKAGES = "numpy scipy numba PyWavelets torch cupy-cuda12x cupy-cuda13x cucim-cu12 cucim-cu13 nvidia-cufft"
_TOLERANCE = 1e-3  # of the result's deviation, as in the doctor
_MOST_TEST_WORKERS = 8


def card(bench: Workbench) -> Iterator[Figure]:
    """It needs nothing but CuPy, so the report names the machine even where gpudeconv cannot be imported."""
    versions = {"python": platform.python_version(), "system": platform.platform(), "cores": os.cpu_count()}
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    yield Figure("versions", None, details=versions)
    with bench.cupy() as cupy:
        runtime, device = cupy.cuda.runtime, cupy.cuda.Device()
        properties = runtime.getDeviceProperties(device.id)
        described = {
            "name": properties["name"].decode(),
            "capability": f"{properties['major']}.{properties['minor']}",
            "multiprocessors": properties["multiProcessorCount"],
            "memory": device.mem_info[1],
            "driver": runtime.driverGetVersion(),
            "runtime": runtime.runtimeGetVersion(),
            "cupy": cupy.__version__,
        }
        yield Figure("card", None, details=described)


def photograph(bench: Workbench) -> Iterator[Figure]:
    """Lav Varshney's photograph (CC0), defocused, is restored plainly, while capturing, and from graphs."""
    import numpy as np
    import pywt
    from scipy.signal import fftconvolve

    import gpudeconv as gd
    from gpudeconv.cli.figures import draw

    from .cases import improvement

    scene = pywt.data.camera()[bench.size(np.s_[:, :], np.s_[100:180, 200:300])].astype(np.float32)
    psf, truth = gd.psf.disk(3, 7), scene[3:-3, 3:-3]
    blurred = fftconvolve(scene, psf, "valid")
    observed = np.round(blurred + np.random.default_rng(0).normal(size=blurred.shape)).astype(np.float32)
    wanted = gd.deconvolve(observed, psf, backend="numpy")
    with bench.cupy(), noting_launches() as launches:
        plan = gd.Deconvolver(psf, backend="cupy")
        results = {way: plan.run(observed).image for way in ("plainly", "while capturing", "from graphs")}
        graphs = cuda_module("graphs").Graphs.proven
    restored = results["from graphs"]
    panels = {"Input": observed, "CUDA": restored, "NumPy": wanted, "Gap x 1000": 128 + 1000 * (restored - wanted)}
    draw([panels], bench.out / "photograph.png")
    errors = {way: np.sqrt(np.mean((image - wanted) ** 2)) / np.std(wanted) for way, image in results.items()}
    yield Figure("difference from NumPy, over the deviation", np.max(list(errors.values())), details=errors)
    yield Figure("improvement in SNR", improvement(truth, observed, restored), "dB")
    if differing := [way for way, error in errors.items() if not error <= _TOLERANCE]:
        raise WrongError(f"the result differs from NumPy's: {', '.join(differing)}")
    if "shrink_blocks" not in {launch.kernel for launch in launches} or not graphs:
        raise WrongError(f"it did not take the fused path: {len(launches)} launches, {graphs} graphs")


def doctor(bench: Workbench) -> Iterator[Omission]:
    from gpudeconv.cli import doctor, main

    small = mock.patch.multiple(doctor, _SHAPES=[(4,)], _FRAME=(16, 16), _CASES={"em": doctor._CASES["em"]})
    with bench.cupy(), small if bench.rehearse else nullcontext():
        if main(["doctor", "--backend", "cupy"]):
            raise WrongError("it reports a fault; see steps.log")
    if bench.rehearse:
        yield Omission("every method but em")


def tests(bench: Workbench) -> Iterator[Figure | Omission]:
    import pytest

    record = bench.out / "tests.xml"
    options = ["-q", "-rfE", "--tb=short", "-p", "no:cacheprovider", f"--junitxml={record}"]
    if bench.rehearse:
        yield Omission("all but a few of them, which run over the stand-in")
        options += ["tests/cuda/test_on_a_device.py", "-k", "emulated and (streams or files)"]
    else:
        workers = min(max((os.cpu_count() or 1) // 2, 1), _MOST_TEST_WORKERS)
        options += ["tests", "-m", "gpu", "-n", str(workers), "--dist=worksteal", "--continue-on-collection-errors"]
        os.environ.update(GPUDECONV_TEST_GPU="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", NUMBA_NUM_THREADS="2")
    code = pytest.main(options)
    if not record.exists():
        raise WrongError(f"pytest could not start, and gave code {code}; it needs pytest-xdist and hypothesis")
    cases = list(ElementTree.parse(record).iter("testcase"))
    failed = [case.get("name") for case in cases if {"failure", "error"} & {part.tag for part in case}]
    skipped = [part.get("message") for case in cases for part in case.iter("skipped")]
    yield Figure("tests passed", len(cases) - len(failed) - len(skipped))
    if skipped:
        yield Figure("tests skipped", len(skipped), details=sorted(set(skipped)))
    if failed:
        yield Figure("tests failed", len(failed), details=failed)
    if code:
        raise WrongError(f"pytest gave code {int(code)}: {', '.join(map(str, failed[:3]))}")
