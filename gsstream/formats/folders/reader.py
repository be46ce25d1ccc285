"""Reads the files of an inventory one after another, with one of them open at a time."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gsstream.errors import InputError
from gsstream.formats.folders.inventory import Member, Opener, inventory_of
from gsstream.formats.folders.notices import Notices
from gsstream.formats.recording.reading import FileReader, Retuning
from gsstream.formats.storage.growing import STATE_VERSION, cannot_resume, check_state
from gsstream.quantities import as_count
from gsstream.streams import DEFAULT_BUFFER, Buffer, Capture, Reader, ReadOptions
from gsstream.utc import utc_text

logger = logging.getLogger(__name__)

_NAMED = 20  # files with the same fault; more would bury the other messages
_NOTICES = 3  # of one wording, from the files' own readers
_START = "core:sample_start"


class FolderReader(Reader):
    """`length` may prove too high, if a file is damaged past its header."""

    def __init__(
        self,
        target: Path,
        options: ReadOptions,
        open_file: Opener,
        resume: Mapping[str, Any] | None = None,
    ) -> None:
        self._target, self._options, self._open_file = target, options, open_file
        self._inventory = inventory = inventory_of(target, options, open_file)
        self.rate, self.channels, _ = inventory.kind
        self.length, self.format = inventory.length, inventory.format
        self._faults, self._notices = Notices(_NAMED), Notices(_NOTICES)
        with self._faults.limiting():
            inventory.report_faults()
        first = inventory.member(1)
        assert first
        self.time = float(first.time) if first.time else None
        self._member, self._position = first, 0
        self._file: FileReader | None = None
        self._end: int | None = None  # the index after the last buffer
        self._shift = 0  # of all indices, after a resume without some earlier files
        self._captures: tuple[Capture | None, Capture | None] = None, None  # the file's, and ours
        self._retuning = Retuning(target)
        self._closed = False
        if resume:
            self._resume(resume)

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer | None:
        limit = as_count("limit", limit)
        while (buffer := self._read_member(limit)) is None:
            if (following := self._inventory.member(self._member.number + 1)) is None:
                return None
            self._go_to(following)
        member, own_capture = self._member, buffer.capture
        self._position += len(buffer.samples)
        buffer = buffer.shifted(member.offset + self._shift)
        buffer.samples = buffer.samples.astype(self._inventory.dtype, copy=False)
        if own_capture and buffer.capture:
            buffer.capture = replace(self._counted_on(own_capture), index=buffer.capture.index)
            self._retuning.check(own_capture.fields, self._position - len(buffer.samples))
        if member.time and buffer.time and member.pace != 1:
            buffer.time += (buffer.time - float(member.time)) * (member.pace - 1)
        if self._end is not None and not buffer.restart:
            buffer.lost = max(0, buffer.index - self._end)
        self._end = buffer.end
        return buffer

    def skip(self, count: int) -> int:
        count = min(as_count("count", count), self._inventory.length - self._position)
        if count:
            self.seek(self._position + count)
        return count

    def seek(self, position: int) -> None:
        member = self._inventory.holding(position)
        assert member
        if member != self._member:
            self._go_to(member)
        self._opened().seek(position - member.position)
        self._position, self._end = position, None

    def count_before(self, time: float) -> int:
        if (member := self._inventory.reaching(time)) is None:
            return self._inventory.length
        start = float(member.time or 0)
        with Notices(0).limiting(), self._open(member) as file:
            return member.position + file.count_before(start + (time - start) / member.pace)

    def checkpoint(self) -> dict[str, Any]:
        member = self._member
        return {
            "version": STATE_VERSION,
            "member": os.fsencode(member.name).hex(),  # A name need not be Unicode.
            "file": self._file and self._file.checkpoint(),
            "read": self._position - member.position,
            "offset": member.offset + self._shift,
            "end": self._end,
        }

    def close(self) -> None:
        if self._file:
            self._file.close()
        if not self._closed and (count := self._faults.left_out + self._notices.left_out):
            logger.warning("%s: %d more warnings like those above", self._target, count)
        self._closed = True

    def _resume(self, state: Mapping[str, Any]) -> None:
        check_state(self._target, state)
        if "member" not in state:
            raise cannot_resume(self._target, "the checkpoint is of a single file")
        name = os.fsdecode(bytes.fromhex(state["member"]))
        if (member := self._inventory.named(name)) is None:
            raise cannot_resume(self._target, f"{name}, which was being read, is gone or damaged")
        self._go_to(member)
        self._position += state["read"]
        self._shift, self._end = state["offset"] - member.offset, state["end"]
        if state["file"]:
            try:
                self._opened().resume(state["file"])
            except InputError:
                self.close()
                raise

    def _go_to(self, member: Member) -> None:
        if self._file:
            self._file.close()
        self._member, self._position, self._file = member, member.position, None

    def _open(self, member: Member) -> FileReader:
        time = member.time and utc_text(member.time)
        return self._open_file(member.path, replace(self._options, time=time or None))

    def _opened(self) -> FileReader:
        if self._file is None:
            with self._notices.limiting():
                self._file = self._open(self._member)
        return self._file

    def _read_member(self, limit: int) -> Buffer | None:
        """The current file's next samples. One that is still growing ends where it was listed."""
        member = self._member
        if (left := member.position + member.length - self._position) <= 0:
            return None
        try:
            file = self._opened()
            if (file.rate, file.channels) != (self.rate, self.channels):
                raise InputError(f"{member.path} has changed since it was listed")
            with self._notices.limiting():
                buffer = file.read(min(limit, left))
            if buffer is None or not len(buffer.samples):
                raise InputError(f"{member.path} has become shorter since it was listed")
        except InputError as error:
            with self._faults.limiting():
                logger.warning("%s; the rest of it counts as a gap", error)
            self._position += left
            return None
        return buffer

    def _counted_on(self, capture: Capture) -> Capture:
        """A file's capture, with its samples counted from the beginning of the first file."""
        own, ours = self._captures
        if ours is None or own is None or own.fields is not capture.fields:
            before = self._member.position
            annotations = tuple({**a, _START: a[_START] + before} for a in capture.annotations)
            ours = replace(capture, start=capture.start + before, annotations=annotations)
        self._captures = capture, ours
        return replace(ours, start=capture.start + self._member.position)
