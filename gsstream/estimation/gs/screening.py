"""Tells in a fraction of a second whether noise is GS of any order, before a search for that order.

On real noise the likelihood climbs to ever higher orders, which it spends on the colour of the
background. Such a search takes seconds, and its result misses the tail.
"""

import math
from typing import NamedTuple

import numpy as np

from gsstream.estimation.gs.goodness import is_rejected
from gsstream.estimation.gs.likelihood.newton import Data, maximise
from gsstream.estimation.gs.likelihood.order_profile import profile
from gsstream.estimation.gs.likelihood.selection import (
    LAG_PENALTY,
    ROUGH_TOLERANCE,
    InitialFit,
    highest_order,
)
from gsstream.estimation.gs.parameters import ALPHA, order_of, rho_of, to_model, with_order
from gsstream.measure.spans import Span

# Above this order, a likelihood fit takes several seconds for a million samples.
COSTLY_ORDER = 8
# The profile weighs samples by the model that it starts from, so it goes up in two steps.
_FIRST_HORIZON = 12
# A pass costs in proportion to the order. This many lags' worth take under a tenth of a second.
_POLISHING_LAGS, _PASSES = 24, 6
# On real noise ρ falls as the fit improves, since no background is white. While it stays above
# this, the noise may be GS with few bursts, whose rough model is poor; so it gets more attempts.
_PLAIN_BACKGROUND, _ATTEMPTS = 0.25, 3
# With tails this light (an excess kurtosis of 1) and so little white background, the correlation
# is the colour of steady noise, and not the shape of bursts.
_LIGHT_ALPHA, _LEAST_BACKGROUND = 10.0, 0.1
_LEAST_COLOUR = 0.01  # nats a sample that the correlation gains: a lag-1 correlation of 0.14


class Screening(NamedTuple):
    """A rough model of about the likeliest order, and what it shows."""

    theta: np.ndarray
    rejected: bool  # The samples plainly do not follow from their past as it says.
    only_colour: bool  # It is coloured, nearly Gaussian noise with no white background.

    @property
    def is_costly(self) -> bool:
        return order_of(self.theta) > COSTLY_ORDER

    @property
    def may_be_colour(self) -> bool:
        """Whether it has a high order and little white background, as real noise does."""
        return self.is_costly and rho_of(self.theta) < _PLAIN_BACKGROUND


def screen(initial: InitialFit, order: int | None) -> Screening:
    """Judge the excerpt of `initial`, at this `order` or at the likeliest."""
    excerpt = initial.excerpt
    theta, gain = extended(excerpt, initial.theta, order)
    data, x = Data.of(excerpt, initial.floor), excerpt.to_array()
    if _is_only_colour(theta, gain):
        return Screening(theta, is_rejected(to_model(theta), x), only_colour=True)
    rejected = is_rejected(to_model(theta), x)
    if rejected and not order and order_of(theta) == 2:
        # The initial fit has order 2, which alone misleads on noise of order 1.
        white, _ = maximise(data, with_order(theta, 1), passes=_PASSES, tolerance=ROUGH_TOLERANCE)
        if not is_rejected(to_model(white), x):
            return Screening(white, rejected=False, only_colour=False)
    for attempt in range(_ATTEMPTS):  # The roughness may be to blame for a rejection.
        passes = min(_POLISHING_LAGS // order_of(theta), _PASSES) if not attempt else 0
        passes = max(passes, 2 * (rho_of(theta) > _PLAIN_BACKGROUND))
        if not (rejected and passes):
            break
        theta, _ = maximise(data, theta, passes=passes, tolerance=ROUGH_TOLERANCE)
        if attempt:
            theta, gain = extended(excerpt, theta, order)
        rejected = is_rejected(to_model(theta), x)
    return Screening(theta, rejected, _is_only_colour(theta, gain))


def extended(excerpt: Span, theta: np.ndarray, order: int | None) -> tuple[np.ndarray, float]:
    """`theta` at this order or the likeliest, and the nats a sample that it gains over order 1.

    Short windows of GS noise have the same α, γg, γs and ρ as long ones, so these need no new fit.
    """
    highest = order or max(highest_order(excerpt), order_of(theta))
    for horizon in sorted({min(max(_FIRST_HORIZON, order_of(theta)), highest), highest}):
        orders = profile([excerpt], theta, horizon)
        best = int(np.argmax(orders.values - LAG_PENALTY * np.arange(horizon))) + 1
        theta = orders.model(horizon if order else best)
        if order_of(theta) < horizon // 2:  # The likelihood has long passed its peak.
            break
    gain = orders.values[order_of(theta) - 1] - orders.values[0]
    return theta, float(gain) / len(excerpt.depth)


def _is_only_colour(theta: np.ndarray, gain: float) -> bool:
    is_light = theta[ALPHA] > math.log(_LIGHT_ALPHA)
    return bool(is_light and rho_of(theta) < _LEAST_BACKGROUND and gain > _LEAST_COLOUR)
