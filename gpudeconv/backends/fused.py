"""What the CPU and CUDA backends share: the order in which their wavelet kernels run.

Each supplies the same small set of kernels, which write into arrays that this class allocates.
"""

from abc import abstractmethod
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from ..arrays.types import Array, Shape
from .protocol import Backend
from .terms import Bank, Frame, Rule, Scalar, Shrinkage

MOST_HAAR_LEVELS = 4
"""How many levels of a Haar frame one kernel can take. Their halo is 15 pixels."""

PLANE_DETAILS = 3
"""How many detail bands a level of two axes has."""

_HAAR_KERNEL_RULES = (Shrinkage.SOFT, Shrinkage.GARROTE, Shrinkage.HARD)


class Band(NamedTuple):
    """The values from place `start` on in each plane of an array. A view of them would not be contiguous."""

    array: Array
    start: int = 0


class FusedBackend(Backend):
    """Runs undecimated levels as fused kernels over the last two axes, and everything else one axis at a time."""

    memory_factor = 1.0

    # The kernels that a subclass supplies

    @abstractmethod
    def _split(self, x: Array, low: Band, high: Band, shape: Shape, bank: Bank) -> None:
        """Split the middle axis of planes that are read as having the three axes of `shape`."""

    @abstractmethod
    def _merge(self, low: Band, high: Band, out: Array, shape: Shape, bank: Bank) -> None:
        """The adjoint of `_split`."""

    @abstractmethod
    def _fuses(self, bank: Bank) -> bool:
        """Whether the kernels over two axes take this undecimated bank."""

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
        """Shrink all the levels of a plane's undecimated Haar frame in one pass, by a soft, hard or garrote rule."""

    @abstractmethod
    def _partial_sums(self, kernels: int, like: Array) -> Array:
        """Room for each of several kernels, over arrays no larger than `like`, to leave parts of each plane's sum."""

    @abstractmethod
    def _total(self, partial_sums: Array) -> Array:
        """Each plane's sum, from the parts that all the kernels left."""

    @abstractmethod
    def _update_plane(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, bank: Bank, rule: Rule, penalty: Array
    ) -> Array:
        """Update a 2-D level's three details into `previous`, and return the low-pass band of `push`.

        `penalty` is this kernel's row of the `_partial_sums`.
        """

    @abstractmethod
    def _merge_plane(self, low: Band, details: Band, shape: Shape, bank: Bank) -> Array:
        """Merge a 2-D level from its low-pass band and its three consecutive details."""

    @abstractmethod
    def _update_band(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, rule: Rule, penalty: Array
    ) -> None:
        """Update one band into `previous`, under a rule with one threshold."""

    # Transforms

    def split(self, x: Array, axis: int, bank: Bank) -> tuple[Array, Array]:
        shape = _resized(x.shape, axis, x.shape[axis] // bank.stride)
        low = self.empty(shape)
        high = self.empty(shape)
        self._split(self.asarray(x), Band(low), Band(high), _shape_around(x.shape, axis), bank)
        return low, high

    def merge(self, low: Array, high: Array, axis: int, bank: Bank) -> Array:
        return self._merged(Band(self.asarray(low)), Band(self.asarray(high)), low.shape, axis, bank)

    def _merged(self, low: Band, high: Band, shape: Shape, axis: int, bank: Bank) -> Array:
        """Merge two bands of this shape, which includes the batch axis, into a new array."""
        out = self.empty(_resized(shape, axis, shape[axis] * bank.stride))
        self._merge(low, high, out, _shape_around(out.shape, axis), bank)
        return out

    def analyse(self, x: Array, frame: Frame) -> Array:
        """The split of each level's last axis writes straight into the coefficients."""
        coefficients = self.empty((len(x), frame.size))
        *details, coarsest = _bands_in(coefficients, frame)
        for level, bank in enumerate(frame.banks):
            is_last = level == len(frame.banks) - 1
            smooth = coarsest if is_last else Band(self.empty((len(x), *_level_shape(frame, level))))
            bands = [smooth, *details[frame.of_level(level)]]
            for part, low, high in zip(self.split_level(x, [bank] * (frame.rank - 1)), bands[::2], bands[1::2]):
                self._split(self.asarray(part), low, high, _shape_around(part.shape, frame.rank), bank)
            x = smooth.array
        return coefficients

    def synthesise(self, coefficients: Array, frame: Frame) -> Array:
        coefficients = self.asarray(coefficients)
        *details, smooth = _bands_in(coefficients, frame)
        for level, bank in reversed(list(enumerate(frame.banks))):
            shape = len(coefficients), *_level_shape(frame, level)
            smooth = Band(self._merge_bands([smooth, *details[frame.of_level(level)]], shape, bank, frame))
        return smooth.array

    def _merge_bands(self, bands: Sequence[Band], shape: Shape, bank: Bank, frame: Frame) -> Array:
        """Merge one level from its low-pass band and its details, each of which has this shape."""
        if self._fuses_planes(frame):
            return self._merge_plane(bands[0], bands[1], shape, bank)
        halves = [self._merged(low, high, shape, frame.rank, bank) for low, high in zip(bands[::2], bands[1::2])]
        return self.merge_level(halves, [bank] * (frame.rank - 1))

    def _fuses_planes(self, frame: Frame) -> bool:
        """Whether the kernels over two axes can take every level of a frame whole."""
        return frame.rank == 2 and not frame.decimated and all(map(self._fuses, frame.banks))

    # Shrinkage

    def shrink_wavelets(self, x: Array, frame: Frame, rule: Rule, guide: Array | None = None) -> Array:
        if is_plane_haar(frame) and not frame.decimated and rule.kind in _HAAR_KERNEL_RULES:
            return self._shrink_haar(self.asarray(x), rule)
        return super().shrink_wavelets(x, frame, rule, guide)

    def _shrink_from(self, level: int, x: Array, frame: Frame, rule: Rule, guide: Array | None) -> Array:
        """A stack is first split along its depth, and each half then goes through the kernels over two axes."""
        if level == len(frame.banks) or frame.rank == 1 or frame.decimated or not self._fuses(frame.banks[level]):
            return super()._shrink_from(level, x, frame, rule, guide)
        bank = frame.banks[level]
        level_rule = rule.of(frame.of_level(level))
        x = self.asarray(x)
        guide = None if guide is None else self.asarray(guide)

        if frame.rank == 3:  # all four bands of the high-pass half are details
            x, high = self.split(x, 1, bank)
            high_guide = None
            if guide is not None:
                guide, high_guide = self.split(guide, 1, bank)
            high = self._shrink_planes(high, high_guide, None, bank, level_rule.of(slice(PLANE_DETAILS, None)))

        coarse = None
        if level + 1 < len(frame.banks):
            coarse_guide = None if guide is None else self._lowpass_planes(guide, bank)
            coarse = self._shrink_from(level + 1, self._lowpass_planes(x, bank), frame, rule, coarse_guide)
        x = self._shrink_planes(x, guide, coarse, bank, level_rule.of(slice(PLANE_DETAILS)))
        return self.merge(x, high, 1, bank) if frame.rank == 3 else x

    def update_coefficients(
        self,
        current: Array,
        previous: Array,
        momentum: Scalar,
        push: Array,
        frame: Frame,
        rule: Rule,
        pushed: Array | None = None,
    ) -> tuple[Array, Array]:
        """Each level of the push is used as soon as it is made, so its coefficients are never all stored."""
        push = self.asarray(self._push_ahead(push, pushed, momentum))
        bands = _bands_in(previous, frame)
        by_levels = self._fuses_planes(frame)
        kernels = len(frame.banks) + 1 if by_levels else len(bands)
        partial_sums = self._partial_sums(kernels, push)
        penalties = iter(partial_sums)

        for level, bank in enumerate(frame.banks):
            numbers = frame.of_level(level)
            if by_levels:
                first_band = bands[numbers.start]
                push = self._update_plane(push, current, first_band, momentum, bank, rule.of(numbers), next(penalties))
            else:
                push, *details = self.split_level(push, [bank] * frame.rank)
                for number, detail in enumerate(details, numbers.start):
                    band_rule = rule.of(slice(number, number + 1))
                    self._update_band(detail, current, bands[number], momentum, band_rule, next(penalties))

        keep = Rule(Shrinkage.KEEP, rule.thresholds[:1])
        self._update_band(push, current, bands[-1], momentum, keep, next(penalties))
        return previous, self._total(partial_sums)


def is_haar(frame: Frame) -> bool:
    bank = frame.banks[0]
    return len(bank.low) == 2 and bank.offset == 0


def is_plane_haar(frame: Frame) -> bool:
    """Whether a frame is Haar's over two axes, with so few levels that one kernel can take them all."""
    return frame.rank == 2 and is_haar(frame) and len(frame.banks) <= MOST_HAAR_LEVELS


def _shape_around(shape: Shape, axis: int) -> Shape:
    """A plane of a batch of this shape as three axes: all those before `axis`, that one, and all those after it."""
    return prod(shape[1:axis]), shape[axis], prod(shape[axis + 1 :])


def _resized(shape: Shape, axis: int, length: int) -> Shape:
    """A shape with another length along one axis."""
    return (*shape[:axis], length, *shape[axis + 1 :])


def _bands_in(coefficients: Array, frame: Frame) -> list[Band]:
    """Each band's place in rows of coefficients."""
    return [Band(coefficients, part.start) for part in frame.band_slices]


def _level_shape(frame: Frame, level: int) -> Shape:
    """The shape of a plane of each of a level's bands."""
    return frame.band_shapes[frame.of_level(level).start]
