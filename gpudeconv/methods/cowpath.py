"""Jalobeanu, Blanc-Féraud and Zerubia's COWPATH: shrink a rough inverse in complex wavelet packets."""

from dataclasses import dataclass
from math import gamma, prod

import numpy as np

from ..backends.terms import Array, Shrinkage
from ..observation.problem import Problem
from ..observation.snapping import snapped_values
from ..wavelets import complex_packets
from ..wavelets.complex_packets import Quad
from ..wavelets.packets import Node, Tree, details_of
from . import pilots
from .base import Method, Monitor, levels_option, option, strength_option

_ROUGH_SHARE = 0.3  # of the pilot's regularisation; with much less, a strong blur's noise swamps every band


@dataclass(frozen=True)
class Cowpath(Method):
    name = "cowpath"
    ranks = (2,)
    mirrors_whole = True  # the FFT of the mirrored image is its DCT
    prior: str = option(
        "adaptive", str, "the prior on wavelet coefficients", choices=("adaptive", "jeffreys", "generalised_gaussian")
    )
    pilot: str = option(
        "quadratic", str, "the restoration that guides the adaptive prior", choices=("quadratic", "half_quadratic")
    )
    packets: str = option("1,2,3", str, "the bands to split again, or none")
    levels: int = levels_option(3)
    p: float = option(0.7, float, "the generalised Gaussian's exponent", above=True, most=1)
    strength: float = strength_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        complex_packets.packet_tree(self.levels, self.packets)

    @property
    def tree(self) -> Tree:
        return complex_packets.packet_tree(self.levels, self.packets)

    def grid_multiple(self, rank: int) -> int:
        return 2 ** (1 + max(map(len, self.tree)))

    def copies(self, rank: int) -> float:
        return 36

    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        backend, nodes = problem.backend, details_of(self.tree, 2)
        smoothness = problem.once("smoothness", lambda: pilots.likeliest_smoothness(problem))
        bands, noise = self._analysed(problem, *pilots.quadratic(problem, _ROUGH_SHARE * smoothness))
        noise = noise * self.strength**0.5
        guides: dict[Node, Quad] = {}
        if self.prior == "adaptive":
            edge_preserving = self.pilot == "half_quadratic"
            pilot = (
                pilots.half_quadratic(problem, smoothness, monitor)
                if edge_preserving
                else pilots.quadratic(problem, smoothness)
            )
            guides, pilot_noise = self._analysed(problem, *pilot)
            kind, thresholds, cuts = Shrinkage.WIENER, 2**0.5 * noise, 2 * pilot_noise
        elif self.prior == "jeffreys":
            kind, thresholds, cuts = Shrinkage.GARROTE, 2 * noise, 0 * noise
        else:
            kind = Shrinkage.CONCAVE_POWER
            thresholds, cuts = problem.once("weights", lambda: self._power_thresholds(problem, bands, nodes, noise))
        for node, pair, cut in zip(nodes, thresholds.tolist(), cuts.tolist()):
            bands[node] = backend.shrink_complex(bands[node], guides.pop(node, None), kind, pair, cut, self.p)
        return complex_packets.synthesise(backend, bands)

    def _analysed(self, problem: Problem, image: Array, noise_gain: Array) -> tuple[dict[Node, Quad], np.ndarray]:
        """An image's bands, and the deviation of the noise in either part of each complex coefficient."""
        variances = complex_packets.noise_variances(
            problem.backend, noise_gain, problem.shape, details_of(self.tree, 2)
        )
        return complex_packets.analyse(problem.backend, image, self.tree), np.array(snapped_values(np.sqrt(variances)))

    def _power_thresholds(
        self, problem: Problem, bands: dict[Node, Quad], nodes: list[Node], noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weight τ of the penalty τ r^p, from each band's moments, and the magnitude below which 0 is best."""
        backend, p = problem.backend, self.p
        energies = [sum(backend.dot(part, part) for part in bands[node]) / prod(bands[node][0].shape) for node in nodes]
        signal = backend.to_host(backend.xp.stack(energies))[:, None] / 2 - 2 * noise**2
        spread = np.array(snapped_values(np.sqrt(np.maximum(signal, 0.01 * noise**2) * gamma(2 / p) / gamma(4 / p))))
        weight = noise**2 / spread**p
        least = (2 * weight * (1 - p)) ** (1 / (2 - p))
        return weight, least + weight * p * least ** (p - 1)
