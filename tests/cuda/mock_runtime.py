"""Run the real CuPy without a driver, on two devices that compute nothing.

CuPy's modules call the CUDA runtime through two tables of C functions. `install` puts Python functions there, so it
must come before CuPy is imported. Types, dispatch, pools, streams, graphs and FFT planning are then CuPy's own.
"""

import ctypes
import itertools
import os
import sys
import threading
import types
from collections import Counter, defaultdict, deque

counts, faults, sources = Counter(), [], []
answers = deque()  # the bytes that the coming downloads bring
_handles, _addresses = itertools.count(1 << 10, 8), itertools.count(1 << 40, 1 << 32)
_sizes, _pinned, _capturing, _graphs, _callbacks = {}, {}, {}, {}, []
_kernel_names = {}
_taken_in_captures = defaultdict(set)  # blocks of memory, by stream
_blocks_of_graph = {}  # where its temporaries may lie
_UP, _DOWN = 1, 2
_REDUCTIONS = "cupy_sum", "cupy_mean", "cupy_max", "cupy_min"


class _Thread(threading.local):
    device, capturing = 0, None


_here = _Thread()


def _work(kind, stream):
    if _here.capturing not in (None, stream):
        faults.append(f"{kind} on another stream during a capture")
    if stream in _capturing:
        _capturing[stream] += 1
    else:
        counts.update([kind, f"work on device {_here.device}"])


def _not_in_capture(what):
    counts[what] += 1
    if _here.capturing is not None:
        faults.append(f"{what} during a capture")


def _copy(target, source, size, kind, stream=0, *_):
    if kind not in (_UP, _DOWN):
        return _work("launches", stream)
    _not_in_capture("uploads" if kind == _UP else "downloads")
    if not any(start <= (source if kind == _UP else target) < start + len(own) for start, own in _pinned.items()):
        counts["pageable bytes"] += size
    if kind == _UP:
        counts["bytes uploaded"] += size
    elif answers and len(answers[0]) == size:
        ctypes.memmove(target, answers.popleft(), size)
    else:
        faults.append(f"a download of {size} bytes that the stand-in did not make")


def _allocate(size, *_):
    _sizes[address := next(_addresses)] = size
    counts["device bytes"] += size
    if _here.capturing is not None:
        _taken_in_captures[_here.capturing].add(address)
    return address


def _pin(size, *_):
    buffer = ctypes.create_string_buffer(size)
    _pinned[ctypes.addressof(buffer)] = buffer
    counts["pinned bytes"] += size
    return ctypes.addressof(buffer)


def _begin(stream, *_):
    _capturing[stream], _here.capturing = 0, stream


def _end(stream, *_):
    _graphs[graph := next(_handles)], _here.capturing = _capturing.pop(stream), None
    _blocks_of_graph[graph] = _taken_in_captures[stream] & _sizes.keys()
    counts.update(["graphs", "live graphs"])
    return graph


def _replay(graph, stream, *_):
    if _blocks_of_graph[graph] - _sizes.keys():
        faults.append("a graph was launched after its temporaries had gone back to the driver")
    _work("graph launches", stream)
    counts["replayed"] += _graphs[graph]


def _handle(*_):
    return next(_handles)


def _function(_module, name, *_):
    _kernel_names[handle := next(_handles)] = name
    return handle


def _launch(function, blocks, _y, _z, _threads, _ty, _tz, _shared, stream, parameters, *_):
    """The first parameter of one of CuPy's reductions is its input: an address, and then a count of values."""
    if _kernel_names[function].startswith(_REDUCTIONS):
        size = ctypes.c_ssize_t.from_address(ctypes.c_size_t.from_address(parameters).value + 8).value
        counts["most reduced by a block"] = max(counts["most reduced by a block"], size // blocks)
    _work("launches", stream)


_RUNTIME = {
    "getDevice": lambda *_: _here.device,
    "setDevice": lambda device, *_: setattr(_here, "device", device),
    "getDeviceCount": lambda *_: 2,
    "deviceGetAttribute": lambda attribute, *_: {75: 8, 76: 0, 16: 108}.get(attribute, 1024),  # an A100
    "driverGetVersion runtimeGetVersion": lambda *_: 13000,
    "_getCUDAMajorVersion": lambda *_: 13,
    "memGetInfo": lambda *_: (15 << 30, 16 << 30),
    "malloc": _allocate,
    "free": lambda address, *_: counts.subtract({"device bytes": _sizes.pop(address)}),
    "hostAlloc": _pin,
    "freeHost": lambda address, *_: counts.subtract({"pinned bytes": len(_pinned.pop(address))}),
    "memcpy": lambda *given: _copy(*given[:4]),
    "memcpyAsync": _copy,
    "memset": lambda *_: _work("launches", 0),
    "memsetAsync": lambda *given: _work("launches", given[3]),
    "streamSynchronize deviceSynchronize eventSynchronize": lambda *_: _not_in_capture("waits"),
    "streamCreate streamCreateWithFlags streamCreateWithPriority eventCreate eventCreateWithFlags": _handle,
    "streamIsCapturing": lambda stream, *_: stream in _capturing,
    "streamBeginCapture": _begin,
    "streamEndCapture": _end,
    "graphInstantiate": lambda graph, *_: graph,
    "graphLaunch": _replay,
    "graphExecDestroy": lambda *_: counts.subtract(["live graphs"]),
    "eventQuery pointerGetMemoryType deviceCanAccessPeer": lambda *_: 0,
    "_ensure_context eventDestroy eventRecord streamDestroy streamWaitEvent graphDestroy": lambda *_: None,
}
_DRIVER = {
    "moduleLoadData ctxGetCurrent": _handle,
    "moduleGetFunction": _function,
    "funcGetAttribute": lambda *_: 1024,
    "moduleUnload funcSetAttribute": lambda *_: None,
    "launchKernel": _launch,
}


def _replace(module, table):
    """A capsule's name is its function's signature."""
    name_of, new = ctypes.pythonapi.PyCapsule_GetName, ctypes.pythonapi.PyCapsule_New
    name_of.restype, name_of.argtypes = ctypes.c_void_p, [ctypes.py_object]
    new.restype, new.argtypes = ctypes.py_object, [ctypes.c_void_p] * 3

    def kind(text):
        small = text.split()[0] in ("int", "unsigned") and "*" not in text
        return ctypes.c_int if small else ctypes.py_object if text.startswith("PyObject") else ctypes.c_ssize_t

    for names, function in table.items():
        for name in names.split():
            signature = name_of(module.__pyx_capi__[name])
            result, _, parameters = ctypes.string_at(signature).decode()[:-1].partition("(")
            parameters = [kind(own.strip()) for own in parameters.split(",") if own != "void"]
            _callbacks.append(callback := ctypes.PYFUNCTYPE(kind(result), *parameters)(function))
            module.__pyx_capi__[name] = new(ctypes.cast(callback, ctypes.c_void_p), signature, None)
            setattr(module, name, function)


def _cufft(cupy):
    """cuFFT is a library of its own, so its plans are replaced whole."""
    kinds = {0x2A: "fF", 0x2C: "Ff", 0x6A: "dD", 0x6C: "Dd"}

    class PlanNd:
        gpus = None

        def __init__(self, shape, inembed, istride, idist, onembed, ostride, odist, fft_type, batch, *_):
            _not_in_capture("plans")
            counts["live plans"] += 1
            self.kind, self.sizes, self.device = kinds[fft_type], (idist * batch, odist * batch), _here.device
            self.work_area = cupy.cuda.alloc(4 * idist * batch)

        @classmethod
        def _create(cls, *arguments, **keywords):
            """CuPy 14.3 makes its plans by this, and 14.2 by the constructor."""
            return cls(*arguments, **keywords)

        def __del__(self, counts=counts):
            counts["live plans"] -= 1

        def fft(self, a, out, direction):
            given = a.dtype.char + out.dtype.char, (a.size, out.size), a.device.id, a.data.ptr % 16, out.data.ptr % 16
            if given != (self.kind, self.sizes, self.device, 0, 0) or not a.flags.c_contiguous:
                faults.append(f"a plan for {self.kind} {self.sizes} was given {given}")
            _work("launches", cupy.cuda.get_current_stream().ptr)

    class Plan1d(PlanNd):
        def __init__(self, nx, fft_type, batch, devices=None):
            sizes = [nx if kind.islower() else nx // 2 + 1 for kind in kinds[fft_type]]
            super().__init__((nx,), None, 1, sizes[0], None, 1, sizes[1], fft_type, batch)

    module = types.ModuleType("cupy.cuda.cufft")
    vars(module).update(
        zip(("CUFFT_R2C", "CUFFT_C2R", "CUFFT_D2Z", "CUFFT_Z2D"), kinds), CUFFT_C2C=0x29, CUFFT_Z2Z=0x69
    )
    vars(module).update(PlanNd=PlanNd, Plan1d=Plan1d, get_current_plan=lambda: None)
    return module


def install():
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB calls the runtime directly
    from cupy_backends.cuda.api import driver, runtime

    _replace(runtime, _RUNTIME)
    _replace(driver, _DRIVER)
    import cupy

    def compiled(source, options=(), *_, name_expressions=(), **__):
        sources.append((source, options, name_expressions))
        module = cupy.cuda.function.Module()
        module._set_mapping({name: name for name in name_expressions or ()})
        return module

    cupy.cuda.compiler._compile_module_with_cache = compiled
    sys.modules["cupy.cuda.cufft"] = cupy.cuda.cufft = _cufft(cupy)
    return cupy
