"""Does a model miss the data by more than sampling error?

Bursts make the sampling error of a tail many times the binomial one, and hard to measure. So there
are two tests. One compares counts with their scatter between batches, and is cautious. The other
is exact: under the true model each sample's conditional CDF is uniform and independent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gsstream.estimation.gs.apd.clusters import mean_cluster_length
from gsstream.measure.amplitudes import Curves
from gsstream.measure.spans import Span
from gsstream.measure.survey import Survey
from gsstream.noise.gs.model import GSModel

SIGNIFICANT = 6.0  # standard errors
FEWEST_BURSTS = 10
# Data louder than the model widen their own scatter, so such a miss seldom scores high by chance.
_SIGNIFICANT_SHORTFALL = 4.5

_NOTICEABLE_AMPLITUDE = 10 ** (1 / 20)
_NOTICEABLE_CLUSTERS = 1.2
_MOST_SAMPLES = 65_536
_PIECE = 4096
_LAGS = 8
_ENVELOPE = 32


@dataclass(frozen=True)
class Miss:
    """The model's value over the data's, and their difference in standard errors."""

    ratio: float = 1.0
    score: float = 0.0
    share: float | None = None  # of samples above the amplitude compared; None for burst length

    @property
    def factor(self) -> float:
        return max(self.ratio, 1 / self.ratio)

    @property
    def is_significant(self) -> bool:
        falls_short = self.share is not None and self.ratio < 1
        return self.score > (_SIGNIFICANT_SHORTFALL if falls_short else SIGNIFICANT)

    def __str__(self) -> str:
        if self.share is None:
            return f"bursts are {self.factor:.1f} times too {'long' if self.ratio > 1 else 'short'}"
        size = f"{20 * math.log10(self.factor):.1f}" if self.factor < 100 else "over 40"
        return (
            f"the amplitude that {100 * self.share:.2g} % of samples exceed is "
            f"{size} dB too {'high' if self.ratio > 1 else 'low'}"
        )


class Goodness:
    """Compares a model with all the amplitudes counted, and with some runs of centred samples."""

    def __init__(self, model: GSModel, survey: Survey, centred: Span) -> None:
        self.model, self.curves, self.recent = model, survey.amplitudes.curves(), centred.runs()

    @cached_property
    def rejected(self) -> bool:
        """Whether the samples plainly do not follow from their past as the model says."""
        return departure(self.model, self.recent) > SIGNIFICANT

    def tail_miss(self) -> Miss | None:
        """What would make a replay of the model differ from the data, if anything would."""
        amplitude = self.amplitude_miss(self.model, _NOTICEABLE_AMPLITUDE)
        return amplitude or self.cluster_miss(self.model, _NOTICEABLE_CLUSTERS)

    def amplitude_miss(self, model: GSModel, factor: float) -> Miss | None:
        """The worst quantile of `model` that is truly off by more than `factor`, if any is."""
        return self._worst(amplitude_misses(model, self.curves), factor) if self.curves else None

    def cluster_miss(self, model: GSModel, factor: float) -> Miss | None:
        """The same for the mean cluster length."""
        return self._worst([cluster_miss(model, self.curves)], factor) if self.curves else None

    def _worst(self, misses: Sequence[Miss], factor: float) -> Miss | None:
        # Once the noise is known not to be GS, no miss need be put down to chance.
        real = [m for m in misses if m.factor > factor and (m.is_significant or self.rejected)]
        return max(real, key=lambda miss: miss.factor, default=None)


def departure(model: GSModel, runs: Sequence[np.ndarray]) -> float:
    """The largest of several tests on the conditional CDFs, in standard errors."""
    pieces = [p for p in excerpts(runs, _PIECE, _MOST_SAMPLES) if len(p) > 3 * _ENVELOPE]
    if not pieces:
        return 0.0
    windows = (sliding_window_view(piece, model.order) for piece in pieces)
    signed = (
        2 * np.concatenate([model.conditional_cdf(w[:, -1], w[:, :-1]).real for w in windows]) - 1
    )
    return max(_tail_score(signed), _dependence_score(signed))


def amplitude_misses(model: GSModel, curves: Curves) -> list[Miss]:
    """The amplitude quantiles, from the median to the end of the fitted tail."""
    shares = np.outer(10.0 ** -np.arange(1, 7), [5, 2, 1]).ravel()
    shares = shares[(shares >= curves.tail_floor) & (shares < curves.probabilities[0])]
    amplitudes = curves.quantiles(shares)
    marginal, is_complex = model.marginal, curves.is_complex
    ratios = marginal.amplitude_exceeded(shares, is_complex=is_complex) / amplitudes
    seen = shares * curves.samples
    expected = marginal.exceedance(amplitudes, is_complex=is_complex) * curves.samples + 1e-9
    # A tail that happened to get no long burst looks steady, so it inherits the bulk's scatter.
    scatter = curves.standard_error(
        lambda part: np.interp(amplitudes, part.amplitudes, part.probabilities)
    )
    dispersion = np.maximum.accumulate(np.maximum(np.square(scatter * curves.samples) / seen, 1))
    scores = _poisson_score(seen, expected) / np.sqrt(dispersion)
    return [Miss(*map(float, row)) for row in zip(ratios, scores, shares, strict=True)]


def cluster_miss(model: GSModel, curves: Curves) -> Miss:
    """The mean cluster length at six robust standard deviations, if there are enough bursts."""
    threshold = curves.burst_threshold
    if threshold is None or curves.counts_at(threshold)[1].sum() < FEWEST_BURSTS:
        return Miss()
    above, starts = (float(count.sum()) for count in curves.counts_at(threshold))
    ratio = mean_cluster_length(model, threshold, curves.is_complex) * starts / above
    scatter = curves.standard_error(lambda part: np.log(part.mean_cluster_length(threshold)))
    score = abs(math.log(ratio)) / max(float(scatter), 1 / math.sqrt(starts))
    return Miss(ratio, score)


def excerpts(recent: Sequence[np.ndarray], length: int, total: int) -> list[np.ndarray]:
    """Evenly spread pieces of the runs, of up to `length` samples each and about `total` in all."""
    pieces = [run[start : start + length] for run in recent for start in range(0, len(run), length)]
    return pieces[:: max(1, round(sum(map(len, pieces)) / total))]


def source_of(runs: Sequence[np.ndarray]) -> Callable[[], list[np.ndarray | None]]:
    """The runs as a source of chunks, with a gap after each."""
    return lambda: [chunk for run in runs for chunk in (run, None)]


def _tail_score(signed: np.ndarray) -> float:
    """Are there as many surprising samples as there should be? `signed` is uniform on ±1."""
    shares = np.array([0.5, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
    seen = np.array([np.count_nonzero(np.abs(signed) > 1 - share) for share in shares])
    return float(_poisson_score(seen, shares * len(signed)).max())


def _dependence_score(signed: np.ndarray) -> float:
    """Does a sample's sign or size follow from those before it?"""
    signs, sizes = math.sqrt(3) * signed, math.sqrt(3) * (2 * np.abs(signed) - 1)
    envelope = np.convolve(sizes, np.ones(_ENVELOPE), "valid")[:-1] / math.sqrt(_ENVELOPE)
    sums = [signs[lag:] @ signs[:-lag] for lag in range(1, _LAGS + 1)]
    sums += [sizes[1:] @ sizes[:-1], sizes[_ENVELOPE:] @ envelope]
    return float(np.abs(sums).max()) / math.sqrt(len(signed))


def _poisson_score(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    deviance = 2 * (seen * np.log(np.maximum(seen, 1e-9) / expected) - seen + expected)
    return np.sqrt(np.maximum(deviance, 0))
