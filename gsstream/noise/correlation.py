"""Toeplitz correlation matrices, held as their first row or as reflection coefficients."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.validation import finite_number

MAX_ORDER = 32
# Below this share of unpredictable variance, rounding decides whether R is positive definite.
MIN_RESIDUAL = 1e-12


class Predictor(NamedTuple):
    """The best linear guess of a sample, `past @ weights`, with the oldest of the past first."""

    weights: np.ndarray
    residual: float  # variance of the error, for samples of unit variance


def checked_correlation(values: Any) -> tuple[float, ...]:
    """The first row of a positive definite Toeplitz matrix with a unit diagonal, as a tuple."""
    if isinstance(values, np.ndarray) and values.ndim == 1:
        values = values[: MAX_ORDER + 1].tolist()
    if not isinstance(values, Sequence) or isinstance(values, str | bytes) or not values:
        raise InputError("correlation must be a flat list of numbers, such as [1, 0.7]")
    if len(values) > MAX_ORDER:
        raise InputError(f"correlation may have at most {MAX_ORDER} values, the highest order")
    row = [finite_number(f"correlation[{lag}]", value) for lag, value in enumerate(values)]
    if abs(row[0] - 1) > 1e-9:
        raise InputError(f"correlation must start with 1, the value at lag 0, not {row[0]:g}")
    row[0] = 1.0
    predictors(row)
    return tuple(row)


def predictors(correlation: ArrayLike) -> list[Predictor]:
    """The predictors from 0, 1, ..., p - 1 past samples, by the Levinson-Durbin recursion."""
    row = np.asarray(correlation, dtype=float)
    found = [Predictor(np.empty(0), 1.0)]
    for lag in range(1, len(row)):
        last = found[-1]
        reflection = float(row[lag] - last.weights @ row[1:lag]) / last.residual
        if not last.residual * (1 - reflection * reflection) >= MIN_RESIDUAL:
            centre = last.weights @ row[1:lag]
            raise InputError(
                f"correlation is not positive definite: the value at lag {lag} must lie strictly "
                f"between {centre - last.residual:.6g} and {centre + last.residual:.6g}, "
                f"not {row[lag]:.6g}"
            )
        found.append(_extended(last, reflection))
    return found


def predictor(correlation: ArrayLike) -> Predictor:
    """The predictor from all p - 1 past samples.

    >>> weights, residual = predictor([1, 0.5])
    >>> weights.tolist(), residual
    ([0.5], 0.75)
    """
    return predictors(correlation)[-1]


def to_reflection(correlation: ArrayLike) -> np.ndarray:
    """The p - 1 reflection coefficients (partial correlations), each between -1 and 1."""
    return np.array([step.weights[0] for step in predictors(correlation)[1:]])


def from_reflection(reflection: ArrayLike) -> np.ndarray:
    """The first row that has these reflection coefficients.

    >>> from_reflection([0.5, 0]).tolist()
    [1.0, 0.5, 0.25]
    """
    coefficients = np.asarray(reflection, dtype=float)
    row = np.ones(len(coefficients) + 1)
    last = Predictor(np.empty(0), 1.0)
    for lag, coefficient in enumerate(coefficients, 1):
        row[lag] = coefficient * last.residual + last.weights @ row[1:lag]
        last = _extended(last, coefficient)
    return row


def whitener(correlation: ArrayLike) -> np.ndarray:
    """The lower triangular W with W R Wᵀ = I. Its leading d × d block whitens d samples."""
    steps = predictors(correlation)
    matrix = np.zeros((len(steps), len(steps)))
    for lag, (weights, residual) in enumerate(steps):
        matrix[lag, : lag + 1] = np.append(-weights, 1) / np.sqrt(residual)
    return matrix


def _extended(last: Predictor, reflection: float) -> Predictor:
    weights = np.concatenate(([reflection], last.weights - reflection * last.weights[::-1]))
    return Predictor(weights, last.residual * (1 - reflection * reflection))
