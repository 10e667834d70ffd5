"""List the backends, and check each one's kernels and whole restorations against the reference."""

import argparse
import os
import platform
import warnings
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np

from .._version import __version__
from ..api import Deconvolver
from ..backends import BACKENDS, backend_class
from ..backends.protocol import Backend
from ..errors import BackendUnavailableError
from ..execution.choice import default_backend
from ..methods import METHODS

_SHAPES = ((90,), (48, 100), (8, 12, 20))
_FRAME = 48, 64
_TOLERANCE = 1e-3  # of the result's deviation; rounding moves a hard threshold now and then
_FEW = {"iterations": 4, "tol": 0}
_CASES: dict[str, dict[str, Any]] = {
    "auto": {"scene": "natural"},
    "compact light": {"scene": "stars"},
    **{
        name: {"method": name, **(_FEW if "tol" in own.specs() else {})}
        for name, own in METHODS.items()
        if name != "auto"
    },
    "igmm": {"method": "igmm", "iterations": 1, "spins": 2},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=BACKENDS, help="check this one only, and fail if it is unusable")


def run(arguments: argparse.Namespace) -> int:
    print(f"gpudeconv {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    failed = False
    for name in [arguments.backend] if arguments.backend else BACKENDS:
        try:
            passed, verdict = _examine(name)
        except BackendUnavailableError as error:
            verdict = f"absent: {error}"
            failed |= bool(arguments.backend)
        else:
            failed |= not passed
        print(f"{name:6} {verdict}", flush=True)
    if not arguments.backend:
        with warnings.catch_warnings(action="ignore"):  # the lines above have said what is wrong
            print(f"default for files and NumPy arrays: {default_backend()}")
    return int(failed)


def _examine(name: str) -> tuple[bool, str]:
    from ..backends.conformance import CHECKS, TOLERANCE, largest_error

    kind, version = backend_class(name), getattr(import_module(name), "__version__", "")
    backend = kind(np.float32)
    details = [backend.described()] * (name != "numpy")
    try:
        error, check = max((largest_error(backend, check, shape), check) for check in CHECKS for shape in _SHAPES)
        faults = [f"{check} is off by {error:.1e}"] * (error > TOLERANCE[backend.dtype])
        for case, errors, fault in _restorations(backend) if name != "numpy" else ():
            details.append(f"{case:16}{errors}")
            faults += [f"{case} {fault}"] * bool(fault)
    except Exception as error_:  # a faulty driver or compiler is what this command is for
        faults = [f"{type(error_).__name__}: {' '.join(str(error_).split())}"]
    if faults:
        verdict = f"FAILED ({version}): {'; '.join(faults)}; choose another with --backend"
    else:
        verdict = f"ok ({version}): " + ("the reference" if name == "numpy" else f"within {error:.0e} of the reference")
    return not faults, "\n       ".join([verdict, *details])


def _restorations(backend: Backend) -> Iterator[tuple[str, str, str]]:
    """Each case with its errors against NumPy, and what is wrong with it if anything is."""
    from .throughput import aerial_case

    frames, psf, _ = aerial_case(_FRAME)
    image = (100 * np.stack([frames, frames[::-1, ::-1]])).clip(0).astype(np.uint16)
    for case, options in _CASES.items():
        with warnings.catch_warnings(action="ignore"):
            wanted = Deconvolver(psf, backend="numpy", **options).run(image).image
            results, fault = _by_each_way(backend, Deconvolver(psf, backend=backend.name, **options), image)
        errors = {way: float(np.std(own - wanted) / np.std(wanted)) for way, own in results.items()}
        fault = fault or ("" if all(own <= _TOLERANCE for own in errors.values()) else "differs from NumPy's result")
        yield case, ", ".join(f"{error:.0e} {way}".strip() for way, error in errors.items()), fault


def _by_each_way(backend: Backend, plan: Deconvolver, image: np.ndarray) -> tuple[dict[str, np.ndarray], str]:
    if backend.name != "cupy":
        return {"": plan.run(image).image}, ""
    graphs = import_module("gpudeconv.backends.cuda.graphs")
    if (switch := os.environ.get(graphs.SWITCH)) == "0":
        return {"without graphs, which are turned off": plan.run(image).image}, ""
    os.environ[graphs.SWITCH] = "0"
    try:
        results = {"without graphs": plan.run(image).image}
    finally:
        os.environ.pop(graphs.SWITCH) if switch is None else os.environ.update({graphs.SWITCH: switch})
    before, interrupted = graphs.Graphs.proven, graphs.Graphs.interrupted
    replayed = [plan.run(image).image for _ in range(3)][-1]
    results[f"with {graphs.Graphs.proven - before} graphs"] = replayed
    if graphs.failures:
        return results, f"has no graphs after {graphs.failures[0]}"
    return results, "had a capture invalidated" if graphs.Graphs.interrupted > interrupted else ""
