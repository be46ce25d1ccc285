"""The streaming estimator."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gsstream.errors import InputError
from gsstream.estimation.gs.apd.fit import fit_apd
from gsstream.estimation.gs.diagnostics import diagnose
from gsstream.estimation.gs.goodness import Goodness
from gsstream.estimation.gs.online.follower import Follower, Step
from gsstream.estimation.gs.online.state import rebuild
from gsstream.estimation.gs.online.tracking import Tracker
from gsstream.estimation.gs.parameters import check_order
from gsstream.estimation.gs.regimes import are_background_and_burst
from gsstream.estimation.gs.report import BLENDED, describe, no_estimate, unrefined
from gsstream.estimation.result import Estimate
from gsstream.measure.samples import as_stream_samples
from gsstream.measure.spans import SPAN, Span, SpanCutter, as_number, join
from gsstream.measure.statistics import StreamStatistics
from gsstream.quantities import as_count
from gsstream.validation import positive_number, unknown_name

METHODS = ("auto", "ecf", "ml", "apd")
SHORTEST_HALF_LIFE = 1024  # A span is at most a half-life long, and a fit of order 32 needs this.
_BLOCK = 16_384  # Samples are taken in fixed blocks, so that no result depends on the buffers.
_SILENT_HALF_LIVES = 4  # of silence, after which the last estimate would keep 6 % of its weight
# After a change, the amplitudes counted before it have faded to 1e-6 in this many half-lives.
_HALF_LIVES_TO_FADE = 20
_OFFSET_JUMP, _GLIMPSE = 3.0, 2048  # in mean amplitudes, as judged from the latest samples
_STATE_VERSION = 3
_NEW_IN_VERSION_3 = {"reviews": 0, "misfit": None, "last_change": 0}  # fields of the tracker


class OnlineEstimator:
    """Estimates the GS model of a stream in one pass and constant memory.

    The results depend neither on how the stream is cut into buffers nor on when `estimate` is
    called, unless `live` is set.

    Parameters
    ----------
    order : int, optional
        The length p of the correlation row, from 1 to 32. None has it chosen.
    method : {"ecf", "auto", "ml", "apd"}
        "auto" is the one for real channels: "ecf" while the noise is GS, and otherwise "apd", at
        an order of at most 3 and with hardly any refits. On GS noise "ecf" is the fastest and
        "ml" the most accurate. "apd" always fits the amplitudes, and is true to the tail.
    half_life : float, optional
        The number of samples after which a sample counts half as much. None never forgets.
    rate : float, optional
        Samples a second. With it, warnings give frequencies in hertz. It may be set at any time.
    live : bool
        Whether the input cannot wait. Fits then run in another thread, on at most half a core, and
        `update` returns at once. If over four million samples wait for them, the oldest count only
        towards amplitudes, bursts and alarms. It may be set at any time.

    Raises
    ------
    InputError
        If a setting is not valid.

    Examples
    --------
    >>> estimator = OnlineEstimator(method="auto")
    >>> estimator.update(np.sqrt(2) * np.random.default_rng(1).standard_t(1.5, 20_000))
    >>> estimate = estimator.estimate()
    >>> print(f"{estimate.method} {estimate.model.alpha:.1f} {estimate.model.gamma_s:.1f}")
    ecf 1.5 1.0
    """

    def __init__(
        self,
        order: int | None = None,
        method: str = "ecf",
        half_life: float | None = None,
        *,
        rate: float | None = None,
        live: bool = False,
    ) -> None:
        if method not in METHODS:
            raise unknown_name("online method", method, METHODS)
        self._order, self._method = check_order(order), method
        self._half_life = _check_half_life(half_life)
        self.rate, self.live = None if rate is None else positive_number("rate", rate), live
        self.reset()

    def reset(self) -> None:
        """Forget every sample, and keep the settings."""
        tracker = Tracker("ecf" if self._method == "apd" else self._method, self._order)
        self._follower = Follower(tracker)
        self._statistics = StreamStatistics(are_background_and_burst)
        self._cutter: SpanCutter | None = None
        self._last_span: Span | None = None
        self._block = np.empty(0)
        self._filled = 0

    def warm_up(self, dtype: DTypeLike = float) -> None:
        """Load the libraries and compiled code that would hold up the start of a live stream.

        Parameters
        ----------
        dtype : dtype
            The type that the samples are likely to have.
        """
        rails = np.random.default_rng(0).standard_t(2, (2, _BLOCK // 4))
        trial = OnlineEstimator(2, "apd")
        trial.update(rails[0] + 1j * rails[1] if np.dtype(dtype).kind == "c" else rails[0])
        trial.estimate()

    @property
    def order(self) -> int | None:
        """The order that was given, or None if it is chosen."""
        return self._order

    @property
    def method(self) -> str:
        """The method that was given. An estimate names the one that "auto" chose."""
        return self._method

    @property
    def half_life(self) -> float | None:
        """In samples. It can be set at any time; one under 1,024 acts as 1,024."""
        return self._half_life

    @half_life.setter
    def half_life(self, value: float | None) -> None:
        value = _check_half_life(value)
        if value != self._half_life:
            self._take_block()
            self._half_life = value

    @property
    def alarms(self) -> list[int]:
        """The sample indices of the most recent change alarms."""
        return list(self._statistics.alarms)

    @property
    def alarm_count(self) -> int:
        """The number of change alarms so far."""
        return self._statistics.alarm_count

    def update(self, x: ArrayLike) -> None:
        """Take the next samples.

        Parameters
        ----------
        x : array_like
            One row of real or complex samples. NaN and infinite ones are counted and skipped.

        Raises
        ------
        InputError
            If `x` is not one row of numbers, or if real and complex samples are mixed.
        """
        samples = as_stream_samples(x)
        if not len(samples):
            return
        rails = 1 + np.iscomplexobj(samples)
        if self._cutter is None:
            self._open(rails)
        elif rails != len(self._cutter.last):
            kinds = ("complex", "real") if rails == 2 else ("real", "complex")
            raise InputError("{} samples cannot follow {} ones; call reset() first".format(*kinds))
        length = min(_BLOCK, self._span_length)
        while len(samples):
            part, samples = samples[: length - self._filled], samples[length - self._filled :]
            self._block[self._filled : self._filled + len(part)] = part
            self._filled += len(part)
            if self._filled == length:
                self._take_block()

    def gap(self, lost: int = 0) -> None:
        """Mark a break that no window may span.

        Parameters
        ----------
        lost : int
            The samples that are missing, by which the index of later alarms advances.

        Raises
        ------
        InputError
            If `lost` is not a whole number from 0.
        """
        lost = as_count("lost", lost)
        self._take_block()
        self._statistics.gap(lost)
        if self._cutter:
            self._cutter.gap()

    def estimate(self) -> Estimate:
        """The estimate from all the samples so far. Asking changes nothing.

        It takes some tenths of a second. For a live input, ask a `snapshot` in another thread.

        Returns
        -------
        Estimate
            Its `model` is None while the input is silent, constant or too short.
        """
        ahead = self.snapshot()
        ahead._take_the_rest()
        return ahead._estimate()

    def snapshot(self) -> "OnlineEstimator":
        """A copy as of now, made in a few milliseconds, which another thread may use."""
        return copy.deepcopy(self)

    def exceedance(self) -> tuple[np.ndarray, np.ndarray]:
        """The amplitude probability distribution of the samples, as the half-life weighs them.

        Returns
        -------
        amplitudes, shares : ndarray
            Rising distances from the DC offset, and the share of the samples that exceed each.
        """
        statistics = copy.deepcopy(self._statistics)
        self._feed_statistics(statistics, self._block[: self._filled])
        return statistics.exceedance()

    def get_state(self) -> dict[str, Any]:
        """Everything that `set_state` needs to continue from here, as plain values and arrays."""
        return copy.deepcopy(
            {
                "version": _STATE_VERSION,
                "order": self._order,
                "method": self._method,
                "half_life": self._half_life,
                "tracker": dataclasses.asdict(self._follower.tracker),
                "backlog": self._follower.get_backlog(),
                "survey": self._statistics.get_state(),
                "cutter": self._cutter and self._cutter.get_state(),
                "last_span": self._last_span and list(self._last_span),
                "block": self._block[: self._filled],
            }
        )

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from a result of `get_state`, of this release or an earlier one.

        Parameters
        ----------
        state : dict
            That of an estimator with the same order and method. Its half-life is taken over.

        Raises
        ------
        InputError
            If the state is damaged or has other settings. Nothing has then changed.
        """
        if state.get("version") not in (1, 2, _STATE_VERSION):
            raise InputError(
                f"estimator state of version {state.get('version')!r:.20} is not known"
            )
        restored = OnlineEstimator(self._order, self._method, rate=self.rate, live=self.live)
        try:
            restored._restore(copy.deepcopy(state))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the estimator state is damaged ({error!r:.80})") from None
        vars(self).update(vars(restored))

    def _restore(self, state: dict[str, Any]) -> None:
        if (state["order"], state["method"]) != (self._order, self._method):
            raise InputError(
                f"the state is that of an estimator with order {state['order']} and method "
                f"{state['method']!r}, not {self._order} and {self._method!r}"
            )
        self._half_life = _check_half_life(state["half_life"])
        self._follower = Follower(rebuild(_NEW_IN_VERSION_3 | state["tracker"]))
        self._follower.set_backlog(state.get("backlog", []))
        self._statistics.set_state(state["survey"])
        if state["cutter"]:
            self._open(len(state["cutter"]["last"])).set_state(state["cutter"])
        self._last_span = Span(*state["last_span"]) if state["last_span"] else None
        self._filled = len(state["block"])
        self._block[: self._filled] = state["block"]

    @property
    def _effective_half_life(self) -> float | None:
        return self._half_life and max(self._half_life, SHORTEST_HALF_LIFE)

    @property
    def _drops_the_past(self) -> bool:
        """Whether amplitudes from before a large change are dropped, and not left to fade."""
        return self._method == "auto" and self._half_life is not None

    @property
    def _span_length(self) -> int:
        """No longer than a half-life, so that a span lies wholly after any change soon enough."""
        return int(min(self._effective_half_life or SPAN, SPAN))

    def _open(self, rails: int) -> SpanCutter:
        self._cutter = SpanCutter(rails)
        self._block = np.empty(_BLOCK, complex if rails == 2 else float)
        return self._cutter

    def _take_block(self) -> None:
        block, self._filled = self._block[: self._filled], 0
        if self._cutter is None or not len(block):
            return
        for span in self._cutter.feed(block, self._span_length):
            self._last_span = Span(span.values.copy(), span.depth.copy())
            step = Step(self._last_span, self._effective_half_life, self._statistics.alarm_count)
            before = self._follower.tracker.offset
            self._follower.absorb(step, self.live)
            if self._drops_the_past and _has_jumped(before, self._follower.tracker.offset, span):
                self._statistics.start_afresh()  # They were counted from the old offset.
        self._feed_statistics(self._statistics, block)

    def _feed_statistics(self, statistics: StreamStatistics, block: np.ndarray) -> None:
        if not len(block):
            return
        if self._effective_half_life:
            statistics.forget(0.5 ** (len(block) / self._effective_half_life))
        if (offset := self._follower.tracker.offset) is None:
            rails = block[np.isfinite(block)].view(float).reshape(-1, block.itemsize // 8)
            offset = np.median(rails, axis=0) if len(rails) else np.zeros(1)
        alarms = statistics.alarm_count
        statistics.update(block, as_number(offset))
        if statistics.alarm_count > alarms and self._drops_the_past:
            statistics.forget_a_louder_past(block)

    def _take_the_rest(self) -> None:
        """Take in the samples that still wait for their block and span to fill."""
        self.live = False
        self._follower.catch_up()
        self._take_block()
        tracker, pending = self._follower.tracker, self._cutter and self._cutter.pending()
        # Noise that is not GS is tried again on whole spans only, since few samples pass any test.
        if pending and len(pending.depth) and not tracker.misfit:
            tracker.absorb(pending, self._effective_half_life)

    def _estimate(self) -> Estimate:
        cutter, tracker, half_life = self._cutter, self._follower.tracker, self._effective_half_life
        method, offset = "ecf" if self._method == "auto" else self._method, tracker.offset
        stale = cutter and half_life and cutter.tally.run > _SILENT_HALF_LIVES * half_life
        if cutter is None or offset is None or stale:
            return diagnose(no_estimate(cutter, self._order, method), self._statistics)
        if tracker.misfit:
            estimate = unrefined(tracker.misfit.theta, offset, cutter.tally, method)
        else:
            summary = tracker.summary()
            assert summary
            estimate = describe(summary, offset, cutter.tally, method)
        if tracker.changes and self._half_life is None:
            estimate = estimate.with_notices(*estimate.notices, BLENDED)
        recent = join([span for span in (self._last_span, cutter.pending()) if span])
        assert estimate.model
        goodness = Goodness(
            estimate.model, self._statistics, recent.centred(offset), bool(tracker.misfit)
        )
        if self._method == "apd" or (self._method == "auto" and self._needs_apd(goodness)):
            estimate = fit_apd(estimate, goodness, self._order)
        return diagnose(estimate, self._statistics, goodness, self.rate)

    def _needs_apd(self, goodness: Goodness) -> bool:
        tracker = self._follower.tracker
        if tracker.misfit:
            return True
        # After a change, the amplitudes hold the old noise for longer than the tracker does.
        fading = _HALF_LIVES_TO_FADE * (self._effective_half_life or math.inf)
        is_blend = tracker.last_change and tracker.count - tracker.last_change < fading
        return bool(goodness.tail_miss() and (goodness.rejected or not is_blend))


def _has_jumped(before: np.ndarray | None, after: np.ndarray | None, span: Span) -> bool:
    """Whether the offset has moved by several times the mean amplitude of the noise."""
    if before is None or after is None or before is after:
        return False
    glimpse = span.samples[:, -_GLIMPSE:] - after[:, None]
    return bool(np.abs(after - before).max() > _OFFSET_JUMP * np.abs(glimpse).mean())


def _check_half_life(value: float | None) -> float | None:
    return None if value is None else positive_number("half_life", value)
