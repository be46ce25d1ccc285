"""What repeats in an excerpt: the cycles of its power, and the pulse trains behind them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gsstream.estimation.twin.spectra import whitened
from gsstream.estimation.twin.trains.estimate import Train, find_train
from gsstream.measure.cycles import Cycle, Cycles, Series, power_profile_db
from gsstream.measure.power_series import PowerLadder
from gsstream.measure.tones import find_tones

_POWERS_A_SECOND = 32_000  # or more, in the search for the mains: twice the points of a profile
_RUNG_LENGTH = 1 << 17  # Longer rungs would find little more, and take longer than a quick fit.
_COMB_LINES = 3  # So many tones may be the harmonics of pulses.
_HUM_HERTZ = 130  # Up to here, a period that only the lines make is that of hum.


class Repetition(NamedTuple):
    """`rest` is the excerpt without the pulses of the `trains`, and NaN where none were sought."""

    cycles: Cycles
    trains: tuple[Train, ...]
    rest: np.ndarray


def find_repetition(x: np.ndarray, rate: float, with_trains: bool = True) -> Repetition:
    """`x` has no mean, and NaN at gaps."""
    flat = whitened(x)
    block = max(int(rate / _POWERS_A_SECOND), 1)
    for_mains = Series(_block_powers(flat, block), (block - 1) / 2, block)
    cycles, gentle = _cycles(flat, for_mains, rate), None
    if len(find_tones(x[-2 * _RUNG_LENGTH :]).frequencies) >= _COMB_LINES:
        others = _cycles(gentle := whitened(x, gently=True), for_mains, rate)
        if _count_above_hum(others) > _count_above_hum(cycles):
            cycles = others
    if mains := cycles.mains:
        # Its depth is that of the noise as it is, unless colour hides the cycle there.
        plain_db = power_profile_db(_block_powers(x, block), mains.phase, len(mains.profile_db))
        mains = replace(mains, profile_db=max(mains.profile_db, plain_db, key=np.ptp))
        cycles = Cycles(mains, [mains, *cycles.periods[1:]])
    trains: list[Train] = []
    rest, periods = x, list(cycles.periods)
    # The slowest comes first, since a faster one is sought only near the end.
    # Without any period, a train may still come at random times.
    sought: list[Cycle | None] = [*sorted(periods, key=lambda cycle: cycle.frequency)] or [None]
    for cycle in sought if with_trains else ():
        if trains:
            flat, gentle = whitened(rest), None
        if cycle and gentle is None:
            gentle = whitened(rest, gently=True)
        tried = (find_train(rest, view, cycle) for view in (flat, gentle) if view is not None)
        if found := min(filter(None, tried), key=lambda t: np.nanvar(t[1]), default=None):
            train, rest = found
            trains.append(train)
            if cycle and cycle is not mains:  # The times of single pulses give it more precisely.
                periods[periods.index(cycle)] = replace(cycle, frequency=rate / train.period)
    return Repetition(Cycles(mains, periods), tuple(trains), rest)


def _count_above_hum(cycles: Cycles) -> int:
    return sum(cycle.frequency > _HUM_HERTZ for cycle in cycles.periods)


def _block_powers(x: np.ndarray, block: int) -> np.ndarray:
    return (np.abs(x[: len(x) // block * block]) ** 2).reshape(-1, block).mean(axis=1)


def _cycles(flat: np.ndarray, for_mains: Series, rate: float) -> Cycles:
    ladder = PowerLadder.empty(np.iscomplexobj(flat), rate, _RUNG_LENGTH)
    ladder.update(flat)
    return ladder.cycles(for_mains, rate)
