"""Fit the constants of `method="auto"` for one rank: ``python -m fitting.fit_auto 2 --satellite FOLDER``."""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from gpudeconv.methods.auto.fitted import path_of
from gpudeconv.methods.auto.natural import conditions_of

from .model import Model, tensor
from .observations import CROP, observe, random_psf
from .scenes import library


class Recipe(NamedTuple):
    stages: int
    hidden: int
    batch: int
    steps: int


PSF_COUNT, SCORED_BATCHES = 3000, 30
RECIPES = {1: Recipe(8, 32, 16, 2000), 2: Recipe(10, 64, 6, 15000), 3: Recipe(8, 32, 2, 2500)}


def batch(rng, scenes, odds, psfs, size):
    truth, observed, transfer, contrast = zip(
        *(observe(rng, scenes[i], psfs[rng.integers(len(psfs))]) for i in rng.choice(len(scenes), size, p=odds))
    )
    sharpness = [np.sum(np.fft.irfftn(h) ** 2) for h in transfer]
    conditions = tensor(list(map(conditions_of, contrast, sharpness)))
    return tensor(truth), tensor(observed), torch.as_tensor(np.array(transfer, np.complex64)), conditions


def loss_of(model, truth, observed, transfer, conditions):
    """Minus the mean ISNR in dB. The floor stops nearly flat crops from ruling the gradient."""
    before, after = (
        ((x - truth) ** 2).flatten(1).mean(1) + 0.3 for x in (observed, model(observed, transfer, conditions))
    )
    return 10 * torch.log10(after / before).mean()


def fit(rank, recipe, scenes, odds, output):
    rng = np.random.default_rng(1)
    torch.manual_seed(0)
    psfs = [random_psf(rng, rank) for _ in range(PSF_COUNT)]
    fixed = [batch(rng, scenes, odds, psfs, recipe.batch) for _ in range(SCORED_BATCHES)]
    model = Model(rank, recipe.stages, recipe.hidden, CROP[rank])
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), fused=True)
    rates = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 5e-3, recipe.steps, pct_start=0.05, anneal_strategy="linear", cycle_momentum=False
    )
    started, typical_norm = time.time(), 10.0
    for step in range(1, recipe.steps + 1):
        optimiser.zero_grad()
        loss_of(model, *batch(rng, scenes, odds, psfs, recipe.batch)).backward()
        norm = float(torch.nn.utils.clip_grad_norm_(model.parameters(), 1.5 * typical_norm))
        if np.isfinite(norm):
            typical_norm += 0.02 * (min(norm, 2 * typical_norm) - typical_norm)
            optimiser.step()
        rates.step()
        if step % max(recipe.steps // 10, 1) == 0 or step == recipe.steps:
            score = -np.mean([loss_of(model, *sample).item() for sample in fixed])
            print(f"step {step}: {score:.3f} dB after {time.time() - started:.0f} s", flush=True)
            save(model, output)
    return model


def save(model, output):
    """Half precision is ample, except for the schedule, whose entries are exponents."""
    constants = {name: value.detach().numpy() for name, value in model.constants().items()}
    compact = {name: value if name == "schedule" else value.astype(np.float16) for name, value in constants.items()}
    np.savez_compressed(output, **compact)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rank", type=int, choices=RECIPES)
    parser.add_argument("--satellite", type=Path, help="a folder with rasterio's CC0 cogeo.tif and RGB.byte.tif")
    parser.add_argument("--steps", type=int, help="instead of the recipe's")
    parser.add_argument("--output", type=Path, help="instead of the package's own file")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    rank, recipe = arguments.rank, RECIPES[arguments.rank]
    scenes, odds = library(np.random.default_rng(0), rank, arguments.satellite)
    output = arguments.output or path_of(f"auto_{rank}d")
    fit(rank, recipe._replace(steps=arguments.steps or recipe.steps), scenes, odds, output)


if __name__ == "__main__":
    main()
