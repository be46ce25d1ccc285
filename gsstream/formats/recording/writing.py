"""The writer behind every recording format: conversion, rotation, faults and resuming."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.formats.storage.growing import GrowingFile, WriteError, check_state
from gsstream.formats.storage.rotation import Series
from gsstream.streams import MAX_CHANNELS, Buffer, WriteOptions, Writer, channels_of

logger = logging.getLogger(__name__)


class Encoder:
    """One file of bare samples. Other formats add a header or metadata to it."""

    records_gaps: ClassVar[bool] = False

    def __init__(
        self, path: Path, datatype: Datatype, rate: float | None, channels: int = 1
    ) -> None:
        self.datatype, self.rate, self.channels = datatype, rate, channels
        self.frame = channels * datatype.itemsize  # bytes in one sample of every channel
        self.file = GrowingFile(self.files(path)[0], self.header)

    @staticmethod
    def files(path: Path) -> list[Path]:
        """The files that make up the recording of this name, the samples first."""
        return [path]

    @staticmethod
    def check_datatype(datatype: Datatype) -> None:
        """Refuse a type that the format cannot store."""

    @staticmethod
    def report_rate(path: Path, rate: float | None) -> None:
        """Tell the user if the file will state another rate than this."""

    @property
    def count(self) -> int:
        return self.file.size // self.frame

    def header(self, size: int) -> bytes:
        """What precedes `size` bytes of samples. Its length must not depend on `size`."""
        return b""

    def create(self, first: Buffer, *, force: bool) -> None:
        self.file.create(force=force)

    def verify(self, state: Mapping[str, Any]) -> None:
        self.file.verify(state)

    def reopen(self, state: Mapping[str, Any]) -> None:
        self.file.reopen(state)

    def append(self, buffer: Buffer, encoded: memoryview) -> None:
        self.file.append(encoded, lambda size: size - size % self.frame)

    def checkpoint(self) -> dict[str, Any]:
        return self.file.checkpoint()

    def close(self) -> None:
        self.file.close()


class FileWriter(Writer):
    """Writes buffers to a recording, or to a numbered series of them."""

    def __init__(
        self,
        path: Path,
        kind: type[Encoder],
        datatype: Datatype | None,
        options: WriteOptions,
        resume: Mapping[str, Any] | None,
    ) -> None:
        if datatype:
            kind.check_datatype(datatype)
        self._path, self._kind, self._datatype, self._options = path, kind, datatype, options
        self._series = Series(path, options, resume, kind.files)
        self._recording: Encoder | None = None
        self._failure: WriteError | None = None
        self._in_earlier_parts = 0
        self._changed: dict[str, Any] = {}  # the latest value of each parameter changed so far
        self._gaps = self._lost = 0
        self._other_rate_reported = False
        if resume and resume["recording"]:
            self._resume(resume)

    def write(self, buffer: Buffer) -> None:
        if self._failure:
            raise self._failure
        try:
            recording = self._recording or self._begin(buffer)
            self._check_channels(recording, buffer)
            self._report_unrecorded(recording, buffer)
            while len(buffer.samples) > (room := self._room(recording, len(buffer.samples))):
                if room:
                    head, buffer = buffer.split(room)
                    self._append(recording, head)
                recording = self._rotate(recording, buffer)
            self._append(recording, buffer)
        except OSError as error:
            raise self._fail(error) from None

    def _fail(self, error: OSError) -> WriteError:
        kept = self._in_earlier_parts + (self._recording.count if self._recording else 0)
        self._failure = WriteError.after(error, self._series.current, kept, "samples")
        return self._failure

    def checkpoint(self) -> dict[str, Any]:
        if self._failure:  # part of a buffer is in the file, which no source's state can match
            raise self._failure
        state = self._series.checkpoint() | {"recording": None}
        if recording := self._recording:
            try:
                saved = recording.checkpoint()
            except OSError as error:
                raise self._fail(error) from None
            state |= {
                "recording": saved,
                "format": recording.datatype.name,
                "rate": recording.rate,
                "channels": recording.channels,
                "in_earlier_parts": self._in_earlier_parts,
                "changed": dict(self._changed),
                "clipped": self.clipped,
            }
        return state

    def close(self) -> None:
        if self._recording:
            self._recording.close()
        if self._gaps > 1:
            logger.warning(
                "%s does not mark %d gaps, of %d samples in all", self._path, self._gaps, self._lost
            )
        self._gaps = 0

    def _resume(self, state: Mapping[str, Any]) -> None:
        if self._datatype:
            check_state(self._path, state, format=self._datatype.name)
        datatype, channels = Datatype.parse(state["format"]), state.get("channels", 1)
        recording = self._kind(self._series.current, datatype, state["rate"], channels)
        recording.verify(state["recording"])
        self._series.remove_later_parts()
        recording.reopen(state["recording"])
        self._recording = recording
        self._in_earlier_parts, self.clipped = state["in_earlier_parts"], state["clipped"]
        self._changed = dict(state["changed"])

    def _begin(self, first: Buffer) -> Encoder:
        datatype = self._datatype or Datatype.parse(first.samples.dtype.name)
        try:
            datatype.check_holds(first.samples.dtype)
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None
        if not 1 <= (channels := channels_of(first.samples)) <= MAX_CHANNELS:
            raise InputError(f"{self._path} can hold 1 to {MAX_CHANNELS} channels, not {channels}")
        rate = None if first.rate is None else float(first.rate)
        self._kind.report_rate(self._path, rate)
        self._series.begin()
        return self._create(datatype, rate, channels, first)

    def _rotate(self, finished: Encoder, first: Buffer) -> Encoder:
        finished.close()
        self._in_earlier_parts += finished.count
        self._recording = None
        self._series.advance()
        if self._changed:
            first = replace(first, origin={**first.origin, "earlier_changes": dict(self._changed)})
        return self._create(finished.datatype, finished.rate, finished.channels, first)

    def _create(
        self, datatype: Datatype, rate: float | None, channels: int, first: Buffer
    ) -> Encoder:
        recording = self._kind(self._series.current, datatype, rate, channels)
        recording.create(first, force=self._series.force)
        self._recording = recording
        return recording

    def _room(self, recording: Encoder, wanted: int) -> int:
        """How many of `wanted` samples belong in this file. An empty one takes at least one."""
        size, seconds = self._options.rotate_bytes, self._options.rotate_seconds
        capacity = recording.count + wanted
        if size is not None:
            capacity = min(capacity, (size - recording.file.start) // recording.frame)
        if seconds is not None and recording.rate:
            capacity = round(min(capacity, seconds * recording.rate))
        elif recording.count and self._series.expired:
            return 0
        return max(1, int(capacity)) - recording.count

    def _append(self, recording: Encoder, buffer: Buffer) -> None:
        encoded, clipped = recording.datatype.encode(buffer.samples)
        recording.append(buffer, encoded.view("u1").data)
        self.clipped += clipped
        for change in buffer.changes:
            self._changed |= change.get("params", {})

    def _check_channels(self, recording: Encoder, buffer: Buffer) -> None:
        if len(buffer.samples) and channels_of(buffer.samples) != recording.channels:
            raise InputError(
                f"{self._path} has {recording.channels} channel{'s' * (recording.channels > 1)}, "
                f"but the stream has {channels_of(buffer.samples)} from sample {buffer.index} on"
            )

    def _report_unrecorded(self, recording: Encoder, buffer: Buffer) -> None:
        has_samples = recording.count or self._in_earlier_parts
        if (buffer.lost or (buffer.restart and has_samples)) and not recording.records_gaps:
            self._gaps += 1
            self._lost += buffer.lost
            if self._gaps == 1:
                event = f"a gap of {buffer.lost} samples" if buffer.lost else "a restart"
                logger.warning(
                    "%s cannot mark %s before sample %d; SigMF can", self._path, event, buffer.index
                )
        if buffer.rate and buffer.rate != recording.rate and not self._other_rate_reported:
            self._other_rate_reported = True
            logger.warning(
                "%s cannot mark the change of rate to %g Hz at sample %d",
                *(self._path, buffer.rate, buffer.index),
            )
