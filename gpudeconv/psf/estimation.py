"""The public way to a PSF that is found from an image."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from ..arrays.containers import unpacked
from ..arrays.libraries import as_array
from ..errors import warn
from ..estimation.tone import Encoding
from ..execution.finding import Finder
from ..execution.first_run import backend_for_call
from ..execution.masks import bad_pixels
from ..execution.source import Source
from ..model.field import Field
from ..options import Options, Search
from ..restoration.plan import read_against
from .finding import UndeterminedError


def estimate(
    image: Any,
    kind: str | None = None,
    size: int | Sequence[int] | None = None,
    grid: Sequence[int] | None = None,
    channel_axis: int | None = None,
    mask: Any = None,
    *,
    bead_size: float | Sequence[float] | None = None,
    gamma: float | str | None = None,
    saturation: float | None = None,
) -> np.ndarray | Field:
    """Find the PSF from a blurred image.

    Parameters
    ----------
    image : array
        A plane, or a stack of beads. Of a batch, the first item is used.
    kind : {"shake", "lens", "stars", "beads", "edge"}, optional
        A camera's path; a lens's blur or defocus; the mean of isolated points, in a plane or in a stack; or the blur
        across straight edges. By default it is chosen, and an image of three axes is taken for a stack of beads.
    size : int or sequence of int, optional
        The sides of the PSF. By default they are found too.
    grid : sequence of int, optional
        The number of nodes along each axis, for a PSF that varies. Only stars and beads show that.
    channel_axis : int, optional
        The axis of colours or bands. The PSF is that of their mean.
    mask : array of bool, optional
        True where a pixel is bad.
    bead_size : float or sequence of float, optional
        The beads' diameter in pixels, or in those of each axis. Their own blur is then taken out.
    gamma, saturation : optional
        As for `gpudeconv.deconvolve`.

    Returns
    -------
    numpy.ndarray or Field
        It sums to 1. For a picture with no blur to speak of it is a single pixel, and comes with a warning; so does
        an estimate that is unsure.

    Raises
    ------
    ValueError
        If the image is flat, or has no stars, beads or edge where they were asked for.

    Examples
    --------
    >>> import numpy as np, gpudeconv as gd
    >>> from scipy.ndimage import gaussian_filter
    >>> sky = np.zeros((96, 96))
    >>> sky[16::32, 16::32] = 1e5
    >>> frame = np.random.default_rng(0).poisson(gaussian_filter(sky, 1.5) + 100)
    >>> psf = gd.psf.estimate(frame, "stars", size=13)
    >>> bool(abs(psf - gd.psf.gaussian(1.5)).max() < 0.05 * psf.max())
    True
    """
    labels = [str(label).lower() for label in getattr(image, "dims", ())]
    may_have_depth = "z" in labels or not hasattr(image, "dims")  # labelled axes that are not depth are a batch
    is_labelled_stack = may_have_depth and len(labels) > 2 and kind in (None, "beads")
    container = unpacked(image, 3 if is_labelled_stack else 2, channel_axis)
    values = as_array(container.values, "image")
    long_axes = sum(n > 1 for n in values.shape) - (container.channel_axis is not None)
    is_stack = kind is None and may_have_depth and long_axes > 2
    search = Search.checked("beads" if is_stack else kind, size, grid, bead_size)
    options = Options.checked([search], saturation=saturation, gamma=gamma)
    options, axes = read_against(options, tuple(values.shape), container.channel_axis)
    source = Source(values, axes, bad_pixels(container, mask, axes), None, Encoding.of(values.dtype))
    try:
        finding = Finder(backend_for_call(prod(axes.restored) * axes.channels)).searched(
            source, [source.first_item], options
        )
    except UndeterminedError as error:
        advice = "; to estimate from the first of a batch of planes, name the kind" if is_stack else ""
        raise UndeterminedError(f"{error}{advice}") from None
    if warning := finding.warning:
        warn(warning, every_time=True)
    return finding.psfs[0] if finding.psfs else np.ones((1,) * axes.rank)
