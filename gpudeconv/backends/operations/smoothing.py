"""Local means, and blends of several estimates of one scene."""

from collections.abc import Sequence
from functools import reduce
from operator import mul

import numpy as np

from ...arrays.types import Array
from .. import blends
from ..means import gaussian_taps
from ..terms import TINY, BlendRule, Box, MeanOf, fast_length
from .fourier import FourierSteps

_MOST_CROPPED_SHARE = 0.75  # of an axis: a crop that keeps more does not repay its copy. Set by hand.


class Smoothing(FourierSteps):
    """Weighted means: over a pixel's neighbours, and over the candidates for its value."""

    def local_mean(
        self, x: Array, deviation: float, box: Box, less: Array | None = None, kind: MeanOf = MeanOf.VALUE
    ) -> Array:
        """A box of the Gaussian mean of x - less, or of a function of that. The deviation is in pixels.

        The grid is periodic. This definition works by FFT, of only as much as bears on the box.
        """
        taps = gaussian_taps(deviation)
        reach = len(taps)
        kept = []
        responses = []
        for axis, (length, (start, stop)) in enumerate(zip(x.shape[1:], box), 1):
            cropped_length = fast_length(stop - start + 2 * reach, 2)
            if cropped_length < _MOST_CROPPED_SHARE * length:
                places = (start - reach + np.arange(cropped_length)) % length
                x = self.take(x, places, axis)
                less = None if less is None else self.take(less, places, axis)
                kept.append(slice(reach, reach + stop - start))
            else:
                kept.append(slice(start, stop))
            responses.append(self.asarray(_axis_response(taps, x.shape[axis], axis, rank=len(box))))

        if less is not None:
            x = self.combine(1.0, x, -1.0, less)
        if kind == MeanOf.MAGNITUDE:
            x = abs(x)
        elif kind == MeanOf.ROOT:
            x = self.xp.sqrt(abs(x) + TINY)
        return self.asarray(self.filter(x, reduce(mul, responses))[:, *kept])

    def blend(self, fields: Sequence[Array], rule: BlendRule) -> Array:
        """A weighted mean of the first fields and zero, with weights that all the fields decide. See `BlendRule`."""
        return blends.blend(self.xp, fields, rule, self.product)


def _axis_response(taps: np.ndarray, length: int, axis: int, rank: int) -> np.ndarray:
    """The response along one axis of a symmetric filter, shaped to multiply a batch of half spectra.

    The taps run from the filter's middle outwards.
    """
    frequencies = np.arange(length // 2 + 1 if axis == rank else length) / length
    response = 2 * np.cos(2 * np.pi * np.outer(frequencies, np.arange(len(taps)))) @ taps - taps[0]
    shape = [1] * (rank + 1)
    shape[axis] = len(response)
    return response.reshape(shape)
