"""Print what each method and kernel costs a GPU, as the docs give it: ``python -m tests.cuda.costs``."""

import io
import re
import tempfile
from contextlib import closing, suppress
from math import prod
from typing import NamedTuple

import numpy as np

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.conformance import CHECKS, largest_error
from gpudeconv.backends.cuda.sources import COMPILE_OPTIONS, instance, kernel_files, source_of

from ..scenes import LOPSIDED, observe
from . import emulator, runtime, stand_in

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
_TWENTY = {"iterations": 20, "tol": 0}
WARM_CALLS = {  # shape, whether the plan is frozen, options, and the most calls and waits that are allowed
    "a photograph": ((32, 40), False, {}, (30, 3)),
    "the same, frozen": ((32, 40), True, {}, (10, 2)),
    "a batch": ((3, 32, 40), False, {}, (60, 4)),
    "colour": ((32, 40, 3), False, {"channel_axis": -1}, (60, 4)),
    **{f"{name}, 20 iterations": ((2, 32, 40), False, {"method": name, **_TWENTY}, (60, 5)) for name in ("em", "boa")},
    **{name: ((2, 32, 40), False, {"method": name}, (60, 5)) for name in ("wiener", "forward", "cowpath")},
}


class Cost(NamedTuple):
    ffts: int
    launches: int  # beside cuFFT's
    images_moved: int  # by those launches, in reads and writes of one image


class _Enough(Exception):
    pass


def cost_of(name):
    """The third iteration of a run."""
    third = 3 + _NATURAL_STAGES * ("compact" in name)
    history, image = [], stand_in.asarray(np.float32(observe(SHAPE, LOPSIDED, 2, "periodic")[0]))

    def note(_):
        runtime.catch_up()
        history.append(stand_in.counts.copy())
        if len(history) == third:
            raise _Enough

    with suppress(_Enough):
        gd.Deconvolver(LOPSIDED, boundary="periodic", progress=note, **ITERATIONS[name]).run(image)
    spent = history[-1] - history[-2]
    return Cost(spent["ffts"], spent["launches"], round(spent["bytes moved"] / (4 * prod(SHAPE))))


def frames(shape):
    """Views of one photograph in 16 bits, or its colours."""
    seen = 1000 + 60 * observe((200, 200), LOPSIDED, 2)[0][60:, 100:]
    if shape[-1] == 3:
        tints = seen[: shape[0], : shape[1], None] * [1, 0.9, 0.8]
        return (tints + np.random.default_rng(0).integers(0, 400, shape)).astype(np.uint16)
    views = [seen[n:, n:][: shape[-2], : shape[-1]] for n in range(prod(shape[:-2]))]
    return np.reshape(views, shape).astype(np.uint16)


def spent_by(work):
    before = stand_in.counts.copy()
    work()
    return stand_in.counts - before


def warm_spending(shape, frozen, options):
    plan, image = gd.Deconvolver(LOPSIDED, **options), frames(shape)
    plan = plan.freeze(image) if frozen else plan
    plan.run(image), plan.run(image)
    return spent_by(lambda: plan.run(image))


def warm_cost_of(name):
    """Calls, waits and uploads by the host, and the kernels and FFTs in its graphs."""
    spent = warm_spending(*WARM_CALLS[name][:3])
    calls, waits = (
        spent["launches"] + spent["ffts"] + spent["graph launches"],
        spent["host reads"] + spent["synchronisations"],
    )
    return calls, waits, spent["uploads"], spent["replayed launches"], spent["replayed ffts"]


def row(name, cells):
    return f"| {name} | {' | '.join(map(str, cells))} |"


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
        for name in WARM_CALLS:
            print(row(name, warm_cost_of(name)))
        for name in ITERATIONS:
            print(row(name, cost_of(name)))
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
