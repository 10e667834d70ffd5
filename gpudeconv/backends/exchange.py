"""Bring a caller's arrays into a backend."""

from importlib import import_module
from typing import Any

from ..arrays.libraries import host_copy, library_of, needs_gradient
from ..arrays.types import Array
from . import is_usable
from .calls import ToDevice
from .protocol import Backend


def fused_backend_for(image: Array, psfs: Any) -> str | None:
    """The fastest backend that can work on a tensor's own memory, unless a derivative must pass or only PyTorch can."""
    torch = import_module("torch")
    for own in (image, *psfs):
        if library_of(own) == "torch":
            wrapped = torch._C._functorch.is_functorch_wrapped_tensor
            if type(own) not in (torch.Tensor, torch.nn.Parameter) or wrapped(own):
                return None
            if needs_gradient(own) or torch.autograd.forward_ad.unpack_dual(own).tangent is not None:
                return None
    name = {"cpu": "numba", "cuda": "cupy"}.get(image.device.type)
    return name if name and is_usable(name) else None


def bring_in(backend: Backend, array: Array) -> Array:
    """The values as the backend's own array, without passing the host where both live on one GPU."""
    library = library_of(array)
    if library == "torch" and backend.name == "cupy" and array.is_cuda:
        return backend.asarray(
            backend.xp.from_dlpack(array.detach().to(getattr(import_module("torch"), backend.dtype.name)))
        )
    return backend.asarray(array if library == backend.name else host_copy(array))


def sent_in(backend: Backend, array: Array) -> Array | ToDevice:
    """`bring_in`, as an argument for a replay."""
    return ToDevice(array) if library_of(array) == "numpy" else bring_in(backend, array)
