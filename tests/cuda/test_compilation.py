"""Every kernel compiles with NVRTC for each architecture, in both precisions, without spills."""

import re

import pytest

from gpudeconv.backends.cuda.sources import COMPILE_OPTIONS, THREADS, instance, kernel_files, source_of
from gpudeconv.backends.terms import BLEND_FIELDS, MeanOf, Shrinkage

from .costs import compiler_log, registers

ARCHITECTURES = (75, 80, 89, 90, 120)


def faults_in(source, names, architecture, single_precision=False):
    """What the compiler says that it should not."""
    compiler = pytest.importorskip("cupy.cuda.compiler", reason="compiling CUDA needs CuPy and NVRTC")
    try:
        log = compiler_log(
            source, names, architecture, *["--ptxas-options=--warn-on-double-precision-use"] * single_precision
        )
    except compiler.CompileException as error:
        return [str(error)]
    spills = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", log)
    registers = [int(count) for count in re.findall(r"Used (\d+) registers", log)]
    assert len(registers) == len(names)
    faults = [line for line in log.splitlines() if "warning" in line]
    faults += [f"local memory: {sizes}" for sizes in spills if sizes != ("0", "0", "0")]
    return faults + [f"{count} registers" for count in registers if count * THREADS > 65536]


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("itemsize", [4, 8])
@pytest.mark.parametrize("file", kernel_files())
def test_kernels_compile_cleanly(file, itemsize, architecture):
    names = [instance(kernel, itemsize) for kernel in kernel_files()[file]]
    assert faults_in(source_of(file), names, architecture, single_precision=itemsize == 4) == []


@pytest.mark.parametrize(
    ("bug", "symptom"),
    [
        ("out[i] = 0.1 * x[i];", "warning"),
        ("out[i] = M_PI;", "M_PI"),
        ("{ T table[99]; for (int k = 0; k < 99; ++k) table[k] = x[k]; out[i] = table[int(y[i])]; }", "local memory"),
    ],
)
def test_a_planted_bug_is_caught(bug, symptom):
    source = source_of("pointwise.cu").replace(
        "out[at + i] = a * x[at + i] + b * y[at + i] + (z ? c * z[at + i] : T(0));", bug
    )
    assert symptom in " ".join(faults_in(source, ["combine<float>"], 80, single_precision=True))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_shrink_blocks_leaves_room_for_three_blocks_on_a_multiprocessor(architecture):
    pytest.importorskip("cupy.cuda.compiler", reason="compiling CUDA needs CuPy and NVRTC")
    assert int(registers("blocks.cu", "shrink_blocks", 4, architecture)) <= 80


def test_the_blend_loads_its_weights_as_vectors():
    compiler = pytest.importorskip("cupy.cuda.compiler", reason="compiling CUDA needs CuPy and NVRTC")
    program = compiler._NVRTCProgram(source_of("blend.cu"), name_expressions=["blend<float>"], method="ptx")
    assembly = program.compile((*COMPILE_OPTIONS, "-arch=compute_90"))[0].decode()
    single, vectors = (len(re.findall(rf"ld\.global(?:\.nc)?{width}\.[fb]32", assembly)) for width in ("", r"\.v4"))
    assert single <= 2 * BLEND_FIELDS < vectors  # only its two pixels' own values come one at a time


def test_constants_match_the_python_side():
    assert f"THREADS = {THREADS};" in source_of("common.cuh")
    assert "{ " + ", ".join(kind.name for kind in Shrinkage) + " }" in source_of("rules.cuh")
    assert "{ " + ", ".join(kind.name for kind in MeanOf) + " }" in source_of("means.cu")
