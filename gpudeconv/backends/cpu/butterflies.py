"""Several complex FFTs at once, one in each lane, in place, by decimation in frequency.

Sample j has its real parts at ``SLOT * j`` and its imaginary parts at ``SLOT * j + LANES``. An inverse transform
is a forward one with the two parts swapped before and after.
"""

from functools import lru_cache

import numpy as np

from .simd import LANES, Flat, Vec, inline, load, routine, store

SLOT = 2 * LANES
_FITS_L1 = 160  # samples
Plan = tuple[Flat, Flat, Flat]
"""The radices; exp(-2πik/n), real and imaginary parts in turn; and where each frequency's slot starts afterwards."""


@lru_cache(maxsize=64)
def plan_for(length: int, dtype: np.dtype) -> Plan | None:
    """The plan for a length whose prime factors are 2, 3 and 5, else None."""
    radices, rest = [], length
    for radix in (5, 3, 4, 2):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest != 1:
        return None
    frequency, places, size = np.arange(length), np.zeros(length, np.intp), length
    for radix in radices:
        size //= radix
        places += frequency % radix * size
        frequency = frequency // radix
    twiddles = np.exp(-2j * np.pi * np.arange(length) / length).view(np.float64).astype(dtype)
    return np.array(radices, np.intp), twiddles, places * SLOT


@inline
def get(work: Flat, at: int) -> tuple[Vec, Vec]:
    return load(work, at), load(work, at + LANES)


@inline
def put(work: Flat, at: int, real: Vec, imag: Vec) -> None:
    store(work, at, real)
    store(work, at + LANES, imag)


@inline
def _put_turned(work: Flat, at: int, real: Vec, imag: Vec, twiddles: Flat, turn: int) -> None:
    cos, sin = twiddles[np.uintp(turn)], twiddles[np.uintp(turn + 1)]
    put(work, at, real * cos - imag * sin, real * sin + imag * cos)


@inline
def _radix2(work: Flat, at: int, gap: int, twiddles: Flat, turn: int) -> None:
    ar, ai = get(work, at)
    br, bi = get(work, at + gap)
    put(work, at, ar + br, ai + bi)
    put(work, at + gap, ar - br, ai - bi)  # only ever the last stage, where no twiddle remains


@inline
def _radix3(work: Flat, at: int, gap: int, twiddles: Flat, turn: int) -> None:
    ar, ai = get(work, at)
    br, bi = get(work, at + gap)
    cr, ci = get(work, at + 2 * gap)
    sr, si = br + cr, bi + ci
    dr, di = (br - cr) * 0.8660254037844386, (bi - ci) * 0.8660254037844386
    mr, mi = ar - 0.5 * sr, ai - 0.5 * si
    put(work, at, ar + sr, ai + si)
    _put_turned(work, at + gap, mr + di, mi - dr, twiddles, turn)
    _put_turned(work, at + 2 * gap, mr - di, mi + dr, twiddles, 2 * turn)


@inline
def _radix4(work: Flat, at: int, gap: int, twiddles: Flat, turn: int) -> None:
    ar, ai = get(work, at)
    br, bi = get(work, at + gap)
    cr, ci = get(work, at + 2 * gap)
    dr, di = get(work, at + 3 * gap)
    pr, pi, qr, qi = ar + cr, ai + ci, ar - cr, ai - ci
    sr, si, tr, ti = br + dr, bi + di, br - dr, bi - di
    put(work, at, pr + sr, pi + si)
    if turn == 0:
        put(work, at + gap, qr + ti, qi - tr)
        put(work, at + 2 * gap, pr - sr, pi - si)
        put(work, at + 3 * gap, qr - ti, qi + tr)
    else:
        _put_turned(work, at + gap, qr + ti, qi - tr, twiddles, turn)
        _put_turned(work, at + 2 * gap, pr - sr, pi - si, twiddles, 2 * turn)
        _put_turned(work, at + 3 * gap, qr - ti, qi + tr, twiddles, 3 * turn)


@inline
def _radix5(work: Flat, at: int, gap: int, twiddles: Flat, turn: int) -> None:
    cos1, cos2, sin1, sin2 = 0.30901699437494745, -0.8090169943749475, 0.9510565162951535, 0.5877852522924731
    ar, ai = get(work, at)
    br, bi = get(work, at + gap)
    cr, ci = get(work, at + 2 * gap)
    dr, di = get(work, at + 3 * gap)
    er, ei = get(work, at + 4 * gap)
    pr, pi, qr, qi = br + er, bi + ei, cr + dr, ci + di
    sr, si, tr, ti = br - er, bi - ei, cr - dr, ci - di
    put(work, at, ar + pr + qr, ai + pi + qi)
    mr, mi = ar + cos1 * pr + cos2 * qr, ai + cos1 * pi + cos2 * qi
    nr, ni = sin1 * sr + sin2 * tr, sin1 * si + sin2 * ti
    _put_turned(work, at + gap, mr + ni, mi - nr, twiddles, turn)
    _put_turned(work, at + 4 * gap, mr - ni, mi + nr, twiddles, 4 * turn)
    mr, mi = ar + cos2 * pr + cos1 * qr, ai + cos2 * pi + cos1 * qi
    nr, ni = sin2 * sr - sin1 * tr, sin2 * si - sin1 * ti
    _put_turned(work, at + 2 * gap, mr + ni, mi - nr, twiddles, 2 * turn)
    _put_turned(work, at + 3 * gap, mr - ni, mi + nr, twiddles, 3 * turn)


@routine
def _stage(work: Flat, first: int, count: int, size: int, radix: int, twiddles: Flat) -> None:
    """One stage of the transforms of `size` samples that make up `count` samples from `first`."""
    part = size // radix
    gap, step = part * SLOT, twiddles.size // size
    block, end = first * SLOT, (first + count) * SLOT
    while block < end:
        if radix == 4:
            for j in range(part):
                _radix4(work, block + j * SLOT, gap, twiddles, j * step)
        elif radix == 2:
            _radix2(work, block, gap, twiddles, step)
        elif radix == 3:
            for j in range(part):
                _radix3(work, block + j * SLOT, gap, twiddles, j * step)
        else:
            for j in range(part):
                _radix5(work, block + j * SLOT, gap, twiddles, j * step)
        block += size * SLOT


@routine
def transform(work: Flat, first: int, radices: Flat, twiddles: Flat) -> None:
    """Transform the samples from slot `first` on. The late stages run block by block, inside the L1 cache."""
    length = size = twiddles.size // 2
    done = 0
    while size > _FITS_L1:
        _stage(work, first, length, size, radices[done], twiddles)
        size //= radices[done]
        done += 1
    for block in range(first, first + length, size):
        inner = size
        for stage in range(done, radices.size):
            _stage(work, block, size, inner, radices[stage], twiddles)
            inner //= radices[stage]
