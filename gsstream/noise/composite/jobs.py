"""Jobs that must run one after another, on threads that all the filters of a process share."""

import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Generic, TypeVar

T = TypeVar("T")


class SerialJobs(Generic[T]):
    """Each job is submitted as the one before it ends, so no thread waits for the caller."""

    def __init__(self, threads: int) -> None:
        self._threads, self._process = threads, os.getpid()
        self._results: deque[Future[T]] = deque()

    def __len__(self) -> int:
        return len(self._results)

    @property
    def inherited(self) -> bool:
        """Whether its threads were left behind by a fork."""
        return bool(self._results) and self._process != os.getpid()

    def add(self, job: Callable[[], T]) -> None:
        self._process, result = os.getpid(), Future[T]()
        submit = functools.partial(_submit, _pool(self._process, self._threads), job, result)
        self._results.append(result)
        if len(self._results) > 1:
            self._results[-2].add_done_callback(lambda _: submit())
        else:
            submit()

    def take(self) -> T:
        """The result of the oldest job."""
        result = self._results[0].result()
        self._results.popleft()
        return result

    def cancel(self) -> None:
        """Drop all jobs, and wait for the one that is running."""
        if not self.inherited:
            wait([result for result in reversed(self._results) if not result.cancel()])
        self._results.clear()


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "gsstream-filter")


def _submit(pool: ThreadPoolExecutor, job: Callable[[], T], result: Future[T]) -> None:
    try:
        pool.submit(_run, job, result)
    except RuntimeError:  # The interpreter is shutting down, and its pools take no more work.
        _run(job, result)


def _run(job: Callable[[], T], result: Future[T]) -> None:
    if result.set_running_or_notify_cancel():
        try:
            result.set_result(job())
        except BaseException as error:
            result.set_exception(error)
