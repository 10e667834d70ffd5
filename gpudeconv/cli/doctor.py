"""List the backends, and check each one's kernels and whole restorations against the reference."""

import argparse
import os
import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .._version import __version__
from ..api import Deconvolver
from ..backends import BACKENDS, backend_class
from ..backends.protocol import Backend
from ..errors import BackendUnavailableError
from ..execution.choice import default_backend
from ..methods import METHODS

_SHAPES = ((90,), (48, 100), (8, 12, 20))  # for the kernels
_FRAME = 48, 64  # for the restorations
_TOLERANCE = 1e-3  # of the result's deviation; rounding moves a hard threshold now and then
_RUNS = 3  # plain, captured as graphs, and replayed
_BRIEFLY = {"iterations": 4, "tol": 0}
_CASES: dict[str, dict[str, Any]] = {
    "auto": {"scene": "natural"},
    "compact light": {"scene": "stars"},
    **{
        name: {"method": name, **(_BRIEFLY if "tol" in method.specs() else {})}
        for name, method in METHODS.items()
        if name != "auto"
    },
    "igmm": {"method": "igmm", "iterations": 1, "spins": 2},
}


class _Trial(NamedTuple):
    """One case on one backend."""

    results: dict[str, np.ndarray]  # by the way in which they were run
    fault: str | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=BACKENDS, help="check this one only, and fail if it is unusable")


def run(arguments: argparse.Namespace) -> int:
    print(f"gpudeconv {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    all_passed = True
    for name in [arguments.backend] if arguments.backend else BACKENDS:
        try:
            passed, verdict = _examine(name)
        except BackendUnavailableError as error:
            passed = not arguments.backend
            verdict = f"absent: {error}"
        all_passed &= passed
        print(f"{name:6} {verdict}", flush=True)
    if not arguments.backend:
        with warnings.catch_warnings(action="ignore"):  # the lines above have said what is wrong
            print(f"default for files and NumPy arrays: {default_backend()}")
    return 0 if all_passed else 1


def _examine(name: str) -> tuple[bool, str]:
    """Whether a backend is sound, and the lines that say so."""
    from ..backends.conformance import CHECKS, TOLERANCE, largest_error

    backend = backend_class(name)(np.float32)
    version = getattr(import_module(name), "__version__", "")
    is_reference = name == "numpy"
    details = [] if is_reference else [backend.described()]
    faults = []
    try:
        error, check = max((largest_error(backend, check, shape), check) for check in CHECKS for shape in _SHAPES)
        if error > TOLERANCE[backend.dtype]:
            faults.append(f"{check} is off by {error:.1e}")
        for case in () if is_reference else _CASES:
            errors, fault = _compared(backend, case)
            details.append(f"{case:16}{errors}")
            if fault:
                faults.append(f"{case} {fault}")
    except Exception as failure:  # a faulty driver or compiler is what this command is for
        faults = [f"{type(failure).__name__}: {' '.join(str(failure).split())}"]
    if faults:
        verdict = f"FAILED ({version}): {'; '.join(faults)}; choose another with --backend"
    elif is_reference:
        verdict = f"ok ({version}): the reference"
    else:
        verdict = f"ok ({version}): within {error:.0e} of the reference"
    return not faults, "\n       ".join([verdict, *details])


def _compared(backend: Backend, case: str) -> tuple[str, str | None]:
    """A case's errors against NumPy's result, and what is wrong with it if anything is."""
    from .throughput import aerial_case

    frame, psf, _ = aerial_case(_FRAME)
    frames = (100 * np.stack([frame, frame[::-1, ::-1]])).clip(0).astype(np.uint16)
    with warnings.catch_warnings(action="ignore"):
        wanted = Deconvolver(psf, backend="numpy", **_CASES[case]).run(frames).image
        plan = Deconvolver(psf, backend=backend.name, **_CASES[case])
        trial = _on_a_gpu(plan, frames) if backend.name == "cupy" else _Trial({"": plan.run(frames).image})
    errors = {way: float(np.std(result - wanted) / np.std(wanted)) for way, result in trial.results.items()}
    fault = trial.fault
    if not fault and not all(error <= _TOLERANCE for error in errors.values()):
        fault = "differs from NumPy's result"
    return ", ".join(f"{error:.0e} {way}".strip() for way, error in errors.items()), fault


def _on_a_gpu(plan: Deconvolver, frames: np.ndarray) -> _Trial:
    """Without CUDA graphs, and then with them."""
    graphs = import_module("gpudeconv.backends.cuda.graphs")
    if os.environ.get(graphs.SWITCH) == "0":
        return _Trial({"without graphs, which are turned off": plan.run(frames).image})
    with _set_meanwhile(graphs.SWITCH, "0"):
        results = {"without graphs": plan.run(frames).image}
    proven_before = graphs.Graphs.proven
    interrupted_before = graphs.Graphs.interrupted
    for _ in range(_RUNS):
        replayed = plan.run(frames).image
    results[f"with {graphs.Graphs.proven - proven_before} graphs"] = replayed
    if graphs.failures:
        return _Trial(results, f"has no graphs after {graphs.failures[0]}")
    if graphs.Graphs.interrupted > interrupted_before:
        return _Trial(results, "had a capture invalidated")
    return _Trial(results)


@contextmanager
def _set_meanwhile(variable: str, value: str) -> Iterator[None]:
    before = os.environ.get(variable)
    os.environ[variable] = value
    try:
        yield
    finally:
        if before is None:
            del os.environ[variable]
        else:
            os.environ[variable] = before
