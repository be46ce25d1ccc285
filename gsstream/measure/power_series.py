"""The recent power of a stream, in cells of several lengths, for the period finder."""

import math
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Self

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.cycles import FEWEST_CYCLES, SLOWEST_HERTZ, Cycles, Series, find_cycles
from gsstream.measure.samples import segments
from gsstream.measure.tones import find_tones

_CELLS = 2**15  # 3 to 5 s for the mains; the search through them takes a few milliseconds
_CELL_RATE = 6000  # cells a second at least, which gives 30 points to a cycle of 100 Hz
_SHORTEST_SECONDS = 1.0  # are searched however short the half-life: enough for a depth of 3 dB
# Hum swings the power too, but is no cycle of the noise. Two poles here take 40 dB off it.
_HIGH_PASS_HERTZ = 500

# From the cells of one rung of a ladder to those of the next. A rung shows periods over a range of
# 800 to 1, so neighbours overlap widely.
_RUNG_RATIO = 64
_SLOWEST_SECONDS = FEWEST_CYCLES / SLOWEST_HERTZ
_MOST_RUNGS = 5  # They span that time at 10¹² samples a second.
_FEWEST_FOR_TONES = 4096  # samples; fewer give too coarse a spectrum


@dataclass
class PowerLadder:
    """Rings of the latest samples, and of their mean powers in ever longer cells.

    Cells have triangular weights and overlap by half. With plain means, pulses that come about
    once in a cell would alias into a deep, slow period.
    """

    latest: np.ndarray
    rungs: np.ndarray
    # For each rung, the weighted power and the weight of the open cell, and then those of the next
    sums: np.ndarray
    count: int = 0  # samples so far, lost ones included

    @classmethod
    def empty(cls, is_complex: bool, rate: float, length: int = _CELLS) -> Self:
        """`length`, that of each ring, is a power of two."""
        rungs = math.ceil(math.log(max(_SLOWEST_SECONDS * rate / length, 2), _RUNG_RATIO))
        rungs = min(rungs, _MOST_RUNGS)
        latest = np.zeros(length, np.complex64 if is_complex else np.float32)
        return cls(latest, np.zeros((rungs, length), np.float32), np.zeros((rungs, 4)))

    def update(self, samples: np.ndarray) -> None:
        _climb(samples, self.latest, self.rungs, self.sums, self.count)
        self.count += len(samples)

    def skip(self, lost: int) -> None:
        length = len(self.latest)
        for number, ring in enumerate((self.latest, *self.rungs)):
            first, last = (n // _RUNG_RATIO**number for n in (self.count, self.count + lost))
            ring[(first + np.arange(min(last - first, length))) % length] = np.nan
            if number and last > first:
                self.sums[number - 1] = 0
        self.count += lost

    def cycles(self, for_mains: Series, rate: float, samples: float = math.inf) -> Cycles:
        """Those in the last `samples`, or as many more as the slowest period needs."""
        ladder = []
        for number, ring in enumerate((self.latest, *self.rungs)):
            step, is_slowest = _RUNG_RATIO**number, number == len(self.rungs)
            wanted = max(samples, (_SLOWEST_SECONDS if is_slowest else _SHORTEST_SECONDS) * rate)
            end = self.count // step
            count = int(min(wanted / step, len(ring), end))
            cells = np.roll(ring, -end)[len(ring) - count :]
            if not number:
                tones, cells = cache(partial(_tone_shares, cells)), np.abs(cells).astype(float) ** 2
            ladder.append(Series(cells.astype(float), (end - count) * step, step))
        return find_cycles(ladder, for_mains, rate, tones)


def _tone_shares(x: np.ndarray) -> np.ndarray:
    """The share of the power in each narrow line, steady or not."""
    x = x[-_CELLS:].astype(np.result_type(x, float))
    if np.isfinite(x).sum() < _FEWEST_FOR_TONES or not len(segments(x, 8)):
        return np.zeros(0)
    amplitudes = find_tones(x, steadiness=0, with_drift=True).amplitudes
    return amplitudes**2 / (1 + np.isrealobj(x)) / (np.nanmean(np.abs(x) ** 2) or 1)


@dataclass
class PowerSeries:
    """A ring of the mean powers of cells that suit the mains, and a ladder for other periods."""

    cells: np.ndarray = field(default_factory=lambda: np.full(_CELLS, np.nan))
    position: int = 0  # samples so far, lost ones included
    energy: float = 0.0  # of the cell that is being filled
    lows: np.ndarray = field(default_factory=lambda: np.zeros(2, complex))  # the filter's state
    ladder: PowerLadder | None = None  # from the first sample on

    def update(self, samples: np.ndarray, rate: float, hum: bool) -> None:
        """Take the next samples. With `hum`, they may hold some, which is filtered out."""
        step = -math.expm1(-2 * math.pi * _HIGH_PASS_HERTZ / rate) if hum else 0.0
        lows = self.lows if samples.dtype.kind == "c" else self.lows.view(float)
        self.ladder = self.ladder or PowerLadder.empty(np.iscomplexobj(samples), rate)
        passed = np.empty_like(samples)
        self.energy = _fill(
            samples, passed, step, lows, self.cells, _cell(rate), self.position, self.energy
        )
        self.ladder.update(passed)
        self.position += len(samples)

    def skip(self, lost: int, rate: float) -> None:
        """Leave room for lost samples, so that the cycle keeps its phase."""
        first, last = self.position // _cell(rate), (self.position + lost) // _cell(rate)
        self.cells[(first + np.arange(min(last - first, _CELLS))) % _CELLS] = np.nan
        self.position = (self.position + lost) % (_cell(rate) * _CELLS)
        self.energy = math.nan
        if self.ladder:
            self.ladder.skip(lost)

    def cycles(self, rate: float, samples: float) -> Cycles:
        """Those in about the last `samples`."""
        cell, ladder = _cell(rate), self.ladder or PowerLadder.empty(False, rate)
        count = int(min(max(samples, _SHORTEST_SECONDS * rate) / cell, _CELLS))
        recent = np.roll(self.cells, -(self.position // cell))[_CELLS - count :]
        recent = recent[np.argmax(recent >= 0) :] if count else recent
        start = ladder.count - self.position % cell - len(recent) * cell + (cell - 1) / 2
        return ladder.cycles(Series(recent, start, cell), rate, samples)


def _cell(rate: float) -> int:
    return int(min(max(rate / _CELL_RATE, 1), 2**32))


@kernel(fastmath={"contract"})
def _fill(
    samples: np.ndarray,
    passed: np.ndarray,
    step: float,
    lows: np.ndarray,
    cells: np.ndarray,
    cell: int,
    position: int,
    energy: float,
) -> float:
    first, second = lows[0], lows[1]
    place, left = position // cell, cell - position % cell
    keep, mean = 1 - step, 1 / cell
    for i in range(len(samples)):
        value = samples[i]
        if value == value:
            once = value - first
            first = keep * first + step * value
            value = once - second
            second = keep * second + step * once
        passed[i] = value
        energy += value.real * value.real + value.imag * value.imag
        left -= 1
        if not left:
            cells[np.uint64(place & (_CELLS - 1))] = energy * mean
            place, left, energy = place + 1, cell, 0.0
    # After silence the state would linger as a subnormal number, which is slow.
    lows[0], lows[1] = first * (abs(first) > 1e-100), second * (abs(second) > 1e-100)
    return energy


@kernel(fastmath={"contract", "reassoc"})
def _climb(
    samples: np.ndarray, latest: np.ndarray, rungs: np.ndarray, sums: np.ndarray, count: int
) -> None:
    mask, done = len(latest) - 1, 0
    for i in range(max(len(samples) - len(latest), 0), len(samples)):
        latest[np.uint64((count + i) & mask)] = samples[i]
    while done < len(samples):
        place = (count + done) % _RUNG_RATIO
        cell = samples[done : done + _RUNG_RATIO - place]
        energy = weight = later_energy = later_weight = 0.0
        for i in range(len(cell)):
            power: float = np.float64(cell[i].real) ** 2 + np.float64(cell[i].imag) ** 2
            known, power = (1.0, power) if power == power else (0.0, 0.0)
            energy, weight = energy + power, weight + known
            later_energy += power * (place + i)
            later_weight += known * (place + i)
        done += len(cell)
        number = count + done  # of the finished cells, in the rung below
        for rung in range(len(rungs)):
            own = sums[rung]
            own[0] += energy - later_energy / _RUNG_RATIO
            own[1] += weight - later_weight / _RUNG_RATIO
            own[2] += later_energy / _RUNG_RATIO
            own[3] += later_weight / _RUNG_RATIO
            if number % _RUNG_RATIO:
                break
            number //= _RUNG_RATIO
            is_known = own[1] > _RUNG_RATIO / 4
            energy, weight = (own[0] / own[1], 1.0) if is_known else (0.0, 0.0)
            rungs[rung, (number - 1) & mask] = min(energy, 1e38) if is_known else np.nan
            own[0], own[1], own[2], own[3] = own[2], own[3], 0.0, 0.0
            later_energy = energy * ((number - 1) % _RUNG_RATIO)
            later_weight = weight * ((number - 1) % _RUNG_RATIO)
