"""An estimate with its sandwich covariance, and the pooling of two such estimates."""

from dataclasses import dataclass

import numpy as np

from gsstream.estimation.gs.likelihood.newton import inverse, matrix_power
from gsstream.estimation.gs.likelihood.score import Derivatives
from gsstream.estimation.gs.long_run_variance import LongRunVariance
from gsstream.estimation.gs.parameters import (
    RHO,
    SCALARS,
    feasible,
    free_parameters,
    is_gaussian,
    logit,
    order_of,
    rho_of,
    with_order,
)


@dataclass
class Summary:
    """An estimate and its covariance. Coordinates that were not fitted have zero rows."""

    theta: np.ndarray
    information: np.ndarray  # its weight in a pool
    covariance: np.ndarray
    count: float

    @classmethod
    def of_maximum(cls, theta: np.ndarray, at: Derivatives, free: np.ndarray) -> "Summary":
        information = matrix_power(at.information, free, 1)
        covariance = sandwich(information, information, at.spread, free)
        return cls(theta, information, covariance, at.count)

    def forget(self, factor: float) -> None:
        self.information = self.information * factor
        self.count *= factor


def sandwich(
    information: np.ndarray, nominal: np.ndarray, spread: LongRunVariance, free: np.ndarray
) -> np.ndarray:
    """The covariance of a likelihood estimate, from the measured long-run variance of its score.

    It holds when the model is wrong too. A few rare bursts can understate that variance, so none
    may fall below the one that the `nominal` variance of the score gives.
    """
    influence = inverse(information, free)
    least = influence @ nominal @ influence
    if spread.long_batches < 2:  # too few to measure a variance
        return least
    return at_least(spread.covariance(influence, np.zeros(len(influence))), np.diag(least))


def at_least(covariance: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Widen `covariance` where its diagonal is below `variances`, keeping its correlations."""
    measured = np.diag(covariance)
    lost = measured < 1e-6 * variances  # A single batch shows no spread at all.
    growth = np.sqrt(np.maximum(variances, measured) / np.where(measured > 0, measured, 1))
    growth[lost] = 0
    return covariance * np.outer(growth, growth) + np.diag(variances * lost)


def pool(old: Summary | None, new: Summary) -> Summary:
    """The mean of two estimates, weighted by information, with the order of the newer."""
    if old is None:
        return new
    order = order_of((old if is_gaussian(new.theta) else new).theta)
    old, new = _resized(old, order), _resized(new, order)
    information = old.information + new.information
    free = np.diag(information) > 0
    only_old = (np.diag(new.information) == 0) & free
    theta = np.where(only_old, old.theta, new.theta)
    mixed = [free_parameters(part.theta)[RHO] for part in (old, new)]
    shares = [inverse(information, free) @ part.information for part in (old, new)]
    theta = theta + shares[0] @ (old.theta - theta)
    covariance = shares[0] @ old.covariance @ shares[0].T + shares[1] @ new.covariance @ shares[1].T
    count = old.count + new.count
    if not all(mixed):  # A stretch with only one part of the mixture still counts towards ρ.
        rho = (old.count * rho_of(old.theta) + new.count * rho_of(new.theta)) / count
        theta[RHO] = logit(rho)
    return Summary(feasible(theta), information, covariance, count)


def _resized(summary: Summary, order: int) -> Summary:
    size = SCALARS + order - 1
    information, covariance = (
        np.pad(matrix, (0, size))[:size, :size]
        for matrix in (summary.information, summary.covariance)
    )
    return Summary(with_order(summary.theta, order), information, covariance, summary.count)
