"""Parameter changes, from the moment they are accepted to the sample at which they apply."""

import bisect
import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gsstream.errors import InputError
from gsstream.runtime.block import Block
from gsstream.runtime.sent_mark import SentMark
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


class _Draft(NamedTuple):
    """A checked change: the parameters after it, and the later changes as they will then be."""

    parameters: dict[str, Any]
    later: list[Change]


class Schedule:
    """The only state that the control thread and the stream share.

    The stream claims each stretch of samples before it works on it. A change is therefore checked
    and given its index without waiting for the block, however slow or blocked that is. Nor does
    the stream wait while a change is checked.
    """

    def __init__(self, block: Block, position: int = 0, sent: SentMark | None = None) -> None:
        self.position = position  # the first sample not yet claimed
        self._sent, self._sent_before_resume = sent, sent.earlier if sent else 0
        self._revise = block.revise
        self._parameters = block.parameters()
        self._pending: list[Change] = []
        self._since_snapshot: list[Record] = []
        self._store: Callable[[list[Record]], None] | None = None
        self._lock = threading.Lock()
        self._adding = threading.Lock()  # taken before `_lock`, and never by the stream

    @property
    def _first_free(self) -> int:
        """The first sample that no receiver can have yet."""
        return max(self.position, self._sent_before_resume)

    def add(self, update: Mapping[str, Any], at: int | None = None) -> int:
        """Accept a change whole, or refuse it whole. Returns the index of its first sample."""
        return add_to_all([self], update, at)

    def restore(self, records: Iterable[Record]) -> None:
        for record in records:
            at, update = record["at"], record["params"]
            self._pending = self._with(at, update, self._draft(at, update), superseding=False)

    def _draft(self, at: int, update: dict[str, Any]) -> _Draft:
        with self._lock:
            if len(self._pending) >= MAX_PENDING:
                raise InputError(f"{MAX_PENDING:,} changes are pending, which is the limit")
            place = self._count_up_to(at)
            before, later = self._after(place), self._pending[place:]
        first = parameters = self._revise(before, update)
        for number, change in enumerate(later):
            try:
                parameters = self._revise(parameters, change.update)
            except InputError as error:
                raise InputError(f"it would spoil the change at {change.at}: {error}") from None
            if parameters == change.parameters:  # It has been overridden, so the rest stands.
                break
            later[number] = Change(change.at, change.update, parameters)
        return _Draft(first, later)

    def _still_fits(self, at: int, draft: _Draft) -> bool:
        """Whether the changes after `at` are those that the draft was checked against."""
        return len(self._pending) - self._count_up_to(at) == len(draft.later)

    def _with(
        self, at: int, update: dict[str, Any], draft: _Draft, superseding: bool
    ) -> list[Change]:
        before = self._pending[: self._count_up_to(at)]
        last = before[-1] if before else None
        if superseding and last and last.at == at and last.update.keys() == update.keys():
            before.pop()
        return [*before, Change(at, update, draft.parameters), *draft.later]

    def _accept(self, pending: list[Change]) -> None:
        if self._store:  # Before the change can take effect, or a crash would forget it.
            self._store(self._records(pending))
        self._pending = pending

    def claim(self, buffer: Buffer) -> list[Change]:
        """The changes that apply within `buffer`, which can take no further ones."""
        with self._lock:
            due = self._take_due(buffer) if self._pending else []
            self.position = buffer.end
            if buffer.restart:
                self._sent_before_resume = 0
            if self._sent:
                self._sent.move_to(self._first_free)
            return due

    def _take_due(self, buffer: Buffer) -> list[Change]:
        count = self._count_up_to(buffer.end - 1) if len(buffer.samples) else 0
        # A change meant for "now" has an index of the stream that has just ended.
        overdue = self._count_up_to(self._first_free) if buffer.restart else 0
        due = self._pending[: max(count, overdue)]
        due[:overdue] = [Change(buffer.index, c.update, c.parameters) for c in due[:overdue]]
        self._parameters = self._after(len(due))
        del self._pending[: len(due)]
        if self._store:
            self._since_snapshot += [change.record for change in due]
        return due

    def store_with(self, store: Callable[[list[Record]], None]) -> None:
        """Call `store` now and at each new change, with all that the block has yet to apply."""
        with self._lock:
            self._store, self._since_snapshot = store, []
            store(self._records(self._pending))

    def outlook(self) -> tuple[int, dict[str, Any], int]:
        """The next new sample's index, its parameters, and the number of changes after it."""
        with self._lock:
            count = self._count_up_to(self._first_free)
            return self._first_free, self._after(count), len(self._pending) - count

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

    Without `at`, that is the first sample which none has claimed, or a little later if pending
    changes fall due faster than they can be checked. With `superseding`, it replaces a change of
    the same parameters that still waits at that index.
    """
    if at is not None and not 0 <= at <= MAX_INDEX:
        raise InputError(f"at must be a sample index from 0 to 2**63 - 1, not {at}")
    update, not_before = dict(update), 0

    def place() -> int:
        free = max(schedule._first_free for schedule in schedules)
        if at is not None and at < free:
            raise InputError(f"sample {at} has passed; the next one is {free}")
        return max(free, not_before) if at is None else at

    with _holding(schedule._adding for schedule in schedules):
        while True:
            began, aim = max(schedule._first_free for schedule in schedules), place()
            drafts = [(schedule, schedule._draft(aim, update)) for schedule in schedules]
            with _holding(schedule._lock for schedule in schedules):
                index = place()
                if all(schedule._still_fits(index, draft) for schedule, draft in drafts):
                    for schedule, draft in drafts:
                        schedule._accept(schedule._with(index, update, draft, superseding))
                    return index
            # The stream has passed a pending change meanwhile, so aim ahead of it.
            not_before = index + 2 * max(index - began, 0)


@contextlib.contextmanager
def _holding(locks: Iterable[contextlib.AbstractContextManager[Any]]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for lock in locks:
            stack.enter_context(lock)
        yield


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
