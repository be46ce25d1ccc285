"""Slow work beside a stream, such as a refit, which must neither hold it up nor vary a result."""

import contextlib
import copy
import ctypes
import gc
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, Generic, Self, TypeVar

Snapshot = TypeVar("Snapshot")
Result = TypeVar("Result")

# The stream's thread lets go of the interpreter at every array operation, some hundred times a
# buffer. At Python's default of 5 ms, a job could keep it waiting that long each time.
_LIVE_SWITCH_SECONDS = 3e-5

_may_tune = False


def allow_process_tuning() -> None:
    """Allow changes to the whole interpreter. Only for a process that is gsstream's own."""
    global _may_tune
    _may_tune = True


def freeze_loaded_objects() -> None:
    """A full collection of all that Numba has just loaded would stop a live stream for 0.1 s."""
    if _may_tune:
        gc.freeze()


class BackgroundJob(Generic[Snapshot, Result]):
    """Runs `work` on one snapshot at a time, in a thread of its own.

    For a file, the result is taken at the sample count that was named at the start, after a wait
    if need be, so every run gives the same. For a live input, it is taken once it is ready.

    Parameters
    ----------
    work : callable
        Makes a result, other than None, of a snapshot. It must change neither the snapshot nor
        anything that the stream's thread uses.
    live : bool
        Whether the input cannot wait. It may be set at any time.
    share : float
        For a live input, the part of one core that the jobs may use on average. After each job,
        `can_start` stays False for as long as that takes.

    Attributes
    ----------
    due : int or None
        The count at which a file's result is taken, or None without a job. Cut the buffer there,
        or ask only at fixed counts, so that the result does not depend on buffer sizes.

    Examples
    --------
    >>> job = BackgroundJob(sum)
    >>> job.start([1, 2, 3], due=2000)
    >>> job.take(1000), job.take(2000), job.can_start
    (None, 6, True)
    """

    def __init__(
        self, work: Callable[[Snapshot], Result], *, live: bool = False, share: float = 0.25
    ) -> None:
        self._work, self.live, self._share = work, live, share
        self.due: int | None = None
        self._snapshot: Snapshot | None = None
        self._future: Future[tuple[Result, float]] | None = None
        self._rested_at = 0.0

    @property
    def can_start(self) -> bool:
        """Whether the last result has been taken and, if live, its processor time is paid off."""
        return self._future is None and (not self.live or time.monotonic() >= self._rested_at)

    def start(self, snapshot: Snapshot, due: int = 0) -> None:
        """Begin work on `snapshot`, which the caller must leave unchanged from now on."""
        if self.live and _may_tune:
            sys.setswitchinterval(min(sys.getswitchinterval(), _LIVE_SWITCH_SECONDS))
        self._snapshot, self.due, self._future = snapshot, due, Future()
        # Not a daemon: a thread that is cut off inside compiled code can abort the process.
        threading.Thread(target=self._run, args=(snapshot, self._future), daemon=False).start()

    def take(self, count: int = 0, patience: float = 0) -> Result | None:
        """The result, once, if its time has come at this sample count. Raises what `work` did.

        For a live input, wait for it for up to `patience` seconds.
        """
        if self._future is None or self.due is None:
            return None
        if patience:
            wait([self._future], patience)
        return self.finish() if (self._future.done() if self.live else count >= self.due) else None

    def finish(self) -> Result | None:
        """Wait for the result and take it, as at the end of a stream. None if there is no job."""
        future, self._future, self._snapshot, self.due = self._future, None, None, None
        if future is None:
            return None
        result, self._rested_at = future.result()
        return result

    def get_state(self) -> dict[str, Any] | None:
        """The job in hand, for a checkpoint: its `snapshot` and when it is `due`."""
        return None if self._future is None else {"snapshot": self._snapshot, "due": self.due}

    def set_state(self, state: dict[str, Any] | None) -> None:
        """Drop any job in hand, and begin that of `state` again."""
        self._future = self._snapshot = self.due = None
        if state is not None:
            self.start(state["snapshot"], state["due"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy shares the job in hand, and each takes the same result object."""
        return copy.copy(self)

    def _run(self, snapshot: Snapshot, future: "Future[tuple[Result, float]]") -> None:
        began, used = time.monotonic(), time.thread_time()
        try:
            result = self._work(snapshot)
        except BaseException as error:  # It is raised again in the thread that takes the result.
            future.set_exception(error)
        else:
            future.set_result((result, began + (time.thread_time() - used) / self._share))
        _return_freed_memory()


def _return_freed_memory() -> None:
    """glibc keeps what each thread has freed in a heap of its own: 50 MB after some jobs."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # Another C library has no such function.
            ctypes.CDLL(None).malloc_trim(0)
