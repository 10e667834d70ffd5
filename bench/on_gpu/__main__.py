"""Prove and time gpudeconv on this machine's GPU. It runs from the source tree, with no network."""

import argparse
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from .report import Report
from .steps import BY_NAME, STEPS, Step
from .supervisor import Supervisor

_REHEARSAL_PATIENCE = 10.0  # emulation is slow


def parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {step.name:12}{step.seconds:4} s  {step.summary}" for step in STEPS)
    parser = argparse.ArgumentParser(
        "python -m bench.on_gpu",
        description=__doc__,
        epilog=f"steps, and the time that each is sure of (twice that, if the others leave it over):\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("out", type=Path, metavar="OUT", help="the folder for the report and the logs")
    parser.add_argument("--only", nargs="+", choices=BY_NAME, metavar="STEP", help="run just these steps")
    parser.add_argument("--rehearse", action="store_true", help="run it small, in emulation, without a GPU")
    parser.add_argument("--wheels", type=Path, metavar="FOLDER", help="packages to use beside the machine's own")
    parser.add_argument(
        "--patience", type=float, metavar="FACTOR", help="multiply every time limit, for a slow machine"
    )
    parser.add_argument("--commit", help="for the report, if the tree came without its git folder")
    return parser


def checked_arguments(words: list[str] | None) -> argparse.Namespace:
    arguments = (parsing := parser()).parse_args(words)
    if arguments.patience is None:
        arguments.patience = _REHEARSAL_PATIENCE if arguments.rehearse else 1.0
    if not 0 < arguments.patience <= 1000:
        parsing.error("--patience must be above 0, and at most 1000")
    if arguments.wheels and not any(arguments.wheels.glob("*.whl")):
        parsing.error(f"{arguments.wheels} holds no wheels; `make wheels` downloads them")
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parsing.error(f"the folder {arguments.out} cannot be made: {error.strerror}")
    return arguments


def run_steps(supervisor: Supervisor, steps: list[Step], report: Report) -> None:
    """First all those that are not timed, together; then the others, one by one."""
    timed = [step for step in steps if step.is_timed]
    with ThreadPoolExecutor(len(steps)) as threads:
        try:
            together = [threads.submit(supervisor.run, step, timed) for step in steps if not step.is_timed]
            for work in as_completed(together):
                report.add(work.result())
            for done, step in enumerate(timed, 1):
                report.add(threads.submit(supervisor.run, step, timed[done:]).result())
        except KeyboardInterrupt:
            supervisor.stop()
            raise


def main(words: list[str] | None = None) -> int:
    arguments = checked_arguments(words)
    out = arguments.out.resolve()
    chosen = [step for step in STEPS if step.name == "card" or step.name in (arguments.only or BY_NAME)]
    report = Report(out, arguments.rehearse, arguments.commit)
    with tempfile.TemporaryDirectory(prefix="gpudeconv-on-gpu-") as scratch:
        supervisor = Supervisor(out, Path(scratch), arguments.rehearse, arguments.patience)
        if arguments.wheels:
            supervisor.install(arguments.wheels)
        run_steps(supervisor, chosen, report)
    print(report.table())
    return int(report.has_failures)


if __name__ == "__main__":
    sys.exit(main())
