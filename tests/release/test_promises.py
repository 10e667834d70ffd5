"""A program that follows the latest release's manual keeps working, and what any release stored is still understood."""

import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from gpudeconv.methods import METHODS
from gpudeconv.methods.base import option

from .. import manual

RELEASE = "ad9692c"
USER_PAGES = (
    "README.md",
    *(f"docs/{name}.md" for name in ("auto", "benchmarks", "command-line", "formats", "interface", "large-images")),
    *(f"docs/{name}.md" for name in ("methods", "papers", "psfs", "real-images", "recipes", "scikit-image")),
)

_BOX = "--psf", "box:2"
_FLAGS = "--noise-std 2 --gain 1.5 --saturation inf --boundary reflect --axes YX --dtype uint16 --freeze --strength 2"
# Each archive has the inputs in/ and the outputs out/RUN/ that the release with this commit made of them.
BATCHES = {
    "1be70c9": {
        "formats": ["in", *_BOX],
        "flags": ["in/a.npy", *_BOX, *_FLAGS.split(), "--scene", "natural"],
        **{method: ["in/a.npy", *_BOX, "--method", method] for method in METHODS},
    },
    "ad9692c": {
        "auto": ["in/a.npy", *_BOX],
        "found": ["in/a.npy"],
        "igmm": ["in/a.npy", *_BOX, "--method", "igmm"],
        "quick igmm": ["in/a.npy", *_BOX, "--method", "igmm"],  # then with --accelerate
        "longer igmm": ["in/a.npy", *_BOX, "--method", "igmm", "--cg-iterations", "16"],
        "no outliers": ["in/a.npy", *_BOX, "--no-outliers", "--gamma=2.2", "--refine-psf", "--target-psf=gaussian:0.5"],
    },
}


def as_released(page):
    if shutil.which("git"):
        done = subprocess.run(["git", "show", f"{RELEASE}:{page}"], cwd=manual.ROOT, capture_output=True)
        if done.returncode == 0:
            return done.stdout.decode("utf-8")
    pytest.skip(f"the release's manual needs a clone that has the commit {RELEASE}")


@pytest.mark.parametrize("page", USER_PAGES)
def test_the_releases_manual_still_runs(page, command, monkeypatch):
    text = as_released(page)
    manual.run_examples(text)
    manual.run_commands(text, command, monkeypatch)


def test_the_releases_api_reference_still_runs():
    manual.run_doctests(as_released("docs/api.md"))


def unpack(release):
    shutil.unpack_archive(Path(__file__).with_name(f"batch-{release}.zip"))
    for path in Path("in").rglob("*"):  # a record holds its input's time, which an archive does not keep
        os.utime(path, ns=(0, 10**18))


def statuses_of(command, release, run, *flags):
    done = command("restore", *BATCHES[release][run], "-o", f"out/{run}/", "--json", *flags)
    return {json.loads(line)["status"] for line in done.out.splitlines()}


@pytest.mark.parametrize(("release", "run"), [(release, run) for release, runs in BATCHES.items() for run in runs])
def test_what_a_release_finished_is_skipped(command, release, run):
    unpack(release)
    assert statuses_of(command, release, run) == {"skipped"}
    assert statuses_of(command, release, run, "--saturation", 250) == {"failed"}


def test_an_option_that_is_added_later_counts_only_when_it_is_used(command, monkeypatch):
    @dataclass(frozen=True)
    class Later(METHODS["auto"]):
        polish: int = option(3, int, "an option that the release did not have")

    monkeypatch.setitem(METHODS, "auto", Later)
    unpack("1be70c9")
    assert statuses_of(command, "1be70c9", "formats") == {"skipped"}
    assert statuses_of(command, "1be70c9", "formats", "--polish", 4) == {"failed"}
