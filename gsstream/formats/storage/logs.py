"""Text logs that are flushed line by line, rotate, and resume from a checkpoint."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gsstream.errors import InputError
from gsstream.formats.storage.growing import GrowingFile, WriteError, check_state
from gsstream.formats.storage.rotation import Series
from gsstream.streams import Stream, WriteOptions

log = logging.getLogger(__name__)

_BYTES_INSPECTED = 256  # enough to tell a log from a recording


class LineLog(Stream):
    """A UTF-8 log whose every file begins with `header`. A line is never split between files.

    The file is made at the first write, or on closing a log that stayed empty. If it is moved
    away or emptied, as logrotate does, the log goes on under its own name, while it runs or when
    it resumes. It cuts a file back to a checkpoint only if that is the checkpoint's own file.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        options: WriteOptions,
        resume: Mapping[str, Any] | None = None,
        header: str | None = None,
    ) -> None:
        appending = options.append and not resume
        self._series = Series(
            Path(path), replace(options, force=options.force or appending), resume
        )
        self._header = header.removesuffix("\n") + "\n" if header else ""
        self._limit = options.rotate_bytes
        self._file: GrowingFile | None = None
        self._failure: WriteError | None = None
        self._lines = 0
        if resume and resume["file"]:
            check_state(Path(path), resume, header=self._header)
            self._resume(resume["file"])
            self._lines = resume["lines"]
        elif appending:
            self._series.go_to_last_part()
            if self._series.current.exists():
                self._go_on_at_end()

    def _resume(self, state: Mapping[str, Any]) -> None:
        file = self._current_file()
        try:
            file.verify(state)
        except InputError:
            log.warning("%s has been moved or changed; going on at its end", self._series.current)
            self._series.go_to_last_part()
            self._go_on_at_end()
        else:
            self._series.remove_later_parts()
            file.reopen(state)
            self._file = file

    def _go_on_at_end(self) -> GrowingFile:
        """Add to whatever file now has the log's name, or begin one."""
        path, header = self._series.current, self._header.encode()
        if not path.exists() or not path.stat().st_size:
            return self._create(force=True)
        with open(path, "rb") as file:
            beginning = file.read(max(len(header), _BYTES_INSPECTED))
            file.seek(-1, os.SEEK_END)
            ends_its_line = file.read() == b"\n"
        if not _is_like(beginning, header):
            first = self._header.strip() or "a line of JSON"
            raise InputError(f"cannot add to {path}: this log would begin with {first}")
        self._file = self._current_file()
        self._file.adopt()
        if not ends_its_line:
            self._file.append(b"\n", lambda count: count)
        return self._file

    def _open_file(self) -> GrowingFile | None:
        if self._file and self._file.was_disturbed:
            self._file.is_lost = True  # which is no fault: logrotate does it
            self._file.close()
            return self._go_on_at_end()
        return self._file

    def write(self, text: str) -> None:
        """Append whole lines. The last is given its line end if it has none."""
        if self._failure:
            raise self._failure
        rest = (text.removesuffix("\n") + "\n").encode(errors="backslashreplace") if text else b""
        try:
            file = self._open_file() or self._begin()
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
        file = opened.checkpoint() if (opened := self._open_file()) else None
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

    def _create(self, *, force: bool = False) -> GrowingFile:
        self._file = self._current_file()
        self._file.create(force=force or self._series.force)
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


def _is_like(beginning: bytes, header: bytes) -> bool:
    """Whether a file begins as this log does: with its header, or without one, as JSON Lines."""
    if not header:
        return beginning.lstrip(b"\xef\xbb\xbf \r\n")[:1] in (b"{", b"")
    return beginning.removeprefix(b"\xef\xbb\xbf").splitlines()[:1] == header.splitlines()[:1]
