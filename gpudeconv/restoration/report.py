"""What was done to an image, and what is doubtful about its result.

One `Report` feeds `Result`, the command's notes and JSON, the HTML page and napari.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import ModelWarning
from ..psf.finding import Finding
from .troubles import WIDE_TARGET, Trouble

_MOST_NAMED = 10  # planes, in a sentence
_SENTENCES = {
    "collar": "{values} of a collar of zeros {were} left out",
    "tone": "the tone curve was undone, and put back afterwards",
    "overlay": "{values} {were} sharper than the blur allows, as a data bar is, and {were} left unchanged",
    "outliers": "{values} {were} left out as not fitting the blur",
    "clipping": "{values} {were} taken as clipped, and continued past that level",
    "stripes": "stripes along its rows or columns were taken off",
    "flicker": "the brightness of its slices was levelled",
}


class Tally(NamedTuple):
    """How many pixels of each plane got each kind of correction. The kinds are in the order in which they are made."""

    collar: np.ndarray
    tone: np.ndarray
    overlay: np.ndarray
    outliers: np.ndarray
    clipping: np.ndarray
    stripes: np.ndarray
    flicker: np.ndarray


class PlaneReports(NamedTuple):
    """What is reported of some planes, or of one tile of them. Each array has an entry for each plane."""

    backend: np.ndarray  # its name
    noise_std: np.ndarray  # in the image's units
    iterations: np.ndarray
    objective: np.ndarray  # a list of its value after each iteration, or None
    scene: np.ndarray  # its kind, or None
    camera: np.ndarray  # a dict of the noise model, or None
    gamma: np.ndarray
    trouble: np.ndarray
    has_wide_target: np.ndarray  # whether its target PSF is wider than its PSF
    changed: np.ndarray  # False for a plane that was handed back as it came
    pixels: np.ndarray
    tally: Tally

    @classmethod
    def joined(cls, parts: Sequence["PlaneReports"]) -> "PlaneReports":
        """The planes of several parts in turn."""
        if len(parts) == 1:
            return parts[0]
        *columns, tallies = zip(*parts)
        return cls._make([*map(np.concatenate, columns), Tally(*map(np.concatenate, zip(*tallies)))])

    def with_tile(self, tile: "PlaneReports") -> "PlaneReports":
        """With another tile of the same planes. The estimates are the first tile's, since all tiles share them."""
        return self._replace(
            trouble=np.maximum(self.trouble, tile.trouble),
            changed=self.changed | tile.changed,
            pixels=self.pixels + tile.pixels,
            tally=Tally(*map(np.add, self.tally, tile.tally)),
        )


@dataclass(frozen=True)
class Correction:
    """Something that was done to an image's values before they were restored. `str` gives it as a sentence.

    Attributes
    ----------
    kind : {"collar", "tone", "overlay", "outliers", "clipping", "stripes", "flicker"}
        A collar of zeros was left out; a tone curve was undone and put back; parts that are sharper than the blur
        allows, such as a data bar, were handed back as they came; outliers were left out; clipped areas were continued
        past their level; stripes were taken off; or the brightness of a stack's slices was levelled.
    count : int
        How many values it applied to.
    share : float
        That count, over the pixels of the planes that it concerns.
    planes : tuple of int
        Those planes, numbered from 0 over the batch axes and then the channels. Each slice of a stack that is too thin
        to restore in depth counts as a plane.
    """

    kind: str
    count: int
    share: float
    planes: tuple[int, ...]

    def __str__(self) -> str:
        is_one = self.count == 1
        values = "1 value" if is_one else f"{self.count} values"
        return _SENTENCES[self.kind].format(values=values, were="was" if is_one else "were")


@dataclass(frozen=True)
class FrameReport:
    """How one of several frames went into their result. `str` gives it as a sentence.

    Attributes
    ----------
    number : int
        Its place among the frames, from 0.
    name : str or None
        Of its file.
    weight : float
        Its share in the result, by its noise and exposure. It is 0 for a frame that is blank or shows another scene,
        and then all that follows is None.
    shift : tuple of float
        How many pixels further along each axis it shows the middle of the result.
    turn : float
        The degrees by which it shows the scene turned anticlockwise, seen with the first row at the top.
    width : float
        The full width at half maximum, in pixels, of the Gaussian whose core is as large as its PSF's.
    exposure : float
        Its light over the result's.
    left_out : float
        The share of its values that were left out, because no other frame showed the like.
    """

    number: int
    name: str | None
    weight: float
    shift: tuple[float, ...] | None = None
    turn: float | None = None
    width: float | None = None
    exposure: float | None = None
    left_out: float | None = None

    def __str__(self) -> str:
        name = self.name or f"frame {self.number}"
        if self.shift is None:
            return f"{name} was left out, since it is blank or does not show the scene of the others"
        shift = ", ".join(f"{round(step, 2) + 0:.2f}" for step in self.shift)
        turn = f", turn {self.turn:.2f}°" if self.turn else ""
        left_out = f"; {100 * self.left_out:.2g}% of it was left out" if self.left_out else ""
        return f"{name}: shift ({shift}){turn}, width {self.width:.1f}, weight {self.weight:.2f}{left_out}"


@dataclass(frozen=True)
class Report:
    """Of an image, or of all the images in a file. Their planes are numbered in turn."""

    planes: PlaneReports
    findings: tuple[Finding, ...]  # one for each item whose PSFs were found, refined or modelled; or one for them all
    corrections: tuple[Correction, ...]
    psf_warnings: tuple[Warning, ...]  # of PSFs that were not found, or are unsure
    fit_warnings: tuple[Warning, ...]  # of results that may be poor
    frames: tuple[FrameReport, ...] = ()

    @classmethod
    def of(
        cls, images: Sequence[tuple[PlaneReports, Sequence[Finding]]], frames: Sequence[FrameReport] = ()
    ) -> "Report":
        planes = PlaneReports.joined([reports for reports, _ in images])
        findings = {id(finding): finding for _, of_image in images for finding in of_image}
        psf_warnings = tuple(_psf_warnings(images, len(planes.pixels)))
        doubts = *fit_warnings(planes), *frame_warnings(frames)
        return cls(planes, tuple(findings.values()), tuple(_corrections(planes)), psf_warnings, doubts, tuple(frames))

    @property
    def warnings(self) -> tuple[Warning, ...]:
        return *self.psf_warnings, *self.fit_warnings

    @property
    def changed(self) -> bool:
        """False if every plane was handed back as it came."""
        return bool(self.planes.changed.any())

    @property
    def left_out(self) -> int:
        """How many values were outliers or part of a collar."""
        return int(self.planes.tally.outliers.sum() + self.planes.tally.collar.sum())

    @property
    def diverged(self) -> list[int]:
        """The planes whose restoration did."""
        return np.flatnonzero(self.planes.trouble == Trouble.NOT_FINITE).tolist()

    def naming(self, planes: Sequence[int]) -> str:
        """The words by which a sentence says that it concerns these planes. A lone plane needs none."""
        return _naming(planes, len(self.planes.pixels))


def fit_warnings(planes: PlaneReports, names_planes: bool = True) -> tuple[Warning, ...]:
    """One for each kind of trouble, the gravest first, and then one for a target PSF that is too wide."""
    kinds = sorted(set(planes.trouble.tolist()) - {Trouble.NONE}, reverse=True)
    total = len(planes.trouble) if names_planes else 1
    concerned = {Trouble(kind).warning: planes.trouble == kind for kind in kinds}
    if planes.has_wide_target.any():
        concerned[WIDE_TARGET] = planes.has_wide_target
    return tuple(_concerning(warning, np.flatnonzero(where).tolist(), total) for warning, where in concerned.items())


def frame_warnings(frames: Sequence[FrameReport]) -> list[Warning]:
    """One for each frame that was left out."""
    return [ModelWarning(text) for text in dict.fromkeys(str(frame) for frame in frames if not frame.weight)]


def _corrections(planes: PlaneReports) -> Iterator[Correction]:
    for kind, counts in planes.tally._asdict().items():
        if counts.any():
            concerned = np.flatnonzero(counts)
            count = int(counts.sum())
            yield Correction(kind, count, count / int(planes.pixels[concerned].sum()), tuple(concerned.tolist()))


def _psf_warnings(images: Sequence[tuple[PlaneReports, Sequence[Finding]]], total: int) -> Iterator[Warning]:
    """Items whose findings have the same words share one."""
    concerned: dict[str, tuple[Warning, list[int]]] = {}
    first = 0
    for reports, findings in images:
        planes = np.arange(first, first + len(reports.pixels))
        first += len(planes)
        for finding, of_item in zip(findings, planes.reshape(len(findings) or 1, -1)):
            if warning := finding.warning:
                concerned.setdefault(str(warning), (warning, []))[1].extend(of_item.tolist())
    return (_concerning(warning, planes, total) for warning, planes in concerned.values())


def _concerning(warning: Warning, planes: Sequence[int], total: int) -> Warning:
    return type(warning)(f"{warning}{_naming(planes, total)}")


def _naming(planes: Sequence[int], total: int) -> str:
    if total == 1:
        return ""
    if len(planes) == total:
        return f" (all {total} planes)"
    if len(planes) == 1:
        return f" (plane {planes[0]} of {total})"
    words = list(map(str, planes))
    if len(words) > _MOST_NAMED:
        words[_MOST_NAMED - 1 :] = [f"{len(words) - _MOST_NAMED + 1} more"]
    return f" (planes {', '.join(words[:-1])} and {words[-1]}, of {total})"
