"""Tell the caller how far a run has come."""

from collections.abc import Callable, Iterator

from ..backends.calls import Counted

OnProgress = Callable[[float], None]
"""Takes the share of some work that is done."""


class Progress:
    """Calls `report` with the share of some work that is done, unless it is None."""

    def __init__(self, report: OnProgress | None) -> None:
        self.report = report
        self._done = 0.0

    def part(self, share: float) -> "Progress":
        """The progress of the next share of the work."""
        report = self.report
        start = self._done
        self._done += share
        return Progress(lambda done: report(min(start + share * done, 1.0))) if report else self

    def count(self, steps: int, until: float = 1.0) -> Counted:
        """Count a loop that ends at the share `until` of the work."""
        start = self._done
        self._done = until

        def counted(report: OnProgress) -> Iterator[int]:
            for step in range(1, steps + 1):
                yield step
                report(start + (until - start) * step / steps)

        return Counted(counted(self.report) if self.report else iter(range(1, steps + 1)), steps)
