"""Turn the text of `--psf` into an array: a file, or a model such as gaussian:1.6."""

import inspect
import re
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from .. import psf as models
from ..errors import UsageError
from ..io.arrays import require_plausible
from ..io.picture import whole

MODELS = {name: getattr(models, name) for name in models.__all__ if name != "prepare"}
HELP = (
    "a file, or a model with sizes in pixels: gaussian:1.6, gaussian:2x1x1, box:9, disk:4, motion:15,30, moffat:3,2.5, "
    "airy:2, widefield:NA,WAVELENGTH,PIXEL_SIZE,Z_STEP"
)


def load_psf(text: str) -> np.ndarray:
    name, _, arguments = text.partition(":")
    if Path(text).exists():
        return array_from(Path(text), "the PSF")
    if name not in MODELS:
        raise UsageError(f"--psf {text} is no file, and no model: write NAME:NUMBERS with one of {', '.join(MODELS)}")
    positional, named = [], {}
    try:
        for part in filter(None, arguments.split(",")):
            key, _, value = part.rpartition("=")
            if key:
                named[key.strip().replace("-", "_")] = numbers(value)
            else:
                positional.append(numbers(value))
        inspect.signature(MODELS[name]).bind(*positional, **named)
        return MODELS[name](*positional, **named)
    except (TypeError, ValueError) as error:
        usage = ",".join(inspect.signature(MODELS[name]).parameters)
        raise UsageError(f"--psf {text}: {error}; the form is {name}:{usage}, and x parts the axes") from None


def numbers(text: str) -> Any:
    values = [int(part) if part.strip().isdigit() else float(part) for part in re.split("[xX]", text)]
    return values[0] if len(values) == 1 else tuple(values)


def array_from(path: Path, what: str) -> np.ndarray:
    """The first image of a file, less its alpha, its colours and the axes of length 1 that lead up to it."""
    try:
        with io.reading(path) as contents:
            picture = contents.pictures[0]
            require_plausible(prod(picture.values.shape) * 8, 1 << 40, 1)
            psf = whole(picture.values)
    except Exception as error:  # decoders raise errors of many kinds
        raise UsageError(f"cannot read {what} {path}: {error}") from error
    if "S" in picture.axes:
        psf = np.moveaxis(psf, picture.axes.index("S"), 0)[: -1 if picture.has_alpha else None].mean(0)
    while psf.ndim > 2 and len(psf) == 1:
        psf = psf[0]
    return psf
