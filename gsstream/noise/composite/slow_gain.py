"""The random part of a slow gain: a sum of first-order Gaussian processes, on a coarse grid."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.engine import restored_array
from gsstream.noise.intrinsics import multiply_add
from gsstream.noise.normals import fill_normal, next_normal, seeded_state

# Each process holds its value for at most half of its time constant. Holding, unlike
# interpolating, leaves the law of each value exact.
_STEPS_IN_A_TIME_CONSTANT = 2
# Longer steps would save nothing.
LONGEST_SHIFT = 6
# The processes are summed in pieces that stay in the first-level cache.
_CELLS_IN_CACHE = 2048


def shift_for(samples: float) -> int:
    """The log₂ of the longest step of the grid that is no longer than `samples`."""
    return int(math.log2(min(max(samples, 1), 1 << LONGEST_SHIFT)))


class GaussianProcesses:
    """Independent stationary processes of unit variance, each with random numbers of its own."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._values = np.zeros(0)
        self._generators = np.zeros((0, 4), np.uint64)

    def set_time_constants(self, samples: Sequence[float]) -> None:
        """Each process goes on from its present value."""
        self.shifts = np.array([shift_for(n / _STEPS_IN_A_TIME_CONSTANT) for n in samples], int)
        self._decays = -(2.0**self.shifts) / np.maximum(samples, 1e-3)
        self._values = self._values[: len(samples)]
        self._generators = self._generators[: len(samples)]

    def add(self, levels: np.ndarray, weights: np.ndarray, index: int, shift: int) -> None:
        """Add the weighted processes to cells of 2^shift samples; the first holds `index`."""
        for new in range(len(self._values), len(self.shifts)):
            generator, value = seeded_state(self._seed, new, index), np.empty(1)
            fill_normal(generator, value)
            self._values = np.append(self._values, value)
            self._generators = np.vstack([self._generators, generator])
        processes = self._values, self._generators, self.shifts, self._decays
        _add_processes(levels, weights, index, shift, *processes)

    def add_to_items(self, levels: np.ndarray, weights: np.ndarray, shift: int) -> None:
        """Add them to each row of cells, starting afresh in each."""
        if len(self.shifts):
            generators = np.array([seeded_state(self._seed, n, 0) for n in range(len(self.shifts))])
            _add_to_items(levels, weights, shift, generators, self.shifts, self._decays)

    def get_state(self) -> dict[str, Any]:
        return {"values": self._values.copy(), "generators": self._generators.copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        values = restored_array(state["values"], np.float64, (None,))[: len(self.shifts)]
        self._generators = restored_array(state["generators"], np.uint64, (len(values), 4))
        self._values = values


@kernel()
def _add_processes(
    levels: np.ndarray,
    weights: np.ndarray,
    index: int,
    shift: int,
    values: np.ndarray,
    generators: np.ndarray,
    shifts: np.ndarray,
    decays: np.ndarray,
) -> None:
    room = np.empty((2, _CELLS_IN_CACHE + 4))
    for first in range(0, len(levels), _CELLS_IN_CACHE):
        cells = levels[first : first + _CELLS_IN_CACHE]
        last = ((index >> shift) + len(cells) - 1) << shift
        # From the coarsest grid to the finest, so that a slow process costs next to nothing.
        total = room[LONGEST_SHIFT & 1]
        for i in range((last >> LONGEST_SHIFT) - (index >> LONGEST_SHIFT) + 1):
            total[i] = 0
        for grid in range(LONGEST_SHIFT, shift - 1, -1):
            steps = (last >> grid) - (index >> grid) + 1
            if grid < LONGEST_SHIFT:
                _double(total, (last >> grid + 1) - (index >> grid + 1) + 1, room[grid & 1])
                total = room[grid & 1, index >> grid & 1 :]
            # A step that is already under way keeps its value.
            under_way = 1 if index & ((1 << grid) - 1) else 0
            for j in range(len(values)):
                if shifts[j] == grid:
                    total[0] += under_way * weights[j] * values[j]
                    sums = total[under_way:steps]
                    values[j] = _add_process(sums, weights[j], values[j], generators[j], decays[j])
        for i in range(len(cells)):
            cells[i] += total[i]
        index = last + (1 << shift)


@kernel(_nrt=False)
def _add_process(
    sums: np.ndarray, weight: float, value: float, generator: np.ndarray, decay: float
) -> float:
    """Take a step for each sum, and return the last value."""
    memory, novelty = math.exp(decay), math.sqrt(-math.expm1(2 * decay))
    words = generator[0], generator[1], generator[2], generator[3]
    for i in range(len(sums)):
        normal, words = next_normal(words)
        value = multiply_add(memory, value, novelty * normal)  # Each step waits for the last.
        sums[i] += weight * value
    generator[0], generator[1], generator[2], generator[3] = words
    return value


@kernel()
def _add_to_items(
    levels: np.ndarray,
    weights: np.ndarray,
    shift: int,
    generators: np.ndarray,
    shifts: np.ndarray,
    decays: np.ndarray,
) -> None:
    values = np.empty(len(shifts))
    for row in levels:
        fill_normal(generators[0], values)
        _add_processes(row, weights, 0, shift, values, generators, shifts, decays)


@kernel(inline="always")
def _double(values: np.ndarray, count: int, out: np.ndarray) -> None:
    """Store each of the first `count` values twice. Unlike a general repeat, this vectorises."""
    for i in range(count):
        out[2 * i] = out[2 * i + 1] = values[i]
