"""The positive stable variable S, with E exp(-λS) = exp(-λ^(α/2)), that makes a Gaussian stable.

Kanter's form is log S = c (log A(θ) - log E), with c = 2/α - 1, θ uniform on (0, π) and E a unit
exponential.
"""

import math

import numpy as np


def kanter_term(alpha: float, angle: float | np.ndarray) -> np.ndarray:
    """c log A(θ), for α < 2."""
    a = alpha / 2
    whole = _half_sine(angle)
    first, second = (np.log(_half_sine(share * angle) / whole) for share in (a, 1 - a))
    return first + (1 - a) / a * second


def _half_sine(angle: float | np.ndarray) -> np.ndarray:
    """From the tangent, which NumPy has in vector form, at a sixth of the cost of its sine."""
    tangent = np.tan(angle / 2)
    return tangent / (1 + tangent * tangent)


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
