"""Where parts of a picture have different blurs, find PSFs for the places that the best one leaves blurred."""

from itertools import product
from typing import NamedTuple

import numpy as np

from ...judge.weights import joint_gain
from ...model.field import Field
from ...model.psfs import centroid_offset, normalised
from ...options import Search
from . import candidates
from .contest import Contest
from .trials import Trial
from .view import View


class _Thresholds(NamedTuple):
    """All were set by hand."""

    most_psfs: int = 4
    least_gain: float = 0.1  # dB that a further PSF must add,
    least_share: float = 0.1  # and the share of the gain so far
    searches: int = 2  # each in one region
    side: int = 288  # pixels, of a region
    longest_path: int = 25  # pixels: in a region, a longer path too often echoes a pattern of the scene
    most_shift: float = 1.5  # pixels
    least_regions: float = 2.0  # the picture's area, over a region's
    served: float = 0.7  # the mean share, weighted by the error, from which a picture or a region needs no other PSF


_THRESHOLDS = _Thresholds()


def other_trials(contest: Contest, search: Search) -> tuple[list[Trial], float] | None:
    """The leader and the trials that serve other places, with the dB that they gain together; None if it is alone."""
    view = contest.view
    if not contest.trials or view.light.size < _THRESHOLDS.least_regions * _THRESHOLDS.side**2:
        return None
    leader, *others = contest.ranking
    verdict = leader.ruling.verdict
    if np.average(verdict.share, weights=verdict.before) >= _THRESHOLDS.served:
        return None
    for region in _worst_regions(leader, view):
        shakes, _ = candidates.of_shake(contest.backend, region, search, _THRESHOLDS.longest_path)
        others += [contest.court.of(shake) for shake in shakes if not _shifts(np.asarray(shake.psf))]

    used = [leader]
    others = [trial for trial in others if not isinstance(trial.candidate.psf, Field)]
    alone = gain = joint_gain([leader.ruling])
    while others and len(used) < _THRESHOLDS.most_psfs:
        gains = [joint_gain([trial.ruling for trial in (*used, other)]) for other in others]
        if max(gains) < gain + max(_THRESHOLDS.least_gain, _THRESHOLDS.least_share * gain):
            break
        gain = max(gains)
        used.append(others.pop(gains.index(gain)))
    return (used, leader.gain + gain - alone) if len(used) > 1 else None


def _shifts(kernel: np.ndarray) -> bool:
    """Whether a kernel's strongest part lies off its centre of mass, so it would move its places against others."""
    return bool(np.hypot(*centroid_offset(normalised(kernel**2))) > _THRESHOLDS.most_shift)


def _worst_regions(trial: Trial, view: View) -> list[View]:
    """The regions, which do not overlap, in which a trial leaves the most error where its PSF does not fit."""
    verdict, cell = trial.ruling
    sides = [min(_THRESHOLDS.side, length) // cell for length in view.shape]
    unserved = verdict.before * (1 - verdict.share)
    regions = []
    for _ in range(_THRESHOLDS.searches):
        starts = [range(length // cell - side + 1) for length, side in zip(view.shape, sides)]
        boxes = [
            (window, slice(top, top + sides[0]), slice(left, left + sides[1]))
            for window, top, left in product(range(len(unserved)), *(along[:: max(32 // cell, 1)] for along in starts))
        ]
        box = boxes[int(np.argmax([unserved[box].sum() for box in boxes]))]
        if unserved[box].sum() < (1 - _THRESHOLDS.served) * verdict.before[box].sum():
            break
        window, *in_cells = box
        regions.append(view.window(window).cropped(tuple(slice(cell * at.start, cell * at.stop) for at in in_cells)))
        unserved[box] = 0
    return regions
