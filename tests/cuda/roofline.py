"""Estimate a warm call's time on a GPU from what it moves and computes: ``python -m tests.cuda.roofline``."""

import tempfile
from contextlib import closing

import numpy as np

import gpudeconv as gd
from gpudeconv.cli.throughput import aerial_case

from . import costs, emulator, stand_in

SHAPE = (1024, 1024)
# Memory and the bus to the host in GB/s, and float32 lanes times the clock in billions a second.
GPUS = {"T4": (320, 12, 4050), "A100": (1555, 25, 9750), "RTX 4090": (1008, 25, 41300), "H100": (3350, 50, 33500)}
METHODS = {
    "auto": {},
    "em, 20 iterations": {"method": "em", "iterations": 20, "tol": 0},
    "wiener": {"method": "wiener"},
}
NODE_SECONDS = 1.5e-6
ONE_BLOCK_RATE = 28e9  # bytes a second through one block of CuPy's reductions, as measured in cupy/cupy#8092
FFT_PASSES = 4  # a read and a write along each axis
# For a pixel, from a thread's instructions in the disassembly for sm_80, and the pixels that a block keeps.
INSTRUCTIONS = {"shrink_blocks<float>": (4 * 2116 + 500) * 256 / (28 * 60)}


def milliseconds(spent, pixels_by_kernel, gpu):
    """On the device, with nothing overlapped; and for the slower direction of the copies."""
    memory, bus, lanes = (1e9 * own for own in GPUS[gpu])
    moved = spent["bytes moved"] + spent["replayed bytes moved"] + FFT_PASSES * spent["fft bytes"]
    nodes = spent["launches"] + spent["replayed launches"] + 2 * spent["replayed ffts"]
    computed = sum(count * pixels_by_kernel[name] for name, count in INSTRUCTIONS.items())
    on_one_block = spent["bytes on one block"] / ONE_BLOCK_RATE
    seconds = moved / memory + computed / lanes + nodes * NODE_SECONDS + on_one_block
    return 1e3 * seconds, 4e3 * np.prod(SHAPE) / bus, moved


def main():
    image, psf, _ = aerial_case(SHAPE)
    image = (100 * image).clip(0).astype(np.uint16)
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(emulator.Emulator(emulator.build("fibres", folder))) as running,
        stand_in.installed(running),
    ):
        for name, options in METHODS.items():
            plan = gd.Deconvolver(psf, **options)
            plan.run(image), plan.run(image)
            before, traffic = stand_in.counts.copy(), stand_in.traffic.copy()
            iterations = plan.run(image).iterations
            spent, grid = stand_in.counts - before, plan._options.method.grid_axes(SHAPE, psf.shape, "open")
            pixels = iterations * np.prod([axis.length for axis in grid])
            by_kernel = {own: pixels * (own in stand_in.traffic - traffic) for own in INSTRUCTIONS}
            times = [milliseconds(spent, by_kernel, gpu) for gpu in GPUS]
            print(costs.row(name, [f"{times[0][2] / 1e9:.1f}", *(f"{own[0]:.1f}" for own in times)]), flush=True)
    print(costs.row("the copies", ["", *(f"{own[1]:.2f}" for own in times)]))


if __name__ == "__main__":
    main()
