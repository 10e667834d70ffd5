"""Read the noise from the DCT of small blocks, and from the steps between JPEG's.

A scene comes and goes, and noise is everywhere. So the quiet blocks show its colour, and how it grows with the light.
"""

from functools import lru_cache, reduce
from itertools import combinations
from math import comb, log
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.block_dct import dct_matrix
from ..backends.protocol import Backend
from ..model.blur import roughness_at, wrapped_pieces
from ..model.snapping import ramp, rounded, snapped
from .sample import FLAT_BLOCK, blocks_of

_MOST_BLOCKS, _FEWEST_BLOCKS = 640, 48
_QUIET = 0.02, 0.22  # the ranks of the blocks that count; the very quietest may be partly flat
_LEVEL_CUTS, _IN_A_LEVEL = np.array([0, 0.15, 0.35, 0.55, 0.75, 0.92, 1]), 25
_LEVEL_RANKS = np.linspace(_LEVEL_CUTS[:-1], _LEVEL_CUTS[1:], 2 * _IN_A_LEVEL + 1, axis=1)[:, 1::2].copy()
_WIDTHS = 0.12 * 1.5 ** np.arange(7)  # variances of the Gaussians by which noise may have been smoothed
_MODEL_ERROR = 0.1  # no coefficient's power counts as known better than this share
_MILD = 0.33  # a blur that passes this share of a colour leaves a fine texture that could be taken for it
_GRAIN_COST, _COLOUR_COST = 10.0, 24.0  # in χ²
_NOISE_SPREAD, _SPREAD_COST = 3.0, 40.0  # the ratio that chance gives the quiet blocks' powers; and the cost of more
_EVIDENT_GROWTH = 1.6  # the ratio of the variances at the brightest and darkest levels from which growth counts
_JPEG_BLOCK = 8


class Blocks(NamedTuple):
    """On the host, for each plane and block."""

    powers: np.ndarray  # of each coefficient that `BlockModel` keeps
    live: np.ndarray  # whether it is wholly seen, and not flat
    alive: np.ndarray  # how many are, in each plane
    levels: np.ndarray
    stopped: np.ndarray  # the mean power in the stop band
    beyond_scenes: np.ndarray  # the same, without what a scene could have left there
    passed: np.ndarray  # and in the band that the blur passes
    halves: np.ndarray  # in the even and in the odd coefficients, along a first axis

    @classmethod
    def of(cls, powers: np.ndarray, summed: np.ndarray) -> "Blocks":
        seen, levels, total, *sums = summed.swapaxes(0, 1)
        live = (seen > 0.99) & (total > 1e-9)
        return cls(powers, live, live.sum(1), levels, sums[0], sums[1], sums[2], np.array(sums[3:]))

    def at_ranks(self, keys: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index of the live blocks that stand at the given ranks, from 0 to 1."""
        planes, order = np.arange(len(self.live))[:, None], np.where(self.live, keys, np.inf).argsort()
        return planes, order[planes, (ranks * self.alive[:, None]).astype(np.intp)]


class BlockModel:
    """What each kind of scene and noise leaves in a block's coefficients. Those that a ramp or a stripe fills are
    left out."""

    def __init__(self, psf: np.ndarray) -> None:
        rank, side = psf.ndim, FLAT_BLOCK[psf.ndim]
        dct, shape, index = dct_matrix(side), (4 * side,) * rank, np.indices((side,) * rank).reshape(rank, -1)
        kept = (index > 0).sum(0) > 1 if rank > 1 else index[0] > 1
        basis = reduce(np.kron, [dct] * rank)
        self.rows = np.vstack([basis[0] * side ** (-rank / 2), basis[kept]])
        responses = abs(np.fft.fft(dct, shape[0])) ** 2 / shape[0]

        def expected(spectrum: np.ndarray) -> np.ndarray:
            for _ in range(rank):
                spectrum = np.tensordot(spectrum, responses, (0, 1))
            return spectrum.ravel()[kept]

        kernel = np.zeros(shape)
        for source, target in wrapped_pieces(psf.shape, shape):
            kernel[target] += psf[source]
        passed = abs(np.fft.fftn(kernel)) ** 2
        roughness = roughness_at(*np.ix_(*map(np.fft.fftfreq, shape)))
        self.scenes = np.array([expected(passed / (roughness + 0.01) ** power) for power in (2, 1, 0)])
        self.colours = np.array([expected(np.exp(-width * roughness)) for width in _WIDTHS])
        self.widths = _WIDTHS
        self.in_band = np.array([np.average(np.exp(-width * roughness), weights=passed) for width in _WIDTHS])
        mistakable = np.array([np.average(passed, weights=np.exp(-width * roughness)) for width in _WIDTHS]) > _MILD
        colours, has_grain = _SUBSETS[:, 0] - 4, (_SUBSETS == 3).any(1)
        of_grain = (
            np.where(has_grain, np.inf, 0),
            np.where((colours >= 0) & mistakable[colours], np.inf, _GRAIN_COST * has_grain),
        )
        self._costs = of_grain + (colours >= 0) * _COLOUR_COST * (
            1 + _WIDTHS[colours]
        )  # unless a scene is grainy, and if
        weakest = self.scenes[1] <= np.quantile(self.scenes[1], 1 / 3)
        stop_band, self.is_odd = weakest / weakest.sum(), index.sum(0)[kept] % 2 == 1
        middle = ~weakest & (self.scenes[1] <= np.quantile(self.scenes[1], 2 / 3))
        leak = self.scenes[2] @ stop_band / self.scenes[2][middle].mean()
        leak *= rank < 3  # a stack's blocks are too small to tell the two apart, and its noise nearly always grows
        # Noise passes this whole, and a scene not at all, even one as fine as noise.
        beyond_scenes = (stop_band - leak * middle / middle.sum()) / max(1 - leak, 0.1)
        halves = (half * np.sqrt(self.scenes[1]) for half in (~self.is_odd, self.is_odd))
        self._sums = np.array(
            [1 + 0 * stop_band, stop_band, beyond_scenes, self.scenes[2] / self.scenes[2].sum(), *halves]
        )
        self._columns = np.vstack([np.ones(len(self.is_odd)), self.scenes, self.colours])
        self.spreads = _step_spreads(psf.reshape(-1, psf.shape[-1]).sum(0))

    def reduce(self, backend: Backend, patches: Array, weights: Array | None) -> tuple[Array, Array]:
        """For `Blocks.of`. Patches that are thinner than a block give a single dead one."""
        sides = [FLAT_BLOCK[patches.ndim - 2]] * (patches.ndim - 2)
        if min(patches.shape[2:]) < sides[0]:
            return backend.zeros((len(patches), 1, len(self.is_odd))), backend.zeros(
                (len(patches), len(self._sums) + 2, 1)
            )

        def rows(x: Array) -> Array:
            blocks = blocks_of(backend, x, sides, _MOST_BLOCKS)
            return blocks.reshape(*blocks.shape[:2], -1)

        table = backend.row_products(rows(patches), backend.asarray(self.rows))
        xp, levels, powers = backend.xp, table[..., 0], table[..., 1:] ** 2
        seen = 1 + 0 * levels if weights is None else xp.amin(rows(weights), 2)
        sums = xp.moveaxis(backend.row_products(powers, backend.asarray(self._sums)), 2, 1)
        return powers, xp.concatenate([seen[:, None], levels[:, None], sums], 1)

    def quiet_deviation(self, blocks: Blocks, relative: np.ndarray) -> np.ndarray:
        """In the stop band of the quietest tenth of the blocks; infinite if there are none."""
        powers = blocks.stopped / relative
        return np.where(blocks.alive > 0, np.sqrt(powers[blocks.at_ranks(powers, np.array([0.1]))][:, 0]), np.inf)

    def sky_variance(self, blocks: Blocks) -> np.ndarray:
        """The median over the darker three quarters of the blocks, in the band that the blur passes."""
        darker = blocks.at_ranks(blocks.levels, np.linspace(0, 0.75, blocks.live.shape[1] // 2 + 1))
        return np.median(blocks.passed[darker], 1) * (blocks.alive >= _FEWEST_BLOCKS)

    def growth(self, blocks: Blocks, decoded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The line through the stop band's lower quartile at each level: its slope and its lowest value, over its value
        at level 0. Bright parts are often the busier, so unless `decoded` the rise must exceed what they leak."""
        chosen, by_level = blocks.at_ranks(blocks.levels, _LEVEL_RANKS.ravel()), (-1, *_LEVEL_RANKS.shape)
        level = blocks.levels[chosen].reshape(by_level)[..., _IN_A_LEVEL // 2]
        power, sure = (
            np.sort(own[chosen].reshape(by_level))[..., _IN_A_LEVEL // 4] + 1e-20
            for own in (blocks.stopped, blocks.beyond_scenes)
        )
        weights = (_LEVEL_CUTS[1:] - _LEVEL_CUTS[:-1]) / power**2
        centre, mean = (((own * weights).sum(1) / weights.sum(1))[:, None] for own in (level, power))
        slope = (weights * (level - centre) * power).sum(1) / ((weights * (level - centre) ** 2).sum(1) + 1e-20)
        dark, bright, middle = (mean + slope[:, None] * (level[:, [0, -1, 0]] * [1, 1, 0] - centre)).T
        dark = np.maximum(dark, power[:, 0] / 2)
        brightest = np.minimum(power, np.where(decoded[:, None], np.inf, sure))[:, -2:].min(1)
        evident = ramp(np.minimum(bright / dark, brightest / power[:, 0] * 1.5) / _EVIDENT_GROWTH - 1)
        evident = rounded(evident, 8) * (blocks.alive >= _FEWEST_BLOCKS) * (slope > 0)
        middle = np.maximum(middle, dark)
        return evident * snapped(slope / middle, 16), snapped(dark / middle, 16)

    def quiet_noise(
        self, backend: Backend, blocks: Blocks, relative: np.ndarray, grainy: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The white and the coloured variance in quiet blocks, the number of the colour's width, and those blocks'
        mean `relative` variance.

        Each sum of a few blurred scenes and noises is fitted, and they are averaged by how well they do. A `grainy`
        scene may have a white texture of its own, which under a mild blur is much like coloured noise.
        """
        count, span, quiet, spread = blocks.alive, _QUIET[1] - _QUIET[0], 1e-20, 0
        ranks = _quiet_ranks(relative.shape[1])
        # Each half is measured where the other is low, or it would read low.
        for half, keys in zip((self.is_odd, ~self.is_odd), blocks.halves / relative + 1e-20):
            chosen = blocks.at_ranks(keys, ranks)
            share = (1 / len(ranks) / relative[chosen]).astype(blocks.powers.dtype)
            quiet = quiet + half * (share[:, None] @ blocks.powers[chosen])[:, 0]
            spread += np.log(keys[chosen[0], chosen[1][:, -1:]] / keys[chosen[0], chosen[1][:, :1]]) / 2
        subsets, colours, is_coloured = _SUBSETS, _SUBSETS[:, 0] - 4, _SUBSETS[:, 0] > 3
        misfits, amounts = backend.fit_subsets(self._columns / np.asarray(quiet)[:, None], subsets)
        costs = misfits / (2 / (span * count[:, None] + 1) + _MODEL_ERROR**2) + self._costs[grainy.astype(np.intp)]
        costs += is_coloured * (_SPREAD_COST * np.maximum(spread - log(_NOISE_SPREAD), 0))
        odds = np.exp((costs.min(1, keepdims=True) - costs) / 4)
        odds *= ((count >= _FEWEST_BLOCKS) / odds.sum(1))[:, None]
        white, coloured = (odds * (amounts * (subsets == 0)).sum(2)).sum(1), odds * is_coloured * amounts[..., 0]
        width = np.maximum(colours[coloured.argmax(1)], 0)
        return white, coloured.sum(1), width, relative[chosen].mean(1)

    def blockiness(self, steps: np.ndarray) -> np.ndarray:
        """The variance of compression's error, from what `step_powers` gave.

        Its blocks meet in perfectly sharp steps, at every eighth pixel. What a blurred pattern of that period would
        leave is taken off. The lower half counts, since one long edge is in only one.
        """
        ordered = np.sort(steps)
        wide, sharp = (ordered[..., -1] - ordered[..., _JPEG_BLOCK // 2]).swapaxes(0, 1)
        chance = 3 * (ordered[:, 1, :, _JPEG_BLOCK // 2] - ordered[:, 1, :, 0])
        return np.maximum(sharp - 2 * self.spreads * wide - chance, 0).min(1) / 2


@lru_cache(maxsize=8)
def block_model(psf: bytes, shape: Shape) -> BlockModel:
    return BlockModel(np.frombuffer(psf).reshape(shape))


def step_powers(backend: Backend, lines: Array) -> Array:
    """The mean square of first and of fifth differences at each place in a JPEG block, as that of a step's height.

    Each half of the lines has its own, and a block between them is left out, so that they share no pixel.
    """
    count = (lines.shape[-1] - 5) // (2 * _JPEG_BLOCK) * 2 * _JPEG_BLOCK
    if lines.ndim != 3 or count < 4 * _JPEG_BLOCK:
        return backend.zeros((len(lines), 2, 2, _JPEG_BLOCK))
    first, third, fifth = (lines[..., 3 + k : 3 + k + count] - lines[..., 2 - k : 2 - k + count] for k in range(3))
    both = first, backend.combine(10 / 6, first, -5 / 6, third, 1 / 6, fifth)
    halves = (backend.multiply(own, own).mean(1).reshape(len(own), 2, -1, _JPEG_BLOCK) for own in both)
    return backend.xp.stack([own[:, :, 1:].mean(2) for own in halves], 1)


def _step_spreads(line_spread: np.ndarray) -> float:
    """A blurred step's greatest squared fifth difference over its first, with a sharp step's as 1."""
    return float((abs(np.diff(np.pad(line_spread, 4), 4)).max() / comb(4, 2) / line_spread.max()) ** 2)


@lru_cache(maxsize=8)
def _quiet_ranks(blocks: int) -> np.ndarray:
    return np.linspace(*_QUIET, int(np.ptp(_QUIET) * blocks) + 1)


def _subsets() -> np.ndarray:
    """Which columns each fit may use: 0 is white noise, 1 to 3 are scenes, and the rest colours. -1 fills a row."""
    plain = [own for size in range(1, 5) for own in combinations(range(4), size)]
    others = [own for size in range(3) for own in combinations(range(3), size)]
    coloured = [(4 + width, *own) for width in range(len(_WIDTHS)) for own in others]
    return np.array([[*own, *[-1] * (4 - len(own))] for own in plain + coloured])


_SUBSETS = _subsets()
