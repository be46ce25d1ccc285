"""Fits α, γg, γs and ρ to the amplitude exceedance curve."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, cast

import numpy as np

from gsstream.measure.amplitudes import Curves
from gsstream.measure.levels import gaussian_median
from gsstream.noise.gs.marginal import Marginal
from gsstream.noise.gs.model import GSModel
from gsstream.noise.parameters import SCALE_RANGE

NAMES = ("alpha", "gamma_g", "gamma_s", "rho")

# The search runs over the logarithms of α, γg and γs (in units of the bulk) and the odds of ρ.
# The bounds lie just inside the model's range of α, and 120 dB either side of the bulk.
_LOWER = np.log([0.11, 1e-6, 1e-6, 1e-5])
_UPPER = np.log([999, 1e6, 1e6, 1e7])
# The law has several look-alikes: a light or heavy Student part, narrower or wider than the rest.
_STARTS = np.log([[2, 0.9, 1.1, 1], [1.5, 1, 3, 20], [2, 1.5, 0.6, 0.6], [3, 1, 8, 1e2]])
# A louder Gaussian part could stand in for the impulses, but being white it makes no bursts.
_LOUDEST_BACKGROUND = math.log(2.5)

_LEVEL_STEP = 0.35  # in log-odds of exceedance: six or seven levels in each decade of the tail
_GRID_STEP = 0.04  # in log amplitude: the width of a bin of the histogram
# Errors are measured on a slight slant: where the curve is flat, quantiles jump and shares do not.
_SLANT = 0.3
# In log amplitude: 0.7 dB. Errors count more steeply past it, which keeps the worst one near 1 dB.
_KNEE = 0.08
# Real peaks are bounded, unlike the model's. So the tail of a long recording, beyond the share that
# matters to a receiver, counts only this much: it must not bend the rest of the curve.
_DEEP_SHARE, _DEEP_WEIGHT = 0.9e-4, 0.1
_PILE = 0.05  # of the samples in one bin; noise that is not quantised puts at most 0.03 there
_RANKING_TOLERANCE = 0.01  # A start is followed until a step lowers its cost by under 1 %.
_SAME_COST = 2e-3  # that of an error of 0.1 dB at each of 30 levels


class _Law(NamedTuple):
    """Stands in for a model during the search, where its checks would take half the time."""

    alpha: float
    gamma_g: float
    gamma_s: float
    rho: float


class CurveFit(NamedTuple):
    model: GSModel  # of order 1
    stderr: dict[str, float]


def match_quantiles(curves: Curves) -> CurveFit:
    """The law whose quantiles lie closest, in dB, to those counted: for noise that is not GS."""
    upper = _UPPER.copy()
    upper[1] = _LOUDEST_BACKGROUND
    return _Quantiles(curves, impulsive_only=False, resolved=_resolved_share(curves)).solve(
        _STARTS, upper
    )


def match_shares(curves: Curves, start: GSModel) -> CurveFit:
    """The law near `start` that best fits each band of the curve, given its sampling error.

    For GS noise this is far more accurate, since the last few bursts of a sample are mere chance.
    """
    problem = _Shares(curves, impulsive_only=start.rho == 0, resolved=curves.probabilities[0])
    return problem.solve([problem.position(start)], _UPPER)


class _Problem(ABC):
    """A least-squares fit to the curve at levels that are evenly spaced in log-odds."""

    _TOLERANCE = 1e-8  # the relative fall in cost at which the search ends

    def __init__(self, curves: Curves, impulsive_only: bool, resolved: float) -> None:
        """The fit starts just below `resolved`, the share of the samples whose size is known."""
        self._free = [0, 2] if impulsive_only else [0, 1, 2, 3]
        self._curves = curves
        top, bottom = _log_odds(np.array([0.97 * resolved, curves.tail_floor]))
        self._levels = np.linspace(top, bottom, max(5, round((top - bottom) / _LEVEL_STEP) + 1))
        self._shares = 1 / (1 + np.exp(-self._levels))
        self._quantiles = curves.quantiles(self._shares)
        median = float(curves.quantiles(resolved / 2))
        self._unit = median / gaussian_median(curves.is_complex) / math.sqrt(2)

    def solve(self, starts: Iterable[np.ndarray], upper: np.ndarray) -> CurveFit:
        from scipy import optimize

        bounds = (_LOWER[self._free], upper[self._free])

        def descend(position: np.ndarray, tolerance: float) -> "optimize.OptimizeResult":
            return optimize.least_squares(
                self._residuals,
                np.clip(position, *bounds),
                bounds=bounds,
                args=(self._quantiles,),
                ftol=tolerance,
                gtol=1e-12,
                max_nfev=80,
            )

        positions = [start[self._free] for start in starts]
        if len(positions) > 1:
            rough = [descend(position, _RANKING_TOLERANCE) for position in positions]
            least = min(solution.cost for solution in rough)
            # Of laws that fit alike, the one with most background is the plainest reading.
            alike = [solution.x for solution in rough if solution.cost <= least + _SAME_COST]
            positions = [max(alike, key=lambda position: position[-1])]
        best = descend(positions[0], self._TOLERANCE)
        model, spread = GSModel(**self._law(best.x)._asdict()), np.full(len(NAMES), np.inf)
        spread[self._free] = self._spread(best.x, best.jac)
        slopes = [model.alpha, model.gamma_g, model.gamma_s, model.rho * (1 - model.rho) or 1]
        return CurveFit(model, dict(zip(NAMES, (spread * slopes).tolist(), strict=True)))

    def position(self, model: GSModel) -> np.ndarray:
        scales = np.log([model.alpha, model.gamma_g / self._unit, model.gamma_s / self._unit])
        return np.append(scales, _log_odds(np.clip(model.rho, 1e-5, 1 - 1e-7)))

    def _law(self, position: np.ndarray) -> _Law:
        values = np.array([0.0, 1.0, 0.0, 0.0])
        values[self._free] = np.exp(position)
        alpha, *scales, odds = values.tolist()
        low, high = SCALE_RANGE
        gamma_g, gamma_s = (min(max(scale * self._unit, low), high) for scale in scales)
        return _Law(alpha, gamma_g, gamma_s, odds / (1 + odds))

    def _exceedance(self, position: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        marginal = Marginal(cast(GSModel, self._law(position)))
        return marginal.exceedance(amplitudes, is_complex=self._curves.is_complex)

    @abstractmethod
    def _residuals(self, position: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        """How the model at `position` departs from data that have these quantiles."""

    def _spread(self, position: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Standard errors of the position, from the Newton step for leaving out each batch."""
        inverse = np.linalg.pinv(jacobian, rcond=1e-12)
        errors = self._curves.standard_error(
            lambda curves: inverse @ self._residuals(position, curves.quantiles(self._shares))
        )
        return np.where(np.linalg.norm(jacobian, axis=0) > 1e-9, errors, np.inf)


class _Shares(_Problem):
    def _residuals(self, position: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        """Differences of the roots of each band's share, which have equal counting errors."""
        fitted, counted = (
            np.sqrt(np.abs(np.diff(curve, prepend=1, append=0)))
            for curve in (self._exceedance(position, quantiles), self._shares)
        )
        return fitted - counted


class _Quantiles(_Problem):
    _TOLERANCE = 1e-4  # The last thousandths of a dB would take most of the time.

    def _residuals(self, position: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        """Errors of log amplitude, steepened past the knee so that the worst one rules."""
        targets = np.log(quantiles)
        low, high = np.log(self._quantiles[[0, -1]])
        grid = np.arange(low - 3, high + 3, _GRID_STEP)
        odds = _log_odds(np.clip(self._exceedance(position, np.exp(grid)), 1e-300, 1 - 1e-15))
        fitted = np.interp(_SLANT * targets - self._levels, _SLANT * grid - odds, grid)
        # The smallest amplitudes only keep a faint background in sight; rounding blurs them.
        errors = np.where(self._levels > 1, 0.3, 1.0) * (fitted - targets)
        is_deep = self._shares < _DEEP_SHARE
        return errors * np.where(is_deep, _DEEP_WEIGHT, 1 + (errors / _KNEE) ** 2)


def _resolved_share(curves: Curves) -> float:
    """The share of the samples that a coarse quantiser has not rounded to the offset itself.

    Their amplitude is only the error of the offset, so it tells nothing.
    """
    shares = curves.probabilities
    piles = (-np.diff(shares) > _PILE) & (curves.amplitudes[1:] < curves.quantiles(0.25) / 4)
    return float(shares[1:][piles].min(initial=shares[0]))


def _log_odds(probability: np.ndarray) -> np.ndarray:
    return np.log(probability / (1 - probability))
