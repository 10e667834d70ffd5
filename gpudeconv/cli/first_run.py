"""Spare a small first job the wait for the compiler."""

from collections.abc import Iterable
from math import prod

from .. import io
from ..backends import backend_class
from ..batch.jobs import Job
from ..execution.choice import default_backend

# NumPy takes a few seconds for so many values, and compiling the kernels about twenty.
_MOST_VALUES, _MOST_FILES = 2_000_000, 32


def quickest_backend(sizes: Iterable[int]) -> str | None:
    """For images of so many values. None stands for the best one."""
    if backend_class(default_backend()).is_ready():
        return None
    left = _MOST_VALUES
    return "numpy" if all((left := left - max(size, _MOST_VALUES // _MOST_FILES)) >= 0 for size in sizes) else None


def values_in(job: Job) -> int:
    try:
        with io.reading(job.source, job.slices) as contents:
            return sum(prod(picture.values.shape) for picture in contents.pictures)
    except Exception:  # its own turn will say what is wrong with it
        return 0
