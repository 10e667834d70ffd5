"""A PSF that varies over the frame or with depth, and the PSFs and smaller fields that can be made from one."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import BadZipFile, ZipFile

import numpy as np

from ..arrays.libraries import as_array, host_copy, require_constant
from ..arrays.types import Shape
from ..errors import UsageError
from .psfs import check_psf, normalised, support

FIELD_FORMAT = 1
"""The version of the archive that `Field.save` writes."""

_NEGLIGIBLE_TAILS = 1e-3  # the share of an even PSF's absolute sum that is cut along each axis; set by hand
_MOST_EVEN_VALUES = 1 << 21  # in an even PSF that is wider than its field's; set by hand


def hat_weights(positions: np.ndarray, places: np.ndarray | float) -> np.ndarray:
    """Each node's weight at each place, as [nodes, *places]: linear between nodes, and constant beyond the last."""
    return np.array([np.interp(places, positions, at_nodes) for at_nodes in np.eye(len(positions))])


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
        require_constant(psfs, "a field's PSFs")
        values = np.array(host_copy(as_array(psfs, "field's PSFs")), np.float64)
        places = _checked_positions(positions, values.shape)
        nodes = values.shape[: len(places)]
        middle_node = tuple(n // 2 for n in nodes)
        for node in np.ndindex(nodes):
            check_psf(values[node], suspicious=node == middle_node)  # one warning is enough
            values[node] /= values[node].sum()
        self._set(values, places)

    def _set(self, psfs: np.ndarray, positions: tuple[np.ndarray, ...]) -> None:
        """Take over the arrays, which become read-only."""
        self._psfs = psfs
        self._positions = positions
        for array in (psfs, *positions):
            array.flags.writeable = False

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
        places = np.atleast_1d(np.asarray(position, float))
        node_axes = len(self.positions)
        rank = self.psfs.ndim - node_axes
        if places.ndim > 1 or not node_axes <= len(places) <= rank or not np.isfinite(places).all():
            raise UsageError(f"a position in this field is {node_axes} finite numbers, not {position!r}")
        return mixed(self, [hat_weights(positions, place) for positions, place in zip(self.positions, places)])

    def save(self, file: str | PathLike[str] | BinaryIO) -> None:
        """Write a NumPy archive, which `load` and the command's ``--psf`` read. Its name should end in ``.npz``."""
        if isinstance(file, str | PathLike):
            with Path(file).open("wb") as opened:  # NumPy would change the name
                return self.save(opened)
        positions: dict[str, Any] = {f"positions_{axis}": places for axis, places in enumerate(self.positions)}
        return np.savez_compressed(file, gpudeconv_field=FIELD_FORMAT, psfs=self.psfs, **positions)

    @classmethod
    def load(cls, file: str | PathLike[str] | BinaryIO) -> "Field":
        """Read what `save` wrote."""
        try:
            with np.load(file) as archive:
                version = int(archive["gpudeconv_field"])
                psfs = archive.get("psfs")
                node_axes = sum(name.startswith("positions_") for name in archive)
                positions = [archive[f"positions_{axis}"] for axis in range(node_axes)]
        except (KeyError, TypeError, ValueError, EOFError, BadZipFile):
            raise UsageError(f"{file} is not a field of PSFs that gpudeconv saved") from None
        if version > FIELD_FORMAT:
            raise UsageError(f"{file} is a field in format {version}, which needs a later gpudeconv")
        return cls(psfs, positions)

    def __repr__(self) -> str:
        node_axes = len(self.positions)
        return f"<Field of {self.psfs.shape[:node_axes]} PSFs of shape {self.psfs.shape[node_axes:]}>"


def _checked_positions(positions: Sequence[Any], psfs_shape: Shape) -> tuple[np.ndarray, ...]:
    """The caller's positions as a vector for each axis, if they fit PSFs of shape ``(*nodes, *psf)``."""
    try:
        vectors = tuple(np.array(host_copy(places), np.float64, ndmin=1) for places in positions)
    except (TypeError, ValueError):
        raise UsageError(f"positions must hold the nodes' positions along each axis, not {positions!r}") from None
    nodes = psfs_shape[: len(vectors)]
    rank = len(psfs_shape) - len(vectors)
    has_place_for_each_node = [places.shape for places in vectors] == [(n,) for n in nodes]
    if not 1 <= len(vectors) <= rank <= 3 or not has_place_for_each_node or 0 in nodes:
        raise UsageError(
            f"the PSFs' shape {psfs_shape} must be the numbers of nodes and then a PSF's shape, but positions "
            f"has {[places.size for places in vectors]} nodes along its axes"
        )
    if not all(np.isfinite(places).all() and (np.diff(places) > 0).all() for places in vectors):
        raise UsageError("the nodes' positions must be finite, and rise along each axis")
    return vectors


def is_saved_field(path: Path) -> bool:
    """Whether a file is an archive that `Field.save` wrote."""
    with suppress(BadZipFile), ZipFile(path) as archive:
        return "gpudeconv_field.npy" in archive.namelist()
    return False


def unchecked(psfs: np.ndarray, positions: Sequence[np.ndarray]) -> Field:
    """A field of arrays that are neither checked, normalised nor copied. They become read-only."""
    field = object.__new__(Field)
    field._set(psfs, tuple(positions))
    return field


def as_applied(field: Field) -> Field:
    """The field with nodes along every axis, and without the outskirts that no PSF needs."""
    node_axes = len(field.positions)
    all_nodes = (slice(None),) * node_axes
    largest = abs(field.psfs).max(tuple(range(node_axes)))
    psfs = field.psfs[*all_nodes, *support(largest)]
    psfs = psfs / psfs.sum(tuple(range(node_axes, psfs.ndim)), keepdims=True)
    # Each axis along which the PSF does not vary gets a single node, at 0.
    constant_axes = largest.ndim - node_axes
    psfs = np.expand_dims(psfs, tuple(range(node_axes, node_axes + constant_axes)))
    return unchecked(psfs, [*field.positions, *np.zeros((constant_axes, 1))])


def within(field: Field, start: Shape, shape: Shape) -> Field:
    """The field of the nodes that bear on a window, with their positions measured from its start."""
    kept = []
    positions = []
    for places, first, n in zip(field.positions, start, shape):
        used = np.flatnonzero(hat_weights(places, np.arange(first, first + n)).any(1))
        kept.append(used)
        positions.append(places[used] - first)
    return unchecked(field.psfs[np.ix_(*kept)], positions)


def sliced(field: Field, plane: int) -> Field:
    """The 2-D field of one plane of each of a stack's PSFs, at its first nodes in depth. It must be `as_applied`."""
    psfs = field.psfs[0, :, :, plane]
    return unchecked(psfs / psfs.sum((2, 3), keepdims=True), field.positions[1:])


def flat_psfs(field: Field) -> np.ndarray:
    """The PSFs of all the nodes, along a single first axis."""
    return field.psfs.reshape(-1, *field.psfs.shape[len(field.positions) :])


def with_psfs(field: Field, psfs: Sequence[np.ndarray]) -> Field:
    """The same nodes with other PSFs, which come in the order of `flat_psfs` and are normalised."""
    nodes = field.psfs.shape[: len(field.positions)]
    return unchecked(np.reshape([normalised(psf) for psf in psfs], (*nodes, *psfs[0].shape)), field.positions)


def mixed(field: Field, shares: Sequence[np.ndarray]) -> np.ndarray:
    """The weighted sum of the field's PSFs, given the nodes' shares along each axis."""
    psfs = field.psfs
    for axis_shares in shares:
        psfs = np.einsum("n,n...", axis_shares, psfs)
    return psfs


def envelope(field: Field) -> np.ndarray:
    """The even PSF that passes as much of each frequency as any of the field's does. What it stops, they all stop."""
    return _even_psf(field, np.maximum)


def of_mean_power(field: Field) -> np.ndarray:
    """The even PSF under which a scene has the same power spectrum as under the field."""
    return _even_psf(field, np.add)


def _even_psf(field: Field, combine: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """The PSF of zero phase whose power spectrum is those of all the nodes, joined two at a time by `combine`.

    It may be twice as wide as they are. Large PSFs are mostly faint haze, so for them it wraps round in their own size.
    """
    psfs = flat_psfs(field)
    shape = [2 * n - 1 for n in psfs.shape[1:]]
    if prod(shape) > _MOST_EVEN_VALUES:
        shape = [n + 1 - n % 2 for n in psfs.shape[1:]]
    axes = tuple(range(len(shape)))
    power = reduce(combine, (abs(np.fft.rfftn(psf, shape, axes)) ** 2 for psf in psfs))
    psf = np.fft.fftshift(np.fft.irfftn(np.sqrt(power), shape, axes))
    return normalised(psf[support(psf, _NEGLIGIBLE_TAILS)])
