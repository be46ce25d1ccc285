"""Carry an estimate along a stream, span by span, and start afresh when the noise changes."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gsstream.estimation.gs.ecf.accumulator import EcfAccumulator
from gsstream.estimation.gs.likelihood.newton import Data, inverse
from gsstream.estimation.gs.likelihood.order_profile import profile
from gsstream.estimation.gs.likelihood.recursive_scoring import RecursiveScoring
from gsstream.estimation.gs.likelihood.selection import (
    EXCERPT,
    LAG_PENALTY,
    Fit,
    InitialFit,
    best_fit,
    fewest_windows,
    fit_from,
    highest_order,
)
from gsstream.estimation.gs.parameters import (
    GAMMA_G,
    GAMMA_S,
    RHO,
    free_parameters,
    is_gaussian,
    is_impulsive,
    logit,
    order_of,
    with_order,
)
from gsstream.estimation.gs.pooling import Summary, at_least, pool
from gsstream.estimation.gs.screening import COSTLY_ORDER, screen
from gsstream.estimation.gs.whiteness import is_white_gaussian
from gsstream.measure.spans import SPAN, Span
from gsstream.monitor.refit import RefitPolicy

# Each has start, measure, shift, shift_variance, add, forget and summary.
ACCUMULATORS: dict[str, Any] = {"ecf": EcfAccumulator, "ml": RecursiveScoring}

# A span calls for a refit when a coordinate is off by enough to matter (0.25 in a log scale is
# 2 dB), and by more standard errors than chance gives (twice in a billion, for a normal error).
_MIN_SHIFT, _MIN_SHIFT_STDERRS = 0.25, 6.0
_MAX_SIGN_IMBALANCE = 0.5  # Three samples in four on one side of zero: the DC offset has moved.
_URGENT_LEVEL_RATIO = 2.0  # 6 dB, which leaves the probes placed for the wrong amplitudes
_CHANGE_MARGIN = 15.0  # nats by which a new model must win on one span: odds of three million to 1
_ORDER_MARGIN = 8.0  # nats for the CUSUM of a neighbouring order, where a wrong choice costs little
_BACKGROUND_ORDER = 3  # Windows this short follow the same law, and show a white part at less cost.
_BACKGROUND_REVIEWS = 3  # That search is the dearest part of a review, so only one in three has it.
_PAST_FADING_SPEED = 4  # Five half-lives after a change, what came before has a weight of 2⁻²⁰.
_LEAST_FADING = 1e-3  # over samples that were passed over; the sums must keep some weight
_NEGLIGIBLE_PAST = 0.01  # the share of the weight at which what came before is dropped
_MAX_REVIEW_INTERVAL = 2**23  # samples; the interval grows with the stream, but reviews never stop
# Where bursts are rare, one span shows too little of them to place the ECF's probes by. The initial
# fit then goes on by likelihood, until γs is known to 4 % or, as that is slow, for so many samples.
_MAX_LOG_SCALE_VARIANCE, _MAX_INITIAL_FIT_SAMPLES = 0.04**2, 2**21
_FITS_IN_A_ROW = 4  # two changes, each with the fit that confirms it
# A trial of whether the noise has become GS takes a tenth of a second or two, so they are rare.
_SPANS_A_TRIAL_PERIOD = 16


class _NotGS(Exception):
    """Ends a fit whose screening failed, from however deep in the tracker it was begun."""

    def __init__(self, theta: np.ndarray) -> None:
        self.theta = theta


@dataclass
class Segment:
    """The stretch of the stream since the latest initial fit."""

    accumulator: Any
    initial: np.ndarray  # the coordinates of that fit
    initial_count: int  # the windows in its span
    bound: np.ndarray  # the Cramér-Rao bound on each coordinate's variance, for one sample
    variance: np.ndarray  # the same, as measured on that span
    baseline: np.ndarray  # the shift of that span: not zero if the noise is not quite GS
    floor: float  # the smallest scale to consider
    offset: np.ndarray
    offset_weight: float
    level: float  # the median amplitude of that span
    evidence: np.ndarray = field(default_factory=lambda: np.zeros(2))  # for order - 1 and + 1
    provisional: bool = False  # A change may lie inside that span, so the next is fitted too.
    initial_fit_ends: int | None = None  # the count at which an extended initial fit must end

    def summary(self) -> Summary:
        """The estimate. A few spans can understate their variance, so at first it has a floor.

        The floor is the bound for three spans, and fades as the measured variance gets reliable.
        """
        summary = self.accumulator.summary()
        squared_weights = self.accumulator.spread.squared_weights
        share = min(1, 3 * self.initial_count / summary.count)
        least = self.bound * (share * squared_weights / summary.count**2)
        return dataclasses.replace(summary, covariance=at_least(summary.covariance, least))


@dataclass
class Tracker:
    """Follows the model along a stream.

    An initial fit to one span chooses the order and starts an accumulator, which takes in that span
    and all that follow. When a later span no longer suits that fit, the accumulator's estimate is
    pooled into `past`, and a new segment starts.

    With the method "auto", each fit is screened first. While the noise is not GS, `misfit` is
    the rough model that failed, and only a few spans are tried.
    """

    method: str
    order: int | None
    segment: Segment | None = None
    past: Summary | None = None
    count: int = 0
    changes: int = 0
    last_review: int = 0
    refits: RefitPolicy = field(default_factory=lambda: RefitPolicy.full(_FITS_IN_A_ROW))
    reviews: int = 0
    misfit: np.ndarray | None = None
    trials: RefitPolicy = field(default_factory=lambda: RefitPolicy.full(1))
    alarms: int = 0
    last_change: int = 0  # the count at which the noise was last seen to change

    def absorb(self, span: Span, half_life: float | None, alarms: int = 0) -> None:
        """Take in raw samples. `alarms` counts the change alarms so far."""
        length, was_misfit = len(span.depth), self.misfit is not None
        self.trials.advance(length, _SPANS_A_TRIAL_PERIOD * length)
        if was_misfit and not (self._can_fit(span) and self.trials.acquire()):
            self.pass_over(length, half_life)
        else:
            try:
                self._follow(span, half_life)
            except _NotGS as failure:
                self.misfit = failure.theta
                if was_misfit:  # It was not one odd span, so what came before no longer counts.
                    self.segment = self.past = None
                else:  # A change may lie inside this span, so the next one is tried too.
                    self.trials, self.alarms = RefitPolicy.full(1), alarms
            else:
                self.misfit = None
                self.last_change = self.count if was_misfit else self.last_change
        if alarms > self.alarms:
            self.alarms = alarms
            self.trials.on_change()

    def pass_over(self, length: int, half_life: float | None) -> None:
        """Let time go by without samples."""
        self.count += length
        if self.segment and half_life:
            self._forget(self.segment, max(0.5 ** (length / half_life), _LEAST_FADING))

    def _can_fit(self, span: Span) -> bool:
        return bool(span.windows(self.order or 1) >= fewest_windows(self.order or 1))

    def _best_fit(self, span: Span, hint: np.ndarray | None) -> tuple[Fit, np.ndarray, float]:
        initial = InitialFit.of(span, self.order)
        if self.method == "auto":
            found = screen(initial, self.order)
            # A short span of real noise can pass the test, so it cannot earn a high order.
            is_new = self.order is None and (hint is None or order_of(hint) <= COSTLY_ORDER)
            unproven = is_new and len(span.depth) < EXCERPT and found.may_be_colour
            if found.rejected or found.only_colour or unproven:
                raise _NotGS(found.theta)
        return best_fit(span, self.order, initial=initial, hint=hint)

    def _follow(self, span: Span, half_life: float | None) -> None:
        length = len(span.depth)
        self.count += length
        period = min(self.count / 2, (half_life or math.inf) / 2, _MAX_REVIEW_INTERVAL)
        self.refits.advance(length, max(period, 1))
        can_fit, segment = self._can_fit(span), self.segment
        if segment is None:
            if can_fit:
                self._start_from_fit(span, *self._best_fit(span, None), bool(half_life))
            return
        if half_life:
            self._forget(segment, 0.5 ** (length / half_life))
        centred = span.centred(segment.offset)
        measured = segment.accumulator.measure(centred)
        windows = centred.windows(order_of(segment.initial))
        if can_fit:
            doubt = segment.provisional or not windows or _has_moved(segment, centred, measured)
            if not doubt and self.count - self.last_review >= period:
                doubt = self._review(segment, centred)
            if doubt and _level_jumped(segment, centred):
                self.refits.on_change()
            if self.misfit is not None or (doubt and self.refits.acquire()):
                if self._refit(segment, span):
                    return
                # Nothing had changed, so the span of the initial fit may have been the odd one.
                segment.baseline = (segment.baseline + segment.accumulator.shift(measured)) / 2
            if windows and self._hand_over_to_ecf(segment, span):
                return
        if windows:
            segment.accumulator.add(centred, measured)

    def summary(self) -> Summary | None:
        return pool(self.past, self.segment.summary()) if self.segment else None

    def _forget(self, segment: Segment, factor: float) -> None:
        segment.accumulator.forget(factor)
        segment.offset_weight *= factor
        if self.past:
            self.past.forget(factor**_PAST_FADING_SPEED)
            if self.past.count < _NEGLIGIBLE_PAST * segment.accumulator.count:
                self.past = None

    def _start_from_fit(
        self, span: Span, fit: Fit, offset: np.ndarray, floor: float, provisional: bool
    ) -> None:
        variances = np.diag(inverse(fit.at.information, free_parameters(fit.theta)))
        # A span is short only under a short half-life, where more samples would sharpen nothing.
        vague = len(span.depth) == SPAN and variances[GAMMA_S] > _MAX_LOG_SCALE_VARIANCE
        usual = "ml" if self.method == "ml" else "ecf"
        method = "ml" if vague else usual
        segment = self._start(method, span, fit.theta, variances * fit.at.count, offset, floor)
        segment.provisional = provisional
        if method != usual:
            segment.initial_fit_ends = self.count + _MAX_INITIAL_FIT_SAMPLES

    def _hand_over_to_ecf(self, segment: Segment, span: Span) -> bool:
        """End an initial fit that went on by likelihood, if it is sharp enough or out of time."""
        if not segment.initial_fit_ends:
            return False
        summary = segment.accumulator.summary()
        variances = np.diag(inverse(summary.information, free_parameters(summary.theta)))
        if variances[GAMMA_S] > _MAX_LOG_SCALE_VARIANCE and self.count < segment.initial_fit_ends:
            return False
        bound = variances * summary.count
        self._start("ecf", span, summary.theta, bound, segment.offset, segment.floor)
        return True

    def _start(
        self,
        method: str,
        span: Span,
        theta: np.ndarray,
        bound: np.ndarray,
        offset: np.ndarray,
        floor: float,
    ) -> Segment:
        self.past, self.last_review = self.summary(), self.count
        centred, count = span.centred(offset), span.windows(order_of(theta))
        accumulator = ACCUMULATORS[method].start(theta, span.rails, floor)
        measured = accumulator.measure(centred)
        accumulator.add(centred, measured)
        variance = np.maximum(accumulator.shift_variance() * count, bound)
        baseline, level = accumulator.shift(measured), centred.spread()
        self.segment = Segment(
            accumulator, theta, count, bound, variance, baseline, floor, offset, count, level
        )
        return self.segment

    def _review(self, segment: Segment, centred: Span) -> bool:
        """Refine the offset, and tell whether another order or a background would fit better.

        The accumulator cannot see either, since it holds the form of the model fixed.
        """
        self.last_review, self.reviews = self.count, self.reviews + 1
        excerpt, theta = next(centred.pieces(EXCERPT)), segment.initial
        order, count = order_of(theta), len(excerpt.depth)
        choosing = self.order is None and not is_gaussian(theta)
        highest = max(order, min(order + 1, highest_order(excerpt))) if choosing else order
        values, _, shift = profile([excerpt], theta, highest)
        segment.offset_weight += count
        segment.offset = segment.offset + shift * (count / segment.offset_weight)
        value = values[order - 1]
        if choosing:
            neighbours = np.r_[-np.inf, values, -np.inf][[order - 1, order + 1]]
            gains = neighbours - value - [0, LAG_PENALTY]
            segment.evidence = np.maximum(segment.evidence + gains, 0)
        half, is_due = next(excerpt.pieces(EXCERPT // 2)), self.reviews % _BACKGROUND_REVIEWS == 1
        if is_due and is_impulsive(theta) and _background_gain(half, theta) > _CHANGE_MARGIN:
            return True
        return bool(segment.evidence.max() > _ORDER_MARGIN)

    def _refit(self, segment: Segment, span: Span) -> bool:
        """Fit the span on its own, and start a new segment if the old model is clearly beaten."""
        evidence, segment.evidence, segment.provisional = segment.evidence, np.zeros(2), False
        fit, offset, floor = self._best_fit(span, segment.initial)
        centred, order = span.centred(segment.offset), order_of(segment.initial)
        neighbour = order + 1 if evidence[1] > evidence[0] else order - 1
        old = profile([centred], segment.initial, max(order, neighbour))
        # Sampling error favours the new fit by half a nat a parameter, and costs the old one as
        # much for each span's worth of samples. The margin allows for twice their sum.
        margin = _CHANGE_MARGIN + len(fit.theta) * (1 + fit.at.count / segment.initial_count)
        changed = fit.value > old.values[order - 1] + margin or not span.windows(order)
        if changed:
            self.changes, self.last_change = self.changes + 1, self.count
        elif evidence.max() > _ORDER_MARGIN and 1 <= neighbour <= highest_order(span):
            offset, floor = segment.offset, segment.floor
            fit = fit_from(Data.of(centred, floor), old.model(neighbour))
        else:
            return False
        self._start_from_fit(span, fit, offset, floor, provisional=changed)
        return True


def _has_moved(segment: Segment, centred: Span, measured: Any) -> bool:
    """A cheap test, made on every span, of whether it differs from the initial fit's span."""
    if is_gaussian(segment.initial) and not is_white_gaussian(centred):
        return True
    # Some 500 samples show a moved offset. An odd stride keeps a tone from passing for one.
    thinned = centred.samples[:, :: 1 + 2 * (len(centred.depth) // 1024)]
    if np.abs(np.sign(thinned).mean(axis=1)).max() > _MAX_SIGN_IMBALANCE:
        return True
    windows = centred.windows(order_of(segment.initial))
    error = np.sqrt(segment.variance * (1 / windows + 1 / segment.initial_count))
    shift = np.abs(segment.accumulator.shift(measured) - segment.baseline)
    return bool(np.any((shift > _MIN_SHIFT) & (shift > _MIN_SHIFT_STDERRS * error)))


def _level_jumped(segment: Segment, centred: Span) -> bool:
    return not 1 / _URGENT_LEVEL_RATIO < centred.spread() / segment.level < _URGENT_LEVEL_RATIO


def _background_gain(span: Span, theta: np.ndarray) -> float:
    """The most nats that a little Gaussian background gains, at octaves around the median.

    At ρ = 0 the score says nothing about ρ, so a background that appears has to be tried.
    """
    order = min(order_of(theta), _BACKGROUND_ORDER)
    trial, values = with_order(theta, order), []
    without = profile([span], trial, order).values[-1]
    trial[RHO] = logit(0.05)  # small, so that it costs little on the bursts
    for level in span.spread() * 2.0 ** np.arange(-3, 3):
        trial[GAMMA_G] = math.log(level)
        values.append(profile([span], trial, order).values[-1])
    return max(values) - without
