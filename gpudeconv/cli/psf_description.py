"""What `gpudeconv psf` prints and draws of a PSF."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..model.blur import frequencies
from ..model.field import Field, as_applied
from ..model.psfs import centroid_offset

Panels = dict[str, np.ndarray]
"""A row of a figure: grey images by their captions."""
_PANEL_SIDE = 320  # pixels
_LEAST_PANEL_SIDE = 40
_WEAK = 0.01  # a gain under which a frequency counts as lost
_STEPS_IN_A_PIXEL = 100  # in which widths are measured


def gain_of(psf: np.ndarray) -> np.ndarray:
    """The magnitude of the transfer function, on a grid that is fine enough to draw."""
    shape = tuple(max(n, 64 if psf.ndim == 3 else 256) for n in psf.shape)
    return abs(np.fft.fftn(psf, shape, range(psf.ndim)))


def lines_on(psf: np.ndarray, gain: np.ndarray) -> Iterator[str]:
    """Its shape, its centre, its width and what it loses."""
    yield f"shape: {' x '.join(map(str, psf.shape))}"
    yield f"centre of mass, in pixels from index n // 2: {', '.join(f'{x:+z.2f}' for x in centroid_offset(psf))}"
    yield f"width at half maximum, in pixels: {', '.join(f'{width:.1f}' for width in _widths(psf))}"
    yield f"MTF at Nyquist: {', '.join(f'{_at_nyquist(psf, axis):.3f}' for axis in range(psf.ndim))}"
    is_weak = gain[..., : gain.shape[-1] // 2 + 1] < _WEAK
    radius = np.sqrt(sum(along**2 for along in frequencies(gain.shape)))
    lowest = f", from {radius[is_weak].min():.2f} cycles a pixel" if is_weak.any() else ""
    yield f"frequencies passed at under {_WEAK:.0%}: {is_weak.mean():.0%}{lowest}"


def panels_of(psf: np.ndarray, gain: np.ndarray) -> list[Panels]:
    """A row for the PSF and its transfer function; for a stack's, one from above and one from the side."""
    gain = np.fft.fftshift(gain)
    views = {"xy ": 0, "xz ": 1} if psf.ndim == 3 else {"": None}
    rows = []
    for view, across in views.items():
        light = _section(psf, across) / psf.max()
        panels = {
            f"{view}PSF": light,
            f"{view}PSF, over four decades": _decades(light, 4),
            f"{view}transfer function, over three decades": _decades(_section(gain, across), 3),
        }
        rows.append({caption: _enlarged(255 * image) for caption, image in panels.items()})
    return rows


def panel_of_nodes(field: Field) -> Panels:
    """A field's PSFs, laid out as they lie. A stack's are seen from the side, with depth downwards."""
    psfs = as_applied(field).psfs
    if psfs.ndim == 6:
        psfs = psfs[:, psfs.shape[1] // 2, :, :, psfs.shape[4] // 2]
    mosaic = psfs if psfs.ndim == 2 else np.block(list(map(list, psfs)))
    return {"each node's root": _enlarged(255 * np.sqrt(mosaic.clip(0) / mosaic.max()))}


def _at_nyquist(psf: np.ndarray, axis: int) -> float:
    """The contrast that is left of lines one pixel wide."""
    line_spread = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(1)
    return float(abs(line_spread[::2].sum() - line_spread[1::2].sum()))


def _widths(psf: np.ndarray) -> Iterator[float]:
    """At half maximum, along each axis through the peak."""
    peak: tuple[Any, ...] = np.unravel_index(psf.argmax(), psf.shape)
    for axis, length in enumerate(psf.shape):
        profile = psf[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        places = np.arange(-1, length, 1 / _STEPS_IN_A_PIXEL)
        fine = np.interp(places, np.arange(-1, length + 1), np.pad(profile, 1))
        yield np.count_nonzero(fine >= psf.max() / 2) / _STEPS_IN_A_PIXEL


def _section(values: np.ndarray, across: int | None) -> np.ndarray:
    return np.atleast_2d(values if across is None else values.take(values.shape[across] // 2, across))


def _decades(values: np.ndarray, count: int) -> np.ndarray:
    return 1 + np.log10(np.maximum(values, 10.0**-count)) / count


def _enlarged(image: np.ndarray) -> np.ndarray:
    sides = [max(_PANEL_SIDE * n // max(image.shape), _LEAST_PANEL_SIDE) for n in image.shape]
    return image[np.ix_(*(np.arange(side) * n // side for side, n in zip(sides, image.shape)))]
