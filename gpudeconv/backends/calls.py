"""How values cross into and out of a function that a backend may replay. See `Backend.replay`.

Its arguments and its result are trees of tuples, lists and dicts. Beside device arrays and constants, their leaves
may be the markers below.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..arrays.types import Array

Tree: TypeAlias = Any
"""A leaf, or a tuple, list or dict of trees."""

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
        self.array = array
        self.whole = whole


class Later(_StandIn):
    """An argument that is the result of another such function, so that the two are replayed as one."""

    __slots__ = ("arguments", "function")

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments


class Counted:
    """The numbers of a loop's `count` steps, from 1, which the function gets as an iterator.

    Whatever else iterating over `steps` does, such as reporting progress, it does in a replay too.
    """

    __slots__ = ("count", "steps")

    def __init__(self, steps: Iterator[int], count: int) -> None:
        self.steps = steps
        self.count = count


def mapped(tree: Tree, replace: Callable[[Any], Any]) -> Tree:
    """A tree with each leaf replaced, in order, and each `Later` called."""
    if isinstance(tree, (tuple, list)):
        parts = [mapped(part, replace) for part in tree]
        return tuple.__new__(type(tree), parts) if isinstance(tree, tuple) else parts  # a named tuple keeps its class
    if isinstance(tree, dict):
        return {key: mapped(part, replace) for key, part in tree.items()}
    if isinstance(tree, Later):
        return tree.function(*mapped(tree.arguments, replace))
    return replace(tree)


def leaves_of(tree: Tree) -> list[Any]:
    """The leaves of a tree, in order."""
    leaves: list[Any] = []
    mapped(tree, leaves.append)
    return leaves


class Template:
    """A tree that is made again and again with other values in place of some leaves, without walking it.

    Each node has a place in one list: first the varying leaves, then the constant ones, and then the containers, each
    after all that it holds. Filling the template builds that list.
    """

    def __init__(self, tree: Tree, varying: Sequence[Any]) -> None:
        self._places = {id(leaf): place for place, leaf in enumerate(varying)}
        self._constants = [leaf for leaf in leaves_of(tree) if id(leaf) not in self._places]
        self._places |= {id(leaf): place for place, leaf in enumerate(self._constants, len(varying))}
        self._leaf_count = len(varying) + len(self._constants)
        # For each container, the function that makes it and the places of its parts:
        self._containers: list[tuple[Callable[[Iterator[Any]], Tree], list[int]]] = []
        self._root = self._place_of(tree)

    def _place_of(self, tree: Tree) -> int:
        """The place of a node in the list. This notes how to make the node if it is a container."""
        make: Callable[[Iterator[Any]], Tree]
        if isinstance(tree, dict):
            make = partial(_dict_of, tuple(tree))
        elif isinstance(tree, tuple):
            make = partial(tuple.__new__, type(tree))
        elif isinstance(tree, list):
            make = list
        else:
            return self._places[id(tree)]
        parts = tree.values() if isinstance(tree, dict) else tree
        places = [self._place_of(part) for part in parts]
        self._containers.append((make, places))
        return self._leaf_count + len(self._containers) - 1

    def filled(self, varying: Sequence[Any]) -> Tree:
        """The tree with these values in place of its varying leaves."""
        nodes = [*varying, *self._constants]
        node_at = nodes.__getitem__
        for make, places in self._containers:
            nodes.append(make(map(node_at, places)))
        return nodes[self._root]


def _dict_of(keys: tuple[Any, ...], values: Iterator[Any]) -> dict[Any, Any]:
    return dict(zip(keys, values))
