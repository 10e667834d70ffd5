"""From restored light to what the caller gets."""

from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import spread
from ..model.grid import Grid
from ..model.tone import Tone


class WayBack(NamedTuple):
    """What was taken out of an image before it was restored, on the device."""

    lamps: Array
    nonnegative: bool
    tone: Tone | None
    darkest: Array
    recorded: Array
    untouched: Array
    target: Grid | None = None  # the blur that the result is to have

    def encoded(self, backend: Backend, values: Array) -> Array:
        """A restoration with its lamps, in the input's encoding."""
        xp, tone = backend.xp, self.tone
        values = values if self.lamps is None else backend.combine(1.0, values, 1.0, self.lamps)
        if self.target is not None:
            values = self.target.blur.forward(self.target.extend(values))[self.target.inside]
        values = xp.clip(values, 0, None) if self.nonnegative else values
        if tone is None:
            return values
        return tone.where_curved(xp, tone.encoded(xp, xp.maximum(values, spread(self.darkest, values))), values)

    def handed_back(self, backend: Backend, encoded: Array, failed: Array = None) -> Array:
        """With what was recorded, where nothing was to be restored and in the planes that `failed`."""
        xp, kept = backend.xp, self.untouched
        if failed is not None:
            whole = spread(failed, encoded) > 0
            kept = whole if kept is None else whole | kept
        if kept is None:
            return encoded
        return xp.where(kept, xp.where(xp.isfinite(self.recorded), self.recorded, np.nan), encoded)
