"""Where parts of a picture have different blurs, find PSFs for the places that the best one leaves blurred."""

from itertools import product
from typing import NamedTuple

import numpy as np

from ...judge.weights import joint_gain
from ...model.field import Field
from ...options import Search
from . import candidates
from .contest import Contest
from .trials import Trial
from .view import View


class _Thresholds(NamedTuple):
    """All were set by hand."""

    most_psfs: int = 4
    least_gain: float = 0.08  # dB that a further PSF must add
    searches: int = 2  # each in one region
    side: int = 288  # pixels, of a region
    longest_path: int = 49  # pixels: a region has too little evidence for a longer one
    least_regions: float = 2.0  # the picture's area, over a region's
    served: float = 0.75  # a region's mean share, weighted by its error, from which it needs no PSF of its own


_THRESHOLDS = _Thresholds()


def other_trials(contest: Contest, search: Search) -> tuple[list[Trial], float] | None:
    """The leader and the trials that serve other places, with the dB that they gain together; None if it is alone."""
    view = contest.view
    if not contest.trials or view.light.size < _THRESHOLDS.least_regions * _THRESHOLDS.side**2:
        return None
    for region in _worst_regions(contest.leader, view):
        contest.enter(candidates.of_shake(contest.backend, region, search, _THRESHOLDS.longest_path)[0])

    leader, *others = contest.ranking
    used = [leader]
    others = [trial for trial in others if not isinstance(trial.candidate.psf, Field)]
    alone = gain = joint_gain([leader.ruling])
    while others and len(used) < _THRESHOLDS.most_psfs:
        gains = [joint_gain([trial.ruling for trial in (*used, other)]) for other in others]
        if max(gains) < gain + _THRESHOLDS.least_gain:
            break
        gain = max(gains)
        used.append(others.pop(gains.index(gain)))
    return (used, leader.gain + gain - alone) if len(used) > 1 else None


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
