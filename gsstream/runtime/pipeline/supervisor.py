"""Runs a config: one process a block, restarted or stopped as the config says."""

import contextlib
import logging
import os
import socket
import tempfile
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from gsstream.errors import InputError
from gsstream.runtime.control.server import Handler
from gsstream.runtime.foreground import STOP_SECONDS, stop_on_signals
from gsstream.runtime.pipeline.config import find_links, load_config
from gsstream.runtime.pipeline.worker import Outcome, Worker

log = logging.getLogger(__name__)

MAX_QUICK_CRASHES = 10
QUICK_SECONDS = 10.0
_DRAIN_SECONDS = 1.0
_STRANDED_SECONDS = 2.0
_POLL_SECONDS = 0.05
# A Unix socket's path holds 103 bytes on macOS, of which "/gsstream-12345678/control-63" takes 29.
_LONGEST_TEMPORARY_FOLDER = 74


class BlockFailed(ChildProcessError):
    """A block of a pipeline ended with an error that was not the user's mistake."""


def run_pipeline(
    config: str | os.PathLike[str], *, only: str | None = None
) -> dict[str, dict[str, Any]]:
    """Run the blocks of a config, each in a process of its own, until their streams end.

    Parameters
    ----------
    config : str or path
        A TOML file, or the name of a shipped config such as "demo".
    only : str, optional
        Run this block alone, as on one of several machines that share the config.

    Returns
    -------
    dict
        The final status of each block, by its name.

    Raises
    ------
    InputError
        For a mistake in the config, which is checked before anything starts, or in a block's
        input; and on a system that is not POSIX.
    ChildProcessError
        If a block crashes and is not to be restarted. The others are stopped first.
    """
    with Pipeline(config, only) as pipeline:
        return pipeline.run()


def _socket_folder() -> tempfile.TemporaryDirectory[str]:
    """A private folder for the blocks' sockets: in TMPDIR, unless an address cannot name that."""
    if os.name != "posix" or not hasattr(socket, "AF_UNIX"):
        raise InputError(
            "run needs a POSIX system, such as Linux; here, start each block with its own command"
        )
    for parent in (tempfile.gettempdir(), "/tmp", "/var/tmp"):
        if len(os.fsencode(parent)) <= _LONGEST_TEMPORARY_FOLDER and "?" not in parent:
            with contextlib.suppress(OSError):
                return tempfile.TemporaryDirectory(prefix="gsstream-", dir=parent)
    raise InputError(
        f"no folder for the blocks' sockets; set TMPDIR to one whose path has at most "
        f"{_LONGEST_TEMPORARY_FOLDER} characters"
    )


class Pipeline:
    def __init__(self, config: str | os.PathLike[str], only: str | None = None) -> None:
        self._stopping = False
        self._workers: dict[str, Worker] = {}
        self._quick_crashes: Counter[str] = Counter()
        self._stranded: dict[str, tuple[int, float]] = {}
        with contextlib.ExitStack() as resources:
            folder = Path(resources.enter_context(_socket_folder()))
            self._specs = load_config(config, folder, only)
            self._links = find_links(self._specs)
            for number, spec in enumerate(self._specs):
                worker = self._workers[spec.name] = Worker(spec, folder / f"control-{number}")
                resources.callback(worker.close)
            self._resources = resources.pop_all()

    @property
    def handlers(self) -> dict[str, Handler]:
        """For each block, a function from a control message to its reply; TimeoutError if down."""
        return {name: worker.client.request for name, worker in self._workers.items()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def stop(self) -> None:
        self._stopping = True

    def run(self) -> dict[str, dict[str, Any]]:
        with stop_on_signals(self.stop, limit=None):
            try:
                while not self._stopping and self._supervise():
                    time.sleep(_POLL_SECONDS)
            finally:
                self._wind_down()
        return {
            name: worker.outcome.status
            for name, worker in self._workers.items()
            if worker.outcome and worker.outcome.status
        }

    def _supervise(self) -> bool:
        """One round of checks. Returns whether any block still runs."""
        for name, worker in self._workers.items():
            outcome = worker.poll()
            if outcome is None:
                self._end_if_stranded(name, worker)
            elif outcome.error is not None:
                self._restart_or_fail(name, worker, outcome)
        return any(worker.outcome is None for worker in self._workers.values())

    def _restart_or_fail(self, name: str, worker: Worker, outcome: Outcome) -> None:
        problem = f"block {name!r}: {outcome.error}"
        if outcome.users_mistake:
            raise InputError(problem)
        quick = time.monotonic() < worker.started_at + QUICK_SECONDS
        self._quick_crashes[name] = self._quick_crashes[name] + 1 if quick else 0
        if not worker.spec.restart or self._quick_crashes[name] > MAX_QUICK_CRASHES:
            raise BlockFailed(problem)
        log.warning("%s; restarting it from its checkpoint", problem)
        worker.start()

    def _end_if_stranded(self, name: str, worker: Worker) -> None:
        """End a block that waits for one that has finished, as after a crash that ate the end."""
        senders = [link for link in self._links if link.receiver == name]
        receivers = [link for link in self._links if link.sender == name and link.blocking]
        finals = {
            "input": self._final_statuses(link.sender for link in senders),
            "output": self._final_statuses(link.receiver for link in receivers),
        }
        if not any(finals.values()):
            return
        try:
            status = worker.client.get()["status"]
        except TimeoutError:
            return
        index, since = self._stranded.get(name, (None, 0.0))
        if index != status["index"] or not finals.get(status["waiting"]):
            self._stranded[name] = (status["index"], time.monotonic())
        elif time.monotonic() > since + _STRANDED_SECONDS:
            del self._stranded[name]
            ended = finals[status["waiting"]][0]
            log.warning("ending block %r, since %r has ended", name, ended["name"])
            end = ended["index"] if status["waiting"] == "input" else None
            with contextlib.suppress(TimeoutError):
                worker.client.request({"op": "stop", "end": end})

    def _final_statuses(self, names: Iterable[str]) -> list[dict[str, Any]]:
        outcomes = (self._workers[name].outcome for name in names)
        return [outcome.status for outcome in outcomes if outcome and outcome.status]

    def _wind_down(self) -> None:
        """Stop the blocks at the head first, so that what they sent still reaches the others."""
        running = self._wait(0)
        fed = {link.receiver for link in self._links if link.sender in running}
        for name in running - fed:
            self._workers[name].terminate()
        for name in self._wait(_DRAIN_SECONDS) & fed:
            self._workers[name].terminate()
        self._wait(STOP_SECONDS + _POLL_SECONDS)

    def _wait(self, seconds: float) -> set[str]:
        """The blocks that still run after at most this long."""
        deadline = time.monotonic() + seconds
        while True:
            running = {name for name, worker in self._workers.items() if worker.poll() is None}
            if not running or time.monotonic() >= deadline:
                return running
            time.sleep(_POLL_SECONDS)
