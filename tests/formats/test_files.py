"""What holds for every format, and raw files."""

import os

import numpy as np
import pytest
import soundfile

from gsstream.errors import InputError
from gsstream.formats.files import needs_format, open_file_reader, open_file_writer
from gsstream.formats.storage.atomic import write_atomically
from gsstream.streams import Buffer, ReadOptions, WriteOptions
from tests.formats.helpers import contents, noise, read, write, write_buffers

WRITTEN = ["x.sigmf-meta", "x.wav", "x.npy", "x.f32"]


@pytest.mark.parametrize(
    ("name", "count", "rate", "is_complex"),
    [
        ("shrimp_hawaii_pm05.wav", 223_255, 44_100, False),
        ("shrimp_graysreef_gr01.wav", 240_001, 48_000, False),
        ("rain_underwater_fk02.wav", 240_001, 48_000, False),
        ("vlf_sferics_a.wav", 191_786, 32_000, False),
        ("lf_kiwisdr_df0kl_iq.wav", 351_744, 12_001, True),
        ("asgn_alpha157_m8.f64", 70_000, None, False),
        ("formats/dmr_446mhz.sigmf-data", 81_600, 48_000, True),
        ("formats/adsb_rtlsdr_2msps.cu8", 356_868, 2e6, True),
        ("formats/wifi_radiated_20msps.cs16", 169_040, 20e6, True),
        ("formats/scope_keysight.csv", 2_000, 1e9, False),
        ("formats/scope_rigol_ds1052e.csv", 8_192, 5e8, False),
        ("formats/scope_tek_tbs1022.csv", 2_500, 5e5, False),
    ],
)
def test_outside_recordings(recordings, caplog, name, count, rate, is_complex):
    samples, reader = read(recordings / name, 50_000)
    assert (len(samples), reader.rate, np.iscomplexobj(samples)) == (count, rate, is_complex)
    assert [message for message in caplog.messages if "--channel" not in message] == []


def test_outside_wav_files_read_as_in_soundfile(recordings):
    paths = sorted(recordings.glob("formats/test-*.wav"))
    assert paths
    for path in paths:
        expected, rate = soundfile.read(path, always_2d=True)
        for channel, values in enumerate(expected.T):
            samples, reader = read(path, channel=str(channel))
            assert (samples.tolist(), reader.rate) == (values.tolist(), rate)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize("name", WRITTEN[:3])
@pytest.mark.parametrize("count", [0, 2500])
def test_round_trip_with_heavy_tails(tmp_path, name, dtype, count):
    samples = noise(count, dtype) * 1e30
    write_buffers(tmp_path / name, [Buffer(samples[:0], rate=8000), Buffer(samples)])
    back, reader = read(tmp_path / name)
    np.testing.assert_array_equal(back, samples, strict=count > 0)
    assert reader.rate == (None if name == "x.npy" else 8000)
    assert read(tmp_path / name, rate=5.5)[1].rate == 5.5


@pytest.mark.parametrize(
    ("suffix", "stored"),
    {
        "f64": "rf64_le",
        "CFILE": "cf32_le",
        "fc32": "cf32_le",
        "cs8": "ci8",
        "s16": "ri16_le",
    }.items(),
)
def test_raw_extensions(tmp_path, suffix, stored):
    (tmp_path / f"x.{suffix}").write_bytes(bytes(16))
    assert read(tmp_path / f"x.{suffix}")[1].format == stored


@pytest.mark.parametrize("name", ["x.bin", "x.dat", "x.raw", "x.iq", "x.what", "x"])
def test_untyped_raw_files_need_a_format(tmp_path, name):
    np.array([16384, -8192], "<i2").tofile(tmp_path / name)
    assert needs_format(tmp_path / name)
    with pytest.raises(InputError, match="--format"):
        read(tmp_path / name)
    assert read(tmp_path / name, format="s16")[0].tolist() == [0.5, -0.25]
    assert read(tmp_path / name, format="s16", iq=True)[0].tolist() == [0.5 - 0.25j]


def test_a_misnamed_file_is_known_by_its_content(tmp_path):
    write(tmp_path / "x.wav", noise(5))
    assert read((tmp_path / "x.wav").rename(tmp_path / "x.dat"))[1].rate == 8000
    assert not needs_format(tmp_path / "x.dat")


@pytest.mark.parametrize("name", [*WRITTEN, "x.sigmf", "x.sigmf-data", "x.rf64"])
def test_names_that_settle_the_format(tmp_path, name):
    assert not needs_format(tmp_path / name)
    write(tmp_path / name, noise(5))
    assert not needs_format(tmp_path / name)
    assert read(tmp_path / name)[1].format == "rf32_le"


@pytest.mark.parametrize("name", ["x.sigmf-data", *WRITTEN[1:]])
def test_a_truncated_file_is_reported(tmp_path, caplog, name):
    write(tmp_path / name, noise(100))
    os.truncate(tmp_path / name, (tmp_path / name).stat().st_size - 5)
    np.testing.assert_array_equal(read(tmp_path / name)[0], noise(100)[:98])
    assert "cut short" in caplog.text


def test_a_file_that_shrinks_while_it_is_read(tmp_path):
    write(tmp_path / "x.f32", noise(100))
    with open_file_reader(tmp_path / "x.f32", ReadOptions()) as reader:
        os.truncate(tmp_path / "x.f32", 40)
        with pytest.raises(InputError, match="ends at sample 10 of 100"):
            list(reader)


@pytest.mark.parametrize("name", [*WRITTEN, "x.csv", "x.mat", "x.flac", "x.sigmf"])
def test_a_missing_input_is_named(tmp_path, name):
    with pytest.raises(InputError, match=f"cannot read {tmp_path}"):
        read(tmp_path / name)


@pytest.mark.parametrize("name", WRITTEN)
def test_an_existing_file_stays_until_the_first_forced_write(tmp_path, name):
    write(tmp_path / name, noise(100))
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--force"):
        open_file_writer(tmp_path / name, WriteOptions())
    open_file_writer(tmp_path / name, WriteOptions(force=True)).close()
    assert contents(tmp_path) == before
    write(tmp_path / name, noise(7), force=True)
    assert read(tmp_path / name)[1].length == 7


def test_a_file_that_appears_after_opening_is_not_overwritten(tmp_path):
    with open_file_writer(tmp_path / "x.f32", WriteOptions()) as writer:
        (tmp_path / "x.f32").write_bytes(b"mine")
        with pytest.raises(InputError, match="--force"):
            writer.write(Buffer(noise(3)))
    assert contents(tmp_path) == {"x.f32": b"mine"}


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("no/x.wav", {}, "no folder"),
        ("x.wva", {}, "--format"),
        ("x.csv", {"format": "f32"}, "end its name in"),
        (".", {"force": True}, "folder"),
        ("x.wav", {"format": "u16"}, "WAV cannot hold"),
        ("x.npy", {"format": "ci16"}, "no complex integers"),
        ("x.wav", {"rotate_bytes": 0}, "above 0"),
    ],
)
def test_outputs_refused_on_opening(tmp_path, name, options, cause):
    with pytest.raises(InputError, match=cause):
        open_file_writer(tmp_path / name, WriteOptions(**options))


def test_complex_samples_leave_a_real_file_alone(tmp_path):
    (tmp_path / "x.f32").write_bytes(b"mine")
    with pytest.raises(InputError, match="samples are complex"):
        write(tmp_path / "x.f32", noise(3, "complex64"), force=True)
    assert contents(tmp_path) == {"x.f32": b"mine"}


def test_clipping_is_counted(tmp_path):
    assert write(tmp_path / "x.s16", np.array([0.0, 5.0, -5.0])).clipped == 2


@pytest.mark.parametrize("name", WRITTEN)
def test_only_sigmf_takes_a_gap_quietly(tmp_path, caplog, name):
    write_buffers(tmp_path / name, [Buffer(noise(5), 0, 8000), Buffer(noise(5), 12, lost=7)])
    assert ("a gap of 7 samples" in caplog.text) == (name != "x.sigmf-meta")


def test_an_atomic_write_keeps_links_and_permissions(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    write_atomically(tmp_path / "link", b"new")
    assert contents(tmp_path) == {"real": b"new", "link": b"new"}
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_an_atomic_write_feeds_a_pipe_and_does_not_replace_it(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        write_atomically(tmp_path / "pipe", b"new")
        assert pipe.read() == b"new"
