"""The power of the last few seconds, in which a mains cycle is sought."""

import math
from dataclasses import dataclass, field

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.cycles import find_cycle

_CELLS = 2**15  # 3 to 5 s; the search through them takes a few milliseconds
_CELL_RATE = 6000  # cells a second at least, which gives 30 points to a cycle of 100 Hz
_SHORTEST_SECONDS = 1.0  # are searched however short the half-life: enough for a depth of 3 dB
# Hum swings the power too, but is no cycle of the noise. Two poles here take 40 dB off it.
_HIGH_PASS_HERTZ = 500


@dataclass
class PowerSeries:
    """A ring of mean powers, each of one cell of consecutive samples."""

    cells: np.ndarray = field(default_factory=lambda: np.full(_CELLS, np.nan))
    position: int = 0  # samples so far, lost ones included
    energy: float = 0.0  # of the cell that is being filled
    lows: np.ndarray = field(default_factory=lambda: np.zeros(2, complex))  # the filter's state

    def update(self, samples: np.ndarray, offset: complex, rate: float, hum: bool) -> None:
        """Take the next samples. With `hum`, they may hold some, which is filtered out."""
        step = -math.expm1(-2 * math.pi * _HIGH_PASS_HERTZ / rate) if hum else 0.0
        lows = self.lows if samples.dtype.kind == "c" else self.lows.view(float)
        self.energy = _fill(
            samples, offset, step, lows, self.cells, _cell(rate), self.position, self.energy
        )
        self.position += len(samples)

    def skip(self, lost: int, rate: float) -> None:
        """Leave room for lost samples, so that the cycle keeps its phase."""
        first, last = self.position // _cell(rate), (self.position + lost) // _cell(rate)
        self.cells[(first + np.arange(min(last - first, _CELLS))) % _CELLS] = np.nan
        self.position = (self.position + lost) % (_cell(rate) * _CELLS)
        self.energy = math.nan

    def mains(self, rate: float, samples: float) -> tuple[float, float] | None:
        """The frequency and depth in dB of the cycle in the last `samples`, if there is one."""
        cell = _cell(rate)
        count = int(min(max(samples, _SHORTEST_SECONDS * rate) / cell, _CELLS))
        recent = np.roll(self.cells, -(self.position // cell))[_CELLS - count :]
        cycle = find_cycle(recent[np.argmax(recent >= 0) :], rate / cell) if count else None
        if cycle is None:
            return None
        return round(cycle.frequency, 2), round(cycle.depth_db, 2)


def _cell(rate: float) -> int:
    return int(min(max(rate / _CELL_RATE, 1), 2**32))


@kernel(fastmath={"contract"})
def _fill(
    samples: np.ndarray,
    offset: complex,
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
        value = samples[i] - offset
        if value == value:
            once = value - first
            first = keep * first + step * value
            value = once - second
            second = keep * second + step * once
        energy += value.real * value.real + value.imag * value.imag
        left -= 1
        if not left:
            cells[np.uint64(place & (_CELLS - 1))] = energy * mean
            place, left, energy = place + 1, cell, 0.0
    # After silence the state would linger as a subnormal number, which is slow.
    lows[0], lows[1] = first * (abs(first) > 1e-100), second * (abs(second) > 1e-100)
    return energy
