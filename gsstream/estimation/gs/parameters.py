"""The coordinates in which models are fitted.

A vector `theta` holds log α, log γg, log γs, logit ρ, and atanh of each reflection coefficient of
R, so that every point is a valid model. A logit of ±`CERTAIN` stands for ρ = 1 or 0.
"""

import math
import numbers
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.correlation import MAX_ORDER, from_reflection, predictors, to_reflection
from gsstream.noise.gs.model import GSModel
from gsstream.noise.parameters import SCALE_RANGE

ALPHA, GAMMA_G, GAMMA_S, RHO = range(4)
SCALARS = 4  # the number of coordinates before those of R
CERTAIN = 1e4  # A logit this large gives exactly 0 or 1, and unlike infinity it allows arithmetic.
ALPHA_LIMITS = (0.1, 1000.0)  # from tails that span tens of decades to tails like a Gaussian's
_MAX_LOGIT = 25.0  # a share of 1e-11, which no recording can tell from none
_MAX_REFLECTION_ATANH = 6.0  # a reflection coefficient of 0.99999, or 46 dB of prediction gain
# Derivatives with respect to R drown in rounding when its prediction error or its smallest
# eigenvalue is below these.
_MIN_PREDICTION_ERROR, _MIN_EIGENVALUE = 1e-8, 1e-10


def check_order(order: Any) -> int | None:
    """`order` as an int, or None to have it chosen."""
    if order is None:
        return None
    whole = isinstance(order, numbers.Integral) and not isinstance(order, bool)
    if not whole or not 1 <= order <= MAX_ORDER:
        raise InputError(f"order must be a whole number from 1 to {MAX_ORDER}, not {order!r:.80}")
    return int(order)


def order_of(theta: np.ndarray) -> int:
    return len(theta) - SCALARS + 1


def with_order(theta: np.ndarray, order: int) -> np.ndarray:
    """Cut the reflection coefficients short, or pad them with zeros."""
    return np.concatenate((theta, np.zeros(MAX_ORDER)))[: SCALARS + order - 1]


def is_gaussian(theta: np.ndarray) -> bool:
    return bool(theta[RHO] >= CERTAIN)


def is_impulsive(theta: np.ndarray) -> bool:
    """Whether the model is purely impulsive, with ρ = 0."""
    return bool(theta[RHO] <= -CERTAIN)


def free_parameters(theta: np.ndarray) -> np.ndarray:
    """A mask of the coordinates that have an effect on the law."""
    free = np.full(len(theta), not is_gaussian(theta))
    free[GAMMA_G] = not is_impulsive(theta)
    free[RHO] = abs(theta[RHO]) < CERTAIN
    return free


def gaussian_theta(gamma: float) -> np.ndarray:
    """White Gaussian noise. The impulsive part, which has no weight, is a placeholder."""
    return np.array([math.log(2), math.log(gamma), math.log(gamma), CERTAIN])


def rho_of(theta: np.ndarray) -> float:
    return math.exp(-np.logaddexp(0, -theta[RHO]))


def student_scale(theta: np.ndarray) -> float:
    """√2 γs, the unit in which the Student part has the shape R."""
    return math.sqrt(2) * math.exp(theta[GAMMA_S])


def logit(rho: float) -> float:
    return math.log(rho / (1 - rho)) if 0 < rho < 1 else math.copysign(CERTAIN, rho - 0.5)


def correlation_of(theta: np.ndarray) -> np.ndarray:
    return from_reflection(np.tanh(theta[SCALARS:]))


def toeplitz(rows: np.ndarray) -> np.ndarray:
    """The symmetric Toeplitz matrix of each first row on the last axis."""
    index = np.arange(rows.shape[-1])
    return rows[..., np.abs(index[:, None] - index)]


def to_model(theta: np.ndarray) -> GSModel:
    gamma_g, gamma_s = np.clip(np.exp(theta[[GAMMA_G, GAMMA_S]]), *SCALE_RANGE)
    return GSModel(
        alpha=np.clip(math.exp(theta[ALPHA]), *ALPHA_LIMITS),
        gamma_g=gamma_g,
        gamma_s=gamma_s,
        rho=rho_of(theta),
        correlation=correlation_of(theta).tolist(),
    )


def from_model(model: GSModel) -> np.ndarray:
    scalars = [*np.log([model.alpha, model.gamma_g, model.gamma_s]), logit(model.rho)]
    return np.concatenate((scalars, np.arctanh(to_reflection(model.correlation))))


def correlation_jacobian(correlation: np.ndarray) -> np.ndarray:
    """The derivative of each lag of R (rows, from lag 0) by each coordinate of R (columns).

    The inverse has a closed form. A reflection coefficient is the correlation of the forward and
    backward prediction errors, and both predictors are stationary points.
    """
    order = len(correlation)
    inverse = np.zeros((order - 1, order - 1))
    steps = predictors(correlation)
    for lag in range(1, order):
        forward = np.concatenate(([0], -steps[lag - 1].weights, [1]))
        mixed = forward[::-1] - steps[lag].weights[0] * forward
        products = np.correlate(forward, mixed, "full")
        inverse[lag - 1, :lag] = (products + products[::-1])[lag + 1 :] / steps[lag].residual
    return np.vstack((np.zeros(order - 1), np.linalg.inv(inverse)))


def limits(theta: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest coordinates, where `floor` is the smallest scale to consider."""
    odds = max(_MAX_LOGIT, CERTAIN * (abs(theta[RHO]) >= CERTAIN))
    high = np.full(len(theta), _MAX_REFLECTION_ATANH)
    low = -high
    low[:SCALARS] = *np.log([ALPHA_LIMITS[0], floor, floor]), -odds
    high[:SCALARS] = *np.log([ALPHA_LIMITS[1], SCALE_RANGE[1], SCALE_RANGE[1]]), odds
    return low, high


def feasible(theta: np.ndarray, floor: float = SCALE_RANGE[0]) -> np.ndarray:
    """A point near `theta` that is within the limits, with R safely positive definite."""
    theta = np.clip(theta, *limits(theta, floor))
    while not _well_conditioned(theta):
        theta[SCALARS:] *= 0.97  # Small steps stop close to the boundary.
    return theta


def is_predictable(theta: np.ndarray) -> bool:
    """Whether R is nearly singular: its coordinates are within 10 % of the feasible boundary."""
    return not _well_conditioned(np.r_[theta[:SCALARS], 1.1 * theta[SCALARS:]])


def _well_conditioned(theta: np.ndarray) -> bool:
    # R's condition number is at most exp(2 Σ|atanh k|), so most models need no eigenvalues.
    if np.abs(theta[SCALARS:]).sum() < _MAX_REFLECTION_ATANH:
        return True
    if np.prod(np.cosh(theta[SCALARS:]) ** -2) < _MIN_PREDICTION_ERROR:
        return False
    return bool(np.linalg.eigvalsh(toeplitz(correlation_of(theta)))[0] > _MIN_EIGENVALUE)
