"""Measure the throughput of methods and backends on this machine."""

import argparse
import json
import platform
import re
from collections.abc import Iterator
from dataclasses import asdict
from importlib import import_module
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..backends import BACKENDS, backend_class, best_backend
from ..backends.protocol import Backend
from ..backends.terms import Shape
from ..errors import BackendUnavailableError, UsageError
from ..execution.tiles import is_out_of_memory
from ..hardware import processor_name, usable_cores
from ..memory import free_host_memory, readable_size
from ..methods import METHODS
from ..methods.base import Spec
from . import figures
from .terminal import say

FORMAT = 1
_BYTES_FOR_A_PIXEL = 20  # to make the test image
_ROW = "{:16}{:8}{:>12}{:>9}{:>10}{:>11}{:>12}{:>10}{:>11}{:>11}"
_HEADINGS = "method", "backend", "size", "MP/s", "run ms", "first ms", "copies ms", "FFT ms", "FFT pairs", "peak"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def several(name: str, **options: Any) -> None:
        parser.add_argument(f"--{name}", f"--{name}s", nargs="+", action="extend", **options)

    several("method", choices=METHODS, help="all of them by default")
    several("backend", choices=(*BACKENDS, "all"), help="the fastest by default; 'all' is all that work here")
    several("size", metavar="SIDE|HxW|DxHxW", help="512, 1024 and 2048 by default")
    parser.add_argument("--rounds", type=int, default=3, metavar="N", help="the fewest timed runs (%(default)s)")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw throughput against size; needs matplotlib")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is not an earlier figure")


def run(arguments: argparse.Namespace) -> int:
    Spec(int, "", least=1).checked("--rounds", arguments.rounds)
    shapes = list(dict.fromkeys(map(_shape, arguments.size or ("512", "1024", "2048"))))
    if arguments.plot:
        figures.check_figure_path(arguments.plot, arguments.overwrite)
        figures.require_matplotlib()
    backends, results = _backends(arguments.backend or [best_backend()]), []
    hardware = _hardware(backends)
    if not arguments.json:
        print(_described(hardware), _ROW.format(*_HEADINGS), sep="\n\n", flush=True)
    for result in _results(backends, list(dict.fromkeys(arguments.method or METHODS)), shapes, arguments.rounds):
        results.append(result)
        if result["error"]:
            say(f"error: {result['method']} on {result['backend']} at {_size(result)}: {result['error']}")
        elif not arguments.json:
            print(_row(result), flush=True)
    if not results:
        raise UsageError("no method that was named works at these sizes; cowpath needs a size with two axes")
    if arguments.json:
        print(json.dumps({"format": FORMAT, "gpudeconv": __version__, "hardware": hardware, "results": results}))
    measured = [result for result in results if not result["error"]]
    if arguments.plot and measured:
        _plot(measured, hardware, arguments.plot)
    return int(len(measured) < len(results))


def _shape(text: str) -> Shape:
    if not re.fullmatch(r"[1-9][0-9]{0,8}(x[1-9][0-9]{0,8}){0,2}", text):
        raise UsageError(f"a size is a side such as 1024, or a shape such as 64x256x256, not {text!r}")
    sides = tuple(map(int, text.split("x")))
    shape = sides * 2 if len(sides) == 1 else sides
    if _BYTES_FOR_A_PIXEL * prod(n + 12 for n in shape) > (free := free_host_memory()):
        raise UsageError(f"an image of size {text} does not fit in the {readable_size(free)} that are free")
    return shape


def _backends(names: list[str]) -> list[Backend]:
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


def _results(backends: list[Backend], methods: list[str], shapes: list[Shape], rounds: int) -> Iterator[dict[str, Any]]:
    from .throughput import aerial_case, measure

    for shape in shapes:
        image, psf, _ = aerial_case(shape)
        for backend in backends:
            for method in (name for name in methods if len(shape) in METHODS[name].ranks):
                case = {"method": method, "backend": backend.name, "shape": list(shape), "error": None}
                try:
                    yield case | asdict(measure(backend, method, image, psf, rounds))
                except (MemoryError, RuntimeError) as error:
                    if not is_out_of_memory(error):
                        raise
                    yield case | {"error": f"out of memory: {error}"}
                backend.release()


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


def _size(result: dict[str, Any]) -> str:
    return "x".join(map(str, result["shape"]))


def _row(result: dict[str, Any]) -> str:
    run, pair, copies = (
        result["seconds"],
        result["fft_pair_seconds"],
        result["upload_seconds"] + result["download_seconds"],
    )
    times = (f"{1000 * seconds:.1f}" for seconds in (run, result["first_call_seconds"], copies, pair))
    numbers = f"{result['megapixels_per_second']:.2f}", *times, f"{run / pair:.0f}", readable_size(result["peak_bytes"])
    return _ROW.format(result["method"], result["backend"], _size(result), *numbers)


def _plot(results: list[dict[str, Any]], hardware: dict[str, Any], path: Path) -> None:
    curves: dict[str, list[tuple[float, float]]] = {}
    floors: dict[str, dict[float, float]] = {}
    for result in results:
        megapixels = prod(result["shape"]) / 1e6
        label = f"{result['method']}, {result['backend']}"
        curves.setdefault(label, []).append((megapixels, result["megapixels_per_second"]))
        floors.setdefault(f"one FFT pair, {result['backend']}", {})[megapixels] = (
            megapixels / result["fft_pair_seconds"]
        )
    references = {label: list(points.items()) for label, points in floors.items()}
    figures.chart(curves, references, ("megapixels", "megapixels a second"), _described(hardware), path)
