"""The steps of Richardson-Lucy, by `photons.cu` and `halves.cu`."""

from math import ceil, prod

from ....arrays.types import Array
from ...terms import LEAST_CHANGE, MOST_CHANGE, Scalar
from .launches import Launches, padded_to, plane_size

_ROOT_TILE = {1: (256,), 2: (8, 32), 3: (4, 4, 16)}
"""The pixels that a block of `smooth_root` writes, for each rank, as `photons.cu` has them."""


class CudaPhotonSteps(Launches):
    """`PhotonSteps` on a GPU."""

    def poisson_excess(
        self, blurred: Array, background: Scalar, counts: Array, weights: Array, signs: Array | None = None
    ) -> Array:
        out = self.empty(blurred.shape)
        inputs = self.asarray(blurred), self.asarray(counts), *self._with_pitch(weights), self._optional(signs)
        self._launch_over("poisson_excess", out, *inputs, out, plane_size(out), *self._scalars(background))
        return out

    def multiplicative_step(
        self, ahead: Array, correction: Array, scale: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        estimate = self.empty(ahead.shape)
        next_ahead = self.empty(ahead.shape)
        inputs = self.asarray(ahead), self.asarray(correction), *self._with_pitch(scale), self.asarray(previous)
        settings = plane_size(ahead), *self._scalars(momentum)
        self._launch_over("multiplicative_step", ahead, *inputs, estimate, next_ahead, *settings)
        return estimate, next_ahead

    def smooth_root(self, x: Array, threshold: Scalar) -> Array:
        out = self.empty(x.shape)
        shape = x.shape[1:]
        tile = _ROOT_TILE[len(shape)]
        tiles = prod(ceil(length / side) for length, side in zip(shape, tile))
        tile_with_halo = prod(side + 2 for side in tile)
        settings = *padded_to(3, shape), len(shape), *self._scalars(threshold)
        self._launch("smooth_root", x, tiles, tile_with_halo, self.asarray(x), out, *settings)
        return out

    def halved(self, x: Array, times: Array | None = None, over: Array | None = None) -> Array:
        half_shape = [length // 2 for length in x.shape[1:]]
        out = self.empty((len(x), *half_shape))
        inputs = self.asarray(x), *self._with_pitch(times), *self._with_pitch(over)
        self._launch_over("halved", out, *inputs, out, *half_shape)
        return out

    def doubled(self, x: Array) -> Array:
        out = self.empty((len(x), *(2 * length for length in x.shape[1:])))
        self._launch_over("doubled", x, self.asarray(x), out, *x.shape[1:])
        return out

    def deflated_step(
        self, ahead: Array, correction: Array, scale: Array, smooth: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        correction = self.asarray(correction)
        estimate = correction  # which the kernel overwrites
        next_ahead = self.empty(ahead.shape)
        inputs = self.asarray(ahead), correction, *self._with_pitch(scale), self.asarray(smooth), self.asarray(previous)
        settings = *smooth.shape[1:], LEAST_CHANGE, MOST_CHANGE, *self._scalars(momentum)
        self._launch_over("deflated_step", smooth, *inputs, estimate, next_ahead, *settings)
        return estimate, next_ahead
