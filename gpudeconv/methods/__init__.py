"""The methods, each written once against the backend protocol.

`base` says what a method is, and `problem` what it is given. `iteration` runs its loop, and `on_device` puts its steps
on the device. The other files each hold a method, or a part of one.
"""

from dataclasses import replace
from typing import Any

from ..backends.denoiser import Denoiser
from ..errors import OptionWarning, UnknownOptionError, UsageError, require_choice, warn
from .auto import Auto
from .base import Method
from .boa import BOA
from .cowpath import Cowpath
from .em import EM
from .forward import Forward
from .igmm import IGMM
from .plugged import Plugged
from .richardson_lucy import RichardsonLucy
from .wiener import Wiener

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Auto, EM, BOA, Forward, Cowpath, IGMM, Wiener, RichardsonLucy)
}


def configure(name: str, options: dict[str, Any], general: tuple[str, ...] = (), denoiser: Any = None) -> Method:
    """Make the named method with its options checked, and warn of any that has no effect.

    The error for an unknown option lists the method's options, and the `general` ones that the caller takes. A
    `denoiser` takes the place of the default method's prior.
    """
    require_choice("method", name, METHODS)
    if denoiser is not None and name != Auto.name:
        raise UsageError(f"a denoiser takes the place of the default method's prior; drop method={name!r}")
    method_class = METHODS[name] if denoiser is None else Plugged
    valid = method_class.specs()
    unknown = [key for key in options if key not in valid]
    if unknown:
        others = f"; every method takes {', '.join(general)}" if general else ""
        raise UnknownOptionError(
            f"unknown option {unknown[0]!r}: method {method_class.name!r} takes {', '.join(valid)}{others}"
        )

    method = method_class(**options)
    defaults = method_class()
    for key, reason in method.ignored():
        if key in options and getattr(method, key) != getattr(defaults, key):
            warn(OptionWarning(f"{key}={options[key]!r} has no effect {reason}"))
    return replace(method, denoiser=Denoiser.of(denoiser)) if isinstance(method, Plugged) else method
