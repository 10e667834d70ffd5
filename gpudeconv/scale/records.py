"""The record of a run that each output carries, and by which a later run knows that it is finished."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .. import io
from .._version import __version__
from ..settings import Settings

RECORD_FORMAT = 1


def parameters_of(settings: Settings, **others: Any) -> dict[str, Any]:
    psfs = [
        {"shape": list(psf.shape), "sha256": hashlib.sha256(psf.tobytes()).hexdigest()[:32]} for psf in settings.psfs
    ]
    saturation = None if settings.saturation is None else str(settings.saturation)  # JSON has no infinity
    general = {"noise_std": settings.noise_std, "boundary": settings.boundary, "saturation": saturation, "psf": psfs}
    general |= {} if settings.gain is None else {"gain": settings.gain}
    return {"method": settings.method.name, "parameters": {**general, **asdict(settings.method), **others}}


def stamp_of(path: Path) -> dict[str, Any]:
    files = [file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path]
    statuses = [file.stat() for file in files]
    return {
        "name": path.name,
        "bytes": sum(s.st_size for s in statuses),
        "modified_ns": max((s.st_mtime_ns for s in statuses), default=0),
    }


def record_for(source: Path, parameters: dict[str, Any]) -> str:
    return json.dumps({"format": RECORD_FORMAT, "gpudeconv": __version__, **parameters, "input": stamp_of(source)})


def is_finished(target: Path, record: str) -> bool:
    """Whether `target` is whole, and came from the same input and settings, by whichever version."""
    try:
        with io.reading(target) as contents:
            stored = json.loads(contents.record or "{}")
    except Exception:  # whatever is wrong with it, it is not finished
        return False
    wanted = json.loads(record)
    return all(stored.get(key) == wanted[key] for key in ("method", "parameters", "input"))
