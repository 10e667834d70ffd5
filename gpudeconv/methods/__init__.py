"""The methods, each written once against the backend protocol."""

from typing import Any

from ..errors import OptionWarning, UnknownOptionError, require_choice, warn
from .auto import Auto
from .base import Method
from .boa import BOA
from .cowpath import Cowpath
from .em import EM
from .forward import Forward
from .igmm import IGMM
from .richardson_lucy import RichardsonLucy
from .wiener import Wiener

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Auto, EM, BOA, Forward, Cowpath, IGMM, Wiener, RichardsonLucy)
}


def configure(name: str, options: dict[str, Any], general: tuple[str, ...] = ()) -> Method:
    """The named method with its options checked. An error lists those, and the `general` ones of its caller."""
    require_choice("method", name, METHODS)
    valid = METHODS[name].specs()
    if unknown := [key for key in options if key not in valid]:
        others = f"; every method takes {', '.join(general)}" if general else ""
        raise UnknownOptionError(f"unknown option {unknown[0]!r}: method {name!r} takes {', '.join(valid)}{others}")
    method, usual = METHODS[name](**options), METHODS[name]()
    for key, reason in method.ignored():
        if key in options and getattr(method, key) != getattr(usual, key):
            warn(OptionWarning(f"{key}={options[key]!r} has no effect {reason}"))
    return method
