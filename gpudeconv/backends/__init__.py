"""Choose a backend, importing only the one that is chosen."""

import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec

from ..errors import BackendUnavailableError, require_choice, warn
from .protocol import Backend

_BACKENDS = {
    "numpy": ("numpy_backend", "NumpyBackend", "pip install numpy scipy"),
    "numba": ("cpu.backend", "NumbaBackend", "pip install numba"),
    "torch": ("torch_backend", "TorchBackend", "pip install torch ptwt, or the extra gpudeconv[torch]"),
    "cupy": ("cuda.backend", "CupyBackend", "pip install 'cupy-cuda13x[ctk]' (cupy-cuda12x for CUDA 12)"),
}
BACKENDS = tuple(_BACKENDS)


def backend_class(name: str) -> type[Backend]:
    """The class of a backend that works here, or an error with the command that installs it."""
    require_choice("backend", name, BACKENDS)
    module, kind, install = _BACKENDS[name]
    try:
        found: type[Backend] = getattr(import_module(f"{__name__}.{module}"), kind)
        found.probe()
    except Exception as error:  # a broken CUDA or LLVM stack raises errors of many kinds
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        needs = "It needs an NVIDIA GPU with its driver, and" if name == "cupy" else "Install it with"
        raise BackendUnavailableError(f"the {name} backend is not usable ({cause}). {needs}: {install}") from error
    return found


@cache
def is_usable(name: str) -> bool:
    try:
        return bool(backend_class(name))
    except BackendUnavailableError:
        return False


def loaded_backends() -> list[type[Backend]]:
    modules = ((sys.modules.get(f"{__name__}.{module}"), kind) for module, kind, _ in _BACKENDS.values())
    return [getattr(module, kind) for module, kind in modules if hasattr(module, kind)]


@cache
def best_backend() -> str:
    """The fastest backend that can run here. `execution.choice` also asks whether a GPU gives right results."""
    return "cupy" if _works_or_warns("cupy", "CuPy") else best_host_backend()


@cache
def best_host_backend() -> str:
    return "numba" if _works_or_warns("numba", "Numba") else "numpy"


def _works_or_warns(name: str, label: str) -> bool:
    """A library that is not installed at all is passed over in silence."""
    try:
        backend_class(name)
    except BackendUnavailableError as error:
        if sys.modules.get(name, True) is not None and (name in sys.modules or find_spec(name)):
            warn(UserWarning(f"{label} is installed but unusable, so a slower backend runs: {error}"))
        return False
    return True
