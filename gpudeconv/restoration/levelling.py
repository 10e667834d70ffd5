"""The corrections of a detector's levels: values that it clipped, lines that it read unevenly, and a flickering lamp.

Like those in `corrections`, each returns what it was given, the same object, where there is nothing to correct.
"""

import numpy as np

from ..arrays.types import Array, Mask
from ..backends.batches import by_class
from ..backends.calls import ToDevice, ToHost
from ..backends.numpy_backend import NumpyBackend
from ..backends.protocol import Backend
from ..backends.terms import along, spread
from ..estimation import flicker
from ..estimation.limits import Limits
from ..estimation.outliers import Inspection
from ..estimation.sample import gathered
from ..estimation.saturation import PLATEAUS, Plateaus, plateaus_of, with_filled_cores
from ..estimation.stop_band import StopBand, response
from ..estimation.stripes import StripeFinder, Stripes
from ..model.clipping import Unclipped, Whole, unclipped
from ..model.excerpt import Excerpt, is_large
from ..model.grid import SPARE_GAP, Grid
from ..model.observation import Observation, Sums, observe, sums_of
from ..model.snapping import snapped
from .operators import Operators
from .plan import Plan

_LOG_NOISE_STEPS = 8  # the noise's natural logarithm is rounded to 1/8, so that every backend takes the same unit
_SETTLING_MARGIN = 16  # pixels beyond the PSF's side, over which what is clipped is judged; set by hand


def with_cores_at_ceiling(
    backend: Backend, observation: Observation, recorded: Array, bad: Array | None, limits: Limits
) -> tuple[Observation, Array]:
    """Put the ceiling in place of the zeros that stand for saturation, in `recorded` and in its `observation`."""
    if not limits.cores.any():
        return observation, recorded
    level = np.where(limits.cores, np.maximum(limits.ceiling, limits.peak), 0)
    filled = backend.replay(with_filled_cores, backend, recorded, ToDevice(level))
    return observe(backend, filled, bad)[0], filled


def flicker_places(plan: Plan) -> list[np.ndarray] | None:
    """For each axis, the indices of the sample that a stack's flicker is measured on; None if none is looked for."""
    return flicker.sample_places(plan.shape) if plan.stripes else None


def with_flicker(plan: Plan, limits: Limits, sample: np.ndarray) -> Limits:
    """The limits of an item that is to be tiled, with its flicker.

    The `sample` is what its channels hold at the `flicker_places`, with NaN on bad pixels.
    """
    is_good = np.isfinite(sample) & ~(spread(limits.collar, sample) & (sample == 0))
    backend = NumpyBackend(np.float64)
    cells = backend.replay(flicker.cells_of, backend, np.where(is_good, sample, 0), backend.asarray(is_good))
    return limits._replace(flicker=_levellings(plan, cells))


def without_flicker(operators: Operators, observation: Observation, limits: Limits) -> tuple[Observation, Array | None]:
    """Level the slices of stacks whose lamp flickered. With the marks. It is measured unless the limits have it."""
    backend = operators.backend
    plan = operators.plan
    levellings = limits.flicker
    if levellings is None:
        if flicker_places(plan) is None:
            return observation, None
        levellings = _levellings(
            plan, backend.replay(_cells_of_whole, backend, observation.values, observation.weights)
        )
    if (levellings[..., 0] == 1).all():
        return observation, None
    values, marks, sums = backend.replay(
        _levelled, backend, observation.values, observation.weights, ToDevice(levellings)
    )
    return sums.observation(values, observation.weights), marks


def _cells_of_whole(backend: Backend, stacks: Array, weights: Array | None) -> flicker.Cells:
    places = flicker.sample_places(tuple(stacks.shape[1:]))
    assert places is not None
    sample_weights = None if weights is None else gathered(backend, weights, places)
    return flicker.cells_of(backend, gathered(backend, stacks, places), sample_weights)


def _levellings(plan: Plan, cells: flicker.Cells) -> np.ndarray:
    """The factor and the offset for each slice of each plane: ``[planes, slices, 2]``."""
    axial_spreads = [psf.on_host.sum((1, 2), dtype=float) for psf in plan.psfs]
    return np.array(
        [
            flicker.levelling(sums, good_share, axial_spreads[plane % len(axial_spreads)])
            for plane, (sums, good_share) in enumerate(zip(cells.sums, cells.good_share))
        ]
    )


def _levelled(backend: Backend, stacks: Array, weights: Array | None, levellings: Array) -> tuple[Array, Array, Sums]:
    """The levelled stacks, the marks of the slices that were changed, and the stacks' sums."""
    factors = levellings[..., 0, None, None]
    levelled = stacks * factors + levellings[..., 1, None, None]
    marks = backend.zeros(tuple(stacks.shape)) + backend.asarray(factors != 1)
    return levelled, marks, sums_of(backend, levelled, weights)


def beyond_clipping(
    operators: Operators,
    psf: int,
    observation: Observation,
    signs: Array | None,
    noise: np.ndarray,
    inspection: Inspection | None,
) -> Unclipped | None:
    """Continue clipped areas past their level, and take out lamps that lie far above it. None if nothing is clipped.

    `signs` is 1 at the ceiling and -1 at the floor. An `inspection` of the frames may show a ceiling that a flat
    field has spread. `noise` is about each plane's deviation. The result is in the image's units, and its signs are 0
    wherever a level proved to be data.
    """
    backend = operators.backend
    is_spread = np.zeros(len(noise), bool)
    has_signs = signs is not None
    if inspection is not None and operators.plan.saturation is None:
        signs, is_spread = _with_plateaus(backend, observation, signs, inspection)
    if signs is None:
        return None

    def continued(kind: tuple[bool, int], observation: Observation, signs: Array, noise: np.ndarray) -> Unclipped:
        is_spread, _ = kind
        if not (has_signs or is_spread):
            return Unclipped(observation.values, None, None, signs)
        result = _continued(operators, psf, observation, signs, noise, is_spread)
        return result if result.trust is None else result._replace(trust=1 - result.trust)

    # A large plane goes alone, so that its excerpt does not depend on its batch.
    turns = np.arange(len(noise)) * _may_work_locally(operators, psf)
    # `by_class` takes None for zeros, so the trust passes through it as its complement.
    result = by_class(backend, list(zip(is_spread.tolist(), turns.tolist())), continued, observation, signs, noise)
    return result if result.trust is None else result._replace(trust=1 - result.trust)


def _with_plateaus(
    backend: Backend, observation: Observation, signs: Array | None, inspection: Inspection
) -> tuple[Array | None, np.ndarray]:
    """The signs with the plateaus that may be saturated, and which planes have such.

    They are looked for only in planes with small highlights, something rough, and no ceiling of one value.
    """
    summary = observation.summary
    roughest = inspection.roughest.reshape(len(summary.mean), -1).max(1)
    has_highlights = summary.highest - summary.mean > PLATEAUS.highlight * summary.deviation
    is_suspect = has_highlights & (roughest > PLATEAUS.roughest)
    if not is_suspect.any():
        return signs, is_suspect
    arrays = observation.values, observation.mean, signs, inspection.residual, inspection.scale
    plateaus, highest_sign = backend.replay(_plateaus, backend, *arrays)
    is_spread = is_suspect & (plateaus.kink > PLATEAUS.kink) & (highest_sign <= 0)
    if not is_spread.any():
        return signs, is_spread
    found = plateaus.signs * spread(backend.asarray(is_spread), plateaus.signs)
    return found if signs is None else signs + found, is_spread


def _plateaus(
    backend: Backend, values: Array, mean: Array, signs: Array | None, residual: Array, scale: Array
) -> tuple[Plateaus, np.ndarray]:
    """The planes' plateaus and their highest signs. The residual and its scale are an inspection's, by frame."""
    frame = tuple(slice(length) for length in values.shape[1 - residual.ndim :])
    residual = backend.rescale(residual, 0.0, scale)[:, *frame].reshape(values.shape)
    highest_sign = backend.zeros((len(values),)) if signs is None else backend.highest(signs)
    return plateaus_of(backend, values, mean, residual), ToHost(highest_sign)


def _continued(
    operators: Operators, psf: int, observation: Observation, signs: Array, noise: np.ndarray, is_spread: bool
) -> Unclipped:
    """Take planes into units of their noise, through `unclipped`, and back."""
    backend = operators.backend
    unit = backend.asarray(snapped(noise, _LOG_NOISE_STEPS))
    image = backend.rescale(observation.values, -observation.mean, 1 / unit)
    whole = Whole(operators.exact_grid(psf, operators.plan.method), backend.lowest(image), observation.deviation / unit)
    result = _unclipped_locally(operators, psf, image, signs, observation.weights, whole, is_spread)
    if result is None:
        stop_band = _stop_band_on(operators.uniform_grid(psf, operators.plan.method))
        result = unclipped(whole.grid, image, signs, observation.weights, whole, stop_band, is_spread)
    del image
    result = result._replace(image=backend.rescale(result.image, observation.mean / unit, unit))
    return result if result.lamps is None else result._replace(lamps=backend.rescale(result.lamps, 0.0, unit))


def _unclipped_locally(
    operators: Operators, psf: int, image: Array, signs: Array, weights: Array | None, whole: Whole, is_spread: bool
) -> Unclipped | None:
    """`unclipped` on only the lines near what is clipped; or None if it must see the whole planes.

    It must if there are lamps, since others that are not clipped are then taken out too, wherever they are.
    """
    backend = operators.backend
    if not _may_work_locally(operators, psf):
        return None
    sides = operators.host_psf(psf).shape
    gaps = tuple((side + SPARE_GAP) // 2 for side in sides)
    margins = tuple(gap + side + _SETTLING_MARGIN for gap, side in zip(gaps, sides))
    excerpt = Excerpt.around(backend, signs != 0, margins)
    if excerpt is None:
        return None
    part = excerpt.of(backend, image)
    seen = excerpt.bridge_seams(backend, part, gaps)
    if weights is not None:
        seen = seen * excerpt.of(backend, weights)
    grid = operators.excerpt_grid(psf, excerpt.shape)
    result = unclipped(grid, part, excerpt.of(backend, signs), seen, whole, _stop_band_on(grid), is_spread)
    if result.lamps is not None:
        return None
    rise = (result.image - part) * abs(result.signs)
    return Unclipped(image + excerpt.in_place(backend, rise), None, None, excerpt.in_place(backend, result.signs))


def _may_work_locally(operators: Operators, psf: int) -> bool:
    """Whether the planes are large, and the blur is the same wherever their lines are moved to."""
    plan = operators.plan
    return is_large(plan.shape) and plan.boundary == "open" and operators.field(psf) is None


def _stop_band_on(grid: Grid) -> Array:
    return response(grid.blur, StopBand.of(grid.blur.host_psf).penalty)


def without_stripes(
    backend: Backend, finders: list[StripeFinder], values: Array, weights: Array | None, inspection: Inspection
) -> tuple[Array, Mask | None]:
    """Take off the stripes of whole rows and columns, which an `inspection` of these values shows. With the marks."""
    noise = snapped(inspection.relative_noise, 16)
    by_axis = [
        finder.stripes(profiles, noise, inspection.roughest) for finder, profiles in zip(finders, inspection.profiles)
    ]
    if all(stripes is None for stripes in by_axis):
        return values, None
    of_columns, of_rows = (None if stripes is None else Stripes._make(map(ToDevice, stripes)) for stripes in by_axis)
    return backend.replay(_destriped, backend, values, inspection.scale, of_columns, of_rows)


def _destriped(
    backend: Backend, values: Array, scale: Array, of_columns: Stripes | None, of_rows: Stripes | None
) -> tuple[Array, Mask]:
    """The values without their stripes, and where that changed them. Offsets are in units of each frame's `scale`."""
    frames = values.reshape(-1, *values.shape[-2:])
    excess = frames - frames[:, :1, :1]
    errors = backend.zeros(tuple(frames.shape))
    for axis, stripes in enumerate((of_columns, of_rows), 1):
        if stripes is not None:
            across = along(axis, None)
            errors = errors + backend.rescale(stripes.offsets, 0.0, scale)[across] + stripes.gains[across] * excess
    errors = errors.reshape(values.shape)
    return values - errors, errors != 0
