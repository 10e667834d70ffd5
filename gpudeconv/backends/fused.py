"""What the CPU and CUDA backends share: the order in which their kernels run.

Each supplies the same small set of kernels, which write into arrays that this class allocates.
"""

from abc import abstractmethod
from collections.abc import Sequence
from math import prod

from .protocol import Backend
from .terms import Array, Bank, Frame, Rule, Scalar, Shape, Shrinkage

MOST_HAAR_LEVELS = 4  # whose halo is 15 pixels


class FusedBackend(Backend):
    """Runs undecimated levels as fused kernels over planes, and everything else one axis at a time."""

    @abstractmethod
    def empty(self, shape: Shape) -> Array:
        """An uninitialised real array from the backend's pool."""

    @abstractmethod
    def _split(self, x: Array, low: Array, high: Array, bank: Bank) -> None:
        """Split the middle axis of 3-D arrays."""

    @abstractmethod
    def _merge(self, low: Array, high: Array, out: Array, bank: Bank) -> None:
        """Merge along the middle axis of 3-D arrays."""

    @abstractmethod
    def _fuses(self, bank: Bank) -> bool:
        """Whether the plane kernels take this undecimated bank."""

    @abstractmethod
    def _lowpass_planes(self, x: Array, bank: Bank) -> Array:
        """The low-pass band over the last two axes."""

    @abstractmethod
    def _shrink_planes(
        self, x: Array, guide: Array | None, coarse: Array | None, bank: Bank, rule: Rule, first: float | None
    ) -> Array:
        """Split the last two axes, shrink the three details by `rule` and merge, without storing a band.

        The low-pass band is replaced by `coarse` if given, shrunk by the threshold `first` if given, else kept.
        """

    @abstractmethod
    def _shrink_haar(self, x: Array, rule: Rule) -> Array:
        """All the levels of a plane's undecimated Haar shrinkage in one pass, under a soft, hard or garrote rule."""

    @abstractmethod
    def _partial_sums(self, kernels: int, size: int) -> Array:
        """A row for each of several kernels over at most `size` values, to be filled with parts of one sum."""

    @abstractmethod
    def _total(self, partial_sums: Array) -> Scalar: ...

    @abstractmethod
    def _update_plane(
        self, push: Array, current: Array, previous: Array, momentum: Scalar, bank: Bank, rule: Rule, penalty: Array
    ) -> Array:
        """Update a 2-D level's three details into `previous`, and return the low-pass band of `push`."""

    @abstractmethod
    def _merge_plane(self, low: Array, details: Array, bank: Bank) -> Array:
        """Merge a 2-D level from its low-pass band and its three consecutive details."""

    @abstractmethod
    def _update_band(
        self, push: Array, current: Array, previous: Array, momentum: Scalar, rule: Rule, penalty: Array
    ) -> None:
        """Update one band into `previous`, under a rule with one threshold."""

    def split(self, x: Array, axis: int, bank: Bank) -> tuple[Array, Array]:
        low, high = (self.empty(_resized(x.shape, axis, x.shape[axis] // bank.stride)) for _ in range(2))
        self._split(_around(self.asarray(x), axis), _around(low, axis), _around(high, axis), bank)
        return low, high

    def merge(self, low: Array, high: Array, axis: int, bank: Bank) -> Array:
        out = self.empty(_resized(low.shape, axis, low.shape[axis] * bank.stride))
        self._merge(_around(self.asarray(low), axis), _around(self.asarray(high), axis), _around(out, axis), bank)
        return out

    def analyse(self, x: Array, frame: Frame) -> Array:
        coefficients = self.empty((frame.size,))
        *details, last = frame.bands(coefficients)
        x = self.asarray(x)
        for level, bank in enumerate(frame.banks):
            low = last if level == len(frame.banks) - 1 else self.empty(tuple(n // bank.stride for n in x.shape))
            self._split_into(x, bank, [low, *details[frame.of_level(level)]])
            x = low
        return coefficients

    def _split_into(self, x: Array, bank: Bank, bands: Sequence[Array]) -> None:
        axis = x.ndim - 1
        for part, low, high in zip(self.split_level(x, [bank] * axis), bands[::2], bands[1::2]):
            self._split(_around(part, axis), _around(low, axis), _around(high, axis), bank)

    def synthesise(self, coefficients: Array, frame: Frame) -> Array:
        if len(frame.shape) != 2 or not self._fuses_planes(frame):
            return super().synthesise(coefficients, frame)
        x = frame.bands(coefficients)[-1]
        for level, bank in reversed(list(enumerate(frame.banks))):
            x = self._merge_plane(x, coefficients[_span(frame, level)], bank)
        return x

    def shrink_wavelets(self, x: Array, frame: Frame, rule: Rule, guide: Array | None = None) -> Array:
        haar = not frame.decimated and len(frame.banks[0].low) == 2 and len(frame.banks) <= MOST_HAAR_LEVELS
        if haar and x.ndim == 2 and rule.kind in (Shrinkage.SOFT, Shrinkage.GARROTE, Shrinkage.HARD):
            return self._shrink_haar(self.asarray(x), rule)
        return super().shrink_wavelets(x, frame, rule, guide)

    def _shrink_from(self, level: int, x: Array, frame: Frame, rule: Rule, guide: Array | None) -> Array:
        if level == len(frame.banks) or x.ndim == 1 or frame.decimated or not self._fuses(frame.banks[level]):
            return super()._shrink_from(level, x, frame, rule, guide)
        bank, thresholds = frame.banks[level], rule.thresholds[frame.of_level(level)]
        x, guide = self.asarray(x), None if guide is None else self.asarray(guide)
        if x.ndim == 3:
            x, upper = self.split(x, 0, bank)
            guide, upper_guide = (None, None) if guide is None else self.split(guide, 0, bank)
            upper_rule = rule._replace(thresholds=thresholds[4:])
            upper = self._shrink_planes(upper, upper_guide, None, bank, upper_rule, thresholds[3])
        coarse = None
        if level + 1 < len(frame.banks):
            coarse_guide = None if guide is None else self._lowpass_planes(guide, bank)
            coarse = self._shrink_from(level + 1, self._lowpass_planes(x, bank), frame, rule, coarse_guide)
        x = self._shrink_planes(x, guide, coarse, bank, rule._replace(thresholds=thresholds[:3]), None)
        return self.merge(x, upper, 0, bank) if x.ndim == 3 else x

    def update_coefficients(
        self, current: Array, previous: Array, momentum: Scalar, push: Array, frame: Frame, rule: Rule
    ) -> tuple[Array, Scalar]:
        by_planes = len(frame.shape) == 2 and self._fuses_planes(frame)
        sums = self._partial_sums(len(frame.banks) + 1 if by_planes else len(frame.band_slices), push.size)
        push, rows = self.asarray(push), iter(sums)
        for level, bank in enumerate(frame.banks):
            own = rule._replace(thresholds=rule.thresholds[frame.of_level(level)])
            if by_planes:
                part = _span(frame, level)
                push = self._update_plane(push, current[part], previous[part], momentum, bank, own, next(rows))
                continue
            push, *details = self.split_level(push, [bank] * push.ndim)
            for band, part, t in zip(details, frame.band_slices[frame.of_level(level)], own.thresholds):
                self._update_band(
                    band, current[part], previous[part], momentum, own._replace(thresholds=(t,)), next(rows)
                )
        part = frame.band_slices[-1]
        self._update_band(push, current[part], previous[part], momentum, Rule(Shrinkage.KEEP, (0.0,)), next(rows))
        return previous, self._total(sums)

    def _fuses_planes(self, frame: Frame) -> bool:
        return not frame.decimated and all(map(self._fuses, frame.banks))


def _span(frame: Frame, level: int) -> slice:
    parts = frame.band_slices[frame.of_level(level)]
    return slice(parts[0].start, parts[-1].stop)


def _around(x: Array, axis: int) -> Array:
    return x.reshape(prod(x.shape[:axis]), x.shape[axis], prod(x.shape[axis + 1 :]))


def _resized(shape: Shape, axis: int, length: int) -> Shape:
    return (*shape[:axis], length, *shape[axis + 1 :])
