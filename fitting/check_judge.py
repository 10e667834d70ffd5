"""Restore generated images that the judge has not seen, with no PSF, and print their gains by `psf_confidence`.

    python -m fitting.check_judge PHOTOGRAPHS [--first SEED] [--count N]

The gain is the ISNR in grey. Under a shake it is taken at the best shift, since that leaves the scene's position open.
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpudeconv as gd
from gpudeconv.estimation.tone import Prior

from .judge_examples import moved_onto
from .scenes import pictures
from .unknown_blurs import Shot, sample_photographs, shot

_FIRST_UNSEEN_SEED = 1_000_000
_CONFIDENCES = 0, 0.5, 0.75, 0.94  # where each row starts
_HARM = -0.5  # dB


class Outcome(NamedTuple):
    confidence: float
    gain: float


def outcome_of(image: Shot) -> Outcome:
    """Restore an image as a user would."""
    is_stack = image.subject == "stack"
    gamma = "srgb" if image.encoding.prior == Prior.CAMERA else None
    result = gd.Deconvolver(axes="CZYX" if is_stack else "CYX", gamma=gamma).run(image.recorded)
    restored = result.image if image.encoding.prior == Prior.LINEAR else result.image.clip(0, 255)
    restored = restored.mean(0)
    if result.psf_kind == "shake" and image.psfs:
        restored = moved_onto(image.truth, restored)
    before, after = (np.mean((grey - image.truth) ** 2 + image.floor) for grey in (image.recorded.mean(0), restored))
    return Outcome(result.psf_confidence, 10 * np.log10(before / after))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("--first", type=int, default=_FIRST_UNSEEN_SEED)
    parser.add_argument("--count", type=int, default=400)
    arguments = parser.parse_args()
    sharp_pictures = [*pictures(arguments.photographs), *2 * sample_photographs()]
    warnings.simplefilter("ignore")
    rows = defaultdict(list)
    for seed in range(arguments.first, arguments.first + arguments.count):
        image = shot(np.random.default_rng(seed), sharp_pictures)
        outcome = outcome_of(image)
        if outcome.gain < _HARM:
            print(f"seed {seed}, a {image.subject}: {outcome.gain:.1f} dB at {outcome.confidence:.2f}", flush=True)
        least = max(low for low in _CONFIDENCES if low <= outcome.confidence)
        rows[f"from {least:.2f}" if outcome.confidence else "0"].append(outcome.gain)
        rows[image.subject if image.psfs else "sharp"].append(outcome.gain)
    print(f"{'':12} images    mean  median  lowest  harmed")
    for name, gains in sorted(rows.items()):
        figures = (f"{figure(gains):7.2f}" for figure in (np.mean, np.median, np.min))
        print(f"{name:12} {len(gains):6}", *figures, f"{np.sum(np.less(gains, _HARM)):7}")


if __name__ == "__main__":
    main()
