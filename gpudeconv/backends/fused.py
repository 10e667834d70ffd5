"""What the CPU and CUDA backends share: the order in which their kernels run.

Each supplies the same small set of kernels, which write into arrays that this class allocates.
"""

from abc import abstractmethod
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from ..arrays.types import Array, Shape
from .protocol import Backend
from .terms import Bank, Frame, Rule, Scalar, Shrinkage

MOST_HAAR_LEVELS = 4  # whose halo is 15 pixels


class Band(NamedTuple):
    """What starts at one place in each plane of an array. A view of it would not be contiguous."""

    array: Array
    start: int = 0


class FusedBackend(Backend):
    """Runs undecimated levels as fused kernels over the last two axes, and everything else one axis at a time."""

    waste = 1.0

    @abstractmethod
    def _split(self, x: Array, low: Band, high: Band, shape: Shape, bank: Bank) -> None:
        """Split the middle axis of planes that are seen as having the three axes of `shape`."""

    @abstractmethod
    def _merge(self, low: Band, high: Band, out: Array, shape: Shape, bank: Bank) -> None:
        """The adjoint of `_split`."""

    @abstractmethod
    def _fuses(self, bank: Bank) -> bool:
        """Whether the plane kernels take this undecimated bank."""

    @abstractmethod
    def _lowpass_planes(self, x: Array, bank: Bank) -> Array:
        """The low-pass band over the last two axes."""

    @abstractmethod
    def _shrink_planes(self, x: Array, guide: Array | None, coarse: Array | None, bank: Bank, rule: Rule) -> Array:
        """Split the last two axes, shrink the three details by `rule` and merge, without storing a band.

        The low-pass band is replaced by `coarse` if that is given, and shrunk if a fourth threshold comes first.
        """

    @abstractmethod
    def _shrink_haar(self, x: Array, rule: Rule) -> Array:
        """All the levels of a plane's undecimated Haar shrinkage in one pass, under a soft, hard or garrote rule."""

    @abstractmethod
    def _partial_sums(self, kernels: int, like: Array) -> Array:
        """Room for each of several kernels, over arrays no larger than `like`, to leave parts of each plane's sum."""

    @abstractmethod
    def _total(self, partial_sums: Array) -> Array: ...

    @abstractmethod
    def _update_plane(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, bank: Bank, rule: Rule, penalty: Array
    ) -> Array:
        """Update a 2-D level's three details into `previous`, and return the low-pass band of `push`."""

    @abstractmethod
    def _merge_plane(self, low: Band, details: Band, shape: Shape, bank: Bank) -> Array:
        """Merge a 2-D level from its low-pass band and its three consecutive details."""

    @abstractmethod
    def _update_band(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, rule: Rule, penalty: Array
    ) -> None:
        """Update one band into `previous`, under a rule with one threshold."""

    def split(self, x: Array, axis: int, bank: Bank) -> tuple[Array, Array]:
        low, high = (self.empty(_resized(x.shape, axis, x.shape[axis] // bank.stride)) for _ in range(2))
        self._split(self.asarray(x), Band(low), Band(high), _around(x.shape, axis), bank)
        return low, high

    def merge(self, low: Array, high: Array, axis: int, bank: Bank) -> Array:
        return self._merged(Band(self.asarray(low)), Band(self.asarray(high)), low.shape, axis, bank)

    def _merged(self, low: Band, high: Band, shape: Shape, axis: int, bank: Bank) -> Array:
        out = self.empty(_resized(shape, axis, shape[axis] * bank.stride))
        self._merge(low, high, out, _around(out.shape, axis), bank)
        return out

    def analyse(self, x: Array, frame: Frame) -> Array:
        coefficients = self.empty((len(x), frame.size))
        *details, last = (Band(coefficients, part.start) for part in frame.band_slices)
        for level, bank in enumerate(frame.banks):
            shape = len(x), *frame.band_shapes[frame.of_level(level)][0]
            smooth = last if level == len(frame.banks) - 1 else Band(self.empty(shape))
            bands = [smooth, *details[frame.of_level(level)]]
            for part, low, high in zip(self.split_level(x, [bank] * (frame.rank - 1)), bands[::2], bands[1::2]):
                self._split(self.asarray(part), low, high, _around(part.shape, frame.rank), bank)
            x = smooth.array
        return coefficients

    def synthesise(self, coefficients: Array, frame: Frame) -> Array:
        coefficients = self.asarray(coefficients)
        *details, smooth = (Band(coefficients, part.start) for part in frame.band_slices)
        for level, bank in reversed(list(enumerate(frame.banks))):
            shape = len(coefficients), *frame.band_shapes[frame.of_level(level)][0]
            smooth = Band(self._merge_bands([smooth, *details[frame.of_level(level)]], shape, bank, frame))
        return smooth.array

    def _merge_bands(self, bands: Sequence[Band], shape: Shape, bank: Bank, frame: Frame) -> Array:
        if self._fuses_planes(frame):
            return self._merge_plane(bands[0], bands[1], shape, bank)
        halves = [self._merged(low, high, shape, frame.rank, bank) for low, high in zip(bands[::2], bands[1::2])]
        return self.merge_level(halves, [bank] * (frame.rank - 1))

    def shrink_wavelets(self, x: Array, frame: Frame, rule: Rule, guide: Array | None = None) -> Array:
        if (
            is_plane_haar(frame)
            and not frame.decimated
            and rule.kind in (Shrinkage.SOFT, Shrinkage.GARROTE, Shrinkage.HARD)
        ):
            return self._shrink_haar(self.asarray(x), rule)
        return super().shrink_wavelets(x, frame, rule, guide)

    def _shrink_from(self, level: int, x: Array, frame: Frame, rule: Rule, guide: Array | None) -> Array:
        if level == len(frame.banks) or frame.rank == 1 or frame.decimated or not self._fuses(frame.banks[level]):
            return super()._shrink_from(level, x, frame, rule, guide)
        bank, own = frame.banks[level], rule.of(frame.of_level(level))
        x, guide = self.asarray(x), None if guide is None else self.asarray(guide)
        if frame.rank == 3:
            x, upper = self.split(x, 1, bank)
            guide, upper_guide = (None, None) if guide is None else self.split(guide, 1, bank)
            upper = self._shrink_planes(upper, upper_guide, None, bank, own.of(slice(3, None)))
        coarse = None
        if level + 1 < len(frame.banks):
            coarse_guide = None if guide is None else self._lowpass_planes(guide, bank)
            coarse = self._shrink_from(level + 1, self._lowpass_planes(x, bank), frame, rule, coarse_guide)
        x = self._shrink_planes(x, guide, coarse, bank, own.of(slice(3)))
        return self.merge(x, upper, 1, bank) if frame.rank == 3 else x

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
        push = self._push_ahead(push, pushed, momentum)
        by_planes, bands = self._fuses_planes(frame), [Band(previous, part.start) for part in frame.band_slices]
        sums = self._partial_sums(len(frame.banks) + 1 if by_planes else len(bands), push)
        push, rows = self.asarray(push), iter(sums)
        for level, bank in enumerate(frame.banks):
            own = frame.of_level(level)
            if by_planes:
                push = self._update_plane(push, current, bands[own.start], momentum, bank, rule.of(own), next(rows))
                continue
            push, *details = self.split_level(push, [bank] * frame.rank)
            for k, detail in enumerate(details, own.start):
                self._update_band(detail, current, bands[k], momentum, rule.of(slice(k, k + 1)), next(rows))
        self._update_band(push, current, bands[-1], momentum, Rule(Shrinkage.KEEP, rule.thresholds[:1]), next(rows))
        return previous, self._total(sums)

    def _fuses_planes(self, frame: Frame) -> bool:
        return frame.rank == 2 and not frame.decimated and all(map(self._fuses, frame.banks))


def is_plane_haar(frame: Frame) -> bool:
    """Whether one kernel can take all its levels."""
    bank = frame.banks[0]
    return frame.rank == 2 and len(bank.low) == 2 and bank.offset == 0 and len(frame.banks) <= MOST_HAAR_LEVELS


def _around(shape: Shape, axis: int) -> Shape:
    return prod(shape[1:axis]), shape[axis], prod(shape[axis + 1 :])


def _resized(shape: Shape, axis: int, length: int) -> Shape:
    return (*shape[:axis], length, *shape[axis + 1 :])
