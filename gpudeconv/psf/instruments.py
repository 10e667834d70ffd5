"""How each kind of microscope forms the image of a point, and how large an array that image needs.

A PSF has a *core* round its focus, and *haze* beyond. Haze that the array leaves out stays in the result, and if the
array ends inside an object, that object is torn. So the array is as deep as the haze can matter in the stack.
"""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from math import inf, pi, sqrt
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..arrays.types import Shape
from ..errors import UsageError
from .models import Size, positive, shape_of
from .objective import Objective

_PRODUCT_DETAIL = 0.5  # a product of two patterns has detail twice as fine
_PINHOLE_STRIDE = 4  # the light through a pinhole is worked out at one radius in so many, and interpolated


class _Usual(NamedTuple):
    """What stands for an argument that is not given. Each is a ratio to the emitted wavelength, unless it says."""

    excitation: float = 0.93  # a usual dye's
    two_photon_excitation: float = 920 / 520  # green fluorescent protein's
    depletion: float = 1.15  # as 592 nm is to green dyes, and 775 nm to far-red ones
    sheet_thickness: float = 3.7  # in the sheet's own wavelengths: 0.37 over a numerical aperture of 0.1


class _Reaches(NamedTuple):
    """How far an array reaches from its centre, where no size is given. All were set by hand."""

    widefield_core: float = 6.0  # depths of focus
    confocal_core: float = 2  # depths of focus, and one more for each Airy unit of the pinhole
    confocal_haze: float = 3  # depths of focus for each Airy unit: from there, the pinhole passes 1% of a plane's light
    confocal_cone: float = 3  # radii of the pinhole
    two_photon_core: float = 3  # depths of focus, at the laser's wavelength
    two_photon_cone: float = 3  # radii of the dark ring, likewise
    sheet: float = 1.5  # thicknesses
    any_stack: float = 25  # wavelengths, or about 12 µm: more than a nucleus. It serves where the stack is not known

    # Haze is cut short by these, since the memory of a tile grows with the PSF's size.
    haze_across: float = 10  # wavelengths. On a real nucleus, results under that and under 25 correlate by 0.997
    haze_pixels: tuple[int, int] = (63, 95)  # the least and the most for that
    faded_light: float = 0.1  # it ends in depth where no more than this share of a plane's light is that near the axis
    most_slices: int = 127


class _Limits(NamedTuple):
    """What is taken for a mistake in the units. All were set by hand."""

    thinnest_sheet: float = 0.3  # emitted wavelengths
    largest_ratio: float = 20  # for a pinhole's size or spacing
    most_saturation: float = 1000
    infrared: tuple[float, float] = (700, 1400)  # nanometres: the range of two-photon lasers


_USUAL = _Usual()
_REACHES = _Reaches()
_LIMITS = _Limits()


@dataclass(frozen=True)
class Microscope(ABC):
    """What all kinds share. Their fields are the arguments of `gpudeconv.psf`'s models, which `checked` takes."""

    objective: Objective

    kind: ClassVar[str]

    def psf(self, size: Size | None = None, stack: Shape | None = None) -> np.ndarray:
        """The PSF in an array of that size; or else in one for a stack of that shape, or for any stack."""
        return self._array(shape_of(size, self._reaches_in(stack)))

    def core(self) -> np.ndarray:
        """The PSF without its haze. It is quick to make, and stands for the model until the stack is known."""
        height = self._core_depths * self.objective.depth_of_focus
        across = self.objective.radius_for(height, self._widest_cone)
        return self._array(shape_of(None, [height / self.objective.z_step, across, across]))

    def shape_for(self, stack: Shape | None) -> Shape:
        """The shape of the PSF for a stack of that shape, or for any stack."""
        return shape_of(None, self._reaches_in(stack))

    def at_depth(self, depth: float) -> Self:
        """The same microscope, focused so far into the specimen."""
        return replace(self, objective=replace(self.objective, depth=depth))

    @property
    def arguments(self) -> dict[str, float]:
        """By the names of its model in `gpudeconv.psf`, with what was chosen for those that were not given."""
        others = asdict(self)
        of_objective = others.pop("objective")
        return of_objective | {name: value for name, value in others.items() if value is not None}

    # What each kind states

    @property
    def _core_depths(self) -> float:
        """How far the core reaches along the axis, in depths of focus."""
        return _REACHES.widefield_core

    @property
    def _haze_depths(self) -> float:
        """How far the haze does. It is infinite if every plane holds the same light."""
        return inf

    @property
    def _widest_cone(self) -> float:
        """The radius in pixels beyond which light that is out of focus does not count."""
        return inf

    @abstractmethod
    def _array(self, shape: Shape) -> np.ndarray:
        """The PSF in an array of this shape."""

    # The size

    def _reaches_in(self, stack: Shape | None) -> list[float]:
        """How many pixels the array reaches along each axis."""
        objective = self.objective
        core_height = self._core_depths * objective.depth_of_focus
        haze_height = max(self._haze_depths * objective.depth_of_focus, core_height) + objective.focal_spread
        if stack is None:  # until the cone, too, is wider than an object
            needed = _REACHES.any_stack * objective.wavelength / min(objective.rim_tangent, 1) / objective.z_step
        else:  # from the first slice to the last
            needed = stack[0] - 1
        least, most = _REACHES.haze_pixels
        widest = min(max(_REACHES.haze_across * objective.wavelength / objective.pixel_size, least), most)
        faded_height = objective.height_where(_REACHES.faded_light, widest)
        slices = min(min(haze_height, max(faded_height, core_height)) / objective.z_step, needed, _REACHES.most_slices)
        across = objective.radius_for(max(slices * objective.z_step, core_height), self._widest_cone)
        fades = self._haze_depths < inf
        if fades or stack is None:
            slices = max(slices, core_height / objective.z_step)
        least_across = objective.radius_for(core_height if fades else 0, self._widest_cone)
        across = min(across, max(widest, least_across))
        if fades or stack is None:
            return [slices, across, across]
        return [slices, *(min(across, side - 1) for side in stack[1:])]


@dataclass(frozen=True)
class Widefield(Microscope):
    """The emission's pattern."""

    kind = "widefield"

    @classmethod
    def checked(cls, objective: Objective) -> Self:
        return cls(objective)

    def _array(self, shape: Shape) -> np.ndarray:
        objective = self.objective
        radii = objective.radii(shape)
        return objective.sampled(objective.profiles(objective.wavelength, shape[0], radii), radii, shape)


@dataclass(frozen=True)
class _Scanning(Microscope):
    """The excitation's focus, times the emission that passes a pinhole."""

    pinhole: float
    excitation: float

    @property
    def _pinhole_radius(self) -> float:
        """In pixels."""
        return self.pinhole * self.objective.dark_ring

    @property
    def _core_depths(self) -> float:
        return min(_REACHES.confocal_core + self.pinhole, _REACHES.widefield_core)

    @property
    def _haze_depths(self) -> float:
        return _REACHES.confocal_haze * self.pinhole

    @property
    def _widest_cone(self) -> float:
        return _REACHES.confocal_cone * self._pinhole_radius

    def _profiles(self, planes: int, radii: np.ndarray) -> np.ndarray:
        emitted = self.objective.profiles(self.objective.wavelength, planes, radii)
        excited = self.objective.profiles(self.excitation, planes, radii)
        return excited * _through_hole(emitted, radii, self._pinhole_radius)


@dataclass(frozen=True)
class Confocal(_Scanning):
    """A point-scanning microscope with nothing more."""

    kind = "confocal"

    @classmethod
    def checked(cls, objective: Objective, pinhole: float, excitation: float | None) -> Self:
        excitation = objective.laser("excitation", excitation, _USUAL.excitation)
        return cls(objective, _ratio("pinhole", pinhole), excitation)

    def _array(self, shape: Shape) -> np.ndarray:
        radii = self.objective.radii(shape, beyond=self._pinhole_radius)
        return self.objective.sampled(self._profiles(shape[0], radii), radii, shape, _PRODUCT_DETAIL)


@dataclass(frozen=True)
class Sted(_Scanning):
    """The confocal pattern, times the share of the dye that a pulse of depleting light leaves excited."""

    saturation: float
    depletion: float
    axial_share: float

    kind = "sted"

    @classmethod
    def checked(
        cls,
        objective: Objective,
        pinhole: float,
        excitation: float | None,
        saturation: float,
        depletion: float | None,
        axial_share: float,
    ) -> Self:
        if not 0 <= saturation <= _LIMITS.most_saturation:
            raise UsageError(f"saturation must be a factor from 0 to {_LIMITS.most_saturation}, not {saturation!r}")
        if not 0 <= axial_share <= 1:
            raise UsageError(f"axial_share must be from 0 to 1, not {axial_share!r}")
        confocal = Confocal.checked(objective, pinhole, excitation)
        depletion = objective.laser("depletion", depletion, _USUAL.depletion)
        return cls(objective, confocal.pinhole, confocal.excitation, float(saturation), depletion, float(axial_share))

    @property
    def _sharpening(self) -> float:
        """About how many times narrower it is than the confocal pattern."""
        return sqrt(1 + self.saturation)

    @property
    def _haze_depths(self) -> float:
        """Depletion dims the focus and hardly the haze, which so matters further out."""
        return super()._haze_depths * self._sharpening

    def _array(self, shape: Shape) -> np.ndarray:
        objective = self.objective
        planes = shape[0]
        sharpening = self._sharpening
        radii = objective.radii(shape, self._pinhole_radius, sharpening)
        depleting = (1 - self.axial_share) * objective.profiles(self.depletion, planes, radii, "vortex")
        if self.axial_share:
            depleting += self.axial_share * objective.profiles(self.depletion, planes, radii, "top_hat")
        left_excited = 0.5 ** (self.saturation * depleting / self._doughnuts_crest)
        profiles = self._profiles(planes, radii) * left_excited
        return objective.sampled(profiles, radii, shape, _PRODUCT_DETAIL / sharpening)

    @property
    def _doughnuts_crest(self) -> float:
        """The intensity that `saturation` refers to: with all the light in the doughnut, and at the coverslip."""
        at_coverslip = self.at_depth(0.0).objective
        radii = np.linspace(0, 2 * at_coverslip.dark_ring * self.depletion / at_coverslip.wavelength, 200)
        return float(at_coverslip.profiles(self.depletion, 1, radii, "vortex").max())


@dataclass(frozen=True)
class SpinningDisk(Microscope):
    """The emission's pattern, times the excitation through the nearest pinhole and through all the others."""

    pinhole: float
    excitation: float
    spacing: float

    kind = "spinning_disk"

    @classmethod
    def checked(cls, objective: Objective, pinhole: float, excitation: float | None, spacing: float) -> Self:
        confocal = Confocal.checked(objective, pinhole, excitation)
        spacing = _ratio("spacing", spacing)
        if spacing < 1:
            raise UsageError(f"spacing is in diameters of a pinhole, so it must be at least 1, not {spacing:g}")
        return cls(objective, confocal.pinhole, confocal.excitation, spacing)

    def _array(self, shape: Shape) -> np.ndarray:
        objective = self.objective
        pinhole_radius = self.pinhole * objective.dark_ring
        cell_radius = 2 * pinhole_radius * self.spacing * sqrt(sqrt(3) / 2 / pi)  # of a disk of a hexagonal cell's area
        radii = objective.radii(shape, beyond=cell_radius)
        emitted = objective.profiles(objective.wavelength, shape[0], radii)
        excited = objective.profiles(self.excitation, shape[0], radii)
        open_share = (pinhole_radius / cell_radius) ** 2
        by_nearest = _through_hole(excited, radii, pinhole_radius)
        by_others = open_share * (1 - _through_hole(excited, radii, cell_radius)).clip(0)
        return objective.sampled(emitted * (by_nearest + by_others), radii, shape, _PRODUCT_DETAIL)


@dataclass(frozen=True)
class LightSheet(Microscope):
    """The widefield pattern, times a Gaussian along the axis."""

    thickness: float

    kind = "light_sheet"

    @classmethod
    def checked(cls, objective: Objective, thickness: float | None) -> Self:
        if thickness is None:
            thickness = _USUAL.sheet_thickness * _USUAL.excitation * objective.wavelength
        thickness = positive("thickness", thickness)
        if thickness < _LIMITS.thinnest_sheet * objective.wavelength:
            raise UsageError("thickness and wavelength must be in one unit")
        return cls(objective, thickness)

    @property
    def _core_depths(self) -> float:
        return min(self._haze_depths, _REACHES.widefield_core)

    @property
    def _haze_depths(self) -> float:
        return _REACHES.sheet * self.thickness / self.objective.depth_of_focus

    def _array(self, shape: Shape) -> np.ndarray:
        objective = self.objective
        radii = objective.radii(shape)
        sheet = 0.5 ** ((2 * objective.heights(shape[0]) / self.thickness) ** 2)
        emitted = objective.profiles(objective.wavelength, shape[0], radii)
        return objective.sampled(emitted * sheet[:, None], radii, shape)


@dataclass(frozen=True)
class TwoPhoton(Microscope):
    """The square of the laser's focus, times the emission that passes a pinhole if there is one."""

    pinhole: float | None
    excitation: float

    kind = "two_photon"

    @classmethod
    def checked(cls, objective: Objective, pinhole: float | None, excitation: float | None) -> Self:
        usual_ratio = 1.0 if _is_infrared(objective.wavelength) else _USUAL.two_photon_excitation
        excitation = objective.laser("excitation", excitation, usual_ratio)
        if excitation < objective.wavelength:
            raise UsageError(f"two-photon excitation must be longer than the emitted wavelength, not {excitation:g}")
        return cls(objective, None if pinhole is None else _ratio("pinhole", pinhole), excitation)

    @property
    def _widening(self) -> float:
        """The size of the laser's pattern, over the emission's."""
        return self.excitation / self.objective.wavelength

    @property
    def _core_depths(self) -> float:
        return _REACHES.two_photon_core * self._widening

    @property
    def _haze_depths(self) -> float:
        return self._core_depths

    @property
    def _widest_cone(self) -> float:
        return _REACHES.two_photon_cone * self._widening * self.objective.dark_ring

    def _array(self, shape: Shape) -> np.ndarray:
        objective = self.objective
        pinhole_radius = (self.pinhole or 0) * objective.dark_ring
        radii = objective.radii(shape, beyond=pinhole_radius)
        profiles = objective.profiles(self.excitation, shape[0], radii) ** 2
        if pinhole_radius:
            emitted = objective.profiles(objective.wavelength, shape[0], radii)
            profiles *= _through_hole(emitted, radii, pinhole_radius)
        return objective.sampled(profiles, radii, shape, _PRODUCT_DETAIL)


def _is_infrared(wavelength: float) -> bool:
    """Whether a wavelength is a two-photon laser's, be it in nanometres, micrometres, millimetres or metres."""
    shortest, longest = _LIMITS.infrared
    return any(shortest <= round(wavelength * nanometres, 6) <= longest for nanometres in (1, 1e3, 1e6, 1e9))


def _ratio(name: str, value: float) -> float:
    """Check a ratio. One that is very large must have been given as a length."""
    value = positive(name, value)
    if value > _LIMITS.largest_ratio:
        raise UsageError(f"{name} is a ratio of at most {_LIMITS.largest_ratio}, not a length; it was {value:g}")
    return value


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
