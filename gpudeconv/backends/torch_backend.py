"""PyTorch on any device. Every operation keeps its plain definition, so autograd sees all of it."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np
import ptwt
import pywt
import torch

from ..errors import UsageError
from .protocol import GPU_GROUP_PIXELS, Backend
from .terms import Array, Bank, Shape


class TorchBackend(Backend):
    name = "torch"
    xp = torch

    def __init__(self, dtype: Any, device: Any = None) -> None:
        super().__init__(dtype)
        self._placement = {"dtype": getattr(torch, self.dtype.name), "device": torch.device(device or "cpu")}
        if self._placement["device"].type == "mps" and self.dtype == np.float64:
            raise UsageError("Apple's MPS devices have no float64; convert the image to float32")

    @classmethod
    def free_memory(cls, device: Any) -> int:
        if getattr(device, "type", None) != "cuda":
            return super().free_memory(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached

    @classmethod
    def group_pixels(cls, device: Any) -> int:
        return super().group_pixels(device) if torch.device(device or "cpu").type == "cpu" else GPU_GROUP_PIXELS

    @classmethod
    def fastest_device(cls) -> Any:
        return "cuda" if torch.cuda.is_available() else "cpu"

    def device_name(self) -> str:
        device = self._placement["device"]
        return torch.cuda.get_device_name(device) if device.type == "cuda" else super().device_name()

    def peak_memory(self, work: Callable[[], object]) -> int:
        if (device := self._placement["device"]).type == "cuda":
            torch.cuda.reset_peak_memory_stats(device)
            before = torch.cuda.memory_allocated(device)
            work()
            return torch.cuda.max_memory_allocated(device) - before
        with torch.autograd.profiler.profile(profile_memory=True, use_kineto=True) as profile:
            work()
        changes = sorted((e.start_ns(), e.nbytes()) for e in profile.kineto_results.events() if e.name() == "[memory]")
        return max(accumulate((size for _, size in changes), initial=0))

    def synchronise(self) -> None:
        if (device := self._placement["device"]).type in ("cuda", "mps"):
            torch.zeros((), device=device).item()

    def asarray(self, values: Any) -> Array:
        if not isinstance(values, torch.Tensor):
            values = torch.from_numpy(np.require(values, self.dtype, ["C", "A", "W"]))
        return values.to(**self._placement).contiguous()

    def to_host(self, array: Array) -> np.ndarray:
        return array.detach().resolve_conj().cpu().numpy()

    def zeros(self, shape: Shape) -> Array:
        return torch.zeros(shape, **self._placement)

    def take(self, array: Array, indices: np.ndarray, axis: int) -> Array:
        return array.index_select(axis, torch.as_tensor(indices, device=array.device))

    def sort(self, values: Array) -> Array:
        return values.sort().values

    def rfft(self, image: Array) -> Array:
        return torch.fft.rfftn(image, dim=tuple(range(1, image.ndim)))

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        return torch.fft.irfftn(spectrum, shape)

    # ptwt has the decimated transform, but no border mode that is orthogonal for every filter. So it is given one
    # period with enough of the neighbouring ones, and what its own padding touches is cut off.

    def split(self, x: Array, axis: int, bank: Bank) -> tuple[Array, Array]:
        if not _is_ordinary_dwt(bank):
            return super().split(x, axis, bank)
        half, spare = x.shape[axis] // 2, len(bank.low) // 2 - 1
        extended = _periodic(x.movedim(axis, -1), bank.offset, 2 * (half + spare))
        bands = ptwt.wavedec(extended.reshape(-1, extended.shape[-1]), _wavelet(bank), mode="zero", level=1)
        low, high = (band[:, spare : spare + half].reshape(*extended.shape[:-1], half) for band in bands)
        return low.movedim(-1, axis), high.movedim(-1, axis)

    def merge(self, low: Array, high: Array, axis: int, bank: Bank) -> Array:
        if not _is_ordinary_dwt(bank):
            return super().merge(low, high, axis, bank)
        half, spare = low.shape[axis], len(bank.low) // 2 - 1
        bands = [_periodic(band.movedim(axis, -1), -spare, half + spare) for band in (low, high)]
        merged = ptwt.waverec([band.reshape(-1, half + spare) for band in bands], _wavelet(bank))
        return merged.reshape(*bands[0].shape[:-1], 2 * half).roll(bank.offset, -1).movedim(-1, axis)


def _is_ordinary_dwt(bank: Bank) -> bool:
    return bank.stride == 2 and bank.dilation == 1 and len(bank.low) % 2 == 0


def _wavelet(bank: Bank) -> Any:
    return pywt.Wavelet(filter_bank=(bank.low[::-1], bank.high[::-1], bank.low, bank.high))


def _periodic(x: Array, start: int, count: int) -> Array:
    return x.index_select(-1, torch.arange(start, start + count, device=x.device) % x.shape[-1])
