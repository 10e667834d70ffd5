"""A layer of a convolutional network, with its outputs in the lanes of each vector. `Layer` defines it.

A task is one row of the result. The rows that it reads are copied to scratch between zeros, so no later step minds the
borders. The sums of `_RUN` neighbouring pixels stay in registers, and each weight that is read serves them all.
"""

from .batching import kernel
from .simd import LANES, Flat, Four, Vec, broadcast, inline, load, maximum, store

_RUN = 8  # pixels


def padded_width(width: int, side: int, stride: int, dilation: int) -> int:
    """The pixels in a row of scratch, for a result that is `width` pixels wide."""
    return (width + _RUN) * stride + side * dilation


@inline
def _with_input(sums: Four, weights: Vec, work: Flat, at: int, step: int) -> Four:
    """Add one input of four pixels, which lie `step` values apart, to their sums."""
    first, second, third, fourth = sums
    return (
        first + weights * broadcast(work, at),
        second + weights * broadcast(work, at + step),
        third + weights * broadcast(work, at + 2 * step),
        fourth + weights * broadcast(work, at + 3 * step),
    )


@kernel
def convolved(
    x: Flat, weights: Flat, bias: Flat, out: Flat, sizes: tuple[int, ...], work: Flat, start: int, stop: int
) -> None:
    """`sizes` has the input's rows, columns and channels, the `padded_width`, and the layer's other fields in turn."""
    height, width, inputs, pitch, side, stride, dilation, margin, is_rectified, keeps_input = sizes
    outputs = bias.size
    out_width = width // stride
    row_size = width * inputs
    step = stride * inputs
    for row in range(start, stop):
        for tap_row in range(side):
            source = row * stride + tap_row * dilation - margin
            padded = work[tap_row * pitch * inputs : (tap_row + 1) * pitch * inputs]
            padded[:] = 0
            if 0 <= source < height:
                inside = padded[margin * inputs :]
                source_row = x[source * row_size :]
                for value in range(row_size):
                    inside[value] = source_row[value]

        for column in range(0, out_width, _RUN):
            for output in range(0, outputs, LANES):
                first_sum = load(bias, output)
                left = right = first_sum, first_sum, first_sum, first_sum
                for tap in range(side * side):
                    at = (tap // side * pitch + column * stride + tap % side * dilation) * inputs
                    for channel in range(inputs):
                        of_input = load(weights, (tap * inputs + channel) * outputs + output)
                        left = _with_input(left, of_input, work, at + channel, step)
                        right = _with_input(right, of_input, work, at + channel + 4 * step, step)
                for pixel, total in enumerate(left + right):
                    if column + pixel < out_width:
                        place = (row * out_width + column + pixel) * outputs + output
                        value = maximum(0, total) if is_rectified else total
                        store(out, place, value + load(x, place) if keeps_input else value)
