"""PyTorch modules that blur and deconvolve batches of shape (N, C, H, W) or (N, C, D, H, W)."""

try:
    import torch  # noqa: F401
except ImportError as error:
    raise ImportError("gpudeconv.nn needs PyTorch: pip install 'gpudeconv[torch]'") from error

from .blur import Blur
from .deconvolve import Deconvolve

__all__ = ["Blur", "Deconvolve"]
