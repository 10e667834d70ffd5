"""The transforms and rules against PyWavelets, ptwt, adjoint identities and brute-force minimisation."""

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

from gpudeconv.backends import backend_class, rules
from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.backends.terms import Rule, Shrinkage
from gpudeconv.wavelets.frames import TRANSFORMS, wavelet_frame, white_noise_levels

from ..scenes import relative_error

PLAIN = NumpyBackend(np.float64)
ORTHOGONAL = [name for name in pywt.wavelist(kind="discrete") if pywt.Wavelet(name).orthogonal]


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("wavelet", ["haar", "db3", "sym5", "coif2"])
@pytest.mark.parametrize("shape", [(32,), (16, 24), (8, 4, 12)], ids=str)
def test_the_orthogonal_transform_is_pywavelets_periodization(backend, wavelet, shape):
    ours = backend_class(backend)(np.float64)
    image = noise(shape)
    frame = wavelet_frame(shape, wavelet, 2, "orthogonal")
    low, *levels = pywt.wavedecn(image, wavelet, "periodization", 2)
    details = [level[key].ravel() for level in reversed(levels) for key in sorted(level)]
    wanted = np.concatenate([*details, low.ravel()])
    assert relative_error(ours.to_host(ours.analyse(ours.asarray(image[None]), frame)), wanted) < 1e-10


@pytest.mark.parametrize("wavelet", ["haar", "db2", "sym4"])
@pytest.mark.parametrize(("kind", "mode"), [(Shrinkage.SOFT, "soft"), (Shrinkage.GARROTE, "garrote")])
@pytest.mark.parametrize("shape", [(32,), (16, 24), (8, 4, 12)], ids=str)
def test_undecimated_shrinkage_is_pywavelets(backend, wavelet, kind, mode, shape):
    ours = backend_class(backend)(np.float64)
    image = noise(shape)
    low, *levels = pywt.swtn(image, wavelet, 2, trim_approx=True, norm=True)
    shrunk = [{key: pywt.threshold(band, 0.2, mode) for key, band in level.items()} for level in levels]
    frame = wavelet_frame(shape, wavelet, 2, "undecimated")
    thresholds = ours.asarray(np.full((2 * frame.details_per_level, 1), 0.2))
    got = ours.shrink_wavelets(ours.asarray(image[None]), frame, Rule(kind, thresholds))
    assert relative_error(ours.to_host(got), pywt.iswtn([low, *shrunk], wavelet, norm=True)) < 1e-10


def test_stationary_bands_hold_what_ptwts_do():
    torch = pytest.importorskip("torch")
    ptwt = pytest.importorskip("ptwt")
    signal = noise(64)
    frame = wavelet_frame((64,), "db2", 3, "undecimated")
    theirs = ptwt.swt(torch.tensor(signal), "db2", 3)[::-1]
    for level, band, other in zip((1, 2, 3, 3), frame.bands(PLAIN.analyse(signal[None], frame)), theirs):
        np.testing.assert_allclose(np.sort(band[0]) * 2 ** (level / 2), np.sort(other.numpy().ravel()), atol=1e-10)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_every_orthogonal_wavelet_reconstructs(transform):
    fused = backend_class("numba")(np.float64)
    signal = noise((2, 8, 12))
    for wavelet in ORTHOGONAL:
        frame = wavelet_frame(signal.shape[1:], wavelet, 2, transform)
        assert relative_error(fused.synthesise(fused.analyse(signal, frame), frame), signal) < 1e-7, wavelet


@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=3), st.sampled_from(ORTHOGONAL[:20]), st.sampled_from(TRANSFORMS)
)
def test_synthesis_is_the_adjoint_of_analysis(sides, wavelet, transform):
    shape = tuple(n * (4 if transform == "orthogonal" else 1) for n in sides)
    fused = backend_class("numba")(np.float64)
    frame = wavelet_frame(shape, wavelet, 2, transform)
    image = noise((2, *shape))
    coefficients = noise((2, frame.size), seed=1)
    forward = np.vdot(fused.analyse(image, frame), coefficients)
    backward = np.vdot(image, fused.synthesise(coefficients, frame))
    assert forward == pytest.approx(backward, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("shape", [(1 << 16,), (256, 256), (48, 48, 48)], ids=str)
def test_band_noise_against_monte_carlo(shape, transform):
    frame = wavelet_frame(shape, "db2", 2, transform)
    measured = [band.std() for band in frame.bands(PLAIN.analyse(noise(shape)[None], frame))[:-1]]
    np.testing.assert_allclose(measured, white_noise_levels(frame), rtol=0.06)


@pytest.mark.parametrize(
    ("kind", "power"),
    [
        (Shrinkage.SOFT, 1),
        (Shrinkage.GARROTE, 1),
        (Shrinkage.LINEAR, 1),
        (Shrinkage.CONVEX_POWER, 1.5),
        (Shrinkage.CONCAVE_POWER, 0.7),
    ],
)
@pytest.mark.parametrize("coefficient", [-4.0, 0.3, 2.5])
def test_each_rule_minimises_its_penalty(kind, power, coefficient):
    candidates = np.linspace(-5, 5, 100001)
    cost = (candidates - coefficient) ** 2 / 2 + rules.penalty(np, kind, candidates, 0.8, power)
    value = np.array(coefficient)
    for _ in range(200):
        value = rules.shrink(np, kind, np.array(coefficient), value, 0.8, power)
    assert value == pytest.approx(candidates[cost.argmin()], abs=2e-4)
