"""The positive stable variable S, with E exp(-λS) = exp(-λ^(α/2)), that makes a Gaussian stable.

Kanter's form is log S = c (log A(θ) - log E), with c = 2/α - 1, θ uniform on (0, π) and E a unit
exponential.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

LOGIT_LIMIT = 37.5  # past the logit of any 53-bit uniform
LOGIT_STEP = 0.125
LOG_Q_STEP = 0.1
MAX_Q = 1e200
_LOG_S_STEP = 0.03
_LOGITS = np.arange(-LOGIT_LIMIT, LOGIT_LIMIT + LOGIT_STEP / 2, LOGIT_STEP)


class PosteriorTable(NamedTuple):
    """Quantiles of log S given a past of energy q.

    Row i is for log q = `first_log_q` + i LOG_Q_STEP, and column j for the probability whose logit
    is j LOGIT_STEP - LOGIT_LIMIT. Below the first row q no longer matters; above the last, log S
    moves in step with log q.
    """

    quantiles: np.ndarray
    first_log_q: float


def kanter_term(alpha: float, angle: float | np.ndarray) -> np.ndarray:
    """c log A(θ), for α < 2."""
    a = alpha / 2
    log_sines = a * np.log(np.sin(a * angle)) + (1 - a) * np.log(np.sin((1 - a) * angle))
    return (log_sines - np.log(np.sin(angle))) / a


def mixing_exceedance(alpha: float, log_s: np.ndarray) -> np.ndarray:
    """P(S > s) for α < 2: a power series in the tail, and an integral over θ elsewhere."""
    a = alpha / 2
    in_tail = a * log_s > 0.2
    result = np.empty(len(log_s))

    powers = np.arange(1, 200)
    sizes = np.exp([math.lgamma(a * k) - math.lgamma(k + 1) for k in powers])
    coefficients = sizes * np.sin(np.pi * (1 - a) * powers) / np.pi
    result[in_tail] = np.polyval(np.append(coefficients[::-1], 0), np.exp(-a * log_s[in_tail]))

    share = 1 / (1 + np.exp(-np.linspace(-18, 18, 900)))
    weights = share * (1 - share)
    exponent = (kanter_term(alpha, np.pi * share) - log_s[~in_tail, None]) * a / (1 - a)
    result[~in_tail] = -np.expm1(-np.exp(np.clip(exponent, -60, 5))) @ weights / weights.sum()
    return result


@lru_cache(maxsize=4)
def posterior_table(alpha: float, dimension: int) -> PosteriorTable:
    """Tabulate the law with weight p(S) S^(-dimension/2) exp(-q / 2S)."""
    if alpha == 2:  # S is 1, whatever the past.
        return PosteriorTable(np.zeros((2, len(_LOGITS))), math.log(MAX_Q))
    a = alpha / 2
    spread = (1 - a) / a
    lowest = float(kanter_term(alpha, 1e-6)) - spread * math.log(25)
    power_law = 9 / a + math.log(dimension)  # From this log q on, p(S) is a pure power.
    highest = power_law + 2 + LOGIT_LIMIT / (dimension / 2 + a)
    # As α nears 2, S gathers in a spike at 1, which needs finer bins of its own.
    spike = lowest + min(spread, 0.1) * np.linspace(0, 30, 200)
    edges = np.union1d(np.arange(lowest, highest, _LOG_S_STEP), spike)
    log_mass = np.log(np.maximum(-np.diff(mixing_exceedance(alpha, edges)), 1e-300))
    log_s = (edges[1:] + edges[:-1]) / 2

    log_weights, precision = log_mass - dimension / 2 * log_s, np.exp(-log_s) / 2
    log_q = np.arange(lowest - 7, power_law, LOG_Q_STEP)
    rows = [_quantiles(edges, log_weights - q * precision) for q in np.exp(log_q)]
    return PosteriorTable(np.array(rows), float(log_q[0]))


def _quantiles(edges: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(np.maximum(log_weights - log_weights.max(), -100))
    logits = np.log(np.cumsum(weights)[:-1] / np.cumsum(weights[::-1])[-2::-1])
    return np.interp(_LOGITS, logits, edges[1:-1])
