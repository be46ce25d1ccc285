"""Fit the GS model to a whole recording."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gsstream.estimation.gs.apd.fit import fit_apd
from gsstream.estimation.gs.diagnostics import diagnose
from gsstream.estimation.gs.goodness import Goodness
from gsstream.estimation.gs.likelihood.fit import fit_ml, refusal
from gsstream.estimation.gs.online.estimator import OnlineEstimator
from gsstream.estimation.gs.paper import NoSolution, fit_paper
from gsstream.estimation.gs.parameters import check_order
from gsstream.estimation.gs.regimes import are_background_and_burst
from gsstream.estimation.gs.report import NO_BACKGROUND, NO_IMPULSES, tally_warnings
from gsstream.estimation.result import PARAMETERS, Estimate
from gsstream.measure.levels import robust_std
from gsstream.measure.recording import Progress, Recording, Source, read_chunks
from gsstream.measure.samples import as_stream_samples
from gsstream.measure.spans import Span, as_number
from gsstream.measure.survey import Survey
from gsstream.validation import unknown_name

METHODS = ("auto", "ml", "ecf", "apd", "paper")

# Enough to tell GS noise from other noise, and few enough to be fitted in a fraction of a second.
_INITIAL_FIT_SAMPLES = 32_768
# More samples will not mend an initial fit whose amplitudes are off by this factor (6 dB).
_HOPELESS_FACTOR = 2.0
# Above this order, a likelihood fit to noise that is not GS takes a minute a million samples.
_COSTLY_ORDER = 16


def fit(
    x: ArrayLike | Source,
    order: int | None = None,
    method: str = "auto",
    *,
    progress: Progress = None,
) -> Estimate:
    """Estimate the GS model of real or complex samples, with standard errors and warnings.

    Parameters
    ----------
    x : array_like or callable
        The samples. For a recording larger than memory, a function that returns a fresh iterable
        of arrays at each call, in which None marks a gap. NaN and infinite samples are skipped.
    order : int, optional
        The length of `correlation`, from 1 to 32. By default it is chosen from the data.
    method : str
        One of those in the table below.
    progress : callable, optional
        Is called with the number of samples read so far in the current pass.

    Returns
    -------
    Estimate
        Its `model` is None if the input is silent, constant or too short.

    Raises
    ------
    InputError
        If `x` is not one row of numbers, or `order` or `method` is not valid.

    Notes
    -----
    | `method` | Fits |
    |---|---|
    | "ml" | the likelihood of the sequence: the most accurate on GS noise |
    | "apd" | the amplitude exceedance curve and burst length: for replaying real noise |
    | "auto" | "ml", or "apd" if that misses the data's tail by more than sampling error |
    | "ecf" | the empirical characteristic function, in one pass |
    | "paper" | by Algorithm 1 of Qi and Wang, as a baseline, without standard errors |

    Examples
    --------
    >>> x = np.sqrt(2) * np.random.default_rng(1).standard_t(1.5, 20_000)
    >>> estimate = fit(x)
    >>> print(f"{estimate.method} {estimate.model.alpha:.1f} {estimate.model.gamma_s:.1f}")
    ml 1.5 1.0
    """
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    order = check_order(order)
    source = x if callable(x) else partial(list, [as_stream_samples(x)])
    if method == "ecf":
        estimator = OnlineEstimator(order, "ecf")
        for chunk in read_chunks(source, estimator.gap, progress):
            estimator.update(chunk)
        return estimator.estimate()
    recording = Recording(source, progress)
    if refused := refusal(recording, order, "ml" if method == "auto" else method):
        return refused
    batch = _BatchFit(recording, order)
    return batch.by_paper() if method == "paper" else batch.by_likelihood_or_apd(method)


class _BatchFit:
    """The methods that read a recording several times. It must have enough samples for a fit."""

    def __init__(self, recording: Recording, order: int | None) -> None:
        self._recording, self._order = recording, order
        self._median, _ = recording.excerpt.median_and_floor()
        self._offset = as_number(self._median)
        self._survey = Survey(are_background_and_burst)
        for chunk in recording.chunks(self._survey.gap):
            self._survey.update(chunk, self._offset)

    def by_likelihood_or_apd(self, method: str) -> Estimate:
        """Fit by likelihood. Change to `apd` if asked to, or if "auto" finds the tail missed."""
        estimate = None if method == "ml" else self._quick_fit_if_not_gs()
        estimate = estimate or fit_ml(self._recording, self._order)
        goodness = self._goodness(estimate)
        if method == "auto" and (miss := goodness.tail_miss()):
            notice = f"changed from ml to apd: in the likelihood fit, {miss}"
            estimate, method = replace(estimate, warnings=(notice, *estimate.warnings)), "apd"
        if method == "apd":
            estimate = replace(fit_apd(estimate, goodness, self._order), offset=self._offset)
        return diagnose(estimate, self._survey, goodness)

    def by_paper(self) -> Estimate:
        """The algorithm cannot tell when a part of the model is absent, so an initial fit says."""
        initial, _ = self._initial_fit()
        statements = [text for text in initial.warnings if text in (NO_IMPULSES, NO_BACKGROUND)]
        excerpt = self._recording.excerpt
        deviation = robust_std(excerpt.to_array()) or excerpt.spread()
        try:
            model, remarks = fit_paper(self._centred_spans, deviation, self._order), []
        except NoSolution as reason:
            model, remarks = None, [f"the paper's method cannot fit this noise: {reason}"]
        absent = initial.unknown if statements else ()
        estimate = replace(
            initial,
            model=model,
            method="paper",
            stderr=dict.fromkeys(PARAMETERS),
            unknown=absent if model else PARAMETERS,
            warnings=(*remarks, *statements, *tally_warnings(self._recording.tally)),
            offset=self._offset,
        )
        return diagnose(estimate, self._survey, self._goodness(initial) if initial.model else None)

    def _quick_fit_if_not_gs(self) -> Estimate | None:
        """A fit at the order that an initial fit chose, if that shows that the noise is not GS.

        On such noise the likelihood climbs to ever higher orders, which is slow and gains little.
        """
        if self._recording.tally.finite < 2 * _INITIAL_FIT_SAMPLES:
            return None
        initial, excerpt = self._initial_fit()
        if initial.model is None:
            return None
        goodness = self._goodness(initial, excerpt)
        if goodness.rejected and goodness.miss(initial.model, _HOPELESS_FACTOR):
            return initial
        if self._order:
            return None
        if initial.model.order > _COSTLY_ORDER:
            # So many parameters can pass on the samples that they were fitted to. Try others.
            others = self._goodness(initial)
            if others.rejected and others.tail_miss():
                return initial
        if not goodness.rejected:
            return None
        whole = fit_ml(self._recording, initial.model.order)
        return whole if whole.model and self._goodness(whole).rejected else None

    def _initial_fit(self) -> tuple[Estimate, Span]:
        """The likelihood fit to a short excerpt, and that excerpt."""
        short = self._recording.shortened(_INITIAL_FIT_SAMPLES)
        return fit_ml(short, self._order), short.excerpt

    def _goodness(self, estimate: Estimate, excerpt: Span | None = None) -> Goodness:
        assert estimate.model
        excerpt, offset = excerpt or self._recording.excerpt, complex(estimate.offset or 0)
        centre = np.array([offset.real, offset.imag])[: excerpt.rails]
        return Goodness(estimate.model, self._survey, excerpt.centred(centre))

    def _centred_spans(self) -> Iterator[Span]:
        return (span.centred(self._median) for span in self._recording.spans())
