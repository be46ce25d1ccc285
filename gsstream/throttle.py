"""Rate-limited logging, for faults that a peer can repeat without end."""

import logging
import time

_CAPACITY = 5  # lines in a row: enough to show what is going wrong
_SECONDS_PER_LINE = 5.0  # A lasting fault stays in view, and does not bury the rest of the log.


class ThrottledLog:
    """A token bucket: it logs a few warnings, then one now and then with the number left out."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self._tokens = float(_CAPACITY)
        self._last = time.monotonic()
        self._left_out = 0

    def warn(self, text: str) -> None:
        now = time.monotonic()
        self._tokens = min(_CAPACITY, self._tokens + (now - self._last) / _SECONDS_PER_LINE)
        self._last = now
        if self._tokens < 1:
            self._left_out += 1
            return
        self._tokens -= 1
        more = f" (and {self._left_out} more)" if self._left_out else ""
        self._logger.warning("%s%s", text, more)
        self._left_out = 0
