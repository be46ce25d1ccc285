"""Keeps an output's queue at its length, although the input has another clock."""

import numpy as np

_SMOOTHING_SECONDS = 2.0  # Over this, the jitter of two devices' periods averages out.
_TOLERANCE = 0.1  # of the target, within which no sample is touched
_SETTLING_SECONDS = 8.0  # Four times the smoothing, so that the queue does not overshoot.
_MOST_SLIP = 0.005  # of the samples; crystals differ by a fiftieth of that
_BACKLOG = 1.5  # times the target. A longer queue follows a stall, and is cut in one piece.


class DriftCompensator:
    """Drops or repeats single samples, to hold the mean length of a queue at `target` samples."""

    def __init__(self, target: int, rate: float) -> None:
        self.dropped = self.repeated = 0
        self._target, self._rate = target, rate
        self.restart()

    def restart(self) -> None:
        self._excess = self._owed = 0.0
        self._is_cutting = False

    def adjusted(self, samples: np.ndarray, queued: int) -> np.ndarray:
        """What to add to a queue that holds `queued` samples, in place of `samples`."""
        count, seconds = len(samples), len(samples) / self._rate
        if queued > _BACKLOG * self._target:
            self.restart()
            self._is_cutting = True
        self._is_cutting &= queued > max(self._target - count, self._target / 2)
        if self._is_cutting:
            self.dropped += count
            return samples[:0]
        weight = min(seconds / _SMOOTHING_SECONDS, 1)
        self._excess += weight * (queued + count - self._target - self._excess)
        beyond = max(abs(self._excess) - _TOLERANCE * self._target, 0)
        wanted = min(beyond * seconds / _SETTLING_SECONDS, _MOST_SLIP * count)
        self._owed += wanted if self._excess > 0 else -wanted
        if not (slips := int(self._owed)):
            return samples
        self._owed -= slips
        places = (2 * np.arange(abs(slips)) + 1) * count // (2 * abs(slips))
        if slips > 0:
            self.dropped += slips
            return np.delete(samples, places, axis=0)
        self.repeated -= slips
        return np.insert(samples, places, samples[places], axis=0)
