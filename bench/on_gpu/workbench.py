"""What a step works with: a real GPU or the stand-in for one, and sizes that suit it."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple, TypeVar
from unittest import mock

from .steps import UnavailableError

T = TypeVar("T")
_WARM_UPS = 3  # plain, captured, and replayed for the first time
_ROUNDS = 5


class Launch(NamedTuple):
    kernel: str
    itemsize: int
    nbytes: int  # of the arrays that it was given


@dataclass(frozen=True)
class Workbench:
    out: Path
    scratch: Path
    rehearse: bool

    def size(self, on_a_gpu: T, in_rehearsal: T) -> T:
        return in_rehearsal if self.rehearse else on_a_gpu

    @contextmanager
    def cupy(self) -> Iterator[Any]:
        """That module, or in a rehearsal its stand-in, with the `cupy` backend over it."""
        if not self.rehearse:
            yield import_module("cupy")
            return
        import pytest

        from tests.cuda import emulator, stand_in

        try:
            program = emulator.build("fibres", self.scratch)
        except pytest.skip.Exception as absence:
            raise UnavailableError(absence.msg) from None
        with closing(emulator.Emulator(program)) as running, stand_in.installed(running) as cupy:
            yield cupy

    def seconds(self, work: Callable[[], Any], warm_ups: int = _WARM_UPS, rounds: int = _ROUNDS) -> float:
        """The median time of warm calls, each until the device has finished."""
        stream = import_module("cupy").cuda.get_current_stream()
        warm_ups, rounds = self.size((warm_ups, rounds), (0, 1))
        times = []
        for _ in range(warm_ups + rounds):
            stream.synchronize()
            started = perf_counter()
            work()
            stream.synchronize()
            times.append(perf_counter() - started)
        return median(times[warm_ups:])


def cuda_module(name: str) -> Any:
    """One of the backend's. They import CuPy, so ask only within `Workbench.cupy`."""
    return import_module(f"gpudeconv.backends.cuda.{name}")


@contextmanager
def noting_launches() -> Iterator[list[Launch]]:
    """Of our own kernels, by the host. A graph's replay has none."""
    loader, launches = cuda_module("loader"), list[Launch]()
    compiled = loader.compiled

    def noting(kernel: str, itemsize: int, device: int) -> Callable[..., None]:
        def launch(grid: Any, block: Any, arguments: tuple[Any, ...], shared_mem: int) -> None:
            arrays = {id(argument): argument for argument in arguments if getattr(argument, "ndim", 0)}
            launches.append(Launch(kernel, itemsize, sum(array.nbytes for array in arrays.values())))
            compiled(kernel, itemsize, device)(grid, block, arguments, shared_mem=shared_mem)

        return launch

    with mock.patch.object(loader, "compiled", noting):
        yield launches
