"""The compiled sums of the probes and weighted lag covariances over a span.

Every inner loop runs over consecutive float32 samples without a branch or a library call, and with
unsigned indices, which is what LLVM needs to vectorise it. `Bank.moments` is the plain reference.
"""

import math

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from gsstream.estimation.gs.ecf.probes import Bank
from gsstream.estimation.gs.long_run_variance import BATCH
from gsstream.estimation.gs.parameters import SCALARS
from gsstream.jit import kernel
from gsstream.measure.spans import HISTORY, Span

_TILE = 8 * BATCH  # samples whose working arrays stay in the first-level cache
_LARGEST = 1e13  # Every probe is zero long before this, and float32 holds its whitened square.
_SMALLEST = 1e-12  # Squares stay clear of subnormal numbers, which are slow.
_CUTOFF = 40.0  # 2⁻⁴⁰ adds nothing to a float32 sum, and its products are not yet subnormal.
# The Taylor coefficients of 2ʳ, for |r| ≤ ½.
_C1, _C2, _C3, _C4, _C5, _C6 = (f32(math.log(2) ** k / math.factorial(k)) for k in range(1, 7))
# Lets LLVM reorder the sums. The samples are clamped first, so none is NaN or infinite.
_FAST = {"contract", "reassoc", "nsz", "nnan", "ninf"}


def probe_sums(bank: Bank, span: Span) -> np.ndarray:
    """A column for each batch: the sums of `bank.moments`, then the number of windows."""
    reflection = np.tanh(bank.theta[SCALARS:])
    batches = math.ceil(len(span.depth) / _TILE) * (_TILE // BATCH)
    sums = np.zeros((len(bank.rates) + len(reflection) + 1, batches), f32)
    _sum_span(
        np.ascontiguousarray(span.values),
        np.ascontiguousarray(span.depth),
        1 / bank.unit,
        reflection.astype(f32),
        (1 / np.cumprod(np.r_[1, 1 - reflection**2])).astype(f32),
        (bank.rates / math.log(2)).astype(f32),
        bank.weights.astype(f32),
        sums,
    )
    return sums[:, : math.ceil(len(span.depth) / BATCH)].astype(float)


@kernel(fastmath=_FAST, inline="always")
def exp2_negative(u: f32) -> f32:
    """2^-u for u ≥ 0, within a relative 3e-7; exactly 0 from `_CUTOFF` on."""
    bounded = min(u, f32(_CUTOFF))
    whole = np.int32(bounded + f32(0.5))
    r = f32(whole) - bounded
    power = f32(1) + r * (_C1 + r * (_C2 + r * (_C3 + r * (_C4 + r * (_C5 + r * _C6)))))
    scale = np.int32((127 - whole) << 23).view(f32)  # 2^-whole, written into the exponent bits
    return power * scale if u < f32(_CUTOFF) else f32(0)


@kernel(fastmath=_FAST)
def _sum_span(
    values: np.ndarray,
    depth: np.ndarray,
    gain: float,
    reflection: np.ndarray,
    precisions: np.ndarray,
    rates: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    rails, order = len(values), len(precisions)
    x = np.zeros((rails, HISTORY + _TILE), f32)
    forward, backward = np.zeros((rails, HISTORY + _TILE), f32), np.zeros(2 * HISTORY + _TILE, f32)
    q, energy, weight = np.zeros(_TILE, f32), np.zeros(_TILE, f32), np.zeros(_TILE, f32)
    scale = f32(math.sqrt(precisions[order - 1]))  # gives the prediction error unit variance
    for start in range(0, len(depth), _TILE):
        count, tile_sums = min(_TILE, len(depth) - start), sums[:, start // BATCH :]
        _start_forms(depth[start : start + count], order, q, energy, tile_sums[-1])
        for rail in range(rails):
            _load(values[rail, start : start + HISTORY + count], gain, x[rail])
            _whiten(x[rail], reflection, precisions, forward[rail], backward, q, energy)
        _sum_probes(q, energy, rates, weights, weight, tile_sums[: len(rates)])
        for rail in range(rails):
            _sum_lags(x[rail], forward[rail], scale, weight, tile_sums[len(rates) : -1])


@kernel(fastmath=_FAST)
def _start_forms(
    depth: np.ndarray, order: int, q: np.ndarray, energy: np.ndarray, out: np.ndarray
) -> None:
    """Start both quadratic forms at 0, or beyond every probe's reach if the window is broken."""
    for t in range(len(depth)):
        q[t] = f32(0) if depth[t] >= np.uint8(order) else f32(_LARGEST**2)
    for t in range(len(depth), _TILE):
        q[t] = f32(_LARGEST**2)
    for batch in range(_TILE // BATCH):
        complete = f32(0)
        for t in range(batch * BATCH, (batch + 1) * BATCH):
            energy[u64(t)] = q[u64(t)]
            complete += f32(1) if q[u64(t)] == 0 else f32(0)
        out[batch] = complete


@kernel(fastmath=_FAST)
def _load(samples: np.ndarray, gain: float, x: np.ndarray) -> None:
    for t in range(len(samples)):
        value = min(max(samples[t] * gain, -_LARGEST), _LARGEST)
        x[t] = value if abs(value) > _SMALLEST else 0.0


@kernel(fastmath=_FAST)
def _whiten(
    x: np.ndarray,
    reflection: np.ndarray,
    precisions: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    q: np.ndarray,
    energy: np.ndarray,
) -> None:
    """Add one rail's part of xᵀR⁻¹x and xᵀx by a lattice filter; `forward` ends as the error.

    Stage m keeps the backward error of time t at index t - m, so that it is updated in place.
    """
    for t in range(HISTORY + _TILE):
        forward[t] = backward[HISTORY + t] = x[t]
    for stage in range(len(precisions)):
        lag = HISTORY - stage
        if stage:
            _reflect(forward, backward[lag:], reflection[stage - 1])
        _add_squares(q, backward[HISTORY + lag :], precisions[stage])
        _add_squares(energy, x[lag:], f32(1))


@kernel(fastmath=_FAST)
def _reflect(forward: np.ndarray, backward: np.ndarray, k: f32) -> None:
    for t in range(len(forward)):
        forward[t], backward[t] = forward[t] - k * backward[t], backward[t] - k * forward[t]


@kernel(fastmath=_FAST)
def _add_squares(sums: np.ndarray, values: np.ndarray, weight: f32) -> None:
    for t in range(len(sums)):
        sums[t] += values[t] * values[t] * weight


@kernel(fastmath=_FAST)
def _sum_probes(
    q: np.ndarray,
    energy: np.ndarray,
    rates: np.ndarray,
    weights: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Sum each probe over each batch, and leave each window's weight in `weight`."""
    weight[:] = 0
    for probe in range(len(rates)):
        a, b, share = rates[probe, 0], rates[probe, 1], weights[probe]
        for batch in range(_TILE // BATCH):
            total, first = f32(0), u64(batch * BATCH)
            for step in range(BATCH):
                at = first + u64(step)
                value = exp2_negative(a * q[at] + b * energy[at])
                total += value
                weight[at] += share * value
            sums[probe, batch] = total


@kernel(fastmath=_FAST)
def _sum_lags(
    x: np.ndarray, errors: np.ndarray, scale: f32, weight: np.ndarray, sums: np.ndarray
) -> None:
    """Sum the weighted prediction error times the sample at each lag, over each batch."""
    for t in range(_TILE):
        errors[HISTORY + t] *= weight[t] * scale
    for lag in range(1, len(sums) + 1):
        for batch in range(_TILE // BATCH):
            total, now = f32(0), u64(HISTORY + batch * BATCH)
            then = now - u64(lag)
            for step in range(BATCH):
                total += errors[now + u64(step)] * x[then + u64(step)]
            sums[lag - 1, batch] += total
