"""Read DeltaVision files."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path

import mrc

from .arrays import RawArray
from .channels import TRANSMITTED, objective_named, positive
from .picture import Contents, Picture
from .units import add_time_step

_HEADER_BYTES = 1024  # an extended header follows it, and then the pixels


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open a DeltaVision file, which holds one widefield image."""
    with mrc.DVFile(path) as file:
        header = file.hdr
        lens = objective_named(file.lens or "")
        sizes = {axis: length for axis, length in file.sizes.items() if length > 1 or axis in "YX"}
        values = RawArray(path, _HEADER_BYTES + header.ext_hdr_len, tuple(sizes.values()), file.dtype).checked()
        picture = Picture(values, "".join(sizes), format="dv", extras=["acquisition settings"])
        picture.spacing = {axis: (size, "µm") for axis, size in zip("XYZ", file.voxel_size) if positive(size)}
        if "T" in sizes and file.ext_hdr:
            frames_in_a_step = prod(list(sizes.values())[picture.axes.index("T") + 1 : -2])
            frames = (file.ext_hdr.frame(step * frames_in_a_step) for step in range(sizes["T"]))
            add_time_step(picture, [frame.timeStampSeconds for frame in frames])
    for number in range(1, header.nc + 1):
        wavelength = getattr(header, f"wave{number}", 0)
        kind = TRANSMITTED if wavelength < 0 else "widefield"  # the polariser's place in the filter wheel has no colour
        picture.channels.append(lens._replace(kind=kind, wavelength=positive(wavelength)))
    with path.open("rb") as file:
        if b"DECON" in file.read(_HEADER_BYTES).upper():
            picture.notes.append("its header says that it is already deconvolved")
    yield Contents([picture])
