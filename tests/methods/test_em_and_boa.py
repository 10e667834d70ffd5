"""EM and BOA against dense matrices and their papers' theorems."""

from itertools import pairwise

import numpy as np
import pytest
import pywt

import gpudeconv as gd
from gpudeconv.methods import wavelet_priors

from ..scenes import LOPSIDED, blur_matrix, isnr, matrix_of, observe, relative_error

PRIORS = [{"prior": "jeffreys"}, {"prior": "gaussian"}, {"prior": "laplace"}, {"p": 1.4}, {"p": 0.7}]


def garrote(w, threshold):
    return np.maximum(w**2 - threshold**2, 0) / np.where(w == 0, 1, w)


def dense_frame(shape, transform):
    """Two levels of Haar analysis as a matrix, with each row's response to unit noise; 0 for the low-pass rows."""

    def bands(x):
        if transform == "orthogonal":
            low, coarse, fine = pywt.wavedec2(x, "haar", "periodization", 2)
        else:
            low, coarse, fine = pywt.swt2(x, "haar", 2, trim_approx=True, norm=True)
        return [*fine, *coarse, low]

    analysis = matrix_of(lambda x: np.concatenate([band.ravel() for band in bands(x)]), shape)
    deviation = np.linalg.norm(analysis, axis=1)
    deviation[-bands(np.zeros(shape))[-1].size :] = 0
    return analysis, deviation


@pytest.mark.parametrize("transform", ["orthogonal", "undecimated"])
@pytest.mark.parametrize("method", ["em", "boa"])
def test_the_iteration_is_the_papers(monkeypatch, method, transform):
    monkeypatch.setattr(wavelet_priors, "wiener_start", lambda problem: problem.observed)
    shape, std = (8, 12), 3.0
    y = observe(shape, LOPSIDED, std, "periodic")[0].astype(float)
    blur, (analysis, deviation) = blur_matrix(LOPSIDED, shape), dense_frame(shape, transform)
    x, theta = y.ravel(), analysis @ y.ravel()
    for _ in range(6):
        theta = theta if method == "boa" else analysis @ x
        theta = garrote(theta + analysis @ blur.T @ (y.ravel() - blur @ x), 3**0.5 * std * deviation)
        x = analysis.T @ theta
    as_published = {"alpha": 1, "strength": 2} if method == "em" else {"accelerate": False}
    as_published.setdefault("strength", 2 if transform == "orthogonal" else 1)
    options = {"noise_std": std, "boundary": "periodic", "levels": 2, "iterations": 6, "tol": 0, **as_published}
    assert relative_error(gd.deconvolve(y, LOPSIDED, method, transform=transform, **options).ravel(), x) < 1e-10


def objective_of(psf=LOPSIDED, shape=(40, 48), **options):
    image = observe(shape, psf, 2)[0].astype(float)
    result = gd.Deconvolver(psf, iterations=60, tol=0, levels=3, **options).run(image)
    assert len(result.objective) == result.iterations == 60
    return result.objective


def assert_falls(objective):
    assert all(later <= earlier + 1e-10 * abs(earlier) for earlier, later in pairwise(objective))
    assert objective[-1] < objective[0]


@pytest.mark.parametrize("prior", ["jeffreys", "laplace"])
@pytest.mark.parametrize("wavelet", ["haar", "db4"])
@pytest.mark.parametrize("alpha", [None, 0.6])
def test_orthogonal_em_is_monotone(prior, wavelet, alpha):
    assert_falls(objective_of(method="em", transform="orthogonal", prior=prior, wavelet=wavelet, alpha=alpha))


@pytest.mark.parametrize("prior", PRIORS, ids=str)
@pytest.mark.parametrize("transform", ["orthogonal", "undecimated"])
@pytest.mark.parametrize("accelerate", [False, True])
def test_boa_is_monotone(prior, transform, accelerate):
    assert_falls(objective_of(method="boa", transform=transform, accelerate=accelerate, **prior))


@pytest.mark.parametrize(
    ("psf", "shape"),
    [
        (gd.psf.gaussian(2, ndim=1), (200,)),
        (gd.psf.box(3, ndim=3), (10, 12, 14)),
        (np.array([[-0.4, 1.8, -0.4]]), (20, 30)),
    ],
    ids=["signal", "volume", "negative lobes"],
)
def test_boa_is_monotone_for_any_blur(psf, shape):
    assert_falls(objective_of(psf, shape, method="boa", accelerate=False))


def test_boa_stays_monotone_while_it_estimates_the_noise():
    assert_falls(objective_of(method="boa", prior="laplace", accelerate=False, update_noise=True))


def test_momentum_is_faster_and_its_guard_does_act():
    fast, plain = (objective_of(method="boa", accelerate=flag) for flag in (True, False))
    assert fast[15] < plain[15]
    easy = objective_of(method="boa", prior="gaussian", strength=10, transform="orthogonal", accelerate=True)
    assert any(earlier == later > easy[-1] for earlier, later in pairwise(easy))


def test_undecimated_em_reports_no_objective():
    assert gd.Deconvolver(LOPSIDED, "em").run(observe((32, 32), LOPSIDED)[0]).objective == []


@pytest.mark.parametrize("alpha", [1.9, 2**0.5])
def test_an_unstable_alpha_is_refused(alpha):
    with pytest.raises(ValueError, match="unstable"):
        gd.deconvolve(observe((16, 16), LOPSIDED)[0], LOPSIDED, "em", alpha=alpha)


def test_boa_recovers_from_an_overstated_noise():
    psf = gd.psf.gaussian(1.6)
    observed, truth = observe((128, 128), psf, 2, "periodic")
    fixed, updated = (
        gd.Deconvolver(psf, "boa", noise_std=10, boundary="periodic", update_noise=flag).run(observed)
        for flag in (False, True)
    )
    assert updated.noise_std == pytest.approx(2, rel=0.2)
    assert isnr(truth, observed, updated.image) > isnr(truth, observed, fixed.image)


@pytest.mark.parametrize("method", ["em", "boa"])
def test_stopping_beats_running_on_under_heavy_noise(method):
    psf = gd.psf.gaussian(1.0)
    observed, truth = observe((160, 160), psf, 8, "periodic")
    stopped, endless = (gd.Deconvolver(psf, method, boundary="periodic", **o).run(observed) for o in ({}, {"tol": 0}))
    assert stopped.iterations < 40 < endless.iterations
    assert isnr(truth, observed, stopped.image) > isnr(truth, observed, endless.image) + 0.5


def papers_start(y, blur, std):
    return np.linalg.solve(blur.T @ blur + std**2 / 1000 * np.eye(y.size), blur.T @ y.ravel())


def test_em_starts_and_stops_as_its_paper_does():
    shape, std = (8, 12), 3.0
    y = observe(shape, LOPSIDED, std, "periodic")[0].astype(float)
    blur, (analysis, deviation) = blur_matrix(LOPSIDED, shape), dense_frame(shape, "orthogonal")
    x, objective, t = papers_start(y, blur, std), [], 3**0.5 * std
    while len(objective) < 2 or objective[-2] - objective[-1] >= 5e-4 * objective[-2]:
        theta = garrote(analysis @ (x + blur.T @ (y.ravel() - blur @ x)), t * deviation)
        x, u = analysis.T @ theta, abs(theta[deviation > 0]) / (2 * t)
        penalty = t**2 * np.sum(np.arcsinh(u) + u * (np.hypot(u, 1) - u))
        objective.append((np.sum((y.ravel() - blur @ x) ** 2) / 2 + penalty) / std**2)
    options = {"noise_std": std, "boundary": "periodic", "levels": 2, "transform": "orthogonal", "strength": 2}
    result = gd.Deconvolver(LOPSIDED, "em", stop="posterior", start_variance=1000, **options).run(y)
    np.testing.assert_allclose(result.objective, objective, rtol=1e-8)
    assert relative_error(result.image.ravel(), x) < 1e-10


def test_watching_the_posterior_leaves_undecimated_steps_as_they_are():
    image = observe((32, 32), LOPSIDED, 2)[0].astype(float)
    watched = gd.Deconvolver(LOPSIDED, "em", stop="posterior").run(image)
    assert 3 < watched.iterations == len(watched.objective) < 200
    plain = gd.deconvolve(image, LOPSIDED, "em", iterations=watched.iterations, tol=0)
    assert relative_error(watched.image, plain) < 1e-10


@pytest.mark.parametrize("transform", ["orthogonal", "undecimated"])
@pytest.mark.parametrize("p", [0.7, 1, 1.4, 2])
def test_a_stated_tau_gives_the_papers_updates(p, transform):
    """Its equations 11, 14 and 17, on the coefficients of wavelets of norm 1."""
    shape, std, tau = (8, 12), 3.0, 0.35 / 10 ** (p - 0.7)
    y = observe(shape, LOPSIDED, std, "periodic")[0].astype(float)
    blur, (analysis, deviation) = blur_matrix(LOPSIDED, shape), dense_frame(shape, transform)
    norms, weight = np.linalg.norm(analysis, axis=1), std**2 * tau * p / 2 * (deviation > 0)
    theta = analysis @ papers_start(y, blur, std) / norms
    for _ in range(6):
        phi = theta + analysis @ blur.T @ (y.ravel() - blur @ analysis.T @ (theta * norms)) / norms
        size = abs(theta) + 1e-30
        theta = (
            phi / (1 + weight * size ** (p - 2))
            if p > 1
            else np.sign(phi) * (abs(phi) - weight * size ** (p - 1)).clip(0)
        )
    options = {"noise_std": std, "boundary": "periodic", "levels": 2, "iterations": 6, "tol": 0, "accelerate": False}
    restored = gd.deconvolve(y, LOPSIDED, "boa", p=p, tau=tau, start_variance=1000, transform=transform, **options)
    assert relative_error(restored.ravel(), analysis.T @ (theta * norms)) < 1e-8
