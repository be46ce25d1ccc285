"""The UTC time of each sample."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from gsstream import write_recording
from gsstream.errors import InputError
from gsstream.formats.files import open_file_reader
from gsstream.streams import Buffer, ReadOptions

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp()


def sigmf(path, captures, length=3000, rate=1000):
    np.arange(length, dtype="<f4").tofile(path.with_suffix(".sigmf-data"))
    description = {"core:datatype": "rf32_le", "core:sample_rate": rate}
    path.write_text(json.dumps({"global": description, "captures": captures}))
    return path


def times(path, size=1000, **options):
    with open_file_reader(path, ReadOptions(**options)) as reader:
        buffers = iter(lambda: reader.read(size), None)
        return [buffer.time and round(buffer.time - NOON, 6) for buffer in buffers]


def test_the_pieces_of_a_buffer_have_their_own_times():
    pieces = Buffer(np.zeros(250), 7, 100.0, time=NOON).pieces(100)
    assert [piece.time - NOON for piece in pieces] == [0, 1, 2]
    assert Buffer(np.zeros(250), time=NOON).split(100)[1].time is None


def test_time_runs_on_over_a_gap_and_moves_with_the_stated_one(tmp_path):
    captures = [
        {"core:sample_start": 0, "core:datetime": "2026-03-01T13:00:00.5+01:00"},
        {"core:sample_start": 1000, "core:global_index": 5000},
        {"core:sample_start": 2000, "core:datetime": "2026-03-01T12:01:00.5Z"},
    ]
    path = sigmf(tmp_path / "x.sigmf-meta", captures)
    assert times(path) == [0.5, 5.5, 60.5]
    assert times(path, time="2026-03-01 12:00:10") == [10, 15, 70]
    with pytest.raises(InputError, match="--time must be a UTC time"):
        times(path, time="noon")


def test_a_stated_time_goes_into_sigmf(tmp_path, command):
    write_recording(tmp_path / "x.wav", np.zeros(3000), 1000)
    assert times(tmp_path / "x.wav") == [None] * 3
    assert command("record x.wav y.sigmf-meta --time 2026-03-01T12:00 --start 1.5s")[0] == 0
    assert times(tmp_path / "y.sigmf-meta") == [1.5, 2.5]


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        ("20260301_120001.WAV", 1),
        ("20260301_120001_250.WAV", 1.25),
        ("SanctSound_GR01_01_671379494_20260301T120001Z.wav", 1),
        ("site 2026-03-01 12.00.01.wav", 1),
        ("2026-03-01T13:00:01.5+01:00.wav", 1.5),
        ("2026-03-01T12_00_01_7100000Hz.wav", 1),
        ("SDRSharp_20260301_120001Z_7100000Hz_AF.wav", 1),
        ("baseband_7100000Hz_12-00-01_01-03-2026.wav", 1),
        ("01-Mar-2026 120001.125 7.100MHz.wav", 1.125),
        ("67416073.250301120001.wav", 1 - 365 * 86400),
        ("Hawaii01_250301_120001.x.wav", 1 - 365 * 86400),
        ("250301_1202.wav", 120 - 365 * 86400),
        ("site_20260301_1202.wav", 120),
        ("site_1700000000.wav", 1_700_000_000 - NOON),
        ("gps_1575420000_2048000.wav", None),
        ("take_20261301_120000.wav", None),
        ("sweep_100000_200000.wav", None),
        ("site_20260301.wav", None),
        ("site_20260301_120000-00001.wav", None),
    ],
)
def test_the_time_in_a_name(tmp_path, name, seconds):
    write_recording(tmp_path / name, np.zeros(10), 1000)
    assert times(tmp_path / name) == [seconds]


def test_times_do_not_go_back_with_a_recorders_clock(tmp_path):
    stamps = ["12:00:00", "12:00:00.9999", "12:00:00.5"]
    captures = [
        {"core:sample_start": 1000 * n, "core:datetime": f"2026-03-01T{stamp}Z"}
        for n, stamp in enumerate(stamps)
    ]
    found = times(sigmf(tmp_path / "x.sigmf-meta", captures), size=1)
    assert found[1000] == 0.9999
    assert np.diff(found).min() > 0.00099
