"""Parameter changes, from the moment they are accepted to the sample at which they apply."""

import bisect
import contextlib
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.runtime.block import Block
from gsstream.streams import Buffer
from gsstream.transport.messages.wire import MAX_INDEX

MAX_PENDING = 10_000

Record = dict[str, Any]  # {"at": index, "params": {...}}


@dataclass(frozen=True)
class Change:
    at: int
    update: dict[str, Any]
    parameters: dict[str, Any]  # all of them, after the update

    @property
    def record(self) -> Record:
        return {"at": self.at, "params": self.update}


class Schedule:
    """The only state that the control thread and the stream share.

    The stream claims each stretch of samples before it works on it. A change is therefore checked
    and given its index without waiting for the block, however slow or blocked that is.
    """

    def __init__(self, block: Block, position: int = 0) -> None:
        self.position = position  # the first sample not yet claimed
        self._revise = block.revise
        self._parameters = block.parameters()
        self._pending: list[Change] = []
        self._since_snapshot: list[Record] = []
        self._store: Callable[[list[Record]], None] | None = None
        self._lock = threading.Lock()

    def add(self, update: Mapping[str, Any], at: int | None = None) -> int:
        """Accept a change whole, or refuse it whole. Returns the index of its first sample."""
        return add_to_all([self], update, at)

    def _prepared(self, at: int, update: dict[str, Any], superseding: bool) -> list[Change]:
        """The pending changes as they will be with this one, or an InputError."""
        if at < self.position:
            raise InputError(f"sample {at} has passed; the next one is {self.position}")
        if len(self._pending) >= MAX_PENDING:
            raise InputError(f"{MAX_PENDING:,} changes are pending, which is the limit")
        place, revised = self._revised_from(at, update)
        before = self._pending[:place]
        if (
            superseding
            and before
            and before[-1].at == at
            and before[-1].update.keys() == update.keys()
        ):
            before.pop()
        return before + revised

    def _accept(self, pending: list[Change]) -> None:
        if self._store:  # Before the change can take effect, or a crash would forget it.
            self._store(self._records(pending))
        self._pending = pending

    def restore(self, records: Iterable[Record]) -> None:
        for record in records:
            place, revised = self._revised_from(record["at"], record["params"])
            self._pending[place:] = revised

    def _revised_from(self, at: int, update: dict[str, Any]) -> tuple[int, list[Change]]:
        place = self._count_up_to(at)
        revised = [Change(at, update, self._revise(self._after(place), update))]
        for later in self._pending[place:]:
            try:
                parameters = self._revise(revised[-1].parameters, later.update)
            except InputError as error:
                raise InputError(f"it would spoil the change at {later.at}: {error}") from None
            revised.append(Change(later.at, later.update, parameters))
        return place, revised

    def claim(self, buffer: Buffer) -> list[Change]:
        """The changes that apply within `buffer`, which can take no further ones."""
        with self._lock:
            if not self._pending:
                self.position = buffer.end
                return []
            count = self._count_up_to(buffer.end - 1) if len(buffer.samples) else 0
            # A change meant for "now" has an index of the stream that has just ended.
            overdue = self._count_up_to(self.position) if buffer.restart else 0
            due = self._pending[: max(count, overdue)]
            due[:overdue] = [Change(buffer.index, c.update, c.parameters) for c in due[:overdue]]
            self._parameters = self._after(len(due))
            del self._pending[: len(due)]
            if self._store:
                self._since_snapshot += [change.record for change in due]
            self.position = buffer.end
            return due

    def store_with(self, store: Callable[[list[Record]], None]) -> None:
        """Call `store` now and at each new change, with all that the block has yet to apply."""
        with self._lock:
            self._store, self._since_snapshot = store, []
            store(self._records(self._pending))

    def outlook(self) -> tuple[int, dict[str, Any], int]:
        """The next sample's index, its parameters, and the number of changes after it."""
        with self._lock:
            count = self._count_up_to(self.position)
            return self.position, self._after(count), len(self._pending) - count

    def _count_up_to(self, index: int) -> int:
        return bisect.bisect_right(self._pending, index, key=lambda change: change.at)

    def _after(self, count: int) -> dict[str, Any]:
        return self._pending[count - 1].parameters if count else self._parameters

    def _records(self, pending: list[Change]) -> list[Record]:
        return [*self._since_snapshot, *(change.record for change in pending)]


def add_to_all(
    schedules: Sequence[Schedule],
    update: Mapping[str, Any],
    at: int | None = None,
    *,
    superseding: bool = False,
) -> int:
    """Give a change to the streams of several antennas at one index, or to none of them.

    Without `at`, that is the first sample which none has claimed. With `superseding`, it replaces
    a change of the same parameters that still waits at that index.
    """
    with contextlib.ExitStack() as locks:
        for schedule in schedules:
            locks.enter_context(schedule._lock)
        at = max(schedule.position for schedule in schedules) if at is None else at
        if not 0 <= at <= MAX_INDEX:
            raise InputError(f"at must be a sample index from 0 to 2**63 - 1, not {at}")
        prepared = [schedule._prepared(at, dict(update), superseding) for schedule in schedules]
        for schedule, pending in zip(schedules, prepared, strict=True):
            schedule._accept(pending)
        return at


def process_with_changes(
    block: Block,
    buffer: Buffer,
    changes: list[Change],
    process: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Buffer:
    """Run one buffer through a block's `process`, applying each change at its sample."""
    process = process or block.process
    origin, pieces, start = block.origin(), [], 0
    for change in changes:
        cut = max(change.at - buffer.index, 0)
        if cut > start:
            pieces.append(process(buffer.samples[start:cut]))
            start = cut
        block.apply(change.parameters)
        if not pieces:
            origin = block.origin()
    pieces.append(process(buffer.samples[start:]))
    samples = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    if len(samples) != len(buffer.samples):
        raise RuntimeError(f"the block made {len(samples)} samples of {len(buffer.samples)}")
    buffer.samples = samples
    buffer.changes += tuple(change.record for change in changes)
    buffer.origin = buffer.origin if origin is None else origin
    return buffer
