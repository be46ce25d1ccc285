"""The process of one block in a pipeline, and the runner's handle on it.

The two share a socket pair. The runner sends the block's spec down it, the worker sends its outcome
back, and the worker takes the socket's closing as the runner's death.
"""

import contextlib
import gc
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

import msgspec

from gsstream.background import allow_process_tuning
from gsstream.errors import InputError
from gsstream.runtime.control.client import ControlClient
from gsstream.runtime.foreground import (
    STOP_SECONDS,
    describe,
    exit_unless_done,
    log_to_stderr,
    stop_on_signals,
)
from gsstream.runtime.spec import BlockSpec


class Assignment(msgspec.Struct):
    spec: BlockSpec
    control: str
    folder: str


class Outcome(msgspec.Struct):
    status: dict[str, Any] | None = None
    error: str | None = None
    users_mistake: bool = False


class Worker:
    def __init__(self, spec: BlockSpec, control: Path) -> None:
        self.spec = spec
        self.client = ControlClient(f"ipc://{control}", timeout=0.5)
        self.outcome: Outcome | None = None
        self._assignment = Assignment(spec, f"ipc://{control}", str(control.parent))
        self.start()

    def start(self) -> None:
        self.outcome, self.started_at = None, time.monotonic()
        self._link, theirs = socket.socketpair()
        with theirs:
            # In a session of its own, Ctrl-C reaches only the runner, which ends blocks in order.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        with contextlib.suppress(OSError):  # An early death shows in `poll`.
            self._link.sendall(msgspec.json.encode(self._assignment) + b"\n")

    def poll(self) -> Outcome | None:
        """The outcome, once the process has ended."""
        if self.outcome is None and (code := self._process.poll()) is not None:
            cause = f"killed by {signal.Signals(-code).name}" if code < 0 else f"exit code {code}"
            self.outcome = Outcome(error=cause)
            self._link.setblocking(False)
            with self._link, contextlib.suppress(OSError, msgspec.DecodeError):
                self.outcome = msgspec.json.decode(self._link.recv(1 << 20), type=Outcome)
        return self.outcome

    def terminate(self) -> None:
        self._process.terminate()

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._link.close()
        self.client.close()


def _end_with_runner(link: socket.socket, folder: str) -> None:
    with contextlib.suppress(OSError):
        link.recv(1)
    shutil.rmtree(folder, ignore_errors=True)
    exit_unless_done(STOP_SECONDS, 1)
    os.kill(os.getpid(), signal.SIGTERM)


def _work(assignment: Assignment) -> Outcome:
    from gsstream.runtime.runner import BlockRunner

    try:
        runner = BlockRunner(assignment.spec, private_control=assignment.control)
        with stop_on_signals(runner.stop), runner:
            return Outcome(status=runner.run())
    except (InputError, OSError) as error:
        return Outcome(error=describe(error), users_mistake=isinstance(error, InputError))


def main(descriptor: int) -> None:
    link = socket.socket(fileno=descriptor)
    assignment = msgspec.json.decode(link.makefile("rb").readline(), type=Assignment)
    threading.Thread(target=_end_with_runner, args=(link, assignment.folder), daemon=True).start()
    allow_process_tuning()
    log_to_stderr(f"gsstream {assignment.spec.name}")
    outcome = Outcome(error="interrupted")
    try:
        outcome = _work(assignment)
    except Exception as error:
        outcome = Outcome(error=repr(error))
        raise
    finally:
        with contextlib.suppress(OSError):
            link.sendall(msgspec.json.encode(outcome))


if __name__ == "__main__":
    main(int(sys.argv[1]))
    gc.freeze()  # Collecting Numba's objects would only delay the exit.
