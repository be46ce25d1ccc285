"""What models are compared on: amplitudes, cluster lengths (ICL) and gaps between them (CIL)."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gsstream.measure.bursts import find_bursts

_AMPLITUDE_LEVELS = 40
_COMMONEST, _RAREST = 0.9, 1e-4
_SAMPLES_BEYOND_RAREST = 20
_LENGTH_LEVELS = (np.arange(1000) + 0.5) / 1000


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
        magnitudes = np.abs(samples)
        return cls._of_magnitudes(magnitudes, np.sort(magnitudes), threshold)

    @classmethod
    def _of_magnitudes(cls, magnitudes: np.ndarray, ordered: np.ndarray, threshold: float) -> Self:
        bursts = find_bursts(magnitudes, threshold)
        return cls(ordered, np.sort(bursts.length), np.sort(bursts.gaps), threshold)

    @property
    def burst_rate(self) -> float:
        """Bursts a sample."""
        return len(self.icl) / len(self.amplitudes)

    def matched(self, samples: np.ndarray) -> tuple[float, Self]:
        """The gain that gives `samples` this median amplitude, and their profile with it."""
        magnitudes = np.abs(samples)
        ordered = np.sort(magnitudes)
        gain = float(self.amplitudes[len(self.amplitudes) // 2] / ordered[len(ordered) // 2])
        found = self._of_magnitudes(magnitudes, ordered, self.threshold / gain)
        return gain, type(self)(ordered * gain, found.icl, found.cil, self.threshold)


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
    amplitude = _amplitude_distance(reference.amplitudes, other.amplitudes)
    if not len(reference.cil) or not len(other.cil):
        return Distances(amplitude, math.inf, math.inf)
    icl, cil = (
        _length_distance(reference.icl, other.icl),
        _length_distance(reference.cil, other.cil),
    )
    return Distances(amplitude, icl, cil)


def _amplitude_distance(reference: np.ndarray, other: np.ndarray) -> float:
    """At exceedances spaced evenly in log, so that each decade of the tail counts alike."""
    rarest = min(max(_RAREST, _SAMPLES_BEYOND_RAREST / len(reference)), 0.5)
    levels = 1 - np.geomspace(_COMMONEST, rarest, _AMPLITUDE_LEVELS)
    wanted, found = _quantiles(reference, levels), _quantiles(other, levels)
    resolved = wanted > 0  # A coarse quantiser rounds the smallest amplitudes to 0.
    return 20 * _mean_log_ratio(found[resolved], wanted[resolved])


def _length_distance(reference: np.ndarray, other: np.ndarray) -> float:
    return 10 * _mean_log_ratio(_length_quantiles(other), _length_quantiles(reference))


def _length_quantiles(ordered: np.ndarray) -> np.ndarray:
    """Of the lengths counted once each, and then weighted by the time that they fill.

    Most gaps are short ones inside a train of bursts. Counted once each, they would let a model
    with ten times too many bursts look good.
    """
    filled = np.cumsum(ordered)
    by_time = ordered[np.searchsorted(filled, _LENGTH_LEVELS * filled[-1])]
    return np.concatenate([_quantiles(ordered, _LENGTH_LEVELS), by_time])


def _quantiles(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return ordered[(levels * len(ordered)).astype(int)].astype(float)


def _mean_log_ratio(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.abs(np.log10(first / second)).mean())
