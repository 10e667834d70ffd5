"""Build the kernels for the CPU, and launch them in a child process after checking every argument."""

import hashlib
import os
import platform
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

from gpudeconv.backends.cuda.sources import THREADS, instance, kernel_files, kernel_folder

FLAGS = {
    "fibres": ["-O2", "-U_FORTIFY_SOURCE", "-fcf-protection=none"],
    "address": ["-O1", "-g1", "-DREAL_THREADS", "-fsanitize=address"],
    "thread": ["-O1", "-g1", "-DREAL_THREADS", "-fsanitize=thread"],
}


class KernelFault(Exception):
    """The emulator or a sanitizer stopped a kernel."""


class BadLaunch(Exception):
    """A launch that CuPy would accept and a GPU would get wrong."""


def program(plant=None):
    """All the kernels as one C++ program. `plant` is a piece of their text and what to put in its place."""
    files = [kernel_folder() / "common.cuh", *sorted(set(kernel_folder().iterdir()) - {kernel_folder() / "common.cuh"},
                                                     key=lambda file: (file.suffix == ".cu", file.name))]  # fmt: skip
    kernels = "\n".join(file.read_text("utf-8") for file in files).replace('#include "', '// "')
    if plant:
        assert kernels.count(plant[0]) == 1, "the planted bug's place has changed"
        kernels = kernels.replace(*plant)
    names = [instance(kernel, size) for group in kernel_files().values() for kernel in group for size in (4, 8)]
    table = ", ".join(f'entry("{name}", {name})' for name in names)
    header = Path(__file__).with_name("emulator.hpp").read_text("utf-8")
    return f"{header}\n{kernels}\nint main() {{ return serve({{{table}}}); }}\n"


def build(mode, folder, plant=None):
    if not shutil.which("g++") or platform.system() != "Linux":
        pytest.skip("emulating CUDA needs g++ on Linux")
    source = program(plant)
    target = Path(folder) / f"{mode}-{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    import fcntl

    with open(f"{target}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # other processes wait for this one's build
        if not target.exists():
            partial = f"{target}.partial"
            flags = FLAGS[mode] + ["-O0"] * bool(plant)  # a planted bug runs once, so compiling is most of its time
            command = ["g++", "-std=c++17", "-pthread", "-fmax-errors=5", *flags, "-x", "c++", "-", "-o", partial]
            done = subprocess.run(command, input=source, text=True, capture_output=True)
            assert done.returncode == 0, done.stderr
            os.replace(partial, target)
    return target


class Emulator:
    def __init__(self, executable):
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (closed with the process)
        # The sanitizers of older compilers cannot place their shadow memory under wide address randomisation.
        fixed = ["setarch", "-R"] if shutil.which("setarch") and not subprocess.call(["setarch", "-R", "true"]) else []
        self._process = subprocess.Popen(
            [*fixed, executable],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env={**os.environ, "TSAN_OPTIONS": "halt_on_error=1 history_size=1", "ASAN_OPTIONS": "detect_leaks=0"},
        )
        entries = [entry.split() for entry in self._process.stdout.readline().decode().split(";")[:-1]]
        if not entries:
            raise KernelFault(self._last_words())
        self.signatures = {name: parameters for name, *parameters in entries}

    def close(self):
        self._process.kill()
        self._process.communicate()
        self._errors.close()

    def check(self, name, grid, block, shared, arguments):
        if block != (THREADS,) or len(grid) != 1 or not 1 <= grid[0] < 2**31 or not 0 <= shared <= 48 * 1024:
            raise BadLaunch(f"{name}: grid {grid}, block {block}, {shared} bytes of shared memory")
        if len(arguments) != len(self.signatures[name]):
            raise BadLaunch(f"{name} takes {len(self.signatures[name])} arguments, not {len(arguments)}")
        for position, (parameter, value) in enumerate(zip(self.signatures[name], arguments)):
            _check(f"argument {position} of {name}", parameter, value)
        arrays = [(own, kind[0] == "&") for own, kind in zip(arguments, self.signatures[name]) if np.ndim(own)]
        for array in (own for own, written in arrays if written):
            if any(np.may_share_memory(array, other) and _place(array) != _place(other) for other, _ in arrays):
                raise BadLaunch(f"{name} writes to an array that partly overlaps another argument")

    def launch(self, name, grid, shared, arguments):
        """Arrays are NumPy arrays here, and are updated in place."""
        buffers, written, words = {}, set(), []
        for parameter, value in zip(self.signatures[name], arguments):
            if isinstance(value, np.ndarray):
                buffers.setdefault(key := _place(value), value)
                written |= {key} if parameter[0] == "&" else set()
                words.append(struct.pack("qq", list(buffers).index(key), 0))
            else:
                words.append(struct.pack("q8s", -1, b"" if value is None else value.tobytes()))
        head = struct.pack("5q", list(self.signatures).index(name), grid[0], shared, len(buffers), len(words))
        body = [struct.pack("qq", array.nbytes, key in written) + array.tobytes() for key, array in buffers.items()]
        self._process.stdin.write(b"".join([head, *body, *words]))
        self._process.stdin.flush()
        for key, array in buffers.items():
            if key in written:
                self._process.stdout.readinto(array.reshape(-1).view(np.uint8))
        if self._process.stdout.read(1) != b".":
            raise KernelFault(f"{name}: {self._last_words()}")

    def _last_words(self):
        self._process.wait()
        self._errors.seek(0)
        return self._errors.read().decode(errors="replace")[:3000]


def _place(array):
    return array.ctypes.data, array.nbytes


def _check(where, parameter, value):
    wanted = np.dtype(parameter.lstrip("*&"))
    if parameter[0] not in "*&":
        if not isinstance(value, np.generic) or value.dtype != wanted:
            raise BadLaunch(f"{where} must be a NumPy {wanted} scalar, not {value!r}")
    elif value is not None:
        if not isinstance(value, np.ndarray) or value.dtype != wanted:
            raise BadLaunch(f"{where} must be a device array of {wanted}, not {getattr(value, 'dtype', value)!r}")
        if not value.flags.c_contiguous:
            raise BadLaunch(f"{where} is not contiguous")
