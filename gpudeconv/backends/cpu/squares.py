"""The undecimated Haar transform of squares of four pixels, between rows of scratch."""

from .simd import Flat, Four, Vec, inline, load, store


@inline
def hadamard(a: Vec, b: Vec, c: Vec, d: Vec) -> Four:
    """From a square's corners, row by row, to its sum and its details along x, along y and along both; or back."""
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@inline
def square_at(work: Flat, upper: int, lower: int, gap: int) -> Four:
    """The `hadamard` of the squares between two scratch rows, whose left and right corners are `gap` apart."""
    return hadamard(load(work, upper), load(work, upper + gap), load(work, lower), load(work, lower + gap))


@inline
def give(work: Flat, at: int, pitch: int, level: Vec, along_x: Vec, along_y: Vec, along_xy: Vec) -> None:
    """Spread a square's four terms over its corners, in the four scratch rows from `at`.

    Two rows get all that the upper corners are given. The next two keep the lower ones' for the next row of squares.
    """
    upper_left, upper_right, lower_left, lower_right = hadamard(level, along_x, along_y, along_xy)
    store(work, at, load(work, at + 2 * pitch) + upper_left)
    store(work, at + pitch, load(work, at + 3 * pitch) + upper_right)
    store(work, at + 2 * pitch, lower_left)
    store(work, at + 3 * pitch, lower_right)


@inline
def received(work: Flat, at: int, pitch: int, gap: int) -> Vec:
    """What pixels got from `give`: as the right corners of the squares at `at`, and the left ones of those `gap` on."""
    return load(work, at + gap) + load(work, at + pitch)
