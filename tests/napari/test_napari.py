import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from PIL import Image


@pytest.mark.skipif(not (find_spec("napari") and shutil.which("xvfb-run")), reason="needs napari, and Xvfb with OpenGL")
def test_a_session_in_a_real_viewer(tmp_path):
    home = {name: str(tmp_path) for name in ("XDG_CONFIG_HOME", "XDG_CACHE_HOME")}
    call = (
        "xvfb-run",
        "-a",
        "-s",
        "-screen 0 1280x800x24",
        sys.executable,
        "-m",
        "tests.napari.session",
        tmp_path / "a.png",
    )
    done = subprocess.run(
        call, cwd=Path(__file__).parents[2], env=os.environ | home, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert np.asarray(Image.open(tmp_path / "a.png").convert("L")).std() > 30
