"""How well a PSF explains an image's power spectrum, by Whittle's likelihood.

The model is ``power = S (|H|² + ε²) + noise``. log S is a power law, with smooth departures in frequency and direction
of the sizes that photographs have. The device sums the spectrum, and the host fits it.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...arrays.types import Shape
from ...backends.protocol import Backend
from ...backends.terms import fast_length
from ...estimation.periodogram import lag_window, windowed_power
from ...model.blur import frequencies, roughness_at
from ...model.psfs import support
from .view import View, noise_of

_ALONG = {1: 64, 2: 12, 3: 4}  # patches on each axis
_LOWEST, _PIVOT, _HIGHEST = 0.02, 0.12, 0.55  # cycles a pixel
_OWN_BLUR = 0.2  # pixels: what even a sharp scene has
_MODEL_ERROR = 0.3  # of the power at one frequency
_STEEPEST = 2.3  # spreads by which a scene's slope may be off
_NUDGE = 0.003
# The centre and spread of the logs of the noise and of ε², and of the noise's fall with frequency.
_NUISANCE = (0.0, 30.0), (-9.0, 2.0), (0.0, 0.1)
# Without limits on them, a sharp picture would pass for the noise or the leak of a very blurred one.
_MOST_NOISE, _MOST_LEAK, _MOST_FALL = 6.0, -6.0, 0.3  # the first is over the variance in the quieter parts
# For each order of the direction, the spreads of a term in log S and of its first two derivatives by log frequency.
_GRAIN = {2: (0.5, 0.08, 0.02), 4: (0.5, 0.2), 6: (0.3,), 8: (0.3,), 12: (0.3,)}


class Family(NamedTuple):
    """PSFs from a few parameters, each with a normal prior."""

    psf: Callable[[np.ndarray], np.ndarray]
    centre: Sequence[float] = ()
    spread: Sequence[float] = ()
    soft: bool = False  # whether the scene may have any Gaussian blur of its own

    @classmethod
    def of(cls, psf: np.ndarray, soft: bool = False) -> "Family":
        return cls(lambda _: psf, soft=soft)


class Fit(NamedTuple):
    cost: float  # minus the log of the posterior density
    family: Family
    own: np.ndarray  # the family's parameters
    errors: np.ndarray
    scene: np.ndarray  # the other parameters
    slope: float  # that the scene was expected to have

    @property
    def psf(self) -> np.ndarray:
        return self.family.psf(self.own)


def best(fits: Any) -> Fit:
    return min(fits, key=lambda fit: fit.cost)


class Spectrum:
    """The mean over overlapping patches of at most the given `sides`."""

    def __init__(self, backend: Backend, view: View, sides: Shape) -> None:
        self.shape = shape = tuple(map(min, view.shape, sides))
        tapers = [np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in shape]
        power, count = _mean_power(backend, view, reduce(np.multiply, np.ix_(*tapers)))
        axes, rank = list(np.broadcast_arrays(*frequencies(shape))), len(shape)
        radius = np.sqrt(sum(f**2 for f in axes))
        beyond_window = sum((f * n) ** 2 for f, n in zip(axes, shape)) > 2.5**2
        self._kept = kept = np.flatnonzero(beyond_window & (radius > _LOWEST) & (radius < _HIGHEST))
        self._data = np.log(power.ravel()[kept] / (power.mean() + 1e-300) + 1e-14)
        radius, axes = radius.ravel()[kept], [f.ravel()[kept] for f in axes]
        rows, *prior = zip(
            *_scene_terms(np.log(radius / _PIVOT), axes), (-((2 * np.pi * radius) ** 2), _OWN_BLUR**2, 0.5)
        )
        self._basis = np.array(rows, np.float32)
        self._centre, self._spread = np.hstack([np.transpose(_NUISANCE), prior])
        self._smoothness = 3 * len(axes) - roughness_at(*axes)  # 0 where the quiet noise is measured
        self._weight, self._lags = 1 / (2**rank * (1.5 / count + _MODEL_ERROR**2)), list(map(lag_window, tapers))
        self.natural_slope, self._most = -0.6 - rank, np.array([np.inf, _MOST_LEAK, _MOST_FALL])
        if rank == 2:
            self._most[0] = np.log(_MOST_NOISE * _quiet_noise(view) ** 2 / (power.mean() + 1e-300) + 1e-12)

    @property
    def size(self) -> int:
        return len(self._kept)

    def _transfer(self, psf: np.ndarray) -> np.ndarray:
        """Or the mean of several PSFs'."""
        psfs = psf.reshape(-1, *psf.shape[-len(self.shape) :])
        return np.mean([windowed_power(own, self._lags).ravel()[self._kept] for own in psfs], 0)

    def tried(self, family: Family, own: Sequence[float] = (), slope: float | None = None, steps: int = 3) -> Fit:
        """The scene that goes with one PSF of a family."""
        slope, scene = self.natural_slope if slope is None else slope, self._centre.copy()
        scene[0], scene[4] = min(np.quantile(self._data, 0.15), self._most[0]), slope
        transfer, low = self._transfer(family.psf(np.array(own))), self._basis[1] < self._basis[1].min() + 0.7
        scene[3] = np.mean((self._data - scene[3:] @ self._basis - np.log(transfer))[low])
        start = Fit(np.inf, family, np.array(own, float), np.zeros(len(own)), scene, slope)
        return self._descended(start, transfer, steps, free=False)

    def fitted(self, start: Fit) -> Fit:
        """With the family's parameters free too."""
        return self._descended(start, self._transfer(start.psf), 20, free=True)

    def _descended(self, start: Fit, transfer: np.ndarray, steps: int, free: bool) -> Fit:
        """Fisher scoring, damped as by Levenberg and Marquardt."""
        family, count, found = start.family, len(start.own), np.append(start.own, start.scene)
        centre, spread = np.append(family.centre, self._centre), np.append(family.spread, self._spread)
        centre[count + 4], moves = start.slope, free and count > 0

        def evaluated(at: np.ndarray, transfer: np.ndarray) -> tuple[Any, ...]:
            level, leak, fall = at[count : count + 3]
            power = np.exp(np.minimum(at[count + 3 :].astype(np.float32) @ self._basis, 60))
            noise, leaked = np.exp(level + fall * self._smoothness), np.exp(leak) * power
            excess = self._data - np.log(model := power * transfer + leaked + noise)
            residual = np.expm1(np.minimum(excess, 30))
            cost = self._weight * np.sum(residual - excess) + np.sum(((at - centre) / spread) ** 2) / 2
            return cost, residual, power / model, leaked / model, noise / model

        state, slopes = evaluated(found, transfer), np.zeros((len(found), self.size), np.float32)
        fresh, damping, most, least = True, 1e-3, *np.outer([1, -1], np.full(len(found), np.inf))
        most[count : count + 3], least[count + 2] = self._most, 0
        least[count + 4], most[count + 4] = start.slope + np.array([-1, 1]) * _STEEPEST * spread[count + 4]
        least[-1], most[-1] = centre[-1], np.inf if family.soft else centre[-1]
        for _ in range(steps):
            cost, residual, power, leaked, noise = state
            if fresh:
                for k, nudge in enumerate(_NUDGE * np.eye(count * moves)):
                    slopes[k] = (self._transfer(family.psf(found[:count] + nudge)) - transfer) * power / _NUDGE
                slopes[count : count + 3] = noise, leaked, noise * self._smoothness
                np.multiply(self._basis, np.float32(1 - noise), out=slopes[count + 3 :])
                fisher = self._weight * _gram(slopes) + np.diag(spread**-2.0)
                pull = self._weight * np.einsum("kn,n", slopes, np.float32(residual)) - (found - centre) / spread**2
                held = np.where(pull > 0, found >= most, found <= least)
                pull[:count] *= moves
            step = np.linalg.solve(fisher + np.diag(np.diag(fisher) * (damping + 1e9 * held)), pull)
            if step @ pull < 0.05:
                break
            step /= max(abs(step).max() / 2, 2 * abs(step[:count]).max(initial=0), 1)
            trial = np.clip(found + step, least, most)
            moved = self._transfer(family.psf(trial[:count])) if moves else transfer
            if fresh := (outcome := evaluated(trial, moved))[0] < cost:
                found, transfer, state = trial, moved, outcome
            damping = damping / 5 if fresh else 10 * damping + 1e-3
        errors = np.sqrt(abs(np.diag(np.linalg.inv(fisher + np.diag(1e12 * (least == most))))))[:count]
        return Fit(float(state[0]), family, found[:count], errors, found[count:], start.slope)


def _quiet_noise(view: View) -> float:
    """In light. It is more even before a tone curve is undone."""
    light, encoded = (np.diff(own[:, ::4], 2).std() + 1e-30 for own in (view.light, view.encoded))
    return float(noise_of(view.encoded, view.seen) * light / encoded)


def _gram(rows: np.ndarray) -> np.ndarray:
    """In products too small to wake BLAS's threads, which would go on spinning beside the kernels."""
    parts = rows[:, : rows.shape[1] // 128 * 128].reshape(len(rows), -1, 128).swapaxes(0, 1)
    rest = rows[:, parts.shape[0] * 128 :]
    return (parts @ parts.swapaxes(1, 2)).sum(0, np.float64) + rest @ rest.T


def _mean_power(backend: Backend, view: View, window: np.ndarray) -> tuple[np.ndarray, float]:
    """With how many patches count. One that has unseen pixels hardly does, since their edges are not blurred."""
    sides, axes = window.shape, tuple(range(1, window.ndim + 1))
    counts = [min(-(-2 * n // side) - 1, _ALONG[len(sides)]) for n, side in zip(view.shape, sides)]
    starts: Any = np.ix_(
        *(np.linspace(0, n - side, own).astype(int) for n, side, own in zip(view.shape, sides, counts))
    )
    light, seen = (
        np.lib.stride_tricks.sliding_window_view(own, sides, axes)[:, *starts].reshape(-1, *sides) for own in view[:2]
    )
    shares = 1 / (1 + 300 * (1 - seen.mean(axes))) ** 2
    patches, taper = backend.asarray(light), backend.asarray(window[None])
    level = backend.dot(patches, taper) / -float(window.sum())
    patches = backend.multiply(backend.rescale(patches, level, backend.asarray(np.sqrt(shares / shares.max()))), taper)
    power = backend.read(backend.power(backend.rfft(patches)).mean(0))[0]
    return power * shares.max() / (shares.mean() * np.sum(window**2)), shares.sum() ** 2 / np.sum(shares**2)


def _scene_terms(u: np.ndarray, axes: list[np.ndarray]) -> list[tuple[np.ndarray, float, float]]:
    """Each term of log S, with the centre and spread of its factor. The second is the slope."""
    terms = [
        (u**0, 0.0, 30.0),
        (u, 0.0, 0.35 if len(axes) == 2 else 1.0),
        (u**2, -0.05, 0.03),
        (u**3 - 2 * u, 0.0, 0.01),
    ]
    if len(axes) > 1:
        angle, flatness = np.arctan2(axes[-2], axes[-1]), np.hypot(*axes[-2:]) ** 2 / sum(f**2 for f in axes)
        for order, spreads in list(_GRAIN.items())[: 5 if len(axes) == 2 else 2]:
            waves = [flatness * wave(order * angle) for wave in (np.cos, np.sin)]
            terms += [(wave * u**power, 0.0, spread) for wave in waves for power, spread in enumerate(spreads)]
    if len(axes) == 3:  # voxels are seldom cubes
        elevation = np.arctan2(axes[0], np.hypot(*axes[1:]))
        terms += [
            (np.cos(2 * k * elevation) * u**power, 0.0, (2.0, 0.1)[power] / k**2) for k in (1, 2, 3) for power in (0, 1)
        ]
    return terms


def evidence_for(backend: Backend, view: View, psfs: list[np.ndarray], free: list[bool]) -> np.ndarray:
    """By how much each PSF is likelier than none, in each quarter. A scene's own pattern is seldom in all of them.

    A `free` kernel is only the camera's path, so a lens may have blurred the scene too.
    """
    if not psfs:
        return np.zeros((0, 4))
    side = fast_length(int(np.clip(3 * max(max(own[support(own, 0.02)].shape) for own in psfs), 64, 192)), 8)
    halves = [[slice(n // 2), slice(n // 2, n)] if n >= 1.5 * side else [slice(n)] for n in view.shape]
    costs, families = [], list(map(Family.of, (np.ones((1, 1)), *psfs), (False, *free)))
    for part in product(*halves):
        spectrum = Spectrum(backend, View._make([*(own[:, *part] for own in view[:3]), *view[3:]]), (side, side))
        costs.append([spectrum.tried(own, steps=10).cost for own in families])
    none, *others = np.transpose(costs)
    return none - np.array(others)
