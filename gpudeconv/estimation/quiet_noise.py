"""Estimate the white and the coloured noise from an image's quietest small blocks, where the scene hides it least.

A `relative` variance, here, is that of each block's noise over its plane's: ``[planes, blocks]``.
"""

from functools import lru_cache
from itertools import combinations
from math import log
from typing import NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..caching import memoised
from .noise_blocks import COLOUR_WIDTHS, BlockModel, Blocks

_TINY = 1e-20  # keeps quotients finite

# The components whose sums are fitted: white noise, the three `BlurredScenes`, and then each colour of noise.
_UNUSED = -1
_WHITE = 0
_GRAINY_SCENE = 3
_FIRST_COLOUR = 4
_MOST_COMPONENTS = 4  # in one sum
_MOST_BESIDE_A_COLOUR = 2


class QuietThresholds(NamedTuple):
    """Which blocks count as quiet, and what a colour of noise must overcome to be believed. All were set by hand."""

    first_rank: float = 0.02  # share of the blocks; the very quietest may be partly flat
    last_rank: float = 0.22  # share of the blocks
    sure_rank: float = 0.1  # share of the blocks: the one whose stop band is sure to be noise
    sky_share: float = 0.75  # of the blocks, from the darkest, that show a sky's noise
    model_error: float = 0.1  # no coefficient's power counts as known better than this share of it
    mild_blur: float = 0.33  # a blur that passes this share of a colour's power leaves a texture that is like it
    grain_cost: float = 10.0  # in χ², of a scene with a white texture
    colour_cost: float = 24.0  # in χ², of coloured noise; times 1 + its width
    chance_spread: float = 3.0  # the ratio that chance gives the powers of the loudest and the quietest quiet block
    spread_cost: float = 40.0  # in χ², of coloured noise, for each factor of e by which that ratio is exceeded
    temperature: float = 4  # in χ²: a sum that costs so much more has e times less say


THRESHOLDS = QuietThresholds()


class QuietSpectrum(NamedTuple):
    """What each plane's quiet blocks hold."""

    powers: np.ndarray  # their mean, in each coefficient
    misfit_variance: np.ndarray  # of each such power, over its square
    log_spread: np.ndarray  # the log of the loudest one's power over the quietest one's: [planes, 1]
    relative: np.ndarray  # their mean relative variance


class QuietNoise(NamedTuple):
    """The noise in each plane's quiet blocks, in units of the image's variance."""

    white: np.ndarray  # variance
    coloured: np.ndarray  # the power at frequency 0
    colour: np.ndarray  # its number in `COLOUR_WIDTHS`
    relative: np.ndarray  # those blocks' mean relative variance


def quiet_deviation(blocks: Blocks, relative: np.ndarray) -> np.ndarray:
    """The deviation in the stop band of the quietest tenth of the blocks; infinite if there are none."""
    powers = blocks.stopped / relative
    chosen = blocks.at_ranks(powers, np.array([THRESHOLDS.sure_rank]))
    return np.where(blocks.alive > 0, np.sqrt(powers[chosen][:, 0]), np.inf)


def sky_variance(blocks: Blocks) -> np.ndarray:
    """The median variance of the darker blocks, in the band that the blur passes; 0 if there are too few."""
    ranks = np.linspace(0, THRESHOLDS.sky_share, blocks.live.shape[1] // 2 + 1)
    darker = blocks.at_ranks(blocks.levels, ranks)
    return np.median(blocks.passed[darker], 1) * blocks.are_enough


def quiet_noise(
    backend: Backend, model: BlockModel, blocks: Blocks, quiet: QuietSpectrum, grainy: np.ndarray
) -> QuietNoise:
    """Split the quiet blocks' spectrum into blurred scenes, white noise and coloured noise.

    Each sum of a few such components is fitted, and the sums are averaged by how well they do. The scene of a `grainy`
    plane may have a white texture, which under a mild blur is much like coloured noise.
    """
    misfits, amounts = backend.fit_subsets(_components(model) / quiet.powers[:, None], _SUMS)

    costs = misfits / quiet.misfit_variance[:, None] + _prior_costs(model)[grainy.astype(np.intp)]
    excess_spread = np.maximum(quiet.log_spread - log(THRESHOLDS.chance_spread), 0)
    costs += _HAS_COLOUR * (THRESHOLDS.spread_cost * excess_spread)
    odds = np.exp((costs.min(1, keepdims=True) - costs) / THRESHOLDS.temperature)
    odds *= (blocks.are_enough / odds.sum(1))[:, None]

    white = odds * (amounts * (_SUMS == _WHITE)).sum(2)
    coloured = odds * _HAS_COLOUR * amounts[..., 0]
    return QuietNoise(
        white=white.sum(1),
        coloured=coloured.sum(1),
        colour=np.maximum(_COLOUR_OF_SUM[coloured.argmax(1)], 0),
        relative=quiet.relative,
    )


def quiet_spectrum(model: BlockModel, blocks: Blocks, relative: np.ndarray) -> QuietSpectrum:
    """Average the quiet blocks' powers.

    The odd coefficients are measured in the blocks whose even ones are low, and the other way round. Chosen for being
    low themselves, they would read low.
    """
    ranks = _quiet_ranks(relative.shape[1])
    quiet_blocks = (THRESHOLDS.last_rank - THRESHOLDS.first_rank) * blocks.alive
    misfit_variance = 2 / (quiet_blocks + 1) + THRESHOLDS.model_error**2
    even_loudness, odd_loudness = blocks.halves / relative + _TINY

    def quietest_by(loudness: np.ndarray) -> QuietSpectrum:
        chosen = blocks.at_ranks(loudness, ranks)
        chosen_loudness = loudness[chosen]
        chosen_relative = relative[chosen]
        shares = (1 / len(ranks) / chosen_relative).astype(blocks.powers.dtype)
        return QuietSpectrum(
            powers=(shares[:, None] @ blocks.powers[chosen])[:, 0],
            misfit_variance=misfit_variance,
            log_spread=np.log(chosen_loudness[:, -1:] / chosen_loudness[:, :1]),
            relative=chosen_relative.mean(1),
        )

    by_even = quietest_by(even_loudness)
    by_odd = quietest_by(odd_loudness)
    return QuietSpectrum(
        powers=_TINY + model.is_odd * by_even.powers + ~model.is_odd * by_odd.powers,
        misfit_variance=misfit_variance,
        log_spread=by_even.log_spread / 2 + by_odd.log_spread / 2,
        relative=by_odd.relative,
    )


@lru_cache(maxsize=8)
def _quiet_ranks(blocks: int) -> np.ndarray:
    """The rank, from 0 to 1, of each quiet block among so many."""
    count = int((THRESHOLDS.last_rank - THRESHOLDS.first_rank) * blocks) + 1
    return np.linspace(THRESHOLDS.first_rank, THRESHOLDS.last_rank, count)


@memoised
def _components(model: BlockModel) -> np.ndarray:
    """The power of each component in each of a block's coefficients."""
    white = np.ones(len(model.is_odd))
    return np.vstack([white, *model.scenes, model.colours])


@memoised
def _prior_costs(model: BlockModel) -> np.ndarray:
    """The cost of each sum in χ², before any data: a row for a plane that cannot be grainy, and one for the others."""
    has_grain = (_SUMS == _GRAINY_SCENE).any(1)
    is_like_texture = _HAS_COLOUR & (model.colours_passed[_COLOUR_OF_SUM] > THRESHOLDS.mild_blur)
    if_plain = np.where(has_grain, np.inf, 0)
    if_grainy = np.where(is_like_texture, np.inf, THRESHOLDS.grain_cost * has_grain)
    of_colour = _HAS_COLOUR * THRESHOLDS.colour_cost * (1 + COLOUR_WIDTHS[_COLOUR_OF_SUM])
    return np.array([if_plain, if_grainy]) + of_colour


def _sums() -> np.ndarray:
    """A row of component numbers for each sum that is fitted. A colour comes first, and never with a grainy scene."""
    sums: list[tuple[int, ...]] = []
    for size in range(1, _MOST_COMPONENTS + 1):
        sums += combinations(range(_FIRST_COLOUR), size)
    for colour in range(len(COLOUR_WIDTHS)):
        for size in range(_MOST_BESIDE_A_COLOUR + 1):
            sums += [(_FIRST_COLOUR + colour, *others) for others in combinations(range(_GRAINY_SCENE), size)]
    table = np.full((len(sums), _MOST_COMPONENTS), _UNUSED)
    for row, components in zip(table, sums):
        row[: len(components)] = components
    return table


_SUMS = _sums()
_COLOUR_OF_SUM = _SUMS[:, 0] - _FIRST_COLOUR  # negative if it has none
_HAS_COLOUR = _COLOUR_OF_SUM >= 0
