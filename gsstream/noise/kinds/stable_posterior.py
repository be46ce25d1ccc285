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
    _fill_rows(table, edges, log_mass - dimension / 2 * log_s, np.exp(-log_s) / 2, np.exp(log_q))
    return PosteriorTable(table, float(log_q[0]), step)


@kernel()
def _fill_rows(
    table: np.ndarray, edges: np.ndarray, prior: np.ndarray, slopes: np.ndarray, q: np.ndarray
) -> None:
    """Row i holds the quantiles of the histogram whose log weights are prior - q[i] slopes."""
    bins = len(prior)
    weights, above = np.empty(bins), np.zeros(bins + 1)
    for i in range(len(q)):
        peak = -math.inf
        for k in range(bins):
            peak = max(peak, prior[k] - q[i] * slopes[k])
        for k in range(bins - 1, -1, -1):
            excess = prior[k] - q[i] * slopes[k] - peak
            weights[k] = math.exp(excess) if excess > _NEGLIGIBLE else math.exp(_NEGLIGIBLE)
            above[k] = above[k + 1] + weights[k]
        k, below = 1, weights[0]
        left = right = math.log(below / above[1])  # the logits at edges k - 1 and k
        for j in range(_COLUMNS):
            logit = j * _LOGIT_STEP - _LOGIT_LIMIT
            while right < logit and k < bins - 1:
                below += weights[k]
                k += 1
                left, right = right, math.log(below / above[k])
            short = (right - logit) / (right - left) if left < logit < right else 0
            table[i, j] = edges[k] - short * (edges[k] - edges[k - 1])


@kernel()
def posterior_log_s(posterior: PosteriorTable, q: float, uniform: float) -> float:
    """The quantile of log S at `uniform`, by bilinear interpolation."""
    table, first_log_q, log_q_step = posterior
    row = max((math.log(min(q, _MAX_Q)) - first_log_q) / log_q_step, 0)
    column = (math.log(uniform / (1 - uniform)) + _LOGIT_LIMIT) / _LOGIT_STEP
    i, j = min(int(row), len(table) - 2), int(column)
    down, right = min(row - i, 1), column - j
    upper = table[i, j] + right * (table[i, j + 1] - table[i, j])
    lower = table[i + 1, j] + right * (table[i + 1, j + 1] - table[i + 1, j])
    return upper + down * (lower - upper) + (row - i - down) * log_q_step
