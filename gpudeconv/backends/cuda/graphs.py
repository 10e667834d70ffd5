"""`Backend.replay` as CUDA graphs.

A call runs plainly the first time. The second time it runs plainly again and is captured. The graph is launched once,
and the device counts the bytes in which the two results differ. Nobody waits for that count: it is read when the call
comes a third time. If it is 0, the host from then on only fills the graph's inputs, launches it and takes its outputs.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import cupy
import numpy as np

from ...arrays.types import Array
from ...errors import warn
from .capture import InterruptedCaptureError, Recorder
from .fourier import Fourier
from .stretches import Call, Outputs
from .transfers import Download, Parcel, Uploads

SWITCH = "GPUDECONV_CUDA_GRAPHS"
_MOST_GRAPHS, _MOST_SEEN = 64, 1024
_MOST_COPIED = 256 << 20  # bytes into and out of a graph; beyond this the copies cost more than the launches save
failures: list[str] = []
"""Why graphs were given up in this process, if they were."""


class Operations(Protocol):
    """What graphs need of their backend."""

    dtype: np.dtype
    xp: Any

    def copy_arrays(self, sources: Sequence[Array], targets: Sequence[Array]) -> None: ...

    def count(self, mask: Array) -> Array: ...


class _Graph(NamedTuple):
    graph: Any
    inputs: list[Array]
    parcel: Parcel | None
    outputs: Outputs  # in the shared pool, so they last only until the next launch of any graph
    held: list[Any]  # the plans and constants that it uses


class Graphs:
    """For one backend. `room` is the memory that they may hold; with none, every call is plain."""

    proven = 0  # in this process
    interrupted = 0  # captures, likewise

    def __init__(self, backend: Operations, uploads: Uploads, fourier: Fourier) -> None:
        self.room = 0
        self._backend = backend
        self._uploads = uploads
        self._fourier = fourier
        self._recorder = Recorder()
        self._graphs: dict[tuple[Any, ...], _Graph] = {}
        self._differences: dict[tuple[Any, ...], Download] = {}  # of the graphs that are not yet proven
        self._worthwhile: dict[tuple[Any, ...], bool] = {}  # of the calls that have been seen
        self._input_bytes = 0
        self._setbacks = 0
        self._pause = 0  # how many chances of a capture are to be passed over
        # Of the call that is under way:
        self._inside = False
        self._waited = False
        self._constants: dict[Any, Array] | None = None

    def clear(self) -> None:
        """On the graphs' device."""
        self._differences.clear()
        self._graphs.clear()
        self._worthwhile.clear()
        self._input_bytes = 0
        self._recorder.clear()

    def run(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        if self._inside:
            raise RuntimeError("a function that is replayed must call others directly")
        call = Call(function, arguments, self._backend.dtype)
        wanted = self.room and not failures and os.environ.get(SWITCH) != "0"
        if wanted and (graph := self._proven_graph(call.key)):
            return self._replayed(call, graph)
        self._inside = True
        try:
            with self._fourier.holding() as plans:
                if wanted and self._is_due(call.key):
                    return self._recorded(call, plans)
                outputs = self._plain(call, call.arrays)
            if wanted:
                self._remember(call, outputs)
            return outputs.result(outputs.kept)
        finally:
            self._inside = False

    def constant(self, values: np.ndarray) -> Array:
        """A host array on the device. No capture may upload, so it gets what the plain run before it did."""
        if self._constants is None:
            return cupy.asarray(values)
        if (key := (values.shape, values.dtype, values.tobytes())) not in self._constants:
            self._constants[key] = cupy.asarray(values)
        return self._constants[key]

    def note_wait(self) -> None:
        """No capture may wait either."""
        self._waited = True

    def _plain(self, call: Call, arrays: Sequence[Array]) -> Outputs:
        if parcel := call.parcel():
            self._uploads.send(parcel, call.sent)
        return Outputs(call.run(arrays, parcel), self._backend.xp.concatenate)

    def _remember(self, call: Call, outputs: Outputs) -> None:
        if len(self._worthwhile) >= _MOST_SEEN:
            self._worthwhile.clear()
        self._worthwhile.setdefault(call.key, _bytes_of([*call.arrays, *outputs.kept]) <= _MOST_COPIED)

    # Replaying

    def _proven_graph(self, key: tuple[Any, ...]) -> _Graph | None:
        if self._differences and (differences := self._differences.pop(key, None)):
            if differences.result().any():
                self._give_up(RuntimeError("its first replay differs from the plain run"))
                return None
            Graphs.proven += 1
        return self._graphs.get(key)

    def _replayed(self, call: Call, graph: _Graph) -> Any:
        self._launch(call, graph)
        if kept := _empty_like(graph.outputs.kept):
            self._backend.copy_arrays(graph.outputs.kept, kept)
        for loop in call.loops:
            for _ in loop.steps:
                pass
        return graph.outputs.result(kept)

    def _launch(self, call: Call, graph: _Graph) -> None:
        if graph.parcel:
            self._uploads.send(graph.parcel, call.sent)
        self._backend.copy_arrays(call.arrays, graph.inputs)
        graph.graph.launch()

    # Recording

    def _is_due(self, key: tuple[Any, ...]) -> bool:
        """Whether to capture this call now."""
        has_room = len(self._graphs) < _MOST_GRAPHS and 2 * (self._input_bytes + self._recorder.nbytes) < self.room
        if not (has_room and self._worthwhile.get(key)):
            return False
        if self._pause:
            self._pause -= 1
            return False
        return True

    def _recorded(self, call: Call, plans: dict[Any, Any]) -> Any:
        """The plain run is on copies, so that it overwrites no input and meets the alignment that the graph will."""
        copies = _empty_like(call.arrays)
        self._backend.copy_arrays(call.arrays, copies)
        self._constants = {}
        self._waited = False
        try:
            plain = self._plain(call, copies)
            if self._waited:
                self._worthwhile[call.key] = False
            else:
                self._try_capture(call, plain, [plans, self._constants])
        finally:
            self._constants = None
        return plain.result(plain.kept)

    def _try_capture(self, call: Call, plain: Outputs, held: list[Any]) -> None:
        try:
            return self._capture(call, plain, held)
        except InterruptedCaptureError:
            Graphs.interrupted += 1
            return self._back_off()
        except MemoryError:  # the plain run fitted, so it is the graphs that must go
            self._back_off()
        except Exception as error:  # a driver can fail in many ways, and none need cost the result
            self._give_up(error)
        self.clear()  # here, where the error no longer holds the capture's arrays

    def _capture(self, call: Call, plain: Outputs, held: list[Any]) -> None:
        inputs = _empty_like(call.arrays)
        parcel = call.parcel()
        concatenate = self._backend.xp.concatenate
        captured, outputs = self._recorder.captured(
            lambda: Outputs(call.run(inputs, parcel, quietly=True), concatenate)
        )
        graph = _Graph(captured, inputs, parcel, outputs, held)
        self._launch(call, graph)
        self._differences[call.key] = Download(self._differing_bytes(outputs, plain))
        self._graphs[call.key] = graph
        self._input_bytes += _bytes_of(inputs) + (parcel.block.nbytes if parcel else 0)

    def _differing_bytes(self, replayed: Outputs, plain: Outputs) -> Array:
        total = cupy.zeros((1,), dtype=self._backend.dtype)
        for one, other in zip(replayed.arrays, plain.arrays, strict=True):
            if one.size:
                total = total + self._backend.count(_as_bytes(one) != _as_bytes(other))
        return total

    def _back_off(self) -> None:
        """Whatever stood in the way may pass, so try again, after twice as long each time."""
        self._pause = 2**self._setbacks
        self._setbacks += 1

    def _give_up(self, error: Exception) -> None:
        self.clear()
        failures.append(f"{type(error).__name__}: {error}")
        if len(failures) == 1:
            message = (
                f"a CUDA graph failed ({failures[0]}), so the work goes on without graphs. The results are the same, "
                "but small images take longer. Please report it with the output of `gpudeconv doctor`; "
                f"{SWITCH}=0 turns graphs off"
            )
            warn(UserWarning(message))


def _empty_like(arrays: Sequence[Array]) -> list[Array]:
    return [cupy.empty(array.shape, dtype=array.dtype) for array in arrays]


def _bytes_of(arrays: Sequence[Array]) -> int:
    return sum(array.nbytes for array in arrays)


def _as_bytes(array: Array) -> Array:
    """A contiguous array as one plane."""
    return array.reshape(1, -1).view(np.uint8)
