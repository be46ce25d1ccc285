"""The change alarm: a two-sided CUSUM on each feature of successive blocks.

Bursts also move the features, so only persistence counts. Each block's evidence is capped, its
scale is learnt from the stream, and the threshold rises above every excursion that has died away.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gsstream.jit import kernel

RegimeTest = Callable[[np.ndarray, np.ndarray], bool]

MAX_ALARMS = 100  # The latest are kept, so that memory is bounded.

_BLOCK = 2048  # samples; longer than nearly all bursts, and short enough for a prompt alarm
_FEATURES = 6  # see `_describe`
# The least scatter taken for each feature, so that a long reference does not make a trifle
# alarming. The first three are in octaves.
_LEAST_SCATTER = np.array([0.04, 0.04, 0.04, 0.02, 0.02, 0.02])
# Blocks of the same white Gaussian noise differ from their mean by less than this.
_GAUSSIAN_REACH = np.array([0.3, 0.25, 1.0, 0.17, 0.17, 0.17])
_DISTANCE = 331  # samples between those that are subtracted; a prime, so that few tones cancel
_MAGNITUDE = 2**63 - 1  # a float's bits without the sign
_FLOOR = (1023 - 200) << 52  # the bits of 2⁻²⁰⁰, which stands in for zero

_LEARNING = 16  # blocks in the first reference, which give its scatter to about 20 %
_DELAY = 24  # blocks that wait before joining it, so that a change is not learnt as normal
_RING = _LEARNING + _DELAY  # blocks held
_SIDE = 8  # blocks that stand for each side of a change; fewer than pass before an alarm
# The CUSUM's allowance, the cap on one block and the threshold, in standard deviations of one
# block's feature. An alarm thus needs 14 blocks at the cap, which no single burst gives.
_SLACK, _CAP, _BAR = 1.0, 2.5, 20.0
# The threshold is also this many times the largest excursion that died away, since bursts in
# trains make longer excursions than independent blocks would.
_RECORD_MARGIN = 3.0

# Rows of the table of statistics, which has a column for each feature.
_COUNT, _SUM, _SQUARES, _STEPS, _LAST, _RECORD = range(6)
_CUSUM, _PEAK, _LENGTH, _ROWS = 6, 8, 10, 12  # two rows each: rise and fall


class ChangeDetector:
    """Raises one alarm for each lasting change of level, tail or memory, in constant memory.

    Some steady noise alternates between long spells of background and of burst. After an alarm,
    `are_regimes(quiet, loud)` is given samples from both sides of it. If it returns True, further
    spells of that background raise no alarm.
    """

    def __init__(self, are_regimes: RegimeTest | None = None) -> None:
        self._are_regimes = are_regimes
        self.alarms: list[int] = []
        self.alarm_count = 0
        self._index = 0
        self._filled = 0
        self._age = 0  # blocks since the reference began
        self._blocks = np.zeros((_RING, _BLOCK))
        self._features = np.zeros((_RING, _FEATURES))
        self._table = np.zeros((_ROWS, _FEATURES))
        self._background: np.ndarray | None = None  # features of one that alternates with bursts

    def update(self, samples: np.ndarray) -> None:
        """Take the next finite samples."""
        if samples.dtype.kind == "c" and self._blocks.dtype.kind != "c":
            self._blocks = self._blocks.astype(np.complex128)
        while len(samples):
            count = min(len(samples), _BLOCK - self._filled)
            self._blocks[self._age % _RING, self._filled : self._filled + count] = samples[:count]
            samples = samples[count:]
            self._index += count
            self._filled = (self._filled + count) % _BLOCK
            if not self._filled:
                self._judge_block()

    def gap(self, lost: int) -> None:
        self._index += lost

    def _judge_block(self) -> None:
        features = self._features[self._age % _RING]
        _describe(self._blocks[self._age % _RING].view(np.float64), features)
        background = self._background
        if background is not None and (np.abs(features - background) < _GAUSSIAN_REACH).all():
            return
        duration = _advance(self._table, self._features, self._age, _LEAST_SCATTER)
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
            _advance(self._table, self._features, age, _LEAST_SCATTER)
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
        self._blocks = np.array(state["blocks"]).reshape(_RING, _BLOCK)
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


@kernel()
def _describe(values: np.ndarray, features: np.ndarray) -> None:
    """Fill `features` from one block, given as float64 with its rails interleaved.

    Feature 0 is the log₂ harmonic mean of the peaks of 4 values: the level between bursts. Features
    1 and 2 are the mean log₂ of the peaks of 32 values and of the block: the tail. Features 3 to 5
    are the correlations of signs at lags 1, 2 and 4: the memory. All are taken of differences
    between distant samples, which keep those traits and have no DC offset.
    """
    size = len(values)
    rails = size // _BLOCK
    shift = _DISTANCE * rails
    differences = np.empty(size)
    _subtract(values[shift:], values, differences)
    _subtract(values[:shift], values[size - shift :], differences[size - shift :])
    # A float's bits rise almost as its logarithm does, and the top one is its sign.
    bits = differences.view(np.int64)
    of_4, of_32 = np.empty(size // 4, np.int64), np.empty(size // 32, np.int64)
    _mean_log_peak(bits, 4, of_4)
    features[0] = _log_harmonic_mean(of_4.view(np.float64))
    features[1] = _mean_log_peak(of_4, 8, of_32)
    features[2] = _mean_log_peak(of_32, len(of_32), of_4)
    for k in range(3):
        features[3 + k] = _sign_correlation(bits[rails << k :], bits)


@kernel()
def _subtract(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(left)):
        out[i] = left[i] - right[i]


@kernel(inline="always")
def _mean_log_peak(bits: np.ndarray, width: int, peaks: np.ndarray) -> float:
    count, total = len(bits) // width, 0
    for i in range(count):
        peak = _FLOOR
        for j in range(width):
            peak = max(peak, bits[np.uint64(i * width + j)] & _MAGNITUDE)
        peaks[i] = peak
        total += peak >> 32
    return total / count / 2**20 - 1023


@kernel(fastmath={"reassoc"})
def _log_harmonic_mean(peaks: np.ndarray) -> float:
    total = 0.0
    for i in range(len(peaks)):
        total += 1 / peaks[i]
    return -math.log2(total / len(peaks))


@kernel()
def _sign_correlation(later: np.ndarray, earlier: np.ndarray) -> float:
    differing = 0
    for i in range(len(later)):
        differing += (later[i] ^ earlier[i]) < 0
    return 1 - 2 * differing / len(later)
