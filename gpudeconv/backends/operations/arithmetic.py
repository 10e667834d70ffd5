"""Linear combinations, products, and reductions of each plane to a number."""

from math import prod

from ...arrays.types import Array, Mask
from ..terms import PowerCurve, Scalar, flat, spread
from .primitives import Primitives

_LEAST_DIVISOR = 1e-36  # keeps a constant image from 0 / 0, and is still a normal float32


class Arithmetic(Primitives):
    """Pointwise arithmetic and reductions.

    Reduce whatever grows with the image by these operations, and not by those of the array library. CuPy gives each
    result a single block of threads, which leaves all but one of a GPU's multiprocessors idle.
    """

    def combine(self, a: Scalar, x: Array, b: Scalar, y: Array, c: Scalar = 0.0, z: Array | None = None) -> Array:
        """a x + b y, plus c z if that is given."""
        first_two = spread(a, x) * x + spread(b, x) * y
        return first_two if z is None else first_two + spread(c, x) * z

    def multiply(self, x: Array, y: Array) -> Array:
        """The product of two real arrays, of which the second may be shared."""
        return x * y

    def rescale(self, x: Array, shift: Scalar, factor: Scalar) -> Array:
        """(x + shift) factor."""
        return (x + spread(shift, x)) * spread(factor, x)

    def curved(self, x: Array, curve: PowerCurve) -> Array:
        """The planes under a tone curve. A value that is not finite stays so."""
        return curve.of(self.xp, x)

    def row_products(self, rows: Array, others: Array) -> Array:
        """The dot product of each row of an array with each row of a matrix."""
        return self.product(rows, others.T)

    def total(self, x: Array) -> Array:
        """The sum of each plane."""
        return flat(x).sum(1)

    def average(self, x: Array) -> Array:
        """The mean of each plane."""
        return self.total(x) / prod(x.shape[1:])

    def highest(self, x: Array) -> Array:
        """The maximum of each plane, or NaN if it holds one."""
        return self.xp.amax(x, tuple(range(1, x.ndim)))

    def lowest(self, x: Array) -> Array:
        """The minimum of each plane, or NaN if it holds one."""
        return self.xp.amin(x, tuple(range(1, x.ndim)))

    def dot(self, x: Array, y: Array) -> Array:
        """The sum of each plane of x y. The second array may be shared."""
        return self.total(x * y)

    def count(self, mask: Mask) -> Array:
        """How many of each plane's booleans are true."""
        return self.total(self.asarray(mask))

    def moments(self, x: Array) -> tuple[Array, Array]:
        """Each plane's mean and standard deviation. They are not finite if a value is not."""
        xp = self.xp
        x = flat(x)

        # Departures from the first pixel are exactly zero in a constant image. They are scaled to at most 1, since
        # squares of raw values could leave float32's range.
        departures = x - x[:, :1]
        largest = xp.clip(self.highest(abs(departures)), _LEAST_DIVISOR, None)
        departures = departures / largest[:, None]

        mean = self.average(departures)
        variance = self.average((departures - mean[:, None]) ** 2)
        root = xp.sqrt(xp.where(variance == 0, 1, variance))  # a root has no finite derivative at 0
        return x[:, 0] + mean * largest, root * largest * (variance != 0)

    def extremes(self, x: Array) -> list[Array]:
        """Each plane's highest value, its lowest, how many pixels have each of those, and how many are 0.

        The first two are not both finite if a value is not.
        """
        x = flat(x)
        high = self.highest(x)
        low = self.lowest(x)
        return [high, low, self.count(x == high[:, None]), self.count(x == low[:, None]), self.count(x == 0)]
