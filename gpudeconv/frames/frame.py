"""Correct and measure one frame, as if it were to be restored alone, and keep it on the disk."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import IntFlag
from zlib import crc32

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import spread
from ..estimation.calibration import Calibration
from ..estimation.limits import Census, Limits, census_of_part
from ..estimation.tone import Encoding
from ..execution.attempt import Image
from ..execution.driver import Driver, no_writer
from ..execution.source import Index, Source
from ..execution.tiles import Span, Tile, tiling_for
from ..execution.worker import Unread
from ..io.arrays import RawArray
from ..methods.auto import Auto
from ..model.psf_record import Psf
from ..options import Options
from ..psf.finding import Finding
from ..restoration.calibrate import calibrated
from ..restoration.corrections import light_of
from ..restoration.exhibits import blurred
from ..restoration.operators import Operators
from ..restoration.pipeline import Group, tally_of
from ..restoration.plan import Plan
from ..restoration.prepare import Prepared, prepare
from ..restoration.report import Tally
from .scratch import Scratch


class Flag(IntFlag):
    """What is special about a pixel."""

    CLIPPED = 1  # at the top, so that its value is a guess
    AS_RECORDED = 2  # it is to be handed back as it came, like a data bar


@dataclass(frozen=True)
class Frame:
    """A frame in light. Its arrays are by channel."""

    values: RawArray  # with a guess where the weight is 0, and the recorded value where it is `AS_RECORDED`
    weights: RawArray  # from 0 to 1
    flags: RawArray
    psfs: tuple[Psf, ...]  # one, or one for each channel
    finding: Finding | None  # of those, unless they were given
    calibration: Calibration  # of each channel
    noise: np.ndarray  # each channel's deviation, by which the frame is weighed
    ceiling: np.ndarray  # the light at which each channel is clipped, or infinity
    encoding: Encoding
    tally: Tally
    checksum: int  # of its recorded values

    @property
    def shape(self) -> Shape:
        return self.values.shape[1:]

    @property
    def is_compact(self) -> bool:
        """Whether it surely shows bright, compact light on a dark ground, as a sky or a specimen does."""
        return bool(self.calibration.compactness.min() == 1)

    @property
    def is_blank(self) -> bool:
        """Whether it is constant, or has no good pixel."""
        return not self.calibration.noise_std.any()


def frame_of(
    driver: Driver, backend: Backend, scratch: Scratch, source: Source, item: Index, options: Options
) -> Frame:
    """Read one item of a source, find its PSFs if need be, and correct it: whole, or a tile at a time."""
    finding = None
    if options.finds_psfs:
        [(_, finding)] = driver.findings(Image(source, options, backend.dtype, no_writer, only=item))
        options = _under(options, finding)
    options = replace(options, method=Auto(), draws=0)  # which has the kind of scene measured too
    plan = Plan(options, options.psfs, source.axes.restored, "open", None)
    channels = source.axes.channels
    shape = channels, *plan.shape
    arrays = scratch.zeros(shape, backend.dtype), scratch.zeros(shape, np.float32), scratch.zeros(shape, np.uint8)

    tiles = tiling_for(plan, channels, backend.dtype.itemsize, driver.budget).tiles
    limits: Limits | None = None
    calibration: Calibration | None = None
    if tiles:
        limits = source.limits(item, tiles, plan, lambda blocks: list(_censuses(backend, plan, blocks)))
        calibration = source.survey(item, tiles, plan, backend.dtype, limits)[1].calibration
        calibration = calibration.of_channels(backend) if calibration.joined.any() else calibration
    tallies = []
    checksum = 0
    highest_clipped = np.full(channels, -np.inf)
    noise_under_lamps = np.full(channels, np.inf)
    for tile in tiles or [tuple(Span(np.arange(n), slice(0, n), slice(0, n)) for n in plan.shape)]:
        pixels = [span.pixels for span in tile]
        window = plan.for_window(tuple(int(along[0]) for along in pixels), tuple(map(len, pixels)))
        operators = Operators(window, backend)
        block = source.block(item, pixels if tiles else None)
        of_window = limits.within(pixels[0]) if limits and len(pixels) == 3 else limits
        prepared = prepare(operators, block, source.encoding, of_window, calibration and calibration.tone)
        if calibration is None:
            psfs = plan.psf_numbers(channels)
            calibration = calibrated(operators, psfs, prepared.observation, prepared.tone, False, None).calibration
        group = Group(block, source.encoding, kept=[tuple(span.kept for span in tile)])
        tallies.append(tally_of(operators, group, prepared))
        if prepared.lamps is not None and options.noise_std == "fit":  # the fit would count what their model leaves
            noise_under_lamps = np.where(prepared.rough_noise > 0, prepared.rough_noise, np.inf)
        checksum = crc32(np.ascontiguousarray(backend.to_host(prepared.recorded)).data, checksum)
        highest_clipped = np.maximum(highest_clipped, _store(operators, prepared, calibration, tile, arrays))
    assert calibration is not None
    noise = np.minimum(calibration.noise_std, noise_under_lamps)
    ceiling = np.where(highest_clipped > -np.inf, highest_clipped, np.inf)
    return Frame(
        *arrays,
        options.psfs,
        finding,
        calibration,
        noise,
        ceiling,
        source.encoding,
        Tally(*np.sum(tallies, 0)),
        checksum,
    )


def _under(options: Options, finding: Finding) -> Options:
    """With the PSFs that were found. A frame that shows none counts as sharp, and so can have no outliers."""
    if finding.psfs:
        return replace(options.with_psfs(finding.psfs), refine_psf=False)
    sharp = options.with_psfs([np.ones((1,) * options.rank)])
    return replace(sharp, refine_psf=False, outliers=False, stripes=False)


def _censuses(backend: Backend, plan: Plan, blocks: Iterable[Unread]) -> Iterator[Census]:
    for unread in blocks:
        block = unread() if callable(unread) else unread
        yield census_of_part(backend, block.values[0], None if block.bad is None else block.bad[0], plan.psf_widths)


def _store(
    operators: Operators, prepared: Prepared, calibration: Calibration, tile: Tile, arrays: tuple[RawArray, ...]
) -> np.ndarray:
    """Write the values, the weights and the flags of a tile, from its prepared window.

    Return the most light that each channel recorded where it is clipped, or minus infinity.
    """
    backend = operators.backend
    observation = prepared.observation
    kept = slice(None), *(span.kept for span in tile)

    def on_host(planes: object) -> np.ndarray:
        return backend.to_host(backend.asarray(planes))[kept]

    light = observation.values if prepared.lamps is None else observation.values + blurred(operators, prepared.lamps)
    values = on_host(light)
    weights = np.ones_like(values) if observation.weights is None else on_host(observation.weights)
    recorded = on_host(prepared.recorded)
    is_clipped = recorded >= spread(prepared.ceiling.astype(recorded.dtype), values)
    if prepared.marks.clipping is not None:
        is_clipped |= (on_host(prepared.marks.clipping) != 0) & (values > spread(observation.summary.mean, values))
    highest = np.full(len(values), -np.inf)
    if is_clipped.any():
        as_recorded = on_host(_recorded_light(backend, prepared))
        if prepared.doubt is not None:  # under glare the values are only a model's, and the recorded ones are better
            doubt = on_host(prepared.doubt)
            weights = np.divide(weights, 1 - doubt, out=np.ones_like(weights), where=doubt < 1)
            is_measured = ~is_clipped & (weights > 0) & np.isfinite(as_recorded)
            values = values + doubt * np.where(is_measured, as_recorded - values, 0)
        is_clipped &= (weights > 0) & np.isfinite(as_recorded)
        values = np.where(is_clipped, np.maximum(values, as_recorded), values)
        highest = as_recorded.max(tuple(range(1, values.ndim)), initial=-np.inf, where=is_clipped)
    if observation.deviations is not None:
        weights = weights * np.minimum(spread(calibration.noise_std, values) / on_host(observation.deviations), 1) ** 2
    flags = np.zeros(values.shape, np.uint8)
    flags[is_clipped] = Flag.CLIPPED
    if prepared.untouched is not None:
        is_untouched = on_host(prepared.untouched) != 0
        flags[is_untouched] = Flag.AS_RECORDED
        values = np.where(is_untouched, recorded, values)
    for array, part in zip(arrays, (values, weights, flags)):
        array[slice(None), *(span.core for span in tile)] = part
    return highest


def _recorded_light(backend: Backend, prepared: Prepared) -> Array:
    if not prepared.tone.is_curved.any():
        return prepared.recorded
    return backend.replay(light_of, backend, prepared.recorded, prepared.tone.sent)
