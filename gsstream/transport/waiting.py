"""Waiting on a peer in short slices, so that a request to stop is noticed promptly."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

SLICE_SECONDS = 0.1  # A stop feels immediate, and waking this often costs next to nothing.
OUTPUT_GRACE_SECONDS = 0.6  # for a live peer to take what is queued; a stop stays under a second


class Stopped(Exception):
    """A wait was given up because the block was told to stop."""


class Waiter:
    """Shared by the sockets and pipes of one block. `side` says which it is waiting for.

    An attempt blocks for at most `SLICE_SECONDS`, and returns something false if it timed out.
    """

    def __init__(self, on_idle: Callable[[], None] = lambda: None) -> None:
        self.side: str | None = None
        self._on_idle = on_idle
        self._stopped_at = math.inf

    @property
    def stopping(self) -> bool:
        return self._stopped_at < math.inf

    def stop(self) -> None:
        """Safe from any thread and from a signal handler, since it takes no lock."""
        self._stopped_at = min(self._stopped_at, time.monotonic())

    def give_up_if_overdue(self) -> None:
        """Raise Stopped if the grace that follows a stop is over."""
        if self.stopping and time.monotonic() > self._stopped_at + OUTPUT_GRACE_SECONDS:
            raise Stopped

    def for_input(self, attempt: Callable[[], T | None]) -> T:
        """Repeat `attempt` until it gives something, and return that. A stop raises Stopped."""
        self.side = "input"
        try:
            while not self.stopping:
                if result := attempt():
                    return result
                self._on_idle()
                self.side = "input"
            raise Stopped
        finally:
            self.side = None

    def for_output(self, attempt: Callable[[], T | None]) -> T:
        """Unlike input, this goes on briefly after a stop, so that a live peer loses nothing."""
        self.side = "output"
        try:
            while not (result := attempt()):
                self.give_up_if_overdue()
            return result
        finally:
            self.side = None

    def sleep_until(self, moment: float) -> None:
        """Sleep until `moment` of the monotonic clock, in seconds, or until a stop."""
        while not self.stopping and (remaining := moment - time.monotonic()) > 0:
            time.sleep(min(remaining, SLICE_SECONDS))
