"""The JSON, the log and the closing table. The files are brought up to date after every step."""

import hashlib
import json
import subprocess
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from .steps import ROOT, STEPS
from .supervisor import FAILED, TIMED_OUT, Outcome

FORMAT = 1
FILES = "report.json", "steps.log", "photograph.png", "tests.xml", "trace.json.gz"
_MOST_LOGGED = 400_000  # characters of each step's output: its start and its end
_WIDEST_REASON = 150


class Report:
    def __init__(self, out: Path, rehearse: bool, commit: str | None) -> None:
        self._out = out
        self._outcomes: dict[str, Outcome] = {}
        self._head = {
            "format": FORMAT,
            "rehearsal": rehearse,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "commit": commit or _commit(),
            "sources": _sources_digest(),
        }
        for name in FILES:  # an earlier run's would pass for this one's
            (out / name).unlink(missing_ok=True)

    @property
    def has_failures(self) -> bool:
        return any(outcome.status in (FAILED, TIMED_OUT) for outcome in self._outcomes.values())

    def add(self, outcome: Outcome) -> None:
        self._outcomes[outcome.name] = outcome
        print(f"{outcome.name}: {outcome.status}", flush=True)
        output = outcome.output
        if len(output) > _MOST_LOGGED:
            output = f"{output[: _MOST_LOGGED // 2]}\n[...]\n{output[-_MOST_LOGGED // 2 :]}"
        with (self._out / "steps.log").open("a", encoding="utf-8") as log:
            log.write(f"===== {outcome.name}: {outcome.status} {outcome.reason}\n{output}\n")
        steps = [self._described(outcome) for outcome in self._in_order()]
        document = {**self._head, **self._machine(), "steps": steps}
        (self._out / "report.json").write_text(json.dumps(document, indent=1) + "\n", "utf-8")

    def table(self) -> str:
        card = self._machine()["card"] or {"name": "no card"}
        where = "REHEARSAL in emulation: nothing ran on a GPU" if self._head["rehearsal"] else card["name"]
        lines = ["", f"{where}; commit {self._head['commit'] or 'unknown'}"]
        for outcome in self._in_order():
            reason = " ".join(outcome.reason.split())[:_WIDEST_REASON]
            lines.append(f"{outcome.name:12}{outcome.status:11}{reason}".rstrip())
            lines += [_row(figure) for figure in outcome.figures if figure["value"] is not None]
            lines += [f"    not done: {omission}" for omission in outcome.omissions]
        return "\n".join(lines)

    def _in_order(self) -> list[Outcome]:
        return [self._outcomes[step.name] for step in STEPS if step.name in self._outcomes]

    def _machine(self) -> dict[str, Any]:
        """The versions and the card, as far as the first step could tell."""
        figures = self._outcomes["card"].figures if "card" in self._outcomes else ()
        return {"card": None, "versions": None} | {figure["what"]: figure["details"] for figure in figures}

    def _described(self, outcome: Outcome) -> dict[str, Any]:
        return {
            "name": outcome.name,
            "status": outcome.status.lower(),
            "reason": outcome.reason,
            "seconds": None if self._head["rehearsal"] else round(outcome.seconds, 1),
            "figures": () if outcome.name == "card" else outcome.figures,
            "not_done": outcome.omissions,
        }


def _row(figure: dict[str, Any]) -> str:
    value, least, most = figure["value"], figure["at_least"], figure["at_most"]
    aim = ""
    if least is not None:
        aim = f"aim {least:g} or more: {'met' if value >= least else 'missed'}"
    elif most is not None:
        aim = f"aim {most:g} or less: {'met' if value <= most else 'missed'}"
    return f"    {figure['what']:58}{value:10.4g} {figure['unit']:9}{aim}".rstrip()


def _commit() -> str | None:
    """With "-dirty" after it if the tree has been changed."""
    if not (ROOT / ".git").exists():
        return None
    command = ["git", "describe", "--always", "--dirty", "--exclude=*"]
    try:
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def _sources_digest() -> str:
    """Of the package and its kernels. It ties a report to the code where there is no commit to name."""
    files = sorted([*ROOT.glob("gpudeconv/**/*.py"), *ROOT.glob("kernels/*")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
