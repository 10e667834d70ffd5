"""Models of point spread functions."""

from .observation.psf_models import box, disk, gaussian, motion

__all__ = ["box", "disk", "gaussian", "motion"]
