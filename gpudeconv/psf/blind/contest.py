"""Choose among PSFs by what the judge expects each to gain. The untouched image always competes."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ...backends.protocol import Backend
from ..finding import Finding
from .trials import Candidate, Trial, Trials
from .view import View


class _Thresholds(NamedTuple):
    """All were set by hand. Gains are in dB."""

    least_gain: float = 0.4  # for a PSF to beat the untouched image
    narrowings: tuple[float, ...] = (1, 0.75, 0.55, 0.4)  # the factors on the size of a smooth PSF, in turn
    widening: float = 1.3
    hopeless: float = 2.0  # no more sizes are tried if another kind of PSF gains so much more


_THRESHOLDS = _Thresholds()


class _Trust(NamedTuple):
    """What an expected gain counts for, since the judge cannot tell near rivals apart. All were set by hand."""

    shake: float = 0.8  # a free kernel can mimic any other, and can echo a pattern in the scene
    shake_in_counts: float = 0.4  # and an instrument is seldom shaken
    by_size: float = -0.2  # a smooth PSF counts as its factor to this power, since too wide does more harm
    by_size_in_counts: float = -0.5


_TRUST = _Trust()


def confidence_for(gain: float) -> float:
    """From 0 to 1: each dB that is expected halves the doubt."""
    return 1 - 2 ** -max(gain, 0)


class Contest:
    """The trials so far on one view. A candidate that `is_barred` gets none."""

    def __init__(self, court: Trials, is_barred: Callable[[Candidate], bool] = lambda _: False) -> None:
        self.court = court
        self._is_barred = is_barred
        self.trials: list[Trial] = []

    @property
    def backend(self) -> Backend:
        return self.court.backend

    @property
    def view(self) -> View:
        return self.court.view

    @property
    def ranking(self) -> list[Trial]:
        """The trials, the best first."""
        return sorted(self.trials, key=self._merit, reverse=True)

    @property
    def leader(self) -> Trial:
        return self.ranking[0]

    @property
    def has_winner(self) -> bool:
        """Whether any PSF beats the untouched image."""
        return bool(self.trials) and self.leader.gain >= _THRESHOLDS.least_gain

    def enter(self, candidates: Iterable[Candidate]) -> list[Trial]:
        """Try some candidates."""
        trials = [self.court.of(candidate) for candidate in candidates if not self._is_barred(candidate)]
        self.trials += trials
        return trials

    def enter_sizes(self, at_factor: Callable[[float], list[Candidate]]) -> None:
        """Try a smooth PSF at ever smaller sizes until its gain falls.

        Points make the spectrum read it too narrow, so for compact light a larger size follows if the first was best.
        `at_factor` gives the candidate for a factor on the size, unless that leaves too slight a blur.
        """

        def entered(factor: float) -> list[Trial]:
            return self.enter(candidate._replace(factor=factor) for candidate in at_factor(factor))

        gains: list[float] = []
        for factor in _THRESHOLDS.narrowings:
            trials = entered(factor)
            if not trials:
                break
            gains.append(trials[0].gain)
            if self.leader.candidate.kind != "lens" and self.leader.gain > max(gains) + _THRESHOLDS.hopeless:
                return
            if max(gains) > max(gains[-1], _THRESHOLDS.least_gain):
                break
        if gains and self._is_compact and max(trial.gain for trial in self.trials) == gains[0]:
            entered(_THRESHOLDS.widening)

    @property
    def _is_compact(self) -> bool:
        """Whether the view shows a specimen or a sky. A wrong PSF can hide that, so one trial is enough."""
        return any(trial.is_compact for trial in self.trials)

    def _merit(self, trial: Trial) -> float:
        if trial.candidate.kind == "shake":
            trust = _TRUST.shake_in_counts if self._is_compact else _TRUST.shake
        else:
            trust = trial.candidate.factor ** (_TRUST.by_size_in_counts if self._is_compact else _TRUST.by_size)
        return trial.gain * trust if trial.gain >= _THRESHOLDS.least_gain else trial.gain - _THRESHOLDS.least_gain

    def finding(self, joint: tuple[Sequence[Trial], float] | None = None) -> Finding:
        """The outcome. `joint` has trials that serve different places, the main one first, and their gain together."""
        if not self.trials:
            return Finding((), "none", 0.0, "it shows no blur that can be measured")
        used, gain = joint or ([self.leader], self.leader.gain)
        leader = used[0]
        others = [trial for trial in self.ranking if all(trial is not member for member in used)]
        if gain < _THRESHOLDS.least_gain:
            return Finding((), "none", 0.0, "no PSF that was tried would improve it", runner_up=str(leader))
        rival = next((trial for trial in others if trial.candidate.kind != leader.candidate.kind), None)
        rival = rival or next(iter(others), None)
        is_real_rival = rival is not None and rival.gain >= _THRESHOLDS.least_gain
        detail = leader.candidate.detail
        if len(used) > 1:
            detail += f" (and in other places {' and '.join(trial.candidate.detail for trial in used[1:])})"
        return Finding(
            psfs=(leader.candidate.psf,),
            kind=leader.candidate.kind,
            confidence=confidence_for(gain),
            detail=detail,
            runner_up=str(rival) if is_real_rival else "the image as it is",
            is_guess=len(self.view.shape) == 2,
            other_psfs=tuple(trial.candidate.psf for trial in used[1:]),
        )
