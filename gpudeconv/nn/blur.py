"""The blur as a linear layer."""

from typing import Any

import torch
from torch.nn import functional

from ..backends.terms import fast_length
from ..errors import require_choice
from ..model.grid import BOUNDARIES, Axis
from .kernels import as_kernels, by_item_and_channel


class Blur(torch.nn.Module):
    """Convolve each item of a batch with its kernel, keeping the batch's shape.

    Parameters
    ----------
    kernels : tensor or array
        Of shape (h, w), (N, h, w), (N, 1, h, w) or (N, C, h, w), with one more axis for volumes. The origin is at index
        ``n // 2`` of each axis, and each is normalised to sum to 1. A `torch.nn.Parameter` is learned, and a tensor
        that needs a gradient gets it.
    boundary : {"open", "periodic", "reflect"}
        What lies past the frame. With ``"open"`` the scene goes on as its border pixels.

    Examples
    --------
    >>> import torch
    >>> from gpudeconv.nn import Blur
    >>> blur = Blur(torch.rand(2, 5, 5))
    >>> x, y = torch.rand(2, 2, 3, 16, 16)
    >>> torch.allclose((blur(x) * y).sum(), (x * blur.adjoint(y)).sum())
    True
    """

    def __init__(self, kernels: Any, boundary: str = "open") -> None:
        super().__init__()
        require_choice("boundary", boundary, BOUNDARIES)
        self.boundary = boundary
        if isinstance(kernels, torch.nn.Parameter):
            self.kernels = kernels
        else:
            self.register_buffer("kernels", as_kernels(kernels))

    def forward(self, x: Any) -> Any:
        """Blur a batch. The work is done in at least float32, whatever autocast says."""
        kernels, x = self._operands(x)
        extended = x
        for axis, side in enumerate(kernels.shape[2:], 2):
            extended = extended.index_select(axis, self._sources(x, axis, side))
        blurred = _convolved(extended, kernels)
        return blurred[..., *(slice(side - 1, side - 1 + n) for side, n in zip(kernels.shape[2:], x.shape[2:]))]

    def adjoint(self, y: Any) -> Any:
        """Apply the transpose of `forward`, borders included."""
        kernels, y = self._operands(y)
        sides = kernels.shape[2:]
        padded = functional.pad(y, [amount for side in reversed(sides) for amount in (0, side - 1)])
        spread = _convolved(padded, kernels.flip(tuple(range(2, y.ndim))))
        for axis, side in enumerate(sides, 2):
            folded = spread.new_zeros((*spread.shape[:axis], y.shape[axis], *spread.shape[axis + 1 :]))
            spread = folded.index_add(axis, self._sources(y, axis, side), spread)
        return spread

    def _operands(self, batch: Any) -> tuple[Any, Any]:
        """The normalised kernels and the batch, in the type to work in."""
        kernels = by_item_and_channel(self.kernels, batch)
        dtype = torch.promote_types(batch.dtype, torch.float32)
        kernels = kernels.to(batch.device, dtype)
        return kernels / kernels.sum(tuple(range(2, batch.ndim)), keepdim=True), batch.to(dtype)

    def _sources(self, batch: Any, axis: int, side: int) -> Any:
        """The pixel that each place repeats, once an axis is extended by what a kernel of this side reaches."""
        length = batch.shape[axis]
        known = 0 if self.boundary == "open" else side
        sources = Axis(length, length + 2 * side, known, mirrored=self.boundary == "reflect").sources()
        return torch.as_tensor(sources[list(range(-((side - 1) // 2), length + side // 2))], device=batch.device)


def _convolved(batch: Any, kernels: Any) -> Any:
    """The start of the convolution, as long as the batch. Only its first `side - 1` places may have wrapped round."""
    lengths = [fast_length(length) for length in batch.shape[2:]]
    spectrum = torch.fft.rfftn(batch, lengths) * torch.fft.rfftn(kernels, lengths)
    return torch.fft.irfftn(spectrum, lengths)[..., *map(slice, batch.shape[2:])]
