"""How values cross into and out of a function that a backend may replay. See `Backend.replay`.

Its arguments and its result are trees of tuples, lists and dicts. Beside device arrays and constants, their leaves
may be the markers below.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arrays.types import Array

_StandIn: Any = object
"""A marker stands in for the array that it becomes, so the type checker takes one wherever that is expected."""


class ToDevice(_StandIn):
    """Host values that may differ in each call. The function gets them on the device, in the working precision."""

    __slots__ = ("values",)

    def __init__(self, values: Any) -> None:
        self.values = np.asarray(values)


class ToHost(_StandIn):
    """In a result, an array that the caller gets on the host: in float64, or if it is `whole` in its own precision."""

    __slots__ = ("array", "whole")

    def __init__(self, array: Array, whole: bool = False) -> None:
        self.array, self.whole = array, whole


class Later(_StandIn):
    """An argument that is the result of another such function, so that the two are replayed as one."""

    __slots__ = ("arguments", "function")

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments


class Counted:
    """The numbers of a loop's steps, from 1. Whatever else `steps` does, it does in a replay too."""

    __slots__ = ("count", "steps")

    def __init__(self, steps: Iterator[int], count: int) -> None:
        self.steps, self.count = steps, count


def mapped(tree: Any, leaf: Callable[[Any], Any]) -> Any:
    """A tree with each leaf replaced, in order, and each `Later` called."""
    if isinstance(tree, (tuple, list)):
        parts = [mapped(part, leaf) for part in tree]
        return tuple.__new__(type(tree), parts) if isinstance(tree, tuple) else parts
    if isinstance(tree, dict):
        return {key: mapped(part, leaf) for key, part in tree.items()}
    return tree.function(*mapped(tree.arguments, leaf)) if isinstance(tree, Later) else leaf(tree)


def leaves_of(tree: Any) -> list[Any]:
    found: list[Any] = []
    mapped(tree, found.append)
    return found


class Template:
    """A tree that is made again and again with other values in place of some leaves, without walking it."""

    def __init__(self, tree: Any, varying: Sequence[Any]) -> None:
        self._places = {id(leaf): place for place, leaf in enumerate(varying)}
        self._constants = [leaf for leaf in leaves_of(tree) if id(leaf) not in self._places]
        self._places |= {id(leaf): place for place, leaf in enumerate(self._constants, len(varying))}
        self._steps: list[tuple[Callable[[Any], Any], list[int]]] = []
        self._first_made = len(varying) + len(self._constants)
        self._root = self._place_of(tree)

    def _place_of(self, tree: Any) -> int:
        make: Any = list
        if isinstance(tree, dict):
            make, tree = partial(_zipped, tuple(tree)), tree.values()
        elif isinstance(tree, tuple):
            make = partial(tuple.__new__, type(tree))
        elif not isinstance(tree, list):
            return self._places[id(tree)]
        self._steps.append((make, list(map(self._place_of, tree))))
        return self._first_made + len(self._steps) - 1

    def filled(self, varying: Sequence[Any]) -> Any:
        values = [*varying, *self._constants]
        at = values.__getitem__
        for make, places in self._steps:
            values.append(make(map(at, places)))
        return values[self._root]


def _zipped(keys: tuple[Any, ...], values: Iterator[Any]) -> dict[Any, Any]:
    return dict(zip(keys, values))
