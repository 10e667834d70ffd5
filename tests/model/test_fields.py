"""A PSF that varies, and a target for the result's."""

import io
import json
import pickle
from functools import reduce

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.model.field import as_applied, within
from gpudeconv.model.grid import plan_axis
from gpudeconv.model.varying_blur import VaryingBlur

from ..scenes import ALL_METHODS, blur_on, isnr, observe, relative_error, scene


def lens(shape, nodes=(2, 3)):
    """Round at the top left, and drawn out along both axes away from there."""
    stds = [np.linspace(0.8, 2.0, count) for count in nodes]
    psfs = [[gd.psf.gaussian((y, x), 13) for x in stds[1]] for y in stds[0]]
    return gd.psf.Field(psfs, [np.linspace(0, n - 1, count) for n, count in zip(shape, nodes)])


def through(field, whole, std=1.0):
    """The definition: each node's share of the scene, under its own PSF."""
    count = len(field.positions)
    reach = [n // 2 for n in field.psfs.shape[count:]]
    hats = [
        [np.interp(np.arange(n) - r, at, one) for one in np.eye(len(at))]
        for n, r, at in zip(whole.shape, reach, field.positions)
    ]
    blurred = 0
    for node in np.ndindex(field.psfs.shape[:count]):
        share = reduce(np.multiply.outer, (own[k] for own, k in zip(hats, node)))
        share = share.reshape(*share.shape, *[1] * (whole.ndim - count))
        blurred = blurred + signal.fftconvolve(whole * share, field.psfs[node], "valid")
    truth = whole[tuple(slice(r, -r) for r in reach)]
    return np.float32(blurred + std * np.random.default_rng(0).normal(size=truth.shape)), truth


def varying_blur(backend, field, shape):
    field = within(as_applied(field), (0,) * len(shape), shape)
    psf = field.psfs[(0,) * len(shape)]
    axes = tuple(plan_axis(n, side, "open", 1) for n, side in zip(shape, psf.shape))
    return VaryingBlur.of(blur_on(backend, psf, tuple(axis.length for axis in axes)), field, axes)


@given(
    st.lists(st.tuples(st.integers(4, 14), st.integers(1, 3), st.integers(1, 5)), min_size=1, max_size=3), st.randoms()
)
def test_the_blur_spreads_each_point_by_its_own_psf_and_has_its_adjoint(axes, random):
    (shape, nodes, sides), rng = zip(*axes), np.random.default_rng(random.getrandbits(32))
    positions = [np.sort(rng.uniform(-2, n + 2, count)) for n, count in zip(shape, nodes)]
    psfs = ndimage.gaussian_filter(rng.random(nodes + sides), 0.5) * gd.psf.gaussian(1.5, sides, ndim=len(sides))
    field = gd.psf.Field(psfs, positions)
    blur = varying_blur(NumpyBackend(np.float64), field, shape)
    x, y = rng.normal(size=(2, 1, *blur.shape))
    assert np.vdot(blur.forward(x), y) == pytest.approx(np.vdot(x, blur.adjoint(y)), abs=1e-9)
    assert blur.forward(x).sum() == pytest.approx(x.sum(), abs=1e-9)
    point, place = np.zeros(blur.shape), tuple(rng.integers(0, shape))
    point[place] = 1
    assert relative_error(blur.forward(point[None])[0], ndimage.convolve(point, field.at(place), mode="wrap")) < 1e-9


def test_the_blur_is_its_definition_on_every_backend(backend):
    field, kind = lens((30, 40)), backend_class(backend)
    on = kind(np.float32, kind.resolve_device(None))
    seen, truth = through(field, np.pad(scene((18, 28)), 12), 0)
    with on.active():
        blur = varying_blur(on, field, truth.shape)
        whole = np.pad(truth, [(0, n - m) for n, m in zip(blur.shape, truth.shape)])
        assert relative_error(on.to_host(blur.forward(on.asarray(whole[None])))[0, :30, :40], seen) < 1e-5


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.ModelWarning", "ignore::gpudeconv.errors.PsfWarning")
@pytest.mark.parametrize("method", ALL_METHODS)
def test_every_method_does_better_than_under_the_middle_psf(method):
    seen, truth = through(field := lens((128, 160)), scene((140, 172)))
    own, middle = (isnr(truth, seen, gd.deconvolve(seen, psf, method)) for psf in (field, field.at((64, 80))))
    assert own > max(middle + 0.5, 2)


def test_backends_agree(other_backend):
    seen, _ = through(field := lens((40, 48), (1, 2)), scene((52, 60)))
    for method in ("wiener", "richardson_lucy"):
        plans = (gd.Deconvolver(field, method, backend=name) for name in (other_backend, "numpy"))
        plan, reference = plans
        assert max(relative_error(plan.run(seen).image, reference.run(seen).image) for _ in range(3)) < 2e-3


def test_gradients_pass():
    torch = pytest.importorskip("torch")
    seen, _ = through(field := lens((24, 32), (1, 2)), scene((36, 44)))
    for method, options in (("wiener", {}), ("richardson_lucy", {"iterations": 3})):
        image, way = torch.tensor(seen, dtype=torch.float64, requires_grad=True), torch.ones(seen.shape).triu() / 1e4
        plan = gd.Deconvolver(field, method, noise_std=1.0, backend="torch", **options)
        (plan.run(image).image ** 2).sum().backward()
        ahead, behind = ((plan.run(image.detach() + sign * way).image ** 2).sum() for sign in (1, -1))
        assert float((image.grad * way).sum()) == pytest.approx(float(ahead - behind) / 2, rel=1e-3)


def test_a_field_of_one_psf_shows_no_seam():
    psf = gd.psf.gaussian(1.5)
    seen, truth = observe((150, 150), psf)
    field = gd.psf.Field([[psf] * 3] * 3, [(0, 75, 149)] * 2)
    whole, blended = (gd.deconvolve(seen, own) for own in (psf, field))
    assert isnr(truth, seen, blended) > isnr(truth, seen, whole) - 0.05
    errors = [np.sqrt(np.mean((own - truth) ** 2, 0)) for own in (blended, whole)]
    assert (errors[0] / errors[1]).max() < 1.15


def test_tiles_masks_colour_batches_and_dask():
    seen, truth = through(field := lens((256, 300)), scene((268, 312)))
    whole = isnr(truth, seen, gd.deconvolve(seen, field))
    assert isnr(truth, seen, gd.deconvolve(seen, field, tile=100)) > whole - 0.05
    mask = np.zeros(seen.shape, bool)
    mask[:, 140:] = True  # one column of nodes sees nothing
    left = np.s_[:, :130]
    assert isnr(truth[left], seen[left], gd.deconvolve(np.where(mask, 1e6, seen), field, mask=mask)[left]) > 2.5
    pair = gd.deconvolve(np.stack([seen, seen[::-1]]), pickle.loads(pickle.dumps(field)))
    assert isnr(truth, seen, pair[0]) == pytest.approx(whole, abs=0.01)
    for psfs in (field, [field, field.at((0, 0)), field]):
        colour = gd.deconvolve(np.stack([seen] * 3, -1), psfs, channel_axis=-1)
        assert isnr(truth, seen, colour[..., 2]) > whole - 0.3
    lazy = pytest.importorskip("dask.array").from_array(seen, 150)
    assert isnr(truth, seen, gd.deconvolve(lazy, field, tile=150).compute()) > whole - 0.05


@pytest.mark.parametrize(
    "error", [0.07, pytest.param(0.06, marks=pytest.mark.xfail(reason="the star in the softest corner is 6.6% off"))]
)
def test_stars_keep_their_flux_and_get_one_width(error):
    sky, places = np.full((140, 172), 100.0), list(np.ndindex(3, 4))
    sky[26::44, 26::40] += 3e4
    seen, _ = through(field := lens((128, 160)), sky, 2)
    restored = gd.deconvolve(seen, field, target_psf=(target := gd.psf.gaussian(0.8, 11)))
    for row, column in places:
        star = restored[15 + 44 * row :, 15 + 40 * column :][:11, :11] - 100
        assert relative_error(star, 3e4 * target) < error


def test_a_stack_whose_psf_grows_with_depth():
    psfs = [gd.psf.gaussian((z, xy, xy), 9) for z, xy in ((0.8, 0.7), (1.6, 1.6))]
    seen, truth = through(field := gd.psf.Field(psfs, [(0, 23)]), scene((32, 40, 40)))
    own, first = (isnr(truth, seen, gd.deconvolve(seen, psf)) for psf in (field, psfs[0]))
    assert own > first + 2
    with pytest.warns(UserWarning, match="too few slices"):
        assert isnr(truth[:1], seen[:1], gd.deconvolve(seen[:1], field)) > 0


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_a_target_is_the_full_result_under_that_blur(backend, boundary):
    psf, target = gd.psf.gaussian(1.5), np.array([[0, 1, 0], [1, 5, 2], [0, 0, 1]]) / 10
    seen, _ = observe((32, 40), psf, boundary=boundary)
    full, soft = (
        gd.deconvolve(seen, psf, "wiener", boundary=boundary, backend=backend, target_psf=own) for own in (None, target)
    )
    assert (
        relative_error(soft, ndimage.convolve(full, target, mode="wrap" if boundary == "periodic" else "reflect"))
        < 1e-5
    )


def test_a_saved_field_is_the_same_and_serves_the_command(command):
    seen, _ = through(field := lens((64, 80)), scene((76, 92)))
    field.save("field.npz")
    tifffile.imwrite("in.tif", seen)
    again = gd.psf.Field.load("field.npz")
    np.testing.assert_allclose(again.psfs, field.psfs, rtol=1e-12)
    call = "restore", "in.tif", "--psf", "field.npz", "--target-psf", "gaussian:0.6", "-o", "out.tif", "--json"
    assert command(*call, "--report").code == 0
    assert (
        relative_error(tifffile.imread("out.tif"), gd.deconvolve(seen, field, target_psf=gd.psf.gaussian(0.6))) < 1e-5
    )
    assert json.loads(command(*call).out)["status"] == "skipped"
    gd.psf.Field(field.psfs, [own + 1 for own in field.positions]).save("field.npz")
    assert "not from this input with these settings" in command(*call).err
    assert "nodes: 2 x 3" in command("psf", "field.npz", "--figure", "field.png").out
    assert "saved as .npz" in command("psf", "field.npz", "-o", "field.tif").err


def archive(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return io.BytesIO(file.getvalue())


def test_format_1_opens():
    field = gd.psf.Field.load(archive(gpudeconv_field=1, psfs=[[1, 2, 1], [0, 4, 0]], positions_0=[0, 10]))
    np.testing.assert_allclose(field.at([5]), [0.125, 0.75, 0.125])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gd.psf.Field(np.ones((2, 2, 3, 3)), [(0, 1), (0, 1, 2)]), "numbers of nodes"),
        (lambda: gd.psf.Field(np.ones((2, 2, 3, 3)), [(1, 0), (0, 1)]), "rise"),
        (lambda: gd.psf.Field(np.ones((2, 3)), 5), "positions must"),
        (lambda: gd.psf.Field(np.zeros((2, 3)), [(0, 1)]), "sums to 0"),
        (lambda: lens((9, 9)).at((1, 2, 3)), "2 finite numbers"),
        (lambda: gd.psf.Field.load(archive(psfs=[1])), "not a field"),
        (lambda: gd.psf.Field.load(io.BytesIO(b"PK\3\4 cut short")), "not a field"),
        (lambda: gd.psf.Field.load(archive(gpudeconv_field=2)), "later gpudeconv"),
        (lambda: gd.deconvolve(np.ones((9, 9)), np.ones((3, 3)), target_psf=np.ones(3)), "2 axes"),
        (lambda: gd.deconvolve(np.ones((9, 9)), np.ones((3, 3)), target_psf=lens((9, 9))), "single PSF"),
    ],
)
def test_wrong_input_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
