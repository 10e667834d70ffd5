"""Improve PSFs that were found frame by frame, by fitting each to what all the frames show together.

A frame's search errs where its blur leaves nothing. Other frames have seen those frequencies, so their joint result is
sharper than any one's, and a kernel that is fitted to it comes nearer the truth.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..arrays.types import Shape
from ..backends.protocol import Backend
from ..backends.terms import fast_length
from ..estimation.tone import Encoding
from ..methods.auto import Auto
from ..methods.progress import Progress
from ..model.blur import frequencies, roughness_at
from ..model.psf_record import Psf
from ..model.psfs import resized, trimmed
from ..options import Options
from ..psf.blind import free_kernel
from ..restoration import pipeline
from ..restoration.operators import Operators
from ..restoration.plan import Plan
from ..restoration.prepare import Block
from .joint_psf import joint_psf
from .member import Member
from .merging import merged
from .placement import Box
from .views import view_of


class Thresholds(NamedTuple):
    """All were set by hand, on generated bursts."""

    kinds: tuple[str, ...] = ("shake", "lens", "edge", "none")  # of PSFs; those from stars and beads are measured
    side: int = 384  # pixels, of the box that is looked at
    least_side: int = 48  # pixels, of a frame that is refitted
    rounds: int = 8
    sweeps: int = 2  # of filling in a round. Few are needed, since the borders are not fitted
    outlying: float = 4.0  # in root mean squares: where a residual is cut off
    strength: float = 2.0  # of the joint restoration
    ridge: float = 0.001  # this and the next three are as in `free_kernel.Penalty`
    roughness: float = 0.0005
    doubt: float = 0.05
    prior: float = 0.0073
    fade: float = 0.3  # as in `free_kernel.fitted`
    cut: float = 0.06  # of a kernel's typical value: fainter ones are dropped
    margin: int = 2  # pixels by which a kernel may grow in a round


THRESHOLDS = Thresholds()


def refitted(backend: Backend, members: list[Member]) -> list[Member]:
    """The members with better kernels, and weights by how well those fit. Only guessed ones are changed."""
    findings = [member.frame.finding for member in members]
    are_guessed = all(finding and finding.kind in THRESHOLDS.kinds for finding in findings)
    any_is_blurred = any(finding and finding.psfs for finding in findings)
    is_for_planes = len(members[0].frame.shape) == 2 and min(members[0].frame.shape) >= THRESHOLDS.least_side
    if not (are_guessed and any_is_blurred and is_for_planes and len(members) > 1):
        return members
    box = _busiest_box(members[0])
    for _ in range(THRESHOLDS.rounds):
        scene = _scene_in(backend, members, box)
        fits = [_fit(member, members[0], box, scene) for member in members]
        members = [
            member._replace(kernels=[fit.kernel], weight=fits[0].variance / fit.variance)
            for member, fit in zip(members, fits)
        ]
    return members


def _busiest_box(reference: Member) -> Box:
    """The part of the reference with the most detail."""
    frame = reference.frame
    side = THRESHOLDS.side
    cell = tuple(max(n // side, 1) * 4 if n > side else 1 for n in frame.shape)
    view = view_of(frame, reference.placement, tuple(range(n // k) for n, k in zip(frame.shape, cell)), cell)
    detail = np.hypot(*np.gradient(view.values.mean(0))) * view.weights
    sums = np.pad(detail.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    down, across = (max(min(side, n) // k, 1) for n, k in zip(frame.shape, cell))
    by_corner = sums[down:, across:] - sums[:-down, across:] - sums[down:, :-across] + sums[:-down, :-across]
    corner = np.unravel_index(by_corner.argmax(), by_corner.shape)
    return tuple(range(n)[int(start) * k :][:side] for n, start, k in zip(frame.shape, corner, cell))


def _scene_in(backend: Backend, members: Sequence[Member], box: Box) -> np.ndarray:
    """The frames' joint result in grey, in deviations of the reference's noise."""
    psf = joint_psf(members)
    image = merged(backend, members, box, psf, THRESHOLDS.sweeps).values.mean(0)
    channels = members[0].frame.values.shape[0]
    noise = psf.noise / channels**0.5
    method = Auto(strength=THRESHOLDS.strength, scene="natural")
    options = Options(method, (Psf.of(psf.psfs[0]),), noise_std=noise, saturation=np.inf, outliers=False, stripes=False)
    group = pipeline.Group(Block(image[None, None]), Encoding())
    return pipeline.restore(Operators(Plan.of(options, image.shape), backend), group, Progress(None)).values[0, 0]


class _Fit(NamedTuple):
    kernel: np.ndarray
    variance: float  # of what it leaves unexplained


def _fit(member: Member, reference: Member, box: Box, scene: np.ndarray) -> _Fit:
    """The kernel that takes the scene's gradients to a frame's. One that saw too little of the box keeps its own."""
    window = member.window(box, reference.frame)
    kernel = _with_room(member.kernels[0], scene.shape)
    weights = _fitted_pixels((window.weights * ~window.is_clipped).min(0), kernel.shape)
    if weights.sum() < 4 * kernel.size:
        return _Fit(member.kernels[0], 1 / member.weight)

    grid = tuple(fast_length(n + side, 2) for n, side in zip(scene.shape, kernel.shape))
    cycles = frequencies(grid)
    # The frame's part of a pixel goes into the scene, and so does the kernel's origin, which the FFT puts at 0.
    steps = member.placement.fraction - np.array(kernel.shape) // 2
    shift = np.exp(-2j * np.pi * sum(f * step for f, step in zip(cycles, steps))).astype(np.complex64)
    spectra = fft.rfft2(_gradients(scene), grid) * shift
    expected = fft.irfft2(spectra * fft.rfft2(kernel.astype(np.float32), grid), grid)[:, *map(slice, scene.shape)]
    residual = (_gradients(window.values.mean(0)) - expected) * weights
    bound = THRESHOLDS.outlying * np.sqrt(np.sum(residual**2) / (2 * weights.sum()))
    residual = residual.clip(-bound, bound)

    fading = np.exp(-THRESHOLDS.fade * roughness_at(*cycles)).astype(np.float32)
    lags = free_kernel.lags_for(kernel.shape)

    def correlation_with(others: np.ndarray, origin: Shape) -> np.ndarray:
        places = np.ix_(*((lag + at) % length for lag, at, length in zip(lags, origin, grid)))
        return fft.irfft2((spectra.conj() * others).sum(0) * fading, grid)[places]

    with_residual = correlation_with(fft.rfft2(residual, grid), tuple(side // 2 for side in kernel.shape))
    doubt = THRESHOLDS.doubt * weights.sum() / member.weight
    penalty = free_kernel.Penalty(THRESHOLDS.ridge, THRESHOLDS.roughness, doubt, THRESHOLDS.prior)
    kernel = free_kernel.fitted(kernel, with_residual, correlation_with(spectra, (0, 0)), penalty, THRESHOLDS.fade)
    least = min(THRESHOLDS.cut * np.sum(kernel**2), kernel.max() / 2)
    return _Fit(trimmed(kernel * (kernel > least)), float(np.sum(residual**2) / (4 * weights.sum())) + 1e-12)


def _with_room(kernel: np.ndarray, shape: Shape) -> np.ndarray:
    """The kernel with a margin to grow into, in odd sides of up to half of a scene's."""
    return resized(kernel, [min(side + 2 * THRESHOLDS.margin, n // 2) | 1 for side, n in zip(kernel.shape, shape)])


def _fitted_pixels(weights: np.ndarray, kernel_shape: Shape) -> np.ndarray:
    """The weight of each gradient: 0 where it needs an unseen pixel, or the kernel reaches past the scene."""
    inside = tuple(slice(side // 2 + 1, n - side // 2 - 1) for side, n in zip(kernel_shape, weights.shape))
    kept = np.zeros(weights.shape, np.float32)
    kept[inside] = np.minimum(weights, np.minimum(np.roll(weights, -1, 0), np.roll(weights, -1, 1)))[inside]
    return kept


def _gradients(plane: np.ndarray) -> np.ndarray:
    return np.array([np.diff(plane, axis=axis, append=plane.take([-1], axis)) for axis in (0, 1)], np.float32)
