"""Run each step in a process of its own, so that neither a crash nor a hang stops the others."""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep
from typing import Any, NamedTuple

from .steps import MOST_SECONDS, ROOT, Step

PASSED, FAILED, TIMED_OUT, NOT_RUN = "passed", "FAILED", "TIMED OUT", "not run"
GRACE = 4  # seconds from an interrupt to a kill, in which pytest can say what it found
_POLLING = 0.1  # seconds


class Outcome(NamedTuple):
    name: str
    status: str
    reason: str = ""  # unless it passed
    seconds: float = 0.0
    figures: tuple[dict[str, Any], ...] = ()
    omissions: tuple[str, ...] = ()
    output: str = ""


def child_command(step: str, out: Path, scratch: Path, messages: Path, rehearse: bool) -> list[str]:
    folders = map(str, (out, scratch, messages))
    return [sys.executable, "-m", "bench.on_gpu.child", step, *folders, "rehearsal" if rehearse else "device"]


class Supervisor:
    def __init__(self, out: Path, scratch: Path, rehearse: bool, patience: float) -> None:
        self._out = out
        self._scratch = scratch
        self._rehearse = rehearse
        self._patience = patience
        self._deadline = monotonic() + MOST_SECONDS * patience - GRACE
        self._stopped = threading.Event()
        self._packages = scratch / "packages"

    def install(self, wheels: Path) -> None:
        """Into the scratch folder, which leaves the machine as it was. If that fails, the steps say what they lack."""
        options = "--quiet", "--no-index", "--no-deps", "--no-compile", "--target", self._packages
        subprocess.run([sys.executable, "-m", "pip", "install", *options, *wheels.glob("*.whl")], check=False)

    def stop(self) -> None:
        self._stopped.set()

    def run(self, step: Step, later: Sequence[Step]) -> Outcome:
        """It may take up to twice its time, as long as the steps that come `later` keep all of theirs."""
        started = monotonic()
        reserved = sum(other.seconds * self._patience + GRACE for other in later)
        until = min(started + 2 * step.seconds * self._patience, self._deadline - reserved)
        if started >= until or self._stopped.is_set():
            return Outcome(step.name, TIMED_OUT, "no time was left to start it")
        messages, log = self._scratch / f"{step.name}.jsonl", self._scratch / f"{step.name}.log"
        messages.touch()
        command = child_command(step.name, self._out, self._scratch, messages, self._rehearse)
        with log.open("wb") as output:
            code = self._exit_code(command, output, until)
        # The text after the last line's end is empty, or else was cut off by a kill.
        told = [json.loads(line) for line in messages.read_text("utf-8").split("\n")[:-1]]
        status, reason = _verdict(code, told)
        return Outcome(
            step.name,
            status,
            reason,
            seconds=monotonic() - started,
            figures=tuple(message["figure"] for message in told if "figure" in message),
            omissions=tuple(message["omission"] for message in told if "omission" in message),
            output=log.read_text("utf-8", errors="replace"),
        )

    def _exit_code(self, command: list[str], output: Any, until: float) -> int | None:
        """None if it ran out of time. Whatever it started ends with it."""
        paths = str(ROOT), str(self._packages), os.environ.get("PYTHONPATH")
        environment = {
            **os.environ,
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
            "PYTHONUNBUFFERED": "1",
            "TMPDIR": str(self._scratch),  # so that a step which is killed leaves no files behind
        }
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": subprocess.STDOUT}
        process = subprocess.Popen(command, cwd=ROOT, env=environment, start_new_session=True, **streams)
        while (code := process.poll()) is None and monotonic() < until and not self._stopped.is_set():
            sleep(_POLLING)
        if code is None:
            os.killpg(process.pid, signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                process.wait(GRACE)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        return code


def _verdict(code: int | None, told: list[dict[str, Any]]) -> tuple[str, str]:
    if code is None:
        return TIMED_OUT, "see steps.log; --patience gives it longer"
    if told and "status" in told[-1] and (code == 0 or told[-1]["status"] == FAILED):
        return told[-1]["status"], told[-1]["reason"]
    return FAILED, f"its process ended with code {code}; see steps.log"
