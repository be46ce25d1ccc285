"""Files of named arrays: which is the signal, and what the others say about it."""

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

from gsstream.errors import InputError
from gsstream.formats.codecs.variables import matlab_writing, octave
from gsstream.formats.files import open_file_writer
from gsstream.formats.storage.growing import WriteError
from gsstream.streams import Buffer, WriteOptions
from tests.formats.helpers import COUNTS, IQ, breaks, contents, noise, read, read_buffers, write

X, Y = IQ.real.astype(float), IQ.imag.astype(float)
TIMES = np.arange(len(X)) / 8000


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            file[name] = value


def save_npz(path, variables):
    with open(path, "wb") as file:
        np.savez(file, **variables)


def octave_text(name, value):
    """One variable as Octave's `save` writes it."""
    if isinstance(value, dict):
        members = "".join(octave_text(*member) for member in value.items())
        kind, rest = "scalar struct", f"# ndims: 2\n 1 1\n# length: {len(value)}\n{members}"
    elif isinstance(value, list):
        members = "".join(octave_text("<cell-element>", member) for member in value)
        kind, rest = "cell", f"# rows: 1\n# columns: {len(value)}\n{members}"
    elif isinstance(value, str):
        kind, rest = "string", f"# elements: 1\n# length: {len(value)}\n{value}\n"
    else:
        values = np.atleast_2d(value)
        prefix = {"c": "complex ", "i": f"{values.dtype} ", "f": ""}[values.dtype.kind]
        spell = (lambda z: f"({z.real!r},{z.imag!r})") if prefix == "complex " else repr
        if values.size == 1:
            kind, rest = prefix + "scalar", spell(values.item()) + "\n"
        elif values.ndim > 2 or values.dtype.kind == "i":
            lines = "".join(f"  {spell(value)}\n" for value in values.ravel("F").tolist())
            shape = " ".join(map(str, values.shape))
            kind, rest = prefix + "matrix", f"# ndims: {values.ndim}\n {shape}\n{lines}"
        else:
            lines = "".join(f" {' '.join(map(spell, row))}\n" for row in values.tolist())
            kind = prefix + "matrix"
            rest = f"# rows: {len(values)}\n# columns: {values.shape[1]}\n{lines}"
    return f"# name: {name}\n# type: {kind}\n{rest}\n\n"


def save_octave(path, variables):
    text = "".join(octave_text(*variable) for variable in variables.items())
    path.write_text("# Created by Octave 8.4.0, Mon Jan 01 12:00:00 2024 UTC <a@b>\n" + text)


LAYOUTS = {
    "a rate": ({"fs": 8000, "x": IQ}, IQ),
    "a long name": (
        {"analog_0": X, "digital_sample_rate_hz": 5.0, "analog_sample_rate_hz": 8e3},
        X,
    ),
    "kilohertz": ({"x": X, "fs_kHz": 8.0}, X),
    "microseconds": ({"x": X, "SampleInterval_us": 125.0}, X),
    "simulink": ({"simout": X.reshape(1, 1, -1), "tout": TIMES}, X),
    "milliseconds": ({"t_ms": 1e3 * TIMES, "x": X}, X),
    "times by another name": ({"a": TIMES, "b": X}, X),
    "times in a column": ({"data": np.c_[TIMES - 0.1, X]}, X),
    "times in a row": ({"data": np.array([TIMES, X])}, X),
    "times of complex samples": ({"data": np.c_[TIMES, IQ]}, IQ),
    "an index and times": ({"data": np.c_[np.arange(len(X)), TIMES, X]}, X),
    "counts": (
        {"Data": COUNTS[:, 0], "XInc": 125e-6, "YInc": 0.25, "YOrg": -2.0},
        COUNTS[:, 0] / 4 - 2,
    ),
    "volts beside a step": ({"Data": X, "XInc": 125e-6, "YInc": 0.25}, X),
}


@pytest.mark.parametrize("save", [savemat, save_hdf5, save_npz, save_octave])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_signal_and_its_rate(tmp_path, save, layout):
    variables, expected = LAYOUTS[layout]
    save(tmp_path / "x.mat", variables)
    for options in ({}, {"channel": "all"}, {"channel": "0"}):
        samples, reader = read(tmp_path / "x.mat", 777, **options)
        np.testing.assert_array_equal(samples, expected)
        assert reader.rate == 8000


def test_times_in_an_npy_matrix_keep_the_numbers_of_its_columns(tmp_path, caplog):
    times = 1.7e12 + 2 * np.r_[:1500, 1510:2010]
    np.save(tmp_path / "x.npy", np.c_[times, X, Y])
    buffers, reader = read_buffers(tmp_path / "x.npy", 5000, iq=True)
    assert (breaks(buffers), reader.rate) == ([(0, 1500, 0, False), (1510, 500, 10, False)], 500)
    np.testing.assert_array_equal(buffers[0].samples, IQ[:1500])
    np.testing.assert_array_equal(read(tmp_path / "x.npy", channel="2")[0], Y)
    assert "column 0 rises steadily" in caplog.text


def test_a_slow_wave_is_no_column_of_times(tmp_path):
    columns = np.c_[np.sin(np.arange(8000) / 1500), noise(8000)]
    np.save(tmp_path / "x.npy", columns)
    np.testing.assert_array_equal(read(tmp_path / "x.npy", channel="all")[0], columns)


@pytest.mark.parametrize("save", [np.save, lambda path, rows: save_hdf5(path, {"log": rows})])
def test_records(tmp_path, save):
    save(tmp_path / "x.npy", np.rec.fromarrays([TIMES, X], names="time,volts"))
    samples, reader = read(tmp_path / "x.npy")
    assert (samples.tolist(), reader.rate) == (X.tolist(), 8000)


def test_cells_and_struct_arrays(tmp_path):
    cells = np.empty((1, 2), object)
    cells[0] = [X, {"v": Y}]
    structs = np.array([[(X, 100.0), (Y, 200.0)]], [("v", object), ("fs", object)])
    savemat(tmp_path / "x.mat", {"c": cells, "s": structs}, do_compression=True)
    structs = "# name: s\n# type: struct\n# ndims: 2\n 1 2\n# length: 2\n"
    structs += octave_text("v", [X, Y]) + octave_text("fs", [100.0, 200.0])
    (tmp_path / "x.txt").write_text(octave_text("c", [X, {"v": Y, "note": "1 2"}]) + structs)
    with h5py.File(tmp_path / "y.mat", "w", userblock_size=512) as file:

        def node(name, value, kind):
            made = (
                file.create_group(name) if value is None else file.create_dataset(name, data=value)
            )
            made.attrs.update({"MATLAB_class": np.bytes_(kind)} if kind else {})
            return made.ref

        def references(*nodes):
            return np.array([nodes], h5py.ref_dtype).T

        x, y, slow, fast = (
            node(f"#refs#/{name}", np.atleast_2d(value), "double")
            for name, value in zip("abcd", (X, Y, 100.0, 200.0), strict=True)
        )
        inner, _ = node("#refs#/e", None, "struct"), node("#refs#/e/v", Y[None], "double")
        node("c", references(x, inner), "cell")
        node("s", None, "struct")
        node("s/v", references(x, y), "")
        node("s/fs", references(slow, fast), "")
    with open(tmp_path / "y.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for name in ("x.mat", "x.txt", "y.mat"):
        for channel, expected in {"c{1}": X, "c{2}.v": Y, "s(1).v": X, "s(2).v": Y}.items():
            samples, reader = read(tmp_path / name, channel=channel)
            np.testing.assert_array_equal(samples, expected)
        assert reader.rate == 200


def test_an_oscilloscope_scales_each_channel_of_its_hdf5_file(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for number in (1, 2):
            group = file.create_group(f"Waveforms/Channel {number}")
            group[f"Channel {number}Data"] = COUNTS[:, number - 1]
            group.attrs.update(XInc=1e-9, YInc=number / 8, YOrg=1.0, YUnits="Volt", YReference=1)
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    samples, reader = read(tmp_path / "x.h5", channel="all")
    np.testing.assert_array_equal(samples, COUNTS * [1 / 8, 2 / 8] + 1)
    assert reader.rate == 1e9


def test_pickles_in_an_npz_file_are_passed_over(tmp_path, caplog):
    np.savez(tmp_path / "x.npz", notes=np.array([{}] * 5000), x=X, name="bench")
    np.testing.assert_array_equal(read(tmp_path / "x.npz")[0], X)
    assert "never loaded" in caplog.text


def test_octave_ranges_long_rows_and_missing_values(tmp_path, monkeypatch):
    monkeypatch.setattr(octave, "_BLOCK_CHARACTERS", 300)
    times = "# name: t\n# type: double_range\n# base, limit, increment\n0 0.1999 0.0001\n\n\n"
    (tmp_path / "x").write_text(times + octave_text("x", X), newline="\r\n")
    samples, reader = read(tmp_path / "x")
    assert (samples.tolist(), reader.rate) == (X.tolist(), 1e4)
    (tmp_path / "x").write_text(octave_text("x", X[:, None])[:3000])
    with pytest.raises(InputError, match="of its 2000 values"):
        read(tmp_path / "x")


class TestWritingMatlab:
    @pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
    @pytest.mark.parametrize("shape", [(0,), (1,), (101,), (101, 3), (2, 5)])
    def test_scipy_and_we_read_it(self, tmp_path, monkeypatch, dtype, shape):
        monkeypatch.setattr(matlab_writing, "_PIECE", 400)
        samples = noise(np.prod(shape), dtype).reshape(shape)
        write(tmp_path / "x.mat", samples, 44100.5)
        stored = loadmat(tmp_path / "x.mat")
        columns = samples if samples.ndim == 2 else samples[:, None]
        np.testing.assert_array_equal(stored["samples"], columns, strict=True)
        back, reader = read(tmp_path / "x.mat", channel="all")
        np.testing.assert_array_equal(back, samples)
        assert (stored["fs"].item(), reader.rate) == (44100.5, 44100.5)
        assert list(contents(tmp_path)) == ["x.mat"]

    def test_integers_without_a_rate(self, tmp_path):
        write(tmp_path / "x.mat", IQ, None, format="ci16")
        stored = loadmat(tmp_path / "x.mat")
        np.testing.assert_array_equal(stored["samples"][:, 0], COUNTS @ [1, 1j])
        np.testing.assert_array_equal(read(tmp_path / "x.mat")[0], IQ)
        assert "fs" not in stored

    def test_it_opens_while_it_grows(self, tmp_path):
        with open_file_writer(tmp_path / "x.mat", WriteOptions()) as writer:
            writer.write(Buffer(IQ[:7], rate=8000))
            np.testing.assert_array_equal(read(tmp_path / "x.mat")[0], IQ[:7])
            stored = loadmat(tmp_path / "x.mat")["unfinished_interleaved_samples"]
            np.testing.assert_array_equal([1, 1j] @ stored, IQ[:7])

    def test_another_file_is_left_untouched_by_a_resume(self, tmp_path):
        with open_file_writer(tmp_path / "x.mat", WriteOptions()) as writer:
            writer.write(Buffer(IQ[:50]))
            state = writer.checkpoint()
        write(tmp_path / "x.mat", IQ[50:], None, force=True)
        before = contents(tmp_path)
        with pytest.raises(InputError, match=r"x\.mat: it is not the file"):
            open_file_writer(tmp_path / "x.mat", WriteOptions(), state)
        assert contents(tmp_path) == before

    def test_its_size_is_limited(self, tmp_path, monkeypatch):
        write(tmp_path / "part.mat", IQ[:300], rotate_bytes=1001)
        assert max(map(len, contents(tmp_path).values())) <= 1001
        monkeypatch.setattr(matlab_writing, "MAX_BYTES", 100)
        with pytest.raises(WriteError, match=r"--rotate-bytes.* 12 samples were kept"):
            write(tmp_path / "x.mat", IQ)
        np.testing.assert_array_equal(loadmat(tmp_path / "x.mat")["samples"][:, 0], IQ[:12])
