"""Remove known blur from images, on NVIDIA GPUs and on CPUs."""

from . import psf
from ._version import __version__
from .deconvolver import Deconvolver, Result, deconvolve

__all__ = ["Deconvolver", "Result", "__version__", "deconvolve", "psf"]
