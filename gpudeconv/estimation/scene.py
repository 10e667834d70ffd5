"""What kind of scene a sample shows: how far its light is compact, and whether its channels are a photograph's."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.batches import select
from ..backends.calls import ToHost
from ..backends.protocol import Backend
from ..model.colour import by_item
from ..model.observation import Observation
from ..model.snapping import ramp, rounded, snapped
from ..model.tone import Tone
from .sample import blocks_of, lines_of, median_of_sorted

SCENES = ("natural", "stars", "sparse", "mixed", "dense")
_KINDS = np.array(SCENES, object)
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
        good = np.square(good * good) + 1e-9
        good /= good.sum(1, keepdims=True)
        usual = _quantile(below, good, 0.5)
        below = np.minimum(below, _DARK_LINE * np.maximum(above, usual[:, None]))
        others = np.sort(above * good, 1)[:, :-_FEW_PEAKS].sum(1)
        mean, above, fourth, below = ((own * good).sum(1) for own in (median, above, fourth, below))
        variance = ((median - mean[:, None]) ** 2 * good).sum(1) + above + below + 1e-20
        depth = (mean - _quantile(median, good, 0.05)).clip(0) / np.sqrt(variance)
        peakedness, common = np.log((np.stack([above, others]) + 1e-10 * variance) / (below + 1e-10 * variance))
        points = np.log((fourth + 1e-60) / (_POINTS * above**2 + 1e-50))
        starriness = rounded(ramp(np.minimum(peakedness - _STARS, points) + 0.5), 32)
        doubt = rounded(np.minimum(_CHANCE * np.sqrt((good**2).sum(1)), _CHANCE / 2), 32)
        clutter = snapped(np.sqrt(2 * usual), 32) * unit
        return cls(rounded(peakedness, 32), doubt, common, starriness, rounded(depth), clutter)

    def compactness(self, growing: np.ndarray) -> np.ndarray:
        """From 0, where ordinary photographs lie, to 1. `growing` is the share of noise that grows with the light."""
        return ramp(np.maximum((self.peakedness - self.doubt) / _PEAKED, growing / _GROWING) - 1)

    def kinds(self, noise_std: np.ndarray, counted: np.ndarray, has_gain: bool) -> np.ndarray:
        """A word for each plane, on which no result depends. A stack that is `counted` in photons is fluorescence."""
        lamps = (self.common < _PEAKED) & (self.clutter > _BUSY * noise_std) & (self.starriness > 0.5)
        plain = ((self.compactness(0 * noise_std) < 0.5) | lamps) & ~counted & (not has_gain)
        kinds = 2 + 1 * (self.peakedness <= _SPARSE) + (self.peakedness < _DENSE)
        return _KINDS[np.where((self.starriness > 0.5) & ~counted & ~lamps, 1, kinds * ~plain)]


def peak_table(
    backend: Backend, light: Array, weights: Array, scaled: Array, deviation: Array, tone: Tone | None, joined: bool
) -> Array:
    """The median of each block of the `scaled` patches, and its reach from that. An edge reaches both ways, and a star
    only upwards. Colour differences take their brightness's."""
    xp, rank, channels = backend.xp, scaled.ndim - 2, 3 if joined else 1
    scaled, weights, light, deviation, tone = select(
        backend, (scaled, weights, tone and light, deviation, tone), range(0, len(deviation), channels)
    )
    if tone:  # in light, any photograph's highlights would pass for stars
        encoded = tone.encoded(xp, backend.rescale(light, 0.0, channels**-0.5))
        scaled = backend.rescale(encoded, -backend.average(encoded), channels**0.5 / deviation)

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
    planes, order = np.arange(len(values)), values.argsort(1)
    return values[planes, order[planes, (weights[planes[:, None], order].cumsum(1) < share).sum(1)]]


def likeness_of(backend: Backend, values: Array, weights: Array, mean: Array, deviation: Array, tone: Any) -> Any:
    """For `are_photographs`: the products of each item's channels' details, and the share that is bad in any."""
    xp, lines = backend.xp, lines_of(backend, values)
    lines, lag = tone.encoded(xp, lines) if tone else lines, min(6, lines.shape[-1] // 2)
    scale = backend.take(1 / xp.clip(xp.amax(by_item(deviation), 1), 1e-30, None), np.arange(len(mean)) // 3, 0)
    lines = by_item(backend.rescale(lines, -mean, scale))
    detail = (lines[..., lag:] - lines[..., : lines.shape[-1] - lag]).reshape(len(lines), 3, -1)
    by_plane = [channels.reshape(len(mean), -1) for channels in (detail, xp.roll(detail, 1, 1))]
    products = [by_item(backend.dot(by_plane[0], other)) for other in by_plane]
    in_any = backend.zeros((len(lines),)) if weights is None else backend.average(1 - xp.amin(by_item(weights), 1))
    return tuple(map(ToHost, (*products, in_any)))


def are_photographs(backend: Backend, observation: Observation, tone: Tone, likeness: Any = None) -> np.ndarray:
    """For each three planes, whether they have like detail of like strength.

    Unrelated stains or bands fail this, and stay apart so that nothing leaks from one into another.
    """
    energy, crossed, in_any = likeness or backend.replay(likeness_of, backend, *observation[:4], tone.sent)
    alike = (energy.max(1) < 9 * energy.min(1)) & (crossed > 0.5 * np.sqrt(energy * energy[:, [2, 0, 1]])).all(1)
    return alike & (in_any - by_item(observation.summary.missing).min(1) <= 0.02)  # a mixture is bad where any is
