"""The record of a run that each output carries, and by which a later run knows that it is finished."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from .._version import __version__
from ..methods import METHODS
from ..model.field import Field
from ..options import Options

RECORD_FORMAT = 1
_RETIRED = {("igmm", "accelerate")}  # options of a method that earlier records hold, and that no longer count


def fingerprint_of(array: np.ndarray | Field) -> dict[str, Any]:
    """What stands for an array in a record."""
    if isinstance(array, Field):
        return fingerprint_of(array.psfs) | {"positions": [nodes.tolist() for nodes in array.positions]}
    return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()[:32]}


def parameters_of(options: Options, **others: Any) -> dict[str, Any]:
    """The part of a record that all files of a run share. The `others` add to the options, or replace them."""
    psfs = [fingerprint_of(psf.field or psf.on_host) for psf in options.psfs]
    if search := options.search:
        psfs = [{"find": search.kind, "size": search.size, "grid": search.grid, "bead_size": search.bead_size}]
    general: dict[str, Any] = {
        "noise_std": options.noise_std,
        "boundary": options.effective_boundary,
        "saturation": None if options.saturation is None else str(options.saturation),  # JSON has no infinity
        "psf": psfs,
        "gamma": options.gamma,
        "outliers": options.outliers,
        "stripes": options.stripes,
    }
    if options.gain is not None:
        general["gain"] = options.gain
    if options.refine_psf:
        general["refine_psf"] = True
    if options.draws:
        general["uncertainty"] = options.draws
    if options.target_psf is not None:
        general["target_psf"] = fingerprint_of(options.target_psf)
    return {"method": options.method.name, "parameters": {**general, **asdict(options.method), **others}}


def stamp_of(path: Path, members: Sequence[Path] = ()) -> dict[str, Any]:
    """What tells an input from a changed one: its name, and the size and the last change of its files."""
    files = members or ([file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path])
    statuses = [file.stat() for file in files]
    return {
        "name": path.name,
        "bytes": sum(status.st_size for status in statuses),
        "modified_ns": max((status.st_mtime_ns for status in statuses), default=0),
    }


def record_for(stamp: dict[str, Any], parameters: dict[str, Any]) -> str:
    return json.dumps({"format": RECORD_FORMAT, "gpudeconv": __version__, **parameters, "input": stamp})


def for_deviation(record: str) -> str:
    """An output's record, for the file beside it that holds its deviation."""
    return json.dumps({**json.loads(record), "holds": "deviation"})


def record_in(path: Path) -> str | None:
    """The record of a file, if that is whole and has one that can be read."""
    try:
        with io.reading(path) as contents:
            _decisive(contents.record or "")
            return contents.record
    except Exception:  # whatever is wrong with it, it is not finished
        return None


def is_same_result(found: str | None, wanted: str) -> bool:
    """Whether a record that was `found` is from the same input and settings, by whichever version."""
    return found is not None and _decisive(found) == _decisive(wanted)


def is_of_deviation(record: str | None) -> bool:
    return record is not None and json.loads(record).get("holds") == "deviation"


def draws_in(record: str | None) -> int:
    """How many draws a run took for the deviation; 0 if it made none."""
    return json.loads(record)["parameters"].get("uncertainty", 0) if record else 0


def _decisive(record: str) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """A record's method, its input, and the options that bear on the result, but for those at their defaults.

    So an option that another version did not have is taken to have been at its default, or else unset.
    """
    content = json.loads(record)
    method = content["method"]
    known = *fields(Options), *fields(METHODS[method])
    defaults = {option.name: option.default for option in known if option.default is not MISSING}
    chosen = {
        name: value
        for name, value in content["parameters"].items()
        if value != defaults.get(name) and (method, name) not in _RETIRED and name != "uncertainty"
    }
    return method, content["input"], chosen
