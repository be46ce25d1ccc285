"""Kills, full disks, checkpoints and rotation."""

import contextlib
import errno
import json
import resource
import subprocess
import sys
import time

import numpy as np
import pytest
import sigmf
import soundfile

from gsstream.errors import InputError
from gsstream.formats.files import open_file_reader, open_file_writer
from gsstream.formats.storage.growing import WriteError
from gsstream.formats.storage.logs import LineLog
from gsstream.streams import Buffer, ReadOptions, WriteOptions
from tests.formats import endless
from tests.formats.helpers import contents, noise, read, read_buffers, write, write_buffers

PEERS = {
    "x.sigmf-data": lambda path: sigmf.fromfile(path).read_samples(),
    "x.wav": lambda path: soundfile.read(path)[0],
    "x.npy": np.load,
    "x.f32": lambda path: np.fromfile(path, "<f4"),
}
pytestmark = pytest.mark.filterwarnings("ignore:Data source ends before")


@pytest.fixture
def folders(tmp_path):
    for name in ("broken", "unbroken"):
        (tmp_path / name).mkdir()
    return tmp_path / "broken", tmp_path / "unbroken"


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


@contextlib.contextmanager
def file_size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def record_until_killed(path, checkpoint, count, options, after):
    command = [sys.executable, endless.__file__, path, checkpoint, str(count), json.dumps(options)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            return next(number for number in map(int, process.stdout) if number >= after)
        finally:
            process.kill()


@pytest.mark.parametrize("options", [{}, {"rotate_bytes": 300_000}], ids=["single", "rotating"])
@pytest.mark.parametrize("name", PEERS)
def test_a_killed_recording_opens_and_resumes(tmp_path, folders, name, options):
    broken, unbroken = folders
    for after in (3, 160):
        done = record_until_killed(broken / name, tmp_path / "state", 400, options, after)
        parts = [p for p in sorted(broken.glob(f"x*{(broken / name).suffix}")) if p.stat().st_size]
        ours = np.concatenate([read(part, 50_000)[0] for part in parts])
        assert len(ours) >= (done + 1) * endless.SIZE
        np.testing.assert_array_equal(ours, endless.samples_at(0, len(ours)))
        np.testing.assert_array_equal(np.concatenate([PEERS[name](part) for part in parts]), ours)
    endless.record(broken / name, tmp_path / "state", 400, options)
    endless.record(unbroken / name, tmp_path / "other", 400, options)
    assert contents(broken) == contents(unbroken)


@pytest.mark.parametrize("name", PEERS)
def test_a_full_disk_keeps_what_fitted_and_resumes(tmp_path, folders, name):
    broken, unbroken = folders
    with file_size_limit(250_003), pytest.raises(WriteError) as caught:
        endless.record(broken / name, tmp_path / "state", 80, {})
    kept = caught.value.kept
    assert 62_400 < kept <= 62_500
    assert caught.value.errno == errno.EFBIG
    assert str(caught.value).endswith(f"File too large; {kept} samples were kept")
    for samples in (read(broken / name, 50_000)[0], PEERS[name](broken / name)):
        np.testing.assert_array_equal(samples, endless.samples_at(0, kept))
    endless.record(broken / name, tmp_path / "state", 80, {})
    endless.record(unbroken / name, tmp_path / "other", 80, {})
    assert contents(broken) == contents(unbroken)


def test_metadata_that_fills_the_disk_stays_valid(tmp_path):
    changes = ({"at": at, "params": {"rho": 0.5}} for at in range(1000))
    buffers = (Buffer(noise(1), change["at"], changes=(change,)) for change in changes)
    with file_size_limit(20_000), pytest.raises(WriteError) as caught:
        write_buffers(tmp_path / "x.sigmf-meta", buffers)
    recording = sigmf.fromfile(tmp_path / "x")
    recording.validate()
    assert len(recording.get_annotations()) >= recording.sample_count == caught.value.kept > 0


def test_no_checkpoint_follows_a_failed_write(tmp_path):
    with open_file_writer(tmp_path / "x.f32", WriteOptions()) as writer:
        with file_size_limit(10), pytest.raises(WriteError):
            writer.write(Buffer(noise(9)))
        with pytest.raises(WriteError, match="2 samples were kept"):
            writer.checkpoint()


@pytest.mark.parametrize("cut", [0, 1, 4])
@pytest.mark.parametrize("beyond", [0, 9])
@pytest.mark.parametrize("options", [{"format": "u8"}, {"rotate_seconds": 0.3}], ids=str)
@pytest.mark.parametrize("name", list(PEERS)[:3])
def test_resuming_cuts_back_to_the_checkpoint(folders, name, options, cut, beyond):
    broken, unbroken = folders
    buffers = [endless.buffer(number) for number in range(13)]
    with open_file_writer(broken / name, WriteOptions(**options)) as writer:
        for number in range(cut + beyond + 1):
            if number == cut:
                state = json.loads(json.dumps(writer.checkpoint()))
            if number < cut + beyond:
                writer.write(buffers[number])
    with open_file_writer(broken / name, WriteOptions(**options), state) as writer:
        for buffer in buffers[cut:5]:
            writer.write(buffer)
    write_buffers(unbroken / name, buffers[:5], **options)
    assert contents(broken) == contents(unbroken)


@pytest.mark.parametrize("name", PEERS)
@pytest.mark.parametrize(
    ("replacement", "cause"), [(noise(99), "shorter"), (noise(200, seed=2), "not the file")]
)
def test_resuming_another_file_is_refused(tmp_path, name, replacement, cause):
    state = write(tmp_path / name, noise(100)).checkpoint()
    write(tmp_path / name, replacement, force=True)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=cause):
        open_file_writer(tmp_path / name, WriteOptions(), state)
    assert contents(tmp_path) == before


def test_resuming_with_other_settings_or_metadata_is_refused(tmp_path):
    path = tmp_path / "x.sigmf-meta"
    state = write(path, noise(100)).checkpoint()
    for options, cause in [({"format": "i8"}, "format"), ({"rotate_bytes": 9}, "rotate_bytes")]:
        with pytest.raises(InputError, match=cause):
            open_file_writer(path, WriteOptions(**options), state)
    write(path, noise(200), rate=1.0, force=True)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="not the metadata"):
        open_file_writer(path, WriteOptions(), state)
    assert contents(tmp_path) == before


def test_an_early_checkpoint_does_not_overwrite_another_name(tmp_path):
    state = open_file_writer(tmp_path / "x.f32", WriteOptions()).checkpoint()
    with pytest.raises(InputError, match="name"):
        open_file_writer(tmp_path / "precious.f32", WriteOptions(), state)


@pytest.mark.parametrize("name", [*PEERS, "x.csv", "x.flac", "gsm.wav"])
def test_a_reader_resumes_only_in_the_same_samples(tmp_path, name):
    path = tmp_path / name

    def save(samples):
        if name in PEERS:
            write(path, samples, force=True)
        elif name == "x.csv":
            np.savetxt(path, samples)
        else:
            soundfile.write(path, samples, 8000, "GSM610" if name == "gsm.wav" else None)

    save(noise(3000))
    with open_file_reader(path, ReadOptions()) as reader:
        reader.read(1234)
        state, expected = reader.checkpoint(), reader.read()
    with open_file_reader(path, ReadOptions(), state) as reader:
        assert reader.checkpoint() == state
        resumed = reader.read()
    assert (resumed.index, resumed.samples.tolist()) == (1234, expected.samples.tolist())
    for other in (noise(3000, seed=2), noise(100)):
        save(other)
        with pytest.raises(InputError, match="cannot resume"):
            open_file_reader(path, ReadOptions(), state)


def test_rotation_by_size_counts_the_header(tmp_path):
    write(tmp_path / "x.npy", noise(250), rotate_bytes=528)
    parts = sorted(tmp_path.iterdir())
    assert [part.name for part in parts] == ["x-00000.npy", "x-00001.npy", "x-00002.npy"]
    assert [part.stat().st_size for part in parts] == [528, 528, 328]
    np.testing.assert_array_equal(np.concatenate([np.load(part) for part in parts]), noise(250))


def test_rotated_sigmf_keeps_indices_gaps_and_changes(tmp_path):
    written = [endless.buffer(number) for number in range(8)]
    write_buffers(tmp_path / "x.sigmf-meta", written, rotate_seconds=0.25)
    parts = [read_buffers(path)[0] for path in sorted(tmp_path.glob("*-meta"))]
    assert [sum(len(b.samples) for b in part) for part in parts] == [2000] * 4 + [8]

    def summary(buffers):
        return (
            [index for b in buffers for index in range(b.index, b.end)],
            [change for b in buffers for change in b.changes],
            sum(b.lost for b in buffers),
        )

    assert summary([buffer for part in parts for buffer in part]) == summary(written)
    second = sigmf.fromfile(tmp_path / "x-00001")
    assert second.get_global_field("gsstream:earlier_changes") == {"rho": 0.5}


def test_rotation_by_the_clock_without_a_rate(tmp_path, clock):
    with open_file_writer(tmp_path / "x.f32", WriteOptions(rotate_seconds=10)) as writer:
        for clock[0] in (100, 109, 110, 111, 200):
            writer.write(Buffer(noise(1)))
    assert [len(content) for _, content in sorted(contents(tmp_path).items())] == [8, 8, 4]


def test_old_parts_need_force_and_then_go(tmp_path):
    write(tmp_path / "x.f32", noise(30), rotate_bytes=40)
    (tmp_path / "x-00000.f32").unlink()
    (tmp_path / "x-20250301.f32").touch()
    with pytest.raises(InputError, match=r"x-00001\.f32 exists"):
        write(tmp_path / "x.f32", noise(5), rotate_bytes=40)
    write(tmp_path / "x.f32", noise(5), rotate_bytes=40, force=True)
    assert sorted(contents(tmp_path)) == ["x-00000.f32", "x-20250301.f32"]


def test_a_log_rotates_between_lines_and_resumes(tmp_path):
    options = WriteOptions(rotate_bytes=8)
    with LineLog(tmp_path / "x.csv", options, header="h") as log:
        log.write("1\n22\n333\n")
        assert (tmp_path / "x-00001.csv").read_text() == "h\n333\n"
        state = log.checkpoint()
        log.write("x\n" * 20)
    with LineLog(tmp_path / "x.csv", options, state, header="h") as log:
        log.write("4\na very long line")
    assert contents(tmp_path) == {
        "x-00000.csv": b"h\n1\n22\n",
        "x-00001.csv": b"h\n333\n4\n",
        "x-00002.csv": b"h\na very long line\n",
    }


def test_a_log_rotates_by_the_clock(tmp_path, clock):
    with LineLog(tmp_path / "x.jsonl", WriteOptions(rotate_seconds=5)) as log:
        for clock[0] in (0, 4, 5):
            log.write(f"{clock[0]}\n")
    assert contents(tmp_path) == {"x-00000.jsonl": b"0\n4\n", "x-00001.jsonl": b"5\n"}


def test_a_full_log_ends_in_a_whole_line(tmp_path):
    with (
        LineLog(tmp_path / "x.jsonl", WriteOptions()) as log,
        file_size_limit(10),
        pytest.raises(WriteError, match="2 lines were kept"),
    ):
        log.write("abc\n" * 5)
    assert contents(tmp_path) == {"x.jsonl": b"abc\nabc\n"}


def test_an_empty_log_has_its_header_but_replaces_nothing(tmp_path):
    LineLog(tmp_path / "x.csv", WriteOptions(), header="first").close()
    LineLog(tmp_path / "x.csv", WriteOptions(force=True), header="second").close()
    assert contents(tmp_path) == {"x.csv": b"first\n"}
