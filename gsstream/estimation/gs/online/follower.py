"""Feeds the tracker: at once for a file, and beside the stream for a live input."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from gsstream.background import BackgroundJob
from gsstream.estimation.gs.online.tracking import Tracker
from gsstream.measure.spans import Span

# Samples that may wait for a refit to end: 32 MB a rail, and over a second of an RTL-SDR.
_MOST_WAITING = 2**22
_MOST_STORED = 2**18  # of those, in a state, which is written while the stream waits
_SHARE = 0.5  # of one core; `ecf` then keeps up with some 20 million samples a second


class Step(NamedTuple):
    """A span for the tracker, which nothing changes any more, and what else held at its end."""

    span: Span
    half_life: float | None
    alarms: int
    passed_over: int = 0  # samples just before it that the tracker had no time for


class Follower:
    """For a live input, all of the tracker's work is a background job on a copy of it.

    The tracker takes the same steps either way, unless so many wait that the oldest are dropped.
    """

    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker
        self._job = BackgroundJob(_advanced, live=True, share=_SHARE)
        self._in_hand: list[Step] = []
        self._waiting: list[Step] = []

    def absorb(self, step: Step, live: bool) -> None:
        self._waiting = _latest([*self._waiting, step], _MOST_WAITING)
        if not live:
            self.catch_up()
            return
        if advanced := self._job.take():
            self.tracker, self._in_hand = copy.deepcopy(advanced), []
        if self._job.can_start:
            self._in_hand, self._waiting = self._waiting, []
            self._job.start((self.tracker, self._in_hand))

    def catch_up(self) -> None:
        """Wait for the job in hand, and take the remaining steps here."""
        if advanced := self._job.finish():
            self.tracker = copy.deepcopy(advanced)  # Snapshots share the job's result.
        steps, self._in_hand, self._waiting = self._waiting, [], []
        _take(self.tracker, steps)

    def get_backlog(self) -> list[list[Any]]:
        """The latest steps that `tracker` has not taken, as plain data."""
        steps = _latest(self._in_hand + self._waiting, _MOST_STORED)
        return [[*step.span, *step[1:]] for step in steps]

    def set_backlog(self, rows: list[list[Any]]) -> None:
        self._waiting = [Step(Span(values, depth), *rest) for values, depth, *rest in rows]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Steps are never changed, nor are lists of them, so a copy shares both."""
        other = copy.copy(self)
        other.tracker, other._job = copy.deepcopy((self.tracker, self._job), memo)
        return other


def _advanced(snapshot: tuple[Tracker, list[Step]]) -> Tracker:
    _take(tracker := copy.deepcopy(snapshot[0]), snapshot[1])
    return tracker


def _take(tracker: Tracker, steps: Iterable[Step]) -> None:
    for step in steps:
        if step.passed_over:
            tracker.pass_over(step.passed_over, step.half_life)
        tracker.absorb(step.span, step.half_life, step.alarms)


def _latest(steps: list[Step], samples: int) -> list[Step]:
    """The last steps, of at most this many samples. The others count as passed over."""
    first, excess = 0, sum(len(step.span.depth) for step in steps) - samples
    while excess > 0:
        first, excess = first + 1, excess - len(steps[first].span.depth)
    if not first:
        return steps
    passed_over = sum(step.passed_over + len(step.span.depth) for step in steps[:first])
    oldest = steps[first]._replace(passed_over=steps[first].passed_over + passed_over)
    return [oldest, *steps[first + 1 :]]
