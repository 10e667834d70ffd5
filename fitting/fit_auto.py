"""Fit the constants of `method="auto"` for one rank: ``python -m fitting.fit_auto 2 --pictures FOLDER``.

The first fit is under plain noise. With `--cameras`, a second one fits how the stages answer to other noise.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from gpudeconv.methods.auto.fitted import constants, path_of
from gpudeconv.methods.auto.natural import conditions_of, departures_of

from .cameras import exposures
from .model import Model, tensor
from .observations import CROP, Example, observe, random_psf
from .scenes import library, pictures


class Recipe(NamedTuple):
    stages: int
    hidden: int
    batch: int
    steps: int


PSF_COUNT, SCORED_BATCHES, EXPOSURES = 3000, 30, 6000
RECIPES = {1: Recipe(8, 32, 16, 2000), 2: Recipe(10, 64, 6, 15000), 3: Recipe(8, 32, 2, 2500)}


def batch(examples):
    own = Example(*zip(*examples))
    sharpness = [np.sum(np.fft.irfftn(h) ** 2) for h in own.transfer]
    conditions, departures = (
        tensor(list(map(conditions_of, own.contrast, sharpness))),
        tensor(list(map(departures_of, own.shape))),
    )
    colours = tensor([(shape.white, shape.coloured, shape.width) for shape in own.shape])
    transfer = torch.as_tensor(np.array(own.transfer, np.complex64))
    return (
        *map(tensor, (own.truth, own.weights, own.observed)),
        transfer,
        conditions,
        departures,
        colours,
        tensor(own.variance),
    )


def loss_of(model, truth, weights, observed, *claims):
    """Minus the mean ISNR in dB. The floor stops nearly flat crops from ruling the gradient."""
    before, after = (
        (weights * (x - truth) ** 2).flatten(1).mean(1) + 0.3 for x in (observed, model(observed, *claims))
    )
    return 10 * torch.log10(after / before).mean()


def plain_examples(rng, rank, coloured):
    (scenes, odds), psfs = library(rng, rank, coloured), [random_psf(rng, rank) for _ in range(PSF_COUNT)]
    return lambda: observe(rng, scenes[rng.choice(len(scenes), p=odds)], psfs[rng.integers(len(psfs))])


def camera_examples(rng, coloured):
    chosen = rng.integers(len(coloured), size=EXPOSURES)
    recorded = [own for number in chosen for own in exposures(rng, coloured[number], random_psf(rng, 2))]
    return lambda: recorded[rng.integers(len(recorded))].example(rng)


def fit(rank, recipe, example, output, start=None):
    """From a `start`, only what depends on the noise's shape is free, so that plain noise is treated as before."""
    torch.manual_seed(0)

    def drawn():
        return batch([example() for _ in range(recipe.batch)])

    model, fixed = Model(rank, recipe.stages, recipe.hidden, CROP[rank]), [drawn() for _ in range(SCORED_BATCHES)]
    if start:
        model.start_from(start)
        for name, parameter in model.named_parameters():
            parameter.requires_grad_("by_shape" in name)
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), fused=True)
    rates = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 1e-2 if start else 5e-3, recipe.steps, pct_start=0.05, anneal_strategy="linear", cycle_momentum=False
    )
    started, typical_norm = time.time(), 10.0
    for step in range(1, recipe.steps + 1):
        optimiser.zero_grad()
        loss_of(model, *drawn()).backward()
        norm = float(torch.nn.utils.clip_grad_norm_(model.parameters(), 1.5 * typical_norm))
        if np.isfinite(norm):
            typical_norm += 0.02 * (min(norm, 2 * typical_norm) - typical_norm)
            optimiser.step()
        rates.step()
        if step % max(recipe.steps // 10, 1) == 0 or step in (1, recipe.steps):
            score = -np.mean([loss_of(model, *sample).item() for sample in fixed])
            print(f"step {step}: {score:.3f} dB after {time.time() - started:.0f} s", flush=True)
            save(model, output)
    return model


def save(model, output):
    """Half precision is ample, except for the schedule, whose entries are exponents."""
    constants = {name: value.detach().numpy() for name, value in model.constants().items()}
    compact = {name: value if "schedule" in name else value.astype(np.float16) for name, value in constants.items()}
    np.savez_compressed(output, **compact)


def main():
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
    rank, recipe = arguments.rank, RECIPES[arguments.rank]
    rng, coloured = np.random.default_rng(0), pictures(arguments.pictures)
    if arguments.cameras and (rank != 2 or not coloured):
        parser.error("--cameras needs rank 2 and --pictures")
    example = camera_examples(rng, coloured) if arguments.cameras else plain_examples(rng, rank, coloured)
    start = constants(f"auto_{rank}d") if arguments.cameras else None
    output = arguments.output or path_of(f"auto_{rank}d")
    fit(rank, recipe._replace(steps=arguments.steps or recipe.steps), example, output, start)


if __name__ == "__main__":
    main()
