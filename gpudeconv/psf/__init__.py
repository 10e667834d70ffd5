"""Models of point spread functions, and the preparation of measured ones."""

from .models import box, disk, gaussian, moffat, motion
from .optics import airy, widefield
from .preparation import prepare

__all__ = ["airy", "box", "disk", "gaussian", "moffat", "motion", "prepare", "widefield"]
