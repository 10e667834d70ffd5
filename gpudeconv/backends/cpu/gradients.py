"""The pull of an image's strong gradients. Scratch holds three rows, with one wrapped value at each end."""

from .batching import kernel
from .simd import LANES, Flat, Vec, if_greater, inline, load, load_some, store, store_some


def scratch_size(width: int) -> int:
    """The values of scratch that `pull` needs."""
    return 3 * (width + 2 * LANES)


@inline
def _strong_gradient(here: Vec, below: Vec, right: Vec, threshold: float) -> tuple[Vec, Vec]:
    """The steps down and across from a pixel, or zeros unless their squared length is above the threshold."""
    down = below - here
    across = right - here
    energy = down * down + across * across
    return if_greater(energy, threshold, down, 0), if_greater(energy, threshold, across, 0)


@kernel
def pull(x: Flat, added: Flat, out: Flat, numbers: Flat, width: int, work: Flat, start: int, stop: int) -> None:
    """added + factor Dᵀg, where g is the strong part of the gradient Dx. A task is a row."""
    threshold, factor = numbers
    pitch = width + 2 * LANES
    for row in range(start, stop):
        for k in range(3):  # the row above, this one, and the one below
            source = (row + k - 1) * width % x.size
            target = k * pitch + 1
            for i in range(0, width, LANES):
                store(work, target + i, load_some(x, source + i, width - i))
            work[target - 1] = x[source + width - 1]
            work[target + width] = x[source]
        for i in range(0, width, LANES):
            at = pitch + 1 + i
            here = load(work, at)
            down, across = _strong_gradient(here, load(work, at + pitch), load(work, at + 1), threshold)
            from_above, _ = _strong_gradient(load(work, at - pitch), here, load(work, at - pitch + 1), threshold)
            _, from_left = _strong_gradient(load(work, at - 1), load(work, at + pitch - 1), here, threshold)
            out_at = row * width + i
            result = load_some(added, out_at, width - i) + factor * (from_above + from_left - down - across)
            store_some(out, out_at, width - i, result)
