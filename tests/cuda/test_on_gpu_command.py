"""`python -m bench.on_gpu`: its rehearsal, and the parts that only a fault or a real device would reach."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from PIL import Image

from bench.on_gpu import __main__ as command
from bench.on_gpu import kernel_times, report, safe, steps, supervisor
from bench.on_gpu.steps import BY_NAME, ROOT, STEPS, UnavailableError, WrongError
from bench.on_gpu.workbench import Launch, Workbench

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the command is for Linux")
SANITIZERS = ["memcheck", "racecheck", "initcheck", "synccheck"]


def on_gpu(*arguments, python=(sys.executable,)):
    words = [*python, "-m", "bench.on_gpu", *map(str, arguments)]
    return subprocess.run(words, cwd=ROOT, capture_output=True, text=True)


@pytest.mark.skipif(not shutil.which("g++"), reason="emulating CUDA needs g++")
def test_the_rehearsal_runs_every_step_that_it_can_and_gives_no_timing(tmp_path):
    pytest.importorskip("torch")
    done = on_gpu(tmp_path, "--rehearse", "--commit", "abc1234")
    assert done.returncode == 0, done.stdout + (tmp_path / "steps.log").read_text("utf-8")
    found = json.loads((tmp_path / "report.json").read_text("utf-8"))
    assert (found["rehearsal"], found["commit"], found["card"]["name"]) == (True, "abc1234", "stand-in")
    assert {"python", "numpy", "numba"} <= set(found["versions"])
    statuses = {step["name"]: step["status"] for step in found["steps"]}
    assert statuses == {name: "not run" if name in SANITIZERS else "passed" for name in BY_NAME}
    figures = [figure for step in found["steps"] for figure in step["figures"]]
    assert {(figure["value"], figure["details"]) for figure in figures if figure["is_timing"]} == {(None, None)}
    aims = [figure["at_least"] or figure["at_most"] for figure in figures]
    assert list(filter(None, aims)) == [500, 5, 300, 150, 1.5, 4, 1.6, 1]
    assert figures[0]["what"].startswith("difference from NumPy") and figures[0]["value"] < 1e-5
    assert "nothing ran on a GPU" in done.stdout and "MP/s" not in done.stdout
    assert "not done: cuCIM needs a GPU" in done.stdout
    assert sorted(os.listdir(tmp_path)) == sorted(report.FILES)
    assert Image.open(tmp_path / "photograph.png").getextrema() == (0, 255)


def test_the_limits_leave_every_step_its_time_within_nine_minutes():
    together = max(step.seconds for step in STEPS if not step.is_timed) + supervisor.GRACE
    assert (
        together + sum(step.seconds + supervisor.GRACE for step in STEPS if step.is_timed) <= steps.MOST_SECONDS < 540
    )


def test_it_reports_with_nothing_but_the_standard_library(tmp_path):
    bare = tmp_path / "bare"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", bare], check=True)
    done = on_gpu(tmp_path / "out", "--only", "rates", python=[bare / "bin/python"])
    assert done.returncode == 1
    assert "No module named 'cupy'" in done.stdout.splitlines()[-2] and "numpy" in done.stdout.splitlines()[-1]
    assert json.loads((tmp_path / "out/report.json").read_text("utf-8"))["versions"]["python"]


def _telling(*messages):
    return "import sys\n" + "".join(
        f"print({json.dumps(message)!r}, file=open(sys.argv[1], 'a'), flush=True)\n" for message in messages
    )


def test_a_crash_or_a_hang_stops_no_other_step(tmp_path, monkeypatch, capsys):
    figure = {"figure": steps.timing("a rate", 400.0, "MP/s", at_least=500)._asdict()}
    passed = {"status": "passed", "reason": ""}
    programs = {
        "card": _telling(passed),
        "rates": _telling(figure) + "import os; os.abort()",
        "auto": _telling(figure) + "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); signal.pause()",
        "em": _telling(figure, passed) + "import carried",
    }
    monkeypatch.setattr(
        supervisor, "child_command", lambda step, _out, _scratch, told, _: [sys.executable, "-c", programs[step], told]
    )
    monkeypatch.setattr(supervisor, "GRACE", 0.1)
    monkeypatch.setattr(command, "STEPS", [step._replace(seconds=2) if step.name == "auto" else step for step in STEPS])
    with zipfile.ZipFile(tmp_path / "carried-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("carried.py", "")
        wheel.writestr("carried-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: carried\nVersion: 1\n")
        wheel.writestr("carried-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr("carried-1.dist-info/RECORD", "")
    assert command.main([str(tmp_path / "out"), "--only", "em", "rates", "auto", "--wheels", str(tmp_path)]) == 1
    found = json.loads((tmp_path / "out/report.json").read_text("utf-8"))["steps"]
    outcomes = [(step["name"], step["status"], len(step["figures"])) for step in found]
    assert outcomes == [("card", "passed", 0), ("rates", "failed", 1), ("auto", "timed out", 1), ("em", "passed", 1)]
    assert capsys.readouterr().out.endswith("400 MP/s     aim 500 or more: missed\n")


@pytest.mark.parametrize("arguments", [["--only", "speed"], ["--patience", "0"], ["--wheels", "nowhere"]], ids=str)
def test_a_wrong_call_is_refused_at_once(tmp_path, arguments):
    done = on_gpu(tmp_path / "out", *arguments)
    assert (done.returncode, arguments[1] in done.stderr, os.listdir(tmp_path)) == (2, True, [])


@pytest.mark.parametrize(
    ("said", "code", "error", "words"),
    [
        ("ERROR SUMMARY: 0 errors", 0, None, ""),
        ("RACECHECK SUMMARY: 0 hazards displayed (0 errors, 0 warnings)", 0, None, ""),
        ("ERROR SUMMARY: 12 errors", 86, WrongError, "12 error"),
        ("RACECHECK SUMMARY: 1 hazard displayed (0 errors, 1 warning)", 0, WrongError, "1 hazard"),
        ("ERROR SUMMARY: 0 errors", 1, WrongError, "failed under the tool"),
        ("Target application terminated before first instrumented API call", 255, WrongError, "no summary"),
        ("Error: Device not supported.", 86, UnavailableError, "does not support"),
    ],
)
def test_a_sanitizers_verdict(tmp_path, monkeypatch, capsys, said, code, error, words):
    tool = tmp_path / "compute-sanitizer"
    tool.write_text(f'#!/bin/sh\necho "$@"\necho "========= {said}"\nexit {code}\n', "utf-8")
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    findings = safe.racecheck(Workbench(tmp_path, tmp_path, rehearse=False))
    if error is None:
        assert list(findings) == []
    else:
        with pytest.raises(error, match=words):
            list(findings)
    called = capsys.readouterr().out
    assert called.startswith("--tool racecheck") and "bench.on_gpu.child kernels" in called


def test_shares_bandwidths_and_busy_time_from_a_trace():
    events = [
        {"cat": "kernel", "name": "void combine<float>(long long, float const*)", "ts": 0, "dur": 100},
        {"cat": "kernel", "name": "cupy_add__float32_float32_float32", "ts": 20, "dur": 30},
        {"cat": "kernel", "name": "void combine<float>(long long, float const*)", "ts": 300, "dur": 100},
        {"cat": "gpu_memcpy", "name": "Memcpy DtoH (Device -> Pinned)", "ts": 380, "dur": 70},
        {"cat": "cuda_runtime", "name": "cudaGraphLaunch", "ts": 0, "dur": 999},
        {"ph": "M", "name": "process_name"},
    ]
    spans = kernel_times.spans_in(events)
    assert kernel_times.busy_seconds(spans) == pytest.approx(250e-6)
    shares = kernel_times.shares_of(spans, [Launch("combine", 4, 10**8)] * 2)
    assert [(share.name, share.launches) for share in shares] == [("combine", 2), ("Memcpy DtoH", 1), ("cupy_add", 1)]
    assert [share.share for share in shares] == pytest.approx([20 / 30, 7 / 30, 3 / 30])
    assert [share.gigabytes_per_second for share in shares] == [pytest.approx(1000), None, None]
