"""The search for the SNR at which a measured error rate crosses a target.

It walks down from a clean signal until the receiver fails, because many receivers report no
errors once they have lost lock. It then repeats runs at three levels around the crossing, and
moves, narrows or widens that window as a curve fitted to the runs suggests.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from gsstream.errors import InputError
from gsstream.studies.margin.curve import Interval, Rates, WindowFit

# Levels in dB are multiples of this, so that a later search meets the runs of an earlier one.
FINEST_STEP = 1 / 16
# From below the threshold of weak-signal modes, to where even heavy tails do little harm.
LOWEST, HIGHEST = -60.0, 120.0
# The walk down; 4 dB is less than a modem has between its first errors and its loss of lock.
_STRIDE = 4
_CLEAN_LEVELS = (HIGHEST, 80, 56, 40, 32, 24)
_WALK = (*_CLEAN_LEVELS, *range(20, int(LOWEST) - 1, -_STRIDE))
_WIDEST_STEP = 16
# Enough for the whole walk and a first fit.
LEAST_RUNS = 40
# The scatter between runs is too uncertain below this.
_LEAST_RUNS_IN_WINDOW = 16
# A waterfall is nearly straight while its odds change by less than about e a step.
_STEEPEST = 1.0
# A deviance, in units of the scatter, that chance gives less than once in a hundred.
_SIGNIFICANT = 6
_BATCH = 4  # runs: two at the window's centre, where they tell most, and one at each edge
_FLOOR_RUNS = 4  # at the highest level, if a clean signal has errors
_BELOW_DB = (8, 20)  # where a loss of lock is looked for, below the walk's first failure

Measure = Callable[[Mapping[float, int]], Rates]


@dataclass(frozen=True)
class Crossing(Interval):
    """The level at which the error rate is the target, and the error rate of every run by level.

    `step` is a distance in dB over which the error rate changes noticeably, and `window` holds
    the levels that the result rests on.
    """

    step: float
    window: list[float]
    rates: Rates

    @property
    def floor(self) -> float:
        """The error rate with next to no noise."""
        return float(np.mean(self.rates.get(HIGHEST, 0)))


class _Runs:
    def __init__(self, measure: Measure, most: int) -> None:
        self._measure, self._most = measure, most
        self._wanted: Counter[float] = Counter()
        self.rates: Rates = {}

    @property
    def made(self) -> int:
        return self._wanted.total()

    @property
    def left(self) -> int:
        return self._most - self.made

    def add(self, levels: list[float]) -> None:
        wanted = self._wanted + Counter(levels)
        self.rates, self._wanted = self._measure(wanted), wanted

    def mean(self, level: float, count: int = 1) -> float:
        """The mean at `level`, of `count` runs or more while there are some to spare."""
        missing = count - self._wanted[level]
        spare = self._most - len(_WALK) - _BATCH - (self.made - len(self.rates))
        if missing > 0 and (level not in self.rates or missing <= spare):
            self.add([level] * missing)
        return float(np.mean(self.rates[level]))


def find_crossing(
    measure: Measure, target: float, tolerance: float, most_runs: int, start: float | None = None
) -> Crossing:
    """Find the level to ± `tolerance` dB, or as well as `most_runs` runs allow.

    `measure` is told how many runs are wanted at each level, and gives their error rates. The same
    answers lead to the same questions, which is how a search resumes.
    """
    runs = _Runs(measure, most_runs)
    failed, passed = _walk(runs, target, start)
    _look_beyond(runs, failed)
    step = min(2.0 ** int(np.log2((passed - failed) / 2)), _WIDEST_STEP)
    centre = (failed + passed) / 2
    while True:
        grid = max(step / 2, FINEST_STEP)
        centre = float(min(max(round(centre / grid) * grid, LOWEST + step), HIGHEST - step))
        # A batch adds a quarter to the runs, so that a cluster has work and few are wasted.
        repeats = min(max(runs.made // 16, 1), runs.left // _BATCH)
        runs.add([centre - step, centre, centre, centre + step] * repeats)
        fit = WindowFit(runs.rates, target, centre, step)
        found = fit.crossing
        if runs.left < _BATCH:
            return _widened(fit, runs.rates, target, centre, step)
        bends = fit.least_slope > _STEEPEST or fit.misfit > _SIGNIFICANT
        if bends and step > max(tolerance, FINEST_STEP):  # The curve cannot be trusted, so bisect.
            levels = centre - step, centre, centre + step
            failing = sum(runs.mean(level) > target for level in levels)
            centre += step * (-1, -0.5, 0.5, 1)[failing]
            step /= 2 if failing in (1, 2) else 1
            continue
        is_flat = fit.slope < _STEEPEST / 2 and fit.near[min(fit.near)].mean() < 3 * target
        shift = (found.value - centre) / step
        if abs(shift) <= 1 and fit.runs >= _LEAST_RUNS_IN_WINDOW and found.is_within(tolerance):
            return _widened(fit, runs.rates, target, centre, step)
        if abs(shift) > 0.4:  # This window has runs already, so it stays unless clearly off.
            centre += step * min(max(shift, -2), 2)
        if is_flat and not found.is_within(step / 2) and fit.runs >= 2 * _BATCH:
            step = min(2 * step, _WIDEST_STEP)
        elif found.is_within(step / 10) and step > FINEST_STEP:  # The fit's grid is too coarse.
            step /= 2


def _widened(fit: WindowFit, rates: Rates, target: float, centre: float, step: float) -> Crossing:
    """The fit's result. An end that it does not bound is taken from a wider window."""
    found, wider = fit.crossing, step
    low, high = found.low, found.high
    while None in (low, high) and (wider := 2 * wider) <= _WIDEST_STEP:
        other = WindowFit(rates, target, centre, wider).crossing
        if low is None and other.low is not None:
            low = min(other.low, centre - 3 * step)
        if high is None and other.high is not None:
            high = max(other.high, centre + 3 * step)
    return Crossing(found.value, low, high, step, list(fit.near), rates)


def _walk(runs: _Runs, target: float, start: float | None) -> tuple[float, float]:
    """The first level at which the receiver fails after it has worked, and the one before."""
    levels: list[float] = list(map(float, _WALK))
    if start is not None:
        start = float(round(start))
        while runs.mean(start) > target and start < HIGHEST and runs.made < len(_CLEAN_LEVELS):
            start = min(start + _STRIDE * runs.made, HIGHEST)
        levels = [start, *(x for x in levels if x < start - _STRIDE / 2)]
    passed = failed = None
    for level in levels:
        rate = runs.mean(level)
        # Near a floor, or with few frames in a run, one run may fail at any level.
        if passed is not None and rate > target and (rate == 1 or rate < 4 * target):
            rate = runs.mean(level, 3)
        if rate <= target:
            passed, failed = level, None
        elif passed is not None:
            is_clear = rate > min(2 * target, (1 + target) / 2) and min(runs.rates[level]) > target
            if is_clear or (failed is not None and level < _CLEAN_LEVELS[-1]):
                return level if failed is None else failed, passed
            failed = level if failed is None else failed
        elif level <= _CLEAN_LEVELS[-1]:
            best = min(map(runs.mean, runs.rates))
            raise InputError(
                f"the error rate never falls to the target of {target:g}: it is {best:g} at best, "
                f"at SNRs from {min(runs.rates):g} to {max(runs.rates):g} dB; does it decode the "
                "clean signal?"
            )
    worst = max(map(runs.mean, runs.rates))
    raise InputError(
        f"the error rate never reaches the target of {target:g}: it is {worst:g} at most, at "
        f"SNRs down to {LOWEST:g} dB; a receiver that has lost lock must print 1 or nan, not 0"
    )


def _look_beyond(runs: _Runs, failed: float) -> None:
    """Runs that show a floor or a loss of lock. A receiver that gives up there spoils nothing."""
    with contextlib.suppress(InputError):
        clean = [runs.mean(x) for x in sorted({HIGHEST, *runs.rates}) if x >= _CLEAN_LEVELS[2]]
        if any(clean):
            runs.mean(HIGHEST, _FLOOR_RUNS)
    with contextlib.suppress(InputError):
        for below in _BELOW_DB:
            if failed - below >= LOWEST and runs.left > _BATCH:
                runs.mean(failed - below)
