"""Correct a given PSF's widths, as far as the judge finds that this improves the restoration."""

from typing import NamedTuple

import numpy as np

from ...model.field import Field, flat_psfs, with_psfs
from ...options import Search
from . import candidates, widths
from .peaks import light_above_sky
from .stacks import TRIAL_SHAPE
from .trials import Candidate, Trials
from .view import View


class _Thresholds(NamedTuple):
    """All were set by hand."""

    window_side: int = 448  # pixels, of the window of a plane in which the widths are tried
    flatter: float = 0.93  # the peakedness of like objects over the PSF's, or a Gaussian's if that is less
    negligible: float = 0.02  # in the log of a width: so small a change is not worth a trial
    # The dB that the whole change is given. The spectrum measures a photograph's PSF more finely than the judge can.
    benefit_in_photographs: float = 2.0
    benefit: float = 0.3


_THRESHOLDS = _Thresholds()


def refined(trials: Trials, psf: np.ndarray | Field) -> tuple[np.ndarray | Field, np.ndarray]:
    """A PSF with its widths corrected, and the factor along each axis. All of a field's PSFs get the same.

    The spectrum proposes the factors. It takes a scene's own softness for blur, so the PSF as it was given competes,
    and so does half of the change. The judge knows no signals, so theirs is taken as it is.
    """
    view = trials.view
    typical_psf = flat_psfs(psf).mean(0) if isinstance(psf, Field) else psf
    decided = view.decided(trials.backend, typical_psf)
    log_factors = widths.fit_stretch(trials.backend, decided, psf)
    rank = len(view.shape)
    if rank == 2 and log_factors.mean() > 0 and _shows_bodies(decided, typical_psf):
        log_factors = np.minimum(log_factors, 0)
    if rank > 1 and abs(log_factors).max() > _THRESHOLDS.negligible:
        trials = trials.on(view.best(_THRESHOLDS.window_side, 1) if rank == 2 else view.busiest(TRIAL_SHAPE))
        shares = np.array([0, 0.5, 1])
        tried = [trials.of(Candidate(_stretched(psf, share * log_factors), "refined", "")) for share in shares]
        benefit = _THRESHOLDS.benefit if tried[0].is_compact else _THRESHOLDS.benefit_in_photographs
        log_factors = shares[np.argmax([trial.gain for trial in tried] + benefit * shares)] * log_factors
    return _stretched(psf, log_factors), np.exp(log_factors)


def _shows_bodies(view: View, psf: np.ndarray) -> bool:
    """Whether a plane's like objects are flatter on top than the PSF, and so are no points under a wider one."""
    above_sky = light_above_sky(view)
    if not candidates.has_bright_points(above_sky):
        return False
    found = candidates.of_stars(view, above_sky, Search(grid=(1, 1)), view.shape)
    figures = (flat_psfs(each.psf)[0] for each in found if isinstance(each.psf, Field))
    least = _THRESHOLDS.flatter * min(candidates.peakedness_of(psf), 2)
    return any(candidates.peakedness_of(figure) < least for figure in figures)


def _stretched(psf: np.ndarray | Field, log_factors: np.ndarray) -> np.ndarray | Field:
    if isinstance(psf, Field):
        return with_psfs(psf, [widths.stretched(member, log_factors) for member in flat_psfs(psf)])
    return widths.stretched(psf, log_factors)
