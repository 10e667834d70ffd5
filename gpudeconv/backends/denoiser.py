"""Call a caller's denoiser on a backend's arrays."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from ..arrays.libraries import NativeArray, as_array, host_copy, is_instance_of, library_of
from ..arrays.types import Array
from ..errors import UsageError
from .exchange import bring_in
from .protocol import Backend


@dataclass(frozen=True)
class Denoiser:
    """A function ``f(x, sigma)``, and the library and the device of the arrays that it takes."""

    function: Callable[[Any, Any], Any] = field(compare=False)
    identity: int  # the function's, which may have no hash
    library: str = "numpy"
    device: Any = None  # of a tensor
    dtype: Any = None  # of a module's weights

    @classmethod
    def of(cls, function: Any, image: NativeArray = None) -> "Denoiser":
        """For an image of some library. A module of PyTorch's always gets tensors, like its own weights."""
        if not callable(function):
            raise UsageError(f"denoiser must be a function of the images and their noise levels, not {function!r}")
        library = library_of(image)
        device = image.device if library == "torch" else None
        if not is_instance_of(function, "torch.nn", "Module"):
            return cls(function, id(function), library, device)
        weights = next((each for each in function.parameters() if each.is_floating_point()), None)
        if weights is None:
            return cls(function, id(function), "torch", device)
        return cls(function, id(function), "torch", weights.device, weights.dtype)

    def __call__(self, backend: Backend, images: Array, sigma: Array) -> Array:
        """The denoised images, checked, as an array of the backend's."""
        backend.synchronise()  # another library has its own queue
        with self._recording_for(backend):
            result = self.function(self._handed_over(images), self._handed_over(sigma))
        if tuple(getattr(result, "shape", ())) != tuple(images.shape):
            came = f"the shape {tuple(result.shape)}" if hasattr(result, "shape") else f"a {type(result).__name__}"
            raise UsageError(
                f"the denoiser must return an array of its input's shape {tuple(images.shape)}, not {came}"
            )
        denoised = bring_in(backend, as_array(result, "denoiser's result"))
        [not_finite] = backend.read(backend.count(~backend.xp.isfinite(denoised)))
        if not_finite.any():
            raise UsageError(f"the denoiser returned {int(not_finite.sum())} values that are not finite")
        return denoised

    def _recording_for(self, backend: Backend) -> AbstractContextManager[Any]:
        """Autograd records a denoiser only where the backend can pass its gradients on."""
        return import_module("torch").no_grad() if self.library == "torch" != backend.name else nullcontext()

    def _handed_over(self, array: NativeArray) -> NativeArray:
        if self.library == "torch":
            tensor = array if library_of(array) == "torch" else import_module("torch").from_dlpack(array)
            return tensor.to(device=self.device, dtype=self.dtype)
        if self.library == library_of(array):
            return array
        return import_module(self.library).asarray(host_copy(array))
