"""The change alarm: a two-sided CUSUM on each feature of successive blocks.

Bursts also move the features, so only persistence counts. Each block's evidence is capped, its
scale is learnt from the stream, and the bar rises above every excursion that has died away.
"""

import math
from typing import Any

import numpy as np

from gsstream.estimation.change_features import BLOCK, FEATURES, LEAST_SCATTER, describe
from gsstream.jit import kernel

MAX_ALARMS = 100

_LEARNING = 16  # blocks that make the first reference
_DELAY = 24  # blocks that wait before joining it, so that a change is not learnt as normal
_KEPT = 8  # latest blocks, which seed the reference after an alarm
_SLACK, _CAP, _BAR = 1.0, 2.5, 20.0  # in standard deviations of one block's feature
_RECORD_MARGIN = 3.0

# Rows of the table of statistics, which has a column for each feature.
_COUNT, _SUM, _SQUARES, _STEPS, _LAST, _RECORD, _CUSUM, _PEAK, _ROWS = 0, 1, 2, 3, 4, 5, 6, 8, 10


class ChangeDetector:
    """Raises one alarm for each lasting change of level, tail or memory, in constant memory."""

    def __init__(self) -> None:
        self.alarms: list[int] = []
        self.alarm_count = 0
        self._index = 0
        self._block = np.zeros(BLOCK)
        self._filled = 0
        self._age = 0  # blocks since the reference began
        self._history = np.zeros((_DELAY + 1, FEATURES))
        self._table = np.zeros((_ROWS, FEATURES))

    def update(self, samples: np.ndarray) -> None:
        if samples.dtype.kind == "c" and self._block.dtype.kind != "c":
            self._block = self._block.astype(np.complex128)
        while len(samples):
            count = min(len(samples), BLOCK - self._filled)
            self._block[self._filled : self._filled + count] = samples[:count]
            samples = samples[count:]
            self._index += count
            self._filled = (self._filled + count) % BLOCK
            if not self._filled:
                self._judge_block()

    def gap(self, lost: int) -> None:
        self._index += lost

    def _judge_block(self) -> None:
        describe(self._block.view(np.float64), self._history[self._age % len(self._history)])
        changed = _advance(self._table, self._history, self._age, LEAST_SCATTER)
        self._age += 1
        if changed:
            self.alarms = [*self.alarms[1 - MAX_ALARMS :], self._index - 1]
            self.alarm_count += 1
            self._restart()

    def _restart(self) -> None:
        self._history[:_KEPT] = self._history.take(
            range(self._age - _KEPT, self._age), 0, mode="wrap"
        )
        self._table[:] = 0
        for age in range(_KEPT):
            _advance(self._table, self._history, age, LEAST_SCATTER)
        self._age = _KEPT

    def get_state(self) -> dict[str, Any]:
        return {
            "alarms": list(self.alarms),
            "counters": [self.alarm_count, self._index, self._filled, self._age],
            "block": self._block.copy(),
            "history": self._history.copy(),
            "table": self._table.copy(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.alarms = list(state["alarms"])
        self.alarm_count, self._index, self._filled, self._age = state["counters"]
        self._block = np.array(state["block"])
        self._history[:], self._table[:] = state["history"], state["table"]


@kernel()
def _advance(table: np.ndarray, history: np.ndarray, age: int, least: np.ndarray) -> bool:
    """Take block number `age` from the ring `history`. True if it completes an alarm."""
    changed = False
    for k in range(len(least)):
        column, value = table[:, k], history[age % len(history), k]
        if age < _LEARNING:
            _learn(column, value)
            continue
        changed |= _accumulate(column, _deviation(column, value, least[k]))
        if age - _DELAY >= _LEARNING:
            _learn(column, history[(age - _DELAY) % len(history), k])
    return changed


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
def _accumulate(column: np.ndarray, deviation: float) -> bool:
    changed = False
    for side in range(2):
        evidence = min(max(deviation * (1 - 2 * side), -_CAP), _CAP) - _SLACK
        total = max(column[_CUSUM + side] + evidence, 0.0)
        column[_CUSUM + side] = total
        column[_PEAK + side] = max(column[_PEAK + side], total)
        if total == 0:
            column[_RECORD] = max(column[_RECORD], column[_PEAK + side])
        changed |= total > max(_BAR, _RECORD_MARGIN * column[_RECORD])
    return changed
