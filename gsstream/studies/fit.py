"""Fit the GS model to a whole recording."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.estimation.gs.apd.fit import fit_apd
from gsstream.estimation.gs.diagnostics import diagnose
from gsstream.estimation.gs.goodness import Goodness
from gsstream.estimation.gs.likelihood.fit import fit_ml, refusal
from gsstream.estimation.gs.likelihood.selection import InitialFit
from gsstream.estimation.gs.paper import NoSolution, fit_paper
from gsstream.estimation.gs.parameters import check_order, is_predictable
from gsstream.estimation.gs.report import NO_BACKGROUND, NO_IMPULSES, unrefined
from gsstream.estimation.gs.screening import COSTLY_ORDER, screen
from gsstream.estimation.result import PARAMETERS, Estimate
from gsstream.measure.clipping import ClipCounter
from gsstream.measure.levels import robust_std
from gsstream.measure.preprocess.recording import PreprocessedRecording
from gsstream.measure.recording import ChunkSource, Progress, Recording, read_chunks
from gsstream.measure.samples import as_stream_samples
from gsstream.measure.signals.rules import KEEP_ALL, SignalRules
from gsstream.measure.spans import Span, as_number
from gsstream.measure.statistics import AmplitudeHistogram, StreamStatistics
from gsstream.monitor.alarm.detector import ChangeDetector
from gsstream.monitor.faces import OnlineEstimator
from gsstream.notices import Notice
from gsstream.quantities import Duration
from gsstream.validation import positive_number, unknown_name

METHODS = ("auto", "ml", "ecf", "apd", "paper")

# Enough to tell GS noise from other noise, and few enough to be fitted in a fraction of a second.
_INITIAL_FIT_SAMPLES = 32_768
# More samples will not mend an initial fit whose amplitudes or bursts are off by this factor.
_HOPELESS_FACTOR = 2.0
_MISFITS, _LEFT_OUT_OF_GS = {"poor_fit", "not_gs"}, {"coloured", "tone"}
_TRY_TWIN = Notice(
    "try_twin",
    "GS alone fits this noise poorly, so a replay may mislead a receiver; `gsstream twin` "
    "(fit_twin in Python) also fits its spectra, its tones and its trains of bursts",
)


def fit(
    x: ArrayLike | ChunkSource,
    order: int | None = None,
    method: str = "auto",
    *,
    progress: Progress = None,
    rate: float | None = None,
    exclude: Any = None,
    longest_burst: Duration | None = None,
    keep_signals: bool = False,
) -> Estimate:
    """Estimate the GS model of real or complex samples, with standard errors and warnings.

    Parameters
    ----------
    x : array_like or callable
        The samples. For a recording larger than memory, a function that returns a fresh iterable
        of arrays at each call, in which None marks a gap. NaN, infinity, digital silence and fades
        at the ends are left out, and a drifting offset is taken away, each with a warning.
    order : int, optional
        The length of `correlation`, from 1 to 32. By default it is chosen from the data.
    method : {"auto", "ml", "apd", "ecf", "paper"}
        - "ml" fits the likelihood of the sequence, and is the most accurate on GS noise.
        - "apd" fits the amplitude exceedance curve and the burst length, for replaying real noise.
        - "auto" is "ml", or "apd" if that misses the data's tail by more than sampling error.
        - "ecf" fits the empirical characteristic function, in one pass.
        - "paper" is Algorithm 1 of Qi and Wang: a baseline, without standard errors.
    progress : callable, optional
        Is called with the number of samples read so far in the current pass.
    rate : float, optional
        Samples a second, for bands in Hz and for times.
    exclude, longest_burst, keep_signals
        What counts as a signal, as in `measure_noise`.

    Returns
    -------
    Estimate
        Its `model` is None if the input is silent, constant or too short. The scales γg and γs are
        in the units of the samples.

    Raises
    ------
    InputError
        If `x` is not one row of numbers, if `order` or `method` is not valid, or if a function
        gives different samples at different calls.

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
    rate = None if rate is None else positive_number("rate", rate)
    rules, estimate = SignalRules.checked(exclude, longest_burst, keep_signals), None
    if isinstance(source, PreprocessedRecording):
        clean, rate = source, source.rate
    else:
        # `ecf` needs only one pass, so its source may have no second one for preprocessing.
        estimate = _fit_online(source, order, progress, rate, rules) if method == "ecf" else None
        clean = PreprocessedRecording(source, progress, rate=rate, rules=rules)
    clean.check_is_free()
    if estimate and estimate.samples != clean.tally.finite:
        return estimate
    if estimate is None or clean.is_corrected:
        samples = clean.aligned if clean.is_corrected else clean.source
        estimate = _fit(samples, order, method, progress, rate)
    return _with_findings(estimate, clean)


def _with_findings(estimate: Estimate, clean: PreprocessedRecording) -> Estimate:
    """The estimators took whatever was left out for NaN, and may have missed what was mended."""
    found = {notice.code: notice for notice in clean.notices if estimate.model}
    own = [notice for notice in estimate.notices if notice.code not in found]
    if clean.is_corrected:
        own = [notice for notice in own if notice.code != "skipped_samples"]
    codes = set(estimate.codes)
    # No model mends a misfit that the quantiser causes.
    is_poor = codes & _LEFT_OUT_OF_GS or (codes & _MISFITS and "coarse_quantisation" not in codes)
    twin = [_TRY_TWIN] if is_poor else []
    estimate = estimate.with_notices(*own, *found.values(), *twin)
    return replace(estimate, samples=clean.tally.finite, skipped=clean.tally.skipped)


def _fit(
    source: ChunkSource, order: int | None, method: str, progress: Progress, rate: float | None
) -> Estimate:
    if method == "ecf":
        return _fit_online(source, order, progress, rate, KEEP_ALL)
    recording = Recording(source, progress)
    if refused := refusal(recording, order, "ml" if method == "auto" else method):
        return refused
    batch = _BatchFit(recording, order, rate)
    return batch.by_paper() if method == "paper" else batch.by_likelihood_or_apd(method)


def _fit_online(
    source: ChunkSource,
    order: int | None,
    progress: Progress,
    rate: float | None,
    rules: SignalRules,
) -> Estimate:
    estimator = OnlineEstimator(order, "ecf", rate=rate, **vars(rules))
    for chunk in read_chunks(source, progress):
        if chunk is None:
            estimator.gap()
        else:
            estimator.update(chunk)
    return estimator.estimate()


def _count(recording: Recording, offset: complex) -> StreamStatistics:
    amplitudes, clips, alarm, index = AmplitudeHistogram(), ClipCounter(), ChangeDetector(), 0
    for chunk in recording.chunks():
        if chunk is None:
            amplitudes.gap()
            continue
        amplitudes.update(chunk - offset)
        clips.update(chunk)
        alarm.update(chunk, index)
        index += len(chunk)
    return StreamStatistics(amplitudes, clips, alarm.alarms)


class _BatchFit:
    """The methods that read a recording several times. It must have enough samples for a fit."""

    def __init__(self, recording: Recording, order: int | None, rate: float | None) -> None:
        self._recording, self._order, self._rate = recording, order, rate
        self._short = recording.shortened(_INITIAL_FIT_SAMPLES)
        self._median, _ = recording.excerpt.median_and_floor()
        self._offset = as_number(self._median)
        self._statistics = _count(recording, self._offset)

    def by_likelihood_or_apd(self, method: str) -> Estimate:
        """Fit by likelihood. Change to `apd` if asked to, or if "auto" finds the tail missed."""
        quick = None if method == "ml" else self._quick_fit_if_not_gs()
        estimate = quick or fit_ml(self._recording, self._order)
        goodness = self._goodness(estimate, not_gs=quick is not None)
        if method == "auto" and (reason := self._reason_for_apd(goodness, quick is not None)):
            notice = Notice("changed_to_apd", f"changed from ml to apd: {reason}")
            estimate, method = estimate.with_notices(notice, *estimate.notices), "apd"
        if method == "apd":
            estimate = replace(fit_apd(estimate, goodness, self._order), offset=self._offset)
        return diagnose(estimate, self._statistics, goodness, self._rate)

    def _reason_for_apd(self, goodness: Goodness, not_gs: bool) -> str | None:
        if miss := goodness.tail_miss():
            return f"in the likelihood fit, {miss}"
        if not_gs and not self._order and goodness.model.order > COSTLY_ORDER:
            return f"the likelihood fit spends order {goodness.model.order} on noise that is not GS"
        return None

    def by_paper(self) -> Estimate:
        """The algorithm cannot tell when a part of the model is absent, so an initial fit says."""
        initial = fit_ml(self._short, self._order)
        statements = [
            notice for notice in initial.notices if notice in (NO_IMPULSES, NO_BACKGROUND)
        ]
        excerpt = self._recording.excerpt
        deviation = robust_std(excerpt.to_array()) or excerpt.spread()
        try:
            model, remarks = fit_paper(self._centred_spans, deviation, self._order), []
        except NoSolution as reason:
            text = f"the paper's method cannot fit this noise: {reason}"
            model, remarks = None, [Notice("no_solution", text)]
        absent = initial.unknown if statements else ()
        estimate = replace(
            initial,
            model=model,
            method="paper",
            stderr=dict.fromkeys(PARAMETERS),
            unknown=absent if model else PARAMETERS,
            offset=self._offset,
        ).with_notices(*remarks, *statements, *self._recording.tally.notices())
        goodness = self._goodness(initial) if initial.model else None
        return diagnose(estimate, self._statistics, goodness, self._rate)

    def _quick_fit_if_not_gs(self) -> Estimate | None:
        """A rough likelihood fit, if that shows that the noise is not GS.

        On such noise the likelihood climbs to ever higher orders, which is slow and gains little.
        """
        if refusal(self._short, self._order):
            return None
        start = InitialFit.of(self._short.excerpt, self._order)
        found, tally = screen(start, self._order), self._recording.tally
        rough = unrefined(found.theta, start.offset, tally, "ml")
        if (found.rejected or found.only_colour) and found.is_costly and not self._order:
            return None if is_predictable(found.theta) else rough
        if tally.finite < 2 * _INITIAL_FIT_SAMPLES:
            return None
        if found.rejected and self._is_hopeless(rough):
            return rough
        initial = fit_ml(self._short, self._order, start)
        if initial.model is None or not self._goodness(initial, self._short.excerpt).rejected:
            return None
        if self._is_hopeless(initial):
            return initial
        if self._order:
            return None
        whole = fit_ml(self._recording, initial.model.order)
        return whole if whole.model and self._goodness(whole).rejected else None

    def _is_hopeless(self, rejected: Estimate) -> bool:
        goodness = self._goodness(rejected, not_gs=True)
        return bool(goodness.miss(goodness.model, _HOPELESS_FACTOR, _HOPELESS_FACTOR))

    def _goodness(
        self, estimate: Estimate, excerpt: Span | None = None, not_gs: bool = False
    ) -> Goodness:
        assert estimate.model
        excerpt, offset = excerpt or self._recording.excerpt, complex(estimate.offset or 0)
        centre = np.array([offset.real, offset.imag])[: excerpt.rails]
        return Goodness(estimate.model, self._statistics, excerpt.centred(centre), not_gs)

    def _centred_spans(self) -> Iterator[Span]:
        return (span.centred(self._median) for span in self._recording.spans())
