"""Detects features outside the range that their slow variation has covered so far."""

import math
from dataclasses import dataclass, field

import numpy as np

from gsstream.monitor.alarm.features import FEATURES, LEAST_SCATTER

_KEPT = 512  # blocks: 32 times the longest time constant of a twin's gain
_RUN = 12  # blocks that stand for the present; fewer than pass before an alarm
_RECENT = 48  # blocks that are not yet taken for normal, since a change may have begun in them
_ROUND = _KEPT - _RECENT - _RUN  # blocks between two summaries of the ring
_ONSET = 2  # blocks before a change that may belong to either side

# Neighbouring blocks are correlated if they show it by so many standard errors. Chance gives the
# first to one of all the features once in 600 times, and the second to a single one once in 200.
_ANY_FEATURE, _ONE_FEATURE = 3.8, 2.6
# In fewer blocks than this even a slow gain is hard to see, so that less evidence of it must do.
_YOUNG, _ONE_YOUNG_FEATURE = 60, 1.8
_SLIGHT_CORRELATION = 0.03  # Single bursts that span two blocks give this much.
# Before wander can have shown, a train of bursts multiplies the scatter by between these, and moves
# the mean by under so many times the new scatter. Bursts that begin in Gaussian noise do more.
_TRAIN_SCATTER, _TRAIN_STEP = (1.6, 3.2), 2.7

_FEWEST_FOR_RANGE = 144  # blocks; in fewer, a slow gain has not shown how far it goes
_RANGE_MARGIN = 1.5  # A gross change goes beyond the range by this many times its width.
_NARROWEST_RANGE = 3 * LEAST_SCATTER  # so that a feature that never moved makes no trifle gross


@dataclass
class FeatureHistory:
    """A ring of the latest features, and a summary of those before."""

    count: int = 0
    rows: np.ndarray = field(default_factory=lambda: np.zeros((_KEPT, FEATURES)))
    correlation: np.ndarray = field(default_factory=lambda: np.zeros(FEATURES))  # summed by round
    lowest: np.ndarray = field(default_factory=lambda: np.full(FEATURES, np.inf))
    highest: np.ndarray = field(default_factory=lambda: np.full(FEATURES, -np.inf))
    has_wandered: bool = False

    def add(self, features: np.ndarray) -> None:
        """Take the next block's."""
        self.rows[self.count % _KEPT] = features
        self.count += 1
        if self.count % _ROUND == 0:
            self.correlation += _neighbour_correlation([self.latest(_KEPT)[:-_RECENT]])
            self.lowest, self.highest = self._range()

    def latest(self, count: int) -> np.ndarray:
        """At most so many rows, oldest first."""
        return self.rows[np.arange(self.count - min(count, self.count), self.count) % _KEPT]

    def wanders(self, duration: int) -> bool:
        """Whether blocks resemble their neighbours, apart from a step `duration` blocks ago."""
        self.has_wandered = self.has_wandered or self._wandered_before() or self._drifted(duration)
        return self.has_wandered

    def may_be_a_train(self, duration: int) -> bool:
        """Whether a young stream has only grown somewhat livelier, as in a train of bursts."""
        rows = self.latest(_KEPT)
        if len(rows) > _FEWEST_FOR_RANGE:
            return False
        before, after = (
            rows[: max(len(rows) - duration - _ONSET, _RUN)],
            rows[_ONSET + 1 - duration :],
        )
        direction = _direction(rows, before, after)
        quiet, lively = before @ direction, after @ direction
        is_livelier = _TRAIN_SCATTER[0] < lively.std() / (quiet.std() or 1) < _TRAIN_SCATTER[1]
        return bool(is_livelier and lively.mean() - quiet.mean() < _TRAIN_STEP * lively.std())

    def has_left_its_range(self) -> bool:
        """Whether some feature now lies far outside all its earlier values."""
        if self.count < _FEWEST_FOR_RANGE + _RECENT:
            return False
        lowest, highest = self._range()
        rows = self.latest(_RUN)
        beyond = np.maximum(lowest - rows.max(axis=0), rows.min(axis=0) - highest)
        return bool((beyond > _RANGE_MARGIN * np.maximum(highest - lowest, _NARROWEST_RANGE)).any())

    def _wandered_before(self) -> bool:
        rounds = self.count // _ROUND
        return rounds > 0 and _is_beyond(self.correlation / rounds, rounds * _ROUND, _ANY_FEATURE)

    def _drifted(self, duration: int) -> bool:
        rows = self.latest(_KEPT)
        before, after = rows[: max(len(rows) - duration - _ONSET, _RUN)], rows[-_RUN:]
        if _is_beyond(_neighbour_correlation([before, after]), len(before) + _RUN, _ANY_FEATURE):
            return True
        # A slow gain shows best in the direction in which the features have now moved.
        series = (rows * _direction(rows, before, after)).sum(axis=1, keepdims=True)
        sides = np.split(series, [_best_step(series[:, 0])])
        errors = _ONE_YOUNG_FEATURE if len(rows) < _YOUNG else _ONE_FEATURE
        return _is_beyond(_neighbour_correlation(sides), len(rows), errors)

    def _range(self) -> tuple[np.ndarray, np.ndarray]:
        sums = np.cumsum(self.latest(_KEPT)[:-_RECENT], axis=0)
        means = (sums[_RUN:] - sums[:-_RUN]) / _RUN
        return np.minimum(self.lowest, means.min(0)), np.maximum(self.highest, means.max(0))


def _direction(rows: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The weights of the features that tell two stretches of the rows apart best."""
    scatter = np.maximum(np.median(np.abs(np.diff(rows, axis=0)), axis=0), LEAST_SCATTER / 4)
    return (np.median(after, axis=0) - np.median(before, axis=0)) / scatter**2


def _is_beyond(correlation: np.ndarray, count: int, standard_errors: float) -> bool:
    return bool(correlation.max() > _SLIGHT_CORRELATION + standard_errors / math.sqrt(count))


def _best_step(series: np.ndarray) -> int:
    """The place of the one rise that explains most of the series."""
    places = np.arange(1, len(series))
    heights = np.cumsum(series.mean() - series)[:-1] / np.sqrt(places * places[::-1])
    return int(places[np.argmax(heights)])


def _neighbour_correlation(stretches: list[np.ndarray]) -> np.ndarray:
    """Of each column, by rank within each stretch, so that no single burst decides it."""
    products = np.zeros(stretches[0].shape[1])
    for rows in stretches:
        order = rows.argsort(axis=0, kind="stable").argsort(axis=0)
        # Equal values share the mean of their ranks, which ranking from the other end gives.
        ranks = (order - (-rows).argsort(axis=0, kind="stable").argsort(axis=0)) / 2
        variance = np.maximum(ranks.var(axis=0), 1e-9)
        # Independent rows give −1 on average, since their own mean has been taken off.
        products += (ranks[1:] * ranks[:-1]).sum(axis=0) / variance + 1
    return products / sum(map(len, stretches))
