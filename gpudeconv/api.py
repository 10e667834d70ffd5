"""The public way in: check a call, choose a backend, and restore an array whole, in tiles or lazily."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from time import perf_counter
from typing import Any

import numpy as np

from .arrays.containers import is_labelled, unit_apart, unpacked
from .arrays.libraries import (
    as_array,
    device_of,
    empty_beside,
    host_copy,
    is_lazy,
    library_of,
    needs_gradient,
    precision_of,
    write_into,
)
from .arrays.memory import parse_size
from .arrays.types import Array
from .backends import backend_class
from .backends.exchange import fused_backend_for
from .errors import UsageError, warn
from .estimation.calibration import Calibration
from .estimation.tone import Encoding
from .execution.choice import default_backend, is_trusted
from .execution.driver import Image, local_driver
from .execution.source import Index, Source, bad_pixels, checked_deviations, spread_over
from .execution.tiles import Budget
from .execution.worker import Worker
from .methods import configure
from .methods.base import Spec
from .model.field import Field
from .options import Settings, is_noise_map
from .psf.finding import Finding
from .restoration.diagnose import warning_for


@dataclass(frozen=True)
class Result:
    """A restored image and how it was reached.

    Attributes
    ----------
    image : array
        Of the input's shape, units, array type and device.
    noise_std : float or numpy.ndarray
        The deviation of the noise that was assumed, in the image's units, with any allowance for error in the PSF.
        Where it is estimated for several planes, an array over the batch axes and then the channels. None for a Dask
        array, of which nothing is computed yet.
    iterations : int
        How many iterations ran; the most that any plane took.
    objective : list of float
        The objective after each iteration, summed over planes. Empty for a method that has none, and for tiles.
    backend : str
        The backend that ran. For a tensor it is ``"torch"`` by default, whichever kernels served.
    seconds : float
        The wall time of the run.
    scene : str, list of str or None
        The kind of scene that ``"auto"`` saw, or was told of; one for each plane if they differ.
    camera : dict, list of dict or None
        With a `gain`: the ``"gain"``, ``"offset"`` and ``"read_noise"`` that were stated or estimated, in the image's
        units; one for each plane if they differ.
    gamma : float, str or list
        The tone curve that was undone and put back: ``"srgb"``, an exponent, or 1 for none; one for each plane if they
        differ. For a Dask array, only what was stated.
    outliers : int
        How many values were left out as outliers or as a collar of zeros. None for a Dask array.
    psf : numpy.ndarray, Field or list
        What was used, summing to 1; a list if each channel had its own. Where it was found or refined for each item of
        a batch, a list of those. A single pixel means that none was found, and the image was left as it is.
    psf_kind : str, list of str or None
        How it was found: a kind that `gpudeconv.psf.estimate` takes, ``"refined"`` or ``"none"``. None if it was given.
    psf_confidence : float, list of float or None
        For a PSF that was found, a score from 0 to 1 for how well the image bears it out. It is no probability.
    """

    image: Any
    noise_std: Any
    iterations: int
    objective: list[float]
    backend: str
    seconds: float
    scene: Any = None
    camera: Any = None
    gamma: Any = None
    outliers: int | None = None
    psf: Any = None
    psf_kind: Any = None
    psf_confidence: Any = None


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
        psf: Any = None,
        method: str = "auto",
        *,
        noise_std: Any = None,
        gain: float | str | None = None,
        boundary: str = "open",
        mask: Any = None,
        channel_axis: int | None = None,
        backend: str | None = None,
        tile: int | None = None,
        max_memory: int | str | None = None,
        saturation: float | None = None,
        gamma: float | str | None = None,
        outliers: bool = True,
        refine_psf: bool = False,
        target_psf: Any = None,
        progress: Callable[[float], None] | None = None,
        **method_options: Any,
    ) -> None:
        several = channel_axis is not None and isinstance(psf, list | tuple) and len(psf) > 0
        psfs = list(psf) if several and all(isinstance(own, Field) or getattr(own, "ndim", 0) for own in psf) else [psf]
        chosen = configure(method, method_options, tuple(Deconvolver.__init__.__kwdefaults__ or ()))
        noise_std, self._noise_unit = unit_apart(noise_std)
        self._settings = Settings.checked(
            psfs, chosen, noise_std, boundary, saturation, gain, gamma, outliers, channel_axis, refine_psf, target_psf
        )
        self._deviations = checked_deviations(noise_std) if is_noise_map(noise_std) else None
        self._deviations = noise_std if is_labelled(noise_std) and is_noise_map(noise_std) else self._deviations
        if progress is not None and not callable(progress):
            raise UsageError(f"progress must be a function of the share that is done, not {progress!r}")
        if backend is not None:
            backend_class(backend)
        self._tile = None if tile is None else Spec(int, "", least=1).checked("tile", tile)
        self._max_memory = None if max_memory is None else parse_size(max_memory)
        self._mask, self._channel_axis, self._backend, self._progress = mask, channel_axis, backend, progress
        self._known: Calibration | None = None
        self._found: list[Finding] = []  # by `freeze`
        self._worker = Worker(self._settings, backend)

    def run(self, image: Any, *, mask: Any = None) -> Result:
        """Restore an image. `mask` marks its bad pixels, in place of the plan's own mask."""
        started, (settings, source, wrapped) = perf_counter(), self._source(image, mask)
        image = source.values
        stated = None if isinstance(settings.noise_std, str) else settings.noise_std
        if is_lazy(image):
            from .execution.lazy import restore_lazily

            name = self._backend or default_backend()
            worker = Worker(settings, self._backend, backend_class(name).placed(None))
            budget = Budget.here(name, worker.device, self._tile, self._max_memory)
            lazy, work = restore_lazily(source, precision_of(image), worker, budget, self._known)
            found = _of_psfs(settings, work.findings or self._found)
            return Result(wrapped(lazy), stated, 0, [], name, perf_counter() - started, gamma=settings.gamma, **found)
        learned = [psf for psf in settings.psfs if needs_gradient(psf)]
        like = learned[0] if learned and library_of(image) == "numpy" else image
        restored, work = self._restored(settings, source, like)
        if warning := warning_for((figures := work.figures).trouble):
            warn(warning, every_time=True)
        if np.ma.isMaskedArray(image) and like is image:
            restored = np.ma.MaskedArray(restored, np.ma.getmask(image).copy())
        per_plane = source.axes.per_plane
        slices = -1, figures.noise_std.size // prod(per_plane), source.axes.channels  # of a thin stack
        noise = figures.noise_std.reshape(slices).mean(1) if slices[1] > 1 else figures.noise_std
        noise = noise.reshape(per_plane)
        return Result(
            image=wrapped(restored),
            noise_std=float(noise.flat[0]) if noise.size == 1 or (stated is not None and np.ptp(noise) == 0) else noise,
            iterations=int(figures.iterations.max()),
            objective=_summed(figures.objective.tolist()) if work.tiles == 1 else [],
            backend="torch" if library_of(like) == "torch" and not self._backend else str(figures.backend[0]),
            seconds=perf_counter() - started,
            scene=_one_or_each(figures.scene.tolist()),
            camera=_one_or_each(figures.camera.tolist()),
            gamma=_one_or_each(figures.gamma.tolist()),
            outliers=int(figures.outliers.sum()),
            **_of_psfs(settings, work.findings or self._found),
        )

    def freeze(self, image: Any, *, mask: Any = None) -> "Deconvolver":
        """A plan that treats every image as this one, with the noise and all else estimated from it alone.

        That includes a PSF that is found or refined. Of a batch, the first item is used.
        """
        settings, source, _ = self._source(image, mask)
        frozen, image = copy.copy(self), source.values
        name, device = self._placed(image) if library_of(image) == "cupy" else (self._backend, None)
        worker = replace(self._worker, settings=settings, backend=name, device=device)
        source = replace(source, on_device=library_of(image) == "cupy")
        with device_of(image), local_driver(worker, self._tile, self._max_memory) as driver:
            if not settings.is_settled:
                driver, finding = driver.settled_on(source)
                frozen._settings, frozen._found = driver.worker.settings, [finding]
                frozen._worker = self._worker.under(frozen._settings)
            frozen._known = driver.calibrate(source, precision_of(image))
        return frozen

    def _source(self, image: Any, mask: Any) -> tuple[Settings, Source, Callable[[Any], Any]]:
        """With the way from a result back into the image's own container."""
        own = unpacked(image, self._settings.rank_in(image), self._channel_axis, len(self._settings.psfs))
        image = as_array(own.values, "image")
        settings, axes = self._settings.for_array(tuple(image.shape), own.channel_axis)
        if self._noise_unit is not None and self._noise_unit != own.unit:
            raise UsageError(f"noise_std is in {self._noise_unit}, but the image's unit is {own.unit}; convert it")
        if self._known and len(self._known.noise_std) != axes.channels:
            raise UsageError(
                f"the plan was frozen on {len(self._known.noise_std)} channels, but the image has {axes.channels}"
            )
        bad, deviations = bad_pixels(own, self._mask if mask is None else mask, axes), self._deviations
        if deviations is not None:
            deviations = own.aligned(deviations)
        elif settings.noise_std == "fit" and settings.gain is None:
            deviations = own.deviations
        if deviations is not None:
            deviations = deviations if is_lazy(image) and is_lazy(deviations) else host_copy(deviations)
            deviations = spread_over(deviations, axes, "a map of noise_std")
        return settings, Source(image, axes, bad, deviations, Encoding.of(image.dtype)), own.wrapped

    def _restored(self, settings: Settings, source: Source, like: Array) -> tuple[Array, Image]:
        dtype, (name, device) = precision_of(source.values), self._placed(like)
        gradients, on_device = any(map(needs_gradient, (like, *settings.psfs))), library_of(like) != "numpy"
        if gradients and name != "torch":
            raise UsageError(f"the {name} backend cannot pass gradients; use backend='torch', or detach the tensors")
        if name == "numba" and library_of(like) == "torch" and like.device.type == "cpu":
            source, on_device = replace(source, values=host_copy(source.values)), False  # a view
        source = replace(source, on_device=on_device)
        restored, reported = None, 0.0

        def write(index: Index, values: Array) -> None:
            nonlocal restored  # made late, so that a single image's work is over by then
            restored = empty_beside(like, source.axes.shape, dtype) if restored is None else restored
            write_into(restored, index, values)

        def report(share: float) -> None:
            nonlocal reported
            if self._progress is not None:
                self._progress(reported := max(reported, share))

        worker = replace(self._worker, settings=settings, backend=name, device=device)
        options = {"known": self._known, "gradients": gradients}
        with device_of(like), local_driver(worker, self._tile, self._max_memory, **options) as driver:
            driver.restore([work := Image(source, dtype, lambda: write)], None if self._progress is None else report)
        if on_device:
            backend_class(name)(dtype, device).synchronise()
        return restored, work

    def _placed(self, like: Array) -> tuple[str, Any]:
        """The backend's name and its device."""
        library = library_of(like)
        name = self._backend or self._unasked_backend(like)
        if library == "torch" and name == "cupy" and like.is_cuda:
            return name, like.device.index
        return name, like.device if library == name != "numpy" else None

    def _unasked_backend(self, like: Array) -> str:
        match library_of(like):
            case "cupy":
                return default_backend(like.device)
            case "torch":
                fused = fused_backend_for(like, self._settings.psfs)
                return "torch" if fused is None or (fused == "cupy" and not is_trusted(like.device.index)) else fused
        return default_backend()


def deconvolve(image: Any, psf: Any = None, method: str = "auto", **options: Any) -> Any:
    """Remove the blur from an image.

    Parameters
    ----------
    image : array
        A NumPy array, masked array, PyTorch tensor, CuPy or Dask array of real numbers. Its last axes, as many as the
        PSF has, are restored; the ones before them are a batch. It is never written to. A `DataArray`, `Quantity`,
        `CCDData` or `Masked` array comes back as one, and its named axes and mask count. A Pillow image gives an array.
    psf : array, Field or str, optional
        The blur, with 1 to 3 axes and its origin at index ``n // 2`` of each. It is applied as a convolution, and is
        normalised to sum to 1. With `channel_axis`, a list of arrays gives each channel its own.
        By default it is found from each plane; a kind that `gpudeconv.psf.estimate` takes says how.
    method : str
        ``"auto"``; a paper's ``"em"``, ``"boa"``, ``"forward"``, ``"cowpath"`` or ``"igmm"``;
        or ``"wiener"`` or ``"richardson_lucy"``.
    noise_std : float, array or str, optional
        The deviation of the noise in the image's units, or a map with one for each pixel. By default it is estimated
        for each plane, with an allowance for error in the PSF; ``"mad"`` asks for the papers' median estimate instead.
    boundary : {"open", "periodic", "reflect"}
        What lies past the frame. With ``"open"`` the scene goes on, unseen.
    mask : array of bool, optional
        True where a pixel is bad. Values that are not finite are bad too, and come back as NaN.
    saturation : float, optional
        Pixels at or above this level count as unseen, but at least that bright. By default it is the image's maximum
        if values pile up there, and likewise at the minimum; ``numpy.inf`` turns both off.
    gamma : float or "srgb", optional
        The tone curve, which is undone and then put back: light is the value to this power, and 1 means none. By
        default an 8-bit picture is taken for sRGB if its pixels show that it was blurred before it was encoded.
    outliers : bool
        Whether to leave out pixels that the blur cannot have made, and a collar of zeros.
    refine_psf : bool
        Whether to correct the given PSF's width along each axis, from the image.
    target_psf : array, optional
        Restore to this narrower PSF, and not to single pixels. Under a field, that makes the PSF uniform.
    channel_axis : int, optional
        The axis of colours or bands.
    backend : {"numpy", "numba", "torch", "cupy"}, optional
        By default the fastest that works here on the image's own device; for a tensor that needs a gradient, torch.
    progress : callable, optional
        Called after each iteration with the share of the work that is done, which ends at 1.
    tile : int, optional
        The side of a tile. By default the image is tiled only if `max_memory` calls for it.
    max_memory : int or str, optional
        For the work, beside the input and the result: bytes, or text like ``"2GiB"``. By default 60% of what is free.
    gain : float or "auto", optional
        For photon noise, whose variance is ``noise_std**2 + gain * signal``. Only the default method takes it.
    **options
        The method's own, such as `iterations`, `tol`, `strength`, `wavelet`, `levels` and `prior`.

    Returns
    -------
    array
        Of the image's shape, position, units, array type and device; float64 for float64 input, else float32. It is
        never rescaled, nor clipped from above. From below it is held by `gain`, by `nonnegative`, and by the floors of
        Richardson-Lucy and of the priors for stars and specimens.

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
    plan = Deconvolver(psf, method, **options)
    plan._worker = replace(plan._worker, transient=True)
    return plan.run(image).image


def _of_psfs(settings: Settings, findings: list[Finding]) -> dict[str, Any]:
    """`Result`'s fields, and the warning of the least sure."""
    if not findings:
        psfs = settings.given_psfs
        return {"psf": psfs if len(psfs) > 1 else psfs[0]}
    if warning := next(filter(None, (own.warning for own in findings)), None):
        warn(warning, every_time=True)
    psfs = [
        (list(own.psfs) if own.psfs[1:] else own.psfs[0]) if own.psfs else np.ones((1,) * settings.rank)
        for own in findings
    ]
    return {
        "psf": psfs if len(psfs) > 1 else psfs[0],
        "psf_kind": _one_or_each([own.kind for own in findings]),
        "psf_confidence": _one_or_each([own.confidence for own in findings]),
    }


def _one_or_each(findings: list[Any]) -> Any:
    return findings[0] if all(own == findings[0] for own in findings) else findings


def _summed(objectives: list[list[float] | None]) -> list[float]:
    """A plane that stopped early keeps its last value."""
    kept = list(filter(None, objectives))
    return [sum(values[min(k, len(values) - 1)] for values in kept) for k in range(max(map(len, kept), default=0))]
