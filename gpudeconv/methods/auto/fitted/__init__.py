"""The constants that the scripts in `fitting/` wrote, as NumPy archives without pickles."""

from functools import cache
from pathlib import Path

import numpy as np

from ....arrays.types import Array
from ....backends.protocol import Backend
from ....caching import memoised


def path_of(name: str) -> Path:
    """The package's archive of that name, such as `auto_2d` or `plane_1`."""
    return Path(__file__).with_name(f"{name}.npz")


@cache
def constants(name: str) -> dict[str, np.ndarray]:
    """An archive's arrays on the host, in double precision. They are shared, and must not be changed."""
    with np.load(path_of(name)) as stored:
        return {key: stored[key].astype(np.float64) for key in stored.files}


@memoised
def on_device(backend: Backend, name: str) -> dict[str, Array]:
    """An archive's arrays on a backend's device, where they stay for as long as the backend lives."""
    return {key: backend.asarray(values) for key, values in constants(name).items()}
