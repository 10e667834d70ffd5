"""What to restore of a layer, and how to show the result. Nothing here touches the GUI."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import UsageError

_LOOKS = ("colormap", "contrast_limits", "gamma", "blending", "opacity", "interpolation2d", "rendering")
_PLACE = ("scale", "rotate", "shear", "affine", "units", "axis_labels")
_LEAST_PREVIEW = 128  # pixels a side
_MOST_PREVIEW = 2048
_SAME_SCALE = 0.02  # the ratio within which a PSF's pixels count as the image's


class Part(NamedTuple):
    """Some or all of a layer."""

    values: Any  # perhaps lazy
    options: dict[str, Any]  # for the layer that shows its result


def whole(layer: Any) -> Part:
    """All of a layer, at full resolution."""
    values = layer.data[0] if layer.multiscale else layer.data
    options = {name: getattr(layer, name) for name in (*_LOOKS, *_PLACE, "translate", "rgb")}
    options["affine"] = layer.affine.affine_matrix
    return Part(values, options | {"name": f"{layer.name} restored", "metadata": dict(layer.metadata)})


def visible(layer: Any, dims: Any, rank: int) -> Part:
    """What is on the screen, with all of each other axis that a PSF of this rank blurs."""
    values, options = whole(layer)
    shape = values.shape[: layer.ndim]
    shown = [axis - (dims.ndim - layer.ndim) for axis in dims.displayed]  # the layer may lack the viewer's first axes
    corners = layer.corner_pixels * (layer.downsample_factors[layer.data_level] if layer.multiscale else 1)
    point = np.round(layer.world_to_data(dims.point)).astype(int)
    index = []
    for axis, (n, first, last) in enumerate(zip(shape, *corners.astype(int))):
        if axis < layer.ndim - rank:
            count = 1
            start = int(np.clip(point[axis], 0, n - 1))
        elif axis in shown and dims.ndisplay == 2:
            count = min(int(np.clip(last + 1 - first, _LEAST_PREVIEW, _MOST_PREVIEW)), n)
            start = int(np.clip((first + last + 1 - count) // 2, 0, n - count))
        else:
            count = n
            start = 0
        index.append(slice(start, start + count))
    linear = layer._transforms["data2physical"].linear_matrix
    translate = layer.translate + linear @ [part.start for part in index]
    return Part(values[tuple(index)], options | {"name": f"{layer.name} preview", "translate": translate})


def deviation_name(part: Part) -> str:
    return f"{part.options['name']} deviation"


def of_deviation(part: Part, deviation: np.ndarray) -> Part:
    """The layer of a result's deviation: in its place, hidden, and with a contrast of its own.

    Colours become their root mean square, since napari would show a few units of them as black or as white.
    """
    if part.options["rgb"]:
        deviation = np.sqrt(np.mean(deviation[..., :3] ** 2, -1))
    highest = float(np.max(deviation, initial=0, where=np.isfinite(deviation)))
    looks = {"colormap": "viridis", "contrast_limits": (0, highest or 1), "rgb": False, "visible": False}
    place = {name: part.options[name] for name in (*_PLACE, "translate")}
    return Part(deviation, place | looks | {"name": deviation_name(part)})


def psf_of(layer: Any, image: Any) -> np.ndarray:
    """A layer as the PSF of an image's layer. Their scales must agree, unless it has none."""
    if layer is None or layer is image:
        raise UsageError("choose another layer as the PSF")
    psf = np.asarray(whole(layer).values)
    psf = psf[..., :3].mean(-1) if layer.rgb else psf
    shared_axes = min(psf.ndim, image.ndim)
    scale = np.array(layer.scale)[-shared_axes:]
    wanted = np.array(image.scale)[-shared_axes:]
    if not (np.allclose(scale, wanted, rtol=_SAME_SCALE) or (scale == 1).all()):
        raise UsageError(f"the PSF's scale is {scale.tolist()} and the image's {wanted.tolist()}; see gd.psf.prepare")
    return psf
