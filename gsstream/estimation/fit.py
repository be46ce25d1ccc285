"""Fit the GS model to a whole recording."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.estimation.gs.goodness import Goodness, source_of
from gsstream.estimation.gs.likelihood.fit import Progress, Recording, Source, fit_ml
from gsstream.estimation.gs.online.estimator import OnlineEstimator
from gsstream.estimation.gs.paper import NoSolution, fit_paper
from gsstream.estimation.gs.parameters import check_order
from gsstream.estimation.gs.report import NO_BACKGROUND, NO_IMPULSES, tally_warnings
from gsstream.estimation.gs.spans import SPAN, as_stream_samples
from gsstream.estimation.gs.survey import Survey
from gsstream.estimation.result import PARAMETERS, Estimate
from gsstream.measure.bursts import robust_std
from gsstream.validation import unknown_name

METHODS = ("auto", "ml", "ecf", "apd", "paper")

_PILOT_SAMPLES = 32_768
_HOPELESS = 2.0  # A pilot's amplitudes are off by this factor.


def fit(
    x: ArrayLike | Source,
    order: int | None = None,
    method: str = "auto",
    *,
    progress: Progress = None,
) -> Estimate:
    """Estimate the GS model of real or complex samples, with standard errors and warnings.

    `x` is an array. For a recording larger than memory it is a function that returns a fresh
    iterable of arrays at each call, in which None marks a gap. `progress` is called with the
    number of samples read so far in the current pass. `order` None has the order chosen.

    | `method` | Fits |
    |---|---|
    | "ml" | the likelihood of the sequence: the most accurate on GS noise |
    | "apd" | the amplitude exceedance curve and burst length: for replaying real noise |
    | "auto" | "ml", or "apd" if that misses the data's tail by more than sampling error |
    | "ecf" | the empirical characteristic function, in one pass |
    | "paper" | by Algorithm 1 of Qi and Wang, as a baseline, without standard errors |

    >>> x = np.sqrt(2) * np.random.default_rng(1).standard_t(1.5, 20_000)
    >>> estimate = fit(x)
    >>> print(f"{estimate.method} {estimate.model.alpha:.1f} {estimate.model.gamma_s:.1f}")
    ml 1.5 1.0
    """
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    order = check_order(order)
    source = x if callable(x) else source_of([as_stream_samples(x)])
    if method == "ecf":
        return _fit_ecf(source, order, progress)
    recording = Recording(source, progress)
    if refusal := recording.refusal(order, "ml" if method == "auto" else method):
        return refusal
    batch = _Batch(source, recording, order, progress)
    return batch.by_paper() if method == "paper" else batch.by_likelihood(method)


def _fit_ecf(source: Source, order: int | None, progress: Progress) -> Estimate:
    estimator = OnlineEstimator(order, "ecf")
    for chunk in _chunks(source, progress):
        if chunk is None:
            estimator.gap()
        else:
            estimator.update(chunk)
    return estimator.estimate()


class _Batch:
    """A recording that has enough samples, surveyed about its median."""

    def __init__(
        self, source: Source, recording: Recording, order: int | None, progress: Progress
    ) -> None:
        assert recording.excerpt
        assert recording.cutter
        self._source, self._recording = source, recording
        self._order, self._progress = order, progress
        self._excerpt, self._tally = recording.excerpt, recording.cutter.tally
        self._median, self._floor = self._excerpt.median_and_floor()
        self._offset = complex(*self._median) if len(self._median) == 2 else float(self._median[0])
        self._survey, count = Survey(), 0
        for chunk in _chunks(source, progress):
            if chunk is None:
                self._survey.gap()
            else:
                self._survey.update(chunk, self._offset)
                count += len(chunk)
        if count != self._tally.finite + self._tally.skipped:
            raise InputError("the source gave different samples when it was read a second time")

    def by_likelihood(self, method: str) -> Estimate:
        estimate = None if method == "ml" else self._fit_if_not_gs()
        estimate = estimate or fit_ml(self._source, self._order, progress=self._progress)
        estimate = self._survey.complete(estimate, self._runs(estimate), method, self._order)
        return replace(estimate, offset=self._offset) if estimate.method == "apd" else estimate

    def by_paper(self) -> Estimate:
        """The algorithm cannot tell when a part of the model is absent, so a pilot fit says."""
        pilot, _ = self._pilot()
        statements = [text for text in pilot.warnings if text in (NO_IMPULSES, NO_BACKGROUND)]
        spans = self._recording.data(self._median, self._floor).spans
        deviation = robust_std(np.concatenate(self._excerpt.runs())) or self._excerpt.spread()
        try:
            model, remarks = fit_paper(spans, deviation, self._order)
        except NoSolution as reason:
            model, remarks = None, [f"the paper's method cannot fit this noise: {reason}"]
        absent = pilot.unknown if statements else ()
        estimate = replace(
            pilot,
            model=model,
            method="paper",
            stderr=dict.fromkeys(PARAMETERS),
            unknown=absent if model else PARAMETERS,
            warnings=(*remarks, *statements, *tally_warnings(self._tally)),
            offset=self._offset,
        )
        return self._survey.complete(estimate, self._runs(pilot), "paper", guide=pilot.model)

    def _fit_if_not_gs(self) -> Estimate | None:
        """A fit at the order that a pilot chose, if that shows that the noise is not GS.

        On such noise the likelihood climbs to ever higher orders, which is slow and gains little.
        """
        curves = self._survey.amplitudes.curves()
        if self._tally.finite < 2 * _PILOT_SAMPLES or curves is None:
            return None
        pilot, runs = self._pilot()
        if pilot.model is None:
            return None
        goodness = Goodness(pilot.model, curves, [run - pilot.offset for run in runs])
        if goodness.rejected and goodness.amplitude_miss(pilot.model, _HOPELESS):
            return pilot
        if self._order or not goodness.rejected:
            return None
        whole = fit_ml(self._source, pilot.model.order, progress=self._progress)
        if whole.model is None:
            return None
        return whole if Goodness(whole.model, curves, self._runs(whole)).rejected else None

    def _pilot(self) -> tuple[Estimate, list[np.ndarray]]:
        excerpt = self._excerpt.centred(self._median).excerpt(_PILOT_SAMPLES)
        runs = [run + self._offset for run in excerpt.runs()]
        pilot, tally = fit_ml(source_of(runs), self._order), self._tally
        warnings = (*pilot.warnings, *tally_warnings(tally))
        return replace(pilot, samples=tally.finite, skipped=tally.skipped, warnings=warnings), runs

    def _runs(self, estimate: Estimate) -> list[np.ndarray]:
        offset = self._offset if estimate.offset is None else estimate.offset
        return [run - offset for run in self._excerpt.runs()]


def _chunks(source: Source, progress: Progress) -> Iterator[np.ndarray | None]:
    """The source's samples in pieces of bounded size."""
    count = 0
    for chunk in source():
        if chunk is None:
            yield None
            continue
        samples = as_stream_samples(chunk)
        for start in range(0, len(samples), SPAN):
            yield samples[start : start + SPAN]
            if progress:
                progress(count + min(start + SPAN, len(samples)))
        count += len(samples)
