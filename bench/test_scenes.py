"""What each kind of image costs, beside a clean photograph and the peers in the same run: ``pytest bench -k scenes``.

The backend is the default one, so with a GPU these time that.
"""

import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import tifffile
from PIL import Image

from gpudeconv.model.psfs import resized

from . import cases
from .conftest import median_seconds, seconds_of
from .peers import diplib, scikit_image_lucy

PLANE = 1000, 1400
STACK = 24, 200, 200
ITERATIONS = 30


def without_its_psf(job):
    return job._replace(psf=None)


def by(method, job, **options):
    return job._replace(options={"method": method, **options})


JOBS = {
    "a clean photograph": lambda: cases.photograph(PLANE),
    "with hot pixels": lambda: cases.with_hot_pixels(PLANE),
    "a colour picture": lambda: cases.camera_picture(PLANE),
    "with clipped highlights": lambda: cases.camera_picture(PLANE, exposure=2),
    "a colour picture, with no PSF": lambda: without_its_psf(cases.camera_picture(PLANE)),
    "a sky": lambda: cases.sky(PLANE),
    "a sky, under a field": lambda: cases.sky_under_a_field(PLANE),
    "a sky, with no PSF": lambda: without_its_psf(cases.sky(PLANE)),
    "spectra": lambda: cases.spectra((500, 2000)),
    "a widefield stack": lambda: cases.stack(STACK),
    "the stack, by em": lambda: by("em", cases.stack(STACK)),
    "the stack, by forward": lambda: by("forward", cases.stack(STACK)),
    "the photograph, by em with db4": lambda: by("em", cases.photograph(PLANE), wavelet="db4"),
    "the photograph, by igmm": lambda: by("igmm", cases.photograph(PLANE)),
}
LUCY = {"scikit-image": scikit_image_lucy, "DIPlib": diplib("RichardsonLucy", nIterations=None)}


@pytest.fixture(scope="module")
def photograph_seconds():
    """A function that times a clean photograph, for as many values as another job has."""
    job = cases.photograph(PLANE)
    return lambda values: median_seconds(job.run, 1) * values / job.image.size


@pytest.mark.parametrize("name", list(JOBS)[1:])
def test_against_a_photograph(in_turn, ratio, photograph_seconds, name):
    job = JOBS[name]()
    ratio(f"{name}: times a photograph's cost", in_turn(job.run, partial(photograph_seconds, job.image.size), 3))


@pytest.mark.parametrize("peer", LUCY)
@pytest.mark.parametrize("name", ["a clean photograph", "a colour picture", "a sky", "a widefield stack"])
def test_against_richardson_lucy(in_turn, ratio, name, peer):
    job = JOBS[name]()
    channels = np.moveaxis(job.image, -1, 0) if "channel_axis" in job.options else job.image[None]
    channels = np.ascontiguousarray(channels, np.float32)

    # DIPlib takes no PSF that is larger than the image, so the peers get its middle.
    psf = np.float32(resized(job.psf, tuple(map(min, job.psf.shape, channels.shape[1:]))))

    def theirs():
        return sum(seconds_of(LUCY[peer], channel, psf, ITERATIONS) for channel in channels)

    ratio(f"{name}: times as fast as {ITERATIONS} iterations in {peer}", 1 / in_turn(job.run, theirs, 1))


@pytest.mark.parametrize(("count", "shape", "suffix"), [(4, PLANE, "png"), (200, (250, 250), "tif")])
def test_a_folder(in_turn, ratio, photograph_seconds, tmp_path, count, shape, suffix):
    """The whole process. The PNGs are in colour, and the TIFFs in 16-bit grey."""
    (tmp_path / "in").mkdir()
    image = cases.camera_picture(shape).image if suffix == "png" else np.uint16(16 * cases.photograph(shape).image)
    for number in range(count):
        path = tmp_path / f"in/{number}.{suffix}"
        if suffix == "png":
            Image.fromarray(image).save(path)
        else:
            tifffile.imwrite(path, image)

    def restore():
        shutil.rmtree(tmp_path / "out", ignore_errors=True)  # or the files would be skipped as finished
        command = sys.executable, "-m", "gpudeconv", "restore", "in", "-o", "out", "--psf", "gaussian:1.6"
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    times = in_turn(restore, partial(photograph_seconds, count * image.size), 1)
    ratio(f"the command on {count} {suffix} files: times a photograph's cost", times)
