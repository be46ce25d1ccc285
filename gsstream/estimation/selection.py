"""Find the most likely model: its starting point, its order, and which of its parts exist."""

import math
from typing import NamedTuple

import numpy as np

from gsstream.estimation.likelihood import Derivatives
from gsstream.estimation.newton import Data, inverse, maximise
from gsstream.estimation.orders import Profile, profile
from gsstream.estimation.parameters import (
    CERTAIN,
    GAMMA_G,
    RHO,
    feasible,
    free_parameters,
    gaussian_theta,
    is_gaussian,
    is_impulsive,
    logit,
    order_of,
)
from gsstream.estimation.spans import Span
from gsstream.model.correlation import MAX_ORDER

EXCERPT = 16_384
FEWEST_WINDOWS = 256
# What a model must gain, in nats, to earn each lag, its background, and its impulses. One order is
# not a special case of the next, so the likelihood itself falls past the true order, and a small
# constant is enough to make the choice consistent.
LAG_COST = 2.0
_BACKGROUND_COST = 6.0
_IMPULSE_COST = 10.0
_LOOK_AHEAD = 3
_CLOSE_CALL = 15.0  # An order within this many nats of the best gets a fit of its own.
# α, then γg and γs over the median size of the samples, then ρ.
_STARTS = ((1.5, 0.8, 2.5, 0.7), (1.5, 1.6, 0.4, 0.6), (2.0, 0.25, 1.2, 0.2))


class Fit(NamedTuple):
    """A maximum of the likelihood."""

    theta: np.ndarray
    at: Derivatives
    orders: Profile

    @property
    def value(self) -> float:
        return float(self.orders.values[order_of(self.theta) - 1])

    @property
    def merit(self) -> float:
        """The log-likelihood, less the cost of the parameters."""
        if is_gaussian(self.theta):
            return self.value
        background = 0.0 if is_impulsive(self.theta) else _BACKGROUND_COST
        return self.value - _IMPULSE_COST - background - LAG_COST * (order_of(self.theta) - 1)


def fit_from(
    data: Data, theta: np.ndarray, highest: int = 0, passes: int = 30, tolerance: float = 0.02
) -> Fit:
    """The maximum near `theta`, with the profile of the orders up to `highest`."""
    theta, at = maximise(data, feasible(theta, data.floor), passes=passes, tolerance=tolerance)
    return Fit(theta, at, profile(data.spans(), theta, max(highest, order_of(theta))))


def highest_order(span: Span) -> int:
    """The highest order with enough windows to fit it, or 0."""
    depths = np.bincount(span.depth, minlength=MAX_ORDER + 1)
    windows = np.cumsum(depths[::-1])[::-1][1:]
    return int(np.count_nonzero(windows >= fewest_windows(np.arange(1, MAX_ORDER + 1))))


def fewest_windows(order: np.ndarray | int) -> np.ndarray:
    return np.maximum(FEWEST_WINDOWS, 32 * order)


def explore(span: Span, floor: float, order: int | None, hint: np.ndarray | None = None) -> Fit:
    """A rough fit to an excerpt of `span`: the best of several starts, grown to the best order."""
    excerpt = span.excerpt(EXCERPT)
    data, highest = Data.of(excerpt, floor), order or max(highest_order(excerpt), 1)
    spread = excerpt.spread()
    fits = []
    for alpha, background, impulses, rho in _STARTS:
        scalars = np.r_[np.log([alpha, background * spread, impulses * spread]), logit(rho)]
        start = profile([excerpt], feasible(scalars, floor), 2).model(min(highest, 2))
        fits.append(fit_from(data, start, passes=10, tolerance=0.5))
    theta = max(fits, key=lambda fit: fit.value).theta
    best = fit_from(data, theta, highest, tolerance=0.5)
    if order is None:
        best = climb_orders(data, best, highest, rough=True)
    while order_of(best.theta) < (order or 0):
        longer = best.orders.model(min(highest, 3 * order_of(best.theta)))
        best = fit_from(data, longer, highest, tolerance=0.5)
    if hint is not None and not is_gaussian(hint) and order_of(hint) <= highest:
        best = max(best, fit_from(data, hint, passes=10, tolerance=0.5), key=lambda fit: fit.merit)
    return best


def climb_orders(data: Data, best: Fit, highest: int, *, rough: bool = False) -> Fit:
    """Fit whichever order the profile favours, until none that is left could win."""
    tried = {order_of(best.theta)}
    while True:
        current = order_of(best.theta)
        merits = best.orders.values - LAG_COST * np.arange(len(best.orders.values))
        margins = merits - merits[current - 1]
        if not rough:
            margins[max(current - 2, 0) : current + 1] += _CLOSE_CALL
        margins[[order - 1 for order in tried if order <= len(margins)]] = -np.inf
        order = int(np.argmax(margins)) + 1
        if not margins[order - 1] > 0:
            return best
        tried.add(order)
        ahead = highest if rough else min(highest, order + _LOOK_AHEAD)
        rival = fit_from(data, best.orders.model(order), ahead, tolerance=0.5 if rough else 0.02)
        if rival.merit > best.merit:
            best = rival
        elif order > current:  # Beyond an order that lost, the profile is not to be trusted.
            tried.update(range(order, MAX_ORDER + 1))
        else:
            tried.update(range(1, order))


def settle(data: Data, theta: np.ndarray, order: int | None, highest: int) -> Fit:
    """The best model for all the `data`, starting from a rough fit."""
    gaussian, bar = _white_gaussian(data)
    ahead = order or min(highest, order_of(theta) + _LOOK_AHEAD)
    best = fit_from(data, theta, ahead, passes=6)
    if best.merit + _IMPULSE_COST > bar:
        if _still_climbing(data, best):
            best = fit_from(data, best.theta, ahead)
        if _background_in_doubt(best):
            alone = best.theta.copy()
            alone[RHO] = -CERTAIN
            best = max(best, fit_from(data, alone, ahead, passes=12), key=lambda fit: fit.merit)
        if order is None:
            best = climb_orders(data, best, highest)
    return best if best.merit > bar else fit_from(data, gaussian)


def first_fit(
    span: Span, order: int | None, hint: np.ndarray | None = None
) -> tuple[Fit, np.ndarray, float]:
    """Fit raw samples that are held in memory. Also gives their offset and their floor."""
    offset, floor = span.median_and_floor()
    centred = span.centred(offset)
    theta = explore(centred, floor, order, hint).theta
    offset += profile([centred], theta, order_of(theta)).shift
    fit = settle(Data.of(span.centred(offset), floor), theta, order, highest_order(span))
    return fit, offset + fit.orders.shift, floor


def _white_gaussian(data: Data) -> tuple[np.ndarray, float]:
    """The best white Gaussian model, and its log-likelihood."""
    energy = count = 0.0
    for span in data.spans():
        energy += np.einsum("rn,rn,n->", span.samples, span.samples, span.depth > 0)
        count += span.windows(1) * data.rails
    gamma = max(math.sqrt(energy / count / 2), data.floor)
    value = -count * math.log(4 * math.pi * gamma**2) / 2 - energy / (4 * gamma**2)
    return gaussian_theta(gamma), value


def _still_climbing(data: Data, fit: Fit) -> bool:
    score = fit.at.score
    return bool(score @ inverse(fit.at.information, data.free(fit.theta)) @ score > 0.1)


def _background_in_doubt(fit: Fit) -> bool:
    variances = np.diag(inverse(fit.at.information, free_parameters(fit.theta)))
    return bool(variances[[RHO, GAMMA_G]].max() > 0.15**2)
