"""Read Leica's LIF."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from ..arrays.types import Shape
from .channels import TRANSMITTED, Channel, positive
from .picture import Contents, Picture, Spacing, Values, letters_of
from .units import MICROMETRES_PER_METRE
from .views import by_frames

_EMISSION_SWEEP = "λ"  # liffile's name for an axis along which the detected wavelength changes
_EXCITATION_SWEEP = "Λ"  # likewise for the laser's
_SWEEPS = (_EMISSION_SWEEP, _EXCITATION_SWEEP)
_NANOMETRES_PER_METRE = 1e9


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open all the images of a LIF file but those of fluorescence lifetimes."""
    with liffile.LifFile(path) as file:
        pictures = [_picture(image) for image in file.images if not image.is_flim]
        if pictures and len(pictures) < len(file.images):
            pictures[0].notes.append("its lifetime data were not read")
        yield Contents(pictures)


def _picture(image: liffile.LifImageABC) -> Picture:
    """Describe one image. In a scan of X and Z, depth takes the place of Y."""
    names = "".join("E" if name in _SWEEPS else name[0] for name in image.sizes)
    picture = Picture(
        _values(image),
        letters_of(names),
        name=image.path,
        channels=_channels(image),
        spacing=_spacing(image),
        extras=["acquisition settings"],
        format="lif",
    )
    if "Y" not in picture.axes and "Z" in picture.axes:
        picture.axes = picture.axes.replace("Z", "Y")
        picture.channels = [
            channel if channel.is_transmitted else channel._replace(kind="XZ") for channel in picture.channels
        ]
        picture.spacing = {"Y" if axis == "Z" else axis: step for axis, step in picture.spacing.items()}
        picture.notes.append(f"its image {image.path} is an XZ scan, whose depth became Y")
    return picture


def _values(image: liffile.LifImageABC) -> Values:
    """Read it a frame at a time. A frame is its last two axes, and any colours."""
    leading = image.dims[: -3 if "S" in image.dims else -2]

    def read_frame(place: Shape) -> np.ndarray:
        return image.frame(**dict(zip(leading, place)))

    return by_frames(image.shape, image.dtype, len(leading), read_frame)


def _spacing(image: liffile.LifImageABC) -> Spacing:
    """Take the step along each axis from its first two coordinates, which are in metres or seconds."""
    spacing: Spacing = {}
    for axis, coordinates in image.coords.items():
        if axis not in ("X", "Y", "Z", "T"):
            continue
        if step := positive(abs(np.diff(coordinates[:2])).sum()):
            spacing[axis] = (step, "s") if axis == "T" else (step * MICROMETRES_PER_METRE, "µm")
    return spacing


def _channels(image: liffile.LifImageABC) -> list[Channel]:
    """Read each channel's optics from the settings of the scanner, or else of the camera."""
    scanner = image.xml_element.find(".//ATLConfocalSettingDefinition")
    settings = image.xml_element.find(".//ATLCameraSettingDefinition") if scanner is None else scanner
    if settings is None:
        return []
    lens = Channel(
        kind="widefield" if scanner is None else _scanners_kind(scanner),
        na=positive(settings.get("NumericalAperture")),
        refractive_index=positive(settings.get("RefractionIndex")),
        magnification=positive(settings.get("Magnification")),
    )
    if any(sweep in image.sizes for sweep in _SWEEPS):
        return [lens._replace(wavelength=swept, pinhole=_pinhole(settings, swept)) for swept in _swept(image)]
    if scanner is None:
        channels = [_of_camera(lens, element) for element in settings.iterfind(".//WideFieldChannelInfo")]
    else:
        steps = image.xml_element.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition") or [scanner]
        channels = [channel for step in steps for channel in _of_scanner(lens, step, scanner)]
    count = image.sizes.get("C", 1)
    return channels if len(channels) == count else [lens._replace(pinhole=_pinhole(settings, None))] * count


def _scanners_kind(settings: Element) -> str:
    return "sted" if settings.get("IsSTEDActive") == "1" else "confocal"


def _of_camera(lens: Channel, element: Element) -> Channel:
    """Read one of a camera's channels. The names of the contrasts in transmitted light start with TL."""
    if element.get("ContrastingMethodName", "").startswith("TL"):
        return lens._replace(name=element.get("ContrastingMethodName"), kind=TRANSMITTED)
    return lens._replace(wavelength=positive(element.get("EmissionWavelength")))


def _of_scanner(lens: Channel, step: Element, scanner: Element) -> Iterator[Channel]:
    """Read a channel for each detector that is switched on in one step of a scan.

    What a step of a sequential scan leaves out is in the settings of the whole `scanner`.
    """
    bands = {band.get("Channel"): band for part in (scanner, step) for band in part.iterfind("Spectro/MultiBand")}
    if "IsSTEDActive" in step.attrib:
        lens = lens._replace(kind=_scanners_kind(step))
    for detector in step.iterfind("DetectorList/Detector[@IsActive='1']"):
        name = detector.get("Name")
        if detector.get("ScanType") == "TLD" or Channel(name).is_transmitted:
            yield lens._replace(name=name, kind=TRANSMITTED)
            continue
        band = bands.get(detector.get("Channel"))
        wavelength = None if band is None else _middle_of(band)
        yield lens._replace(wavelength=wavelength, pinhole=_pinhole(step, wavelength) or _pinhole(scanner, wavelength))


def _pinhole(settings: Element, wavelength: float | None) -> float | None:
    """Return the pinhole in Airy units of `wavelength`. The file states it for one wavelength of reference."""
    pinhole = positive(settings.get("PinholeAiry"))
    reference = positive(settings.get("EmissionWavelengthForPinholeAiryCalculation"))
    if pinhole and reference and wavelength:
        return pinhole * reference / wavelength
    return pinhole


def _swept(image: liffile.LifImageABC) -> Sequence[float | None]:
    """Return each channel's emitted wavelength in a sweep, in nanometres, or None for each if it is not stated."""
    sizes = image.sizes
    count = sizes.get("C", 1)
    if count == 1:
        count = sizes.get(_EMISSION_SWEEP, sizes.get(_EXCITATION_SWEEP))
    swept = [] if "C" in sizes else image.coords.get(_EMISSION_SWEEP, [])
    return [metres * _NANOMETRES_PER_METRE for metres in swept] if len(swept) == count else [None] * count


def _middle_of(band: Element) -> float | None:
    left = positive(band.get("LeftWorld")) or 0
    right = positive(band.get("RightWorld")) or 0
    return positive((left + right) / 2)
