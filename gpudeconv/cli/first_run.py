"""Spare a small first job the wait for the compiler."""

from collections.abc import Iterable
from itertools import accumulate
from math import prod

from .. import io
from ..backends import backend_class
from ..batch.jobs import Job
from ..execution.choice import default_backend

_MOST_VALUES = 2_000_000  # NumPy takes a few seconds for so many, and compiling the kernels about twenty
_LEAST_VALUES = _MOST_VALUES // 32  # that a file counts as, for the work that does not depend on its size


def quickest_backend(sizes: Iterable[int]) -> str | None:
    """The backend that will be done soonest with images of so many values. None stands for the best one."""
    if backend_class(default_backend()).is_ready():
        return None
    totals = accumulate(max(size, _LEAST_VALUES) for size in sizes)
    return "numpy" if all(total <= _MOST_VALUES for total in totals) else None


def values_in(job: Job) -> int:
    """How many values a job's input has, from its header."""
    try:
        with io.reading(job.source, job.slices) as contents:
            return sum(prod(picture.values.shape) for picture in contents.pictures)
    except Exception:  # its own turn will say what is wrong with it
        return 0
