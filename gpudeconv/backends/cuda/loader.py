"""The one place where kernels are compiled and launched."""

from functools import cache
from typing import Any

import cupy
import numpy as np

from .sources import COMPILE_OPTIONS, THREADS, instance, kernel_files, source_of


@cache
def compiled(kernel: str, itemsize: int, device: int) -> Any:
    """Only what is launched is compiled."""
    file = next(file for file, kernels in kernel_files().items() if kernel in kernels)
    name = instance(kernel, itemsize)
    return cupy.RawModule(code=source_of(file), options=COMPILE_OPTIONS, name_expressions=[name]).get_function(name)


def launch(kernel: str, dtype: np.dtype, device: int, blocks: int, shared_values: int, *arguments: Any) -> None:
    """Run a kernel on the current stream. CuPy checks no argument, so numbers get their widths here."""
    widths: dict[type, Any] = {int: np.int64, bool: np.int64, float: dtype.type, np.float64: dtype.type}
    typed = tuple([widths[kind](value) if (kind := type(value)) in widths else value for value in arguments])
    compiled(kernel, dtype.itemsize, device)((blocks,), (THREADS,), typed, shared_mem=shared_values * dtype.itemsize)
