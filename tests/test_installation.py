"""Each way of installing gives a command that runs outside the checkout, with its kernels."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def run(*command, cwd=None):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    for name in ("gpudeconv", "kernels"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "test"]):
        run(*git, *step, cwd=folder)
    return folder


@pytest.mark.skipif(sys.platform == "win32" or not shutil.which("git"), reason="needs git and a POSIX layout")
@pytest.mark.parametrize("way", ["wheel", "editable", "git"])
def test_an_install_runs_elsewhere(checkout, tmp_path, way):
    venv.create(tmp_path / "env")
    python = tmp_path / "env/bin/python"
    # The dependencies are borrowed, to save installing them three times. A path file does not bring in the path
    # files of the folder it names, so the checkout that is under test stays out of sight.
    (next(tmp_path.glob("env/lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    pip, offline = (python, "-m", "pip"), ("-q", "--no-deps", "--no-build-isolation", "--no-index")
    if way == "wheel":
        run(*pip, "wheel", *offline, "-w", tmp_path, checkout)
    source = {"wheel": list(tmp_path.glob("*.whl")), "editable": ["-e", checkout], "git": [f"git+file://{checkout}"]}
    run(*pip, "install", *offline, "--ignore-installed", *source[way])
    code = "from gpudeconv.backends.cuda.sources import *; print(kernel_folder(), *map(source_of, kernel_files()))"
    printed = run(python, "-c", code, cwd=tmp_path)
    assert printed.startswith(str((checkout if way == "editable" else tmp_path).resolve()))
    assert "__global__ void data_step" in printed
    assert "PSNR" in run(tmp_path / "env/bin/gpudeconv", "demo", "--backend", "numpy", cwd=tmp_path)
    assert (tmp_path / "gpudeconv-demo.png").stat().st_size > 10_000


def extras_in(text):
    return [set(names.split(",")) for names in re.findall(r"\[(fits,[\w,]+|torch,[\w,]+)\]", text)]


def test_both_docker_images_have_every_extra_but_pytorch():
    [everything] = extras_in(PROJECT["optional-dependencies"]["all"][0])
    assert extras_in((ROOT / "Dockerfile").read_text("utf-8")) == [everything - {"torch"}] * 2


def test_the_constraints_pin_all_that_the_tests_install():
    def names(requirements):
        return {re.match(r"[\w.-]+", line)[0].lower().replace("_", "-") for line in requirements}

    extras = PROJECT["optional-dependencies"]
    [installed] = extras_in(extras["all"][0])
    wanted = names(PROJECT["dependencies"]).union(*(names(extras[extra]) for extra in (*installed, "napari", "test")))
    pins = re.findall(r"^\S+==\S+$", (ROOT / "constraints.txt").read_text("utf-8"), re.MULTILINE)
    assert wanted - names(pins) == {"gpudeconv", "cuda-toolkit"}  # the second has its series in pyproject.toml
