"""Run the examples in a page of the manual."""

import doctest
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpudeconv as gd
from gpudeconv.cli import throughput

from .scenes import observe, sky

ROOT = Path(__file__).parents[1]


def run_examples(text):
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, {"__name__": "__main__"})


def run_doctests(text):
    examples = doctest.DocTestParser().get_doctest(text.replace("```", ""), {**vars(gd.psf)}, "api", None, 0)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.failed == 0 < outcome.attempted


def commands_in(text):
    blocks = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    return [shlex.split(line, comments=True) for line in re.findall(r"^gpudeconv (.+)", "".join(blocks), re.MULTILINE)]


def run_commands(text, command, monkeypatch):
    """Benchmarks run once, on tiny images."""
    monkeypatch.setattr(throughput, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(throughput, "aerial_case", lambda shape, real=throughput.aerial_case: real((16,) * len(shape)))
    if commands := commands_in(text):
        write_the_files_that_the_manual_names()
    for arguments in commands:
        done = command(*arguments)
        assert done.code == 0, (arguments, done.err)


def write_the_files_that_the_manual_names():
    fits = pytest.importorskip("astropy.io.fits")
    plane = observe((48, 48), gd.psf.gaussian(3))[0].clip(0, 255).astype(np.uint8)
    for folder in ("scans", "burst", "night"):
        Path(folder).mkdir()
    for name in ("shaken.png", "photo.jpg", "scans/1.png", "scans/2.tif", "burst/1.png", "burst/2.png"):
        Image.fromarray(plane).save(name)
    np.save("kernel.npy", gd.psf.motion(5))
    tifffile.imwrite("scene.tif", np.stack([plane] * 3, -1), photometric="rgb")
    stack = np.random.default_rng(0).poisson(observe((8, 24, 24), gd.psf.gaussian(2, ndim=3))[0])
    for name in ("stack", "front", "side"):
        tifffile.imwrite(f"{name}.ome.tif", np.uint16(stack), metadata={"axes": "ZYX"})
    tifffile.imwrite("bead.tif", np.float32(100 + 1e5 * gd.psf.gaussian(1.2, 21, ndim=3)))
    for name in ("field", "night/1", "night/2"):
        fits.writeto(f"{name}.fits", sky(96, 20))
    y, x = np.mgrid[-24:24, -24:24]
    tifffile.imwrite("target.tif", np.float32(np.tanh(x + 0.1 * y)))
    fits.writeto("star.fits", gd.psf.gaussian(5, 61))
