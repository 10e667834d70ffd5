"""How much of a file's light its output holds. Both are read in pieces, so an image of any size is counted whole."""

from typing import NamedTuple

import numpy as np

from .comparison import Comparison, comparing
from .files import Batch
from .mirror import Mirror
from .results import FileResult

_PATCH_SIDE = 16  # pixels; the background is judged by the means of such patches, in which little noise is left
_BACKGROUND_QUANTILE = 0.1  # of those means
_LEAST_NET_SHARE = 0.5  # of the sum of magnitudes: a smaller total is mostly noise about zero, and gives no ratio
_LEAST_EXCESS = 1e-3  # likewise, for the light above the background


class Light(NamedTuple):
    """One channel's light, summed over the pixels that are valid both before and after."""

    before: float
    after: float
    kept: float | None  # after over before; None for a frame whose background was taken off
    kept_above_background: float | None  # the same without the background, which hides a loss; None for a flat frame
    kept_by_item: tuple[float, float] | None  # the least and the most in one item, if there are several


class _Sums(NamedTuple):
    """Of one item or a piece of it. Each has an entry for each channel."""

    before: np.ndarray
    after: np.ndarray
    magnitude: np.ndarray  # of the input
    pixels: np.ndarray


def shares_kept(batch: Batch, result: FileResult, mirror: Mirror) -> list[float | None]:
    """The share of the light that was kept in each channel of a file's pictures in turn; none if it cannot be read."""
    if result.error:
        return []
    try:
        with mirror.holding(result.job.inputs, result.job.target), comparing(batch, result) as comparisons:
            return [light.kept for comparison in comparisons for light in light_of(comparison)]
    except Exception:  # the output is safe, and the page gives the reason
        return []


def light_of(comparison: Comparison) -> list[Light]:
    """The light of each channel of a picture, over all of its items."""
    volumes = comparison.before
    sums = np.zeros((len(_Sums._fields), volumes.shape[0], volumes.items))
    backgrounds = np.full(sums.shape[1:], np.inf)
    for item in range(volumes.items):
        for box in volumes.pieces(row_multiple=_PATCH_SIDE):
            before, after = map(comparison.light, comparison.read(item, box))
            summed = _Sums(before, after, abs(before), np.isfinite(before))
            sums[..., item] += [np.nansum(values, (1, 2, 3)) for values in summed]
            backgrounds[:, item] = np.minimum(backgrounds[:, item], list(map(_background, before)))
    backgrounds[np.isinf(backgrounds)] = 0
    return [_light(_Sums(*sums[:, channel]), levels) for channel, levels in enumerate(backgrounds)]


def _background(volume: np.ndarray) -> float:
    """The level of a volume's darker parts, or infinity if no patch of it is whole."""
    depth, height, width = volume.shape
    rows = min(height, _PATCH_SIDE)
    columns = min(width, _PATCH_SIDE)
    whole = volume[:, : height - height % rows, : width - width % columns]
    means = whole.reshape(depth, height // rows, rows, width // columns, columns).mean((2, 4))
    means = means[np.isfinite(means)]
    return float(np.quantile(means, _BACKGROUND_QUANTILE)) if means.size else np.inf


def _light(by_item: _Sums, backgrounds: np.ndarray) -> Light:
    total = _Sums(*map(np.sum, by_item))
    excess = total.before - np.sum(backgrounds * by_item.pixels)
    has_excess = excess > _LEAST_EXCESS * total.magnitude
    is_lit = by_item.before > _LEAST_NET_SHARE * by_item.magnitude
    shares = by_item.after[is_lit] / by_item.before[is_lit]
    return Light(
        before=float(total.before),
        after=float(total.after),
        kept=float(total.after / total.before) if total.before > _LEAST_NET_SHARE * total.magnitude else None,
        kept_above_background=float(1 + (total.after - total.before) / excess) if has_excess else None,
        kept_by_item=(float(shares.min()), float(shares.max())) if len(shares) > 1 else None,
    )
