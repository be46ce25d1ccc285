"""The change alarm: one test on single blocks, which is quick, and one on long means of them.

Real noise wanders: its bursts come in trains, and its level follows the mains. The quick test would
take that for a change, so on such noise it is believed only when the change is gross.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from gsstream.measure.changes.cusum import RING, Cusum
from gsstream.measure.changes.features import BLOCK, FEATURES, GAUSSIAN_REACH, describe
from gsstream.measure.changes.wander import Past

RegimeTest = Callable[[np.ndarray, np.ndarray], bool]

MAX_ALARMS = 100  # The latest are kept, so that memory is bounded.

_SIDE = 8  # blocks that stand for each side of a change; fewer than pass before an alarm
_SLOW_BLOCKS = 16  # in a row of the slow test: the longest time constant of a twin's gain
# Such rows are then nearly independent, and a wider scale would only hide changes.
_SLOW_INFLATION = 1.5
_BATCH = 16  # blocks described at a time, which stay in the processor's cache


class ChangeDetector:
    """Raises one alarm for each lasting change of level, tail or spectrum, in constant memory.

    Parameters
    ----------
    are_regimes : callable, optional
        Some steady noise alternates between long spells of background and of burst. After an
        alarm, `are_regimes(quiet, loud)` is given samples from both sides of it. If it returns
        True, further spells of that background raise no alarm.

    Attributes
    ----------
    alarms : list of int
        The sample indices at which the latest alarms were raised.
    alarm_count : int
        The number of all alarms.
    """

    def __init__(self, are_regimes: RegimeTest | None = None) -> None:
        self._are_regimes = are_regimes
        self.alarms: list[int] = []
        self.alarm_count = 0
        self._index = 0
        self._filled = 0  # samples that wait in the ring for their block to fill
        self._blocks = np.zeros((RING, BLOCK))
        self._quick, self._slow, self._past = Cusum(), Cusum(_SLOW_INFLATION), Past()
        self._background: np.ndarray | None = None  # features of one that alternates with bursts

    def update(self, samples: np.ndarray) -> None:
        """Take the next finite samples."""
        if samples.dtype.kind == "c" and self._blocks.dtype.kind != "c":
            self._blocks = self._blocks.astype(np.complex128)
        while len(samples):
            count = _BATCH * BLOCK - self._filled
            joined, samples = np.asarray(samples[:count], self._blocks.dtype), samples[count:]
            if self._filled:
                joined = np.concatenate((self._next_block[: self._filled], joined))
            self._index -= self._filled
            self._filled = len(joined) % BLOCK
            blocks = joined[: len(joined) - self._filled].reshape(-1, BLOCK)
            for block, features in zip(
                blocks, describe(blocks) if len(blocks) else (), strict=True
            ):
                self._next_block[:] = block
                self._index += BLOCK
                self._judge(features)
            self._next_block[: self._filled] = joined[blocks.size :]
            self._index += self._filled

    def gap(self, lost: int) -> None:
        """Advance the sample index by `lost`."""
        self._index += lost

    @property
    def _next_block(self) -> np.ndarray:
        return self._blocks[self._quick.age % RING]

    def _judge(self, features: np.ndarray) -> None:
        background = self._background
        if background is not None and (np.abs(features - background) < GAUSSIAN_REACH).all():
            return
        if duration := self._advance(features):
            self.alarms = [*self.alarms[1 - MAX_ALARMS :], self._index - 1]
            self.alarm_count += 1
            self._restart(duration)

    def _advance(self, features: np.ndarray) -> int:
        """Give one block to both tests. Return the blocks since a change, or else 0."""
        self._past.add(features)
        if duration := self._quick.advance(features):
            if not self._past.wanders(duration) or self._past.has_left_its_range():
                return duration
            self._quick.dismiss()
        if self._past.count % _SLOW_BLOCKS:
            return 0
        return _SLOW_BLOCKS * self._slow.advance(self._past.latest(_SLOW_BLOCKS).mean(axis=0))

    def _restart(self, duration: int) -> None:
        """Learn afresh from the latest blocks, after a change `duration` blocks ago."""
        features = self._quick.rows
        after = np.arange(self._quick.age - _SIDE, self._quick.age) % RING
        before = (after - min(duration + 1, RING - _SIDE)) % RING
        seed, self._background = after, None
        for quiet, loud in ((before, after), (after, before)):
            if self._are_regimes and self._are_regimes(
                self._blocks[quiet].ravel(), self._blocks[loud].ravel()
            ):
                seed, self._background = loud, features[quiet].mean(axis=0)
        self._learn_afresh(self._blocks[seed], features[seed])

    def _learn_afresh(self, blocks: np.ndarray, features: np.ndarray) -> None:
        self._blocks[: len(blocks)] = blocks
        self._quick, self._slow, self._past = Cusum(), Cusum(_SLOW_INFLATION), Past()
        for row in features:
            self._advance(row)

    def get_state(self) -> dict[str, Any]:
        """Everything that `set_state` needs to continue exactly from here."""
        return {
            "alarms": list(self.alarms),
            "counters": [self.alarm_count, self._index, self._filled, self._quick.age],
            "blocks": self._blocks.copy(),
            "background": self._background,
            "tests": [dataclasses.asdict(test) for test in (self._quick, self._slow)],
            "past": dataclasses.asdict(self._past),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from a result of `get_state`."""
        self.alarms = list(state["alarms"])
        self.alarm_count, self._index, self._filled, age = state["counters"]
        self._blocks = np.array(state["blocks"]).reshape(RING, BLOCK)
        self._background = state["background"]
        if "tests" in state:
            self._quick, self._slow = (Cusum(**test) for test in copy.deepcopy(state["tests"]))
            self._past = Past(**copy.deepcopy(state["past"]))
            return
        # Release 0.1.0 watched fewer features, so all are learnt again from the blocks it held.
        waiting = self._blocks[age % RING].copy()
        held = self._blocks[np.arange(max(age + 1 - RING, 0), age) % RING]
        self._learn_afresh(held, describe(held) if age else np.empty((0, FEATURES)))
        self._next_block[:] = waiting
        if self._background is not None:
            self._background = np.pad(self._background, (0, FEATURES - len(self._background)))
