"""Find and read the CUDA sources. This needs no CuPy."""

import hashlib
import re
from functools import cache
from pathlib import Path

COMPILE_OPTIONS = "--std=c++17", "--prec-div=false", "--prec-sqrt=false"
"""With these, division and roots in float32 take fewer instructions, and are good to two units in the last place."""

THREADS = 256
"""How many threads every block has, as `common.cuh` has it."""


def kernel_folder() -> Path:
    """The folder of the sources: inside the package when installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    installed = package / "kernels"
    return installed if (installed / "common.cuh").is_file() else package.parent / "kernels"


@cache
def kernel_files() -> dict[str, tuple[str, ...]]:
    """The kernels that each .cu file defines."""
    files = sorted(kernel_folder().glob("*.cu"))
    return {file.name: tuple(re.findall(r"__global__ void (\w+)", file.read_text("utf-8"))) for file in files}


def source_of(file: str) -> str:
    """A file with its headers pasted in, because CuPy's cache does not notice a header that has changed."""
    text = (kernel_folder() / file).read_text("utf-8")
    return re.sub(r'^#include "(.+)"$', lambda match: source_of(match[1]), text, flags=re.MULTILINE)


def sources_digest() -> str:
    """A hash of all the sources, which changes with any kernel."""
    return hashlib.sha256("".join(map(source_of, kernel_files())).encode()).hexdigest()


def instance(kernel: str, itemsize: int) -> str:
    """The C++ name of a kernel in one precision."""
    real_type = "float" if itemsize == 4 else "double"
    return f"{kernel}<{real_type}>"
