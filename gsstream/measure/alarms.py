"""The change alarm: a two-sided CUSUM on each feature of successive blocks.

Bursts also move the features, so only persistence counts. Each block's evidence is capped, its
scale is learnt from the stream, and the bar rises above every excursion that has died away.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.change_features import (
    BLOCK,
    FEATURES,
    GAUSSIAN_REACH,
    LEAST_SCATTER,
    describe,
)

RegimeTest = Callable[[np.ndarray, np.ndarray], bool]

MAX_ALARMS = 100

_RING = 40  # blocks held
_LEARNING = 16  # blocks that make the first reference
_DELAY = 24  # blocks that wait before joining it, so that a change is not learnt as normal
_SIDE = 8  # blocks that stand for each side of a change
_SLACK, _CAP, _BAR = 1.0, 2.5, 20.0  # in standard deviations of one block's feature
_RECORD_MARGIN = 3.0

# Rows of the table of statistics, which has a column for each feature.
_COUNT, _SUM, _SQUARES, _STEPS, _LAST, _RECORD = range(6)
_CUSUM, _PEAK, _LENGTH, _ROWS = 6, 8, 10, 12  # two rows each: rise and fall


class ChangeDetector:
    """Raises one alarm for each lasting change of level, tail or memory, in constant memory."""

    def __init__(self, are_regimes: RegimeTest | None = None) -> None:
        self._are_regimes = are_regimes
        self.alarms: list[int] = []
        self.alarm_count = 0
        self._index = 0
        self._filled = 0
        self._age = 0  # blocks since the reference began
        self._blocks = np.zeros((_RING, BLOCK))
        self._features = np.zeros((_RING, FEATURES))
        self._table = np.zeros((_ROWS, FEATURES))
        self._background: np.ndarray | None = None  # features of one that alternates with bursts

    def update(self, samples: np.ndarray) -> None:
        """Take the next finite samples."""
        if samples.dtype.kind == "c" and self._blocks.dtype.kind != "c":
            self._blocks = self._blocks.astype(np.complex128)
        while len(samples):
            count = min(len(samples), BLOCK - self._filled)
            self._blocks[self._age % _RING, self._filled : self._filled + count] = samples[:count]
            samples = samples[count:]
            self._index += count
            self._filled = (self._filled + count) % BLOCK
            if not self._filled:
                self._judge_block()

    def gap(self, lost: int) -> None:
        self._index += lost

    def _judge_block(self) -> None:
        features = self._features[self._age % _RING]
        describe(self._blocks[self._age % _RING].view(np.float64), features)
        background = self._background
        if background is not None and (np.abs(features - background) < GAUSSIAN_REACH).all():
            return
        duration = _advance(self._table, self._features, self._age, LEAST_SCATTER)
        self._age += 1
        if duration:
            self.alarms = [*self.alarms[1 - MAX_ALARMS :], self._index - 1]
            self.alarm_count += 1
            self._restart(duration)

    def _restart(self, duration: int) -> None:
        """Learn afresh from the latest blocks, after a change `duration` blocks ago."""
        after = np.arange(self._age - _SIDE, self._age) % _RING
        before = (after - min(duration + 1, _RING - _SIDE)) % _RING
        seed, self._background = after, None
        for quiet, loud in ((before, after), (after, before)):
            if self._are_regimes and self._are_regimes(
                self._blocks[quiet].ravel(), self._blocks[loud].ravel()
            ):
                seed, self._background = loud, self._features[quiet].mean(axis=0)
        self._blocks[:_SIDE], self._features[:_SIDE] = self._blocks[seed], self._features[seed]
        self._table[:] = 0
        for age in range(_SIDE):
            _advance(self._table, self._features, age, LEAST_SCATTER)
        self._age = _SIDE

    def get_state(self) -> dict[str, Any]:
        return {
            "alarms": list(self.alarms),
            "counters": [self.alarm_count, self._index, self._filled, self._age],
            "blocks": self._blocks.copy(),
            "features": self._features.copy(),
            "table": self._table.copy(),
            "background": self._background,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.alarms = list(state["alarms"])
        self.alarm_count, self._index, self._filled, self._age = state["counters"]
        self._blocks = np.array(state["blocks"]).reshape(_RING, BLOCK)
        self._features[:], self._table[:] = state["features"], state["table"]
        self._background = state["background"]


@kernel()
def _advance(table: np.ndarray, history: np.ndarray, age: int, least: np.ndarray) -> int:
    """Take block `age` from the ring `history`. Return the blocks since a change, or else 0."""
    duration = 0
    for k in range(len(least)):
        column, value = table[:, k], history[age % len(history), k]
        if age < _LEARNING:
            _learn(column, value)
            continue
        duration = max(duration, _accumulate(column, _deviation(column, value, least[k])))
        if age - _DELAY >= _LEARNING:
            _learn(column, history[(age - _DELAY) % len(history), k])
    return duration


@kernel()
def _learn(column: np.ndarray, value: float) -> None:
    if column[_COUNT]:
        column[_STEPS] += (value - column[_LAST]) ** 2
    column[_COUNT] += 1
    column[_SUM] += value
    column[_SQUARES] += value * value
    column[_LAST] = value


@kernel()
def _deviation(column: np.ndarray, value: float, least: float) -> float:
    """Distance from the reference, in a scale widened for a short or slowly wandering one."""
    count = column[_COUNT]
    mean = column[_SUM] / count
    variance = max(column[_SQUARES] / count - mean * mean, 0.0)
    # (1 + r) / (1 - r) for a correlation r between neighbouring blocks.
    inflation = max(4 * variance * count / (column[_STEPS] + 1e-12) - 1, 1.0)
    return (value - mean) / max(math.sqrt(variance * inflation) * (1 + 6 / count), least)


@kernel()
def _accumulate(column: np.ndarray, deviation: float) -> int:
    duration = 0
    for side in range(2):
        evidence = min(max(deviation * (1 - 2 * side), -_CAP), _CAP) - _SLACK
        total = max(column[_CUSUM + side] + evidence, 0.0)
        column[_CUSUM + side] = total
        column[_PEAK + side] = max(column[_PEAK + side], total)
        column[_LENGTH + side] += 1
        if total == 0:
            column[_RECORD] = max(column[_RECORD], column[_PEAK + side])
            column[_LENGTH + side] = 0
        elif total > max(_BAR, _RECORD_MARGIN * column[_RECORD]):
            duration = int(column[_LENGTH + side])
    return duration
