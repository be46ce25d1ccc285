"""Trials on local processes.

The standard process pool cannot end a busy worker, say which task crashed one, or keep its
workers from outliving a killed parent. These workers are plain subprocesses on pipes.
"""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import TypeVar

from gsstream.studies.sweep.config import Plan
from gsstream.studies.trial import HAS_PROCESS_GROUPS, USERS_PYTHONPATH, failure

T = TypeVar("T")

# Sums in BLAS depend on its number of threads, and results must not. Dask sets the same.
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Worker:
    """A process that answers one request at a time. Its answers are put on `answers`."""

    def __init__(self, plan: Plan, answers: "queue.SimpleQueue[tuple[_Worker, bytes]]") -> None:
        # Nothing is written to this pipe. It closes when the sweep ends, even by a kill.
        watched, self._parent_pipe = os.pipe()
        passed = [watched] if HAS_PROCESS_GROUPS else []
        setup = json.dumps([plan.trial, plan.folders, *passed])
        paths = {
            "PYTHONPATH": os.pathsep.join(sys.path),
            USERS_PYTHONPATH: os.environ.get("PYTHONPATH", ""),
        }
        self._process = subprocess.Popen(
            [sys.executable, "-u", "-P", "-m", "gsstream.studies.worker", setup],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=passed,
            env=os.environ | _ONE_THREAD | paths,
            # Ctrl-C is for the sweep, which then ends its workers.
            start_new_session=HAS_PROCESS_GROUPS,
        )
        os.close(watched)
        assert self._process.stdin and self._process.stdout  # noqa: PT018
        self._requests, self._replies = self._process.stdin, self._process.stdout
        # A thread, because Windows cannot wait on several pipes.
        threading.Thread(target=self._listen, args=(answers,), daemon=True).start()

    def _listen(self, answers: "queue.SimpleQueue[tuple[_Worker, bytes]]") -> None:
        with self._replies:
            while (line := self._replies.readline()).endswith(b"\n"):
                answers.put((self, line))
        answers.put((self, b""))

    def send(self, request: str) -> None:
        with suppress(OSError):  # The listener reports the death.
            self._requests.write(request.encode() + b"\n")
            self._requests.flush()

    def cause_of_death(self) -> str:
        code = self._process.returncode
        cause = f"exit code {code}" if code >= 0 else signal.strsignal(-code)
        return f"its worker process died ({cause})"

    def close(self) -> None:
        if self._process.returncode is not None:
            return
        if HAS_PROCESS_GROUPS:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        else:
            self._process.terminate()
        self._process.wait()
        os.close(self._parent_pipe)
        with suppress(OSError):
            self._requests.close()


class LocalPool:
    """Up to `size` worker processes, each started when there is a trial for it."""

    def __init__(self, plan: Plan, size: int) -> None:
        self._plan, self._size = plan, size
        self._workers: list[_Worker] = []
        self._answers: queue.SimpleQueue[tuple[_Worker, bytes]] = queue.SimpleQueue()

    def run(self, requests: Iterator[tuple[T, str]]) -> Iterator[tuple[T, str]]:
        """Yield each request's tag with its reply, as they finish."""
        busy: dict[_Worker, T] = {}
        while True:
            while len(busy) < self._size and (task := next(requests, None)):
                if len(busy) == len(self._workers):
                    self._workers.append(_Worker(self._plan, self._answers))
                worker = next(worker for worker in self._workers if worker not in busy)
                worker.send(task[1])
                busy[worker] = task[0]
            if not busy:
                return
            worker, line = self._answers.get()
            if not line:
                worker.close()
                self._workers.remove(worker)
            if worker in busy:
                yield busy.pop(worker), line.decode() or failure(worker.cause_of_death())

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
