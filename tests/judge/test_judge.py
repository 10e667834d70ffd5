"""The judge's layers against other libraries, and its verdicts against the truth."""

import numpy as np
import pytest
from scipy import signal

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.terms import Layer
from gpudeconv.judge import network
from gpudeconv.judge.evidence import CELL, Exhibit, binning_for
from gpudeconv.judge.verdict import Verdict, verdict_on
from gpudeconv.judge.weights import Ruling, joint_gain, weights_of

from ..scenes import isnr, observe

HOST = backend_class("numpy")(np.float64)


def exhibit_of(observed, psf):
    result = gd.Deconvolver(psf).run(observed)
    expected = signal.fftconvolve(np.pad(result.image, len(psf) // 2, "edge"), psf, "valid")
    planes = (np.float64(plane)[None] for plane in (observed, result.image - observed, observed - expected))
    return Exhibit(*planes, np.array([result.noise_std]), psf)


@pytest.mark.parametrize(("side", "stride", "dilation"), [(4, 2, 1), (2, 2, 1), (3, 1, 4), (1, 1, 1)])
def test_a_layer_is_pytorchs_convolution(side, stride, dilation):
    torch = pytest.importorskip("torch")
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 10, 22, 5))
    layer = Layer(rng.normal(size=(side, side, 5, 16)), rng.normal(size=16), stride, dilation)
    weights = torch.tensor(layer.weights).permute(3, 2, 0, 1)
    planes = torch.tensor(x).permute(0, 3, 1, 2)
    expected = torch.conv2d(planes, weights, torch.tensor(layer.bias), stride, layer.margin, dilation).relu()
    for name in ("numpy", "numba"):
        got = backend_class(name)(np.float64).convolved(x, layer)
        np.testing.assert_allclose(got, expected.permute(0, 2, 3, 1), atol=1e-12)


def test_the_network_is_the_one_that_was_fitted():
    torch = pytest.importorskip("torch")
    from fitting.fit_judge import Network

    fitted = Network()
    fitted.load(network.PATH)
    features = np.random.default_rng(0).normal(0, 0.5, (1, 40, 56, network.FEATURES)).astype(np.float32)
    expected = fitted(torch.from_numpy(features)).detach()
    np.testing.assert_allclose(network.outputs_for(HOST, features), expected, atol=2e-3)


def test_backends_give_the_same_verdict(other_backend):
    exhibit = exhibit_of(observe((70, 90), gd.psf.disk(9))[0], gd.psf.disk(9))
    backend = backend_class(other_backend)(np.float32)
    with backend.active():
        on_device = Exhibit(*map(backend.asarray, exhibit[:3]), exhibit.noise_std, exhibit.psf)
        verdict = verdict_on(backend, on_device).on_host(backend)
    np.testing.assert_allclose(verdict.share, verdict_on(HOST, exhibit).share, atol=2e-3)


def test_the_verdict_does_not_depend_on_the_units():
    exhibit = exhibit_of(observe((64, 64), gd.psf.disk(3))[0], gd.psf.disk(3))
    scaled = Exhibit(1e-6 * exhibit.image + 0.01, *(1e-6 * values for values in exhibit[1:4]), exhibit.psf)
    np.testing.assert_allclose(verdict_on(HOST, scaled), verdict_on(HOST, exhibit), rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.ModelWarning")
def test_the_right_psf_is_expected_to_gain_most_and_a_wrong_one_does_no_harm():
    true = gd.psf.disk(4)
    observed, truth = observe((200, 200), true)
    gains = []
    for psf in (true, gd.psf.disk(2), gd.psf.disk(7), gd.psf.motion(15, 30)):
        psf = np.pad(psf, [((max(psf.shape) - side) // 2,) * 2 for side in psf.shape])
        exhibit = exhibit_of(observed, psf)
        verdict = verdict_on(HOST, exhibit)
        [weights] = weights_of(HOST, [Ruling(verdict, CELL * binning_for(psf))], observed.shape)
        assert isnr(truth, observed, observed + (weights * exhibit.change)[0]) > -0.3
        gains.append(verdict.gain)
    assert np.argmax(gains) == 0
    assert gains[0] > 2


def test_each_place_goes_to_the_restoration_that_gains_most_there():
    def ruling(is_served, cell):
        ones = np.ones((1, 128 // cell, 1024 // cell))
        served = ones * is_served(np.arange(0, 1024, cell))
        return Ruling(Verdict(share=served, before=ones, after=1 - 0.75 * served, if_whole=ones), cell)

    rulings = [ruling(lambda x: x < 512, 8), ruling(lambda x: x >= 512, 16)]
    left, right = weights_of(HOST, rulings, (125, 1020))
    assert left[..., :464].min() > 0.99
    assert right[..., 560:].min() > 0.99
    assert (left + right).max() <= 1
    assert joint_gain(rulings[:1]) == pytest.approx(10 * np.log10(1 / 0.625), abs=0.05)
    assert 4.5 < joint_gain(rulings) <= 10 * np.log10(4)
