"""The GS chain of many rails: one sample after another, with its rails in the lanes.

Only the random numbers are drawn for `LANES` samples at once, and then transposed.
"""

import math

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.gs.vector.elementary import root_expm1
from gsstream.noise.gs.vector.lanes import TILE, aligned_empty
from gsstream.noise.gs.vector.simd import (
    LANES,
    Memory,
    Variable,
    Vector,
    clip,
    fma,
    lane_numbers,
    lanewise,
    repeat,
    sqrt,
    total,
    transpose,
    when,
)
from gsstream.noise.gs.vector.step import Law, growth_from, predict
from gsstream.noise.gs.vector.variates import direction, draw_variates, logistic
from gsstream.streams import MAX_CHANNELS

# Enough to hide the cost of Python, and few enough to stay in the second-level cache.
_VALUES_IN_A_PIECE = 1 << 16


class WideChain:
    """The stream from `index` on, as rows of float64 rails. It computes nothing ahead."""

    inherited = False

    def __init__(self, law: Law, seed: int, index: int, past: np.ndarray) -> None:
        self.law, self._seed, self._index = law, np.uint64(seed), index
        # A sample fills whole vectors, in which the lanes past its last rail stay 0.
        padded, self._longest = -(-law.width // LANES) * LANES, _VALUES_IN_A_PIECE // law.width
        rows = TILE + LANES, TILE, 1, 2 * LANES, 2 * LANES, 1, 2
        ends = np.cumsum(rows) * padded
        room = aligned_empty(ends[-1])
        room[:] = 0
        self._room = tuple(np.split(room, ends[:-1]))
        # The kernel writes whole vectors of whole groups of samples, so it needs room to spare.
        self._samples, self._end = np.empty((TILE + self._longest + 2 * LANES, law.width)), TILE
        self._samples[:TILE] = np.pad(past, ((TILE - len(past), 0), (0, 0)))
        dof = 2 / float(law.two_over_dof) + np.arange(0, law.width, 2)
        self._two_over_dof = (2 / dof).astype(law.two_over_dof.dtype)

    def take(self, wanted: int, request: int) -> np.ndarray:
        """A view of up to `wanted` next samples."""
        self._samples[:TILE] = self.recent(TILE)
        self._end = TILE + min(wanted, self._longest)
        samples = self._samples[: self._end]
        _run(samples, self._room, self.law, self._two_over_dof, self._seed, self._index)
        self._index += self._end - TILE
        return samples[TILE:]

    def recent(self, count: int) -> np.ndarray:
        """A copy of the last `count` samples before the next one, at most `TILE`."""
        return self._samples[self._end - count : self._end].copy()


@kernel(_nrt=False)
def _run(
    samples: np.ndarray,
    room: tuple[np.ndarray, ...],
    law: Law,
    two_over_dof: np.ndarray,
    seed: np.uint64,
    index: int,
) -> None:
    """Fill the samples after the first `TILE`."""
    window, errors, predictions, by_rail, by_sample, choices, sums = room
    padded = len(predictions)
    rows = padded // LANES
    for step in range(TILE):
        for rail in range(law.width):
            window[step * padded + rail] = min(max(samples[step, rail], -law.limit), law.limit)
    for position in range(len(errors)):
        errors[position] = 0.0
    for step in range(TILE - law.depth + 1, TILE):
        _summarise(window, step, errors, law, rows, predictions, sums)
    for start in range(TILE, len(samples), LANES):
        _draw(by_rail, by_sample, choices, law, rows, two_over_dof, seed, index + start - TILE)
        for slot in range(LANES):
            spread, energy = 1.0, 0.0
            if law.depth:
                _summarise(window, TILE + slot, errors, law, rows, predictions, sums)
                spread, energy = sums[0] + 1, sums[LANES]
            threshold = (choices[slot] + energy * law.energy_weight) * law.two_over_dof
            # A branch, which the processor guesses, so the next sample need not wait for the log.
            if threshold > (math.log(spread) if law.depth else 0.0):
                scale = math.sqrt(spread) * law.student_scale
                _burst(window, slot, rows, by_sample, scale, predictions, law.limit)
            else:
                _background(window, slot, rows, by_sample, law.gaussian_scale)
        _deliver(window, rows, law, samples, start)


@lanewise
def _draw(
    by_rail: Memory,
    by_sample: Memory,
    choices: Memory,
    law: Law,
    rows: Vector,
    two_over_dof: Memory,
    seed: Vector,
    index: Vector,
) -> None:
    """Draw `LANES` samples: `rows` squares of the Gaussian part, then as many of the Student part.

    Given the pairs of rails before it, a pair is Student again, with a scale that they made grow.
    """
    precision, pairs, padded = two_over_dof.dtype, (law.width + 1) >> 1, rows * LANES
    indices, growth = index + lane_numbers(index), Variable(law.limit.like(1))
    variates = draw_variates(
        seed, lambda pair: (indices, pair.view(np.uint64)), pairs, MAX_CHANNELS, precision
    )
    choice = logistic(variates.choice[index.like(0)], precision)
    choices[0] = choice.astype(np.float64) - law.log_odds_at_zero
    with repeat(pairs) as pair:
        exponential = variates.exponential[pair]
        radius = root_expm1(exponential * two_over_dof.item(pair))
        for rail in range(2):
            along = direction(variates.angle[pair], rail, precision)
            by_rail[pair * 2 + rail] = (sqrt(exponential) * along).astype(np.float64)
            by_rail[padded + pair * 2 + rail] = growth.now * radius.value * along.astype(np.float64)
        growth.now *= growth_from(radius).value
    with when(pairs * 2 > law.width):
        by_rail[law.width] = by_rail[padded + law.width] = law.limit.like(0)
    with repeat(rows * 2) as square:
        for k, column in enumerate(transpose([by_rail[square * LANES + k] for k in range(LANES)])):
            by_sample[square * LANES + k] = column


@lanewise
def _summarise(
    window: Memory,
    step: Vector,
    errors: Memory,
    law: Law,
    rows: Vector,
    predictions: Memory,
    sums: Memory,
) -> None:
    q, energy = Variable(law.limit.like(0)), Variable(law.limit.like(0))
    with repeat(rows) as row:
        predictions[row] = predict(window, step, errors, law, row, rows, q, energy)
    sums[0], sums[1] = total(q.now), total(energy.now)


@lanewise
def _burst(
    window: Memory,
    slot: Vector,
    rows: Vector,
    draws: Memory,
    scale: Vector,
    predictions: Memory,
    limit: Vector,
) -> None:
    with repeat(rows) as row:
        sample = fma(scale, draws[(rows + row) * LANES + slot], predictions[row])
        window[(TILE + slot) * rows + row] = clip(sample, limit)


@lanewise
def _background(window: Memory, slot: Vector, rows: Vector, draws: Memory, scale: Vector) -> None:
    with repeat(rows) as row:
        window[(TILE + slot) * rows + row] = scale * draws[row * LANES + slot]


@lanewise
def _deliver(window: Memory, rows: Vector, law: Law, samples: Memory, start: Vector) -> None:
    """Store the new samples, each over the padding of the one before, and keep their past."""
    with repeat(rows.like(LANES)) as slot, repeat(rows) as row:
        samples.after((start + slot) * law.width)[row] = window[(TILE + slot) * rows + row]
    with repeat(law.depth * rows) as count:
        row = (TILE - law.depth) * rows + count
        window[row] = window[row + LANES * rows]
