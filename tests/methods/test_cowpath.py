"""The complex packet transform's properties, COWPATH's rules and pilots, and its paper's comparisons."""

import numpy as np
import pytest
import pywt
from scipy import fft, ndimage, optimize

import gpudeconv as gd
from gpudeconv.backends import backend_class, rules
from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.backends.terms import Rule, Shrinkage
from gpudeconv.methods import pilots
from gpudeconv.methods.cowpath import Cowpath
from gpudeconv.methods.problem import Solution
from gpudeconv.wavelets import complex_packets as transform
from gpudeconv.wavelets.packets import details_of, paths_of

from ..scenes import blur_on, isnr, observe, relative_error

PLAIN = NumpyBackend(np.float64)
PAPERS_TREE = transform.packet_tree(3, "1,2,3")


def complex_pair(quad):
    a, b, c, d = quad
    return ((a - d) + 1j * (b + c)) / 2**0.5, ((a + d) + 1j * (b - c)) / 2**0.5


@pytest.mark.parametrize("packets", ["none", "1,2,3", "33,12,01"])
def test_reconstruction(backend, packets):
    ours, image = backend_class(backend)(np.float64), np.random.default_rng(0).normal(size=(2, 16, 24))
    bands = transform.analyse(ours, ours.asarray(image), transform.packet_tree(3, packets))
    assert sum(np.prod(band.shape) for quad in bands.values() for band in quad) == 4 * image.size
    assert relative_error(ours.to_host(transform.synthesise(ours, bands)), image) < 1e-12


@pytest.mark.parametrize(
    "path", [(0, 1), (1, 1), (0, 0, 1), (1, 0, 1), (0, 1, 1), (0, 1, 0), (1, 1, 0), (1, 1, 1)], ids=str
)
def test_bands_are_analytic(path):
    power = abs(transform.complex_response(path, 512)) ** 2
    assert min(power[1:256].sum(), power[257:].sum()) < 3e-4 * power.sum()


def test_the_papers_tree_has_26_directions():
    centres = {}
    for path in np.ndindex(2, 2):
        power = abs(transform.complex_response(path, 512)) ** 2
        centres[path] = 2 * int(np.average(abs(fft.fftfreq(512)), weights=power) * 8) + 1
    nodes = [node for node in details_of(PAPERS_TREE, 2) if len(node) == 2]
    slopes = {
        sign * centres[down] / centres[across] for down, across in (paths_of(n, 2) for n in nodes) for sign in (1, -1)
    }
    assert len(slopes) == 26


def test_the_two_complex_bands_face_opposite_ways():
    rows, columns = np.indices((64, 64))
    for sign in (1, -1):
        wave = np.cos(2 * np.pi * (12 * rows + sign * 20 * columns) / 64)
        bands = transform.analyse(PLAIN, wave[None], PAPERS_TREE)
        energies = np.sort(
            [np.sum(abs(z) ** 2) for z in complex_pair(max(bands.values(), key=lambda q: np.sum(np.square(q))))]
        )
        assert energies[0] < 1e-3 * energies[1]


def test_band_energy_hardly_depends_on_position():
    energies = []
    for shift in range(8):
        impulse = np.roll(np.pad([[1.0]], (0, 63)), (shift, 3 * shift), (0, 1))
        bands = transform.analyse(PLAIN, impulse[None], PAPERS_TREE)
        energies.append([np.sum(np.square(bands[node])) for node in details_of(PAPERS_TREE, 2)])
    spread = np.ptp(energies, axis=0) / np.mean(energies, 0)
    assert spread[:15].max() < 0.05
    assert spread.max() < 0.2


def test_band_noise_against_monte_carlo():
    shape, nodes = (512, 512), details_of(PAPERS_TREE, 2)
    blur = blur_on(PLAIN, gd.psf.motion(5, 35), shape)  # oblique, so that the two orientations differ
    gain = blur.transfer.conj() / (blur.power + 0.05)
    bands = transform.analyse(PLAIN, PLAIN.filter(np.random.default_rng(0).normal(size=(1, *shape)), gain), PAPERS_TREE)
    measured = np.array([[np.mean(abs(z) ** 2) / 2 for z in complex_pair(bands[node])] for node in nodes])
    assert (measured.max(1) / measured.min(1)).max() > 2
    np.testing.assert_allclose(
        transform.noise_variances(PLAIN, abs(gain) ** 2, shape, PAPERS_TREE)[0], measured, rtol=0.06
    )


def pair_rule(kind, threshold, cut, power=1.0):
    return Rule(kind, np.array([[threshold], [threshold], [cut], [cut]]), power)


def test_the_rules_are_the_papers():
    quad, guide = np.random.default_rng(0).normal(size=(2, 4, 1, 300))
    jeffreys = lambda z, std: z * np.maximum(0, 1 - 4 * std**2 / abs(z) ** 2)  # noqa: E731
    alone = PLAIN.shrink_complex(list(quad), None, pair_rule(Shrinkage.GARROTE, 0.8, 0))
    adaptive = PLAIN.shrink_complex(list(quad), list(guide), pair_rule(Shrinkage.WIENER, 0.4 * 2**0.5, 0.6))
    for x, u, got_alone, got in zip(*map(complex_pair, (quad, guide, alone, adaptive))):
        np.testing.assert_allclose(got_alone, jeffreys(x, 0.4), atol=1e-9)
        spread = abs(jeffreys(u, 0.3)) ** 2
        np.testing.assert_allclose(got, x * spread / (spread + 2 * 0.4**2), atol=1e-9)


def test_the_generalised_gaussian_rule_is_the_global_minimum():
    weight, p, candidates = 0.6, 0.7, np.linspace(0, 5, 5001)[:, None]
    least = (2 * weight * (1 - p)) ** (1 / (2 - p))
    quad = list(np.random.default_rng(0).normal(size=(4, 1, 100)))
    shrunk = PLAIN.shrink_complex(
        quad, None, pair_rule(Shrinkage.CONCAVE_POWER, weight, least + weight * p * least ** (p - 1), p)
    )
    for x, got in zip(complex_pair(quad), complex_pair(shrunk)):
        best = candidates[((candidates - abs(x)) ** 2 / 2 + weight * candidates**p).argmin(0), 0]
        np.testing.assert_allclose(got, best * x / abs(x), atol=2e-3)


def only(monkeypatch, part):
    monkeypatch.setattr(Cowpath, "solve", lambda self, problem, progress: Solution(part(problem, progress)))


def test_reflect_borders_give_the_dct_inverse(monkeypatch):
    only(monkeypatch, lambda problem, _: pilots.quadratic(problem, 0.01)[0])
    psf = gd.psf.gaussian(1.0, 5)
    observed = observe((120, 100), psf, 1, "reflect")[0].astype(float)
    down, across = (np.cos(np.pi * np.outer(np.arange(n), np.arange(-2, 3)) / n) for n in observed.shape)
    transfer, roughness = down @ psf @ across.T, 4 - 2 * down[:, 3:4] - 2 * across[:, 3]
    wanted = fft.idctn(fft.dctn(observed) * transfer / (transfer**2 + 0.01 * roughness))
    assert relative_error(gd.deconvolve(observed, psf, "cowpath", boundary="reflect", noise_std=1), wanted) < 1e-10


def test_the_likeliest_smoothness_is_that_of_a_scene_drawn_from_the_prior(monkeypatch):
    found, random, blur = [], np.random.default_rng(0), blur_on(PLAIN, gd.psf.gaussian(1.0), (128, 128))
    only(monkeypatch, lambda problem, _: found.extend(pilots.likeliest_smoothness(problem)) or problem.observed)
    gain = blur.transfer / np.sqrt(0.02 * np.where(blur.roughness > 0, blur.roughness, 1))
    observed = PLAIN.filter(random.normal(size=(1, *blur.shape)), gain)[0] + random.normal(size=blur.shape)
    gd.deconvolve(observed, blur.psf, "cowpath", boundary="periodic", noise_std=1)
    assert found == [pytest.approx(0.02, rel=0.06)]


def test_on_an_aerial_image_it_beats_its_pilot_and_its_form_without_packets(monkeypatch):
    truth, psf = pywt.data.aero()[:256, :256].astype(float), gd.psf.gaussian(0.8)
    observed = ndimage.convolve(truth, psf) + np.random.default_rng(0).normal(0, 1.4, truth.shape)

    def score(**options):
        return isnr(
            truth, observed, gd.deconvolve(observed, psf, "cowpath", boundary="reflect", noise_std=1.4, **options)
        )

    full, plain, edge_preserving = score(), score(packets="none"), score(pilot="half_quadratic")
    others = [score(prior=prior) for prior in ("jeffreys", "generalised_gaussian")]
    only(monkeypatch, lambda problem, _: pilots.quadratic(problem, pilots.likeliest_smoothness(problem))[0])
    quadratic = score()
    only(
        monkeypatch,
        lambda problem, progress: pilots.half_quadratic(problem, pilots.likeliest_smoothness(problem), range(15))[0],
    )
    assert edge_preserving > full > plain > quadratic
    assert score() > quadratic
    assert full > max(others) > min(others) > 2


@pytest.mark.parametrize("ndim", [1, 3])
def test_other_ranks_are_refused(ndim):
    with pytest.raises(ValueError, match="2-D only"):
        gd.Deconvolver(gd.psf.gaussian(1, ndim=ndim), "cowpath")


def test_a_malformed_tree_is_refused():
    with pytest.raises(ValueError, match="digits from 0 to 3"):
        gd.Deconvolver(gd.psf.box(3), "cowpath", packets="1,7")


@pytest.mark.parametrize("p", [1.01, 1.3, 1.8, 2])
def test_an_exponent_above_one_gives_the_minimiser(p):
    sizes, weights = np.meshgrid(np.geomspace(0.01, 1e4, 13), np.geomspace(1e-3, 100, 6))
    kept = sizes * rules.magnitude_factor(np, Shrinkage.CONVEX_POWER, sizes, sizes, weights, 0, p)
    for size, weight, got in zip(sizes.flat, weights.flat, kept.flat):
        best = optimize.brentq(lambda r, size=size, weight=weight: r + weight * p * r ** (p - 1) - size, 0, size)
        assert got == pytest.approx(best, abs=1e-4 * size)


@pytest.mark.parametrize("p", [0.5, 1.5, 2])
def test_p_alone_chooses_its_prior(p):
    observed, truth = observe((64, 64), psf := gd.psf.gaussian(1.0), 2)
    alone = gd.deconvolve(observed, psf, "cowpath", p=p)
    np.testing.assert_array_equal(alone, gd.deconvolve(observed, psf, "cowpath", p=p, prior="generalised_gaussian"))
    assert isnr(truth, observed, alone) > 1
