"""The public way in: check a call, choose a backend, restore each plane and put the result together."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, prod
from time import perf_counter
from typing import Any

import numpy as np

from .backends import backend_class, best_backend, library_of
from .backends.exchange import as_array, hand_back, host_copy, needs_gradient, precision_of
from .backends.terms import Array
from .engine import Outcome
from .errors import UsageError, require_choice
from .methods import configure
from .methods.base import Method, Spec
from .observation.axes import Axes
from .observation.borders import BOUNDARIES
from .observation.psf_checks import check_psf
from .observation.survey import NOISE_ESTIMATORS
from .restorer import Restorer, Settings

_GENERAL_OPTIONS = (
    "noise_std",
    "gain",
    "boundary",
    "mask",
    "channel_axis",
    "backend",
    "tile",
    "max_memory",
    "saturation",
    "progress",
)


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
        saturation: float | None = None,
        progress: Callable[[float], None] | None = None,
        **method_options: Any,
    ) -> None:
        chosen = configure(method, method_options, _GENERAL_OPTIONS)
        require_choice("boundary", boundary, BOUNDARIES)
        for name, value in (("gain", gain), ("tile", tile), ("max_memory", max_memory)):
            if value is not None:
                raise UsageError(f"{name} is not supported by this version of gpudeconv; leave it as None")
        if progress is not None and not callable(progress):
            raise UsageError(f"progress must be a function of the share that is done, not {progress!r}")
        if backend is not None:
            backend_class(backend)
        psfs = _checked_psfs(psf, channel_axis)
        if psfs[0].ndim not in chosen.ranks and not (channel_axis is not None and psfs[0].ndim == 3):
            raise _wrong_rank(chosen, psfs[0].ndim)
        if saturation is not None and saturation != inf:
            saturation = Spec(float, "", least=-inf).checked("saturation", saturation)
        self._settings = Settings(psfs, chosen, _checked_noise(noise_std), boundary, saturation)
        self._mask, self._channel_axis = mask, channel_axis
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
        settings, axes = self._laid_out(tuple(image.shape))
        bad = _bad_pixels(image, self._mask if mask is None else mask, axes)
        learned = [psf for psf in settings.psfs if needs_gradient(psf)]
        like = learned[0] if learned and library_of(image) == "numpy" else image
        restorer = self._restorer(settings, like, precision_of(image))
        with restorer.backend.active():
            restored, figures = self._whole(restorer, image, bad, axes)
            restored = hand_back(restored, like)
            restorer.backend.synchronise()
        if np.ma.isMaskedArray(image) and like is image:
            restored = np.ma.MaskedArray(restored, np.ma.getmask(image).copy())
        noise = np.reshape([figure.noise_std for figure in figures], axes.per_plane)
        stated = not isinstance(settings.noise_std, str) and np.ptp(noise) == 0
        return Result(
            image=restored,
            noise_std=float(noise.flat[0]) if stated or prod(axes.per_plane) == 1 else noise,
            iterations=max(figure.iterations for figure in figures),
            objective=_summed([figure.objective for figure in figures]),
            backend=restorer.backend.name,
            seconds=perf_counter() - started,
        )

    def _laid_out(self, shape: tuple[int, ...]) -> tuple[Settings, Axes]:
        """The settings and axes for an image. A PSF with all of its axes holds one for each channel."""
        settings, psf = self._settings, self._settings.psfs[0]
        if self._channel_axis is not None and len(settings.psfs) == 1 and 1 < psf.ndim == len(shape):
            axis = Axes.of(shape, psf.ndim - 1, self._channel_axis).channel_axis or 0
            if psf.shape[axis] == shape[axis]:
                settings = replace(settings, psfs=tuple(psf[(slice(None),) * axis + (c,)] for c in range(shape[axis])))
                for own in settings.psfs:
                    check_psf(host_copy(own))
        axes = Axes.of(shape, settings.psfs[0].ndim, self._channel_axis)
        if axes.rank not in settings.method.ranks:
            raise _wrong_rank(settings.method, axes.rank)
        if len(settings.psfs) not in (1, axes.channels):
            raise UsageError(
                f"there are {len(settings.psfs)} PSFs for {axes.channels} channels; give one, or one for each"
            )
        return settings, axes

    def _whole(
        self, restorer: Restorer, image: Array, bad: np.ndarray | None, axes: Axes
    ) -> tuple[Array, list[Outcome]]:
        backend, items = restorer.backend, list(np.ndindex(axes.batch))
        figures, restored = [], backend.zeros(axes.shape) if prod(axes.per_plane) > 1 else None
        for done, item in enumerate(items):
            indices, report = [axes.index(item, c) for c in range(axes.channels)], self._reporter(done, len(items))
            masks = [None if bad is None else bad[index] for index in indices]
            for index, outcome in zip(
                indices, restorer.restore([image[index] for index in indices], masks, None, report)[0]
            ):
                if restored is None:
                    restored = backend.asarray(outcome.image).reshape(axes.shape)
                else:
                    restored[index] = outcome.image
                figures.append(outcome._replace(image=None))
            report(1.0)
        return restored, figures

    def _reporter(self, done: int, parts: int) -> Callable[[float], None]:
        return lambda share: None if self._progress is None else self._progress((done + share) / parts)

    def _restorer(self, settings: Settings, like: Array, dtype: np.dtype) -> Restorer:
        library = library_of(like)
        name = self._backend or (best_backend() if library == "numpy" else library)
        if name != "torch" and any(map(needs_gradient, (like, *settings.psfs))):
            raise UsageError(f"the {name} backend cannot pass gradients; use backend='torch', or detach the tensors")
        device = like.device if library == name != "numpy" else None
        if library == "torch" and name == "cupy" and like.is_cuda:
            device = like.device.index
        key = name, dtype, str(device), len(settings.psfs), name == "torch" and _in_inference_mode()
        if getattr(self._local, "key", None) != key or any(library_of(psf) == "torch" for psf in settings.psfs):
            self._local.restorer, self._local.key = Restorer(settings, backend_class(name)(dtype, device)), key
        return self._local.restorer


def deconvolve(image: Any, psf: Any, method: str = "auto", **options: Any) -> Any:
    """Remove a known blur from an image.

    Parameters
    ----------
    image : array
        A NumPy array, masked array, PyTorch tensor or CuPy array of real numbers. Its last axes, as many as the PSF
        has, are restored; the ones before them are a batch. It is never written to.
    psf : array
        The blur, with 1 to 3 axes and its origin at index ``n // 2`` of each. It is applied as a convolution, and is
        normalised to sum to 1. With `channel_axis`, a list of arrays gives each channel its own.
    method : str
        ``"auto"``, or one of those in docs/methods.md.
    noise_std : float or str, optional
        The deviation of the noise in the image's units. By default it is estimated for each plane, with an allowance
        for error in the PSF; ``"mad"`` asks for the median estimate of the papers instead.
    boundary : {"open", "periodic", "reflect"}
        What lies past the frame. With ``"open"`` the scene goes on, unseen.
    mask : array of bool, optional
        True where a pixel is bad. Values that are not finite are bad too, and come back as NaN.
    saturation : float, optional
        Pixels at or above this level count as unseen, but at least that bright. By default it is the image's maximum
        if values pile up there; ``numpy.inf`` turns this off.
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


def _checked_psfs(psf: Any, channel_axis: int | None) -> tuple[Array, ...]:
    """A tensor that is being learned is followed as it changes; any other PSF is copied."""
    several = (
        channel_axis is not None
        and isinstance(psf, list | tuple)
        and psf
        and all(getattr(own, "ndim", 0) for own in psf)
    )
    psfs = [as_array(own, "PSF") for own in (psf if several else [psf])]
    for own in psfs:
        check_psf(host_copy(own), warn=several or channel_axis is None or own.ndim < 3 or min(own.shape) > 4)
    if len({own.ndim for own in psfs}) > 1:
        raise UsageError(
            f"the channels' PSFs must have one rank, but their shapes are {[tuple(p.shape) for p in psfs]}"
        )
    return tuple(own if getattr(own, "requires_grad", False) else host_copy(own).astype(np.float64) for own in psfs)


def _wrong_rank(method: Method, rank: int) -> UsageError:
    return UsageError(f"method {method.name!r} works in 2-D only, but the PSF has {rank} axes; try method='auto'")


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
