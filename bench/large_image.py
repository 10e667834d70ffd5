"""Peak memory of the command on a 16384² uint16 TIFF, on Linux: ``python -m bench.large_image``. Needs 2 GB of disk."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pywt
import tifffile
from scipy import ndimage

SIDE, PIECE = 16384, 1024


def pieces():
    scene = np.pad(pywt.data.aero(), (0, PIECE - 512), "symmetric") * 200.0 + 2000
    blurred, random = ndimage.gaussian_filter(scene, 1.6), np.random.default_rng(0)
    for _ in range((SIDE // PIECE) ** 2):
        yield (blurred + 400 * random.standard_normal(blurred.shape, np.float32)).astype(np.uint16)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.tif"), Path(folder, "out.tif")
        tifffile.imwrite(source, pieces(), shape=(SIDE, SIDE), dtype=np.uint16, tile=(PIECE, PIECE))
        arguments = ["restore", source, "--psf", "gaussian:1.6", "-o", target, "--max-memory", "1GiB", *sys.argv[1:]]
        started = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen([sys.executable, "-m", "gpudeconv", *arguments]).pid, 0)
        print(f"exit status {status}, peak {usage.ru_maxrss / 2**20:.2f} GiB, {time.perf_counter() - started:.0f} s")
