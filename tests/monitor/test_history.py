"""What a monitor stores of each minute, and what `gsstream history` makes of it."""

import contextlib
import csv
import io
import os
import shutil
import sqlite3
import time
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy import signal

from gsstream import InputError, read_history, write_recording
from gsstream.formats.files import open_file_writer
from gsstream.monitor.calibration import Calibration
from gsstream.monitor.core import Monitor
from gsstream.monitor.history import store as store_module
from gsstream.monitor.history.store import HistoryStore
from gsstream.monitor.twin import TwinAnalyser
from gsstream.runtime.spec import build_spec
from gsstream.streams import Buffer, WriteOptions
from tests.monitor.scenes import BURST_SAMPLES, RATE, START, minute, monitor
from tests.processes import until

LEVELS, BURSTS = (-60, -60, -40, -65), (60, 300, 120, 0)


@pytest.fixture(scope="module")
def scene():
    return np.concatenate(
        [minute(*pair, n) for n, pair in enumerate(zip(LEVELS, BURSTS, strict=True))]
    )


@pytest.fixture(scope="module")
def stored(tmp_path_factory, scene):
    folder = tmp_path_factory.mktemp("history")
    keys = {"calibration": "-23 dBm", "max_background": -70, "max_burst_rate": 4}
    return folder / "site.db", monitor(folder, scene, **keys)


def dump(path, *tables):
    with contextlib.closing(sqlite3.connect(path)) as database:
        tables = tables or ("minutes", "events", "alerts", "twins")
        return [sorted(database.execute(f"SELECT * FROM {t}"), key=lambda r: r[:3]) for t in tables]


@pytest.mark.parametrize("half_life", ["5s", "1d"])
def test_each_minute_has_its_own_figures_whatever_the_half_life(tmp_path, scene, half_life):
    monitor(tmp_path, scene, half_life=half_life)
    history = read_history(tmp_path / "site.db")
    rows = history.minutes
    assert rows["time"].tolist() == [START + 60 * n for n in range(4)]
    assert rows["seconds"].tolist() == [60] * 4
    assert rows["background"] == pytest.approx(LEVELS, abs=0.15)
    assert rows["burst_rate"] * 60 == pytest.approx(BURSTS)
    assert rows["burst_length_p50"][:3] == pytest.approx([BURST_SAMPLES / RATE] * 3)
    assert rows["burst_gap_p50"][:3] == pytest.approx(60 / np.array(BURSTS[:3]), rel=0.07)
    spectra = history.spectra()
    for place, x in enumerate(np.split(scene.astype(float), 4)):
        envelope = abs(signal.hilbert(x)) / 2**0.5
        assert rows["total"][place] == pytest.approx(10 * np.log10(x.var()), abs=0.05)
        vd = 10 * np.log10(np.mean(envelope**2) / envelope.mean() ** 2)
        assert rows["vd_db"][place] == pytest.approx(vd, abs=0.2)
        median = 20 * np.log10(np.median(envelope))
        assert rows["apd_50"][place] == pytest.approx(median, abs=0.2)
        both = np.nansum(10 ** (np.array(spectra[2:])[:, place] / 10), axis=0)
        frequencies, density = signal.welch(x, RATE, nperseg=256)
        assert spectra.frequency == pytest.approx(frequencies)
        assert np.median(10 * np.log10(both / density)) == pytest.approx(0, abs=0.3)


def test_a_band_of_each_channel_from_the_middle_of_a_minute(tmp_path):
    x = np.stack([minute(-50, 60, 1, dtype=np.complex64), minute(-30, 0, 2, dtype=np.complex64)], 1)
    monitor(tmp_path, x, channel="all", band="100:600", time="2026-03-01T14:30:15")
    rows = read_history(tmp_path / "site.db").minutes
    assert rows["channel"].tolist() == [0, 1, 0, 1]
    assert rows["seconds"] == pytest.approx([45, 45, 15, 15], abs=0.2)
    assert rows["background"] == pytest.approx([-56, -36] * 2, abs=0.3)


def test_a_history_changes_no_report(tmp_path, scene):
    with_it, without = (
        monitor(tmp_path, scene, half_life="1min", history=path)["measured"]
        for path in (tmp_path / "site.db", None)
    )
    assert with_it["background_dbfs"] == pytest.approx(without["background_dbfs"], abs=0.05)
    assert with_it["spectrum"]["background"] == pytest.approx(
        without["spectrum"]["background"], abs=0.5
    )


def test_units_times_and_limits_reach_the_report_and_the_history(stored):
    path, report = stored
    history = read_history(path)
    assert (history.unit, report["utc"]) == ("dBm", "2026-03-01T14:34:00Z")
    assert history.minutes["background"] == pytest.approx(np.subtract(LEVELS, 23), abs=0.15)
    level = report["measured"]["background_dbfs"]
    assert report["calibrated"]["background"] == [pytest.approx(level - 23)]
    assert np.nanmedian(history.spectra().background[0]) == pytest.approx(-83 - 30, abs=0.3)
    spans = [(a["code"], a["time"] - START, a["until"] - START) for a in history.alerts]
    assert spans == [("high_burst_rate", 60, 120), ("high_background", 120, 180)]
    alarms = [event["time"] for event in history.events if event["kind"] == "alarm"]
    assert alarms == [START + index / RATE for index in report["alarms"]] != []
    assert [datetime.fromisoformat(t).timestamp() for t in report["alarms_utc"]] == alarms
    other = read_history(path, calibration="100 dB re 1 uPa").minutes["background"]
    assert other == pytest.approx(history.minutes["background"] + 123)


def test_the_table_and_the_twin_have_the_unit(command, tmp_path):
    np.save(tmp_path / "x.npy", minute(-60, 0)[:40_000])
    _, out, log = command(
        "monitor x.npy --rate 2k --time 2026-03-01T14:30 --calibration '172 dB re 1 uPa' "
        "--method none --save twin.toml --max-background 110"
    )
    assert "background   112.0 dB re 1 uPa" in out
    assert "2026-03-01 14:30:20" in out
    assert "alert high_background started" in log
    assert 'calibration = "172 dB re 1 uPa"' in (tmp_path / "twin.toml").read_text()


@pytest.mark.parametrize("text", ["-23", "dBm", "3 volts", "1e999 dBm", "nan dBm", "1 dB\0", 7])
def test_a_calibration_needs_a_level_and_decibels(text):
    assert Calibration.parse(" −23.5dbm ") == Calibration(-23.5, "dBm")
    with pytest.raises(InputError, match="such as '-23 dBm'"):
        Calibration.parse(text)


def test_running_again_doubles_nothing_and_a_part_replaces_no_whole(tmp_path, scene):
    monitor(tmp_path, scene, max_burst_rate=1.5)
    first = dump(tmp_path / "site.db")
    monitor(tmp_path, max_burst_rate=1.5, buffer=999)
    assert dump(tmp_path / "site.db") == first
    assert all(first[:3])
    monitor(tmp_path, samples=scene[: 70 * RATE])
    assert dump(tmp_path / "site.db", "minutes") == first[:1]
    monitor(tmp_path, samples=np.tile(minute(-60, 0), 4))
    assert read_history(tmp_path / "site.db").events == []


def test_a_killed_monitor_has_stored_its_closed_minutes(launch, tmp_path, scene):
    path = tmp_path / "site.db"
    options = "--format f32 --rate 2k --time 2026-03-01T14:30 --method none --no-twin"
    process = launch("monitor", "-", "--history", path, *options.split(), stdin=-1)
    process.popen.stdin.write(scene[: 235 * RATE].tobytes())
    process.popen.stdin.flush()

    def minutes():
        with contextlib.suppress(InputError):
            return len(read_history(path).minutes["time"])

    until(lambda: (minutes() or 0) >= 3)
    process.kill()
    monitor(tmp_path, scene[: 60 * RATE], time="2026-03-01T14:40")
    history = read_history(path)
    assert history.minutes["background"][:3] == pytest.approx(LEVELS[:3], abs=0.15)
    assert [e["time"] for e in history.events if e["kind"] == "crash"] == [START + 180]
    assert history.outages()[0][1] == START + 600
    assert not [name for name in os.listdir(tmp_path) if name.startswith("site.db-")]


def test_a_resumed_monitor_goes_on_within_its_minute(tmp_path, scene):
    def block():
        keys = {"input": "x.npy", "method": "none", "twin": False, "history": path}
        return build_spec("estimator", keys).make_block()

    def feed(block, start, end):
        block.open_files(replace=True)
        block.observe(Buffer(scene[start:end], start, RATE, time=START + start / RATE))
        block.process(scene[start:end])

    path = str(tmp_path / "resumed.db")
    first, second = block(), block()
    feed(first, 0, 150 * RATE)
    second.set_state(first.get_state())
    first.close()
    feed(second, 150 * RATE, len(scene))
    second.write_files(Buffer(scene[:0]), [], final=True)
    second.close()
    monitor(tmp_path, scene)
    assert dump(path, "minutes") == dump(tmp_path / "site.db", "minutes")


@pytest.mark.parametrize("live", [False, True])
def test_a_full_disk_loses_no_closed_minute(tmp_path, monkeypatch, live):
    monkeypatch.setattr(store_module, "_RETRY_SECONDS", 0)
    store = HistoryStore(str(tmp_path / "site.db"), "dBFS", None, live)
    setup = {"rate": 1, "is_complex": 0, "calibration": 0, "unit": "dBFS"}
    row = {"channel": 0, "seconds": 60, "burst_spectrum": bytes(1000)}
    store.add_minute({"time": START, **row}, setup)
    store.commit()
    store._db.execute("PRAGMA max_page_count = 1")  # SQLite's own way to be full
    for n in range(1, 20):
        store.add_minute({"time": START + 60 * n, **row}, setup)
    with contextlib.nullcontext() if live else pytest.raises(OSError, match="full"):
        store.commit()
    assert "disk is full" in store.problem
    assert len(read_history(tmp_path / "site.db").minutes["time"]) == 1
    store._db.execute("PRAGMA max_page_count = 1000")
    store.commit()
    store.close()
    assert (len(read_history(tmp_path / "site.db").minutes["time"]), store.problem) == (20, None)


def test_a_receiver_that_stops_leaves_an_alert_and_its_last_minute(tmp_path, scene, monkeypatch):
    keys = {"input": "-", "method": "none", "twin": False, "history": str(tmp_path / "site.db")}
    block, start = build_spec("estimator", keys).make_block(), time.time() // 60 * 60
    block.input_is_live = True
    block.open_files(replace=False)
    block.observe(Buffer(scene[: 50 * RATE], 0, RATE, time=start))
    block.process(scene[: 50 * RATE])
    monkeypatch.setattr(block._input, "problem", lambda: "no input for 3 s")
    block.write_files(Buffer(scene[:0]), block.reports(), final=False)
    history = read_history(tmp_path / "site.db")
    assert history.minutes["seconds"][0] > 10
    assert dump(tmp_path / "site.db", "alerts")[0][0][3] == "no_input"
    block.close()


def test_age_and_the_number_of_twins_are_limited(tmp_path, scene):
    monitor(tmp_path, scene, history_age="2min")
    assert read_history(tmp_path / "site.db").start == START + 60
    store = HistoryStore(str(tmp_path / "site.db"), "dBFS", None, False)
    for n in [*range(30)] * 2:
        store.add_twin(START + n, {})
    store.commit(is_last=True)
    store.close()
    assert [row[0] - START for row in dump(tmp_path / "site.db", "twins")[0]] == [*range(11), 29]


def test_a_year_of_complex_minutes_takes_under_750_megabytes(tmp_path):
    monitor(tmp_path, minute(-60.123, 77, dtype=np.complex64), calibration="-23.45 dBm")
    empty = os.path.getsize(tmp_path / "site.db")
    with contextlib.closing(sqlite3.connect(tmp_path / "site.db")) as database, database:
        names = [row[1] for row in database.execute("PRAGMA table_info(minutes)")][1:]
        values = ", ".join(f"coalesce({n}, 0.1)" if n.startswith("apd") else n for n in names)
        copy = f"INSERT INTO minutes SELECT time + ?, {values} FROM minutes LIMIT 1"
        database.executemany(copy, [[60 * n] for n in range(1, 1441)])
    assert 365 * (os.path.getsize(tmp_path / "site.db") - empty) < 750e6


def test_what_cannot_be_stored_is_refused_and_left_alone(tmp_path, stored, scene):
    with contextlib.closing(sqlite3.connect(tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE theirs (x)")
    (tmp_path / "notes.db").write_text("not a database, though it is long enough to be one\n" * 9)
    shutil.copy(stored[0], tmp_path / "dbm.db")
    shutil.copy(stored[0], tmp_path / "new.db")
    with contextlib.closing(sqlite3.connect(tmp_path / "new.db")) as database:
        database.execute("PRAGMA user_version = 2")
    (tmp_path / "cut.db").write_bytes(stored[0].read_bytes()[:20_000])
    refusals = {
        "cut": "is damaged",
        "other": "another program's",
        "notes": "not a gsstream",
        "new": "newer gsstream",
    }
    for name, cause in (refusals | {"dbm": "levels in dBm"}).items():
        before = (path := tmp_path / f"{name}.db").read_bytes()
        with pytest.raises(InputError, match=cause):
            monitor(tmp_path, scene[:100], history=path)
        if name in refusals:
            with pytest.raises(InputError, match=cause):
                read_history(path)
        assert path.read_bytes() == before
    for keys, cause in (({"time": None}, "give --time"), ({"history_age": "30"}, "its unit")):
        with pytest.raises(InputError, match=cause):
            monitor(tmp_path, **keys)


@pytest.mark.parametrize(
    ("start", "end", "minutes"),
    [
        ("14:31", "14:33", [1, 2]),
        ("2min", None, [2, 3]),
        ("2026-03-01", "2026-03-01T15:31:30+01:00", [0, 1]),
        (datetime(2026, 3, 1, 14, 33, tzinfo=UTC), START + 9999, [3]),
    ],
)
def test_periods(stored, start, end, minutes):
    found = read_history(stored[0], start, end).minutes["time"]
    assert found.tolist() == [START + 60 * n for n in minutes]


def test_the_command_prints_and_writes(command, tmp_path, scene):
    with open_file_writer(tmp_path / "x.sigmf-meta", WriteOptions()) as writer:
        writer.write(Buffer(scene[: 120 * RATE], 0, RATE))
        writer.write(Buffer(scene[120 * RATE :], 7320 * RATE, RATE, lost=7200 * RATE))
    monitor(tmp_path, input=tmp_path / "x.sigmf-meta", calibration="0 dB<b>$x^$")
    code, out, _ = command("history site.db --csv site.csv --report site.html")
    assert code == 0
    assert "outages        2026-03-01 14:32 for 2 h" in out
    assert "highest hour 2026-03-01 16:00" in out
    rows = list(csv.DictReader(io.StringIO((tmp_path / "site.csv").read_text())))
    assert [row["utc"][11:] for row in rows] == ["14:30:00Z", "14:31:00Z", "16:32:00Z", "16:33:00Z"]
    assert [float(row["background"]) for row in rows] == pytest.approx(LEVELS, abs=0.15)
    page = (tmp_path / "site.html").read_text()
    assert page.count("<polygon") == len(read_history(tmp_path / "site.db").events) > 3
    assert "<td>2026-03-01 14:32</td><td>2026-03-01 16:32</td>" in page
    assert "<b>" not in page
    for options, cause in (
        ("--from 2026-04-01", "reaches from 2026-03-01T14:30:00Z"),
        ("--from tuesday", "must be a UTC time"),
        ("--csv site.db --force", "would destroy the input"),
        ("--save night.toml", "has no twin"),
    ):
        code, _, log = command(f"history site.db {options}")
        assert (code, cause in log) == (2, True), log


def test_a_period_is_played_back(command, tmp_path):
    rng, levels = np.random.default_rng(1), [-50, -50, -48, -46, -44]
    x = rng.normal(size=(5, 60 * RATE)) * 10 ** (np.array(levels)[:, None] / 20)
    for row, chance in zip(x, [0.002, 0.002, 0.003, 0.005, 0.008], strict=True):
        row *= 1 + (rng.random(len(row)) < chance) * rng.lognormal(2.5, 0.7, len(row))
    monitor(tmp_path, x.ravel(), twin=True, calibration="-23 dBm")
    for line in (
        "history site.db --from 14:31 --save night.toml",
        "generate again.sigmf-meta --model night.toml -n 4min --seed 1",
        "monitor again.sigmf-meta --time 2026-03-01T14:31 --history again.db --method none "
        "--no-twin --calibration '-23 dBm'",
    ):
        code, _, log = command(line)
        assert code == 0, log
    site, again = (read_history(tmp_path / f"{n}.db", "14:31").minutes for n in ("site", "again"))
    assert again["background"] == pytest.approx(site["background"], abs=1.5)
    assert again["burst_rate"] == pytest.approx(site["burst_rate"], rel=0.3)
    assert 'calibration = "-23 dBm"' in (tmp_path / "night.toml").read_text()


def test_silence_is_an_outage_and_a_busy_minute_keeps_its_occupancy(tmp_path):
    packets = np.where(np.arange(60 * RATE) % 12_000 < 11_480, minute(-30, 0, 2), minute(-60, 0, 3))
    x = np.concatenate([minute(-60, 0), packets, *[np.zeros(60 * RATE)] * 5, minute(-60, 0, 1)])
    monitor(tmp_path, x, longest_burst="100ms")
    history = read_history(tmp_path / "site.db")
    assert history.outages() == [(START + 120, START + 420)]
    rows = history.minutes
    assert rows["occupancy"][:2] == pytest.approx([0, 1], abs=0.1)
    assert (rows["seconds"][1], np.isnan(rows["background"][1])) == (pytest.approx(60, abs=1), True)


def test_the_twin_of_a_fast_stream_takes_a_share_of_it():
    x = np.random.default_rng(1).normal(size=2**21).astype(np.float32)
    twin = TwinAnalyser(4e6, stride=4)
    twin.policy.acquire = lambda: False  # No fit is needed.
    Monitor(rate=4e6, twin=twin).update(x)
    assert twin.taken == pytest.approx(2**19, rel=0.06)


def test_the_pauses_of_a_duty_cycle_are_no_outages(tmp_path):
    for n in {*range(15)} - {7}:
        write_recording(tmp_path / f"site_20260301_{n:02}0000.wav", minute(-40, 0)[:3000], RATE)
    monitor(tmp_path, input=tmp_path / "*.wav", time=None)
    midnight = START // 86_400 * 86_400
    assert read_history(tmp_path / "site.db").outages() == [(midnight + 21_660, midnight + 28_800)]
