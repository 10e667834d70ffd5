"""Flags for the methods' options, built from their own descriptions."""

import argparse
from typing import Any

from ..methods import METHODS
from ..methods.base import Spec


def _specs() -> dict[str, dict[str, Spec]]:
    """For each option, the methods that have it."""
    by_option: dict[str, dict[str, Spec]] = {}
    for method, kind in METHODS.items():
        for name, spec in kind.specs().items():
            by_option.setdefault(name, {})[method] = spec
    return by_option


def add_method_flags(parser: argparse.ArgumentParser) -> None:
    """One flag for each option, whose help lists the methods that take it."""
    group = parser.add_argument_group("options of the methods")
    for name, by_method in _specs().items():
        flag = f"--{name.replace('_', '-')}"
        spec = next(iter(by_method.values()))
        choices = ", ".join(dict.fromkeys(choice for other in by_method.values() for choice in other.choices))
        meaning = f"{spec.summary}: {choices}" if choices else spec.summary
        summary = f"{meaning} [{', '.join(by_method)}]"
        if spec.kind is bool:
            group.add_argument(flag, action=argparse.BooleanOptionalAction, help=summary)
        else:
            group.add_argument(flag, type=spec.kind, metavar="NAME" if spec.kind is str else "N", help=summary)


def method_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that were given."""
    values = {name: getattr(arguments, name) for name in _specs()}
    return {name: value for name, value in values.items() if value is not None}


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
