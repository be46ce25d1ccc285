"""A two-sided CUSUM on each of several features, against a reference that it learns.

Bursts also move the features, so only persistence counts. Each row's evidence is capped, its scale
is learnt from the stream, and the threshold rises above every excursion that has died away.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from gsstream.jit import kernel
from gsstream.monitor.alarm.features import FEATURES, LEAST_SCATTER

LEARNING = 16  # rows in the first reference, which give its scatter to about 20 %
DELAY = 24  # rows that wait before joining it, so that a change is not learnt as normal
RING = LEARNING + DELAY  # rows held

# The allowance, the cap on one row and the threshold, in standard deviations of one row's feature.
# An alarm thus needs 14 rows at the cap, which no single burst gives.
_SLACK, _CAP, _BAR = 1.0, 2.5, 20.0
# The threshold is also this many times the largest excursion that died away, since bursts in
# trains make longer excursions than independent rows would.
_RECORD_MARGIN = 3.0

# Rows of the table of statistics, which has a column for each feature.
_COUNT, _SUM, _SQUARES, _STEPS, _LAST, _RECORD = range(6)
_CUSUM, _PEAK, _LENGTH, _ROWS = 6, 8, 10, 12  # two rows each: rise and fall


@dataclass
class Cusum:
    """`age` counts the rows since the reference began, and `rows` is a ring of the latest.

    The scale of a feature is widened for the correlation between rows, up to `most_inflation`.
    """

    most_inflation: float = math.inf
    age: int = 0
    rows: np.ndarray = field(default_factory=lambda: np.zeros((RING, FEATURES)))
    table: np.ndarray = field(default_factory=lambda: np.zeros((_ROWS, FEATURES)))

    def advance(self, features: np.ndarray) -> int:
        """Take one row. Return the number of rows since a change, or else 0."""
        self.age += 1
        return _advance(
            self.table, self.rows, features, self.age - 1, LEAST_SCATTER, self.most_inflation
        )

    def dismiss(self) -> None:
        """Start the sums afresh, against the same reference."""
        self.table[_CUSUM:] = 0


@kernel()
def _advance(
    table: np.ndarray,
    history: np.ndarray,
    features: np.ndarray,
    age: int,
    least: np.ndarray,
    most: float,
) -> int:
    duration = 0
    for k in range(len(least)):
        column, value = table[:, k], features[k]
        history[age % RING, k] = value
        if age < LEARNING:
            _learn(column, value)
            continue
        duration = max(duration, _accumulate(column, _deviation(column, value, least[k], most)))
        if age - DELAY >= LEARNING:
            _learn(column, history[(age - DELAY) % RING, k])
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
def _deviation(column: np.ndarray, value: float, least: float, most: float) -> float:
    """Distance from the reference, in a scale widened for a short or slowly wandering one."""
    count = column[_COUNT]
    mean = column[_SUM] / count
    variance = max(column[_SQUARES] / count - mean * mean, 0.0)
    # (1 + r) / (1 - r) for a correlation r between neighbouring rows.
    inflation = min(max(4 * variance * count / (column[_STEPS] + 1e-12) - 1, 1.0), most)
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
