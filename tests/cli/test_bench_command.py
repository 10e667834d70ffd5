"""What `gpudeconv bench` reports. How fast anything is, is never asserted."""

import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from gpudeconv.backends import backend_class
from gpudeconv.cli import batch_throughput, throughput

from ..cuda.costs import spent_by

QUICK = "bench", "--rounds", 1, "--method", "wiener"


@pytest.fixture(autouse=True)
def no_extra_rounds(monkeypatch):
    monkeypatch.setattr(throughput, "_LEAST_SECONDS", 0)


def test_json_has_a_result_for_each_method_and_size(command, backend):
    done = command(*QUICK, "cowpath", "--backend", backend, "--size", 16, "4x8x8", "--json")
    report = json.loads(done.out)
    assert (done.code, report["format"], list(report["hardware"]["backends"])) == (0, 1, [backend])
    cases = [(result["method"], result["shape"]) for result in report["results"]]
    assert cases == [("wiener", [16, 16]), ("cowpath", [16, 16]), ("wiener", [4, 8, 8])]
    for result in report["results"]:
        assert result["megapixels_per_second"] * result["seconds"] == pytest.approx(256e-6)
        assert result["peak_bytes"] >= 4 * 256
        assert min(value for name, value in result.items() if name.endswith("_seconds")) > 0


def test_the_table_names_the_hardware_and_the_plot_is_drawn(command):
    pytest.importorskip("matplotlib")
    done = command(*QUICK, "--backend", "numpy", "--size", 32, "24x40", "--plot", "speed.png")
    *_, headings, first, second = done.out.splitlines()
    assert "cores" in done.out and "MP/s" in headings
    assert [line.split()[:3] for line in (first, second)] == [["wiener", "numpy", size] for size in ("32x32", "24x40")]
    assert np.ptp(np.asarray(Image.open("speed.png"))) > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--size", "0"], "a size is"),
        (["--size", "2x2x2x2"], "a size is"),
        (["--size", "9000000"], "does not fit"),
        (["--rounds", "0"], "--rounds"),
        (["--plot", "a.svg"], ".png"),
        (["--method", "cowpath", "--size", "4x4x4"], "two axes"),
    ],
)
def test_a_wrong_call_gets_one_line(command, arguments, words):
    done = command("bench", "--backend", "numpy", *arguments)
    assert (done.code, done.err.count("\n"), words in done.err) == (2, 1, True)


def test_a_size_that_exhausts_memory_is_reported_and_the_rest_go_on(command, monkeypatch):
    def measure(backend, method, image, *rest, real=throughput.measure):
        if len(image) > 16:
            raise MemoryError("no room")
        return real(backend, method, image, *rest)

    monkeypatch.setattr(throughput, "measure", measure)
    done = command(*QUICK, "--backend", "numpy", "--size", 32, 16, "--json")
    assert done.code == 1
    assert [result["error"] for result in json.loads(done.out)["results"]] == ["out of memory: no room", None]


def test_every_reading_of_the_clock_follows_a_wait_for_the_device(monkeypatch):
    backend, events = backend_class("numpy")(np.float32), []
    monkeypatch.setattr(backend, "synchronise", lambda: events.append("wait"))
    monkeypatch.setattr(throughput, "perf_counter", lambda: events.append("clock") or len(events))
    throughput.measure(backend, "wiener", *throughput.aerial_case((16, 16))[:2], 2)
    assert events[:8] == ["wait", "clock"] * 4


def test_the_test_image_is_its_truth_blurred_with_the_stated_noise():
    observed, psf, truth = throughput.aerial_case((90, 1100))
    assert np.std((observed - ndimage.convolve(truth, psf))[6:-6, 6:-6]) == pytest.approx(throughput.NOISE, rel=0.02)


def test_batches_and_files_are_timed_on_request(command):
    report = json.loads(command(*QUICK, "--backend", "numba", "--size", 16, "--batch", 3, "--files", 2, "--json").out)
    assert [(own["kind"], own["count"]) for own in report["batches"]] == [("batch", 3), ("files", 2)]
    for result in report["batches"]:
        assert result["megapixels_per_second"] * result["seconds"] == pytest.approx(result["count"] * 256e-6)
    assert "2 files" in command(*QUICK, "--backend", "numba", "--size", "4x8x8", "--files", 2).out
    assert command(*QUICK, "--batch", 0).code == command(*QUICK, "--batch", 10**9).code == 2


def test_cucim_is_timed_beside_them_where_it_is_installed(command, emulated_cupy, monkeypatch):
    calls = []
    peer = SimpleNamespace(richardson_lucy=lambda image, psf, num_iter, clip: calls.append(num_iter) or image)
    monkeypatch.setitem(sys.modules, "cucim.skimage.restoration", peer)
    monkeypatch.setattr(batch_throughput, "find_spec", lambda name: peer)
    report = json.loads(command(*QUICK, "--backend", "cupy", "--size", 16, "--batch", 2, "--files", 1, "--json").out)
    assert [own["method"] for own in report["batches"]] == ["wiener", "cucim"] * 2
    assert calls == [30] * 3 * 3
    frames = np.ones((2, 16, 16), np.uint16)
    spent = spent_by(lambda: batch_throughput.array_seconds("cupy", "cucim", frames, np.ones((3, 3)), 1))
    assert spent["pageable bytes downloaded"] == 0 < spent["bytes downloaded"]


def test_files_are_fewer_where_they_would_write_too_much(command, monkeypatch):
    def written_by(*arguments, real=batch_throughput.file_seconds):
        frames, rounds = arguments[2], arguments[4]
        written.append(frames.nbytes + 4 * frames.size * (rounds + 2))
        return real(*arguments)

    written = []
    monkeypatch.setattr(batch_throughput, "MOST_WRITTEN", 200_000)
    monkeypatch.setattr(batch_throughput, "file_seconds", written_by)
    done = command(*QUICK, "em", "--backend", "numpy", "--size", 16, 32, "--files", 8, "--json")
    assert [result["count"] for result in json.loads(done.out)["batches"]] == [8, 8, 3, 3]
    assert sum(written) <= 200_000
    assert "fewer than 8 files" in done.err


def test_files_that_cannot_be_written_are_refused_before_anything_is_timed(command, monkeypatch):
    done = command("bench", "--backend", "numpy", "--size", 8192, "--files", 1)
    assert (done.code, done.out, "would write over 4 GiB" in done.err) == (2, "", True)
    monkeypatch.setattr(batch_throughput.shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    done = command(*QUICK, "--backend", "numpy", "--size", 16, "--files", 2)
    assert (done.code, done.out, "set TMPDIR" in done.err) == (2, "", True)
