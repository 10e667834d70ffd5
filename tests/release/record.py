"""Store what the importable gpudeconv gives: ``python -m tests.release.record``, with a release on the path.

`outputs.npz` and `batch.zip` beside this file come from the release 1be70c9.
"""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from gpudeconv.cli import main

from ..scenes import LOPSIDED, observe
from .cases import CASES, METHODS, sampled

HERE = Path(__file__).resolve().parent
RUNS = {
    "formats": ["in"],
    "flags": ["in/a.npy", "--noise-std", "2", "--gain", "1.5", "--saturation", "inf", "--boundary", "reflect",
              "--axes", "YX", "--dtype", "uint16", "--freeze", "--strength", "2", "--scene", "natural"],
    **{method: ["in/a.npy", "--method", method] for method in METHODS},
}  # fmt: skip


def arguments_of(run):
    return ["restore", *RUNS[run], "--psf", "box:2", "-o", f"out/{run}/"]


def date_the_inputs():
    """A record holds its input's time, which an archive does not keep."""
    for path in Path("in").rglob("*"):
        os.utime(path, ns=(0, 10**18))


def write_the_inputs():
    import zarr
    from astropy.io import fits

    plane = observe((12, 16), LOPSIDED, 2)[0].clip(0, 255).astype(np.uint8)
    Path("in").mkdir()
    np.save("in/a.npy", plane)
    for name in ("in/a.png", "in/a.jpg", "in/a.tif"):
        Image.fromarray(plane).save(name)
    tifffile.imwrite("in/a.ome.tif", plane, metadata={"axes": "YX"})
    tifffile.imwrite("in/imagej.tif", plane, imagej=True)
    tifffile.imwrite("in/geo.tif", plane, extratags=[(33550, "d", 3, (1, 1, 0)), (33922, "d", 6, (0,) * 6)])
    fits.writeto("in/a.fits", plane)
    zarr.save_array("in/a.zarr", plane)
    zarr.save_array("in/old.zarr", plane, zarr_format=2)


if __name__ == "__main__":
    stored = {}
    for name, make in CASES.items():
        result = make().run()
        stored |= {name: sampled(result.image), f"{name} figures": [np.mean(result.noise_std), result.iterations]}
    np.savez_compressed(HERE / "outputs.npz", **stored)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_the_inputs()
        date_the_inputs()
        assert not any(main(arguments_of(run)) for run in RUNS)
        shutil.make_archive(str(HERE / "batch"), "zip")
