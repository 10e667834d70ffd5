"""The one place where kernels are compiled and launched."""

from functools import cache
from typing import Any

import cupy
import numpy as np

from .sources import COMPILE_OPTIONS, THREADS, instance, kernel_files, source_of


@cache
def _module(file: str, itemsize: int, device: int) -> Any:
    names = [instance(kernel, itemsize) for kernel in kernel_files()[file]]
    return cupy.RawModule(code=source_of(file), options=COMPILE_OPTIONS, name_expressions=names)


@cache
def _function(kernel: str, itemsize: int, device: int) -> Any:
    file = next(file for file, kernels in kernel_files().items() if kernel in kernels)
    return _module(file, itemsize, device).get_function(instance(kernel, itemsize))


def launch(kernel: str, dtype: np.dtype, device: int, blocks: int, shared_values: int, *arguments: Any) -> None:
    """Run a kernel on the current stream. CuPy checks no argument, so numbers get their widths here."""
    typed = tuple(
        np.int64(value) if isinstance(value, int) else dtype.type(value) if isinstance(value, float) else value
        for value in arguments
    )
    _function(kernel, dtype.itemsize, device)((blocks,), (THREADS,), typed, shared_mem=shared_values * dtype.itemsize)
