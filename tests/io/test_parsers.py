"""Whatever the bytes, the parsers that are ours give a result or an error that says what is wrong."""

import io as memory
import json
import warnings

import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gpudeconv import io
from gpudeconv.batch import records
from gpudeconv.cli import main
from gpudeconv.cli.psf_argument import MODELS, load_psf
from gpudeconv.errors import UsageError
from gpudeconv.io.picture import FileError, whole
from gpudeconv.options import KINDS, Options

many = settings(max_examples=150, suppress_health_check=list(HealthCheck))
PIECES = [*'0129.,;-e\t\n\r"#x ', "\0", "nan", "1e999", "\ufeff", "\u2212", "٣"]
NUMBERS = ["0", "1", "3", "-1", "0.3", "1.4", "520", "1e-300", "1e300", "nan", "inf", "2x3", "1x1x1x1", "", "a", "²"]


@many
@given(
    st.binary(max_size=40)
    | st.builds(
        str.encode, st.lists(st.sampled_from(PIECES), max_size=30).map("".join), st.sampled_from(["utf-8", "utf-16"])
    )
)
def test_text(tmp_path, data):
    (path := tmp_path / "k.csv").write_bytes(data)
    try:
        with io.reading(path) as contents:
            assert contents.pictures[0].values.size > 0
    except FileError as error:
        assert len(str(error)) > 10


@many
@given(
    st.sampled_from([*MODELS, *KINDS, "optics", "", "x" * 300, "\0"]),
    st.lists(
        st.tuples(
            st.sampled_from(["", "", "", "size=", "ndim=", "depth=", "kind=", "beta=", "="]), st.sampled_from(NUMBERS)
        ),
        max_size=5,
    ),
)
def test_the_psf_argument(name, arguments):
    try:
        with warnings.catch_warnings(action="ignore"):
            psf = load_psf(f"{name}:{','.join(map(''.join, arguments))}")
    except UsageError as error:
        assert "--psf" in str(error)
    else:
        assert not isinstance(psf, np.ndarray) or psf.sum() == pytest.approx(1)


@many
@given(
    st.binary(max_size=20)
    | st.recursive(
        st.none() | st.integers(),
        lambda own: st.dictionaries(st.sampled_from(["parameters", "method", "input"]), own) | st.lists(own),
    )
    .map(json.dumps)
    .map(str.encode)
)
def test_records(tmp_path, record):
    np.save(path := tmp_path / "a.npy", np.ones(3))
    path.write_bytes(path.read_bytes() + b"\ngpudeconv " + record)
    chosen = Options.checked([np.ones(3)])
    assert not records.is_finished(path, records.record_for({}, records.parameters_of(chosen)))


@settings(many, max_examples=100)
@given(
    st.sampled_from([{"rowsperstrip": 5}, {"tile": (16, 16)}]),
    st.lists(st.tuples(st.integers(4, 330), st.integers(0, 255)), min_size=1, max_size=3),
)
def test_tiff_segments(tmp_path, capsys, layout, damage):
    tifffile.imwrite(file := memory.BytesIO(), np.indices((2, 20, 24)).sum(0, "u2"), compression="zlib", **layout)
    data = bytearray(file.getvalue())
    for place, value in damage:
        data[place] = value
    (path := tmp_path / "a.tif").write_bytes(data)
    code = main(
        ["restore", str(path), "--psf", "box:1", "--method", "wiener", "-o", str(tmp_path / "b.npy"), "--overwrite"]
    )
    said = capsys.readouterr().err
    if code:
        assert (code, f"error: {path}: " in said) == (1, True)
    else:
        with io.reading(path) as contents:
            assert whole(contents.pictures[0].values).shape == np.load(tmp_path / "b.npy").shape
