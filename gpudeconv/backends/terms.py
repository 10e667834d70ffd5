"""The host-side descriptions that methods hand to a backend: filter banks, frames and shrinkage rules."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import count
from math import prod
from typing import Any, NamedTuple, TypeAlias

from ..arrays.types import Array, Shape

Scalar: TypeAlias = Any
"""A host float for all planes, or a backend vector with a value for each, which stays on the device."""

Box: TypeAlias = tuple[tuple[int, int], ...]
"""Where a part of a plane starts and stops along each axis."""

Terms: TypeAlias = tuple[Any, ...]
"""A sum, as a `Scalar` and an array in turn."""


def flat(x: Array) -> Array:
    """Each plane as a row."""
    return x.reshape(len(x), -1)


def spread(values: Scalar, like: Array) -> Scalar:
    """Each plane's value, shaped to broadcast over its pixels."""
    return float(values) if isinstance(values, int | float) else values.reshape(-1, *[1] * (like.ndim - 1))


def along(axis: int, part: int | slice | None) -> tuple[int | slice | None, ...]:
    """The index of a part of one axis."""
    return *[slice(None)] * axis, part


def fast_length(least: int, multiple: int = 1) -> int:
    """The first multiple of `multiple` from `least` on with no prime factor above 5."""
    return next(n for n in count(-(-least // multiple) * multiple, multiple) if pow(30, 64, n) == 0)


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
        return len(self.shape)

    @property
    def decimated(self) -> bool:
        return self.banks[0].stride == 2

    @property
    def details_per_level(self) -> int:
        return 2**self.rank - 1

    @cached_property
    def band_shapes(self) -> tuple[Shape, ...]:
        shapes, shape = [], self.shape
        for bank in self.banks:
            shape = tuple(n // bank.stride for n in shape)
            shapes += [shape] * self.details_per_level
        return (*shapes, shape)

    @cached_property
    def band_slices(self) -> tuple[slice, ...]:
        slices = [slice(0, 0)]
        for shape in self.band_shapes:
            slices.append(slice(slices[-1].stop, slices[-1].stop + prod(shape)))
        return tuple(slices[1:])

    @property
    def size(self) -> int:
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
    HARD = 3
    LINEAR = 4  # the minimiser under t w² / 2
    CONVEX_POWER = 5  # t |w|^p with 1 < p < 2, through its quadratic bound at g
    CONCAVE_POWER = 6  # t |w|^p with p < 1, through its linear bound at g
    WIENER = 7  # w g² / (g² + t²)
    HYPERBOLIC = 8  # w (1 - 1 / √(1 + w² / t²))


class MeanOf(IntEnum):
    VALUE = 0
    MAGNITUDE = 1
    ROOT = 2  # of the magnitude


class Rule(NamedTuple):
    """A shrinkage with a row of thresholds for each detail band, one for each plane. The low-pass band is kept."""

    kind: Shrinkage
    thresholds: Array
    power: float = 1.0

    def of(self, bands: slice) -> "Rule":
        return self._replace(thresholds=self.thresholds[bands])


class BlockRule(NamedTuple):
    """Factors between 0 and 1 for the DCT coefficients w of a block, from a perceptron with one hidden layer.

    With L = log(scale w² + ¼), the factors are sigmoid(relu(L first + first_bias) last + last_bias + direct L).
    `block_dct` has the block's side and the number of hidden units. Only `scale` and `first_bias` have a batch axis.
    """

    dct: Array  # along one axis, a basis function in each row
    scale: Array
    first: Array
    first_bias: Array
    last: Array
    last_bias: Array
    direct: Array
    window: Array  # along one axis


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


BLEND_UNITS, BLEND_FIELDS, CANDIDATES = 32, 20, 7
BLEND_SIZES = BLEND_FIELDS + CANDIDATES - 1, BLEND_UNITS, BLEND_UNITS, CANDIDATES + 1


class PeakRule(NamedTuple):
    """When a peak is sharper than a blur allows. `backends.peaks` has the test."""

    noise: Array  # the residual's deviation in each cell
    side: int  # of a cell
    factor: Array  # from the residual to each pixel's departure from what the others predict, in the values' units
    leak: float  # the share of its height by which a true peak may depart
    least: Array  # height
    zero: Array  # photon noise may give the departure a deviation of shot √(level - zero)
    shot: Array


class DataTerm(NamedTuple):
    """The half spectra of the PSF and of the observed image."""

    transfer: Array
    observed: Array


class Counts(NamedTuple):
    """What stays the same between the steps of Richardson-Lucy. The model is blur + ground + background."""

    values: Array
    weights: Array  # may be shared, and is 0 past the first `rows` places along a plane's first axis
    rows: int
    ground: Array | None
    background: Scalar
    scale: Array  # of each pixel's step; may be shared


class Descent(NamedTuple):
    """The state of conjugate gradients."""

    x: Array
    residual: Array
    direction: Array
    energy: Array  # the residual's squared norm under the preconditioner
    curvature: Array = None  # along the last step's direction, by which that step was the energy before it over this


class Mixture(NamedTuple):
    """For each coefficient of a mixture of two Gaussians."""

    small: Array  # the precision of that state
    large: Array
    log_ratio: Array  # of their variances; 0 where there are no states
    passed: Array  # what the preconditioner adds to the precision, for the data's; shared

    def evidence(self, theta: Array) -> Array:
        """The log odds of the large state."""
        return (theta * theta * (self.small - self.large) - self.log_ratio) / 2


class Restated(NamedTuple):
    """The start of a descent under new states."""

    descent: Descent
    precision: Array
    preconditioner: Array
    change: Array  # in Σ precision θ²
    log_ratios: Array  # summed over the large states


LEAST_COUNT = 1e-4
"""In units of the noise. A multiplicative update could never leave zero."""
LEAST_CHANGE, MOST_CHANGE = 0.3, 4.0
"""The factors within which a deflated step keeps."""

POWER_STEPS = 8
"""How many steps a single call takes towards the minimiser under a power's penalty."""

TINY = 1e-12
"""Keeps divisions and powers finite. Data are in units of the noise, and its square is still a normal float32."""


def momentum_at(step: Array) -> Array:
    """For a multiplicative step, counted from 1."""
    return step / (step + 3)
