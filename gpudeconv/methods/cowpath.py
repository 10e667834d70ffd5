"""Jalobeanu, Blanc-Féraud and Zerubia's COWPATH: shrink a rough inverse in complex wavelet packets.

1. Invert the blur roughly, and transform the result. That gives coefficients x, whose noise has the variance σ² in
   their real part and in their imaginary part. σ differs from band to band.
2. Shrink the magnitude of each x, and keep its phase. There are three priors:
   - adaptive: x |u|² / (|u|² + 2σ²), where u is the coefficient of a pilot restoration, cleaned by Jeffreys's rule;
   - Jeffreys's: x max(0, 1 - 4σ² / |x|²);
   - generalised Gaussian: the magnitude r that minimises (r - |x|)² / 2 + τ r^p.
3. Transform back. The low-pass band stays as it is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import gamma, prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import Rule, Shrinkage
from ..model.grid import Axis, plan_axis
from ..model.snapping import snapped
from ..wavelets import complex_packets
from ..wavelets.complex_packets import Quad
from ..wavelets.packets import Node, Tree, details_of
from . import pilots
from .base import Method, exponent_option, levels_option, option, strength_option
from .on_device import Outcome, Steps, deferred, replayed
from .problem import Problem, Solution
from .progress import Progress

_RANK = 2
_USUAL_EXPONENT = 0.7
"""Of the generalised Gaussian."""
_ROUGH_SHARE = 0.3
"""The rough inverse's share of the pilot's regularisation. With much less, a strong blur's noise swamps every band.
Set by hand."""
_LEAST_SIGNAL = 0.01
"""The least variance that a band's signal is taken to have, over its noise's. Set by hand."""
_VARIANCE_STEPS = 64
"""A band's noise variance is `snapped` to so many steps for each factor of e."""


class Tuning(NamedTuple):
    """What the method fits to an image.

    Limits are [plane, band, 4]: the thresholds of a band's two orientations, and then their two cuts, as
    `Backend.shrink_complex` takes them.
    """

    smoothness: np.ndarray  # the μ of the quadratic pilot
    limits: np.ndarray | None = None  # of the generalised Gaussian prior


class _Packets(NamedTuple):
    """An image in complex wavelet packets."""

    bands: dict[Node, Quad]
    noise: Array  # σ, as [plane, detail band, orientation]


class _Moments(NamedTuple):
    """What the generalised Gaussian is fitted to."""

    energy: Array  # the mean of |x|², summed over the two orientations, as [plane, detail band]
    noise: Array  # σ, as in `_Packets`


@dataclass(frozen=True)
class Cowpath(Method):
    """Shrink a rough inverse in complex wavelet packets, guided by a pilot restoration."""

    name = "cowpath"
    ranks = (_RANK,)
    prior: str | None = option(
        None, str, "the prior on wavelet coefficients", choices=("adaptive", "jeffreys", "generalised_gaussian")
    )
    pilot: str = option(
        "quadratic", str, "the restoration that guides the adaptive prior", choices=("quadratic", "half_quadratic")
    )
    packets: str = option("1,2,3", str, "the bands to split again, or none")
    levels: int = levels_option(3)
    p: float | None = exponent_option()
    strength: float = strength_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        complex_packets.packet_tree(self.levels, self.packets)  # refuses bands that do not exist
        if self.prior is None:
            object.__setattr__(self, "prior", "adaptive" if self.p is None else "generalised_gaussian")
        object.__setattr__(self, "p", self.exponent)

    def ignored(self) -> Iterator[tuple[str, str]]:
        if self.prior != "adaptive":
            yield "pilot", "unless prior='adaptive'"
        if self.prior != "generalised_gaussian":
            yield "p", "unless prior='generalised_gaussian'"

    @property
    def exponent(self) -> float:
        return self.p or _USUAL_EXPONENT

    @property
    def tree(self) -> Tree:
        return complex_packets.packet_tree(self.levels, self.packets)

    def grid_multiple(self, rank: int) -> int:
        deepest_split = max(map(len, self.tree))
        return 2 ** (1 + deepest_split)

    def grid_axes(self, shape: Shape, psf_shape: Shape, boundary: str) -> tuple[Axis, ...]:
        """Under reflect borders the whole image is mirrored, and not just a margin, so that its FFT is its DCT."""
        rank = len(shape)
        multiple = self.grid_multiple(rank)
        return tuple(
            plan_axis(seen, psf_side, boundary, multiple, exact=True, rank=rank)
            for seen, psf_side in zip(shape, psf_shape)
        )

    def copies(self, rank: int) -> float:
        return 36

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        smoothness, limits = problem.tuning or Tuning(pilots.likeliest_smoothness(problem))
        rough = self._rough_inverse(problem, smoothness)
        if self.prior == "generalised_gaussian" and limits is None:
            rough, moments = self._moments(problem.backend, rough)
            limits = self._generalised_gaussian_limits(moments)

        pilot_iterates = self.prior == "adaptive" and self.pilot == "half_quadratic"
        iterations = pilots.HALF_QUADRATIC_STEPS if pilot_iterates else 0
        estimate = self._restored(problem, rough, smoothness, limits, progress.count(iterations))
        return Solution(estimate, iterations, tuning=Tuning(smoothness, limits))

    @deferred(from_host=["smoothness"])
    def _rough_inverse(self, problem: Problem, smoothness: Array) -> _Packets:
        """Step 1."""
        bands, noise = self._in_packets(problem, *pilots.quadratic(problem, _ROUGH_SHARE * smoothness))
        return _Packets(bands, noise * self.strength**0.5)

    @deferred(from_host=["smoothness", "fitted_limits"])
    def _restored(
        self, problem: Problem, rough: _Packets, smoothness: Array, fitted_limits: Array | None, pilot_steps: Steps
    ) -> Array:
        """Steps 2 and 3."""
        backend = problem.backend
        bands, noise = rough
        guides: dict[Node, Quad] = {}
        if self.prior == "adaptive":
            guides, pilot_noise = self._pilot(problem, smoothness, pilot_steps)
            kind = Shrinkage.WIENER
            limits = backend.xp.concatenate([2**0.5 * noise, 2 * pilot_noise], 2)
        elif self.prior == "jeffreys":
            kind = Shrinkage.GARROTE
            limits = backend.xp.concatenate([2 * noise, 0 * noise], 2)
        else:
            kind = Shrinkage.CONCAVE_POWER if self.exponent <= 1 else Shrinkage.CONVEX_POWER
            limits = fitted_limits

        by_band = backend.asarray(backend.xp.moveaxis(limits, 0, -1))
        for node, band_limits in zip(details_of(self.tree, _RANK), by_band):
            rule = Rule(kind, band_limits, self.exponent)
            bands[node] = backend.shrink_complex(bands[node], guides.pop(node, None), rule)
        return complex_packets.synthesise(backend, bands)

    def _pilot(self, problem: Problem, smoothness: Array, steps: Iterator[int]) -> _Packets:
        if self.pilot == "quadratic":
            return self._in_packets(problem, *pilots.quadratic(problem, smoothness))
        return self._in_packets(problem, *pilots.half_quadratic(problem, smoothness, steps))

    def _in_packets(self, problem: Problem, image: Array, noise_power: Array) -> _Packets:
        """Transform an image whose noise has the spectrum `noise_power`."""
        backend = problem.backend
        variances = complex_packets.noise_variances(backend, noise_power, problem.shape, self.tree)
        bands = complex_packets.analyse(backend, image, self.tree)
        return _Packets(bands, snapped(variances, _VARIANCE_STEPS, backend.xp) ** 0.5)

    @replayed()
    def _moments(self, backend: Backend, rough: _Packets) -> Outcome[_Packets, _Moments]:
        """Measure the rough inverse, and hand it back so that it is computed only once."""
        energies = []
        for node in details_of(self.tree, _RANK):
            quad = rough.bands[node]
            band_size = prod(quad[0].shape[1:])
            energies.append(sum(backend.dot(part, part) for part in quad) / band_size)
        return Outcome(rough, _Moments(backend.xp.stack(energies, 1), rough.noise))

    def _generalised_gaussian_limits(self, moments: _Moments) -> np.ndarray:
        """The weight τ of the penalty τ r^p in each band, and the magnitude below which 0 is best.

        The prior is exp(-(r / α)^p), with the α that gives the signal's second moment. Then τ = σ² / α^p.
        """
        p = self.exponent
        noise_variance = moments.noise**2
        signal = np.maximum(moments.energy[..., None] / 2 - 2 * noise_variance, _LEAST_SIGNAL * noise_variance)
        alpha = snapped(np.sqrt(signal * gamma(2 / p) / gamma(4 / p)))
        tau = noise_variance / alpha**p
        if p > 1:  # a convex penalty gives no zeros
            return np.concatenate([tau, 0 * tau], 2)
        least_result = (2 * tau * (1 - p)) ** (1 / (2 - p))
        cut = least_result + tau * p * least_result ** (p - 1)
        return np.concatenate([tau, cut], 2)
