"""The orthogonal 2-D Haar transform of a few whole rows, in place in `row_work`'s tiles.

No cell reaches past those rows. Each level's low-pass band takes the left half of the upper row of each pair. The
coefficients lie as in a `Frame`, and `first_row` says where the rows lie in the image.
"""

from .simd import (
    LANES,
    TILE,
    Flat,
    Four,
    Vec,
    evens,
    inline,
    load,
    load_some,
    odds,
    prefetch,
    routine,
    splat,
    store,
    store_some,
    total,
    zip_first,
    zip_second,
)


@inline
def _transform_cell(a: Vec, b: Vec, c: Vec, d: Vec) -> Four:
    """From a 2 × 2 cell, row by row, to its low-pass value and its details across, down and diagonal; or back."""
    upper_sum = 0.5 * (a + b)
    upper_difference = 0.5 * (a - b)
    lower_sum = 0.5 * (c + d)
    lower_difference = 0.5 * (c - d)
    return (
        upper_sum + lower_sum,
        upper_difference + lower_difference,
        upper_sum - lower_sum,
        upper_difference - lower_difference,
    )


@inline
def _level_bands(size: int, level: int) -> tuple[int, int]:
    """Where a level's three details start among `size` coefficients, and the size of each."""
    return size - (size >> (2 * level)), size >> (2 * level + 2)


@inline
def _prefetch_details(w: Flat, at: int, band_size: int, ahead: int) -> None:
    """Fetch the three details that lie `ahead`, for the next rows."""
    for band in range(3):
        prefetch(w, at + band * band_size + ahead)


@inline
def _store_coefficients(arrays: tuple[Flat, ...], at: int, count: int, value: Vec) -> Vec:
    """Write value + diagonal w to `out`, and return its product with w."""
    out, coefficients, diagonal = arrays
    w = load_some(coefficients, at, count)
    value = value + load_some(diagonal, at, count) * w
    store_some(out, at, count, value)
    return w * value


@routine
def analyse_rows(
    arrays: tuple[Flat, ...], levels: int, first_row: int, count: int, width: int, work: Flat, pixels_at: int
) -> float:
    """Write the coefficients of `count` rows, plus diagonal w, and return the dot product of that with w.

    `arrays` holds the result, w and the diagonal.
    """
    out, _, _ = arrays
    products = splat(work, 0)
    for level in range(levels):
        level_at, band_size = _level_bands(out.size, level)
        band_width = width >> (level + 1)
        row_gap = LANES << level
        ahead = band_width * (LANES >> (level + 1))
        for row in range(count >> (level + 1)):
            upper = pixels_at + 2 * row * row_gap
            lower = upper + row_gap
            row_at = level_at + ((first_row >> (level + 1)) + row) * band_width
            for i in range(0, band_width, LANES):
                at = row_at + i
                remaining = band_width - i
                # Two vectors of the upper row, and two of the lower.
                a = load(work, upper + 2 * i * LANES)
                b = load(work, upper + 2 * i * LANES + TILE)
                c = load(work, lower + 2 * i * LANES)
                d = load(work, lower + 2 * i * LANES + TILE)
                for array in arrays:
                    _prefetch_details(array, at, band_size, ahead)
                low, across, down, diagonal = _transform_cell(evens(a, b), odds(a, b), evens(c, d), odds(c, d))
                products += _store_coefficients(arrays, at, remaining, across)
                products += _store_coefficients(arrays, at + band_size, remaining, down)
                products += _store_coefficients(arrays, at + 2 * band_size, remaining, diagonal)
                if level + 1 < levels:
                    store(work, upper + i * LANES, low)
                else:
                    products += _store_coefficients(arrays, at + 3 * band_size, remaining, low)
    return total(products, LANES)


@routine
def synthesise_rows(w: Flat, levels: int, first_row: int, count: int, width: int, work: Flat, pixels_at: int) -> None:
    """Fill `count` rows from the coefficients `w`.

    Each row goes from right to left, so that the low-pass band is read before it is overwritten.
    """
    for level in range(levels - 1, -1, -1):
        level_at, band_size = _level_bands(w.size, level)
        band_width = width >> (level + 1)
        row_gap = LANES << level
        ahead = band_width * (LANES >> (level + 1))
        for row in range(count >> (level + 1)):
            upper = pixels_at + 2 * row * row_gap
            lower = upper + row_gap
            row_at = level_at + ((first_row >> (level + 1)) + row) * band_width
            for i in range((band_width - 1) // LANES * LANES, -1, -LANES):
                at = row_at + i
                remaining = band_width - i
                _prefetch_details(w, at, band_size, ahead)
                low = (
                    load(work, upper + i * LANES) if level + 1 < levels else load_some(w, at + 3 * band_size, remaining)
                )
                across = load_some(w, at, remaining)
                down = load_some(w, at + band_size, remaining)
                diagonal = load_some(w, at + 2 * band_size, remaining)
                upper_left, upper_right, lower_left, lower_right = _transform_cell(low, across, down, diagonal)
                store(work, upper + 2 * i * LANES, zip_first(upper_left, upper_right))
                store(work, upper + 2 * i * LANES + TILE, zip_second(upper_left, upper_right))
                store(work, lower + 2 * i * LANES, zip_first(lower_left, lower_right))
                store(work, lower + 2 * i * LANES + TILE, zip_second(lower_left, lower_right))
