"""Kernels that treat each value alone: arithmetic, spectra and photon counts.

A task is `CHUNK` values, and `numbers` holds a plane's scalars. Each array is read or written once.
"""

from math import inf

from ..terms import LEAST_COUNT
from . import simd
from .batching import kernel
from .simd import LANES, LOG2_E, Flat, Four, Vec, inline, load_some, maximum, minimum, store_some

CHUNK = 2048
"""The values in a task. It also bounds how many a float32 running sum takes in."""

# The bounds on a scene's log spectrum, as in the plain definition.
_LEAST_LOG_SPECTRUM = -30
_MOST_LOG_SPECTRUM = 40

_MOST_LOG2 = 125  # that `exp2` takes


@inline
def load_four(arrays: tuple[Flat, ...], at: int, count: int) -> Four:
    """A vector from the same place in each of four arrays."""
    a, b, c, d = arrays
    return load_some(a, at, count), load_some(b, at, count), load_some(c, at, count), load_some(d, at, count)


# Arithmetic


@kernel
def combine(x: Flat, y: Flat, z: Flat, out: Flat, numbers: Flat, start: int, stop: int) -> None:
    """a x + b y, plus c z unless z is absent."""
    a, b, c = numbers
    for i in range(start * CHUNK, min(stop * CHUNK, x.size), LANES):
        remaining = x.size - i
        result = a * load_some(x, i, remaining) + b * load_some(y, i, remaining)
        if z.size:
            result = result + c * load_some(z, i, remaining)
        store_some(out, i, remaining, result)


@kernel
def multiply(x: Flat, y: Flat, out: Flat, start: int, stop: int) -> None:
    """x y."""
    for i in range(start * CHUNK, min(stop * CHUNK, x.size), LANES):
        remaining = x.size - i
        store_some(out, i, remaining, load_some(x, i, remaining) * load_some(y, i, remaining))


@kernel
def rescale(x: Flat, out: Flat, numbers: Flat, start: int, stop: int) -> None:
    """(x + shift) factor."""
    shift, factor = numbers
    for i in range(start * CHUNK, min(stop * CHUNK, x.size), LANES):
        remaining = x.size - i
        store_some(out, i, remaining, (load_some(x, i, remaining) + shift) * factor)


@kernel
def curved(x: Flat, out: Flat, numbers: Flat, start: int, stop: int) -> None:
    """A `PowerCurve`, whose fields are the `numbers`."""
    knee, toe, scale, shift, exponent, factor, offset = numbers
    for i in range(start * CHUNK, min(stop * CHUNK, x.size), LANES):
        remaining = x.size - i
        value = load_some(x, i, remaining)
        log_power = simd.log2(simd.if_greater(value, knee, value * scale + shift, 1)) * exponent
        above = simd.exp2(minimum(log_power, _MOST_LOG2)) * factor + offset
        above = simd.if_greater(log_power, _MOST_LOG2, inf, above + 0 * value)  # which is NaN for an infinite value
        store_some(out, i, remaining, simd.if_greater(value, knee, above, value * toe))


# Spectra, whose real and imaginary parts alternate in memory


@inline
def load_complex(spectrum: Flat, at: int, count: int) -> tuple[Vec, Vec]:
    """The real and the imaginary parts of at most `count` complex values. `at` counts complex values too."""
    first = load_some(spectrum, 2 * at, 2 * count)
    second = load_some(spectrum, 2 * at + LANES, 2 * count - LANES)
    return simd.evens(first, second), simd.odds(first, second)


@inline
def store_complex(spectrum: Flat, at: int, count: int, real: Vec, imag: Vec) -> None:
    """The reverse of `load_complex`."""
    store_some(spectrum, 2 * at, 2 * count, simd.zip_first(real, imag))
    store_some(spectrum, 2 * at + LANES, 2 * count - LANES, simd.zip_second(real, imag))


@kernel
def power(out: Flat, spectrum: Flat, start: int, stop: int) -> None:
    """The squared magnitude of a spectrum."""
    for i in range(start * CHUNK, min(stop * CHUNK, out.size), LANES):
        remaining = out.size - i
        first = load_some(spectrum, 2 * i, 2 * remaining)
        second = load_some(spectrum, 2 * i + LANES, 2 * remaining - LANES)
        first = first * first
        second = second * second
        store_some(out, i, remaining, simd.evens(first, second) + simd.odds(first, second))


@kernel
def invert(
    regulariser: Flat, transfer: Flat, observed: Flat, out: Flat, squared_gain: Flat, start: int, stop: int
) -> None:
    """The spectrum Y under the filter G* = H* / (|H|² + regulariser), and |G|² unless `squared_gain` is absent."""
    for i in range(start * CHUNK, min(stop * CHUNK, regulariser.size), LANES):
        remaining = regulariser.size - i
        h_real, h_imag = load_complex(transfer, i, remaining)
        y_real, y_imag = load_complex(observed, i, remaining)
        weight = 1 / (h_real * h_real + h_imag * h_imag + load_some(regulariser, i, remaining))
        g_real = h_real * weight
        g_imag = h_imag * weight
        store_complex(out, i, remaining, g_real * y_real + g_imag * y_imag, g_real * y_imag - g_imag * y_real)
        if squared_gain.size:
            store_some(squared_gain, i, remaining, g_real * g_real + g_imag * g_imag)


@kernel
def inverse_spectrum(out: Flat, log_frequencies: Flat, numbers: Flat, start: int, stop: int) -> None:
    """factor / S^exponent, where log S is the `log_spectrum` of the plain definition."""
    level, slope, curvature, floor, floor_slope, lowest, exponent, factor = numbers
    for i in range(start * CHUNK, min(stop * CHUNK, out.size), LANES):
        remaining = out.size - i
        u = load_some(log_frequencies, i, remaining)
        fitted = maximum(u, lowest)
        parabola = level + fitted * (slope + curvature * fitted) - 2 * (u - fitted)
        log_spectrum = maximum(parabola, floor + floor_slope * u)
        log_spectrum = minimum(maximum(log_spectrum, _LEAST_LOG_SPECTRUM), _MOST_LOG_SPECTRUM)
        store_some(out, i, remaining, simd.exp2(log_spectrum * (-LOG2_E * exponent)) * factor)


# Photon counts


@inline
def excess_of(model: Vec, counts: Vec, weights: Vec) -> Vec:
    """weights (counts / model - 1), with the model kept above zero."""
    model = maximum(model, LEAST_COUNT)
    return weights * (counts - model) / model


@inline
def unless_bounded(excess: Vec, signs: Vec) -> Vec:
    """The excess, or 0 where the count is only a bound that the model keeps."""
    return simd.if_greater(0 - excess * signs, 0, 0, excess)


@inline
def extrapolated(estimate: Vec, previous: Vec, momentum: float) -> Vec:
    """estimate growth^momentum, by the power's Padé approximant about 1. The growth is kept between ½ and 2."""
    grown = minimum(maximum(estimate, 0.5 * previous), 2 * previous)
    both = grown + previous
    lead = momentum * (grown - previous)
    return estimate * ((both + lead) / (both - lead))


@inline
def stepped(ahead: Vec, correction: Vec, scale: Vec, previous: Vec, momentum: float) -> tuple[Vec, Vec]:
    """The estimate ahead (1 + scale correction), and the point past it from which to take the next step."""
    estimate = maximum(ahead * (1 + scale * correction), LEAST_COUNT)
    return estimate, extrapolated(estimate, previous, momentum)


@kernel
def poisson_excess(
    blurred: Flat, counts: Flat, weights: Flat, signs: Flat, out: Flat, numbers: Flat, start: int, stop: int
) -> None:
    """The `excess_of` the counts over blurred + background. It is 0 where its sign is opposite to that in `signs`."""
    background = numbers[0]
    for i in range(start * CHUNK, min(stop * CHUNK, out.size), LANES):
        remaining = out.size - i
        model = load_some(blurred, i, remaining) + background
        excess = excess_of(model, load_some(counts, i, remaining), load_some(weights, i, remaining))
        if signs.size:
            excess = unless_bounded(excess, load_some(signs, i, remaining))
        store_some(out, i, remaining, excess)


@kernel
def multiplicative_step(
    ahead: Flat,
    correction: Flat,
    scale: Flat,
    previous: Flat,
    estimate: Flat,
    next_ahead: Flat,
    numbers: Flat,
    start: int,
    stop: int,
) -> None:
    """Write the two results of `stepped` to `estimate` and `next_ahead`."""
    momentum = numbers[0]
    for i in range(start * CHUNK, min(stop * CHUNK, ahead.size), LANES):
        remaining = ahead.size - i
        updated, further = stepped(
            load_some(ahead, i, remaining),
            load_some(correction, i, remaining),
            load_some(scale, i, remaining),
            load_some(previous, i, remaining),
            momentum,
        )
        store_some(estimate, i, remaining, updated)
        store_some(next_ahead, i, remaining, further)
