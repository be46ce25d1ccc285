"""The GS chain of more than two rails: one sample after another, with its rails in the lanes.

The more rails, the longer the chain remembers, so stretches that start from a guess would seldom
meet. Only the random numbers are drawn for `LANES` samples at once, and then transposed.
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
)
from gsstream.noise.gs.vector.step import Law, predict
from gsstream.noise.gs.vector.variates import draw_variates

# Enough to hide the cost of Python, and few enough to stay in the second-level cache.
_VALUES_IN_A_PIECE = 1 << 15


class WideChain:
    """The stream from `index` on, as rows of float64 rails. It computes nothing ahead."""

    inherited = False

    def __init__(self, law: Law, seed: int, index: int, past: np.ndarray) -> None:
        self.law, self._seed, self._index = law, np.uint64(seed), index
        # A sample fills whole vectors, in which the lanes past its last rail stay 0.
        padded, self._longest = -(-law.width // LANES) * LANES, _VALUES_IN_A_PIECE // law.width
        rows = TILE + LANES, TILE, 1, 2 * LANES, 2 * LANES, 2, 2
        ends = np.cumsum(rows) * padded
        room = aligned_empty(ends[-1])
        room[:] = 0
        self._room = tuple(np.split(room, ends[:-1]))
        self._samples, self._end = np.empty((TILE + self._longest, law.width)), TILE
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


@kernel()
def _run(
    samples: np.ndarray,
    room: tuple[np.ndarray, ...],
    law: Law,
    two_over_dof: np.ndarray,
    seed: np.uint64,
    index: int,
) -> None:
    """Fill the samples after the first `TILE`."""
    window, errors, predictions, by_rail, by_sample, shared, sums = room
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
        for pair in range(len(two_over_dof)):
            if pair == 0:
                _draw_choice(shared, law, seed, index + start - TILE)
            _draw_pair(
                by_rail, padded, shared, two_over_dof[pair], seed, index + start - TILE, pair
            )
        for lane in range(LANES * (law.width % 2)):
            by_rail[law.width * LANES + lane] = by_rail[(padded + law.width) * LANES + lane] = 0.0
        for square in range(2 * rows):
            _transpose_square(by_rail, square, by_sample)
        for slot in range(min(LANES, len(samples) - start)):
            _summarise(window, TILE + slot, errors, law, rows, predictions, sums)
            spread, energy = sums[0] + 1, sums[LANES]
            threshold = (shared[slot] + energy * law.energy_weight) * law.two_over_dof
            # A branch, which the processor guesses, so the next sample need not wait for the log.
            if threshold > math.log(spread):
                scale = math.sqrt(spread) * law.student_scale
                for row in range(rows):
                    place, drawn = (TILE + slot) * rows + row, (rows + row) * LANES + slot
                    _burst(window, place, predictions, row, scale, by_sample, drawn, law.limit)
            else:
                for row in range(rows):
                    place, drawn = (TILE + slot) * rows + row, row * LANES + slot
                    _background(window, place, law.gaussian_scale, by_sample, drawn)
        for slot in range(min(LANES, len(samples) - start)):
            for rail in range(law.width):
                samples[start + slot, rail] = window[np.uint64((TILE + slot) * padded + rail)]
        for row in range((TILE - law.depth) * rows, TILE * rows):
            _move(window, row + LANES * rows, row)


@lanewise
def _draw_choice(shared: Memory, law: Law, seed: Vector, index: Vector) -> None:
    """Start `shared`: the logistic that chooses for all rails, and the growth of the scale."""
    indices = (index + lane_numbers(index)).view(np.uint64)
    logistic = draw_variates(seed, indices, 0, law.two_over_dof.dtype).logistic
    shared[0] = logistic.astype(np.float64) - law.log_odds_at_zero
    shared[1] = law.limit.like(1)


@lanewise
def _draw_pair(
    draws: Memory,
    padded: Vector,
    shared: Memory,
    two_over_dof: Vector,
    seed: Vector,
    index: Vector,
    pair: Vector,
) -> None:
    """Store two rails of the Gaussian part, and `padded` rows later two of the Student part.

    Given the pairs before it, a pair is Student again, with a scale that they have made grow.
    """
    indices = (index + lane_numbers(index)).view(np.uint64)
    variates = draw_variates(seed, indices, 2, two_over_dof.dtype, pair.view(np.uint64))
    gaussian = sqrt(variates.exponential).astype(np.float64)
    radius, growth = root_expm1(variates.exponential * two_over_dof), shared[1]
    shared[1] = growth * sqrt(fma(radius, radius, 1))
    for rail, direction in enumerate(variates.directions):
        draws[pair * 2 + rail] = gaussian * direction.astype(np.float64)
        draws[padded + pair * 2 + rail] = growth * radius * direction.astype(np.float64)


@lanewise
def _transpose_square(source: Memory, square: Vector, target: Memory) -> None:
    for k, column in enumerate(transpose([source[square * LANES + k] for k in range(LANES)])):
        target[square * LANES + k] = column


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
    place: Vector,
    predictions: Memory,
    row: Vector,
    scale: Vector,
    draws: Memory,
    drawn: Vector,
    limit: Vector,
) -> None:
    window[place] = clip(fma(scale, draws[drawn], predictions[row]), limit)


@lanewise
def _background(window: Memory, place: Vector, scale: Vector, draws: Memory, drawn: Vector) -> None:
    window[place] = scale * draws[drawn]


@lanewise
def _move(window: Memory, source: Vector, target: Vector) -> None:
    window[target] = window[source]
