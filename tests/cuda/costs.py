"""Print what each method and kernel costs a GPU, as the docs give it: ``python -m tests.cuda.costs``."""

import io
import re
import tempfile
from contextlib import closing
from math import prod
from typing import NamedTuple

import numpy as np

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.conformance import CHECKS, largest_error
from gpudeconv.backends.cuda.sources import COMPILE_OPTIONS, instance, kernel_files, source_of

from ..scenes import LOPSIDED, observe
from . import emulator, stand_in

SHAPE = (32, 64)
_NATURAL_STAGES = 10  # which come before the pass for compact light
ITERATIONS = {
    "auto, natural": {"method": "auto", "scene": "natural"},
    "auto, compact light": {"method": "auto", "scene": "stars"},
    "em": {"method": "em", "iterations": 4, "tol": 0},
    "boa": {"method": "boa", "iterations": 4, "tol": 0},
    "richardson_lucy": {"method": "richardson_lucy", "iterations": 4, "tol": 0},
    "igmm, one spin": {"method": "igmm", "iterations": 4, "tol": 0, "spins": 1},
}
WHOLE_CALLS = {name: {"method": name} for name in ("wiener", "forward", "cowpath")}


class Cost(NamedTuple):
    ffts: int
    launches: int  # beside cuFFT's
    images_moved: int  # by those launches, in reads and writes of one image
    host_waits: int


class _Enough(Exception):
    pass


def _between(before, after):
    spent = after - before
    images = round(spent["bytes moved"] / (4 * prod(SHAPE)))
    return Cost(spent["ffts"], spent["launches"], images, spent["host reads"] + spent["synchronisations"])


def cost_of(name):
    """The third iteration of a run, or the second call of a plan that does not iterate."""
    third = 3 + _NATURAL_STAGES * ("compact" in name)
    history, image = [], stand_in.asarray(np.float32(observe(SHAPE, LOPSIDED, 2, "periodic")[0]))

    def note(_):
        history.append(stand_in.counts.copy())
        if name in ITERATIONS and len(history) == third:
            raise _Enough

    options = {**ITERATIONS, **WHOLE_CALLS}[name]
    plan = gd.Deconvolver(LOPSIDED, boundary="periodic", progress=note, **options)
    try:
        plan.run(image)
    except _Enough:
        return _between(*history[-2:])
    before = stand_in.counts.copy()
    plan.run(image)
    return _between(before, stand_in.counts.copy())


def row_of(name):
    return f"| {name} | {' | '.join(map(str, cost_of(name)))} |"


def compiler_log(source, names, architecture, *options):
    """What NVRTC and ptxas say of some kernels."""
    from cupy.cuda import compiler

    options = (*COMPILE_OPTIONS, f"-arch=sm_{architecture}", "-ftz=true", "--ptxas-options=-v", *options)
    log = io.StringIO()
    compiler._NVRTCProgram(source, name_expressions=names, method="cubin").compile(options, log)
    return log.getvalue()


def registers(file, kernel, itemsize, architecture):
    return re.search(r"Used (\d+) reg", compiler_log(source_of(file), [instance(kernel, itemsize)], architecture))[1]


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(emulator.Emulator(emulator.build("fibres", folder))) as running,
        stand_in.installed(running),
    ):
        for name in (*ITERATIONS, *WHOLE_CALLS):
            print(row_of(name))
        for check in CHECKS:
            for dtype in (np.float32, np.float64):
                largest_error(backend_class("cupy")(dtype), check, SHAPE)
    for file, kernels in kernel_files().items():
        for kernel in kernels:
            cells = [", ".join(registers(file, kernel, size, sm) for sm in (80, 90, 120)) for size in (4, 8)]
            cells += [f"{stand_in.most_shared[instance(kernel, size)] / 1024:.3g}" for size in (4, 8)]
            print(f"| `{kernel}` |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
