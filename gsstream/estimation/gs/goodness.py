"""Does a GS model miss the data by more than sampling error?

There are two tests. One compares the model's amplitudes and burst length with those counted, and
is cautious. The other is the probability integral transform, which is exact: under the true model,
each sample's conditional CDF is uniform and independent of the others.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gsstream.estimation.gs.apd.clusters import mean_cluster_length
from gsstream.measure.amplitudes import Curves
from gsstream.measure.bursts import find_bursts
from gsstream.measure.comparison import (
    SIGNIFICANT,
    Difference,
    amplitude_differences,
    length_differences,
    poisson_score,
)
from gsstream.measure.levels import quantiser_values
from gsstream.measure.samples import runs
from gsstream.measure.spans import Span
from gsstream.measure.statistics import LONG_BURST, StreamStatistics
from gsstream.noise.gs.model import GSModel

# A replay is worth mending past 1 dB in amplitude or 20 % in burst length: about half of what
# counts as a poor fit.
_NOTICEABLE_AMPLITUDE = 10 ** (1 / 20)
_NOTICEABLE_LENGTH = 1.2
# Bounds the time of the exact test. With more, it would reject every real noise over a trifle.
_MOST_SAMPLES = 65_536
_LAGS = 8  # at which correlation that the model has missed is looked for
_ENVELOPE = 32  # samples, over which loudness that the model has missed is looked for


class Goodness:
    """Compares a model with all the amplitudes counted, and with a span of centred samples.

    `not_gs` says that the noise is already known not to be GS, which spares the exact test.
    """

    def __init__(
        self, model: GSModel, statistics: StreamStatistics, centred: Span, not_gs: bool = False
    ) -> None:
        self.model, self.centred = model, centred
        self._statistics, self._not_gs = statistics, not_gs
        self.curves = statistics.curves()

    @cached_property
    def burst_curves(self) -> Curves:
        """`curves`, with a mean burst length that no few huge events steer.

        Those of GS noise are as counted, since its longest bursts belong to the model.
        """
        assert self.curves
        return replace(self.curves, starts=self.curves.starts / (1 - self._odd_share))

    def without_odd_events(self, length: int) -> np.ndarray:
        """About `length` samples, spread evenly, with NaN at gaps and for a few huge events."""
        x = self.centred.excerpt(length, loudest=0).to_array()
        if self.curves and self.curves.burst_threshold and self._odd_share:
            bursts = find_bursts(x, self.curves.burst_threshold)
            for start, size in zip(bursts.start, bursts.length, strict=True):
                if size >= LONG_BURST:  # Its flanks, under the threshold, go with it.
                    x[max(start - size, 0) : start + 2 * size] = np.nan
        return x

    @cached_property
    def _odd_share(self) -> float:
        odd = self._statistics.amplitudes.odd_share(self.curves) if self.curves else 0.0
        return odd if odd and self.rejected else 0.0

    @cached_property
    def excerpt(self) -> np.ndarray:
        """A bounded number of the samples, spread evenly, with NaN at gaps."""
        return self.centred.excerpt(_MOST_SAMPLES, loudest=0).to_array()

    @cached_property
    def rejected(self) -> bool:
        """Whether the samples plainly do not follow from their past as the model says."""
        return self._not_gs or is_rejected(self.model, _dithered(self.excerpt, self.model))

    def tail_miss(self) -> Difference | None:
        """What would make a replay of the model differ from the data, if anything would."""
        return self.miss(self.model, _NOTICEABLE_AMPLITUDE, _NOTICEABLE_LENGTH)

    def miss(self, model: GSModel, amplitude: float, length: float = math.inf) -> Difference | None:
        """The worst quantile of `model` that is truly off by more than the factor `amplitude`.

        Failing that, its mean burst length, if that is truly off by more than `length`.
        """
        if self.curves is None:
            return None
        exceedance = partial(model.marginal.exceedance, is_complex=self.curves.is_complex)
        inverse = partial(model.marginal.amplitude_exceeded, is_complex=self.curves.is_complex)
        misses = self._real(amplitude_differences(self.curves, exceedance, inverse), amplitude)
        misses = misses or self._real(self.length_differences(model), length)
        return max(misses, key=lambda miss: miss.factor, default=None)

    def length_differences(self, model: GSModel) -> list[Difference]:
        """That of the mean burst length, or none if the data have too few bursts."""
        assert self.curves
        length = partial(mean_cluster_length, model, is_complex=self.curves.is_complex)
        return length_differences(self.burst_curves, length)

    def _real(self, differences: list[Difference], factor: float) -> list[Difference]:
        # Once the noise is known not to be GS, no miss need be put down to chance.
        return [d for d in differences if d.factor > factor and (d.beyond_chance or self.rejected)]


def _dithered(x: np.ndarray, model: GSModel) -> np.ndarray:
    """Finely quantised samples, spread over their steps. The test would take steps for a misfit."""
    steps = np.diff(quantiser_values(x.real[~np.isnan(x)])[0])
    if not len(steps) or steps.min() > model.gamma_g:
        return x
    return x + steps.min() * np.random.default_rng(0).uniform(-0.5, 0.5, len(x))


def is_rejected(model: GSModel, x: np.ndarray) -> bool:
    """Whether the conditional CDFs of centred samples are plainly not uniform and independent."""
    windows = [sliding_window_view(run, model.order) for run in runs(x) if len(run) > 3 * _ENVELOPE]
    if not windows:
        return False
    cdf = np.concatenate([model.conditional_cdf(w[:, -1], w[:, :-1]).real for w in windows])
    return max(_tail_score(2 * cdf - 1), _dependence_score(2 * cdf - 1)) > SIGNIFICANT


def _tail_score(signed: np.ndarray) -> float:
    """Are there as many surprising samples as there should be? `signed` is uniform on ±1."""
    shares = np.array([0.5, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
    seen = np.array([np.count_nonzero(np.abs(signed) > 1 - share) for share in shares])
    return float(poisson_score(seen, shares * len(signed)).max())


def _dependence_score(signed: np.ndarray) -> float:
    """Does a sample's sign or size follow from those before it?"""
    signs, sizes = math.sqrt(3) * signed, math.sqrt(3) * (2 * np.abs(signed) - 1)
    envelope = np.convolve(sizes, np.ones(_ENVELOPE), "valid")[:-1] / math.sqrt(_ENVELOPE)
    sums = [signs[lag:] @ signs[:-lag] for lag in range(1, _LAGS + 1)]
    sums += [sizes[1:] @ sizes[:-1], sizes[_ENVELOPE:] @ envelope]
    return float(np.abs(sums).max()) / math.sqrt(len(signed))
