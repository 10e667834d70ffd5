"""A stand-in for the `cupy` module, over NumPy, SciPy and the emulator, and stricter than the real one.

Host and device arrays never mix, fresh memory holds NaN, an inverse FFT ruins its input, there is no cuBLAS, and
everything that would cost time on a GPU is counted. `runtime` has the rules for streams, memory and graphs.
"""

import importlib
import operator
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from pkgutil import iter_modules
from types import SimpleNamespace
from unittest import mock

import numpy as np
import scipy.fft

import gpudeconv
from gpudeconv.execution import choice

from . import runtime
from .runtime import Allocation, Device, Fault, counts, limits, queue

launched = Counter()
traffic = Counter()  # bytes, for each kernel
most_shared = Counter()  # likewise
streams_used = set()
_emulators = []


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, owner=None):
        self._values = values = np.asarray(values)
        self._owner = owner or Allocation(values)
        self.shape, self.ndim, self.size, self.dtype = values.shape, values.ndim, values.size, values.dtype
        self.nbytes, self.itemsize, self.flags = values.nbytes, values.itemsize, values.flags

    real = property(lambda self: ndarray(self._values.real, self._owner))
    imag = property(lambda self: ndarray(self._values.imag, self._owner))
    T = property(lambda self: ndarray(self._values.T, self._owner))
    device = property(lambda self: Device(self._owner.memory.device))
    data = property(lambda self: SimpleNamespace(ptr=512 + self._values.ctypes.data - self._owner.values.ctypes.data))

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion of a device array to NumPy")

    def view(self, dtype):
        return ndarray(self._values.view(dtype), self._owner)

    def get(self, out=None, blocking=True):
        out = np.empty(self.shape, self.dtype) if out is None else out
        assert (out.shape, out.dtype) == (self.shape, self.dtype)
        with self.device:
            return runtime.download(self._owner, self._values, out, blocking)

    def set(self, arr):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        runtime.upload(self._owner, self._values, arr)

    def __float__(self):
        raise TypeError("a hidden wait for the device; use Backend.to_host")

    __bool__ = __int__ = __float__

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        return ndarray(self._values[_basic(index)], self._owner)

    def __setitem__(self, index, value):
        target, given = self._values[_basic(index)], _unwrap(value)

        def work():
            target[...] = given
            return target.nbytes + getattr(given, "nbytes", 0)

        queue(_owners([self, value]), work)


def _arrays(values):
    flat = (own for value in values for own in (value if isinstance(value, list | tuple) else [value]))
    return [own for own in flat if isinstance(own, ndarray)]


def _owners(values):
    return [array._owner for array in _arrays(values)]


def _basic(index):
    parts = index if isinstance(index, tuple) else (index,)
    if not all(part is None or part is ... or isinstance(part, int | slice) for part in parts):
        raise TypeError(f"an index that uploads or waits for the device: {index!r}")
    return parts if any(part is ... for part in parts) else (*parts, ...)


def _unwrap(value):
    if isinstance(value, ndarray):
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("a host array where a device array is needed")
    return type(value)(map(_unwrap, value)) if isinstance(value, list | tuple) else value


def _cost_of_reducing(source, result):
    """CuPy reduces all the values behind a result on a single block, however large the GPU."""
    behind_each = source.size // max(result.size, 1)
    is_narrow = behind_each >= runtime.NARROW and result.size < runtime.MULTIPROCESSORS
    return {"bytes on one block": behind_each * source.itemsize, "narrow reductions": int(is_narrow)}


def _lifted(function, moved=None, reduces=False):
    """One kernel that reads or writes each array once, unless the result is a view."""

    def on_device(*arguments, **keywords):
        given, inputs = _unwrap(arguments), _arrays(arguments)

        def computed():
            with np.errstate(all="ignore"):  # a device never warns
                held_twice = list(given)  # or NumPy may take a large operand for a temporary, and overwrite it
                return np.asarray(function(*held_twice, **keywords))

        values = computed()  # only for its shape and type, since the inputs may not be there yet
        for array in inputs:
            if np.may_share_memory(array._values, values):
                return array if array._values is values else ndarray(values, array._owner)
        result = ndarray(values := values if values.flags.writeable else values.copy())
        size = moved * values.nbytes if moved else sum(array.nbytes for array in (*inputs, result))
        other_costs = _cost_of_reducing(inputs[0], result) if reduces else {}

        def work():
            values[...] = computed()
            counts.update(other_costs)
            return size

        queue(_owners([*inputs, result]), work)
        if runtime.get_current_stream()._capture is not None:
            runtime.spoil(values)
        return result

    return on_device


for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    _operator = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", _lifted(_operator))
    setattr(ndarray, f"__r{_name}__", _lifted(lambda a, b, apply=_operator: apply(b, a)))
for _name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _lifted(getattr(operator, f"__{_name}__")))
for _name in ("reshape", "copy", "conj"):
    setattr(ndarray, _name, _lifted(getattr(np.ndarray, _name)))
for _name in ("sum", "mean", "max", "min"):
    setattr(ndarray, _name, _lifted(getattr(np.ndarray, _name), reduces=True))


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return _lifted(np.asarray)(a, dtype, order)
    if not np.asarray(a).dtype.isnative:
        raise TypeError("CuPy misreads data that is not in native byte order")
    runtime.refuse_in_capture("an upload")
    queue(_owners([result := ndarray(np.array(a, dtype, order=order or "K"))]), int, "uploads")
    counts["bytes uploaded"] += result.nbytes
    return result


def empty(shape, dtype):
    if np.dtype(dtype).kind == "f" and np.prod(shape) > limits["largest array"]:
        raise MemoryError("Out of memory allocating")
    runtime.spoil_in_turn(values := np.empty(shape, dtype))
    return ndarray(values)


def zeros(shape, dtype):
    (cleared := empty(shape, dtype))[...] = 0
    return cleared


def take(a, indices, axis):
    return _lifted(lambda a, indices: np.take(a, indices, axis), moved=2)(a, indices)


def concatenate(tup, axis=0):
    """CuPy copies a few arrays one by one, and for more uploads a table of their addresses."""
    if len(tup) > 8:
        asarray(np.zeros(len(tup), np.int64))
    for _ in range(len(tup) - 1 if len(tup) <= 8 else 0):
        queue([], int)
    return _lifted(np.concatenate)(tup, axis)


def sort(a):
    runtime.get_current_stream().synchronize()  # Thrust waits
    return _lifted(np.sort)(a)


def _bands_alone(kernel, args):
    """The arguments, with each array of coefficients cut down to as many values as the kernel touches."""
    counts = {"split": {2: 0.5, 5: 0.5}, "merge": {2: 0.5, 5: 0.5}, "update_band": {2: 1, 3: 1},
              "update_plane": {3: 3, 4: 3}, "merge_plane": {2: 1, 5: 3}}.get(kernel, {})  # fmt: skip
    undecimated = 2 if kernel in ("split", "merge") and args[-3] == 1 else 1
    sizes = {at: int(count * undecimated * args[1].size) for at, count in counts.items()}
    return [a.reshape(-1)[: sizes[at]] if at in sizes else a for at, a in enumerate(args)]


class RawModule:
    def __init__(self, code, options, name_expressions):
        counts["compilations"] += 1
        self._names = [name for name in name_expressions if f"void {name.split('<')[0]}(" in code]

    def get_function(self, name):
        assert name in self._names

        def run(grid, block, args, shared_mem):
            given, emulator = _unwrap(args), _emulators[-1]
            emulator.check(name, grid, block, shared_mem, given)

            def work():
                # An output that is not fresh, and so not NaN, is read as well as written.
                used = zip(_bands_alone(name.split("<")[0], given), emulator.signatures[name])
                used = [(a, kind[0] == "&" and not name.startswith(_WRITE_ONLY)) for a, kind in used if np.ndim(a)]
                moved = sum(a.nbytes * (1 + (written and not np.isnan(a).all())) for a, written in used)
                launched[name] += 1
                traffic[name] += moved
                most_shared[name] = max(most_shared[name], shared_mem)
                emulator.launch(name, grid, shared_mem, given)
                return moved

            streams_used.add(runtime.get_current_stream())
            queue(_owners(args), work)

        return run


class Plan:
    def __init__(self, batch, shape, dtype):
        runtime.refuse_in_capture("making a plan")
        counts["plans"] += 1
        self._batch, self._shape, self._dtype = batch, shape, dtype
        self._work_area = Allocation(np.empty((batch, *shape), dtype.char.lower()))

    def fft(self, a, out, direction):
        if any(x.data.ptr % 16 or not x.flags.c_contiguous for x in (a, out)):
            raise Fault("cuFFT needs aligned, contiguous data")
        forward, shape, axes = self._dtype.kind == "f", self._shape, tuple(range(1, len(self._shape) + 1))
        assert (a.dtype, direction) == (self._dtype, -1 if forward else 1)
        sides = [(*shape[:-1], shape[-1] if x.dtype.kind == "f" else shape[-1] // 2 + 1) for x in (a, out)]
        source, target = (x._values.reshape(self._batch, *own) for x, own in zip((a, out), sides))

        def work():
            if forward:
                target[...] = scipy.fft.rfftn(source, axes=axes)
            else:
                target[...], source[...] = scipy.fft.irfftn(source, shape, axes, norm="forward"), np.nan
            counts["fft bytes"] += (source if forward else target).nbytes
            return 0

        queue([a._owner, out._owner, self._work_area], work, "ffts")


def get_fft_plan(a, shape, axes, value_type):
    assert axes == tuple(range(1, a.ndim)), "a batched plan takes the last axes"
    assert value_type == ("R2C" if a.dtype.kind == "f" else "C2R")
    if len(axes) > 1 and a.flags.f_contiguous:
        raise ValueError("C2R/R2C PlanNd for F-order arrays is not supported")
    return Plan(len(a), shape, a.dtype)


_WRITE_ONLY = ("split", "copy_arrays")
_ELEMENTWISE = "clip", "exp", "isfinite", "log", "maximum", "minimum", "round", "sign", "sqrt", "where"
_RUNTIME_CLASSES = "Device", "Stream", "Event", "Graph", "Memory", "MemoryPointer", "MemoryPool"
cupy = SimpleNamespace(
    __version__="stand-in",
    ndarray=ndarray,
    asarray=asarray,
    empty=empty,
    zeros=zeros,
    take=take,
    concatenate=concatenate,
    sort=sort,
    RawModule=RawModule,
    fft=SimpleNamespace(rfft2=_lifted(np.fft.rfft2), irfft2=_lifted(np.fft.irfft2)),  # for the benchmark's peer
    cuda=SimpleNamespace(
        **{name: getattr(runtime, name) for name in _RUNTIME_CLASSES},
        runtime=SimpleNamespace(
            getDeviceCount=lambda: limits["devices"],
            getDeviceProperties=lambda _: {"name": b"stand-in", "major": 0, "minor": 0, "multiProcessorCount": 1},
            driverGetVersion=lambda: 0,
            runtimeGetVersion=lambda: 0,
        ),
        get_current_stream=runtime.get_current_stream,
        using_allocator=runtime.using_allocator,
        set_allocator=lambda allocator: None,  # the emulator gives each array its exact size anyway
    ),
    get_default_memory_pool=lambda: runtime.default_pool,
    get_default_pinned_memory_pool=lambda: SimpleNamespace(free_all_blocks=runtime.empty_pinned_pool),
    **{name: _lifted(getattr(np, name)) for name in (*_ELEMENTWISE, "moveaxis", "roll")},
    **{name: _lifted(getattr(np, name), reduces=True) for name in ("amax", "amin", "sum")},
)
fft = SimpleNamespace(get_fft_plan=get_fft_plan)
cupyx = SimpleNamespace(empty_pinned=runtime.empty_pinned)
_FAMILIES = iter_modules([str(Path(gpudeconv.__file__).parent / "backends/cuda/operations")])
_OPERATIONS = tuple(f"operations.{family.name}" for family in _FAMILIES)
_NEED_CUPY = "loader", "fourier", "transfers", "stretches", "capture", "graphs", "device", *_OPERATIONS, "backend"
_OURS = {name: f"gpudeconv.backends.cuda.{name}" for name in _NEED_CUPY}
_modules = {"cupy": cupy, "cupyx": cupyx, "cupyx.scipy": SimpleNamespace(fft=fft)}


@contextmanager
def installed(emulator):
    """Put the stand-in, and a copy of the real CuPy backend that was imported over it, in place of any others.

    It is the default backend, and counts as having passed its trial.
    """
    saved = {name: sys.modules.pop(name, None) for name in {*_modules, *_OURS.values()}}
    sys.modules.update(_modules)
    _emulators.append(emulator)
    try:
        _modules.update({name: importlib.import_module(name) for name in _OURS.values()})
        with mock.patch.multiple(choice, best_backend=lambda: "cupy", _verdicts=dict.fromkeys(range(8), True)):
            yield cupy
    finally:
        runtime.forget_queued_work()
        with mock.patch("gc.collect"):  # which would take longer than most tests
            gpudeconv.release_memory()
        gpudeconv.backends.is_usable.cache_clear()
        gpudeconv.backends.best_backend.cache_clear()
        _modules[_OURS["graphs"]].failures.clear()
        _modules[_OURS["device"]].devices_used.clear()
        _emulators.pop()
        for name, module in saved.items():
            sys.modules.pop(name, None)
            sys.modules.update({name: module} if module else {})
