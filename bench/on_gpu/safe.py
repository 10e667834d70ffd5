"""Does any kernel touch what it should not?"""

import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

from .steps import Figure, UnavailableError, WrongError
from .supervisor import child_command
from .workbench import Workbench, cuda_module, noting_launches

# Errors that CUDA's calls return are left to CuPy, which raises those that matter and causes others on purpose.
_OPTIONS = "--error-exitcode", "86", "--print-limit", "20", "--report-api-errors", "no"
_SUMMARY = re.compile(r"ERROR SUMMARY: (\d+) error|RACECHECK SUMMARY: (\d+) hazard")


def every_kernel(bench: Workbench) -> Iterator[Figure]:
    """Each array is an allocation of its own, since an overrun within one of the pool's blocks would go unseen."""
    import numpy as np

    from gpudeconv.backends import backend_class
    from gpudeconv.backends.conformance import CHECKS, TOLERANCE, largest_error
    from gpudeconv.backends.cuda.sources import COMPILE_OPTIONS, kernel_files

    shapes = bench.size([(90,), (36, 80), (4, 12, 20)], [(20,), (4, 68), (4, 4, 6)])
    precisions = bench.size([np.float32, np.float64], [np.float32])
    wrong = []
    with (
        bench.cupy() as cupy,
        mock.patch.object(cuda_module("loader"), "COMPILE_OPTIONS", (*COMPILE_OPTIONS, "-lineinfo")),
        noting_launches() as launches,
    ):
        cupy.cuda.set_allocator(None)
        for backend in map(backend_class("cupy"), precisions):
            for check in CHECKS:
                if not max(largest_error(backend, check, shape) for shape in shapes) < TOLERANCE[backend.dtype]:
                    wrong.append(f"{check} in {backend.dtype}")
            sources = [backend.asarray(np.arange(size)) for size in (1, 300, 5000)]
            targets = [backend.empty(source.shape) for source in sources]
            backend.copy_arrays(sources, targets)
            if not all(np.array_equal(target.get(), np.arange(target.size)) for target in targets):
                wrong.append(f"copies in {backend.dtype}")
    kernels = [kernel for in_a_file in kernel_files().values() for kernel in in_a_file]
    wanted = {(kernel, np.dtype(precision).itemsize) for kernel in kernels for precision in precisions}
    launched = {(launch.kernel, launch.itemsize) for launch in launches}
    yield Figure("kernels launched, counting each precision", len(launched))
    if wrong:
        raise WrongError(f"these differ from NumPy: {', '.join(wrong)}")
    if missed := wanted - launched:
        raise WrongError(f"these kernels were never launched: {sorted(missed)}")


def _sanitized(tool: str, bench: Workbench) -> Iterator[Figure]:
    if bench.rehearse:
        raise UnavailableError("compute-sanitizer needs a GPU")
    toolkit = Path(os.environ.get("CUDA_PATH", "/usr/local/cuda"), "bin")
    program = shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=toolkit)
    if program is None:
        raise UnavailableError("compute-sanitizer, of the CUDA toolkit, is not on the PATH")
    workload = child_command("kernels", bench.out, bench.scratch, bench.scratch / f"under-{tool}.jsonl", False)
    command = [program, "--tool", tool, *_OPTIONS, *workload]
    output = ""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        for line in process.stdout or ():
            print(line, end="")  # at once, so that the log has it even if time runs out
            output += line
    if "Device not supported" in output:
        raise UnavailableError("compute-sanitizer does not support this device, or the sandbox round it")
    if not (summary := _SUMMARY.search(output)):
        raise WrongError(f"the tool gave no summary, and code {process.returncode}; see steps.log")
    if faults := int(summary[1] or summary[2]):
        yield Figure("faults", faults)
        raise WrongError(f"{summary[0]}(s); see steps.log")
    if process.returncode:
        raise WrongError(f"the kernels failed under the tool, with code {process.returncode}; see steps.log")


memcheck = partial(_sanitized, "memcheck")
racecheck = partial(_sanitized, "racecheck")
initcheck = partial(_sanitized, "initcheck")
synccheck = partial(_sanitized, "synccheck")
