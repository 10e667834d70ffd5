"""Put the files of a stack in the order of the numbers in their names."""

import re
from collections.abc import Sequence
from pathlib import Path


def in_order(paths: Sequence[Path]) -> list[Path]:
    """A dash may be a sign or may only part words, and a point likewise. The names together tell which."""
    names = [path.stem.lower() for path in paths]
    sign = "[-+]?" if _has_signs(names) else ""
    fraction = r"(?:[.,]\d+)?" if _has_fractions(names) else ""
    number = re.compile(rf"({sign}\d+{fraction})")

    def key(path: Path) -> list[str | float]:
        parts = number.split(path.stem.lower())  # words and numbers in turn
        return [_value_of(part) if place % 2 else part for place, part in enumerate(parts)]

    return sorted(paths, key=key)


def _value_of(number: str) -> float:
    """A whole number stays exact, since a time stamp has more digits than a float."""
    return int(number) if number.lstrip("-+").isdigit() else float(number.replace(",", "."))


def _has_signs(names: list[str]) -> bool:
    """A dash that only parts words is in every name alike."""
    return len({len(re.findall(r"-\d", name)) for name in names}) > 1


def _has_fractions(names: list[str]) -> bool:
    """What follows a point is a counter, as in a1.9 and a1.10, only if every name has one and none is skipped."""
    after_points = [re.findall(r"\d[.,](\d+)", name) for name in names]
    if not all(after_points):
        return any(after_points)
    counters = {int(digits[-1]) for digits in after_points}
    return len(counters) == 1 or max(counters) - min(counters) >= len(counters)
