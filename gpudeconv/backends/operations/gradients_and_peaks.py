"""Operations on a pixel and its nearest neighbours: strong edges, and outliers."""

from collections.abc import Callable

from ...arrays.types import Array, Mask, Shape
from .. import peaks
from ..terms import PeakRule, Scalar, spread
from .primitives import Primitives


class GradientsAndPeaks(Primitives):
    """Gradients take periodic planes of two axes. The operations for outliers take planes of one or two."""

    def gradients(self, x: Array) -> list[Array]:
        """The differences to the next row and to the next column."""
        down = self.xp.concatenate([x[:, 1:], x[:, :1]], 1) - x
        across = self.xp.concatenate([x[..., 1:], x[..., :1]], 2) - x
        return [down, across]

    def gradient_pull(self, x: Array, threshold: Scalar, factor: Scalar, added: Array) -> Array:
        """added + factor Dᵀg, where g is the gradient Dx if its squared length is above the threshold, and else 0."""
        down, across = self.gradients(x)
        factor_if_strong = self.asarray(down * down + across * across > spread(threshold, x)) * spread(factor, x)
        down = down * factor_if_strong
        across = across * factor_if_strong
        return added + self.xp.roll(down, 1, 1) + self.xp.roll(across, 1, 2) - down - across

    def highest_nearby(self, x: Array, reach: int = 1) -> Array:
        """The greatest value within so many pixels along every axis, as far as the plane goes. None may be NaN."""
        for _ in range(reach):
            x = peaks.nearby(self.xp, self.xp.maximum, x)
        return x

    def lowest_nearby(self, x: Array, reach: int = 1) -> Array:
        """Likewise the least."""
        for _ in range(reach):
            x = peaks.nearby(self.xp, self.xp.minimum, x)
        return x

    def revised_at(self, marks: Mask, reach: int, revised: Callable[..., Array], x: Array, *others: Array) -> Array:
        """x, with the values of ``revised(x, *others)`` at the marks. The others broadcast to the shape of x.

        Each value of that function must depend only on the pixels within `reach`, and on where the plane ends. So a
        backend may call it on small patches round the marks alone.
        """
        return self.xp.where(marks, revised(x, *others), x)

    def pool_magnitudes(self, x: Array, shape: Shape, side: int) -> Array:
        """The mean magnitude in each whole cell, `side` pixels wide, of the first `shape` pixels."""
        whole_cells = [slice(length // side * side) for length in shape]
        x = abs(x[:, *whole_cells])
        for axis, length in enumerate(shape, 1):
            x = x.reshape(*x.shape[:axis], length // side, side, *x.shape[axis + 1 :]).mean(axis + 1)
        return x

    def cut_peaks(self, values: Array, residual: Array, rule: PeakRule) -> Array:
        """Level the thin peaks and pits that show too much in a stop band's residual, which may have a margin."""
        return peaks.cut_peaks(self.xp, self.take, values, residual, rule)
