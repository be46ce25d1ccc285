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
