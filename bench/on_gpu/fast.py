"""How fast is it? Every time is of warm calls in float32. The aims are for an H100."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

import gpudeconv as gd
from gpudeconv.cli.batch_throughput import array_seconds, file_seconds

from . import cases, peers
from .cases import Case
from .peers import Peer
from .steps import Figure, Omission, timing
from .workbench import Workbench, cuda_module

_REPEATS = 20  # of something so quick that one wait for the device would show in its time
_EM_STEPS = 4, 32  # the difference between two runs leaves only iterations


def rates(bench: Workbench) -> Iterator[Figure]:
    with bench.cupy() as cupy:
        values = np.random.default_rng(0).random(bench.size(1 << 26, 256), np.float32)
        source, target = cupy.asarray(values), cupy.empty(values.shape, dtype=values.dtype)
        pinned = import_module("cupyx").empty_pinned(values.shape, dtype=values.dtype)
        pinned[...] = values

        def copy() -> None:
            target[...] = source

        gigabytes = values.nbytes / 1e9
        yield timing("a copy on the device, read and written", 2 * gigabytes / _seconds_of_each(bench, copy), "GB/s")
        yield timing("an upload from pinned memory", gigabytes / bench.seconds(lambda: target.set(pinned)), "GB/s")
        yield timing("a download into it", gigabytes / bench.seconds(lambda: source.get(out=pinned)), "GB/s")
        side = bench.size(4096, 16)
        planes = source[: side * side].reshape(1, side, side)
        yield timing(f"cuFFT's real pair at {side}²", 1e3 * _fft_pair_seconds(bench, planes), "ms")


def auto(bench: Workbench) -> Iterator[Figure | Omission]:
    case = cases.large_photograph(bench)
    case = case._replace(observed=case.observed[None])
    with bench.cupy() as cupy:
        image = cupy.asarray(case.observed)
        plan = gd.Deconvolver(case.psf, backend="cupy")
        seconds, gain = _time_and_gain(bench, lambda planes: plan.run(planes).image, image, case)
        what = f"auto at {image.shape[-1]}², from device to device"
        yield timing(what, image.size / seconds / 1e6, "MP/s", at_least=500)
        yield Figure("its improvement in SNR", gain, "dB")
        yield from _beside(bench, peers.cucim(bench, cupy, case.psf), {peers.CUCIM: 5}, seconds, image, case)


def frames(bench: Workbench) -> Iterator[Figure]:
    observed, psf, _ = cases.frames(bench, 256)
    with bench.cupy():
        seconds = array_seconds("cupy", "auto", observed, psf, rounds=bench.size(3, 1))
    yield timing(f"auto on {_named(observed)}, from host to host", observed.size / seconds / 1e6, "MP/s", at_least=300)


def files(bench: Workbench) -> Iterator[Figure]:
    observed, psf, _ = cases.frames(bench, 256)
    with bench.cupy():
        seconds = file_seconds("cupy", "auto", observed, psf, rounds=1)  # each round writes a gigabyte
    yield timing(
        f"auto on {_named(observed)}, from files to files", observed.size / seconds / 1e6, "MP/s", at_least=150
    )


def lucy(bench: Workbench) -> Iterator[Figure | Omission]:
    case = cases.frames(bench, 64)
    with bench.cupy() as cupy:
        batch = cupy.asarray(np.float32(case.observed))
        plan = gd.Deconvolver(case.psf, "richardson_lucy", iterations=peers.ITERATIONS, tol=0, backend="cupy")
        seconds, gain = _time_and_gain(bench, lambda planes: plan.run(planes).image, batch, case)
        yield timing(f"{peers.ITERATIONS} iterations on {_named(batch)}, on the device", 1e3 * seconds, "ms")
        yield Figure("their improvement in SNR", gain, "dB")
        others = [peers.plain_cupy(cupy, case.psf, batch.shape[1:]), *peers.cucim(bench, cupy, case.psf)]
        yield from _beside(bench, others, {peers.CUCIM: 4, peers.PLAIN: 1.5}, seconds, batch, case)


def em(bench: Workbench) -> Iterator[Figure]:
    """With periodic borders, so that the grid is the image and both sides transform the same size."""
    observed, psf, _ = cases.large_photograph(bench)
    warnings.filterwarnings("ignore", "the image's opposite borders")
    with bench.cupy() as cupy:
        image = cupy.asarray(observed)
        options = {"tol": 0, "boundary": "periodic", "backend": "cupy"}
        plans = [gd.Deconvolver(psf, "em", iterations=steps, **options) for steps in _EM_STEPS]
        short, long = (bench.seconds(partial(plan.run, image)) for plan in plans)
        iteration = (long - short) / (_EM_STEPS[1] - _EM_STEPS[0])
        yield timing(f"an iteration at {len(image)}²", 1e3 * iteration, "ms")
        yield timing("over cuFFT's own pair", iteration / _fft_pair_seconds(bench, image[None]), "times", at_most=1.6)


def shake(bench: Workbench) -> Iterator[Figure]:
    observed, _, truth = cases.shaken_picture(bench.size((3000, 4000), (32, 40)))
    results = []
    with bench.cupy():
        plan = gd.Deconvolver(channel_axis=-1, backend="cupy")
        seconds = bench.seconds(lambda: results.append(plan.run(observed)), warm_ups=1, rounds=2)
    what = f"{truth.size / 1e6:.0f} megapixels in colour, with no PSF, from host to host"
    yield timing(what, seconds, "s", at_most=1)
    gain = cases.improvement(truth, observed[..., 0], results[-1].image[..., 0])
    yield Figure(f"its improvement in SNR, with the PSF found as {results[-1].psf_kind}", gain, "dB")


def _beside(
    bench: Workbench, others: Iterable[Peer | Omission], aims: dict[str, float], ours: float, planes: Any, case: Case
) -> Iterator[Figure | Omission]:
    """Each peer's time over `ours`, and its quality."""
    for peer in others:
        if isinstance(peer, Omission):
            yield peer
            continue
        seconds, gain = _time_and_gain(bench, peer.restored, planes, case, warm_ups=1, rounds=3)
        what = f"as fast as {peers.ITERATIONS} iterations of {peer.name}"
        yield timing(what, seconds / ours, "times", at_least=aims[peer.name], details={"peer_seconds": seconds})
        yield Figure(f"{peer.name}'s improvement in SNR", gain if peer.is_real else None, "dB")


def _time_and_gain(
    bench: Workbench, restored: Callable[[Any], Any], planes: Any, case: Case, **repeats: int
) -> tuple[float, float]:
    """The gain is the first plane's."""
    result: Any = None

    def restore() -> None:
        nonlocal result
        result = restored(planes)

    seconds = bench.seconds(restore, **repeats)
    return seconds, cases.improvement(case.truth, case.observed[0], result[0].get())


def _fft_pair_seconds(bench: Workbench, planes: Any) -> float:
    """Two calls of kept plans, with no scaling and no copy between them."""
    fourier = cuda_module("fourier").Fourier(planes.dtype)
    return _seconds_of_each(bench, lambda: fourier.inverse(fourier.forward(planes), planes.shape[1:]))


def _seconds_of_each(bench: Workbench, work: Callable[[], Any]) -> float:
    def repeated() -> None:
        for _ in range(_REPEATS):
            work()

    return bench.seconds(repeated) / _REPEATS


def _named(batch: Any) -> str:
    return f"{len(batch)} frames of {batch.shape[-1]}²"
