"""Reads a history, also while a monitor writes it."""

import contextlib
import itertools
import math
import os
import re
import sqlite3
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gsstream.errors import InputError
from gsstream.monitor.calibration import Calibration
from gsstream.monitor.history import schema
from gsstream.monitor.history.schema import FIGURE_COLUMNS, LEVEL_COLUMNS, MINUTE
from gsstream.quantities import as_seconds, is_time
from gsstream.utc import is_calendar_time, read_utc, utc_text

DAY = 86_400
_ROWS_AT_ONCE = 8192
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d)?Z?")
_FEWEST_PAUSES = 10  # So many gaps of one length are a recorder's duty cycle.

Row = dict[str, Any]


class Spectrogram(NamedTuple):
    """Densities of the shape (times, frequencies), with NaN where there is no data or no power."""

    time: np.ndarray
    frequency: np.ndarray
    background: np.ndarray
    bursts: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class History:
    """A period of a history. Times are Unix seconds, and levels are in `unit`.

    Attributes
    ----------
    start, end : int
        The period, which lies within that of the whole history.
    unit : str
    minutes : dict of ndarray
        The columns of the CSV, with a row for each minute and channel and NaN for what is not
        known. `pandas.DataFrame` takes it as it is.
    events, alerts : list of dict
        The rows of those tables, in order of time. A `waveform` is an array of two columns.
    setups : dict
        The rows of that table, by the number in the minutes' column `setup`.
    """

    path: str
    start: int
    end: int
    unit: str
    minutes: dict[str, np.ndarray]
    events: list[Row]
    alerts: list[Row]
    setups: dict[int, Row]

    def __repr__(self) -> str:
        return f"<History of {len(self.minutes['time']):,} rows, from {utc_text(self.start)}>"

    def channel(self, number: int) -> dict[str, np.ndarray]:
        """The `minutes` of one channel."""
        rows = self.minutes["channel"] == number
        return {name: column[rows] for name, column in self.minutes.items()}

    def outages(self) -> list[tuple[int, int]]:
        """The start and end of each stretch of whole minutes without data.

        The regular pauses of a recorder that works to a duty cycle are left out.
        """
        times = np.unique(self.minutes["time"][self.minutes["seconds"] > 0])
        starts, ends = np.append(self.start, times + MINUTE), np.append(times, self.end)
        lengths, usual = ends - starts, 0.0
        if len(gaps := lengths[lengths > 0]) >= _FEWEST_PAUSES:
            median = np.median(gaps)
            usual = median + MINUTE if np.mean(abs(gaps - median) <= MINUTE) > 0.5 else 0
        return list(
            zip(*(edges[lengths > usual].tolist() for edges in (starts, ends)), strict=True)
        )

    def spectra(self, channel: int = 0, minutes: int = 1) -> Spectrogram:
        """Both spectra against time, for each hertz, as means of power over so many minutes.

        The frequencies are those of the latest minute, and include the receiver's `center`.
        """
        step = MINUTE * max(int(minutes), 1)
        query = (
            f"SELECT (time - ?) / {step}, setup, background_spectrum, burst_spectrum FROM minutes "
            "WHERE time >= ? AND time < ? AND channel = ? AND background_spectrum IS NOT NULL "
            "ORDER BY time DESC"
        )
        times, frequency = np.arange(self.start, self.end, step), np.empty(0)
        sums, counts = np.zeros((2, len(times), 0)), np.zeros((len(times), 1))
        with _opened(self.path) as database:
            rows = database.execute(query, (self.start, self.start, self.end, int(channel)))
            for (place, number), group in itertools.groupby(rows, key=lambda row: row[:2]):
                if not (setup := self.setups.get(number)):
                    continue  # The monitor has added it since.
                packed = [row[2] + row[3] for row in group]
                levels = schema.unpack_spectrum(b"".join(packed)).reshape(len(packed), 2, -1)
                own = np.arange(levels.shape[2]) * (setup["frequency_step"] or 0)
                own = own + setup["first_frequency"] + (setup["center"] or 0)
                if not len(frequency):
                    frequency, sums = own, np.zeros((2, len(times), len(own)))
                powers = np.nansum(10 ** ((levels + setup["calibration"]) / 10), axis=0)
                sums[:, place] += [np.interp(frequency, own, row, 0, 0) for row in powers]
                counts[place] += len(packed)
        means = np.where(sums > 0, sums, np.nan) / np.maximum(counts, 1)
        return Spectrogram(times, frequency, *10 * np.log10(means))

    def twins(self) -> list[tuple[float, Row]]:
        """The time and the model's table of each twin, with those just before and after."""
        query = (
            "SELECT time, model FROM twins "
            "WHERE time >= coalesce((SELECT max(time) FROM twins WHERE time <= :start), :start) "
            "AND time <= coalesce((SELECT min(time) FROM twins WHERE time >= :end), :end) "
            "ORDER BY time"
        )
        with _opened(self.path) as database:
            rows = database.execute(query, {"start": self.start, "end": self.end})
            return [(time, schema.unpack_twin(model)) for time, model in rows]


def read_history(
    path: str | os.PathLike[str],
    start: Any = None,
    end: Any = None,
    *,
    calibration: str | None = None,
) -> History:
    """Read what `gsstream monitor --history` has stored.

    Parameters
    ----------
    path : str or path
        The SQLite file. A monitor may be writing it.
    start, end : str, datetime or float, optional
        The period, without `end` itself. Each is a UTC date and time, Unix seconds, a time of day
        such as "22:00" for its latest occurrence, or a time such as "7d" before the history's end.
    calibration : str, optional
        The level and unit of 0 dBFS, such as "-23 dBm", in place of what the monitor was told.

    Returns
    -------
    History

    Raises
    ------
    InputError
        If the file is no history, is damaged, or has nothing in that period.
    """
    path = os.fspath(path)
    with _opened(path) as database:
        first, last = _period(database, path, start, end)
        setups = {row["id"]: row for row in _rows(database, "SELECT * FROM setups")}
        minutes = _minutes(database, first, last)
        within = "WHERE {} AND time < ? ORDER BY time"
        events = _rows(database, "SELECT * FROM events " + within.format("time >= ?"), first, last)
        alerts = _rows(database, "SELECT * FROM alerts " + within.format("until > ?"), first, last)
        for event in events:
            packed = event["waveform"]
            event["waveform"] = packed and np.frombuffer(packed, "<f4").reshape(-1, 2)
        if calibration is not None:
            _recalibrate(Calibration.parse(calibration), setups, minutes, events)
        unit = setups[int(minutes["setup"][-1])]["unit"]
    return History(path, first, last, unit, minutes, events, alerts, setups)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[sqlite3.Connection]:
    """Read-only, and all in one transaction, so that the monitor's next minute changes nothing."""
    if not os.path.isfile(path):
        raise InputError(
            f"cannot read {path}: it is {'no file' if os.path.exists(path) else 'missing'}"
        )
    try:
        address = Path(path).absolute().as_uri() + "?mode=ro"
        with contextlib.closing(sqlite3.connect(address, uri=True)) as database:
            database.execute("BEGIN")
            if not schema.is_history(database, path):
                raise InputError(f"{path} is empty, and not a gsstream history")
            yield database
    except InputError:
        raise
    except (sqlite3.Error, zlib.error, ValueError, TypeError, LookupError) as error:
        is_damaged = not isinstance(error, sqlite3.OperationalError)
        raise InputError(
            f"{path} {'is damaged' if is_damaged else 'cannot be read'}: {error}"
        ) from None


def _period(database: sqlite3.Connection, path: str, start: Any, end: Any) -> tuple[int, int]:
    extent = "SELECT (SELECT min(time) FROM minutes), (SELECT max(time) FROM minutes)"
    oldest, newest = database.execute(extent).fetchone()
    if oldest is None:
        raise InputError(f"{path} has no minute yet; the first is stored when it ends")
    newest += MINUTE
    last = newest if end is None else _unix_time("the period's end", end, newest, newest + 1)
    first = oldest if start is None else _unix_time("the period's start", start, newest, last)
    if first >= last and None not in (start, end):
        raise InputError(f"the period ends at {utc_text(last)}, which is not after its start")
    first = max(int(first // MINUTE) * MINUTE, oldest)
    last = min(math.ceil(last / MINUTE) * MINUTE, newest)
    some = "SELECT 1 FROM minutes WHERE time >= ? AND time < ? LIMIT 1"
    if not database.execute(some, (first, last)).fetchone():
        raise InputError(
            f"{path} has no data in that period; it reaches from {utc_text(oldest)} "
            f"to {utc_text(newest)}"
        )
    return first, last


def _unix_time(name: str, value: Any, newest: float, before: float) -> float:
    if is_time(value):
        return newest - as_seconds(name, value)
    if isinstance(value, str) and _TIME_OF_DAY.fullmatch(value):
        padded = value if value[2] == ":" else "0" + value
        if (of_day := read_utc(f"1970-01-01T{padded}")) is not None:
            return float(before - ((before - of_day) % DAY or DAY))
    is_number = isinstance(value, int | float | np.integer)
    time = (
        value if is_number else read_utc(str(value) if isinstance(value, np.datetime64) else value)
    )
    if time is None or not is_calendar_time(time):
        raise InputError(
            f"{name} must be a UTC time such as 2026-03-01 or 2026-03-01T22:00, a time of day "
            f"such as 22:00, or a time before the end such as 7d, not {value!r:.80}"
        )
    return float(time)


def _rows(database: sqlite3.Connection, query: str, *values: Any) -> list[Row]:
    cursor = database.execute(query, values)
    names = [column[0] for column in cursor.description]
    return [dict(zip(names, row, strict=True)) for row in cursor]


def _minutes(database: sqlite3.Connection, first: int, last: int) -> dict[str, np.ndarray]:
    cursor = database.execute(
        f"SELECT time, channel, setup, {', '.join(FIGURE_COLUMNS)} FROM minutes "
        "WHERE time >= ? AND time < ? ORDER BY time, channel",
        (first, last),
    )
    pieces = [np.array(rows, float) for rows in iter(lambda: cursor.fetchmany(_ROWS_AT_ONCE), [])]
    columns = np.ascontiguousarray(np.concatenate(pieces).T)
    time, channel, setup = columns[:3].astype(np.int64)
    figures = dict(zip(FIGURE_COLUMNS, columns[3:], strict=True))
    keys = {"utc": time.astype("datetime64[s]"), "time": time, "channel": channel}
    return {**keys, **figures, "setup": setup}


def _recalibrate(
    new: Calibration, setups: dict[int, Row], minutes: dict[str, np.ndarray], events: list[Row]
) -> None:
    shifts = np.array([new.level - setups[n]["calibration"] for n in minutes["setup"].tolist()])
    for name in LEVEL_COLUMNS:
        minutes[name] = np.round(minutes[name] + shifts, 2)
    for event in events:
        if event["peak"] is not None:
            place = np.searchsorted(minutes["time"], event["time"], "right") - 1
            event["peak"] = round(event["peak"] + float(shifts[place]), 2)
    for setup in setups.values():
        setup.update(calibration=new.level, unit=new.unit)
