"""Turn the text of `--psf` into a PSF: a file, or a model such as gaussian:1.6; or into a search for one."""

import inspect
import os
import re
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from .. import psf as models
from ..errors import UsageError
from ..io.arrays import require_plausible
from ..io.picture import whole
from ..io.slices import from_pages
from ..model.field import Field, is_saved_field
from ..options import KINDS, Search
from ..psf.from_optics import Optics
from .terminal import say

FIELD_SUFFIX = ".npz"
MODELS = {name: getattr(models, name) for name in models.__all__ if name not in ("Field", "estimate", "prepare")}
HELP = (
    "a file, or a model with sizes in pixels: gaussian:1.6, gaussian:2x1x1, box:9, disk:4, motion:15,30, moffat:3,2.5, "
    "airy:2, or widefield:NA,WAVELENGTH,PIXEL_SIZE,Z_STEP,refractive_index=N and likewise confocal, spinning_disk and "
    "light_sheet; optics, for the model that a microscope's file describes; "
    "or a kind to find in the image: shake, lens, stars, beads or edge, as in stars:grid=3x3"
)


def load_psf(text: str) -> np.ndarray | Field | Search | Optics:
    name, _, arguments = text.partition(":")
    if os.path.isfile(path := Path(text)) and path.suffix.lower() == FIELD_SUFFIX and is_saved_field(path):
        return Field.load(path)
    if os.path.exists(path) and not (name in (*KINDS, "optics") and path.is_dir()):
        return array_from(path, "the PSF")
    makers = MODELS | {kind: partial(Search.checked, kind) for kind in KINDS} | {"optics": Optics}
    if (make := makers.get(name := name.replace("-", "_"))) is None:
        raise UsageError(
            f"--psf {text} is no file, and no model: write NAME:NUMBERS with one of {', '.join(MODELS)}; "
            f"or to take it from the image, one of {', '.join(KINDS)}, optics"
        )
    positional, named = [], {}
    try:
        for part in filter(None, arguments.split(",")):
            key, _, value = part.rpartition("=")
            if key:
                named[key.strip().replace("-", "_")] = (
                    value.strip().replace("-", "_") if key.strip() == "kind" else numbers(value)
                )
            else:
                positional.append(numbers(value))
        inspect.signature(make).bind(*positional, **named)
        return made.checked() if isinstance(made := make(*positional, **named), Optics) else made
    except (TypeError, ValueError, ArithmeticError) as error:
        usage = ",".join(inspect.signature(make).parameters)
        raise UsageError(f"--psf {text}: {error}; the form is {name}:{usage}, and x parts the axes") from None


def load_single(text: str, flag: str) -> np.ndarray:
    if not isinstance(psf := load_psf(text), np.ndarray):
        raise UsageError(f"{flag} takes a single PSF from a file or a model, not {text}")
    return psf


def numbers(text: str) -> Any:
    values = [int(part) if part.strip().isdigit() else float(part) for part in re.split("[xX]", text)]
    return values[0] if len(values) == 1 else tuple(values)


def array_from(path: Path, what: str) -> np.ndarray:
    """The first image of a file, less its alpha, its colours and the axes of length 1 that lead up to it."""
    try:
        with io.reading(path) as contents:
            picture, *others = (io.for_format(own, None) for own in from_pages(contents.pictures))
            require_plausible(prod(picture.values.shape) * 8, 1 << 40, 1)
            psf = whole(picture.values)
    except Exception as error:  # decoders raise errors of many kinds
        raise UsageError(f"cannot read {what} {path}: {error}") from error
    for note in (*picture.notes, *[f"only the first of its {len(others) + 1} images was read"] * bool(others)):
        say(f"{path}: {note}")
    if "S" in picture.axes:
        psf = np.moveaxis(psf, picture.axes.index("S"), 0)[: -1 if picture.has_alpha else None].mean(0)
    while psf.ndim > 2 and len(psf) == 1:
        psf = psf[0]
    return psf
