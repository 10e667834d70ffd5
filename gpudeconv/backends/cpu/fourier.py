"""The passes of a real FFT over two or three axes, with the spectral operation fused between the column passes.

Spectra are ordinary half spectra, seen as real numbers. A row task has a pair of real rows in each lane, and a
column task a complex column. `work` holds twice the transform's length in slots.
"""

import numpy as np

from .batching import kernel
from .butterflies import SLOT, Plan, get, put, transform
from .pointwise import load_complex, store_complex
from .simd import LANES, Flat, Vec, inline, load_some, prefetch, routine, splat, total, transpose

FORWARD, INVERSE, REAL_FILTER, COMPLEX_FILTER, ADJOINT_FILTER, DATA_STEP = range(6)
ROW_GROUP = 2 * LANES
_AHEAD = 12  # rows; a column's cache lines are pages apart, where the hardware does not prefetch


@routine
def _rows_to_lanes(rows: Flat, first: int, width: int, work: Flat, at: int, step: int) -> None:
    for column in range(0, width, LANES):
        column = min(column, width - LANES)  # a ragged last block overlaps the one before
        transpose(rows, first * width + column, width, work, at + column * step, step)


@routine
def _lanes_to_rows(work: Flat, at: int, step: int, rows: Flat, first: int, width: int) -> None:
    for column in range(0, width, LANES):
        column = min(column, width - LANES)
        transpose(work, at + column * step, step, rows, first * width + column, width)


@inline
def _end_row(stop: int, rows: int) -> int:
    """The last task takes the ragged rows too, as a group that overlaps its own."""
    return rows if stop == rows // ROW_GROUP else stop * ROW_GROUP


@kernel
def rows_forward(image: Flat, spectrum: Flat, rows: int, plan: Plan, work: Flat, start: int, stop: int) -> None:
    radices, twiddles, places = plan
    n, kept = places.size, places.size // 2 + 1
    upper, lower = n * SLOT, (n + kept) * SLOT
    for row in range(start * ROW_GROUP, _end_row(stop, rows), ROW_GROUP):
        row = min(row, rows - ROW_GROUP)
        for half in range(0, ROW_GROUP, LANES):
            _rows_to_lanes(image, row + half, n, work, half, SLOT)
        transform(work, np.intp(0), radices, twiddles)
        for k in range(kept):
            ar, ai = get(work, places[k])
            br, bi = get(work, places[n - k if k else 0])
            put(work, upper + k * SLOT, 0.5 * (ar + br), 0.5 * (ai - bi))
            put(work, lower + k * SLOT, 0.5 * (ai + bi), 0.5 * (br - ar))
        _lanes_to_rows(work, upper, LANES, spectrum, row, 2 * kept)
        _lanes_to_rows(work, lower, LANES, spectrum, row + LANES, 2 * kept)


@kernel
def rows_inverse(spectrum: Flat, image: Flat, rows: int, plan: Plan, work: Flat, start: int, stop: int) -> None:
    radices, twiddles, places = plan
    n, kept = places.size, places.size // 2 + 1
    upper, lower, scale = n * SLOT, (n + kept) * SLOT, 1 / image.size
    for row in range(start * ROW_GROUP, _end_row(stop, rows), ROW_GROUP):
        row = min(row, rows - ROW_GROUP)
        _rows_to_lanes(spectrum, row, 2 * kept, work, upper, LANES)
        _rows_to_lanes(spectrum, row + LANES, 2 * kept, work, lower, LANES)
        for k in range(kept):
            ar, ai = get(work, upper + k * SLOT)
            br, bi = get(work, lower + k * SLOT)
            if k == 0 or 2 * k == n:
                put(work, k * SLOT, br, ar)
            else:
                put(work, k * SLOT, ai + br, ar - bi)
                put(work, (n - k) * SLOT, br - ai, ar + bi)
        transform(work, np.intp(0), radices, twiddles)
        for k in range(n):
            imag, real = get(work, places[k])
            put(work, upper + k * SLOT, real * scale, imag * scale)
        for half in range(0, ROW_GROUP, LANES):
            _lanes_to_rows(work, upper + half, SLOT, image, row + half, n)


@inline
def _fetch(spectrum: Flat, at: int, count: int, pitch: int) -> tuple[Vec, Vec]:
    for line in range(0, 3 * LANES, LANES):
        prefetch(spectrum, 2 * (at + _AHEAD * pitch) + line)
    return load_complex(spectrum, at, count)


@inline
def _fetch_real(values: Flat, at: int, count: int, pitch: int) -> Vec:
    prefetch(values, at + _AHEAD * pitch)
    prefetch(values, at + _AHEAD * pitch + LANES)
    return load_some(values, at, count)


@kernel
def columns(
    source: Flat, target: Flat, pitch: int, mode: int,
    response: Flat, observed: Flat, prior: Flat, weights: Flat, misfits: Flat, numbers: Flat,
    plan: Plan, work: Flat, start: int, stop: int,
) -> None:  # fmt: skip
    """Transform the middle axis of spectra shaped (outer, n, pitch), and leave a data step's misfit in parts."""
    (radices, twiddles, places), (step, keep, ridge) = plan, numbers
    n, groups, second = places.size, -(-pitch // LANES), places.size * SLOT
    for task in range(start, stop):
        column = task % groups * LANES
        first, count = task // groups * n * pitch + column, pitch - column
        for k in range(n):
            real, imag = _fetch(source, first + k * pitch, count, pitch)
            if mode == INVERSE:
                put(work, second + k * SLOT, imag, real)
            else:
                put(work, k * SLOT, real, imag)
        if mode != INVERSE:
            transform(work, np.intp(0), radices, twiddles)
        if mode >= REAL_FILTER:
            energy = splat(work, 0)
            for k in range(n):
                at = first + k * pitch
                real, imag = get(work, places[k])
                if mode == REAL_FILTER:
                    factor = _fetch_real(response, at, count, pitch)
                    put(work, second + k * SLOT, imag * factor, real * factor)
                    continue
                hr, hi = _fetch(response, at, count, pitch)
                if mode == ADJOINT_FILTER:
                    hi = 0 - hi
                br, bi = hr * real - hi * imag, hr * imag + hi * real
                if mode == DATA_STEP:
                    yr, yi = _fetch(observed, at, count, pitch)
                    rr, ri = yr - br, yi - bi
                    energy += rr * rr + ri * ri
                    weight = splat(work, step)
                    if prior.size:
                        weight = 1 / (hr * hr + hi * hi + weight * _fetch_real(prior, at, count, pitch) + ridge)
                    br, bi = keep * real + weight * (hr * rr + hi * ri), keep * imag + weight * (hr * ri - hi * rr)
                put(work, second + k * SLOT, bi, br)
            if weights.size:
                misfits[task] = total(energy * load_some(weights, column, count), count)
        if mode != FORWARD:
            transform(work, n, radices, twiddles)
        for k in range(n):
            if mode == FORWARD:
                real, imag = get(work, places[k])
            else:
                imag, real = get(work, second + places[k])
            at = first + k * pitch
            for line in range(0, 3 * LANES, LANES):
                prefetch(target, 2 * (at + _AHEAD * pitch) + line)
            store_complex(target, at, count, real, imag)
