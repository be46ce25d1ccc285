"""The analyser that estimates the GS model of a stream."""

import math
from dataclasses import dataclass, field

import numpy as np

from gsstream.errors import InputError
from gsstream.estimation.gs.apd.fit import fit_apd
from gsstream.estimation.gs.diagnostics import diagnose
from gsstream.estimation.gs.goodness import Goodness
from gsstream.estimation.gs.parameters import check_order
from gsstream.estimation.gs.report import BLENDED, describe, no_estimate, unrefined
from gsstream.estimation.result import Estimate
from gsstream.measure.spans import SPAN, Span, SpanCutter, as_number, join
from gsstream.measure.statistics import AmplitudeHistogram, StreamStatistics
from gsstream.monitor.frames import Channel, Frame
from gsstream.monitor.gs.follower import Follower, Step
from gsstream.monitor.gs.tracking import Tracker
from gsstream.validation import unknown_name

METHODS = ("auto", "ecf", "ml", "apd")
# After a change, the amplitudes counted before it have faded to 1e-6 in this many half-lives.
_HALF_LIVES_TO_FADE = 20
_NEGLIGIBLE_WEIGHT = 1e-12  # It leaves a billion samples with the weight of a thousandth of one.


@dataclass
class GsAnalyser:
    """Gathers frames into spans for the tracker, and counts amplitudes to check its model by."""

    method: str
    order: int | None
    follower: Follower
    amplitudes: AmplitudeHistogram = field(default_factory=AmplitudeHistogram)
    cutter: SpanCutter | None = None
    last_span: Span | None = None
    changes: int = 0  # that the alarm has seen

    @classmethod
    def start(cls, method: str, order: int | None) -> "GsAnalyser":
        if method not in METHODS:
            raise unknown_name("online method", method, METHODS)
        order = check_order(order)
        return cls(method, order, Follower(Tracker("ecf" if method == "apd" else method, order)))

    def check_matches(self, method: str, order: int | None) -> None:
        if (self.method, self.order) != (method, order):
            raise InputError(
                f"the state is that of an estimator with order {self.order} and method "
                f"{self.method!r}, not {order} and {method!r}"
            )

    def update(self, frame: Frame) -> None:
        self.cutter = self.cutter or SpanCutter.empty(1 + np.iscomplexobj(frame.samples))
        # No longer than a half-life, so that a span lies wholly after any change soon enough.
        for span in self.cutter.feed(frame.samples, int(min(frame.half_life or SPAN, SPAN))):
            self.last_span = Span(span.values.copy(), span.depth.copy())
            self.follower.absorb(Step(self.last_span, frame.half_life, self.changes))
        if frame.half_life:
            self.amplitudes.forget(frame.fade)
        self.amplitudes.update(frame.samples - self._location(frame.median))
        if frame.lost is not None:
            self.cutter.gap()
            self.amplitudes.gap()

    def _location(self, median: complex) -> complex:
        """That of the tracker's model, unless it has none or lags behind a jump of the offset."""
        tracker = self.follower.tracker
        if not tracker.segment or tracker.misfit is not None:
            return median
        fitted = as_number(tracker.segment.offset)
        return fitted if abs(fitted - median) < tracker.segment.level else median

    def on_change(self, forget: bool) -> None:
        """Left to fade, a louder past would make up the tail for a dozen half-lives."""
        self.changes += 1
        if forget:
            self.amplitudes.forget(_NEGLIGIBLE_WEIGHT)

    def start_afresh(self) -> None:
        fresh = self.start(self.method, self.order)
        fresh.follower.live, fresh.follower.is_paused = self.follower.live, self.follower.is_paused
        vars(self).update(vars(fresh))

    def estimate(
        self, channel: Channel, alarms: list[int], half_life: float | None, rate: float | None
    ) -> Estimate:
        """Takes in the span that is not complete yet, so it must be asked of a snapshot."""
        self.follower.catch_up()
        tracker, pending = self.follower.tracker, self.cutter and self.cutter.pending()
        # Noise that is not GS is tried again on whole spans only, since few samples pass any test.
        if pending and len(pending.depth) and tracker.misfit is None:
            tracker.absorb(pending, half_life)
        statistics, tally = StreamStatistics(self.amplitudes, channel.clips, alarms), channel.tally
        method, misfit = "ecf" if self.method == "auto" else self.method, tracker.misfit
        if not pending or channel.has_faded(half_life) or (misfit is None and not tracker.segment):
            return diagnose(no_estimate(tally, self.order, method), statistics)
        if misfit is None:
            summary = tracker.summary()
            assert summary
            assert tracker.segment
            offset = tracker.segment.offset
            estimate = describe(summary, offset, tally, method)
        else:
            offset = channel.offset.medians[: pending.rails]
            estimate = unrefined(misfit, offset, tally, method)
        if tracker.changes and half_life is None:
            estimate = estimate.with_notices(*estimate.notices, BLENDED)
        recent = join([span for span in (self.last_span, pending) if span]).centred(offset)
        assert estimate.model
        goodness = Goodness(estimate.model, statistics, recent, not_gs=misfit is not None)
        if self.method == "apd" or (self.method == "auto" and self._needs_apd(goodness, half_life)):
            estimate = fit_apd(estimate, goodness, self.order)
        return diagnose(estimate, statistics, goodness, rate)

    def _needs_apd(self, goodness: Goodness, half_life: float | None) -> bool:
        tracker = self.follower.tracker
        if tracker.misfit is not None:
            return True
        # After a change, the amplitudes may hold the old noise for longer than the tracker does.
        fading = _HALF_LIVES_TO_FADE * (half_life or math.inf)
        is_blend = tracker.last_change and tracker.count - tracker.last_change < fading
        return bool(goodness.tail_miss() and (goodness.rejected or not is_blend))
