import os
import struct

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

from gsstream.errors import InputError
from gsstream.formats.codecs.wav import writing as wav
from gsstream.formats.datatypes import Datatype
from gsstream.formats.files import open_file_reader
from gsstream.streams import Buffer, ReadOptions
from tests.formats.helpers import noise, read, write, write_buffers


def chunk(name, content, size=None):
    size = len(content) if size is None else size
    return name + struct.pack("<I", size) + content + bytes(len(content) % 2)


def wav_bytes(*chunks, channels=1):
    description = struct.pack("<HHIIHH", 1, channels, 8000, 16000 * channels, 2 * channels, 16)
    return chunk(b"RIFF", b"WAVE" + chunk(b"fmt ", description) + b"".join(chunks))


@pytest.mark.parametrize(
    ("container", "subtype", "endian"),
    [
        *(("WAV", subtype, "FILE") for subtype in ("PCM_U8", "PCM_24", "PCM_32", "DOUBLE")),
        *(("WAV", subtype, "FILE") for subtype in ("ALAW", "IMA_ADPCM", "MS_ADPCM")),
        ("WAV", "PCM_24", "BIG"),
        ("WAVEX", "FLOAT", "FILE"),
        ("RF64", "PCM_16", "FILE"),
        ("W64", "PCM_16", "FILE"),
        ("FLAC", "PCM_16", "FILE"),
        ("FLAC", "PCM_24", "FILE"),
    ],
)
def test_what_soundfile_writes(tmp_path, caplog, container, subtype, endian):
    path = tmp_path / ("x.flac" if container == "FLAC" else "x.wav")
    soundfile.write(path, noise(5002).reshape(-1, 2), 22050, subtype, endian, container)
    left, right = soundfile.read(path)[0].T
    np.testing.assert_array_equal(read(path, channel="1")[0], right)
    np.testing.assert_array_equal(read(path, iq=True)[0], left + 1j * right)
    assert not caplog.messages
    samples, reader = read(path)
    np.testing.assert_array_equal(samples, left)
    assert reader.rate == 22050
    assert "--channel" in caplog.text


@pytest.mark.parametrize("name", ["ru8", "ri16", "ci16", "ri32", "rf32", "cf32", "rf64"])
@pytest.mark.filterwarnings("error")
def test_others_read_what_we_write(tmp_path, name):
    datatype = Datatype.parse(name)
    samples = datatype.decode(datatype.encode(noise(101, datatype.dtype))[0])
    write(tmp_path / "x.wav", samples, format=name)
    frames, rate = soundfile.read(tmp_path / "x.wav")
    np.testing.assert_array_equal(frames @ [1, 1j] if datatype.is_complex else frames, samples)
    assert rate == 8000
    assert wavfile.read(tmp_path / "x.wav")[1].tobytes() == datatype.encode(samples)[0].tobytes()


def test_a_growing_file_turns_into_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(wav, "_MAX_RIFF_SIZE", 1000)
    samples = noise(400)
    write_buffers(tmp_path / "x.wav", [Buffer(samples[:100], 0, 8000), Buffer(samples[100:], 100)])
    assert soundfile.info(tmp_path / "x.wav").format == "RF64"
    np.testing.assert_array_equal(soundfile.read(tmp_path / "x.wav")[0], samples)


def test_a_sparse_file_past_four_gigabytes(tmp_path):
    path, count = tmp_path / "x.wav", 2**30 + 5
    recording = wav.WavEncoder(path, Datatype.parse("f32"), 8000.0)
    recording.create(Buffer(noise(0)), force=False)
    recording.file.size = 4 * (count - 10)  # skipped, so that it takes no space
    os.truncate(path, recording.file.start + recording.file.size)
    recording.append(Buffer(noise(10)), noise(10).view("u1").data)
    recording.close()
    np.testing.assert_array_equal(soundfile.read(path, start=count - 10)[0], noise(10))
    state = {"version": 1, "position": count - 10, "recent": 0, "fingerprint": 0}
    with open_file_reader(path, ReadOptions(), state) as reader:
        np.testing.assert_array_equal(reader.read().samples, noise(10))
    path.unlink()


@pytest.mark.parametrize(
    ("rate", "seen", "ours"),
    [(None, 48000, 48000), (12000.7, 12001, 12000.7), (5e9, 2**31 - 1, 5e9)],
)
def test_rates_that_wav_cannot_state(tmp_path, caplog, rate, seen, ours):
    write(tmp_path / "x.wav", noise(3), rate)
    assert f"{seen} Hz" in caplog.text
    assert soundfile.info(tmp_path / "x.wav").samplerate == seen
    assert read(tmp_path / "x.wav")[1].rate == ours


@pytest.mark.parametrize("size", [0, 0xFFFFFFFF, 0x7FFFF000, 0x80000000])
def test_a_streamed_header_without_a_length(tmp_path, caplog, size):
    (tmp_path / "x.wav").write_bytes(wav_bytes(chunk(b"data", b"\0\x40" * 50, size)))
    assert read(tmp_path / "x.wav")[0].tolist() == [0.5] * 50
    assert not caplog.messages


def test_bytes_past_a_stale_length_are_reported(tmp_path, caplog):
    (tmp_path / "x.wav").write_bytes(wav_bytes(chunk(b"data", b"\0\x40" * 50, 20)))
    assert read(tmp_path / "x.wav")[1].length == 10
    assert "80 bytes" in caplog.text


def test_channels_that_are_not_there(tmp_path):
    write(tmp_path / "x.wav", noise(3))
    with pytest.raises(InputError, match="--iq needs"):
        read(tmp_path / "x.wav", iq=True)
    with pytest.raises(InputError, match="--channel takes 0"):
        read(tmp_path / "x.wav", channel="1")


def test_a_streamed_flac_without_a_length(tmp_path):
    path = tmp_path / "x.flac"
    soundfile.write(path, noise(9000), 8000)
    expected, content = soundfile.read(path)[0], path.read_bytes()
    path.write_bytes(content[:22] + bytes(4) + content[26:])  # the count of samples
    np.testing.assert_array_equal(read(path)[0], expected)


def test_a_truncated_flac_is_an_error(tmp_path):
    soundfile.write(tmp_path / "x.flac", noise(20_000), 8000)
    os.truncate(tmp_path / "x.flac", 20_000)
    with pytest.raises(InputError, match=r"x\.flac"):
        read(tmp_path / "x.flac")


@given(st.lists(st.tuples(st.binary(max_size=9), st.integers(0, 40)), min_size=1, max_size=8))
def test_data_chunks_are_joined_as_iq(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "kiwi.wav"
    rails = np.arange(2 * sum(count for _, count in pieces), dtype="<i2")
    parts = np.split(rails, np.cumsum([2 * count for _, count in pieces])[:-1])
    chunks = [
        chunk(b"kiwi", stamp) + chunk(b"data", part.tobytes())
        for (stamp, _), part in zip(pieces, parts, strict=True)
    ]
    path.write_bytes(wav_bytes(*chunks, channels=2))
    np.testing.assert_array_equal(read(path, 7)[0] * 32768, rails[::2] + 1j * rails[1::2])
