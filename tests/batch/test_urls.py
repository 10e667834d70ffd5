"""Inputs and outputs at URLs: in memory, in an S3 mock and on a web server, which both listen on loopback."""

import json
import re
import tempfile
import threading
import uuid
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from ..io.samples import GREY, GREY_BYTES, PSF, STACK, assert_restored

fsspec = pytest.importorskip("fsspec")


@pytest.fixture(scope="module")
def s3_endpoint():
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture(params=["memory", "s3"])
def url(request, monkeypatch, tmp_path_factory):
    """An empty bucket. Nothing may be left in the temporary folder afterwards."""
    bucket = f"{request.param}://b{uuid.uuid4().hex}"
    if request.param == "s3":
        settings = {"endpoint_url": request.getfixturevalue("s3_endpoint"), "key": "none", "secret": "none"}
        monkeypatch.setitem(fsspec.config.conf, "s3", settings)
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        store, name = fsspec.url_to_fs(bucket)
        store.mkdir(name)
    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield bucket
    assert not list(scratch.glob("gpudeconv*"))


def put(folder, url):
    store, name = fsspec.url_to_fs(url)
    for path in filter(Path.is_file, Path(folder).rglob("*")):
        store.put_file(str(path), f"{name}/{path.relative_to(folder).as_posix()}")


def got(url):
    """Download all that is under a URL into a new folder."""
    store, name = fsspec.url_to_fs(url)
    store.invalidate_cache()
    folder = Path(uuid.uuid4().hex)
    for key in store.find(name):
        path = folder / key.removeprefix(name).lstrip("/")
        path.parent.mkdir(parents=True, exist_ok=True)
        store.get_file(key, str(path))
    return folder


def names_in(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def test_a_folder_of_every_format_is_restored_and_resumes(command, restore, url, monkeypatch):
    zarr = pytest.importorskip("zarr")
    Path("in/deep").mkdir(parents=True)
    np.save("in/a b.npy", GREY)
    tifffile.imwrite("in/deep/b.tif", GREY)
    Image.fromarray(GREY_BYTES).save("in/c.png")
    Image.fromarray(GREY_BYTES).save("in/d.jpg")
    pytest.importorskip("astropy.io.fits").writeto("in/e.fits", GREY)
    zarr.create_array("in/f.zarr", data=GREY, chunks=(32, 32))
    np.save("psf.npy", PSF)
    put("in", f"{url}/in")
    with fsspec.open(f"{url}/psf.npy", "wb") as file:
        np.save(file, PSF)

    call = f"{url}/in", f"{url}/out/", "--json", "--report"
    lines = list(map(json.loads, restore(*call, psf=f"{url}/psf.npy").out.splitlines()))
    assert (lines[0]["input"], lines[0]["output"]) == (f"{url}/in/a b.npy", f"{url}/out/a b.npy")
    assert all(line["light_kept"] == pytest.approx([1], abs=0.02) for line in lines)
    out = got(f"{url}/out")
    for result in (np.load(out / "a b.npy"), tifffile.imread(out / "deep/b.tif"), zarr.open(out / "f.zarr")[:]):
        assert_restored(result, GREY)
    page = (out / "report.html").read_text()
    assert f"<h2>{url}/in/c.png" in page
    assert "No preview" not in page

    monkeypatch.setattr("gpudeconv.batch.mirror.Mirror._download", lambda *_: pytest.fail("it was fetched again"))
    assert "0 restored, 6 skipped" in restore(*call[:2], psf="psf.npy").err
    done = command("restore", f"{url}/in/*.npy", "--psf", "box:3", "-o", f"{url}/out/")
    assert f"its output {url}/out/a b.npy exists" in done.err
    assert not list(Path().glob("*:"))


def test_an_input_is_never_replaced_and_a_missing_one_is_named(command, restore, url):
    with fsspec.open(f"{url}/a.npy", "wb") as file:
        np.save(file, GREY)
    assert "is also an input" in command("restore", f"{url}/a.npy", "-o", f"{url}/a.npy", "--overwrite").err
    assert f"cannot read {url}/b.npy: nothing is there" in command("restore", f"{url}/b.npy", "-o", "c.npy").err
    restore(url, f"{url}/", "--format", "tif", "--uncertainty", "--draws", "2")
    assert "1 skipped" in restore(url, f"{url}/", "--format", "tif", "--uncertainty", "--draws", "2").err
    assert names_in(got(url)) == ["a.deviation.tif", "a.npy", "a.tif"]


def test_sidecars_and_the_sources_of_a_vrt_come_along(restore, url):
    rasterio = pytest.importorskip("rasterio")
    from ..io.test_rasters import gdal_copy, write

    Path("in/tiles").mkdir(parents=True)
    crs = rasterio.CRS.from_proj4("+proj=eqearth +datum=WGS84")
    write("in/tiles/a.tif", STACK[:2], crs=crs)
    gdal_copy("in/tiles/a.tif", "in/b.vrt", driver="VRT")
    write("in/c.img", STACK[:2], driver="ENVI")
    put("in", f"{url}/in")
    for name in ("tiles/a.tif", "b.vrt", "c.img"):
        restore(f"{url}/in/{name}", f"{url}/out/", "--cog")
    out = got(f"{url}/out")
    for name in "abc":
        with rasterio.open(out / f"{name}.tif") as result:
            assert_restored(result.read(), STACK[:2])
            assert name == "c" or result.crs == crs


def test_a_store_that_was_cut_off_does_not_open_and_is_written_again(command, restore, url, monkeypatch):
    zarr = pytest.importorskip("zarr")
    np.save("a.npy", STACK)
    store = type(fsspec.url_to_fs(url)[0])
    from gpudeconv.batch.mirror import Mirror

    whole_put = Mirror._put

    def failing(self, path, *arguments):
        if path.name == "3.0.0":
            raise OSError(f"the connection to {store.__name__} was lost")
        whole_put(self, path, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Mirror, "_put", failing)
        assert command("restore", "a.npy", "--psf", "gaussian:1.0", "-o", f"{url}/b.zarr").code == 1
    assert not any(name.startswith(".") for name in names_in(got(f"{url}/b.zarr")))
    restore("a.npy", f"{url}/b.zarr")
    assert_restored(zarr.open(got(f"{url}/b.zarr"))[:], STACK)


def test_a_signed_link_is_read_and_its_signature_is_not_shown(restore, tmp_path, monkeypatch):
    pytest.importorskip("aiohttp")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setattr(SimpleHTTPRequestHandler, "log_message", lambda *_: None)
    tifffile.imwrite("a.tif", GREY)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        link = f"http://127.0.0.1:{server.server_port}/a.tif"
        done = restore(f"{link}?signature=secret", "out/", "--json")
        assert "1 skipped" in restore(link, "out/").err
        server.shutdown()
    assert json.loads(done.out)["input"] == link
    assert "secret" not in done.out + done.err
    assert_restored(tifffile.imread("out/a.tif"), GREY)


def test_a_file_url_is_a_local_path(command, restore):
    np.save("a b.npy", GREY)
    restore(Path("a b.npy").resolve().as_uri(), f"{Path().resolve().as_uri()}/out/")
    assert_restored(np.load("out/a b.npy"), GREY)
    assert "names the host" in command("restore", "file://out/a.npy", "-o", "b.npy").err
    assert "only `restore` takes those" in command("psf", "box:3", "-o", "memory://b/psf.npy").err
    assert "no known kind of store" in command("restore", "a b.npy", "-o", "nowhere://b/a.npy").err
    assert sorted(path.name for path in Path().iterdir()) == ["a b.npy", "out"]


@pytest.mark.parametrize("folder", ["s3:", "zip::x", "~", "NETCDF:a"])
def test_an_odd_local_name_is_no_url(restore, folder):
    zarr = pytest.importorskip("zarr")
    Path(folder).mkdir()
    zarr.create_array(Path(folder, "a.zarr"), data=GREY)
    pytest.importorskip("astropy.io.fits").writeto(Path(folder, "b.fits").absolute(), GREY)
    restore(folder, f"{folder}/out/")
    assert_restored(zarr.open(Path(folder, "out/a.zarr"))[:], GREY)
    assert Path(folder, "out/b.fits").exists()


def test_a_remote_vrt_cannot_name_a_local_file(command, url):
    pytest.importorskip("rasterio")
    from ..io.test_rasters import gdal_copy, write

    Path("in").mkdir()
    write("private.tif", STACK[:1])
    gdal_copy(Path("private.tif").resolve(), "in/a.vrt", driver="VRT")
    Path("in/b.img").write_bytes(Path("in/a.vrt").read_bytes())
    put("in", url)
    assert "not in its store" in command("restore", f"{url}/a.vrt", "--psf", "box:3", "-o", "out/").err
    done = command("restore", url, "--psf", "box:3", "-o", "out/")
    assert "not in its store" in done.err
    assert "2 failed" in done.err


def test_an_ome_set_is_one_image(restore, url):
    Path("in").mkdir()
    xml = tifffile.OmeXml()
    xml.addimage("u2", (2, *GREY.shape), (2, 1, 1, *GREY.shape, 1), axes="ZYX")
    parts = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
    )
    for z in range(2):
        description = re.sub("<TiffData[^>]*>", parts, re.sub('UUID="[^"]*"', f'UUID="urn:uuid:{z}"', xml.tostring()))
        tifffile.imwrite(f"in/{z}.ome.tif", STACK[z], description=description, metadata=None, ome=False)
    put("in", url)
    for number, source in enumerate((url, f"{url}/0.ome.tif")):
        restore(source, f"{number}/")
        assert names_in(Path(str(number))) == ["0.ome.tif"]
        assert_restored(tifffile.imread(f"{number}/0.ome.tif"), STACK[:2])
