"""Keeps the readers of many files from saying the same thing about each."""

import contextlib
import logging
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar

_current: ContextVar["Notices | None"] = ContextVar("notices", default=None)


def _passes(record: logging.LogRecord) -> bool:
    notices = _current.get()
    return notices is None or notices.admit(record)


class Notices:
    """Lets `limit` warnings of each wording through, and counts the others."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._counts: Counter[str] = Counter()
        for name in list(logging.root.manager.loggerDict):
            if name.startswith("gsstream.formats."):
                logging.getLogger(name).addFilter(_passes)

    @property
    def left_out(self) -> int:
        return sum(max(0, count - self._limit) for count in self._counts.values())

    def admit(self, record: logging.LogRecord) -> bool:
        self._counts[record.msg] += 1
        return self._counts[record.msg] <= self._limit

    @contextlib.contextmanager
    def limiting(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)
