"""A PSF that varies over the frame or with depth."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import BadZipFile, ZipFile

import numpy as np

from ..arrays.libraries import as_array, host_copy
from ..arrays.types import Shape
from ..errors import UsageError
from .psfs import check_psf, normalised, support

FIELD_FORMAT = 1


def hat_weights(positions: np.ndarray, places: Any) -> np.ndarray:
    """Each node's weight at each place: linear between nodes, and constant beyond the last."""
    return np.array([np.interp(places, positions, one) for one in np.eye(len(positions))])


class Field:
    """PSFs at a grid of nodes. A point between them is spread by their linear interpolation, so it keeps its flux.

    Parameters
    ----------
    psfs : array
        Of shape ``(*nodes, *psf)``. Each has its origin at index ``n // 2``, and is normalised to sum to 1.
    positions : sequence of arrays
        For each axis, the nodes' rising positions in pixels. Beyond the last node the PSF stays as it is there. Later
        axes may be left out, so that a stack's PSF can vary with depth alone.

    Examples
    --------
    >>> import gpudeconv as gd
    >>> psfs = [[gd.psf.gaussian(std, 15) for std in (1.0, 2.0)]]
    >>> field = gd.psf.Field(psfs, ([0], [0, 511]))
    >>> field.psfs.shape, field.at((100, 255.5)).shape
    ((1, 2, 15, 15), (15, 15))
    """

    def __init__(self, psfs: Any, positions: Sequence[Any]) -> None:
        values = np.array(host_copy(as_array(psfs, "field's PSFs")), np.float64)
        try:
            places = tuple(np.array(host_copy(own), np.float64, ndmin=1) for own in positions)
        except (TypeError, ValueError):
            raise UsageError(f"positions must hold the nodes' positions along each axis, not {positions!r}") from None
        nodes, rank = values.shape[: len(places)], values.ndim - len(places)
        if not 1 <= len(places) <= rank <= 3 or [own.shape for own in places] != [(n,) for n in nodes] or 0 in nodes:
            raise UsageError(
                f"the PSFs' shape {values.shape} must be the numbers of nodes and then a PSF's shape, but positions "
                f"has {[own.size for own in places]} nodes along its axes"
            )
        if not all(np.isfinite(own).all() and (np.diff(own) > 0).all() for own in places):
            raise UsageError("the nodes' positions must be finite, and rise along each axis")
        for node in np.ndindex(nodes):
            check_psf(values[node], suspicious=node == tuple(n // 2 for n in nodes))
            values[node] /= values[node].sum()
        self._set(values, places)

    def _set(self, psfs: np.ndarray, positions: tuple[np.ndarray, ...]) -> "Field":
        self._psfs, self._positions = psfs, positions
        for own in (psfs, *positions):
            own.flags.writeable = False
        return self

    @property
    def psfs(self) -> np.ndarray:
        """Of shape ``(*nodes, *psf)``, each summing to 1. It is read-only."""
        return self._psfs

    @property
    def positions(self) -> tuple[np.ndarray, ...]:
        """The nodes' positions in pixels, along each axis."""
        return self._positions

    def at(self, position: Sequence[float]) -> np.ndarray:
        """The PSF of a point at a position in pixels, such as ``(y, x)``."""
        places, count = np.atleast_1d(np.asarray(position, float)), len(self.positions)
        if places.ndim > 1 or not count <= len(places) <= self.psfs.ndim - count or not np.isfinite(places).all():
            raise UsageError(f"a position in this field is {count} finite numbers, not {position!r}")
        return mixed(self, list(map(hat_weights, self.positions, places)))

    def save(self, file: str | PathLike[str] | BinaryIO) -> None:
        """Write a NumPy archive, which `load` and the command's ``--psf`` read. Its name should end in ``.npz``."""
        if isinstance(file, str | PathLike):
            with Path(file).open("wb") as opened:  # NumPy would change the name
                return self.save(opened)
        positions: dict[str, Any] = {f"positions_{axis}": own for axis, own in enumerate(self.positions)}
        return np.savez_compressed(file, gpudeconv_field=FIELD_FORMAT, psfs=self.psfs, **positions)

    @classmethod
    def load(cls, file: str | PathLike[str] | BinaryIO) -> "Field":
        """Read what `save` wrote."""
        try:
            with np.load(file) as archive:
                version, psfs = int(archive["gpudeconv_field"]), archive.get("psfs")
                count = sum(name.startswith("positions_") for name in archive)
                positions = [archive[f"positions_{axis}"] for axis in range(count)]
        except (KeyError, TypeError, ValueError, EOFError, BadZipFile):
            raise UsageError(f"{file} is not a field of PSFs that gpudeconv saved") from None
        if version > FIELD_FORMAT:
            raise UsageError(f"{file} is a field in format {version}, which needs a later gpudeconv")
        return cls(psfs, positions)

    def __repr__(self) -> str:
        count = len(self.positions)
        return f"<Field of {self.psfs.shape[:count]} PSFs of shape {self.psfs.shape[count:]}>"


def is_saved_field(path: Path) -> bool:
    with suppress(BadZipFile), ZipFile(path) as archive:
        return "gpudeconv_field.npy" in archive.namelist()
    return False


def mixed(field: Field, shares: Sequence[np.ndarray]) -> np.ndarray:
    """The PSF with the nodes' shares along each axis."""
    return reduce(lambda psfs, own: np.einsum("n,n...", own, psfs), shares, field.psfs)


def unchecked(psfs: np.ndarray, positions: Sequence[np.ndarray]) -> Field:
    return object.__new__(Field)._set(psfs, tuple(positions))


def as_applied(field: Field) -> Field:
    """With nodes along every axis, and without the outskirts that no PSF needs."""
    count = len(field.positions)
    missing = field.psfs.ndim - 2 * count
    psfs = field.psfs[(slice(None),) * count + support(abs(field.psfs).max(tuple(range(count))))]
    psfs = psfs / psfs.sum(tuple(range(count, psfs.ndim)), keepdims=True)
    return unchecked(psfs[*[slice(None)] * count, *[None] * missing], [*field.positions, *np.zeros((missing, 1))])


def within(field: Field, start: Shape, shape: Shape) -> Field:
    """The nodes that bear on a window, with their positions measured from its start."""
    kept, positions = [], []
    for places, first, n in zip(field.positions, start, shape):
        used = np.flatnonzero(hat_weights(places, np.arange(first, first + n)).any(1))
        kept.append(used)
        positions.append(places[used] - first)
    return unchecked(field.psfs[np.ix_(*kept)], positions)


def each_psf(field: Field) -> np.ndarray:
    return field.psfs.reshape(-1, *field.psfs.shape[len(field.positions) :])


def sliced(field: Field, plane: int) -> Field:
    """One plane of each of a stack's PSFs, at its first nodes in depth."""
    psfs = field.psfs[0, :, :, plane]
    return unchecked(psfs / psfs.sum((2, 3), keepdims=True), field.positions[1:])


def with_psfs(field: Field, psfs: Sequence[np.ndarray]) -> Field:
    """The same nodes with other PSFs, in the order of `each_psf`."""
    nodes = field.psfs.shape[: len(field.positions)]
    return unchecked(np.reshape(list(map(normalised, psfs)), (*nodes, *psfs[0].shape)), field.positions)


def envelope(field: Field) -> np.ndarray:
    """The even PSF that passes as much of each frequency as any of the field's does. What it stops, all do."""
    return _even_psf(field, lambda power: power.max(0))


def of_mean_power(field: Field) -> np.ndarray:
    """The even PSF under which a scene has the same power spectrum as under the field."""
    return _even_psf(field, lambda power: power.mean(0))


def _even_psf(field: Field, reduced: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    psfs = each_psf(field)
    shape, axes = [2 * n - 1 for n in psfs.shape[1:]], tuple(range(1 - psfs.ndim, 0))
    power = reduced(abs(np.fft.rfftn(psfs, shape, axes)) ** 2)
    psf = np.fft.fftshift(np.fft.irfftn(np.sqrt(power), shape, axes))
    return normalised(psf[support(psf, 1e-3)])
