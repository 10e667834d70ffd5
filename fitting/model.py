"""`gpudeconv.methods.auto.natural` again, over batches and with its constants as parameters."""

from functools import reduce
from itertools import product

import numpy as np
import torch
from torch import nn

from gpudeconv.backends.block_dct import BLOCK_SIDE, dct_matrix
from gpudeconv.methods.auto.natural import UNEVENNESS
from gpudeconv.model.blur import roughness_at
from gpudeconv.wavelets.block_dct import band_responses, stage_offset


def tensor(values):
    return torch.as_tensor(np.array(values), dtype=torch.float32)


class Shared(nn.Module):
    """A value for each stage, as a common part and a stage's own, so that all stages teach the common part."""

    def __init__(self, stages, initial):
        super().__init__()
        self.common, self.own = nn.Parameter(initial), nn.Parameter(torch.zeros(stages, *initial.shape))

    def forward(self):
        return self.common + 0.5 * self.own


class Model(nn.Module):
    def __init__(self, rank, stages, hidden, crop):
        super().__init__()
        self.rank, self.stages, self.side = rank, stages, BLOCK_SIDE[rank]
        count = self.side**rank
        late = torch.linspace(0, 1, stages)
        spread = 2.6 * (1 - late) + 0.5 * late  # log τ at a contrast of 30
        zero = torch.zeros(stages)
        # Columns: log of the flat and gradient penalties, log of the fixed and noise-borne threshold, momentum, dual
        base = [-2 * spread - 1.5, -2 * spread - 1.5, 2 * spread - 1, zero + 0.7, zero + 0.2, zero + 0.3]
        by_contrast = [-1.6 * (1 - late), -1.6 * (1 - late), 1.6 * (1 - late), zero, zero, zero]
        schedule = torch.stack([torch.stack(base, 1), torch.stack(by_contrast, 1), torch.zeros(stages, 6)], 1)
        schedule = nn.functional.pad(schedule, (0, 1))  # and then unevenness
        self.pace = tensor([[1], [0.4], [0.3]]) * tensor([4, 4, 4, 4, 1, 1, 1])
        self.schedule = nn.Parameter(schedule / self.pace)
        initial = {
            "band_factor": torch.zeros(count),
            "first": torch.randn(count, hidden) * 0.5 / count**0.5,
            "first_by_noise": torch.zeros(count, hidden),
            "first_bias": torch.zeros(hidden),
            "last": torch.randn(hidden, count) * 0.02,
            "last_bias": torch.zeros(count),
            "schedule_by_shape": torch.zeros(3, 7),
            "band_by_shape": torch.zeros(3, count),
            "first_by_shape": torch.zeros(3, hidden),
            "direct": torch.ones(count),
            "window": torch.log(torch.sin(torch.pi * (torch.arange(self.side // 2) + 0.5) / self.side)),
        }
        self.parts = nn.ModuleDict({name: Shared(stages, value) for name, value in initial.items()})
        # A block is gathered as its 2^rank cells, so the basis has its pixels in that order.
        order = (
            np.arange(count)
            .reshape([2, self.side // 2] * rank)
            .transpose(*range(0, 2 * rank, 2), *range(1, 2 * rank, 2))
        )
        self.order, self.basis = (
            torch.as_tensor(order.ravel()),
            tensor(reduce(np.kron, [dct_matrix(self.side)] * rank)[:, order.ravel()]),
        )
        self.is_detail = tensor(np.arange(count) > 0)
        self.corners = list(product((0, 1), repeat=rank))
        self.axes = tuple(range(1, rank + 1))
        self.responses = tensor(reduce(np.kron, band_responses(rank, crop)))
        grids = np.ix_(*[np.fft.fftfreq(crop)] * (rank - 1), np.fft.rfftfreq(crop))
        self.roughness = tensor(roughness_at(*grids))

    def constants(self):
        values = {name: part() for name, part in self.parts.items()}
        values["window"] = torch.exp(torch.cat([values["window"], values["window"].flip(1)], 1))
        values["band_factor"] = torch.exp(2 * values["band_factor"])
        values["first"] = values["first"] * self.is_detail[:, None]
        values["direct"] = values["direct"] * self.is_detail
        return {**values, "schedule": self.schedule * self.pace}

    @torch.no_grad()
    def start_from(self, constants):
        """The inverse of `constants`."""
        values = {name: tensor(value) for name, value in constants.items()}
        self.schedule.copy_(values.pop("schedule") / self.pace)
        values["window"] = values["window"][:, : self.side // 2].log()
        values["band_factor"] = values["band_factor"].log() / 2
        for name, value in values.items():
            self.parts[name].common.copy_(value.mean(0))
            self.parts[name].own.copy_(2 * (value - value.mean(0)))

    def blocks(self, x):
        step, rank = self.side // 2, self.rank
        cells = x.reshape(len(x), *[m for n in x.shape[1:] for m in (n // step, step)])
        cells = cells.permute(0, *range(1, 2 * rank, 2), *range(2, 2 * rank + 1, 2)).flatten(rank + 1)
        return torch.cat([cells.roll([-c for c in corner], self.axes) for corner in self.corners], -1)

    def overlap_add(self, blocks):
        parts = blocks.chunk(len(self.corners), -1)
        return sum(part.roll(corner, self.axes) for part, corner in zip(parts, self.corners))

    def shrink(self, blocks, scale, bias, first, last, last_bias, direct, window):
        """The weighted blocks after shrinkage, and their weights."""
        w = blocks @ self.basis.T
        level = torch.log(w * w * scale + 0.25)
        gain = torch.sigmoid(torch.relu(level @ first + bias) @ last + last_bias + level * direct)
        weight = gain[..., :1] + 0.01
        return (w * (gain * self.is_detail + (1 - self.is_detail)) * weight) @ (self.basis * window), weight

    def denoise(self, x, scale, bias, window, c):
        kept, weight = self.shrink(
            self.blocks(x), scale, bias, c["first"], c["last"], c["last_bias"], c["direct"], window
        )
        weights = torch.cat([weight.roll(corner, self.axes) for corner in self.corners], -1)
        cells = self.overlap_add(kept) / (weights @ window.reshape(len(self.corners), -1))
        cells = cells.unflatten(-1, [self.side // 2] * self.rank)
        return cells.permute(0, *[a for axis in self.axes for a in (axis, axis + self.rank)]).reshape(x.shape)

    def forward(self, observed, transfer, conditions, departures, colours, local):
        """`colours` has the noise's white and coloured shares and its width; `local` the log of its variance."""
        white, coloured, width = (own.reshape(-1, *[1] * self.rank) for own in colours.T)
        spectrum = white + coloured * torch.exp(-width * self.roughness)
        middles = slice(None), *[slice(None, None, self.side // 2)] * self.rank
        local = local.roll([-3 * self.side // 4] * self.rank, self.axes)[middles][..., None]
        constants, each = self.constants(), (-1, *[1] * self.rank)
        names = [name for name in constants if name != "schedule"]
        schedule = torch.einsum("bc,kcs->ksb", conditions, constants["schedule"])
        schedule = schedule + torch.einsum("bc,kcs->ksb", departures, constants["schedule_by_shape"])
        power = transfer.real**2 + transfer.imag**2
        projected = torch.fft.rfftn(observed, dim=self.axes) * transfer.conj()
        z = previous = observed
        removed = torch.zeros_like(z)
        for stage, (scalars, *values) in enumerate(zip(schedule, *(constants[name] for name in names))):
            c = dict(zip(names, values))
            flat, gradient, fixed, borne = scalars[:4].exp()
            momentum, dual, unevenness = (scalar.reshape(each) for scalar in scalars[4:])
            penalty = flat.reshape(each) + gradient.reshape(each) * self.roughness
            inverse = 1 / (power + penalty)
            v = torch.fft.rfftn(z + momentum * (z - previous) - dual * removed, dim=self.axes)
            x = torch.fft.irfftn((projected + penalty * v) * inverse, z.shape[1:], self.axes) + dual * removed
            noise = borne[:, None] * ((spectrum * power * inverse**2).flatten(1) @ self.responses.T)
            variance = fixed[:, None] + noise
            bias = c["first_bias"] + (noise / variance) @ c["first_by_noise"] + departures @ c["first_by_shape"]
            window = c["window"]
            for _ in range(self.rank - 1):
                window = torch.outer(window, c["window"]).flatten()
            offset = stage_offset(self.rank, stage)
            shifted = x.roll([-o for o in offset], self.axes)
            scale = (c["band_factor"] * torch.exp(departures @ c["band_by_shape"]) / variance).reshape(
                *each, len(self.basis)
            )
            scale = scale * torch.exp(-(UNEVENNESS + unevenness[..., None]) * local)
            denoised = self.denoise(shifted, scale, bias.reshape(*each, bias.shape[1]), window[self.order], c)
            previous, z = z, denoised.roll(offset, self.axes)
            removed = x - z
        return z
