"""Why a result may be poor, and the words for it."""

from enum import IntEnum

from ..errors import ModelWarning, PsfWarning


class Trouble(IntEnum):
    """Of several in one item, only the highest is reported, since it is likely to be the cause of the others."""

    NONE = 0
    MISFIT = 1
    SOURCES_MISFIT = 2
    CUT_PSF = 3
    THIN_STACK = 4
    MANY_OUTLIERS = 5
    NOISE_TOO_LOW = 6
    NOT_PERIODIC = 7
    PSF_TOO_WIDE = 8
    SWAMPED = 9
    TOO_LARGE = 10
    NOT_FINITE = 11

    @property
    def warning(self) -> Warning:
        return (PsfWarning if self == Trouble.PSF_TOO_WIDE else ModelWarning)(_MESSAGES[self])


WIDE_TARGET = PsfWarning(
    "the target PSF is wider than the PSF, so the result is more blurred than the image; to sharpen it, give a "
    "narrower target"
)
"""It is reported beside any `Trouble`, since it neither causes one nor follows from one."""

_MESSAGES = {
    Trouble.MISFIT: "the image does not fit this PSF, and the result may ring: the PSF is probably too wide, turned or "
    "of another shape. Check it, or raise strength",
    Trouble.SOURCES_MISFIT: "the image does not fit this PSF: its stars or spots are sharper, or of another shape, so "
    "their widths and fluxes in the result may be off. Check the PSF, or have it refined",
    Trouble.CUT_PSF: "the PSF is cut off in depth, so the haze from further away stays; use one with up to twice "
    "as many slices as the stack, and wide enough for their light",
    Trouble.THIN_STACK: "the stack has too few slices to restore in depth, so only the blur of the PSF's focal plane "
    "was removed",
    Trouble.MANY_OUTLIERS: "over 3% of the pixels are sharper than this PSF allows, and were left out. If they are "
    "real, use a narrower PSF, or turn outliers off",
    Trouble.NOISE_TOO_LOW: "the image holds far more noise than was stated or frozen, and the result amplifies it; "
    "leave the noise to be estimated",
    Trouble.NOT_PERIODIC: "the image's opposite borders do not join, so the result rings there; use the open boundary",
    Trouble.PSF_TOO_WIDE: "the image has finer detail than this PSF could have passed, so the PSF is probably too "
    "wide; that detail is left as it is. Try a narrower PSF, or state the noise",
    Trouble.SWAMPED: "the blur has zeros, or nearly, so its plain inverse is mostly noise; use an alpha above 0",
    Trouble.TOO_LARGE: "some values are too large to compute with, and are left as they are; mask or rescale them",
    Trouble.NOT_FINITE: "the restoration diverged, so the image is left as it is; check the PSF, or try another method",
}
