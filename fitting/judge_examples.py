"""What the judge is fitted on: generated images, each restored under several PSFs, with the errors that follow.

    python -m fitting.judge_examples PHOTOGRAPHS FOLDER [--first SEED] [--count N]

The PSFs are right ones, altered ones, and those that the package's own search proposes. Each image becomes one file.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.protocol import Backend
from gpudeconv.judge.evidence import CELL, Exhibit, deviation_of, evidence_of, in_whole_cells
from gpudeconv.model.cells import cell_means
from gpudeconv.model.psfs import core_widths, trimmed
from gpudeconv.options import Options, Search
from gpudeconv.psf.blind import candidates, lens, widths
from gpudeconv.psf.blind.peaks import light_above_sky
from gpudeconv.psf.blind.reading import read_view
from gpudeconv.psf.blind.recording import Recording
from gpudeconv.psf.blind.streaks import thin_light
from gpudeconv.psf.blind.trials import Trials
from gpudeconv.psf.blind.view import View
from gpudeconv.psf.finding import UndeterminedError
from gpudeconv.restoration.prepare import Block

from .scenes import Random, log_uniform, pictures
from .unknown_blurs import Shot, camera_psf, sample_photographs, shot, warped

FEATURE_STEP = 1 / 32  # features are stored as whole multiples of this
ERROR_CELL = CELL // 2  # in the judge's pixels
_SEARCHED_SHARE = 0.7  # of the planes, on which the search is run; set by hand
_SMOOTHING = 0.25  # of an instrument's errors, over the PSF's deviation; set by hand
_FINE_WEIGHT = 0.04  # of the errors without that; likewise
_SLICE_STEP = 4  # a stack is judged by one of so many slices


class Example(NamedTuple):
    """One restoration. Under a share s of its change, a square's squared error is before - 2 s cross + s² change."""

    features: np.ndarray
    squared_contrast: np.ndarray
    errors: np.ndarray  # before, cross, change and the plain squared change, in squares of `ERROR_CELL`
    origin: np.ndarray  # a word for where its PSF came from


def examples_of(backend: Backend, rng: Random, image: Shot) -> list[Example]:
    """An image's restorations under each of some PSFs."""
    shape = image.truth.shape
    view = read_view(backend, lambda _: Block(image.recorded[None]), shape, image.encoding, None, None)
    trials = Trials(backend, view, Options.checked([None]), image.encoding)
    if image.subject == "stack":
        psfs = list(_for_a_stack(rng, image.psfs[0]))
    else:
        found = list(_found(backend, rng, view, image)) if rng.random() < _SEARCHED_SHARE else []
        psfs = [*found, *_invented(rng, image, max(5 - len(found), 2))]
    return [_example(backend, trials.exhibit(psf), image, origin) for origin, psf in psfs if psf.size > 1]


def _found(backend: Backend, rng: Random, view: View, image: Shot) -> Iterator[tuple[str, np.ndarray]]:
    """What each way of the search proposes."""
    search = Search()
    decided = view.decided(backend)
    proposed = candidates.of_target(decided)
    above_sky = light_above_sky(decided)
    if candidates.has_bright_points(above_sky):
        proposed += candidates.of_stars(decided, above_sky, search, view.shape)
        proposed += candidates.of_streaks(view, above_sky, "stars")
    else:
        proposed += candidates.of_streaks(view, thin_light(view), "shake")
    if image.subject in ("photograph", "print", "noise") or rng.random() < 0.4:
        shakes, decided = candidates.of_shake(Recording(backend), view, search)
        proposed += shakes
    if min(view.shape) > 300:  # a part's kernel is often wrong for the whole
        side = rng.integers(160, 289)
        region = tuple(slice(start, start + side) for start in rng.integers(min(view.shape) - side, size=2))
        proposed += candidates.of_shake(Recording(backend), view.cropped(region), search)[0]
    lenses = lens.fit_lenses(backend, decided)
    proposed += candidates.of_disks(backend, decided, lenses) + candidates.of_lens(lenses.smooth)
    yield from ((candidate.kind, candidate.psf) for candidate in proposed)
    for factor in (0.75,) if image.subject in ("photograph", "print") else (0.75, 0.55, 1.3):
        yield from (("rescaled", other.psf) for other in candidates.of_lens(lens.rescaled(lenses.smooth, factor)))


def _invented(rng: Random, image: Shot, count: int) -> Iterator[tuple[str, np.ndarray]]:
    """A right PSF, if there is one, and then ones that are a little wrong or quite another."""
    if image.subject == "bodies":  # under which they would collapse to points
        yield "warped", warped(image.psfs[0], rng.uniform(1.3, 2.4))
    for number in range(count):
        true = image.psfs[rng.integers(len(image.psfs))] if image.psfs else camera_psf(rng, log_uniform(rng, 3, 20))
        kind = rng.random()
        if number == 0 or kind < 0.15:
            yield "true", _mottled(rng, true) if rng.random() < 0.5 else true
        elif kind < 0.72:
            severity = log_uniform(rng, 0.1, 0.5)
            factors = np.exp(severity * (rng.normal() + 0.4 * rng.normal(size=2))).clip(0.4, 1.7)
            yield "warped", warped(true, factors, 0.5 * severity * rng.normal())
        elif kind < 0.88:
            yield "gaussian", gd.psf.gaussian(max(min(core_widths(true)) / 3.3 * log_uniform(rng, 0.35, 1.3), 0.6))
        else:
            yield "another", camera_psf(rng, max(max(core_widths(true)) * log_uniform(rng, 0.4, 1.3), 3))


def _mottled(rng: Random, psf: np.ndarray) -> np.ndarray:
    """A PSF with the faults of a measured one."""
    grain = ndimage.gaussian_filter(rng.normal(size=psf.shape), rng.uniform(0.3, 1.5))
    psf = psf * np.exp(rng.uniform(0, 0.4) * grain / grain.std())
    return trimmed(psf * (psf > rng.uniform(0, 0.08) * psf.max()))


def _for_a_stack(rng: Random, true: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    yield "true", true
    for _ in range(2):
        deep, across = 0.3 * (rng.normal() + 0.7 * rng.normal(size=2)).clip(-2, 2)
        yield "warped", widths.stretched(true, np.array([deep, across, across]))
    peak = np.unravel_index(true.argmax(), true.shape)
    lines = true[:, peak[1], peak[2]], true[peak[0], peak[1]]
    deep, across = (line.sum() / line.max() / 2.5 * log_uniform(rng, 0.6, 1.7) for line in lines)
    yield "gaussian", gd.psf.gaussian((deep, across, across))


def _example(backend: Backend, exhibit: Exhibit, image: Shot, origin: str) -> Example:
    evidence = evidence_of(backend, exhibit)
    error = image.truth.reshape(exhibit.image.shape) - exhibit.image
    change = exhibit.change
    if origin == "shake" and image.subject in ("photograph", "print") and image.psfs:
        change = moved_onto(image.truth, (exhibit.image + change)[0]) - exhibit.image
    side = ERROR_CELL * evidence.binning
    products = [error**2 + image.floor, error * change, change**2]
    if image.subject not in ("photograph", "print", "noise"):
        products = _without_most_noise(products, error, change, image.psfs[0])
    products.append(exhibit.change**2)
    in_units = (backend.asarray(product / evidence.unit[0] ** 2) for product in products)
    errors = [cell_means(backend, in_whole_cells(backend, each, evidence.binning), (side, side)) for each in in_units]
    kept = np.s_[_SLICE_STEP // 2 :: _SLICE_STEP] if image.subject == "stack" else np.s_[:]
    features = np.int8((evidence.features[kept] / FEATURE_STEP).round().clip(-127, 127))
    return Example(features, evidence.squared_contrast[kept], np.stack(errors, 1)[kept], np.array(origin))


def _without_most_noise(
    products: list[np.ndarray], error: np.ndarray, change: np.ndarray, psf: np.ndarray
) -> list[np.ndarray]:
    """The products with little weight on what is much finer than the PSF.

    Any PSF smooths an instrument's noise away, and that gain would hide whether the PSF is right.
    """
    deviation = max(_SMOOTHING * deviation_of(psf), 0.6)
    error, change = (ndimage.gaussian_filter(planes, (0, deviation, deviation)) for planes in (error, change))
    smooth_products = error**2, error * change, change**2
    return [smooth + _FINE_WEIGHT * whole for smooth, whole in zip(smooth_products, products)]


def moved_onto(truth: np.ndarray, restored: np.ndarray) -> np.ndarray:
    """A restoration at its best shift, if that is clearly better. A camera's path leaves the scene's position open."""
    reach = 6
    inner = np.s_[2 * reach : -2 * reach, 2 * reach : -2 * reach]
    padded = np.pad(restored, reach, "edge")

    def error_of(moved: np.ndarray) -> float:
        return float(np.mean((moved - truth)[inner] ** 2))

    def at(shift: np.ndarray) -> np.ndarray:
        return padded[*(slice(reach - step, reach - step + length) for step, length in zip(shift, truth.shape))]

    whole = np.zeros(2, int)
    for _ in range(reach - 1):
        whole = min((whole + step - 1 for step in np.ndindex(3, 3)), key=lambda shift: error_of(at(shift)))
    parts = []
    for step in np.eye(2, dtype=int):
        before, here, after = (error_of(at(whole + offset * step)) for offset in (-1, 0, 1))
        parts.append(np.clip((before - after) / (2 * (before + after - 2 * here) + 1e-9), -0.5, 0.5))
    moved = ndimage.shift(at(whole), parts, mode="nearest")
    return moved if error_of(moved) < 0.85 * error_of(restored) else restored


def saved_examples(path: Path) -> list[Example]:
    """Read one image's file."""
    with np.load(path) as stored:
        count = len(stored.files) // len(Example._fields)
        return [Example(*(stored[f"{field}_{number}"] for field in Example._fields)) for number in range(count)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=4000)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    sharp_pictures = [*pictures(arguments.photographs), *2 * sample_photographs()]
    warnings.simplefilter("ignore")
    for seed in range(arguments.first, arguments.first + arguments.count):
        rng = np.random.default_rng(seed)
        image = shot(rng, sharp_pictures)
        try:
            examples = examples_of(backend_class("numba")(np.float32), rng, image)
        except UndeterminedError:  # it is flat
            continue
        fields = {
            f"{field}_{number}": values
            for number, example in enumerate(examples)
            for field, values in example._asdict().items()
        }
        np.savez(arguments.folder / f"{image.subject}_{seed}.npz", **fields)


if __name__ == "__main__":
    main()
