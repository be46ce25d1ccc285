"""NPY and MATLAB files."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import matlab, savemat

from gsstream.errors import InputError
from tests.formats.helpers import noise, read


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("dtype", "scale"), [(">f8", 1), ("<i2", 32768), ("<f2", 1), ("<i8", 1)])
def test_npy_matrices(tmp_path, order, transposed, dtype, scale):
    columns = np.arange(90).reshape(30, 3)
    np.save(tmp_path / "x.npy", np.array(columns.T if transposed else columns, dtype, order=order))
    samples, _ = read(tmp_path / "x.npy", 7, channel="1", iq=True)
    np.testing.assert_array_equal(samples * scale, columns[:, 1] + 1j * columns[:, 2])


@pytest.mark.parametrize("shape", [(-1,), (1, -1), (-1, 1), (1, -1, 1)])
def test_npy_vectors(tmp_path, caplog, shape):
    samples = noise(50, "complex64")
    np.save(tmp_path / "x.npy", samples.astype(">c8").reshape(shape))
    np.testing.assert_array_equal(read(tmp_path / "x.npy", 7)[0], samples, strict=True)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}, 1]), "never loaded"),
        (np.zeros((2, 3, 4)), "shape"),
        (np.float32(1), "shape"),
        (np.array(["a"]), "not numbers"),
    ],
)
def test_npy_that_holds_no_samples(tmp_path, array, cause):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "x.npy")


def save_hdf5(path, variables):
    """As MATLAB's -v7.3 lays them out: transposed, with the class in an attribute."""

    def fill(group, table):
        for name, value in table.items():
            if isinstance(value, dict):
                node, kind = group.create_group(name), "struct"
                fill(node, value)
            else:
                values = np.atleast_2d(value).T
                kind = "double" if values.dtype.kind in "fc" else values.dtype.name
                if values.dtype.kind == "c":
                    values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
                node = group.create_dataset(name, data=values, compression="gzip")
            node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_compressed(path, variables):
    savemat(path, variables, do_compression=True)


@pytest.mark.parametrize("save", [savemat, save_compressed, save_hdf5])
class TestMatlab:
    def test_complex_samples_and_their_rate(self, tmp_path, caplog, save):
        samples = noise(50, "complex128")
        save(tmp_path / "x.mat", {"Fs": 96000.0, "x": samples})
        back, reader = read(tmp_path / "x.mat", 7)
        np.testing.assert_array_equal(back, samples)
        assert (reader.rate, caplog.messages) == (96000, [])

    def test_a_struct_with_times(self, tmp_path, save):
        counts = np.arange(50, dtype="int16")
        save(tmp_path / "x.mat", {"scope": {"t": np.arange(50) / 44100, "v": counts}})
        back, reader = read(tmp_path / "x.mat", channel="scope.v")
        assert (reader.rate, (back * 32768).tolist()) == (44100, counts.tolist())

    def test_choosing_among_variables(self, tmp_path, caplog, save):
        path, pair, other = tmp_path / "x.mat", noise(100, "f8").reshape(50, 2), noise(40, "f8", 2)
        save(path, {"band": np.array([1.0, 2.0]), "dt": 1e-6, "other": other, "pair": pair})
        for options, expected in [
            ({}, pair[:, 0]),
            ({"channel": "other"}, other),
            ({"channel": "pair:1"}, pair[:, 1]),
            ({"channel": "pair", "iq": True}, pair @ [1, 1j]),
        ]:
            back, reader = read(path, **options)
            np.testing.assert_array_equal(back, expected)
        assert (reader.rate, len(caplog.messages)) == (1e6, 1)
        with pytest.raises(InputError, match=r"--channel takes .*'other'"):
            read(path, channel="absent")
        with pytest.raises(InputError, match="one length"):
            read(path, channel="other", iq=True)

    def test_nothing_to_read(self, tmp_path, save):
        save(tmp_path / "x.mat", {"fs": 1.0})
        with pytest.raises(InputError, match="no numeric vector"):
            read(tmp_path / "x.mat")


def test_the_matlab_files_that_come_with_scipy():
    """They were saved by MATLAB itself, in versions 4 to 7 and both byte orders."""
    folder = Path(matlab.__file__).parent / "tests" / "data"
    kinds = ("double", "complex", "matrix", "multi")
    paths = [path for kind in kinds for path in folder.glob(f"test{kind}_*.mat")]
    if not paths:
        pytest.skip("this build of SciPy has no test data")
    for path in paths:
        name = "theta" if "multi" in path.name else path.name.partition("_")[0]
        np.testing.assert_array_equal(read(path, channel=name)[0], matlab.loadmat(path)[name][0])


def test_whole_doubles_that_matlab_stored_as_bytes_are_not_scaled(tmp_path):
    savemat(tmp_path / "x.mat", {"x": np.arange(8, dtype="uint8"), "note": "text"})
    content = bytearray((tmp_path / "x.mat").read_bytes())
    uint8_class, double_class, offset = 9, 6, 144
    assert content[offset] == uint8_class
    struct.pack_into("B", content, offset, double_class)
    (tmp_path / "x.mat").write_bytes(content)
    assert read(tmp_path / "x.mat")[0].tolist() == list(range(8))
