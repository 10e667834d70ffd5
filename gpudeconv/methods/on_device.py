"""Two decorators that put a method's steps on the device, so that the method need not handle replays itself.

A method has two halves. `solve` runs on the host and makes the decisions. The functions that it calls do the work on
images, and a GPU records and repeats them, so each must keep the rules of `Backend.replay`: it only queues work, and
depends on nothing but its arguments. Such a function is marked in one of two ways:

- `replayed`, if the host needs its result now;
- `deferred`, if its result only goes on to another such function, so that the two are recorded as one.

Both take the same two settings:

- `from_host` names the parameters that are given as host arrays, or None. The function gets them on the device.
- A `Problem` among the arguments arrives with only its grid and its `data`, so that a replay copies less. With
  `whole_problem` it arrives with all that is not marked as being on the host only.

Marked functions are called from the host, with positional arguments. What they call in turn must be unmarked.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from inspect import signature
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar, cast

from ..backends.calls import Later, ToDevice, ToHost, mapped
from ..backends.protocol import Backend
from .problem import Problem

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
Readings = TypeVar("Readings")

Steps: TypeAlias = Any
"""A loop's steps. The host passes a `Counted`, and the function gets an iterator of their numbers, from 1."""


class Outcome(NamedTuple, Generic[Result, Readings]):
    """What a `replayed` function returns if the host must see some of its numbers."""

    result: Result  # stays on the device
    readings: Readings  # small arrays, which come to the host in float64 after one wait; or None, for no wait


def deferred(from_host: Sequence[str] = (), whole_problem: bool = False) -> Callable[[Function], Function]:
    """Mark a function whose call does no work yet, but gives a stand-in for its result.

    The stand-in can be passed to a marked function, or be a `Solution`'s estimate. It is computed wherever it is used,
    so a result that is needed twice should be returned by the first function that takes it.
    """

    def decorate(function: Function) -> Function:
        names = list(signature(function).parameters)
        uploaded = [names.index(name) for name in from_host]

        @wraps(function)
        def stand_in(*arguments: Any) -> Later:
            sent = list(arguments)
            for place, argument in enumerate(arguments):
                if isinstance(argument, Problem):
                    sent[place] = argument.sent if whole_problem else argument.sent_data
                elif place in uploaded and argument is not None:
                    sent[place] = ToDevice(argument)
            return Later(function, *sent)

        return cast(Function, stand_in)

    return decorate


def replayed(from_host: Sequence[str] = (), whole_problem: bool = False) -> Callable[[Function], Function]:
    """Mark a function whose call queues its work at once, and waits only for the readings of an `Outcome`.

    One of its arguments must be the backend, or have it as `backend`.
    """

    def decorate(function: Function) -> Function:
        stand_in = deferred(from_host, whole_problem)(function)

        @wraps(function)
        def run(*arguments: Any) -> Any:
            return _backend_among(arguments).replay(_with_readings_marked, stand_in(*arguments))

        return cast(Function, run)

    return decorate


def _backend_among(arguments: Sequence[Any]) -> Backend:
    for argument in arguments:
        backend = getattr(argument, "backend", argument)
        if isinstance(backend, Backend):
            return backend
    raise TypeError("a replayed function must be given a problem or a backend")


def _with_readings_marked(result: Any) -> Any:
    """A function's result as `Backend.replay` takes it."""
    if not isinstance(result, Outcome) or result.readings is None:
        return result
    return Outcome(result.result, mapped(result.readings, _for_host))


def _for_host(reading: Any) -> ToHost:
    return reading if isinstance(reading, ToHost) else ToHost(reading)
