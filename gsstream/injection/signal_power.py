"""The power of a signal over its active part, measured as it passes."""

from typing import Any

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.saturation import rails_of
from gsstream.streams import channels_of

FRAME = 32  # samples judged active or idle together
IDLE_ZEROS = 16  # a run of this many zeros is idle time, not signal
GATE = 0.01  # frames 20 dB below those that carry the energy are idle too
JUMP = 30.0  # a frame this many times the reading is a spike, or the start of a louder signal
SPIKE_FRAMES = 2  # a jump that ends within this many frames is a spike; one can straddle two

# So many faint samples at the ends of a frame show the edge of a pulse, and not a zero crossing.
_FEWEST_AT_EDGES = 8
# Without pulses, such samples are rare, and the reading is the plain mean until they raise it so.
_PULSED_RISE = 1.05
_FEWEST_IDLE = 128  # before a live reading counts them; the start of any signal has a few
# Spikes that keep coming are a pulsed signal: at least this many, in this share of the frames.
_FEWEST_PULSES, _PULSED_SHARE = 8, 0.01
_BRIEF = 1024  # samples; a loud stretch that is shorter may well be a fault, not a transmission
# The first two frames have no reading to be judged by. They are once three more have outvoted them.
_OPENING_FRAMES = 5
_BINS = 1024  # for powers from 2⁻²⁵⁶ to 2²⁵⁶
_BATCH = 1024  # samples whose powers are worked out together, in the fastest cache
_MOST_FRAMES_BETWEEN_READINGS = 4096
# The places in the meter's `running` array. The energy, length and idle samples of each held
# frame follow them, and then the powers of the open frame.
_ENERGY, _LENGTH, _ZEROS, _FRAMES, _NEXT_READING, _POWER, _SPIKES, _HELD, _HELD_FRAMES = range(9)
_HELD_IDLE = _HELD_FRAMES + 2 * SPIKE_FRAMES
_OPEN_FRAME = _HELD_IDLE + SPIKE_FRAMES


class PowerMeter:
    """Mean |x|² of the active samples so far. Readings do not depend on how samples are cut.

    The reading is renewed at fixed counts of frames, often at first, and soon after the signal
    jumps. It is a mean over all the past, so a quiet message or a fade does not move the noise.
    Isolated spikes are left out, since one corrupt sample can outweigh hours of signal. With
    several channels it is the mean over them.
    """

    def __init__(self) -> None:
        self._running = np.zeros(_OPEN_FRAME + FRAME + IDLE_ZEROS)
        self._histogram = np.zeros((3, _BINS))  # energy, length and idle samples by power

    @property
    def power(self) -> float | None:
        """None until some signal has been seen."""
        return float(self._running[_POWER]) or None

    @property
    def spikes(self) -> int:
        """How many spikes were left out."""
        return int(self._running[_SPIKES])

    @property
    def brief_peak(self) -> int:
        """How many samples the reading rests on, if they are suspiciously few; otherwise 0."""
        lengths = self._histogram[1]
        loud = lengths[_bin_of(GATE * self._running[_POWER]) :].sum()
        return int(loud) if loud < _BRIEF and loud < _PULSED_SHARE * lengths.sum() else 0

    def advance(self, samples: np.ndarray) -> int:
        """Take contiguous samples up to the next renewal of the reading, and return how many."""
        values = rails_of(samples)
        values.flags.writeable = False  # One compiled version then serves every caller.
        width, weight = len(values) // len(samples), 1 / channels_of(samples)
        return _scan(values, width, weight, self._running, self._histogram)

    def conclude(self) -> None:
        """Renew the reading with everything taken so far."""
        running = self._running
        if length := running[_LENGTH]:
            idle = _idle_samples(running, _OPEN_FRAME, int(length))
            _close_frame(running[_ENERGY], length, idle, running, self._histogram)
            running[_ENERGY] = running[_LENGTH] = 0
        running[_SPIKES] += running[_HELD] > 0
        running[_HELD] = 0
        if running[_FRAMES]:
            running[_POWER] = _reading(self._histogram, 0.0)

    def get_state(self) -> dict[str, Any]:
        return {"running": self._running.copy(), "histogram": self._histogram.copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        self._running[:] = self._histogram[:] = 0  # Earlier releases stored only the first places.
        self._running[: len(state["running"])] = state["running"]
        self._histogram[: len(state["histogram"])] = state["histogram"]


@kernel()
def _scan(
    values: np.ndarray, width: int, weight: float, running: np.ndarray, histogram: np.ndarray
) -> int:
    energy, length, zeros = running[_ENERGY], int(running[_LENGTH]), int(running[_ZEROS])
    frame = FRAME if running[_FRAMES] else 1  # The very first sample already gives a reading.
    count, done, renewed = len(values) // width, 0, False
    powers = np.empty(min(count, _BATCH))
    while done < count and not renewed:
        size, i = min(count - done, _BATCH), 0
        _fill_powers(values[done * width : (done + size) * width], width, weight, powers)
        while i < size and not renewed:
            # A whole frame at once, summed in the same order, so that cuts change nothing.
            whole, peak, idle = np.nan, 0.0, 0.0
            if length == 0 and zeros == 0 and frame == FRAME and i + FRAME <= size:
                whole = 0.0
                for j in range(FRAME):
                    power = powers[np.uint64(i + j)]
                    whole += power
                    peak = power if power > peak else peak
            if whole > 0:
                if _may_hold_idle(powers, i, GATE * peak):
                    idle = _idle_samples(powers, i, FRAME)
                energy, length, i = whole, FRAME, i + FRAME
            elif powers[i] > 0:
                for _ in range(zeros if zeros < IDLE_ZEROS else 0):
                    running[_OPEN_FRAME + length], length = 0.0, length + 1
                running[_OPEN_FRAME + length], length = powers[i], length + 1
                energy, zeros, i = energy + powers[i], 0, i + 1
                if length >= frame:
                    idle = _idle_samples(running, _OPEN_FRAME, length)
            else:
                zeros, i = zeros + 1, i + 1
            if length >= frame:
                is_routine = _OPENING_FRAMES <= running[_FRAMES] < running[_NEXT_READING] - 1
                if is_routine and not running[_HELD] and energy <= JUMP * length * running[_POWER]:
                    place = _bin_of(energy / length)  # `_close_frame`, less the cost of a call
                    histogram[0, place] += energy
                    histogram[1, place] += length
                    histogram[2, place] += idle
                    running[_FRAMES] += 1
                else:
                    renewed = _close_frame(energy, float(length), idle, running, histogram)
                energy, length = 0.0, 0
        done += i
    running[_ENERGY], running[_LENGTH], running[_ZEROS] = energy, length, zeros
    return done


@kernel()
def _idle_samples(powers: np.ndarray, start: int, length: int) -> float:
    """How many samples of a frame lie beside or between pulses, on a floor below the gate."""
    peak, end = 0.0, start + length
    for i in range(start, end):
        peak = max(peak, powers[i])
    gate = GATE * peak
    first, total = start, powers[start]
    while first < end - 1 and total < gate * (first - start + 1):
        first += 1
        total += powers[first]
    last, total = end - 1, powers[end - 1]
    while last > first and total < gate * (end - last):
        last -= 1
        total += powers[last]
    at_edges, between, run = length - (last - first + 1), 0, 0
    for i in range(first, last + 1):
        if powers[i] < gate:
            run += 1
        else:
            between, run = between + (run if run >= IDLE_ZEROS else 0), 0
    return float(at_edges + between) if between or at_edges >= _FEWEST_AT_EDGES else 0.0


@kernel(inline="always")
def _may_hold_idle(powers: np.ndarray, start: int, gate: float) -> bool:
    """A quick test that a whole frame passes if `_idle_samples` would find any."""
    half, middle = _FEWEST_AT_EDGES // 2, start + FRAME // 2
    head = tail = 0.0
    for j in range(half):
        head += powers[np.uint64(start + j)]
        tail += powers[np.uint64(start + FRAME - 1 - j)]
    return min(head, tail) < half * gate or max(powers[middle - 1], powers[middle]) < gate


@kernel()
def _fill_powers(values: np.ndarray, width: int, weight: float, powers: np.ndarray) -> None:
    """The power of each row of `width` rails, or NaN if it is 0 or not finite."""
    count = len(values) // width
    if width == 1:  # With the width known, these loops run on vectors.
        for i in range(count):
            powers[i] = _usable(np.float64(values[i]) ** 2, weight)
    elif width == 2:
        for i in range(count):
            power = np.float64(values[2 * i]) ** 2 + np.float64(values[2 * i + 1]) ** 2
            powers[i] = _usable(power, weight)
    else:
        for i in range(count):
            total = 0.0
            for rail in range(width):
                total += np.float64(values[np.uint64(i * width + rail)]) ** 2
            powers[i] = _usable(total, weight)


@kernel(inline="always")
def _usable(power: float, weight: float) -> float:
    return weight * power if (power > 0) & (power < np.inf) else np.nan


@kernel()
def _close_frame(
    energy: float, length: float, idle: float, running: np.ndarray, histogram: np.ndarray
) -> bool:
    """Count a frame, or hold it back until it is known to be no spike. True at a new reading."""
    held, jumped = int(running[_HELD]), energy > JUMP * length * running[_POWER]
    pulsed = running[_SPIKES] >= max(_FEWEST_PULSES, _PULSED_SHARE * running[_FRAMES])
    if jumped and held < SPIKE_FRAMES and running[_FRAMES] > 1 and not pulsed:
        running[_HELD_FRAMES + 2 * held], running[_HELD_FRAMES + 2 * held + 1] = energy, length
        running[_HELD_IDLE + held] = idle
        running[_HELD] += 1
        return False
    if jumped:
        for number in range(held):
            place, its_idle = _HELD_FRAMES + 2 * number, running[_HELD_IDLE + number]
            _count_frame(running[place], running[place + 1], its_idle, running, histogram)
    elif held:
        running[_SPIKES] += 1
    running[_HELD] = 0
    _count_frame(energy, length, idle, running, histogram)
    if running[_FRAMES] == _OPENING_FRAMES and not jumped:
        running[_SPIKES] += _drop_opening_spike(histogram)
    if not jumped and running[_FRAMES] < running[_NEXT_READING]:
        return False
    wait = min(running[_FRAMES] // 4, _MOST_FRAMES_BETWEEN_READINGS)
    running[_NEXT_READING] = running[_FRAMES] + wait
    running[_POWER] = _reading(histogram, float(_FEWEST_IDLE))
    return True


@kernel()
def _bin_of(power: float) -> int:
    """Bins are half an octave wide, so the binary exponent of the square numbers them."""
    exponent = int(np.float64(power * power).view(np.int64) >> 52) - 1023
    return min(max(exponent + _BINS // 2, 0), _BINS - 1)


@kernel()
def _count_frame(
    energy: float, length: float, idle: float, running: np.ndarray, histogram: np.ndarray
) -> None:
    place = _bin_of(energy / length)
    histogram[0, place] += energy
    histogram[1, place] += length
    histogram[2, place] += idle
    running[_FRAMES] += 1


@kernel()
def _drop_opening_spike(histogram: np.ndarray) -> bool:
    """Empty the bins that lie a jump above the median frame. True if there were any."""
    half = 0.0
    for place in range(histogram.shape[1]):
        half += histogram[1, place] / 2
    below = median = 0.0
    dropped = False
    for place in range(histogram.shape[1]):
        energy, length = histogram[0, place], histogram[1, place]
        if length > 0 and below <= half:
            below += length
            median = energy / length
        elif energy > JUMP * length * median:
            histogram[0, place] = histogram[1, place] = histogram[2, place] = 0
            dropped = True
    return dropped


@kernel()
def _reading(histogram: np.ndarray, fewest_idle: float) -> float:
    plain, pulsed, idle = _gated_mean(histogram, 0.0), _gated_mean(histogram, 1.0), 0.0
    for place in range(_bin_of(GATE * plain), histogram.shape[1]):
        idle += histogram[2, place]
    return pulsed if pulsed > _PULSED_RISE * plain and idle >= fewest_idle else plain


@kernel()
def _gated_mean(histogram: np.ndarray, idle_share: float) -> float:
    """The mean over the bins that pass the gate, which hangs from the median of the energy.

    `idle_share` of the idle samples within frames are left out.
    """
    total = 0.0
    for place in range(histogram.shape[1]):
        total += histogram[0, place]
    energy = length = floor = 0.0
    for place in range(histogram.shape[1] - 1, -1, -1):
        active = histogram[1, place] - idle_share * histogram[2, place]
        if active:
            power = histogram[0, place] / active
            if power < floor:
                break
            if 2 * energy < total:
                floor = GATE * power
            energy += histogram[0, place]
            length += active
    return energy / length
