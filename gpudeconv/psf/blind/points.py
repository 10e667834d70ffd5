"""The PSF from stars or beads.

Every peak is fitted by the PSF so far and taken off the image, so that neighbours do not spoil each other's wings. What
is left round the good ones then corrects the PSF. A field is the same fit, with a PSF at each node.
"""

from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ...arrays.types import Shape
from ...model.field import hat_weights
from ...model.psfs import offsets
from ..finding import UndeterminedError
from .peaks import FWHM, Peaks, deviation_about_zero, peaks_in, sky_of
from .view import View

_WINGS = {2: 5.0, 3: 8.0}  # how far a PSF is followed, in widths at half maximum
_MOST_PIXELS, _MOST_SOURCES = 12_000_000, 500  # in all the cut-outs
_ALIKE = 0.15, 0.4  # how far a point's log width may be from the typical one: under one PSF, and in a field
_APART = 2.0  # widths between a good point and any other
_ROUNDS, _TAPS = 5, 4
_FAINTEST = 8.0  # a good point's peak, over the scatter round it
_BEST = 0.003  # no point counts as known better than this share of its peak
_STIFFNESS = 0.05, 0.5  # against a field's slope and its curvature, in points


class Points(NamedTuple):
    psfs: np.ndarray  # for each node, before any cleaning
    noise: np.ndarray  # of each of their pixels
    used: int  # how many
    contrast: float  # of the fifth brightest over the whole image's scatter
    misfit: float  # the typical share by which a point departs from the PSF, beyond its noise
    error: float  # the PSF's own, as a share of it


@dataclass
class _Source:
    place: np.ndarray  # its window and pixel
    shares: np.ndarray  # of each node
    good: bool
    shift: np.ndarray
    flux: float = 0.0
    model: Any = 0.0

    @property
    def claim(self) -> np.ndarray:
        return abs(self.model) + np.float32(1e-3 * self.flux)


def _shifted(values: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """By Lanczos's kernel."""
    for axis, own in enumerate(shift):
        x = np.arange(-_TAPS, _TAPS + 1) + own
        taps = np.sinc(x) * np.sinc(x / _TAPS) * (abs(x) < _TAPS)
        values = ndimage.correlate1d(values, taps / taps.sum(), axis, mode="constant")
    return values


def survey_points(view: View) -> tuple[np.ndarray, Peaks, np.ndarray]:
    """The light above the sky, its peaks, and a point's widths. Wide points are looked for again at their own scale."""
    above = view.light - sky_of(view.light, view.seen, 64, view.step)
    widths = (peaks := peaks_in(view, above, np.ones(len(view.shape)))).typical_widths()
    if widths.max() > 3 * FWHM:
        widths = (peaks := peaks_in(view, above, np.maximum(widths / (2 * FWHM), 1))).typical_widths()
    return above, peaks, widths


def fit_points(view: View, positions: list[np.ndarray], size: Shape | None) -> Points:
    """`positions` are the nodes' along each axis."""
    above, peaks, widths = survey_points(view)
    reach = np.minimum(np.ceil(_WINGS[len(widths)] * widths), np.array(view.shape) // 2).astype(int)
    reach = reach if size is None else np.maximum(np.array(size) // 2, np.minimum(reach, 2 * widths).astype(int))
    fit = _Fit(view, above, widths, reach, positions)
    fit.start(peaks)
    for turn in range(_ROUNDS):
        if turn:
            fit.level_sky()
        found = fit.improved()
    return found


class _Fit:
    def __init__(
        self, view: View, above: np.ndarray, widths: np.ndarray, reach: np.ndarray, positions: list[np.ndarray]
    ) -> None:
        self._view, self._widths, self._reach, self._positions = view, widths, reach, positions
        margins = [(0, 0), *((own, own) for own in reach)]
        self._left, self._seen = np.pad(above * view.seen, margins), np.pad(view.seen, margins)
        self._inside = slice(None), *(slice(own, own + n) for own, n in zip(reach, view.shape))
        half = np.minimum(np.ceil(1.2 * widths).astype(int), reach)
        self._core = tuple(slice(own - part, own + part + 1) for own, part in zip(reach, half))
        self._focus = [slice(max(own - 1, 0), own + 2) for own in reach[:-2]]
        self._nodes, self._sources = tuple(map(len, positions)), list[_Source]()
        least = max(0.3 * view.step, 1e-5 * float(above.max()))
        self._scatter = deviation_about_zero(above[view.seen], least)
        self._noise = deviation_about_zero(
            np.diff(above)[view.seen[..., 1:]] / 2**0.5, least
        )  # a lone point fits itself

    def _box(self, source: _Source) -> tuple[int | slice, ...]:
        return source.place[0], *(slice(at, at + 2 * own + 1) for at, own in zip(source.place[1:], self._reach))

    def start(self, peaks: Peaks) -> None:
        """From the median of the likeliest points. A peak that brighter ones explain is one of their rings."""
        alike = (abs(np.log(peaks.widths / self._widths)) <= _ALIKE[prod(self._nodes) > 1]).all(1)
        origins, sources = self._view.origins, []
        for place, good in zip(peaks.places, alike):
            shares = reduce(np.kron, map(hat_weights, self._positions, origins[place[0]] + place[1:]))
            sources.append(source := _Source(place, shares, bool(good), np.zeros(len(self._nodes))))
            core = self._left[self._box(source)][self._core]
            if good and (bright := (core - 0.3 * core.max()).clip(0)).any():
                source.shift = np.clip(ndimage.center_of_mass(bright) - np.array(core.shape) // 2, -1.5, 1.5)
        most = min(max(_MOST_PIXELS // prod(2 * self._reach + 1), 8), _MOST_SOURCES)
        if not (first := [own for own in sources if own.good][: min(most, 25)]):
            raise UndeterminedError("its peaks differ too much in shape to be points")
        cuts = [_shifted(self._left[self._box(own)], -own.shift) for own in first]
        psf = np.median([own / own[self._core].max() for own in cuts if own.max() > 0.05 * cuts[0].max()], 0)
        if len(first) > 1:  # in a regular array of beads, the neighbours would be in every cut-out
            places = np.array([own.place for own in first]) * np.array([1e6, *[1] * len(self._nodes)])
            nearest = np.median(np.sort(np.linalg.norm(places[:, None] - places, axis=2))[:, 1])
            psf = psf * (np.hypot(*offsets(psf.shape)[-2:]) < max(nearest / 2, _APART * self._widths[-1]))
        self._psfs = np.repeat(psf[None], prod(self._nodes), 0)
        heights = [self._left[self._box(own)][self._core].max() for own in sources]
        for source, height in zip(sources, heights):
            if len(self._sources) < most and (
                source is first[0] or self._left[self._box(source)][*self._reach] > height / 2
            ):
                self._sources.append(source)
                self._refit(source)
        places = np.array([own.place for own in self._sources]) / (1e-3, *self._widths)
        for source, distances in zip(self._sources, np.linalg.norm(places[:, None] - places, axis=2)):
            source.good &= np.sum(distances < _APART) == 1

    def _refit(self, source: _Source) -> None:
        """One step of Gauss and Newton in its flux and place."""
        left, seen = self._left[box := self._box(source)], self._seen[box]
        left += source.model
        psf = np.einsum("n,n...", np.float32(source.shares[source.shares > 0]), self._psfs[source.shares > 0])
        core = _shifted(psf[self._core], source.shift) if not source.flux else (source.model / source.flux)[self._core]
        terms = np.array([core, *(-np.gradient(core, axis=k) for k in range(core.ndim))])[:, seen[self._core]]
        flux, *moves = np.linalg.lstsq(terms.T, left[self._core][seen[self._core]], None)[0]
        if flux > 0:
            source.shift = np.clip(source.shift + np.clip(np.divide(moves, flux), -0.5, 0.5), -1.5, 1.5)
        core = (model := _shifted(psf, source.shift) * seen)[self._core]
        source.flux = max(float(np.sum(core * left[self._core]) / (np.sum(core * core) + 1e-30)), 0.0)
        source.model = source.flux * model
        left -= source.model

    def level_sky(self) -> None:
        """The first sky held some of the points' own haze."""
        view, left = self._view, self._left[self._inside]
        left -= sky_of(left, view.seen, max(64, 3 * self._reach[-1]), view.step) * view.seen

    def improved(self) -> Points:
        for source in self._sources:
            self._refit(source)
        good = [
            own
            for own in self._sources
            if own.good and own.flux and self._seen[self._box(own)][self._core].mean() > 0.8
        ]
        noises, misfits = np.array(list(map(self._judged, good))).reshape(-1, 2).T
        if not (clear := noises < 1 / _FAINTEST).any():
            raise UndeterminedError("no isolated, unsaturated point stands clear of the noise")
        weights = clear / (noises**2 + _BEST**2)
        typical = float(np.quantile(misfits, 0.5, weights=np.sqrt(weights), method="inverted_cdf"))
        weights *= np.clip(1 - (misfits / (3 * typical + 0.02)) ** 2, 0, None) ** 2
        weights /= weights.sum()
        pulls, cover, claims = np.zeros_like(self._psfs), 0.0, np.full_like(self._left, 1e-30)
        for source, weight in zip(good, weights):  # where cut-outs overlap, each explains only its share
            claims[self._box(source)] += source.claim * (weight > 0)
        for source, weight, noise in zip(good, weights, noises):
            if weight:
                box = self._box(source)
                # A faint neighbour, a galaxy or a hot pixel pulls no harder than noise might.
                limit = 3 * noise * source.flux + (0.05 + typical) * abs(source.model)
                change = _shifted(
                    np.clip(self._left[box], -limit, limit) * source.claim / claims[box], -source.shift
                ) * np.float32(weight / source.flux)
                cover = cover + np.float32(weight) * self._seen[box]
                for node in np.flatnonzero(source.shares):
                    pulls[node] += np.float32(source.shares[node]) * change
        shares, count = np.array([own.shares for own in good]), 1 / np.sum(weights**2)
        stiffness = _stiffness(self._nodes) / count
        pulls = pulls / np.maximum(cover, 0.3) - np.einsum("mn,n...->m...", stiffness, self._psfs)
        inverse = np.linalg.inv((shares.T * weights) @ shares + stiffness)
        self._psfs = self._psfs + np.float32(np.einsum("mn,n...->m...", inverse, pulls))
        noise, core = float(np.sqrt(np.sum((weights * noises) ** 2))), self._psfs.mean(0)[self._core]
        fluxes = np.sort([own.flux for own, weight in zip(good, weights) if weight])
        error = np.hypot(typical / np.sqrt(count), noise / np.sqrt(np.mean(core**2))) * np.sqrt(
            np.mean(np.diag(inverse))
        )
        # Faint neighbours leave a pedestal, which shows far from the point in its plane of focus.
        corners = np.hypot(*offsets(self._psfs.shape[-2:])) > 0.9 * self._reach[-2:].max()
        levels = [np.median(own[(*self._focus, corners)]) if corners.any() else 0.0 for own in self._psfs]
        psfs = (self._psfs.T - levels).T.reshape(*self._nodes, *self._psfs.shape[1:])
        noises = np.multiply.outer(noise * np.sqrt(np.diag(inverse)), np.maximum(cover, 0.1) ** -0.5).reshape(
            psfs.shape
        )
        return Points(psfs, noises, len(fluxes), fluxes[-5:][0] / self._scatter, typical, float(error))

    def _judged(self, source: _Source) -> tuple[float, float]:
        """The scatter round it as a share of its peak, and how far its core departs from the PSF beyond that."""
        left, seen = self._left[box := self._box(source)], self._seen[box]
        noise = deviation_about_zero(left[seen][:: left.size // 2000 + 1], self._noise)
        excess = np.sum(left[self._core] ** 2) - noise**2 * seen[self._core].sum()
        return noise / source.flux, np.sqrt(max(excess, 0) / np.sum(source.model[self._core] ** 2))


def _stiffness(nodes: Shape) -> np.ndarray:
    """Nodes with few points follow their neighbours."""
    total, each = np.zeros((prod(nodes),) * 2), np.eye(prod(nodes)).reshape(-1, *nodes)
    for axis in range(1, each.ndim):
        for order, weight in enumerate(_STIFFNESS, 1):
            steps = np.diff(each, order, axis).reshape(len(each), -1)
            total += weight * steps @ steps.T
    return total
