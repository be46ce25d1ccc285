"""Every reader gives the same samples, indices and times, however it is asked for them."""

import io

import numpy as np
import pytest
import soundfile

from gsstream.formats.catalogue import FORMATS, by_companion, by_content, by_suffix
from gsstream.formats.files import open_file_reader
from gsstream.formats.recording.source import head_of
from gsstream.streams import ReadOptions
from tests.formats.helpers import COUNTS, IQ, read, write
from tests.formats.test_instrument_tables import labview
from tests.formats.test_radios import blue
from tests.formats.test_recognition import CONTAINERS
from tests.formats.test_recorders import audiomoth, iq_tar, tektronix
from tests.formats.test_variables import octave_text

# Tones and little else leave an MP3 encoder bits to put into earlier frames.
SOUND = 0.3 * np.sin(0.05 * np.arange(20_000)) + np.resize(IQ.real, 20_000)
CODECS = {
    "mp3": ("MP3", "MPEG_LAYER_III"),
    "ogg": ("OGG", "VORBIS"),
    "opus": ("OGG", "OPUS"),
    "aiff": ("AIFF", "PCM_24"),
    "caf": ("CAF", "ALAC_16"),
    "adpcm.wav": ("WAV", "IMA_ADPCM"),
    "gsm.wav": ("WAV", "GSM610"),
    "au": ("AU", "G721_32"),
}
BYTES = {
    **{f"x.{kind}.dat": content for kind, (content, *_) in CONTAINERS.items()},
    "x.tmp": blue(IQ.real, b"SF"),
    "x.lvm": labview([range(30), range(40, 100)], "One").encode(),
    "octave.txt": octave_text("x", [IQ.real]).encode(),
    "20240101_120000T.WAV": audiomoth(),
    "x.iq.tar": iq_tar(IQ),
    "iq.csv": tektronix().encode(),
}
WRITTEN = ["x.sigmf-meta", "x.wav", "x.mat", "x.cs16"]
NAMES = [*BYTES, *WRITTEN, *(f"x.{ending}" for ending in CODECS), "parts"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("readers")
    for name, content in BYTES.items():
        (folder / name).write_bytes(content)
    for name in WRITTEN:
        write(folder / name, IQ)
    for ending, (container, codec) in CODECS.items():
        soundfile.write(folder / f"x.{ending}", SOUND, 48_000, codec, format=container)
    (folder / "parts").mkdir()
    write(folder / "parts/x.wav", IQ, rotate_bytes=3000)
    return folder


def opened(path, state=None):
    return open_file_reader(path, ReadOptions(rate=8000, time="2026-03-01"), state)


def rows(reader, size, most=None):
    """The samples, and the index and time of each."""
    found, count = [], 0
    while count != most and (buffer := reader.read(min(size, most - count) if most else size)):
        indices = buffer.index + np.arange(len(buffer.samples))
        found.append(
            np.c_[buffer.samples, indices, np.round(buffer.time_at(0) + indices / 8000, 4)]
        )
        count += len(indices)
    return np.concatenate(found)


def assert_same(found, expected):
    np.testing.assert_array_equal(found[:, :2], expected[:, :2])
    np.testing.assert_allclose(found[:, 2], expected[:, 2], rtol=0, atol=2e-4)


@pytest.mark.parametrize("name", NAMES)
def test_at_any_buffer_size_and_from_any_place(folder, name):
    path = folder / name
    with opened(path) as reader:
        whole = rows(reader, 1 << 20)
        assert len(whole) == reader.length
    for size, most in (1, 50), (97, None), (1024, None):
        with opened(path) as reader:
            assert_same(rows(reader, size, most), whole[:most])
    third = len(whole) // 3
    with opened(path) as reader:
        reader.skip(2 * third)
        assert_same(rows(reader, 500, 10), whole[2 * third :][:10])
        state = reader.checkpoint()
        for place in third, 0, 2 * third + 5:
            reader.seek(place)
            assert_same(rows(reader, 500), whole[place:])
    with opened(path, state) as reader:
        assert_same(rows(reader, 500), whole[2 * third + 10 :])


def test_no_format_is_left_out(folder):
    paths = [folder / name for name in NAMES]
    found = {
        (by_companion(path) or [None])[0] or by_content(head_of(path)) or by_suffix(path)
        for path in paths
    }
    # GNU Radio itself writes its files, in the tests of radios.
    missing = [format.name for format in FORMATS if format.is_read and format not in found]
    assert missing == ["a GNU Radio metadata file"]


@pytest.mark.parametrize("ending", CODECS)
def test_audio_is_what_one_read_of_libsndfile_gives(folder, ending):
    with soundfile.SoundFile(folder / f"x.{ending}") as file:
        expected = file.read(file.frames, "float32")
    np.testing.assert_allclose(read(folder / f"x.{ending}", 333)[0], expected, atol=1e-6)


@pytest.mark.parametrize("name", ["x.flac.dat", "x.ogg", "x.mp3"])
def test_audio_files_end_to_end_are_not_cut_silently(folder, tmp_path, caplog, name):
    (tmp_path / name).write_bytes((folder / name).read_bytes() * 2)
    once = len(read(folder / name)[0])
    assert not caplog.messages
    assert len(read(tmp_path / name)[0]) >= 2 * once or "2 files end to end" in caplog.text


def test_an_mp3_file_without_an_index_is_read_to_its_end(tmp_path):
    file = io.BytesIO()
    soundfile.write(
        file, np.r_[COUNTS[:, 0].repeat(5) / 4e4, np.zeros(90_000)], 48_000, format="MP3"
    )
    content = file.getvalue()
    (tmp_path / "x.mp3").write_bytes(content[content.index(content[:2], 100) :])
    assert soundfile.info(tmp_path / "x.mp3").frames < 50_000
    assert 100_000 <= len(read(tmp_path / "x.mp3")[0]) < 104_000
