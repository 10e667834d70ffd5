"""The steps of Richardson-Lucy, on the full grid and with a copy of half the size."""

from ...arrays.types import Array
from ..terms import LEAST_CHANGE, LEAST_COUNT, MOST_CHANGE, Bank, Counts, Scalar, along, spread
from .fourier import FourierSteps

_HAAR = Bank(low=(0.5, 0.5), high=(0.5, -0.5))


class PhotonSteps(FourierSteps):
    """Multiplicative steps for photon counts.

    Each step starts from a point `ahead` of the `previous` estimate. It returns the new estimate, and the point ahead
    of that from which to take the next step.
    """

    def poisson_excess(
        self, blurred: Array, background: Scalar, counts: Array, weights: Array, signs: Array | None = None
    ) -> Array:
        """weights (counts / model - 1), the model being blurred + background. The weights may be shared.

        Where a sign is 1 or -1 the count is only a lower or an upper bound, and the excess is 0 if the model keeps it.
        """
        model = self.xp.clip(blurred + spread(background, blurred), LEAST_COUNT, None)
        excess = weights * (counts - model) / model
        return excess if signs is None else self.xp.where(excess * signs < 0, 0, excess)

    def multiplicative_step(
        self, ahead: Array, correction: Array, scale: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        """The estimate ahead (1 + scale correction), and the point ahead of it. The scale may be shared."""
        return self._with_point_ahead(ahead * (1 + scale * correction), previous, momentum)

    def _with_point_ahead(self, estimate: Array, previous: Array, momentum: Scalar) -> tuple[Array, Array]:
        """The estimate, kept positive, and the point estimate growth^momentum.

        The growth since `previous` counts only within a factor of 2, and its power is the Padé approximant about 1.
        """
        xp = self.xp
        estimate = xp.clip(estimate, LEAST_COUNT, None)
        grown = xp.minimum(xp.maximum(estimate, 0.5 * previous), 2 * previous)
        both = grown + previous
        lead = spread(momentum, grown) * (grown - previous)
        return estimate, estimate * ((both + lead) / (both - lead))

    def back_projected(self, ahead: Array, transfer: Array, counts: Counts) -> Array:
        """Blur a scene, take its `poisson_excess`, and send that back through the blur's adjoint."""
        x = self.filter(ahead, transfer, wanted=counts.rows)
        if counts.ground is not None:
            x = self.combine(1.0, x, 1.0, counts.ground)
        x = self.poisson_excess(x, counts.background, counts.values, counts.weights, counts.signs)
        return self.filter(x, transfer, adjoint=True, given=counts.rows)

    def lucy_step(
        self, ahead: Array, previous: Array, momentum: Scalar, transfer: Array, counts: Counts
    ) -> tuple[Array, Array]:
        """Take a whole step of Richardson-Lucy, for the estimate and the point ahead of it."""
        correction = self.back_projected(ahead, transfer, counts)
        return self.multiplicative_step(ahead, correction, counts.scale, previous, momentum)

    def smooth_root(self, x: Array, threshold: Scalar) -> Array:
        """Shrink the finest undecimated Haar details of a positive image's root, and square the result.

        The slopes, which are the details along a single axis, shrink together by up to the positive `threshold`, or
        round things would become square. The others each shrink by up to twice that.
        """
        xp = self.xp
        banks = (_HAAR,) * (x.ndim - 1)
        limit = spread(threshold, x)
        bands = self.split_level(xp.sqrt(x), banks)

        slopes = [number for number in range(len(bands)) if number.bit_count() == 1]
        share = limit / xp.sqrt(sum((bands[number] * bands[number] for number in slopes), limit * limit))
        for number in range(1, len(bands)):
            if number in slopes:
                bands[number] = bands[number] - share * bands[number]
            else:
                bands[number] = bands[number] - xp.clip(bands[number], -2 * limit, 2 * limit)
        return self.merge_level(bands, banks) ** 2

    # Between a periodic stack with even sides and its copy of half the size

    def halved(self, x: Array, times: Array | None = None, over: Array | None = None) -> Array:
        """The mean of x times / over in each cell of 2 × 2 × 2. Either factor may be shared."""
        if times is not None:
            x = x * times
        if over is not None:
            x = x / over
        for axis in (1, 2, 3):
            x = x[along(axis, slice(0, None, 2))] + x[along(axis, slice(1, None, 2))]
        return self.asarray(x / 8)

    def doubled(self, x: Array) -> Array:
        """The stack of twice the size, interpolated linearly between the cells' middles."""
        for axis in (3, 2, 1):
            pairs = self.xp.stack([0.75 * x + 0.25 * self.xp.roll(x, shift, axis) for shift in (1, -1)], axis + 1)
            x = pairs.reshape(*x.shape[:axis], -1, *x.shape[axis + 1 :])
        return x

    def deflated_step(
        self, ahead: Array, correction: Array, scale: Array, smooth: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        """A `multiplicative_step` whose factor is bounded, and is less by `smooth`, a stack of half the size.

        It may overwrite the correction.
        """
        change = self.xp.clip(1 + scale * correction - self.doubled(smooth), LEAST_CHANGE, MOST_CHANGE)
        return self._with_point_ahead(ahead * change, previous, momentum)
