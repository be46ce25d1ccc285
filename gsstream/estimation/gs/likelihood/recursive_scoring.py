"""Online maximum likelihood by recursive scoring."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gsstream.estimation.gs.likelihood.newton import Data, inverse, matrix_power, maximise
from gsstream.estimation.gs.likelihood.score import Derivatives, derivatives
from gsstream.estimation.gs.long_run_variance import LongRunVariance
from gsstream.estimation.gs.parameters import free_parameters
from gsstream.estimation.gs.pooling import Summary, sandwich
from gsstream.measure.spans import Span


@dataclass
class RecursiveScoring:
    """The likelihood of all earlier samples, kept as a quadratic around its maximum.

    Each span is added to it exactly, the sum is maximised, and the span's curvature is kept.
    """

    theta: np.ndarray
    floor: float  # the smallest scale to consider
    information: np.ndarray
    nominal: np.ndarray  # the variance of the score: the information with its weights squared
    spread: LongRunVariance
    count: float = 0.0

    @classmethod
    def start(cls, theta: np.ndarray, rails: int, floor: float) -> Self:
        zeros = np.zeros((len(theta), len(theta)))
        return cls(theta, floor, zeros, zeros, LongRunVariance.empty(len(theta)))

    def measure(self, span: Span) -> Derivatives:
        return derivatives([span], self.theta, span.rails)

    def shift(self, at: Derivatives) -> np.ndarray:
        """Roughly how far the measured span alone would move the estimate."""
        influence = inverse(self.information, free_parameters(self.theta))
        return influence @ at.score * (self.count / max(at.count, 1))

    def shift_variance(self) -> np.ndarray:
        return np.diag(self.summary().covariance)

    def add(self, span: Span, at: Derivatives) -> None:
        data, free = Data.of(span, self.floor), free_parameters(self.theta)
        # One pass serves on steady noise. The limit bounds the time taken by a span that is odd.
        self.theta, at = maximise(data, self.theta, passes=8, prior=self.information, at=at)
        self.information = matrix_power(self.information + at.information, free, 1)
        self.nominal = matrix_power(self.nominal + at.information, free, 1)
        self.spread.merge(at.spread)
        self.count += at.count

    def forget(self, factor: float) -> None:
        self.information = self.information * factor
        self.nominal = self.nominal * factor**2
        self.spread.forget(factor)
        self.count *= factor

    def summary(self) -> Summary:
        free = free_parameters(self.theta)
        covariance = sandwich(self.information, self.nominal, self.spread, free)
        return Summary(self.theta, self.information, covariance, self.count)
