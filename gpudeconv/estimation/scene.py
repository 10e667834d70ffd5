"""What kind of scene a sample shows: how far its light is compact, and whether its channels are a photograph's."""

from typing import NamedTuple

import numpy as np

from ..backends.batches import select
from ..backends.protocol import Backend
from ..backends.terms import Array, flat
from ..model.colour import by_item
from ..model.observation import Observation
from ..model.snapping import rounded, snapped
from ..model.tone import Tone
from .sample import Sample, blocks_of, lines_of, median_of_sorted

SCENES = ("natural", "stars", "sparse", "mixed", "dense")
_MEDIAN_BLOCK = {1: 32, 2: 8, 3: 4}  # in every second pixel
_DARK_LINE = 20  # a block's reach downwards counts up to so many times the usual, since more is a defect or rare
_STARS, _SPARSE, _DENSE = 1.5, 2.0, 0.7  # in peakedness
_PEAKED, _GROWING = 0.7, 0.2  # compactness rises from these, and is whole at twice as much
_FEW_PEAKS, _BUSY = 4, 2.0  # on clutter of so many times the noise, so few may be a photograph's lamps
_CHANCE = 6.5  # over the root of the number of blocks, counted as at least 4
_POINTS = 20  # the kurtosis of what stands above the median; bright lines and letters have far less than points


class Scene(NamedTuple):
    """Of each plane, as its camera encoded it."""

    peakedness: np.ndarray  # the log of the energy above local medians over that below them
    doubt: np.ndarray  # how much of that may be chance, in a small frame
    common: np.ndarray  # the peakedness without the few highest peaks
    starriness: np.ndarray  # from 0 to 1, how surely those peaks are points
    depth: np.ndarray  # of the darkest parts under the mean, in deviations of the image
    clutter: np.ndarray  # the usual deviation about a local median, noise and all

    @classmethod
    def of(cls, table: np.ndarray, unit: np.ndarray) -> "Scene":
        """From a `peak_table`, in which a value of 1 is `unit` in the image."""
        good, median, above, fourth, below = table.swapaxes(0, 1)
        good = good**4 + 1e-9
        good /= good.sum(1, keepdims=True)
        usual = _quantile(below, good, 0.5)
        below = np.minimum(below, _DARK_LINE * np.maximum(above, usual[:, None]))
        others = (np.sort(above * good, 1)[:, :-_FEW_PEAKS]).sum(1)
        mean, above, fourth, below = ((own * good).sum(1) for own in (median, above, fourth, below))
        variance = ((median - mean[:, None]) ** 2 * good).sum(1) + above + below + 1e-20
        depth = (mean - _quantile(median, good, 0.05)).clip(0) / np.sqrt(variance)
        peakedness, common = np.log((np.stack([above, others]) + 1e-10 * variance) / (below + 1e-10 * variance))
        points = np.log((fourth + 1e-60) / (_POINTS * above**2 + 1e-50))
        starriness = rounded(np.clip(np.minimum(peakedness - _STARS, points) + 0.5, 0, 1), 32)
        doubt = rounded(np.minimum(_CHANCE * np.sqrt((good**2).sum(1)), _CHANCE / 2), 32)
        clutter = snapped(np.sqrt(2 * usual), 32) * unit
        return cls(rounded(peakedness, 32), doubt, common, starriness, rounded(depth), clutter)

    def compactness(self, growing: np.ndarray) -> np.ndarray:
        """From 0, where ordinary photographs lie, to 1. `growing` is the share of noise that grows with the light."""
        return np.clip(np.maximum((self.peakedness - self.doubt) / _PEAKED, growing / _GROWING) - 1, 0, 1)

    def kinds(self, noise_std: np.ndarray, counted: np.ndarray, has_gain: bool) -> np.ndarray:
        """A word for each plane, on which no result depends. A stack that is `counted` in photons is fluorescence."""
        lamps = (self.common < _PEAKED) & (self.clutter > _BUSY * noise_std) & (self.starriness > 0.5)
        plain = ((self.compactness(0 * noise_std) < 0.5) | lamps) & ~counted & (not has_gain)
        signs = (self.starriness > 0.5) & ~counted & ~lamps, plain, self.peakedness > _SPARSE, self.peakedness < _DENSE
        return np.select(signs, ["stars", "natural", "sparse", "dense"], "mixed").astype(object)


def peak_table(backend: Backend, sample: Sample, scaled: Array, deviation: Array, tone: Tone, joined: bool) -> Array:
    """The median of each block of the `scaled` patches, and its reach from that. An edge reaches both ways, and a star
    only upwards. Colour differences take their brightness's."""
    xp, rank, channels = backend.xp, scaled.ndim - 2, 3 if joined else 1
    scaled, weights, light, deviation, tone = select(
        backend, (scaled, sample.weights, sample.patches, deviation, tone), range(0, len(deviation), channels)
    )
    if tone.is_curved.any():  # in light, any photograph's highlights would pass for stars
        encoded = tone.on(backend).encoded(xp, backend.rescale(light, 0.0, channels**-0.5))
        scaled = backend.rescale(encoded, -flat(encoded).mean(1), backend.asarray(channels**0.5 / deviation))

    def rows(x: Array) -> Array:
        blocks = blocks_of(backend, x[..., *[slice(None, None, 2)] * rank], [_MEDIAN_BLOCK[rank]] * rank)
        return blocks.reshape(*blocks.shape[:2], -1)

    median = median_of_sorted(ordered := backend.sort(rows(scaled)))
    excess, size = ordered - median[..., None], ordered.shape[-1]
    above, below = excess[..., size // 2 :] ** 2, excess[..., : size // 2] ** 2
    good = 1 + 0 * median if weights is None else rows(weights).mean(2)
    table = xp.stack([good, median, *(own.sum(2) / size for own in (above, above * above, below))], 1)
    return backend.take(table, np.arange(3 * len(table)) // 3, 0) if joined else table


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    order = np.argsort(values, 1)
    place = (np.take_along_axis(weights, order, 1).cumsum(1) < share).sum(1, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, place, 1), 1)[:, 0]


def are_photographs(backend: Backend, observation: Observation, tone: Tone) -> np.ndarray:
    """For each three planes, whether they have like detail of like strength.

    Unrelated stains or bands fail this, and stay apart so that nothing leaks from one into another.
    """
    xp, summary, lines = backend.xp, observation.summary, lines_of(backend, observation.values)
    lines = tone.on(backend).encoded(xp, lines) if tone.is_curved.any() else lines
    lag = min(6, lines.shape[-1] // 2)
    scale = np.repeat(1 / np.maximum(by_item(summary.deviation).max(1), 1e-30), 3)
    lines = by_item(backend.rescale(lines, -observation.mean, backend.asarray(scale)))
    detail = (lines[..., lag:] - lines[..., : lines.shape[-1] - lag]).reshape(len(lines), 3, -1)
    products = (detail * detail).sum(2), (detail * xp.roll(detail, 1, 1)).sum(2)
    weights = observation.weights
    in_any = backend.zeros((len(lines),)) if weights is None else flat(1 - xp.amin(by_item(weights), 1)).mean(1)
    energy, crossed, in_any = backend.read(*products, in_any)
    alike = (energy.max(1) < 9 * energy.min(1)) & (crossed > 0.5 * np.sqrt(energy * np.roll(energy, 1, 1))).all(1)
    return alike & (in_any - by_item(summary.missing).min(1) <= 0.02)  # a mixture is bad wherever any channel is
