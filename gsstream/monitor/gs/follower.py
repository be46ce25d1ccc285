"""Feeds the tracker: at once for a file, and beside the stream for a live input."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from gsstream.background import BackgroundJob
from gsstream.measure.spans import Span
from gsstream.monitor.gs.tracking import Tracker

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


@dataclass
class Follower:
    """For a live input, all of the tracker's work is a background job on a copy of it.

    The tracker takes the same steps either way, unless so many wait that the oldest are dropped.
    """

    tracker: Tracker
    waiting: list[Step] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.live = self.is_paused = False
        self._job = BackgroundJob(_advanced, live=True, share=_SHARE)
        self._in_hand: list[Step] = []

    def absorb(self, step: Step) -> None:
        self.waiting = _latest([*self.waiting, step], _MOST_WAITING)
        if self.is_paused:
            return
        if not self.live:
            self.catch_up()
            return
        if advanced := self._job.take():
            self.tracker, self._in_hand = copy.deepcopy(advanced), []
        if self._job.can_start:
            self._in_hand, self.waiting = self.waiting, []
            self._job.start((self.tracker, self._in_hand))

    def catch_up(self) -> None:
        """Wait for the job in hand, and take the remaining steps here."""
        if advanced := self._job.finish():
            self.tracker = copy.deepcopy(advanced)  # Snapshots share the job's result.
        steps, self._in_hand, self.waiting = self.waiting, [], []
        _take(self.tracker, steps)

    def stored(self) -> "Follower":
        """With the latest steps that `tracker` has not taken."""
        return Follower(self.tracker, _latest(self._in_hand + self.waiting, _MOST_STORED))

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
