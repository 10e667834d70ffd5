"""Restore the windows of a view under PSFs that were proposed for it, and have the judge weigh each result."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays.types import Shape
from ...backends.protocol import Backend
from ...estimation.tone import Encoding
from ...judge.evidence import CELL, Exhibit, binning_for
from ...judge.verdict import verdict_on
from ...judge.weights import Ruling
from ...methods import configure
from ...model.field import Field, as_applied, flat_psfs, with_psfs, within
from ...model.psfs import normalised, resized
from ...options import Options
from ...restoration import pipeline
from ...restoration.operators import Operators
from ...restoration.plan import Plan
from ...restoration.prepare import Block
from .recording import Recording
from .view import View


class Candidate(NamedTuple):
    """A PSF that may be the image's."""

    psf: np.ndarray | Field
    kind: str
    detail: str  # its shape and size, or what it was measured from, in words
    factor: float = 1.0  # its size, over that which was fitted


class Trial(NamedTuple):
    """A candidate, and what the judge made of its restoration."""

    candidate: Candidate
    ruling: Ruling  # on the host
    gain: float  # in dB, as the judge expects it
    is_compact: bool  # as in `Exhibit`

    @property
    def fit(self) -> float:
        """The mean share of its restoration that is to be taken, weighted by the image's error."""
        verdict = self.ruling.verdict
        return float(np.average(verdict.share, weights=verdict.before))

    def __str__(self) -> str:
        return f"{self.candidate.kind}, {self.candidate.detail}, with an expected gain of {self.gain:.1f} dB"


@dataclass(frozen=True)
class Trials:
    """Tries candidates on one view. They are restored by the default method, on which the judge was fitted."""

    backend: Backend
    view: View
    options: Options  # the caller's
    encoding: Encoding
    room: int = 0  # as in `Recording`

    @property
    def recording(self) -> Recording:
        return Recording(self.backend, self.room)

    def on(self, view: View) -> "Trials":
        """The same on another view."""
        return replace(self, view=view)

    def of(self, candidate: Candidate) -> Trial:
        """Try a candidate. A plane will take its share of the result in each place, unless the PSF was given."""
        search = self.options.search
        candidate = candidate._replace(psf=with_size(candidate.psf, search and search.size))
        exhibit = self.exhibit(candidate.psf)
        with self.recording.allowed() as backend:
            verdict = verdict_on(backend, exhibit).on_host(backend)
        takes_shares = search is not None and len(self.view.shape) == 2
        ruling = Ruling(verdict, CELL * binning_for(exhibit.psf))
        return Trial(candidate, ruling, verdict.gain if takes_shares else verdict.gain_if_whole, exhibit.is_compact)

    def exhibit(self, psf: np.ndarray | Field) -> Exhibit:
        """The view's restoration under a PSF, as the judge is shown it."""
        view = self.view
        assert view.recorded is not None
        if not isinstance(psf, Field):
            return self._exhibit_in(view.recorded, psf)
        exhibits = [
            self._exhibit_in(window[None], within(as_applied(psf), tuple(origin), view.shape))
            for window, origin in zip(view.recorded, view.origins)
        ]
        images, changes, residuals, noise_stds, psfs, are_compact = zip(*exhibits)
        planes = map(self.backend.xp.concatenate, (images, changes, residuals))
        return Exhibit._make([*planes, np.concatenate(noise_stds), psfs[0], all(are_compact)])

    def _exhibit_in(self, windows: np.ndarray, psf: np.ndarray | Field) -> Exhibit:
        typical_psf = flat_psfs(psf).mean(0) if isinstance(psf, Field) else psf
        gamma = self.options.gamma or ("srgb" if self.view.is_encoded(self.backend, typical_psf) else 1.0)
        plain = Options(configure("auto", {}), outliers=self.options.outliers, stripes=self.options.stripes)
        options = replace(plain, gamma=gamma, saturation=self.options.saturation).with_psfs([psf])
        operators = Operators(Plan.of(options, self.view.shape), self.backend)
        return pipeline.exhibited(operators, pipeline.Group(Block(windows[:, None]), self.encoding))


def with_size(psf: np.ndarray | Field, size: Shape | None) -> np.ndarray | Field:
    """A PSF, or each of a field's, cropped or padded to any size that was asked for."""
    if size is None:
        return psf
    if isinstance(psf, Field):
        return with_psfs(psf, [resized(member, size) for member in flat_psfs(psf)])
    return normalised(resized(psf, size))
