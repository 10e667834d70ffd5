"""`Backend.replay` as CUDA graphs.

A call runs plainly the first time. The second time it runs plainly again and is captured. The graph is launched once,
and the device counts the bytes in which the two results differ. Nobody waits for that count: it is read when the call
comes a third time. If it is 0, the host from then on only fills the graph's inputs, launches it and takes its outputs.
"""

import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import cupy
import numpy as np

from ...arrays.libraries import Namespace, NativeArray
from ...arrays.types import Array, Mask
from ...errors import warn
from ..calls import Tree
from .capture import InterruptedCaptureError, Recorder
from .fourier import Fourier, Plan, PlanKey
from .stretches import Call, CallKey, Outputs
from .transfers import Download, Parcel, Uploads

SWITCH = "GPUDECONV_CUDA_GRAPHS"
"""The environment variable that turns graphs off when it is 0."""

_MOST_GRAPHS = 64
_MOST_REMEMBERED = 1024  # calls that have run plainly
_MOST_COPIED = 256 << 20  # bytes into and out of a graph; beyond this the copies cost more than the launches save

failures: list[str] = []
"""Why graphs were given up in this process, if they were."""


class Operations(Protocol):
    """What graphs need of their backend."""

    dtype: np.dtype
    xp: Namespace

    def copy_arrays(self, sources: Sequence[Array], targets: Sequence[Array]) -> None: ...

    def count(self, mask: Mask) -> Array: ...


class _Graph(NamedTuple):
    """A captured call, with the memory at whose addresses it works."""

    graph: cupy.cuda.Graph
    inputs: list[Array]  # to which a call's device arrays are copied
    parcel: Parcel | None  # to which its host arrays are sent
    outputs: Outputs  # in the shared pool, so they last only until the next launch of any graph
    held: list[object]  # the plans and constants that it uses


class Graphs:
    """The graphs of one backend. `room` is the bytes that they may hold; with none, every call runs plainly."""

    # Counts for the whole process:
    proven = 0  # graphs that gave the result of their plain run
    interrupted = 0  # captures that something else spoilt

    def __init__(self, backend: Operations, uploads: Uploads, fourier: Fourier) -> None:
        self.room = 0
        self._backend = backend
        self._uploads = uploads
        self._fourier = fourier
        self._recorder = Recorder()
        self._graphs: dict[CallKey, _Graph] = {}
        self._differences: dict[CallKey, Download] = {}  # of the graphs that are not yet proven
        self._worthwhile: dict[CallKey, bool] = {}  # whether a graph would pay, for the calls that have run
        self._input_bytes = 0
        self._setbacks = 0  # captures that failed for a passing reason
        self._pause = 0  # how many chances of a capture are to be passed over

        # Of the call that is under way:
        self._is_running = False
        self._has_waited = False
        self._constants: dict[Hashable, Array] | None = None  # its uploads, if it is being recorded

    @property
    def is_empty(self) -> bool:
        return not self._graphs

    def clear(self) -> None:
        """Drop every graph and give its memory back. Call this on the graphs' device."""
        self._differences.clear()
        self._graphs.clear()
        self._worthwhile.clear()
        self._input_bytes = 0
        self._recorder.clear()

    def run(self, function: Callable[..., Any], arguments: tuple[Tree, ...]) -> Tree:
        """Do a `Backend.replay`: by its graph if it has one, and else plainly, capturing it if that is due."""
        if self._is_running:
            raise RuntimeError("a function that is replayed must call others directly")
        call = Call(function, arguments, self._backend.dtype)
        enabled = self.room != 0 and not failures and os.environ.get(SWITCH) != "0"
        graph = self._proven_graph(call.key) if enabled else None
        if graph is not None:
            return self._replayed(call, graph)

        self._is_running = True
        try:
            with self._fourier.holding() as plans:
                if enabled and self._is_due(call.key):
                    return self._recorded(call, plans)
                outputs = self._plain(call, call.arrays)
            if enabled:
                self._remember(call, outputs)
            return outputs.result(outputs.kept)
        finally:
            self._is_running = False

    def constant(self, values: np.ndarray) -> Array:
        """A host array on the device. No capture may upload, so it gets what the plain run before it did."""
        if self._constants is None:
            return cupy.asarray(values)
        key = values.shape, values.dtype, values.tobytes()
        if key not in self._constants:
            self._constants[key] = cupy.asarray(values)
        return self._constants[key]

    def note_wait(self) -> None:
        """Note that the call under way waits for the device, which rules out its capture."""
        self._has_waited = True

    def _plain(self, call: Call, arrays: Sequence[Array]) -> Outputs:
        """Run a call without a graph, on these device arrays."""
        parcel = call.parcel()
        if parcel:
            self._uploads.send(parcel, call.sent)
        return Outputs(call.run(arrays, parcel), self._backend.xp.concatenate)

    def _remember(self, call: Call, outputs: Outputs) -> None:
        """Note that a call has run once, and whether it is small enough for a graph to pay."""
        if len(self._worthwhile) >= _MOST_REMEMBERED:
            self._worthwhile.clear()
        self._worthwhile.setdefault(call.key, _bytes_of([*call.arrays, *outputs.kept]) <= _MOST_COPIED)

    # Replaying

    def _proven_graph(self, key: CallKey) -> _Graph | None:
        """The graph for a call, if it has one. On its first use this checks that its trial gave the plain result."""
        differences = self._differences.pop(key, None) if self._differences else None  # hashing a key takes time
        if differences is not None:
            if differences.result().any():
                self._give_up(RuntimeError("its first replay differs from the plain run"))
                return None
            Graphs.proven += 1
        return self._graphs.get(key)

    def _replayed(self, call: Call, graph: _Graph) -> Tree:
        """Run a call by its graph, and copy the outputs out of the shared pool."""
        self._launch(call, graph)
        kept = _empty_like(graph.outputs.kept)
        if kept:
            self._backend.copy_arrays(graph.outputs.kept, kept)
        for loop in call.loops:
            for _ in loop.steps:  # for whatever else they do, such as reporting progress
                pass
        return graph.outputs.result(kept)

    def _launch(self, call: Call, graph: _Graph) -> None:
        """Fill a graph's inputs from a call, and queue the graph."""
        if graph.parcel:
            self._uploads.send(graph.parcel, call.sent)
        self._backend.copy_arrays(call.arrays, graph.inputs)
        graph.graph.launch()

    # Recording

    def _is_due(self, key: CallKey) -> bool:
        """Whether to capture this call now."""
        held_bytes = self._input_bytes + self._recorder.nbytes
        has_room = len(self._graphs) < _MOST_GRAPHS and 2 * held_bytes < self.room
        if not (has_room and self._worthwhile.get(key)):
            return False
        if self._pause:
            self._pause -= 1
            return False
        return True

    def _recorded(self, call: Call, plans: dict[PlanKey, Plan]) -> Tree:
        """Run a call plainly for its result, and then capture it.

        The plain run is on copies, so that it overwrites no input and meets the alignment that the graph will.
        """
        copies = _empty_like(call.arrays)
        self._backend.copy_arrays(call.arrays, copies)
        self._constants = {}
        self._has_waited = False
        try:
            plain = self._plain(call, copies)
            if self._has_waited:
                self._worthwhile[call.key] = False
            else:
                self._try_capture(call, plain, [plans, self._constants])
        finally:
            self._constants = None
        return plain.result(plain.kept)

    def _try_capture(self, call: Call, plain: Outputs, held: list[object]) -> None:
        """Capture a call. If that fails, put off the next capture, or give graphs up."""
        try:
            self._capture(call, plain, held)
            return
        except InterruptedCaptureError:
            Graphs.interrupted += 1
            self._back_off()
            return
        except MemoryError:  # the plain run fitted, so it is the graphs that must go
            self._back_off()
        except Exception as error:  # a driver can fail in many ways, and none need cost the result
            self._give_up(error)
        self.clear()  # here, where the error no longer holds the capture's arrays

    def _capture(self, call: Call, plain: Outputs, held: list[object]) -> None:
        """Make a call's graph, and launch it once so that the device can compare its outputs with the plain ones."""
        inputs = _empty_like(call.arrays)
        parcel = call.parcel()

        def work() -> Outputs:
            return Outputs(call.run(inputs, parcel, quietly=True), self._backend.xp.concatenate)

        captured, outputs = self._recorder.captured(work)
        graph = _Graph(captured, inputs, parcel, outputs, held)
        self._launch(call, graph)
        self._differences[call.key] = Download(self._differing_bytes(outputs, plain))
        self._graphs[call.key] = graph
        self._input_bytes += _bytes_of(inputs) + (parcel.block.nbytes if parcel else 0)

    def _differing_bytes(self, replayed: Outputs, plain: Outputs) -> Array:
        """In how many bytes two results differ, as an array on the device."""
        total = cupy.zeros((1,), dtype=self._backend.dtype)
        for one, other in zip(replayed.arrays, plain.arrays, strict=True):
            if one.size:
                total = total + self._backend.count(_as_bytes(one) != _as_bytes(other))
        return total

    def _back_off(self) -> None:
        """Put off the next capture, for twice as long each time. Whatever stood in the way may pass."""
        self._pause = 2**self._setbacks
        self._setbacks += 1

    def _give_up(self, error: Exception) -> None:
        """Do without graphs for the rest of the process, and warn of that once."""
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


def _bytes_of(arrays: Sequence[NativeArray]) -> int:
    return sum(array.nbytes for array in arrays)


def _as_bytes(array: NativeArray) -> Array:
    """A contiguous array as one plane of bytes."""
    return array.reshape(1, -1).view(np.uint8)
