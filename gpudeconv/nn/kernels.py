"""Read a layer's kernels against the batch that it is given."""

from typing import Any

import torch

from ..arrays.libraries import as_array
from ..errors import UsageError


def as_kernels(kernels: Any) -> Any:
    """A tensor of floats. One that is already such is not copied."""
    tensor = kernels if isinstance(kernels, torch.Tensor) else torch.tensor(as_array(kernels, "kernels").copy())
    return tensor if tensor.is_floating_point() else tensor.float()


def by_item_and_channel(kernels: Any, batch: Any) -> Any:
    """The kernels with the shape (N or 1, C or 1, ...), for a batch of the shape (N, C, ...)."""
    if not isinstance(batch, torch.Tensor) or not 3 <= batch.ndim <= 5:
        came = f"the shape {tuple(batch.shape)}" if isinstance(batch, torch.Tensor) else f"a {type(batch).__name__}"
        raise UsageError(f"a layer takes a tensor of shape (N, C, H, W), (N, C, D, H, W) or (N, C, L), not {came}")
    if not batch.numel():
        raise UsageError(f"the batch is empty: its shape is {tuple(batch.shape)}")
    rank = batch.ndim - 2
    given = tuple(kernels.shape)
    if kernels.ndim in (rank, rank + 1):
        kernels = kernels.reshape(-1, 1, *given[-rank:])
    if kernels.ndim != batch.ndim or any(n not in (1, wanted) for n, wanted in zip(kernels.shape[:2], batch.shape)):
        raise UsageError(
            f"kernels of shape {given} do not fit a batch of shape {tuple(batch.shape)}: give one kernel of {rank} "
            "axes, or put the axis N before those, or the axes N and C, either of which may be 1"
        )
    return kernels
