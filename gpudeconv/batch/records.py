"""The record of a run that each output carries, and by which a later run knows that it is finished."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any

from .. import io
from .._version import __version__
from ..methods import METHODS
from ..model.field import Field
from ..options import Options

RECORD_FORMAT = 1
_RETIRED = {("igmm", "accelerate")}  # options of a method that earlier records hold, and that no longer count


def fingerprint_of(array: Any) -> dict[str, Any]:
    if isinstance(array, Field):
        return fingerprint_of(array.psfs) | {"positions": [own.tolist() for own in array.positions]}
    return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()[:32]}


def parameters_of(options: Options, **others: Any) -> dict[str, Any]:
    psfs = [fingerprint_of(psf.field or psf.kernel) for psf in options.psfs]
    if search := options.search:
        psfs = [{"find": search.kind, "size": search.size, "grid": search.grid, "bead_size": search.bead_size}]
    saturation = None if options.saturation is None else str(options.saturation)  # JSON has no infinity
    general: dict[str, Any] = {
        "noise_std": options.noise_std,
        "boundary": "open" if any(psf.field for psf in options.psfs) else options.boundary,
        "saturation": saturation,
        "psf": psfs,
    }
    general |= {} if options.gain is None else {"gain": options.gain}
    general |= {"gamma": options.gamma, "outliers": options.outliers, "stripes": options.stripes}
    general |= {"refine_psf": True} if options.refine_psf else {}
    general |= {} if options.target_psf is None else {"target_psf": fingerprint_of(options.target_psf)}
    return {"method": options.method.name, "parameters": {**general, **asdict(options.method), **others}}


def stamp_of(path: Path, members: Sequence[Path] = ()) -> dict[str, Any]:
    files = members or ([file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path])
    statuses = [file.stat() for file in files]
    return {
        "name": path.name,
        "bytes": sum(s.st_size for s in statuses),
        "modified_ns": max((s.st_mtime_ns for s in statuses), default=0),
    }


def record_for(stamp: dict[str, Any], parameters: dict[str, Any]) -> str:
    return json.dumps({"format": RECORD_FORMAT, "gpudeconv": __version__, **parameters, "input": stamp})


def is_finished(target: Path, record: str) -> bool:
    """Whether `target` is whole, and came from the same input and settings, by whichever version.

    An option that the other version did not have is taken to have been at its default, or else unset.
    """
    known = (*fields(Options), *fields(METHODS[json.loads(record)["method"]]))
    defaults = {option.name: option.default for option in known if option.default is not MISSING}

    def decisive(text: str) -> tuple[Any, ...]:
        whole = json.loads(text)
        chosen = {
            name: value
            for name, value in whole["parameters"].items()
            if value != defaults.get(name) and (whole["method"], name) not in _RETIRED
        }
        return whole["method"], whole["input"], chosen

    try:
        with io.reading(target) as contents:
            return decisive(contents.record or "{}") == decisive(record)
    except Exception:  # whatever is wrong with it, it is not finished
        return False
