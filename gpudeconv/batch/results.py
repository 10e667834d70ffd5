"""What became of each file of a batch."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

from ..restoration.report import Report
from . import notes
from .jobs import Job

Status = Literal["restored", "skipped", "failed"]
_STATUSES: tuple[Status, ...] = "restored", "skipped", "failed"


@dataclass
class FileResult:
    """What became of one file."""

    job: Job
    status: Status = "restored"
    error: str | None = None
    notes: list[str] = field(default_factory=list)
    report: Report | None = None  # of all its images, if it was restored
    tiles: int | None = None
    clipped: int = 0  # values, to fit the output's type
    copied: list[dict[str, Any]] = field(default_factory=list)  # each transmitted-light channel's image, number, name
    seconds: float = 0.0  # its share, if it went through with others

    def fail(self, error: Exception) -> None:
        self.status = "failed"
        self.error = notes.cause_of(error, self.job)
        self.notes = []
        self.copied = []
        self.report = None


@contextmanager
def failing_alone(result: FileResult) -> Iterator[None]:
    """Record an error as this file's."""
    try:
        yield
    except Exception as error:  # decoders and stores raise errors of many kinds, and none may stop the batch
        result.fail(error)


def tally(results: list[FileResult]) -> dict[str, int]:
    """How many files have each status."""
    return {status: sum(result.status == status for result in results) for status in _STATUSES}
