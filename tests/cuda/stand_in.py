"""A stand-in for the `cupy` module, over NumPy, SciPy and the emulator, and stricter than the real one.

Host and device arrays never mix, fresh memory holds NaN, an inverse FFT ruins an input that it may overwrite, and
everything that would cost time on a GPU is counted.
"""

import importlib
import operator
import sys
import threading
import weakref
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import scipy.fft

counts = Counter()
launched = Counter()
most_shared = Counter()  # bytes, for each kernel
limits = {"largest array": np.inf}
_plans = set()
_emulators = []
streams_used = set()
_current, _one_at_a_time = threading.local(), threading.Lock()


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values = values = np.asarray(values)
        if values.base is None:
            counts["live bytes"] += values.nbytes
            counts["peak bytes"] = max(counts["peak bytes"], counts["live bytes"])
            weakref.finalize(values, counts.subtract, {"live bytes": values.nbytes})

    shape = property(lambda self: self._values.shape)
    ndim = property(lambda self: self._values.ndim)
    size = property(lambda self: self._values.size)
    dtype = property(lambda self: self._values.dtype)
    real = property(lambda self: ndarray(self._values.real) if self.dtype.kind == "c" else self)
    imag = property(lambda self: ndarray(self._values.imag))
    T = property(lambda self: ndarray(self._values.T))
    device = property(lambda self: Device())

    @property
    def data(self):
        owner = self._values if self._values.base is None else self._values.base
        return SimpleNamespace(ptr=512 + self._values.ctypes.data - owner.ctypes.data)

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion of a device array to NumPy")

    def get(self, out=None, blocking=True):
        """A copy that does not block arrives only with this thread's next one that does."""
        pending = vars(_current).setdefault("copies", [])
        if not blocking:
            out[...] = np.nan
            pending.append((out, self._values.copy()))
            return out
        counts["host reads"] += 1
        while pending:
            np.copyto(*pending.pop())
        if out is None:
            return self._values.copy()
        assert (out.shape, out.dtype) == (self.shape, self.dtype)
        out[...] = self._values
        return out

    def __float__(self):
        raise TypeError("a hidden wait for the device; use Backend.to_host")

    __bool__ = __int__ = __float__

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        return ndarray(self._values[_basic(index)])

    def __setitem__(self, index, value):
        self._values[_basic(index)] = _unwrap(value)
        _count_launch([self[index], value])


def _count_launch(arrays):
    """One kernel, which reads or writes each of these once."""
    counts["launches"] += 1
    counts["bytes moved"] += sum(array._values.nbytes for array in arrays if isinstance(array, ndarray))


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


def _lifted(function):
    def on_device(*arguments, **keywords):
        values = function(*_unwrap(arguments), **keywords)
        if isinstance(values, np.ndarray) and values.base is not None and values.flags.writeable is False:
            values = values.copy()
        same = [a for a in arguments if isinstance(a, ndarray) and a._values is values]
        result = same[0] if same else ndarray(values)
        inputs = [a for argument in arguments for a in (argument if isinstance(argument, list | tuple) else [argument])]
        if not any(isinstance(a, ndarray) and np.may_share_memory(a._values, values) for a in inputs):
            _count_launch([*inputs, result])
        return result

    return on_device


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"):
    _operator = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", _lifted(_operator))
    setattr(ndarray, f"__r{_name}__", _lifted(lambda a, b, apply=_operator: apply(b, a)))
for _name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _lifted(getattr(operator, f"__{_name}__")))
for _name in ("reshape", "copy", "conj", "sum", "mean", "max", "min"):
    setattr(ndarray, _name, _lifted(getattr(np.ndarray, _name)))


def asarray(a, dtype=None, order=None):
    if not isinstance(a, ndarray):
        if not np.asarray(a).dtype.isnative:
            raise TypeError("CuPy misreads data that is not in native byte order")
        counts["uploads"] += 1
        return ndarray(np.array(a, dtype, order=order or "K"))
    values = np.asarray(a._values, dtype, order)
    if values is a._values:
        return a
    _count_launch([a, copied := ndarray(values)])
    return copied


def empty(shape, dtype):
    if np.prod(shape) > limits["largest array"]:
        raise MemoryError("Out of memory allocating")
    return ndarray(np.full(shape, np.nan, dtype))


def zeros(shape, dtype):
    _count_launch([cleared := ndarray(np.zeros(shape, dtype))])
    return cleared


def take(a, indices, axis):
    taken = ndarray(np.take(_unwrap(a), _unwrap(indices), axis))
    _count_launch([taken, taken])
    return taken


def sort(a):
    counts["synchronisations"] += 1  # Thrust waits
    return _lifted(np.sort)(a)


class Device:
    id = 0
    mem_info = (8 << 30, 8 << 30)

    def __init__(self, device=None):
        assert device in (None, 0)

    def __repr__(self):
        return "<CUDA Device 0>"  # as CuPy's, by which a plan finds what it has kept

    def __enter__(self):
        return self

    def __exit__(self, *_):
        return None


class Stream:
    def __init__(self, non_blocking):
        counts["streams"] += non_blocking

    def __enter__(self):
        _current.stream = id(self)

    def __exit__(self, *_):
        _current.stream = None


def empty_pinned(shape, dtype):
    counts["pinned buffers"] += 1
    return np.empty(shape, dtype)


def _bands_alone(kernel, args):
    """The arguments, with each array of coefficients cut down to as many values as the kernel touches."""
    counts = {"split": {2: 0.5, 5: 0.5}, "merge": {2: 0.5, 5: 0.5}, "update_band": {2: 1, 3: 1},
              "update_plane": {3: 3, 4: 3}, "merge_plane": {2: 1, 5: 3}}.get(kernel, {})  # fmt: skip
    undecimated = 2 if kernel in ("split", "merge") and args[-3] == 1 else 1
    sizes = {at: int(count * undecimated * args[1].size) for at, count in counts.items()}
    return [ndarray(a._values.reshape(-1)[: sizes[at]]) if at in sizes else a for at, a in enumerate(args)]


class RawModule:
    def __init__(self, code, options, name_expressions):
        counts["compilations"] += 1
        self._names = [name for name in name_expressions if f"void {name.split('<')[0]}(" in code]

    def get_function(self, name):
        assert name in self._names

        def run(grid, block, args, shared_mem):
            launched[name] += 1
            most_shared[name] = max(most_shared[name], shared_mem)
            # An output that is not fresh, and so not NaN, is read as well as written.
            used, kinds = _bands_alone(name.split("<")[0], args), _emulators[-1].signatures[name]
            outputs = [a for a, kind in zip(used, kinds) if kind[0] == "&" and not name.startswith("split")]
            _count_launch([*used, *(a for a in outputs if isinstance(a, ndarray) and not np.isnan(a._values).all())])
            streams_used.add(getattr(_current, "stream", None))
            with _one_at_a_time:
                _emulators[-1].launch(name, grid, block, shared_mem, _unwrap(args))

        return run


def _plan(kind, x, shape):
    if x.data.ptr % 16 or not x._values.flags.c_contiguous:
        raise ValueError("cuFFT needs aligned, contiguous data")
    counts["plans"] += (kind, x.dtype, shape) not in _plans
    counts["ffts"] += 1
    _plans.add((kind, x.dtype, shape))


def rfftn(x, axes):
    assert axes == tuple(range(1, x.ndim)), "a batched plan takes the last axes"
    _plan("forward", x, x.shape)
    return ndarray(scipy.fft.rfftn(x._values, axes=axes))


def irfftn(x, s, axes, norm=None, overwrite_x=False):
    assert axes == tuple(range(1, x.ndim)), "a batched plan takes the last axes"
    _plan("inverse", x, (len(x), *s))
    image = ndarray(scipy.fft.irfftn(x._values, s, axes, norm=norm))
    if overwrite_x:
        x._values[...] = np.nan
    return image


def _empty_pool():
    counts["peak bytes"] = counts["live bytes"]


_NUMPY_LIKE = (
    "amax",
    "amin",
    "clip",
    "concatenate",
    "exp",
    "isfinite",
    "log",
    "maximum",
    "minimum",
    "moveaxis",
    "roll",
    "round",
    "sign",
    "sqrt",
    "stack",
    "sum",
    "where",
)
cupy = SimpleNamespace(
    ndarray=ndarray,
    asarray=asarray,
    empty=empty,
    zeros=zeros,
    take=take,
    sort=sort,
    RawModule=RawModule,
    cuda=SimpleNamespace(
        Device=Device,
        Stream=Stream,
        runtime=SimpleNamespace(getDeviceCount=lambda: 1, getDeviceProperties=lambda _: {"name": b"stand-in"}),
        get_current_stream=lambda: SimpleNamespace(synchronize=lambda: counts.update(["synchronisations"])),
    ),
    get_default_memory_pool=lambda: SimpleNamespace(
        free_all_blocks=_empty_pool, free_bytes=lambda: 0, total_bytes=lambda: counts["peak bytes"]
    ),
    **{name: _lifted(getattr(np, name)) for name in _NUMPY_LIKE},
)
fft = SimpleNamespace(rfftn=rfftn, irfftn=irfftn)
cupyx = SimpleNamespace(empty_pinned=empty_pinned)
_OURS = ("gpudeconv.backends.cuda.loader", "gpudeconv.backends.cuda.backend")
_modules = {"cupy": cupy, "cupyx": cupyx, "cupyx.scipy": SimpleNamespace(fft=fft)}


@contextmanager
def installed(emulator):
    """Put the stand-in, and a copy of the real CuPy backend that was imported over it, in place of any others."""
    saved = {name: sys.modules.pop(name, None) for name in {*_modules, *_OURS}}
    sys.modules.update(_modules)
    _emulators.append(emulator)
    try:
        _modules.update({name: importlib.import_module(name) for name in _OURS})
        with mock.patch("gpudeconv.api.best_backend", lambda: "cupy"):
            yield cupy
    finally:
        _emulators.pop()
        for name, module in saved.items():
            sys.modules.pop(name, None)
            sys.modules.update({name: module} if module else {})
