"""Reduce a sample to what shows the shape of its noise: the DCT of small blocks, and the steps between JPEG's.

A scene comes and goes, and noise is everywhere. So the quiet blocks show its colour, and how it grows with the light.
`quiet_noise`, `noise_growth` and `compression` judge what is measured here.
"""

from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.block_dct import dct_matrix
from ..backends.protocol import Backend
from ..model.blur import roughness_at, wrapped_pieces
from .compression import JPEG_BLOCK, blurred_step_sharpness
from .sample import BLOCK_SIDE, blocks_of


class BlockThresholds(NamedTuple):
    """Which blocks count, and how their coefficients are divided into bands. All were set by hand."""

    most_blocks: int = 640  # in a plane's sample
    fewest_blocks: int = 48  # live ones in a plane, for anything to be concluded from them
    least_weight: float = 0.99  # of each pixel of a live block
    least_power: float = 1e-9  # in the image's variance: the total of a block that is not flat
    grid_blocks: int = 4  # in block sides: the periodic grid on which expected powers are worked out
    scene_knee: float = 0.01  # in the gradient's squared response: below it, a model scene's spectrum levels off
    narrowest_colour: float = 0.12  # in pixels²: the variance of a Gaussian by which noise may have been smoothed
    colour_ratio: float = 1.5  # of each such variance to the one before
    colours: int = 7  # how many there are
    stop_share: float = 1 / 3  # of the coefficients: those where a blurred scene is weakest are the stop band
    middle_share: float = 2 / 3  # of the coefficients: from there to here is the band that shows a scene's leak
    least_unleaked: float = 0.1  # of the noise's power, that is taken to be left when that leak is taken off


THRESHOLDS = BlockThresholds()

COLOUR_WIDTHS = THRESHOLDS.narrowest_colour * THRESHOLDS.colour_ratio ** np.arange(THRESHOLDS.colours)
"""Coloured noise has the spectrum exp(-width R) for one of these widths, R being the gradient's squared response."""

BlockIndex = tuple[np.ndarray, np.ndarray]
"""Planes and blocks, to index an array of `Blocks` with."""


class Blocks(NamedTuple):
    """What the small blocks of a sample hold. The arrays are ``[planes, blocks]``, unless a comment says otherwise."""

    powers: np.ndarray  # of each coefficient that `BlockModel` keeps, along a last axis
    live: np.ndarray  # whether the block is wholly seen, and not flat
    alive: np.ndarray  # how many are, in each plane
    levels: np.ndarray  # the block's mean
    stopped: np.ndarray  # its mean power in the stop band
    beyond_scenes: np.ndarray  # the same, without what a scene could have left there
    passed: np.ndarray  # its mean power in the band that the blur passes
    halves: np.ndarray  # its power in the even and in the odd coefficients, along a first axis

    @classmethod
    def of(cls, powers: np.ndarray, summed: np.ndarray) -> "Blocks":
        """From the measured powers and what `BlockModel.summed` makes of them, once they are on the host."""
        least_weight, levels, total, stopped, beyond_scenes, passed, even, odd = summed.swapaxes(0, 1)
        live = (least_weight > THRESHOLDS.least_weight) & (total > THRESHOLDS.least_power)
        return cls(powers, live, live.sum(1), levels, stopped, beyond_scenes, passed, np.array([even, odd]))

    @property
    def are_enough(self) -> np.ndarray:
        """Whether each plane has live blocks enough to be judged by."""
        return self.alive >= THRESHOLDS.fewest_blocks

    def at_ranks(self, keys: np.ndarray, ranks: np.ndarray) -> BlockIndex:
        """The index of the live blocks that stand at the given ranks, from 0 to 1, in the order of their `keys`."""
        planes = np.arange(len(self.live))[:, None]
        order = np.where(self.live, keys, np.inf).argsort()
        return planes, order[planes, (ranks * self.alive[:, None]).astype(np.intp)]


class MeasuredBlocks(NamedTuple):
    """A sample's small blocks, on the device."""

    powers: Array  # as in `Blocks`
    weights_and_levels: Array  # each block's least weight and its mean: [planes, 2, blocks]


class BlurredScenes(NamedTuple):
    """The power of three model scenes once they are blurred: in a block's coefficients, or on a grid of frequencies."""

    smooth: np.ndarray  # its spectrum falls as the fourth power of the frequency
    natural: np.ndarray  # as the square
    grainy: np.ndarray  # not at all


class _Common(NamedTuple):
    """The parts of a `BlockModel` that are the same under every PSF of one rank."""

    kept: np.ndarray  # whether each coefficient is
    indices: np.ndarray
    basis: np.ndarray  # a row for a block's mean, and one for each kept coefficient
    responses: np.ndarray  # the power response of each coefficient along an axis, on the grid
    roughness: np.ndarray  # R on the grid
    colour_spectra: np.ndarray  # on the flattened grid, for each of `COLOUR_WIDTHS`
    colours: np.ndarray


@cache
def _common_to(rank: int) -> _Common:
    side = BLOCK_SIDE[rank]
    dct = dct_matrix(side)
    indices = np.indices((side,) * rank).reshape(rank, -1)
    kept = (indices > 0).sum(0) > 1 if rank > 1 else indices[0] > 1
    basis = reduce(np.kron, [dct] * rank)
    block_mean = basis[0] * side ** (-rank / 2)
    grid_side = THRESHOLDS.grid_blocks * side
    responses = abs(np.fft.fft(dct, grid_side)) ** 2 / grid_side
    roughness = roughness_at(*np.ix_(*[np.fft.fftfreq(grid_side)] * rank))
    spectra = np.array([np.exp(-width * roughness) for width in COLOUR_WIDTHS])
    return _Common(
        kept=kept,
        indices=indices[:, kept],
        basis=np.vstack([block_mean, basis[kept]]),
        responses=responses,
        roughness=roughness,
        colour_spectra=spectra.reshape(len(spectra), -1),
        colours=_expected(spectra, responses)[:, kept],
    )


def _expected(spectra: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """The mean power of each coefficient, for each of some power spectra on the grid."""
    for _ in range(spectra.ndim - 1):
        spectra = np.tensordot(spectra, responses, (1, 1))
    return spectra.reshape(len(spectra), -1)


class BlockModel:
    """What each kind of scene and of noise leaves in a block's DCT coefficients, under one PSF.

    The coefficients that a ramp or a stripe fills are left out.
    """

    rank: int
    side: int  # of a block, in pixels
    indices: np.ndarray  # of each kept coefficient: [rank, coefficients]
    is_odd: np.ndarray  # for each kept coefficient, whether its indices add up to an odd number
    frequencies: np.ndarray  # along each axis of the grid on which powers are worked out, in cycles a pixel
    scene_spectra: BlurredScenes  # on that grid
    scenes: BlurredScenes  # in the kept coefficients
    colours: np.ndarray  # the power that noise of each of `COLOUR_WIDTHS` leaves in each kept coefficient
    in_band: np.ndarray  # each colour's mean power in the band that the blur passes
    colours_passed: np.ndarray  # the share of each colour's power that the blur would pass
    step_sharpness: float  # see `blurred_step_sharpness`

    def __init__(self, psf: np.ndarray) -> None:
        self.rank = rank = psf.ndim
        self.side = side = BLOCK_SIDE[rank]
        common = _common_to(rank)
        self._kept = common.kept
        self.indices = common.indices
        self.is_odd = self.indices.sum(0) % 2 == 1
        self._basis = common.basis
        self.frequencies = np.fft.fftfreq(THRESHOLDS.grid_blocks * side)
        self._responses = common.responses

        transfer = _transfer_power(psf, common.roughness.shape)
        self.scene_spectra = BlurredScenes(
            smooth=transfer / (common.roughness + THRESHOLDS.scene_knee) ** 2,
            natural=transfer / (common.roughness + THRESHOLDS.scene_knee),
            grainy=transfer,
        )
        self.scenes = BlurredScenes(*_expected(np.array(self.scene_spectra), common.responses)[:, common.kept])
        self.colours = common.colours
        passed = (common.colour_spectra * transfer.ravel()).sum(1)
        self.in_band = passed / transfer.sum()
        self.colours_passed = passed / common.colour_spectra.sum(1)
        self._bands = _band_weights(self.scenes, self.is_odd, rank)
        self.step_sharpness = blurred_step_sharpness(psf.reshape(-1, psf.shape[-1]).sum(0))

    def expected_under(self, filters: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """The mean power of each kept coefficient for a spectrum on the grid, under each choice of a filter by axis.

        `filters` has a row of power responses at the `frequencies` for each. The result is ``[choices, coefficients]``.
        """
        responses = filters[:, None] * self._responses
        for _ in range(self.rank):
            spectrum = np.einsum("g...,fcg->...fc", spectrum, responses)
        # The even axes now count filters, and the odd ones coefficients.
        by_choice = spectrum.transpose(*range(0, 2 * self.rank, 2), *range(1, 2 * self.rank, 2))
        return by_choice.reshape(len(filters) ** self.rank, -1)[:, self._kept]

    def measure(self, backend: Backend, patches: Array, weights: Array | None) -> MeasuredBlocks:
        """Measure the patches' blocks on the device. The PSF does not bear on it.

        Patches that are thinner than a block give one dead one.
        """
        xp = backend.xp
        planes = len(patches)
        rank = patches.ndim - 2
        side = BLOCK_SIDE[rank]
        if min(patches.shape[2:]) < side:
            return MeasuredBlocks(backend.zeros((planes, 1, len(self.is_odd))), backend.zeros((planes, 2, 1)))

        def block_rows(pixels: Array) -> Array:
            blocks = blocks_of(backend, pixels, [side] * rank, THRESHOLDS.most_blocks)
            return blocks.reshape(*blocks.shape[:2], -1)

        coefficients = backend.row_products(block_rows(patches), backend.asarray(self._basis))
        levels = coefficients[..., 0]
        powers = coefficients[..., 1:] ** 2
        least_weight = 1 + 0 * levels if weights is None else xp.amin(block_rows(weights), 2)
        return MeasuredBlocks(powers, xp.stack([least_weight, levels], 1))

    def summed(self, backend: Backend, blocks: MeasuredBlocks) -> Array:
        """``[planes, rows, blocks]``, with rows for a block's least weight, its mean, and its power in each band."""
        in_bands = backend.xp.moveaxis(backend.row_products(blocks.powers, backend.asarray(self._bands)), 2, 1)
        return backend.xp.concatenate([blocks.weights_and_levels, in_bands], 1)


@lru_cache(maxsize=64)
def block_model(psf: bytes, shape: Shape) -> BlockModel:
    """The model for a PSF, which is given as the bytes of its float64 values so that it has a hash."""
    return BlockModel(np.frombuffer(psf).reshape(shape))


def _transfer_power(psf: np.ndarray, grid: Shape) -> np.ndarray:
    """|H|² on the whole spectrum of a periodic grid."""
    kernel = np.zeros(grid)
    for source, target in wrapped_pieces(psf.shape, grid):
        kernel[target] += psf[source]
    return abs(np.fft.fftn(kernel)) ** 2


def _band_weights(scenes: BlurredScenes, is_odd: np.ndarray, rank: int) -> np.ndarray:
    """A row of weights on a block's powers for each of the sums that `Blocks.of` reads, in its order."""
    stop_level, middle_level = np.quantile(scenes.natural, (THRESHOLDS.stop_share, THRESHOLDS.middle_share))
    is_stopped = scenes.natural <= stop_level
    is_middle = ~is_stopped & (scenes.natural <= middle_level)
    stopped = is_stopped / is_stopped.sum()

    # What a scene leaves in the stop band is foretold from the middle band and taken off. Noise passes this whole,
    # and a scene not at all, even one as fine as noise. A stack's blocks are too small to tell the two apart, and its
    # noise nearly always grows.
    leak = scenes.grainy @ stopped / scenes.grainy[is_middle].mean() if rank < 3 else 0.0
    beyond_scenes = (stopped - leak * is_middle / is_middle.sum()) / max(1 - leak, THRESHOLDS.least_unleaked)

    total = np.ones(len(is_odd))
    passed = scenes.grainy / scenes.grainy.sum()
    even = ~is_odd * np.sqrt(scenes.natural)
    odd = is_odd * np.sqrt(scenes.natural)
    return np.array([total, stopped, beyond_scenes, passed, even, odd])


def step_powers(backend: Backend, lines: Array) -> Array:
    """The mean square of first and of fifth differences at each place in a JPEG block, as that of a step's height.

    The result is ``[planes, kind of difference, half, place]``, and zero unless the planes have two axes and are long
    enough. Each half of the lines' length is measured apart, and a block between them is left out, so that they share
    no pixel.
    """
    planes = len(lines)
    length = (lines.shape[-1] - 5) // (2 * JPEG_BLOCK) * 2 * JPEG_BLOCK  # a fifth difference takes 5 pixels more
    if lines.ndim != 3 or length < 4 * JPEG_BLOCK:
        return backend.zeros((planes, 2, 2, JPEG_BLOCK))

    def across(reach: int) -> Array:
        """The difference of the pixels that lie `reach` further out than the two beside each join."""
        return lines[..., 3 + reach : 3 + reach + length] - lines[..., 2 - reach : 2 - reach + length]

    def by_place(differences: Array) -> Array:
        squares = backend.multiply(differences, differences).mean(1)
        return squares.reshape(planes, 2, -1, JPEG_BLOCK)[:, :, 1:].mean(2)

    first = across(0)
    # The binomial weights of a fifth difference, over the 6 that they give for a step of 1.
    fifth = backend.combine(10 / 6, first, -5 / 6, across(1), 1 / 6, across(2))
    return backend.xp.stack([by_place(first), by_place(fifth)], 1)
