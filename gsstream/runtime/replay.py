"""Any input as a recording that can be read several times."""

import contextlib
import logging
import tempfile
from collections.abc import Iterator
from typing import Self

import numpy as np

from gsstream.formats.files import open_file_reader
from gsstream.runtime.endpoints import open_input
from gsstream.runtime.sample_types import is_file
from gsstream.streams import DEFAULT_BUFFER, Reader, ReadOptions
from gsstream.transport.waiting import Waiter

log = logging.getLogger(__name__)


class Replay:
    """Each call gives the samples afresh, with None at each gap.

    A file is read again. A pipe or socket is first read to its end, or to `limit` samples, into a
    temporary file.
    """

    def __init__(self, target: str, options: ReadOptions, limit: int | None = None) -> None:
        self._target, self._options, self._limit = target, options, limit
        self._runs: list[tuple[np.dtype, int]] = []
        with contextlib.ExitStack() as resources, open_input(target, options, Waiter()) as reader:
            self.length = reader.length
            if not is_file(target):
                self._spool = resources.enter_context(tempfile.TemporaryFile())
                self._store(reader)
            self.rate = reader.rate
            self._resources = resources.pop_all()
        if limit is not None:
            self.length = min(limit, self.length or limit)

    def _pieces(self, reader: Reader) -> Iterator[np.ndarray | None]:
        wanted = self._limit
        for buffer in reader:
            if buffer.lost or buffer.restart:
                yield None
            yield buffer.samples[:wanted]
            if wanted is not None and (wanted := wanted - len(buffer.samples)) <= 0:
                return

    def _store(self, reader: Reader) -> None:
        dtype = None
        for piece in self._pieces(reader):
            if piece is None:
                log.warning("the stream has a gap, which no window will span")
                dtype = None
                continue
            if dtype is None or piece.dtype != dtype:
                self._runs.append((dtype := piece.dtype, 0))
            self._runs[-1] = (dtype, self._runs[-1][1] + len(piece))
            self._spool.write(np.ascontiguousarray(piece).data)
        self.length = sum(length for _, length in self._runs)

    def __call__(self) -> Iterator[np.ndarray | None]:
        if is_file(self._target):
            with open_file_reader(self._target, self._options) as reader:
                yield from self._pieces(reader)
            return
        position = 0
        for dtype, length in self._runs:
            if position:
                yield None
            for start in range(0, length, DEFAULT_BUFFER):
                self._spool.seek(position)
                content = self._spool.read(min(length - start, DEFAULT_BUFFER) * dtype.itemsize)
                position += len(content)
                yield np.frombuffer(content, dtype)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()
