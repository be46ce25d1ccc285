"""Is one noise like another? Both are reduced to a `Profile`, and compared in two forms.

`distances` gives one figure in dB for each of amplitude, ICL and CIL, for a search to minimise.
A `Difference` tells whether one measure is off by enough to matter, and by more than chance. Bursts
make chance much wider than a count of samples suggests, so it is measured: among synthetic replicas
of a recording, or among the batches of a stream.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from gsstream.measure.amplitudes import Curves, in_order, quantiles
from gsstream.measure.background import burst_rate
from gsstream.measure.bursts import FEWEST_BURSTS, lengths_and_gaps
from gsstream.measure.periodogram import SEGMENT
from gsstream.measure.samples import frequency_unit
from gsstream.measure.spectrum import power_density

# Distances are taken at about ten levels a decade, from the bulk to the share that matters to a
# receiver, but never so deep that the level rests on a few samples.
_AMPLITUDE_LEVELS = 40
_COMMONEST, _RAREST = 0.9, 1e-4
_SAMPLES_BEYOND_RAREST = 20
_LENGTH_LEVELS = (np.arange(1000) + 0.5) / 1000  # the middles of a thousand equal shares

# Chance explains a difference up to so many standard deviations. Some twenty measures are compared
# and their errors are heavy-tailed, so the usual two or three would often be passed.
REPLICA_DEVIATIONS = 4.0
# The batches of one stream cannot show a long burst that did not happen, so they need more.
SIGNIFICANT = 6.0
# Data louder than the model widen their own scatter, so such a miss seldom scores high by chance.
_SIGNIFICANT_SHORTFALL = 4.5

_DECADES = np.array([0.5, 0.1, 0.01, 0.001, 0.0001])  # the median, and each decade of the tail
_FEWEST = 10  # samples above a quantile, or segments, for a comparison to mean anything
_BANDS = 8  # wide enough that each band's power is steady


@dataclass(frozen=True)
class Profile:
    """The sorted amplitudes of some noise, and its sorted ICL and CIL in samples.

    >>> profile = Profile.of(np.array([3, 0, 0, -2, 4.0]), threshold=1)
    >>> profile.icl.tolist(), profile.cil.tolist()
    ([1, 2], [2])
    """

    amplitudes: np.ndarray
    icl: np.ndarray
    cil: np.ndarray
    threshold: float

    @classmethod
    def of(cls, samples: np.ndarray, threshold: float) -> Self:
        """The profile of samples with NaN at gaps. A burst is a run of |x| > `threshold`."""
        magnitudes = np.abs(samples)
        icl, cil = map(np.sort, lengths_and_gaps(magnitudes, threshold))
        return cls(in_order(magnitudes), icl, cil, threshold)

    @property
    def burst_rate(self) -> float:
        """Runs above the threshold for each sample, with no dips joined."""
        return len(self.icl) / len(self.amplitudes)


class Distances(NamedTuple):
    """Mean absolute differences between quantiles, in dB. Without two bursts, ICL and CIL are inf.

    Amplitudes count as 20 log10 and lengths as 10 log10, so 3 dB is a factor of 2 in length.
    """

    amplitude: float
    icl: float
    cil: float

    @property
    def score(self) -> float:
        return (self.amplitude + self.icl + self.cil) / 3

    @property
    def ranking_key(self) -> tuple[float, float]:
        """Models without bursts come last, in the order of their amplitudes."""
        return self.score, self.amplitude


def distances(reference: Profile, other: Profile) -> Distances:
    """How far `other` lies from `reference`, whose length sets how deep the tail is compared."""
    known = ReferenceQuantiles(reference)
    return known.distances(quantiles(other.amplitudes, known.shares), other.icl, other.cil)


class ReferenceQuantiles:
    """The quantiles of one noise, kept for comparing many others with it.

    Amplitudes are compared at the exceedances in `shares`. These are spaced evenly in log, so that
    each decade of the tail counts alike. The methods take another noise's amplitudes at those
    shares, and its sorted ICL and CIL.
    """

    def __init__(self, reference: Profile) -> None:
        rarest = min(max(_RAREST, _SAMPLES_BEYOND_RAREST / len(reference.amplitudes)), 0.5)
        shares = np.geomspace(_COMMONEST, rarest, _AMPLITUDE_LEVELS)
        amplitudes = quantiles(reference.amplitudes, shares)
        resolved = amplitudes > 0  # A coarse quantiser rounds the smallest amplitudes to 0.
        self.shares, self._amplitudes = shares[resolved], amplitudes[resolved]
        lengths = (reference.icl, reference.cil) if len(reference.cil) else ()
        self._lengths = list(map(_length_quantiles, lengths))

    def errors(self, amplitudes: np.ndarray, icl: np.ndarray, cil: np.ndarray) -> list[np.ndarray]:
        """By how many dB each quantile is too high, for each of the three distances."""
        errors = [20 * np.log10(amplitudes / self._amplitudes)]
        if not self._lengths or not len(cil):
            return [*errors, np.array([math.inf]), np.array([math.inf])]
        pairs = zip((icl, cil), self._lengths, strict=True)
        return errors + [10 * np.log10(_length_quantiles(found) / own) for found, own in pairs]

    def distances(self, amplitudes: np.ndarray, icl: np.ndarray, cil: np.ndarray) -> Distances:
        return Distances(*(float(np.abs(e).mean()) for e in self.errors(amplitudes, icl, cil)))


def _length_quantiles(ordered: np.ndarray) -> np.ndarray:
    """Of the lengths counted once each, and then weighted by the time that they fill.

    Most gaps are short ones inside a train of bursts. Counted once each, they would let a model
    with ten times too many bursts look good.
    """
    filled = np.cumsum(ordered)
    by_time = ordered[np.searchsorted(filled, _LENGTH_LEVELS * filled[-1])]
    return np.concatenate([quantiles(ordered, 1 - _LENGTH_LEVELS), by_time])


class Aspect(NamedTuple):
    """A side of noise that is judged. Its measures agree while within the factor `tolerance`."""

    name: str
    tolerance: float
    decibels: int = 0  # for a tenfold value; 0 where a difference is told as a factor
    words: tuple[str, str] = ("low", "high")


# The tolerances are about the least that changes a link budget: 2 dB in amplitude, 3 dB in a band's
# power, and half as many or half as long bursts again.
AMPLITUDES = Aspect("amplitudes", 10 ** (2 / 20), 20)
PEAK = AMPLITUDES._replace(name="peak")
SPECTRUM = Aspect("spectrum", 10 ** (3 / 10), 10)
BURST_RATE = Aspect("burst rate", 1.5)
BURST_LENGTH = BURST_RATE._replace(name="burst length", words=("short", "long"))
BURST_SPACING = BURST_LENGTH._replace(name="burst spacing")


class Measure(NamedTuple):
    aspect: Aspect
    name: str
    unit: str = ""
    floor: float = 0.0  # of a rate of events: the value of one, which stands in for none


_MEAN_LENGTH = Measure(BURST_LENGTH, "mean burst length", "samples")
_TYPICAL_GAP = Measure(BURST_SPACING, "typical gap between bursts", "samples")


@dataclass(frozen=True)
class Difference:
    """One measure of a recording and of a model's noise.

    >>> print(Difference(Measure(PEAK, "largest amplitude"), 2, 1, beyond_chance=True))
    the largest amplitude is 6.0 dB too low
    """

    measure: Measure
    recorded: float
    synthetic: float
    beyond_chance: bool

    @property
    def ratio(self) -> float:
        return max(self.synthetic, self.measure.floor) / max(self.recorded, self.measure.floor)

    @property
    def factor(self) -> float:
        return max(self.ratio, 1 / self.ratio)

    @property
    def finding(self) -> Literal["agrees", "within chance", "differs"]:
        if self.factor <= self.measure.aspect.tolerance:
            return "agrees"
        return "differs" if self.beyond_chance else "within chance"

    @property
    def size(self) -> str:
        if decibels := self.measure.aspect.decibels:
            return f"{max(decibels * math.log10(self.factor), 0.1):.1f} dB"
        return f"{self.factor:,.1f} times"

    def __str__(self) -> str:
        word = self.measure.aspect.words[int(self.ratio > 1)]
        return f"the {self.measure.name} is {self.size} too {word}"


def differences_from_replicas(
    x: np.ndarray, replicas: Iterable[np.ndarray], threshold: float, rate: float | None = None
) -> list[Difference]:
    """Compare a recording with the median of several synthetic noises.

    The replicas have the length and the gaps of `x`, which has no offset; their scatter measures
    chance. `threshold` is the magnitude for the ICL and CIL, and `rate` only sets the units. A
    measure with too few samples or bursts behind it is left out.
    """
    synthetic = [_measures(replica, threshold, rate) for replica in replicas]
    differences = []
    for measure, value in _measures(x, threshold, rate).items():
        values, floor = [found[measure] for found in synthetic if measure in found], measure.floor
        if 2 * len(values) > len(synthetic) and (floor or value > 0):
            typical = float(np.median(values))
            # A rare event may be absent from every replica, but its count is still unsure.
            least = math.sqrt(floor / max(typical, floor)) / 2
            scatter = max(np.log(np.maximum(values, floor)).std(ddof=1), least)
            score = abs(math.log(max(typical, floor) / max(value, floor))) / scatter
            differences.append(Difference(measure, value, typical, score > REPLICA_DEVIATIONS))
    return differences


def amplitude_differences(
    curves: Curves,
    exceedance: Callable[[np.ndarray], np.ndarray],
    amplitude_exceeded: Callable[[np.ndarray], np.ndarray],
) -> list[Difference]:
    """Compare a stream's quantiles with those of a law, given as a function and its inverse."""
    shares = np.outer(10.0 ** -np.arange(1, 7), [5, 2, 1]).ravel()
    shares = shares[(shares >= curves.tail_floor) & (shares < curves.probabilities[0])]
    amplitudes = curves.quantiles(shares)
    seen, expected = shares * curves.samples, exceedance(amplitudes) * curves.samples + 1e-9
    scatter = curves.standard_error(
        lambda part: np.interp(amplitudes, part.amplitudes, part.probabilities)
    )
    # A tail that happened to get no long burst looks steady, so it inherits the bulk's scatter.
    dispersion = np.maximum.accumulate(np.maximum(np.square(scatter * curves.samples) / seen, 1))
    scores = poisson_score(seen, expected) / np.sqrt(dispersion)
    modelled = amplitude_exceeded(shares)
    beyond = scores > np.where(modelled < amplitudes, _SIGNIFICANT_SHORTFALL, SIGNIFICANT)
    return list(map(Difference, map(_quantile_measure, shares), amplitudes, modelled, beyond))


def length_differences(curves: Curves, mean_length: Callable[[float], float]) -> list[Difference]:
    """Compare a stream's mean ICL with that of a law at a threshold, if there are enough bursts."""
    threshold = curves.burst_threshold
    if threshold is None or curves.counts_at(threshold)[1].sum() < FEWEST_BURSTS:
        return []
    above, starts = (float(count.sum()) for count in curves.counts_at(threshold))
    recorded, modelled = above / starts, mean_length(threshold)
    scatter = curves.standard_error(lambda part: np.log(part.mean_cluster_length(threshold)))
    score = abs(math.log(modelled / recorded)) / max(float(scatter), 1 / math.sqrt(starts))
    return [Difference(_MEAN_LENGTH, recorded, modelled, score > SIGNIFICANT)]


def poisson_score(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """How far counts lie from their means, in standard deviations: the root of the deviance."""
    deviance = 2 * (seen * np.log(np.maximum(seen, 1e-9) / expected) - seen + expected)
    return np.sqrt(np.maximum(deviance, 0))


def _quantile_measure(share: float) -> Measure:
    return Measure(AMPLITUDES, f"amplitude that {100 * share:.2g} % of samples exceed")


def _measures(x: np.ndarray, threshold: float, rate: float | None) -> dict[Measure, float]:
    profile = Profile.of(x, threshold)
    count = len(profile.amplitudes)
    shares = _DECADES[_DECADES * count >= _FEWEST]
    found = dict(
        zip(map(_quantile_measure, shares), quantiles(profile.amplitudes, shares), strict=True)
    )
    if found:
        found[Measure(PEAK, "largest amplitude")] = profile.amplitudes[-1]
    if threshold:
        one, unit = (rate or 1e6) / count, "a second" if rate else "in a million samples"
        found[Measure(BURST_RATE, "burst rate", unit, one)] = burst_rate(x) * count * one
    if threshold and len(profile.cil) >= FEWEST_BURSTS:
        found[_MEAN_LENGTH] = profile.icl.mean()
        # The mean gap would only repeat the rate. The geometric mean shows how bursts bunch.
        found[_TYPICAL_GAP] = np.exp(np.log(profile.cil).mean())
    _, density = power_density(x)
    if len(density) and len(x) >= _FEWEST * SEGMENT:
        scale, unit = frequency_unit(rate)
        edges, width = np.linspace(-0.5 if np.iscomplexobj(x) else 0, 0.5, _BANDS + 1, retstep=True)
        for low, band in zip(edges, np.array_split(density, _BANDS), strict=False):
            name = f"power from {low * scale:.3g} to {(low + width) * scale:.3g} {unit}"
            found[Measure(SPECTRUM, name)] = np.mean(10 ** (band / 10)) * width
    return found
