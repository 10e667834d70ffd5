"""PyTorch on any device. Every operation keeps its plain definition, so autograd sees all of it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate
from typing import Any

import numpy as np
import ptwt
import torch

from ..arrays.types import Array, Shape
from ..errors import UsageError
from .calls import ToDevice
from .protocol import GPU_GROUP_PIXELS, Backend
from .terms import Bank, DataTerm, Scalar, spread

_MOST_CONSTANTS, _LARGEST_CONSTANT = 512, 1 << 16  # how many, and in bytes


class TorchBackend(Backend):
    name = "torch"
    xp = torch

    def __init__(self, dtype: Any, device: Any = None) -> None:
        super().__init__(dtype)
        self._placement = {"dtype": getattr(torch, self.dtype.name), "device": torch.device(device or "cpu")}
        if self._placement["device"].type == "mps" and self.dtype == np.float64:
            raise UsageError("Apple's MPS devices have no float64; convert the image to float32")
        self._constants: dict[Any, Array] = {}
        self._replaying = False
        self._rounded: tuple[str, ...] = ()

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

    def active(self) -> AbstractContextManager[Any]:
        """An inverse filter amplifies rounding, so neither autocast nor TF32 may lower the precision."""
        kind = self._placement["device"].type
        self._rounded = tuple(name for name in ("matmul", "conv") if self.dtype == np.float32 and _rounds(kind, name))
        return torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()

    def synchronise(self) -> None:
        if (device := self._placement["device"]).type in ("cuda", "mps"):
            torch.zeros((), device=device).item()

    def release(self) -> None:
        self._constants.clear()

    def replay(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Such a function uploads only constants, which can therefore stay on the device."""
        self._replaying = True
        try:
            return super().replay(function, *arguments)
        finally:
            self._replaying = False

    def _sent(self, values: ToDevice) -> Array:
        return self._uploaded(np.require(values.values, self.dtype, ["C", "A", "W"]))

    def _uploaded(self, values: np.ndarray) -> Array:
        return torch.from_numpy(values).to(self._placement["device"])

    def _constant(self, values: np.ndarray) -> Array:
        if not self._replaying or values.nbytes > _LARGEST_CONSTANT:
            return self._uploaded(values)
        if (key := (values.shape, values.dtype, values.tobytes())) not in self._constants:
            if len(self._constants) >= _MOST_CONSTANTS:
                self._constants.clear()
            self._constants[key] = self._uploaded(values.copy())
        return self._constants[key]

    def asarray(self, values: Any) -> Array:
        if not isinstance(values, torch.Tensor):
            values = self._constant(np.require(values, self.dtype, ["C", "A", "W"]))
        return values.to(**self._placement).contiguous()

    def to_host(self, array: Array) -> np.ndarray:
        return array.detach().resolve_conj().cpu().numpy()

    def zeros(self, shape: Shape) -> Array:
        return torch.zeros(shape, **self._placement)

    def take(self, array: Array, indices: np.ndarray, axis: int) -> Array:
        compiling = torch.compiler.is_compiling()  # a compiled graph holds its own constants
        return array.index_select(
            axis, torch.as_tensor(indices, device=array.device) if compiling else self._constant(np.array(indices))
        )

    def sort(self, values: Array) -> Array:
        return values.sort().values

    def product(self, x: Array, matrix: Array) -> Array:
        return self._widened("matmul", x).matmul(self._widened("matmul", matrix)).to(x.dtype)

    def _widened(self, operation: str, x: Array) -> Array:
        """The switches for TF32 are the whole process's, and would be back on for the backward pass."""
        return x.double() if operation in self._rounded else x

    def rfft(self, image: Array) -> Array:
        return torch.fft.rfftn(image, dim=tuple(range(1, image.ndim)))

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        return torch.fft.irfftn(spectrum, shape)

    def data_step(
        self, x: Array, data: DataTerm, step: Scalar, *, keep: float = 1.0, prior: Array | None = None,
        ridge: Scalar = 0.0, measure: bool = False,
    ) -> tuple[Array, Array | None]:  # fmt: skip
        if not torch.compiler.is_compiling():
            return super().data_step(x, data, step, keep=keep, prior=prior, ridge=ridge, measure=measure)
        # Inductor generates no code for complex numbers.
        (xr, xi), (hr, hi), (yr, yi) = (torch.view_as_real(own).unbind(-1) for own in (self.rfft(x), *data))
        shape, step, real, imag = tuple(x.shape[1:]), spread(step, x), yr - hr * xr + hi * xi, yi - hr * xi - hi * xr
        weight = step if prior is None else 1 / (hr * hr + hi * hi + step * prior + spread(ridge, x))
        parts = keep * xr + weight * (hr * real + hi * imag), keep * xi + weight * (hr * imag - hi * real)
        misfit = self._spectral_mean(real * real + imag * imag, shape) if measure else None
        return self.irfft(torch.view_as_complex(torch.stack(parts, -1)), shape), misfit

    # ptwt has the decimated transform, but no border mode that is orthogonal for every filter. So it is given one
    # period with enough of the neighbouring ones, and what its own padding touches is cut off.

    def split(self, x: Array, axis: int, bank: Bank) -> tuple[Array, Array]:
        if not _is_ordinary_dwt(bank):
            return super().split(x, axis, bank)
        half, spare = x.shape[axis] // 2, len(bank.low) // 2 - 1
        extended = self._widened("conv", _periodic(x.movedim(axis, -1), bank.offset, 2 * (half + spare)))
        bands = ptwt.wavedec(extended.reshape(-1, extended.shape[-1]), self._wavelet(bank), mode="zero", level=1)
        low, high = (band[:, spare : spare + half].reshape(*extended.shape[:-1], half).to(x.dtype) for band in bands)
        return low.movedim(-1, axis), high.movedim(-1, axis)

    def merge(self, low: Array, high: Array, axis: int, bank: Bank) -> Array:
        if not _is_ordinary_dwt(bank):
            return super().merge(low, high, axis, bank)
        half, spare = low.shape[axis], len(bank.low) // 2 - 1
        bands = [self._widened("conv", _periodic(band.movedim(axis, -1), -spare, half + spare)) for band in (low, high)]
        merged = ptwt.waverec([band.reshape(-1, half + spare) for band in bands], self._wavelet(bank)).to(low.dtype)
        return merged.reshape(*bands[0].shape[:-1], 2 * half).roll(bank.offset, -1).movedim(-1, axis)

    def _wavelet(self, bank: Bank) -> Any:
        return ptwt.WaveletTensorTuple(*self.asarray([bank.low[::-1], bank.high[::-1], bank.low, bank.high]))


def _rounds(device: str, operation: str) -> bool:
    """Whether PyTorch is set to do a float32 "matmul" or "conv" in TF32 or bfloat16."""
    libraries = {
        "cuda": torch.backends.cuda if operation == "matmul" else torch.backends.cudnn,
        "cpu": torch.backends.mkldnn,
    }
    if (precision := getattr(getattr(libraries.get(device), operation, None), "fp32_precision", None)) is not None:
        return precision in ("tf32", "bf16")
    if operation == "conv":  # before PyTorch 2.9
        return device == "cuda" and torch.backends.cudnn.allow_tf32
    return device in libraries and torch.get_float32_matmul_precision() != "highest"


def _is_ordinary_dwt(bank: Bank) -> bool:
    return bank.stride == 2 and bank.dilation == 1 and len(bank.low) % 2 == 0


def _periodic(x: Array, start: int, count: int) -> Array:
    return x.index_select(-1, torch.arange(start, start + count, device=x.device) % x.shape[-1])
