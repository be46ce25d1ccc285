"""The order of many files, and where each lies in the stream and in time.

The list is kept in a temporary SQLite database, so that memory does not grow with it.
"""

import functools
import logging
import math
import os
import re
import sqlite3
import threading
import weakref
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.folders.listing import members, size_of
from gsstream.formats.folders.notices import Notices
from gsstream.formats.recording.dating import MAX_SLEW, Outline
from gsstream.formats.recording.reading import FileReader
from gsstream.formats.storage.rotation import part_number
from gsstream.streams import ReadOptions
from gsstream.utc import as_utc

logger = logging.getLogger(__name__)

Opener = Callable[[Path, ReadOptions], FileReader]

_DRIFT = 2e-4  # between a recorder's sample clock and its calendar: twice a poor crystal's
_ANNOUNCED = 5000  # files, whose headers take seconds to read
_COMPARED = 256  # first samples, which tell a copy of a file from another that began with it
_CACHE_KIB = 256  # SQLite's memory, for pages and for sorting


class Kind(NamedTuple):
    """What the files of one recording must share."""

    rate: float | None
    channels: int
    is_complex: bool

    def __str__(self) -> str:
        rate = f"at {self.rate:.10g} Hz" if self.rate else "without a rate"
        field = "complex" if self.is_complex else "real"
        return f"{self.channels} {field} channel{'s' * (self.channels > 1)} {rate}"


class Member(NamedTuple):
    """One file in its place."""

    number: int
    path: Path
    name: str  # its path within the folder, which stays when that is moved
    position: int  # the samples in the files before it
    length: int
    offset: int  # from its own indices to those of the stream
    time: Fraction | None
    pace: float  # seconds of UTC in a second at the stated rate


class _Found(NamedTuple):
    path: Path
    outline: Outline
    fingerprint: int


class Inventory:
    """The files of `target` that can be read and are of the commonest kind."""

    def __init__(self, target: Path, options: ReadOptions, open_file: Opener) -> None:
        self._folder = next(filter(os.path.isdir, [target, *target.parents]))
        self._lock = threading.Lock()
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._database.executescript(
            f"""PRAGMA cache_size = -{_CACHE_KIB};
            CREATE TABLE found (path, name, time, kind, fault, fingerprint,
                length, first, end, start, seconds, resolution);
            CREATE TABLE placed (number INTEGER PRIMARY KEY, name, position, length, shift, start,
                pace, end_time);
            CREATE INDEX by_position ON placed (position);
            CREATE TABLE faults (wording, text);"""
        )
        self._types: set[tuple[Kind, str | None, np.dtype]] = set()
        with Notices(0).limiting():  # Each file has its say when it is read.
            self.kind, order = self._survey(target, replace(options, time=None), open_file)
        formats = {format for kind, format, _ in self._types if kind == self.kind}
        self.format = formats.pop() if len(formats) == 1 else None
        self.dtype = np.result_type(*(dtype for kind, _, dtype in self._types if kind == self.kind))
        self.length = 0
        self._place(order, None if options.time is None else as_utc("--time", options.time))
        self._database.commit()

    def member(self, number: int) -> Member | None:
        return self._member("number = ?", number)

    def named(self, name: str) -> Member | None:
        return self._member("name = ?", os.fsencode(name))

    def holding(self, position: int) -> Member | None:
        return self._member("position <= ? ORDER BY position DESC", position)

    def reaching(self, time: float) -> Member | None:
        """The first file that ends after a UTC time."""
        return self._member("end_time > ? ORDER BY number", time)

    def report_faults(self) -> None:
        with self._lock:
            for wording, text in self._database.execute("SELECT * FROM faults"):
                logger.warning(wording, os.fsdecode(text))

    def _member(self, condition: str, value: Any) -> Member | None:
        with self._lock:
            query = f"SELECT * FROM placed WHERE {condition} LIMIT 1"
            if (row := self._database.execute(query, [value]).fetchone()) is None:
                return None
        number, name, position, length, offset, time, pace, _ = row
        name = os.fsdecode(name)
        return Member(
            number,
            self._folder / name,
            name,
            position,
            length,
            offset,
            time and Fraction(time),
            pace,
        )

    def _survey(self, target: Path, options: ReadOptions, open_file: Opener) -> tuple[Kind, str]:
        """Read each file's header. Returns the commonest kind, and the columns that give order."""
        kinds: Counter[Kind] = Counter()
        stems: set[Path | None] = set()  # two are enough to show that they are not one output
        undated, first_fault = False, ""
        for count, entry in enumerate(members(target)):
            if count == _ANNOUNCED:
                logger.info("%s has many files; reading the header of each", target)
            path, kind, fault, fingerprint = Path(entry.path), None, None, 0
            outline = Outline(0, 0, 0, None, None, 0)
            try:
                with open_file(path, options) as reader:
                    outline = reader.outline()
                    if not (buffer := reader.read(_COMPARED)) or not outline.length:
                        raise InputError(f"{path} holds no samples")
                samples = buffer.samples
                kind = Kind(reader.rate, reader.channels or 1, np.iscomplexobj(samples))
                kinds[kind] += 1
                self._types.add((kind, reader.format, samples.dtype))
                fingerprint = zlib.crc32(samples.astype(complex).tobytes())
                undated |= outline.time is None
            except InputError as error:
                fault, first_fault = os.fsencode(str(error)), first_fault or str(error)
            if len(stems) < 2:
                stems.add(None if part_number(path) is None else _series_of(path))
            time = outline.time
            self._database.execute(
                "INSERT INTO found VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (
                    *(os.fsencode(path), _natural(path), time and float(time), kind and str(kind)),
                    *(fault, fingerprint, *outline[:3], time and str(time), *outline[4:]),
                ),
            )
        if not kinds:
            raise InputError(first_fault or f"there is no recording in {target}")
        # Our own parts are numbered as they were written, whatever the clock did.
        by_name = undated or (len(stems) == 1 and None not in stems)
        return self._commonest(kinds), "name" if by_name else "time, name"

    def _commonest(self, kinds: Counter[Kind]) -> Kind:
        most = max(kinds.values())
        tied = {str(kind): kind for kind in kinds if kinds[kind] == most}
        names = self._database.execute("SELECT kind FROM found ORDER BY time, name")
        return next(tied[name] for (name,) in names if name in tied)

    def _usable(self, order: str) -> Iterator[tuple[_Found, int]]:
        """Each file to read, and about how many samples the files left out before it had."""
        missing, last = 0, None
        rows = self._database.execute(f"SELECT * FROM found ORDER BY {order}")
        for name, _, _, kind, fault, fingerprint, length, first, end, time, *rest in rows:
            outline = Outline(length, first, end, time and Fraction(time), *rest)
            found = _Found(Path(os.fsdecode(name)), outline, fingerprint)
            if fault:
                self._note("%s; it counts as a gap", os.fsdecode(fault))
                missing += last.outline.length if last else 0
            elif kind != str(self.kind):
                self._note(
                    "%s; it is left out, and counts as a gap",
                    f"{found.path} has {kind}, where most files have {self.kind}",
                )
                missing += round((outline.seconds or 0) * (self.kind.rate or 0)) or length
            elif last and outline.time and (outline, fingerprint) == last[1:]:
                self._note("%s, and is left out", f"{found.path} is a copy of {last.path}")
            else:
                if last and not missing and (absent := _parts_between(last.path, found.path)):
                    self._note("%s, and count as a gap", f"parts before {found.path} are missing")
                    missing = absent * last.outline.length
                yield found, missing
                missing, last = 0, found

    def _place(self, order: str, first_time: Fraction | None) -> None:
        files = self._usable(order)
        last, _ = next(files)
        index, time = last.outline.first, first_time or last.outline.time
        shift = time - last.outline.time if time and last.outline.time else None
        for found, missing in files:
            before, outline = last.outline, found.outline
            lost = self._lost(last, found, missing)
            due = None
            if time and before.seconds is not None:
                due = time + Fraction(before.seconds) + lost / Fraction(self.kind.rate or 1)
            if outline.time and shift is None:
                shift = due - outline.time if due and first_time else Fraction(0)
            following, pace = outline.time and outline.time + (shift or 0), 1.0
            if time and due and following and before.seconds:
                error, slack = float(following - due), outline.resolution
                if lost:
                    following = max(following, time + Fraction(before.seconds))
                elif abs(error) < slack:
                    following = due
                else:  # A stamp of whole seconds corrects the count only as far as it must.
                    error -= math.copysign(slack, error) if slack >= 1 else 0
                    error = max(error, -MAX_SLEW * before.seconds)
                    following = due + Fraction(error)
                    pace += min(error / before.seconds, MAX_SLEW)
            self._add(last, index, time, pace)
            index += before.end - before.first + lost
            last, time = found, _to_nanoseconds(following or due)
        self._add(last, index, time, 1.0)

    def _lost(self, last: _Found, found: _Found, missing: int) -> int:
        """The samples that are missing between two files."""
        before, after, rate = last.outline, found.outline, self.kind.rate
        counted = after.first - before.end if after.first else -1  # by SigMF's global index
        if not (before.time and after.time and before.seconds and rate):
            return counted if counted >= 0 else missing
        late = float(after.time - before.time) - before.seconds
        resolution = max(before.resolution, after.resolution)
        # The time in our own parts may have been steered towards the clock.
        drift = 2 * MAX_SLEW if part_number(found.path) else _DRIFT
        slack = resolution + drift * before.seconds if resolution else 0.5 / rate
        # Where a whole file would fit, one is missing.
        slack = min(slack, max(before.seconds / 2, 0.999 * resolution))
        if counted >= 0 and abs(late - counted / rate) <= slack:
            return counted
        if late < -slack:
            self._note(
                "%s; all samples are kept, and times run on from the earlier file",
                f"{found.path} begins {-late:.6g} s before {last.path} ends",
            )
        return round(late * rate) if late > slack else 0

    def _add(self, found: _Found, index: int, time: Fraction | None, pace: float) -> None:
        outline = found.outline
        end_time = time and float(time) + (outline.seconds or 0) * pace
        self._database.execute(
            "INSERT INTO placed VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
            (
                *(os.fsencode(found.path.relative_to(self._folder)), self.length, outline.length),
                *(index - outline.first, time and str(time), pace, end_time),
            ),
        )
        self.length += outline.length

    def _note(self, wording: str, text: str) -> None:
        self._database.execute("INSERT INTO faults VALUES (?, ?)", (wording, os.fsencode(text)))


def inventory_of(target: Path, options: ReadOptions, open_file: Opener) -> Inventory:
    """The inventory, which is taken again only if a file has come, gone or changed."""
    signature = 0
    for entry in members(target):
        status = entry.stat() if size_of(entry) else None
        facts = status and (status.st_ino, status.st_size, status.st_mtime_ns)
        signature += hash((os.path.abspath(entry.path), facts))
    return _cached(target, options, open_file, signature)


@functools.lru_cache(maxsize=4)  # A fit reads its input many times.
def _cached(target: Path, options: ReadOptions, open_file: Opener, signature: int) -> Inventory:
    return Inventory(target, options, open_file)


def _natural(path: Path) -> bytes:
    """A key by which x9 comes before x10."""
    return re.sub(rb"\d+", lambda digits: digits[0].zfill(20), os.fsencode(path))


def _series_of(part: Path) -> Path:
    return part.with_name(part.stem.rpartition("-")[0] + "-" + part.suffix)


def _parts_between(earlier: Path, later: Path) -> int:
    first, second = part_number(earlier), part_number(later)
    if first is None or second is None or _series_of(earlier) != _series_of(later):
        return 0
    return max(0, second - first - 1)


def _to_nanoseconds(time: Fraction | None) -> Fraction | None:
    return time and Fraction(round(time * 10**9), 10**9)
