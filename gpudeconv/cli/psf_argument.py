"""Turn the text of `--psf` into a PSF: a file, or a model such as gaussian:1.6; or into a search for one."""

import inspect
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import io
from .. import psf as models
from ..arrays.types import Shape
from ..errors import UsageError
from ..io.arrays import require_plausible
from ..io.picture import whole
from ..io.slices import from_pages
from ..model.field import Field, is_saved_field
from ..options import KINDS, OPTICS, Search
from ..psf.from_optics import Modeller, Optics
from ..psf.microscopes import MODELS as MICROSCOPES
from ..psf.modelling import Given, Model
from .terminal import say

FIELD_SUFFIX = ".npz"
MODELS = {
    name: getattr(models, name) for name in models.__all__ if name not in ("Batch", "Field", "estimate", "prepare")
}
_MAKERS = MODELS | {kind: partial(Search.checked, kind) for kind in KINDS} | {OPTICS: Optics}
HELP = (
    "a file, or a model with sizes in pixels: gaussian:1.6, gaussian:2x1x1, box:9, disk:4, motion:15,30, moffat:3,2.5, "
    "airy:2, mtf:0.25x0.2 for the transfer at Nyquist, "
    "or widefield:NA,WAVELENGTH,PIXEL_SIZE,Z_STEP,refractive_index=N and likewise confocal, spinning_disk, "
    "light_sheet, sted and two_photon; optics, for the model that a microscope's file describes; "
    "or a kind to find in the image: shake, lens, stars, beads or edge, as in stars:grid=3x3"
)


Named = np.ndarray | Field | Search | Optics
"""What the text of `--psf` may stand for."""


class ForFiles(NamedTuple):
    """What the texts of `--psf` ask for a batch of files."""

    psfs: list[np.ndarray | Field | Search]  # for the options, with stand-ins for those that depend on the file
    optics: Modeller | None  # gives each picture its own PSFs, if any do


def load_psf(text: str, stack: Shape | None = None) -> Named:
    """What one text stands for. A microscope's model without a size suits a stack of that shape, or else any."""
    psf = _loaded(text)
    if not isinstance(psf, Model):
        return psf
    with _explaining(text):
        return psf.microscope.psf(psf.size, stack)


def load_for_files(texts: Sequence[str]) -> ForFiles:
    """What the texts stand for, with each microscope's model left to be sized for each picture."""
    loaded = list(map(_loaded, texts))
    psfs: list[np.ndarray | Field | Search] = []
    for text, psf in zip(texts, loaded):
        if isinstance(psf, Model):
            with _explaining(text):
                psfs.append(psf.stand_in())
        else:
            psfs.append(Search(OPTICS) if isinstance(psf, Optics) else psf)
    if loaded and isinstance(loaded[0], Optics):
        return ForFiles(psfs, loaded[0])
    given = tuple(psf for psf in loaded if not isinstance(psf, Search | Optics))
    has_models = any(isinstance(psf, Model) for psf in given)
    return ForFiles(psfs or [Search()], Given(given) if has_models else None)


def _loaded(text: str) -> Named | Model:
    """A file comes before a model of the same name, but a folder does not come before a kind."""
    path = Path(text)
    name, _, arguments = text.partition(":")
    if os.path.isfile(path) and path.suffix.lower() == FIELD_SUFFIX and is_saved_field(path):
        return Field.load(path)
    if os.path.exists(path) and not (name in (*KINDS, OPTICS) and path.is_dir()):
        return array_from(path, "the PSF")
    name = name.replace("-", "_")
    if name not in _MAKERS:
        raise UsageError(
            f"--psf {text} is no file, and no model: write NAME:NUMBERS with one of {', '.join(MODELS)}; "
            f"or to take it from the image, one of {', '.join(KINDS)}, {OPTICS}"
        )
    with _explaining(text):
        positional, keywords = _parsed(arguments)
        call = inspect.signature(_MAKERS[name]).bind(*positional, **keywords)
        if name in MICROSCOPES:
            return Model.of(name, call.arguments)
        psf = _MAKERS[name](*positional, **keywords)
        return psf.checked() if isinstance(psf, Optics) else psf


@contextmanager
def _explaining(text: str) -> Iterator[None]:
    """Turn an error in the arguments of a model or a search into one that shows its form."""
    try:
        yield
    except (TypeError, ValueError, ArithmeticError) as error:
        name = text.partition(":")[0].replace("-", "_")
        usage = ",".join(inspect.signature(_MAKERS[name]).parameters)
        raise UsageError(f"--psf {text}: {error}; the form is {name}:{usage}, and x parts the axes") from None


def load_single(text: str, flag: str) -> np.ndarray:
    """`load_psf`, for a flag that takes no field and no search."""
    psf = load_psf(text)
    if not isinstance(psf, np.ndarray):
        raise UsageError(f"{flag} takes a single PSF from a file or a model, not {text}")
    return psf


def _parsed(arguments: str) -> tuple[list[Any], dict[str, Any]]:
    """Text such as ``1.4,520,z-step=250``, as a call's arguments. Only a `kind` is a word."""
    positional = []
    keywords = {}
    for argument in filter(None, arguments.split(",")):
        key, _, value = argument.rpartition("=")
        keyword = key.strip().replace("-", "_")
        if not key:
            positional.append(numbers(value))
        elif keyword == "kind":
            keywords[keyword] = value.strip().replace("-", "_")
        else:
            keywords[keyword] = numbers(value)
    return positional, keywords


def numbers(text: str) -> Any:
    """A number, or a tuple from text such as ``2x1x1``."""
    values = [int(part) if part.strip().isdigit() else float(part) for part in re.split("[xX]", text)]
    return values[0] if len(values) == 1 else tuple(values)


def array_from(path: Path, what: str) -> np.ndarray:
    """The first image of a file, less its alpha, its colours and the axes of length 1 that lead up to it."""
    try:
        with io.reading(path) as contents:
            picture, *others = (io.for_format(page, None) for page in from_pages(contents.pictures))
            require_plausible(prod(picture.values.shape) * 8, 1 << 40, 1)
            psf = whole(picture.values)
    except Exception as error:  # decoders raise errors of many kinds
        raise UsageError(f"cannot read {what} {path}: {error}") from error
    for note in picture.notes:
        say(f"{path}: {note}")
    if others:
        say(f"{path}: only the first of its {len(others) + 1} images was read")
    if "S" in picture.axes:
        samples = np.moveaxis(psf, picture.axes.index("S"), 0)
        psf = (samples[:-1] if picture.has_alpha else samples).mean(0)
    while psf.ndim > 2 and len(psf) == 1:
        psf = psf[0]
    return psf
