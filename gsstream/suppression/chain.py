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
    where,
)
from gsstream.suppression.history import MEMORY
from gsstream.suppression.vectors import add_up, constants, least, most

# Variances of the states, from 1 for the steady part, in steps of 5 dB. Finer ones gain 0.1 dB.
_STATES, _STEP = 10, 3.2
_VARIANCES = _STEP ** np.minimum(np.arange(LANES), _STATES - 1)
# Powers count for less than their degrees of freedom, since the spectra are only estimates.
_TRUST = 0.7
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
        if others is None:
            odds = np.ones_like(powers)
        else:
            evidence = others * (1 - 1 / _SHARED_VARIANCE) - math.log(_SHARED_VARIANCE)
            evidence *= _SHARED_TRUST / 2 * freedom[:, None]
            odds = np.exp(np.minimum(evidence, math.log(_SHARED_ODDS)))
        room = np.empty(powers.size + LANES, np.float32)
        scratch = tuple(np.empty((3, length + 1, LANES), np.float32))
        sizes, kept = (count, length, block), np.float32(1 - block / MEMORY)
        _run(powers, odds, freedom, self.belief, self.counts, room, scratch, sizes, kept)
        gains = room[: powers.size].reshape(powers.shape)
        # Beyond the last state, a sample's own power tells its variance.
        np.divide(1, powers, out=gains, where=powers > _VARIANCES[-1])
        return gains


@kernel()
def _run(
    powers: np.ndarray,
    odds: np.ndarray,
    freedom: np.ndarray,
    belief: np.ndarray,
    counts: np.ndarray,
    gains: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    sizes: tuple[int, int, int],
    kept: np.float32,
) -> None:
    _forward_backward(powers, odds, freedom, belief, counts, gains, scratch, sizes, kept)


@lanewise
def _forward_backward(
    powers: Memory,
    odds: Memory,
    freedom: Memory,
    belief: Memory,
    counts: Memory,
    gains: Memory,
    scratch: tuple[Memory, Memory, Memory],
    sizes: tuple[Vector, Vector, Vector],
    kept: Vector,
) -> None:
    """Baum and Welch's algorithm, with one round for each block and fading counts."""
    likelihoods, forward, backward = scratch
    count, length, block = sizes
    zero, used = kept.like(0), constants(kept, np.arange(LANES) < _STATES)
    precisions = constants(kept, 1 / _VARIANCES)
    with repeat(count) as row:
        rows = [counts[i] + constants(kept, _PRIOR[i]) for i in range(_STATES)]
        rows = [fma(used, _RAREST, row / total(row)) for row in rows]
        coupling = (counts[_STATES + 1] + 1) / (counts[_STATES] + 2)
        start, trust = row * length, freedom.item(row) * (_TRUST / 2)
        with repeat(length) as t:
            shared = fma(coupling, odds.item(start + t), 1 - coupling)
            likelihoods[t] = _likelihood(powers.item(start + t), trust) * shared

        # Each vector is scaled by the sum of the one before, which can be worked out meanwhile.
        columns = _transposed(rows, forward)
        ahead, behind = Variable(belief[0]), Variable(used)
        forward[0] = ahead.now
        with repeat(length) as t:
            scaled = likelihoods[t] / total(ahead.now)
            forward[t + 1] = ahead.now = _times(ahead.now, rows) * scaled
            back = length - 1 - t
            backward[back] = behind.now
            seen = behind.now * likelihoods[back]
            behind.now = _times(seen, columns) * (used / total(seen))
        belief[0] = forward[block]

        sums = [Variable(zero) for _ in range(_STATES + 2)]
        with repeat(length) as t:
            joint = forward[t + 1] * backward[t]
            scale = used / total(joint)
            # Each store also covers the next samples, which are written after it.
            gains.after(start + t)[0] = total(joint * scale * precisions)
            share = where(block > t, scale, 0)
            arriving = likelihoods[t] * backward[t] * share / total(forward[t])
            for i in range(_STATES):
                sums[i].now = fma(forward.item(t * LANES + i), arriving, sums[i].now)
            burst = coupling * odds.item(start + t)
            sums[-2].now = fma(joint, share, sums[-2].now)
            sums[-1].now = fma(joint * share, burst / (burst + (1 - coupling)), sums[-1].now)
        for i, added in enumerate(sums):
            counts[i] = fma(counts[i], kept, added.now * rows[i] if i < _STATES else added.now)


def _likelihood(power: Vector, trust: Vector) -> Vector:
    """Of each state, over about the highest. Both functions of 2 are linear within an octave."""
    power = least(power, _VARIANCES[-1])
    best = most(power, 1).view(np.int32).astype(np.float32) * 2.0**-23 - 127
    misfit = fma(power, constants(power, math.log2(math.e) / _VARIANCES), -math.log2(math.e))
    bits = most((best - constants(power, np.log2(_VARIANCES)) - misfit) * trust, _LEAST_LIKELY)
    # From 256 to 512, a float's mantissa is a fixed-point number with eight whole bits.
    fixed = (bits + (256 + 127)).view(np.int32) & (2**23 - 1)
    return (fixed << 8).view(np.float32)


def _times(vector: Vector, rows: list[Vector]) -> Vector:
    lanes = [vector.shuffle(vector, [i] * LANES) for i in range(_STATES)]
    half = _STATES // 2
    return add_up([fma(lanes[i], rows[i], lanes[half + i] * rows[half + i]) for i in range(half)])


def _transposed(rows: list[Vector], room: Memory) -> list[Vector]:
    for i in range(LANES):
        room[i] = rows[i] if i < _STATES else rows[0].like(0)
    gap = rows[0].view(np.int32).like(LANES)
    return [room.spaced(gap.like(j), gap) for j in range(_STATES)]
