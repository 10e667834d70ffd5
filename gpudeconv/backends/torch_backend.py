"""PyTorch on any device. Every operation keeps its plain definition, so autograd sees all of it."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate
from typing import Any

import numpy as np
import ptwt
import torch
from numpy.typing import DTypeLike

from ..arrays.libraries import NativeArray, torch_dtype
from ..arrays.types import Array, Shape
from ..errors import UsageError
from .calls import ToDevice
from .housekeeping import GPU_GROUP_PIXELS
from .operations.primitives import Device
from .protocol import Backend
from .terms import Bank, DataTerm, MaybeNone, Scalar, spread

# Limits on the host arrays that stay on the device between replays:
_MOST_CONSTANTS = 512
_LARGEST_CONSTANT = 1 << 16  # bytes


class TorchBackend(Backend):
    """The backend for derivatives, and for devices that only PyTorch can use."""

    name = "torch"
    xp = torch

    def __init__(self, dtype: DTypeLike, device: Device = None) -> None:
        super().__init__(dtype)
        self._tensor_dtype = torch_dtype(self.dtype)
        self._device = torch.device(device or "cpu")
        if self._device.type == "mps" and self.dtype == np.float64:
            raise UsageError("Apple's MPS devices have no float64; convert the image to float32")
        self._constants: dict[Hashable, Array] = {}
        self._replaying = False
        self._rounded_operations: tuple[str, ...] = ()  # those that PyTorch would do in less than float32

    # Housekeeping

    @classmethod
    def free_memory(cls, device: Device) -> int:
        if getattr(device, "type", None) != "cuda":
            return super().free_memory(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free, _ = torch.cuda.mem_get_info(device)
        return free + cached

    @classmethod
    def group_pixels(cls, device: Device) -> int:
        return super().group_pixels(device) if torch.device(device or "cpu").type == "cpu" else GPU_GROUP_PIXELS

    @classmethod
    def fastest_device(cls) -> Device:
        return "cuda" if torch.cuda.is_available() else "cpu"

    def device_name(self) -> str:
        return torch.cuda.get_device_name(self._device) if self._device.type == "cuda" else super().device_name()

    def peak_memory(self, work: Callable[[], object]) -> int:
        if self._device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self._device)
            before = torch.cuda.memory_allocated(self._device)
            work()
            return torch.cuda.max_memory_allocated(self._device) - before
        with torch.autograd.profiler.profile(profile_memory=True, use_kineto=True) as profile:
            work()
        events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
        changes = sorted((event.start_ns(), event.nbytes()) for event in events)
        return max(accumulate((size for _, size in changes), initial=0))

    def active(self) -> AbstractContextManager[Any]:
        """Turn autocast off, and note which operations TF32 would round, since an inverse filter amplifies rounding."""
        device_type = self._device.type
        if self.dtype == np.float32:
            self._rounded_operations = tuple(name for name in ("matmul", "conv") if _rounds(device_type, name))
        if torch.amp.is_autocast_available(device_type):
            return torch.autocast(device_type, enabled=False)
        return nullcontext()

    def synchronise(self) -> None:
        if self._device.type in ("cuda", "mps"):
            torch.zeros((), device=self._device).item()

    def release(self) -> None:
        self._constants.clear()

    def replay(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the function, and keep on the device what it uploads. Such a function uploads only constants."""
        self._replaying = True
        try:
            return super().replay(function, *arguments)
        finally:
            self._replaying = False

    def _sent(self, values: ToDevice) -> Array:
        return self._uploaded(np.require(values.values, self.dtype, ["C", "A", "W"]))

    def _uploaded(self, values: np.ndarray) -> Array:
        return torch.from_numpy(values).to(self._device)

    def _constant(self, values: np.ndarray) -> Array:
        """A host array on the device. Within a replay a small one is uploaded only once."""
        if not self._replaying or values.nbytes > _LARGEST_CONSTANT:
            return self._uploaded(values)
        key = values.shape, values.dtype, values.tobytes()
        if key not in self._constants:
            if len(self._constants) >= _MOST_CONSTANTS:
                self._constants.clear()
            self._constants[key] = self._uploaded(values.copy())
        return self._constants[key]

    # Primitives

    def asarray(self, values: Any) -> Array:
        if not isinstance(values, torch.Tensor):
            values = self._constant(np.require(values, self.dtype, ["C", "A", "W"]))
        return values.to(dtype=self._tensor_dtype, device=self._device).contiguous()

    def to_host(self, array: NativeArray) -> np.ndarray:
        return array.detach().resolve_conj().cpu().numpy()

    def zeros(self, shape: Shape) -> Array:
        return torch.zeros(shape, dtype=self._tensor_dtype, device=self._device)

    def take(self, array: NativeArray, indices: np.ndarray, axis: int) -> Array:
        if torch.compiler.is_compiling():  # a compiled graph holds its constants itself
            return array.index_select(axis, torch.as_tensor(indices, device=array.device))
        return array.index_select(axis, self._constant(np.array(indices)))

    def sort(self, values: NativeArray) -> Array:
        return values.sort().values

    def product(self, x: Array, matrix: Array) -> Array:
        return self._widened("matmul", x).matmul(self._widened("matmul", matrix)).to(x.dtype)

    def _widened(self, operation: str, x: NativeArray) -> NativeArray:
        """An operand in float64, if PyTorch would otherwise round the operation.

        Turning TF32 off would not do: its switches are the whole process's, and would be back on for the backward pass.
        """
        return x.double() if operation in self._rounded_operations else x

    def rfft(self, image: Array) -> Array:
        return torch.fft.rfftn(image, dim=tuple(range(1, image.ndim)))

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        return torch.fft.irfftn(spectrum, shape)

    # Fourier steps

    def data_step(
        self,
        x: Array,
        data: DataTerm,
        step: Scalar,
        *,
        keep: float = 1.0,
        prior: Array | None = None,
        ridge: Scalar = 0.0,
        measure: bool = False,
    ) -> tuple[Array, Array | MaybeNone]:
        """Under `torch.compile` this works on real and imaginary parts, since Inductor has no complex numbers."""
        if not torch.compiler.is_compiling():
            return super().data_step(x, data, step, keep=keep, prior=prior, ridge=ridge, measure=measure)
        shape = tuple(x.shape[1:])
        x_real, x_imag = _real_and_imaginary(self.rfft(x))
        h_real, h_imag = _real_and_imaginary(data.transfer)
        y_real, y_imag = _real_and_imaginary(data.observed)
        residual_real = y_real - h_real * x_real + h_imag * x_imag
        residual_imag = y_imag - h_real * x_imag - h_imag * x_real

        weight = spread(step, x)
        if prior is not None:
            weight = 1 / (h_real * h_real + h_imag * h_imag + weight * prior + spread(ridge, x))
        real = keep * x_real + weight * (h_real * residual_real + h_imag * residual_imag)
        imag = keep * x_imag + weight * (h_real * residual_imag - h_imag * residual_real)

        misfit = None
        if measure:
            misfit = self._spectral_mean(residual_real * residual_real + residual_imag * residual_imag, shape)
        return self.irfft(torch.view_as_complex(torch.stack((real, imag), -1)), shape), misfit

    # Wavelets. ptwt has the decimated transform, but no border mode that is orthogonal for every filter. So it is given
    # one period with enough of the neighbouring ones, and what its padding touches is cut off.

    def split(self, x: NativeArray, axis: int, bank: Bank) -> tuple[Array, Array]:
        if not _is_ordinary_dwt(bank):
            return super().split(x, axis, bank)
        half = x.shape[axis] // 2
        margin = len(bank.low) // 2 - 1
        extended = self._widened("conv", _periodic(x.movedim(axis, -1), bank.offset, 2 * (half + margin)))
        low, high = ptwt.wavedec(extended.reshape(-1, extended.shape[-1]), self._wavelet(bank), mode="zero", level=1)

        def one_period(band: NativeArray) -> Array:
            band = band[:, margin : margin + half].reshape(*extended.shape[:-1], half)
            return band.to(x.dtype).movedim(-1, axis)

        return one_period(low), one_period(high)

    def merge(self, low: NativeArray, high: NativeArray, axis: int, bank: Bank) -> Array:
        if not _is_ordinary_dwt(bank):
            return super().merge(low, high, axis, bank)
        half = low.shape[axis]
        margin = len(bank.low) // 2 - 1

        def extended_rows(band: NativeArray) -> Array:
            band = _periodic(band.movedim(axis, -1), -margin, half + margin)
            return self._widened("conv", band).reshape(-1, half + margin)

        merged = ptwt.waverec([extended_rows(low), extended_rows(high)], self._wavelet(bank)).to(low.dtype)
        other_sides = *low.shape[:axis], *low.shape[axis + 1 :]
        return merged.reshape(*other_sides, 2 * half).roll(bank.offset, -1).movedim(-1, axis)

    def _wavelet(self, bank: Bank) -> ptwt.WaveletTensorTuple:
        """A bank as ptwt takes it: the two filters that analyse, and the two that synthesise."""
        return ptwt.WaveletTensorTuple(*self.asarray([bank.low[::-1], bank.high[::-1], bank.low, bank.high]))


def _rounds(device_type: str, operation: str) -> bool:
    """Whether PyTorch is set to do a float32 "matmul" or "conv" in TF32 or bfloat16."""
    libraries = {
        "cuda": torch.backends.cuda if operation == "matmul" else torch.backends.cudnn,
        "cpu": torch.backends.mkldnn,
    }
    settings = getattr(libraries.get(device_type), operation, None)
    precision = getattr(settings, "fp32_precision", None)
    if precision is not None:
        return precision in ("tf32", "bf16")

    # Before PyTorch 2.9 there are only these switches.
    if operation == "conv":
        return device_type == "cuda" and torch.backends.cudnn.allow_tf32
    return device_type in libraries and torch.get_float32_matmul_precision() != "highest"


def _real_and_imaginary(spectrum: Array) -> tuple[Array, Array]:
    return torch.view_as_real(spectrum).unbind(-1)


def _is_ordinary_dwt(bank: Bank) -> bool:
    """Whether a bank is of the kind that ptwt has."""
    return bank.stride == 2 and bank.dilation == 1 and len(bank.low) % 2 == 0


def _periodic(x: NativeArray, start: int, count: int) -> NativeArray:
    """So many values from `start` on, along a last axis that repeats."""
    return x.index_select(-1, torch.arange(start, start + count, device=x.device) % x.shape[-1])
