"""Whatever the bytes, the parsers that are ours give a result or an error that says what is wrong."""

import json
import re
import warnings
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from gpudeconv import io
from gpudeconv.cli.psf_argument import MODELS, load_psf
from gpudeconv.errors import UsageError
from gpudeconv.io.picture import FileError, whole
from gpudeconv.options import KINDS

from .samples import GREY

many = settings(max_examples=150, suppress_health_check=list(HealthCheck))


# Tables of text

PIECES_OF_TEXT = [*'0129.,;-e\t\n\r"#x ', "\0", "nan", "1e999", "\ufeff", "\u2212", "٣"]
texts = st.lists(st.sampled_from(PIECES_OF_TEXT), max_size=30).map("".join)
encoded_texts = st.builds(str.encode, texts, st.sampled_from(["utf-8", "utf-16"]))

FLAWS_OF_A_TABLE = [
    r"it holds no row of numbers",
    r"line [1-9]\d* holds ['\"].*['\"] where a number belongs",
    r"line [1-9]\d* has (\d+) values, but the first row has (?!\1$)\d+",
    r"'.+' may be one number with a decimal comma, or two; use points, or semicolons",
    r"its first row counts 0, 1, 2 like column names; delete that row, or write 0\.0 if they are values",
]


@many
@given(data=st.binary(max_size=40) | encoded_texts)
@example(data=b"")
@example(data=b"1 2\n3 x")
@example(data=b"1 2\n3")
@example(data=b"1,5\n12,25\n1,5")
@example(data=b"0 1 2\n3 4 5")
def test_text_gives_numbers_or_a_plain_message_that_names_its_flaw(command, data):
    path = Path("k.csv")
    path.write_bytes(data)
    try:
        with io.reading(path) as contents:
            assert contents.pictures[0].values.size > 0
    except FileError as error:
        assert any(re.fullmatch(flaw, str(error)) for flaw in FLAWS_OF_A_TABLE), error
        done = command("restore", path, "--psf", "box:1", "-o", "out.npy")
        message = " ".join(str(error).split())
        assert done.code == 1
        assert done.err == f"gpudeconv: error: k.csv: {message}\n"  # without the name of an exception's class


# The argument of --psf

KEYS = ["", "", "", "size=", "ndim=", "depth=", "kind=", "beta=", "="]
NUMBERS = ["0", "1", "3", "-1", "0.3", "1.4", "520", "1e-300", "1e300", "nan", "inf", "2x3", "1x1x1x1", "", "a", "²"]
psf_parameters = st.tuples(st.sampled_from(KEYS), st.sampled_from(NUMBERS)).map("".join)


def assert_normalised_or_refused(argument):
    try:
        with warnings.catch_warnings(action="ignore"):
            psf = load_psf(argument)
    except UsageError as error:
        assert "--psf" in str(error)
    else:
        assert not isinstance(psf, np.ndarray) or psf.sum() == pytest.approx(1)


@many
@given(
    name=st.sampled_from([*MODELS, *KINDS, "optics", "", "x" * 300, "\0"]),
    parameters=st.lists(psf_parameters, max_size=5),
)
def test_the_psf_argument(name, parameters):
    assert_normalised_or_refused(f"{name}:{','.join(parameters)}")


@pytest.mark.parametrize("name", ["gaussian", "airy", "moffat"])
def test_a_model_of_a_vanishing_width(name):
    assert_normalised_or_refused(f"{name}:1e-300")


# The record of a run, which follows the pixels of a .npy

RECORD_MARK = b"\ngpudeconv "
RECORD_KEYS = ["parameters", "method", "input"]
json_junk = st.recursive(
    st.none() | st.integers(),
    lambda children: st.dictionaries(st.sampled_from(RECORD_KEYS), children) | st.lists(children),
)


class FinishedOutput:
    """The output of a real run, which a test damages before it makes the same call again."""

    def __init__(self, command):
        np.save("in.npy", GREY[:16, :16])
        self._command = command
        self.path = Path("out.npy")
        assert self.run().code == 0
        self.pixels = np.load(self.path)
        self.header_and_pixels, _, self.record = self.path.read_bytes().rpartition(RECORD_MARK)

    def run(self):
        return self._command("restore", "in.npy", "--psf", "box:1", "--method", "wiener", "-o", self.path)

    def set_record(self, record):
        self.path.write_bytes(self.header_and_pixels + RECORD_MARK + record)

    def assert_skipped(self):
        done = self.run()
        assert done.code == 0
        assert "1 skipped" in done.err

    def assert_refused(self):
        """Check that the run neither takes the file for finished, nor replaces it."""
        before = self.path.read_bytes()
        done = self.run()
        assert done.code == 1
        assert "its output out.npy exists, and is not from this input with these settings" in done.err
        assert self.path.read_bytes() == before


@pytest.fixture
def output(command):
    return FinishedOutput(command)


def damaged_forms_of(record):
    """Draw a sound record cut short, or with junk in one field that counts; or else any JSON, or any bytes."""
    fields = json.loads(record)
    cut_short = st.integers(0, len(record) - 1).map(lambda length: record[:length])
    with_junk = st.builds(lambda key, junk: fields | {key: junk}, st.sampled_from(RECORD_KEYS), json_junk)
    return cut_short | (with_junk | json_junk).map(json.dumps).map(str.encode) | st.binary(max_size=20)


def test_a_sound_record_counts_however_it_is_laid_out(output):
    output.assert_skipped()
    output.set_record(json.dumps(json.loads(output.record), indent=2, sort_keys=True).encode())
    output.assert_skipped()


@many
@given(data=st.data())
def test_a_damaged_record_is_read_without_error_and_told_from_a_sound_one(output, data):
    record = data.draw(damaged_forms_of(output.record))
    output.set_record(record)
    with io.reading(output.path) as contents:  # outside the command, which would hide any error of the reader
        assert contents.record == record.decode(errors="replace")
        np.testing.assert_array_equal(whole(contents.pictures[0].values), output.pixels)
    output.assert_refused()

    output.set_record(output.record)
    output.assert_skipped()


def test_an_output_that_ends_before_its_record_gives_a_plain_error_and_is_not_finished(output):
    size = len(output.header_and_pixels)
    header_size = size - output.pixels.nbytes
    for length in [*range(0, size, 7), size - 1]:
        output.path.write_bytes(output.header_and_pixels[:length])
        # NumPy reads the header. The command reports its ValueError as plainly as a FileError.
        kind, words = (ValueError, "EOF") if length < header_size else (FileError, "truncated")
        with pytest.raises(kind, match=words), io.reading(output.path):
            pass
        output.assert_refused()


# Compressed TIFF


@settings(many, max_examples=100)
@given(
    layout=st.sampled_from([{"rowsperstrip": 5}, {"tile": (16, 16)}]),
    damage=st.lists(st.tuples(st.integers(4, 330), st.integers(0, 255)), min_size=1, max_size=3),
)
def test_tiff_segments(command, layout, damage):
    sound = BytesIO()
    tifffile.imwrite(sound, np.indices((2, 20, 24)).sum(0, "u2"), compression="zlib", **layout)
    data = bytearray(sound.getvalue())
    for offset, byte in damage:
        data[offset] = byte
    path = Path("a.tif")
    path.write_bytes(data)

    done = command("restore", path, "--psf", "box:1", "--method", "wiener", "-o", "b.npy", "--overwrite")
    if done.code:
        assert done.code == 1
        assert f"error: {path}: " in done.err
    else:
        with io.reading(path) as contents:
            assert whole(contents.pictures[0].values).shape == np.load("b.npy").shape
