"""`Backend`: all that a method may ask of an array library and its device.

It is put together from a few primitives, the fused operations that `operations/` defines plainly in terms of them, and
the `Housekeeping` of a device. A fast backend overrides the fused operations, and the conformance suite holds it to
their plain definitions.

These conventions hold for every operation:

- Every array has a leading batch axis of planes, and no operation mixes them.
- An operand is *shared* if it has one plane that serves all the others, as a transfer function may.
- A `shape` is that of one plane, except where an array is made.
- No operation writes to its arguments unless it says so.
"""

from .housekeeping import Housekeeping
from .operations.convolutions import Convolutions
from .operations.fits import SmallFits
from .operations.gradients_and_peaks import GradientsAndPeaks
from .operations.photons import PhotonSteps
from .operations.smoothing import Smoothing
from .operations.windows import Windows


class Backend(PhotonSteps, Smoothing, GradientsAndPeaks, Windows, SmallFits, Convolutions, Housekeeping):
    """One array library, device and precision. An instance serves one thread at a time.

    The families of operations that are not named here come with those that build on them; `operations` lists them all.
    """
