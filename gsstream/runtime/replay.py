"""Any input as a recording that can be read several times."""

import contextlib
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np

from gsstream.quantities import Duration, to_samples
from gsstream.runtime.endpoints import open_input
from gsstream.runtime.excerpt import Excerpt
from gsstream.streams import DEFAULT_BUFFER, Reader, ReadOptions, channels_of
from gsstream.transport.address import is_file
from gsstream.transport.waiting import Waiter


class Replay:
    """Each call gives the samples afresh, with None at each gap.

    A file is read again. A pipe or socket is first read to its end, or to `limit`, into a
    temporary file.

    `limit` samples are read after `start` are skipped; either may be a time such as "10s". The
    attribute `length` is the samples that a call gives, where that is known.
    """

    def __init__(
        self,
        target: str,
        options: ReadOptions,
        limit: Duration | None = None,
        start: Duration | None = None,
    ) -> None:
        self._open = partial(open_input, target, options, Waiter(), start=start)
        self._is_file, self._limit = is_file(target), limit
        self._runs: list[tuple[np.ndarray, int]] = []  # an empty array of its type, and its length
        with contextlib.ExitStack() as resources, self._open() as reader:
            self.length = reader.length
            if not self._is_file:
                self._spool = resources.enter_context(tempfile.TemporaryFile())
                self._store(reader)
            self.rate = reader.rate
            self.start = reader.skipped if isinstance(reader, Excerpt) else 0
            if limit is not None and self._is_file:
                wanted = to_samples("--samples", limit, self.rate)
                self.length = min(wanted, self.length or wanted)
            self._resources = resources.pop_all()

    def _pieces(self, reader: Reader) -> Iterator[np.ndarray | None]:
        taken = 0
        for buffer in reader:
            if buffer.lost or buffer.restart:
                yield None
            if self._limit is None:
                yield buffer.samples
                continue
            # A socket tells its rate with its first samples.
            wanted = to_samples("--samples", self._limit, reader.rate)
            yield buffer.samples[: wanted - taken]
            if (taken := taken + len(buffer.samples)) >= wanted:
                return

    def _store(self, reader: Reader) -> None:
        joined = False
        for piece in self._pieces(reader):
            if piece is None:
                joined = False
                continue
            if not joined or piece.dtype != self._runs[-1][0].dtype:
                self._runs.append((piece[:0].copy(), 0))
            like, length = self._runs[-1]
            self._runs[-1], joined = (like, length + len(piece)), True
            self._spool.write(piece.tobytes())
        self.length = sum(length for _, length in self._runs)

    def __call__(self) -> Iterator[np.ndarray | None]:
        if self._is_file:
            with self._open() as reader:
                yield from self._pieces(reader)
            return
        position = 0
        for like, length in self._runs:
            if position:
                yield None
            row_bytes = like.itemsize * channels_of(like)
            for start in range(0, length, DEFAULT_BUFFER):
                self._spool.seek(position)
                content = self._spool.read(min(length - start, DEFAULT_BUFFER) * row_bytes)
                position += len(content)
                yield np.frombuffer(content, like.dtype).reshape(-1, *like.shape[1:])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()
