"""A real FFT over two or three axes in two kinds of pass, each with other work fused into it.

`rows` goes between images and spectra along all but the first axis, and `columns` along that one. Between them lies a
halfway spectrum of slots, each of `LANES` neighbouring columns, which a `Layout` places. Along the middle axis of a
volume its frequencies stay scrambled.
"""

import numpy as np

from ...arrays.types import Shape
from . import row_work
from .batching import kernel
from .butterflies import SLOT, Plan, get, put, transform
from .pointwise import load_complex, store_complex
from .simd import (
    LANES,
    TILE,
    Flat,
    Vec,
    broadcast,
    inline,
    load,
    load_some,
    prefetch,
    splat,
    store,
    total,
    transpose,
)

FORWARD, INVERSE, REAL_FILTER, COMPLEX_FILTER, ADJOINT_FILTER, DATA_STEP = range(6)
Layout = tuple[int, int, int]
"""The steps from slice to slice, which is 0 in a plane, from row to row, and between groups of columns."""
_AHEAD = 12  # rows; a column's cache lines are pages apart, where the hardware does not prefetch
_PIXELS = 2 * TILE  # scratch holds two tiles, and then the rows


def layout_of(shape: Shape) -> tuple[Layout, int]:
    """And the size. A plane's columns are contiguous, and a volume's slices. Uneven steps spread over the cache."""
    groups, rows = shape[-1] // 2 // LANES + 1, -(-shape[-2] // LANES) * LANES
    if len(shape) == 2:
        return (0, SLOT, (rows + 1) * SLOT), groups * (rows + 1) * SLOT
    groups += groups % 4 == 0
    plane = (rows * groups + 1) * SLOT
    return (plane, groups * SLOT, SLOT), shape[0] * plane


def scratch_size(width: int) -> int:
    return _PIXELS + (width // LANES + 2) * TILE


@inline
def _turn(work: Flat, width: int) -> None:
    """Put a row in each lane, or back. Its even pixels then count as real parts, and its odd ones as imaginary."""
    for at in range(_PIXELS, _PIXELS + width * LANES, TILE):
        transpose(work, at, LANES, work, at, LANES)


@inline
def _look_ahead(images: tuple[Flat, ...], at: int) -> None:
    """Fetch two values for each lane of each image, so that memory is read while there is arithmetic to do."""
    for image in images:
        if image.size:
            for line in range(0, SLOT, 16):
                prefetch(image, at + line)


@inline
def _unpacked(
    work: Flat, places: Flat, turns: Flat, spectrum: Flat, at: int, layout: Layout, images: tuple[Flat, ...], soon: int
) -> None:
    """From the transform of half the length to the rows' half spectra."""
    n, zero = places.size, splat(work, 0)
    for first in range(0, n + 1, LANES):
        for lane in range(LANES):
            k, real, imag = first + lane, zero, zero
            _look_ahead(images, soon + k * SLOT)
            if k <= n:
                ar, ai = get(work, _PIXELS + places[np.uintp(k if k < n else 0)] * SLOT)
                br, bi = get(work, _PIXELS + places[np.uintp(n - k if k else 0)] * SLOT)
                cos, sin, p, q = broadcast(turns, 2 * k), broadcast(turns, 2 * k + 1), ai + bi, br - ar
                real, imag = 0.5 * (ar + br + p * cos - q * sin), 0.5 * (ai - bi + p * sin + q * cos)
            store(work, lane * LANES, real)
            store(work, TILE + lane * LANES, imag)
        for part in range(2):
            transpose(work, part * TILE, LANES, spectrum, at + part * LANES, layout[1])
        at += layout[2]
        for row in range(LANES):
            prefetch(spectrum, at + layout[2] + row * layout[1])
            prefetch(spectrum, at + layout[2] + row * layout[1] + LANES)


@inline
def _packed(
    work: Flat, places: Flat, turns: Flat, spectrum: Flat, at: int, layout: Layout, count: int, scale: float,
    images: tuple[Flat, ...], soon: int,
) -> None:  # fmt: skip
    """The reverse, for `count` rows. Each low frequency waits in its slot for the high one that it pairs with."""
    n, zero = places.size, splat(work, 0)
    for first in range(0, n + 1, LANES):
        for row in range(count, LANES):
            put(spectrum, at + row * layout[1], zero, zero)
        for part in range(2):
            transpose(spectrum, at + part * LANES, layout[1], work, part * TILE, LANES)
        at += layout[2]
        for k in range(first, min(first + LANES, n + 1)):
            lane = k - first
            _look_ahead(images, soon + k * SLOT)
            prefetch(spectrum, at + layout[2] + lane * layout[1])
            prefetch(spectrum, at + layout[2] + lane * layout[1] + LANES)
            ar, ai = load(work, lane * LANES) * scale, load(work, TILE + lane * LANES) * scale
            own, other = (
                _PIXELS + places[np.uintp(k if k < n else 0)] * SLOT,
                _PIXELS + places[np.uintp(n - k if k else 0)] * SLOT,
            )
            if k == n:
                put(work, own, load(work, own) + ar, load(work, own) - ar)
            elif 2 * k < n:
                put(work, own, ar, ai)
            else:
                br, bi = get(work, other) if 2 * k > n else (ar, ai)
                cos, sin, p, q = broadcast(turns, 2 * k), broadcast(turns, 2 * k + 1), ar - br, ai + bi
                p, q = p * cos + q * sin, q * cos - p * sin
                put(work, own, ar + br - q, ai - bi + p)
                put(work, other, ar + br + q, bi - ai + p)


@kernel
def rows(
    spectrum: Flat, layout: Layout, height: int, scale: float, across: Plan, turns: Flat, down: Plan, mode: int,
    images: tuple[Flat, ...], numbers: Flat, work: Flat, start: int, stop: int,
) -> None:  # fmt: skip
    """Do what `row_work` has for a mode to the first `height` rows. A task is `LANES` of them, or a volume's slice.

    `across` is the plan for half the width, and `turns` are the twiddles of the whole.
    """
    width, pixels, slot = 2 * across[2].size, np.intp(_PIXELS), np.intp(SLOT)
    stride = 0 if mode in (row_work.SYNTHESISE, row_work.ANALYSE) else width  # coefficients do not lie as pixels do
    columns_end = (width // 2 // LANES + 1) * SLOT if layout[0] else 0
    for task in range(start, stop):
        origin, first, last = task * layout[0], 0, height
        if not layout[0]:
            first, last = task * LANES, min((task + 1) * LANES, height)
        for at in range(origin, origin + columns_end * (mode >= row_work.FROM_SPECTRUM), SLOT):
            transform(spectrum, at, layout[1], down, np.bool_(True))
        for row in range(first, last, LANES):
            at, count, own = origin + row * layout[1], min(LANES, height - row), row + task * height * (layout[0] > 0)
            if mode >= row_work.FROM_SPECTRUM:
                _packed(work, across[2], turns, spectrum, at, layout, count, scale, images, own * stride)
                transform(work, pixels, slot, across, np.bool_(True))
                _turn(work, width)
            row_work.run(mode, images, numbers, work, pixels, own, count, width)
            if mode <= row_work.TO_SPECTRUM:
                _turn(work, width)
                transform(work, pixels, slot, across, np.bool_(False))
                _unpacked(work, across[2], turns, spectrum, at, layout, images, (own + count) * stride)
        for at in range(origin, origin + columns_end * (mode <= row_work.TO_SPECTRUM), SLOT):
            transform(spectrum, at, layout[1], down, np.bool_(False))


@inline
def _fetch(spectrum: Flat, at: int, count: int, ahead: int) -> tuple[Vec, Vec]:
    for line in range(0, 3 * LANES, LANES):
        prefetch(spectrum, 2 * (at + ahead) + line)
    return load_complex(spectrum, at, count)


@inline
def _fetch_real(values: Flat, at: int, count: int, ahead: int) -> Vec:
    prefetch(values, at + ahead)
    prefetch(values, at + ahead + LANES)
    return load_some(values, at, count)


@kernel
def columns(
    spectrum: Flat, layout: Layout, kept: int, given: int, wanted: int, plan: Plan, middle: Flat, mode: int,
    response: Flat, observed: Flat, prior: Flat, weights: Flat, misfits: Flat, numbers: Flat,
    work: Flat, start: int, stop: int,
) -> None:  # fmt: skip
    """Transform the first axis, do a mode's work, and transform back. A task is a slot of each of its rows or slices.

    The operands are ordinary half spectra with rows of `kept` values. `response` is also what is written by `FORWARD`
    and read by `INVERSE`. `middle` has the places along a volume's middle axis. A data step leaves its misfit in parts.
    """
    places, (step, keep, ridge), zero = plan[2], numbers, splat(work, 0)
    n, groups, pitch = places.size, -(-kept // LANES), kept * middle.size
    ahead = 2 * LANES if layout[0] else _AHEAD * pitch
    for task in range(start, stop):
        row, column = task // groups, task % groups * LANES
        source, first, count = middle[row] * layout[1] + task % groups * layout[2], row * kept + column, kept - column
        slots, origin = (work, 0) if layout[0] else (spectrum, source)
        if mode != INVERSE:
            if layout[0]:
                later = middle[(task + 2) // groups % middle.size] * layout[1] + (task + 2) % groups * layout[2]
                for k in range(given):
                    prefetch(spectrum, later + k * layout[0])
                    prefetch(spectrum, later + k * layout[0] + LANES)
                    put(work, k * SLOT, *get(spectrum, source + k * layout[0]))
            for k in range(given, n):
                put(slots, origin + k * SLOT, zero, zero)
            transform(slots, origin, np.intp(SLOT), plan, np.bool_(False))
        energy = zero
        for k in range(n):
            at, place = first + k * pitch, origin + places[k] * SLOT
            real, imag = get(slots, place)
            if mode == FORWARD:
                for line in range(0, 3 * LANES, LANES):
                    prefetch(response, 2 * (at + ahead) + line)
                store_complex(response, at, count, real, imag)
                continue
            if mode == REAL_FILTER:
                factor = _fetch_real(response, at, count, ahead)
                put(slots, place, real * factor, imag * factor)
                continue
            hr, hi = _fetch(response, at, count, ahead)
            if mode == ADJOINT_FILTER:
                hi = 0 - hi
            br, bi = (hr, hi) if mode == INVERSE else (hr * real - hi * imag, hr * imag + hi * real)
            if mode == DATA_STEP:
                yr, yi = _fetch(observed, at, count, ahead)
                rr, ri = yr - br, yi - bi
                energy += rr * rr + ri * ri
                weight = splat(work, step)
                if prior.size:
                    weight = 1 / (hr * hr + hi * hi + weight * _fetch_real(prior, at, count, ahead) + ridge)
                br, bi = keep * real + weight * (hr * rr + hi * ri), keep * imag + weight * (hr * ri - hi * rr)
            put(slots, place, br, bi)
        if weights.size:
            misfits[task] = total(energy * load_some(weights, column, count), count)
        if mode != FORWARD:
            transform(slots, origin, np.intp(SLOT), plan, np.bool_(True))
            for k in range(wanted if layout[0] else 0):
                put(spectrum, source + k * layout[0], *get(work, k * SLOT))
