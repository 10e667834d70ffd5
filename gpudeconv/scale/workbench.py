"""Restore blocks wherever they are sent: on any thread of this process, or on a Dask worker."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..backends import backend_class, best_backend
from ..backends.terms import Array
from ..engine import Outcome, Report
from ..restorer import Findings, Restorer
from ..settings import Settings
from .blocks import Block

_MOST_SHELVES = 2


class Restored(NamedTuple):
    values: np.ndarray
    figures: list[Outcome]  # without their images
    findings: Findings | None
    backend: str


class _Shelf:
    """The idle restorers of one workbench in one process, so that their plans outlive a block."""

    def __init__(self) -> None:
        self.key = uuid.uuid4().hex
        self.idle: list[tuple[tuple[object, ...], Restorer]] = []
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return _shelf_called, (self.key,)


_visiting: OrderedDict[str, _Shelf] = OrderedDict()


def _shelf_called(key: str) -> _Shelf:
    """The shelf in this process for a workbench that was sent to it. Only the latest few are kept."""
    shelf = _visiting[key] = _visiting.pop(key, _Shelf())
    shelf.key = key
    while len(_visiting) > _MOST_SHELVES:
        _visiting.popitem(last=False)
    return shelf


@dataclass(frozen=True)
class Workbench:
    settings: Settings
    backend: str | None  # None for the best one of the process that does the work
    device: object = None
    _shelf: _Shelf = field(default_factory=_Shelf)

    def clear(self) -> None:
        self._shelf.idle.clear()

    def restore(
        self, block: Block, dtype: np.dtype, kept: tuple[slice, ...] | None, known: Findings | None,
        want_findings: bool = False, report: Report = lambda share: None,
    ) -> Restored:  # fmt: skip
        """Restore a whole image, or a window of which only `kept` is returned."""
        masks = [None] * len(block.values) if block.bad is None else list(block.bad)
        with self._borrowed(dtype, is_window=kept is not None) as restorer, restorer.backend.active():
            outcomes, findings = restorer.restore(list(block.values), masks, known and known.frozen(), report)
            parts: list[Array] = [restorer.backend.download(outcome.image[kept or ...]) for outcome in outcomes]
            values = np.stack(parts) if len(parts) > 1 else np.ascontiguousarray(parts[0])[None]
            figures = [outcome._replace(image=None) for outcome in outcomes]
            return Restored(values, figures, findings.frozen() if want_findings else None, restorer.backend.name)

    @contextmanager
    def _borrowed(self, dtype: np.dtype, is_window: bool) -> Iterator[Restorer]:
        shelf, key = self._shelf, (dtype, is_window)
        with shelf.lock:
            own_key, restorer = shelf.idle.pop() if shelf.idle else (None, None)
        if restorer is None or own_key != key:
            del restorer  # its buffers go before the next one's come
            backend = backend_class(self.backend or best_backend())(dtype, self.device)
            backend.run_apart()
            restorer = Restorer(replace(self.settings, boundary="open") if is_window else self.settings, backend)
        yield restorer
        shelf.idle.append((key, restorer))
