"""The Student distribution, in forms that neither overflow nor cancel far into the tails."""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

# From this Bessel order on, K overflows for ordinary arguments and Debye's series is exact.
_DEBYE_ORDER = 25
_DEBYE_TERMS = 10


def student_logpdf(log_q: np.ndarray, dof: float, dimension: int) -> np.ndarray:
    """Log density of a spherical Student vector whose squared length is exp(`log_q`)."""
    constant = math.lgamma((dof + dimension) / 2) - math.lgamma(dof / 2)
    constant -= dimension / 2 * math.log(dof * math.pi)
    with np.errstate(invalid="ignore"):
        return constant - (dof + dimension) / 2 * np.logaddexp(0, log_q - math.log(dof))


def student_exceedance(log_t: np.ndarray, dof: float) -> np.ndarray:
    """P(|T| > exp(`log_t`)). Past the point where t² would overflow, the power law is exact."""
    from scipy import special

    log_z = math.log(dof) - 2 * np.maximum(log_t, 100)
    far = np.exp(dof / 2 * log_z - math.log(dof / 2) - special.betaln(dof / 2, 0.5))
    return np.where(log_t > 100, far, 2 * special.stdtr(dof, -np.exp(np.minimum(log_t, 100))))


def student_cf(z: np.ndarray, dof: float) -> np.ndarray:
    """z^v K_v(z) / (2^(v-1) Γ(v)) with v = dof / 2: the CF at z = √(dof tᵀΣt)."""
    from scipy import special

    order = dof / 2
    z = np.minimum(z, 1e8)  # The value has long been 0 here, and SciPy gives up soon after.
    if order >= _DEBYE_ORDER:
        return _large_order_cf(z / order, order)
    bessel = special.kve(order, z)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_cf = order * np.log(z / 2) + np.log(2 * bessel) - z - math.lgamma(order)
    return np.where(np.isinf(bessel) | (z < 1e-300), 1.0, np.exp(np.minimum(log_cf, 0)))


def _large_order_cf(ratio: np.ndarray, order: float) -> np.ndarray:
    root = np.hypot(1, ratio)
    excess = ratio**2 / (1 + root)
    series = sum(
        (term / (-order) ** power for power, term in enumerate(_debye_polynomials())),
        Polynomial([0]),
    )
    envelope = np.exp(order * (np.log1p(excess / 2) - excess)) / np.sqrt(root)
    return envelope * series(1 / root) / series(1)


@cache
def _debye_polynomials() -> list[Polynomial]:
    """U_k of the uniform expansion of K (NIST DLMF 10.41.9)."""
    terms = [Polynomial([1.0])]
    while len(terms) < _DEBYE_TERMS:
        last = terms[-1]
        terms.append(
            Polynomial([0, 0, 1, 0, -1]) * last.deriv() / 2
            + (Polynomial([1, 0, -5]) * last).integ() / 8
        )
    return terms
