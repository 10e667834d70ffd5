"""Correct a given PSF's widths, as far as the judge finds that this improves the restoration."""

from typing import NamedTuple

import numpy as np

from ...model.field import Field, flat_psfs, with_psfs
from . import widths
from .stacks import TRIAL_SHAPE
from .trials import Candidate, Trials


class _Thresholds(NamedTuple):
    """All were set by hand."""

    window_side: int = 448  # pixels, of the window of a plane in which the widths are tried
    negligible: float = 0.02  # in the log of a width: so small a change is not worth a trial
    benefit: float = (
        0.6  # dB that the whole change is given, since the spectrum measures a photograph's PSF more finely
    )


_THRESHOLDS = _Thresholds()


def refined(trials: Trials, psf: np.ndarray | Field) -> tuple[np.ndarray | Field, np.ndarray]:
    """A PSF with its widths corrected, and the factor along each axis. All of a field's PSFs get the same.

    The spectrum proposes the factors. It takes a scene's own softness for blur, so the PSF as it was given competes,
    and so does half of the change. The judge knows no signals, so theirs is taken as it is.
    """
    view = trials.view
    decided = view.decided(trials.backend, flat_psfs(psf).mean(0) if isinstance(psf, Field) else psf)
    log_factors = widths.fit_stretch(trials.backend, decided, psf)
    rank = len(view.shape)
    if rank > 1 and abs(log_factors).max() > _THRESHOLDS.negligible:
        trials = trials.on(view.best(_THRESHOLDS.window_side, 1) if rank == 2 else view.busiest(TRIAL_SHAPE))
        shares = np.array([0, 0.5, 1])
        gains = [trials.of(Candidate(_stretched(psf, share * log_factors), "refined", "")).gain for share in shares]
        log_factors = shares[np.argmax(gains + _THRESHOLDS.benefit * shares)] * log_factors
    return _stretched(psf, log_factors), np.exp(log_factors)


def _stretched(psf: np.ndarray | Field, log_factors: np.ndarray) -> np.ndarray | Field:
    if isinstance(psf, Field):
        return with_psfs(psf, [widths.stretched(member, log_factors) for member in flat_psfs(psf)])
    return widths.stretched(psf, log_factors)
