"""A PSF for each item of a batch, and how to tell a bare array of those from a stack's PSF."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..errors import UsageError


class Batch:
    """A PSF for each item of a batch. An item's channels share its PSF.

    Parameters
    ----------
    psfs : sequence of arrays or fields
        Or an array whose first axis counts them. They have one rank, and their sizes may differ. There is one for each
        place along the image's first batch axis, or else one for each of all its items in order.

    Examples
    --------
    >>> import numpy as np, gpudeconv as gd
    >>> images = np.random.default_rng(0).random((2, 3, 40, 50))
    >>> psfs = gd.psf.Batch([gd.psf.gaussian(1.0), gd.psf.motion(7, 30)])
    >>> gd.deconvolve(images, psfs, "wiener", channel_axis=1).shape
    (2, 3, 40, 50)
    """

    def __init__(self, psfs: Iterable[Any]) -> None:
        self.psfs = tuple(psfs) if isinstance(psfs, Iterable) and not isinstance(psfs, str) else ()
        if not self.psfs or any(psf is None or isinstance(psf, str | Batch) for psf in self.psfs):
            raise UsageError("a Batch takes a sequence of one or more PSFs, as arrays or fields")

    def __len__(self) -> int:
        return len(self.psfs)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.psfs)


def is_kernel_for_each(psf: np.ndarray) -> bool:
    """Whether a 3-D array's planes are plainly separate kernels: all hold the same light, and they have no one focus.

    A widefield PSF's planes hold the same light too. But they grow ever sharper towards an inner one.
    """
    sums = psf.sum((1, 2))
    if len(psf) < 2 or not np.allclose(sums, sums[0], rtol=1e-3, atol=0):
        return False
    sharpness = np.sum(psf**2, (1, 2))
    inner = sharpness[1:-1]
    is_peak = (inner > sharpness[:-2]) & (inner >= sharpness[2:]) & (inner > sharpness.max() / 2)
    has_one_focus = len(psf) > 4 and is_peak.sum() == 1 and max(sharpness[[0, -1]]) < sharpness.max()
    is_uniform_in_depth = bool(np.all(psf == psf[0])) and not np.isclose(sums[0], 1)  # as a box is
    return not (has_one_focus or is_uniform_in_depth)
