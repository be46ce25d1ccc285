"""A curve through the error rates of a receiver's runs, and where it crosses a target."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, expit, logit, stdtrit

Rates = Mapping[float, list[float]]

# The curves that are tried: where they cross, in steps from the window's centre, and the log of
# the factor by which their slope grows in a step. Heavy tails bend a curve one way, and a waterfall
# the other.
_PLACES = np.linspace(-3, 3, 145)
_BENDS = np.array([-0.9, -0.65, -0.42, -0.22, -0.07, 0.07, 0.22, 0.4, 0.6])[:, None]
# A slope seldom changes faster than the log odds do, or by more than this where they are flat.
_LEAST_BEND = 0.07
# Where there is a floor, also these: its share of the target, and the log of the factor by which
# the rest of the errors fall in a step.
_FLOORS, _FALLS = np.reshape(np.meshgrid([0.5, 0.8, 0.93], [0.7, 1.4, 2.8, 5.6]), (2, -1, 1))
_SLOPE_RANGE, _SLOPE_HALVINGS = (0.01, 30), 10  # in log odds for each step; found to 0.4 %
# A search stops when its scatter happens to look small, and picks its window by the same runs.
# This quantile, in place of 0.975, makes up for both; see benchmarks/margin.py.
_QUANTILE = 0.985


@dataclass(frozen=True)
class Interval:
    """A figure in dB with its 95 % interval. An end is None if the runs do not bound it."""

    value: float
    low: float | None
    high: float | None

    def is_within(self, tolerance: float) -> bool:
        if self.low is None or self.high is None:
            return False
        return self.high - self.low <= 2 * tolerance


def has_floor(rates: Rates, target: float) -> bool:
    """Whether the errors at the highest level are enough to bend the curve near the target."""
    return bool(target / 10 < np.mean(rates[max(rates)]) <= 2 * target)


class WindowFit:
    """A falling curve in log odds through the runs near `centre`, by quasi-likelihood.

    The variance of a run's error rate p is taken as φ p (1 − p), with φ measured between runs at
    one level. So neither the number of bits nor the length of error bursts need be known. The
    interval holds the crossings whose best curve, of any slope and bend, is not significantly
    worse than the best of all.

    Attributes
    ----------
    slope, least_slope : float
        In log odds for each step: the best, and the least within the interval.
    misfit : float
        The deviance that the best curve leaves, beyond what chance would, in units of φ.
    """

    def __init__(self, rates: Rates, target: float, centre: float, step: float) -> None:
        self.near = {x: np.array(r) for x, r in rates.items() if abs(x - centre) <= 1.5 * step}
        counts = np.array([len(runs) for runs in self.near.values()])
        means = np.array([runs.mean() for runs in self.near.values()])
        self.runs = int(counts.sum())
        scatter, freedom = _scatter(list(self.near.values()), rates)
        offsets = (np.array(list(self.near)) - centre) / step - _PLACES[:, None, None]
        shapes = np.expm1(_BENDS * offsets) / _BENDS  # by place, shape and level
        if has_floor(rates, target):
            knees = -np.log(_FLOORS + (1 - _FLOORS) * np.exp(-_FALLS * offsets))
            shapes = np.concatenate([shapes, knees / (_FALLS * (1 - _FLOORS))], axis=1)
        slopes = _best_slopes(shapes, means, counts, target)
        log_odds = logit(target) - slopes[..., None] * shapes
        loss = (
            np.logaddexp(0, log_odds) - means * log_odds - entr(means) - entr(1 - means)
        ) @ counts
        deviance = 2 * loss / scatter
        deviance[:, : len(_BENDS)][abs(_BENDS.T) > slopes[:, : len(_BENDS)] + _LEAST_BEND] = np.inf
        self.misfit = max(float(deviance.min()) - max(len(counts) - 2, 0), 0)
        deviance -= deviance.min()
        limit = stdtrit(freedom, _QUANTILE) ** 2 + 2 * self.misfit
        self.slope = float(slopes.flat[deviance.argmin()])
        self.least_slope = float(slopes[deviance <= limit].min())
        levels, by_place = centre + step * _PLACES, deviance.min(axis=1)
        likely = np.flatnonzero(by_place <= limit)
        low = float(levels[likely[0] - 1]) if likely[0] > 0 else None
        high = float(levels[likely[-1] + 1]) if likely[-1] < len(levels) - 1 else None
        # A cliff between two levels fits equally well anywhere between them.
        best = float(np.average(levels, weights=np.exp(-2 * by_place)))
        self.crossing = Interval(best, low, high)


def _best_slopes(
    shapes: np.ndarray, means: np.ndarray, counts: np.ndarray, target: float
) -> np.ndarray:
    """By bisection, since the loss is convex in the slope."""
    lowest, highest = np.log(_SLOPE_RANGE)
    logs, stride = np.full(shapes.shape[:-1], (lowest + highest) / 2), (highest - lowest) / 4
    for _ in range(_SLOPE_HALVINGS):
        fitted = expit(logit(target) - np.exp(logs)[..., None] * shapes)
        logs += stride * np.sign((fitted - means) * shapes @ counts)
        stride /= 2
    return np.exp(logs)


def _scatter(groups: list[np.ndarray], rates: Rates) -> tuple[float, int]:
    """φ, and its degrees of freedom."""
    mixed = [runs for runs in groups if len(runs) > 1 and 0 < runs.mean() < 1]
    freedom = sum(len(runs) - 1 for runs in mixed)
    squares = sum(len(runs) * runs.var() / (runs.mean() * (1 - runs.mean())) for runs in mixed)
    # Runs may agree by chance, but no count of errors scatters less than a binomial one.
    one_error = np.diff(np.unique(np.concatenate([[0, 1], *rates.values()]))).min()
    if freedom and squares / freedom > one_error:
        return squares / freedom, freedom
    return max(one_error, 1e-12), max(sum(len(runs) - 1 for runs in groups), 1)
