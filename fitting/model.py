"""`gpudeconv.methods.auto.natural` again, over batches and with its constants as parameters.

A *cell* is half a block along each axis. Blocks start at every cell, so each covers 2^rank cells, its *corners*.
"""

from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from gpudeconv.backends.block_dct import BLOCK_SIDE, dct_matrix
from gpudeconv.methods.auto.schedule import UNEVENNESS
from gpudeconv.model.blur import roughness_at
from gpudeconv.wavelets.block_dct import band_responses, stage_offset

_SETTINGS = 7  # of a stage: four logarithms, and then three plain ones; see `_Settings`
_DEPARTURES = 3  # of the noise from plain noise


def tensor(values: ArrayLike) -> Tensor:
    """In single precision."""
    return torch.as_tensor(np.array(values), dtype=torch.float32)


class Inputs(NamedTuple):
    """A batch of periodic crops in units of their noise, and what is claimed of each."""

    observed: Tensor
    transfer: Tensor  # on the half spectrum
    conditions: Tensor  # from `conditions_of`
    departures: Tensor  # from `departures_of`
    colour: Tensor  # the noise's white share, its coloured share and its width
    log_variance: Tensor  # of each pixel's noise


class _Settings(NamedTuple):
    """One stage's settings, with a value for each crop. The package's `Stage` describes them."""

    flat_penalty: Tensor
    gradient_penalty: Tensor
    fixed_variance: Tensor
    noise_factor: Tensor
    momentum: Tensor
    feedback: Tensor
    unevenness: Tensor

    @classmethod
    def of(cls, row: Tensor) -> "_Settings":
        """From a stage's row of the schedule, in which the first four are logarithms."""
        return cls(*row[:4].exp(), *row[4:])


class Shared(nn.Module):
    """A value for each stage, as a common part and the stage's difference, so that all stages teach the common part."""

    def __init__(self, stages: int, initial: Tensor) -> None:
        super().__init__()
        self.common = nn.Parameter(initial)
        self.differences = nn.Parameter(torch.zeros(stages, *initial.shape))

    def forward(self) -> Tensor:
        return self.common + 0.5 * self.differences

    def assign(self, by_stage: Tensor) -> None:
        """The inverse of `forward`."""
        self.common.copy_(by_stage.mean(0))
        self.differences.copy_(2 * (by_stage - by_stage.mean(0)))


def _initial_schedule(stages: int) -> Tensor:
    """``[stages, conditions, settings]``, set by hand. From stage to stage thresholds fall and penalties rise."""
    lateness = torch.linspace(0, 1, stages)
    earliness = 1 - lateness
    log_threshold = 2.6 * earliness + 0.5 * lateness  # at a contrast of 30
    log_penalty = -2 * log_threshold - 1.5
    zero = torch.zeros(stages)
    constant = [log_penalty, log_penalty, 2 * log_threshold - 1, zero + 0.7, zero + 0.2, zero + 0.3, zero]
    by_contrast = [-1.6 * earliness, -1.6 * earliness, 1.6 * earliness, zero, zero, zero, zero]
    by_psf_energy = torch.zeros(stages, _SETTINGS)
    return torch.stack([torch.stack(constant, 1), torch.stack(by_contrast, 1), by_psf_energy], 1)


def _initial_parts(side: int, bands: int, hidden: int) -> dict[str, Tensor]:
    """The constants besides the schedule. `band_factor` and `window` are logarithms, and the latter is only a half."""
    return {
        "band_factor": torch.zeros(bands),
        "first": torch.randn(bands, hidden) * 0.5 / bands**0.5,
        "first_by_noise": torch.zeros(bands, hidden),
        "first_bias": torch.zeros(hidden),
        "last": torch.randn(hidden, bands) * 0.02,
        "last_bias": torch.zeros(bands),
        "schedule_by_shape": torch.zeros(_DEPARTURES, _SETTINGS),
        "band_by_shape": torch.zeros(_DEPARTURES, bands),
        "first_by_shape": torch.zeros(_DEPARTURES, hidden),
        "direct": torch.ones(bands),
        "window": torch.log(torch.sin(torch.pi * (torch.arange(side // 2) + 0.5) / side)),
    }


class Model(nn.Module):
    """The natural prior for crops with a side of `crop` pixels."""

    def __init__(self, rank: int, stages: int, hidden: int, crop: int) -> None:
        super().__init__()
        side = BLOCK_SIDE[rank]
        bands = side**rank
        self.rank = rank
        self.side = side
        self.axes = tuple(range(1, rank + 1))
        self.corners = list(product((0, 1), repeat=rank))

        # The schedule is held over its pace, by condition and setting, so that each entry learns at that pace.
        self.pace = tensor([[1], [0.4], [0.3]]) * tensor([4, 4, 4, 4, 1, 1, 1])
        self.schedule = nn.Parameter(_initial_schedule(stages) / self.pace)
        initial = _initial_parts(side, bands, hidden)
        self.parts = nn.ModuleDict({name: Shared(stages, values) for name, values in initial.items()})

        # A block is gathered as its cells, so the basis has its pixels in that order.
        by_cell = np.arange(bands).reshape([2, side // 2] * rank)
        order = by_cell.transpose(*range(0, 2 * rank, 2), *range(1, 2 * rank, 2)).ravel()
        self.order = torch.as_tensor(order)
        self.basis = tensor(reduce(np.kron, [dct_matrix(side)] * rank)[:, order])
        self.is_detail = tensor(np.arange(bands) > 0)
        self.responses = tensor(reduce(np.kron, band_responses(rank, crop)))
        frequencies = np.ix_(*[np.fft.fftfreq(crop)] * (rank - 1), np.fft.rfftfreq(crop))
        self.roughness = tensor(roughness_at(*frequencies))

    def constants(self) -> dict[str, Tensor]:
        """The constants as the package stores them, each by stage. A block's mean has no bearing on its gains."""
        values = {name: part() for name, part in self.parts.items()}
        values["window"] = torch.exp(torch.cat([values["window"], values["window"].flip(1)], 1))
        values["band_factor"] = torch.exp(2 * values["band_factor"])
        values["first"] = values["first"] * self.is_detail[:, None]
        values["direct"] = values["direct"] * self.is_detail
        return {**values, "schedule": self.schedule * self.pace}

    @torch.no_grad()
    def start_from(self, constants: dict[str, np.ndarray]) -> None:
        """The inverse of `constants`."""
        values = {name: tensor(stored) for name, stored in constants.items()}
        self.schedule.copy_(values.pop("schedule") / self.pace)
        values["window"] = values["window"][:, : self.side // 2].log()
        values["band_factor"] = values["band_factor"].log() / 2
        for name, by_stage in values.items():
            self.parts[name].assign(by_stage)

    def forward(self, inputs: Inputs) -> Tensor:
        """The restored crops."""
        observed = inputs.observed
        white, coloured, width = map(self._per_crop, inputs.colour.T)
        noise_spectrum = white + coloured * torch.exp(-width * self.roughness)
        log_variance = self._at_block_middles(inputs.log_variance)
        constants = self.constants()
        # b is the crop, c the condition or departure, k the stage and s the setting.
        schedule = torch.einsum("bc,kcs->ksb", inputs.conditions, constants.pop("schedule"))
        schedule = schedule + torch.einsum("bc,kcs->ksb", inputs.departures, constants["schedule_by_shape"])
        power = inputs.transfer.real**2 + inputs.transfer.imag**2
        projected = torch.fft.rfftn(observed, dim=self.axes) * inputs.transfer.conj()

        estimate = observed
        previous = observed
        removed = torch.zeros_like(observed)  # by the last shrinkage
        for stage, (row, *of_stage) in enumerate(zip(schedule, *constants.values())):
            fitted = dict(zip(constants, of_stage))
            settings = _Settings.of(row)

            # The regularised inverse
            momentum = self._per_crop(settings.momentum)
            feedback = self._per_crop(settings.feedback)
            penalty = self._per_crop(settings.flat_penalty) + self._per_crop(settings.gradient_penalty) * self.roughness
            inverse = 1 / (power + penalty)
            ahead = torch.fft.rfftn(estimate + momentum * (estimate - previous) - feedback * removed, dim=self.axes)
            noisy = torch.fft.irfftn((projected + penalty * ahead) * inverse, observed.shape[1:], self.axes)
            noisy = noisy + feedback * removed

            # The noise that it passes into each band of each block
            passed = (noise_spectrum * power * inverse**2).flatten(1) @ self.responses.T
            noise = settings.noise_factor[:, None] * passed
            variance = settings.fixed_variance[:, None] + noise
            bias = fitted["first_bias"] + (noise / variance) @ fitted["first_by_noise"]
            bias = bias + inputs.departures @ fitted["first_by_shape"]
            scale = fitted["band_factor"] * torch.exp(inputs.departures @ fitted["band_by_shape"]) / variance
            unevenness = UNEVENNESS + self._per_crop(settings.unevenness)[..., None]
            scale = self._per_crop(scale) * torch.exp(-unevenness * log_variance)

            # The shrinkage, on this stage's grid of blocks
            offset = stage_offset(self.rank, stage)
            shifted = noisy.roll([-pixels for pixels in offset], self.axes)
            previous = estimate
            estimate = self._denoised(shifted, scale, self._per_crop(bias), fitted).roll(offset, self.axes)
            removed = noisy - estimate
        return estimate

    def _per_crop(self, values: Tensor) -> Tensor:
        """With an axis of length 1 for each of a crop's, after the batch's."""
        return values.reshape(len(values), *[1] * self.rank, *values.shape[1:])

    def _at_block_middles(self, images: Tensor) -> Tensor:
        """A value for each block, from the middle of its second cell, with an axis for the bands."""
        every_cell = [slice(None, None, self.side // 2)] * self.rank
        return images.roll([-3 * self.side // 4] * self.rank, self.axes)[:, *every_cell, None]

    def _denoised(self, images: Tensor, scale: Tensor, bias: Tensor, fitted: dict[str, Tensor]) -> Tensor:
        """Shrink every block as `BlockRule` describes, and average them under their weights and the window."""
        window = fitted["window"]
        for _ in range(self.rank - 1):
            window = torch.outer(window, fitted["window"]).flatten()
        window = window[self.order]

        coefficients = self._blocks(images) @ self.basis.T
        level = torch.log(coefficients * coefficients * scale + 0.25)
        hidden = torch.relu(level @ fitted["first"] + bias)
        gain = torch.sigmoid(hidden @ fitted["last"] + fitted["last_bias"] + level * fitted["direct"])
        weight = gain[..., :1] + 0.01  # the mean is kept whole, so its gain serves as the block's weight
        shrunk = coefficients * (gain * self.is_detail + (1 - self.is_detail))
        blocks = (shrunk * weight) @ (self.basis * window)

        weights = torch.cat([weight.roll(corner, self.axes) for corner in self.corners], -1)
        cells = self._overlap_added(blocks) / (weights @ window.reshape(len(self.corners), -1))
        cells = cells.unflatten(-1, [self.side // 2] * self.rank)
        interleaved = [position for axis in self.axes for position in (axis, axis + self.rank)]
        return cells.permute(0, *interleaved).reshape(images.shape)

    def _blocks(self, images: Tensor) -> Tensor:
        """``[batch, *cells, pixels]``: the block that starts at each cell."""
        cell_side = self.side // 2
        split = [length for n in images.shape[1:] for length in (n // cell_side, cell_side)]
        of_cells = range(1, 2 * self.rank, 2)
        within_cells = range(2, 2 * self.rank + 1, 2)
        cells = images.reshape(len(images), *split).permute(0, *of_cells, *within_cells).flatten(self.rank + 1)
        return torch.cat([cells.roll([-step for step in corner], self.axes) for corner in self.corners], -1)

    def _overlap_added(self, blocks: Tensor) -> Tensor:
        """In each cell, the sum of the blocks that cover it."""
        parts = blocks.chunk(len(self.corners), -1)
        return sum(part.roll(corner, self.axes) for part, corner in zip(parts, self.corners))
