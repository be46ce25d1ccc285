"""One stream through one block: read, apply changes, process, write, checkpoint and end."""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.interruption import interrupted_by
from gsstream.noise.model_files import warn_of_other_rate
from gsstream.runtime import endpoints
from gsstream.runtime.block import Report
from gsstream.runtime.checkpointing import Checkpointer
from gsstream.runtime.counters import StreamCounters
from gsstream.runtime.delay import DelayCompensator
from gsstream.runtime.envelope import Envelope
from gsstream.runtime.pacing import Pacer, realtime_buffer_size
from gsstream.runtime.per_channel import PerChannel
from gsstream.runtime.reports import Reports
from gsstream.runtime.sample_types import storage_of_output
from gsstream.runtime.schedule import Schedule
from gsstream.runtime.sent_mark import SentMark
from gsstream.runtime.spec import BlockSpec
from gsstream.streams import DEFAULT_BUFFER, Buffer, Feed, InputLost, channels_of
from gsstream.transport.address import is_file
from gsstream.transport.messages.continuity import new_stream_id
from gsstream.transport.messages.raw import DEFAULT_FORMAT
from gsstream.transport.waiting import Stopped, Waiter
from gsstream.validation import check_sample_rate

log = logging.getLogger(__name__)

_LEVEL_SETTINGS = ("gain_db", "level_dbfs", "burst_gain_db")  # which a warning of clipping names


class BlockLoop:
    """A block with its input and outputs. A runner has one, or one for each antenna.

    `run` has a thread to itself. Other threads may use `schedule`, `waiter.stop`, `status` and
    `view`. Whatever is opened is left to `resources` to close.
    """

    def __init__(
        self,
        spec: BlockSpec,
        resources: contextlib.ExitStack,
        on_report: Callable[[Report], None] | None = None,
    ) -> None:
        self.spec = spec
        self.state = "starting"
        self.waiter = Waiter(on_idle=self._housekeep)
        self.senders_end = 0  # told by a pipeline, when a crash has lost the end mark
        self.channels: int | None = None  # None until the input has told
        self._envelope = Envelope()
        self._lost_input: InputLost | None = None
        self._unsaved = self._clip_noticed = self._input_has_ended = False
        self.block = spec.make_block()
        if spec.input and not self.block.takes_channels:
            self.block = PerChannel(self.block, spec.make_block)
        resources.callback(self.block.close)
        self._checkpointer = Checkpointer(spec)
        resume = self._checkpointer.load()
        saved = resume or {}
        self._reader = resources.enter_context(
            endpoints.open_reader(spec, self.waiter, saved.get("reader"))
        )
        self._restore(saved, self._open_sent_mark(resources, saved))
        self._open_outputs(resources, saved, on_report)
        if resume is None and spec.input and is_file(spec.input):
            self._preview()
        self._unsaved = True
        self._housekeep()

    def _open_sent_mark(
        self, resources: contextlib.ExitStack, saved: dict[str, Any]
    ) -> SentMark | None:
        self._saved_index = saved.get("index", 0)
        # A resume cuts files back, so their samples may still change.
        if not self.spec.checkpoint or all(map(is_file, self.spec.streams_written)):
            return None
        # Changes that were not planned yet must still be entered at their own samples.
        mark = SentMark(self.spec.checkpoint, resuming=saved.get("planned", False))
        resources.callback(lambda: mark.close(self._saved_index))
        return mark

    def _restore(self, saved: dict[str, Any], sent: SentMark | None) -> None:
        spec, block, reader = self.spec, self.block, self._reader
        index, stream = saved.get("index", 0), saved.get("stream") or new_stream_id()
        self.dtype = Datatype.parse(reader.format or DEFAULT_FORMAT).dtype
        self.rate, self._model_rate = reader.rate, spec.model_rate
        check_sample_rate(self.rate)
        self.rate_is_settled = bool(self.rate) or not spec.input or is_file(spec.input)
        self.mirrored: dict[str, Any] = saved.get("mirror", {})  # kept for the runner's mirror
        self._last = Buffer(np.empty(0, np.float32), index, stream=stream)
        self._counters = StreamCounters(saved.get("counts"))
        self._earlier_faults = saved.get("faults", {})
        block.input_format = reader.format
        block.input_is_live = spec.realtime or not all(map(is_file, spec.inputs))
        if self.rate and self.rate != spec.rate:
            block.expect_rate(self.rate)
        if saved:
            block.set_state(saved["block"])
        if channels := reader.channels or spec.channels_due:
            self._expect_channels(channels)
        self.schedule = Schedule(block, index, sent)
        self._delay = DelayCompensator(block, self.schedule, saved.get("delay"))
        if saved:
            self.schedule.restore(saved["changes"])
            if update := self._checkpointer.changed_parameters(block):
                self.schedule.add(update)
            log.info("resuming at sample %s", f"{index:,}")
        self._planned = saved.get("planned", bool(saved))
        self._length: int | None = None
        self._buffer_size: int | None = None
        self._durations_resolved = False
        if self.rate_is_settled or not spec.states_times:
            self._resolve_durations()

    def _resolve_durations(self) -> None:
        spec, rate = self.spec, self.rate
        self._length, self._buffer_size = spec.length_at(rate), spec.buffer_at(rate)
        if not self._planned:
            spec.plan(self.schedule, rate)
        self._durations_resolved = self._planned = True

    def _expect_channels(self, channels: int) -> None:
        if (due := self.channels or self.spec.channels_due) not in (None, channels):
            noun = "channel" if channels == 1 else "channels"
            raise InputError(f"the input has {channels} {noun}, not {due}")
        self.block.expect_channels(channels)
        self.channels = channels

    def _open_outputs(
        self,
        resources: contextlib.ExitStack,
        saved: dict[str, Any],
        on_report: Callable[[Report], None] | None,
    ) -> None:
        spec, waiter = self.spec, self.waiter
        states = saved.get("writers", [None] * len(spec.streams_written))
        self._writers = [
            resources.enter_context(endpoints.open_writer(spec, target, waiter, state))
            for target, state in zip(spec.streams_written, states, strict=True)
        ]
        reader, is_live = self._reader.innermost, not all(map(is_file, spec.inputs))
        for writer in self._writers:
            writer.expect_input(
                Feed(reader, is_live, reader.has_clock or spec.realtime, self._check_new_rate)
            )
        for target in spec.output:
            self.block.expect_output(*storage_of_output(target, spec.format_of_output(target)))
        self._reports = Reports(spec, self.block, waiter, resources, saved.get("log"), on_report)

    def _check_new_rate(self, rate: float) -> None:
        """Try a rate on a spare block, so that a peer's wish cannot end the stream."""
        if len(self.spec.streams_written) > 1 or self.spec.more_inputs:
            raise InputError("the block has another output, which could not follow")
        with contextlib.closing(self.spec.make_block()) as spare:
            spare.apply(self.block.parameters())
            spare.expect_rate(rate)

    def _preview(self) -> None:
        def whole_input() -> Iterator[np.ndarray]:
            with endpoints.open_reader(self.spec, self.waiter, once=True) as reader:
                yield from (buffer.samples for buffer in reader)

        if isinstance(self.block, PerChannel):
            self.block.preview_each(whole_input)
        else:
            self.block.preview(whole_input())

    def run(self) -> bool:
        """Pass the stream on to its end. Returns False if its reader went away before that."""
        self.block.warm_up(self.dtype)
        self.state, wanted = "running", True
        try:
            with interrupted_by(self.waiter.give_up_if_overdue):
                self._pump()
            if self._checkpointer.enabled:
                self._save()  # Before the flush, so that a longer input can go on exactly.
            if not self._is_paused:
                self._write(self._delay.flush())
            elif held := self._delay.held:
                log.info("the block's last %s samples wait in the checkpoint", f"{held:,}")
        except Stopped:
            # The block is ahead of its output, so the last checkpoint stands.
            log.warning("stopped before the samples from %s on were taken", f"{self._last.index:,}")
        except BrokenPipeError:
            wanted = False
        self._conclude()
        if self._lost_input:
            raise self._lost_input
        if self._input_has_ended and self.block.expects_endless_input and self.spec.input:
            endpoints.explain_end(self.spec.input)
        return wanted

    @property
    def _is_paused(self) -> bool:
        """Whether the stream has ended only until it is resumed from its checkpoint."""
        stopped = self.waiter.stopping and not self.senders_end
        return self._checkpointer.enabled and self._wanted != 0 and (stopped or self._reader.paused)

    @property
    def _last_input(self) -> Buffer:
        return self._delay.last_held or self._last

    def _pump(self) -> None:
        pacer = Pacer(self.waiter) if self.spec.realtime else None
        while (buffer := self._read()) is not None:
            duration = pacer.duration(buffer) if pacer else 0.0
            self._pass_on(buffer)
            self._housekeep()
            if pacer:
                pacer.rest(duration)
            if self._wanted == 0:
                return
        last, reader = self._last_input, self._reader
        if (lost := self.senders_end - last.end) > 0:
            nothing = self._nothing(self.dtype if self._delay.held else last.samples.dtype)
            self._pass_on(Buffer(nothing, self.senders_end, last.rate, lost))
        elif not last.end and reader.format:  # An empty input makes an empty file.
            self._pass_on(
                Buffer(self._nothing(Datatype.parse(reader.format).dtype), 0, reader.rate)
            )

    def _nothing(self, dtype: np.dtype) -> np.ndarray:
        return np.empty(0 if self.channels in (None, 1) else (0, self.channels), dtype)

    @property
    def _wanted(self) -> int | None:
        if self._length is None:
            return None
        return self._length - self._counters.counts.samples - self._delay.held

    def _read(self) -> Buffer | None:
        spec, wanted = self.spec, self._wanted
        paced = realtime_buffer_size(self._reader.rate) if spec.realtime else DEFAULT_BUFFER
        size = self._buffer_size or paced
        if self.waiter.stopping or (wanted == 0 and spec.input):
            return None
        try:
            buffer = self._reader.read(size if wanted is None else min(size, wanted))
        except Stopped:
            return None
        except InputLost as error:
            self._lost_input = error
            return None
        if buffer is None:
            self._input_has_ended = True
            return None
        if buffer.rate != self.rate:
            check_sample_rate(buffer.rate)
        self.rate = buffer.rate
        if self._model_rate and self.rate:
            warn_of_other_rate(self._model_rate, self.rate)
            self._model_rate = None
        if spec.input and len(buffer.samples):
            self.dtype, self.rate_is_settled = buffer.samples.dtype, True
            if channels_of(buffer.samples) != self.channels:
                self._expect_channels(channels_of(buffer.samples))
            if not self._durations_resolved:
                self._resolve_durations()
        elif spec.input:
            buffer.samples = self._nothing(buffer.samples.dtype)
        if (wanted := self._wanted) is not None and len(buffer.samples) > wanted:
            return buffer.split(wanted)[0]
        return buffer

    def _pass_on(self, buffer: Buffer) -> None:
        if buffer.stream is None:
            buffer.stream = new_stream_id() if buffer.restart else self._last_input.stream
        self._unsaved = True
        self._write(self._delay.process(buffer))
        if buffer.restart and self._checkpointer.enabled:
            self._save()  # The stored indices belong to a stream that is over.

    def _write(self, buffers: Iterable[Buffer]) -> None:
        for buffer in buffers:
            self._last = buffer
            outputs = len(self.spec.output)
            for writer in self._writers[:outputs]:
                writer.write(buffer)
            for writer in self._writers[outputs:]:
                values = self.block.side_samples(len(buffer.samples))
                writer.write(replace(buffer, samples=values, origin={}, capture=None))
            self._counters.count(buffer)
            self._envelope.update(buffer)
        if not self._clip_noticed and any(writer.clipped for writer in self._writers):
            self._clip_noticed = True
            levers = (name for name in _LEVEL_SETTINGS if name in self.block.setting_names())
            options = " or ".join(f"--{name.replace('_', '-')}" for name in levers)
            log.warning(
                "the output's format clips samples; its full scale is ±1 if it is integer%s",
                options and f"; turn it down with {options}",
            )

    def _housekeep(self) -> None:
        if self.state == "running":
            self._reports.deliver(self._last)
        if self._unsaved and self._checkpointer.due:
            self._save()

    def _save(self) -> None:
        state = {
            "index": self._last.end,
            "stream": self._last.stream,
            "counts": asdict(self._counters.counts),
            "faults": self._faults(),
            "planned": self._planned,
            "mirror": self.mirrored,
            "block": self.block.get_state(),
            "delay": self._delay.checkpoint(),
            "reader": self._reader.checkpoint(),
            "writers": [writer.checkpoint() for writer in self._writers],
            "log": self._reports.checkpoint(),
        }
        self._checkpointer.save(state, self.schedule)
        self._unsaved, self._saved_index = False, self._last.end

    def _conclude(self) -> None:
        self.state = "ending"
        with contextlib.suppress(Stopped, BrokenPipeError):
            self._reports.deliver(self._last, final=True)
        for writer in filter(None, [*self._writers, self._reports.publisher]):
            writer.paused = self._is_paused or self._reader.paused
            try:
                writer.finish(self._last)
            except Stopped:
                log.warning("stopped before the receiver took the end of the stream")

    def _faults(self) -> dict[str, int]:
        faults = Counter(
            duplicates=self._reader.duplicates, bad_messages=self._reader.bad_messages, clipped=0
        )
        for writer in self._writers:
            faults.update(writer.counts(), clipped=writer.clipped)
        return {key: count + self._earlier_faults.get(key, 0) for key, count in faults.items()}

    def status(self) -> dict[str, Any]:
        own, faults = self.block.status(), self._faults()
        delays = [delay for writer in self._writers if (delay := writer.delay) is not None]
        return {
            "state": self.state,
            "waiting": self.waiter.side,
            "index": self._last.end,
            **self._counters.status(),
            **({"output_delay": max(delays)} if delays else {}),
            **own,
            **faults,
            "clipped": faults["clipped"] + own.get("clipped", 0),
        }

    def view(self) -> dict[str, Any]:
        return {"envelope": self._envelope.view(), **self.block.view()}
