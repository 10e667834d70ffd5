"""The DFT of a few samples, as straight arithmetic on whatever stands for their real and imaginary parts.

`butterflies` runs it on `simd_ir.Term`, so that the arithmetic is written out as a kernel's code.
"""

from math import cos, gcd, pi, sin
from typing import Any, NamedTuple


class Complex(NamedTuple):
    """A sample. Its parts need only +, - and * with each other, and * with a float on the right."""

    real: Any
    imag: Any


def times(x: Complex, real: Any, imag: Any) -> Complex:
    """The product of a sample and real + i imag."""
    return Complex(x.real * real - x.imag * imag, x.real * imag + x.imag * real)


def dft(samples: list[Complex]) -> list[Complex]:
    """The unscaled forward transform."""
    n = len(samples)
    factors = [factor for factor in range(2, n) if n % factor == 0]
    if not factors:
        return _of_prime_length(samples)
    for factor in factors:
        if gcd(factor, n // factor) == 1:
            return _good_thomas(samples, factor, n // factor)
    factor = factors[len(factors) // 2]
    return _cooley_tukey(samples, factor, n // factor)


def _good_thomas(samples: list[Complex], height: int, width: int) -> list[Complex]:
    """The transform as a 2-D one with coprime sides, which needs no twiddles between its axes."""
    n = len(samples)
    columns = [dft([samples[(width * i + height * j) % n] for i in range(height)]) for j in range(width)]
    rows = [dft(list(row)) for row in zip(*columns)]
    return [rows[k % height][k % width] for k in range(n)]


def _cooley_tukey(samples: list[Complex], height: int, width: int) -> list[Complex]:
    """The transform as a 2-D one with any sides, and twiddles between its axes."""
    n = len(samples)
    columns = [dft(samples[j::width]) for j in range(width)]
    rows = [dft([_times_root(x, j * k, n) for j, x in enumerate(row)]) for k, row in enumerate(zip(*columns))]
    return [rows[k % height][k // height] for k in range(n)]


def _times_root(x: Complex, k: int, n: int) -> Complex:
    """x exp(-2πik/n), without a product where that factor is 1 or -i."""
    if k == 0:
        return x
    if 4 * k == n:
        return Complex(x.imag, -x.real)
    return times(x, cos(2 * pi * k / n), -sin(2 * pi * k / n))


def _of_prime_length(samples: list[Complex]) -> list[Complex]:
    """The transform by its definition, except that samples j and -j share their products.

    They meet the same cosine, and opposite sines.
    """
    n = len(samples)
    if n == 2:
        a, b = samples
        return [Complex(a.real + b.real, a.imag + b.imag), Complex(a.real - b.real, a.imag - b.imag)]
    first = samples[0]
    half = range(1, n // 2 + 1)
    real_sums = [samples[j].real + samples[-j].real for j in half]
    imag_sums = [samples[j].imag + samples[-j].imag for j in half]
    real_differences = [samples[j].real - samples[-j].real for j in half]
    imag_differences = [samples[j].imag - samples[-j].imag for j in half]

    def cosine_sum(start: Any, sums: list[Any], k: int) -> Any:
        return sum((value * cos(2 * pi * j * k / n) for j, value in zip(half, sums)), start)

    def sine_sum(differences: list[Any], k: int) -> Any:
        start, *rest = [value * sin(2 * pi * j * k / n) for j, value in zip(half, differences)]
        return sum(rest, start)

    result = list(samples)
    result[0] = Complex(sum(real_sums, first.real), sum(imag_sums, first.imag))
    for k in half:
        even = Complex(cosine_sum(first.real, real_sums, k), cosine_sum(first.imag, imag_sums, k))
        odd = Complex(sine_sum(real_differences, k), sine_sum(imag_differences, k))
        result[k] = Complex(even.real + odd.imag, even.imag - odd.real)
        result[-k] = Complex(even.real - odd.imag, even.imag + odd.real)
    return result
