"""Take planes out of batched values, and put them together again.

A batched value is an array with a leading axis of planes, on the host or the device, or a tuple of such values.
Anything else in it is shared by all the planes, and so is an array with a single one.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from .protocol import Backend

T = TypeVar("T")


def _rebuilt(like: Any, parts: Iterable[Any]) -> Any:
    return like._make(parts) if hasattr(like, "_make") else tuple(parts)


def select(backend: Backend, value: Any, planes: Sequence[int]) -> Any:
    """The given planes of a batched value. Neighbours are views."""
    if isinstance(value, tuple):
        return _rebuilt(value, (select(backend, part, planes) for part in value))
    if not getattr(value, "ndim", 0) or len(value) == 1:
        return value
    if list(planes) == list(range(planes[0], planes[-1] + 1)):
        return value[planes[0] : planes[-1] + 1]
    return (np.take if isinstance(value, np.ndarray) else backend.take)(value, np.array(planes), 0)


def join(backend: Backend, values: Sequence[Any]) -> Any:
    """The planes of several batched values of one form, in turn."""
    first = values[0]
    if len(values) > 1 and isinstance(first, tuple):
        return _rebuilt(first, (join(backend, parts) for parts in zip(*values)))
    if len(values) == 1 or not getattr(first, "ndim", 0):
        return first
    return (np if isinstance(first, np.ndarray) else backend.xp).concatenate(list(values))


def members_of(classes: Iterable[Hashable]) -> dict[Any, list[int]]:
    members: dict[Hashable, list[int]] = {}
    for plane, kind in enumerate(classes):
        members.setdefault(kind, []).append(plane)
    return members


def by_class(
    backend: Backend, classes: Iterable[Hashable], work: Callable[..., T], *values: Any, pad: bool = False
) -> T:
    """``work(kind, *values)`` on the planes of each kind together, with the results back in the planes' order.

    This is how planes that need different steps share a batch. If all are alike, nothing is copied. Where one kind's
    result has a device array and another's has None, that counts as zeros.

    A backend that queues has plans and graphs for each number of planes, so there a kind may be padded with
    repeats to one of a few.
    """
    if len(members := members_of(classes)) == 1:
        return work(*members, *values)
    if pad and backend.queues:
        total = sum(map(len, members.values()))
        for planes in members.values():
            planes += planes[-1:] * (min(1 << (len(planes) - 1).bit_length(), total) - len(planes))
    results = [work(kind, *select(backend, values, planes)) for kind, planes in members.items()]
    joined = join(backend, _with_zeros(backend, results, list(map(len, members.values()))))
    return select(backend, joined, np.unique(np.concatenate(list(members.values())), return_index=True)[1].tolist())


def _with_zeros(backend: Backend, results: Sequence[Any], counts: list[int]) -> Sequence[Any]:
    """Results of one form for so many planes each, with zeros wherever only some of them lack an array."""
    given = next((result for result in results if result is not None), None)
    if isinstance(given, tuple):
        columns = [_with_zeros(backend, parts, counts) for parts in zip(*results)]
        return [_rebuilt(given, row) for row in zip(*columns)] if columns else results
    if given is None:
        return results
    return [
        backend.zeros((count, *given.shape[1:])) if result is None else result for result, count in zip(results, counts)
    ]


def objects(values: Iterable[Any]) -> np.ndarray:
    """Any one thing for each plane, as a batched value."""
    return np.fromiter(values, object)
