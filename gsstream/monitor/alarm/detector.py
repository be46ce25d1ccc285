"""The change alarm: one test on single blocks, which is quick, and one on long means of them.

Real noise wanders: its bursts come in trains, and its level follows the mains. The quick test would
take that for a change, so on such noise it is believed only when the change is gross.
"""

from dataclasses import dataclass, field

import numpy as np

from gsstream.estimation.gs.regimes import are_background_and_burst
from gsstream.monitor.alarm.cusum import RING, Cusum
from gsstream.monitor.alarm.features import BLOCK, GAUSSIAN_REACH, describe
from gsstream.monitor.alarm.wander import FeatureHistory

MAX_ALARMS = 100  # The latest are kept, so that memory is bounded.

_SIDE = 8  # blocks that stand for each side of a change; fewer than pass before an alarm
_SLOW_BLOCKS = 16  # in a row of the slow test: the longest time constant of a twin's gain
# Such rows are then nearly independent, and a wider scale would only hide changes.
_SLOW_INFLATION = 1.5
_BATCH = 16  # blocks described at a time, which stay in the processor's cache


@dataclass
class ChangeDetector:
    """Raises one alarm for each lasting change of level, tail or spectrum, in constant memory.

    Some steady GS noise alternates between long spells of background and of burst. Once an alarm
    has shown that, further spells of that `background` raise none.
    """

    alarms: list[int] = field(default_factory=list)  # the indices at which the latest were raised
    count: int = 0  # of all alarms
    blocks: np.ndarray = field(default_factory=lambda: np.zeros((RING, BLOCK)))
    filled: int = 0  # samples that wait in that ring for their block to fill
    quick: Cusum = field(default_factory=Cusum)
    slow: Cusum = field(default_factory=lambda: Cusum(_SLOW_INFLATION))
    history: FeatureHistory = field(default_factory=FeatureHistory)
    background: np.ndarray | None = None  # its features

    def update(self, samples: np.ndarray, index: int, step: int = 1) -> bool:
        """Take samples that lie `step` apart from this index on. Return whether an alarm came.

        Samples on either side of a NaN count as neighbours.
        """
        if samples.dtype.kind == "c" and self.blocks.dtype.kind != "c":
            self.blocks = self.blocks.astype(np.complex128)
        usable = np.flatnonzero(samples == samples) if np.isnan(samples.sum()) else None
        rest, before = samples if usable is None else samples[usable], self.count
        taken = -self.filled
        while len(rest):
            room = _BATCH * BLOCK - self.filled
            joined = np.concatenate((self.next_block[: self.filled], rest[:room]))
            rest = rest[room:]
            self.filled = len(joined) % BLOCK
            blocks = joined[: len(joined) - self.filled].reshape(-1, BLOCK)
            for block, row in zip(blocks, describe(blocks) if len(blocks) else (), strict=True):
                self.next_block[:] = block
                taken += BLOCK
                place = taken - 1 if usable is None else int(usable[taken - 1])
                self._judge(row, index + step * place)
            self.next_block[: self.filled] = joined[blocks.size :]
        return self.count > before

    def start_afresh(self) -> None:
        self.filled, self.background = 0, None
        self.learn_afresh(self.blocks[:0], self.quick.rows[:0])

    @property
    def next_block(self) -> np.ndarray:
        return self.blocks[self.quick.age % RING]

    def learn_afresh(self, blocks: np.ndarray, features: np.ndarray) -> None:
        self.blocks[: len(blocks)] = blocks
        self.quick, self.slow, self.history = Cusum(), Cusum(_SLOW_INFLATION), FeatureHistory()
        for row in features:
            self._advance(row)

    def _judge(self, features: np.ndarray, index: int) -> None:
        background = self.background
        if background is not None and (np.abs(features - background) < GAUSSIAN_REACH).all():
            return
        if duration := self._advance(features):
            self.alarms = [*self.alarms[1 - MAX_ALARMS :], index]
            self.count += 1
            self._restart(duration)

    def _advance(self, features: np.ndarray) -> int:
        """Give one block to both tests. Return the blocks since a change, or else 0."""
        self.history.add(features)
        if duration := self.quick.advance(features):
            is_doubtful = self.history.wanders(duration) or self.history.may_be_a_train(duration)
            if not is_doubtful or self.history.has_left_its_range():
                return duration
            self.quick.dismiss()
        if self.history.count % _SLOW_BLOCKS:
            return 0
        return _SLOW_BLOCKS * self.slow.advance(self.history.latest(_SLOW_BLOCKS).mean(axis=0))

    def _restart(self, duration: int) -> None:
        """Learn afresh from the latest blocks, after a change `duration` blocks ago."""
        features = self.quick.rows
        after = np.arange(self.quick.age - _SIDE, self.quick.age) % RING
        before = (after - min(duration + 1, RING - _SIDE)) % RING
        seed, self.background = after, None
        for quiet, loud in ((before, after), (after, before)):
            if are_background_and_burst(self.blocks[quiet].ravel(), self.blocks[loud].ravel()):
                seed, self.background = loud, features[quiet].mean(axis=0)
        self.learn_afresh(self.blocks[seed], features[seed])
