"""One channel's PSF, in the forms in which the stages need it."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..arrays.libraries import host_copy
from ..arrays.types import Array
from ..caching import memoised
from .field import Field, as_applied, envelope, flat_psfs
from .psfs import core_widths, normalised


@dataclass(frozen=True, eq=False)
class Psf:
    """A uniform PSF or a field of them, as a caller gave it or a search found it."""

    kernel: Array
    """A float64 copy on the host, not normalised. For a field, its envelope. A tensor that is being learned is not
    copied, so that it is followed as it changes."""
    field: Field | None = None
    is_absent: bool = False
    """Whether a search found none, so that the image is to be handed back as it is."""

    @classmethod
    def of(cls, psf: Array | Field) -> "Psf":
        if isinstance(psf, Field):
            return cls(envelope(as_applied(psf)).astype(np.float64), psf)
        return cls(psf if getattr(psf, "requires_grad", False) else host_copy(psf).astype(np.float64))

    @classmethod
    def absent(cls, rank: int) -> "Psf":
        return cls(np.ones((1,) * rank), is_absent=True)

    @property
    def is_learned(self) -> bool:
        return not isinstance(self.kernel, np.ndarray)

    @property
    def on_host(self) -> np.ndarray:
        """The kernel's present values."""
        return host_copy(self.kernel)

    @property
    def as_given(self) -> np.ndarray | Field:
        """The field, or else the PSF on the host and summing to 1."""
        return self.field or normalised(self.on_host)

    @property
    def widest(self) -> np.ndarray:
        """An array that is nonzero wherever any of its PSFs is."""
        return abs(flat_psfs(self.field)).max(0) if self.field else normalised(self.on_host)

    @property
    @memoised
    def core_widths(self) -> tuple[int, ...]:
        """The width of its core along each axis, in pixels."""
        return core_widths(self.widest)

    @property
    @memoised
    def key(self) -> Hashable:
        """Equal for equal PSFs, in any process. One that is being learned equals only itself."""
        if self.is_learned:
            return id(self.kernel)
        arrays = [self.on_host] if self.field is None else [self.on_host, self.field.psfs, *self.field.positions]
        return self.is_absent, *map(digest_of, arrays)


def digest_of(array: np.ndarray) -> tuple[tuple[int, ...], bytes]:
    """A short stand-in for an array in a key."""
    return array.shape, hashlib.sha256(array.tobytes()).digest()
