"""List the backends, and check each one's kernels against the reference."""

import argparse
import platform
from importlib import import_module

import numpy as np

from .._version import __version__
from ..backends import BACKENDS, backend_class
from ..errors import BackendUnavailableError

_SHAPES = ((90,), (48, 100), (8, 12, 20))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=BACKENDS, help="check this one only, and fail if it is unusable")


def run(arguments: argparse.Namespace) -> int:
    print(f"gpudeconv {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    working, failed = [], False
    for name in [arguments.backend] if arguments.backend else BACKENDS:
        try:
            passed, verdict = _examine(name)
        except BackendUnavailableError as error:
            passed, verdict = False, f"absent: {error}"
            failed |= bool(arguments.backend)
        else:
            failed |= not passed
        working += [name] * passed
        print(f"{name:6} {verdict}", flush=True)
    if not arguments.backend and (default := [name for name in ("cupy", "numba", "numpy") if name in working]):
        print(f"default for files and NumPy arrays: {default[0]}")
    return int(failed)


def _examine(name: str) -> tuple[bool, str]:
    from ..backends.conformance import CHECKS, TOLERANCE, largest_error

    backend = backend_class(name)(np.float32)
    version = getattr(import_module(name), "__version__", "")
    try:
        error, check = max((largest_error(backend, check, shape), check) for check in CHECKS for shape in _SHAPES)
    except Exception as fault:  # a faulty driver or compiler is what this command is for
        return False, f"FAILED ({version}): {type(fault).__name__}: {' '.join(str(fault).split())}"
    if error > TOLERANCE[backend.dtype]:
        return False, f"FAILED ({version}): {check} is off by {error:.1e}; choose another with --backend"
    return True, f"ok ({version}): " + ("the reference" if name == "numpy" else f"within {error:.0e} of the reference")
