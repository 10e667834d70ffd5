"""Take planes out of batched values, and put them together again.

A batched value is an array with a leading axis of planes, on the host or the device, or a tuple of such values.
Anything else in it is shared by all the planes, and so is an array with a single one.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .protocol import Backend

T = TypeVar("T")

Batched: TypeAlias = Any
"""A batched value, as described above."""


def select(backend: Backend, value: Batched, planes: Sequence[int]) -> Batched:
    """The given planes of a batched value. Consecutive planes come as views."""
    if isinstance(value, tuple):
        return _tuple_like(value, (select(backend, part, planes) for part in value))
    if not _has_axes(value) or len(value) == 1:
        return value
    if list(planes) == list(range(planes[0], planes[-1] + 1)):
        return value[planes[0] : planes[-1] + 1]
    if isinstance(value, np.ndarray):
        return np.take(value, np.array(planes), 0)
    return backend.take(value, np.array(planes), 0)


def join(backend: Backend, values: Sequence[Batched]) -> Batched:
    """One batched value with the planes of several that have the same form, in turn."""
    first = values[0]
    if len(values) == 1:
        return first
    if isinstance(first, tuple):
        return _tuple_like(first, (join(backend, parts) for parts in zip(*values)))
    if not _has_axes(first):
        return first
    library = np if isinstance(first, np.ndarray) else backend.xp
    return library.concatenate(list(values))


def objects(values: Iterable[Any]) -> np.ndarray:
    """Any one Python object for each plane, as a batched value."""
    return np.fromiter(values, object)


def members_by_class(classes: Iterable[Hashable]) -> dict[Any, list[int]]:
    """The planes of each kind, given the kind of each plane."""
    members: dict[Hashable, list[int]] = {}
    for plane, kind in enumerate(classes):
        members.setdefault(kind, []).append(plane)
    return members


def by_class(
    backend: Backend, classes: Iterable[Hashable], work: Callable[..., T], *values: Batched, pad: bool = False
) -> T:
    """Call ``work(kind, *values)`` on the planes of each kind together, and put the results in the planes' order.

    This is how planes that need different steps share a batch. If all are alike, nothing is copied. Where one kind's
    result has a device array and another's has None, that counts as zeros.

    A backend that queues has plans and graphs for each number of planes. With `pad`, a kind is filled up there with
    repeats, so that only a few numbers occur.
    """
    members = members_by_class(classes)
    if len(members) == 1:
        (kind,) = members
        return work(kind, *values)

    if pad and backend.queues:
        total = sum(len(planes) for planes in members.values())
        members = {kind: _padded(planes, total) for kind, planes in members.items()}

    results = [work(kind, *select(backend, values, planes)) for kind, planes in members.items()]
    counts = [len(planes) for planes in members.values()]
    joined = join(backend, _with_zeros(backend, results, counts))

    _, first_places = np.unique(np.concatenate(list(members.values())), return_index=True)
    return select(backend, joined, first_places.tolist())


def _padded(planes: list[int], most: int) -> list[int]:
    """The planes, with the last one repeated until their number is a power of two or is `most`."""
    power_of_two = 1 << (len(planes) - 1).bit_length()
    return planes + [planes[-1]] * (min(power_of_two, most) - len(planes))


def _with_zeros(backend: Backend, results: Sequence[Batched], counts: list[int]) -> Sequence[Batched]:
    """Results of one form, for `counts` planes each, with zeros wherever only some of them lack an array."""
    example = next((result for result in results if result is not None), None)
    if example is None:
        return results
    if isinstance(example, tuple):
        columns = [_with_zeros(backend, parts, counts) for parts in zip(*results)]
        return [_tuple_like(example, row) for row in zip(*columns)] if columns else results
    return [
        backend.zeros((count, *example.shape[1:])) if result is None else result
        for result, count in zip(results, counts)
    ]


def _has_axes(value: Batched) -> bool:
    return getattr(value, "ndim", 0) > 0


def _tuple_like(example: Batched, parts: Iterable[Batched]) -> Batched:
    """A tuple of the parts, which is a named tuple of the same class if the example is one."""
    return example._make(parts) if hasattr(example, "_make") else tuple(parts)
