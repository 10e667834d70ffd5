"""What only a real GPU can prove. `python -m bench.on_gpu` runs these there, with every other test marked gpu.

Each also runs without one, so that the test itself is known to be right: small over the stand-in, or at its full size
on the CPU kernels or on CPU tensors.
"""

import os
import sys
import threading
from contextlib import nullcontext, suppress
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import signal

import gpudeconv as gd
from bench import cases
from bench.on_gpu.cases import shaken_picture
from gpudeconv.backends import backend_class
from gpudeconv.backends.calls import ToHost
from gpudeconv.backends.conformance import CHECKS, TOLERANCE, largest_error
from gpudeconv.cli.throughput import aerial_case
from gpudeconv.execution import choice

from ..conftest import GPU
from ..marks import BORDERS_NEED_NOT_JOIN
from ..scenes import LOPSIDED, isnr, observe, relative_error, sky
from . import runtime, stand_in

emulated_too = pytest.mark.parametrize("backend", ["emulated", GPU], indirect=True)
on_the_cpu_too = pytest.mark.parametrize("backend", ["numba", GPU], indirect=True)
FEW = {"iterations": 6, "tol": 1e-9}


def is_emulated():
    return sys.modules["cupy"] is stand_in.cupy


def size(on_a_gpu, in_emulation):
    return in_emulation if is_emulated() else on_a_gpu


def graphs():
    return sys.modules["gpudeconv.backends.cuda.graphs"]


def photograph(shape, seed=0):
    """In 16 bits."""
    return (1000 + 60 * observe(shape, LOPSIDED, 2, seed=seed)[0]).astype(np.uint16)


def assert_agrees(backend, image, psf, tolerance=1e-3, **options):
    """With NumPy, in three calls: plain, while capturing, and from graphs."""
    wanted = gd.deconvolve(image, psf, backend="numpy", **options)
    plan = gd.Deconvolver(psf, backend=backend, **options)
    for _ in range(3):
        assert np.std(plan.run(image).image - wanted) < tolerance * np.std(wanted)


# Graphs and streams


@emulated_too
@pytest.mark.parametrize(
    "options",
    [
        {"scene": "natural", "nonnegative": True},
        {"scene": "stars"},
        {"method": "wiener", "gamma": 2.2, "boundary": "periodic", "saturation": 16000},
        {"method": "em", "transform": "orthogonal", "levels": 2, **FEW},
        {"method": "boa", "update_noise": True, **FEW},
        {"method": "richardson_lucy", "background": 5.0, **FEW},
        {"method": "forward", "per_scale": True, "levels": 2},
        {"method": "cowpath", "prior": "generalised_gaussian", "levels": 1, "packets": "none"},
        {"method": "igmm", "spins": 2, "cg_iterations": 1, "iterations": 2},
    ],
    ids=lambda options: options.get("method") or options["scene"],
)
@BORDERS_NEED_NOT_JOIN
def test_replays_on_other_images_give_the_bits_of_a_plain_run(backend, monkeypatch, options):
    frame = (1000 + 60 * observe((300, 300), LOPSIDED, 2)[0][60:, 100:]).astype(np.uint16)
    frame = size(frame, frame[:16, :24])
    other = (frame * 0.9 + 300 + 9 * (frame % 7)).astype(np.uint16)
    plan, proven = gd.Deconvolver(LOPSIDED, backend=backend, **options), graphs().Graphs.proven
    first, second = plan.run(frame).image, plan.run(frame).image
    before = runtime.counts.copy()
    result = plan.run(other)
    spent = runtime.counts - before
    assert graphs().Graphs.proven >= proven + 3
    if is_emulated():
        assert spent["replayed launches"] > 3 * spent["launches"]
    np.testing.assert_array_equal(second, first)
    monkeypatch.setenv(graphs().SWITCH, "0")
    before = runtime.counts.copy()
    plain = gd.Deconvolver(LOPSIDED, backend=backend, **options).run(other)
    assert not (runtime.counts - before)["graphs"]
    np.testing.assert_array_equal(result.image, plain.image)
    assert (result.iterations, result.objective) == (plain.iterations, plain.objective)


@emulated_too
def test_three_cold_streams(backend, monkeypatch):
    """Each plans its FFTs while the others may be capturing."""
    shape = size((256, 300), (16, 20))
    monkeypatch.setattr(backend_class(backend), "group_pixels", lambda device: 1)
    batch = np.stack([photograph(shape, seed) for seed in range(size(24, 4))])
    gd.release_memory()
    proven = graphs().Graphs.proven
    assert_agrees(backend, batch, LOPSIDED, method=size("auto", "wiener"))
    assert graphs().Graphs.proven > proven
    assert not graphs().failures


@pytest.mark.parametrize("backend", [GPU], indirect=True)
def test_a_wait_for_the_whole_device_only_puts_a_capture_off(backend):
    import cupy

    def wait():
        with suppress(cupy.cuda.runtime.CUDARuntimeError):  # CUDA refuses it, and invalidates the capture
            cupy.cuda.runtime.deviceSynchronize()

    def doubled(x):
        if cupy.cuda.get_current_stream().is_capturing() and waiting.ident is None:
            waiting.start()
            waiting.join()
        return ToHost(x + x)

    waiting, device = threading.Thread(target=wait), backend_class(backend)(np.float32)
    device.allow_replays(1 << 30)
    plane, proven = device.asarray([[1, 2]]), graphs().Graphs.proven
    assert [device.replay(doubled, plane).tolist() for _ in range(6)] == [[[2, 4]]] * 6
    assert (graphs().Graphs.proven, graphs().failures) == (proven + 1, [])


@pytest.mark.parametrize("backend", [GPU], indirect=True)
def test_the_card_passes_its_trial(backend, tmp_path, monkeypatch):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(choice, "_verdicts", {})
    assert choice.default_backend() == "cupy"
    assert len(list(tmp_path.glob("*.passed"))) == 1


# Tiles, files and memory


@emulated_too
@pytest.mark.parametrize("where", ["host", "device"])
def test_tiles(backend, where):
    image = np.minimum(np.tile(photograph(size((300, 300), (16, 50))), size((3, 4), (1, 3))), 14_000)
    options = {"method": size("auto", "wiener"), "tile": size(400, 80)}
    given = sys.modules["cupy"].asarray(image) if where == "device" else image
    restored = gd.deconvolve(given, LOPSIDED, backend=backend, **options)
    wanted = gd.deconvolve(image, LOPSIDED, backend="numba", **options)
    assert relative_error(restored.get() if where == "device" else restored, wanted) < 1e-3


@emulated_too
def test_files(backend, command):
    Path("in").mkdir()
    for number in range(size(12, 3)):
        frame = photograph(size((200, 260), (16, 20)), number)
        tifffile.imwrite(f"in/{number}.tif", frame.T if number % 2 else frame)
    Image.fromarray(np.uint8(np.stack([frame // 80, frame // 90, frame // 100], -1))).save("in/colour.png")
    np.save("psf.npy", LOPSIDED)
    for name in (backend, "numpy"):
        options = "--psf", "psf.npy", "--method", size("auto", "wiener"), "--backend", name
        done = command("restore", "in", "-o", f"{name}/", *options)
        assert done.code == 0, done.err
    for name in os.listdir("in"):
        read = tifffile.imread if name.endswith(".tif") else lambda path: np.asarray(Image.open(path))
        assert relative_error(np.float64(read(Path(backend, name))), read(Path("numpy", name))) < 2e-3


@emulated_too
def test_lack_of_memory_leads_to_tiles_and_then_to_an_error(backend, monkeypatch):
    def allow(values):
        if is_emulated():
            monkeypatch.setitem(runtime.limits, "largest array", values)
        else:
            gd.release_memory()
            pool.set_limit(size=pool.used_bytes() + 10 * 4 * values)  # a restoration takes a dozen copies or more

    pool = sys.modules["cupy"].get_default_memory_pool()
    image, psf, truth = aerial_case(size((2048, 2048), (32, 420)))
    plan = gd.Deconvolver(psf, "boa", iterations=2, tol=0, levels=1, backend=backend)
    try:
        allow(size(image.size // 2, 6 * image.size))  # the largest array has four bands, and margins
        restored = plan.run(image)
        allow(10)
        with pytest.raises(MemoryError):
            plan.run(image)
    finally:
        monkeypatch.undo() if is_emulated() else pool.set_limit(size=0)
    whole = plan.run(image)
    assert (restored.objective, len(whole.objective)) == ([], 2)  # tiles have none
    assert isnr(truth, image, restored.image) == pytest.approx(isnr(truth, image, whole.image), abs=0.05)


@pytest.mark.parametrize("backend", [GPU], indirect=True)
def test_a_full_pool_takes_no_temporaries_from_earlier_graphs(backend, monkeypatch):
    def summed(x):
        return ToHost(device.total(x + 1))

    device = backend_class(backend)(np.float32)
    device.allow_replays(1 << 30)
    small, large = device.zeros((1, 1 << 20)), device.zeros((1, 1 << 22))
    monkeypatch.setenv("CUPY_GPU_MEMORY_LIMIT", str(large.nbytes + small.nbytes // 2))  # for the graphs' new pool
    for plane in (small, small, large, large):
        device.replay(summed, plane)
    cuda = sys.modules["cupy"].cuda
    with cuda.using_allocator(lambda size: cuda.MemoryPointer(cuda.Memory(size), 0)):
        bystanders = [device.zeros(small.shape) for _ in range(4)]  # where a block that was given back would be
    assert device.replay(summed, small).tolist() == [1 << 20]
    assert not any(device.to_host(bystander).any() for bystander in bystanders)


# Large planes, where a thread takes several pixels


@emulated_too
@pytest.mark.parametrize("check", CHECKS)
def test_operations_on_planes_with_more_pixels_than_threads(backend, monkeypatch, check):
    if is_emulated():
        monkeypatch.setattr(sys.modules["gpudeconv.backends.cuda.device"], "_MOST_BLOCKS", 2)
    shape = size((1000, 1080), (20, 36))
    assert largest_error(backend_class(backend)(np.float32), check, shape) < TOLERANCE[np.dtype(np.float32)]


@on_the_cpu_too
def test_a_photograph_of_over_a_megapixel(backend):
    assert_agrees(backend, *aerial_case((1040, 1100))[:2])


# Other scenes and PSFs


@on_the_cpu_too
def test_stars(backend):
    assert_agrees(backend, sky(160, 30), gd.psf.moffat(2.4, 3), tolerance=5e-3)


@on_the_cpu_too
def test_a_stack(backend):
    random, psf, beads = np.random.default_rng(0), gd.psf.gaussian((2, 1.3, 1.3)), np.zeros((24, 48, 48))
    beads.flat[random.integers(0, beads.size, 25)] = 10 ** random.uniform(3.3, 5, 25)
    stack = random.poisson(100 + signal.fftconvolve(beads, psf, "same")).astype(np.uint16)
    assert_agrees(backend, stack, psf, tolerance=5e-3)


@on_the_cpu_too
@pytest.mark.parametrize("method", ["auto", "wiener"])
def test_an_uneven_field_of_more_shapes_than_the_cache_has_plans(backend, method):
    psfs = [[gd.psf.gaussian(1 + 0.05 * (row + column), 9) for column in range(5)] for row in range(5)]
    field = gd.psf.Field(psfs, ([0, 20, 60, 130, 239], [0, 30, 80, 160, 279]))
    assert_agrees(backend, observe((240, 280), psfs[2][2], 2)[0], field, method=method)


@on_the_cpu_too
@pytest.mark.parametrize(
    "job",
    [
        lambda: cases.with_hot_pixels((300, 320)),
        lambda: cases.camera_picture((120, 160), exposure=2),
        lambda: cases.sky_under_a_field((150, 180)),
        lambda: cases.spectra((12, 600)),
    ],
    ids=["hot pixels", "clipped colour", "a sky under a field", "spectra"],
)
def test_real_kinds_of_image(backend, job):
    image, psf, options = job()
    assert_agrees(backend, image, psf, tolerance=5e-3, **options)


@on_the_cpu_too
def test_a_psf_for_each_item_and_the_items_combined(backend):
    psfs = [gd.psf.motion(7, angle) for angle in (0, 60, 120)]
    frames = np.stack([observe((96, 112), psf, 2, seed=seed)[0] for seed, psf in enumerate(psfs)])
    assert_agrees(backend, frames, gd.psf.Batch(psfs))
    assert_agrees(backend, frames, gd.psf.Batch(psfs), tolerance=5e-3, frame_axis=0)


@on_the_cpu_too
def test_uncertainty(backend):
    image = photograph((96, 112))
    ours, plain = (gd.Deconvolver(LOPSIDED, backend=name, uncertainty=True).run(image) for name in (backend, "numpy"))
    assert np.mean(ours.deviation) == pytest.approx(np.mean(plain.deviation), rel=0.05)


@on_the_cpu_too
def test_a_shake_is_found_and_undone(backend):
    picture, _, truth = shaken_picture((300, 400))
    result = gd.Deconvolver(channel_axis=-1, backend=backend).run(picture)
    assert result.psf_kind == "shake"
    assert isnr(truth, picture[..., 0], result.image[..., 0]) > 3


@on_the_cpu_too
def test_the_psf_is_found_from_stars(backend):
    frame = sky(200, 50)
    ours, plain = (gd.Deconvolver(backend=name).run(frame) for name in (backend, "numpy"))
    assert ours.psf_kind == plain.psf_kind == "stars"
    assert relative_error(ours.image, plain.image) < 0.02


# Tensors


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def place(request):
    torch = pytest.importorskip("torch")
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("PyTorch sees no GPU")
    return request.param


@pytest.mark.parametrize(
    "options", [{}, {"tile": 100}, {"backend": "torch"}, {"backend": "torch", "tile": 100}], ids=str
)
@pytest.mark.parametrize("kind", ["uint16", "float32", "float64"])
def test_a_tensor_is_restored_where_it_is(place, kind, options):
    import torch

    image = photograph((60, 240)).astype(kind)
    wanted = gd.deconvolve(image, LOPSIDED, boundary="reflect", **options | {"backend": "numpy"})
    with torch.cuda.stream(torch.cuda.Stream()) if place == "cuda" else nullcontext():
        restored = gd.deconvolve(torch.from_numpy(image).to(place), LOPSIDED, boundary="reflect", **options)
        assert restored.device.type == place
        assert relative_error(restored.cpu().numpy(), wanted) < 1e-3


@pytest.mark.parametrize("method", ["auto", "wiener", "richardson_lucy"])
def test_gradients_are_those_on_the_cpu_and_by_differences(place, method):
    import torch

    def loss(image, psf):
        # So small a crop passes for counts, whose camera is fitted on the host and held constant in a gradient.
        scene = {"scene": "natural"} if method == "auto" else {}
        return (gd.deconvolve(image, psf, method, noise_std=3.0, **scene) ** 2).mean()

    values = np.float64(observe((24, 28), LOPSIDED, 3)[0]), LOPSIDED + 0.01
    here, on_the_cpu = ([torch.tensor(x, device=at, requires_grad=True) for x in values] for at in (place, "cpu"))
    gradients = torch.autograd.grad(loss(*here), here)
    for ours, wanted in zip(gradients, torch.autograd.grad(loss(*on_the_cpu), on_the_cpu)):
        assert ours.device.type == place
        assert relative_error(ours.cpu().numpy(), wanted.numpy()) < 1e-6
    step = 1e-6 * torch.tensor(np.random.default_rng(0).normal(size=values[0].shape), device=place)
    difference = loss(here[0] + step, here[1]) - loss(here[0] - step, here[1])
    assert difference.item() / 2 == pytest.approx((gradients[0] * step).sum().item(), rel=1e-3)
