"""Bare arrays: NumPy's and MATLAB's files, tables of text, and the cast to a file's type."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.io import savemat

from gpudeconv.cli.psf_argument import load_psf
from gpudeconv.io.casting import cast

from ..scenes import LOPSIDED
from .samples import COLOUR, GREY, assert_restored


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4"])
def test_casting_never_wraps(dtype):
    values, clipped = cast(np.array([-1e12, 2.6, np.nan, 1e12], np.float32), np.dtype(dtype))
    assert values.tolist() == [np.iinfo(dtype).min, 3, 0, np.iinfo(dtype).max]
    assert clipped == 2


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, lambda image: image.astype(">f4")])
def test_npy(restore, form):
    np.save("a.npy", form(GREY))
    restore("a.npy", "out.npy")
    assert_restored(np.load("out.npy"), GREY)


def test_npy_axes_in_doubt(command, restore):
    np.save("a.npy", COLOUR)
    assert "--axes YXC" in command("restore", "a.npy", "--psf", "box:3", "-o", "out.npy").err
    restore("a.npy", "out.tif", "--axes", "YXC")
    assert_restored(tifffile.imread("out.tif"), COLOUR, channel_axis=-1)

    np.save("turned.npy", GREY.T)
    np.save("psf.npy", LOPSIDED)
    restore("turned.npy", "out.npy", "--axes", "XY", psf="psf.npy")
    assert_restored(np.load("out.npy").T, GREY, LOPSIDED)


def save_as_matlab_7_3(name, **arrays):
    """Write HDF5 with each array's axes reversed, after the header that MATLAB gives it."""
    with pytest.importorskip("h5py").File(name, "w", userblock_size=512) as file:
        for key, array in arrays.items():
            file[key] = array.T
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3".ljust(124) + b"\0\2IM")


def test_psfs_in_files_of_variables(command):
    savemat("k.mat", {"kernel": LOPSIDED, "sigma": 2, "note": "text"})
    np.savez("k.npz", LOPSIDED)
    save_as_matlab_7_3("new.mat", psf=LOPSIDED, other=np.ones(5))
    for name in ("k.mat", "k.npz", "new.mat"):
        np.testing.assert_array_equal(load_psf(name), LOPSIDED)
        assert command("psf", name, "-o", "same.npy").code == 0
    assert "exists" in command("psf", "box:3", "-o", "same.npy").err

    savemat("stack.mat", {"h": np.dstack([LOPSIDED, 2 * LOPSIDED])})
    np.testing.assert_array_equal(load_psf("stack.mat")[1], 2 * LOPSIDED)
    np.savez("two.npz", a=LOPSIDED, b=LOPSIDED)
    assert "it has a, b" in command("psf", "two.npz").err


@pytest.mark.parametrize(
    "text",
    [
        b"0.5,1,0\n2,4.5,1\n",
        b"# a comment\n 5e-1  1 0\n\n2 4.5 1 # another",
        b"\xef\xbb\xbf0,5;1;0;\r\n2;4,5;1;\r\n;;;\r\n",
        "0,5\t1\t0\n2\t4,5\t1".encode("utf-16"),
        b'PSF \xb5m\na,b,c\n"0.5", "1", "0"\n2, 4.5, 1',
        b",0,1,2\n0,0.5,1,0\n1,2,4.5,1\n",
        b"0,5 1 0\n2 4,5 1",
    ],
)
def test_a_psf_as_text(tmp_path, text):
    (tmp_path / "psf.csv").write_bytes(text)
    np.testing.assert_array_equal(load_psf(str(tmp_path / "psf.csv")), [[0.5, 1, 0], [2, 4.5, 1]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2\n3", "line 2 has 1"),
        ("1,2\n3,x", "line 2 holds 'x'"),
        ("1,x\n3,4", "line 1 holds 'x'"),
        (",2\n3,4", "line 1 holds ''"),
        ("#N/A,2\n3,4", "line 1 holds '#N/A'"),
        ("", "no row"),
        ("0,1,2\n3,4,5", "column names"),
    ],
)
def test_a_flawed_table_is_refused(tmp_path, text, words):
    (tmp_path / "psf.txt").write_text(text)
    with pytest.raises(ValueError, match=words):
        load_psf(str(tmp_path / "psf.txt"))


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("0,05\n0,9\n0,05\n", [0.05, 0.9, 0.05]),
        ("1,5\n12,25\n1,5\n", "decimal comma"),
        ('"V1" "V2" "V3"\n"1" 1 2 1\n"2" 2 4 2\n', [[1, 2, 1], [2, 4, 2]]),
        ('"","V1","V2"\n"1",1,2\n"2",2,4\n', [[1, 2], [2, 4]]),
        ("PSF, sigma = 1.5\n1 2 1\n2 4 2\n", [[1, 2, 1], [2, 4, 2]]),
        ("1 z 1\n2 4 2\n", "line 1 holds 'z'"),
    ],
)
def test_ambiguous_text(command, text, wanted):
    Path("k.csv").write_text(text)
    if isinstance(wanted, str):
        assert wanted in command("psf", "k.csv").err
    else:
        np.testing.assert_array_equal(load_psf("k.csv"), wanted)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ('12,"5,482",12\n3,980,3\n', "'5,482', which may have a mark for thousands"),
        ("12;5.482;12\n3;980;3\n", "'5.482', which may have"),
        ("0,5;1.204;0,5\n1;2;1\n", "'1.204', which may have"),
        ("1\t1,204.5\t1\n1\t2\t1\n", "'1,204.5', which may have"),
        ("1;5 482;1\n1;2;1\n", "'5 482', which may have"),
        ("0,125;5,482;0,125\n1;2;1\n", [[0.125, 5.482, 0.125], [1, 2, 1]]),
        ("1,2.125,1\n1,2,1\n", [[1, 2.125, 1], [1, 2, 1]]),
        ("counts\n1.5\n2.5\n\n2.5\n1.5\n", "line 4 is empty"),
        ("1,2,1\n2,4,2\n,,\n1,2,1\n", [[1, 2, 1], [2, 4, 2], [1, 2, 1]]),
        ("nm,counts\n400,12\n410,30\n420,31\n430,10\n", [12, 30, 31, 10]),
        ("1 2 1\n2 4 2\n\n1 2 1\n2 4 2\n", "line 3 is empty"),
        ("1.5\r\r\n2.5\r\r\n1.5\r\r\n", [1.5, 2.5, 1.5]),
        ("Distance_(pixels),Gray_Value\n0.0,1\n1.0,3\n2.0,3\n3.0,1\n", [1, 3, 3, 1]),
        ("1,0,1,0\n2,1,3,1\n3,1,3,1\n4,0,1,0\n", "first column runs from 1 to 4"),
        ("400,410,425,430\n1,3,3,1\n", "first row runs from 400 to 430"),
    ],
)
def test_no_table_is_misread_in_silence(command, text, wanted):
    Path("k.csv").write_bytes(text.encode())
    if isinstance(wanted, str):
        assert wanted in command("psf", "k.csv").err
    else:
        np.testing.assert_array_equal(load_psf("k.csv"), wanted)


def test_a_spectrum_keeps_its_wavelengths_and_its_names(restore):
    wavelengths = np.linspace(700, 400, 90) ** 1.01
    counts = GREY[30].astype(float)
    np.savetxt(
        "a.csv", np.c_[wavelengths, counts], delimiter=";", header="λ, nm;=counts", comments="", encoding="utf-8"
    )
    np.save("a.npy", counts)
    for source, target in (("a.csv", "b.csv"), ("a.npy", "b.npy")):
        restore(source, target, psf="gaussian:1,ndim=1")
    assert Path("b.csv").read_text("utf-8").startswith('"λ, nm",\'=counts\n')
    np.testing.assert_array_equal(np.loadtxt("b.csv", delimiter=",", skiprows=1), np.c_[wavelengths, np.load("b.npy")])
