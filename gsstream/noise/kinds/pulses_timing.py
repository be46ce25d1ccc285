"""Which samples the pulses of a pattern cover, at any index and with no drift."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

# Pulses are drawn in batches of about this many, each with a random generator of its own.
_BATCH_PULSES = 8192
# An edge within this share of a sample after a sampling instant counts as on it. Without that,
# rounding would decide the common case of an edge that falls exactly on one.
_TIE = 1e-6
# Positions within a batch are int64, so this many samples in a period cannot overflow them.
MOST_SAMPLES_IN_A_PERIOD = 1e14

Limits = tuple[float, float]


@functools.lru_cache(maxsize=256)
def exact(number: float) -> Fraction:
    """The simple fraction that a float stands for, so that 120 periods of 1/120 s make a second.

    >>> exact(1 / 120), exact(64e6 / 7), exact(0.25e-6)
    (Fraction(1, 120), Fraction(64000000, 7), Fraction(1, 4000000))
    """
    candidates = (Fraction(number).limit_denominator(10**digits) for digits in range(19))
    return next((simple for simple in candidates if float(simple) == number), Fraction(number))


@dataclass(frozen=True)
class Pattern:
    """The timing of `PulsesModel`, which describes each field. Times are in seconds."""

    timing: str
    period: float
    jitter: float
    delay: float
    count: int
    width: Limits
    spacing: Limits

    @property
    def longest_burst(self) -> Fraction:
        return (self.count - 1) * exact(self.spacing[1]) + exact(self.width[1])


class PulseTimes:
    """The pulses of one seed. Their times are the same at every sample rate.

    Whole samples are counted in integers and only the remainders in floats, so a burst that comes
    after years is placed as precisely as the first.
    """

    def __init__(self, pattern: Pattern, rate: float, seed: int) -> None:
        self._pattern, self._rate, self._seed = pattern, rate, seed
        self._periods = 1 if pattern.timing == "once" else max(1, _BATCH_PULSES // pattern.count)
        self._period, self._delay = (
            exact(time) * exact(rate) for time in (pattern.period, pattern.delay)
        )
        self._span = self._periods * self._period
        self._reach = math.ceil((pattern.longest_burst + exact(pattern.jitter)) * exact(rate)) + 1
        self._batches: dict[int, tuple[int, np.ndarray, np.ndarray]] = {}

    def covered(self, index: int, length: int) -> np.ndarray:
        """The runs that are on among `length` samples from `index`, in order and apart.

        Each row has the offset of a run's first sample, and that of the one after its last.
        """
        first = max(0, (index - self._reach - self._delay) // self._span)
        last = (index + length + self._reach - self._delay) // self._span
        numbers = [0] if self._pattern.timing == "once" else range(first, last + 1)
        self._batches = {n: self._batches.get(n) or self._draw_batch(n) for n in numbers}
        edges = []
        for origin, starts, stops in self._batches.values():
            low = index - origin
            if len(starts) and int(starts[0]) < low + length and low < int(stops[-1]):
                near = slice(stops.searchsorted(low, "right"), starts.searchsorted(low + length))
                edges.append(np.array([starts[near], stops[near]]) - low)
        if not edges:
            return np.empty((0, 2), np.int64)
        starts, stops = edges[0] if len(edges) == 1 else _in_order(*np.hstack(edges))
        stops = np.minimum(stops, length)
        starts = np.maximum(starts, np.append(0, stops[:-1]))  # Pulses that overlap merge.
        return np.column_stack([starts, stops])

    def _draw_batch(self, number: int) -> tuple[int, np.ndarray, np.ndarray]:
        """An index, and from it each pulse's first sample and the one after its last."""
        pattern, rate = self._pattern, self._rate
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(number,)))
        origin, periods, whole, shifts = draw_starts(
            *(rng, pattern.timing, self._delay + number * self._span),
            *(self._period, self._periods, pattern.jitter * rate),
        )
        shape = len(periods), pattern.count
        # Only the excess over the least spacing is summed, so a fixed spacing gathers no error.
        excess = rng.uniform(0, pattern.spacing[1] - pattern.spacing[0], shape) * rate
        excess[:, 0] = 0
        least = float(exact(pattern.spacing[0]) * exact(rate))
        starts = shifts[:, None] + least * np.arange(pattern.count) + excess.cumsum(axis=1)
        stops = starts + rng.uniform(*pattern.width, shape) * rate
        first, after = (
            (whole[:, None] + np.ceil(edge - _TIE).astype(np.int64)).ravel()
            for edge in (starts, stops)
        )
        return origin, *_in_order(first, after)


def draw_starts(
    rng: np.random.Generator,
    timing: str,
    first: Fraction,
    period: Fraction,
    count: int,
    jitter: float,
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """When the bursts of `count` periods start, if the first is due at `first`; all in samples.

    Returns an index, and for each burst the number of its period, and the whole samples and the
    fraction of one by which it follows that index.
    """
    origin, remainder = divmod(first, 1)
    if timing == "random":
        periods = np.sort(rng.integers(count, size=rng.poisson(count)))
        shifts = rng.random(len(periods)) * float(period)
    else:
        periods = np.arange(count)
        shifts = rng.uniform(-1, 1, len(periods)) * jitter
    shifts += float(remainder) + periods * float(period % 1)
    whole = periods * math.floor(period) + np.floor(shifts).astype(np.int64)
    return int(origin), periods, whole, shifts % 1


def _in_order(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same samples, with both edges rising, so that either can be searched."""
    order = np.argsort(starts, kind="stable")
    return starts[order], np.maximum.accumulate(stops[order])
