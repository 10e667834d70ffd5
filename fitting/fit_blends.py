"""Fit the perceptrons of `gpudeconv.methods.auto.compact`, stage by stage: ``python -m fitting.fit_blends plane``."""

import argparse
import copy
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.blends import blended, features
from gpudeconv.backends.terms import BLEND_SIZES, CANDIDATES, BlendRule
from gpudeconv.estimation.scene import SCENES, Scene
from gpudeconv.methods.auto import compact
from gpudeconv.methods.auto.fitted import constants, path_of
from gpudeconv.methods.progress import Progress
from gpudeconv.options import Settings
from gpudeconv.restoration.pipeline import Pipeline

from . import exposures
from .scenes import Random, photographs, pictures

KEPT_PIXELS, BATCH, BATCH_PIXELS = 3000, 128, 64
RELATIVE_SHARE = 0.4  # of the loss, for the error over the true light nearby, as a hard stretch shows it
FAINT = 8.0  # in the blend's units: less light than this counts as none


class Recipe(NamedTuple):
    rank: int
    images: int
    doubt: float  # noise on the conditions, as a share of their spread, or they would serve to recognise each image


RECIPES = {"plane": Recipe(2, 3000, 0.25), "stack": Recipe(3, 2600, 0.6)}
_TORCH = SimpleNamespace(exp=torch.exp, clip=lambda x, low, high: x.relu() if high is None else x.clip(low, high))


class Example(NamedTuple):
    """Pixels of one generated image, drawn more often where its candidates err."""

    fields: np.ndarray
    truth: np.ndarray
    weights: (
        np.ndarray
    )  # in the plain error, the relative one and a moat's depth; they make up for how the pixels were drawn
    conditions: np.ndarray


class Started(NamedTuple):
    """A generated image as the natural prior leaves it."""

    case: exposures.Case
    settings: Settings
    arguments: tuple  # of `Pipeline.continued`

    def finished(self) -> np.ndarray:
        pipeline = Pipeline(self.settings, backend_class("numba")(np.float32), self.case.truth.shape, None)
        return pipeline.continued(*self.arguments, Progress(lambda _: None))[0][0]


class _Reached(Exception):
    pass


def _stop(*given):
    raise _Reached(*given)


def _reached(work) -> tuple:
    try:
        work()
    except _Reached as reached:
        return reached.args
    raise RuntimeError("the restoration ended too soon")


def started(case: exposures.Case) -> Started:
    wholly = mock.patch.object(Scene, "compactness", lambda _, growth: 1 + 0 * growth)
    with mock.patch.object(Pipeline, "continued", _stop), wholly, warnings.catch_warnings(action="ignore"):
        pipeline, *arguments, _ = _reached(lambda: gd.deconvolve(*case[:2], backend="numba", **case.options))
    return Started(case, pipeline.settings, copy.deepcopy(tuple(arguments)))


def example(rng: Random, start: Started, name: str) -> Example:
    """The loss squares the error, and not its stretch, since only then does its least value keep light on average."""
    case, real = start.case, compact.blend
    stopping = mock.patch.object(compact, "blend", lambda *given: (_stop if given[1] == name else real)(*given))
    watched = mock.patch.object(compact, "_bias", wraps=compact._bias)
    with stopping, watched as bias:
        problem, _, fields, _, sky = _reached(start.finished)
    conditions = bias.call_args.args[1]
    (sky, *fields), known = (own[problem.grid.inside][0] for own in (sky, *fields)), np.isfinite(case.truth)
    truth, fields = np.nan_to_num(case.truth / problem.unit + problem.zero - sky), np.stack(fields, -1)
    nearby = ndimage.maximum_filter(ndimage.gaussian_filter(abs(truth), 0.7), 3)
    hollow = ndimage.maximum_filter(ndimage.gaussian_filter(-truth.clip(None, 0), 1), 5)  # a soft one is no moat
    scales = (FAINT * fields[..., -1] + light for light in (nearby, hollow))
    weights = np.stack([np.ones_like(truth), *(scale**-2.0 for scale in scales)], -1)[known]
    truth, fields = truth[known], fields[known]
    errors = np.float64(weights * sum(_squares(np, fields[:, k], truth) for k in range(3))) + 1e-30
    chance = (errors / errors.sum(0)) @ [1, 1, 0.3] + 0.7 / truth.size
    kept = rng.choice(truth.size, KEPT_PIXELS, p=chance / chance.sum())
    weights = weights[kept] / chance[kept, None]
    weights /= weights.mean(0)[[0, 1, 1]]
    return Example(fields[kept], np.float32(truth[kept]), np.float32(weights), np.hstack(conditions))


def _squares(xp, estimate, truth):
    """The error twice, and then only as far as it sinks under both the truth and the sky."""
    error = estimate - truth
    return xp.stack([error, error, (estimate - truth.clip(None, 0)).clip(None, 0)], -1) ** 2


class Perceptron(torch.nn.Module):
    """Its inputs are whitened for the fit, and the whitening is folded into the first layer."""

    def __init__(self, seen: torch.Tensor, conditions: torch.Tensor) -> None:
        super().__init__()
        seen = seen[:, :200].flatten(0, 1)
        variances, axes = torch.linalg.eigh(torch.cov(seen.T))
        self.whiten, self.centre = axes.T / (variances[:, None] + 0.1).sqrt(), seen.mean(0)
        self.typical, self.spread = conditions.mean(0), conditions.std(0) + 0.1
        self.first, self.second, self.last = (torch.nn.Linear(*pair) for pair in pairwise(BLEND_SIZES))
        self.by_condition = torch.nn.Parameter(torch.zeros(BLEND_SIZES[1], len(self.typical)))

    def layers(self) -> dict[str, torch.Tensor]:
        first, by_condition = self.first.weight @ self.whiten, self.by_condition / self.spread
        bias = self.first.bias - by_condition @ self.typical - first @ self.centre
        layers = {"first": first.T, "first_bias": bias, "by_condition": by_condition.T}
        for name in ("second", "last"):
            layers |= {name: getattr(self, name).weight.T, f"{name}_bias": getattr(self, name).bias}
        return layers

    def forward(self, fields: torch.Tensor, seen: torch.Tensor, conditions: torch.Tensor) -> torch.Tensor:
        layers = self.layers()
        layers["first_bias"] = layers["first_bias"] + (conditions @ layers.pop("by_condition"))[:, None]
        return blended(_TORCH, fields, seen, BlendRule(**layers))


def _errors(estimate, truth, weights):
    """Each image's plain squared error, and its relative one with that of its moats."""
    plain, relative, moats = (weights * _squares(torch, estimate, truth)).mean(-2).unbind(-1)
    return torch.stack([plain, relative + moats], -1) + 1e-9


def fit(examples: list[Example], steps: int, doubt: float) -> dict[str, np.ndarray]:
    """A twentieth of the examples are held out, and their errors are printed beside each candidate's."""
    torch.manual_seed(0)
    fields, truth, weights, conditions = (torch.tensor(np.float32(part)) for part in zip(*examples))
    held = len(examples) // 20 + 1
    seen, fields = torch.stack([features(torch, own) for own in fields]), fields[..., :CANDIDATES].contiguous()
    model, shares = Perceptron(seen, conditions), torch.tensor([1 - RELATIVE_SHARE, RELATIVE_SHARE])
    scatter = doubt * model.spread
    scatter[1 - len(SCENES) :] = 0
    matrices, others = ([own for own in model.parameters() if own.ndim == ndim] for ndim in (2, 1))
    optimisers = [
        torch.optim.Muon(matrices, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, weight_decay=0.0, fused=True),
    ]
    cycle = partial(torch.optim.lr_scheduler.OneCycleLR, total_steps=steps, pct_start=0.1, cycle_momentum=False)
    optimisers += [cycle(own, 1e-2) for own in optimisers]
    usual = torch.stack([_errors(fields[..., k], truth, weights) for k in range(3)]).amin(0)
    for _ in range(steps):
        which, at = torch.randint(held, len(examples), (BATCH,)), int(torch.randint(KEPT_PIXELS - BATCH_PIXELS, ()))
        part = which, slice(at, at + BATCH_PIXELS)
        unsure = conditions[which] + scatter * torch.randn(BATCH, conditions.shape[1])
        errors = _errors(model(fields[part], seen[part], unsure), truth[part], weights[part])
        # Over each image's usual error, the gradient is that of its logarithm.
        usual[which] = torch.lerp(usual[which], errors.detach(), 0.1)
        model.zero_grad()
        (errors / usual[which] @ shares).mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for own in optimisers:
            own.step()
    with torch.no_grad():
        known = truth[:held], weights[:held]
        ours = _errors(model(fields[:held], seen[:held], conditions[:held]), *known)
        alone = torch.stack([_errors(fields[:held, :, k], *known) for k in range(CANDIDATES)])
    gains = 10 * torch.log10(alone / ours)
    print(
        "held-out gain in dB, plain and relative, over each candidate:",
        gains.mean(1).double().numpy().round(2).tolist(),
    )
    print("and over the best one for each image:", gains.amin(0).mean(0).numpy().round(2), flush=True)
    return {name: layer.detach().numpy() for name, layer in model.layers().items()}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stages", choices=RECIPES)
    parser.add_argument("--pictures", type=Path)
    parser.add_argument("--steps", type=int, default=45000)
    arguments = parser.parse_args(argv)
    known, recipe = [np.float32(own) for own in photographs(pictures(arguments.pictures))], RECIPES[arguments.stages]
    starts = [started(exposures.case(seed, recipe.rank, known)) for seed in range(recipe.images)]
    for name in (f"{arguments.stages}_{number}" for number in range(1, len(compact.STAGES[arguments.stages]) + 1)):
        examples = [example(np.random.default_rng(seed), start, name) for seed, start in enumerate(starts)]
        np.savez_compressed(path_of(name), **fit(examples, arguments.steps, recipe.doubt))
        constants.cache_clear()


if __name__ == "__main__":
    main()
