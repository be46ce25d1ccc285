"""Tells gaps, repeats and restarted senders apart, by stream id and sample index."""

import logging
import secrets
from typing import Any

from gsstream.streams import Buffer

log = logging.getLogger(__name__)

_STREAMS_REMEMBERED = 64  # It bounds the state when senders keep restarting.


def new_stream_id() -> str:
    return secrets.token_hex(8)


class Continuity:
    """Keeps the next sample index that is expected from each recent stream."""

    def __init__(self, resume: dict[str, Any] | None = None) -> None:
        # The next index of each stream, the current one last.
        self._expected: dict[Any, int] = dict(resume["expected"]) if resume else {}
        self._resumed = resume is not None
        self.duplicates = 0

    def state(self) -> dict[str, Any]:
        """What to pass as `resume` in a later run."""
        return {"expected": [list(pair) for pair in self._expected.items()]}

    def admit(self, buffer: Buffer) -> Buffer | None:
        """The part of `buffer` that is new, marked with what is missing before it."""
        first = not self._expected
        expected = self._expected.get(buffer.stream, 0)
        if buffer.index < expected:
            repeated = min(expected - buffer.index, len(buffer.samples))
            self.duplicates += repeated
            if buffer.end <= expected:
                return None
            buffer = buffer.split(repeated)[1]
        # Joining late is no loss. After a resume it is one: the crashed run may have had the start.
        if first and not self._resumed:
            if buffer.index:
                log.info("joined the stream at sample %s", f"{buffer.index:,}")
        else:
            buffer.lost = buffer.index - expected
        if not first and buffer.stream != next(reversed(self._expected)):
            buffer.restart = True
            self._expected.pop(buffer.stream, None)
            if len(self._expected) >= _STREAMS_REMEMBERED:
                del self._expected[next(iter(self._expected))]
        self._expected[buffer.stream] = buffer.end
        return buffer
