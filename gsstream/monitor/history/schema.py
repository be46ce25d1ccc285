"""The tables of a history, which the manual's page on sites describes."""

import json
import os
import sqlite3
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.monitor.meter import APD_SHARES
from gsstream.monitor.minute import QUANTILES

VERSION = 1
APPLICATION_ID = int.from_bytes(b"GSst")
MINUTE = 60

APD_COLUMNS = tuple(f"apd_{100 * share:g}".replace(".", "_") for share in APD_SHARES)
LEVEL_COLUMNS = ("background", "total", "burst_threshold", *APD_COLUMNS)  # in the history's unit
FIGURE_COLUMNS = (
    *("seconds", "occupancy", "background", "total", "vd_db"),
    *("burst_rate", "burst_duration", "burst_share", "burst_threshold"),
    *(f"burst_{name}_p{quantile}" for name in ("length", "gap") for quantile in QUANTILES),
    *APD_COLUMNS,
)
SPECTRUM_COLUMNS = ("background_spectrum", "burst_spectrum")

# Three rows of complex samples' minutes fill one page of 4,096 bytes, which the size of a year
# rests on. So what seldom changes is in `setups`, and the text of the time is not stored.
SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE setups (
    id INTEGER PRIMARY KEY, rate REAL NOT NULL, band_low REAL, band_high REAL, center REAL,
    is_complex INTEGER NOT NULL, calibration REAL NOT NULL, unit TEXT NOT NULL,
    first_frequency REAL, frequency_step REAL
);
CREATE TABLE minutes (
    time INTEGER NOT NULL,
    utc TEXT AS (strftime('%Y-%m-%dT%H:%M:%SZ', time, 'unixepoch')),
    channel INTEGER NOT NULL, setup INTEGER NOT NULL REFERENCES setups,
    {", ".join(f"{name} REAL" for name in FIGURE_COLUMNS)},
    {", ".join(f"{name} BLOB" for name in SPECTRUM_COLUMNS)},
    PRIMARY KEY (time, channel)
);
CREATE TABLE events (
    time REAL NOT NULL,
    utc TEXT AS (strftime('%Y-%m-%dT%H:%M:%fZ', time, 'unixepoch')),
    kind TEXT NOT NULL, peak REAL, duration REAL, capture TEXT,
    waveform_start REAL, waveform_seconds REAL, waveform BLOB,
    PRIMARY KEY (time, kind)
);
CREATE TABLE alerts (
    time REAL NOT NULL,
    utc TEXT AS (strftime('%Y-%m-%dT%H:%M:%SZ', time, 'unixepoch')),
    until REAL NOT NULL, code TEXT NOT NULL, text TEXT NOT NULL,
    PRIMARY KEY (code, until)
);
CREATE TABLE twins (
    time REAL PRIMARY KEY,
    utc TEXT AS (strftime('%Y-%m-%dT%H:%M:%SZ', time, 'unixepoch')),
    model BLOB NOT NULL
);
CREATE TABLE running (id INTEGER PRIMARY KEY, time REAL NOT NULL);
"""

_STEPS_A_DB = 100
_UNKNOWN = -32_768
_LARGEST_TWIN_BYTES = 1 << 20  # A twin has a few kB.


def pack_spectrum(levels_dbfs: Sequence[float | None]) -> bytes:
    steps = np.clip(np.rint(_STEPS_A_DB * np.array(levels_dbfs, float)), _UNKNOWN, 32_767)
    return np.nan_to_num(steps, nan=_UNKNOWN).astype("<i2").tobytes()


def unpack_spectrum(packed: bytes) -> np.ndarray:
    """In dBFS/Hz, with NaN where there is no power."""
    steps = np.frombuffer(packed, "<i2")
    return np.where(steps == _UNKNOWN, np.nan, steps / _STEPS_A_DB)


def pack_twin(table: dict[str, Any]) -> bytes:
    return zlib.compress(json.dumps(table, separators=(",", ":")).encode(), 9)


def unpack_twin(packed: bytes) -> dict[str, Any]:
    return json.loads(zlib.decompressobj().decompress(packed, _LARGEST_TWIN_BYTES))


def is_history(database: sqlite3.Connection, path: str | os.PathLike[str]) -> bool:
    """False for an empty database. Anything else that is no history of ours is refused."""
    try:
        application, version, changes = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "schema_version")
        )
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError as error:
        fault = "not a gsstream history" if error.sqlite_errorname == "SQLITE_NOTADB" else "damaged"
        raise InputError(f"{path} is {fault}: {error}") from None
    if application != APPLICATION_ID and (application or changes):
        raise InputError(f"{path} is another program's database, and not a gsstream history")
    if application and version > VERSION:
        raise InputError(f"{path} has version {version}, which needs a newer gsstream")
    return bool(application)
