"""The terms in which a method talks to a backend: the records that it hands over, and the constants that both share."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import accumulate, pairwise, product
from math import prod
from typing import Any, NamedTuple, TypeAlias

from ..arrays.types import Array, Shape

Scalar: TypeAlias = float | Array
"""A host float for all planes, or a backend vector with a value for each, which stays on the device."""

MaybeNone: TypeAlias = Any
"""In a union: None, but only in a case that the documentation names, so that other callers need not test for it."""

Box: TypeAlias = tuple[tuple[int, int], ...]
"""Where a part of a plane starts and stops along each axis."""

Terms: TypeAlias = tuple[Any, ...]
"""A sum, as a `Scalar` and an array in turn: (a, x, b, y) is a x + b y."""

TINY = 1e-12
"""Keeps divisions and powers finite. Data are in units of the noise, and its square is still a normal float32."""


# Shapes and indices


def flat(x: Array) -> Array:
    """Each plane as a row."""
    return x.reshape(len(x), -1)


def spread(values: Scalar, like: Array) -> Any:
    """Each plane's value, shaped to broadcast over the pixels of `like`. A host number stays a float."""
    if isinstance(values, int | float):
        return float(values)
    return values.reshape(-1, *[1] * (like.ndim - 1))


def along(axis: int, part: int | slice | None) -> tuple[int | slice | None, ...]:
    """The index that takes a part of one axis, and all of the axes before it."""
    return *[slice(None)] * axis, part


def fast_length(least: int, multiple: int = 1) -> int:
    """The first multiple of `multiple` from `least` on that has no prime factor above 5, and so has a fast FFT."""
    length = -(-least // multiple) * multiple
    while pow(2 * 3 * 5, 64, length) != 0:  # just such lengths divide a high power of 2 · 3 · 5
        length += multiple
    return length


def _wrapped_run(first: int, length: int, period: int) -> Iterator[tuple[slice, slice]]:
    """Cut a run of pixels where it wraps round a periodic axis: each piece's place in the run, and on the axis."""
    done = 0
    while done < length:
        start = (first + done) % period
        count = min(length - done, period - start)
        yield slice(done, done + count), slice(start, start + count)
        done += count


def wrapped_blocks(corner: Shape, sides: Shape, shape: Shape) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Cut a box where it wraps round a periodic grid of some shape: each block's place in the box, and on the grid."""
    for block in product(*map(_wrapped_run, corner, sides, shape)):
        yield tuple(in_box for in_box, _ in block), tuple(on_grid for _, on_grid in block)


class Window(NamedTuple):
    """A box in periodic planes, which may wrap round their borders. Its weights are a product of one for each axis."""

    corner: Shape  # its first pixel
    shape: Shape
    profiles: tuple[Array, ...] | None = None  # the weights along each axis, if they are not all 1


# Tone curves


class PowerCurve(NamedTuple):
    """factor (scale x + shift)^exponent + offset above the knee, and elsewhere toe x. Each has a value a plane."""

    knee: Array
    toe: Array
    scale: Array
    shift: Array
    exponent: Array
    factor: Array
    offset: Array

    def of(self, xp: Any, x: Array) -> Any:
        """The curve's values, in any array library."""
        knee, toe, scale, shift, exponent, factor, offset = (spread(numbers, x) for numbers in self)
        is_above = x > knee
        base = xp.where(is_above, x * scale + shift, 1)
        return xp.where(is_above, xp.exp(xp.log(base) * exponent) * factor + offset, x * toe)


# Wavelets


@dataclass(frozen=True)
class Bank:
    """A periodic two-channel filter bank along one axis.

    For either filter f, ``out[m] = sum(f[k] * x[(stride * m + dilation * k + offset) % n])``.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    stride: int = 1
    dilation: int = 1
    offset: int = 0

    @property
    def reach(self) -> int:
        """The distance from the first tap to the last."""
        return (len(self.low) - 1) * self.dilation


@dataclass(frozen=True)
class Frame:
    """A separable tight wavelet frame on a periodic grid, with one bank for each level, finest first.

    A plane's coefficients are one row: each level's detail bands, then the last low-pass band. Within a level,
    the bits of a band's number say which axes are high-pass, the first axis being the highest bit.
    """

    shape: Shape
    banks: tuple[Bank, ...]

    def __hash__(self) -> int:
        return hash((self.shape, len(self.banks), self.banks[0].low))  # quick, since a replay's key has it

    @property
    def rank(self) -> int:
        """How many axes a plane has."""
        return len(self.shape)

    @property
    def decimated(self) -> bool:
        """Whether each level halves the sides of its bands."""
        return self.banks[0].stride == 2

    @property
    def details_per_level(self) -> int:
        return 2**self.rank - 1

    @cached_property
    def band_shapes(self) -> tuple[Shape, ...]:
        """The shape of each band, in the order of the coefficients."""
        detail_shapes = []
        shape = self.shape
        for bank in self.banks:
            shape = tuple(length // bank.stride for length in shape)
            detail_shapes += [shape] * self.details_per_level
        return (*detail_shapes, shape)

    @cached_property
    def band_slices(self) -> tuple[slice, ...]:
        """Where each band lies in a row of coefficients."""
        limits = accumulate((prod(shape) for shape in self.band_shapes), initial=0)
        return tuple(slice(start, stop) for start, stop in pairwise(limits))

    @property
    def size(self) -> int:
        """How many coefficients a plane has."""
        return self.band_slices[-1].stop

    def bands(self, coefficients: Array) -> list[Array]:
        """Views of the bands in rows of coefficients."""
        return [coefficients[:, part].reshape(-1, *shape) for part, shape in zip(self.band_slices, self.band_shapes)]

    def bank_at(self, axis: int, path: tuple[int, ...]) -> Bank:
        """The bank that follows a path of choices, for packet trees built on this frame's filters."""
        return self.banks[len(path)]

    def of_level(self, level: int) -> slice:
        """Where a level's detail bands lie in any sequence with one entry for each band."""
        return slice(level * self.details_per_level, (level + 1) * self.details_per_level)


class Shrinkage(IntEnum):
    """What a rule does to a coefficient w, given a threshold t and a guide g. `rules.cuh` has the same numbers."""

    KEEP = 0
    SOFT = 1  # the minimiser under the penalty t |w|
    GARROTE = 2  # max(w² - t², 0) / w
    HARD = 3  # w if |w| > t, and else 0
    LINEAR = 4  # the minimiser under t w² / 2
    CONVEX_POWER = 5  # t |w|^p with 1 < p < 2, through its quadratic bound at g
    CONCAVE_POWER = 6  # t |w|^p with p < 1, through its linear bound at g
    WIENER = 7  # w g² / (g² + t²)
    HYPERBOLIC = 8  # w (1 - 1 / √(1 + w² / t²))


POWER_STEPS = 8
"""How many steps a single call takes towards the minimiser under a power's penalty."""


class Rule(NamedTuple):
    """A shrinkage of a frame's detail bands. The low-pass band is kept."""

    kind: Shrinkage
    thresholds: Array  # (detail bands, planes)
    power: float = 1.0  # p, for the kinds that have one

    def of(self, bands: slice) -> "Rule":
        """The same rule for only some of the bands."""
        return self._replace(thresholds=self.thresholds[bands])


# Perceptrons and their inputs


class BlockRule(NamedTuple):
    """Factors between 0 and 1 for the DCT coefficients w of a block, from a perceptron with one hidden layer.

    With L = log(scale w² + ¼), the factors are sigmoid(relu(L first + first_bias) last + last_bias + direct L).
    `block_dct` has the block's side and the number of hidden units. Only `scale` and `first_bias` have a batch axis.
    """

    dct: Array  # along one axis, a basis function in each row
    scale: Array  # (planes, coefficients)
    first: Array  # (coefficients, hidden units)
    first_bias: Array  # (planes, hidden units)
    last: Array  # (hidden units, coefficients)
    last_bias: Array  # (coefficients,)
    direct: Array  # (coefficients,)
    window: Array  # the weight of each of a block's pixels, along one axis


BLEND_FIELDS = 20
"""How many images a blend looks at."""

CANDIDATES = 7
"""How many of those it blends."""

BLEND_UNITS = 32
"""The size of each of its hidden layers."""

BLEND_SIZES = BLEND_FIELDS + CANDIDATES - 1, BLEND_UNITS, BLEND_UNITS, CANDIDATES + 1
"""The size of each of its layers, from the features to the weights."""


class BlendRule(NamedTuple):
    """Weights for the candidates at a pixel, from a perceptron with two hidden layers of `BLEND_UNITS` units.

    Of `BLEND_FIELDS` fields the first are the `CANDIDATES`, and the last is a positive unit. Zero is one more
    candidate. The features F are sign(x) log(1 + |x|), where x is each later candidate's departure from the first over
    the unit, then each other field over the unit, then the unit. The weights are softmax(relu(relu(F first +
    first_bias) second + second_bias) last + last_bias). Only `first_bias` has a batch axis.
    """

    first: Array
    first_bias: Array
    second: Array
    second_bias: Array
    last: Array
    last_bias: Array


class MeanOf(IntEnum):
    """The function of its input that a local mean averages. `means.cu` has the same numbers."""

    VALUE = 0
    MAGNITUDE = 1
    ROOT = 2  # of the magnitude


# Convolutional networks

LAYER_MULTIPLE = 16
"""What the number of a layer's outputs must be a multiple of."""


class Layer(NamedTuple):
    """A layer of a convolutional network: the bias, plus each tap's weights times the inputs there, or 0 outside.

    The taps lie evenly round the square of `stride` pixels a side that becomes one pixel of the result.
    """

    weights: Array  # (side, side, inputs, outputs)
    bias: Array
    stride: int = 1
    dilation: int = 1  # pixels from one tap to the next
    is_rectified: bool = True  # whether negative sums become 0
    keeps_input: bool = False  # whether the input is added to the result

    @property
    def side(self) -> int:
        return len(self.weights)

    @property
    def margin(self) -> int:
        """How many pixels the first tap lies before its square."""
        return (self.side - self.stride) * self.dilation // 2

    @property
    def numbers(self) -> tuple[int, ...]:
        """All but the arrays, in the order in which the kernels take it."""
        return self.side, self.stride, self.dilation, self.margin, int(self.is_rectified), int(self.keeps_input)


# Outliers


class PeakRule(NamedTuple):
    """When a peak is sharper than a blur allows. `backends.peaks` has the test.

    A pixel's *departure* is how far it lies from what the others predict. Every array but `noise` has one value
    for each plane.
    """

    noise: Array  # the residual's deviation in each cell
    side: int  # of a cell, in pixels
    factor: Array  # from the residual to the departure, in the values' units
    leak: Scalar  # the share of its height by which a true peak may depart
    least: Array  # the height under which no peak is cut
    zero: Array  # the level of no light
    shot: Array  # photon noise may give the departure a deviation of shot √(level - zero)


# Steps towards the data


class DataTerm(NamedTuple):
    """The half spectra of the PSF and of the observed image."""

    transfer: Array
    observed: Array


class Counts(NamedTuple):
    """What stays the same between the steps of Richardson-Lucy. The model is blur + ground + background."""

    values: Array  # the counts that were observed
    weights: Array  # of each count; may be shared
    rows: int  # the weights are 0 past so many places along a plane's first axis
    ground: Array | None  # light that is added to each pixel
    background: Scalar  # light that is added to a whole plane
    scale: Array  # of each pixel's step; may be shared
    signs: Array | None = None  # for clipped pixels: 1 where a count is only a lower bound, -1 where an upper one


LEAST_COUNT = 1e-4
"""The least value of an estimate or a model, in units of the noise. A multiplicative update could never leave zero."""

LEAST_CHANGE = 0.3
"""The least factor by which a deflated step multiplies a pixel."""

MOST_CHANGE = 4.0
"""The greatest such factor."""


def momentum_at(step: Scalar) -> Any:
    """The momentum for a step that is counted from 1: a number for a number, and an array for an array."""
    return step / (step + 3)


# Conjugate gradients


class Descent(NamedTuple):
    """The state of conjugate gradients. One that is only to be restated may lack its direction and its energy."""

    x: Array
    residual: Array
    direction: Array | MaybeNone
    energy: Array | MaybeNone  # the residual's squared norm under the preconditioner
    curvature: Array | MaybeNone = None  # along the last step, if any, whose length was the earlier energy over this


class Mixture(NamedTuple):
    """A prior for each coefficient: a mixture of two Gaussians, which are its small and its large state."""

    small: Array  # the precision of the small state
    large: Array  # the precision of the large state
    log_ratio: Array  # of their variances; 0 where there are no states
    passed: Array  # what the preconditioner adds to the precision, for the data's; may be shared

    def evidence(self, theta: Array) -> Array:
        """The log odds of the large state, for coefficients of these values."""
        return (theta * theta * (self.small - self.large) - self.log_ratio) / 2


class Restated(NamedTuple):
    """The start of a descent under new states."""

    descent: Descent
    precision: Array
    preconditioner: Array
    change: Array  # in Σ precision θ²
    log_ratios: Array  # summed over the large states
