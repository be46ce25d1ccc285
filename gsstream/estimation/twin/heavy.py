"""Twins of noise with α under 1, where the ringing of any filter would bury the background."""

import math

import numpy as np

from gsstream.estimation.gs.likelihood.fit import fit_ml
from gsstream.estimation.twin.parts import as_twin
from gsstream.estimation.twin.result import score_channels
from gsstream.estimation.twin.statistics import TwinStatistics
from gsstream.measure.recording import Recording
from gsstream.noise.base import NoiseModel

# A tail of exponent α rises by 20 / α dB from each of these shares to the next.
_TAIL_SHARES, _HEAVY_DB = (0.1, 0.01, 0.001), 21.0
_FITTED_SAMPLES = 2**15  # They give α to about 0.01, in a second or two.


def plain_gs_twin(
    statistics: TwinStatistics, excerpt: np.ndarray, rate: float
) -> NoiseModel | None:
    """The GS model alone, if the tail is that heavy and the model is not a poor twin."""
    levels = statistics.levels
    rows = levels.amplitude_rows() & np.isin(levels.rows["loss"], _TAIL_SHARES)
    steps_db = np.diff(levels.level_db[rows])
    if len(steps_db) < len(_TAIL_SHARES) - 1 or steps_db.min() < _HEAVY_DB:
        return None
    if not (model := fit_ml(Recording(lambda: [excerpt[-_FITTED_SAMPLES:]]), None).model):
        return None
    twin = as_twin({"bursts": model}, statistics, rate)
    (score,) = score_channels(twin, [statistics], [math.inf], rate, seed=0, is_quick=True)
    return None if score.is_poor else twin
