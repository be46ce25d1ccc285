"""Writes a history. Writing the same again changes nothing, so a stream may be run twice."""

import contextlib
import logging
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from gsstream.errors import InputError
from gsstream.formats.storage.atomic import check_writable
from gsstream.monitor.events import BURST, BURSTS_AN_HOUR, CRASH, HOUR
from gsstream.monitor.history.schema import SCHEMA, is_history, pack_twin
from gsstream.throttle import ThrottledLog

log = logging.getLogger(__name__)

Row = Mapping[str, Any]

_TWINS_AN_HOUR = 12  # Noise that never settles would otherwise fill the disk with them.
_SAME_SECONDS = 1.0  # Two runs over one minute may differ by this much in the data that they use.
_BACKLOG = 20_000  # changes that wait for a full disk: some days of one channel, in 50 MB
_RETRY_SECONDS = 5.0
# The wait for another program's write. A live input cannot wait, and tries again later.
_PATIENCE_MS, _LIVE_PATIENCE_MS = 10_000, 20


class HistoryStore:
    """Changes wait in memory until `commit`, which writes them in one transaction."""

    def __init__(self, path: str, unit: str, max_age: float | None, live: bool) -> None:
        check_writable(path, force=True)
        self._path, self._max_age, self._live = path, max_age, live
        self._changes: deque[Callable[[], object]] = deque(maxlen=_BACKLOG)
        self._faults, self._next_try = ThrottledLog(log), 0.0
        self.problem: str | None = None  # why the last commit failed
        try:
            # A block is opened in one thread, and may run in another.
            self._db = sqlite3.connect(path, _PATIENCE_MS / 1000, check_same_thread=False)
            with contextlib.ExitStack() as on_error:
                on_error.callback(self._db.close)
                self._prepare(unit)
                on_error.pop_all()
        except sqlite3.Error as error:
            raise OSError(f"cannot open the history {path}: {error}") from None

    def _prepare(self, unit: str) -> None:
        db = self._db
        if not is_history(db, self._path):
            db.executescript(f"BEGIN; {SCHEMA} COMMIT;")
        if other := db.execute("SELECT unit FROM setups WHERE unit != ?", [unit]).fetchone():
            raise InputError(
                f"{self._path} has its levels in {other[0]}, and this run in {unit}; "
                "give --calibration as before, or name another file"
            )
        # With a write-ahead log, readers and the writer never wait for each other, and a commit
        # outlasts a kill without waiting for the disk.
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        db.execute(f"PRAGMA busy_timeout = {_LIVE_PATIENCE_MS if self._live else _PATIENCE_MS}")
        # Only a run that ends in order empties `running`.
        self._later("REPLACE INTO events (time, kind) SELECT time, ? FROM running", CRASH)

    def enter_minute(self, start: float, end: float) -> None:
        """Remove the events and twins that an earlier run found there, and note how far this is."""
        span = "time >= ? AND time < ?"
        self._later(f"DELETE FROM events WHERE {span} AND kind != ?", start, end, CRASH)
        self._later(f"DELETE FROM twins WHERE {span}", start, end)
        self._later("REPLACE INTO running VALUES (0, ?)", start)

    def add_minute(self, row: Row, setup: Row) -> None:
        """Of two runs over one minute, the later is kept, unless it has less of the minute."""
        self._changes.append(partial(self._write_minute, row, setup))
        if self._max_age:
            # A stream that claims to be from the future must not empty the history.
            oldest = min(row["time"], time.time()) - self._max_age
            for table in ("minutes", "events", "twins"):
                self._later(f"DELETE FROM {table} WHERE time < ?", oldest)
            self._later("DELETE FROM alerts WHERE until < ?", oldest)

    def add_event(self, row: Row) -> None:
        self._changes.append(partial(self._insert, "events", row))
        hour = row["time"] // HOUR * HOUR
        self._later(
            "DELETE FROM events WHERE rowid IN (SELECT rowid FROM events WHERE kind = ? "
            "AND time >= ? AND time < ? ORDER BY peak DESC, time LIMIT -1 OFFSET ?)",
            *(BURST, hour, hour + HOUR, BURSTS_AN_HOUR),
        )

    def add_twin(self, at: float, table: dict[str, Any]) -> None:
        """In an hour that has its share of twins, each takes the place of the last."""
        self._later(
            "DELETE FROM twins WHERE time IN (SELECT time FROM twins WHERE time >= ? AND time < ? "
            "ORDER BY time LIMIT -1 OFFSET ?)",
            *(at // HOUR * HOUR, at, _TWINS_AN_HOUR - 1),
        )
        self._later("REPLACE INTO twins (time, model) VALUES (?, ?)", at, pack_twin(table))

    def add_alert(self, code: str, text: str, start: float, end: float) -> None:
        """Spans of one code that touch are joined."""
        self._changes.append(partial(self._write_alert, code, text, start, end))

    def commit(self, is_last: bool = False) -> None:
        """A fault ends a run on a file, which can be repeated. A live one keeps its changes."""
        if is_last:
            self._later("DELETE FROM running")
        if not self._changes or (time.monotonic() < self._next_try and not is_last):
            return
        try:
            with self._db:
                for change in self._changes:
                    change()
        except sqlite3.Error as error:
            self.problem = f"the history {self._path} cannot be written: {error}"
            if is_last or not self._live:
                raise OSError(self.problem) from None
            self._faults.warn(f"{self.problem}; its minutes wait in memory")
            self._next_try = time.monotonic() + _RETRY_SECONDS
        else:
            self._changes.clear()
            self.problem = None

    def close(self) -> None:
        # Without its log the history is one file, which can be read where nothing can be written.
        with contextlib.suppress(sqlite3.Error):
            self._db.execute("PRAGMA busy_timeout = 0")
            self._db.execute("PRAGMA journal_mode = DELETE")
        self._db.close()

    def _later(self, statement: str, *values: Any) -> None:
        self._changes.append(partial(self._db.execute, statement, values))

    def _insert(self, table: str, row: Row) -> int | None:
        statement = f"REPLACE INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
        return self._db.execute(statement, list(row.values())).lastrowid

    def _write_minute(self, row: Row, setup: Row) -> None:
        longer = "SELECT 1 FROM minutes WHERE time = ? AND channel = ? AND seconds > ?"
        key = row["time"], row["channel"], row["seconds"] + _SAME_SECONDS
        if not self._db.execute(longer, key).fetchone():
            same = f"SELECT id FROM setups WHERE {' AND '.join(f'{name} IS ?' for name in setup)}"
            found = self._db.execute(same, list(setup.values())).fetchone()
            number = found[0] if found else self._insert("setups", setup)
            self._insert("minutes", {**row, "setup": number})

    def _write_alert(self, code: str, text: str, start: float, end: float) -> None:
        touching, values = "FROM alerts WHERE code = ? AND until >= ? AND time <= ?", (start, end)
        spans = self._db.execute(f"SELECT time, until {touching}", (code, *values)).fetchall()
        self._db.execute(f"DELETE {touching}", (code, *values))
        starts, ends = zip(values, *spans, strict=True)
        row = {"time": min(starts), "until": max(ends), "code": code, "text": text}
        self._insert("alerts", row)
