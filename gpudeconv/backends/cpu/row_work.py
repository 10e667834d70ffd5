"""What is done to `LANES` rows while they are in the cache: before the FFT, after it, or between two.

In scratch they lie in square tiles, so a row's pixel i, if it starts a vector, is at ``LANES * (row + i)``.
"""

from . import decimated_haar
from .pointwise import excess_of, stepped, unless_bounded
from .simd import LANES, Flat, load, load_some, routine, splat, store, store_some

# The modes, in an order that says which transforms they need.
READ = 0  # take a sum of images
SYNTHESISE = 1  # take the image of Haar coefficients
EXCESS = 2  # replace a blurred scene by its Poisson excess
WRITE = 3  # give an image
STEP = 4  # use the rows as the correction of a multiplicative step
ANALYSE = 5  # give Haar coefficients

TO_SPECTRUM = EXCESS
"""The last mode whose rows go to the spectrum."""
FROM_SPECTRUM = EXCESS
"""The first mode whose rows come from the spectrum."""

# How many images and how many scalars `run` takes, whatever its mode.
IMAGES = 5
NUMBERS = 3


@routine
def run(
    mode: int,
    images: tuple[Flat, ...],
    numbers: Flat,
    work: Flat,
    pixels_at: int,
    first_row: int,
    count: int,
    width: int,
) -> None:
    """Do a mode's work on `count` rows, which lie in scratch at `pixels_at`, and zero the rest of the `LANES` rows.

    The images and the numbers are, for

    - `READ`: one term or three, and their factors;
    - `WRITE`: the result and either two terms to add or none, and their factors, of which the first is ignored;
    - `EXCESS`: the counts, the weights, any ground and any signs, and the background;
    - `STEP`: the arrays of `multiplicative_step` but for the correction, and the momentum;
    - `SYNTHESISE`: the coefficients, and the count of levels;
    - `ANALYSE`: the arrays of `analyse_rows` and a place for each of its sums, and that count.
    """
    # What each of these holds depends on the mode.
    first, second, third, fourth, fifth = images
    number, second_factor, third_factor = numbers
    if mode == SYNTHESISE:
        decimated_haar.synthesise_rows(first, int(number), first_row, count, width, work, pixels_at)
    elif mode == ANALYSE:
        arrays = first, second, third
        sums = fourth
        sums[first_row // LANES] = decimated_haar.analyse_rows(
            arrays, int(number), first_row, count, width, work, pixels_at
        )
    else:
        for row in range(count):
            for i in range(0, width, LANES):
                at = (first_row + row) * width + i
                tile_at = pixels_at + LANES * (row + i)
                remaining = width - i
                if mode == READ:
                    value = number * load_some(first, at, remaining)
                    if second.size:
                        value = value + second_factor * load_some(second, at, remaining)
                        value = value + third_factor * load_some(third, at, remaining)
                    store(work, tile_at, value)
                elif mode == WRITE:
                    value = load(work, tile_at)
                    if second.size:
                        value = value + second_factor * load_some(second, at, remaining)
                        value = value + third_factor * load_some(third, at, remaining)
                    store_some(first, at, remaining, value)
                elif mode == EXCESS:
                    model = load(work, tile_at)
                    if third.size:
                        model = model + load_some(third, at, remaining)
                    counts = load_some(first, at, remaining)
                    weights = load_some(second, at, remaining)
                    excess = excess_of(model + number, counts, weights)
                    if fourth.size:
                        excess = unless_bounded(excess, load_some(fourth, at, remaining))
                    store(work, tile_at, excess)
                else:
                    ahead = load_some(first, at, remaining)
                    scale = load_some(second, at, remaining)
                    previous = load_some(third, at, remaining)
                    estimate, next_ahead = stepped(ahead, load(work, tile_at), scale, previous, number)
                    store_some(fourth, at, remaining, estimate)
                    store_some(fifth, at, remaining, next_ahead)
    for row in range(count, LANES):
        for i in range(0, width, LANES):
            store(work, pixels_at + LANES * (row + i), splat(work, 0))
