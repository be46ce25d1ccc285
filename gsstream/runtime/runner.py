"""Runs one block: reads, applies changes, processes, writes, checkpoints and ends."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.runtime import endpoints
from gsstream.runtime.checkpointing import Checkpointer
from gsstream.runtime.control.server import ControlServer, read_set_request
from gsstream.runtime.pacing import Pacer, realtime_buffer_size
from gsstream.runtime.reporting.envelope import Envelope
from gsstream.runtime.reporting.reports import Report, Reports
from gsstream.runtime.reporting.tally import Tally, summarise
from gsstream.runtime.sample_types import is_file
from gsstream.runtime.schedule import Schedule, process_with_changes
from gsstream.runtime.spec import BlockSpec, build_spec
from gsstream.streams import DEFAULT_BUFFER, Buffer
from gsstream.transport.messages.continuity import new_stream_id
from gsstream.transport.messages.raw import DEFAULT_FORMAT
from gsstream.transport.waiting import Stopped, Waiter
from gsstream.validation import unknown_name

log = logging.getLogger(__name__)


def run_block(
    type: str, *, on_report: Callable[[Report], None] | None = None, **keys: Any
) -> dict[str, Any]:
    """Run one block in this process until its stream ends, and return its final status.

    `keys` are those of a block in a config file. `on_report` is called with each estimate or burst.

    >>> run_block("source", model="paper", seed=7, samples=1000)["samples"]
    1000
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
        self._block = spec.make_block()
        self._waiter = Waiter(on_idle=self._housekeep)
        self._checkpointer = Checkpointer(spec)
        self._envelope = Envelope()
        self._state = "starting"
        self._unsaved = True
        self._clip_noticed = False
        self._senders_end = 0  # told by a pipeline, when a crash has lost the end mark
        resume = self._checkpointer.load()
        self._restore(resume)
        with contextlib.ExitStack() as resources:
            self._open_streams(resources, resume or {}, on_report)
            if resume is None and spec.input and is_file(spec.input):
                self._block.preview(self._whole_input())
            self._housekeep()
            self._open_control(resources, private_control)
            self._resources = resources.pop_all()

    def _restore(self, resume: dict[str, Any] | None) -> None:
        saved = resume or {"index": 0, "stream": new_stream_id(), "counts": None, "faults": {}}
        self._last = Buffer(np.empty(0, np.float32), saved["index"], stream=saved["stream"])
        self._tally = Tally(saved["counts"])
        self._earlier_faults = saved["faults"]
        if resume:
            self._block.set_state(resume["block"])
        self._schedule = Schedule(self._block, saved["index"])
        if resume:
            self._schedule.restore(resume["changes"])
            log.info("resuming at sample %s", f"{saved['index']:,}")
        else:
            self._spec.plan(self._schedule)

    def _open_streams(
        self,
        resources: contextlib.ExitStack,
        resume: dict[str, Any],
        on_report: Callable[[Report], None] | None,
    ) -> None:
        spec, waiter = self._spec, self._waiter
        self._reader = resources.enter_context(
            endpoints.open_reader(spec, waiter, resume.get("reader"))
        )
        states = resume.get("writers", [None] * len(spec.output))
        self._writers = [
            resources.enter_context(endpoints.open_writer(spec, target, waiter, state))
            for target, state in zip(spec.output, states, strict=True)
        ]
        self._reports = Reports(spec, self._block, waiter, resources, resume.get("log"), on_report)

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

    def _whole_input(self) -> Iterator[np.ndarray]:
        with endpoints.open_reader(self._spec, self._waiter) as reader:
            yield from (buffer.samples for buffer in reader)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def run(self) -> dict[str, Any]:
        self._block.warm_up(Datatype.parse(self._reader.format or DEFAULT_FORMAT).dtype)
        self._state = "running"
        try:
            self._pump()
            if self._checkpointer.enabled:
                self._save()
        except Stopped:
            # The block is ahead of its output, so the last checkpoint stands.
            log.warning("stopped before the samples from %s on were taken", f"{self._last.index:,}")
        except BrokenPipeError:
            self._state = "abandoned"
        self._conclude()
        return self.status()

    def _pump(self) -> None:
        pacer = Pacer(self._waiter) if self._spec.realtime else None
        while (buffer := self._read()) is not None:
            duration = pacer.duration(buffer) if pacer else 0.0
            self._pass_on(buffer)
            self._housekeep()
            if pacer:
                pacer.rest(duration)
            if self._tally.counts.samples == self._spec.samples:
                return
        if (lost := self._senders_end - self._last.end) > 0:
            self._pass_on(Buffer(self._last.samples[:0], self._senders_end, self._last.rate, lost))
        elif not self._last.end and self._reader.format:  # An empty input makes an empty file.
            nothing = np.empty(0, Datatype.parse(self._reader.format).dtype)
            self._pass_on(Buffer(nothing, rate=self._reader.rate))

    def _read(self) -> Buffer | None:
        spec = self._spec
        paced = realtime_buffer_size(self._reader.rate) if spec.realtime else DEFAULT_BUFFER
        size = spec.buffer or paced
        wanted = None if spec.samples is None else spec.samples - self._tally.counts.samples
        if self._waiter.stopping or (wanted == 0 and spec.input):
            return None
        try:
            buffer = self._reader.read(size if wanted is None else min(size, wanted))
        except Stopped:
            return None
        if buffer is not None and wanted is not None and len(buffer.samples) > wanted:
            return buffer.split(wanted)[0]
        return buffer

    def _pass_on(self, buffer: Buffer) -> None:
        if buffer.stream is None:
            buffer.stream = new_stream_id() if buffer.restart else self._last.stream
        self._last = buffer = process_with_changes(
            self._block, buffer, self._schedule.claim(buffer)
        )
        self._unsaved = True
        for writer in self._writers:
            writer.write(buffer)
        self._tally.count(buffer)
        self._envelope.update(buffer)
        if buffer.restart and self._checkpointer.enabled:
            self._save()  # The stored indices belong to a stream that is over.
        if not self._clip_noticed and any(writer.clipped for writer in self._writers):
            self._clip_noticed = True
            log.warning("the output's format clips samples; its full scale is ±1 if it is integer")

    def _housekeep(self) -> None:
        if self._state == "running":
            self._reports.deliver(self._last)
        if self._unsaved and self._checkpointer.due:
            self._save()

    def _save(self) -> None:
        state = {
            "index": self._last.end,
            "stream": self._last.stream,
            "counts": asdict(self._tally.counts),
            "faults": self._faults(),
            "block": self._block.get_state(),
            "reader": self._reader.checkpoint(),
            "writers": [writer.checkpoint() for writer in self._writers],
            "log": self._reports.checkpoint(),
        }
        self._checkpointer.save(state, self._schedule)
        self._unsaved = False

    def _conclude(self) -> None:
        abandoned, self._state = self._state == "abandoned", "ending"
        with contextlib.suppress(Stopped, BrokenPipeError):
            self._reports.deliver(self._last, final=True)
        for writer in filter(None, [*self._writers, self._reports.publisher]):
            try:
                writer.finish(self._last)
            except Stopped:
                log.warning("stopped before the receiver took the end of the stream")
        if not abandoned:
            log.info("%s%s", "stopped after " * self._waiter.stopping, summarise(self.status()))

    def stop(self) -> None:
        self._waiter.stop()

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
        index, parameters, pending = self._schedule.outlook()
        return {"index": index, "params": parameters, "pending": pending, "status": self.status()}

    def _set(self, request: dict[str, Any]) -> dict[str, Any]:
        if self._state == "ending":
            raise InputError("the stream has ended")
        return {"at": self._schedule.add(*read_set_request(request))}

    def _stop(self, request: dict[str, Any]) -> dict[str, Any]:
        if type(end := request.get("end")) is int:
            self._senders_end = end
        self.stop()
        return {}

    def _view(self, request: dict[str, Any]) -> dict[str, Any]:
        return {**self._get(request), "envelope": self._envelope.view(), **self._block.view()}

    def _faults(self) -> dict[str, int]:
        now = {
            "duplicates": self._reader.duplicates,
            "bad_messages": self._reader.bad_messages,
            "clipped": sum(writer.clipped for writer in self._writers),
        }
        return {key: count + self._earlier_faults.get(key, 0) for key, count in now.items()}

    def status(self) -> dict[str, Any]:
        own, faults = self._block.status(), self._faults()
        return {
            "name": self._spec.name,
            "type": self._spec.type,
            "pid": os.getpid(),
            "state": self._state,
            "waiting": self._waiter.side,
            "index": self._last.end,
            **self._tally.status(),
            **own,
            **faults,
            "clipped": faults["clipped"] + own.get("clipped", 0),
            "bad_requests": sum(server.bad_requests for server in self._servers),
        }
