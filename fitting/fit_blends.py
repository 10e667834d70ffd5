"""Fit a perceptron of `gpudeconv.methods.auto.blend`: ``python -m fitting.fit_blends stack|plane|points``."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

import gpudeconv as gd
from gpudeconv.backends.blends import blend_pixels
from gpudeconv.backends.terms import BLEND_UNITS, FAINT, BlendRule
from gpudeconv.methods.auto import specimens, stars
from gpudeconv.methods.auto.fitted import path_of

from .skies import sky_case
from .specimens import photon_case

KEPT_PIXELS, BATCH, BATCH_PIXELS = 6000, 48, 200
STRETCHED_SHARE = 0.15  # of the loss, for the error as a hard stretch shows it
STRETCH = 3.0  # the deviations of the noise up to which that stretch is linear
DOUBT = 0.35  # noise on the conditions, as a share of their spread, or they would serve to recognise each image
IMAGES = {"stack": 1100, "plane": 600, "points": 600}


class Example(NamedTuple):
    """Pixels of one generated image, drawn more often where its candidates differ, and weighted to make up for it."""

    fields: np.ndarray
    truth: np.ndarray
    weights: np.ndarray
    conditions: np.ndarray
    candidates: int


class _Reached(Exception):
    pass


def about_to_blend(module, *arguments, **options) -> tuple:
    """Restore an image as far as the blend in `module`, and return that call's arguments."""

    def stop(*given):
        raise _Reached(*given)

    with mock.patch.object(module, "blend", stop), mock.patch("gpudeconv.methods.auto.STARRY", np.inf):
        try:
            with warnings.catch_warnings(action="ignore"):
                gd.deconvolve(*arguments, backend="numba", **options)
        except _Reached as reached:
            return reached.args
    raise RuntimeError("the restoration ended without a blend")


def example(name: str, seed: int) -> Example:
    rng = np.random.default_rng(seed)
    case = (
        sky_case(seed)
        if name == "points"
        else photon_case(seed, 3, seed % 4 == 3)
        if name == "stack"
        else photon_case(seed, 2)
    )
    # A user may name any kind, so the blend must also see the ones that would not have been recognised.
    scene = "stars" if name == "points" else rng.choice(specimens.KINDS) if rng.random() < 0.2 else None
    module = stars if name == "points" else specimens
    problem, _, candidates, guides, conditions = about_to_blend(module, *case[:2], gain=case.gain, scene=scene)
    fields = np.array([field[problem.grid.inside].ravel().clip(0) for field in (*candidates, *guides)])
    truth = (case.truth.ravel() - (0 if name == "points" else problem.calibration.camera.floor)) / problem.unit
    conditions = np.hstack(conditions)
    errors = [((scale(fields[: len(candidates)]) - scale(truth)) ** 2).mean(0) for scale in (np.array, _stretched)]
    chance = sum(error / error.sum() for error in errors) + 0.5 / truth.size
    kept = rng.choice(truth.size, KEPT_PIXELS, p=chance / chance.sum())
    return Example(fields[:, kept], np.float32(truth[kept]), np.float32(1 / chance[kept]), conditions, len(candidates))


def _stretched(values, xp=np):
    return xp.arcsinh(values / STRETCH)


class Perceptron(torch.nn.Module):
    """Its inputs are whitened for the fit, and the whitening is folded into the first layer."""

    def __init__(self, fields: torch.Tensor, conditions: torch.Tensor, candidates: int) -> None:
        super().__init__()
        logs = torch.log(fields + FAINT).transpose(0, 1).flatten(1)
        variances, axes = torch.linalg.eigh(torch.cov(logs))
        self.whiten, self.centre = axes.T / (variances[:, None] + 0.02).sqrt(), logs.mean(1)
        self.typical, self.spread = conditions.mean(0), conditions.std(0) + 0.1
        sizes = len(logs), BLEND_UNITS, BLEND_UNITS, candidates
        self.first, self.second, self.last = (torch.nn.Linear(*pair) for pair in pairwise(sizes))
        self.by_condition = torch.nn.Parameter(torch.zeros(BLEND_UNITS, len(self.typical)))

    def layers(self) -> dict[str, torch.Tensor]:
        first, by_condition = self.first.weight @ self.whiten, self.by_condition / self.spread
        bias = self.first.bias - by_condition @ self.typical - first @ self.centre
        layers = {"first": first.T, "first_bias": bias, "by_condition": by_condition.T}
        for name in ("second", "last"):
            layers |= {name: getattr(self, name).weight.T, f"{name}_bias": getattr(self, name).bias}
        return layers

    def forward(self, fields: torch.Tensor, conditions: torch.Tensor) -> torch.Tensor:
        layers = self.layers()
        layers["first_bias"] = layers["first_bias"] + (conditions @ layers.pop("by_condition"))[:, None]
        return blend_pixels(torch, fields.transpose(1, 2).contiguous(), BlendRule(**layers))


def _errors(estimate, truth, weights):
    """Each image's plain and stretched squared error."""
    pairs = (estimate, truth), (_stretched(estimate, torch), _stretched(truth, torch))
    return torch.stack([(weights * (ours - true) ** 2).mean(-1) + 1e-9 for ours, true in pairs], -1)


def fit(examples: list[Example], steps: int) -> dict[str, np.ndarray]:
    """A tenth of the examples are held out, and their errors are printed beside each candidate's."""
    torch.manual_seed(0)
    fields, truth, weights, conditions = (torch.tensor(np.float32(part)) for part in list(zip(*examples))[:4])
    held, count = len(examples) // 10 + 1, examples[0].candidates
    model, shares = Perceptron(fields, conditions, count), torch.tensor([1 - STRETCHED_SHARE, STRETCHED_SHARE])
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 8e-3, total_steps=steps)
    for _ in range(steps):
        which, at = torch.randint(held, len(examples), (BATCH,)), int(torch.randint(KEPT_PIXELS - BATCH_PIXELS, ()))
        part = slice(at, at + BATCH_PIXELS)
        unsure = conditions[which] + DOUBT * model.spread * torch.randn(BATCH, conditions.shape[1])
        errors = _errors(model(fields[which, :, part], unsure), truth[which, part], weights[which, part])
        optimiser.zero_grad()
        (errors.log() @ shares).mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        ours = _errors(model(fields[:held], conditions[:held]), truth[:held], weights[:held])
        alone = torch.stack([_errors(fields[:held, k], truth[:held], weights[:held]) for k in range(count)])
    gains = 10 * torch.log10(alone / ours)
    print(
        "held-out gain in dB, plain and stretched, over each candidate:", np.round(gains.mean(1).tolist(), 2).tolist()
    )
    print("and over the best one for each image:", np.round(gains.amin(0).mean(0).tolist(), 2))
    return {name: layer.detach().numpy() for name, layer in model.layers().items()}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=IMAGES)
    parser.add_argument("--images", type=int)
    parser.add_argument("--steps", type=int, default=10000)
    parser.add_argument("--output", type=Path)
    arguments = parser.parse_args(argv)
    with ProcessPoolExecutor() as pool:
        examples = list(pool.map(partial(example, arguments.name), range(arguments.images or IMAGES[arguments.name])))
    np.savez_compressed(arguments.output or path_of(arguments.name), **fit(examples, arguments.steps))


if __name__ == "__main__":
    main()
