"""What a method may ask of a backend: a few primitives, and fused operations defined plainly in terms of them.

Every array has a leading batch axis of planes, and no operation mixes them. An operand that all planes share, such as
a transfer function, may have just one. A `shape` is that of one plane, except where an array is made.

A fast backend overrides the fused operations, and the conformance suite holds it to these definitions. No
operation writes to its arguments unless it says so.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate, pairwise
from math import prod
from typing import Any, ClassVar

import numpy as np

from ..arrays.hardware import processor_name
from ..arrays.memory import free_host_memory, traced_peak
from ..arrays.types import Array, Shape
from . import blends, block_dct, means, noise_fits, peaks, rules, terms
from .calls import Counted, Later, ToDevice, ToHost, leaves_of, mapped
from .terms import (
    TINY,
    Bank,
    Counts,
    DataTerm,
    Descent,
    Frame,
    MeanOf,
    Mixture,
    Restated,
    Rule,
    Scalar,
    Shrinkage,
    Terms,
    along,
    flat,
    spread,
)

GPU_GROUP_PIXELS = 1 << 22
"""Enough threads to fill any current GPU many times over, which leaves a launch's cost to the host small."""


def half_spectrum_weights(shape: Shape) -> np.ndarray:
    """Weights along the last axis that turn a sum over a half spectrum into a mean over the whole one."""
    weights = np.full(shape[-1] // 2 + 1, 2.0 / prod(shape))
    weights[0] /= 2
    if shape[-1] % 2 == 0:
        weights[-1] /= 2
    return weights


def log_spectrum(xp: Any, u: Array, lowest: float, *curve: Array) -> Array:
    """A parabola in u, which below `lowest` goes on with a slope of -2, and never falls under a line."""
    (level, slope, curvature, floor, floor_slope), fitted = curve, xp.clip(u, lowest, None)
    parabola = level + fitted * (slope + curvature * fitted) - 2 * (u - fitted)
    return xp.clip(xp.maximum(parabola, floor + floor_slope * u), -30, 40)


class Backend(ABC):
    """One array library, device and precision. An instance serves one thread at a time."""

    name: ClassVar[str]
    xp: Any
    """The array library, for functions that NumPy, CuPy and PyTorch all spell alike."""

    streams: ClassVar[int] = 1
    """How many large groups it pays to run at once on one device."""

    waste: ClassVar[float] = 3.0
    """How many times the memory of the fused kernels it takes."""

    queues: ClassVar[bool] = False
    """Whether a wait for the device costs more than some work that may prove needless."""

    def __init__(self, dtype: Any, device: Any = None) -> None:
        self.dtype = np.dtype(dtype)

    @classmethod  # noqa: B027 (importing most backends is proof enough)
    def probe(cls) -> None:
        """Raise if this backend cannot run here."""

    @classmethod
    def is_ready(cls) -> bool:
        """False if it must first compile for so long that NumPy would finish a small job sooner."""
        return True

    @classmethod
    def free_memory(cls, device: Any) -> int:
        return free_host_memory()

    @classmethod
    def group_pixels(cls, device: Any) -> int:
        """How many pixels it pays to put through each kernel together. On a CPU, a few arrays of them fit the cache."""
        return 1 << 18

    @classmethod
    def lanes(cls) -> int:
        """How many small groups it pays to run at once."""
        return cls.streams

    @classmethod
    def devices(cls) -> int:
        return 1

    @classmethod
    def fastest_device(cls) -> Any:
        return None

    @classmethod
    def placed(cls, device: Any) -> Any:
        """The device that is meant, in a form that means the same on any thread."""
        return device

    @classmethod  # noqa: B027 (most backends keep nothing)
    def release_shared(cls) -> None:
        """Give back what all instances keep for reuse."""

    def device_name(self) -> str:
        return processor_name()

    def described(self) -> str:
        """The device, for a report of a fault."""
        return self.device_name()

    def identity(self) -> str:
        """All that bears on whether this backend gives right results: the kind of device, and its software."""
        return f"{self.name} {self.device_name()}"

    def peak_memory(self, work: Callable[[], object]) -> int:
        """The most bytes that `work` holds at once on this backend's device."""
        return traced_peak(work)

    # Primitives

    @abstractmethod
    def asarray(self, values: Any) -> Array:
        """Host or native values as a contiguous real array of the working precision, on the device."""

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray:
        """Wait for the device and read an array."""

    @abstractmethod
    def zeros(self, shape: Shape) -> Array: ...

    @abstractmethod
    def take(self, array: Array, indices: np.ndarray, axis: int) -> Array:
        """Gather along one axis by a vector of host indices."""

    @abstractmethod
    def rfft(self, image: Array) -> Array:
        """The unnormalised half spectrum of each plane."""

    @abstractmethod
    def irfft(self, spectrum: Array, shape: Shape) -> Array: ...

    def empty(self, shape: Shape) -> Array:
        return self.zeros(shape)

    def patches(self, x: Array, starts: Sequence[np.ndarray], sides: Sequence[int]) -> Array:
        """The boxes that begin at each combination of the axes' starts, along a new axis after the batch's."""
        for axis, (own, side) in enumerate(zip(starts, sides), 1):
            if len(own) > 1 or side < x.shape[axis]:
                x = self.take(x, np.add.outer(own, np.arange(side)).ravel(), axis)
        x, rank = x.reshape(len(x), *(n for own, side in zip(starts, sides) for n in (len(own), side))), len(sides)
        return self.xp.moveaxis(x, tuple(range(2, 2 * rank + 1, 2)), tuple(range(-rank, 0))).reshape(len(x), -1, *sides)

    def sort(self, values: Array) -> Array:
        """Finite values, along the last axis."""
        return self.xp.sort(values)

    def read(self, *arrays: Array) -> list[np.ndarray]:
        """Small arrays in float64 on the host, for a single wait."""
        joined = self.to_host(self.xp.concatenate([array.reshape(-1) for array in arrays])).astype(np.float64)
        limits = pairwise(accumulate((prod(array.shape) for array in arrays), initial=0))
        return [joined[start:stop].reshape(tuple(array.shape)) for array, (start, stop) in zip(arrays, limits)]

    def replay(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function(*arguments)``, which a backend may record, and then repeat without running the function.

        So it must only queue work on the device, and depend on nothing but its arguments. Whatever among them is
        neither a device array nor a marker from `calls` is a constant: it must have a hash, and never change. The
        function may overwrite its arrays, but only its result can be relied on.
        """

        def given(leaf: Any) -> Any:
            if isinstance(leaf, ToDevice):
                return self._sent(leaf)
            return leaf.steps if isinstance(leaf, Counted) else leaf

        def taken(leaf: Any) -> Any:
            if not isinstance(leaf, ToHost):
                return leaf
            return self.to_host(leaf.array) if leaf.whole else next(read)

        result = mapped(Later(function, *arguments), given)
        small = [leaf.array for leaf in leaves_of(result) if isinstance(leaf, ToHost) and not leaf.whole]
        read = iter(self.read(*small) if small else ())
        return mapped(result, taken)

    def _sent(self, values: ToDevice) -> Array:
        return self.asarray(values.values)

    def allow_replays(self, room: int) -> None:  # noqa: B027 (most backends record nothing)
        """Let recordings hold so many bytes."""

    def can_spare(self, size: int) -> bool:
        """Whether it pays to hold so many bytes at once, where the same work could be done a part at a time."""
        return False

    def active(self) -> AbstractContextManager[Any]:
        """The context in which this backend's operations must run."""
        return nullcontext()

    def run_apart(self) -> None:  # noqa: B027 (host backends have no queue)
        """From now on queue work apart from every other instance's, so that a device can overlap them."""

    def synchronise(self) -> None:  # noqa: B027 (host backends have nothing to wait for)
        """Wait until the work that was queued is done."""

    def release(self) -> None:  # noqa: B027 (most backends keep nothing)
        """Drop what this instance keeps for reuse."""

    def split(self, x: Array, axis: int, bank: Bank) -> tuple[Array, Array]:
        """The low-pass and high-pass outputs of a bank along one axis."""
        kept = along(axis, slice(None, None, bank.stride))
        low = high = 0
        for k, (low_tap, high_tap) in enumerate(zip(bank.low, bank.high)):
            shifted = self.xp.roll(x, -(k * bank.dilation + bank.offset), axis)[kept]
            low, high = low + low_tap * shifted, high + high_tap * shifted
        return low, high

    def merge(self, low: Array, high: Array, axis: int, bank: Bank) -> Array:
        """The adjoint of `split`."""
        shape = tuple(n * bank.stride if i == axis else n for i, n in enumerate(low.shape))
        total = 0
        for k, (low_tap, high_tap) in enumerate(zip(bank.low, bank.high)):
            share = low_tap * low + high_tap * high
            if bank.stride > 1:
                share, samples = self.zeros(shape), share
                share[along(axis, slice(None, None, bank.stride))] = samples
            total = total + self.xp.roll(share, k * bank.dilation + bank.offset, axis)
        return total

    # Arithmetic and reductions

    def combine(self, a: Scalar, x: Array, b: Scalar, y: Array, c: Scalar = 0.0, z: Array | None = None) -> Array:
        """a x + b y, plus c z if that is given."""
        two = spread(a, x) * x + spread(b, x) * y
        return two if z is None else two + spread(c, x) * z

    def multiply(self, x: Array, y: Array) -> Array:
        """The product of two real arrays, of which the second may be shared."""
        return x * y

    def rescale(self, x: Array, shift: Scalar, factor: Scalar) -> Array:
        """(x + shift) factor."""
        return (x + spread(shift, x)) * spread(factor, x)

    def total(self, x: Array) -> Array:
        """The sum of each plane.

        Reduce whatever grows with the image by this and the next few operations, and not by the array library's own.
        CuPy gives each result a single block of threads, which leaves all but one of a GPU's multiprocessors idle.
        """
        return flat(x).sum(1)

    def average(self, x: Array) -> Array:
        """The mean of each plane."""
        return self.total(x) / prod(x.shape[1:])

    def highest(self, x: Array) -> Array:
        """The maximum of each plane, or NaN if it holds one."""
        return self.xp.amax(x, tuple(range(1, x.ndim)))

    def lowest(self, x: Array) -> Array:
        """The minimum of each plane, or NaN if it holds one."""
        return self.xp.amin(x, tuple(range(1, x.ndim)))

    def dot(self, x: Array, y: Array) -> Array:
        """The sum of each plane of `multiply`."""
        return self.total(x * y)

    def count(self, mask: Array) -> Array:
        """How many of each plane's booleans are true."""
        return self.total(self.asarray(mask))

    def row_products(self, rows: Array, others: Array) -> Array:
        """The dot product of each row of an array with each row of a matrix."""
        return self.product(rows, others.T)

    def product(self, x: Array, matrix: Array) -> Array:
        """The matrix product, in the full working precision."""
        return x @ matrix

    def moments(self, x: Array) -> tuple[Array, Array]:
        """Each plane's mean and standard deviation; not finite if a value is not."""
        x, xp = flat(x), self.xp
        centred = x - x[:, :1]  # exactly zero for a constant image
        peak = xp.clip(self.highest(abs(centred)), 1e-36, None)  # squares of raw values could leave float32's range
        centred = centred / peak[:, None]
        mean = self.average(centred)
        variance = self.average((centred - mean[:, None]) ** 2)
        return x[:, 0] + mean * peak, xp.sqrt(xp.where(variance == 0, 1, variance)) * peak * (variance != 0)

    def extremes(self, x: Array) -> list[Array]:
        """Each plane's highest and lowest value, how many pixels have each, and how many are 0. The first two are
        not both finite if a value is not."""
        x = flat(x)
        high, low = self.highest(x), self.lowest(x)
        return [high, low, *(self.count(x == level) for level in (high[:, None], low[:, None], 0))]

    def conjugate_step(self, state: Descent, response: Array, diagonal: Array | None, preconditioner: Array) -> Descent:
        """A step of conjugate gradients on A + diagonal, given A times the direction. It may overwrite `state`.

        The preconditioner is a diagonal too. Either may be shared.
        """
        x, residual, direction, energy, _ = state
        response = response if diagonal is None else response + diagonal * direction
        step = energy / ((curvature := self.dot(direction, response)) + TINY)
        residual = self.combine(1.0, residual, -step, response)
        scaled = residual * preconditioner
        left = self.dot(residual, scaled)
        turned = self.combine(1.0, scaled, left / (energy + TINY), direction)
        return Descent(self.combine(1.0, x, step, direction), residual, turned, left, curvature)

    def restate(self, state: Descent, precision: Array, mixture: Mixture, least: Scalar) -> Restated:
        """Make large the states whose evidence is over `least`. It may overwrite anything but x and the mixture.

        Few states change, so the descent goes on: a direction, if there is one, keeps what it has from earlier steps.
        """
        theta, residual, direction, *_ = state
        kept = 0.0 if direction is None else direction - residual / (mixture.passed + precision)
        is_large = mixture.evidence(theta) > spread(least, theta)
        following = self.xp.where(is_large, mixture.large, mixture.small)
        pull, preconditioner = (following - precision) * theta, 1 / (mixture.passed + following)
        direction = (residual := residual - pull) * preconditioner + kept
        descent, log_ratios = (
            Descent(theta, residual, direction, self.dot(residual, direction)),
            mixture.log_ratio * is_large,
        )
        return Restated(descent, following, preconditioner, self.dot(pull, theta), log_ratios.sum(1))

    def guard_momentum(
        self, terms: Array, misfit: Array, penalty: Array, kept: Array, state: Array
    ) -> tuple[Array, Array]:
        """Advance the kept objective, and the rows (steps since a restart, next momentum).

        The new objective is terms · (misfit, penalty, 1). The momentum is FISTA's, or -1 if it has just raised that.
        """
        xp, (age, momentum), objective = self.xp, state, terms[0] * misfit + terms[1] * penalty + terms[2]
        rose = (momentum > 0) & (objective > kept)
        age = xp.where(rose, -1, age + 1)
        return xp.where(rose, kept, objective), xp.stack([age, xp.where(rose, -1, age / (age + 3))])

    # Small fits, from host arrays to host arrays in float64

    def fit_whittle(self, model: noise_fits.Whittle, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each plane's likeliest parameters, and minus the log of their posterior."""
        return noise_fits.fit_whittle(model, start)

    def fit_subsets(self, columns: np.ndarray, subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit each subset of each plane's columns to ones, for its squared misfit and its amounts.

        The misfit is infinite where an amount is negative. A short subset ends in -1.
        """
        return noise_fits.fit_subsets(columns, subsets)

    # Fourier steps

    def filter(
        self, x: Array, response: Array, *, adjoint: bool = False, given: int | None = None, wanted: int | None = None
    ) -> Array:
        """Multiply the half spectrum of `x` by a real or complex response, or for the adjoint by its conjugate.

        Work can be saved if `x` is zero past the first `given` places along a plane's first axis, or if only the first
        `wanted` will count. The others are then merely finite.
        """
        return self.irfft(self.rfft(x) * (response.conj() if adjoint else response), tuple(x.shape[1:]))

    def data_step(
        self, x: Array, data: DataTerm, step: Scalar, *, keep: float = 1.0, prior: Array | None = None,
        ridge: Scalar = 0.0, measure: bool = False,
    ) -> tuple[Array, Array | None]:  # fmt: skip
        """Step towards the data: keep x + weight Hᵀ(y - Hx), and on request the misfit ‖y - Hx‖² before the step.

        The weight is `step`, or with a real half spectrum `prior` it is 1 / (|H|² + step prior + ridge). The transfer
        function and the prior are shared.
        """
        spectrum, shape, step = self.rfft(x), tuple(x.shape[1:]), spread(step, x)
        residual = data.observed - data.transfer * spectrum
        weight = step if prior is None else 1 / (self.power(data.transfer) + step * prior + spread(ridge, x))
        misfit = self._spectral_mean(self.power(residual), shape) if measure else None
        return self.irfft(keep * spectrum + weight * data.transfer.conj() * residual, shape), misfit

    def inverse_step(
        self, terms: Terms, data: DataTerm, step: Scalar, prior: Array, ridge: Scalar, added: Terms
    ) -> Array:
        """A `data_step` from a sum of three terms, plus two more."""
        return self.combine(1.0, self.data_step(self.combine(*terms), data, step, prior=prior, ridge=ridge)[0], *added)

    def conjugate_step_in(
        self, frame: Frame, response: Array, state: Descent, diagonal: Array, preconditioner: Array
    ) -> Descent:
        """A `conjugate_step` on a frame's coefficients, where A is to synthesise, filter and analyse."""
        applied = self.analyse(self.filter(self.synthesise(state.direction, frame), response), frame)
        return self.conjugate_step(state, applied, diagonal, preconditioner)

    def invert(self, data: DataTerm, regulariser: Array, shape: Shape, measure: bool) -> tuple[Array, Array]:
        """The image under the filter H* / (|H|² + regulariser), and on request that filter's squared magnitude."""
        response = data.transfer.conj() * (1 / (self.power(data.transfer) + regulariser))
        return self.irfft(data.observed * response, shape), self.power(response) if measure else None

    def inverse_spectrum(self, u: Array, curve: Array, lowest: float, power: float, factor: Scalar) -> Array:
        """factor / S^power at the shared log frequencies `u`. `curve` has the rows that `log_spectrum` takes."""
        return self.xp.exp(-power * log_spectrum(self.xp, u, lowest, *(spread(row, u) for row in curve))) * spread(
            factor, u
        )

    def power(self, spectrum: Array) -> Array:
        """The squared magnitude of a complex array."""
        return spectrum.real**2 + spectrum.imag**2

    def _spectral_mean(self, values: Array, shape: Shape) -> Array:
        """The mean over all frequencies of an even function that is given on the half spectrum."""
        unpaired = flat(values[..., 0]).sum(1) + (0 if shape[-1] % 2 else flat(values[..., -1]).sum(1))
        return (2 * flat(values).sum(1) - unpaired) / prod(shape)

    # Photon counts

    def poisson_excess(
        self, blurred: Array, background: Scalar, counts: Array, weights: Array, signs: Array = None
    ) -> Array:
        """weights (counts / model - 1), the model being blurred + background. The weights may be shared.

        Where a sign is 1 or -1 the count is only a lower or an upper bound, and the excess is 0 if the model keeps it.
        """
        model = self.xp.clip(blurred + spread(background, blurred), terms.LEAST_COUNT, None)
        excess = weights * (counts - model) / model
        return excess if signs is None else self.xp.where(excess * signs < 0, 0, excess)

    def multiplicative_step(
        self, ahead: Array, correction: Array, scale: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        """The estimate ahead (1 + scale correction), and the point past it from which to take the next step.

        That point is estimate growth^momentum, with the power replaced by its Padé approximant about 1. The scale may
        be shared.
        """
        return self._led(ahead * (1 + scale * correction), previous, momentum)

    def _led(self, estimate: Array, previous: Array, momentum: Scalar) -> tuple[Array, Array]:
        estimate = self.xp.clip(estimate, terms.LEAST_COUNT, None)
        grown = self.xp.minimum(self.xp.maximum(estimate, 0.5 * previous), 2 * previous)
        both, lead = grown + previous, spread(momentum, grown) * (grown - previous)
        return estimate, estimate * ((both + lead) / (both - lead))

    def back_projected(self, ahead: Array, transfer: Array, counts: Counts) -> Array:
        """The `poisson_excess` of a scene's blur, through the adjoint."""
        x = self.filter(ahead, transfer, wanted=counts.rows)
        x = x if counts.ground is None else self.combine(1.0, x, 1.0, counts.ground)
        x = self.poisson_excess(x, counts.background, counts.values, counts.weights)
        return self.filter(x, transfer, adjoint=True, given=counts.rows)

    def lucy_step(self, ahead: Array, previous: Array, momentum: Scalar, transfer: Array, counts: Counts) -> Any:
        correction = self.back_projected(ahead, transfer, counts)
        return self.multiplicative_step(ahead, correction, counts.scale, previous, momentum)

    def smooth_root(self, x: Array, threshold: Scalar) -> Array:
        """Shrink the finest undecimated Haar details of a positive image's root, and square the result.

        Those along one axis shrink together, by up to the positive `threshold`, or round things would become square.
        The others each shrink by up to twice that.
        """
        xp, banks, limit = self.xp, (Bank((0.5, 0.5), (0.5, -0.5)),) * (x.ndim - 1), spread(threshold, x)
        low, *details = self.split_level(xp.sqrt(x), banks)
        slopes = {k: band for k, band in enumerate(details, 1) if k.bit_count() == 1}
        share = limit / xp.sqrt(sum((band * band for band in slopes.values()), limit * limit))
        taken = (share * w if k in slopes else xp.clip(w, -2 * limit, 2 * limit) for k, w in enumerate(details, 1))
        return self.merge_level([low, *(band - part for band, part in zip(details, taken))], banks) ** 2

    def local_mean(
        self, x: Array, deviation: float, box: terms.Box, less: Array | None = None, kind: MeanOf = MeanOf.VALUE
    ) -> Array:
        """A box of the Gaussian mean of x - less, or of a function of that."""
        return means.local_mean(self, x, deviation, box, less, kind)

    def blend(self, fields: Sequence[Array], rule: terms.BlendRule) -> Array:
        """A weighted mean of the first fields and zero, with weights that all the fields decide."""
        return blends.blend(self.xp, fields, rule, self.product)

    # Between a periodic stack with even sides and its copy of half the size

    def halved(self, x: Array, times: Array | None = None, over: Array | None = None) -> Array:
        """The mean of x times / over in each cell of 2 × 2 × 2. Either factor may be shared."""
        x = x if times is None else x * times
        x = x if over is None else x / over
        for axis in (1, 2, 3):
            x = x[terms.along(axis, slice(0, None, 2))] + x[terms.along(axis, slice(1, None, 2))]
        return self.asarray(x / 8)

    def doubled(self, x: Array) -> Array:
        """Interpolated linearly between the cells' middles."""
        for axis in (3, 2, 1):
            pairs = self.xp.stack([0.75 * x + 0.25 * self.xp.roll(x, by, axis) for by in (1, -1)], axis + 1)
            x = pairs.reshape(*x.shape[:axis], -1, *x.shape[axis + 1 :])
        return x

    def deflated_step(
        self, ahead: Array, correction: Array, scale: Array, smooth: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        """A `multiplicative_step` whose factor is less by `smooth`, `doubled`, and is bounded.

        It may overwrite the correction.
        """
        change = self.xp.clip(1 + scale * correction - self.doubled(smooth), terms.LEAST_CHANGE, terms.MOST_CHANGE)
        return self._led(ahead * change, previous, momentum)

    # Gradients, in periodic planes of two axes

    def gradients(self, x: Array) -> list[Array]:
        """The steps to the next row and to the next column."""
        xp = self.xp
        return [xp.concatenate([x[:, 1:], x[:, :1]], 1) - x, xp.concatenate([x[..., 1:], x[..., :1]], 2) - x]

    def gradient_pull(self, x: Array, threshold: float, factor: float, added: Array) -> Array:
        """added + factor Dᵀg, where g is the gradient Dx if its squared length is above the threshold, and else 0."""
        down, across = self.gradients(x)
        strong = self.asarray(down * down + across * across > threshold) * factor
        down, across = down * strong, across * strong
        return added + self.xp.roll(down, 1, 1) + self.xp.roll(across, 1, 2) - down - across

    # Outliers, in planes of one or two axes

    def pool_magnitudes(self, x: Array, shape: Shape, side: int) -> Array:
        """The mean magnitude in each whole cell of the first `shape` pixels."""
        x = abs(x[:, *(slice(n // side * side) for n in shape)])
        for axis, n in enumerate(shape, 1):
            x = x.reshape(*x.shape[:axis], n // side, side, *x.shape[axis + 1 :]).mean(axis + 1)
        return x

    def cut_peaks(self, values: Array, residual: Array, rule: terms.PeakRule) -> Array:
        """Level the thin peaks and pits that show too much in a stop band's residual, which may have a margin."""
        return peaks.cut_peaks(self.xp, self.take, values, residual, rule)

    # Wavelets

    def split_level(self, x: Array, banks: Sequence[Bank]) -> list[Array]:
        """Split each of a plane's axes by its bank. Band 0 is the low-pass one."""
        bands = [x]
        for axis, bank in enumerate(banks, 1):
            bands = [half for band in bands for half in self.split(band, axis, bank)]
        return bands

    def merge_level(self, bands: Sequence[Array], banks: Sequence[Bank]) -> Array:
        """The adjoint of `split_level`."""
        for axis, bank in reversed(list(enumerate(banks, 1))):
            bands = [self.merge(low, high, axis, bank) for low, high in zip(bands[::2], bands[1::2])]
        return bands[0]

    def analyse(self, x: Array, frame: Frame) -> Array:
        """The flat coefficients of each plane."""
        bands = []
        for bank in frame.banks:
            x, *details = self.split_level(x, [bank] * frame.rank)
            bands += details
        return self.xp.concatenate([flat(band) for band in (*bands, x)], 1)

    def synthesise(self, coefficients: Array, frame: Frame) -> Array:
        """The adjoint of `analyse`, which also undoes it."""
        *details, x = frame.bands(coefficients)
        for level, bank in reversed(list(enumerate(frame.banks))):
            x = self.merge_level([x, *details[frame.of_level(level)]], [bank] * frame.rank)
        return x

    def shrink(self, w: Array, kind: Shrinkage, threshold: Array, power: float = 1.0, guide: Array = None) -> Array:
        """Apply a rule to one band, with a threshold for each plane. The guide defaults to the band itself."""
        return rules.shrink(self.xp, kind, w, w if guide is None else guide, spread(threshold, w), power)

    def shrink_wavelets(self, x: Array, frame: Frame, rule: Rule, guide: Array | None = None) -> Array:
        """Analyse, shrink and synthesise. A guide image lends its coefficients to the rules that use one."""
        return self._shrink_from(0, x, frame, rule, guide)

    def _shrink_from(self, level: int, x: Array, frame: Frame, rule: Rule, guide: Array | None) -> Array:
        if level == len(frame.banks):
            return x
        banks = [frame.banks[level]] * frame.rank
        bands = self.split_level(x, banks)
        guides = [None] * len(bands) if guide is None else self.split_level(guide, banks)
        bands[0] = self._shrink_from(level + 1, bands[0], frame, rule, guides[0])
        for band, threshold in enumerate(rule.thresholds[frame.of_level(level)], 1):
            bands[band] = self.shrink(bands[band], rule.kind, threshold, rule.power, guides[band])
        return self.merge_level(bands, banks)

    def shrink_complex(self, quad: Sequence[Array], guide: Sequence[Array] | None, rule: Rule) -> list[Array]:
        """Shrink the magnitudes of the complex bands ((A ∓ D) + i (B ± C)) / √2, and return the four real ones.

        The rule has the two bands' thresholds, and then their two cuts.
        """
        (a, b, c, d), parts, limits = quad, [], [spread(limit, quad[0]) for limit in rule.thresholds]
        for sign, t, cut in zip((1, -1), limits[:2], limits[2:]):
            size, guide_size = (
                self.xp.sqrt(((q[0] - sign * q[3]) ** 2 + (q[1] + sign * q[2]) ** 2) / 2 + TINY)
                for q in (quad, guide or quad)
            )
            half = rules.magnitude_factor(self.xp, rule.kind, size, guide_size, t, cut, rule.power) / 2
            parts += [half * (a - sign * d), half * (b + sign * c)]
        return [parts[2] + parts[0], parts[3] + parts[1], parts[1] - parts[3], parts[2] - parts[0]]

    def shrink_blocks(self, x: Array, rule: terms.BlockRule, offset: Shape, precision: Array = None) -> Array:
        """Shrink DCT blocks that start every half side from `offset`, and average them under their own weights.

        The image's sides are multiples of a block's, and each offset is less than half of it. `precision` has a factor
        on the rule's scale for each block, for noise that is uneven.
        """
        return block_dct.shrink_blocks(self, x, rule, offset, precision)

    def update_coefficients(
        self,
        current: Array,
        previous: Array,
        momentum: Scalar,
        push: Array,
        frame: Frame,
        rule: Rule,
        pushed: Array = None,
    ) -> tuple[Array, Array]:
        """One bound-optimisation update and its penalty. It may overwrite `previous`, which may be `current`.

        From v = current + momentum (current - previous), shrink v + analyse(push) under the guide v. If the
        push from `previous` is given as `pushed`, the push goes ahead likewise.
        """
        push = self._push_ahead(push, pushed, momentum)
        ahead = current + spread(momentum, current) * (current - previous)
        noisy = ahead + self.analyse(push, frame)
        bands, penalty = [], 0
        for part, threshold in zip(frame.band_slices, rule.thresholds):
            bands.append(self.shrink(noisy[:, part], rule.kind, threshold, rule.power, ahead[:, part]))
            penalty = penalty + rules.penalty(self.xp, rule.kind, bands[-1], threshold[:, None], rule.power).sum(1)
        return self.xp.concatenate([*bands, noisy[:, frame.band_slices[-1]]], 1), penalty

    def _push_ahead(self, push: Array, pushed: Array, momentum: Scalar) -> Array:
        return push if pushed is None else self.combine(1 + momentum, push, -momentum, pushed)
