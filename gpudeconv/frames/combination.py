"""Take the frames of each item through all the steps, and restore their sum."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import ceil, inf, prod
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays.types import Shape
from ..backends.protocol import Backend
from ..backends.terms import spread
from ..estimation.tone import Encoding
from ..execution.attempt import Image, Outcome
from ..execution.driver import Driver
from ..execution.source import Index, Source, in_image_order
from ..io.arrays import RawArray
from ..methods.progress import OnProgress, Progress
from ..model.axes import Axes
from ..model.psfs import focal_plane
from ..options import Options
from ..psf.finding import Finding
from ..restoration.report import FrameReport, Tally
from ..restoration.wide_target import core_size
from .exposures import Exposure
from .frame import Flag, Frame, frame_of
from .joint_psf import JointPsf, joint_psf
from .member import Member
from .merging import margins_for, merged
from .photometry import Photometry
from .placement import Box, Placement, cut_from, middle_of
from .refitting import refitted
from .registration import THRESHOLDS as REGISTRATION
from .registration import Reference
from .scratch import Scratch
from .views import units_of

_MERGING_COPIES = 30  # of a box with its margins, in each channel
_DARKEST = 1e-5  # of white, in an encoded sum. Zeros would pass for a collar
_USEFUL_PIXELS = 1 << 20  # in a box; more would only spill out of the caches
_RIM_IN_MARGINS = 2  # set by hand
_LEAST_RIMS = 12  # widths of a rim, in an axis whose rims are boxes of their own; set by hand
_SHARES = 0.35, 0.15, 0.25  # of the progress: reading the frames, placing them and merging. Restoring takes the rest
_FWHM_OF_CORE = (4 * np.log(2) / np.pi) ** 0.5  # a Gaussian's full width at half maximum, over its `core_size`


class Item(NamedTuple):
    """What is known of the sum of one item's frames."""

    place: Index  # among the items
    options: Options  # to restore it with
    finding: Finding | None
    tally: Tally  # of the frames that took part, in all
    frames: list[FrameReport]
    has_unseen: bool  # whether no frame saw some of its pixels


@dataclass(frozen=True)
class Combination:
    """The sums of an image's frames, on the disk. It is a single image, with PSFs of its own for each item."""

    values: RawArray
    is_unseen: RawArray
    axes: Axes
    encoding: Encoding
    items: list[Item]

    def source_of(self, item: Item) -> Source:
        """What is to be restored of an item."""
        return Source(self.values, self.axes, self.is_unseen if item.has_unseen else None, None, self.encoding)


def restore_frames(
    driver: Driver, exposures: Sequence[Exposure], image: Image, on_progress: OnProgress | None = None
) -> Outcome:
    """Write the one result of some frames. The `image` has the result's axes, options and writers, and is not read."""
    progress = Progress(on_progress)
    with Scratch() as scratch:
        combination = _combined(driver, exposures, image, scratch, progress.part(sum(_SHARES)))
        image = image.with_one_output()
        parts = [
            replace(image, source=combination.source_of(item), options=item.options, only=item.place)
            for item in combination.items
        ]
        outcomes = driver.restore(parts, progress.part(1 - sum(_SHARES)).report)
    return Outcome.joined(list(map(_told_of, combination.items, outcomes)))


def _told_of(item: Item, outcome: Outcome) -> Outcome:
    """The outcome of restoring an item's sum, with what was done to its frames."""
    reports = outcome.reports
    if reports is not None:
        frames = sum(frame.weight > 0 for frame in item.frames)
        slices = len(reports.pixels) // len(item.tally.outliers)  # of a thin stack
        tally = Tally(*(np.tile(-(-counts // (frames * slices)), slices) for counts in item.tally))
        reports = reports._replace(
            tally=Tally(*map(np.maximum, reports.tally, tally)), changed=reports.changed | (frames > 1)
        )
    findings = [item.finding] if item.finding else outcome.findings
    return outcome._replace(reports=reports, findings=findings, frames=item.frames)


def _combined(
    driver: Driver, exposures: Sequence[Exposure], image: Image, scratch: Scratch, progress: Progress
) -> Combination:
    """Sum the frames of each item of an image. The sums stay in the `scratch`."""
    axes = image.source.axes
    values = scratch.zeros(axes.shape, image.dtype)
    is_unseen = scratch.zeros(axes.shape, bool)
    items = []
    with driver.finder.active(image.dtype) as backend:
        for index in image.runs(1):

            def write(box: Box, *blocks: np.ndarray, index: Index = index) -> None:
                where = axes.index(index, tuple(slice(run.start, run.stop) for run in box))
                for array, block in zip((values, is_unseen), blocks):
                    array[where] = np.asarray(in_image_order(block[None], axes, where))

            with Scratch() as for_frames:
                combiner = _Combiner(driver, backend, for_frames, image.options, progress.part(1 / image.items))
                items.append(combiner.item(exposures, index, write))
    return Combination(values, is_unseen, axes, image.source.encoding, items)


@dataclass(frozen=True)
class _Combiner:
    """Sums the frames of one item."""

    driver: Driver
    backend: Backend
    scratch: Scratch
    options: Options
    progress: Progress

    def item(self, exposures: Sequence[Exposure], index: Index, write: Callable[..., None]) -> Item:
        reading, placing, merging = (self.progress.part(share / sum(_SHARES)) for share in _SHARES)
        frames = list(self._frames(exposures, index, reading))
        numbered = _largest_party(frames, [exposure.placement for exposure in exposures], placing)
        members = _sharing_among_copies(refitted(self.backend, list(numbered.values())))
        number_of_reference = next(iter(numbered))
        first = frames[0]
        if stated := number_of_reference and exposures[number_of_reference].placement:
            grid = stated.as_shift_over(first.shape, REGISTRATION.negligible_turn)
            members = [member.seen_from(grid) for member in members]
        psf = joint_psf(members)
        reference = members[0].frame
        boxes = list(self._boxes(first.values.shape, margins_for(members)))
        ceiling = float(self.backend.dtype.type(_ceiling_of(members) if psf.is_mean else inf))
        left_out = np.zeros(len(members), int)
        has_unseen = False
        for number in merging.count(len(boxes)).steps:
            box = boxes[number - 1]
            part = merged(self.backend, members, box, psf)
            values = np.minimum(_encoded(reference, part.values), ceiling)
            if reference is first:
                values, is_unseen = _with_recorded(first, box, values, part.is_unseen)
            else:
                values, is_unseen = np.where(part.is_unseen, np.nan, values), part.is_unseen
            write(box, values, is_unseen)
            left_out += part.left_out
            has_unseen |= bool(is_unseen.any())
        tally = Tally(*np.sum([member.frame.tally for member in members], 0))
        tally = tally._replace(outliers=tally.outliers + left_out.sum() // len(tally.outliers))
        finding = _finding_for(members, psf)
        return Item(
            place=index,
            options=replace(_options_for(self.options, members, psf, finding), saturation=ceiling),
            finding=finding,
            tally=tally,
            frames=list(_reports(exposures, dict(zip(numbered, zip(members, psf.shares.tolist(), left_out.tolist()))))),
            has_unseen=has_unseen,
        )

    def _frames(self, exposures: Sequence[Exposure], index: Index, progress: Progress) -> Iterator[Frame]:
        """Each frame, corrected. The first that is not blank decides the tone curve for those after it."""
        gamma = None
        for number in progress.count(len(exposures)).steps:
            exposure = exposures[number - 1]
            options = exposure.options if gamma is None else replace(exposure.options, gamma=gamma)
            with exposure.opened() as source:
                frame = frame_of(self.driver, self.backend, self.scratch, source, index, options)
            if not frame.is_blank:
                gamma = frame.calibration.tone.described()[0]
            yield frame

    def _boxes(self, shape: Shape, margins: list[int]) -> Iterator[Box]:
        """Cover the reference, whose shape is by channel, with boxes that fit in memory with their margins."""
        budget = self.driver.budget
        channels, *sides = shape
        pixels = budget.memory / (_MERGING_COPIES * budget.memory_factor * channels * self.backend.dtype.itemsize)
        pixels = min(pixels, max(_USEFUL_PIXELS, prod(_LEAST_RIMS * margin for margin in margins), budget.group_pixels))
        side = budget.tile or max(sides)
        while side > min(margins) and prod(min(n, side) + 2 * margin for n, margin in zip(sides, margins)) > pixels:
            side = int(0.9 * side)
        return product(*(_runs(n, side, _RIM_IN_MARGINS * margin) for n, margin in zip(sides, margins)))


def _runs(length: int, most: int, rim: int) -> list[range]:
    """Cut an axis into runs of about one length. A long one's rims are apart, since filling takes most work there."""
    if length < _LEAST_RIMS * rim or most <= rim:
        rim = 0
    middle = range(rim, length - rim)
    step = ceil(len(middle) / ceil(len(middle) / most))
    runs = [
        range(rim),
        *(middle[start : start + step] for start in range(0, len(middle), step)),
        range(length - rim, length),
    ]
    return [run for run in runs if run]


def _largest_party(frames: list[Frame], stated: list[Placement | None], progress: Progress) -> dict[int, Member]:
    """The frames that show one scene, by their numbers, with the reference first.

    That is the first frame, unless it is blank or more of the others agree with each other than with it.
    """
    remaining = [number for number, frame in enumerate(frames) if not frame.is_blank] or [0]
    largest: dict[int, Member] = {}
    while len(remaining) > len(largest):
        first, *others = remaining
        frame = frames[first]
        same = Placement.shift(np.zeros(len(frame.shape)))
        party = {first: Member.of(frame, same, Photometry.of_reference(*_channels_and_rank(frame)), frame)}
        reference = Reference(frame)
        for step in (Progress(None) if largest else progress).count(len(others)).steps:
            number = others[step - 1]
            placement = (stated[number] or same).after((stated[first] or same).inverse())
            if match := reference.match(frames[number], placement):
                party[number] = Member.of(frames[number], *match, frame)
        remaining = [number for number in others if number not in party]
        if largest and len(party) == 1:  # so it is not only the first that is odd, and further tries would be as vain
            break
        largest = max(largest, party, key=len)
    return largest


def _channels_and_rank(frame: Frame) -> tuple[int, int]:
    return frame.values.shape[0], len(frame.shape)


def _sharing_among_copies(members: list[Member]) -> list[Member]:
    """Copies of one frame have the same noise, so together they weigh as one."""
    copies = Counter(member.frame.checksum for member in members)
    return [member._replace(weight=member.weight / copies[member.frame.checksum]) for member in members]


def _ceiling_of(members: list[Member]) -> float:
    """The value from which every frame is clipped, so that their mean is to be restored as a clipped image."""
    light = np.max([member.ceiling for member in members], 0)
    if np.isinf(light).any():
        return inf
    tone = members[0].frame.calibration.tone
    return float(np.max(tone.encoded(np, light) if tone.is_curved.any() else light))


def _encoded(reference: Frame, total: np.ndarray) -> np.ndarray:
    """A sum in the reference's units and encoding."""
    mean, unit = (spread(by_channel, total) for by_channel in units_of(reference))
    light = total * unit * (spread(reference.calibration.noise_std, total) > 0) + mean
    tone = reference.calibration.tone
    if not tone.is_curved.any():
        return light
    # A curve is so flat at black that a little negative light would encode as a gross outlier.
    return np.maximum(tone.encoded(np, light), _DARKEST * float(tone.white[0]))


def _with_recorded(first: Frame, box: Box, values: np.ndarray, is_unseen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put back the first frame's collar, data bar or missing values where no frame saw the scene. With the bad pixels.

    A collar's rim is not among those. It is known by its abrupt edge, and then left out together with the collar.
    """
    wider = tuple(range(run.start - 1, run.stop + 1) for run in box)
    inner = slice(None), *[slice(1, -1)] * len(box)
    is_foreign = cut_from(first.flags, wider, np.dtype(np.uint8)) == Flag.AS_RECORDED
    if not is_foreign.any():
        return values, is_unseen
    recorded = cut_from(first.values, wider, values.dtype)
    with_rim = is_foreign | ndimage.maximum_filter(is_foreign & (recorded == 0), (1, *[3] * len(box)))
    return np.where(is_foreign[inner] & is_unseen, recorded[inner], values), is_unseen & ~with_rim[inner]


def _finding_for(members: list[Member], psf: JointPsf) -> Finding | None:
    """That of the sum's PSFs, if any frame's were found or refined.

    The judge knows only what a single camera records, and so cannot be asked of a sum that has no stop band.
    """
    found = [member.frame.finding for member in members if member.frame.finding and member.frame.finding.psfs]
    if not found:
        return None
    surest = max(found, key=lambda finding: finding.confidence or 0)
    detail = surest.detail if surest.confidence is None else f"in {len(found)} of {len(members)} frames"
    return Finding(
        tuple(psf.psfs), surest.kind, surest.confidence, detail, is_guess=surest.is_guess and psf.has_stop_band
    )


def _options_for(options: Options, members: list[Member], psf: JointPsf, finding: Finding | None) -> Options:
    """How to restore a sum. If no frame showed a PSF, the sum may: it is far less noisy.

    Noise is measured where the blur leaves nothing else. Frames that were shaken differently leave no such place in
    their sum, so its noise is worked out from theirs. Part of that allows for their PSFs' errors, and matters less now.
    """
    if finding:
        options = options.with_found(finding)
    elif not options.search or not members[0].frame.finding:
        options = options.with_psfs(psf.psfs)
    calibration = members[0].frame.calibration
    allowance = np.maximum(calibration.excess, 1) ** (1.0 if psf.has_stop_band else 0.5)
    noise_std = options.noise_std
    if isinstance(noise_std, str) or options.gain is not None:
        noise_std = "mad" if noise_std == "mad" else "fit"
    else:
        noise_std *= psf.noise
    return replace(
        options,
        item_psfs=(),
        noise_std=noise_std,
        gain=options.gain and "auto",
        boundary="open",
        gamma=calibration.tone.described()[0],
        stripes=options.stripes and psf.has_stop_band,
        summed_noise=tuple((calibration.noise_std * psf.noise / allowance).tolist()),
        noise_factor=float(psf.has_stop_band or noise_std != "fit"),
    )


def _reports(exposures: Sequence[Exposure], members: dict[int, tuple[Member, float, int]]) -> Iterator[FrameReport]:
    """Of each frame, from the members by their numbers, each with its share and its values that were left out."""
    shape = next(iter(members.values()))[0].frame.values.shape
    middle = middle_of(shape[1:])
    for number, exposure in enumerate(exposures):
        if number not in members:
            yield FrameReport(number, exposure.name, weight=0.0)
            continue
        member, share, left_out = members[number]
        psf = member.kernels[len(member.kernels) // 2]
        plane = psf[focal_plane(psf)] if psf.ndim == 3 else psf
        yield FrameReport(
            number,
            exposure.name,
            weight=share,
            shift=tuple((member.placement.of(middle) - middle).tolist()),
            turn=member.placement.turn,
            width=float(_FWHM_OF_CORE * core_size(plane) ** (1 / plane.ndim)),
            exposure=float(member.photometry.exposure.mean()),
            left_out=left_out / prod(shape),
        )
