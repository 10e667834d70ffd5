"""The one place where kernels are compiled and launched."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import cupy
import numpy as np

from ...arrays.types import Array
from .sources import COMPILE_OPTIONS, THREADS, instance, kernel_files, source_of

KernelArgument: TypeAlias = Array | int | float | None
"""A contiguous device array, a number, or None for a null pointer."""


@cache
def compiled(kernel: str, itemsize: int, device: int) -> Callable[..., None]:
    """One kernel in one precision, compiled when it is first asked for. The device must be the current one."""
    file = next(file for file, kernels in kernel_files().items() if kernel in kernels)
    name = instance(kernel, itemsize)
    return cupy.RawModule(code=source_of(file), options=COMPILE_OPTIONS, name_expressions=[name]).get_function(name)


def launch(
    kernel: str, dtype: np.dtype, device: int, blocks: int, shared_values: int, *arguments: KernelArgument
) -> None:
    """Queue a kernel on the current stream. CuPy checks no argument, so numbers get their widths here."""
    widths: dict[type, Any] = {int: np.int64, bool: np.int64, float: dtype.type, np.float64: dtype.type}
    typed = [widths[type(value)](value) if type(value) in widths else value for value in arguments]
    function = compiled(kernel, dtype.itemsize, device)
    function((blocks,), (THREADS,), tuple(typed), shared_mem=shared_values * dtype.itemsize)
