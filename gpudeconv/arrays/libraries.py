"""Work on a caller's array in the library and on the device that it came with: NumPy, PyTorch, CuPy or Dask."""

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np

from ..errors import UsageError
from .types import Array, Shape

NativeArray: TypeAlias = Any
"""An array of which more is used than the `Array` protocol has. PyTorch and CuPy have no types for the checker."""

Namespace: TypeAlias = Any
"""The functions of NumPy, CuPy or PyTorch, which by convention are called `xp`."""

_FEW_CHANNELS = 4  # so short a last axis is copied a channel at a time


def is_instance_of(value: object, module: str, class_name: str) -> bool:
    """`isinstance`, without importing the class. A library that was never imported cannot have made the value."""
    return isinstance(value, getattr(sys.modules.get(module), class_name, ()))


def library_of(array: object) -> str:
    """'torch' for a tensor, 'cupy' for an array of CuPy's, and 'numpy' for anything else."""
    if isinstance(array, np.ndarray):
        return "numpy"
    if is_instance_of(array, "torch", "Tensor"):
        return "torch"
    if is_instance_of(array, "cupy", "ndarray"):
        return "cupy"
    return "numpy"


def is_lazy(values: object) -> bool:
    """Whether the values are a Dask array."""
    return is_instance_of(values, "dask.array", "Array")


def as_lazy(values: np.ndarray, like: NativeArray) -> NativeArray:
    """Values as a Dask array, in the chunks of another."""
    return import_module("dask.array").from_array(values, like.chunks, name=False)


def as_array(values: Any, what: str) -> NativeArray:
    """Leave tensors, device arrays and Dask arrays alone, and make anything else a NumPy array.

    Values that are not real numbers raise an error, which calls them `what`.
    """
    if library_of(values) == "numpy" and not is_lazy(values):
        try:
            values = np.asanyarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
        except ValueError as error:
            raise UsageError(f"the {what} must be an array of numbers: {error}") from None
    is_real = not values.is_complex() if library_of(values) == "torch" else values.dtype.kind in "biuf"
    if not is_real:
        raise UsageError(f"the {what} must be an array of real numbers, not of {values.dtype}")
    return values


def host_copy(array: NativeArray) -> np.ndarray:
    """Any array's values on the host. A NumPy array is returned as it is."""
    match library_of(array):
        case "torch":
            tensor = array.detach().resolve_neg().cpu()
            if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16
                tensor = tensor.float()
            return tensor.numpy()
        case "cupy":
            return array.get()
    return np.asarray(array)


def precision_of(array: NativeArray) -> np.dtype:
    """The precision in which to work on an array: float64 for float64 and wider, and else float32."""
    if library_of(array) == "torch":
        is_wide = array.is_floating_point() and array.element_size() == 8
    else:
        is_wide = array.dtype.kind == "f" and array.dtype.itemsize >= 8
    return np.dtype(np.float64 if is_wide else np.float32)


def torch_dtype(dtype: np.dtype) -> Any:
    """PyTorch's counterpart of a NumPy type."""
    return getattr(import_module("torch"), dtype.name)


def needs_gradient(array: NativeArray) -> bool:
    """Whether autograd is recording what is done to an array."""
    return records_gradients(array) and array.requires_grad


def records_gradients(array: NativeArray) -> bool:
    """Whether an array is a tensor, and autograd is on."""
    return library_of(array) == "torch" and import_module("torch").is_grad_enabled()


def require_constant(array: NativeArray, name: str) -> None:
    """Refuse a tensor that asks for a gradient which it would not get."""
    if needs_gradient(array):
        raise UsageError(f"no gradient reaches {name}; detach it")


def require_untransformed() -> None:
    """Refuse to run under `torch.func`, whose tensors have no values that an estimate could read."""
    torch = sys.modules.get("torch")
    if torch is not None and torch._C._are_functorch_transforms_active():
        raise UsageError(
            "a restoration reads its image to estimate from it, which torch.func does not allow. For grad, use "
            "torch.autograd.grad; for jvp, torch.autograd.forward_ad; and for vmap, give it the whole batch, with "
            "gpudeconv.psf.Batch or gpudeconv.nn.Deconvolve for a kernel for each item"
        )


def without_gradients(array: NativeArray) -> AbstractContextManager[Any]:
    """The context in which autograd records nothing that is done to an array."""
    return import_module("torch").no_grad() if library_of(array) == "torch" else nullcontext()


def device_of(array: NativeArray) -> AbstractContextManager[Any]:
    """The context in which to work on an array. CuPy works on the thread's current device, wherever the array is."""
    if library_of(array) == "cupy":
        return import_module("cupy").cuda.Device(array.device.id)
    return nullcontext()


def stacked(arrays: Sequence[Array], axis: int = 0) -> NativeArray:
    """Arrays of one library, joined along an axis that they have. A single one is not copied."""
    if len(arrays) == 1:
        return arrays[0]
    return import_module(library_of(arrays[0])).concatenate(arrays, axis)


def part_of(array: Any, index: tuple[slice, ...]) -> NativeArray:
    """A part of anything that can be sliced, ready to be `stacked` and `taken` from. It stays on its device."""
    part = array[index]
    match library_of(part):
        case "torch":  # which can do little with unsigned integers
            return part.detach().to(torch_dtype(precision_of(part)))
        case "cupy":
            return part
    return np.asarray(part)


def taken(array: NativeArray, indices: np.ndarray, axis: int) -> NativeArray:
    """Gather along one axis by host indices, on the array's device."""
    library = import_module(library_of(array))
    if library_of(array) == "torch":
        return array.index_select(axis, library.as_tensor(indices, device=array.device))
    return library.take(array, library.asarray(indices), axis)


def empty_beside(like: NativeArray, shape: Shape, dtype: np.dtype) -> NativeArray:
    """A new array in the library and on the device of `like`."""
    match library_of(like):
        case "torch":
            return like.new_empty(shape, dtype=torch_dtype(dtype))
        case "cupy":
            with like.device:
                return import_module("cupy").empty(shape, dtype=dtype)
    return np.empty(shape, dtype)


def write_into(target: NativeArray, index: Any, values: Array) -> None:
    """Put a backend's array in part of an array of any library."""
    source_library = library_of(values)
    if library_of(target) == "torch" and source_library == "numpy" and target.device.type == "cpu":
        target = target.numpy()  # after a copy of PyTorch's, its threads would go on spinning beside the kernels
    target_library = library_of(target)

    if target_library == source_library == "numpy" and values.ndim > 1 and values.shape[-1] <= _FEW_CHANNELS:
        for channel in range(values.shape[-1]):  # NumPy would run its inner loop along so short an axis
            target[index][..., channel] = values[..., channel]
    elif target_library == "cupy":
        with target.device:
            target[index] = _moved_beside(values, target)
    else:
        target[index] = _moved_beside(values, target)
        if source_library == "cupy" and target_library == "torch":
            # CuPy's pool does not know PyTorch's stream, and could hand out the values before they are copied.
            import_module("torch").cuda.current_stream(target.device).synchronize()


def _moved_beside(values: Array, like: NativeArray) -> Array:
    """A backend's array in the library and on the device of `like`."""
    library = library_of(like)
    if library == library_of(values):
        return values
    if library == "torch":
        return import_module("torch").from_dlpack(values).to(like.device)
    if library == "cupy":
        return import_module("cupy").asarray(host_copy(values))
    return host_copy(values)
