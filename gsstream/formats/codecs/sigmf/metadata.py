"""A SigMF metadata file that grows entry by entry, and is valid at every moment."""

import contextlib
import json
import os
import shutil
import zlib
from collections.abc import Iterable, Mapping, Sequence
from io import FileIO
from pathlib import Path
from typing import Any

from gsstream.formats.codecs.sigmf.carrying import COUNT
from gsstream.formats.storage.atomic import hidden_beside, sync_file, write_atomically
from gsstream.formats.storage.growing import cannot_resume, write_fully

_LISTS = ("captures", "annotations")
_PAGE = 4096  # bytes; a kill does not interrupt a write within one page of memory


def encode(value: Any, indent: int | None = None) -> bytes:
    return json.dumps(value, indent=indent, default=lambda array: array.tolist()).encode()


class MetadataFile:
    """JSON with blank room at the end of each list, where new entries are written in place.

    Rewriting the file for each entry would cost time that grows with the square of their number.
    A short entry never crosses a page, so a kill cannot tear it. A longer one is written into a
    hidden copy, which then changes places with the file. The room doubles when it runs out, and
    is removed when the file is closed.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.description: dict[str, Any] = {}
        self.entries: dict[str, list[bytes]] = {name: [] for name in _LISTS}
        self._room: dict[str, range] = {}
        self._durable = False  # once a checkpoint relies on it
        self._size = 0
        self._target = Path(os.path.realpath(path))
        self._copy, self._spare_name = (hidden_beside(self._target, end) for end in (".a", ".b"))
        self._not_in_copy: list[tuple[int, bytes]] | None = None  # None while there is no copy

    def rewrite(self, *, force: bool = True, final: bool = False) -> None:
        description = encode(self.description, 2).replace(b"\n", b"\n  ")
        content, room = b'{\n  "global": ' + description, {}
        for name, entries in self.entries.items():
            listed = b",".join(b"\n    " + entry for entry in entries)
            content += b',\n  "%b": [%b' % (name.encode(), listed)
            room[name] = range(len(content), len(content) + (0 if final else len(listed) + _PAGE))
            content += b" " * len(room[name]) + b"\n  ]"
        content += b"\n}\n"
        self._remove_copy()
        write_atomically(self.path, content, force=force, durable=self._durable)
        self._room, self._size = room, len(content)

    def add(self, name: str, entry: Mapping[str, Any]) -> None:
        entries, room = self.entries[name], self._room[name]
        entries.append(encode(entry))
        text = (b",\n    " if len(entries) > 1 else b"\n    ") + entries[-1]
        start = room.start
        if start % _PAGE + len(text) > _PAGE >= len(text):
            start += -start % _PAGE
        if start + len(text) > room.stop or not self._is_intact():
            self.rewrite()
            return
        if len(text) > _PAGE:
            try:
                self._write_through_copy(start, text)
            except OSError:  # as on FAT, which has no hard links
                self.rewrite()
                return
        else:
            _write(self.path, [(start, text)])
        if self._not_in_copy is not None:
            self._not_in_copy.append((start, text))
        self._room[name] = range(start + len(text), room.stop)

    def _is_intact(self) -> bool:
        """False if another program has emptied or removed the file."""
        return os.path.exists(self.path) and os.path.getsize(self.path) == self._size

    def _write_through_copy(self, start: int, text: bytes) -> None:
        os.link(self._target, self._spare_name)
        if self._not_in_copy is None:
            shutil.copy(self._target, self._copy)
        _write(self._copy, [*(self._not_in_copy or ()), (start, text)])
        if self._durable:
            sync_file(self._copy)
        os.replace(self._copy, self._target)
        os.replace(self._spare_name, self._copy)
        self._not_in_copy = []

    def _remove_copy(self) -> None:
        self._not_in_copy = None
        for path in self._copy, self._spare_name:
            with contextlib.suppress(OSError):
                path.unlink()

    def checkpoint(self) -> dict[str, Any]:
        sync_file(self.path)
        self._durable = True
        return self._state()

    def load(self, state: Mapping[str, Any], counts: Iterable[Sequence[int]]) -> None:
        """Take from the file what it held at the checkpoint.

        `counts` has the number and the length of each annotation that closing may have shortened.
        """
        try:
            stored = json.loads(self.path.read_bytes())
            self.description = stored["global"]
            for number, count, *_ in counts:
                stored["annotations"][number][COUNT] = count
            self.entries = {
                name: [encode(entry) for entry in stored[name][: state[name]]] for name in _LISTS
            }
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            raise cannot_resume(self.path, "it is missing or damaged") from None
        if self._state() != state:
            raise cannot_resume(self.path, "it is not the metadata of the checkpoint")
        self._durable = True

    def _state(self) -> dict[str, Any]:
        checksum = zlib.crc32(encode(self.description))
        for entries in self.entries.values():
            checksum = zlib.crc32(b"".join(entries), checksum)
        return {name: len(self.entries[name]) for name in _LISTS} | {"fingerprint": checksum}


def _write(path: Path, pieces: Iterable[tuple[int, bytes]]) -> None:
    with FileIO(path, "r+") as file:
        for start, text in pieces:
            file.seek(start)
            write_fully(file, text)
