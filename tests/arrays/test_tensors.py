"""Tensors in and out, and gradients."""

from unittest import mock

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.arrays.libraries import host_copy
from gpudeconv.backends import backend_class
from gpudeconv.estimation.scene import SCENES
from gpudeconv.methods import METHODS
from gpudeconv.methods.auto import natural
from gpudeconv.restoration import pipeline

from ..marks import BORDERS_NEED_NOT_JOIN
from ..scenes import ALL_METHODS, LOPSIDED, observe, relative_error

torch = pytest.importorskip("torch")
TorchDispatchMode = pytest.importorskip("torch.utils._python_dispatch").TorchDispatchMode
IMAGE = observe((10, 12), LOPSIDED, 3)[0]


def leaves(image=IMAGE, psf=LOPSIDED + 0.01):
    """An image and a PSF as tensors for which gradients are wanted."""
    return [torch.tensor(values, dtype=torch.float64, requires_grad=True) for values in (image, psf)]


def passes_gradcheck(inputs, method, **options):
    """Whether autograd agrees with finite differences over a few iterations of a method."""
    if "tol" in METHODS[method].specs():
        options |= {"iterations": 3, "tol": 0}
    if method == "igmm":
        options |= {"iterations": 2, "spins": 2, "cg_iterations": 2, "levels": 2}
    return torch.autograd.gradcheck(
        lambda y, h: gd.deconvolve(y, h, method, **options), inputs, fast_mode=True, eps=1e-7
    )


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize(("boundary", "noise_std"), [("open", 3.0), ("periodic", None), ("reflect", 3.0)])
@BORDERS_NEED_NOT_JOIN
def test_gradients_reach_the_image_and_the_psf(method, boundary, noise_std):
    inputs = leaves(psf=gd.psf.gaussian(0.8, 3)) if boundary == "reflect" else leaves()
    assert passes_gradcheck(inputs, method, boundary=boundary, noise_std=noise_std)


def _priors():
    """The options for each prior that any method offers."""
    for name, method in METHODS.items():
        for option, spec in method.specs().items():
            for choice in spec.choices if option in ("prior", "pilot", "shrinkage", "fourier") else ():
                yield {"method": name, option: choice}
    yield from ({"method": "boa", "p": 1.5}, {"method": "igmm", "large_share": 0.1})
    yield {"method": "boa", "prior": "laplace", "transform": "orthogonal", "wavelet": "db2"}


@pytest.mark.parametrize("options", list(_priors()), ids=str)
@BORDERS_NEED_NOT_JOIN
def test_gradients_through_every_prior(options):
    levels = {} if options.get("shrinkage") == "none" else {"levels": 1}
    assert passes_gradcheck(leaves(), boundary="periodic", noise_std=3.0, **levels, **options)


@pytest.mark.parametrize("options", [*({"scene": scene} for scene in SCENES), {"gain": 2.0}], ids=str)
def test_gradients_through_the_default_for_every_scene(options):
    """What is estimated is a constant, and the camera's fit is not rounded. So the plan is frozen."""
    image, psf = leaves()
    plan = gd.Deconvolver(psf, noise_std=3.0, **options).freeze(image)
    assert torch.autograd.gradcheck(lambda y, _: plan.run(y).image, (image, psf), fast_mode=True, eps=1e-7)


def test_a_tensor_that_needs_no_gradient_is_served_by_the_fused_kernels_in_place(monkeypatch):
    tensor = torch.tensor(IMAGE)
    served = []
    real = pipeline.restore

    def restore(operators, group, *others, **keywords):
        served.append((operators.backend.name, np.shares_memory(host_copy(group.block.values), host_copy(tensor))))
        return real(operators, group, *others, **keywords)

    monkeypatch.setattr(pipeline, "restore", restore)
    results = [gd.Deconvolver(LOPSIDED, "wiener", backend=name).run(tensor) for name in (None, "torch")]
    with torch.no_grad():
        results.append(gd.Deconvolver(leaves()[1], "wiener").run(tensor.requires_grad_()))
    assert served == [("numba", True), ("torch", True), ("numba", True)]
    assert [(result.backend, type(result.image)) for result in results] == [("torch", torch.Tensor)] * 3
    np.testing.assert_array_equal(results[0].image, gd.deconvolve(IMAGE, LOPSIDED, "wiener"))


def test_a_tensor_on_a_gpu_is_served_by_cupy_on_its_own_device(emulated_cupy):
    gpu = torch.device("cuda", 1)
    with mock.patch.multiple(torch.Tensor, device=gpu, is_cuda=True):
        fused = gd.Deconvolver(LOPSIDED)._worker_for(torch.zeros(4, 4))
        learning = gd.Deconvolver(LOPSIDED)._worker_for(torch.zeros(4, 4, requires_grad=True))
    assert (fused.backend, fused.device) == ("cupy", 1)
    assert (learning.backend, learning.device) == ("torch", gpu)


def test_an_array_stays_an_array_under_a_learned_psf_while_no_gradient_is_recorded():
    with torch.no_grad():
        restored = gd.deconvolve(np.ma.masked_greater(IMAGE, IMAGE.max() - 1), leaves()[1], "wiener")
    assert isinstance(restored, np.ma.MaskedArray)


def test_a_forward_derivative_is_not_dropped():
    image = torch.tensor(IMAGE, dtype=torch.float64)
    options = {"method": "wiener", "noise_std": 3.0}
    with torch.autograd.forward_ad.dual_level():
        restored = gd.deconvolve(torch.autograd.forward_ad.make_dual(image, 1 + 0 * image), LOPSIDED, **options)
        np.testing.assert_allclose(torch.autograd.forward_ad.unpack_dual(restored).tangent, 1, atol=1e-6)


class Watched(TorchDispatchMode):
    """Notes the name of each operation that PyTorch runs, and the type of its first argument."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.calls.append((function.overloadpacket.__name__, getattr(next(iter(arguments), None), "dtype", None)))
        return function(*arguments, **(keywords or {}))


PRODUCTS = [{"scene": "stars"}, {"method": "cowpath"}]


@pytest.mark.parametrize("options", PRODUCTS, ids=str)
def test_autocast_changes_nothing(options):
    image = torch.tensor(IMAGE)
    wanted = gd.deconvolve(image, LOPSIDED, backend="torch", **options)
    with torch.autocast("cpu"):
        assert torch.equal(gd.deconvolve(image, LOPSIDED, backend="torch", **options), wanted)


@pytest.mark.parametrize("options", PRODUCTS, ids=str)
def test_where_float32_products_would_be_rounded_none_is_made_in_either_pass(options):
    image = torch.tensor(IMAGE, requires_grad=True)
    wanted = gd.deconvolve(image, LOPSIDED, **options).detach().numpy()
    with torch.backends.mkldnn.flags(enabled=True, allow_tf32=None, fp32_precision="tf32"), Watched() as watched:
        restored = gd.deconvolve(image, LOPSIDED, **options)
        restored.sum().backward()
    assert {dtype for name, dtype in watched.calls if name.endswith("mm") or "conv" in name} == {torch.float64}
    assert relative_error(restored.detach().numpy(), wanted) < 1e-5


@pytest.mark.parametrize(
    "options", [{"scene": "stars"}, *({"method": m, "iterations": 3, "tol": 0} for m in ("em", "boa", "igmm"))], ids=str
)
def test_a_warm_loop_uploads_and_reads_nothing(monkeypatch, options):
    kind = backend_class("torch")
    marks = []  # how many operations had run at each report of progress
    plan = gd.Deconvolver(LOPSIDED, backend="torch", progress=lambda _: marks.append(len(watched.calls)), **options)
    for name in ("_uploaded", "to_host"):
        real = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given, real=real: watched.calls.append(("copy", 0)) or real(*given))
    for _ in range(2):
        marks.clear()
        with Watched() as watched:
            plan.run(torch.tensor(IMAGE))
    loops = [(0, 9), (10, -2)] if "scene" in options else [(0, 2)]
    for first, last in loops:
        names = {name for name, _ in watched.calls[marks[first] : marks[last]]}
        assert len(names) > 5
        assert not names & {"copy", "_local_scalar_dense", "lift_fresh"}


def test_a_stage_compiles_whole(monkeypatch):
    stages, real = [], natural.advance

    def compared(*given):
        if not stages:
            state = list(given[3])
            torch.compile(real, fullgraph=True, backend="aot_eager")(*given[:3], state, *given[4:])
            real(*given)
            stages.append(relative_error(state[0].numpy(), given[3][0].numpy()))

    monkeypatch.setattr(natural, "advance", compared)
    gd.deconvolve(torch.tensor(IMAGE), LOPSIDED, backend="torch", scene="natural")
    assert stages[0] < 1e-5


def test_a_plan_follows_a_psf_that_is_being_learned():
    image, psf = leaves()
    plan = gd.Deconvolver(psf, "em", iterations=2)
    for _ in range(2):
        restored = plan.run(image).image
        restored.square().sum().backward()
        assert torch.equal(restored, gd.deconvolve(image, psf, "em", iterations=2))
        with torch.no_grad():
            psf[1, 1] += 0.1


@pytest.mark.parametrize("dtype", ["uint8", "float16", "bfloat16", "float32", "float64"])
@pytest.mark.parametrize("chosen", [None, "numba"])
def test_tensors_come_back_as_tensors(dtype, chosen):
    tensor = torch.tensor(IMAGE).to(getattr(torch, dtype))
    result = gd.Deconvolver(LOPSIDED, "em", backend=chosen).run(tensor)
    assert result.backend == (chosen or "torch")
    assert result.image.dtype == (torch.float64 if dtype == "float64" else torch.float32)
    assert relative_error(result.image.numpy(), gd.deconvolve(tensor.double().numpy(), LOPSIDED, "em")) < 1e-4


def test_arrays_come_back_as_arrays():
    assert isinstance(gd.deconvolve(IMAGE, torch.tensor(LOPSIDED), backend="torch"), np.ndarray)


def test_a_gradient_is_never_dropped_silently():
    with pytest.raises(ValueError, match="cannot pass gradients"):
        gd.deconvolve(*leaves(), backend="numba")
