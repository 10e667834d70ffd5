"""Keep what depends only on an immutable object with that object, so that both go together.

`functools.cached_property` holds one lock for all instances until Python 3.12, so threads would take turns.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def memoised(function: F) -> F:
    """Compute a pure function once for each owner, its first argument, and each value of its other arguments."""

    name = f"{function.__module__}.{function.__qualname__}"  # unlike the function, it can be pickled with its owner

    @wraps(function)
    def recalled(owner: Any, *arguments: Any) -> Any:
        memory = vars(owner).setdefault("_memory", {})
        key = name, *arguments
        if key not in memory:
            memory[key] = function(owner, *arguments)
        return memory[key]

    return cast(F, recalled)


def forget(owner: Any) -> None:
    """Drop all that was memoised for an owner."""
    vars(owner).pop("_memory", None)
