"""The fourth stage: from restored light to what the caller gets."""

from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Mask
from ..backends.calls import Later, ToDevice, ToHost
from ..backends.protocol import Backend
from ..backends.terms import spread
from ..model.grid import Grid
from ..model.tone import Tone
from .diagnose import seams
from .operators import Operators
from .prepare import Prepared


class Finished(NamedTuple):
    """A result, with two checks that were read back in the same wait for the device."""

    values: Array
    diverged: np.ndarray  # whether a plane's estimate was not finite. It then holds the recorded values
    seam: np.ndarray  # see `seams`; 0 unless the boundary is periodic


class _Finishing(NamedTuple):
    """What is put back into restored light, on the device."""

    lamps: Array | None
    target: Grid | None  # the blur that the result is to have
    nonnegative: bool
    tone: Tone | None
    darkest: Array | None  # each plane's floor under a tone curve: 0, or its lowest recorded light if that is less
    recorded: Array | None
    untouched: Mask | None  # where the recorded value is handed back


class _Checks(NamedTuple):
    """What is read back of each plane. Its extremes show whether all of its values are finite."""

    highest: np.ndarray
    lowest: np.ndarray
    seam: np.ndarray | None = None


def finish(operators: Operators, prepared: Prepared, light: Array, to_host: bool) -> Finished:
    """Turn restored light into the result, and check it.

    This adds the lamps, blurs by any target PSF, applies the tone curve again, and hands back the pixels that were not
    to be restored. If a plane proves to have diverged, the work is repeated with the recorded values in its place.
    """
    backend = operators.backend
    plan = operators.plan
    observation = prepared.observation
    finishing = _finishing(operators, prepared)
    seam = None
    if plan.boundary == "periodic":
        seam = Later(seams, backend, observation.values, observation.deviation, operators.plan.psf_widths)
    values, table = backend.replay(_handed_back, backend, finishing, light, None, seam, to_host)
    checks = _Checks(*table)
    diverged = ~(np.isfinite(checks.highest) & np.isfinite(checks.lowest)) & ~observation.is_blank
    if diverged.any() or plan.leaves_as_is:
        finishing = finishing._replace(recorded=prepared.recorded)
        as_recorded = ToDevice(diverged | plan.leaves_as_is)
        values, _ = backend.replay(_handed_back, backend, finishing, light, as_recorded, None, to_host)
    return Finished(values, diverged, np.zeros(len(diverged)) if checks.seam is None else checks.seam)


def _finishing(operators: Operators, prepared: Prepared) -> _Finishing:
    """Gather what the device needs to finish the planes. Arrays that it will not use are left out.

    A replay copies every array that it is given.
    """
    tone = prepared.tone.sent
    return _Finishing(
        lamps=prepared.lamps,
        target=operators.target_grid(),
        nonnegative=getattr(operators.plan.method, "nonnegative", False),
        tone=tone,
        darkest=None if tone is None else ToDevice(_darkest(prepared)),
        recorded=None if prepared.untouched is None else prepared.recorded,
        untouched=prepared.untouched,
    )


def _darkest(prepared: Prepared) -> np.ndarray:
    """The field of `_Finishing` of that name. A linear plane has no floor."""
    tone = prepared.tone
    return np.where(tone.is_curved, tone.light(np, np.minimum(prepared.lowest, 0)), -np.inf)


def _handed_back(
    backend: Backend, finishing: _Finishing, light: Array, as_recorded: Array | None, seam: Array | None, to_host: bool
) -> tuple[Array, ToHost]:
    """Compute the result on the device, and a table with a row for each field of `_Checks`.

    Planes where `as_recorded` is positive get their recorded values throughout.
    """
    encoded = _encoded(backend, finishing, light)
    checks = [backend.highest(encoded), backend.lowest(encoded)]
    table = backend.xp.stack(checks if seam is None else [*checks, seam])
    values = _with_recorded(backend, finishing, encoded, as_recorded)
    return ToHost(values, whole=True) if to_host else values, ToHost(table)


def _encoded(backend: Backend, finishing: _Finishing, light: Array) -> Array:
    """Add the lamps, blur by the target PSF, cut off negative light, and apply the tone curve, each if it is needed."""
    xp = backend.xp
    if finishing.lamps is not None:
        light = backend.combine(1.0, light, 1.0, finishing.lamps)
    if finishing.target is not None:
        light = finishing.target.blur.forward(finishing.target.extend(light))[finishing.target.inside]
    if finishing.nonnegative:
        light = xp.clip(light, 0, None)
    if finishing.tone is None or finishing.darkest is None:
        return light
    return backend.curved(xp.maximum(light, spread(finishing.darkest, light)), finishing.tone.encoding(xp))


def _with_recorded(backend: Backend, finishing: _Finishing, encoded: Array, as_recorded: Array | None) -> Array:
    """Put the recorded values back in the untouched pixels, and in the planes that are wanted `as_recorded`.

    A recorded value that is not finite comes back as NaN.
    """
    xp = backend.xp
    kept = finishing.untouched
    if as_recorded is not None:
        whole_planes = spread(as_recorded, encoded) > 0
        kept = whole_planes if kept is None else whole_planes | kept
    if kept is None:
        return encoded
    return xp.where(kept, xp.where(xp.isfinite(finishing.recorded), finishing.recorded, np.nan), encoded)
