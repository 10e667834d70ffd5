"""Microscopes' 3-D point spread functions, from scalar diffraction."""

from math import pi, sqrt

import numpy as np

from ..errors import UsageError
from .models import Size
from .objective import DEPTHS_OF_FOCUS, Objective

_STOKES_RATIO = 0.93  # a usual dye's excitation wavelength over its emission's
_PRODUCT_DETAIL = 0.5  # a product of two patterns has detail twice as fine
_SHEET_THICKNESS = 3.7  # in its wavelengths: 0.37 over a numerical aperture of 0.1

# How far an array reaches where no size is given. Set by hand.
_CONFOCAL_DEPTHS = 2  # of focus, and one more for each Airy unit of the pinhole
_CONFOCAL_CONE = 3  # radii of the pinhole
_SHEET_REACH = 1.5  # thicknesses

# What is taken for a mistake in the units. Set by hand.
_THINNEST_SHEET = 0.3  # emitted wavelengths
_LARGEST_RATIO = 20  # for a pinhole's size or spacing

_PINHOLE_STRIDE = 4  # the light through a pinhole is worked out at one radius in so many, and interpolated


def widefield(
    na: float,
    wavelength: float,
    pixel_size: float,
    z_step: float,
    size: Size | None = None,
    *,
    refractive_index: float = 1.515,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> np.ndarray:
    """The 3-D pattern of a widefield microscope, with axes (z, y, x). All lengths are in one unit of your choice.

    This is the scalar Debye integral with Gibson and Lanni's term for a specimen whose index differs from the
    immersion's. That term moves the focus, so the stack is centred on its brightest plane.

    Parameters
    ----------
    na : float
        The objective's numerical aperture.
    wavelength : float
        Of the emitted light, in vacuum.
    pixel_size, z_step : float
        The sampling in the specimen, across and along the axis.
    size : int or sequence of int, optional
        The sides of the array. By default it reaches six depths of focus, and is wide enough to hold their cone.
    refractive_index, sample_index : float
        Of the immersion medium, and of the specimen if it differs. The default is oil's: give 1.0 for air, 1.33 for
        water. With oil's index, an air lens's PSF would be up to twice too deep.
    depth : float
        How far inside the specimen the point lies.

    Examples
    --------
    >>> widefield(1.4, 520, 100, 250, size=(9, 31, 31)).shape
    (9, 31, 31)
    """
    objective = Objective(na, wavelength, pixel_size, z_step, refractive_index, sample_index, depth)
    shape = objective.shape(size)
    radii = objective.radii(shape)
    return objective.sampled(objective.profiles(wavelength, shape[0], radii), radii, shape)


def confocal(
    na: float,
    wavelength: float,
    pixel_size: float,
    z_step: float,
    size: Size | None = None,
    *,
    pinhole: float = 1.0,
    excitation: float | None = None,
    refractive_index: float = 1.515,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> np.ndarray:
    """A point-scanning confocal microscope: the excitation's focus, times the emission that passes the pinhole.

    The arguments that are not listed are those of `widefield`.

    Parameters
    ----------
    pinhole : float
        Its diameter in Airy units, of 1.22 `wavelength` / `na` in the specimen.
    excitation : float, optional
        The laser's wavelength; by default 0.93 of the emission's.

    Examples
    --------
    >>> confocal(1.4, 520, 60, 150, size=(15, 21, 21), excitation=488).shape
    (15, 21, 21)
    """
    if excitation is None:
        excitation = _STOKES_RATIO * wavelength
    objective = Objective(
        na,
        wavelength,
        pixel_size,
        z_step,
        refractive_index,
        sample_index,
        depth,
        pinhole=pinhole,
        excitation=excitation,
    )
    _require_ratio("pinhole", pinhole)
    pinhole_radius = pinhole * objective.dark_ring
    shape = objective.shape(size, min(_CONFOCAL_DEPTHS + pinhole, DEPTHS_OF_FOCUS), _CONFOCAL_CONE * pinhole_radius)
    radii = objective.radii(shape, beyond=pinhole_radius)
    emitted = objective.profiles(wavelength, shape[0], radii)
    excited = objective.profiles(excitation, shape[0], radii)
    return objective.sampled(excited * _through_hole(emitted, radii, pinhole_radius), radii, shape, _PRODUCT_DETAIL)


def spinning_disk(
    na: float,
    wavelength: float,
    pixel_size: float,
    z_step: float,
    size: Size | None = None,
    *,
    pinhole: float = 1.0,
    spacing: float = 5.0,
    excitation: float | None = None,
    refractive_index: float = 1.515,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> np.ndarray:
    """A spinning-disk microscope. A camera forms its image, and light from far out of focus enters other pinholes.

    The other pinholes are spread evenly, beyond the area that belongs to the first. The arguments that are not listed
    are those of `confocal`.

    Parameters
    ----------
    spacing : float
        Between neighbouring pinholes, in their diameters.

    Examples
    --------
    >>> spinning_disk(1.4, 520, 100, 250, size=(15, 31, 31)).shape
    (15, 31, 31)
    """
    if excitation is None:
        excitation = _STOKES_RATIO * wavelength
    objective = Objective(
        na,
        wavelength,
        pixel_size,
        z_step,
        refractive_index,
        sample_index,
        depth,
        pinhole=pinhole,
        spacing=spacing,
        excitation=excitation,
    )
    _require_ratio("spacing", spacing)
    if spacing < 1:
        raise UsageError(f"spacing is in diameters of a pinhole, so it must be at least 1, not {spacing:g}")
    _require_ratio("pinhole", pinhole)
    pinhole_radius = pinhole * objective.dark_ring
    cell_radius = 2 * pinhole_radius * spacing * sqrt(sqrt(3) / 2 / pi)  # of a disk with a hexagonal cell's area
    shape = objective.shape(size)
    radii = objective.radii(shape, beyond=cell_radius)
    emitted = objective.profiles(wavelength, shape[0], radii)
    excited = objective.profiles(excitation, shape[0], radii)
    open_share = (pinhole_radius / cell_radius) ** 2
    by_nearest = _through_hole(excited, radii, pinhole_radius)
    by_others = open_share * (1 - _through_hole(excited, radii, cell_radius)).clip(0)
    return objective.sampled(emitted * (by_nearest + by_others), radii, shape, _PRODUCT_DETAIL)


def light_sheet(
    na: float,
    wavelength: float,
    pixel_size: float,
    z_step: float,
    size: Size | None = None,
    *,
    thickness: float | None = None,
    refractive_index: float = 1.515,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> np.ndarray:
    """A light-sheet microscope, at the sheet's waist: the widefield pattern times a Gaussian along the axis.

    The arguments that are not listed are those of `widefield`, for the objective that detects.

    Parameters
    ----------
    thickness : float, optional
        The sheet's full width at half its intensity, which is 0.37 of its wavelength over its numerical aperture. The
        default is that of an aperture of 0.1.

    Examples
    --------
    >>> light_sheet(0.8, 520, 160, 400, size=(15, 21, 21), thickness=2000, refractive_index=1.33).shape
    (15, 21, 21)
    """
    if thickness is None:
        thickness = _SHEET_THICKNESS * _STOKES_RATIO * wavelength
    objective = Objective(
        na, wavelength, pixel_size, z_step, refractive_index, sample_index, depth, thickness=thickness
    )
    if thickness < _THINNEST_SHEET * wavelength:
        raise UsageError("thickness and wavelength must be in one unit")
    shape = objective.shape(size, min(_SHEET_REACH * thickness / objective.depth_of_focus, DEPTHS_OF_FOCUS))
    radii = objective.radii(shape)
    sheet = 0.5 ** ((2 * objective.heights(shape[0]) / thickness) ** 2)
    return objective.sampled(objective.profiles(wavelength, shape[0], radii) * sheet[:, None], radii, shape)


def _require_ratio(name: str, value: float) -> None:
    """Refuse a ratio that is so large that it must have been given as a length."""
    if value > _LARGEST_RATIO:
        raise UsageError(f"{name} is a ratio of at most {_LARGEST_RATIO}, not a length; it was {value:g}")


def _through_hole(profiles: np.ndarray, radii: np.ndarray, hole_radius: float) -> np.ndarray:
    """Each plane's light that passes a round hole, with the hole's centre at each of the radii."""
    step = radii[1]
    if hole_radius < _PINHOLE_STRIDE * step:
        return profiles * pi * hole_radius**2
    centres = np.append(radii[:-1:_PINHOLE_STRIDE], radii[-1])
    # The law of cosines gives half of the angle over which each ring lies inside the hole.
    cosines = (radii**2 + centres[:, None] ** 2 - hole_radius**2) / np.maximum(2 * radii * centres[:, None], 1e-12)
    areas = 2 * np.arccos(cosines.clip(-1, 1)) * radii * step
    return np.array([np.interp(radii, centres, passed) for passed in profiles @ areas.T])
