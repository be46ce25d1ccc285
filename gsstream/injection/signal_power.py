"""The power of a signal over its active part, measured as it passes."""

from typing import Any

import numpy as np

from gsstream.jit import kernel

FRAME = 32  # samples judged active or idle together
IDLE_ZEROS = 16  # a run of this many zeros is idle time, not signal
GATE = 0.01  # frames 20 dB below those that carry the energy are idle too
JUMP = 30.0  # a frame this many times the reading renews it at once

_BINS_PER_OCTAVE, _OCTAVES = 2, 512
_MOST_FRAMES_BETWEEN_READINGS = 4096
_ENERGY, _LENGTH, _ZEROS, _FRAMES, _NEXT_READING, _POWER = range(6)


class PowerMeter:
    """Mean |x|² of the active samples so far. Readings do not depend on how samples are cut.

    The reading is renewed at fixed counts of frames, often at first, and at once when the signal
    jumps. It is a mean over all the past, so a quiet message or a fade does not move the noise.
    """

    def __init__(self) -> None:
        self._running = np.zeros(6)
        self._histogram = np.zeros((2, _BINS_PER_OCTAVE * _OCTAVES))  # energy and length by power

    @property
    def power(self) -> float | None:
        """None until some signal has been seen."""
        return float(self._running[_POWER]) or None

    def advance(self, samples: np.ndarray) -> int:
        """Take samples up to the next renewal of the reading, and return how many."""
        values = np.ascontiguousarray(samples).view(samples.real.dtype)
        values.flags.writeable = False  # One compiled version then serves every caller.
        return _scan(values, 2 if samples.dtype.kind == "c" else 1, self._running, self._histogram)

    def conclude(self) -> None:
        """Renew the reading with everything taken so far."""
        if self._running[_LENGTH]:
            _close_frame(self._running, self._histogram)
        if self._running[_FRAMES]:
            self._running[_POWER] = _gated_mean(self._histogram)

    def get_state(self) -> dict[str, Any]:
        return {"running": self._running.copy(), "histogram": self._histogram.copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        self._running[:], self._histogram[:] = state["running"], state["histogram"]


@kernel()
def _scan(values: np.ndarray, rails: int, running: np.ndarray, histogram: np.ndarray) -> int:
    energy, length, zeros = running[_ENERGY], int(running[_LENGTH]), int(running[_ZEROS])
    frame = FRAME if running[_FRAMES] else 1  # The very first sample already gives a reading.
    count = len(values) // rails
    for i in range(count):
        power = np.float64(values[i * rails]) ** 2
        if rails == 2:
            power += np.float64(values[2 * i + 1]) ** 2
        if not 0 < power < np.inf:
            zeros += 1
            continue
        length += 1 + (zeros if zeros < IDLE_ZEROS else 0)
        energy, zeros = energy + power, 0
        if length >= frame:
            running[_ENERGY], running[_LENGTH], running[_ZEROS] = energy, length, 0
            jumped = energy > JUMP * length * running[_POWER]
            _close_frame(running, histogram)
            energy, length = 0.0, 0
            if jumped or running[_FRAMES] >= running[_NEXT_READING]:
                wait = min(running[_FRAMES] // 4, _MOST_FRAMES_BETWEEN_READINGS)
                running[_NEXT_READING] = running[_FRAMES] + wait
                running[_POWER] = _gated_mean(histogram)
                return i + 1
    running[_ENERGY], running[_LENGTH], running[_ZEROS] = energy, length, zeros
    return count


@kernel(inline="always")
def _close_frame(running: np.ndarray, histogram: np.ndarray) -> None:
    octave = np.log2(running[_ENERGY] / running[_LENGTH]) + _OCTAVES / 2
    place = int(min(max(octave * _BINS_PER_OCTAVE, 0), histogram.shape[1] - 1))
    histogram[0, place] += running[_ENERGY]
    histogram[1, place] += running[_LENGTH]
    running[_ENERGY] = running[_LENGTH] = 0
    running[_FRAMES] += 1


@kernel()
def _gated_mean(histogram: np.ndarray) -> float:
    """The mean over the bins that pass the gate, which hangs from the median of the energy."""
    total = 0.0
    for place in range(histogram.shape[1]):
        total += histogram[0, place]
    energy = length = floor = 0.0
    for place in range(histogram.shape[1] - 1, -1, -1):
        if histogram[1, place]:
            power = histogram[0, place] / histogram[1, place]
            if power < floor:
                break
            if 2 * energy < total:
                floor = GATE * power
            energy += histogram[0, place]
            length += histogram[1, place]
    return energy / length
