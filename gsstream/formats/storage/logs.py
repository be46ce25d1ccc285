"""Text logs that are flushed line by line, rotate, and resume from a checkpoint."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gsstream.formats.storage.growing import GrowingFile, WriteError, check_state
from gsstream.formats.storage.rotation import Series
from gsstream.streams import Stream, WriteOptions


class LineLog(Stream):
    """A UTF-8 log whose every file begins with `header`. A line is never split between files.

    The file is made at the first write, or on closing a log that stayed empty.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        options: WriteOptions,
        resume: Mapping[str, Any] | None = None,
        header: str | None = None,
    ) -> None:
        self._series = Series(Path(path), options, resume)
        self._header = header.removesuffix("\n") + "\n" if header else ""
        self._limit = options.rotate_bytes
        self._file: GrowingFile | None = None
        self._failure: WriteError | None = None
        self._lines = 0
        if resume and resume["file"]:
            check_state(Path(path), resume, header=self._header)
            self._file = self._current_file()
            self._file.verify(resume["file"])
            self._series.remove_later_parts()
            self._file.reopen(resume["file"])
            self._lines = resume["lines"]

    def write(self, text: str) -> None:
        """Append whole lines. The last is given its line end if it has none."""
        if self._failure:
            raise self._failure
        rest = (text.removesuffix("\n") + "\n").encode(errors="backslashreplace") if text else b""
        try:
            file = self._file or self._begin()
            while rest:
                count = self._room(file, rest)
                if count:
                    self._append(file, rest[:count])
                    rest = rest[count:]
                else:
                    file.close()
                    self._series.advance()
                    file = self._create()
        except OSError as error:
            self._failure = WriteError.after(error, self._series.current, self._lines, "lines")
            raise self._failure from None

    def checkpoint(self) -> dict[str, Any]:
        if self._failure:
            raise self._failure
        file = self._file.checkpoint() if self._file else None
        return self._series.checkpoint() | {
            "file": file,
            "lines": self._lines,
            "header": self._header,
        }

    def close(self) -> None:
        # A run that fails at its start must not replace an older log with an empty one.
        if not (self._file or self._failure or self._series.current.exists()):
            self.write("")
        if self._file:
            self._file.close()

    def _current_file(self) -> GrowingFile:
        header = self._header.encode()
        return GrowingFile(self._series.current, lambda size: header)

    def _begin(self) -> GrowingFile:
        self._series.begin()
        return self._create()

    def _create(self) -> GrowingFile:
        self._file = self._current_file()
        self._file.create(force=self._series.force)
        return self._file

    def _room(self, file: GrowingFile, lines: bytes) -> int:
        """How many bytes of `lines` belong in this file. An empty file takes at least one line."""
        if file.size and self._series.expired:
            return 0
        if self._limit is None:
            return len(lines)
        fitting = lines.rfind(b"\n", 0, max(0, self._limit - file.start - file.size)) + 1
        return fitting if fitting or file.size else lines.index(b"\n") + 1

    def _append(self, file: GrowingFile, lines: bytes) -> None:
        before = file.size
        try:
            file.append(lines, lambda count: lines.rfind(b"\n", 0, count) + 1)
        finally:
            self._lines += lines.count(b"\n", 0, file.size - before)
