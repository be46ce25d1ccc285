"""Many files as one recording."""

import json
import os
import shutil
import tracemalloc
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile

from gsstream import InputError, read_recording, run_block
from gsstream.formats.files import open_file_reader
from gsstream.streams import ReadOptions
from tests.formats.helpers import breaks, contents, noise, read, read_buffers, write

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp()
X = noise(6000)


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("site")


def stamped(seconds, samples, rate=100, folder="site"):
    name = f"{folder}/{datetime.fromtimestamp(NOON + seconds, UTC):%Y%m%d_%H%M%S}.wav"
    soundfile.write(name, samples, rate, "FLOAT")
    return name


def sigmf(name, seconds, samples, rate=100):
    samples.tofile(f"site/{name}.sigmf-data")
    time = datetime.fromtimestamp(NOON + seconds, UTC).isoformat()
    metadata = {
        "global": {"core:datatype": "rf32_le", "core:sample_rate": rate},
        "captures": [{"core:sample_start": 0, "core:datetime": time}],
        "annotations": [{"core:sample_start": 5, "core:sample_count": 2, "core:label": name}],
    }
    Path(f"site/{name}.sigmf-meta").write_text(json.dumps(metadata))


def times(buffers):
    return [round(buffer.time - NOON, 4) for buffer in buffers]


@pytest.mark.parametrize("target", ["site", "site/*", "s?te/**/*.wav", "."])
def test_names_give_the_order_and_the_gaps(target, caplog):
    os.mkdir("site/a")
    stamped(0, X[:1000])
    stamped(60, X[2000:3000], folder="site/a")
    stamped(10, X[1000:2000])
    Path("site/CONFIG.TXT").write_text("Gain 3\nRate 100\nSleep 5\n")
    Path("site/._20260301_120000.wav").write_bytes(bytes(100))
    buffers, _ = read_buffers(target)
    assert breaks(buffers) == [
        (0, 1000, 0, False),
        (1000, 1000, 0, False),
        (6000, 1000, 4000, False),
    ]
    assert times(buffers) == [0, 10, 60]
    np.testing.assert_array_equal(read(target, 333)[0], X[:3000])
    assert not caplog.messages


def test_metadata_gives_the_order_and_goes_into_a_joined_copy(command):
    for name, seconds in ("c", 0), ("a", 10), ("b", 25.5):
        sigmf(name, seconds, X[int(seconds) * 100 :][:1000])
    assert command("record site all.sigmf-meta --start 12:00:05")[0] == 0
    buffers, _ = read_buffers("all.sigmf-meta")
    assert times(buffers) == [5, 10, 25.5]
    assert [buffer.lost for buffer in buffers] == [0, 0, 550]
    np.testing.assert_array_equal(read("all.sigmf-meta")[0], np.r_[X[500:2000], X[2500:3500]])
    annotations = json.loads(Path("all.sigmf-meta").read_text())["annotations"]
    assert [(a["core:sample_start"], a["core:label"]) for a in annotations] == [
        (505, "a"),
        (1505, "b"),
    ]


def test_files_without_times_follow_their_numbers_and_a_stated_time(command):
    for number in 9, 10, 11:
        X[1000 * (number - 9) :][:1000].tofile(f"site/x{number}.bin")
    assert command("record site all.npy --format f32")[0] == 0
    np.testing.assert_array_equal(np.load("all.npy"), X[:3000])
    buffers, _ = read_buffers("site", format="f32", rate=100, time="2026-03-01T12:00")
    assert times(buffers) == [0, 10, 20]


@pytest.mark.parametrize("suffix", [".wav", ".sigmf-meta", ".f32"])
def test_rotated_parts_are_read_back(command, suffix):
    write("in.wav", X, 100)
    line = f"record in.wav site/x_20260301_120000{suffix} --rotate-seconds 7.5"
    assert command(f"{line} --time 2026-03-01T12:00")[0] == 0
    for target in "site", f"site/x_20260301_120000{suffix}", f"site/x*{suffix}":
        buffers, _ = read_buffers(target, rate=100)
        np.testing.assert_array_equal(np.concatenate([b.samples for b in buffers]), X)
        assert times(buffers) == list(np.arange(8) * 7.5)
        assert not any(buffer.lost for buffer in buffers)
    for file in Path("site").glob("*-00002.*"):
        file.unlink()
    assert [(b.index, b.lost) for b in read_buffers("site", rate=100)[0] if b.lost] == [(2250, 750)]


def test_a_damaged_file_another_rate_and_a_copy_are_named(caplog):
    names = [stamped(10 * n, X[1000 * n :][:1000], 200 if n == 3 else 100) for n in range(5)]
    Path(names[1]).write_bytes(b"RIFF")
    copy = shutil.copy(names[4], names[4].replace(".wav", " (1).wav"))
    buffers, _ = read_buffers("site")
    assert [(b.index, b.lost) for b in buffers] == [(0, 0), (2000, 1000), (4000, 1000)]
    assert len(caplog.messages) == 3
    assert all(name in caplog.text for name in (names[1], names[3], copy, "200 Hz"))


def test_damage_past_the_header_is_a_gap(caplog):
    for number in range(3):
        soundfile.write(f"site/{number}.flac", noise(20_000), 8000)
    os.truncate("site/1.flac", 20_000)
    samples, _ = read_recording("site")
    np.testing.assert_array_equal(samples[-20_000:], soundfile.read("site/2.flac")[0])
    assert 40_000 <= len(samples) < 60_000
    assert "1.flac" in caplog.text


@pytest.mark.parametrize("ppm", [-50, 50])
@pytest.mark.parametrize("exact", [False, True])
def test_a_rate_error_makes_no_gap_and_times_follow_the_stamps(ppm, exact, caplog):
    seconds = 3600 * (1 + ppm * 1e-6)
    for n in range(24):
        make = (lambda *more, n=n: sigmf(str(n), *more)) if exact else stamped
        make(0.5 + n * seconds, noise(36_000, seed=n), 10)
    buffers, _ = read_buffers("site", 35_999)
    assert not caplog.messages
    assert not any(buffer.lost for buffer in buffers)
    assert np.all(np.diff(times(buffers)) > 0)
    error = np.array(times(buffers[::2])) - 0.5 - seconds * np.arange(24)
    assert np.abs(error).max() < (0.003 if exact else 2)


def test_a_clock_that_steps_back_loses_and_reorders_nothing(caplog):
    for n, seconds in enumerate([0, 10, 15, 25, 100]):
        stamped(seconds, X[1000 * n :][:1000])
    buffers, _ = read_buffers("site", 100)
    np.testing.assert_array_equal(np.concatenate([b.samples for b in buffers]), X[:5000])
    assert np.diff(times(buffers)).min() > 0.99
    assert times(buffers)[40] == pytest.approx(100, abs=1)
    assert "begins 5 s before" in caplog.text


def test_a_digital_rf_folder(caplog):
    def part(channel, second, samples):
        os.makedirs(folder := f"site/{channel}/2026-03-01T12-00-00", exist_ok=True)
        h5py.File(f"site/{channel}/drf_properties.h5", "w").close()
        with h5py.File(f"{folder}/rf@{NOON + second:.3f}.h5", "w") as file:
            file["rf_data"] = samples[:, None]
            file["rf_data_index"] = np.array([[(NOON + second) * 1000, 0]], "u8")
            file["rf_data"].attrs.update(sample_rate_numerator=1000, sample_rate_denominator=1)

    part("ch0", 0, X[:1000]), part("ch0", 1, X[1000:1999]), part("ch0", 2, X[2000:3000])
    os.mkdir("site/ch0/metadata")
    h5py.File("site/ch0/metadata/metadata@1772366400.h5", "w").close()
    buffers, _ = read_buffers("site")
    assert (times(buffers), [b.lost for b in buffers]) == ([0, 1, 2], [0, 0, 1])
    assert not caplog.messages
    part("ch1", 0, X[:1000])
    with pytest.raises(InputError, match="name one, such as site/ch0"):
        read("site")


@pytest.mark.parametrize(
    ("start", "first"),
    [(1500, 1500), ("15s", 1500), ("12:00:12.5", 1250), ("12:00:30", 2000), ("2026-03-01", 0),
     ("2026-03-01T13:01:01+01:00", 2100)],
)  # fmt: skip
def test_a_start_is_found_among_the_files(start, first):
    for n, seconds in enumerate([0, 10, 60]):
        stamped(seconds, X[1000 * n :][:1000])
    np.testing.assert_array_equal(read_recording("site", start=start)[0], X[first:3000])
    run_block("sink", input="site", output="out.npy", start=start)
    np.testing.assert_array_equal(np.load("out.npy"), X[first:3000])


@pytest.mark.parametrize("count", [0, 700, 1000, 2000])
def test_a_resume_outlasts_files_that_come_and_go(count):
    names = [stamped(seconds, X[1000 * n :][:1000]) for n, seconds in enumerate([0, 10, 60])]
    with open_file_reader("site", ReadOptions()) as reader:
        for _ in range(count // 100):
            reader.read(100)
        state = reader.checkpoint()
    stamped(70, X[3000:4000])
    if count > 1000:
        os.remove(names[0])
    with open_file_reader(Path("site").absolute(), ReadOptions(), state) as reader:
        buffers = list(reader)
    np.testing.assert_array_equal(np.concatenate([b.samples for b in buffers]), X[count:4000])
    assert breaks(buffers)[-2:] == [(6000, 1000, 4000, False), (7000, 1000, 0, False)]


def test_nothing_is_kept_in_memory_for_each_file():
    def peak(count):
        for n in range(count):
            X[:10].tofile(f"site/{n}.f32")
        tracemalloc.start()
        with open_file_reader("site", ReadOptions()) as reader:
            assert sum(len(buffer.samples) for buffer in reader) == 10 * count
        held = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return held

    few = peak(100)
    assert peak(700) - few < 100 * 600  # less than a path for each


def test_the_same_notice_is_not_given_for_every_file(caplog):
    for n in range(10):
        stamped(10 * n, X[:2000].reshape(-1, 2) / (n + 1))
    read("site")
    assert len(caplog.messages) == 4
    assert "7 more" in caplog.messages[-1]


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("record {0} {1} {2} all.wav --force", "'site/20260301_*.wav'"),
        ("record {0} {1} --force", "'site/20260301_*.wav'"),
        ("inject {0} other.wav all.wav --force", "quote a pattern"),
        ("record a.f32 b.f32 all.f32 --force", "'*.f32'"),
        ("monitor {0} {1} {2}", "'site/20260301_*.wav'"),
        ("twin {0} {1}", "'site/20260301_*.wav'"),
        ("record site {1} --force", "would destroy the input"),
        ("record site site/all.wav --checkpoint state", "would become part of site"),
        ("record 'site/*.flac' all.wav", "there is no recording in site/*.flac"),
        ("record other.wav all.wav --start 14:30", "give --time"),
        ("record site all.wav --start 14:30", "began at 2026-03-01T12:00:00Z"),
    ],
)
def test_no_input_is_taken_for_an_output(command, line, advice):
    names = [stamped(10 * n, X[1000 * n :][:1000]) for n in range(3)]
    shutil.copy(names[0], "other.wav")
    X.tofile("a.f32"), X.tofile("b.f32")
    before = contents(Path("site"))
    code, _, errors = command(line.format(*names))
    assert code == 2
    assert advice in errors
    assert contents(Path("site")) == before


def test_a_command_with_several_outputs_can_be_run_again(command):
    write("in.wav", X)
    for _ in range(2):
        assert command("record in.wav out1.wav out2.wav out.f32 --force")[0] == 0
