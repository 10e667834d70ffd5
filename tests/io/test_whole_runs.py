"""What the command does around its files: public samples, odd names, changed inputs, signals and limits."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

from gpudeconv.execution import driver

from .samples import GREY

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's file names and signals")


def test_every_public_sample_restores(command, data):
    for package in ("astropy", "rasterio"):
        pytest.importorskip(package)
    folders = data / "formats", data / "satellite"
    done = command("restore", *folders, "--psf", "gaussian:0.8", "-o", "out", "--json", "--method", "wiener")
    results = [json.loads(line) for line in done.out.splitlines()]
    failures = {Path(result["input"]).name: result["error"] for result in results if result["error"]}
    assert failures == {"blank.fits": "it has no valid pixel"}
    assert len(os.listdir("out")) == len(results) - len(failures) > 30


def test_an_input_that_changes_gives_no_output(command, monkeypatch):
    real_restore = driver.Driver.restore

    def restore_and_touch_the_input(*arguments):
        outcomes = real_restore(*arguments)
        os.utime("a.npy", (2e9, 2e9))
        return outcomes

    np.save("a.npy", GREY)
    monkeypatch.setattr(driver.Driver, "restore", restore_and_touch_the_input)
    done = command("restore", "a.npy", "--psf", "box:3", "-o", "out/")
    assert done.code == 1
    assert "changed while" in done.err
    assert os.listdir("out") == []


@linux_only
def test_odd_names_and_the_right_blame(command, restore):
    Path("in").mkdir()
    for name in ("a" * 251 + ".tif", "new\nline [1] *.tif", os.fsdecode(b"\xff\xfe.tif"), "-dash.tif"):
        tifffile.imwrite(f"in/{name}", GREY)
    done = restore("in", "out/", "--json")
    assert [json.loads(line)["status"] for line in done.out.splitlines()] == ["restored"] * 4
    assert sorted(os.listdir("out")) == sorted(os.listdir("in"))

    Path("file").touch()
    done = command("restore", "in/-dash.tif", "--psf", "box:3", "-o", "file/under/b.tif")
    assert "cannot write file/under/b.tif" in done.err


@linux_only
def test_sigterm_leaves_no_partial_output(tmp_path):
    np.save(tmp_path / "long.npy", np.tile(GREY, (300, 2, 2)))
    output = tmp_path / "cut"
    call = "restore", "long.npy", "--psf", "box:3", "--backend", "numpy", "-o", "cut/"
    process = subprocess.Popen([sys.executable, "-m", "gpudeconv", *call], cwd=tmp_path, stderr=subprocess.DEVNULL)
    while process.poll() is None and not list(output.glob(".*")):
        time.sleep(0.01)
    process.send_signal(signal.SIGTERM)
    assert process.wait(120) == 128 + signal.SIGTERM
    assert os.listdir(output) == []


def test_an_unwritable_kernel_cache_is_named_once():
    code = """if True:
        import numba.core.caching
        numba.core.caching.CacheImpl._locator_classes = []
        import gpudeconv.backends.cpu.backend"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stderr
    assert said.count("NUMBA_CACHE_DIR") == 1


@pytest.mark.parametrize("model", ["gaussian:1500", "airy:900", "widefield:1.4,520,2,5", "box:9000"])
def test_a_huge_model_is_refused_at_once(command, model):
    assert "67,108,864" in command("psf", model).err
