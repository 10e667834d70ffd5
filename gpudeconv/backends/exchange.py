"""Bring a caller's arrays into a backend."""

from collections.abc import Iterable
from importlib import import_module

from ..arrays.libraries import NativeArray, host_copy, library_of, needs_gradient, torch_dtype
from ..arrays.types import Array
from . import is_usable
from .calls import ToDevice
from .protocol import Backend

_FUSED_BACKEND_FOR_DEVICE = {"cpu": "numba", "cuda": "cupy"}


def fused_backend_for(image: NativeArray, psfs: Iterable[NativeArray]) -> str | None:
    """The fastest backend that can work directly on a tensor's memory, or None if PyTorch must do the work."""
    if any(library_of(array) == "torch" and _needs_torch(array) for array in (image, *psfs)):
        return None
    name = _FUSED_BACKEND_FOR_DEVICE.get(image.device.type)
    return name if name and is_usable(name) else None


def _needs_torch(tensor: NativeArray) -> bool:
    """Whether a derivative must pass through a tensor, or it is of a kind that only PyTorch can read."""
    torch = import_module("torch")
    is_subclass = type(tensor) not in (torch.Tensor, torch.nn.Parameter)
    if is_subclass or torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        return True
    return needs_gradient(tensor) or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def bring_in(backend: Backend, array: NativeArray) -> Array:
    """The values as an array of the backend's, without passing the host where both live on one GPU."""
    library = library_of(array)
    if library == "torch" and backend.name == "cupy" and array.is_cuda:
        tensor = array.detach().to(torch_dtype(backend.dtype))
        return backend.asarray(backend.xp.from_dlpack(tensor))
    return backend.asarray(array if library == backend.name else host_copy(array))


def sent_in(backend: Backend, array: NativeArray) -> Array | ToDevice:
    """The values as an argument for a replay: a marker if they are NumPy's, and else as `bring_in` gives them."""
    return ToDevice(array) if library_of(array) == "numpy" else bring_in(backend, array)
