"""The PyTorch modules."""

import copy
import pickle

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd

from ..scenes import LOPSIDED, observe, relative_error

torch = pytest.importorskip("torch")

from gpudeconv.nn import Blur, Deconvolve  # noqa: E402

PSFS = np.array([gd.psf.gaussian(std, 7) for std in (0.9, 1.3)])
PAIRS = np.array([observe((40, 40), psf, 3.0) for psf in PSFS]) / 255
BLURRED, SCENES = torch.tensor(PAIRS).swapaxes(0, 1)[:, :, None]


def loss_of(layer, *arguments):
    return (layer(BLURRED, *arguments) - SCENES).square().mean()


@pytest.mark.parametrize(("boundary", "mode"), [("open", "nearest"), ("periodic", "wrap"), ("reflect", "reflect")])
@pytest.mark.parametrize("shape", [(11,), (9, 12), (5, 6, 7)], ids=str)
def test_a_blur_is_scipys_and_has_its_adjoint(boundary, mode, shape):
    rng = np.random.default_rng(0)
    kernels = rng.random((2, *(4, 3, 5)[: len(shape)]))
    x, y = torch.tensor(rng.normal(size=(2, 2, 3, *shape)))
    blur = Blur(kernels, boundary)
    for blurred, item, kernel in zip(blur(x), x, kernels):
        np.testing.assert_allclose(blurred[1], ndimage.convolve(item[1], kernel / kernel.sum(), mode=mode), atol=1e-12)
    assert float((blur(x) * y).sum()) == pytest.approx(float((x * blur.adjoint(y)).sum()))


def test_a_blur_learns_and_works_under_torch_func():
    blur = Blur(torch.nn.Parameter(torch.tensor(LOPSIDED)))
    assert list(blur.state_dict()) == ["kernels"] == [name for name, _ in blur.named_parameters()]
    assert torch.autograd.gradcheck(lambda kernel: Blur(kernel).adjoint(SCENES[:1, :, :6, :6]), blur.kernels + 0)
    torch.testing.assert_close(torch.func.vmap(blur)(SCENES[:, None])[:, 0], blur(SCENES))


@pytest.mark.parametrize("shape", [(2, 7, 7), (2, 1, 7, 7), (2, 3, 7, 7)], ids=str)
def test_a_layer_equals_a_loop(shape):
    kernels = torch.tensor(PSFS).reshape(2, *[1] * (len(shape) - 3), 7, 7).expand(shape)
    batch = BLURRED * torch.tensor([1, -1, 0.5])[:, None, None]
    for restored, item, psf in zip(Deconvolve(method="wiener")(batch, kernels).detach(), batch.numpy(), PSFS):
        assert relative_error(restored.numpy(), gd.deconvolve(item, psf, "wiener")) < 1e-9


@pytest.mark.parametrize("method", ["auto", "wiener", "em"])
@pytest.mark.parametrize("noise_std", [None, 0.02])
def test_the_strength_and_the_noise_get_the_gradients_of_differences(method, noise_std):
    options = {"iterations": 6, "tol": 0} if method == "em" else {}
    layer = Deconvolve(PSFS, method, ["strength", "noise_std"], noise_std=noise_std, strength=3, **options)
    loss_of(layer).backward()
    for name, parameter in layer.named_parameters():
        losses = []
        for step in (0.125, -0.125):
            moved = copy.deepcopy(layer).requires_grad_(False)
            moved.get_parameter(name).add_(step)
            losses.append(float(loss_of(moved)))
        assert float(parameter.grad) == pytest.approx(4 * (losses[0] - losses[1]), rel=0.1), name


def test_the_psf_gets_the_gradient_of_differences():
    layer = Deconvolve(PSFS, "wiener", ["psf"], noise_std=0.02)
    loss_of(layer).backward()
    step = 1e-8 * torch.tensor(np.random.default_rng(0).normal(size=PSFS.shape))
    ahead, behind = (loss_of(layer, layer.psf + way * step).item() for way in (1, -1))
    assert float((layer.psf.grad * step).sum()) == pytest.approx((ahead - behind) / 2, rel=1e-3)


def test_a_layer_trains_saves_and_moves():
    layer = Deconvolve(PSFS, "wiener", ["strength"], strength=30)
    first = float(loss_of(layer).detach())
    optimiser = torch.optim.Adam(layer.parameters(), 0.5)
    for _ in range(6):
        optimiser.zero_grad()
        loss_of(layer).backward()
        optimiser.step()
    fresh = Deconvolve(PSFS[::-1], "wiener", learn=()).to(torch.float64)
    fresh.load_state_dict(pickle.loads(pickle.dumps(layer)).state_dict())
    assert fresh.strength == pytest.approx(layer.strength)
    assert float(loss_of(fresh)) < 0.7 * first


def test_autocast_and_compilation_change_nothing():
    model = torch.nn.Sequential(Blur(PSFS), Deconvolve(PSFS, "wiener", noise_std=0.01))
    expected = model(SCENES.float())
    with torch.autocast("cpu"):
        torch.testing.assert_close(model(SCENES.float()), expected)
        assert model(SCENES.bfloat16()).dtype == torch.float32
    torch.testing.assert_close(torch.compile(model[1], backend="eager")(model[0](SCENES.float())), expected)


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_a_layer_runs_in_a_data_loaders_worker():
    layer = Deconvolve(PSFS, learn=())
    expected = layer(BLURRED)
    [restored] = torch.utils.data.DataLoader([BLURRED], None, num_workers=1, collate_fn=layer, timeout=120)
    torch.testing.assert_close(restored, expected)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.vmap])
@pytest.mark.parametrize("restore", [Deconvolve(PSFS[0]), lambda y: gd.deconvolve(y, PSFS[0])])
def test_torch_func_is_told_what_to_use(transform, restore):
    with pytest.raises(ValueError, match=r"torch\.autograd\.grad.*whole batch"):
        transform(lambda y: restore(y).sum())(BLURRED)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Deconvolve(learn=["psf"]), "give the layer a psf"),
        (lambda: Deconvolve(method="richardson_lucy", learn=["strength"]), "no such option"),
        (lambda: Deconvolve(learn=["gain"]), "choose from psf, strength, noise_std"),
        (lambda: Deconvolve(channel_axis=1), "channel_axis is for"),
        (lambda: Deconvolve(PSFS)(BLURRED[0, 0]), r"\(N, C, H, W\)"),
        (lambda: Deconvolve()(PAIRS), "not a ndarray"),
        (lambda: Blur(PSFS)(torch.ones(3, 1, 9, 9)), "do not fit"),
        (lambda: gd.deconvolve(BLURRED, PSFS[0], strength=torch.ones((), requires_grad=True)), "nn.Deconvolve"),
        (lambda: gd.deconvolve(BLURRED, PSFS[0], target_psf=torch.ones(1, 1, requires_grad=True)), "no gradient"),
        (lambda: gd.psf.Field(torch.ones(2, 3, 3, requires_grad=True), [[0, 9]]), "no gradient"),
    ],
)
def test_a_wrong_call_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
