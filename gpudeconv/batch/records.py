"""The record of a run that each output carries, and by which a later run knows that it is finished."""

import hashlib
import json
import os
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
_SUMS = 4
_ROUNDING = 2e-6  # by which they may differ: a few steps of single precision
_RETIRED = {("igmm", "accelerate")}  # options of a method that earlier records hold, and that no longer count


def fingerprint_of(array: np.ndarray | Field) -> dict[str, Any]:
    """What stands for an array in a record."""
    if isinstance(array, Field):
        return fingerprint_of(array.psfs) | {"positions": [nodes.tolist() for nodes in array.positions]}
    return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()[:32]}


def _psf_fingerprint(psf: np.ndarray | Field) -> dict[str, Any]:
    """A model's last digits differ between processors. So a PSF also gets a few sums under random weights."""
    values = (psf.psfs if isinstance(psf, Field) else psf).ravel().astype(float)
    values /= np.linalg.norm(values)
    generator = np.random.RandomState(0)  # whose numbers NumPy promises never to change
    sums = [round(float(values @ generator.standard_normal(values.size)), 9) for _ in range(_SUMS)]
    return fingerprint_of(psf) | {"sums": sums}


def parameters_of(options: Options, **others: Any) -> dict[str, Any]:
    """The part of a record that all files of a run share. The `others` add to the options, or replace them."""
    psfs = [_psf_fingerprint(psf.field or psf.on_host) for psf in options.psfs]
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
        general["target_psf"] = _psf_fingerprint(options.target_psf)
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


class Disk:
    """Says what is at an output's place."""

    def is_taken(self, path: Path) -> bool:
        return os.path.lexists(path)

    def record_in(self, path: Path) -> str | None:
        """The record of a file, if that is whole and has one that can be read."""
        try:
            with io.reading(path) as contents:
                return self.readable(contents.record)
        except Exception:  # whatever is wrong with it, it is not finished
            return None

    @staticmethod
    def readable(record: str | None) -> str | None:
        """Pass a record on, or raise an error if it is none."""
        _decisive(record or "")
        return record


def is_same_result(found: str | None, wanted: str) -> bool:
    """Whether a record that was `found` is from the same input and settings, by whichever version."""
    return found is not None and _are_alike(list(_decisive(found)), list(_decisive(wanted)))


def is_of_this_version(record: str | None) -> bool:
    return record is not None and json.loads(record).get("gpudeconv") == __version__


def _are_alike(one: Any, other: Any) -> bool:
    """Whether two parts of records are equal, but for the rounding of PSFs."""
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_are_alike, one, other))
    if not (isinstance(one, dict) and isinstance(other, dict)):
        return bool(one == other)
    names = (one.keys() | other.keys()) - {"sums"}
    if "sums" in one and "sums" in other and np.allclose(one["sums"], other["sums"], rtol=0, atol=_ROUNDING):
        names.discard("sha256")
    return all(name in one and name in other and _are_alike(one[name], other[name]) for name in names)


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
