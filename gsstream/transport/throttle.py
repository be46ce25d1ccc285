"""Logging of faults that a peer can repeat without end."""

import logging
import time

_BURST = 5
_SECONDS_PER_LINE = 5.0


class ThrottledLog:
    """Logs the first few warnings, then one every few seconds with the number left out."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self._allowance = float(_BURST)
        self._last = time.monotonic()
        self._left_out = 0

    def warn(self, text: str) -> None:
        now = time.monotonic()
        self._allowance = min(_BURST, self._allowance + (now - self._last) / _SECONDS_PER_LINE)
        self._last = now
        if self._allowance < 1:
            self._left_out += 1
            return
        self._allowance -= 1
        self._logger.warning("%s%s", text, f" (and {self._left_out} more)" * bool(self._left_out))
        self._left_out = 0
