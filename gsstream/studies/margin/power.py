"""The power of a signal that may differ from run to run."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.special import stdtrit

from gsstream.errors import InputError
from gsstream.injection.injector import Injector
from gsstream.noise.kinds.gaussian import GaussianModel

# Signals are made until the mean of their powers is known to this many dB, or there are too many.
_GOOD_DB, _FEWEST_SIGNALS, _MOST_SIGNALS = 0.05, 8, 64


def power_of(pieces: Iterable[np.ndarray]) -> float:
    """The mean of |x|² while the signal is active, as `inject` measures it."""
    meter = Injector(GaussianModel(gamma=1), seed=0)
    meter.measure(pieces)
    if not meter.measured_power:
        raise InputError("the signal is silent, so it has no SNR")
    return meter.measured_power


def mean_power(power_for_seed: Callable[[int], float]) -> tuple[float, float]:
    """The mean over a transmitter's signals, and the half width of its 95 % interval in dB.

    Setting the SNR from each run's own power would undo a slow fade.
    """
    powers: list[float] = []
    while len(powers) < _FEWEST_SIGNALS or (
        len(powers) < _MOST_SIGNALS and half_width_db(powers) > _GOOD_DB
    ):
        powers.append(power_for_seed(len(powers)))
    return float(np.mean(powers)), half_width_db(powers)


def half_width_db(powers: Sequence[float], confidence: float = 0.95) -> float:
    """Of the interval of their mean."""
    relative = np.std(powers, ddof=1) / np.mean(powers) / math.sqrt(len(powers))
    return float(stdtrit(len(powers) - 1, (1 + confidence) / 2) * relative * 10 / math.log(10))


def transmitter_seed(seed: int) -> int:
    """From 1 to 2³¹ − 1: other programs take no more, and some read 0 as "by the clock"."""
    return seed % (2**31 - 1) + 1
