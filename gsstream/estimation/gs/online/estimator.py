"""The streaming estimator."""

import copy
import dataclasses
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.estimation.gs.apd.fit import fit_apd
from gsstream.estimation.gs.diagnostics import diagnose
from gsstream.estimation.gs.goodness import Goodness
from gsstream.estimation.gs.online.state import rebuild
from gsstream.estimation.gs.online.tracking import Tracker
from gsstream.estimation.gs.parameters import check_order
from gsstream.estimation.gs.regimes import are_background_and_burst
from gsstream.estimation.gs.report import BLENDED, describe, no_estimate
from gsstream.estimation.result import Estimate
from gsstream.measure.samples import as_stream_samples
from gsstream.measure.spans import SPAN, Span, SpanCutter, as_number, join
from gsstream.measure.survey import Survey
from gsstream.validation import positive_number, unknown_name

METHODS = ("ecf", "ml", "apd")
SHORTEST_HALF_LIFE = 1024  # A span is at most a half-life long, and a fit of order 32 needs this.
_BLOCK = 16_384  # Samples are taken in fixed blocks, so that no result depends on the buffers.
_SILENT_HALF_LIVES = 4  # of silence, after which the last estimate would keep 6 % of its weight
_STATE_VERSION = 2


class OnlineEstimator:
    """Estimates the GS model of a stream in one pass and constant memory.

    The results depend neither on how the stream is cut into buffers nor on when `estimate` is
    called.

    Parameters
    ----------
    order : int, optional
        The length p of the correlation row, from 1 to 32. None has it chosen.
    method : {"ecf", "ml", "apd"}
        "ecf" is the fastest, "ml" the most accurate, and "apd" true to the tail of real noise.
    half_life : float, optional
        The number of samples after which a sample counts half as much. None never forgets.

    Raises
    ------
    InputError
        If a setting is not valid.

    Examples
    --------
    >>> estimator = OnlineEstimator()
    >>> estimator.update(np.sqrt(2) * np.random.default_rng(1).standard_t(1.5, 20_000))
    >>> model = estimator.estimate().model
    >>> print(f"{model.alpha:.1f} {model.gamma_s:.1f} {model.rho:.1f} {model.order}")
    1.5 1.0 0.0 1
    """

    def __init__(
        self, order: int | None = None, method: str = "ecf", half_life: float | None = None
    ) -> None:
        if method not in METHODS:
            raise unknown_name("online method", method, METHODS)
        self._order, self._method = check_order(order), method
        self._half_life = _check_half_life(half_life)
        self.reset()

    def reset(self) -> None:
        """Forget every sample, and keep the settings."""
        self._tracker = Tracker("ml" if self._method == "ml" else "ecf", self._order)
        self._survey = Survey(are_background_and_burst)
        self._cutter: SpanCutter | None = None
        self._last_span: Span | None = None
        self._block = np.empty(0)
        self._filled = 0

    @property
    def order(self) -> int | None:
        return self._order

    @property
    def method(self) -> str:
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
        return list(self._survey.alarms)

    @property
    def alarm_count(self) -> int:
        return self._survey.alarm_count

    def update(self, x: ArrayLike) -> None:
        """Take the next samples, real or complex. NaN and infinite ones are counted and skipped."""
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
        """Mark a break that no window may span, and advance the sample index by `lost`."""
        if isinstance(lost, bool) or not isinstance(lost, numbers.Integral) or lost < 0:
            raise InputError(f"lost must be a whole number of samples, 0 or more, not {lost!r:.80}")
        self._take_block()
        self._survey.gap(int(lost))
        if self._cutter:
            self._cutter.gap()

    def estimate(self) -> Estimate:
        """The estimate from all the samples so far. Asking changes nothing."""
        return self._up_to_date()._estimate()

    def exceedance(self) -> tuple[np.ndarray, np.ndarray]:
        """Amplitudes, and the share of the samples that exceed each, with the offset removed."""
        survey = copy.deepcopy(self._survey)
        self._feed_survey(survey, self._block[: self._filled])
        return survey.exceedance()

    def get_state(self) -> dict[str, Any]:
        """Everything that `set_state` needs to continue exactly from here."""
        return copy.deepcopy(
            {
                "version": _STATE_VERSION,
                "order": self._order,
                "method": self._method,
                "half_life": self._half_life,
                "tracker": dataclasses.asdict(self._tracker),
                "survey": self._survey.get_state(),
                "cutter": self._cutter and self._cutter.get_state(),
                "last_span": self._last_span and list(self._last_span),
                "block": self._block[: self._filled],
            }
        )

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from the state of an estimator with the same order and method."""
        if state.get("version") not in (1, _STATE_VERSION):
            raise InputError(
                f"estimator state of version {state.get('version')!r:.20} is not known"
            )
        restored = OnlineEstimator(self._order, self._method)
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
        self._tracker = rebuild(state["tracker"])
        self._survey.set_state(state["survey"])
        if state["cutter"]:
            self._open(len(state["cutter"]["last"])).set_state(state["cutter"])
        self._last_span = Span(*state["last_span"]) if state["last_span"] else None
        self._filled = len(state["block"])
        self._block[: self._filled] = state["block"]

    @property
    def _effective_half_life(self) -> float | None:
        return self._half_life and max(self._half_life, SHORTEST_HALF_LIFE)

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
            self._tracker.absorb(span, self._effective_half_life)
            self._last_span = Span(span.values.copy(), span.depth.copy())
        self._feed_survey(self._survey, block)

    def _feed_survey(self, survey: Survey, block: np.ndarray) -> None:
        if not len(block):
            return
        if self._effective_half_life:
            survey.forget(0.5 ** (len(block) / self._effective_half_life))
        if self._tracker.segment:
            offset = self._tracker.segment.offset
        else:
            rails = block[np.isfinite(block)].view(float).reshape(-1, block.itemsize // 8)
            offset = np.median(rails, axis=0) if len(rails) else np.zeros(1)
        survey.update(block, as_number(offset))

    def _up_to_date(self) -> "OnlineEstimator":
        """A copy that has taken in the samples still waiting for their block and span to fill."""
        ahead = copy.deepcopy(self)
        ahead._take_block()
        if ahead._cutter and len(ahead._cutter.pending().depth):
            ahead._tracker.absorb(ahead._cutter.pending(), ahead._effective_half_life)
        return ahead

    def _estimate(self) -> Estimate:
        cutter, segment, survey = self._cutter, self._tracker.segment, self._survey
        half_life = self._effective_half_life
        stale = cutter and half_life and cutter.tally.run > _SILENT_HALF_LIVES * half_life
        summary = None if stale else self._tracker.summary()
        if cutter is None or segment is None or summary is None:
            return diagnose(no_estimate(cutter, self._order, self._method), survey)
        estimate = describe(summary, segment.offset, cutter.tally, self._method)
        if self._tracker.changes and self._half_life is None:
            estimate = dataclasses.replace(estimate, warnings=(*estimate.warnings, BLENDED))
        spans = [span for span in (self._last_span, cutter.pending()) if span]
        assert estimate.model
        goodness = Goodness(estimate.model, survey, join(spans).centred(segment.offset))
        if self._method == "apd":
            estimate = fit_apd(estimate, goodness, self._order)
        return diagnose(estimate, survey, goodness)


def _check_half_life(value: float | None) -> float | None:
    return None if value is None else positive_number("half_life", value)
