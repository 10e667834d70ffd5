"""Recognise the kind of scene: how far its light is compact, and whether its channels are a photograph's."""

from typing import NamedTuple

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

_BLOCK_SIDE = {1: 32, 2: 8, 3: 4}
"""By the number of axes of a plane: the side of the blocks whose medians are taken, counted in every second pixel."""


class SceneThresholds(NamedTuple):
    """The thresholds by which a scene is recognised. All were set by hand. See `Scene` for *peakedness*."""

    # The measures
    dark_line: float = 20  # a block's energy below its median counts up to so many times the usual; more is a defect
    few_peaks: int = 4  # blocks: so few bright ones may be a photograph's lamps
    dark_rank: float = 0.05  # share of the blocks: the darkest parts
    point_kurtosis: float = 20  # of what stands above the median; bright lines and letters have far less than points
    chance: float = 6.5  # in peakedness, over the root of the number of blocks, which counts as at least 4
    # Compactness rises from each of these, and is whole at twice as much
    peaked: float = 0.7  # in peakedness
    growing: float = 0.2  # the share of the noise's variance that grows with the light
    lone_source: float = 7.0  # in deviations of the image; the peak of a 12-megapixel frame of noise is at 5.5
    lit: float = 0.25  # in peakedness, over an even ground
    even_ground: float = (
        0.4  # the `depth` up to which a ground is even; from twice as much it is not, as in photographs
    )
    # The words
    stars: float = 1.5  # in peakedness: from here, points are stars
    sparse: float = 2.0  # in peakedness: above it, fluorescence is sparse
    dense: float = 0.7  # in peakedness: below it, fluorescence is dense
    busy: float = 2.0  # in deviations of the noise: the clutter on which a few peaks are lamps


class PhotographThresholds(NamedTuple):
    """The thresholds by which three channels are taken for a photograph's. All were set by hand."""

    lag: int = 6  # pixels: detail is the difference over so many
    energy_ratio: float = 9  # the strongest channel's energy of detail over the weakest's, at most
    correlation: float = 0.5  # of each two channels' details, at least
    lost_share: float = 0.02  # of the pixels: how many more may be bad in some channel than in the best one


THRESHOLDS = SceneThresholds()
PHOTOGRAPH_THRESHOLDS = PhotographThresholds()


class Scene(NamedTuple):
    """How each plane's light is spread, as its camera encoded it."""

    peakedness: np.ndarray  # the log of the energy above local medians over that below them
    doubt: np.ndarray  # how much of that may be chance, in a small frame
    common: np.ndarray  # the peakedness without the few highest peaks
    starriness: np.ndarray  # from 0 to 1, how surely those peaks are points
    depth: np.ndarray  # of the darkest parts under the mean, in deviations of the image
    clutter: np.ndarray  # the usual deviation about a local median, noise and all, in the image's units

    @classmethod
    def of(cls, table: np.ndarray, unit: np.ndarray) -> "Scene":
        """Sum up a `peak_table`, in which a value of 1 is `unit` in the image."""
        good_share, medians, above, above_fourth, below = table.swapaxes(0, 1)
        weights = np.square(good_share * good_share) + 1e-9
        weights /= weights.sum(1, keepdims=True)

        def mean_of(by_block: np.ndarray) -> np.ndarray:
            return (by_block * weights).sum(1)

        usual_below = _quantile(below, weights, 0.5)
        energy_below = mean_of(np.minimum(below, THRESHOLDS.dark_line * np.maximum(above, usual_below[:, None])))
        energy_above = mean_of(above)
        energy_without_peaks = np.sort(above * weights, 1)[:, : -THRESHOLDS.few_peaks].sum(1)
        mean = mean_of(medians)
        variance = mean_of((medians - mean[:, None]) ** 2) + energy_above + energy_below + 1e-20

        def peakedness_of(energy: np.ndarray) -> np.ndarray:
            return np.log((energy + 1e-10 * variance) / (energy_below + 1e-10 * variance))

        peakedness = peakedness_of(energy_above)
        pointedness = np.log((mean_of(above_fourth) + 1e-60) / (THRESHOLDS.point_kurtosis * energy_above**2 + 1e-50))
        starriness = ramp(np.minimum(peakedness - THRESHOLDS.stars, pointedness) + 0.5)
        doubt = np.minimum(THRESHOLDS.chance * np.sqrt((weights**2).sum(1)), THRESHOLDS.chance / 2)
        depth = (mean - _quantile(medians, weights, THRESHOLDS.dark_rank)).clip(0) / np.sqrt(variance)
        return cls(
            peakedness=rounded(peakedness, 32),
            doubt=rounded(doubt, 32),
            common=peakedness_of(energy_without_peaks),
            starriness=rounded(starriness, 32),
            depth=rounded(depth),
            clutter=snapped(np.sqrt(2 * usual_below), 32) * unit,
        )

    def compactness(self) -> np.ndarray:
        """How surely the light is compact, from 0, where ordinary photographs lie, to 1."""
        return ramp((self.peakedness - self.doubt) / THRESHOLDS.peaked - 1)

    def countedness(self, growing: np.ndarray, height: np.ndarray) -> np.ndarray:
        """From 0 to 1, how surely linear values are an instrument's counts, however their light is spread.

        Any of three signs will do: noise of which the share `growing` grows with the light; light on an even, dark
        ground; and a lone source, whose peak stands at a `height` of many deviations of the image above its mean.
        """
        by_noise = growing / THRESHOLDS.growing - 1
        by_ground = np.minimum(2 - self.depth / THRESHOLDS.even_ground, self.peakedness / THRESHOLDS.lit - 1)
        by_source = rounded(height / THRESHOLDS.lone_source - 1, 32)
        return ramp(np.maximum.reduce([by_noise, by_ground, by_source]))

    def kinds(self, noise_std: np.ndarray, compactness: np.ndarray, is_stack: bool, has_gain: bool) -> np.ndarray:
        """One of `SCENES` for each plane, as a report on which no result depends. A stack has no stars."""
        kinds = np.full(len(noise_std), "sparse", object)  # each later line overrules those before it
        kinds[self.peakedness <= THRESHOLDS.sparse] = "mixed"
        kinds[self.peakedness < THRESHOLDS.dense] = "dense"
        has_points = (self.starriness > 0.5) & (not is_stack)
        has_lamps = has_points & (self.common < THRESHOLDS.peaked) & (self.clutter > THRESHOLDS.busy * noise_std)
        if not has_gain:
            kinds[(compactness < 0.5) | has_lamps] = "natural"
        kinds[has_points & ~has_lamps] = "stars"
        return kinds


def peak_table(
    backend: Backend,
    light: Array,
    weights: Array | None,
    scaled: Array,
    deviation: Array,
    tone: Tone | None,
    joined: bool,
) -> Array:
    """Measure how far each block of the patches reaches above and below its median: ``[planes, 5, blocks]``.

    An edge reaches both ways, and a star only upwards. The rows are a block's share of good pixels, its median, the
    mean second and fourth power of what is above that, and the mean second power of what is below.

    `light` has the patches, and `scaled` the same less their mean and over their `deviation`. If the planes are
    `joined`, colour differences take their brightness's rows.
    """
    xp = backend.xp
    rank = scaled.ndim - 2
    channels = 3 if joined else 1
    judged = range(0, len(deviation), channels)
    scaled = select(backend, scaled, judged)
    weights = select(backend, weights, judged)
    deviation = select(backend, deviation, judged)
    if tone is not None:  # in light, any photograph's highlights would pass for stars
        grey = backend.rescale(select(backend, light, judged), 0.0, channels**-0.5)
        encoded = select(backend, tone, judged).encoded(xp, grey)
        scaled = backend.rescale(encoded, -backend.average(encoded), channels**0.5 / deviation)

    def block_rows(patches: Array) -> Array:
        every_second = patches[..., *[slice(None, None, 2)] * rank]
        blocks = blocks_of(backend, every_second, [_BLOCK_SIDE[rank]] * rank)
        return blocks.reshape(*blocks.shape[:2], -1)

    ordered = backend.sort(block_rows(scaled))
    size = ordered.shape[-1]
    medians = median_of_sorted(ordered)
    excess = ordered - medians[..., None]
    above = excess[..., size // 2 :] ** 2
    below = excess[..., : size // 2] ** 2
    good_share = 1 + 0 * medians if weights is None else block_rows(weights).mean(2)
    table = xp.stack([good_share, medians, above.sum(2) / size, (above * above).sum(2) / size, below.sum(2) / size], 1)
    return backend.take(table, np.arange(3 * len(table)) // 3, 0) if joined else table


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """The weighted quantile of each row, whose weights sum to 1."""
    planes = np.arange(len(values))
    order = values.argsort(1)
    rank = (weights[planes[:, None], order].cumsum(1) < share).sum(1)
    return values[planes, order[planes, rank]]


class Likeness(NamedTuple):
    """How alike the details of each item's three channels are."""

    energy: np.ndarray  # of each channel's detail: [items, 3]
    crossed: np.ndarray  # the product of each channel's detail with that of the channel before it, likewise
    bad_in_any: np.ndarray  # the share of the pixels that are bad in any channel


def likeness_of(
    backend: Backend, values: Array, weights: Array | None, mean: Array, deviation: Array, tone: Tone | None
) -> Likeness:
    """Queue what `are_photographs` judges, for a replay. It is measured on a few lines, as they were encoded."""
    xp = backend.xp
    planes = len(mean)
    lines = lines_of(backend, values)
    if tone is not None:
        lines = tone.encoded(xp, lines)
    item_scale = 1 / xp.clip(xp.amax(by_item(deviation), 1), 1e-30, None)
    lines = by_item(backend.rescale(lines, -mean, backend.take(item_scale, np.arange(planes) // 3, 0)))

    items = len(lines)
    length = lines.shape[-1]
    lag = min(PHOTOGRAPH_THRESHOLDS.lag, length // 2)
    by_channel = (lines[..., lag:] - lines[..., : length - lag]).reshape(items, 3, -1)
    detail = by_channel.reshape(planes, -1)
    previous_detail = xp.roll(by_channel, 1, 1).reshape(planes, -1)
    bad_in_any = backend.zeros((items,)) if weights is None else backend.average(1 - xp.amin(by_item(weights), 1))
    return Likeness(
        energy=ToHost(by_item(backend.dot(detail, detail))),
        crossed=ToHost(by_item(backend.dot(detail, previous_detail))),
        bad_in_any=ToHost(bad_in_any),
    )


def are_photographs(
    backend: Backend, observation: Observation, tone: Tone, likeness: Likeness | None = None
) -> np.ndarray:
    """For each three planes, whether they have like detail of like strength. Their `likeness` may be known.

    Unrelated stains or bands fail this, and stay apart so that nothing leaks from one into another.
    """
    if likeness is None:
        values = observation.values
        likeness = backend.replay(
            likeness_of, backend, values, observation.weights, observation.mean, observation.deviation, tone.sent
        )
    energy = likeness.energy
    previous_energy = energy[:, [2, 0, 1]]
    like_strength = energy.max(1) < PHOTOGRAPH_THRESHOLDS.energy_ratio * energy.min(1)
    like_detail = (likeness.crossed > PHOTOGRAPH_THRESHOLDS.correlation * np.sqrt(energy * previous_energy)).all(1)
    # A mixture of the channels is bad wherever any of them is.
    lost = likeness.bad_in_any - by_item(observation.summary.missing).min(1)
    return like_strength & like_detail & (lost <= PHOTOGRAPH_THRESHOLDS.lost_share)
