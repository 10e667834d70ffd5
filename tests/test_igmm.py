"""IGMM's two theorems, and its coefficient step against a dense solve."""

from itertools import pairwise, product

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.methods import igmm
from gpudeconv.wavelets.frames import wavelet_frame

from .scenes import LOPSIDED, blur_matrix, isnr, matrix_of, observe, relative_error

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

    chosen, _ = igmm.choose_states(
        PLAIN, theta[None], igmm.Mixture(2 * ones, ones / 9, np.log(18) * ones[None]), None if uniform else odds
    )
    assert tuple(chosen[0]) == max(product((False, True), repeat=9), key=log_posterior)


def test_the_coefficient_step_solves_the_papers_system(monkeypatch):
    shape, choices, choose = (8, 16), [], igmm.choose_states

    def spy(backend, theta, mixture, odds):
        is_large, cost = choose(backend, theta, mixture, odds)
        choices.append(np.where(is_large, mixture.large, mixture.small)[0])
        return is_large, cost

    monkeypatch.setattr(igmm, "choose_states", spy)
    y = observe(shape, LOPSIDED, 1, "periodic")[0].astype(float)
    options = {"levels": 2, "spins": 1, "iterations": 1, "cg_iterations": 150, "noise_std": 1, "boundary": "periodic"}
    restored = gd.deconvolve(y, LOPSIDED, "igmm", **options)
    synthesis = matrix_of(lambda x: PLAIN.analyse(x[None], wavelet_frame(shape, "haar", 2, "orthogonal")), shape).T
    forward = blur_matrix(LOPSIDED, shape) @ synthesis
    theta = np.linalg.solve(forward.T @ forward + np.diag(choices[-1]), forward.T @ y.ravel())
    assert relative_error(restored.ravel(), synthesis @ theta) < 1e-6


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_spins_are_distinct_and_cover_every_parity_first(rank):
    shifts = igmm._shifts(1000, rank, 8)
    assert len(set(shifts)) == len(shifts) == 8**rank
    assert {tuple(np.mod(shift, 2)) for shift in shifts[: 2**rank]} == set(np.ndindex((2,) * rank))


def test_cycle_spinning_pays():
    psf = gd.psf.box(5)
    observed, truth = observe((96, 96), psf, 1, "periodic")
    single, spun = (
        isnr(truth, observed, gd.deconvolve(observed, psf, "igmm", boundary="periodic", spins=n)) for n in (1, 8)
    )
    assert spun > single + 0.5
