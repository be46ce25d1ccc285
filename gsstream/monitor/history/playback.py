"""A period of a history as a scenario: its twins, set to each minute's level and burst rate.

A twin is fitted now and then, and to what a receiver would see rather than to a count of bursts.
So each one is simulated and measured as the monitor would, and gains make up the difference.
"""

import bisect
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gsstream.errors import InputError
from gsstream.monitor.faces import measure_noise
from gsstream.monitor.history.reading import History, Row
from gsstream.monitor.history.schema import MINUTE
from gsstream.monitor.history.summary import duration_text
from gsstream.noise.base import NoiseModel, Parts, model_from_table
from gsstream.noise.composite.scenario import ScenarioModel
from gsstream.noise.composite.scenario_steps import MAX_STEPS
from gsstream.noise.generator import NoiseGenerator

log = logging.getLogger(__name__)

# A simulation has this many bursts, which tell their rate to about 5 % even if they come in trains,
# within these numbers of samples. The shortest spans the slowest gain of a twin 16 times.
_BURSTS, _SHORTEST, _LONGEST = 2500, 2**19, 2**22
_FEWEST_BURSTS = 10  # in a simulation; with fewer, the twin's own rate is the best that is known
_GAIN_STEP_DB, _MOST_STEPS = 3, 12  # of the burst gains that are simulated, on each side of 0
_LATER_TWINS = 2  # A twin tells of the time before its fit, so later ones may suit a minute too.
_FADE_SECONDS = 0.5
_MISSED_RATIO = 1.3


class _Figures(NamedTuple):
    background: float  # in dBFS
    log_rate: float  # of bursts a second
    vd_db: float
    shape: np.ndarray  # of the background's spectrum, in dB about its median

    def distance(self, other: "_Figures") -> float:
        """In decibels, summed over the figures."""
        alike = len(self.shape) == len(other.shape) > 0
        shape = float(np.mean(abs(self.shape - other.shape))) if alike else 0.0
        return shape + sum(abs(a - b) for a, b in zip(self[:3], other[:3], strict=True))


def _shape(levels: Any) -> np.ndarray:
    levels = np.array(levels, float)
    return np.nan_to_num(levels - np.nanmedian(levels)) if np.isfinite(levels).any() else levels[:0]


class _Simulation:
    """One twin's figures at the burst gains that have been needed so far."""

    def __init__(self, table: Row, setup: Row, burst_rate: float) -> None:
        self.model: NoiseModel = model_from_table(table)
        self._setup, self._figures = setup, dict[int, _Figures]()
        wanted = _BURSTS * setup["rate"] / burst_rate if burst_rate else 0
        self._samples = int(np.clip(wanted, _SHORTEST, _LONGEST))
        self.seconds = self._samples / setup["rate"]

    def at(self, step: int) -> _Figures:
        if step not in self._figures:
            setup, model = self._setup, self.model.scaled_bursts(10 ** (step * _GAIN_STEP_DB / 20))
            rate, dtype = setup["rate"], "complex64" if setup["is_complex"] else "float32"
            band = None if setup["band_low"] is None else (setup["band_low"], setup["band_high"])
            x = NoiseGenerator(model, seed=0, rate=rate, dtype=dtype).generate(self._samples)
            found = measure_noise(x, rate=rate, band=band, keep_signals=True)
            self._figures[step] = _Figures(
                found.background_dbfs or 0.0,
                math.log(max(found.bursts.rate if found.bursts else 0, 0.1 / self.seconds)),
                found.vd_db or 0.0,
                _shape(found.spectrum.background if found.spectrum else []),
            )
        return self._figures[step]

    def gains(self, wanted: _Figures) -> tuple[float, float, bool]:
        """The gain and the burst gain in dB, and whether they reach the burst rate."""
        step, here, target = 0, self.at(0), wanted.log_rate
        fewest = math.log(_FEWEST_BURSTS / self.seconds)
        if max(target, here.log_rate) < fewest:
            return wanted.background - here.background, 0.0, True
        direction, best = 1 if target > here.log_rate else -1, 0
        while abs(step) < _MOST_STEPS:
            there = self.at(step + direction)
            if direction * (there.log_rate - target) >= 0:
                share = (target - here.log_rate) / (there.log_rate - here.log_rate or 1)
                level = here.background + share * (there.background - here.background)
                return wanted.background - level, (step + share * direction) * _GAIN_STEP_DB, True
            step, here = step + direction, there
            if direction * (here.log_rate - self.at(best).log_rate) > 0:
                best = step
            elif here.log_rate > fewest or direction < 0:  # Louder bursts run into each other.
                break
        nearest = self.at(best)
        is_near = abs(nearest.log_rate - target) < math.log(_MISSED_RATIO) or target < fewest
        return wanted.background - nearest.background, best * _GAIN_STEP_DB, is_near


def scenario_of(history: History, progress: Callable[[float], None]) -> ScenarioModel:
    """Time 0 is the period's start. Through an outage, the noise before it goes on."""
    rows, twins = history.channel(0), history.twins()
    if not twins:
        raise InputError(f"{history.path} has no twin; the monitor keeps none with --no-twin")
    if history.end - history.start > MAX_STEPS * MINUTE:
        longest = duration_text(MAX_STEPS * MINUTE)
        raise InputError(f"a scenario lasts at most {longest}; give --from and --to")
    if not len(measured := np.flatnonzero(~np.isnan(rows["background"]))):
        raise InputError("no minute of that period has a level")
    if len({history.setups[number]["rate"] for number in set(rows["setup"].tolist())}) > 1:
        raise InputError("the sample rate changed within that period; choose a part of it")
    times, spectra = [time for time, _ in twins], history.spectra().background
    simulations: dict[int, _Simulation] = {}
    steps: list[dict[str, Any]] = []
    missed = 0
    for done, row in enumerate(measured):
        progress(done / len(measured))
        time, setup = int(rows["time"][row]), history.setups[int(rows["setup"][row])]
        rate = float(rows["burst_rate"][row])
        wanted = _Figures(
            float(rows["background"][row]) - setup["calibration"],
            math.log(max(rate, 0.5 / rows["seconds"][row])),
            float(np.nan_to_num(rows["vd_db"][row])),
            _shape(spectra[(time - history.start) // MINUTE]),
        )
        later = bisect.bisect_left(times, time)
        near = range(max(later - 1, 0), min(later + _LATER_TWINS, len(times)))
        for number in set(near) - simulations.keys():
            simulations[number] = _Simulation(twins[number][1], setup, rate)
        for chosen in (ranked := sorted(near, key=lambda n: simulations[n].at(0).distance(wanted))):
            if simulations[chosen].gains(wanted)[2]:
                break
        else:
            chosen, missed = ranked[0], missed + 1
        gain, burst_gain, _ = simulations[chosen].gains(wanted)
        step: dict[str, Any] = {"at": time - history.start if steps else 0, "part": str(chosen)}
        if steps and steps[-1]["part"] != step["part"]:
            step["over"] = _FADE_SECONDS
        steps.append(step | {"gain_db": round(gain, 1), "burst_gain_db": round(burst_gain, 1)})
    if missed:
        log.warning("in %s of the minutes, no twin comes within 30 %% of the burst rate", missed)
    used = dict.fromkeys(step["part"] for step in steps)
    return ScenarioModel(parts=Parts({n: simulations[int(n)].model for n in used}), steps=steps)
