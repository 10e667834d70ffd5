"""Keep idle operators between groups and calls, since their transfer functions, plans and graphs are costly to make."""

import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

from ..backends import loaded_backends
from ..backends.protocol import Backend
from .executors import Gate

_MOST_NAMED = 2  # caches that no worker of this process owns
_MOST_OTHER_KEYS = 3  # whose operators are kept beside those in use


class OnBackend(Protocol):
    """What a cache keeps: a plan's `Operators`, or a search's `Recording`."""

    @property
    def backend(self) -> Backend: ...


class Idle(NamedTuple):
    """Operators that no group is using."""

    key: Hashable
    operators: OnBackend
    size: int  # about, in bytes


class Cache:
    """The idle operators of one worker in one process. A copy that is sent to another process arrives empty."""

    def __init__(self, name: str | None = None) -> None:
        self.name = name or uuid.uuid4().hex
        self.gate = Gate()  # for a scheduler that knows nothing of memory
        self._idle: list[Idle] = []  # the latest is last
        self._changing = threading.RLock()
        weakref.finalize(self, _release, self._idle).atexit = False
        with _registry:
            _all_caches.add(self)

    def __reduce__(self) -> tuple[object, ...]:
        return cache_called, (self.name,)

    def put(self, idle: Idle) -> None:
        with self._changing:
            self._idle.append(idle)

    def take(self, key: Hashable, spare: int) -> Any:
        """Operators with this key, or None if none are idle.

        Of those with other keys, only the latest few that fit in `spare` bytes are kept. So shapes or PSFs that come
        in turn stay warm, and memory stays bounded however many pass.
        """
        with self._changing:
            matching = [idle for idle in self._idle if idle.key == key]
            others = [idle for idle in self._idle if idle.key != key]
            dropped = []
            while others and not _may_stay(others, spare):
                dropped.append(others.pop(0))
            found = matching.pop().operators if matching else None
            self._idle[:] = others + matching
        _release(dropped)
        return found

    def clear(self) -> None:
        self.take(None, 0)


_all_caches: weakref.WeakSet[Cache] = weakref.WeakSet()
_named: OrderedDict[str, Cache] = OrderedDict()
_registry = threading.RLock()


def cache_called(name: str) -> Cache:
    """This process's cache of that name, for a worker that was sent here or lasts one call. The latest few are kept."""
    with _registry:
        cache = _named.pop(name, None) or Cache(name)
        _named[name] = cache
        while len(_named) > _MOST_NAMED:
            _named.popitem(last=False)
    return cache


def release_memory() -> None:
    """Give back what is kept between calls: buffers, transfer functions, FFT plans and CUDA graphs.

    If the `cupy` backend has run, this empties CuPy's pools too. Plans stay usable, and make again what they need.

    Examples
    --------
    >>> import gpudeconv as gd
    >>> gd.release_memory()
    """
    with _registry:
        caches = list(_all_caches)
    for cache in caches:
        cache.clear()
    for kind in loaded_backends():
        kind.release_shared()


def _may_stay(others: list[Idle], spare: int) -> bool:
    are_few = len({idle.key for idle in others}) <= _MOST_OTHER_KEYS
    return are_few and sum(idle.size for idle in others) < spare


def _release(dropped: list[Idle]) -> None:
    while dropped:
        dropped.pop().operators.backend.release()  # its recordings refer back to it
