"""Point spread functions: models, estimates from an image, fields of them, and the preparation of measured ones."""

from ..model.field import Field
from ..model.psf_batch import Batch
from .estimation import estimate
from .microscopes import confocal, light_sheet, spinning_disk, sted, two_photon, widefield
from .models import box, disk, gaussian, moffat, motion, mtf
from .optics import airy
from .preparation import prepare

__all__ = [
    "Batch",
    "Field",
    "airy",
    "box",
    "confocal",
    "disk",
    "estimate",
    "gaussian",
    "light_sheet",
    "moffat",
    "motion",
    "mtf",
    "prepare",
    "spinning_disk",
    "sted",
    "two_photon",
    "widefield",
]
