"""Where does the device's time go? PyTorch's profiler traces every kernel of the process, those in graphs too."""

import gzip
import json
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple
from unittest import mock

import gpudeconv as gd

from . import cases
from .steps import Figure, Omission, UnavailableError, WrongError, timing
from .workbench import Launch, Workbench, cuda_module, noting_launches

_KERNEL = "kernel"
_ON_THE_DEVICE = _KERNEL, "gpu_memcpy", "gpu_memset"  # categories of events in a trace
_IN_THE_TABLE = 8  # kernels; the JSON has them all


class Span(NamedTuple):
    """Something that the device did. The times are in seconds."""

    name: str
    start: float
    seconds: float
    is_kernel: bool


class Share(NamedTuple):
    name: str
    launches: int
    seconds: float
    share: float  # of the time of all that the device did
    gigabytes_per_second: float | None  # of the arrays that it was given; known only for our own kernels


def profile(bench: Workbench) -> Iterator[Figure | Omission]:
    if not find_spec("torch"):
        raise UnavailableError("the trace needs PyTorch, built for CUDA")
    if bench.rehearse:
        yield Omission("there is no trace of a device, so the host's launches stand in for one")
    photograph, frames = cases.large_photograph(bench), cases.frames(bench, 64)
    with bench.cupy() as cupy:
        image = cupy.asarray(photograph.observed)
        plan = gd.Deconvolver(photograph.psf, backend="cupy")
        yield from _profiled(bench, "the photograph", partial(plan.run, image), _IN_THE_TABLE)
        trace = (bench.scratch / "trace.json").read_bytes()
        (bench.out / "trace.json.gz").write_bytes(gzip.compress(trace))
        yield from _profiled(bench, "the batch", partial(plan.run, frames.observed), 0)


def _profiled(bench: Workbench, name: str, work: Callable[[], Any], shown: int) -> Iterator[Figure]:
    """Tracing slows the host, so the device's busy time is set against a call that is not traced."""
    seconds = bench.seconds(work)
    events = _traced(bench, work)
    with mock.patch.dict(os.environ, {cuda_module("graphs").SWITCH: "0"}), noting_launches() as launches:
        work()
    spans = spans_in(events + _as_events(launches) if bench.rehearse else events)
    if not spans:
        raise WrongError("the trace has no work on the device")
    shares = shares_of(spans, launches)
    idle = 1 - busy_seconds(span for span in spans if span.is_kernel) / seconds
    details = {"seconds": seconds, "kernels": [share._asdict() for share in shares]}
    yield timing(f"{name}: time in which no kernel runs", 100 * idle, "%", details=details)
    for share in shares[:shown]:
        rate = (
            "" if share.gigabytes_per_second is None or bench.rehearse else f", {share.gigabytes_per_second:.0f} GB/s"
        )
        yield timing(f"  {share.name[:34]} ({share.launches}{rate})", 100 * share.share, "%")


def _traced(bench: Workbench, work: Callable[[], Any]) -> list[dict[str, Any]]:
    import torch

    if not bench.rehearse:
        if not torch.cuda.is_available():
            raise UnavailableError("the trace needs PyTorch built for CUDA, and this one is not")
        torch.cuda.init()
    with torch.profiler.profile(activities=torch.profiler.supported_activities()) as profiler:
        work()
    profiler.export_chrome_trace(str(path := bench.scratch / "trace.json"))
    return json.loads(path.read_text("utf-8", errors="replace"))["traceEvents"]


def _as_events(launches: list[Launch]) -> list[dict[str, Any]]:
    return [
        {"cat": _KERNEL, "name": f"void {launch.kernel}<float>(long long)", "ts": number, "dur": 1}
        for number, launch in enumerate(launches)
    ]


def spans_in(events: Iterable[dict[str, Any]]) -> list[Span]:
    """From a trace in Chrome's format, whose times are in microseconds."""
    return [
        Span(_short(event["name"]), event["ts"] / 1e6, event["dur"] / 1e6, event["cat"] == _KERNEL)
        for event in events
        if event.get("cat") in _ON_THE_DEVICE
    ]


def _short(name: str) -> str:
    """Without the types. CuPy names its kernels like cupy_add__float32_float32_float32."""
    return re.split(r"[<(]|__", name.removeprefix("void "))[0].strip() or name


def busy_seconds(spans: Iterable[Span]) -> float:
    """In which at least one of them runs. Those of different streams overlap."""
    busy, reached = 0.0, float("-inf")
    for span in sorted(spans, key=lambda span: span.start):
        end = span.start + span.seconds
        busy += max(end - max(span.start, reached), 0)
        reached = max(reached, end)
    return busy


def shares_of(spans: list[Span], launches: list[Launch]) -> list[Share]:
    """The greatest first."""
    counts = Counter(span.name for span in spans)
    seconds = dict.fromkeys(counts, 0.0)
    for span in spans:
        seconds[span.name] += span.seconds
    moved = Counter[str]()
    for launch in launches:
        moved[launch.kernel] += launch.nbytes
    total = sum(seconds.values())
    shares = [
        Share(name, counts[name], time, time / total, moved[name] / time / 1e9 if moved[name] and time else None)
        for name, time in seconds.items()
    ]
    return sorted(shares, key=lambda share: -share.seconds)
