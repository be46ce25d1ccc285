"""How far a result in a looped recording depends on which stretch of the site was recorded.

More runs never make a recording longer. So the receiver runs once in each of its stretches, and
their scatter gives the error of the recording's mean error rate, as in the method of batch means.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import stdtrit

from gsstream.noise.base import NoiseModel, with_children
from gsstream.noise.kinds.recording.excerpt import FEWEST_SAMPLES, ExcerptReader
from gsstream.noise.kinds.recording.model import RecordingModel
from gsstream.quantities import to_samples
from gsstream.studies.margin.crossing import Crossing

# Enough to know their scatter to a fifth; more would cut trains of bursts apart.
STRETCHES = 16


def stretches_of(model: NoiseModel) -> list[NoiseModel]:
    """The model with each of its recordings cut to one stretch, for each stretch; or none."""
    stretches = [_stretch(model, number) for number in range(STRETCHES)]
    return [] if stretches[0] is model else stretches


def _stretch(model: NoiseModel, number: int) -> NoiseModel:
    if not isinstance(model, RecordingModel):
        return with_children(model, lambda child: _stretch(child, number))
    reader = ExcerptReader(model.excerpt)
    reader.close()
    first = to_samples("file_start", model.file_start, reader.rate)
    length = max(reader.length // STRETCHES, FEWEST_SAMPLES)
    start = first + number * (reader.length - length) // (STRETCHES - 1)
    return replace(model, file_start=start, file_length=length)


def spread_db(
    crossing: Crossing, target: float, by_stretch: Sequence[float], share_heard: float
) -> tuple[float, float]:
    """How far below and above the crossing the site's own may lie, at 95 %; infinite if unbounded.

    `share_heard` is the signal's length over the recording's. A run that hears only a part of its
    stretch scatters more than the whole stretch would.
    """
    if not (mean := float(np.mean(by_stretch))):
        return 0.0, 0.0
    relative = np.std(by_stretch, ddof=1) / mean * math.sqrt(min(share_heard, 1 / STRETCHES))
    shift = stdtrit(len(by_stretch) - 1, 0.975) * relative
    levels = sorted(x for x, runs in crossing.rates.items() if any(runs))
    means, counts = zip(
        *((np.mean(crossing.rates[x]), len(crossing.rates[x])) for x in levels), strict=True
    )
    logs = np.log(isotonic_regression(means, weights=counts, increasing=False).x)
    # The slope from a wide span, since the runs near the crossing differ mostly by chance.
    reach = max(shift, 1.0)
    wanted = np.clip(math.log(target) + np.array([reach, 0, -reach]), logs[-1], logs[0])
    places = np.interp(-wanted, -logs, levels)
    with np.errstate(invalid="ignore"):
        db_per_log = np.diff(places) / -np.diff(wanted)
    below, above = np.where(np.isnan(db_per_log), db_per_log[::-1], db_per_log) * shift
    return (math.inf, math.inf) if math.isnan(below) else (float(below), float(above))
