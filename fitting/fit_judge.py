"""Fit the judge on the files that `judge_examples` wrote, and print how it does on those that are held out.

    python -m fitting.fit_judge FOLDER [--minutes N] [--resume]

A step takes a few images with all of their restorations. It lowers the log of the error that the shares leave, near
each place and over the whole; and it brings the expected errors and gains to the true ones, above all their differences
between the restorations of one image. All weights of those terms were set by hand.
"""

import argparse
import time
from collections import defaultdict
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from gpudeconv.judge.network import DESIGNS, FEATURES, FILTERS, FROM_ENERGIES, PATH, POOLED, Design, outputs_of
from gpudeconv.judge.verdict import Verdict

from .judge_examples import FEATURE_STEP, Example, saved_examples

_HELD_OUT = 14  # one image in so many, by its seed
_IMAGES_IN_A_STEP = 4
_RATE = 0.015
_ADAM_SHARE = 0.1  # of that rate, for the biases and the last layer
_MOMENTUM = 0.95
_DECAY = 0.015
_LARGEST_GRADIENT = 10.0
_SIGNED_FEATURES = 4  # the first so many change their sign with the image's
_DECIBELS = 10 / np.log(10)  # in a natural log of a ratio
_TEMPERATURE = 0.1  # in the log of the error: of the soft choice between an image's restorations
_WORST_GAIN = -0.7  # in the log of the error: all greater harm counts alike in that choice
_FIRST_FILTERS = (
    np.outer([0, 1, 1, 0], [0, -1, 1, 0]),
    np.outer([0, -1, 1, 0], [0, 1, 1, 0]),
    np.outer([0, -1, 1, 0], [0, -2, 2, 0]),
    np.outer([0, 1, 1, 0], [0, 0.5, 0.5, 0]),
    np.outer([0, 1, 1, 0], [-0.5, 0.5, 0.5, -0.5]) + np.outer([-0.5, 0.5, 0.5, -0.5], [0, 1, 1, 0]),
)


class Network(nn.Module):
    """`gpudeconv.judge.network`, in PyTorch."""

    def __init__(self) -> None:
        super().__init__()
        inputs = [FEATURES, *(design.outputs for design in DESIGNS)]
        inputs[DESIGNS.index(FROM_ENERGIES)] = FILTERS.outputs
        self.layers = nn.ModuleList()
        for count, design in zip(inputs, DESIGNS):
            margin = (design.side - design.stride) * design.dilation // 2
            layer = nn.Conv2d(count, design.outputs, design.side, design.stride, margin, design.dilation)
            nn.init.kaiming_normal_(layer.weight)
            layer.weight.data *= 0.3 if design.keeps_input else 1 if design.is_rectified else 0.3
            self.layers.append(layer)
        self.layers[-1].weight.data *= 0.1
        # Most of the first filters start as the slopes, the curvatures and the mean of one feature.
        first = self.layers[0]
        for number, (feature, taps) in enumerate(product(range(_SIGNED_FEATURES), _FIRST_FILTERS)):
            first.bias.data[number] = 0
            first.weight.data[number] *= 0.05
            first.weight.data[number, feature] += torch.from_numpy(taps)

    def forward(self, features: Tensor) -> Tensor:
        def applied(layer: nn.Module, design: Design, values: Tensor) -> Tensor:
            result = layer(values).relu() if design.is_rectified else layer(values)
            return values + result if design.keeps_input else result

        layers = [partial(applied, layer, design) for layer, design in zip(self.layers, DESIGNS)]
        pooled = partial(functional.avg_pool2d, kernel_size=POOLED)
        return outputs_of(torch, layers, pooled, features.permute(0, 3, 1, 2)).permute(0, 2, 3, 1).float()

    def save(self, path: Path) -> None:
        arrays = {}
        for number, layer in enumerate(self.layers):
            arrays[f"weights_{number}"] = layer.weight.detach().permute(2, 3, 1, 0).half().numpy()
            arrays[f"bias_{number}"] = layer.bias.detach().half().numpy()
        np.savez_compressed(path, **arrays)

    def load(self, path: Path) -> None:
        with np.load(path) as arrays, torch.no_grad():
            for number, layer in enumerate(self.layers):
                layer.weight.copy_(torch.from_numpy(arrays[f"weights_{number}"]).permute(3, 2, 0, 1))
                layer.bias.copy_(torch.from_numpy(arrays[f"bias_{number}"]))


class Scores(NamedTuple):
    """A value for each restoration of an image. Gains are natural logs of ratios of errors."""

    place_loss: Tensor
    gain: Tensor  # that the shares really give
    expected: Tensor
    gain_if_whole: Tensor
    expected_if_whole: Tensor


def _nearby(errors: Tensor) -> Tensor:
    return functional.avg_pool2d(errors[:, None], 3, 1, 1, count_include_pad=False)[:, 0].clamp(min=1e-9)


def _scores_of_like(network: Network, examples: list[Example], turn: int, sign: int) -> Scores:
    """Score restorations of one shape, each under one of the square's eight symmetries."""

    def batch(arrays: list[np.ndarray], first_axis: int) -> Tensor:
        values = torch.from_numpy(np.concatenate(arrays))
        axes = first_axis, first_axis + 1
        values = values.flip([axis for bit, axis in enumerate(axes) if turn >> bit & 1])
        return values.transpose(*axes).contiguous() if turn & 4 else values

    signs = torch.tensor([sign] * _SIGNED_FEATURES + [1] * (FEATURES - _SIGNED_FEATURES))
    features = batch([example.features for example in examples], 1) * (FEATURE_STEP * signs).bfloat16()
    squared_contrast = batch([example.squared_contrast for example in examples], 1)
    errors = batch([example.errors for example in examples], 2)
    before, cross, change = errors[:, :3].unbind(1)
    with torch.autocast("cpu", torch.bfloat16):
        outputs = network(features)

    def in_cells(errors: Tensor) -> Tensor:
        return functional.avg_pool2d(errors[:, None], 2)[:, 0]

    def by_example(values: Tensor) -> Tensor:
        return values.reshape(len(examples), -1).mean(1)

    def log_mean(errors: Tensor) -> Tensor:
        return by_example(errors).clamp(min=1e-9).log()

    verdict = Verdict.of(torch, outputs, squared_contrast, in_cells(errors[:, -1]))
    share = functional.interpolate(verdict.share[:, None], scale_factor=2, mode="bilinear")[:, 0]
    after = before - 2 * share * cross + share**2 * change
    if_whole = before - 2 * cross + change

    # A share that is cut off at 0 or 1 has no slope, so its output is also drawn to the best share.
    best_share = (_nearby(in_cells(cross)) / _nearby(in_cells(change))).clamp(0, 1)
    guidance = functional.binary_cross_entropy_with_logits(outputs[..., 0], best_share, reduction="none")
    loss = 0.7 * by_example((_nearby(after) / _nearby(before)).log()) + 0.1 * by_example(guidance)
    for expected, true in ((verdict.before, before), (verdict.after, after.detach()), (verdict.if_whole, if_whole)):
        ratio = (_nearby(expected) / _nearby(in_cells(true))).log()
        loss = loss + 0.03 * by_example(functional.smooth_l1_loss(ratio, 0 * ratio, reduction="none"))
    return Scores(
        place_loss=loss,
        gain=log_mean(before) - log_mean(after),
        expected=log_mean(verdict.before) - log_mean(verdict.after),
        gain_if_whole=log_mean(before) - log_mean(if_whole),
        expected_if_whole=log_mean(verdict.before) - log_mean(verdict.if_whole),
    )


def scores_of(network: Network, examples: list[Example], turn: int = 0, sign: int = 1) -> Scores:
    """Score all of an image's restorations, in their order."""
    by_shape = defaultdict(list)
    for number, example in enumerate(examples):
        by_shape[example.features.shape].append(number)
    parts = [_scores_of_like(network, [examples[n] for n in numbers], turn, sign) for numbers in by_shape.values()]
    order = np.argsort([number for numbers in by_shape.values() for number in numbers])
    return Scores(*(torch.cat(field)[order] for field in zip(*parts)))


def loss_of(scores: Scores) -> Tensor:
    loss = (scores.place_loss - 0.7 * scores.gain).mean()
    pairs = (0.7, scores.expected, scores.gain), (0.2, scores.expected_if_whole, scores.gain_if_whole)
    for weight, expected, true in pairs:
        true = true.detach().clamp(min=_WORST_GAIN)
        error = torch.where((true == _WORST_GAIN) & (expected < true), 0, expected - true)
        misses = functional.smooth_l1_loss(error, 0 * error, beta=0.15)
        misranks = functional.smooth_l1_loss(error, error.mean().expand_as(error), beta=0.05)
        regret = true.max() - (expected / _TEMPERATURE).softmax(0) @ true
        loss = loss + weight * (0.3 * misses + 0.4 * misranks + 0.2 * regret)
    return loss


class _Muon:
    """Steps along each hidden layer's momentum with its singular values set to about 1 (Jordan and others, 2024)."""

    def __init__(self, weights: list[Tensor]) -> None:
        self._momenta = {matrix: torch.zeros_like(matrix) for matrix in weights}

    @torch.no_grad()
    def step(self, rate: float) -> None:
        for matrix, momentum in self._momenta.items():
            momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
            direction = matrix.grad.lerp(momentum, _MOMENTUM).reshape(len(matrix), -1)
            direction = direction / (direction.norm() + 1e-12)
            for _ in range(5):  # their quintic Newton-Schulz iteration
                gram = direction @ direction.T
                direction = 3.4445 * direction + (-4.7750 * gram + 2.0315 * gram @ gram) @ direction
            matrix.mul_(1 - rate * _DECAY).sub_(direction.reshape(matrix.shape), alpha=rate)


def fit(network: Network, images: dict[str, list[Example]], minutes: float, rate: float) -> None:
    """Take steps for so long, at a rate that rises briefly and then falls to 0."""
    rng = np.random.default_rng()
    names = list(images)
    # A large image takes longer, so it is drawn less often.
    odds = np.array([sum(example.features.size for example in images[name]) for name in names]).clip(2e6) ** -0.5
    *hidden, last = network.layers
    muon = _Muon([layer.weight for layer in hidden])
    adam = torch.optim.Adam([last.weight, *(layer.bias for layer in network.layers)], betas=(0.9, 0.98))
    started = time.monotonic()
    while (share := (time.monotonic() - started) / 60 / minutes) < 1:
        network.zero_grad()
        for name in rng.choice(names, _IMAGES_IN_A_STEP, p=odds / odds.sum()):
            may_invert = name.startswith(("photograph", "print")) and rng.random() < 0.25
            loss_of(scores_of(network, images[name], rng.integers(8), -1 if may_invert else 1)).backward()
        nn.utils.clip_grad_norm_(network.parameters(), _LARGEST_GRADIENT)
        present_rate = rate * min(50 * share, 1 - share)
        muon.step(present_rate)
        adam.param_groups[0]["lr"] = _ADAM_SHARE * present_rate
        adam.step()


def report(network: Network, images: dict[str, list[Example]]) -> None:
    """Print the true gains in dB of the restorations that the judge would choose: by subject, and by expected gain."""
    rows = defaultdict(list)
    for name, examples in images.items():
        with torch.no_grad():
            scores = Scores(*(_DECIBELS * field.numpy() for field in scores_of(network, examples)))
        chosen = scores.expected.argmax()
        row = scores.expected[chosen], scores.gain[chosen], scores.gain.max(), scores.gain_if_whole.max().clip(0)
        rows[name.partition("_")[0]].append(row)
        rows["all"].append(row)
        rows[f"expected from {max(low for low in (0, 0.3, 1, 2, 4) if low <= row[0]):.1f}"].append(row)
    print(f"{'':18} images expected   true  lowest    best  best whole")
    for name, of_name in sorted(rows.items()):
        expected, true, best, best_whole = np.transpose(of_name)
        figures = expected.mean(), true.mean(), true.min(), best.mean(), best_whole.mean()
        print(f"{name:18} {len(true):6}", *(f"{figure:7.2f}" for figure in figures), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--minutes", type=float, default=40)
    parser.add_argument("--rate", type=float, default=_RATE)
    parser.add_argument("--resume", action="store_true", help="start from the package's weights")
    parser.add_argument("--output", type=Path, default=PATH)
    arguments = parser.parse_args()
    fitted, held_out = {}, {}
    for path in sorted(arguments.folder.glob("*.npz")):
        is_held_out = int(path.stem.partition("_")[2]) % _HELD_OUT == 0
        if examples := saved_examples(path):
            (held_out if is_held_out else fitted)[path.stem] = examples
    network = Network().to(memory_format=torch.channels_last)
    if arguments.resume:
        network.load(PATH)
    if arguments.minutes:
        fit(network, fitted, arguments.minutes, arguments.rate)
        network.save(arguments.output)
    report(network, held_out)


if __name__ == "__main__":
    main()
