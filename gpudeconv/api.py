"""The public way in: check a call, choose a backend, and restore an array whole, in tiles or lazily."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .arrays.containers import Unpacked, holds_uncertainty, is_labelled, unit_apart, unpacked
from .arrays.frames import Frames, masked_in_all
from .arrays.libraries import (
    as_array,
    as_lazy,
    device_of,
    empty_beside,
    host_copy,
    is_lazy,
    library_of,
    needs_gradient,
    precision_of,
    records_gradients,
    require_constant,
    require_untransformed,
    write_into,
)
from .arrays.memory import parse_size
from .backends import backend_class
from .backends.exchange import fused_backend_for
from .errors import UsageError, collecting_warnings, warn
from .estimation.tone import Encoding
from .execution.attempt import Deviation, Image, Outcome
from .execution.choice import default_backend, is_trusted
from .execution.driver import Frozen, local_driver
from .execution.first_run import backend_for_call
from .execution.masks import bad_pixels, beside, checked_deviations, noise_map_of
from .execution.source import Index, Source
from .execution.tiles import Budget
from .execution.worker import Worker
from .frames.exposures import Exposure, options_of_frame, require_frames, require_like
from .frames.world import by_sky
from .methods import configure
from .methods.base import Spec
from .methods.plugged import Plugged
from .methods.progress import OnProgress
from .model.axes import Axes, checked_letters
from .model.field import Field
from .model.psf_batch import Batch
from .options import Options, is_noise_map
from .psf.finding import Finding
from .restoration.plan import read_against, read_by_letters
from .restoration.report import Report
from .restoration.result import Result, of_lazy_planes, of_planes, of_psfs


class _Call(NamedTuple):
    """A caller's image, read against the plan's options."""

    source: Source
    options: Options
    container: Unpacked
    exposures: Sequence[Exposure] = ()  # if the image is the first of several frames
    bad: Any = None  # then, where all their containers mask a pixel


class _Output:
    """An array to write into, of the library and on the device of another."""

    def __init__(self, like: Any, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._make = partial(empty_beside, like, shape, dtype)
        self.values: Any = None

    def write(self, index: Index, values: Any) -> None:
        if self.values is None:  # made late, so that a single image's work is over by then
            self.values = self._make()
        write_into(self.values, index, values)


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
        frame_axis: int | None = None,
        axes: str | None = None,
        backend: str | None = None,
        tile: int | None = None,
        max_memory: int | str | None = None,
        saturation: float | None = None,
        gamma: float | str | None = None,
        outliers: bool = True,
        stripes: bool = True,
        refine_psf: bool = False,
        target_psf: Any = None,
        uncertainty: bool | int = False,
        denoiser: Callable[[Any, Any], Any] | None = None,
        progress: Callable[[float], None] | None = None,
        **method_options: Any,
    ) -> None:
        require_untransformed()
        noise_std, self._noise_unit = unit_apart(noise_std)
        self._letters = None if axes is None else checked_letters("axes", axes)
        has_channels = channel_axis is not None or not {"C", "S"}.isdisjoint(self._letters or "")
        is_for_stacks = "Z" in (self._letters or "") or getattr(target_psf, "ndim", 0) == 3
        if frame_axis is not None and not has_channels and _lists_planes(psf):
            psf = Batch(psf)
        with collecting_warnings() as warnings:
            self._options = Options.checked(
                _each_psf(psf if is_for_stacks else _without_single_slice(psf), has_channels),
                configure(method, method_options, tuple(Deconvolver.__init__.__kwdefaults__ or ()), denoiser),
                noise_std=noise_std,
                gain=gain,
                boundary=boundary,
                saturation=saturation,
                gamma=gamma,
                outliers=outliers,
                stripes=stripes,
                refine_psf=refine_psf,
                target_psf=target_psf,
                uncertainty=uncertainty,
                has_channels=has_channels,
            )
        self._option_warnings = tuple(map(str, warnings))
        self._noise_map = _checked_noise_map(noise_std)
        if progress is not None and not callable(progress):
            raise UsageError(f"progress must be a function of the share that is done, not {progress!r}")
        if backend is not None:
            backend_class(backend)
        self._tile = None if tile is None else Spec(int, "", least=1).checked("tile", tile)
        self._max_memory = None if max_memory is None else parse_size(max_memory)
        self._mask = mask
        self._channel_axis = channel_axis
        self._frame_axis = frame_axis
        self._progress = progress
        self._worker = Worker(backend)
        self._frozen: Frozen | None = None

    def run(self, image: Any, *, mask: Any = None) -> Result:
        """Restore an image. `mask` marks its bad pixels, in place of the plan's own mask."""
        started = perf_counter()
        with collecting_warnings() as warnings:
            call = self._call_for(image, mask) if self._frame_axis is None else self._call_for_frames(image, mask)
            is_graph = is_lazy(call.source.values) and not call.exposures
            result = self._lazy_result(call) if is_graph else self._result(call)
        texts = dict.fromkeys([*self._option_warnings, *map(str, warnings)])
        return replace(result, seconds=perf_counter() - started, warnings=tuple(texts))

    def freeze(self, image: Any, *, mask: Any = None) -> "Deconvolver":
        """A plan that treats every image as this one, with the noise and all else estimated from it alone.

        That includes a PSF that is found or refined. Of a batch, the first item is used.
        """
        if self._frame_axis is not None:
            raise UsageError("each frame is measured for itself, so a plan with a frame_axis cannot be frozen")
        if self._options.item_psfs:
            raise UsageError(
                "what one item shows holds only under its own PSF, so a plan with a Batch cannot be frozen"
            )
        call = self._call_for(image, mask)
        values = call.source.values
        on_device = library_of(values) == "cupy"
        worker = self._worker_for(values) if on_device else self._worker
        with device_of(values), local_driver(worker, self._tile, self._max_memory) as driver:
            frozen = driver.frozen_on(replace(call.source, on_device=on_device), call.options, precision_of(values))
        plan = copy.copy(self)
        if frozen.finding:
            plan._options = frozen.options
        elif self._frozen:  # its PSFs were found when it was first frozen
            frozen = frozen._replace(finding=self._frozen.finding)
        plan._frozen = frozen
        return plan

    def _call_for(self, image: Any, mask: Any) -> _Call:
        require_untransformed()
        options = self._options
        seeks_beads = options.search is not None and options.search.kind == "beads"
        rank = min(getattr(image, "ndim", 2), 3) if seeks_beads else options.rank
        container = unpacked(image, rank, self._channel_axis, len(options.psfs))
        values = as_array(container.values, "image")
        options, axes = self._read(container, tuple(values.shape))
        if isinstance(options.method, Plugged):
            options = replace(options, method=options.method.for_arrays_like(values))
        if self._noise_unit is not None and self._noise_unit != container.unit:
            raise UsageError(
                f"noise_std is in {self._noise_unit}, but the image's unit is {container.unit}; convert it"
            )
        if self._frozen and self._frozen.estimates.planes != axes.channels:
            frozen_on = self._frozen.estimates.planes
            raise UsageError(f"the plan was frozen on {frozen_on} channels, but the image has {axes.channels}")
        bad = bad_pixels(container, self._mask if mask is None else mask, axes)
        stated = None if self._noise_map is None else beside(values, container.aligned(self._noise_map))
        deviations = noise_map_of(options, axes, stated, beside(values, container.deviations))
        return _Call(Source(values, axes, bad, deviations, Encoding.of(values.dtype)), options, container)

    def _call_for_frames(self, images: Any, mask: Any) -> _Call:
        """The call for the first frame, which gives the result its grid and its container, with all the frames."""
        frames = Frames.of(images, self._frame_axis)
        require_frames(len(frames), self._options)
        if frames.ndim <= min(self._options.rank, 2):
            raise UsageError(f"the image has {frames.ndim} axes, which leaves none for frame_axis; stack the frames")
        single = copy.copy(self)
        single._channel_axis = frames.channel_axis(self._channel_axis)
        single._letters = frames.letters(self._letters)
        single._mask = None
        calls = []
        for number in range(len(frames)):
            single._options = options_of_frame(self._options, number)
            single._noise_map = frames.part_of(self._noise_map, number, "map of noise_std")
            calls.append(
                single._call_for(frames[number], frames.part_of(self._mask if mask is None else mask, number, "mask"))
            )
        first = calls[0]
        for call in calls:
            require_like(first.source.axes, call.source.axes)
            if call.container.unit != first.container.unit:
                raise UsageError(
                    f"the frames have the units {first.container.unit} and {call.container.unit}; convert them"
                )
            for array in call.source.values, *(psf.kernel for psf in call.options.psfs):
                require_constant(array, "frames that are combined, or their PSFs")
        coordinates = [getattr(frames[number], "wcs", None) for number in range(len(frames))]
        exposures = [
            Exposure.of(call.source, call.options, by_sky(coordinates[0], wcs, first.source.axes.restored))
            for call, wcs in zip(calls, coordinates)
        ]
        options = replace(first.options, item_psfs=self._options.item_psfs)
        return first._replace(
            options=options, exposures=exposures, bad=masked_in_all([call.container for call in calls])
        )

    def _read(self, container: Unpacked, shape: tuple[int, ...]) -> tuple[Options, Axes]:
        """What the options mean for an image, and which of its axes are restored or belong together."""
        if self._letters and container.letters:
            raise UsageError("axes is for an array whose axes have no names; rename this one's, or drop axes")
        if self._letters:
            return read_by_letters(self._options, shape, self._letters, container.channel_axis)
        letters = container.letters or ""
        if self._options.search and {"Z", "Y", "X"} <= set(letters) and container.channel_axis != letters.index("Z"):
            return read_by_letters(self._options, shape, letters, container.channel_axis, names_channels=False)
        options, axes = read_against(self._options, shape, container.channel_axis)
        return options, axes.with_related(letters) if letters else axes

    def _result(self, call: _Call) -> Result:
        values: Any = call.source.values
        learned = [psf.kernel for psf in call.options.all_psfs if needs_gradient(psf.kernel)]
        like = learned[0] if learned and library_of(values) == "numpy" else values  # the result is of its kind
        restored, deviation, outcome = self._restored(call, like)
        if like is values and np.ma.isMaskedArray(values):
            mask = np.ma.getmask(call.source.values)
            restored = np.ma.MaskedArray(restored, mask.copy())
            deviation = None if deviation is None else np.ma.MaskedArray(deviation, mask.copy())
        if is_lazy(values):
            restored, deviation = (None if array is None else as_lazy(array, values) for array in (restored, deviation))
        image = call.container.wrapped(restored, deviation)
        if call.bad is not None and hasattr(image, "mask") and not is_labelled(image):
            image.mask = call.bad
        assert outcome.reports is not None
        findings = self._findings_in(outcome)
        report = Report.of([(outcome.reports, findings)], outcome.frames)
        for warning in report.warnings:
            warn(warning, every_time=True)
        is_unasked_torch = library_of(like) == "torch" and self._worker.backend is None
        return Result(
            image=image,
            frames=report.frames,
            deviation=None if deviation is None else call.container.wrapped_deviation(deviation),
            backend="torch" if is_unasked_torch else str(report.planes.backend[0]),
            seconds=0.0,
            **of_planes(report, call.options, call.source.axes, is_tiled=outcome.tiles > 1),
            **of_psfs(call.options, findings),
        )

    def _lazy_result(self, call: _Call) -> Result:
        from .execution.lazy import restore_lazily

        name = self._worker.backend or default_backend()
        worker = Worker(self._worker.backend, backend_class(name).resolve_device(None))
        budget = Budget.here(name, worker.device, self._tile, self._max_memory)
        known = self._frozen and self._frozen.estimates
        restored, deviation, outcome = restore_lazily(call.source, call.options, known, worker, budget)
        findings = self._findings_in(outcome)
        for warning in {str(finding): finding.warning for finding in findings}.values():
            if warning:
                warn(warning, every_time=True)
        return Result(
            image=call.container.wrapped(restored, deviation),
            deviation=None if deviation is None else call.container.wrapped_deviation(deviation),
            backend=name,
            seconds=0.0,
            **of_lazy_planes(call.options),
            **of_psfs(call.options, findings),
        )

    def _findings_in(self, outcome: Outcome) -> Sequence[Finding]:
        return [self._frozen.finding] if self._frozen and self._frozen.finding else outcome.findings

    def _restored(self, call: _Call, like: Any) -> tuple[Any, Any, Outcome]:
        """The result and any deviation, as arrays of the same library and device as `like`."""
        source = call.source
        dtype = precision_of(source.values)
        worker = self._worker_for(like)
        gradients = any(map(needs_gradient, [like, *(psf.kernel for psf in call.options.all_psfs)]))
        if gradients and worker.backend != "torch":
            raise UsageError(
                f"the {worker.backend} backend cannot pass gradients; use backend='torch', or detach the tensors"
            )
        if worker.backend == "numba" and library_of(like) == "torch" and like.device.type == "cpu":
            source = replace(source, values=host_copy(source.values))  # a view
        else:
            source = replace(source, on_device=library_of(like) != "numpy")
        restored = _Output(like, source.axes.shape, dtype)
        deviation = _Output(like, source.axes.shape, dtype)
        image = Image(
            source,
            call.options,
            dtype,
            lambda: restored.write,
            self._frozen and self._frozen.estimates,
            deviation=Deviation(lambda: deviation.write) if call.options.draws else None,
        )
        on_progress = None if self._progress is None else _never_falling(self._progress)
        with device_of(like), local_driver(worker, self._tile, self._max_memory, gradients) as driver:
            if call.exposures:
                from .frames.combination import restore_frames  # with much of SciPy

                outcome = restore_frames(driver, call.exposures, image, on_progress)
            else:
                [outcome] = driver.restore([image], on_progress)
        if source.on_device:
            backend_class(str(worker.backend))(dtype, worker.device).synchronise()
        return restored.values, deviation.values, outcome

    def _worker_for(self, array: Any) -> Worker:
        """The plan's worker, on the backend and the device that suit an array."""
        library = library_of(array)
        backend = self._worker.backend or self._unasked_backend(array)
        device = None
        if library == "torch" and backend == "cupy" and array.is_cuda:
            device = array.device.index
        elif library == backend != "numpy":
            device = array.device
        return replace(self._worker, backend=backend, device=device)

    def _unasked_backend(self, array: Any) -> str:
        match library_of(array):
            case "cupy":
                return default_backend(array.device)
            case "torch":
                if isinstance(self._options.method, Plugged) and records_gradients(array):
                    return "torch"  # the denoiser may have weights that are being learned
                fused = fused_backend_for(array, [psf.kernel for psf in self._options.all_psfs])
                is_usable = fused != "cupy" or is_trusted(array.device.index)
                return fused if fused and is_usable else "torch"
        # NumPy takes three times the memory.
        return backend_for_call(prod(array.shape)) if self._max_memory is None else default_backend()


def deconvolve(image: Any, psf: Any = None, method: str = "auto", **options: Any) -> Any:
    """Remove the blur from an image.

    Parameters
    ----------
    image : array
        A NumPy array, masked array, PyTorch tensor, CuPy or Dask array of real numbers. Its last axes, as many as the
        PSF has, are restored; the ones before them are a batch. It is never written to. A `DataArray`, `Quantity`,
        `CCDData` or `Masked` array comes back as one, and its named axes and mask count. A Pillow image gives an array.
    psf : array, Field, Batch or str, optional
        The blur, with 1 to 3 axes and its origin at index ``n // 2`` of each. It is applied as a convolution, and is
        normalised to sum to 1. With `channel_axis`, a list of arrays gives each channel its own, and a
        `gpudeconv.psf.Batch` gives each item its own.
        By default it is found from each item, and its result is kept only where it helps; a kind that
        `gpudeconv.psf.estimate` takes says how to find it.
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
    stripes : bool
        Whether to level the offsets and gains of whole rows or columns, and flicker between the slices of a stack.
    refine_psf : bool
        Whether to correct the given PSF's width along each axis, as far as that improves the result.
    target_psf : array, optional
        Restore to this narrower PSF, and not to single pixels. Under a field, that makes the PSF uniform.
    uncertainty : bool or int
        Whether to estimate how far each pixel would scatter between exposures, by restoring new draws of the noise:
        8 of them, or as many as is given. Each takes about as long as the image itself.
    denoiser : callable, optional
        Your own prior, in place of the default method's: ``denoiser(x, sigma)`` returns `x` without white noise of
        deviation `sigma`. `x` has the shape (items, channels, ...) and runs from about 0 to 1, and `sigma` has a value
        for each item. Both are in the image's array library, or are tensors if the denoiser is a `torch.nn.Module`.
    channel_axis : int, optional
        The axis of colours or bands.
    frame_axis : int, optional
        The axis of exposures or views of one scene, which are to give one image on the first one's grid. They are
        aligned, and what only one shows is left out. A `Batch` then gives each frame its PSF, and a mask or a map may
        have this axis too. With 0, the image may be a list of frames of any sizes.
    axes : str, optional
        A letter for each axis, such as ``"TZYX"``: T for time, C for channels, S for a pixel's colours, Z, Y, X, and Q
        for unrelated images. With no PSF a stack is then restored in depth, and frames share the evidence for theirs.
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
    restored : array
        Of the image's shape, position, units, array type and device; float64 for float64 input, else float32. It is
        never rescaled, nor clipped from above. From below it is held by `gain`, by `nonnegative`, and by the floors of
        Richardson-Lucy and of the priors for stars and specimens.
    deviation : array
        Only with `uncertainty`, which makes the return value a pair: each pixel's standard deviation, as
        `Result.deviation`. A `CCDData` or `NDData` comes back alone, with that as its ``uncertainty``.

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
    result = plan.run(image)
    if result.deviation is None or holds_uncertainty(image):
        return result.image
    return result.image, result.deviation


def _each_psf(psf: Any, has_channels: bool) -> list[Any]:
    """With a channel axis, a list of arrays or fields holds a PSF for each channel. Any other list is one PSF."""
    if not has_channels or not isinstance(psf, list | tuple) or not psf:
        return [psf]
    holds_psfs = all(isinstance(member, Field) or getattr(member, "ndim", 0) for member in psf)
    return list(psf) if holds_psfs else [psf]


def _lists_planes(psf: Any) -> bool:
    """Whether it is a list of whole PSFs, and not of the rows of one."""
    return isinstance(psf, list | tuple) and bool(psf) and all(getattr(member, "ndim", 0) > 1 for member in psf)


def _without_single_slice(psf: Any) -> Any:
    """A PSF of one slice does what its plane does, and does not join a batch into a stack."""
    if isinstance(psf, Batch):
        planes = list(map(_without_single_slice, psf))
        return Batch(planes) if len({getattr(plane, "ndim", 0) for plane in planes}) == 1 else psf
    return psf[0] if getattr(psf, "ndim", 0) == 3 and len(psf) == 1 else psf


def _checked_noise_map(noise_std: Any) -> Any:
    """None unless `noise_std` is a map. A labelled one keeps its labels, by which it is aligned with each image."""
    if not is_noise_map(noise_std):
        return None
    checked = checked_deviations(noise_std)
    return noise_std if is_labelled(noise_std) else checked


def _never_falling(on_progress: OnProgress) -> OnProgress:
    """An image that runs out of memory is started again, but its caller's progress does not go back."""
    highest = 0.0

    def report(share: float) -> None:
        nonlocal highest
        highest = max(highest, share)
        on_progress(highest)

    return report
