"""See files, and a file's time axis, as the frames of one result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import io
from ..execution.source import Source
from ..frames.exposures import Exposure, require_like
from ..frames.placement import Placement
from ..frames.world import by_map, by_sky
from ..io.picture import Contents, FileError, Picture
from ..io.slices import from_pages
from ..io.views import Windowed
from ..options import Options
from ..psf.from_optics import Given, Modeller
from .file_layout import modelled_for, options_of, pictures_in, source_of
from .jobs import Job
from .notes import cause_of


class _Frame(NamedTuple):
    """Where one frame is."""

    file: Job
    layer: int | None  # along the file's axis of frames, if it has one

    @property
    def name(self) -> str:
        path = self.file.source.parent if self.file.slices else self.file.source
        return path.name if self.layer is None else f"{path.name}, frame {self.layer}"


@dataclass(frozen=True)
class Burst:
    """The frames of one job. Their files are opened one at a time, and each picture in them has a result of its own."""

    job: Job
    options: Options  # with one PSF, or one for each frame, or one for each channel
    axes: str | None
    optics: Modeller | None
    noise_map: np.ndarray | None

    def pictures_in(self, contents: Contents) -> list[Picture]:
        """The pictures of one of the files. Unmarked planes of a lone file are its frames."""
        is_lone = len(self.job.frames) == 1
        if is_lone:
            contents = contents._replace(pictures=from_pages(contents.pictures))
        pictures = pictures_in(contents, self.axes, self.options.rank, io.format_of(self.job.target), self.optics)
        if is_lone and all("T" not in picture.axes for picture in pictures):
            return [replace(picture, axes=picture.axes.replace("Q", "T", 1)) for picture in pictures]
        return pictures

    def first_frames(self, contents: Contents) -> list[Picture]:
        """The first frame of each picture of the first file, which its result is laid out and described like."""
        return [_layer_of(picture, 0) for picture in self.pictures_in(contents)]

    def for_frame(self, number: int, count: int) -> "Burst":
        """With only the PSF of one of so many frames, if each has its own."""
        if len(self.options.psfs) != count:
            return self
        optics = Given(self.optics.psfs[number : number + 1]) if isinstance(self.optics, Given) else self.optics
        return replace(self, options=replace(self.options, psfs=self.options.psfs[number : number + 1]), optics=optics)

    def exposures(self, contents: Contents) -> list[list[Exposure]]:
        """For each picture of the first file, whose `contents` are open, its frames in all the files."""
        firsts = self.pictures_in(contents)
        found: list[list[tuple[_Frame, Callable[[], Any], Any]]] = [[] for _ in firsts]
        for file in self.job.frames:
            is_first = file is self.job.frames[0]
            opening = (lambda: nullcontext(firsts)) if is_first else partial(self._opened, file)
            with opening() as pictures:
                if len(pictures) != len(firsts):
                    raise FileError(f"it holds {len(firsts)} images, but {file.source} holds {len(pictures)}")
                for of_picture, first, picture in zip(found, firsts, pictures):
                    layers = range(picture.values.shape[picture.axes.index("T")]) if "T" in picture.axes else [None]
                    placement = None if is_first else _stated_placement(first, picture, self.options.rank)
                    of_picture += [(_Frame(file, layer), opening, placement) for layer in layers]
        if len(found[0]) < 2:
            raise FileError(
                "it is a single frame, so there is nothing to combine it with; give more files, or --axes with T"
            )
        return [list(self._of_picture(number, firsts[number], frames)) for number, frames in enumerate(found)]

    def _of_picture(self, number: int, first: Picture, frames: Sequence[tuple[_Frame, Any, Any]]) -> Iterator[Exposure]:
        first = _layer_of(first, 0)
        if len(self.options.psfs) not in (0, 1, len(frames), first.channel_count, 3 if "S" in first.axes else 1):
            raise FileError(
                f"there are {len(self.options.psfs)} PSFs for {len(frames)} frames; give one, or one for each"
            )
        for place, (frame, opening, placement) in enumerate(frames):
            burst = self.for_frame(place, len(frames))
            options = options_of(first, burst.options, modelled_for(first, burst.options, burst.optics))
            opened = partial(self._source, opening, number, frame, options, source_of(first, options))
            yield Exposure(opened, options, placement, frame.name)

    @contextmanager
    def _opened(self, file: Job) -> Iterator[list[Picture]]:
        """A file after the first. An error while it is open is given its name."""
        try:
            with io.reading(file.source, file.slices) as contents:
                yield self.pictures_in(contents)
        except (ValueError, OSError) as error:
            raise FileError(f"its frame {file.source}: {cause_of(error, file)}") from error

    @contextmanager
    def _source(self, opening: Any, number: int, frame: _Frame, options: Options, first: Source) -> Iterator[Source]:
        with opening() as pictures:
            source = source_of(_layer_of(pictures[number], frame.layer or 0), options, self.noise_map)
            require_like(first.axes, source.axes)
            yield source


def _layer_of(picture: Picture, layer: int) -> Picture:
    """One frame of a picture that has a time axis. Any other is itself."""
    if "T" not in picture.axes:
        return picture
    axis = picture.axes.index("T")

    def cut(values: Any) -> Any:
        if values is None:
            return None
        shape = values.shape[:axis] + values.shape[axis + 1 :]
        return Windowed(
            shape, values.dtype, lambda window: values[(*window[:axis], slice(layer, layer + 1), *window[axis:])]
        )

    if picture.format not in ("fits", ""):  # what only that format keeps describes every frame
        picture = replace(picture, format="frame", native=None)
    return replace(
        picture,
        values=cut(picture.values),
        bad=cut(picture.bad),
        deviations=cut(picture.deviations),
        as_light=cut(picture.as_light),
        axes=picture.axes.replace("T", "", 1),
        spacing={letter: step for letter, step in picture.spacing.items() if letter != "T"},
    )


def _stated_placement(first: Picture, other: Picture, rank: int) -> Placement | None:
    """Where the sky's or the map's coordinates put a picture on the first."""
    shape = tuple(first.values.shape[first.axes.index(letter)] for letter in "ZYX"[-rank:])
    if first.format == other.format == "fits":
        from ..io.fits import sky_coordinates_of

        return by_sky(sky_coordinates_of(first), sky_coordinates_of(other), shape)
    if first.place and other.place and first.place.transform and other.place.transform:
        return (
            by_map(first.place.transform, other.place.transform, shape) if first.place.crs == other.place.crs else None
        )
    return None
