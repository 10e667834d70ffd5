"""Arrays that carry labels, units or masks."""

import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import gpudeconv as gd

from ..scenes import observe

PSF = gd.psf.gaussian((1.0, 1.6))
OBSERVED = observe((40, 48), PSF)[0]
BAD = np.zeros(OBSERVED.shape, bool)
BAD[10:20, 12:18] = True
SPOILT = OBSERVED + 500 * BAD
NOISE = 1 + np.indices(OBSERVED.shape)[0] / 20


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dims", [("y", "x", "time"), ("lon", "time", "lat"), ("time", "y", "x")])
def test_a_data_arrays_named_axes_are_restored_wherever_they_stand(dims, lazy):
    xarray = pytest.importorskip("xarray")
    y, x = ("y", "x") if "y" in dims else ("lat", "lon")
    frames = np.stack([SPOILT, 2 * SPOILT])
    in_order = xarray.DataArray(frames, {x: np.arange(48) * 10.0}, ("time", y, x), "light", {"units": "K"})
    image = in_order.transpose(*dims)
    wanted = in_order.copy(data=gd.deconvolve(frames, PSF, mask=BAD, noise_std=NOISE)).transpose(*dims)
    mask = xarray.DataArray(BAD.T, dims=(x, y))
    noise = xarray.DataArray(NOISE.T, dims=(x, y))
    result = gd.deconvolve(image.chunk({"time": 1}) if lazy else image, PSF, mask=mask, noise_std=noise)
    assert (result.chunks is not None, result.name, result.attrs) == (lazy, "light", {"units": "K"})
    xarray.testing.assert_allclose(result, wanted, atol=1e-3)


def test_a_data_arrays_channels_fill_value_and_other_names():
    xarray = pytest.importorskip("xarray")
    pair = xarray.DataArray(np.dstack([OBSERVED, OBSERVED]), dims=("y", "x", "band"))
    for axis in (None, "band", -1):
        result = gd.deconvolve(pair, [PSF, PSF.T], channel_axis=axis or 2)
        np.testing.assert_allclose(result[..., 1], gd.deconvolve(OBSERVED, PSF.T), atol=1e-3)
    assert gd.Deconvolver(PSF).freeze(pair).run(pair).image.dims == pair.dims
    filled = xarray.DataArray(np.where(BAD, -9999, OBSERVED), attrs={"_FillValue": -9999})
    np.testing.assert_allclose(
        gd.deconvolve(filled, PSF), np.where(BAD, -9999, gd.deconvolve(OBSERVED, PSF, mask=BAD)), atol=1e-3
    )
    with pytest.raises(ValueError, match="not one of the image's axes"):
        gd.deconvolve(pair, PSF, channel_axis="stain")
    wide = observe((128, 128), gd.psf.gaussian((1.0, 2.5)))[0]
    np.testing.assert_array_equal(
        gd.psf.estimate(xarray.DataArray(wide.T, dims=("x", "y")), "lens"), gd.psf.estimate(wide, "lens")
    )


def test_astropys_units_masks_and_uncertainties():
    units = pytest.importorskip("astropy.units")
    nddata = pytest.importorskip("astropy.nddata")
    masked = pytest.importorskip("astropy.utils.masked")
    result = gd.deconvolve(masked.Masked(SPOILT * units.Jy, BAD), PSF, noise_std=2 * units.Jy)
    assert (result.unit, np.array_equal(result.mask, BAD)) == (units.Jy, True)
    np.testing.assert_array_equal(result.unmasked.value, gd.deconvolve(SPOILT, PSF, mask=BAD, noise_std=2))
    with pytest.raises(ValueError, match="noise_std is in mJy"):
        gd.deconvolve(OBSERVED * units.Jy, PSF, noise_std=NOISE * units.mJy)
    for uncertainty in (nddata.StdDevUncertainty(NOISE), nddata.InverseVariance(NOISE**-2)):
        result = gd.deconvolve(nddata.CCDData(SPOILT, uncertainty, BAD, unit="adu", meta={"A": 1}), PSF)
        assert (type(result), result.unit, result.meta, result.mask.sum()) == (nddata.CCDData, units.adu, {"A": 1}, 60)
        np.testing.assert_allclose(result.data, gd.deconvolve(SPOILT, PSF, mask=BAD, noise_std=NOISE), atol=1e-3)
        assert result.uncertainty is None


@pytest.mark.parametrize(("kind", "power"), [("StdDevUncertainty", 1), ("VarianceUncertainty", 2), (None, 1)])
def test_a_ccd_datas_uncertainty_becomes_the_results(kind, power):
    nddata = pytest.importorskip("astropy.nddata")
    image = nddata.CCDData(SPOILT, kind and getattr(nddata, kind)(NOISE**power), BAD, unit="adu")
    _, wanted = gd.deconvolve(SPOILT, PSF, "wiener", mask=BAD, noise_std=NOISE if kind else None, uncertainty=True)
    restored = gd.deconvolve(image, PSF, "wiener", uncertainty=True)
    assert type(restored.uncertainty).__name__ == (kind or "StdDevUncertainty")
    assert restored.uncertainty.unit == image.unit**power
    np.testing.assert_allclose(restored.uncertainty.array, wanted**power, rtol=1e-3)
    deviation = gd.Deconvolver(PSF, "wiener", uncertainty=True).run(image).deviation
    assert (type(deviation), deviation.unit, deviation.uncertainty) == (nddata.CCDData, image.unit, None)
    np.testing.assert_allclose(deviation.data, wanted, rtol=1e-3)


def test_a_deviation_keeps_its_images_unit_mask_and_alpha():
    units = pytest.importorskip("astropy.units")
    masked = pytest.importorskip("astropy.utils.masked")
    _, wanted = gd.deconvolve(np.ma.array(SPOILT, mask=BAD), PSF, "wiener", uncertainty=True)
    _, deviation = gd.deconvolve(masked.Masked(SPOILT * units.Jy, BAD), PSF, "wiener", uncertainty=True)
    assert (deviation.unit, np.array_equal(deviation.mask, BAD), np.array_equal(wanted.mask, BAD)) == (units.Jy, 1, 1)
    np.testing.assert_array_equal(deviation.unmasked.value, wanted.data)
    picture = Image.fromarray(np.uint8(np.dstack([OBSERVED.clip(0, 255), 255 * ~BAD])))
    restored, deviation = gd.deconvolve(picture, PSF, "wiener", uncertainty=True)
    assert (deviation.shape, deviation[..., 0].min() > 0, deviation[..., 1].max()) == (restored.shape, True, 0)


def test_a_data_array_does_not_claim_its_inputs_errors():
    xarray = pytest.importorskip("xarray")
    attributes = {"standard_name": "radiance", "units": "K", "ancillary_variables": "err", "valid_min": 20}
    image = xarray.DataArray(OBSERVED.T, {"err": (("x", "y"), NOISE.T)}, ("x", "y"), "light", attributes)
    restored, deviation = gd.deconvolve(image, PSF, "wiener", uncertainty=True)
    assert ("ancillary_variables" in restored.attrs, restored.attrs["input_ancillary_variables"]) == (False, "err")
    assert "the input" in restored.err.attrs["describes"]
    assert (image.attrs, image.err.attrs) == (attributes, {})
    assert (deviation.name, deviation.dims) == ("light_deviation", image.dims)
    assert deviation.attrs == {"standard_name": "radiance standard_error", "units": "K"}
    np.testing.assert_array_equal(deviation.T, gd.deconvolve(OBSERVED, PSF, "wiener", uncertainty=True)[1])


def test_pillow_images_give_their_colours():
    colour = np.uint8(np.dstack([OBSERVED, 0.8 * OBSERVED, 0.5 * OBSERVED]).clip(0, 255))
    indexed = Image.fromarray(colour).quantize(200)
    alpha = np.uint8(255 * ~BAD)
    np.testing.assert_array_equal(
        gd.deconvolve(indexed, PSF), gd.deconvolve(np.asarray(indexed.convert("RGB")), PSF, channel_axis=-1)
    )
    result = gd.deconvolve(Image.fromarray(np.dstack([colour, alpha])), PSF)
    np.testing.assert_array_equal(result, np.dstack([gd.deconvolve(colour, PSF, channel_axis=-1, mask=BAD), alpha]))


def test_none_of_their_libraries_is_imported():
    code = """if True:
        import sys, gpudeconv as gd
        gd.deconvolve([[1, 2, 3]] * 3, gd.psf.box(2), "wiener", backend="numpy")
        assert not {"xarray", "astropy", "PIL", "napari", "dask"} & set(sys.modules), set(sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True)
