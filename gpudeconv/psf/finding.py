"""The outcome of finding, refining or modelling an image's PSFs."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import PsfWarning, UsageError
from ..model.field import Field

_LEAST_SURE = 0.5  # a confidence below this draws a warning
_WHAT_TO_TRY = (
    "If it is blurred, give its PSF or a model of its optics, or crop it to a part with one blur and clear edges"
)


class UndeterminedError(UsageError):
    """The image does not show its PSF."""


class Finding(NamedTuple):
    """An image's PSFs, and how they were come by."""

    psfs: tuple[np.ndarray | Field, ...]  # one, or one for each channel; none if the image is best left as it is
    kind: str
    confidence: float | None  # from 0 to 1; None for a PSF that was refined or modelled, whose detail is a sentence
    detail: str
    models: tuple[dict[str, Any], ...] = ()  # for the JSON: each microscope that was modelled, with its arguments
    runner_up: str = ""  # what came second, in words, if PSFs competed
    is_guess: bool = False  # whether its restoration is to be kept only where the judge finds that it helps
    other_psfs: tuple[np.ndarray | Field, ...] = ()  # of a guess: those that serve other places better

    def __str__(self) -> str:
        if not self.psfs:
            return f"no PSF was found, so the image is left as it is: {self.detail}. {_WHAT_TO_TRY}"
        if self.confidence is None:
            return self.detail
        return f"the PSF was found as {self.kind}, {self.detail}, with confidence {self.confidence:.2f}"

    @property
    def warning(self) -> PsfWarning | None:
        """What the caller must be warned of, if anything."""
        if not self.psfs:
            return PsfWarning(str(self))
        if self.confidence is not None and self.confidence < _LEAST_SURE:
            return PsfWarning(f"{self}. Little gain is to be expected, or the PSF is unsure, so check the result")
        return None
