"""Filter banks, the frames that are built from them, and shrinkage in those frames and in DCT blocks."""

from collections.abc import Sequence
from typing import Any

from ...arrays.libraries import Namespace
from ...arrays.types import Array, Shape
from .. import block_dct, rules
from ..terms import TINY, Bank, BlockRule, Frame, Rule, Scalar, Shrinkage, along, flat, spread
from .arithmetic import Arithmetic

_EMPTY_SUM: Any = 0  # becomes an array with its first term


class Wavelets(Arithmetic):
    """Transforms of periodic planes into bands, and the shrinkage of those bands."""

    # Transforms

    def split(self, x: Array, axis: int, bank: Bank) -> tuple[Array, Array]:
        """The low-pass and high-pass outputs of a bank along one axis."""
        kept = along(axis, slice(None, None, bank.stride))
        low = high = _EMPTY_SUM
        for tap, (low_weight, high_weight) in enumerate(zip(bank.low, bank.high)):
            shifted = self.xp.roll(x, -(tap * bank.dilation + bank.offset), axis)[kept]
            low = low + low_weight * shifted
            high = high + high_weight * shifted
        return low, high

    def merge(self, low: Array, high: Array, axis: int, bank: Bank) -> Array:
        """The adjoint of `split`."""
        total = _EMPTY_SUM
        for tap, (low_weight, high_weight) in enumerate(zip(bank.low, bank.high)):
            share = low_weight * low + high_weight * high
            if bank.stride > 1:
                share = self._with_zeros_between(share, axis, bank.stride)
            total = total + self.xp.roll(share, tap * bank.dilation + bank.offset, axis)
        return total

    def _with_zeros_between(self, samples: Array, axis: int, stride: int) -> Array:
        """The adjoint of keeping one sample in every `stride` along an axis."""
        shape = list(samples.shape)
        shape[axis] *= stride
        upsampled = self.zeros(tuple(shape))
        upsampled[along(axis, slice(None, None, stride))] = samples
        return upsampled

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
        """Each plane's coefficients in a frame, as one row."""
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

    # Shrinkage

    def shrink(
        self, w: Array, kind: Shrinkage, threshold: Array, power: float = 1.0, guide: Array | None = None
    ) -> Array:
        """Apply a rule to one band, with a threshold for each plane. The guide defaults to the band itself."""
        return rules.shrink(self.xp, kind, w, w if guide is None else guide, spread(threshold, w), power)

    def shrink_wavelets(self, x: Array, frame: Frame, rule: Rule, guide: Array | None = None) -> Array:
        """Analyse, shrink and synthesise. A guide image lends its coefficients to the rules that use one."""
        return self._shrink_from(0, x, frame, rule, guide)

    def _shrink_from(self, level: int, x: Array, frame: Frame, rule: Rule, guide: Array | None) -> Array:
        """Shrink the details of this level and the coarser ones. `x` and `guide` are the low-pass bands before it."""
        if level == len(frame.banks):
            return x
        banks = [frame.banks[level]] * frame.rank
        bands = self.split_level(x, banks)
        guides: Sequence[Array | None] = [None] * len(bands) if guide is None else self.split_level(guide, banks)

        bands[0] = self._shrink_from(level + 1, bands[0], frame, rule, guides[0])
        for number, threshold in enumerate(rule.thresholds[frame.of_level(level)], 1):
            bands[number] = self.shrink(bands[number], rule.kind, threshold, rule.power, guides[number])
        return self.merge_level(bands, banks)

    def shrink_complex(self, quad: Sequence[Array], guide: Sequence[Array] | None, rule: Rule) -> list[Array]:
        """Shrink the magnitudes of the complex bands ((A ∓ D) + i (B ± C)) / √2, and return the four real ones.

        `quad` is A, B, C and D. The rule has the two complex bands' thresholds, and then their two cuts.
        """
        a, b, c, d = quad
        limits = [spread(limit, a) for limit in rule.thresholds]
        halves = []
        for sign, threshold, cut in zip((1, -1), limits[:2], limits[2:]):
            size = _complex_magnitude(self.xp, quad, sign)
            guide_size = _complex_magnitude(self.xp, guide or quad, sign)
            half_factor = rules.magnitude_factor(self.xp, rule.kind, size, guide_size, threshold, cut, rule.power) / 2
            halves += [half_factor * (a - sign * d), half_factor * (b + sign * c)]
        a_minus_d, b_plus_c, a_plus_d, b_minus_c = halves
        return [a_plus_d + a_minus_d, b_minus_c + b_plus_c, b_plus_c - b_minus_c, a_plus_d - a_minus_d]

    def shrink_blocks(self, x: Array, rule: BlockRule, offset: Shape, precision: Array | None = None) -> Array:
        """Shrink DCT blocks that start every half side from `offset`, and average them under the weights they get.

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
        pushed: Array | None = None,
    ) -> tuple[Array, Array]:
        """Make one bound-optimisation update of a frame's coefficients, and return them with their penalty.

        From v = current + momentum (current - previous), shrink v + analyse(push) under the guide v. If the push from
        `previous` is given as `pushed`, the push goes ahead likewise. This may overwrite `previous`, which may be
        `current`.
        """
        push = self._push_ahead(push, pushed, momentum)
        ahead = current + spread(momentum, current) * (current - previous)
        noisy = ahead + self.analyse(push, frame)

        *detail_slices, low_pass_slice = frame.band_slices
        bands = []
        penalty = _EMPTY_SUM
        for part, threshold in zip(detail_slices, rule.thresholds):
            band = self.shrink(noisy[:, part], rule.kind, threshold, rule.power, ahead[:, part])
            penalty = penalty + rules.penalty(self.xp, rule.kind, band, threshold[:, None], rule.power).sum(1)
            bands.append(band)
        return self.xp.concatenate([*bands, noisy[:, low_pass_slice]], 1), penalty

    def _push_ahead(self, push: Array, pushed: Array | None, momentum: Scalar) -> Array:
        """push + momentum (push - pushed), or the push itself if there is no earlier one."""
        return push if pushed is None else self.combine(1 + momentum, push, -momentum, pushed)


def _complex_magnitude(xp: Namespace, quad: Sequence[Array], sign: int) -> Array:
    """The magnitude of ((A - sign D) + i (B + sign C)) / √2, which is never quite zero."""
    a, b, c, d = quad
    return xp.sqrt(((a - sign * d) ** 2 + (b + sign * c) ** 2) / 2 + TINY)
