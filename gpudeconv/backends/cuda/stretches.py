"""A stretch of device work as a graph needs it: its arguments and its result, taken apart into arrays and the rest."""

from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate, pairwise
from types import MethodType
from typing import Any, TypeAlias

import cupy
import numpy as np

from ...arrays.libraries import NativeArray
from ...arrays.types import Array
from ..calls import Counted, Later, Template, ToDevice, ToHost, Tree, leaves_of, mapped
from .transfers import Parcel, downloaded, sent_as

CallKey: TypeAlias = tuple[Hashable, ...]
"""All that decides what work a call queues. Calls with one key differ only in their arrays' values."""


class Call:
    """A function with its arguments taken apart into device arrays, host arrays, loops, and a key for the rest."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Tree, ...], real_dtype: np.dtype) -> None:
        self.arrays: list[Array] = []  # on the device, each once
        self.sent: list[np.ndarray] = []  # the values of the `ToDevice` markers
        self.loops: list[Counted] = []
        self._tree = Later(function, *arguments)
        self._real_dtype = real_dtype
        self._places: dict[int, int] = {}  # in `arrays`, by an array's id
        key: list[Any] = []
        self._take_apart((self._tree,), key)
        self.key: CallKey = tuple(key)

    def _take_apart(self, parts: Sequence[Tree], key: list[Any]) -> None:
        """Collect the arrays and loops of some trees, and add their form and their constants to the key."""
        for part in parts:
            kind = type(part)
            if part is None:
                key.append(None)
            elif kind is cupy.ndarray:
                place = self._places.setdefault(id(part), len(self.arrays))
                if place == len(self.arrays):
                    self.arrays.append(part)
                key += kind, place, part.shape, part.dtype
            elif kind is ToDevice:
                self.sent.append(part.values)
                key += kind, part.values.shape, sent_as(part.values, self._real_dtype)
            elif isinstance(part, (tuple, list)):
                key += kind, len(part)
                self._take_apart(part, key)
            elif kind is Later:
                key.append(kind)
                self._take_apart((part.function, part.arguments), key)
            elif kind is MethodType:  # bound methods compare their objects by identity, but equal ones will do
                key += kind, part.__func__, part.__self__
            elif kind is dict:
                key.append(kind)
                self._take_apart((tuple(part.items()),), key)
            elif kind is Counted:
                self.loops.append(part)
                key += kind, part.count
            else:
                key += kind, part  # a host array makes the key fail, since it has no hash

    def parcel(self) -> Parcel | None:
        """New room on the device for the host arrays, or None if there are none."""
        if not self.sent:
            return None
        return Parcel([(values.shape, sent_as(values, self._real_dtype)) for values in self.sent])

    def run(self, arrays: Sequence[Array], parcel: Parcel | None, quietly: bool = False) -> Tree:
        """Call the function, with `arrays` in place of its device arrays and the parcel's in place of its host ones.

        If it runs `quietly`, its loops only count, and do nothing else that their steps would do.
        """
        sent = iter(parcel.parts() if parcel else ())

        def as_argument(leaf: Any) -> Any:
            if isinstance(leaf, Counted):
                return iter(range(1, leaf.count + 1)) if quietly else leaf.steps
            if isinstance(leaf, ToDevice):
                return cupy.asarray(next(sent), dtype=self._real_dtype)
            if isinstance(leaf, cupy.ndarray):
                return arrays[self._places[id(leaf)]]
            return leaf

        return mapped(self._tree, as_argument)


class Outputs:
    """A result's arrays, each once and contiguous: those `kept` on the device, and those `wanted` on the host.

    The small ones for the host are joined into the last of the wanted arrays, so that they need only one copy.
    """

    def __init__(self, result: Tree, concatenate: Callable[[list[Array]], Array]) -> None:
        leaves = {id(leaf): leaf for leaf in leaves_of(result)}.values()
        kept = [leaf for leaf in leaves if isinstance(leaf, cupy.ndarray)]
        whole = [leaf for leaf in leaves if isinstance(leaf, ToHost) and leaf.whole]
        small = [leaf for leaf in leaves if isinstance(leaf, ToHost) and not leaf.whole]
        self._template = Template(result, [*kept, *whole, *small])

        self.kept: list[NativeArray] = [cupy.asarray(array, order="C") for array in kept]
        self.wanted: list[NativeArray] = [cupy.asarray(leaf.array, order="C") for leaf in whole]
        rows = [leaf.array.reshape(-1) for leaf in small]
        if rows:
            self.wanted.append(concatenate(rows))
        limits = pairwise(accumulate((len(row) for row in rows), initial=0))
        self._small_parts = [(slice(start, stop), leaf.array.shape) for (start, stop), leaf in zip(limits, small)]

    @property
    def arrays(self) -> list[NativeArray]:
        return [*self.kept, *self.wanted]

    def result(self, kept: Sequence[Array]) -> Tree:
        """The caller's result, with these in place of the kept arrays. It waits if anything is wanted on the host."""
        on_host = downloaded(self.wanted) if self.wanted else []
        if self._small_parts:
            joined = on_host.pop().astype(np.float64)
            on_host += [joined[part].reshape(shape) for part, shape in self._small_parts]
        return self._template.filled([*kept, *on_host])
