"""Measure the throughput of methods and backends on this machine."""

import argparse
import json
import platform
import re
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from importlib import import_module
from itertools import groupby, product
from math import prod
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..arrays.hardware import processor_name, usable_cores
from ..arrays.memory import free_host_memory, readable_size
from ..arrays.types import Shape
from ..backends import BACKENDS, backend_class
from ..backends.protocol import Backend
from ..errors import BackendUnavailableError, UsageError
from ..execution.choice import default_backend
from ..execution.tiles import is_out_of_memory
from ..io.urls import local_path
from ..methods import METHODS
from ..methods.base import Spec
from . import figures
from .terminal import say

FORMAT = 1
_BYTES_FOR_A_PIXEL = 20  # to make the test image
_BYTES_IN_A_BATCH = 8  # for a pixel of each frame, with its result
_MARGIN = 12  # pixels that are added to each side while the test image is made
_BATCH_ROW = "{:16}{:8}{:>12}{:>14}{:>9}{:>10}"
_BATCH_HEADINGS = "method", "backend", "size", "of", "MP/s", "images/s"
_ROW = "{:16}{:8}{:>12}{:>9}{:>10}{:>11}{:>12}{:>10}{:>11}{:>11}"
_HEADINGS = "method", "backend", "size", "MP/s", "run ms", "first ms", "copies ms", "FFT ms", "FFT pairs", "peak"
Entry = dict[str, Any]
"""A case as the JSON holds it: what is timed, and then its figures or its error."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def several(name: str, **options: Any) -> None:
        parser.add_argument(f"--{name}", nargs="+", action="extend", **options)

    several("method", choices=METHODS, help="all of them by default")
    several("backend", choices=(*BACKENDS, "all"), help="the fastest by default; 'all' is all that work here")
    several("size", metavar="SIDE|HxW|DxHxW", help="512, 1024 and 2048 by default")
    parser.add_argument("--rounds", type=int, default=3, metavar="N", help="the fewest timed runs (%(default)s)")
    parser.add_argument("--batch", type=int, metavar="N", help="also time N frames of each size, from host to host")
    parser.add_argument("--files", type=int, metavar="N", help="also time up to N TIFF files of each size")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument("--plot", type=local_path, metavar="PNG", help="draw throughput against size; needs matplotlib")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is not an earlier figure")


def run(arguments: argparse.Namespace) -> int:
    counts = {kind: getattr(arguments, kind) for kind in ("batch", "files") if getattr(arguments, kind) is not None}
    for flag, count in {"rounds": arguments.rounds, **counts}.items():
        Spec(int, "", least=1).checked(f"--{flag}", count)
    most_frames = max(counts.values(), default=0)
    shapes = list(dict.fromkeys(_shape(text, most_frames) for text in arguments.size or ("512", "1024", "2048")))
    if arguments.plot:
        figures.check_figure_path(arguments.plot, arguments.overwrite)
        figures.require_matplotlib()
    backends = _backends(arguments.backend or [default_backend()])
    methods = list(dict.fromkeys(arguments.method or METHODS))
    batch_cases = _batch_cases(backends, methods, shapes, counts, arguments.rounds) if counts else []
    hardware = _hardware(backends)
    if not arguments.json:
        print(_described(hardware), _ROW.format(*_HEADINGS), sep="\n\n", flush=True)
    results = [_shown(result, _row, arguments.json) for result in _results(backends, methods, shapes, arguments.rounds)]
    if not results:
        raise UsageError("no method that was named works at these sizes; cowpath needs a size with two axes")
    if counts and not arguments.json:
        print("", _BATCH_ROW.format(*_BATCH_HEADINGS), sep="\n", flush=True)
    batches = [_shown(result, _batch_row, arguments.json) for result in _batch_results(batch_cases, arguments.rounds)]
    if arguments.json:
        report = {"format": FORMAT, "gpudeconv": __version__, "hardware": hardware, "results": results}
        if counts:
            report["batches"] = batches
        print(json.dumps(report))
    measured = [result for result in results if not result["error"]]
    if arguments.plot and measured:
        _plot(measured, hardware, arguments.plot)
    return int(any(result["error"] for result in (*results, *batches)))


def _shown(result: Entry, row: Callable[[Entry], str], quietly: bool) -> Entry:
    """Print a result as soon as it is known, and pass it on."""
    if result["error"]:
        say(f"error: {result['method']} on {result['backend']} at {_size(result)}: {result['error']}")
    elif not quietly:
        print(row(result), flush=True)
    return result


def _shape(text: str, frames: int) -> Shape:
    """Read a size, and refuse one of which so many frames would not fit in memory."""
    if not re.fullmatch(r"[1-9][0-9]{0,8}(x[1-9][0-9]{0,8}){0,2}", text):
        raise UsageError(f"a size is a side such as 1024, or a shape such as 64x256x256, not {text!r}")
    sides = tuple(map(int, text.split("x")))
    shape = sides * 2 if len(sides) == 1 else sides
    needed = (_BYTES_FOR_A_PIXEL + _BYTES_IN_A_BATCH * frames) * prod(n + _MARGIN for n in shape)
    free = free_host_memory()
    if needed > free:
        what = "a batch" if frames else "an image"
        raise UsageError(f"{what} of size {text} does not fit in the {readable_size(free)} that are free")
    return shape


def _backends(names: list[str]) -> list[Backend]:
    """One that is absent is an error only if it was named."""
    backends = []
    for name in BACKENDS if "all" in names else dict.fromkeys(names):
        try:
            kind = backend_class(name)
        except BackendUnavailableError as error:
            if name in names:
                raise
            say(f"skipped: {error}")
        else:
            backends.append(kind(np.float32, kind.fastest_device()))
    return backends


def _results(backends: list[Backend], methods: list[str], shapes: list[Shape], rounds: int) -> Iterator[Entry]:
    from .throughput import aerial_case, measure

    for shape in shapes:
        image, psf, _ = aerial_case(shape)
        for backend in backends:
            for method in (name for name in methods if len(shape) in METHODS[name].ranks):
                case = {"method": method, "backend": backend.name, "shape": list(shape), "error": None}
                yield case | _unless_out_of_memory(partial(measure, backend, method, image, psf, rounds), asdict)
                backend.release()


def _batch_cases(
    backends: list[Backend], methods: list[str], shapes: list[Shape], counts: dict[str, int], rounds: int
) -> list[Entry]:
    """What is to be timed. If the files that were asked for would write too much, there are fewer."""
    from .batch_throughput import MOST_WRITTEN, PEER, affordable_files, has_peer

    cases: list[Entry] = []
    for shape, (kind, count), backend in product(shapes, counts.items(), backends):
        names = [name for name in methods if len(shape) in METHODS[name].ranks]
        if has_peer(backend.name):
            names.append(PEER)
        common = {"backend": backend.name, "shape": list(shape), "kind": kind, "count": count, "error": None}
        cases += [{"method": name, **common} for name in names]
    with_files = [case for case in cases if case["kind"] == "files"]
    for case in with_files:
        case["count"] = affordable_files(case["count"], tuple(case["shape"]), rounds, len(with_files))
    if any(case["count"] < counts["files"] for case in with_files):
        say(
            f"note: some sizes get fewer than {counts['files']} files, so that at most {readable_size(MOST_WRITTEN)} "
            "are written; name fewer methods or sizes for more"
        )
    return cases


def _batch_results(cases: list[Entry], rounds: int) -> Iterator[Entry]:
    from .batch_throughput import array_seconds, file_seconds, frames_of
    from .throughput import aerial_case

    for (shape, count), alike in groupby(cases, itemgetter("shape", "count")):
        image, psf, _ = aerial_case(tuple(shape))
        frames = frames_of(image, count)
        for case in alike:
            timed = array_seconds if case["kind"] == "batch" else file_seconds
            work = partial(timed, case["backend"], case["method"], frames, psf, rounds)
            yield case | _unless_out_of_memory(work, partial(_rates, frames.size))


def _rates(pixels: int, seconds: float) -> dict[str, float]:
    return {"seconds": seconds, "megapixels_per_second": pixels / seconds / 1e6}


def _unless_out_of_memory(work: Callable[[], Any], described: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    try:
        return described(work())
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        return {"error": f"out of memory: {error}"}


def _hardware(backends: list[Backend]) -> dict[str, Any]:
    return {
        "cpu": processor_name(),
        "cores": usable_cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "backends": {
            backend.name: {
                "version": str(getattr(import_module(backend.name), "__version__", "")),
                "device": backend.device_name(),
            }
            for backend in backends
        },
    }


def _described(hardware: dict[str, Any]) -> str:
    machine = "gpudeconv {}, Python {python}, {system}, {cores} cores, float32".format(__version__, **hardware)
    devices = (f"{name} {about['version']} on {about['device']}" for name, about in hardware["backends"].items())
    return "\n".join([machine, *devices])


def _size(result: Entry) -> str:
    return "x".join(map(str, result["shape"]))


def _row(result: Entry) -> str:
    run = result["seconds"]
    pair = result["fft_pair_seconds"]
    copies = result["upload_seconds"] + result["download_seconds"]
    times = (f"{1000 * seconds:.1f}" for seconds in (run, result["first_call_seconds"], copies, pair))
    numbers = f"{result['megapixels_per_second']:.2f}", *times, f"{run / pair:.0f}", readable_size(result["peak_bytes"])
    return _ROW.format(result["method"], result["backend"], _size(result), *numbers)


def _batch_row(result: Entry) -> str:
    what = f"{result['count']} {'frames' if result['kind'] == 'batch' else 'files'}"
    numbers = f"{result['megapixels_per_second']:.2f}", f"{result['count'] / result['seconds']:.1f}"
    return _BATCH_ROW.format(result["method"], result["backend"], _size(result), what, *numbers)


def _plot(results: list[Entry], hardware: dict[str, Any], path: Path) -> None:
    curves: dict[str, list[tuple[float, float]]] = {}
    floors: dict[str, dict[float, float]] = {}
    for result in results:
        megapixels = prod(result["shape"]) / 1e6
        label = f"{result['method']}, {result['backend']}"
        curves.setdefault(label, []).append((megapixels, result["megapixels_per_second"]))
        floor = floors.setdefault(f"one FFT pair, {result['backend']}", {})
        floor[megapixels] = megapixels / result["fft_pair_seconds"]
    references = {label: list(points.items()) for label, points in floors.items()}
    figures.chart(curves, references, ("megapixels", "megapixels a second"), _described(hardware), path)
