"""Jalobeanu, Blanc-Féraud and Zerubia's COWPATH: shrink a rough inverse in complex wavelet packets."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from math import gamma, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.calls import Later, ToDevice, ToHost
from ..backends.protocol import Backend
from ..backends.terms import Rule, Shrinkage
from ..model.snapping import snapped
from ..wavelets import complex_packets
from ..wavelets.complex_packets import Quad
from ..wavelets.packets import Node, Tree, details_of
from . import pilots
from .base import Method, levels_option, option, strength_option
from .problem import Problem, Solution
from .progress import Progress

_USUAL_EXPONENT = 0.7
_ROUGH_SHARE = 0.3  # of the pilot's regularisation; with much less, a strong blur's noise swamps every band


class Tuning(NamedTuple):
    smoothness: np.ndarray
    limits: np.ndarray | None = None  # the generalised Gaussian prior's, for each plane and band


@dataclass(frozen=True)
class Cowpath(Method):
    name = "cowpath"
    ranks = (2,)
    mirrors_whole = True  # the FFT of the mirrored image is its DCT
    prior: str | None = option(
        None, str, "the prior on wavelet coefficients", choices=("adaptive", "jeffreys", "generalised_gaussian")
    )
    pilot: str = option(
        "quadratic", str, "the restoration that guides the adaptive prior", choices=("quadratic", "half_quadratic")
    )
    packets: str = option("1,2,3", str, "the bands to split again, or none")
    levels: int = levels_option(3)
    p: float | None = option(None, float, "the generalised Gaussian's exponent", above=True, most=2)
    strength: float = strength_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        complex_packets.packet_tree(self.levels, self.packets)
        object.__setattr__(self, "prior", self.prior or ("adaptive" if self.p is None else "generalised_gaussian"))
        object.__setattr__(self, "p", self.exponent)

    def ignored(self) -> Iterator[tuple[str, str]]:
        for name, prior in (("pilot", "adaptive"), ("p", "generalised_gaussian")):
            if self.prior != prior:
                yield name, f"unless prior={prior!r}"

    @property
    def exponent(self) -> float:
        return self.p or _USUAL_EXPONENT

    @property
    def tree(self) -> Tree:
        return complex_packets.packet_tree(self.levels, self.packets)

    def grid_multiple(self, rank: int) -> int:
        return 2 ** (1 + max(map(len, self.tree)))

    def copies(self, rank: int) -> float:
        return 36

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        smoothness, settled = problem.tuning or Tuning(pilots.likeliest_smoothness(problem))
        data, sent = problem.sent_data, ToDevice(smoothness)
        rough: Any = Later(self._rough, data, sent)
        if self.prior == "generalised_gaussian" and settled is None:
            rough, *read = problem.backend.replay(self._with_energies, problem.backend, rough)
            settled = self._power_limits(*read)
        steps = pilots.HALF_QUADRATIC_STEPS if (self.prior, self.pilot) == ("adaptive", "half_quadratic") else 0
        given = data, rough, sent, None if settled is None else ToDevice(settled), progress.count(steps)
        return Solution(Later(self._shrunk, *given), steps, tuning=Tuning(smoothness, settled))

    def _rough(self, problem: Problem, smoothness: Array) -> tuple[dict[Node, Quad], Array]:
        bands, noise = self._analysed(problem, *pilots.quadratic(problem, _ROUGH_SHARE * smoothness))
        return bands, noise * self.strength**0.5

    def _shrunk(self, problem: Problem, rough: Any, smoothness: Array, limits: Array, steps: Iterable[int]) -> Array:
        backend, (bands, noise) = problem.backend, rough
        kind = Shrinkage.CONCAVE_POWER if self.exponent <= 1 else Shrinkage.CONVEX_POWER
        guides: dict[Node, Quad] = {}
        if self.prior == "adaptive":
            pilot = pilots.quadratic if self.pilot == "quadratic" else partial(pilots.half_quadratic, steps=steps)
            guides, pilot_noise = self._analysed(problem, *pilot(problem, smoothness))
            kind, limits = Shrinkage.WIENER, backend.xp.concatenate([2**0.5 * noise, 2 * pilot_noise], 2)
        elif self.prior == "jeffreys":
            kind, limits = Shrinkage.GARROTE, backend.xp.concatenate([2 * noise, 0 * noise], 2)
        for node, own in zip(details_of(self.tree, 2), backend.asarray(backend.xp.moveaxis(limits, 0, -1))):
            bands[node] = backend.shrink_complex(bands[node], guides.pop(node, None), Rule(kind, own, self.exponent))
        return complex_packets.synthesise(backend, bands)

    def _analysed(self, problem: Problem, image: Array, noise_power: Array) -> tuple[dict[Node, Quad], Array]:
        """An image's bands, and the deviation of the noise in either part of each complex coefficient."""
        backend = problem.backend
        variances = complex_packets.noise_variances(backend, noise_power, problem.shape, self.tree)
        return complex_packets.analyse(backend, image, self.tree), snapped(variances, 64, backend.xp) ** 0.5

    def _with_energies(self, backend: Backend, rough: Any) -> tuple[Any, ToHost, ToHost]:
        quads = (rough[0][node] for node in details_of(self.tree, 2))
        energies = [sum(backend.dot(part, part) for part in quad) / prod(quad[0].shape[1:]) for quad in quads]
        return rough, ToHost(backend.xp.stack(energies, 1)), ToHost(rough[1])

    def _power_limits(self, energy: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The weight τ of the penalty τ r^p, from each band's moments, and the magnitude below which 0 is best."""
        p = self.exponent
        signal = np.maximum(energy[..., None] / 2 - 2 * noise**2, 0.01 * noise**2)
        weight = noise**2 / snapped(np.sqrt(signal * gamma(2 / p) / gamma(4 / p))) ** p
        if p > 1:
            return np.concatenate([weight, 0 * weight], 2)
        least = (2 * weight * (1 - p)) ** (1 / (2 - p))
        return np.concatenate([weight, least + weight * p * least ** (p - 1)], 2)
