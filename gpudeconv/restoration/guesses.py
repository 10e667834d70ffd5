"""Keep a restoration under a guessed PSF only where the judge finds that it helps."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..arrays.libraries import without_gradients
from ..arrays.types import Array, Mask
from ..backends.batches import by_class
from ..backends.protocol import Backend
from ..estimation.tone import Encoding, Prior
from ..judge.evidence import CELL, Exhibit, binning_for
from ..judge.verdict import Verdict, verdict_on
from ..judge.weights import Ruling, emboldened, weights_of
from .exhibits import Restoration, exhibit_of


def weights_for(
    restorations: Sequence[Restoration], channels: int, bad: Mask | None, encoding: Encoding
) -> list[Array]:
    """Each restoration's weight at each pixel of each plane. An item's channels share theirs.

    A bad pixel has no value to keep, so the first restoration fills it.
    """
    first = restorations[0]
    backend = first.operators.backend
    rulings = []
    with without_gradients(first.light):
        for restoration in restorations:
            exhibit = exhibit_of(restoration, channels, bad, encoding)
            verdict = _verdict_by_item(restoration, exhibit, channels, encoding)
            rulings.append(Ruling(verdict, CELL * binning_for(exhibit.psf)))
    # A specimen or a sky is soft in itself all over, so there the judge's caution stands.
    is_photograph = (encoding.prior != Prior.LINEAR) | (first.estimates.calibration.compactness[::channels] < 1)
    rulings[0] = emboldened(backend, rulings[0], is_photograph)
    weights = weights_of(backend, rulings, tuple(first.light.shape[1:]))
    if channels > 1:
        weights = [backend.take(planes, np.arange(len(first.light)) // channels, 0) for planes in weights]
    if bad is None:
        return weights
    return [backend.xp.where(bad, float(number == 0), planes) for number, planes in enumerate(weights)]


def _verdict_by_item(restoration: Restoration, exhibit: Exhibit, channels: int, encoding: Encoding) -> Verdict:
    """Judge each item under its own PSF. Those of one group have the same `binning_for`."""
    plan = restoration.operators.plan
    backend = restoration.operators.backend
    psfs = plan.psf_numbers(len(restoration.light)).reshape(-1, channels).tolist()
    compactness = restoration.estimates.calibration.compactness.reshape(-1, channels).min(1)
    kinds = list(zip(map(tuple, psfs), (compactness == 1) & (encoding.prior == Prior.LINEAR)))
    slices = len(exhibit.image) // len(kinds)

    def judged(kind: tuple[tuple[int, ...], bool], *planes: Array) -> Verdict:
        psfs, is_compact = kind
        return verdict_on(backend, Exhibit._make((*planes, plan.widest_of(psfs), bool(is_compact))))

    *planes, _psf, _is_compact = exhibit
    return by_class(backend, [kind for kind in kinds for _ in range(slices)], judged, *planes)


def blended(backend: Backend, image: Array, results: Iterable[Array], weights: Sequence[Array]) -> Array:
    """The image, moved towards each result by its weight. Where all weights are 0 it keeps its very values."""
    total = image
    for result, weight in zip(results, weights):
        total = backend.combine(1.0, total, 1.0, backend.multiply(backend.combine(1.0, result, -1.0, image), weight))
    return total
