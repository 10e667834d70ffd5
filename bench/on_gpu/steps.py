"""The steps, and what they report."""

from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
MOST_SECONDS = 530
"""For the whole command, so that it ends within nine minutes even if every step hangs."""


class Step(NamedTuple):
    name: str
    function: str  # module:name in this package. It takes a `Workbench`, and yields `Figure`s and `Omission`s
    seconds: int  # the time that it is sure of
    summary: str
    is_timed: bool = False  # if so it has the machine to itself; the others all run together, first


STEPS = (
    Step("card", "right:card", 60, "the card and the versions; it always runs"),
    Step("photograph", "right:photograph", 220, "a real photograph on the fused kernels, against NumPy"),
    Step("doctor", "right:doctor", 220, "gpudeconv doctor"),
    Step("tests", "right:tests", 220, "the tests that are marked gpu"),
    Step("kernels", "safe:every_kernel", 220, "every kernel in both precisions, without the memory pool"),
    Step("memcheck", "safe:memcheck", 220, "the same under compute-sanitizer: overruns and misalignment"),
    Step("racecheck", "safe:racecheck", 220, "the same: races in shared memory"),
    Step("initcheck", "safe:initcheck", 220, "the same: reads of memory that nothing wrote"),
    Step("synccheck", "safe:synccheck", 220, "the same: misused barriers"),
    Step("rates", "fast:rates", 20, "the card's own rates for copies and an FFT", is_timed=True),
    Step("auto", "fast:auto", 40, "the default on a large photograph, beside cuCIM", is_timed=True),
    Step("profile", "kernel_times:profile", 45, "each kernel's share and bandwidth, and idle time", is_timed=True),
    Step("frames", "fast:frames", 30, "a batch, from host to host", is_timed=True),
    Step("files", "fast:files", 40, "the same from TIFF files to files", is_timed=True),
    Step("lucy", "fast:lucy", 35, "Richardson-Lucy on a batch, beside cuCIM and plain CuPy", is_timed=True),
    Step("em", "fast:em", 20, "an iteration of em, beside cuFFT's pair", is_timed=True),
    Step("shake", "fast:shake", 35, "a shaken 12-megapixel picture with no PSF", is_timed=True),
)
BY_NAME = {step.name: step for step in STEPS}


class Figure(NamedTuple):
    what: str
    value: float | None
    unit: str = ""
    at_least: float | None = None  # the aim on an H100; missing it fails no step
    at_most: float | None = None
    is_timing: bool = False  # a rehearsal withholds its value and its details
    details: Any = None  # for the JSON alone


class Omission(NamedTuple):
    """A part of a step that could not be done."""

    reason: str


class UnavailableError(Exception):
    """None of the step can be done here."""


class WrongError(Exception):
    """The step found a fault."""


def timing(what: str, value: float, unit: str, **others: Any) -> Figure:
    return Figure(what, value, unit, is_timing=True, **others)
