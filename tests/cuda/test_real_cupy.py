"""The real CuPy over the mock runtime, in the installed version and in the oldest one that we support."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from . import emulator

ROOT = Path(__file__).parents[2]


def findings_of(version, build_folder):
    environment = dict(os.environ)
    if version == "oldest":
        folder = ROOT / os.environ.get("GPUDECONV_TEST_OLDEST_CUPY", "absent")
        if not folder.is_dir():
            pytest.skip("GPUDECONV_TEST_OLDEST_CUPY names no folder with CuPy 14.2; make test installs one")
        environment["PYTHONPATH"] = str(folder)
    emulator.build("fibres", build_folder)
    command = [sys.executable, "-m", "tests.cuda.real_cupy", str(build_folder)]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("version", ["installed", "oldest"])
def test_the_real_cupy_does_what_the_stand_in_does(version, build_folder):
    pytest.importorskip("cupy", reason="the mock runtime needs CuPy")
    found = findings_of(version, build_folder)
    assert version == "installed" or found["version"].startswith("14.2.")
    assert (found["faults"], found["cuBLAS"], found["on device 0"], set(found["left"].values())) == ([], [], 0, {0})
    for name, case in found["cases"].items():
        real, modelled = case["real"], case["stand-in"]
        assert case["same"], name
        for key in ("graph launches", "uploads", "bytes uploaded", "downloads", "launches"):
            assert real[key] == modelled[key], (name, key)
        assert real["waits"] == modelled["host reads"], name
        assert real["replayed"] > 10 * real["launches"], name
    assert found["most reduced by a block"] == [0, 1 << 20]  # by our reductions, and by CuPy's own
    full_card = found["faults after a full card"]
    assert full_card["as it is"] == []
    assert ["gone back to the driver" in fault for fault in full_card["if blocks were not kept"]] == [True]
