"""The variance S of the next sub-Gaussian sample given its past, as a table of quantiles."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.kinds.stable_mixing import kanter_term, mixing_exceedance

_LOGIT_LIMIT = 37.5  # past the logit of any uniform draw
_LOGIT_STEP = 0.125
_COLUMNS = round(2 * _LOGIT_LIMIT / _LOGIT_STEP) + 1
_LOG_S_STEP = 0.03
_MAX_Q = 1e200
_NEGLIGIBLE = -50.0  # a log weight, against the largest
_ROWS_AT_ONCE = 32  # Their weights stay in the processor's cache.


class PosteriorTable(NamedTuple):
    """Quantiles of log S given a past of energy q: a row for each log q, a column for each logit.

    Below the first row q no longer matters; above the last, log S moves in step with log q.
    """

    quantiles: np.ndarray
    first_log_q: float
    log_q_step: float


@lru_cache(maxsize=4)
def posterior_table(alpha: float, dimension: int) -> PosteriorTable:
    """Tabulate the law with weight p(S) S^(-dimension/2) exp(-q / 2S)."""
    if alpha == 2:  # S is 1, whatever the past.
        return PosteriorTable(np.zeros((2, _COLUMNS)), math.log(_MAX_Q), 1.0)
    a = alpha / 2
    spread = (1 - a) / a
    lowest = float(kanter_term(alpha, 1e-6)) - spread * math.log(25)
    power_law = 9 / a + math.log(dimension)  # From this log q on, p(S) is a pure power.
    highest = power_law + 2 + _LOGIT_LIMIT / (dimension / 2 + a)
    # As α nears 2, S gathers in a spike at 1, which needs finer bins and closer rows.
    spike = lowest + min(spread, 0.1) * np.linspace(0, 30, 200)
    step = min(max(spread / 3, 0.025), 0.1)

    edges = np.union1d(np.arange(lowest, highest, _LOG_S_STEP), spike)
    log_s = (edges[1:] + edges[:-1]) / 2
    log_mass = np.log(np.maximum(-np.diff(mixing_exceedance(alpha, edges)), 1e-300))
    log_q = np.arange(lowest - 7, power_law, step)
    table = np.empty((len(log_q), _COLUMNS))
    prior, slopes = log_mass - dimension / 2 * log_s, np.exp(-log_s) / 2
    for first in range(0, len(table), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        log_weights = prior - np.outer(np.exp(log_q[rows]), slopes)
        log_weights -= log_weights.max(axis=1, keepdims=True)
        weights = np.exp(np.maximum(log_weights, _NEGLIGIBLE))
        _fill_rows(table[rows], edges[1:-1], np.log(_odds(weights)))
    return PosteriorTable(table, float(log_q[0]), step)


@kernel()
def _odds(weights: np.ndarray) -> np.ndarray:
    """In each row, the weight below each inner edge of a histogram over the weight above it."""
    rows, inner = len(weights), weights.shape[1] - 1
    below, above = np.empty((rows, inner)), np.empty((rows, inner))
    for row in range(rows):
        rising = falling = 0.0
        for k in range(inner):
            rising += weights[row, k]
            falling += weights[row, np.uint64(inner - k)]
            below[row, k], above[row, np.uint64(inner - 1 - k)] = rising, falling
    return below / above


@kernel()
def _fill_rows(table: np.ndarray, edges: np.ndarray, logits: np.ndarray) -> None:
    """Invert each row of `logits`, which are those of a law at `edges`."""
    one = np.uint64(1)
    for i in range(len(table)):
        k, row = np.uint64(0), logits[i]
        for j in range(_COLUMNS):
            logit = j * _LOGIT_STEP - _LOGIT_LIMIT
            while row[k] < logit and k + one < len(edges):
                k += one
            table[i, j] = edges[k]
            if k and logit < row[k]:
                short = (row[k] - logit) / (row[k] - row[k - one])
                table[i, j] -= short * (edges[k] - edges[k - one])


@kernel(inline="always")
def posterior_log_s(posterior: PosteriorTable, q: float, uniform: float) -> float:
    """The quantile of log S at `uniform`, by bilinear interpolation."""
    table, one = posterior.quantiles, np.uint32(1)
    row = max((math.log(min(q, _MAX_Q)) - posterior.first_log_q) * (1 / posterior.log_q_step), 0.0)
    column = (math.log(uniform / (1 - uniform)) + _LOGIT_LIMIT) / _LOGIT_STEP
    i, j = np.uint32(min(int(row), len(table) - 2)), np.uint32(column)
    down, right = min(row - i, 1.0), column - j
    upper = table[i, j] + right * (table[i, j + one] - table[i, j])
    lower = table[i + one, j] + right * (table[i + one, j + one] - table[i + one, j])
    return upper + (row - i - down) * posterior.log_q_step + down * (lower - upper)
