"""Work on a caller's array in its own library and on its own device: NumPy, PyTorch, CuPy or Dask."""

import sys
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import numpy as np

from ..errors import UsageError
from .types import Array, Shape

_FEW_CHANNELS = 4


def library_of(array: Any) -> str:
    """'torch', 'cupy' or 'numpy'. A library that was never imported cannot have made the array."""
    if isinstance(array, np.ndarray):
        return "numpy"
    for library, kind in (("torch", "Tensor"), ("cupy", "ndarray")):
        if isinstance(array, getattr(sys.modules.get(library), kind, ())):
            return library
    return "numpy"


def is_lazy(values: Any) -> bool:
    return isinstance(values, getattr(sys.modules.get("dask.array"), "Array", ()))


def as_array(values: Any, what: str) -> Array:
    """Leave tensors, device arrays and Dask arrays alone, and make anything else a NumPy array of real numbers."""
    if library_of(values) == "numpy" and not is_lazy(values):
        try:
            values = np.asanyarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
        except ValueError as error:
            raise UsageError(f"the {what} must be an array of numbers: {error}") from None
    real = not values.is_complex() if library_of(values) == "torch" else values.dtype.kind in "biuf"
    if not real:
        raise UsageError(f"the {what} must be an array of real numbers, not of {values.dtype}")
    return values


def host_copy(array: Array) -> np.ndarray:
    """Any array's values on the host. A NumPy array is returned as it is."""
    match library_of(array):
        case "torch":
            array = array.detach().resolve_neg().cpu()
            return (array.float() if array.is_floating_point() and array.element_size() < 4 else array).numpy()
        case "cupy":
            return array.get()
    return np.asarray(array)


def precision_of(array: Array) -> np.dtype:
    """float64 for float64 and wider, else float32."""
    if library_of(array) == "torch":
        return np.dtype(np.float64 if array.is_floating_point() and array.element_size() == 8 else np.float32)
    return np.dtype(np.float64 if array.dtype.kind == "f" and array.dtype.itemsize >= 8 else np.float32)


def needs_gradient(array: Array) -> bool:
    return library_of(array) == "torch" and array.requires_grad and import_module("torch").is_grad_enabled()


def device_of(array: Array) -> AbstractContextManager[Any]:
    """The context in which to work on an array. CuPy works on the thread's current device, wherever the array is."""
    return import_module("cupy").cuda.Device(array.device.id) if library_of(array) == "cupy" else nullcontext()


def stacked(arrays: list[Array], axis: int = 0) -> Array:
    """Arrays of one library, joined along an axis."""
    return arrays[0] if len(arrays) == 1 else import_module(library_of(arrays[0])).concatenate(arrays, axis)


def part_of(array: Any, index: tuple[slice, ...]) -> Array:
    """A part of anything that can be sliced, ready to be `stacked` and `taken` from. It stays on its device."""
    part = array[index]
    match library_of(part):
        case "torch":  # which can do little with unsigned integers
            return part.detach().to(getattr(import_module("torch"), precision_of(part).name))
        case "cupy":
            return part
    return np.asarray(part)


def taken(array: Array, indices: np.ndarray, axis: int) -> Array:
    """Gather along one axis by host indices, on the array's own device."""
    library = import_module(library_of(array))
    if library_of(array) == "torch":
        return array.index_select(axis, library.as_tensor(indices, device=array.device))
    return library.take(array, library.asarray(indices), axis)


def empty_beside(like: Array, shape: Shape, dtype: np.dtype) -> Array:
    """A new array in the library and on the device of `like`."""
    match library_of(like):
        case "torch":
            return like.new_empty(shape, dtype=getattr(import_module("torch"), dtype.name))
        case "cupy":
            with like.device:
                return import_module("cupy").empty(shape, dtype=dtype)
    return np.empty(shape, dtype)


def write_into(target: Array, index: Any, values: Array) -> None:
    """Put a backend's array in part of an array of any library."""
    if library_of(target) == "torch" and library_of(values) == "numpy" and target.device.type == "cpu":
        target = target.numpy()  # PyTorch's own threads would go on spinning beside the kernels
    if library_of(target) == library_of(values) == "numpy" and values.ndim > 1 and values.shape[-1] <= _FEW_CHANNELS:
        for channel in range(values.shape[-1]):  # NumPy would run its inner loop along so short an axis
            target[index][..., channel] = values[..., channel]
    elif library_of(target) == "cupy":
        with target.device:
            target[index] = _beside(values, target)
    else:
        target[index] = _beside(values, target)
        if library_of(values) == "cupy" and library_of(target) == "torch":  # CuPy's pool does not know that stream
            import_module("torch").cuda.current_stream(target.device).synchronize()


def _beside(result: Array, like: Array) -> Array:
    """A backend's array in the library and on the device of `like`."""
    library = library_of(like)
    if library == library_of(result):
        return result
    if library == "torch":
        return import_module("torch").from_dlpack(result).to(like.device)
    if library == "cupy":
        return import_module("cupy").asarray(host_copy(result))
    return host_copy(result)
