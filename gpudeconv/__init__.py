"""Remove blur from images, on NVIDIA GPUs and on CPUs."""

from . import psf
from ._version import __version__
from .api import Deconvolver, deconvolve
from .execution.cache import release_memory
from .restoration.report import Correction, FrameReport
from .restoration.result import Result

__all__ = ["Correction", "Deconvolver", "FrameReport", "Result", "__version__", "deconvolve", "psf", "release_memory"]
