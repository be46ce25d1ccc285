"""What a process that runs blocks does about signals, log lines and errors."""

import contextlib
import logging
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator

from gsstream.abrupt_exit import prepare_for_abrupt_exit

STOP_SECONDS = 1.6


class _Stderr(logging.Handler):
    """Says each thing about a file or a model once, however often it is opened or tried out."""

    def __init__(self) -> None:
        super().__init__()
        self._said: deque[str] = deque(maxlen=64)

    def emit(self, record: logging.LogRecord) -> None:
        line = self.format(record)
        if record.name.startswith(("gsstream.formats", "gsstream.noise")):
            if line in self._said:
                return
            self._said.append(line)
        with contextlib.suppress(OSError):
            sys.stderr.write(line + "\n")


def log_to_stderr(prefix: str) -> None:
    handler = _Stderr()
    handler.setFormatter(logging.Formatter(prefix.replace("%", "%%") + ": %(message)s"))
    for package in ("gsstream", "gsstream_blocks"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(logging.INFO)


def describe(error: Exception) -> str:
    """One line for an error that is not a bug."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).splitlines())


def exit_unless_done(seconds: float, code: int) -> threading.Timer:
    """Compiling, or a write to a stalled disk, cannot be interrupted. Files survive this exit."""

    def give_up() -> None:
        prepare_for_abrupt_exit()
        # A full pipe must not hold up the exit. Windows cannot promise that, and stays silent.
        with contextlib.suppress(OSError, AttributeError):
            os.set_blocking(2, False)
            os.write(2, b"gsstream: could not finish in time; exiting\n")
            os.set_blocking(2, True)
        os._exit(code)

    timer = threading.Timer(seconds, give_up)
    timer.daemon = True
    timer.start()
    return timer


@contextlib.contextmanager
def stop_on_signals(stop: Callable[[], None], limit: float | None = STOP_SECONDS) -> Iterator[None]:
    """Turn SIGINT and SIGTERM into `stop`, and exit anyway `limit` seconds later."""
    timers = []

    def on_signal(number: int, frame: object) -> None:
        stop()
        if limit is not None:
            timers.append(exit_unless_done(limit, 128 + number))

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = {
        number: signal.signal(number, on_signal) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        for timer in timers:
            timer.cancel()
