"""Restore the channels of one image together: their bad pixels, their colours and their own PSFs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .backends.exchange import bring_in
from .backends.protocol import Backend
from .backends.terms import Array
from .engine import Engine, Outcome, Plane, Report, prepared
from .methods.base import Method
from .observation import colour
from .observation.bad_pixels import saturated_pixels
from .observation.survey import Calibration, Survey
from .settings import Settings


class Findings(NamedTuple):
    """What was estimated for one image: whether its colours are joined, and each plane's survey unless it is flat."""

    joined: bool
    planes: Sequence[Survey | Calibration | None]

    def frozen(self) -> "Findings":
        return Findings(self.joined, [plane and plane.frozen() for plane in self.planes])


class Restorer:
    """The settings on one backend. It serves one thread at a time."""

    def __init__(self, settings: Settings, backend: Backend) -> None:
        self.settings, self.backend = settings, backend
        with backend.active():
            self._engines = [Engine(backend, psf, settings.boundary) for psf in settings.psfs]

    def engine(self, channel: int) -> Engine:
        return self._engines[channel % len(self._engines)]

    def restore(
        self, channels: Sequence[Array], masks: Sequence[np.ndarray | None], known: Findings | None, report: Report
    ) -> tuple[list[Outcome], Findings]:
        """Restore arrays of any library into the backend's own. Findings that are `known` are not estimated again."""
        backend, method = self.backend, self.settings.method
        own_planes, finite = zip(*(self._plane(channel, mask) for channel, mask in zip(channels, masks)))
        joined = known.joined if known else self._should_join(own_planes)
        if joined and any(blank := [plane is None for plane in own_planes]):
            joined, known = False, known if all(blank) else None
        planes = self._opponents(own_planes) if joined else list(own_planes)
        outcomes: list[Outcome] = []
        surveys = []
        for index, plane in enumerate(planes):
            # Colour differences are as noisy as the brightness, and may well be negative.
            least_noise = outcomes[0].noise_std if joined and index else 0.0
            changes: dict[str, Any] = {"scene": "natural", **({"nonnegative": False} if index else {})}
            own = replace(method, **changes) if joined else method
            outcome, survey = self._solve(
                index, own, plane, known.planes[index] if known else None, least_noise,
                lambda share, done=index: report((done + share) / len(planes)),  # type: ignore[misc]
            )  # fmt: skip
            outcomes.append(outcome if plane else outcome._replace(image=backend.zeros(channels[0].shape) + np.nan))
            surveys.append(survey)
        images = [outcome.image for outcome in outcomes]
        if joined:
            images = colour.mixed(backend, colour.OPPONENTS.T, images)
            outcomes = [outcome._replace(noise_std=outcomes[0].noise_std) for outcome in outcomes]
        finished = [outcome._replace(image=self._finished(*parts)) for outcome, *parts in zip(outcomes, images, finite)]
        return finished, Findings(joined, surveys)

    def _plane(self, channel: Array, mask: np.ndarray | None) -> tuple[Plane | None, Array | None]:
        backend = self.backend
        plane, finite = prepared(backend, bring_in(backend, channel), None if mask is None else backend.asarray(mask))
        if plane and self.engine(0).deviation(plane):
            good = plane.image if plane.bad is None else backend.xp.where(plane.bad > 0, -np.inf, plane.image)
            plane = plane._replace(clipped=saturated_pixels(backend, good, self.settings.saturation))
        return plane, finite

    def _should_join(self, planes: Sequence[Plane]) -> bool:
        if not self.settings.may_join(len(planes)) or any(plane is None for plane in planes):
            return False
        if (shared := self._union([plane.bad for plane in planes])) is not None:
            shares = [
                0.0 if bad is None else float(self.backend.to_host(bad.mean()))
                for bad in (shared, *(p.bad for p in planes))
            ]
            if not colour.can_share_bad_pixels(shares[0], shares[1:]):
                return False
        return colour.looks_like_photograph(colour.sample_lines(self.backend, [plane.image for plane in planes]))

    def _opponents(self, planes: Sequence[Plane]) -> list[Plane]:
        """Saturation bounds a channel and not a mixture, so each channel is made whole first."""
        backend, bad = self.backend, self._union([plane.bad for plane in planes])
        whole = [plane.image if plane.clipped is None else self._desaturated(plane) for plane in planes]
        return [Plane(image, backend.moments(image), bad) for image in colour.mixed(backend, colour.OPPONENTS, whole)]

    def _desaturated(self, plane: Plane) -> Array:
        engine = self.engine(0)
        return engine.desaturated(
            self.settings.method, plane, engine.survey(plane, engine.deviation(plane), self.settings, 0.0)
        )

    def _union(self, marks: Sequence[Array | None]) -> Array | None:
        union = None
        for mark in marks:
            union = mark if union is None else union if mark is None else self.backend.xp.maximum(union, mark)
        return union

    def _solve(
        self, channel: int, method: Method, plane: Plane | None, survey: Survey | Calibration | None,
        least_noise: float, report: Report,
    ) -> tuple[Outcome, Survey | Calibration | None]:  # fmt: skip
        engine, noise_std = self.engine(channel), self.settings.noise_std
        deviation = engine.deviation(plane) if plane else 0.0
        if plane is None or deviation <= 1e-4 * least_noise:
            unchanged = plane and self.backend.rescale(plane.image, 0.0, 1.0)
            return Outcome(unchanged, 0.0 if isinstance(noise_std, str) else noise_std, 0, []), survey
        survey = survey or engine.survey(plane, deviation, self.settings, least_noise)
        return engine.solve(method, plane, survey, report), survey

    def _finished(self, image: Array, finite: Array | None) -> Array:
        if getattr(self.settings.method, "nonnegative", False):
            image = self.backend.xp.clip(image, 0, None)
        return image if finite is None else self.backend.xp.where(finite, image, np.nan)
