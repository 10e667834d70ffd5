"""Models of point spread functions, and the preparation of measured ones."""

from .observation.psf_models import box, disk, gaussian, moffat, motion
from .observation.psf_optics import airy, widefield
from .observation.psf_preparation import prepare

__all__ = ["airy", "box", "disk", "gaussian", "moffat", "motion", "prepare", "widefield"]
