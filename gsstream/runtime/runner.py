"""Runs one block in this process: its files' locks, control, mirror, and a loop for each input."""

import contextlib
import logging
import os
import secrets
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, Self

import msgspec

from gsstream.errors import InputError
from gsstream.formats.storage.locks import exclusive
from gsstream.runtime.block import Report
from gsstream.runtime.control.server import ControlServer, read_set_request
from gsstream.runtime.counters import summarise
from gsstream.runtime.loop import BlockLoop
from gsstream.runtime.mirror import Mirror
from gsstream.runtime.schedule import add_to_all
from gsstream.runtime.spec import BlockSpec, build_spec
from gsstream.transport.address import is_file
from gsstream.validation import unknown_name

log = logging.getLogger(__name__)

_SUMMED_OVER_ANTENNAS = (
    "lost",
    "gaps",
    "restarts",
    "duplicates",
    "bad_messages",
    "clipped",
    "underflows",
    "dropped",
    "repeated",
)
_SEED_BITS = 49  # as a generator draws them, so that JSON readers and spreadsheets keep it whole


def run_block(
    type: str, *, on_report: Callable[[Report], None] | None = None, **keys: Any
) -> dict[str, Any]:
    """Run one block in this process until its stream ends.

    Parameters
    ----------
    type : str
        "source", "injector", "suppressor", "estimator", "sink", or the name of your own block.
    on_report : callable, optional
        Called with each report as a dict: an estimator's estimates, or an injector's bursts.
    **keys
        The keys of a block in a config file, such as `input`, `output`, `samples` and `model`.
        Paths, models and NumPy values may be given as they are.

    Returns
    -------
    dict
        The block's final status, as `gsstream ctl ENDPOINT get` shows it.

    Raises
    ------
    InputError
        For a key, file or stream that cannot be used.
    OSError
        If an output cannot be written. What it holds so far still opens.

    Examples
    --------
    >>> run_block("source", model="paper", seed=7, rate=8000, samples="250ms")["samples"]
    2000
    """
    with BlockRunner(build_spec(type, keys), on_report=on_report) as runner:
        return runner.run()


class BlockRunner:
    """`request` and `stop` may be called from any thread; `private_control` is for a pipeline."""

    def __init__(
        self,
        spec: BlockSpec,
        *,
        private_control: str | None = None,
        on_report: Callable[[Report], None] | None = None,
    ) -> None:
        self._spec = spec
        self._mirror: Mirror | None = None
        with contextlib.ExitStack() as resources:
            for path in filter(is_file, spec.files_written):
                resources.enter_context(exclusive(path))
            self._loops = [BlockLoop(one, resources, on_report) for one in _split_by_antenna(spec)]
            self._schedules = [loop.schedule for loop in self._loops]
            if spec.mirror:
                self._mirror = resources.enter_context(Mirror(self._loops))
            self._open_control(resources, private_control)
            self._resources = resources.pop_all()

    def _open_control(self, resources: contextlib.ExitStack, private: str | None) -> None:
        self._servers: list[ControlServer] = []
        for endpoint, keys in ((self._spec.control, self._spec.keys), (private, None)):
            if endpoint:
                self._servers.append(ControlServer(endpoint, self.request, keys))
                resources.callback(self._servers[-1].close)
        for server in self._servers:
            server.start()
        if self._spec.control:
            log.info("control on %s", self._servers[0].endpoint)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def run(self) -> dict[str, Any]:
        """Run until every stream has ended, and return the final status."""
        if self._mirror:
            self._mirror.await_first_if_needed()
        if len(self._loops) == 1:
            self._run_loop(self._loops[0], "")
        else:
            self._run_side_by_side()
        return self.status()

    def _run_side_by_side(self) -> None:
        with ThreadPoolExecutor(len(self._loops), "antenna") as pool:
            runs = [
                pool.submit(self._run_loop, loop, f"antenna {number}: ")
                for number, loop in enumerate(self._loops)
            ]
            try:
                wait(runs, return_when=FIRST_EXCEPTION)
            finally:
                self.stop()
        for run in runs:
            run.result()

    def _run_loop(self, loop: BlockLoop, label: str) -> None:
        if loop.run():
            counts = summarise({**loop.status(), "bad_requests": self._bad_requests})
            line = "; ".join(filter(None, (counts, loop.block.summary())))
            log.info("%s%s%s", label, "stopped after " if loop.waiter.stopping else "", line)

    def stop(self) -> None:
        for loop in self._loops:
            loop.waiter.stop()

    def request(self, request: dict[str, Any]) -> dict[str, Any]:
        """Answer one control message."""
        operations = {"get": self._get, "set": self._set, "stop": self._stop, "view": self._view}
        try:
            op = request.get("op")
            if not isinstance(op, str) or op not in operations:
                raise unknown_name("op", op, operations)
            return {"ok": True, **operations[op](request)}
        except (InputError, OSError) as error:
            return {"ok": False, "error": str(error)}

    def _get(self, request: dict[str, Any]) -> dict[str, Any]:
        leader = max(self._schedules, key=lambda schedule: schedule.position)
        index, parameters, pending = leader.outlook()
        return {"index": index, "params": parameters, "pending": pending, "status": self.status()}

    def _set(self, request: dict[str, Any]) -> dict[str, Any]:
        if all(loop.state == "ending" for loop in self._loops):
            raise InputError("the stream has ended")
        return {"at": add_to_all(self._schedules, *read_set_request(request, self._loops[0].rate))}

    def _stop(self, request: dict[str, Any]) -> dict[str, Any]:
        if type(end := request.get("end")) is int and len(self._loops) == 1:
            self._loops[0].senders_end = end
        self.stop()
        return {}

    def _view(self, request: dict[str, Any]) -> dict[str, Any]:
        return {**self._get(request), **self._loops[0].view()}

    @property
    def _bad_requests(self) -> int:
        return sum(server.bad_requests for server in self._servers)

    def status(self) -> dict[str, Any]:
        """With several antennas, that of the slowest with the faults of all; and each one's own."""
        each = [loop.status() for loop in self._loops]
        status = {
            "name": self._spec.name,
            "type": self._spec.type,
            "pid": os.getpid(),
            **min(each, key=lambda one: (one["state"] == "ending", one["index"])),
            "bad_requests": self._bad_requests,
        }
        if len(each) > 1:
            summed = [key for key in _SUMMED_OVER_ANTENNAS if any(key in one for one in each)]
            status |= {key: sum(one.get(key, 0) for one in each) for key in summed}
            status["antennas"] = each
        if self._mirror:
            status["mirror"] = self._mirror.status()
        return status


def _split_by_antenna(spec: BlockSpec) -> list[BlockSpec]:
    """One spec for each input. A block that knows of antennas is told which one it serves."""
    if not spec.more_inputs:
        return [spec]
    count, settings = len(spec.inputs), dict(spec.settings)
    numbered = spec.block_class.takes_antenna
    if numbered and settings.get("seed") is None:
        settings["seed"] = secrets.randbits(_SEED_BITS)
        log.info("seed %d", settings["seed"])
    return [
        msgspec.structs.replace(
            spec,
            input=spec.inputs[k],
            more_inputs=(),
            output=(spec.output[k],),
            log=spec.log and spec.logs[k],
            settings=settings | {"antenna": k, "antennas": count} if numbered else settings,
        )
        for k in range(count)
    ]
