"""Read an array from a file of named variables: MATLAB's .mat, or NumPy's .npz."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .picture import Contents, FileError, Picture, unknown_axes

_USUAL_NAMES = ("psf", "kernel")


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open the file's only array of numbers, or else the one that is named as a PSF usually is."""
    arrays = {
        name: variable
        for name, variable in _variables(path).items()
        if isinstance(variable, np.ndarray) and variable.dtype.kind in "biuf" and variable.size > 1
    }
    candidates = [name for name in arrays if name.lower() in _USUAL_NAMES] or list(arrays)
    if len(candidates) != 1:
        raise FileError(
            f"it must hold one array of numbers, or one named psf, but it has {', '.join(arrays) or 'none'}"
        )
    (chosen,) = candidates
    values = arrays[chosen]
    notes = []
    if len(arrays) > 1:
        notes.append(f"of its arrays, only {chosen} was read")
    if path.suffix.lower() == ".mat" and values.ndim == 3:
        values = np.moveaxis(values, 2, 0)
        notes.append("its third axis was taken for depth, as MATLAB's stacks have it")
    yield Contents([Picture(values, unknown_axes(values.ndim), notes=notes)])


def _variables(path: Path) -> Mapping[str, object]:
    """Load all of a file's variables, by name."""
    if path.suffix.lower() == ".npz":
        with np.load(path) as archive:
            return dict(archive)
    from scipy.io import loadmat

    try:
        return loadmat(path, appendmat=False)
    except NotImplementedError:  # SciPy's answer to version 7.3
        return _hdf5_variables(path)


def _hdf5_variables(path: Path) -> dict[str, np.ndarray]:
    """Load all but the texts of a MATLAB 7.3 file, which is HDF5 with each array's axes reversed."""
    try:
        import h5py
    except ImportError:
        raise FileError("a MATLAB 7.3 file needs a package that is missing: pip install h5py") from None
    with h5py.File(path) as file:
        return {
            name: variable[...].T
            for name, variable in file.items()
            if isinstance(variable, h5py.Dataset) and variable.attrs.get("MATLAB_class") != b"char"
        }
