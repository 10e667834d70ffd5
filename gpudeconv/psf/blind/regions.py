"""Where parts of a picture have different blurs, find the PSFs that serve the places which the best one does not.

No free kernel is fitted to a part. It has too little evidence there, and mixes two blurs or echoes a pattern in ways
that deceive the judge.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...judge.weights import joint_gain
from ...model.field import Field
from . import candidates, lens
from .contest import Contest
from .trials import Trial
from .view import View


class _Thresholds(NamedTuple):
    """All were set by hand."""

    smallest_side: int = 256  # pixels, of a picture whose parts are looked at
    good_enough: float = 4.0  # dB: a PSF that gains so much leaves no part much more blurred
    neighbourhood: int = 33  # pixels: the side of the square over which a place's sharpness is measured
    soft_share: float = 0.65  # of a picture: its softer part

    served: float = 0.7  # the `Trial.fit` from which the other trials of the whole picture are not needed
    most_psfs: int = 4
    least_gain: float = 0.1  # dB that a further PSF must add,
    least_share: float = 0.1  # and the share of the gain so far


_THRESHOLDS = _Thresholds()


def joint_trials(contest: Contest, searched: View) -> tuple[list[Trial], float] | None:
    """The leader and the trials that serve other places, with the dB that they gain together; None if it is alone.

    A sharp subject hides the defocus of its background in the spectrum. So a disk is also fitted to the softer part.
    """
    if min(searched.shape) < _THRESHOLDS.smallest_side:
        return None
    if contest.has_winner and contest.leader.gain > _THRESHOLDS.good_enough:
        return None
    of_whole = list(contest.trials)
    lenses = lens.fit_lenses(contest.backend, _softer_part(searched.decided(contest.backend)))
    disks = candidates.of_lens(lenses.disk) if lenses.shows_rings else []
    lens_candidates = [trial.candidate for trial in of_whole if trial.candidate.kind == "lens"]
    of_part = contest.enter(disk for disk in disks if not any(candidates.are_alike(disk, c) for c in lens_candidates))
    if not contest.trials:
        return None
    leader = contest.leader
    rivals = contest.trials if of_part or leader.fit < _THRESHOLDS.served else []
    return _team_of(leader, [t for t in rivals if t is not leader and not isinstance(t.candidate.psf, Field)])


def _team_of(leader: Trial, others: list[Trial]) -> tuple[list[Trial], float] | None:
    """Add the trial that gains most beside those so far, for as long as one gains enough."""
    used = [leader]
    alone = gain = joint_gain([leader.ruling])
    while others and len(used) < _THRESHOLDS.most_psfs:
        gains = [joint_gain([trial.ruling for trial in (*used, other)]) for other in others]
        if max(gains) < gain + max(_THRESHOLDS.least_gain, _THRESHOLDS.least_share * gain):
            break
        gain = max(gains)
        used.append(others.pop(gains.index(gain)))
    return (used, leader.gain + gain - alone) if len(used) > 1 else None


def _softer_part(view: View) -> View:
    """The view with the places that have the most fine detail marked as unseen."""
    fine = abs(view.encoded - ndimage.uniform_filter(view.encoded, (1, 3, 3)))
    fine = ndimage.uniform_filter(fine, (1, _THRESHOLDS.neighbourhood, _THRESHOLDS.neighbourhood))
    return view._replace(seen=view.seen & (fine <= np.quantile(fine[:, ::4, ::4], _THRESHOLDS.soft_share)))
