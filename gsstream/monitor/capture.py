"""A folder of SigMF recordings of events, which stays within a limit in bytes."""

import json
import logging
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.sigmf.carrying import COUNT, START
from gsstream.formats.codecs.sigmf.reading import DATA, EXTENSION, META
from gsstream.formats.datatypes import Datatype
from gsstream.formats.files import open_file_writer
from gsstream.formats.recording.timing import DATETIME
from gsstream.monitor.calibration import Calibration
from gsstream.monitor.events import BURST, BURSTS_AN_HOUR, Event
from gsstream.monitor.measurements import decibels
from gsstream.streams import Buffer, Capture, WriteOptions
from gsstream.throttle import ThrottledLog
from gsstream.utc import utc_text

log = logging.getLogger(__name__)

_KEY = f"{EXTENSION}:event"
_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z-(alarm|burst)")
_HOUR_LETTERS = len("20260301T14")
_METADATA_BYTES = 12_000  # room for it while it is written, with its blank pages


class _Stored(NamedTuple):
    size: int
    peak_dbfs: float | None  # of a burst


class CaptureFolder:
    """A recording is ours only if its metadata states its own name, so a renamed one is safe."""

    def __init__(self, path: str, limit: int, calibration: Calibration) -> None:
        self._folder, self._limit, self._calibration = Path(path), limit, calibration
        self._faults = ThrottledLog(log)
        if self._folder.exists() and not self._folder.is_dir():
            raise InputError(f"{path} is a file; captures need a folder")
        self._folder.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK | os.X_OK):
            raise InputError(f"cannot write captures: no permission to write in {path}")
        names = (file.removesuffix(META) for file in os.listdir(path) if file.endswith(META))
        self._stored = {name: stored for name in names if (stored := self._inspect(name))}
        self._make_room(0)

    def store(self, event: Event, excerpt: Buffer, format: str | None) -> str | None:
        """Return the name of the metadata file, or None if it is not stored."""
        whole, _, decimals = re.sub("[-:Z]", "", utc_text(event.time)).partition(".")
        name = f"{whole}.{decimals:0<6}Z-{event.kind}"
        datatype = _exact_datatype(excerpt.samples, format)
        size = excerpt.samples.size * datatype.itemsize + _METADATA_BYTES
        try:
            if size > self._limit:
                raise InputError(f"its {size:,} bytes are past the limit of {self._limit:,}")
            self._remove(name)
            if event.kind == BURST and not self._admit_burst(name, decibels(event.peak) or 0):
                return None
            self._make_room(size)
            self._write(name, event, excerpt, datatype)
        except (OSError, InputError) as error:
            self._faults.warn(f"the {event.kind} at {utc_text(event.time)} is not kept: {error}")
            return None
        return name + META

    def _write(self, name: str, event: Event, excerpt: Buffer, datatype: Datatype) -> None:
        peak, unit = decibels(event.peak), self._calibration
        text = f"a burst that peaks at {unit.text(peak)}" if peak is not None else "a change alarm"
        notes = {"name": name, "kind": event.kind, "peak_dbfs": peak, "calibration": str(unit)}
        annotation = {START: event.index - excerpt.index, COUNT: max(event.length, 1)}
        fields = excerpt.capture.fields if excerpt.capture else {}
        capture = Capture(
            index=excerpt.index,
            fields={**fields, DATETIME: utc_text(excerpt.time or event.time)},
            description={"core:description": f"{text}, at {utc_text(event.time)}", _KEY: notes},
            annotations=({**annotation, "core:label": event.kind, "core:comment": text},),
        )
        writer = open_file_writer(self._file(name, META), WriteOptions(format=datatype.name))
        try:
            with writer:
                writer.write(replace(excerpt, capture=capture))
        except OSError:
            self._remove(name)
            raise
        if stored := self._inspect(name):
            self._stored[name] = stored

    def _admit_burst(self, name: str, peak_dbfs: float) -> bool:
        """Whether it is among the largest of its hour. The one that it displaces is removed."""
        rivals = sorted(
            (stored.peak_dbfs, other)
            for other, stored in self._stored.items()
            if stored.peak_dbfs is not None and other.startswith(name[:_HOUR_LETTERS])
        )
        if len(rivals) >= BURSTS_AN_HOUR:
            if peak_dbfs <= rivals[0][0]:
                return False
            self._remove(rivals[0][1])
        return True

    def _make_room(self, size: int) -> None:
        excess = size + sum(stored.size for stored in self._stored.values()) - self._limit
        while excess > 0:
            oldest = min(self._stored)
            excess -= self._stored[oldest].size
            self._remove(oldest)

    def _remove(self, name: str) -> None:
        self._stored.pop(name, None)
        if self._inspect(name):  # Another file may have taken its place.
            for suffix in (DATA, META):  # In this order, a kill leaves one that is still ours.
                self._file(name, suffix).unlink(missing_ok=True)

    def _file(self, name: str, suffix: str) -> Path:
        return self._folder / (name + suffix)

    def _inspect(self, name: str) -> _Stored | None:
        """None unless the recording of this name is one of ours."""
        meta, data = self._file(name, META), self._file(name, DATA)
        if not _NAME.fullmatch(name) or not meta.is_file() or meta.is_symlink():
            return None
        try:
            notes = json.loads(meta.read_bytes())["global"][_KEY]
            size = meta.stat().st_size + (data.lstat().st_size if data.exists() else 0)
            peak = float(notes["peak_dbfs"]) if notes["kind"] == BURST else None
            return _Stored(size, peak) if notes["name"] == name else None
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            return None


def _exact_datatype(samples: np.ndarray, format: str | None) -> Datatype:
    """The input's own type, unless its samples were scaled and no longer fit that."""
    if format:
        stored = replace(Datatype.parse(format), is_complex=np.iscomplexobj(samples))
        decoded = stored.decode(stored.encode(samples)[0].view("u1"))
        if np.array_equal(decoded, samples.ravel(), equal_nan=True):
            return stored
    return Datatype.parse(samples.dtype.name)
