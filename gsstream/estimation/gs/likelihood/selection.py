"""Find the most likely model: its starting point, its order, and which of its parts exist."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsstream.estimation.gs.likelihood.newton import TOLERANCE, Data, inverse, maximise, unblocked
from gsstream.estimation.gs.likelihood.order_profile import Profile, marginal_log_densities, profile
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

EXCERPT = 16_384  # samples in a rough fit: enough to rank starts and orders, and quick to pass over
# A fit needs this many windows, and this many for each lag, for its errors to be near normal.
_MIN_WINDOWS, _MIN_WINDOWS_PER_LAG = 256, 32

# Penalties in nats. One order is not a special case of the next, so the likelihood itself falls
# past the true order, and a small constant for each lag makes the choice consistent.
LAG_PENALTY = 2.0
# The background adds two parameters and the impulses three. Chance gains half a χ² from them,
# which passes these penalties well under once in a hundred times.
_BACKGROUND_PENALTY, _IMPULSE_PENALTY = 6.0, 10.0

ROUGH_TOLERANCE = 0.5  # nats below the maximum, which is one standard error from it
_LOOK_AHEAD = 3  # orders profiled past a nearly final one; each costs a stage over all the samples
_MAX_RIVALS = 5  # fits of other orders; it bounds the time spent on noise that no order suits
# The profile holds α, γg, γs and ρ fixed, and so understates every other order. A neighbouring
# order within this many nats of the best gets a fit of its own.
_NEIGHBOUR_MARGIN = 15.0
_MAX_MARGINAL_LOSS = 0.05  # nats a sample and rail: what a Gaussian loses by a level 2 dB off
_MAX_BACKGROUND_STDERR = 0.15  # on logit ρ or log γg; a vaguer background is tested against none
# The likelihood has several maxima. The starts are loud impulses, a narrow Student part inside a
# wider Gaussian, and a faint background: α, then γg and γs over the median amplitude, then ρ.
_STARTS = ((1.5, 0.8, 2.5, 0.7), (1.5, 1.6, 0.4, 0.6), (2.0, 0.25, 1.2, 0.2))

ModelCheck = Callable[[np.ndarray], bool]


class Fit(NamedTuple):
    """A maximum of the likelihood."""

    theta: np.ndarray
    at: Derivatives
    orders: Profile

    @property
    def value(self) -> float:
        return float(self.orders.values[order_of(self.theta) - 1])

    @property
    def penalised(self) -> float:
        """The log-likelihood, less the penalties for its parts and lags."""
        if is_gaussian(self.theta):
            return self.value
        background = 0.0 if is_impulsive(self.theta) else _BACKGROUND_PENALTY
        return self.value - _IMPULSE_PENALTY - background - LAG_PENALTY * (order_of(self.theta) - 1)


def fit_from(
    data: Data, theta: np.ndarray, highest: int = 0, passes: int = 16, tolerance: float = TOLERANCE
) -> Fit:
    """The maximum near `theta`, with the profile of the orders up to `highest`.

    Newton's method needs few `passes` near a maximum; the limit bounds the time on a flat ridge.
    """
    theta, at = maximise(data, feasible(theta, data.floor), passes=passes, tolerance=tolerance)
    return Fit(theta, at, profile(data.spans(), theta, max(highest, order_of(theta))))


def highest_order(span: Span) -> int:
    """The highest order with enough windows to fit it, or 0."""
    depths = np.bincount(span.depth, minlength=MAX_ORDER + 1)
    windows = np.cumsum(depths[::-1])[::-1][1:]
    return int(np.count_nonzero(windows >= fewest_windows(np.arange(1, MAX_ORDER + 1))))


def fewest_windows(order: np.ndarray | int) -> np.ndarray:
    return np.maximum(_MIN_WINDOWS, _MIN_WINDOWS_PER_LAG * order)


class InitialFit(NamedTuple):
    """The first step of every fit: the best of several starts, at order 2, on a short excerpt."""

    excerpt: Span  # centred
    theta: np.ndarray
    offset: np.ndarray
    floor: float  # the least scale that the samples resolve

    @classmethod
    def of(cls, span: Span, order: int | None) -> "InitialFit":
        """These fits only rank the starts, so they get fewer passes than those that are kept."""
        offset, floor = span.median_and_floor()
        excerpt = span.centred(offset).excerpt(EXCERPT)
        data, highest = Data.of(excerpt, floor), order or max(highest_order(excerpt), 1)
        level, fits = excerpt.spread(), []
        for alpha, background, impulses, rho in _STARTS:
            scalars = np.r_[np.log([alpha, background * level, impulses * level]), logit(rho)]
            start = profile([excerpt], feasible(scalars, floor), 2).model(min(highest, 2))
            fits.append(fit_from(data, start, passes=8, tolerance=ROUGH_TOLERANCE))
        return cls(excerpt, max(fits, key=lambda fit: fit.value).theta, offset, floor)


def best_fit(
    span: Span,
    order: int | None,
    *,
    initial: InitialFit | None = None,
    hint: np.ndarray | None = None,
    whole: Callable[[np.ndarray, float], Data] | None = None,
) -> tuple[Fit, np.ndarray, float]:
    """Fit raw samples. Also gives their DC offset, and the least scale that they resolve.

    `initial` is that of `span`, if it has been made. `hint` is one more starting point. If `span`
    is only an excerpt, `whole(offset, floor)` gives all the samples.
    """
    initial = initial or InitialFit.of(span, order)
    offset, floor = initial.offset.copy(), initial.floor
    centred = span.centred(offset)
    rough, marginal = _rough_fit(initial, order, hint)
    offset += profile([centred], rough, order_of(rough)).shift
    centred = span.centred(offset)
    data = whole(offset, floor) if whole else Data.of(centred, floor)
    admits = _marginal_check(centred, marginal, order)
    fit = _final_fit(data, rough, order, order or highest_order(centred), admits)
    return fit, offset + fit.orders.shift, floor


def _marginal_check(span: Span, marginal: np.ndarray, order: int | None) -> ModelCheck:
    """A test that a model describes single samples about as well as `marginal`, the best that can.

    Real noise is never quite GS. Given a long window, the likelihood then spends α and γs on the
    spectrum, and can end far from the amplitudes that were seen. GS noise does not do this.
    The test only steers the choice of the order, so every model passes if the `order` is given.
    """

    def admits(theta: np.ndarray) -> bool:
        if order or order_of(theta) == 1:
            return True
        losses = marginal_log_densities(span, marginal) - marginal_log_densities(span, theta)
        # A loss within three standard errors, judged from 16 batch means, may be chance.
        means = np.array([part.mean() for part in np.array_split(losses, 16)]) / span.rails
        return bool(means.mean() < max(_MAX_MARGINAL_LOSS, 3 * means.std() / math.sqrt(len(means))))

    return admits


def _rough_fit(
    initial: InitialFit, order: int | None, hint: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The initial fit, grown to its best order; and the best model of order 1."""
    excerpt, theta, _, floor = initial
    data, highest = Data.of(excerpt, floor), order or max(highest_order(excerpt), 1)

    def fit(theta: np.ndarray, ahead: int = 0, passes: int = 16) -> Fit:
        return fit_from(data, theta, min(highest, ahead), passes, ROUGH_TOLERANCE)

    # The marginal check forgives hundreds of nats, so this fit can be rougher still.
    marginal, _ = maximise(data, with_order(theta, 1), passes=6, tolerance=10 * ROUGH_TOLERANCE)
    admits = _marginal_check(excerpt, marginal, order)
    best = fit(theta if admits(theta) else marginal, _horizon(2))
    if order is None:
        best = _search_orders(data, best, highest, admits, rough=True)
    while order_of(best.theta) < (order or 0):
        longer = len(best.orders.values)
        best = fit(best.orders.model(longer), _horizon(longer))
    if hint is not None and not is_gaussian(hint) and order_of(hint) <= highest:
        rival = fit(hint, passes=4)
        if rival.penalised > best.penalised and admits(rival.theta):
            best = rival
    return best.theta, marginal


def _final_fit(
    data: Data, rough: np.ndarray, order: int | None, highest: int, admits: ModelCheck
) -> Fit:
    """The best model for all the `data`, starting from a rough fit."""
    gaussian, gaussian_value = _white_gaussian(data)
    while True:
        ahead = min(highest, order_of(rough) + _LOOK_AHEAD)
        # A few passes show whether the noise is Gaussian, on which the mixture converges slowly.
        best = fit_from(data, rough, ahead, passes=6)
        if best.penalised + _IMPULSE_PENALTY < gaussian_value:
            return fit_from(data, gaussian)
        if _still_climbing(data, best) and not is_predictable(best.theta):
            best = fit_from(data, best.theta, ahead)
        variances = np.diag(inverse(best.at.information, free_parameters(best.theta)))
        if variances[[RHO, GAMMA_G]].max() > _MAX_BACKGROUND_STDERR**2:
            impulsive = best.theta.copy()
            impulsive[RHO] = -CERTAIN
            best = max(best, fit_from(data, impulsive, ahead, 12), key=lambda fit: fit.penalised)
        if admits(best.theta):
            break
        highest = 2 * order_of(rough) // 3  # A geometric retreat reaches order 1 in a few fits.
        rough = with_order(rough, highest)
    if order is None:
        best = _search_orders(data, best, highest, admits, rough=False)
    return best if best.penalised > gaussian_value else fit_from(data, gaussian)


def _search_orders(data: Data, best: Fit, highest: int, admits: ModelCheck, *, rough: bool) -> Fit:
    """Fit whichever order the profile favours, until none could win or `_MAX_RIVALS` are fitted."""
    is_open = np.arange(MAX_ORDER) < highest  # at index order - 1
    is_open[order_of(best.theta) - 1] = False
    tolerance = ROUGH_TOLERANCE if rough else TOLERANCE
    for _ in range(_MAX_RIVALS):
        current = order_of(best.theta)
        penalised = best.orders.values - LAG_PENALTY * np.arange(len(best.orders.values))
        margins = penalised - penalised[current - 1]
        if not rough:
            margins[max(current - 2, 0) : current + 1] += _NEIGHBOUR_MARGIN
        margins[~is_open[: len(margins)]] = -np.inf
        order = int(np.argmax(margins)) + 1
        if not margins[order - 1] > 0 or is_predictable(best.theta):
            break
        is_open[order - 1] = False
        ahead = _horizon(order) if rough or order > current + 1 else order + _LOOK_AHEAD
        rival = fit_from(data, best.orders.model(order), min(highest, ahead), tolerance=tolerance)
        admitted = admits(rival.theta)
        if admitted and rival.penalised > best.penalised:
            best = rival
        elif order < current:
            is_open[:order] = False
        else:  # The profile is not to be trusted beyond an order that lost; bisect if it failed.
            is_open[order if admitted else (current + order) // 2 :] = False
    return best


def _horizon(order: int) -> int:
    """How far to profile from a fit of `order`. Doubling reaches order 32 in a few fits."""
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
    """Whether a Newton step would move the fit by more than a third of a standard error."""
    score = fit.at.score
    free = data.free(fit.theta) & unblocked(fit.theta, score, data.floor)
    return bool(score @ inverse(fit.at.information, free) @ score > 0.1)
