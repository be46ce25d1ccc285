"""The samples that a monitor keeps around alarms and large bursts."""

import json
import shutil

import numpy as np
import pytest
import sigmf

from gsstream import InputError, read_history
from tests.monitor.scenes import RATE, START, minute, monitor

PEAKS = {10: 9000, 30: 20_000, 50: 12_000, 70: 30_000, 90: 8000, 135: 7000}  # by second


@pytest.fixture
def site(tmp_path):
    """16-bit noise with six clicks, which grows louder after the hour has turned at second 120."""
    x = np.concatenate([minute(level, 0, seed) for seed, level in enumerate([-60] * 3 + [-45])])
    x = np.rint(x * 2**15).astype("<i2")
    x[[second * RATE for second in PEAKS]] = list(PEAKS.values())
    x.tofile(tmp_path / "x.s16")
    keys = {"input": tmp_path / "x.s16", "time": "2026-03-01T14:58", "capture": tmp_path / "kept"}
    return x, keys


def names(folder):
    return sorted(path.stem for path in folder.glob("*.sigmf-meta"))


def test_alarms_and_each_hours_largest_bursts_are_kept_as_they_came(tmp_path, site):
    x, keys = site
    (alarm,) = monitor(tmp_path, **keys)["alarms"]
    found = []
    for name in names(keys["capture"]):
        recording = sigmf.fromfile(keys["capture"] / name)
        recording.validate()
        ((capture,), (note,)) = recording.get_captures(), recording.get_annotations()
        first = capture["core:global_index"]
        samples = np.fromfile(keys["capture"] / f"{name}.sigmf-data", "<i2")
        assert recording.get_global_field("core:datatype") == "ri16_le"
        assert np.array_equal(samples, x[first : first + len(samples)])
        assert 8000 < note["core:sample_start"] < len(samples) - 8000
        stated = np.datetime64(capture["core:datetime"][:-1]) - np.datetime64("2026-03-01T14:58")
        assert stated / np.timedelta64(1, "s") == pytest.approx(first / RATE)
        found.append((note["core:label"], first + note["core:sample_start"]))
    assert found[:4] == [("burst", second * RATE) for second in (30, 50, 70, 135)]
    assert found[-1] == ("alarm", alarm)
    events = read_history(tmp_path / "site.db").events
    assert [event["capture"].removesuffix(".sigmf-meta") for event in events] == names(
        keys["capture"]
    )
    assert events[0]["time"] == START + 28 * 60 + 30
    assert events[0]["peak"] == pytest.approx(20 * np.log10(20_000 / 2**15), abs=0.02)
    assert events[0]["waveform"].max() == 20_000 / 2**15


def test_the_limit_removes_the_oldest_and_only_our_own(tmp_path, site):
    keys, folder = site[1] | {"history": None}, tmp_path / "kept"
    monitor(tmp_path, **keys)
    first = names(folder)
    monitor(tmp_path, **keys)
    assert names(folder) == first
    # A renamed capture, another program's with a name like ours, and samples with no metadata.
    for suffix in (".sigmf-meta", ".sigmf-data"):
        shutil.copy(folder / (first[0] + suffix), folder / f"20200101T000000.000000Z-burst{suffix}")
    (folder / "20200102T000000.000000Z-alarm.sigmf-meta").write_text(json.dumps({"global": {}}))
    (folder / "20200103T000000.000000Z-alarm.sigmf-data").write_bytes(bytes(10**6))
    theirs = {path: path.read_bytes() for path in folder.glob("2020*")}
    monitor(tmp_path, **keys | {"time": "2026-03-02T14:58", "capture_bytes": 1_040_000})
    ours = [path for path in folder.iterdir() if path not in theirs]
    assert sum(path.stat().st_size for path in ours) <= 1_040_000
    assert names(folder)[2].startswith("20260302T150015")
    assert {path: path.read_bytes() for path in theirs} == theirs
    with pytest.raises(InputError, match="lies in the output folder"):
        monitor(tmp_path, **keys | {"input": tmp_path})
