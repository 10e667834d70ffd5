"""Choose a backend, importing only the one that is chosen."""

import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple

from ..errors import BackendUnavailableError, require_choice, warn
from .protocol import Backend


class _Listing(NamedTuple):
    """Where a backend's class is, and how to get its library."""

    module: str
    class_name: str
    install_command: str


_LISTINGS = {
    "numpy": _Listing(f"{__name__}.numpy_backend", "NumpyBackend", "pip install numpy scipy"),
    "numba": _Listing(f"{__name__}.cpu.backend", "NumbaBackend", "pip install numba"),
    "torch": _Listing(
        f"{__name__}.torch_backend", "TorchBackend", "pip install torch ptwt, or the extra gpudeconv[torch]"
    ),
    "cupy": _Listing(
        f"{__name__}.cuda.backend", "CupyBackend", "pip install 'cupy-cuda13x[ctk]' (cupy-cuda12x for CUDA 12)"
    ),
}
BACKENDS = tuple(_LISTINGS)


def backend_class(name: str) -> type[Backend]:
    """The class of a backend that works here, or an error with the command that installs it."""
    require_choice("backend", name, BACKENDS)
    listing = _LISTINGS[name]
    try:
        backend: type[Backend] = getattr(import_module(listing.module), listing.class_name)
        backend.probe()
    except Exception as error:  # a broken CUDA or LLVM stack raises errors of many kinds
        lines = str(error).strip().splitlines()
        cause = lines[0] if lines else type(error).__name__
        advice = "It needs an NVIDIA GPU with its driver, and" if name == "cupy" else "Install it with"
        raise BackendUnavailableError(
            f"the {name} backend is not usable ({cause}). {advice}: {listing.install_command}"
        ) from error
    return backend


@cache
def is_usable(name: str) -> bool:
    """Whether a backend works here."""
    try:
        backend_class(name)
    except BackendUnavailableError:
        return False
    return True


def loaded_backends() -> list[type[Backend]]:
    """The classes of the backends that have been imported so far. This imports none."""
    classes = [getattr(sys.modules.get(listing.module), listing.class_name, None) for listing in _LISTINGS.values()]
    return [backend for backend in classes if backend is not None]


@cache
def best_backend() -> str:
    """The fastest backend that can run here. `execution.choice` also asks whether a GPU gives right results."""
    return "cupy" if _works_or_warns("cupy", "CuPy") else best_host_backend()


@cache
def best_host_backend() -> str:
    """The fastest backend that can run here without a GPU."""
    return "numba" if _works_or_warns("numba", "Numba") else "numpy"


def _works_or_warns(name: str, label: str) -> bool:
    """Whether a backend works here, with a warning if it does not although its library is installed."""
    try:
        backend_class(name)
    except BackendUnavailableError as error:
        if _is_installed(name):
            warn(UserWarning(f"{label} is installed but unusable, so a slower backend runs: {error}"))
        return False
    return True


def _is_installed(library: str) -> bool:
    """Whether Python can find a library. A None in `sys.modules` bars its import, and counts as its absence."""
    if library in sys.modules:
        return sys.modules[library] is not None
    return find_spec(library) is not None
