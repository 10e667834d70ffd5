"""What a method may ask of a backend: a few primitives, and fused operations defined plainly in terms of them.

A fast backend overrides the fused operations, and the conformance suite holds it to these definitions. No
operation writes to its arguments unless it says so.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from math import prod
from typing import Any, ClassVar

import numpy as np

from ..hardware import processor_name
from ..memory import free_host_memory, traced_peak
from . import blends, blocks, rules
from .terms import LEAST_COUNT, TINY, Array, Bank, BlendRule, BlockRule, DataTerm, Frame, Rule, Scalar, Shape, Shrinkage


def half_spectrum_weights(shape: Shape) -> np.ndarray:
    """Weights along the last axis that turn a sum over a half spectrum into a mean over the whole one."""
    weights = np.full(shape[-1] // 2 + 1, 2.0 / prod(shape))
    weights[0] /= 2
    if shape[-1] % 2 == 0:
        weights[-1] /= 2
    return weights


class Backend(ABC):
    """One array library, device and precision. An instance serves one thread at a time."""

    name: ClassVar[str]
    xp: Any
    """The array library, for functions that NumPy, CuPy and PyTorch all spell alike."""

    lanes: ClassVar[int] = 1
    """How many restorations it pays to run at once on one device."""

    def __init__(self, dtype: Any, device: Any = None) -> None:
        self.dtype = np.dtype(dtype)

    @classmethod  # noqa: B027 (importing most backends is proof enough)
    def probe(cls) -> None:
        """Raise if this backend cannot run here."""

    @classmethod
    def free_memory(cls, device: Any) -> int:
        return free_host_memory()

    @classmethod
    def devices(cls) -> int:
        return 1

    @classmethod
    def fastest_device(cls) -> Any:
        return None

    def device_name(self) -> str:
        return processor_name()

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
        """Gather along one axis by host indices."""

    @abstractmethod
    def rfft(self, image: Array) -> Array:
        """The unnormalised half spectrum over all axes."""

    @abstractmethod
    def irfft(self, spectrum: Array, shape: Shape) -> Array: ...

    def sort(self, values: Array) -> Array:
        return self.xp.sort(values)

    def active(self) -> AbstractContextManager[Any]:
        """The context in which this backend's operations must run."""
        return nullcontext()

    def run_apart(self) -> None:  # noqa: B027 (host backends have no queue)
        """From now on queue work apart from every other instance's, so that a device can overlap them."""

    def download(self, array: Array) -> np.ndarray:
        """`to_host` for a whole image."""
        return self.to_host(array)

    def synchronise(self) -> None:  # noqa: B027 (host backends have nothing to wait for)
        """Wait until the work that was queued is done."""

    def make_room(self) -> None:  # noqa: B027 (most allocators reuse memory for arrays of any size)
        """Give back what is kept for arrays like the last ones, because others come next."""

    def release(self) -> None:  # noqa: B027 (most backends keep nothing)
        """Drop buffers that were kept for reuse."""

    def split(self, x: Array, axis: int, bank: Bank) -> tuple[Array, Array]:
        """The low-pass and high-pass outputs of a bank along one axis."""
        kept = _along(axis, slice(None, None, bank.stride))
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
            spread = low_tap * low + high_tap * high
            if bank.stride > 1:
                spread, samples = self.zeros(shape), spread
                spread[_along(axis, slice(None, None, bank.stride))] = samples
            total = total + self.xp.roll(spread, k * bank.dilation + bank.offset, axis)
        return total

    # Arithmetic and reductions

    def combine(self, a: Scalar, x: Array, b: Scalar, y: Array, c: float = 0.0, z: Array | None = None) -> Array:
        """a x + b y, plus c z if that is given."""
        return a * x + b * y if z is None else a * x + b * y + c * z

    def multiply(self, x: Array, y: Array) -> Array:
        """The product of two real arrays of one shape."""
        return x * y

    def rescale(self, x: Array, shift: Scalar, factor: Scalar) -> Array:
        """(x + shift) factor."""
        return (x + shift) * factor

    def dot(self, x: Array, y: Array) -> Scalar:
        return (x * y).sum()

    def row_products(self, rows: Array, others: Array) -> Array:
        """The dot product of each row of an array with each row of a matrix."""
        return rows @ others.T

    def moments(self, x: Array) -> tuple[Scalar, Scalar]:
        """The mean and the standard deviation; not finite if a value is not."""
        first = x.reshape(-1)[0]
        centred = x - first  # exactly zero for a constant image
        peak = self.xp.clip(abs(centred).max(), 1e-36, None)  # squares of raw values could leave float32's range
        centred = centred / peak
        mean = centred.mean()
        return first + mean * peak, self.xp.sqrt(((centred - mean) ** 2).mean()) * peak

    def guard_momentum(self, objective: Scalar, kept: Scalar | None, state: Array | None) -> tuple[Scalar, Array]:
        """Advance the kept objective and (steps since a restart, next momentum m, 1 + m, -m); both start as None.

        The momentum is FISTA's, or -1 if momentum has just raised the objective.
        """
        xp = self.xp
        if kept is None or state is None:
            kept, state = objective, (0 * objective, 0 * objective)
        age, momentum = state[:2]
        rose = (momentum > 0) & (objective > kept)
        age = xp.where(rose, -1, age + 1)
        momentum = xp.where(rose, -1, age / (age + 3))
        return xp.where(rose, kept, objective), xp.stack([age, momentum, 1 + momentum, -momentum])

    # Fourier steps

    def filter(self, x: Array, gain: Array) -> Array:
        """Multiply the half spectrum of `x` by a real or complex gain."""
        return self.irfft(self.rfft(x) * gain, tuple(x.shape))

    def filter_into_front(self, x: Array, gain: Array, planes: int) -> Array:
        """`filter`, when only the first `planes` along the first axis will count. The others are merely finite."""
        return self.filter(x, gain)

    def filter_from_front(self, x: Array, gain: Array, planes: int) -> Array:
        """`filter`, when `x` is zero past its first `planes`."""
        return self.filter(x, gain)

    def data_step(
        self, x: Array, data: DataTerm, step: float, *, keep: float = 1.0, prior: Array | None = None,
        ridge: float = 0.0, measure: bool = False,
    ) -> tuple[Array, Scalar | None]:  # fmt: skip
        """Step towards the data: keep x + weight Hᵀ(y - Hx), and on request the misfit ‖y - Hx‖² before the step.

        The weight is `step`, or with a real half spectrum `prior` it is 1 / (|H|² + step prior + ridge).
        """
        spectrum = self.rfft(x)
        residual = data.observed - data.transfer * spectrum
        weight = step if prior is None else 1 / (self.power(data.transfer) + step * prior + ridge)
        misfit = self.spectral_mean(self.power(residual), tuple(x.shape)) if measure else None
        return self.irfft(keep * spectrum + weight * data.transfer.conj() * residual, tuple(x.shape)), misfit

    def invert(
        self, data: DataTerm, power: Array, regulariser: Array, shape: Shape, measure: bool
    ) -> tuple[Array, Array]:
        """The image under the gain H* / (power + regulariser), power being |H|², and on request that gain's square."""
        gain = data.transfer.conj() * (1 / (power + regulariser))
        return self.irfft(data.observed * gain, shape), self.power(gain) if measure else None

    def power(self, spectrum: Array) -> Array:
        """The squared magnitude of a complex array."""
        return spectrum.real**2 + spectrum.imag**2

    def spectral_mean(self, values: Array, shape: Shape) -> Scalar:
        """The mean over all frequencies of an even function, given on the half spectrum of images of `shape`."""
        unpaired = values[..., 0].sum() + (0 if shape[-1] % 2 else values[..., -1].sum())
        return (2 * values.sum() - unpaired) / prod(shape)

    # Photon counts

    def poisson_excess(self, blurred: Array, background: Scalar, counts: Array, seen: Array) -> Array:
        """counts / model - 1 on the seen pixels, the model being blurred + background."""
        model = self.xp.clip(blurred + background, LEAST_COUNT, None)
        return seen * (counts - model) / model

    def multiplicative_step(
        self, ahead: Array, correction: Array, gain: Array, previous: Array, momentum: float
    ) -> tuple[Array, Array]:
        """The estimate ahead (1 + gain correction), and the point past it from which to take the next step.

        That point is estimate growth^momentum, with the power replaced by its Padé approximant about 1.
        """
        estimate = self.xp.clip(ahead * (1 + gain * correction), LEAST_COUNT, None)
        grown = self.xp.minimum(self.xp.maximum(estimate, 0.5 * previous), 2 * previous)
        both, lead = grown + previous, momentum * (grown - previous)
        return estimate, estimate * ((both + lead) / (both - lead))

    def smooth_root(self, x: Array, threshold: float, edge: float) -> Array:
        """Soft-threshold the finest undecimated Haar details of a positive image's root, and square the result.

        Where a pixel's details have the norm n, the threshold is divided by 1 + (n / edge)².
        """
        xp, banks = self.xp, (Bank((0.5, 0.5), (0.5, -0.5)),) * x.ndim
        low, *details = self.split_level(xp.sqrt(x), banks)
        limit = threshold / (1 + sum(band * band for band in details) / edge**2)
        return self.merge_level([low, *(band - xp.clip(band, -limit, limit) for band in details)], banks) ** 2

    def blend(self, fields: Sequence[Array], rule: BlendRule) -> Array:
        """A weighted mean of the first fields, with weights that all of them decide. Negative values count as 0."""
        return blends.blend(self.xp, fields, rule)

    # Wavelets

    def split_level(self, x: Array, banks: Sequence[Bank]) -> list[Array]:
        """Split each axis by its bank. Band 0 is the low-pass one."""
        bands = [x]
        for axis, bank in enumerate(banks):
            bands = [half for band in bands for half in self.split(band, axis, bank)]
        return bands

    def merge_level(self, bands: Sequence[Array], banks: Sequence[Bank]) -> Array:
        """The adjoint of `split_level`."""
        for axis in reversed(range(len(banks))):
            bands = [self.merge(low, high, axis, banks[axis]) for low, high in zip(bands[::2], bands[1::2])]
        return bands[0]

    def analyse(self, x: Array, frame: Frame) -> Array:
        """The flat coefficients of an image."""
        bands = []
        for bank in frame.banks:
            x, *details = self.split_level(x, [bank] * x.ndim)
            bands += details
        return self.xp.concatenate([band.reshape(-1) for band in (*bands, x)])

    def synthesise(self, coefficients: Array, frame: Frame) -> Array:
        """The adjoint of `analyse`, which also undoes it."""
        *details, x = frame.bands(coefficients)
        for level, bank in reversed(list(enumerate(frame.banks))):
            x = self.merge_level([x, *details[frame.of_level(level)]], [bank] * x.ndim)
        return x

    def shrink(self, w: Array, kind: Shrinkage, threshold: float, power: float = 1.0, guide: Array = None) -> Array:
        """Apply a rule to one band. The guide defaults to the band itself."""
        return rules.shrink(self.xp, kind, w, w if guide is None else guide, threshold, power)

    def shrink_wavelets(self, x: Array, frame: Frame, rule: Rule, guide: Array | None = None) -> Array:
        """Analyse, shrink and synthesise. A guide image lends its coefficients to the rules that use one."""
        return self._shrink_from(0, x, frame, rule, guide)

    def _shrink_from(self, level: int, x: Array, frame: Frame, rule: Rule, guide: Array | None) -> Array:
        if level == len(frame.banks):
            return x
        banks = [frame.banks[level]] * x.ndim
        bands = self.split_level(x, banks)
        guides = [None] * len(bands) if guide is None else self.split_level(guide, banks)
        bands[0] = self._shrink_from(level + 1, bands[0], frame, rule, guides[0])
        for band, threshold in enumerate(rule.thresholds[frame.of_level(level)], 1):
            bands[band] = self.shrink(bands[band], rule.kind, threshold, rule.power, guides[band])
        return self.merge_level(bands, banks)

    def shrink_complex(
        self, quad: Sequence[Array], guide: Sequence[Array] | None, kind: Shrinkage,
        thresholds: Sequence[float], cuts: Sequence[float], power: float,
    ) -> list[Array]:  # fmt: skip
        """Shrink the magnitudes of the complex bands ((A ∓ D) + i (B ± C)) / √2, and return the four real ones."""
        (a, b, c, d), parts = quad, []
        for sign, t, cut in zip((1, -1), thresholds, cuts):
            size, guide_size = (
                self.xp.sqrt(((q[0] - sign * q[3]) ** 2 + (q[1] + sign * q[2]) ** 2) / 2 + TINY)
                for q in (quad, guide or quad)
            )
            half_gain = rules.magnitude_gain(self.xp, kind, size, guide_size, t, cut, power) / 2
            parts += [half_gain * (a - sign * d), half_gain * (b + sign * c)]
        return [parts[2] + parts[0], parts[3] + parts[1], parts[1] - parts[3], parts[2] - parts[0]]

    def shrink_blocks(self, x: Array, rule: BlockRule, offset: Shape) -> Array:
        """Shrink DCT blocks that start every half side from `offset`, and average them under their own weights.

        The image's sides are multiples of a block's, and each offset is less than half of it.
        """
        return blocks.shrink_blocks(self, x, rule, offset)

    def update_coefficients(
        self, current: Array, previous: Array, momentum: Scalar, push: Array, frame: Frame, rule: Rule
    ) -> tuple[Array, Scalar]:
        """One bound-optimisation update and its penalty. It may overwrite `previous`, which may be `current`.

        From v = current + momentum (current - previous), shrink v + analyse(push) under the guide v.
        """
        ahead = current + momentum * (current - previous)
        noisy = ahead + self.analyse(push, frame)
        bands, penalty = [], 0
        for part, threshold in zip(frame.band_slices, rule.thresholds):
            bands.append(self.shrink(noisy[part], rule.kind, threshold, rule.power, ahead[part]))
            penalty = penalty + rules.penalty(self.xp, rule.kind, bands[-1], threshold, rule.power).sum()
        return self.xp.concatenate([*bands, noisy[frame.band_slices[-1]]]), penalty


def _along(axis: int, part: slice) -> tuple[slice, ...]:
    return (slice(None),) * axis + (part,)
