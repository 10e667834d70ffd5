"""The `gpudeconv` command. It exits with 0 on success, 1 if a file failed and 2 for a wrong call."""

import argparse
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from .._version import __version__
from ..errors import BackendUnavailableError, UsageError
from . import bench, demo, doctor, psf, restore
from .terminal import say


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see '{self.prog} --help'")


def _parser() -> argparse.ArgumentParser:
    """Each command is a module, whose docstring is its summary."""
    parser = _Parser(prog="gpudeconv", description="Remove blur from images.")
    parser.add_argument("--version", action="version", version=f"gpudeconv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (restore, demo, psf, doctor, bench):
        summary = (module.__doc__ or "").splitlines()[0]
        command = commands.add_parser(module.__name__.rpartition(".")[2], help=summary, description=summary)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # for file names that the terminal cannot encode
    with warnings.catch_warnings(), _stopping_cleanly():
        warnings.showwarning = _show_warning
        try:
            parsed = _parser().parse_args(arguments)
            return parsed.run(parsed)
        except (UsageError, BackendUnavailableError) as error:
            say(f"error: {error}")
            return 2
        except (OSError, MemoryError) as error:
            say(f"error: {error}")
            return 1
        except KeyboardInterrupt as stop:
            say("interrupted")
            return 128 + (stop.args[0] if stop.args else signal.SIGINT)


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """A scheduler's SIGTERM, or a closed terminal, unwinds as Ctrl-C does, so that no partial output is left."""

    def stop(number: int, _: Any) -> None:
        raise KeyboardInterrupt(number)

    numbers = []
    if threading.current_thread() is threading.main_thread():
        known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
        numbers = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")
