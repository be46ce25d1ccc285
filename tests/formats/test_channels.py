"""Recordings of several channels."""

import numpy as np
import pytest
import scipy.io
import sigmf
import soundfile

from gsstream.errors import InputError
from gsstream.formats.files import open_file_reader, open_file_writer
from gsstream.streams import Buffer, ReadOptions, WriteOptions
from tests.formats.helpers import contents, noise, read, write, write_buffers

WRITTEN = ["x.sigmf-meta", "x.wav", "x.npy", "x.mat", "x.bin"]


def array(count, channels, dtype="float32"):
    return noise(count * channels, dtype).reshape(count, channels)


def read_all(path, channels, dtype="float32", **options):
    raw = {"format": dtype, "channels": channels} if path.suffix == ".bin" else {}
    return read(path, **{"channel": "all", **raw, **options})


@pytest.mark.parametrize("name", WRITTEN)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(("count", "channels"), [(2500, 2), (70, 64), (3, 8), (1, 2), (4, 4)])
def test_round_trip(tmp_path, name, dtype, count, channels):
    samples = array(count, channels, dtype)
    write(tmp_path / name, samples)
    back, reader = read_all(tmp_path / name, channels, dtype)
    np.testing.assert_array_equal(back, samples, strict=True)
    assert (reader.channels, reader.length) == (channels, count)
    second = read_all(tmp_path / name, channels, dtype, channel="1")[0]
    np.testing.assert_array_equal(second, samples[:, 1], strict=True)


@pytest.mark.parametrize("count", [3, 500])
def test_other_programs_read_them(tmp_path, count):
    samples = array(count, 5)
    for name in WRITTEN:
        write(tmp_path / name, samples)
    for back in (
        sigmf.fromfile(tmp_path / "x.sigmf-meta").read_samples(),
        soundfile.read(tmp_path / "x.wav", dtype="float32")[0],
        np.load(tmp_path / "x.npy"),
        np.fromfile(tmp_path / "x.bin", "f4").reshape(-1, 5),
    ):
        np.testing.assert_array_equal(back, samples)


@pytest.mark.parametrize("name", ["x.flac", "x.wav", "x.npy", "rows.npy", "x.mat", "x.csv"])
def test_all_channels_of_other_programs_files(tmp_path, caplog, name):
    samples, path = np.round(array(300, 4) * 1024) / 1024, tmp_path / name
    if name == "x.csv":
        table = np.column_stack([np.arange(300) / 8000, samples])
        np.savetxt(path, table, delimiter=",", header="time,a,b,c,d")
    elif name == "x.mat":
        scipy.io.savemat(path, {"a": samples[:, :3], "b": samples[:, 3], "gains": [1.0, 2.0]})
    elif path.suffix == ".npy":
        np.save(path, samples.T.copy() if name == "rows.npy" else samples)
    else:
        soundfile.write(path, samples, 8000, "PCM_24")
    np.testing.assert_array_equal(read(path, 128, channel="all")[0], samples)
    pairs = read(path, channel="all", iq=True)[0]
    np.testing.assert_array_equal(pairs, samples[:, ::2] + 1j * samples[:, 1::2])
    assert not caplog.messages


@pytest.mark.parametrize("name", WRITTEN)
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_all_of_one_channel_has_one_dimension(tmp_path, name, dtype):
    write(tmp_path / name, noise(9, dtype))
    back = read_all(tmp_path / name, 1, dtype)[0]
    np.testing.assert_array_equal(back, noise(9, dtype), strict=True)


@pytest.mark.parametrize("name", WRITTEN)
def test_rotation_and_resuming(tmp_path, name):
    samples, options = array(1002, 3), WriteOptions(rotate_seconds=0.25)
    buffers = list(Buffer(samples, rate=1000.0).pieces(300))
    for folder in ("unbroken", "resumed"):
        (tmp_path / folder).mkdir()
    write_buffers(tmp_path / "unbroken" / name, buffers, rotate_seconds=0.25)
    with open_file_writer(tmp_path / "resumed" / name, options) as writer:
        writer.write(buffers[0])
        state = writer.checkpoint()
        writer.write(buffers[2])
    with open_file_writer(tmp_path / "resumed" / name, options, state) as writer:
        for buffer in buffers[1:]:
            writer.write(buffer)
    assert contents(tmp_path / "resumed") == contents(tmp_path / "unbroken")
    parts = [read_all(path, 3)[0] for path in sorted(tmp_path.glob(f"resumed/*{name[1:]}"))]
    assert [len(part) for part in parts] == [250, 250, 250, 250, 2]
    np.testing.assert_array_equal(np.concatenate(parts), samples)


def test_rotation_by_size_keeps_whole_rows(tmp_path):
    write(tmp_path / "x.f32", array(10, 3), rotate_bytes=50)
    assert [len(content) for _, content in sorted(contents(tmp_path).items())] == [48, 48, 24]


def test_a_reader_resumes(tmp_path):
    write(tmp_path / "x.wav", array(900, 3))
    with open_file_reader(tmp_path / "x.wav", ReadOptions(channel="all")) as reader:
        reader.read(400)
        state = reader.checkpoint()
    with open_file_reader(tmp_path / "x.wav", ReadOptions(channel="all"), state) as reader:
        np.testing.assert_array_equal(reader.read().samples, array(900, 3)[400:])
    with pytest.raises(InputError, match="cannot resume"):
        open_file_reader(tmp_path / "x.wav", ReadOptions(), state)


def test_refusals(tmp_path):
    np.save(tmp_path / "wide.npy", array(100, 65))
    with pytest.raises(InputError, match="at most 64"):
        read(tmp_path / "wide.npy", channel="all")
    with pytest.raises(InputError, match="in pairs"):
        read(tmp_path / "wide.npy", channel="all", iq=True)
    with pytest.raises(InputError, match="1 to 64 channels"):
        write(tmp_path / "x.wav", array(100, 65))
    with pytest.raises(InputError, match="has 2 channels, but the stream has 3 from sample 5"):
        write_buffers(tmp_path / "x.npy", [Buffer(array(5, 2)), Buffer(array(5, 3), 5)])
    assert np.load(tmp_path / "x.npy").shape == (5, 2)
