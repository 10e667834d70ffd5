"""Fit the constants of `method="auto"` for one rank: ``python -m fitting.fit_auto 2 --pictures FOLDER``.

The first fit is under plain noise. With `--cameras`, a second one fits how the stages answer to other noise.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpudeconv.methods.auto.fitted import constants, path_of
from gpudeconv.methods.auto.schedule import conditions_of, departures_of

from .cameras import exposures
from .model import Inputs, Model, tensor
from .observations import CROP, Example, observe, random_psf
from .scenes import Random, library, pictures

# All of these were set by hand.
PSF_COUNT = 3000  # for the first fit
EXPOSURES = 6000  # for the second
SCORED_BATCHES = 30  # on which progress is printed
_FIRST_RATE = 5e-3  # the learning rate at its peak
_SECOND_RATE = 1e-2
_LEAST_ERROR = 0.3  # in variances of the noise; it stops nearly flat crops from ruling the gradient


class Recipe(NamedTuple):
    """The size of one rank's model and of its fit."""

    stages: int
    hidden: int  # units of each stage's perceptron
    batch: int  # crops in a step
    steps: int


RECIPES = {
    1: Recipe(stages=8, hidden=32, batch=16, steps=2000),
    2: Recipe(stages=10, hidden=64, batch=6, steps=15000),
    3: Recipe(stages=8, hidden=32, batch=2, steps=2500),
}


class Batch(NamedTuple):
    """Examples as tensors."""

    truth: Tensor
    weights: Tensor  # of each pixel's error
    inputs: Inputs


def batch(examples: list[Example]) -> Batch:
    """Stack examples, with what the package would derive from their PSFs and their noise."""
    shapes = [example.shape for example in examples]
    inputs = Inputs(
        observed=tensor([example.observed for example in examples]),
        transfer=torch.as_tensor(np.array([example.transfer for example in examples], np.complex64)),
        conditions=tensor([conditions_of(example.contrast, _psf_energy(example)) for example in examples]),
        departures=tensor([departures_of(shape) for shape in shapes]),
        colour=tensor([(shape.white, shape.coloured, shape.width) for shape in shapes]),
        log_variance=tensor([example.log_variance for example in examples]),
    )
    truth = tensor([example.truth for example in examples])
    weights = tensor([example.weights for example in examples])
    return Batch(truth, weights, inputs)


def _psf_energy(example: Example) -> float:
    return np.sum(np.fft.irfftn(example.transfer) ** 2)


def loss_of(model: Model, crops: Batch) -> Tensor:
    """Minus the mean ISNR, in dB."""

    def error_of(estimate: Tensor) -> Tensor:
        return (crops.weights * (estimate - crops.truth) ** 2).flatten(1).mean(1) + _LEAST_ERROR

    before = error_of(crops.inputs.observed)
    after = error_of(model(crops.inputs))
    return 10 * torch.log10(after / before).mean()


def plain_examples(rng: Random, rank: int, coloured: list[np.ndarray]) -> Callable[[], Example]:
    """A source of crops under white, even noise."""
    scenes, odds = library(rng, rank, coloured)
    psfs = [random_psf(rng, rank) for _ in range(PSF_COUNT)]

    def draw() -> Example:
        scene = scenes[rng.choice(len(scenes), p=odds)]
        psf = psfs[rng.integers(len(psfs))]
        return observe(rng, scene, psf)

    return draw


def camera_examples(rng: Random, coloured: list[np.ndarray]) -> Callable[[], Example]:
    """A source of crops as cameras record them."""
    recorded = []
    for number in rng.integers(len(coloured), size=EXPOSURES):
        recorded += exposures(rng, coloured[number], random_psf(rng, 2))

    def draw() -> Example:
        return recorded[rng.integers(len(recorded))].example(rng)

    return draw


def fit(
    rank: int, recipe: Recipe, draw: Callable[[], Example], output: Path, start: dict[str, np.ndarray] | None = None
) -> Model:
    """Fit a model, and save it after each tenth of the steps.

    From a `start`, only what depends on the noise's shape is free, so that plain noise is treated as it was.
    """
    torch.manual_seed(0)

    def next_batch() -> Batch:
        return batch([draw() for _ in range(recipe.batch)])

    model = Model(rank, recipe.stages, recipe.hidden, CROP[rank])
    scored = [next_batch() for _ in range(SCORED_BATCHES)]
    if start:
        model.start_from(start)
        for name, parameter in model.named_parameters():
            parameter.requires_grad_("by_shape" in name)
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), fused=True)
    peak_rate = _SECOND_RATE if start else _FIRST_RATE
    rates = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, peak_rate, recipe.steps, pct_start=0.05, anneal_strategy="linear", cycle_momentum=False
    )

    started = time.time()
    typical_norm = 10.0  # a running mean of the gradient's, against which a sudden large one is clipped
    for step in range(1, recipe.steps + 1):
        optimiser.zero_grad()
        loss_of(model, next_batch()).backward()
        norm = float(torch.nn.utils.clip_grad_norm_(model.parameters(), 1.5 * typical_norm))
        if np.isfinite(norm):
            typical_norm += 0.02 * (min(norm, 2 * typical_norm) - typical_norm)
            optimiser.step()
        rates.step()
        if step % max(recipe.steps // 10, 1) == 0 or step in (1, recipe.steps):
            score = -np.mean([loss_of(model, crops).item() for crops in scored])
            print(f"step {step}: {score:.3f} dB after {time.time() - started:.0f} s", flush=True)
            save(model, output)
    return model


def save(model: Model, output: Path) -> None:
    """Write a model's constants. Half precision is ample, except for the schedule, whose entries are exponents."""
    stored = {}
    for name, values in model.constants().items():
        stored[name] = values.detach().numpy().astype(np.float32 if "schedule" in name else np.float16)
    np.savez_compressed(output, **stored)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rank", type=int, choices=RECIPES)
    parser.add_argument("--pictures", type=Path, help="a folder of sharp 8-bit colour photographs")
    parser.add_argument(
        "--cameras", action="store_true", help="the second fit, from the package's constants; for rank 2"
    )
    parser.add_argument("--steps", type=int, help="instead of the recipe's")
    parser.add_argument("--output", type=Path, help="instead of the package's own file")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)

    rank = arguments.rank
    name = f"auto_{rank}d"
    recipe = RECIPES[rank]
    if arguments.steps:
        recipe = recipe._replace(steps=arguments.steps)
    output = arguments.output or path_of(name)
    rng = np.random.default_rng(0)
    coloured = pictures(arguments.pictures)
    if not arguments.cameras:
        fit(rank, recipe, plain_examples(rng, rank, coloured), output)
    elif rank == 2 and coloured:
        fit(rank, recipe, camera_examples(rng, coloured), output, start=constants(name))
    else:
        parser.error("--cameras needs rank 2 and --pictures")


if __name__ == "__main__":
    main()
