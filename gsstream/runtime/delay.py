"""Keeps the output of a block that has a delay aligned with its input."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from gsstream.runtime.block import Block
from gsstream.runtime.schedule import Schedule, process_with_changes
from gsstream.streams import Buffer, Capture

_CLOCK_SLEW = 1e-3  # seconds; a live input's time is corrected by less from one buffer to the next


class DelayCompensator:
    """Runs buffers through a block, and gives each output sample its input's index and metadata.

    The first `block.delay` outputs belong to no input and are dropped. At a gap, a restart, a new
    rate or the end, as many zeros flush the block, and the same begins again. Live changes are
    claimed in indices of the output.
    """

    def __init__(
        self, block: Block, schedule: Schedule, resume: dict[str, Any] | None = None
    ) -> None:
        self._block, self._schedule = block, schedule
        # The metadata of the samples inside the block. Each has rows, but no columns.
        self._held: deque[Buffer] = deque(map(_from_state, resume["held"] if resume else ()))
        self._padding: np.ndarray = resume["padding"] if resume else np.empty(0)

    @property
    def held(self) -> int:
        """The number of samples that have gone in and not come out."""
        return sum(len(buffer.samples) for buffer in self._held) if self._held else 0

    @property
    def last_held(self) -> Buffer | None:
        return self._held[-1] if self._held else None

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        if (last := self.last_held) and (buffer.lost or buffer.restart or buffer.rate != last.rate):
            yield from self.flush()
        block, samples = self._block, buffer.samples
        block.observe(buffer)
        if not self._held:
            if not block.delay or not len(samples):
                yield process_with_changes(block, buffer, self._schedule.claim(buffer))
                return
            self._padding = np.zeros((block.delay, *samples.shape[1:]), samples.dtype)
            self._padding.flags.writeable = False
        if len(samples):
            dropped = len(self._padding) - self.held
            self._hold(buffer)
            yield from self._advance(samples, dropped, block.process)

    def flush(self) -> Iterator[Buffer]:
        if self._held:
            dropped = len(self._padding) - self.held
            yield from self._advance(self._padding, dropped, self._block.flush)

    def _hold(self, buffer: Buffer) -> None:
        last = self.last_held
        if last and _continues(last, buffer):  # Or each would leave in two parts.
            last.time = buffer.time_at(last.index)  # which follows a receiver's drift
            last.samples = np.empty((len(last.samples) + len(buffer.samples), 0))
            last.changes += buffer.changes
            last.tags += buffer.tags
        else:
            self._held.append(replace(buffer, samples=np.empty((len(buffer.samples), 0))))

    def _advance(
        self, samples: np.ndarray, dropped: int, process: Callable[[np.ndarray], np.ndarray]
    ) -> Iterator[Buffer]:
        if dropped:
            process(samples[:dropped])
        rest = samples[dropped:]
        while len(rest):
            buffer = self._held.popleft()
            if len(buffer.samples) > len(rest):
                buffer, later = buffer.split(len(rest))
                self._held.appendleft(later)
            buffer.samples, rest = rest[: len(buffer.samples)], rest[len(buffer.samples) :]
            yield process_with_changes(self._block, buffer, self._schedule.claim(buffer), process)

    def checkpoint(self) -> dict[str, Any] | None:
        held = [_to_state(buffer) for buffer in self._held]
        return {"held": held, "padding": self._padding} if held else None


def _continues(last: Buffer, buffer: Buffer) -> bool:
    due, time = last.time_at(buffer.index), buffer.time
    on_time = due is time if due is None or time is None else abs(time - due) < _CLOCK_SLEW
    return on_time and _description(last) == _description(buffer)


def _description(buffer: Buffer) -> tuple[Any, ...]:
    return buffer.origin, buffer.capture and (buffer.capture.index, buffer.capture.start)


def _to_state(buffer: Buffer) -> dict[str, Any]:
    state = {field.name: getattr(buffer, field.name) for field in fields(buffer)}
    return state | {"capture": buffer.capture and vars(buffer.capture)}


def _from_state(state: dict[str, Any]) -> Buffer:
    return replace(
        Buffer(**state),
        changes=tuple(state["changes"]),
        tags=tuple(map(tuple, state["tags"])),
        capture=state["capture"] and Capture(**state["capture"]),
    )
