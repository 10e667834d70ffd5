"""Microscopes' 3-D point spread functions, from scalar diffraction."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from .instruments import Confocal, LightSheet, Microscope, SpinningDisk, Sted, TwoPhoton, Widefield
from .models import Size
from .objective import Objective


def widefield(
    na: float,
    wavelength: float,
    pixel_size: float,
    z_step: float,
    size: Size | None = None,
    *,
    refractive_index: float | None = None,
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
        The sides of the array. By default it holds the haze out to about 25 wavelengths in depth, which is past a
        whole nucleus. Twice a stack's slices less one hold all of that stack's haze, and are quicker for a thin one.
    refractive_index, sample_index : float, optional
        Of the immersion medium, and of the specimen if it differs. By default the immersion is air up to an aperture
        of 0.95, water up to 1.2, and oil above. State it for a dipping lens, or for silicone or glycerol.
    depth : float
        How far inside the specimen the point lies.

    Examples
    --------
    >>> widefield(1.4, 520, 100, 250, size=(9, 31, 31)).shape
    (9, 31, 31)
    """
    objective = Objective.checked(na, wavelength, pixel_size, z_step, refractive_index, sample_index, depth)
    return Widefield.checked(objective).psf(size)


def confocal(
    na: float,
    wavelength: float,
    pixel_size: float,
    z_step: float,
    size: Size | None = None,
    *,
    pinhole: float = 1.0,
    excitation: float | None = None,
    refractive_index: float | None = None,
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
    objective = Objective.checked(na, wavelength, pixel_size, z_step, refractive_index, sample_index, depth)
    return Confocal.checked(objective, pinhole, excitation).psf(size)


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
    refractive_index: float | None = None,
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
    objective = Objective.checked(na, wavelength, pixel_size, z_step, refractive_index, sample_index, depth)
    return SpinningDisk.checked(objective, pinhole, excitation, spacing).psf(size)


def light_sheet(
    na: float,
    wavelength: float,
    pixel_size: float,
    z_step: float,
    size: Size | None = None,
    *,
    thickness: float | None = None,
    refractive_index: float | None = None,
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
    objective = Objective.checked(na, wavelength, pixel_size, z_step, refractive_index, sample_index, depth)
    return LightSheet.checked(objective, thickness).psf(size)


def sted(
    na: float,
    wavelength: float,
    pixel_size: float,
    z_step: float,
    size: Size | None = None,
    *,
    saturation: float = 20.0,
    depletion: float | None = None,
    axial_share: float = 0.0,
    pinhole: float = 1.0,
    excitation: float | None = None,
    refractive_index: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> np.ndarray:
    """A STED microscope with pulsed depletion: the confocal pattern, times the share of the dye that stays excited.

    That share halves with each saturation intensity of the depleting light. The width at half maximum is then near
    0.45 `depletion` / (`na` √(1 + `saturation`)). The arguments that are not listed are those of `confocal`.

    Parameters
    ----------
    saturation : float
        The intensity at the doughnut's crest, over the dye's saturation intensity; 0 gives the confocal pattern. Choose
        it so that the model is as wide as the smallest spots, or let `refine_psf` correct the width.
    depletion : float, optional
        The depleting laser's wavelength; by default 1.15 of the emission's.
    axial_share : float
        For 3-D STED, the share of that laser's power that goes through a top-hat phase plate, and not the vortex.

    References
    ----------
    Harke, Keller, Ullal, Westphal, Schönle and Hell, "Resolution scaling in STED microscopy", Optics Express, 2008.

    Examples
    --------
    >>> sted(1.4, 670, 20, 200, size=(9, 31, 31), saturation=30, depletion=775, excitation=640).shape
    (9, 31, 31)
    """
    objective = Objective.checked(na, wavelength, pixel_size, z_step, refractive_index, sample_index, depth)
    return Sted.checked(objective, pinhole, excitation, saturation, depletion, axial_share).psf(size)


def two_photon(
    na: float,
    wavelength: float,
    pixel_size: float,
    z_step: float,
    size: Size | None = None,
    *,
    excitation: float | None = None,
    pinhole: float | None = None,
    refractive_index: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> np.ndarray:
    """A two-photon microscope: the square of the focus of a laser that fills the pupil.

    The arguments that are not listed are those of `widefield`.

    Parameters
    ----------
    excitation : float, optional
        The laser's wavelength, which alone sets the width unless there is a pinhole. By default it is 1.77 of the
        emission's, as 920 nm is to 520. A `wavelength` from 700 to 1400 nm is taken to be the laser's itself.
    pinhole : float, optional
        Its diameter in Airy units, as for `confocal`. By default the detector takes all the light.

    References
    ----------
    Zipfel, Williams and Webb, "Nonlinear magic: multiphoton microscopy in the biosciences", Nature Biotechnology, 2003.

    Examples
    --------
    >>> two_photon(1.0, 520, 120, 500, size=(15, 21, 21), excitation=920).shape
    (15, 21, 21)
    """
    objective = Objective.checked(na, wavelength, pixel_size, z_step, refractive_index, sample_index, depth)
    return TwoPhoton.checked(objective, pinhole, excitation).psf(size)


MODELS: dict[str, Callable[..., np.ndarray]] = {
    model.__name__: model for model in (widefield, confocal, spinning_disk, light_sheet, sted, two_photon)
}
_INSTRUMENTS: dict[str, Any] = {
    instrument.kind: instrument for instrument in (Widefield, Confocal, SpinningDisk, LightSheet, Sted, TwoPhoton)
}


def arguments_of(kind: str) -> list[str]:
    """The names of the arguments that describe a kind of microscope: all of its model's but the size."""
    return [name for name in inspect.signature(MODELS[kind]).parameters if name != "size"]


def microscope_of(kind: str, arguments: dict[str, Any]) -> Microscope:
    """The microscope that the model of that kind describes with these arguments, and with its defaults."""
    call = inspect.signature(MODELS[kind]).bind(**arguments)
    call.apply_defaults()
    others = {name: call.arguments[name] for name in arguments_of(kind)}
    objective = Objective.checked(**{field.name: others.pop(field.name) for field in fields(Objective)})
    return _INSTRUMENTS[kind].checked(objective, **others)
