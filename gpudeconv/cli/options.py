"""Flags for the methods' options, built from their own descriptions."""

import argparse
from typing import Any

from ..methods import METHODS
from ..methods.base import Spec


def _specs() -> dict[str, dict[str, Spec]]:
    """For each option, the methods that have it."""
    found: dict[str, dict[str, Spec]] = {}
    for method, kind in METHODS.items():
        for name, spec in kind.specs().items():
            found.setdefault(name, {})[method] = spec
    return found


def add_method_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("options of the methods")
    for name, owners in _specs().items():
        spec, flag = next(iter(owners.values())), f"--{name.replace('_', '-')}"
        choices = dict.fromkeys(choice for owner in owners.values() for choice in owner.choices)
        summary = f"{spec.summary}{': ' * bool(choices)}{', '.join(choices)} [{', '.join(owners)}]"
        if spec.kind is bool:
            group.add_argument(flag, action=argparse.BooleanOptionalAction, help=summary)
        else:
            group.add_argument(flag, type=spec.kind, metavar="NAME" if spec.kind is str else "N", help=summary)


def method_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in _specs() if (value := getattr(arguments, name)) is not None}


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
