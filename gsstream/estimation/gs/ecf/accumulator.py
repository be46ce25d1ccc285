"""Fit the model to accumulated ECF probes and weighted lag covariances."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gsstream.estimation.gs.ecf.probe_sums import probe_sums
from gsstream.estimation.gs.ecf.probes import Bank
from gsstream.estimation.gs.likelihood.newton import inverse, matrix_power, newton_step, unblocked
from gsstream.estimation.gs.long_run_variance import LongRunVariance
from gsstream.estimation.gs.parameters import feasible, free_parameters
from gsstream.estimation.gs.pooling import Summary
from gsstream.measure.spans import Span

_DIFFERENCE_STEP = 1e-5  # for the Jacobian: small against curvature, large against rounding
# The Jacobian is costly, and with one equation for each unknown the solution does not depend on
# it. So it is computed again only when a coordinate has moved this far.
_MAX_JACOBIAN_DRIFT = 0.1
_MAX_STEPS = 25  # It bounds the time spent on moments that no model has.
_MIN_SQUARED_STEP = 1e-3  # A step of a thirtieth of a standard error ends the search.


@dataclass
class EcfAccumulator:
    """Sums of the bank's moments over every window since the probes were placed."""

    bank: Bank
    floor: float  # the smallest scale to consider
    centre: np.ndarray  # the projected moments that the bank's own model predicts
    jacobian: np.ndarray  # their derivative there
    influence: np.ndarray  # its inverse
    totals: np.ndarray  # the sum of each moment, then the number of windows
    spread: LongRunVariance

    @classmethod
    def start(cls, theta: np.ndarray, rails: int, floor: float) -> Self:
        bank = Bank.place(theta, rails)
        centre, jacobian = _linearise(bank, theta)
        equations, moments = bank.projection.shape
        influence = _influence(jacobian, free_parameters(theta))
        totals, spread = np.zeros(moments + 1), LongRunVariance.empty(equations)
        return cls(bank, floor, centre, jacobian, influence, totals, spread)

    @property
    def count(self) -> float:
        return float(self.totals[-1])

    def measure(self, span: Span) -> np.ndarray:
        return probe_sums(self.bank, span)

    def shift(self, batches: np.ndarray) -> np.ndarray:
        """Roughly how far the measured span lies from the model that the probes were placed for."""
        return self.influence @ (self._observed(batches.sum(axis=1)) - self.centre)

    def shift_variance(self) -> np.ndarray:
        mean = self._observed(self.totals) - self.centre
        return np.diag(self.spread.covariance(self.influence / self.count, mean))

    def add(self, span: Span, batches: np.ndarray) -> None:
        self.totals += batches.sum(axis=1)
        residuals = self.bank.projection @ batches[:-1] - np.outer(self.centre, batches[-1])
        self.spread.add(np.vstack((residuals, batches[-1])))

    def forget(self, factor: float) -> None:
        self.totals *= factor
        self.spread.forget(factor)

    def summary(self) -> Summary:
        """The model whose moments are the accumulated ones."""
        observed, count = self._observed(self.totals), self.count
        theta, jacobian = self._solve(observed, count)
        free = free_parameters(theta)
        influence = _influence(jacobian, free) / count
        covariance = self.spread.covariance(influence, observed - self.centre)
        information = matrix_power(count * jacobian.T @ jacobian, free, 1)
        return Summary(theta, information, covariance, count)

    def _observed(self, totals: np.ndarray) -> np.ndarray:
        return self.bank.projection @ totals[:-1] / totals[-1]

    def _solve(self, observed: np.ndarray, count: float) -> tuple[np.ndarray, np.ndarray]:
        """Damped Gauss-Newton. The projected moments are white, so none needs a weight."""
        theta = linearised_at = self.bank.theta
        jacobian, residual, radius = self.jacobian, observed - self.centre, 1.0
        for _ in range(_MAX_STEPS):
            score = count * jacobian.T @ residual
            free = free_parameters(theta) & unblocked(theta, score, self.floor)
            step = newton_step(score, count * jacobian.T @ jacobian, free, radius)
            if not score @ step > _MIN_SQUARED_STEP:
                break
            trial = feasible(theta + step, self.floor)
            left = observed - self.bank.projection @ self.bank.expected(trial[None])[0]
            if left @ left < residual @ residual:
                theta, residual = trial, left
            else:
                radius = np.abs(step).max() / 3
            if np.abs(theta - linearised_at).max() > _MAX_JACOBIAN_DRIFT * radius:
                jacobian, linearised_at = _linearise(self.bank, theta)[1], theta
        return theta, jacobian


def _linearise(bank: Bank, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projected moments that `theta` predicts, and their derivative by each coordinate."""
    free = free_parameters(theta)
    moved = theta + _DIFFERENCE_STEP * np.eye(len(theta))[free]
    predicted = bank.projection @ bank.expected(np.vstack((theta, moved))).T
    jacobian = np.zeros((len(predicted), len(theta)))
    jacobian[:, free] = (predicted[:, 1:] - predicted[:, :1]) / _DIFFERENCE_STEP
    return predicted[:, 0].copy(), jacobian


def _influence(jacobian: np.ndarray, free: np.ndarray) -> np.ndarray:
    scale = 1e6  # `inverse` is made for the information of many samples, not of one.
    return scale * inverse(scale * jacobian.T @ jacobian, free) @ jacobian.T
