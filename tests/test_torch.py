"""Tensors in and out, and gradients."""

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.methods import METHODS

from .scenes import ALL_METHODS, LOPSIDED, observe, relative_error

torch = pytest.importorskip("torch")
IMAGE = observe((10, 12), LOPSIDED, 3)[0]


def leaves(image=IMAGE, psf=LOPSIDED + 0.01):
    return [torch.tensor(values, dtype=torch.float64, requires_grad=True) for values in (image, psf)]


def passes_gradcheck(inputs, method, **options):
    if "tol" in METHODS[method].specs():
        options |= {"iterations": 3, "tol": 0}
    if method == "igmm":
        options |= {"iterations": 2, "spins": 2, "cg_iterations": 2, "levels": 2}
    return torch.autograd.gradcheck(
        lambda y, h: gd.deconvolve(y, h, method, **options), inputs, fast_mode=True, eps=1e-7
    )


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize(("boundary", "noise_std"), [("open", 3.0), ("periodic", None), ("reflect", 3.0)])
def test_gradients_reach_the_image_and_the_psf(method, boundary, noise_std):
    inputs = leaves(psf=gd.psf.gaussian(0.8, 3)) if boundary == "reflect" else leaves()
    assert passes_gradcheck(inputs, method, boundary=boundary, noise_std=noise_std)


@pytest.mark.parametrize(
    "options", [{"p": 0.7}, {"p": 1.5}, {"prior": "laplace", "transform": "orthogonal", "wavelet": "db2"}], ids=str
)
def test_gradients_through_other_priors(options):
    assert passes_gradcheck(leaves(), "boa", levels=1, boundary="periodic", noise_std=3.0, **options)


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
