"""Sum the frames over one box of the reference's grid.

The sums are N = Σ w H* Y and D = Σ w |H|², and N / (D + λ) is the Wiener estimate of the scene. Wherever a frame saw
nothing, or saw what the others did not, it is given the blur of that estimate. The frames wait on the disk, and pass
through one at a time. Values are in deviations of the reference's noise.
"""

from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays.types import Array, Mask
from ..backends.protocol import Backend
from ..backends.terms import fast_length
from ..estimation.noise import SceneSpectrum
from ..io.arrays import RawArray
from ..model.blur import JointBlur, UniformBlur, frequencies
from ..model.borders import MATCHED_FREQUENCY, FillPlan, fill, gradient_variance
from ..model.grid import Axis, Grid
from ..model.inpainting import inpainted
from ..model.psfs import support
from .joint_psf import JointPsf
from .member import Member
from .placement import Box
from .scratch import Scratch
from .transients import grown, suspicion_of
from .views import Window

# All were set by hand.
_FILL_STEPS = 20
_SPARE_MARGIN = 12  # pixels, beyond a PSF's side
_SEAM = 6  # pixels at each end of the grid that count as unseen, so that it can wrap round smoothly
_NEAR_CLIPPED = 5  # pixels a side
_MOST_SWEEPS = 12
_OVERSHOOT = 1.7
_SETTLED = 0.5  # in deviations of the sum's noise: the most by which a last sweep changes it
_GUESSED = 3.0  # the doubt in what is expected of a frame, as a share of the contrast, where no frame saw anything
_ROUNDS = 4  # of looking for what only one frame shows, at most
_TIE = 0.9  # of the highest suspicion at a place: each frame with so much is left out there
_FAVOUR = 1.25  # on the suspicion of one of two frames that disagree
_LEAST_COVERAGE = 1e-3  # of all the weight, for a place to count as seen
_DAMPING_OF_STARS = 1e-3  # like frames of stars predict each other with hardly a prior, which would widen the brightest
_UNSHIFTED_BAND = 0.1  # cycles per pixel, below Nyquist's frequency
_PSF_TAILS = 0.01  # the share of a PSF that is not counted in its reach


class Merged(NamedTuple):
    """The sum over a box, by channel and on the host."""

    values: np.ndarray
    is_unseen: np.ndarray  # by every frame
    left_out: list[int]  # for each frame, how many values only it showed


class _Held(NamedTuple):
    """One frame on the grid, on the disk."""

    member: Member
    values: RawArray
    weights: RawArray
    filled: RawArray  # as it stands in the sums
    suspicion: RawArray
    least: RawArray | None = None  # if it is clipped: the ceiling there, and elsewhere minus infinity


def margins_for(members: Sequence[Member]) -> list[int]:
    """How far round a box the frames bear on its sum, along each axis."""
    sides = (kernel[support(kernel, _PSF_TAILS)].shape for member in members for kernel in member.kernels)
    return [side + _SPARE_MARGIN for side in map(max, zip(*sides))]


def merged(backend: Backend, members: Sequence[Member], box: Box, psf: JointPsf, sweeps: int = _MOST_SWEEPS) -> Merged:
    """The sum that has this PSF. The first member is the reference."""
    damping = _DAMPING_OF_STARS if psf.is_mean and members[0].frame.is_compact else 1.0
    with Scratch() as scratch:
        merger = _Merger(backend, members, box, damping, scratch)
        merger.fill()
        merger.settle(sweeps)
        for _ in range(_ROUNDS if len(members) > 1 else 0):
            if not merger.leave_out_transients():
                break
            merger.settle(sweeps)
        return merger.result(psf)


class _Merger:
    """The frames of one box, and their sums."""

    def __init__(self, backend: Backend, members: Sequence[Member], box: Box, damping: float, scratch: Scratch) -> None:
        self._backend = backend
        self._scratch = scratch
        self._damping = damping  # of the estimate that fills the frames, as a share of Wiener's
        self._reference = members[0].frame
        self._margins = margins = margins_for(members)
        self._shape = tuple(fast_length(len(run) + 2 * margin, 2) for run, margin in zip(box, margins))
        self._inside = slice(None), *(slice(margin, margin + len(run)) for run, margin in zip(box, margins))
        self._box = tuple(range(run.start - m, run.start - m + n) for run, m, n in zip(box, margins, self._shape))
        self._total = sum(member.weight for member in members)
        self._left_out = [0] * len(members)
        self._channels = self._reference.values.shape[0]
        shape = self._channels, *self._shape
        types = backend.dtype, np.float32, backend.dtype, np.float32
        self._held = [_Held(member, *(scratch.zeros(shape, dtype) for dtype in types)) for member in members]
        blur = self._blur_of(members[0])
        curve = backend.asarray(np.array(self._reference.calibration.spectrum))
        self._regulariser = SceneSpectrum.inverse(blur, curve, 1.0, 1.0)
        self._sum: Array = 0 * blur.transfer  # N
        self._power: Array = 0 * blur.power  # D
        self._guessed: Array = backend.zeros((1,))  # see `suspicion_of`
        self._coverage: Array = backend.zeros(shape)  # Σ w at each pixel that was seen

    # The steps

    def fill(self) -> None:
        """Make the first sums. What a frame did not see comes from those before it; the reference's from the mean."""
        backend = self._backend
        mean, is_seen = self._store_frames()
        for held in self._held:
            values = self._read(held.values)
            weights = self._read(held.weights)
            self._coverage = backend.combine(1.0, self._coverage, held.member.weight, weights)
            transfer = self._transfer_of(held.member)
            if held is self._held[0]:
                filled = self._filled_alone(_mixed(values, weights, mean), backend.xp.maximum(weights, is_seen / 2))
            else:
                filled = self._filled(held, weights, transfer)
            self._power = self._power + held.member.weight * backend.power(transfer)
            self._add(held, transfer, filled, filled)
        reach = (max(self._margins) - _SPARE_MARGIN) / 3
        self._guessed = _GUESSED * backend.local_mean(1 - is_seen, reach, tuple((0, n) for n in self._shape))

    def settle(self, most_sweeps: int) -> None:
        """Fill each frame anew in turn, until that hardly changes the sum. Each step overshoots, which is quicker."""
        backend = self._backend
        for sweep in range(most_sweeps):
            before = self._sum
            for held in self._held:
                transfer = self._transfer_of(held.member)
                weights = self._read(held.weights)
                earlier = self._read(held.filled)
                change = self._filled(held, weights, transfer) - earlier
                change = change * (_OVERSHOOT if sweep else 1.0)
                self._add(held, transfer, earlier + change, change)
            moved = backend.irfft((self._sum - before) / backend.xp.sqrt(self._power + 1e-30), self._shape)
            if backend.read(backend.highest(backend.asarray(abs(moved[self._inside]))))[0].max() < _SETTLED:
                break

    def leave_out_transients(self) -> bool:
        """Compare each frame with the others. Say whether anything was left out.

        What one frame shows also disturbs what is expected of the others, so only the most suspect loses a place.
        """
        backend = self._backend
        highest = backend.zeros(tuple(self._coverage.shape))
        suspects = []
        for number, held in enumerate(self._held):
            suspicion, is_clear = self._suspicion(held)
            highest = backend.xp.maximum(highest, suspicion)
            if backend.read(backend.count(is_clear))[0].any():
                self._write(held.suspicion, suspicion * is_clear)
                suspects.append(number)
        counts = [self._leave_out(number, highest) for number in suspects]
        return any(counts)

    def result(self, psf: JointPsf) -> Merged:
        backend = self._backend
        if psf.is_mean:
            terms = (
                backend.rfft(self._read(held.filled)) * (self._phase_of(held.member).conj() * share)
                for held, share in zip(self._held, psf.shares.tolist())
            )
            spectrum = sum(terms, next(terms))
        else:
            spectrum = self._sum / backend.xp.sqrt(self._power * self._total + 1e-30)
        values = backend.to_host(backend.irfft(spectrum, self._shape))[self._inside]
        is_unseen = backend.to_host(self._coverage)[self._inside] < 1e-6 * self._total
        return Merged(values, is_unseen, self._left_out)

    # Filling

    def _store_frames(self) -> tuple[Array, Array]:
        """Put each frame on the grid. Return their mean, and 1 where any saw something.

        A clipped pixel keeps its guess only where no frame saw better.
        """
        total = np.zeros((self._channels, *self._shape), self._backend.dtype)
        weight = np.zeros_like(total)
        is_measured = np.zeros(total.shape, bool)
        within_seam = reduce(mul, np.ix_(*(np.pad(np.ones(n - 2 * _SEAM, np.float32), _SEAM) for n in self._shape)))
        for number, held in enumerate(self._held):
            window = held.member.window(self._box, self._reference)
            window = window._replace(weights=window.weights * within_seam)
            self._write(held.values, window.values)
            self._write(held.weights, window.weights)
            trust = held.member.weight * window.weights * np.where(window.is_clipped, np.float32(1e-8), 1)
            total += trust * window.values
            weight += trust
            is_sure = window.weights > 0
            if window.is_clipped.any():
                # Beside clipped pixels, those are left whose noise happened to be low.
                is_sure &= ~ndimage.maximum_filter(window.is_clipped, (1, *[_NEAR_CLIPPED] * len(self._shape)))
                self._held[number] = held._replace(least=self._least_in(window))
            is_measured |= is_sure
        for held in self._held:
            if held.least is not None:
                is_clipped = self._all_of(held.least) > -np.inf
                weights = self._all_of(held.weights)
                self._write(held.weights, np.where(is_clipped, ~is_measured & (weights > 0), weights))
        is_seen = self._backend.asarray(weight > 0)
        mean = self._backend.asarray(total / np.where(weight > 0, weight, 1))
        return inpainted(self._backend, mean, is_seen + 1e-6), is_seen

    def _least_in(self, window: Window) -> RawArray:
        """Each channel's ceiling where it is clipped, and elsewhere minus infinity."""
        axes = tuple(range(1, window.values.ndim))
        ceilings = window.values.min(axes, keepdims=True, initial=np.inf, where=window.is_clipped)
        least = self._scratch.zeros(window.values.shape, self._backend.dtype)
        self._write(least, np.where(window.is_clipped, ceilings, -np.inf))
        return least

    def _filled_alone(self, values: Array, weights: Array) -> Array:
        """The reference with the likeliest values where no frame saw anything, and where the grid wraps round."""
        backend = self._backend
        grid = Grid(tuple(Axis(n, n) for n in self._shape), self._blur_of(self._held[0].member))
        variance = gradient_variance(self._reference.calibration.spectrum.at(MATCHED_FREQUENCY))
        return fill(grid, FillPlan(None, _FILL_STEPS, True), values, weights, backend.asarray(variance))

    def _filled(self, held: _Held, weights: Array, transfer: Array) -> Array:
        """A frame, with the blur of the estimate where it saw nothing. What it clipped is no lower than its ceiling."""
        backend = self._backend
        expected = backend.irfft(self._sum * transfer / (self._power + self._regulariser * self._damping), self._shape)
        if held.least is not None:
            expected = backend.xp.maximum(expected, self._read(held.least))
        return _mixed(self._read(held.values), weights, expected)

    def _add(self, held: _Held, transfer: Array, filled: Array, change: Array) -> None:
        """Make a frame stand in the sums as `filled`, which differs by `change` from how it stood."""
        self._write(held.filled, filled)
        self._sum = self._sum + self._backend.rfft(change) * (transfer.conj() * held.member.weight)

    # What only one frame shows

    def _by_others(self, held: _Held, transfer: Array, filled: Array) -> tuple[Array, Array]:
        """What the other frames expect of one, and the part of that frame which they can be expected to explain."""
        backend = self._backend
        weight = held.member.weight
        spectrum = backend.rfft(filled)
        power = backend.xp.clip(self._power - weight * backend.power(transfer), 0, None)
        scale = 1 / (power + self._regulariser)
        expected = (self._sum - spectrum * (transfer.conj() * weight)) * (transfer * scale)
        return backend.irfft(expected, self._shape), backend.irfft(spectrum * (power * scale), self._shape)

    def _suspicion(self, held: _Held) -> tuple[Array, Mask]:
        """How far a frame departs from the others, and where that is beyond doubt.

        Of two frames, either may be the one. In a sky or a specimen it is the brighter, and else not the reference.
        """
        backend = self._backend
        member = held.member
        weights = self._read(held.weights)
        expected, explicable = self._by_others(held, self._transfer_of(member), self._read(held.filled))
        is_compared = self._coverage - member.weight * weights > _LEAST_COVERAGE * (self._total - member.weight)
        noise = (1 / member.weight + 1 / (self._total - member.weight)) ** 0.5
        growth = member.noise_growth(self._reference)
        departure, is_clear = suspicion_of(
            backend, explicable - expected, expected, weights * is_compared, self._guessed, noise, *growth
        )
        if self._reference.is_compact:
            return backend.xp.maximum(_FAVOUR * departure, -departure), is_clear
        return abs(departure) * (1.0 if held is self._held[0] else _FAVOUR), is_clear

    def _leave_out(self, number: int, highest: Array) -> int:
        """Leave a frame out where it is the most suspect, unless no other is left there. Return at how many values."""
        backend = self._backend
        held = self._held[number]
        weights = self._read(held.weights)
        suspicion = self._read(held.suspicion)
        is_lost = grown(backend, suspicion > _TIE * highest) & (weights > 0)
        is_lost = is_lost & (self._coverage - held.member.weight * weights > _LEAST_COVERAGE * held.member.weight)
        lost = weights * is_lost
        count = int(backend.read(backend.count(is_lost[self._inside]))[0].sum())
        self._left_out[number] += count
        self._coverage = backend.combine(1.0, self._coverage, -held.member.weight, lost)
        self._write(held.weights, weights - lost)
        transfer = self._transfer_of(held.member)
        filled = self._read(held.filled)
        expected, _ = self._by_others(held, transfer, filled)
        change = (expected - filled) * is_lost
        self._add(held, transfer, filled + change, change)
        return count

    # A frame's blur, and its arrays

    def _blur_of(self, member: Member) -> UniformBlur:
        backend = self._backend
        return JointBlur.of([UniformBlur(backend, backend.asarray(psf), psf, self._shape) for psf in member.kernels])

    def _transfer_of(self, member: Member) -> Array:
        return self._blur_of(member).transfer * self._phase_of(member)

    def _phase_of(self, member: Member) -> Array:
        """The response of the shift by a part of a pixel that is left in a frame as it was read.

        The finest waves are shifted ever less. Otherwise the response would jump at Nyquist's frequency, and a kink in
        a bright star would ripple along its whole row.
        """
        backend = self._backend
        tapered = (
            f * np.sin(np.pi / 2 * np.minimum((0.5 - abs(f)) / _UNSHIFTED_BAND, 1)) ** 2
            for f in frequencies(self._shape)
        )
        angles = (2 * np.pi * f * step for f, step in zip(tapered, member.placement.fraction))
        factors = (backend.asarray(np.cos(angle)[None]) - 1j * backend.asarray(np.sin(angle)[None]) for angle in angles)
        return reduce(mul, factors)

    def _all_of(self, array: RawArray) -> np.ndarray:
        return array[(slice(None),) * len(array.shape)]

    def _read(self, array: RawArray) -> Array:
        return self._backend.asarray(self._all_of(array))

    def _write(self, array: RawArray, values: Array) -> None:
        on_host = values if isinstance(values, np.ndarray) else self._backend.to_host(values)
        array[(slice(None),) * len(array.shape)] = on_host


def _mixed(values: Array, weights: Array, expected: Array) -> Array:
    return expected + weights * (values - expected)
