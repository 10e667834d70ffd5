"""A stretch of device work as a graph needs it: its arguments and its result, taken apart into arrays and the rest."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from types import MethodType
from typing import Any

import cupy
import numpy as np

from ...arrays.types import Array
from ..calls import Counted, Later, Template, ToDevice, ToHost, leaves_of, mapped
from .transfers import Parcel, downloaded, sent_as


class Call:
    """A function with its arguments taken apart. Calls with one key differ only in their arrays' values."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], real: np.dtype) -> None:
        self.tree, self._real = Later(function, *arguments), real
        self.arrays: list[Array] = []  # each once
        self.sent: list[np.ndarray] = []
        self.loops: list[Counted] = []
        self.places: dict[int, int] = {}
        self._note((self.tree,), key := list[Any]())
        self.key = tuple(key)

    def _note(self, parts: Sequence[Any], key: list[Any]) -> None:
        for part in parts:
            if part is None:
                key.append(None)
            elif (kind := type(part)) is cupy.ndarray:
                if (place := self.places.setdefault(id(part), len(self.arrays))) == len(self.arrays):
                    self.arrays.append(part)
                key += kind, place, part.shape, part.dtype
            elif kind is ToDevice:
                self.sent.append(values := part.values)
                key += kind, values.shape, sent_as(values, self._real)
            elif isinstance(part, (tuple, list)):
                key += kind, len(part)
                self._note(part, key)
            elif kind is Later:
                key.append(kind)
                self._note((part.function, part.arguments), key)
            elif kind is MethodType:  # whose own equality is its owner's identity
                key += kind, part.__func__, part.__self__
            elif kind is dict:
                key.append(kind)
                self._note((tuple(part.items()),), key)
            elif kind is Counted:
                self.loops.append(part)
                key += kind, part.count
            else:
                key += kind, part  # a host array fails here, since it has no hash

    def parcel(self) -> Parcel | None:
        return Parcel([(own.shape, sent_as(own, self._real)) for own in self.sent]) if self.sent else None

    def run(self, arrays: Sequence[Array], parcel: Parcel | None, quietly: bool = False) -> Any:
        sent = iter(parcel.parts() if parcel else ())

        def given(leaf: Any) -> Any:
            if isinstance(leaf, Counted):
                return iter(range(1, leaf.count + 1)) if quietly else leaf.steps
            if isinstance(leaf, ToDevice):
                return cupy.asarray(next(sent), dtype=self._real)
            return arrays[self.places[id(leaf)]] if isinstance(leaf, cupy.ndarray) else leaf

        return mapped(self.tree, given)


class Outputs:
    """A result's arrays, each once and contiguous: those that stay on the device, and those for the host."""

    def __init__(self, result: Any, concatenate: Callable[[list[Array]], Array]) -> None:
        leaves = {id(leaf): leaf for leaf in leaves_of(result)}.values()
        kept, wanted = ([leaf for leaf in leaves if isinstance(leaf, kind)] for kind in (cupy.ndarray, ToHost))
        whole, small = ([leaf for leaf in wanted if leaf.whole == own] for own in (True, False))
        self.kept = [cupy.asarray(array, order="C") for array in kept]
        self.wanted = [cupy.asarray(leaf.array, order="C") for leaf in whole]
        self.wanted += [concatenate([leaf.array.reshape(-1) for leaf in small])] if small else []
        limits = pairwise(accumulate((leaf.array.size for leaf in small), initial=0))
        self._small = [(slice(*own), leaf.array.shape) for own, leaf in zip(limits, small)]
        self._template = Template(result, [*kept, *whole, *small])

    @property
    def arrays(self) -> list[Array]:
        return [*self.kept, *self.wanted]

    def result(self, kept: Sequence[Array]) -> Any:
        """With these in place of the kept arrays. It waits if anything is wanted on the host."""
        read = downloaded(self.wanted) if self.wanted else []
        if self._small:
            joined = read.pop().astype(np.float64)
            read += [joined[part].reshape(shape) for part, shape in self._small]
        return self._template.filled([*kept, *read])
