"""Spare small first jobs the wait for the compiler."""

from collections.abc import Iterable
from itertools import accumulate

from ..backends import backend_class
from .choice import default_backend

_MOST_VALUES = 2_000_000  # NumPy takes a few seconds for so many, and compiling the kernels about twenty
_LEAST_VALUES = _MOST_VALUES // 32  # that an image counts as, for the work that does not depend on its size
_spared: list[int] = []  # the sizes of this process's calls that went without the kernels


def quickest_backend(sizes: Iterable[int]) -> str | None:
    """The backend that will be done soonest with images of so many values. None stands for the best one."""
    if backend_class(default_backend()).is_ready():
        return None
    totals = accumulate(max(size, _LEAST_VALUES) for size in sizes)
    return "numpy" if all(total <= _MOST_VALUES for total in totals) else None


def backend_for_call(size: int) -> str:
    """The backend for one of a program's calls. Once they add up to a large job, it is worth compiling for them."""
    if quickest_backend([*_spared, size]):
        _spared.append(size)
        return "numpy"
    return default_backend()
