"""The commands: wrong calls, batches that fail or are killed, the report, and the small commands."""

import json
import os
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpudeconv as gd
from gpudeconv.backends.cpu.backend import NumbaBackend

from ..scenes import LOPSIDED, observe

IMAGE = observe((48, 56), LOPSIDED, 2)[0]
NAMES = ["a.npy", "deep/b.npy", "deep/er/c d.npy"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits or terminals")


@pytest.fixture
def folder(command):
    for number, name in enumerate(NAMES):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        np.save(Path("in", name), IMAGE * (number + 1))
    Path("in/notes.txt").write_text("not an image")


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("*") if path.is_file())


def statuses(done):
    return [json.loads(line)["status"] for line in done.out.splitlines()]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("in --psf box:3", "required"),
        ("in --psf blob:3 -o out", "gaussian"),
        ("in --psf gaussian:wide -o out", "the form is gaussian:std"),
        ("in --psf missing.npy -o out", "no file"),
        ("in --psf in/notes.txt -o out", "no row of numbers"),
        ("in --psf box:3 -o out.tif", "must name a folder"),
        ("in/a.npy --psf box:3 -o out.bmp", "no known format"),
        ("in --psf box:3 -o in --overwrite", "also an input"),
        ("in/a.npy --psf in/deep/b.npy -o in/deep/b.npy --overwrite --method magic", "invalid choice"),
        ("in/a.npy --psf box:3 -o in/deep/../a.npy --overwrite", "also an input"),
        ("in/*.png --psf box:3 -o out", "no image was found"),
        ("in --psf box:3 -o out --method wiener --levels 3", "unknown option"),
        ("in --psf box:3 -o out --max-memory much", "2GiB"),
        ("in --psf box:3 -o out --axes YY", "at most once"),
        ("in --psf box:3 -o out --noise-std -1", "noise_std"),
        ("in --psf box:3 -o out --report in/a.npy", ".html"),
    ],
)
def test_a_wrong_call_gets_one_line_and_changes_nothing(command, folder, arguments, words):
    before = files_in(".")
    done = command("restore", *arguments.split())
    assert (done.code, done.err.count("\n"), done.out, files_in(".")) == (2, 1, "", before)
    assert words in done.err


def test_two_inputs_for_one_output_are_refused(command, folder):
    tifffile.imwrite("in/a.tif", IMAGE)
    done = command("restore", "in", "--psf", "box:3", "-o", "out", "--format", "tif")
    assert (done.code, Path("out").exists()) == (2, False)
    assert "would both be written" in done.err


@pytest.mark.parametrize("given", ["in", "in/**/*.npy"])
def test_a_folder_keeps_its_structure_and_a_second_run_skips(restore, folder, given):
    first = restore(given, "in/out", "--json")
    assert (files_in("in/out"), statuses(first)) == (NAMES, ["restored"] * 3)
    assert statuses(restore(given, "in/out", "--json")) == ["skipped"] * 3


def test_only_what_changed_is_redone_and_only_with_leave(command, restore, folder):
    restore("in", "out")
    kept = Path("out/a.npy").read_bytes()
    np.save("in/a.npy", IMAGE[::-1])
    refused = command("restore", "in", "--psf", "gaussian:1.0", "-o", "out", "--json")
    assert (refused.code, statuses(refused), Path("out/a.npy").read_bytes()) == (
        1,
        ["failed", "skipped", "skipped"],
        kept,
    )
    assert "--overwrite" in refused.err
    assert statuses(restore("in", "out", "--json", "--overwrite")) == ["restored", "skipped", "skipped"]
    for change in (["--strength", 2], ["--strength", 2, "--dtype", "float64"]):
        assert statuses(restore("in", "out", "--json", "--overwrite", *change)) == ["restored"] * 3


def test_a_record_of_format_1_is_still_understood(restore):
    np.save("a.npy", IMAGE)
    np.save("psf.npy", np.ones((2, 2)))
    os.utime("a.npy", ns=(0, 10**18))
    record = (
        '{"format": 1, "gpudeconv": "0.1.0", "method": "wiener", '
        '"parameters": {"noise_std": "fit", "boundary": "open", "saturation": null, '
        '"psf": [{"shape": [2, 2], "sha256": "c914e8188e43fff1c96e25283e15b252"}], '
        '"strength": 1.0, "axes": null, "dtype": null, "frozen_from": null}, '
        '"input": {"name": "a.npy", "bytes": 10880, "modified_ns": 1000000000000000000}}'
    )
    Path("out.npy").write_bytes(Path("a.npy").read_bytes() + b"\ngpudeconv " + record.encode())
    assert statuses(restore("a.npy", "out.npy", "--method", "wiener", "--json", psf="psf.npy")) == ["skipped"]


def test_bad_files_are_named_and_the_rest_go_on(command, folder):
    Path("in/broken\x1b.png").write_bytes(b"nonsense")
    Path("in/cut.npy").write_bytes(Path("in/a.npy").read_bytes()[:500])
    np.save("in/void.npy", np.full((9, 9), np.nan))
    done = command("restore", "in", "gone.tif", "--psf", "box:3", "-o", "out")
    assert (done.code, files_in("out")) == (1, NAMES)
    for words in (
        "broken\\x1b.png: it is not a PNG",
        "cut.npy: its header claims",
        "void.npy: it has no valid",
        "gone.tif: No such file",
    ):
        assert words in done.err


def test_freezing_shares_one_estimate(restore, folder):
    def noise(*flags):
        lines = restore("in", "out", "--json", "--overwrite", *flags).out.splitlines()
        return [json.loads(line)["noise_std"][0] for line in lines]

    free = noise()
    assert free[2] == pytest.approx(3 * free[0], rel=1e-3)
    assert noise("--freeze") == [free[0]] * 3
    assert noise("--freeze-from", "in/deep/b.npy") == [free[1]] * 3


def test_a_psf_for_each_channel(restore):
    stack = np.stack([IMAGE, IMAGE[::-1]])
    np.save("a.npy", stack)
    restore("a.npy", "out.npy", "--axes", "CYX", "--psf", "disk:2", psf="box:3")
    np.testing.assert_array_equal(
        np.load("out.npy"), gd.deconvolve(stack, [gd.psf.box(3), gd.psf.disk(2)], channel_axis=0)
    )


def started(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "gpudeconv", "restore", *arguments, "--backend", "numpy"], text=True, **options
    )


@posix_only
def test_a_killed_run_resumes(restore):
    Path("in").mkdir()
    np.save("in/0.npy", IMAGE)
    np.save("in/1.npy", np.tile(IMAGE, (16, 16)))
    process = started("in", "--psf", "gaussian:1.0", "-o", "out", "--tile", "256", stderr=subprocess.DEVNULL)
    while not (Path("out/0.npy").exists() and list(Path("out").glob(".*1.npy"))):
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(signal.SIGKILL)
    process.wait()
    assert not Path("out/1.npy").exists()
    assert statuses(restore("in", "out", "--json")) == ["skipped", "restored"]
    assert files_in("out") == ["0.npy", "1.npy"]


@posix_only
@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_a_full_disk_loses_nothing(command, suffix):
    import resource

    Image.fromarray(np.random.default_rng(0).integers(0, 255, (150, 150), np.uint8)).save("a.png")
    Path(target := f"out.{suffix}").write_text("precious")
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))  # noqa: E731
    process = started("a.png", "--psf", "box:3", "-o", target, "--overwrite", stderr=subprocess.PIPE, preexec_fn=limit)
    assert "File too large" in process.communicate()[1]
    assert (process.returncode, Path(target).read_text(), files_in(".")) == (1, "precious", ["a.png", target])


@posix_only
def test_progress_is_drawn_on_a_terminal_only(restore):
    import fcntl
    import termios

    np.save("a.npy", IMAGE)
    assert restore("a.npy", "quiet.npy", "--backend", "numpy").err == ""
    ours, theirs = os.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, np.array([24, 80, 0, 0], np.uint16).tobytes())
    assert started("a.npy", "--psf", "box:3", "-o", "out.npy", stderr=theirs).wait() == 0
    assert b"%|" in os.read(ours, 9999)
    os.close(ours)
    os.close(theirs)


def test_the_report_is_self_contained_and_keeps_names_as_text(command, folder):
    name = '<img src=x onerror="alert(1)">&amp;'
    np.save(f"in/{name}.npy", IMAGE)
    Path(f"in/{name}.png").write_text("broken")
    assert command("restore", "in", "--psf", "box:3", "-o", "out", "--report").code == 1
    page, images, text = HTMLParser(), [], []
    page.handle_starttag = lambda tag, attributes: images.extend(
        value for key, value in attributes if key in ("src", "href")
    )
    page.handle_data = text.append
    page.feed(Path("out/report.html").read_text("utf-8"))
    assert len(images) >= 12
    assert all(source.startswith("data:image/png") for source in images)
    assert {f"in/{name}.npy", f"in/{name}.png", "Failed: it is not a PNG"} <= set(text)


def test_demo(command):
    done = command("demo")
    before, after = (float(done.out.split()[place]) for place in (1, 4))
    assert after > before + 4
    assert Image.open("gpudeconv-demo.png").width > 1000
    assert command("demo", "--method", "wiener").code == 0
    Path("mine.png").write_text("precious")
    assert command("demo", "-o", "mine.png").code == 2


def test_doctor_passes_working_kernels_and_fails_broken_ones(command, monkeypatch):
    done = command("doctor")
    assert (done.code, "numba  ok" in done.out, "cupy" in done.out) == (0, True, True)
    monkeypatch.setattr(NumbaBackend, "multiply", lambda self, x, y: x * y * 1.001)
    done = command("doctor", "--backend", "numba")
    assert (done.code, "arithmetic is off" in done.out) == (1, True)
    monkeypatch.undo()
    monkeypatch.setattr(NumbaBackend, "_sent", lambda self, own: self.asarray(1.1 * own.values))
    done = command("doctor", "--backend", "numba")
    assert (done.code, "FAILED" in done.out, "em differs from NumPy's result" in done.out) == (1, True, True)


@pytest.mark.parametrize("name", ["psf.tif", "psf.npy", "psf.csv"])
def test_psf_makes_one_that_it_can_show_again(command, name):
    made = command("psf", "motion:9,angle=30", "-o", name)
    shown = command("psf", name, "--figure", "psf.png")
    assert (made.code, shown.code, shown.out) == (0, 0, made.out)
    assert Image.open("psf.png").width > 900
    assert command("psf", "box:3", "-o", name).code == 2


def test_psf_prepares_a_measured_one(command):
    np.save("star.npy", 50 + 1e4 * np.pad(gd.psf.gaussian(4), ((0, 9), (6, 0))))
    done = command("psf", "star.npy", "--psf-pixel-size", 0.3, "--image-pixel-size", 0.6, "-o", "psf.npy")
    assert "width at half maximum, in pixels: 4.8, 4.8" in done.out
    assert np.load("psf.npy").sum() == pytest.approx(1)
