"""A real FFT over two or three axes in two kinds of pass, each with other work fused into it.

`rows` goes between images and spectra along all but the first axis, and `columns` along that one. Between them lies a
halfway spectrum of slots, each of `LANES` neighbouring columns, which a `Layout` places. Along the middle axis of a
volume its frequencies stay scrambled. Each pass reads and writes the halfway spectrum at most once.
"""

from typing import TypeAlias

import numpy as np

from ...arrays.types import Shape
from . import row_work
from .batching import kernel
from .butterflies import SLOT, Plan, load_slot, store_slot, transform
from .pointwise import load_complex, store_complex
from .simd import LANES, TILE, Flat, Vec, broadcast, inline, load, load_some, prefetch, splat, store, total, transpose

# What `columns` does with the whole spectrum.
FORWARD = 0  # write it to `response`, and do not transform back
INVERSE = 1  # read it from `response`, without a forward transform
REAL_FILTER = 2  # multiply it by `response`
COMPLEX_FILTER = 3
ADJOINT_FILTER = 4  # multiply it by the conjugate of `response`
DATA_STEP = 5  # `Backend.data_step`, with `response` as the transfer function

# How many half spectra and how many scalars `columns` takes, whatever its mode.
OPERANDS = 4
NUMBERS = 3

Layout: TypeAlias = tuple[int, int, int]
"""The steps in a halfway spectrum: between slices (0 in an image), between rows, and between groups of columns."""

_PREFETCH_ROWS = 12  # a column's cache lines are pages apart, where the hardware does not prefetch
_CACHE_LINE = 16  # float32 values
_PIXELS = 2 * TILE  # the scratch of `rows` holds a tile of real parts, one of imaginary parts, and from here the rows


def layout_of(shape: Shape) -> tuple[Layout, int]:
    """The layout of a plane's halfway spectrum, and the number of values that it takes.

    An image's columns are contiguous, and a volume's slices are. The steps are padded to be uneven, so that they
    spread over the cache's sets.
    """
    groups = shape[-1] // 2 // LANES + 1
    height = -(-shape[-2] // LANES) * LANES
    if len(shape) == 2:
        group_step = (height + 1) * SLOT
        return (0, SLOT, group_step), groups * group_step
    if groups % 4 == 0:
        groups += 1
    slice_step = (height * groups + 1) * SLOT
    return (slice_step, groups * SLOT, SLOT), shape[0] * slice_step


def scratch_size(width: int) -> int:
    """The values of scratch that `rows` needs."""
    return _PIXELS + (width // LANES + 2) * TILE


@inline
def _transpose_tiles(work: Flat, width: int) -> None:
    """Put a row in each lane, or back. Its even pixels then count as real parts, and its odd ones as imaginary."""
    for at in range(_PIXELS, _PIXELS + width * LANES, TILE):
        transpose(work, at, LANES, work, at, LANES)


@inline
def _prefetch_images(images: tuple[Flat, ...], at: int) -> None:
    """Fetch two values for each lane of each image, so that memory is read while there is arithmetic to do."""
    for image in images:
        if image.size:
            for line in range(0, SLOT, _CACHE_LINE):
                prefetch(image, at + line)


@inline
def _slot_of(places: Flat, k: int) -> int:
    """Where frequency k of the half-length transform lies in scratch. Unsigned, the index needs no test of its sign."""
    return _PIXELS + places[np.uintp(k)] * SLOT


@inline
def _unpack_spectra(
    work: Flat,
    places: Flat,
    twiddles: Flat,
    spectrum: Flat,
    at: int,
    layout: Layout,
    images: tuple[Flat, ...],
    prefetch_at: int,
) -> None:
    """Turn the rows' complex transforms of half the length into their half spectra, and store those from `at`.

    Frequency k comes from the samples a at k and b at n - k.
    """
    _, row_step, group_step = layout
    n = places.size
    zero = splat(work, 0)
    for first in range(0, n + 1, LANES):
        for lane in range(LANES):
            k = first + lane
            real = imag = zero
            _prefetch_images(images, prefetch_at + k * SLOT)
            if k <= n:
                a_real, a_imag = load_slot(work, _slot_of(places, k if k < n else 0))
                b_real, b_imag = load_slot(work, _slot_of(places, n - k if k else 0))
                cos = broadcast(twiddles, 2 * k)
                sin = broadcast(twiddles, 2 * k + 1)
                odd_real = a_imag + b_imag  # twice the spectrum of the odd pixels
                odd_imag = b_real - a_real
                real = 0.5 * (a_real + b_real + odd_real * cos - odd_imag * sin)
                imag = 0.5 * (a_imag - b_imag + odd_real * sin + odd_imag * cos)
            store(work, lane * LANES, real)
            store(work, TILE + lane * LANES, imag)
        for part in range(2):
            transpose(work, part * TILE, LANES, spectrum, at + part * LANES, row_step)
        at += group_step
        for row in range(LANES):
            prefetch(spectrum, at + group_step + row * row_step)
            prefetch(spectrum, at + group_step + row * row_step + LANES)


@inline
def _pack_spectra(
    work: Flat,
    places: Flat,
    twiddles: Flat,
    spectrum: Flat,
    at: int,
    layout: Layout,
    count: int,
    scale: float,
    images: tuple[Flat, ...],
    prefetch_at: int,
) -> None:
    """The reverse of `_unpack_spectra`, for `count` rows, times `scale`.

    Each low frequency waits in its slot for the high one that it pairs with.
    """
    _, row_step, group_step = layout
    n = places.size
    zero = splat(work, 0)
    for first in range(0, n + 1, LANES):
        for row in range(count, LANES):
            store_slot(spectrum, at + row * row_step, zero, zero)
        for part in range(2):
            transpose(spectrum, at + part * LANES, row_step, work, part * TILE, LANES)
        at += group_step
        for k in range(first, min(first + LANES, n + 1)):
            lane = k - first
            _prefetch_images(images, prefetch_at + k * SLOT)
            prefetch(spectrum, at + group_step + lane * row_step)
            prefetch(spectrum, at + group_step + lane * row_step + LANES)
            a_real = load(work, lane * LANES) * scale
            a_imag = load(work, TILE + lane * LANES) * scale
            slot = _slot_of(places, k if k < n else 0)
            partner = _slot_of(places, n - k if k else 0)
            if k == n:  # the frequencies 0 and n are real, and share a slot
                store_slot(work, slot, load(work, slot) + a_real, load(work, slot) - a_real)
            elif 2 * k < n:
                store_slot(work, slot, a_real, a_imag)
            else:
                b_real, b_imag = load_slot(work, partner) if 2 * k > n else (a_real, a_imag)
                cos = broadcast(twiddles, 2 * k)
                sin = broadcast(twiddles, 2 * k + 1)
                difference_real = a_real - b_real
                difference_imag = a_imag + b_imag
                odd_real = difference_real * cos + difference_imag * sin
                odd_imag = difference_imag * cos - difference_real * sin
                store_slot(work, slot, a_real + b_real - odd_imag, a_imag - b_imag + odd_real)
                store_slot(work, partner, a_real + b_real + odd_imag, b_imag - a_imag + odd_real)


@kernel
def rows(
    spectrum: Flat,
    layout: Layout,
    height: int,
    scale: float,
    half_width_plan: Plan,
    width_twiddles: Flat,
    vertical_plan: Plan,
    mode: int,
    images: tuple[Flat, ...],
    numbers: Flat,
    work: Flat,
    start: int,
    stop: int,
) -> None:
    """Do what `row_work` has for a mode to the first `height` rows, with the transforms that it needs on either side.

    A task is `LANES` rows of an image, or a volume's slice, which is also transformed vertically. The inverse transform
    is multiplied by `scale`.
    """
    slice_step, row_step, _ = layout
    _, _, places = half_width_plan
    width = 2 * places.size
    pixels_at = np.intp(_PIXELS)
    slot = np.intp(SLOT)
    from_spectrum = mode >= row_work.FROM_SPECTRUM
    to_spectrum = mode <= row_work.TO_SPECTRUM
    # Coefficients do not lie as pixels do, so there is no use in prefetching them by rows.
    prefetch_pitch = 0 if mode in (row_work.SYNTHESISE, row_work.ANALYSE) else width
    slice_width = (width // 2 // LANES + 1) * SLOT if slice_step else 0
    for task in range(start, stop):
        origin = task * slice_step
        if slice_step:
            first_row = 0
            stop_row = height
            rows_before = task * height
        else:
            first_row = task * LANES
            stop_row = min((task + 1) * LANES, height)
            rows_before = 0
        if from_spectrum:
            for at in range(origin, origin + slice_width, SLOT):
                transform(spectrum, at, row_step, vertical_plan, np.bool_(True))
        for row in range(first_row, stop_row, LANES):
            at = origin + row * row_step
            count = min(LANES, height - row)
            image_row = rows_before + row
            if from_spectrum:
                these_rows = image_row * prefetch_pitch
                _pack_spectra(work, places, width_twiddles, spectrum, at, layout, count, scale, images, these_rows)
                transform(work, pixels_at, slot, half_width_plan, np.bool_(True))
                _transpose_tiles(work, width)
            row_work.run(mode, images, numbers, work, pixels_at, image_row, count, width)
            if to_spectrum:
                next_rows = (image_row + count) * prefetch_pitch
                _transpose_tiles(work, width)
                transform(work, pixels_at, slot, half_width_plan, np.bool_(False))
                _unpack_spectra(work, places, width_twiddles, spectrum, at, layout, images, next_rows)
        if to_spectrum:
            for at in range(origin, origin + slice_width, SLOT):
                transform(spectrum, at, row_step, vertical_plan, np.bool_(False))


@inline
def _fetch_complex(spectrum: Flat, at: int, count: int, ahead: int) -> tuple[Vec, Vec]:
    """`load_complex`, with a prefetch of the values `ahead`."""
    for line in range(0, 3 * LANES, LANES):
        prefetch(spectrum, 2 * (at + ahead) + line)
    return load_complex(spectrum, at, count)


@inline
def _fetch_real(values: Flat, at: int, count: int, ahead: int) -> Vec:
    """`load_some`, with a prefetch of the values `ahead`."""
    prefetch(values, at + ahead)
    prefetch(values, at + ahead + LANES)
    return load_some(values, at, count)


@kernel
def columns(
    spectrum: Flat,
    layout: Layout,
    width: int,
    pitch: int,
    given: int,
    wanted: int,
    plan: Plan,
    middle_places: Flat,
    mode: int,
    response: Flat,
    observed: Flat,
    prior: Flat,
    weights: Flat,
    misfits: Flat,
    numbers: Flat,
    work: Flat,
    start: int,
    stop: int,
) -> None:
    """Transform the first axis, do a mode's work, and transform back. A task is one slot of each row or slice.

    An image's slots are transformed where they lie, and a volume's are gathered into scratch. The input counts as zero
    past the first `given` places along the axis, and only the first `wanted` of the result need be right.

    `response`, `observed` and `prior` are ordinary half spectra, with rows of `width` values and a step of `pitch`
    along the first axis. If there are `weights`, one for each column, a data step leaves each task's part of its
    misfit in `misfits`.
    """
    slice_step, row_step, group_step = layout
    _, _, places = plan
    step, keep, ridge = numbers
    zero = splat(work, 0)
    length = places.size
    groups = -(-width // LANES)
    ahead = 2 * LANES if slice_step else _PREFETCH_ROWS * pitch
    for task in range(start, stop):
        row = task // groups
        group = task % groups
        column = group * LANES
        count = width - column
        spectrum_at = middle_places[row] * row_step + group * group_step
        slots = work if slice_step else spectrum
        origin = 0 if slice_step else spectrum_at

        if mode != INVERSE:
            if slice_step:
                later_task = task + 2
                later_row = later_task // groups % middle_places.size
                later_at = middle_places[later_row] * row_step + later_task % groups * group_step
                for k in range(given):
                    prefetch(spectrum, later_at + k * slice_step)
                    prefetch(spectrum, later_at + k * slice_step + LANES)
                    store_slot(work, k * SLOT, *load_slot(spectrum, spectrum_at + k * slice_step))
            for k in range(given, length):
                store_slot(slots, origin + k * SLOT, zero, zero)
            transform(slots, origin, np.intp(SLOT), plan, np.bool_(False))

        energy = zero
        for k in range(length):
            at = row * width + column + k * pitch
            slot = origin + places[k] * SLOT
            x_real, x_imag = load_slot(slots, slot)
            if mode == FORWARD:
                for line in range(0, 3 * LANES, LANES):
                    prefetch(response, 2 * (at + ahead) + line)
                store_complex(response, at, count, x_real, x_imag)
                continue
            if mode == REAL_FILTER:
                factor = _fetch_real(response, at, count, ahead)
                store_slot(slots, slot, x_real * factor, x_imag * factor)
                continue
            h_real, h_imag = _fetch_complex(response, at, count, ahead)
            if mode == ADJOINT_FILTER:
                h_imag = 0 - h_imag
            if mode == INVERSE:
                real = h_real
                imag = h_imag
            else:
                real = h_real * x_real - h_imag * x_imag
                imag = h_real * x_imag + h_imag * x_real
            if mode == DATA_STEP:
                y_real, y_imag = _fetch_complex(observed, at, count, ahead)
                residual_real = y_real - real
                residual_imag = y_imag - imag
                energy += residual_real * residual_real + residual_imag * residual_imag
                weight = splat(work, step)
                if prior.size:
                    gain = h_real * h_real + h_imag * h_imag
                    weight = 1 / (gain + weight * _fetch_real(prior, at, count, ahead) + ridge)
                real = keep * x_real + weight * (h_real * residual_real + h_imag * residual_imag)
                imag = keep * x_imag + weight * (h_real * residual_imag - h_imag * residual_real)
            store_slot(slots, slot, real, imag)
        if weights.size:
            misfits[task] = total(energy * load_some(weights, column, count), count)

        if mode != FORWARD:
            transform(slots, origin, np.intp(SLOT), plan, np.bool_(True))
            if slice_step:
                for k in range(wanted):
                    store_slot(spectrum, spectrum_at + k * slice_step, *load_slot(work, k * SLOT))
