"""The errors and warnings that a caller can act on, and the one way in which the package warns."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[Warning] | None] = ContextVar("gpudeconv's warnings", default=None)


class UsageError(ValueError):
    """The call or its input is wrong. The message gives the cause and the fix."""


class UnknownOptionError(UsageError, TypeError):
    """A keyword does not exist; a TypeError too, as for any Python function."""


class BackendUnavailableError(ImportError, RuntimeError):
    """A backend that was asked for is not installed or does not work here."""


class PsfWarning(UserWarning):
    """The PSF is usable, but probably not what its owner meant."""


class ModelWarning(UserWarning):
    """The image does not fit the model, so the result may be poor. The message gives the likely cause."""


class OptionWarning(UserWarning):
    """An option was given that has no effect beside the others."""


def require_choice(what: str, given: object, valid: Iterable[str]) -> None:
    """Raise an error that lists the valid names unless `given` is one of them."""
    names = list(valid)
    if not isinstance(given, str) or given not in names:
        raise UsageError(f"unknown {what} {given!r}; choose from {', '.join(names)}")


def warn(warning: Warning, *, every_time: bool = False) -> None:
    """Warn at the line of the caller's own code, however deep in the package the cause was found.

    Python shows a warning only once for each line. One about an image is to be shown `every_time`, since the next
    round of a loop has another image. The program's own filters apply either way.
    """
    collected = _collected.get()
    if collected is not None and isinstance(warning, PsfWarning | ModelWarning | OptionWarning):
        collected.append(warning)
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame = frame.f_back
    shown = {} if every_time else frame.f_globals.setdefault("__warningregistry__", {})
    module = frame.f_globals.get("__name__", "<string>")
    warnings.warn_explicit(warning, type(warning), frame.f_code.co_filename, frame.f_lineno, module, shown)


@contextmanager
def collecting_warnings() -> Iterator[list[Warning]]:
    """Also list this thread's warnings about images, PSFs and options, whatever Python's filters do with them."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
