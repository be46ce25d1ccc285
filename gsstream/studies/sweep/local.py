"""Trials on local processes.

The standard process pool cannot end a busy worker, say which task crashed one, or keep its
workers from outliving a killed parent. These workers are plain subprocesses on pipes.
"""

import json
import os
import selectors
import signal
import subprocess
import sys
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, suppress
from typing import TypeVar

from gsstream.studies.sweep.config import Sweep
from gsstream.studies.trial import failure

T = TypeVar("T")

# Sums in BLAS depend on its number of threads, and results must not. Dask sets the same.
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Worker:
    def __init__(self, sweep: Sweep) -> None:
        # Nothing is written to this pipe. It closes when the sweep ends, even by a kill.
        watched, self._parent_pipe = os.pipe()
        setup = json.dumps([sweep.trial, sweep.folders, watched])
        self._process = subprocess.Popen(
            [sys.executable, "-u", "-P", "-m", "gsstream.studies.worker", setup],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[watched],
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C is for the sweep, which then ends its workers.
        )
        os.close(watched)
        assert self._process.stdin and self._process.stdout  # noqa: PT018
        self._requests, self.replies = self._process.stdin, self._process.stdout

    @property
    def alive(self) -> bool:
        return self._process.returncode is None

    def send(self, request: str) -> None:
        with suppress(BrokenPipeError):  # `receive` reports the death.
            self._requests.write(request.encode() + b"\n")
            self._requests.flush()

    def receive(self) -> str:
        reply = self.replies.readline()
        if reply.endswith(b"\n"):
            return reply.decode()
        self.close()
        code = self._process.returncode
        cause = f"exit code {code}" if code >= 0 else signal.strsignal(-code)
        return failure(f"its worker process died ({cause})")

    def close(self) -> None:
        if not self.alive:
            return
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        os.close(self._parent_pipe)
        self.replies.close()
        with suppress(BrokenPipeError):
            self._requests.close()


def run_locally(
    sweep: Sweep, requests: Iterator[tuple[T, str]], workers: int
) -> Generator[tuple[T, str], None, None]:
    """Yield each request's tag with its reply, as they finish. Closing ends the workers."""
    idle: list[_Worker] = []
    with selectors.DefaultSelector() as busy, ExitStack() as started:
        while True:
            while len(busy.get_map()) < workers and (task := next(requests, None)):
                worker = idle.pop() if idle else started.enter_context(closing(_Worker(sweep)))
                worker.send(task[1])
                busy.register(worker.replies, selectors.EVENT_READ, (worker, task[0]))
            if not busy.get_map():
                return
            for ready, _ in busy.select():
                busy.unregister(ready.fileobj)
                worker, tag = ready.data
                yield tag, worker.receive()
                if worker.alive:
                    idle.append(worker)
