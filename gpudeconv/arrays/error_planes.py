"""Tell arrays that hold an image's errors by their names, and keep their attributes true of a result.

The attributes are those of the CF conventions, which xarray, NetCDF and Zarr share.
"""

import re
from collections.abc import Mapping
from typing import Any

ERROR_NAMES = {
    "deviation": r"ERR(OR)?|UNCERT(AINTY)?|SIGMA|RMS|STD(DEV|EV|ERR)?|NOISE|DEVIATION",
    "variance": r"VAR(IANCE)?|STAT",
    "precision": r"IVAR|INVVAR(IANCE)?",
    "weight": r"WHT|WGT|WEIGHT",
}
"""Each kind of error plane, and the words in a name that give it."""

OF_THE_INPUT = {"describes": "the input of gpudeconv, and not its result"}
"""The attribute that marks an input's errors beside a result."""

_ERROR_MODIFIER = "standard_error"  # follows the standard name of what an array is the error of
_LINK = "ancillary_variables"  # names the arrays of errors and flags that belong to one of data
# What is true of the data's values, and not of their deviation.
_OF_THE_VALUES = (_LINK, f"input_{_LINK}", "add_offset", "valid_min", "valid_max", "valid_range", "actual_range")


def has_word(name: str, words: str) -> bool:
    """Whether a name holds one of some words or its plural, in any case. `words` is a pattern in capitals."""
    return any(re.fullmatch(f"({words})S?", word) for word in re.split(r"[_.\s-]", name.upper()))


def marks_errors(name: str, attributes: Mapping[Any, Any]) -> bool:
    """Whether an array's name or its standard name says that it holds errors."""
    is_standard_error = str(attributes.get("standard_name", "")).endswith(f" {_ERROR_MODIFIER}")
    return is_standard_error or any(has_word(name, words) for words in ERROR_NAMES.values())


def companions_among(arrays: Mapping[str, Any]) -> list[str]:
    """The names of the arrays in a group that hold another's errors or flags, and so are no images.

    Each has a `shape` and `attrs`. A name alone decides only beside an image of the same shape.
    """
    linked = {name for array in arrays.values() for name in _linked_by(array.attrs)}
    named = {name for name, array in arrays.items() if marks_errors(name, array.attrs)}
    shapes = {array.shape for name, array in arrays.items() if name not in linked | named}
    return [name for name, array in arrays.items() if name in linked | named and array.shape in shapes]


def _linked_by(attributes: Mapping[Any, Any]) -> list[str]:
    return [name for key in (_LINK, f"input_{_LINK}") for name in str(attributes.get(key, "")).split()]


def as_result(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """An image's attributes for its result, which does not claim the input's errors."""
    return {f"input_{_LINK}" if key == _LINK else key: value for key, value in attributes.items()}


def as_deviation(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """An image's attributes for the deviation of its result."""
    kept = {key: value for key, value in attributes.items() if key not in _OF_THE_VALUES}
    if "standard_name" in kept:
        kept["standard_name"] = f"{kept['standard_name']} {_ERROR_MODIFIER}"
    if "long_name" in kept:
        kept["long_name"] = f"standard deviation of {kept['long_name']}"
    return kept
