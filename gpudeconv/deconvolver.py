"""The public way in: check a call, choose a backend, restore each plane and put the result together."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from math import prod
from time import perf_counter
from typing import Any

import numpy as np

from .backends import backend_class, best_backend, library_of
from .backends.exchange import as_array, bring_in, hand_back, host_copy, needs_gradient, precision_of
from .backends.terms import Array
from .engine import Engine, Outcome
from .errors import UsageError, require_choice
from .methods import configure
from .methods.base import Spec
from .observation.axes import Axes
from .observation.borders import BOUNDARIES
from .observation.problem import NOISE_ESTIMATORS
from .observation.psf_checks import check_psf

_GENERAL_OPTIONS = ("noise_std", "gain", "boundary", "mask", "channel_axis", "backend", "tile", "max_memory", "progress")


@dataclass(frozen=True)
class Result:
    """A restored image and how it was reached.

    Attributes
    ----------
    image : array
        Of the input's shape, units, array type and device.
    noise_std : float or numpy.ndarray
        The deviation of the noise that was assumed, in the image's units, with any allowance for error in the PSF.
        Where it is estimated for several planes, an array over the batch axes and then the channels.
    iterations : int
        How many iterations ran; the most that any plane took.
    objective : list of float
        The objective after each iteration, summed over planes. Empty for a method that has none.
    backend : str
        The backend that ran.
    seconds : float
        The wall time of the run.
    """

    image: Any
    noise_std: Any
    iterations: int
    objective: list[float]
    backend: str
    seconds: float


class Deconvolver:
    """A plan that restores many images with one PSF, keeping transfer functions and buffers between them.

    It takes the options of `deconvolve`. Threads may share it, and it can be pickled for worker processes.

    Examples
    --------
    >>> import numpy as np, gpudeconv as gd
    >>> plan = gd.Deconvolver(gd.psf.gaussian(1.0), method="em", iterations=5, tol=0, backend="numpy")
    >>> result = plan.run(np.random.default_rng(0).random((40, 50)))
    >>> result.image.shape, result.iterations
    ((40, 50), 5)
    """

    def __init__(
        self,
        psf: Any,
        method: str = "auto",
        *,
        noise_std: float | str | None = None,
        gain: float | None = None,
        boundary: str = "open",
        mask: Any = None,
        channel_axis: int | None = None,
        backend: str | None = None,
        tile: int | None = None,
        max_memory: int | str | None = None,
        progress: Callable[[float], None] | None = None,
        **method_options: Any,
    ) -> None:
        self._method = configure(method, method_options, _GENERAL_OPTIONS)
        require_choice("boundary", boundary, BOUNDARIES)
        for name, value in (("gain", gain), ("tile", tile), ("max_memory", max_memory)):
            if value is not None:
                raise UsageError(f"{name} is not supported by this version of gpudeconv; leave it as None")
        if progress is not None and not callable(progress):
            raise UsageError(f"progress must be a function of the share that is done, not {progress!r}")
        if backend is not None:
            backend_class(backend)
        psf = as_array(psf, "PSF")
        check_psf(host_copy(psf))
        if psf.ndim not in self._method.ranks:
            raise UsageError(f"method {method!r} works in 2-D only, but the PSF has {psf.ndim} axes; try method='auto'")
        # A tensor that is being learned is followed as it changes; any other PSF is copied.
        self._psf = psf if getattr(psf, "requires_grad", False) else host_copy(psf).astype(np.float64)
        self._noise_std = _checked_noise(noise_std)
        self._boundary, self._mask, self._channel_axis = boundary, mask, channel_axis
        self._backend, self._progress = backend, progress
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def run(self, image: Any, *, mask: Any = None) -> Result:
        """Restore an image. `mask` marks its bad pixels, in place of the plan's own mask."""
        started = perf_counter()
        image = as_array(image, "image")
        axes = Axes.of(tuple(image.shape), tuple(self._psf.shape), self._channel_axis)
        bad = _bad_pixels(image, self._mask if mask is None else mask, axes)
        like = self._psf if needs_gradient(self._psf) and library_of(image) == "numpy" else image
        engine = self._engine(like, precision_of(image))
        backend, planes = engine.backend, list(product(np.ndindex(axes.batch), range(axes.channels)))
        figures, restored = [], None
        with backend.active():
            for done, plane in enumerate(planes):
                own_mask = None if bad is None else backend.asarray(axes.plane(bad, *plane))
                report = self._reporter(done, len(planes))
                outcome = engine.restore(bring_in(backend, axes.plane(image, *plane)), own_mask, self._noise_std, report)
                if len(planes) == 1:
                    restored = backend.asarray(outcome.image).reshape(axes.shape)
                else:
                    restored = backend.zeros(axes.shape) if restored is None else restored
                    restored[axes.index(*plane)] = outcome.image
                figures.append(Outcome(None, outcome.noise_std, outcome.iterations, outcome.objective))
                report(1.0)
            restored = hand_back(restored, like)
            backend.synchronise()
        if np.ma.isMaskedArray(image) and like is image:
            restored = np.ma.MaskedArray(restored, np.ma.getmask(image).copy())
        noise = np.reshape([figure.noise_std for figure in figures], axes.per_plane)
        stated = not isinstance(self._noise_std, str) and np.ptp(noise) == 0
        return Result(
            image=restored,
            noise_std=float(noise.flat[0]) if stated or prod(axes.per_plane) == 1 else noise,
            iterations=max(figure.iterations for figure in figures),
            objective=_summed([figure.objective for figure in figures]),
            backend=backend.name,
            seconds=perf_counter() - started,
        )

    def _reporter(self, done: int, planes: int) -> Callable[[float], None]:
        return lambda share: None if self._progress is None else self._progress((done + share) / planes)

    def _engine(self, like: Array, dtype: np.dtype) -> Engine:
        library = library_of(like)
        name = self._backend or (best_backend() if library == "numpy" else library)
        if name != "torch" and (needs_gradient(like) or needs_gradient(self._psf)):
            raise UsageError(f"the {name} backend cannot pass gradients; use backend='torch', or detach the tensors")
        device = like.device if library == name != "numpy" else None
        if library == "torch" and name == "cupy" and like.is_cuda:
            device = like.device.index
        key = name, dtype, str(device), library == "torch" and _in_inference_mode()
        if getattr(self._local, "key", None) != key or library_of(self._psf) == "torch":
            backend = backend_class(name)(dtype, device)
            with backend.active():
                self._local.engine = Engine(backend, self._psf, self._method, self._boundary)
            self._local.key = key
        return self._local.engine


def deconvolve(image: Any, psf: Any, method: str = "auto", **options: Any) -> Any:
    """Remove a known blur from an image.

    Parameters
    ----------
    image : array
        A NumPy array, masked array, PyTorch tensor or CuPy array of real numbers. Its last axes, as many as the PSF
        has, are restored; the ones before them are a batch. It is never written to.
    psf : array
        The blur, with 1 to 3 axes and its origin at index ``n // 2`` of each. It is applied as a convolution, and is
        normalised to sum to 1.
    method : str
        ``"auto"``, or one of those in docs/methods.md.
    noise_std : float or str, optional
        The deviation of the noise in the image's units. By default it is estimated for each plane, with an allowance
        for error in the PSF; ``"mad"`` asks for the median estimate of the papers instead.
    boundary : {"open", "periodic", "reflect"}
        What lies past the frame. With ``"open"`` the scene goes on, unseen.
    mask : array of bool, optional
        True where a pixel is bad. Values that are not finite are bad too, and come back as NaN.
    channel_axis : int, optional
        The axis of colours or bands.
    backend : {"numpy", "numba", "torch", "cupy"}, optional
        By default the image's own library, or for NumPy arrays the fastest backend that works here.
    progress : callable, optional
        Called after each iteration with the share of the work that is done, which ends at 1.
    gain, tile, max_memory : None
        Reserved.
    **options
        The method's own, such as `iterations`, `tol`, `strength`, `wavelet`, `levels` and `prior`.

    Returns
    -------
    array
        Of the image's shape, position, units, array type and device; float64 for float64 input, else float32. It is
        never clipped or rescaled.

    Examples
    --------
    >>> import numpy as np, pywt, gpudeconv as gd
    >>> from scipy.ndimage import convolve
    >>> scene, psf = pywt.data.aero()[:128, :128].astype(float), gd.psf.gaussian(1.5)
    >>> blurred = convolve(scene, psf) + np.random.default_rng(0).normal(size=scene.shape)
    >>> restored = gd.deconvolve(blurred, psf)
    >>> bool(np.std(restored - scene) < 0.8 * np.std(blurred - scene))
    True
    """
    return Deconvolver(psf, method, **options).run(image).image


def _checked_noise(noise_std: Any) -> float | str:
    if noise_std is None:
        return "fit"
    if isinstance(noise_std, str):
        require_choice("noise estimator", noise_std, NOISE_ESTIMATORS)
        return noise_std
    if getattr(noise_std, "ndim", None) == 0:
        noise_std = noise_std.item()
    return Spec(float, "").checked("noise_std", noise_std)


def _bad_pixels(image: Array, mask: Any, axes: Axes) -> np.ndarray | None:
    """The mask and the image's own, over the whole image. One plane's mask serves every plane."""
    own = np.ma.getmaskarray(image) if np.ma.isMaskedArray(image) else None
    if mask is None:
        return own
    mask = host_copy(as_array(mask, "mask")) != 0
    if axes.channel_axis is not None and mask.ndim < len(axes.shape):
        behind = len(axes.shape) - 1 - axes.channel_axis
        mask = np.expand_dims(mask, max(mask.ndim - behind, 0))
    try:
        spread = np.broadcast_to(mask, axes.shape)
    except ValueError:
        raise UsageError(f"a mask of shape {mask.shape} does not fit an image of shape {axes.shape}") from None
    return spread if own is None else spread | own


def _summed(objectives: list[list[float]]) -> list[float]:
    """A plane that stopped early keeps its last value."""
    length = max(map(len, objectives))
    return [sum(values[min(k, len(values) - 1)] for values in objectives if values) for k in range(length)]


def _in_inference_mode() -> bool:
    """Tensors that are made in this mode cannot be kept for a later run that records gradients."""
    import torch

    return torch.is_inference_mode_enabled()
