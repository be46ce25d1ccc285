"""The search for the SNR at which a measured error rate crosses a target.

It walks down from a clean signal until the receiver fails, because many receivers report no
errors once they have lost lock. It then repeats runs at three levels around the crossing, and
moves, narrows or widens that window as a logistic curve fitted to the runs suggests.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, logit, stdtrit

from gsstream.errors import InputError

# Levels in dB are multiples of this, so that a later search meets the runs of an earlier one.
FINEST_STEP = 1 / 16
# From below the threshold of weak-signal modes, to where even heavy tails do little harm.
LOWEST, HIGHEST = -60, 120
# The walk down; 4 dB is less than a modem has between its first errors and its loss of lock.
_CLEAN_LEVELS = (HIGHEST, 80, 56, 40, 32, 24)
_WALK = (*_CLEAN_LEVELS, *range(20, LOWEST - 1, -4))
_WIDEST_STEP = 16
# Enough for the whole walk and a first fit.
LEAST_RUNS = 40
# The scatter between runs is too uncertain below this.
_LEAST_RUNS_IN_WINDOW = 12
# The curves that are tried, in steps from the window's centre and in log odds for each step.
_PLACES = np.linspace(-3, 3, 289)
_SLOPES = np.geomspace(0.03, 30, 80)
# A waterfall is nearly straight while its odds change by less than about e a step.
_STEEPEST = 1.0
# A deviance, in units of the scatter, that chance gives less than once in a hundred.
_SIGNIFICANT = 7

Rates = Mapping[float, list[float]]
Measure = Callable[[Mapping[float, int]], Rates]


@dataclass(frozen=True)
class Crossing:
    """The level in dB with its 95 % interval, and the error rate of every run by level.

    An end of the interval is None if the runs do not bound it. `step` is a distance in dB over
    which the error rate changes noticeably.
    """

    level: float
    low: float | None
    high: float | None
    step: float
    rates: Rates

    def is_within(self, tolerance: float) -> bool:
        if self.low is None or self.high is None:
            return False
        return self.high - self.low <= 2 * tolerance


def find_crossing(measure: Measure, target: float, tolerance: float, most_runs: int) -> Crossing:
    """Find the level to ± `tolerance` dB, or as well as `most_runs` runs allow.

    `measure` is told how many runs are wanted at each level, and gives their error rates. The same
    answers lead to the same questions, which is how a search resumes.
    """
    wanted: Counter[float] = Counter()

    def add(levels: list[float], runs: int) -> Rates:
        wanted.update(dict.fromkeys(levels, runs))
        return measure(wanted)

    failed, passed = _walk_down(lambda level: add([level], 1)[level][0], target)
    step = 2.0 ** int(np.log2((passed - failed) / 2))
    centre = (failed + passed) / 2
    while True:
        centre = float(min(max(round(centre / step) * step, LOWEST + step), HIGHEST - step))
        # A batch adds a quarter to the runs, so that a cluster has work and few are wasted.
        runs = min(max(wanted.total() // 12, 2), (most_runs - wanted.total()) // 3)
        levels = [centre - step, centre, centre + step]
        rates = add(levels, runs)
        fit = _WindowFit(rates, target, centre, step)
        crossing = fit.crossing
        if wanted.total() + 3 > most_runs:
            while None in (crossing.low, crossing.high) and (step := 2 * step) <= _WIDEST_STEP:
                crossing = _WindowFit(rates, target, centre, step).crossing
            return crossing
        if fit.is_too_wide(tolerance):  # The curve cannot be trusted, so bisect.
            failing = sum(bool(np.mean(rates[level]) > target) for level in levels)
            centre += step * (-1, -0.5, 0.5, 1)[failing]
            step /= 2 if failing in (1, 2) else 1
            continue
        shift = (crossing.level - centre) / step
        if abs(shift) <= 1 and fit.runs >= _LEAST_RUNS_IN_WINDOW and crossing.is_within(tolerance):
            return crossing
        if abs(shift) > 0.75:  # This window has runs already, so it stays unless clearly off.
            centre += step * min(max(shift, -2), 2)
        if fit.is_too_narrow():
            step = min(2 * step, _WIDEST_STEP)


def _walk_down(run: Callable[[float], float], target: float) -> tuple[float, float]:
    """The first level at which the receiver fails after it has worked, and the one before."""
    passed, rates = None, []
    for level in map(float, _WALK):
        rates.append(run(level))
        if rates[-1] <= target:
            passed = level
        elif passed is not None:
            return level, passed
        elif level == _CLEAN_LEVELS[-1]:
            raise InputError(
                f"the error rate never falls to the target of {target:g}: it is {min(rates):g} at "
                f"best, at SNRs from {level:g} to {HIGHEST} dB; does it decode the clean signal?"
            )
    raise InputError(
        f"the error rate never reaches the target of {target:g}: it is {max(rates):g} at most, at "
        f"SNRs down to {LOWEST} dB; a receiver that has lost lock must print 1 or nan, not 0"
    )


class _WindowFit:
    """A falling logistic curve through the runs near `centre`, by quasi-likelihood.

    The variance of a run's error rate p is taken as φ p (1 − p), with φ measured between runs at
    one level. So neither the number of bits nor the length of error bursts need be known. The
    interval holds the crossings whose best curve is not significantly worse than the best of all.
    """

    def __init__(self, rates: Rates, target: float, centre: float, step: float) -> None:
        near = {x: np.array(runs) for x, runs in rates.items() if abs(x - centre) <= 1.5 * step}
        counts = np.array([len(runs) for runs in near.values()])
        means = np.array([runs.mean() for runs in near.values()])
        self.runs = int(counts.sum())
        scatter, freedom = _scatter(list(near.values()), rates)
        offsets = (np.array(list(near)) - centre) / step - _PLACES[:, None, None]
        log_odds = logit(target) - _SLOPES[:, None] * offsets
        loss = (np.logaddexp(0, log_odds) - means * log_odds) @ counts
        deviance = 2 * (loss - _entropy(means) @ counts) / scatter  # by place and slope
        self._misfit = float(deviance.min())
        by_place, by_slope = (deviance.min(axis) - self._misfit for axis in (1, 0))
        # What the curve fails to explain may be a bend. With three levels, a bend of z standard
        # errors shifts the crossing by √2 z of its own.
        limit = stdtrit(freedom, 0.975) ** 2 + 2 * max(self._misfit - (len(near) - 2), 0)
        self._slope = _SLOPES[by_slope.argmin()]
        self._least_slope = _SLOPES[by_slope <= limit][0]
        levels = centre + step * _PLACES
        likely = np.flatnonzero(by_place <= limit)
        low = float(levels[likely[0] - 1]) if likely[0] > 0 else None
        high = float(levels[likely[-1] + 1]) if likely[-1] < len(levels) - 1 else None
        # A cliff between two levels fits equally well anywhere between them.
        best = float(levels[by_place <= 0.01].mean())
        self.crossing = Crossing(best, low, high, step, rates)

    def is_too_wide(self, tolerance: float) -> bool:
        bends = self._least_slope > _STEEPEST or self._misfit > _SIGNIFICANT
        return bends and self.crossing.step > max(tolerance, FINEST_STEP)

    def is_too_narrow(self) -> bool:
        return self._slope < _STEEPEST / 2 and not self.crossing.is_within(self.crossing.step / 2)


def _scatter(groups: list[np.ndarray], rates: Rates) -> tuple[float, int]:
    """φ, and its degrees of freedom."""
    mixed = [runs for runs in groups if len(runs) > 1 and 0 < runs.mean() < 1]
    freedom = sum(len(runs) - 1 for runs in mixed)
    squares = sum(len(runs) * runs.var() / (runs.mean() * (1 - runs.mean())) for runs in mixed)
    # Runs may agree by chance, but no count of errors scatters less than a binomial one.
    one_error = np.diff(np.unique(np.concatenate([[0, 1], *rates.values()]))).min()
    if freedom and squares / freedom > one_error:
        return squares / freedom, freedom
    return max(one_error, 1e-12), max(sum(len(runs) - 1 for runs in groups), 1)


def _entropy(p: np.ndarray) -> np.ndarray:
    return entr(p) + entr(1 - p)
