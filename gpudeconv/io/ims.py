"""Read Imaris files, which are HDF5, at their full resolution."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

import h5py

from .channels import Channel, positive
from .picture import Contents, Picture, Spacing
from .units import add_time_step, symbol_of
from .views import Stacked, Windowed


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open an Imaris file, which holds one stack in depth for each time point and channel."""
    with h5py.File(path) as file:
        level = file["DataSet/ResolutionLevel 0"]
        image = _attributes(file, "Image")
        shape = tuple(int(image[axis]) for axis in "ZYX")
        channel_numbers = range(len(level["TimePoint 0"]))

        def stack(time: int, channel: int) -> Windowed:
            data = level[f"TimePoint {time}/Channel {channel}/Data"]  # padded to whole chunks, so larger than `shape`
            return Windowed(shape, data.dtype, data.__getitem__)

        time_points = [Stacked([stack(time, channel) for channel in channel_numbers]) for time in range(len(level))]
        is_series = len(time_points) > 1
        picture = Picture(
            Stacked(time_points) if is_series else time_points[0],
            "TCZYX" if is_series else "CZYX",
            name=image.get("Name"),
            spacing=_spacing(image),
            channels=[_channel(_attributes(file, f"Channel {number}"), image) for number in channel_numbers],
            extras=["acquisition settings and scene"],
            format="ims",
        )
        stated = _attributes(file, "TimeInfo")
        with suppress(KeyError, ValueError):
            times = [datetime.fromisoformat(stated[f"TimePoint{number}"]) for number in range(1, len(level) + 1)]
            add_time_step(picture, [(time - times[0]).total_seconds() for time in times])
        yield Contents([picture])


def _attributes(file: h5py.File, name: str) -> dict[str, str]:
    """Read the attributes of a group of metadata as text. Imaris stores each as an array of single letters."""
    group = f"DataSetInfo/{name}"
    if group not in file:
        return {}
    return {
        key: letters if isinstance(letters, str) else letters.tobytes().strip(b"\0").decode("utf-8", "replace")
        for key, letters in file[group].attrs.items()
    }


def _spacing(image: dict[str, str]) -> Spacing:
    """Work out the pixel's size from the extent of the whole image."""
    spacing: Spacing = {}
    for number, axis in enumerate("XYZ"):
        extent = float(image.get(f"ExtMax{number}", 0)) - float(image.get(f"ExtMin{number}", 0))
        if positive(extent):
            spacing[axis] = extent / int(image[axis]), symbol_of(image.get("Unit", "um"))
    return spacing


def _channel(channel: dict[str, str], image: dict[str, str]) -> Channel:
    """Read a channel's optics from its attributes and the image's."""
    emission = positive(channel.get("LSMEmissionWavelength"))
    excitation = positive(channel.get("LSMExcitationWavelength"))
    stated = emission != excitation  # where they are unknown, Imaris fills in the same number for both
    return Channel(
        name=channel.get("Name"),
        wavelength=emission if stated else None,
        excitation=excitation if stated else None,
        na=positive(image.get("NumericalAperture")),
        magnification=positive(image.get("LensPower")),
    )
