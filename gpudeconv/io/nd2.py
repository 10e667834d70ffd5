"""Read Nikon's ND2."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path

import nd2
import numpy as np

from ..arrays.types import Shape
from .channels import TRANSMITTED, Channel, positive
from .picture import Contents, Picture, Spacing, letters_of
from .units import add_time_step
from .views import by_frames

# The kind of microscope, by Nikon's flag. If a channel has several of these flags, the last one here counts.
_KINDS = {
    "laserScanConfocal": "confocal",
    "spinningDiskConfocal": "spinning_disk",
    "multiphoton": "two_photon",
    "TIRF": "TIRF",
    "SIM": "SIM",
    "iSIM": "iSIM",
    "transmitDetector": TRANSMITTED,
}
_FRAME_AXES = "CYXS"  # the axes before these are the experiment's loops
_MOST_MAPPED_BYTES = 1 << 24
_MILLISECONDS_PER_SECOND = 1e3


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open an ND2 file as one image, with an axis for each loop of its experiment."""
    with nd2.ND2File(path) as file:
        axes = "".join(file.sizes)
        shape = tuple(file.shape)
        loop_shape = shape[: len(axes.rstrip(_FRAME_AXES))]

        mapped_bytes = 0

        def read_frame(place: Shape) -> np.ndarray:
            """The library maps the file, whose pages count as memory until it is closed."""
            nonlocal mapped_bytes
            if mapped_bytes > _MOST_MAPPED_BYTES:
                file.close()
                file.open()
                mapped_bytes = 0
            number = int(np.ravel_multi_index(place, loop_shape)) if loop_shape else 0
            frame = np.array(file.read_frame(number))
            mapped_bytes += frame.nbytes
            return frame

        channels = getattr(file.metadata, "channels", None) or []
        picture = Picture(
            by_frames(shape, file.dtype, len(loop_shape), read_frame),
            letters_of(axes),
            spacing=_spacing(file, channels),
            channels=[_channel(channel) for channel in channels],
            extras=["acquisition settings"],
            format="nd2",
        )
        if "T" in axes and "T" not in picture.spacing:
            add_time_step(picture, _times(file, prod(loop_shape[axes.index("T") + 1 :])))
        yield Contents([picture])


def _times(file: nd2.ND2File, frames_in_a_step: int) -> list[float]:
    """The seconds at which each time point started. Files of the first version do not say."""
    if file.is_legacy:
        return []
    frames = (file.frame_metadata(step * frames_in_a_step) for step in range(file.sizes["T"]))
    return [frame.channels[0].time.relativeTimeMs / _MILLISECONDS_PER_SECOND for frame in frames]


def _spacing(file: nd2.ND2File, channels: list[nd2.structures.Channel]) -> Spacing:
    """Read the pixel's size along the axes that are calibrated, and the time between frames."""
    calibrated = channels[0].volume.axesCalibrated if channels else (False, False, False)
    spacing = {axis: (size, "µm") for axis, size, is_known in zip("XYZ", file.voxel_size(), calibrated) if is_known}
    for loop in file.experiment:
        if loop.type == "TimeLoop" and (milliseconds := positive(loop.parameters.periodMs)):
            spacing["T"] = milliseconds / _MILLISECONDS_PER_SECOND, "s"
    return spacing


def _channel(metadata: nd2.structures.Channel) -> Channel:
    """Read a channel's optics."""
    microscope = metadata.microscope
    channel = Channel(
        name=metadata.channel.name,
        kind=_kind(microscope.modalityFlags),
        wavelength=positive(metadata.channel.emissionLambdaNm),
        excitation=positive(metadata.channel.excitationLambdaNm),
        na=positive(microscope.objectiveNumericalAperture),
        refractive_index=positive(microscope.immersionRefractiveIndex),
        magnification=positive(microscope.objectiveMagnification),
    )
    return channel.with_pinhole(positive(microscope.pinholeDiameterUm))


def _kind(flags: Collection[str]) -> str | None:
    """Tell the kind of microscope from a channel's flags. A camera with nothing more special is widefield."""
    if "brightfield" in flags and "fluorescence" not in flags:  # phase contrast and DIC have this flag too
        return TRANSMITTED
    kinds = [kind for flag, kind in _KINDS.items() if flag in flags]
    if kinds:
        return kinds[-1]
    return "widefield" if "camera" in flags else None
