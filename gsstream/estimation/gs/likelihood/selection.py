"""Find the most likely model: its starting point, its order, and which of its parts exist."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gsstream.estimation.gs.likelihood.newton import Data, inverse, maximise, unblocked
from gsstream.estimation.gs.likelihood.orders import Profile, marginal_log_densities, profile
from gsstream.estimation.gs.likelihood.score import Derivatives
from gsstream.estimation.gs.parameters import (
    CERTAIN,
    GAMMA_G,
    RHO,
    feasible,
    free_parameters,
    gaussian_theta,
    is_gaussian,
    is_impulsive,
    is_predictable,
    logit,
    order_of,
    with_order,
)
from gsstream.measure.spans import Span
from gsstream.noise.correlation import MAX_ORDER

EXCERPT = 16_384
FEWEST_WINDOWS = 256
# What a model must gain, in nats, to earn each lag, its background, and its impulses. One order is
# not a special case of the next, so the likelihood itself falls past the true order, and a small
# constant is enough to make the choice consistent.
LAG_COST = 2.0
_BACKGROUND_COST = 6.0
_IMPULSE_COST = 10.0
_LOOK_AHEAD = 3
_ROUGH = 0.5  # nats short of a maximum at which a rough fit stops
_AMPLITUDE_LOSS = 0.05  # nats a sample and rail
_MOST_RIVALS = 5  # bounds the time spent on noise that no order suits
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
    data: Data, theta: np.ndarray, highest: int = 0, passes: int = 16, tolerance: float = 0.02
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


@dataclass(frozen=True)
class Amplitudes:
    """Keeps the chosen order to those whose fit still describes single samples.

    Real noise is never quite GS. Given a long window, the likelihood then spends α and γs on the
    spectrum, and can end far from the amplitudes that were seen. GS noise does not do this.
    """

    span: Span
    marginal: np.ndarray  # the best model of order 1

    def are_kept_by(self, theta: np.ndarray) -> bool:
        if order_of(theta) == 1:
            return True
        losses = marginal_log_densities(self.span, self.marginal)
        losses -= marginal_log_densities(self.span, theta)
        parts = np.array([part.mean() for part in np.array_split(losses, 16)]) / self.span.rails
        return bool(parts.mean() < max(_AMPLITUDE_LOSS, 3 * parts.std() / math.sqrt(len(parts))))


def explore(
    span: Span, floor: float, order: int | None, hint: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A rough fit to an excerpt of `span`, and its best model of order 1.

    It is the best of several starts at order 2, grown from there. `hint` is one more start.
    """
    excerpt = span.excerpt(EXCERPT)
    data, highest = Data.of(excerpt, floor), order or max(highest_order(excerpt), 1)
    spread, fits = excerpt.spread(), []
    for alpha, background, impulses, rho in _STARTS:
        scalars = np.r_[np.log([alpha, background * spread, impulses * spread]), logit(rho)]
        start = profile([excerpt], feasible(scalars, floor), 2).model(min(highest, 2))
        fits.append(fit_from(data, start, passes=8, tolerance=_ROUGH))
    theta = max(fits, key=lambda fit: fit.value).theta
    marginal = maximise(data, with_order(theta, 1), passes=6, tolerance=10 * _ROUGH).theta
    amplitudes = Amplitudes(excerpt, marginal)
    if order is None and not amplitudes.are_kept_by(theta):
        theta = marginal
    best = fit_from(data, theta, min(highest, _reach(2)), tolerance=_ROUGH)
    if order is None:
        best = climb_orders(data, best, highest, amplitudes.are_kept_by, rough=True)
    while order_of(best.theta) < (order or 0):
        longer = best.orders.model(len(best.orders.values))
        best = fit_from(data, longer, min(highest, _reach(order_of(longer))), tolerance=_ROUGH)
    if hint is not None and not is_gaussian(hint) and order_of(hint) <= highest:
        rival = fit_from(data, hint, passes=4, tolerance=_ROUGH)
        if rival.merit > best.merit and (order or amplitudes.are_kept_by(rival.theta)):
            best = rival
    return best.theta, marginal


def climb_orders(
    data: Data,
    best: Fit,
    highest: int,
    admits: Callable[[np.ndarray], bool] = lambda theta: True,
    *,
    rough: bool = False,
) -> Fit:
    """Fit whichever order the profile favours, until none that is left could win."""
    is_open = np.arange(MAX_ORDER) < highest  # at index order - 1
    is_open[order_of(best.theta) - 1] = False
    for _ in range(_MOST_RIVALS):
        current = order_of(best.theta)
        merits = best.orders.values - LAG_COST * np.arange(len(best.orders.values))
        margins = merits - merits[current - 1]
        if not rough:
            margins[max(current - 2, 0) : current + 1] += _CLOSE_CALL
        margins[~is_open[: len(margins)]] = -np.inf
        order = int(np.argmax(margins)) + 1
        if not margins[order - 1] > 0 or is_predictable(best.theta):
            break
        is_open[order - 1] = False
        ahead = min(highest, _reach(order) if rough or order > current + 1 else order + _LOOK_AHEAD)
        rival = fit_from(data, best.orders.model(order), ahead, tolerance=_ROUGH if rough else 0.02)
        if not admits(rival.theta) and order > current:
            is_open[(current + order) // 2 :] = False
        elif rival.merit > best.merit and admits(rival.theta):
            best = rival
        elif order > current:  # Beyond an order that lost, the profile is not to be trusted.
            is_open[order:] = False
        else:
            is_open[:order] = False
    return best


def settle(data: Data, rough: np.ndarray, order: int | None, amplitudes: Amplitudes) -> Fit:
    """The best model for all the `data`, starting from a rough fit."""
    gaussian, bar = _white_gaussian(data)
    highest = order or highest_order(amplitudes.span)
    while True:
        ahead = min(highest, order_of(rough) + _LOOK_AHEAD)
        best = fit_from(data, rough, ahead, passes=6)
        if best.merit + _IMPULSE_COST < bar:
            return fit_from(data, gaussian)
        if _still_climbing(data, best) and not is_predictable(best.theta):
            best = fit_from(data, best.theta, ahead)
        if _background_in_doubt(best):
            alone = best.theta.copy()
            alone[RHO] = -CERTAIN
            best = max(best, fit_from(data, alone, ahead, passes=12), key=lambda fit: fit.merit)
        if order or amplitudes.are_kept_by(best.theta):
            break
        highest = 2 * order_of(rough) // 3
        rough = with_order(rough, highest)
    if order is None:
        best = climb_orders(data, best, highest, amplitudes.are_kept_by)
    return best if best.merit > bar else fit_from(data, gaussian)


def best_fit(
    span: Span,
    order: int | None,
    *,
    hint: np.ndarray | None = None,
    whole: Callable[[np.ndarray, float], Data] | None = None,
) -> tuple[Fit, np.ndarray, float]:
    """Fit raw samples. Also gives their offset, and the least scale that they resolve.

    If `span` is only an excerpt, `whole(offset, floor)` gives all the samples.
    """
    offset, floor = span.median_and_floor()
    centred = span.centred(offset)
    rough, marginal = explore(centred, floor, order, hint)
    offset += profile([centred], rough, order_of(rough)).shift
    centred = span.centred(offset)
    data = whole(offset, floor) if whole else Data.of(centred, floor)
    fit = settle(data, rough, order, Amplitudes(centred, marginal))
    return fit, offset + fit.orders.shift, floor


def _reach(order: int) -> int:
    """How far past `order` its own parameters can be trusted to point."""
    return 2 * order + 4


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
    free = data.free(fit.theta) & unblocked(fit.theta, score, data.floor)
    return bool(score @ inverse(fit.at.information, free) @ score > 0.1)


def _background_in_doubt(fit: Fit) -> bool:
    variances = np.diag(inverse(fit.at.information, free_parameters(fit.theta)))
    return bool(variances[[RHO, GAMMA_G]].max() > 0.15**2)
