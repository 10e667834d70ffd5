"""FITS, through the command, and read back by astropy."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpudeconv as gd
from gpudeconv.cli.psf_argument import load_psf

from ..scenes import LOPSIDED
from .samples import COLOUR_BYTES, GREY, PSF, assert_restored

fits = pytest.importorskip("astropy.io.fits")


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_with_several_extensions(restore, name):
    sky = fits.Header(
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.6, "CDELT1": -1e-4, "BUNIT": "Jy", "HISTORY": "flat"}
    )
    scaled = fits.ImageHDU(GREY * 0.5 + 1000, sky, "SCI")
    scaled.scale("int16", bscale=0.5, bzero=1000)
    scaled.header["BLANK"] = -999
    scaled.data[3, 4] = -999
    parts = [
        fits.PrimaryHDU(),
        scaled,
        fits.ImageHDU(GREY, name="ERR"),
        fits.CompImageHDU(GREY.astype(np.int16), sky, "DEEP"),
        fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5, 2.5])]),
    ]
    fits.HDUList(parts).writeto(name)
    restore(name, "out/")

    blanked = np.float32(GREY * 0.5 + 1000)
    blanked[3, 4] = np.nan
    wanted = gd.deconvolve(blanked, PSF, noise_std=np.where(GREY > 0, GREY, np.nan))
    with fits.open("out/a.fits") as hdus:
        hdus.verify("exception")
        np.testing.assert_allclose(hdus["SCI"].data, wanted, rtol=1e-5)
        assert_restored(hdus["DEEP"].data.astype(np.float32), GREY)
        np.testing.assert_array_equal(hdus["ERR"].data, GREY)
        assert list(hdus[4].data["flux"]) == [1.5, 2.5]
        for header in (hdus["SCI"].header, hdus["DEEP"].header):
            assert header["CRVAL1"] == 83.6
            assert header["BUNIT"] == "Jy"
            assert header["HISTORY"][0] == "flat"
            assert "BSCALE" not in header
            assert json.loads(header["GPUDECON"])["input"]["name"] == name
    assert "1 skipped" in restore(name, "out/").err


def test_fits_from_another_format_as_unsigned_integers(restore):
    np.save("é.npy", GREY + 40000)
    restore("é.npy", "out.fits", "--dtype", "uint16")
    np.testing.assert_array_equal(fits.getdata("out.fits"), gd.deconvolve(GREY + 40000, PSF).round())


def test_a_truncated_fits(command):
    fits.writeto("a.fits", GREY)
    Path("a.fits").write_bytes(Path("a.fits").read_bytes()[:6000])
    done = command("restore", "a.fits", "--psf", "box:3", "-o", "out.fits")
    assert done.code == 1
    assert "truncated" in done.err
    assert not Path("out.fits").exists()


@pytest.mark.parametrize(("name", "power"), [("ERR", 1), ("FLUX_VAR", 2), ("INVVAR", -2)])
def test_fits_flags_and_noise_are_used_and_copied(restore, name, power):
    rows, _ = np.indices(GREY.shape)
    noise = np.float32(1 + rows / 30)
    flags = np.zeros(GREY.shape, "i2")
    flags[20:25, 30:40] = 4
    weights = np.ones(GREY.shape, "f4")
    weights[50:53] = 0
    others = {name: noise**power, "DQ": flags, "WGT": weights, "SEGMAP": flags, "CALIBRATION": np.ones(90)}
    extensions = [fits.ImageHDU(values, name=key) for key, values in others.items()]
    fits.HDUList([fits.PrimaryHDU(np.float32(GREY) + 1e3 * flags), *extensions]).writeto("a.fits")

    said = restore("a.fits", "b.fits").err
    assert "DQ was used as a mask" in said
    assert f"{name} was used as the noise" in said
    assert "SEGMAP, CALIB" in said
    wanted = gd.deconvolve(np.float32(GREY), PSF, mask=(flags != 0) | (weights == 0), noise_std=noise)
    np.testing.assert_allclose(fits.getdata("b.fits"), wanted, atol=0.02)
    for key, values in others.items():
        assert np.array_equal(fits.getdata("b.fits", key), values)


@pytest.mark.parametrize("flags", [(), ("--uncertainty",)])
def test_error_planes_keep_their_values_and_are_marked_as_the_inputs(restore, flags):
    noise = np.float32(1 + np.indices(GREY.shape)[0] / 30)
    names = "ERR", "VAR", "VARIANCE", "IVAR", "WHT", "UNCERT", "SIGMA", "VAR_POISSON"
    crowded = fits.Header({f"KEY{number}": number for number in range(24)})  # the marks need another block
    parts = [fits.ImageHDU(noise, crowded, name) for name in names]
    parts += [fits.CompImageHDU(np.int16(30 * noise), name="RMS"), fits.ImageHDU(np.zeros(GREY.shape, "u2"), name="DQ")]
    fits.HDUList([fits.PrimaryHDU(GREY), *parts]).writeto("a.fits", checksum=True)
    assert "marked as the input's errors" in restore("a.fits", "b.fits", "--method", "wiener", *flags).err
    with fits.open("a.fits") as before, fits.open("b.fits", checksum=True) as after:
        after.verify("exception")
        assert [hdu.name for hdu in after] == [hdu.name for hdu in before] + ["DEVIATION"] * len(flags)
        for name in (*names, "RMS", "DQ"):
            np.testing.assert_array_equal(after[name].data, before[name].data)
            assert after[name].header.get("ERRORSOF") == (None if name == "DQ" else "INPUT")


def test_each_science_image_gets_an_extension_for_its_deviation(restore):
    nddata = pytest.importorskip("astropy.nddata")
    sky = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.6, "BUNIT": "Jy"})
    parts = [fits.PrimaryHDU(header=fits.Header({"NEXTEND": 4}))]
    for version in (1, 2):
        parts.append(fits.ImageHDU(GREY * version, sky, "SCI", ver=version))
        parts.append(fits.ImageHDU(np.full(GREY.shape, 3.0 * version), name="ERR", ver=version))
    fits.HDUList(parts).writeto("a.fits")
    call = "a.fits", "b.fits", "--method", "wiener", "--dtype", "uint16"
    restore(*call)
    assert json.loads(restore(*call, "--uncertainty", "--json").out)["deviation"] == "b.fits"
    assert "1 skipped" in restore(*call, "--uncertainty").err
    assert "1 skipped" in restore(*call).err

    assert fits.getval("b.fits", "NEXTEND") == 6
    for version in (1, 2):
        noise = np.full(GREY.shape, 3.0 * version)
        _, wanted = gd.deconvolve(GREY * version, PSF, "wiener", noise_std=noise, uncertainty=True)
        deviation, header = fits.getdata("b.fits", ("DEVIATION", version), header=True)
        np.testing.assert_allclose(deviation, wanted, rtol=1e-3)
        assert [header[key] for key in ("ERRORSOF", "SCIHDU", "BUNIT", "CRVAL1")] == [
            "RESULT",
            2 * version - 1,
            "Jy",
            83.6,
        ]
    frame = nddata.CCDData.read("b.fits", hdu=("SCI", 2), hdu_uncertainty=("DEVIATION", 2))
    np.testing.assert_array_equal(frame.uncertainty.array, deviation)

    assert "used as the noise" not in restore("b.fits", "c.fits", "--method", "wiener", "--uncertainty").err
    assert [fits.getval("c.fits", "ERRORSOF", name) for name in ("DEVIATION", "DEVIATION_2")] == ["INPUT", "RESULT"]


def test_a_mask_of_the_other_sense_is_not_used(restore):
    fits.HDUList([fits.PrimaryHDU(GREY), fits.ImageHDU(np.ones(GREY.shape), name="MASK")]).writeto("a.fits")
    assert "MASK was not used" in restore("a.fits", "b.fits").err


def test_a_bayer_mosaic_is_refused(command):
    fits.writeto("raw.fits", GREY, fits.Header({"BAYERPAT": "RGGB"}))
    assert "Bayer" in command("restore", "raw.fits", "--psf", "box:3", "-o", "c.fits").err


def test_a_file_that_holds_only_a_psf_is_read_for_it(tmp_path):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(LOPSIDED, name="PSF")]).writeto(tmp_path / "psf.fits")
    np.testing.assert_array_equal(load_psf(str(tmp_path / "psf.fits")), LOPSIDED)


def test_colours_are_written_as_planes(restore):
    Image.fromarray(COLOUR_BYTES).save("a.png")
    restore("a.png", "rgb.fits", "--dtype", "uint16", "--gamma", "1", "--report")
    wanted = gd.deconvolve(COLOUR_BYTES, PSF, channel_axis=-1, gamma=1).clip(0)
    np.testing.assert_allclose(fits.getdata("rgb.fits"), np.moveaxis(wanted, -1, 0), atol=0.51)


@pytest.mark.parametrize("name", ["a.fit.gz", "a.fts.bz2", "a.fits.xz", "a.fit.fz"])
def test_every_compressed_fits(restore, name):
    hdu_class = fits.CompImageHDU if name.endswith("fz") else fits.ImageHDU
    fits.HDUList([fits.PrimaryHDU(), hdu_class(np.int16(GREY))]).writeto(name)
    restore(name, "out/")
    assert_restored(np.float32(fits.getdata(Path("out", name).with_suffix(""))), GREY)
