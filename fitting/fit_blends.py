"""Fit the perceptrons of `gpudeconv.methods.auto.compact`, stage by stage: ``python -m fitting.fit_blends plane``."""

import argparse
from itertools import pairwise
from math import ceil
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpudeconv.backends.blends import blended, features
from gpudeconv.backends.terms import BLEND_SIZES, BLEND_UNITS, CANDIDATES, BlendRule
from gpudeconv.methods.auto.blend_inputs import Conditions
from gpudeconv.methods.auto.compact import blend_names
from gpudeconv.methods.auto.fitted import constants, path_of

from . import exposures
from .blend_examples import RUNS, Example, example, squared_errors, started
from .scenes import photographs, pictures

# All of these were set by hand.
BATCH_PIXELS = 8192  # in a step, about
SHARES = 0.55, 0.25, 0.2  # of the loss: the plain error, the error over the light nearby, and the error in flux
_HELD_OUT = 20  # one in so many images is kept for the scores
_WHITENING_PATCHES = 4  # of each image, from which the features' covariance is taken
_LEARNING_RATE = 1e-2  # at its peak
_ROUNDS = 12  # in a fit. Each starts by measuring every image's errors
_MEASURED_AT_ONCE = 8  # images


class Recipe(NamedTuple):
    """How one family of blends is fitted."""

    rank: int
    images: int
    steps: int
    doubt: float  # noise on the conditions, as a share of their spread, or they would serve to recognise each image


RECIPES = {
    "plane": Recipe(rank=2, images=3000, steps=56000, doubt=0.25),
    "stack": Recipe(rank=3, images=1600, steps=28000, doubt=0.5),
}


def _clip(values: Tensor, low: float, high: float | None) -> Tensor:
    """`blended` leaves out the upper limit only to rectify."""
    return values.relu() if high is None else values.clip(low, high)


_TORCH = SimpleNamespace(exp=torch.exp, clip=_clip)  # the array library that `blended` is given


class Pixels(NamedTuple):
    """Examples as tensors, ``[images, patches, pixels, ...]``. See `Example`."""

    candidates: Tensor
    features: Tensor
    truth: Tensor
    weights: Tensor
    aperture: Tensor
    conditions: Tensor  # [images, conditions]

    @classmethod
    def of(cls, examples: list[Example]) -> "Pixels":
        fields, *others = [torch.from_numpy(np.float32(part)) for part in zip(*examples)]
        of_images = torch.stack([features(torch, of_image) for of_image in fields])
        return cls(fields[..., :CANDIDATES].contiguous(), of_images, *others)

    def of_images(self, images: slice) -> "Pixels":
        return Pixels(*(part[images] for part in self))

    def of_patches(self, images: Tensor, patches: Tensor) -> "Pixels":
        """One patch of each of these images."""
        *by_patch, conditions = self
        return Pixels(*(part[images, patches, None] for part in by_patch), conditions[images])

    def errors_of(self, estimate: Tensor) -> Tensor:
        """Each image's plain squared error, its relative one with its moats', and that in flux: ``[images, 3]``."""
        plain, relative, moats = (self.weights * squared_errors(torch, estimate, self.truth)).mean((1, 2)).unbind(-1)
        flux = (self.aperture * (estimate - self.truth)).sum(2).square().mean(1)
        return torch.stack([plain, relative + moats, flux], -1) + 1e-9


class Perceptron(torch.nn.Module):
    """A blend with free constants. Its inputs are whitened for the fit, and that is folded into the first layer."""

    def __init__(self, pixels: Pixels) -> None:
        super().__init__()
        sample = pixels.features[:, :_WHITENING_PATCHES].flatten(0, 2)
        variances, axes = torch.linalg.eigh(torch.cov(sample.T))
        self.whitening = axes.T / (variances[:, None] + 0.1).sqrt()
        self.mean_features = sample.mean(0)
        self.mean_conditions = pixels.conditions.mean(0)
        self.spread_of_conditions = pixels.conditions.std(0) + 0.1
        self.first, self.second, self.last = [torch.nn.Linear(*sizes) for sizes in pairwise(BLEND_SIZES)]
        self.by_condition = torch.nn.Parameter(torch.zeros(BLEND_UNITS, len(Conditions._fields)))

    def constants(self) -> dict[str, Tensor]:
        """The layers as the package stores them, for inputs that are not whitened."""
        first = self.first.weight @ self.whitening
        by_condition = self.by_condition / self.spread_of_conditions
        return {
            "first": first.T,
            "first_bias": self.first.bias - by_condition @ self.mean_conditions - first @ self.mean_features,
            "by_condition": by_condition.T,
            "second": self.second.weight.T,
            "second_bias": self.second.bias,
            "last": self.last.weight.T,
            "last_bias": self.last.bias,
        }

    def forward(self, pixels: Pixels) -> Tensor:
        """The blend at each pixel."""
        layers = self.constants()
        by_condition = layers.pop("by_condition")
        layers["first_bias"] = layers["first_bias"] + (pixels.conditions @ by_condition)[:, None, None]
        return blended(_TORCH, pixels.candidates, pixels.features, BlendRule(**layers))


def fit(examples: list[Example], steps: int, doubt: float) -> dict[str, np.ndarray]:
    """Fit one blend, and return its constants. The first examples are held out, and their scores are printed."""
    torch.manual_seed(0)
    pixels = Pixels.of(examples)
    held_out = len(examples) // _HELD_OUT + 1
    model = Perceptron(pixels)
    optimisers = _optimisers_of(model)
    rates = [
        torch.optim.lr_scheduler.OneCycleLR(optimiser, _LEARNING_RATE, steps, pct_start=0.1, cycle_momentum=False)
        for optimiser in optimisers
    ]
    shares = torch.tensor(SHARES)
    scatter = doubt * model.spread_of_conditions
    scatter[Conditions._fields.index("is_stars") :] = 0  # the scene that was named is not in doubt
    usual_errors = torch.stack([pixels.errors_of(pixels.candidates[..., run]) for run in RUNS]).amin(0)
    _, patches, patch_pixels = pixels.truth.shape
    drawn = (BATCH_PIXELS // patch_pixels,)

    for step in range(1, steps + 1):
        if step % ceil(steps / _ROUNDS) == 0 and step < steps:
            usual_errors = _errors_under(model, pixels)
        images = torch.randint(held_out, len(examples), drawn)
        batch = pixels.of_patches(images, torch.randint(patches, drawn))
        batch = batch._replace(conditions=batch.conditions + scatter * torch.randn(batch.conditions.shape))
        model.zero_grad()
        # Over each image's usual error, the gradient is that of the error's logarithm.
        (batch.errors_of(model(batch)) / usual_errors[images] @ shares).mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for optimiser in optimisers:
            optimiser.step()
        for rate in rates:
            rate.step()

    _print_scores(model, pixels.of_images(slice(held_out)))
    return {name: layer.detach().numpy() for name, layer in model.constants().items()}


@torch.no_grad()
def _errors_under(model: Perceptron, pixels: Pixels) -> Tensor:
    """Each image's errors, over all its patches."""
    starts = range(0, len(pixels.truth), _MEASURED_AT_ONCE)
    parts = (pixels.of_images(slice(start, start + _MEASURED_AT_ONCE)) for start in starts)
    return torch.cat([part.errors_of(model(part)) for part in parts])


def _optimisers_of(model: Perceptron) -> list[torch.optim.Optimizer]:
    """One for the matrices, and one for the biases."""
    matrices = [parameter for parameter in model.parameters() if parameter.ndim == 2]
    biases = [parameter for parameter in model.parameters() if parameter.ndim == 1]
    return [
        torch.optim.Muon(matrices, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(biases, weight_decay=0.0, fused=True),
    ]


@torch.no_grad()
def _print_scores(model: Perceptron, pixels: Pixels) -> None:
    """Print how far the blend's errors are under those of each candidate alone."""
    of_blend = pixels.errors_of(model(pixels))
    of_candidates = torch.stack([pixels.errors_of(candidate) for candidate in pixels.candidates.unbind(-1)])
    gains = 10 * torch.log10(of_candidates / of_blend)
    over_each = gains.mean(1).double().numpy().round(2).tolist()
    print("held-out gain in dB, plain, relative and in flux, over each candidate:", over_each)
    print("and over the best one for each image:", gains.amin(0).mean(0).numpy().round(2), flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stages", choices=RECIPES)
    parser.add_argument("--pictures", type=Path)
    parser.add_argument("--steps", type=int)
    arguments = parser.parse_args(argv)

    recipe = RECIPES[arguments.stages]
    grey = [np.float32(photograph) for photograph in photographs(pictures(arguments.pictures))]
    starts = [started(exposures.case(seed, recipe.rank, grey)) for seed in range(recipe.images)]
    for name in blend_names(arguments.stages):
        examples = [example(np.random.default_rng(seed), start, name) for seed, start in enumerate(starts)]
        np.savez_compressed(path_of(name), **fit(examples, arguments.steps or recipe.steps, recipe.doubt))
        constants.cache_clear()  # the next stage goes on from this blend


if __name__ == "__main__":
    main()
