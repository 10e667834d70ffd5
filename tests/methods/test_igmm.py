"""IGMM's two theorems, and its coefficient step against a dense solve."""

from itertools import pairwise, product

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.backends.terms import Descent, Mixture
from gpudeconv.methods.cycle_spinning import spread_shifts
from gpudeconv.methods.igmm_steps import least_evidence
from gpudeconv.wavelets.frames import wavelet_frame

from ..scenes import LOPSIDED, blur_matrix, isnr, matrix_of, observe, relative_error

PLAIN = NumpyBackend(np.float64)


@pytest.mark.parametrize(
    "options", [{}, {"large_share": 0.05}, {"spins": 3, "cg_iterations": 1}, {"wavelet": "db2"}], ids=str
)
def test_the_posterior_rises_at_every_iteration(options):
    image = observe((40, 48), LOPSIDED, 2)[0].astype(float)
    objective = gd.Deconvolver(LOPSIDED, "igmm", iterations=15, tol=0, **{"spins": 1, **options}).run(image).objective
    assert len(objective) == 15
    assert all(later <= earlier + 1e-10 * abs(earlier) for earlier, later in pairwise(objective))
    assert objective[-1] < objective[0]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("uniform", [True, False])
def test_the_state_step_is_the_best_of_all_choices(seed, uniform):
    theta, ones = 2 * np.random.default_rng(seed).normal(size=9), np.ones(9)
    odds = 0 * ones if uniform else np.linspace(2, -8, 9)

    def log_posterior(states):
        variances = np.where(states, 9.0, 0.5)
        return np.sum(-(theta**2) / variances / 2 - np.log(variances) / 2) + odds[: sum(states)].sum()

    mixture = Mixture(2 * ones, ones / 9, np.log(18) * ones[None], ones)
    least, _ = least_evidence(PLAIN, theta[None], mixture, None if uniform else odds)
    chosen = PLAIN.restate(Descent(theta[None], 0 * ones, None, None), 0 * ones, mixture, least).precision < 1
    assert tuple(chosen[0]) == max(product((False, True), repeat=9), key=log_posterior)


def papers_algorithm(y, psf, std, small, large, shift=(0, 0)):
    """Its first table, with dense matrices. Returns the image, the count of iterations and minus the log posterior."""
    frame = wavelet_frame(y.shape, "haar", 2, "orthogonal")
    synthesis = matrix_of(lambda x: PLAIN.analyse(np.roll(x, shift, (0, 1))[None], frame), y.shape).T
    forward, details = blur_matrix(psf, y.shape) @ synthesis / std, np.arange(y.size) < frame.band_slices[-1].start
    theta, history, y = np.zeros(y.size), [], y.ravel() / std
    while len(history) < 2 or (history[-1] != history[-2]).any():
        history.append(details & (theta**2 > np.log(large / small) / (1 / small - 1 / large)))
        precision = details / np.where(history[-1], large, small)
        theta = np.linalg.solve(forward.T @ forward + np.diag(precision), forward.T @ y)
    cost = np.sum((y - forward @ theta) ** 2) + precision @ theta**2 + history[-1].sum() * np.log(large / small)
    return synthesis @ theta, len(history), cost / 2


AS_PUBLISHED = {"small_variance": 20, "large_variance": 900, "start_variance": 0, "reestimate": False, "levels": 2}
AS_PUBLISHED |= {"iterations": 50, "tol": 1e-30, "cg_iterations": 150, "noise_std": 2, "boundary": "periodic"}


def test_it_runs_the_papers_algorithm_until_no_state_changes():
    y = observe((16, 16), LOPSIDED, 2, "periodic")[0].astype(float)
    image, iterations, cost = papers_algorithm(y, LOPSIDED, 2, 20, 900)
    result = gd.Deconvolver(LOPSIDED, "igmm", spins=1, **AS_PUBLISHED).run(y)
    assert 2 < iterations == result.iterations
    assert relative_error(result.image.ravel(), image) < 1e-6
    assert result.objective[-1] == pytest.approx(cost, rel=1e-6)


def test_a_window_of_shifts_is_averaged():
    y = observe((16, 16), LOPSIDED, 2, "periodic")[0].astype(float)
    wanted = np.mean([papers_algorithm(y, LOPSIDED, 2, 20, 900, shift)[0] for shift in np.ndindex(3, 3)], 0)
    assert (
        relative_error(gd.deconvolve(y, LOPSIDED, "igmm", spins=9, window=True, **AS_PUBLISHED).ravel(), wanted) < 1e-6
    )


def test_tol_acts_within_the_default_iterations():
    image = observe((40, 48), LOPSIDED, 2)[0]
    assert [gd.Deconvolver(LOPSIDED, "igmm", tol=tol).run(image).iterations for tol in (0, 2, 1000)] == [4, 2, 1]


def test_the_variances_must_be_in_order():
    with pytest.raises(ValueError, match="above small_variance"):
        gd.Deconvolver(LOPSIDED, "igmm", small_variance=5, large_variance=5)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_spins_are_distinct_and_cover_every_parity_first(rank):
    shifts = spread_shifts(1000, rank, 8)
    assert len(set(shifts)) == len(shifts) == 8**rank
    assert {tuple(np.mod(shift, 2)) for shift in shifts[: 2**rank]} == set(np.ndindex((2,) * rank))


def test_cycle_spinning_pays():
    psf = gd.psf.box(5)
    observed, truth = observe((96, 96), psf, 1, "periodic")
    single, spun = (
        isnr(truth, observed, gd.deconvolve(observed, psf, "igmm", boundary="periodic", spins=n)) for n in (1, 8)
    )
    assert spun > single + 0.5


def test_the_default_steps_reach_what_full_solves_do():
    psf = gd.psf.box(9)
    observed, truth = observe((96, 96), psf, 0.5, "periodic")
    usual, full = (
        gd.Deconvolver(psf, "igmm", boundary="periodic", tol=0, spins=2, reestimate=False, **steps).run(observed)
        for steps in ({}, {"cg_iterations": 80})
    )
    assert all(later <= earlier for earlier, later in pairwise(usual.objective))
    assert isnr(truth, observed, usual.image) > isnr(truth, observed, full.image) - 0.1
