"""The variance of each sample, as the state of a hidden Markov chain that is learned on the way.

The chain's transitions hold how common bursts are, how long and how strong. So it takes single
samples out of independent impulses, spans the dips of a long burst, and does nothing where bursts
never come. Each state has one lane of a vector.
"""

import math
from dataclasses import dataclass

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.gs.vector.simd import (
    LANES,
    Memory,
    Variable,
    Vector,
    fma,
    lanewise,
    repeat,
    total,
)
from gsstream.suppression.history import MEMORY
from gsstream.suppression.vectors import add_up, constants, least, most, rough_log2

# Variances of the states, from 1 for the steady part, in steps of 5 dB. Finer ones gain 0.1 dB.
_STATES, _STEP = 10, 3.2
_VARIANCES = _STEP ** np.minimum(np.arange(LANES), _STATES - 1)
# Powers count for less than their degrees of freedom, since the spectra are only estimates.
_TRUST = 0.8
# Floors under a transition's probability and a power's likelihood (in bits), against underflow.
_RAREST, _LEAST_LIKELY = 1e-8, -24.0
# The other channels are either quiet, or have this variance; their odds are limited, like the rest.
_SHARED_VARIANCE, _SHARED_TRUST, _SHARED_ODDS = 4.0, 0.35, 100.0


def _prior_counts() -> np.ndarray:
    """As if 20 quiet samples and one of each burst state had been seen, so that data soon rule."""
    origin, target = np.indices((_STATES, _STATES))
    counts = np.where(origin, 0.1 * 0.4 ** abs(origin - target) + 0.1 * (target == 0), 0)
    counts[0] = 1e-3 * 0.5 ** target[0]
    np.fill_diagonal(counts, [20] + [1] * (_STATES - 1))
    return np.pad(counts, ((0, 0), (0, LANES - _STATES)))


_PRIOR = tuple(map(tuple, _prior_counts().tolist()))


@dataclass
class Chain:
    belief: np.ndarray  # in each state, after the last block
    # The transitions from each state; then for each state its samples, and those of them at which
    # the other channels had a burst.
    counts: np.ndarray

    @classmethod
    def start(cls) -> "Chain":
        return cls(
            np.eye(1, LANES, dtype=np.float32)[0], np.zeros((_STATES + 2, LANES), np.float32)
        )

    def gains(
        self, powers: np.ndarray, freedom: np.ndarray, others: np.ndarray | None, block: int
    ) -> np.ndarray:
        """The expected inverse variance of each sample. `others` is their mean power."""
        count, length = powers.shape
        room = np.empty(powers.size + LANES, np.float32)
        scratch = tuple(np.empty((4, length + 1, LANES), np.float32))
        evidence = powers, freedom, powers if others is None else _odds(others, freedom)
        sizes, kept = (
            (count, length, block, int(others is not None)),
            np.float32(1 - block / MEMORY),
        )
        _run(evidence, self.belief, self.counts, room, scratch, sizes, kept)
        gains = room[: powers.size].reshape(powers.shape)
        # Beyond the last state, a sample's own power tells its variance.
        np.divide(1, powers, out=gains, where=powers > _VARIANCES[-1])
        return gains


def _odds(others: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Of a burst in the other channels, by their power alone."""
    evidence = others * (1 - 1 / _SHARED_VARIANCE) - math.log(_SHARED_VARIANCE)
    evidence *= _SHARED_TRUST / 2 * freedom[:, None]
    return np.exp(np.minimum(evidence, math.log(_SHARED_ODDS)))


@kernel()
def _run(
    evidence: tuple[np.ndarray, ...],
    belief: np.ndarray,
    counts: np.ndarray,
    gains: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    sizes: tuple[int, ...],
    kept: np.float32,
) -> None:
    _forward_backward(evidence, belief, counts, gains, scratch, sizes, kept)


@lanewise
def _forward_backward(
    evidence: tuple[Memory, ...],
    belief: Memory,
    counts: Memory,
    gains: Memory,
    scratch: tuple[Memory, ...],
    sizes: tuple[Vector, ...],
    kept: Vector,
) -> None:
    """Baum and Welch's algorithm, with one round for each block and fading counts."""
    (powers, freedom, odds), (likelihoods, scaled, forward, backward) = evidence, scratch
    count, length, block, other_channels = sizes
    used, precisions = constants(kept, np.arange(LANES) < _STATES), constants(kept, 1 / _VARIANCES)
    with repeat(count) as row:
        rows = [counts[i] + constants(kept, _PRIOR[i]) for i in range(_STATES)]
        rows = [fma(used, _RAREST, row / total(row)) for row in rows]
        columns = _transposed(rows, forward)
        coupling = (counts[_STATES + 1] + 1) / (counts[_STATES] + 2)
        start, trust = row * length, freedom.item(row) * (_TRUST / 2)
        with repeat(length) as t:
            likelihoods[t] = _likelihood(powers.item(start + t), trust)
        with repeat(length * other_channels) as t:
            likelihoods[t] *= fma(coupling, odds.item(start + t), 1 - coupling)

        # Both directions go at once, since each step has to wait for the one before.
        ahead, behind = Variable(belief[0]), Variable(used)
        forward[0] = ahead.now
        with repeat(length) as t:
            predicted, scale = _step(ahead.now, rows)
            scaled[t] = weights = likelihoods[t] * scale
            forward[t + 1] = ahead.now = predicted * weights
            back = length - 1 - t
            backward[back] = behind.now
            explained, scale = _step(behind.now * likelihoods[back], columns)
            behind.now = explained * scale
        belief[0] = forward[block]

        with repeat(length) as t:
            joint = forward[t + 1] * backward[t]
            scale = kept.like(1) / total(joint)
            backward[t] *= scale
            # Each store also covers the next samples, which are written after it.
            gains.after(start + t)[0] = total(joint * precisions) * scale
        sums = [Variable(kept.like(0)) for _ in range(_STATES + 2)]
        with repeat(block) as t:
            for i in range(_STATES):
                sums[i].now = fma(forward.item(t * LANES + i), scaled[t] * backward[t], sums[i].now)
        with repeat(block * other_channels) as t:
            posterior, burst = forward[t + 1] * backward[t], coupling * odds.item(start + t)
            sums[-2].now += posterior
            sums[-1].now += posterior * burst / (burst + (1 - coupling))
        for i, added in enumerate(sums):
            counts[i] = fma(counts[i], kept, added.now * rows[i] if i < _STATES else added.now)


def _likelihood(power: Vector, trust: Vector) -> Vector:
    """Of each state, over about the highest. Both functions of 2 are linear within an octave."""
    power = least(power, _VARIANCES[-1])
    best = rough_log2(most(power, 1))
    misfit = fma(power, constants(power, math.log2(math.e) / _VARIANCES), -math.log2(math.e))
    bits = most((best - constants(power, np.log2(_VARIANCES)) - misfit) * trust, _LEAST_LIKELY)
    # From 256 to 512, a float's mantissa is a fixed-point number with eight whole bits.
    fixed = (bits + (256 + 127)).view(np.int32) & (2**23 - 1)
    return (fixed << 8).view(np.float32)


def _step(vector: Vector, rows: list[Vector]) -> tuple[Vector, Vector]:
    """The vector times a matrix, and roughly 1 over its sum, to keep the next in range."""
    lanes, half = [vector.shuffle(vector, [i] * LANES) for i in range(_STATES)], _STATES // 2
    pairs = [fma(lanes[i], rows[i], lanes[half + i] * rows[half + i]) for i in range(half)]
    return add_up(pairs), ((254 << 23) - add_up(lanes).view(np.int32)).view(np.float32)


def _transposed(rows: list[Vector], room: Memory) -> list[Vector]:
    for i in range(LANES):
        room[i] = rows[i] if i < _STATES else rows[0].like(0)
    gap = rows[0].view(np.int32).like(LANES)
    return [room.spaced(gap.like(j), gap) for j in range(_STATES)]
