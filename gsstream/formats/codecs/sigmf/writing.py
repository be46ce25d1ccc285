"""Writes SigMF recordings whose metadata is valid at every moment."""

import contextlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from gsstream.formats.codecs.sigmf.carrying import COUNT, START, Carrier, fields_at
from gsstream.formats.codecs.sigmf.metadata import MetadataFile, encode
from gsstream.formats.codecs.sigmf.reading import ARCHIVE, DATA, EXTENSION, META
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.writing import Encoder
from gsstream.streams import Buffer

_SPECIFICATION = "1.2.0"
_EXTENSION_VERSION = "1.0.0"


class SigmfEncoder(Encoder):
    """A break is a capture, and a change an annotation. Each is stored before its samples."""

    records_gaps = True

    def __init__(
        self, path: Path, datatype: Datatype, rate: float | None, channels: int = 1
    ) -> None:
        super().__init__(path, datatype, rate, channels)
        self._files = self.files(path)
        self._metadata = MetadataFile(self._files[1])
        self._is_open = False
        self._next_index: int | None = None
        self._lost, self._restart = 0, False  # held until there are samples to put them before
        self._gap_end = 0  # the index that follows what is held
        self._last_annotated = 0
        self._carrier = Carrier()

    @staticmethod
    def files(path: Path) -> list[Path]:
        # An old archive of the same name would be opened in place of the new pair.
        archive = [path] if path.suffix.lower() == ARCHIVE else []
        return [path.with_suffix(DATA), path.with_suffix(META), *archive]

    def create(self, first: Buffer, *, force: bool) -> None:
        description = {"core:datatype": self.datatype.name, "core:version": _SPECIFICATION}
        extension = {"name": EXTENSION, "version": _EXTENSION_VERSION, "optional": True}
        carried = first.capture.description if first.capture else {}
        self._metadata.description = {
            **description,
            **({"core:sample_rate": self.rate} if self.rate else {}),
            **({"core:num_channels": self.channels} if self.channels > 1 else {}),
            "core:recorder": "gsstream",
            **carried,
            "core:extensions": [extension, *carried.get("core:extensions", ())],
            **_own_keys(first.origin),
        }
        if force:  # old samples must never lie beside new metadata
            for file in (self.file.path, *self._files[2:]):
                file.unlink(missing_ok=True)
        self._metadata.rewrite(force=force)
        super().create(first, force=force)
        self._is_open = True

    def verify(self, state: Mapping[str, Any]) -> None:
        super().verify(state)
        self._carrier = Carrier(**state.get("carrier", {}))
        self._metadata.load(state["metadata"], self._carrier.open_counts)

    def reopen(self, state: Mapping[str, Any]) -> None:
        super().reopen(state)
        self._metadata.rewrite()
        self._next_index, self._lost, self._restart, self._last_annotated = state["stream"]
        self._gap_end = state.get("gap_end", (self._next_index or 0) + self._lost)
        self._is_open = True

    def append(self, buffer: Buffer, encoded: memoryview) -> None:
        self._lost += int(buffer.lost)
        self._restart |= bool(buffer.restart)
        self._gap_end = int(buffer.index)
        annotations = []
        if len(buffer.samples):
            broken = buffer.index != self._next_index or self._lost or self._restart
            if broken or self._carrier.is_new_capture(buffer):
                self._metadata.add("captures", self._capture(buffer))
                self._carrier.begin_capture(buffer)
            annotations = self._carrier.annotations(buffer, self.count)
            self._carrier.follow(buffer)
            self._next_index = int(buffer.end)
        for change in buffer.changes:
            offset = min(max(0, int(change["at"] - buffer.index)), len(buffer.samples))
            self._last_annotated = max(self._last_annotated, self.count + offset)
            annotation = {START: self._last_annotated, "core:label": "change"}
            annotations.append(annotation | _own_keys({"change": change}))
        for annotation in sorted(annotations, key=itemgetter(START)):
            self._metadata.add("annotations", annotation)
            self._carrier.watch(len(self._metadata.entries["annotations"]) - 1, annotation)
        super().append(buffer, encoded)
        self._carrier.forget_ended(self.count)

    def checkpoint(self) -> dict[str, Any]:
        return super().checkpoint() | {
            "metadata": self._metadata.checkpoint(),
            "stream": [self._next_index, self._lost, self._restart, self._last_annotated],
            "gap_end": self._gap_end,
            "carrier": asdict(self._carrier),
        }

    def close(self) -> None:
        super().close()
        if not self._is_open:
            return
        self._is_open = False
        captures, annotations = self._metadata.entries.values()
        if self._lost:  # a gap that no samples follow
            captures.append(encode(self._capture(Buffer(np.empty(0), self._gap_end))))
        for number, _, start in self._carrier.open_counts:
            shortened = json.loads(annotations[number]) | {COUNT: max(0, self.count - start)}
            annotations[number] = encode(shortened)
        while annotations and json.loads(annotations[-1])[START] > self.count:
            annotations.pop()  # its samples did not fit on the disk
        with contextlib.suppress(OSError):  # the file with blank room in it is valid too
            self._metadata.rewrite(final=True)

    def _capture(self, buffer: Buffer) -> dict[str, Any]:
        """The entry for samples that begin here, which settles the held gap or restart."""
        notes = {"lost": self._lost, "restart": self._restart}
        notes = {key: value for key, value in notes.items() if value}
        described = any(key.startswith(f"{EXTENSION}:") for key in self._metadata.description)
        if self._restart or not (described or self.count):
            notes |= buffer.origin
        self._lost, self._restart = 0, False
        capture = {START: self.count, "core:global_index": int(buffer.index)}
        return capture | fields_at(buffer) | _own_keys(notes)


def _own_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{EXTENSION}:{key}": value for key, value in table.items()}
