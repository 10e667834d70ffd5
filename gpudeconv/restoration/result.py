"""What a Python caller gets back: the restored image, and its report in plain values."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, TypedDict, TypeVar

import numpy as np

from ..model.axes import Axes
from ..model.field import Field
from ..options import Options
from ..psf.finding import Finding
from .report import Correction, FrameReport, Report

_T = TypeVar("_T")
_ItemPsfs = np.ndarray | Field | list[np.ndarray | Field]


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
        a batch, a list of those, unless they all share one. Where parts of a picture had different blurs, the main one.
        A single pixel means that none was found, and the image was left as it is.
    psf_kind : str, list of str or None
        How it was found: a kind that `gpudeconv.psf.estimate` takes, ``"refined"`` or ``"none"``. None if it was given.
    psf_confidence : float, list of float or None
        For a PSF that was found, from 0 to 1. It is 1 - 2^-g for an expected gain of g dB. For stars, beads or edges
        that were asked for by name, it says how precisely they show the PSF.
    corrections : tuple of Correction
        What was done to the image's values before they were restored. Empty for a Dask array.
    warnings : tuple of str
        The text of every warning about the image, the PSF or the options, whatever Python's filters let through. A
        Dask array's own are missing, since they are issued as it is computed.
    deviation : array or None
        With `uncertainty`: the standard deviation of each pixel of `image` between exposures of the same scene, in its
        shape, units, array type and device. It holds the noise, and neither the blur that is left nor a PSF's error.
    frames : tuple of FrameReport
        With `frame_axis`: each frame's shift, width and weight, for each item in turn. `noise_std` is then that of the
        frames' sum, as is a `psf` that was found, and the corrections count an average frame.
    """

    image: Any
    noise_std: float | np.ndarray | None
    iterations: int
    objective: list[float]
    backend: str
    seconds: float
    scene: str | list[str | None] | None = None
    camera: dict[str, float] | list[dict[str, float] | None] | None = None
    gamma: float | str | list[float | str] | None = None
    outliers: int | None = None
    psf: _ItemPsfs | list[_ItemPsfs] | None = None
    psf_kind: str | list[str] | None = None
    psf_confidence: float | list[float | None] | None = None
    corrections: tuple[Correction, ...] = ()
    warnings: tuple[str, ...] = ()
    deviation: Any = None
    frames: tuple[FrameReport, ...] = ()


class OfPlanes(TypedDict, total=False):
    """The fields of `Result` that come from restoring the planes."""

    noise_std: float | np.ndarray | None
    iterations: int
    objective: list[float]
    scene: Any
    camera: Any
    gamma: Any
    outliers: int
    corrections: tuple[Correction, ...]


class OfPsfs(TypedDict, total=False):
    """The fields of `Result` that describe the PSFs."""

    psf: Any
    psf_kind: Any
    psf_confidence: Any


def of_planes(report: Report, options: Options, axes: Axes, is_tiled: bool) -> OfPlanes:
    planes = report.planes
    return OfPlanes(
        noise_std=_noise_std(planes.noise_std, options, axes),
        iterations=int(planes.iterations.max()),
        objective=[] if is_tiled else _summed(planes.objective.tolist()),
        scene=_one_or_each(planes.scene.tolist()),
        camera=_one_or_each(planes.camera.tolist()),
        gamma=_one_or_each(planes.gamma.tolist()),
        outliers=report.left_out,
        corrections=report.corrections,
    )


def of_lazy_planes(options: Options) -> OfPlanes:
    """Nothing is computed yet, so only what was stated is known."""
    noise_std = None if isinstance(options.noise_std, str) else options.noise_std
    return OfPlanes(noise_std=noise_std, iterations=0, objective=[], gamma=options.gamma)


def of_psfs(options: Options, findings: Sequence[Finding]) -> OfPsfs:
    if not findings:
        return OfPsfs(psf=_one_or_list([psf.as_given for psf in options.all_psfs]))
    if all(finding is findings[0] for finding in findings):
        findings = findings[:1]
    by_item = [_one_or_list(finding.psfs or [np.ones((1,) * options.rank)]) for finding in findings]
    return OfPsfs(
        psf=_one_or_list(by_item),
        psf_kind=_one_or_each([finding.kind for finding in findings]),
        psf_confidence=_one_or_each([finding.confidence for finding in findings]),
    )


def _noise_std(by_plane: np.ndarray, options: Options, axes: Axes) -> float | np.ndarray:
    slices = by_plane.size // prod(axes.per_plane)  # of a thin stack
    if slices > 1:
        by_plane = by_plane.reshape(-1, slices, axes.channels).mean(1)
    is_as_stated = not isinstance(options.noise_std, str) and np.ptp(by_plane) == 0
    return float(by_plane.flat[0]) if by_plane.size == 1 or is_as_stated else by_plane.reshape(axes.per_plane)


def _summed(objectives: list[list[float] | None]) -> list[float]:
    """The planes' objectives after each iteration. A plane that stopped early keeps its last value."""
    histories = [history for history in objectives if history]
    longest = max(map(len, histories), default=0)
    return [sum(history[min(step, len(history) - 1)] for history in histories) for step in range(longest)]


def _one_or_each(values: list[_T]) -> _T | list[_T]:
    """The value, if all are equal."""
    return values[0] if all(value == values[0] for value in values) else values


def _one_or_list(values: Sequence[_T]) -> _T | list[_T]:
    """The value, if there is only one."""
    return values[0] if len(values) == 1 else list(values)
