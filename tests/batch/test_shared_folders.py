"""Runs that share a folder, resume each other's work, or meet what earlier ones left."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpudeconv as gd
from gpudeconv.batch import files, jobs, records
from gpudeconv.batch.slice_order import in_order
from gpudeconv.io import atomic
from gpudeconv.io.picture import FileError
from gpudeconv.options import Options

from ..io.samples import GREY, PSF

WRITER = """import sys, pathlib
from gpudeconv.io.atomic import replacing
with replacing(pathlib.Path(sys.argv[1])) as partial:
    partial.write_text("half")
    print(flush=True)
    input()"""


def test_only_a_dead_writers_files_are_removed(tmp_path):
    with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path / "a.npy"], stdin=-1, stdout=-1) as writer:
        writer.stdout.readline()
        atomic.remove_abandoned(tmp_path)
        assert len(list(tmp_path.iterdir())) == 2
        writer.kill()
    atomic.remove_abandoned(tmp_path)
    assert not list(tmp_path.iterdir())


def test_another_hosts_files_stay_for_a_day(tmp_path):
    """Its lock may not be seen from here. Nor has an earlier version's file any."""
    names = [f".gpudeconv-part-{'0' * 32}{end}" for end in (".lock", "-a.npy")] + [".gpudeconv-part-1-abc-b.npy"]
    for name in names:
        (tmp_path / name).touch()
    atomic.remove_abandoned(tmp_path)
    assert len(list(tmp_path.iterdir())) == 3
    for name in names:
        os.utime(tmp_path / name, (time.time() - 90_000,) * 2)
    atomic.remove_abandoned(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_store_that_was_swept_away_under_its_writer_does_not_appear(tmp_path):
    with pytest.raises(FileError, match="deleted during the run"), atomic.replacing(tmp_path / "a.zarr") as partial:
        next(tmp_path.glob("*.lock")).unlink()
        partial.mkdir()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("target", ["b.npy", "b.zarr"])
@pytest.mark.parametrize(("others_psf", "status"), [("gaussian:1.0", "skipped"), ("box:3", "failed")])
def test_an_output_that_appears_meanwhile_is_kept(command, restore, monkeypatch, target, others_psf, status):
    pytest.importorskip("zarr")
    np.save("a.npy", GREY)
    restore("a.npy", f"other/{target}", psf=others_psf)
    before = records.Disk().record_in(Path("other", target))
    finish = files.Batch._finish
    monkeypatch.setattr(files.Batch, "_finish", lambda *given: (finish(*given), Path("other", target).rename(target)))
    done = command("restore", "a.npy", "--psf", "gaussian:1.0", "-o", target, "--json")
    assert json.loads(done.out)["status"] == status
    assert records.Disk().record_in(Path(target)) == before


def test_a_psf_that_was_rounded_otherwise_is_the_same_and_a_changed_one_is_not():
    def record_of(psf):
        return records.record_for({}, records.parameters_of(Options.checked([psf], target_psf=psf)))

    assert records.is_same_result(record_of(np.nextafter(PSF, 1)), record_of(PSF))
    assert not records.is_same_result(record_of(gd.psf.gaussian(1.0001, 9)), record_of(PSF))
    assert not records.is_same_result(record_of(gd.psf.motion(5, 30)[::-1]), record_of(gd.psf.motion(5, 30)))


def test_overwrite_does_again_what_another_version_finished(restore, monkeypatch):
    np.save("a.npy", GREY)
    with monkeypatch.context() as patch:
        patch.setattr(records, "__version__", "0.0.1")
        restore("a.npy", "b.npy")
    assert "1 skipped" in restore("a.npy", "b.npy").err
    assert "skipped" not in restore("a.npy", "b.npy", "--overwrite").err
    assert "1 skipped" in restore("a.npy", "b.npy", "--overwrite").err


def test_outputs_beside_their_inputs_resume_and_results_are_known_as_such(restore):
    Path("scans").mkdir()
    np.save("scans/a.npy", GREY)
    call = "scans", "scans", "--format", "tif", "--uncertainty", "--draws", "2"
    restore(*call)
    assert "0 restored, 1 skipped" in restore(*call).err
    assert "already a result" in restore("scans/a.tif", "b.tif").err


def test_each_link_gets_an_output_and_a_closed_folder_stops_nothing(command, monkeypatch):
    Path("scans/closed").mkdir(parents=True)
    np.save("content.npy", GREY)
    for name in "ab":
        Path(f"scans/{name}.npy").symlink_to("../content.npy")
    monkeypatch.setattr(jobs, "_can_list", lambda folder: folder.name != "closed")  # a superuser may read any
    done = command("restore", "scans", "scans/../scans/a.npy", "--psf", "box:3", "-o", "out/")
    assert (done.code, sorted(os.listdir("out"))) == (1, ["a.npy", "b.npy"])
    assert "closed: this folder cannot be read" in done.err


@pytest.mark.parametrize(
    "names",
    [
        "z-10um z-2um z0um z+1um z10um",
        "z0 z0.25 z0.5 z1 z1.25",
        "z0.25 z0.5 z1.25",
        "z0,25 z0,5 z1,0",
        "img-1 img-2 img-10",
        "2027-01-02_z-1.5 2027-01-02_z-0.5 2027-01-02_z0.5",
        "s1.8 s1.9 s1.10 s1.11",
        "t_1798761600000000001 t_1798761600000000002",
    ],
)
def test_slices_follow_the_numbers_in_their_names(names):
    paths = [Path(f"{name}.tif") for name in names.split()]
    assert in_order(paths[::-1]) == paths


def test_outputs_of_a_format_that_is_only_read_resume_beside_it(restore):
    Path("photos").mkdir()
    for name in ("a.bmp", "b.bmp", "b.webp"):
        Image.fromarray(np.uint8(GREY)).save(f"photos/{name}")
    restore("photos", "photos")
    assert "0 restored, 3 skipped" in restore("photos", "photos").err
