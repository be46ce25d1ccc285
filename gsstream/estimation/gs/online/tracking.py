"""Carry an estimate along a stream, span by span, and start afresh when the noise changes."""

import copy
import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gsstream.estimation.gs.ecf.fit import EcfAccumulator
from gsstream.estimation.gs.likelihood.newton import Data, inverse
from gsstream.estimation.gs.likelihood.orders import profile
from gsstream.estimation.gs.likelihood.selection import (
    EXCERPT,
    LAG_COST,
    Fit,
    best_fit,
    fewest_windows,
    fit_from,
    highest_order,
)
from gsstream.estimation.gs.online.recursive import RecursiveScoring
from gsstream.estimation.gs.online.refits import RefitBudget
from gsstream.estimation.gs.online.whiteness import is_white_gaussian
from gsstream.estimation.gs.parameters import (
    GAMMA_G,
    GAMMA_S,
    RHO,
    free_parameters,
    is_gaussian,
    is_impulsive,
    logit,
    order_of,
)
from gsstream.estimation.gs.summary import Summary, at_least, pool
from gsstream.measure.spans import SPAN, Span

ACCUMULATORS: dict[str, Any] = {"ecf": EcfAccumulator, "ml": RecursiveScoring}

# A span has moved when a coordinate is off by this much, and by this many standard errors.
_LARGE_SHIFT, _SURE_SHIFT = 0.25, 6.0
_LEVEL_JUMP = 2.0
_DECISIVE = 15.0  # nats by which a new fit must beat the old one on a span, besides its size
_ORDER_EVIDENCE = 8.0  # nats that a neighbouring order must gather over successive looks
_SUPERSEDED_HASTE = 4  # What came before a change fades this many times faster.
_LONGEST_WAIT = 2**23
# Where bursts are rare, one span shows too little of them to place probes by. The likelihood then
# carries the pilot on, until log γs has this variance or for this many samples.
_SHARP, _LONGEST_PILOT = 0.04**2, 2**21


@dataclass
class Epoch:
    """The stretch of the stream since the latest pilot fit."""

    accumulator: Any
    pilot: np.ndarray
    pilot_count: int
    bound: np.ndarray  # on each coordinate's variance, for one sample
    variance: np.ndarray  # the same, as measured on the pilot's span
    baseline: np.ndarray  # the shift of that span: not zero if the noise is not quite GS
    floor: float
    offset: np.ndarray
    offset_weight: float
    level: float  # the median size of the pilot's samples
    evidence: np.ndarray = field(default_factory=lambda: np.zeros(2))  # for order - 1 and + 1
    provisional: bool = False  # A change may lie in the pilot's span, so the next is fitted too.
    pilot_ends: int | None = None  # the count at which a pilot that is carried on must end

    def summary(self) -> Summary:
        """A short run can understate its own spread, so the pilot's bound holds it up at first."""
        summary = self.accumulator.summary()
        squared_weights = self.accumulator.spread.squared_weights
        trust = min(1, 3 * self.pilot_count / summary.count)
        least = self.bound * (trust * squared_weights / summary.count**2)
        return dataclasses.replace(summary, covariance=at_least(summary.covariance, least))


@dataclass
class Tracker:
    """A pilot fit to one span chooses the order and starts an accumulator, which takes in that
    span and all that follow. When a later span no longer suits the pilot, the accumulator is
    closed into a summary and a new one starts.
    """

    method: str
    order: int | None
    epoch: Epoch | None = None
    past: Summary | None = None
    count: int = 0
    changes: int = 0
    last_look: int = 0
    budget: RefitBudget = field(default_factory=RefitBudget)

    def absorb(self, span: Span, half_life: float | None) -> None:
        """Take in raw samples."""
        length = len(span.depth)
        self.count += length
        wait = min(self.count / 2, (half_life or math.inf) / 2, _LONGEST_WAIT)
        self.budget.earn(length / max(wait, 1))
        if half_life:
            self._forget(0.5 ** (length / half_life))
        can_fit = span.windows(self.order or 1) >= fewest_windows(self.order or 1)
        epoch = self.epoch
        if epoch is None:
            if can_fit:
                self._begin(span, *best_fit(span, self.order), provisional=bool(half_life))
            return
        centred = span.centred(epoch.offset)
        measured = epoch.accumulator.measure(centred)
        windows = centred.windows(order_of(epoch.pilot))
        if can_fit:
            doubt = (
                epoch.provisional or not windows or _has_moved(epoch, centred, measured, windows)
            )
            if not doubt and self.count - self.last_look >= wait:
                self.last_look = self.count
                doubt = self._look(epoch, centred)
            if doubt and self.budget.allows(urgent=_level_jumped(epoch, centred)):
                if self._refit(epoch, span):
                    return
                # Nothing had changed, so the pilot's own span may have been the odd one.
                epoch.baseline = (epoch.baseline + epoch.accumulator.shift(measured)) / 2
            if windows and epoch.pilot_ends and self._end_pilot(epoch, span):
                return
        if windows:
            epoch.accumulator.add(centred, measured)

    def summary(self) -> Summary | None:
        return pool(self.past, self.epoch.summary()) if self.epoch else None

    def get_state(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        tracker = cls(**copy.deepcopy(state))
        tracker.budget = RefitBudget(**state["budget"])
        epoch: Any = tracker.epoch
        past: Any = tracker.past
        if epoch:
            kind = ACCUMULATORS["ml" if epoch["pilot_ends"] else tracker.method]
            accumulator = kind.from_state(epoch["accumulator"])
            tracker.epoch = Epoch(**epoch | {"accumulator": accumulator})
        tracker.past = past and Summary(**past)
        return tracker

    def _forget(self, factor: float) -> None:
        if self.epoch is None:
            return
        self.epoch.accumulator.forget(factor)
        self.epoch.offset_weight *= factor
        if self.past:
            self.past.forget(factor**_SUPERSEDED_HASTE)
            if self.past.count < 0.01 * self.epoch.accumulator.count:
                self.past = None

    def _begin(
        self, span: Span, fit: Fit, offset: np.ndarray, floor: float, provisional: bool
    ) -> None:
        count = fit.at.count
        bound = np.diag(inverse(fit.at.information, free_parameters(fit.theta))) * count
        vague = self.method == "ecf" and len(span.depth) == SPAN and bound[GAMMA_S] > _SHARP * count
        epoch = self._open("ml" if vague else self.method, span, fit.theta, bound, offset, floor)
        epoch.provisional = provisional
        epoch.pilot_ends = self.count + _LONGEST_PILOT if vague else None

    def _end_pilot(self, epoch: Epoch, span: Span) -> bool:
        summary = epoch.accumulator.summary()
        variances = np.diag(inverse(summary.information, free_parameters(summary.theta)))
        if variances[GAMMA_S] > _SHARP and self.count < (epoch.pilot_ends or 0):
            return False
        self._open("ecf", span, summary.theta, variances * summary.count, epoch.offset, epoch.floor)
        return True

    def _open(
        self,
        method: str,
        span: Span,
        theta: np.ndarray,
        bound: np.ndarray,
        offset: np.ndarray,
        floor: float,
    ) -> Epoch:
        self.past, self.last_look = self.summary(), self.count
        centred, count = span.centred(offset), span.windows(order_of(theta))
        accumulator = ACCUMULATORS[method].start(theta, span.rails, floor)
        measured = accumulator.measure(centred)
        accumulator.add(centred, measured)
        variance = np.maximum(accumulator.shift_variance() * count, bound)
        baseline = accumulator.shift(measured)
        self.epoch = Epoch(
            accumulator,
            theta,
            count,
            bound,
            variance,
            baseline,
            floor,
            offset,
            count,
            centred.spread(),
        )
        return self.epoch

    def _look(self, epoch: Epoch, centred: Span) -> bool:
        """Refine the offset, and tell whether a model of another form is doing better."""
        excerpt, theta = next(centred.pieces(EXCERPT)), epoch.pilot
        order, count = order_of(theta), len(excerpt.depth)
        choosing = self.order is None and not is_gaussian(theta)
        highest = max(order, min(order + 1, highest_order(excerpt))) if choosing else order
        values, _, shift = profile([excerpt], theta, highest)
        epoch.offset_weight += count
        epoch.offset = epoch.offset + shift * (count / epoch.offset_weight)
        if choosing:
            neighbours = np.r_[-np.inf, values, -np.inf][[order - 1, order + 1]]
            gains = neighbours - values[order - 1] - [0, LAG_COST]
            epoch.evidence = np.maximum(epoch.evidence + gains, 0)
        if is_impulsive(theta) and _with_background(excerpt, theta) > values[order - 1] + _DECISIVE:
            return True
        return bool(epoch.evidence.max() > _ORDER_EVIDENCE)

    def _refit(self, epoch: Epoch, span: Span) -> bool:
        """Fit the span on its own, and start a new epoch if the old model is clearly beaten."""
        self.budget.spend()
        evidence, epoch.evidence, epoch.provisional = epoch.evidence, np.zeros(2), False
        fit, offset, floor = best_fit(span, self.order, hint=epoch.pilot)
        centred, order = span.centred(epoch.offset), order_of(epoch.pilot)
        neighbour = order + 1 if evidence[1] > evidence[0] else order - 1
        old = profile([centred], epoch.pilot, max(order, neighbour))
        # Both fits have sampling errors, and each costs half a nat for every parameter.
        margin = _DECISIVE + len(fit.theta) * (1 + fit.at.count / epoch.pilot_count)
        changed = fit.value > old.values[order - 1] + margin or not span.windows(order)
        if changed:
            self.changes += 1
        elif evidence.max() > _ORDER_EVIDENCE and 1 <= neighbour <= highest_order(span):
            offset, floor = epoch.offset, epoch.floor
            fit = fit_from(Data.of(centred, floor), old.model(neighbour))
        else:
            return False
        self._begin(span, fit, offset, floor, provisional=changed)
        return True


def _has_moved(epoch: Epoch, centred: Span, measured: Any, windows: int) -> bool:
    if is_gaussian(epoch.pilot) and not is_white_gaussian(centred):
        return True
    # An odd stride keeps a tone from passing for an offset.
    thinned = centred.samples[:, :: 1 + 2 * (len(centred.depth) // 1024)]
    if np.abs(np.sign(thinned).mean(axis=1)).max() > 0.5:
        return True
    error = np.sqrt(epoch.variance * (1 / windows + 1 / epoch.pilot_count))
    shift = np.abs(epoch.accumulator.shift(measured) - epoch.baseline)
    return bool(np.any((shift > _LARGE_SHIFT) & (shift > _SURE_SHIFT * error)))


def _level_jumped(epoch: Epoch, centred: Span) -> bool:
    return not 1 / _LEVEL_JUMP < centred.spread() / epoch.level < _LEVEL_JUMP


def _with_background(span: Span, theta: np.ndarray) -> float:
    """The best log-likelihood that a little Gaussian background, at a few levels, gives."""
    trial, values = theta.copy(), []
    trial[RHO] = logit(0.05)
    for level in span.spread() * 2.0 ** np.arange(-3, 3):
        trial[GAMMA_G] = math.log(level)
        values.append(profile([span], trial, order_of(theta)).values[-1])
    return max(values)
