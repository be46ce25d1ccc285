"""The names and ages of the numbered files that one recording or log is spread over."""

import contextlib
import glob
import itertools
import re
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from gsstream.formats.storage.atomic import already_exists, check_writable, sync_file
from gsstream.formats.storage.growing import STATE_VERSION, check_state
from gsstream.streams import WriteOptions
from gsstream.validation import positive_number

_DIGITS = 5  # Padded numbers make the first 100,000 parts sort in order by name.


def parts_pattern(path: Path) -> str:
    """The pattern of the names which rotation gives to the parts of `path`."""
    return f"{glob.escape(path.stem)}-{'[0-9]' * _DIGITS}*{glob.escape(path.suffix)}"


def part_number(path: Path) -> int | None:
    """The number in a name such as rotation gives."""
    found = re.fullmatch(rf".*-([0-9]{{{_DIGITS}}})", path.stem)
    return int(found[1]) if found else None


def existing_parts(path: Path) -> list[Path]:
    """The files that exist under the names which rotation gives to the parts of `path`."""
    return [
        part
        for part in path.parent.glob(parts_pattern(path))
        if part_number(part) is not None and is_part_of(path, part)
    ]


def is_part_of(path: Path, part: Path) -> bool:
    return bool(re.fullmatch(rf"{re.escape(path.stem)}-[0-9]{{{_DIGITS},}}", part.stem))


class Series:
    """`out.wav` itself, or with rotation `out-00000.wav`, `out-00001.wav` and so on.

    `files` gives all the files of the part with a given name, for formats that have several.
    """

    def __init__(
        self,
        path: Path,
        options: WriteOptions,
        resume: Mapping[str, Any] | None,
        files: Callable[[Path], list[Path]] = lambda path: [path],
    ) -> None:
        self._path, self._files = path, files
        self._settings: dict[str, Any] = {
            "rotate_bytes": options.rotate_bytes,
            "rotate_seconds": options.rotate_seconds,
        }
        limits = {key: value for key, value in self._settings.items() if value is not None}
        for key, value in limits.items():
            positive_number(key, value)
        self._rotates, self._seconds = bool(limits), options.rotate_seconds
        self._settings["name"] = path.name
        # A resumed run may overwrite: what lies past its checkpoint is its own earlier output.
        self.force = options.force or bool(resume)
        self.number, age = 0, 0.0
        if resume:
            check_state(path, resume, **self._settings)
            self.number, age = resume["number"], resume["age"]
        self._started = time.monotonic() - age
        self._synced = self.number
        self._check_free()

    @property
    def current(self) -> Path:
        return self._part(self.number)

    @property
    def expired(self) -> bool:
        """Whether the current part has been open for its time, by the clock."""
        return self._seconds is not None and time.monotonic() - self._started >= self._seconds

    def go_to_last_part(self) -> None:
        """Make the current part the last one that exists."""
        if self._rotates:
            numbers = (int(part.stem.rpartition("-")[2]) for part in existing_parts(self._path))
            self.number = self._synced = max(numbers, default=0)

    def begin(self) -> None:
        self._started = time.monotonic()
        self.remove_later_parts()

    def advance(self) -> None:
        self.number += 1
        self._started = time.monotonic()

    def remove_later_parts(self) -> None:
        """Remove what an earlier run left, which would pass for the rest of this one."""
        if not (self._rotates and self.force):
            return
        parts = (self._files(self._part(number)) for number in itertools.count(self.number + 1))
        stale = list(itertools.takewhile(lambda files: any(map(Path.exists, files)), parts))
        for files in reversed(stale):  # so that a kill leaves no hole for the search to stop at
            for file in files:
                file.unlink(missing_ok=True)

    def checkpoint(self) -> dict[str, Any]:
        """Make the finished parts durable, and return the state."""
        for number in range(self._synced, self.number):
            for file in self._files(self._part(number)):
                with contextlib.suppress(FileNotFoundError):  # the user may have moved it away
                    sync_file(file)
        self._synced = self.number
        age = time.monotonic() - self._started if self._seconds else 0.0
        return {"version": STATE_VERSION, **self._settings, "number": self.number, "age": age}

    def _part(self, number: int) -> Path:
        if not self._rotates:
            return self._path
        return self._path.with_stem(f"{self._path.stem}-{number:0{_DIGITS}}")

    def _check_free(self) -> None:
        for file in self._files(self.current):
            check_writable(file, force=self.force)
        if self._rotates and not self.force:
            for file in self._files(self._path):
                if taken := min(existing_parts(file), default=None):
                    raise already_exists(taken)
