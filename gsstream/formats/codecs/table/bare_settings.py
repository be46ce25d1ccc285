"""Settings that stand above a table's samples as bare numbers, with no word to mark them."""

import logging
from pathlib import Path

import numpy as np

from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.timeline import rate_of_interval

logger = logging.getLogger(__name__)

_MOST = 8  # rows of such settings
_JUDGED, _FEWEST_JUDGED = 2000, 32  # rows after them
_FAR_OUT = 100  # times the largest of the next samples: too much for chance, even in heavy tails


class _After(Samples):
    """Samples without their first few."""

    def __init__(self, samples: Samples, count: int) -> None:
        self._samples, self._count, self.length = samples, count, samples.length - count

    def read(self, start: int, count: int) -> np.ndarray:
        return self._samples.read(start + self._count, count)


def without_bare_settings(path: Path, samples: Samples, *, is_lone_column: bool) -> Samples:
    """The samples that follow, if the first number counts them; else all, with any doubt logged.

    Oscilloscopes begin a lone column with its length, then the interval, then the trigger's place.
    """
    values = samples.read(0, _MOST + _JUDGED)
    sizes = np.abs(values).reshape(len(values), -1).max(axis=1)
    rest = sizes[_MOST:]
    if len(rest) < _FEWEST_JUDGED or not rest.any():
        return samples
    if (
        is_lone_column
        and np.isrealobj(values)
        and samples.length - values[0] in range(1, _MOST + 1)
    ):
        count = int(samples.length - values[0])
        has_interval = count > 1 and 1e-15 < values[1] < 1
        # In counts of a converter, the length is no outlier, but a fraction is.
        if values[0] > 2 * rest.max() or (has_interval and np.array_equal(rest, np.round(rest))):
            samples = _After(samples, count)
            samples.rate = rate_of_interval(values[1]) if has_interval else None
            logger.warning(
                "%s: its first number counts the samples, so %d numbers are left out as settings%s",
                *(path, count, ", and the second is taken as their interval" * bool(has_interval)),
            )
            return samples
    far = np.flatnonzero(np.isfinite(sizes[:_MOST]) & (sizes[:_MOST] / _FAR_OUT > rest.max()))
    if len(far):
        logger.warning(
            "%s begins with a value of size %g, far beyond what follows; if its first rows are "
            "settings and not samples, leave them out with --start %d",
            *(path, sizes[far[0]], far[-1] + 1),
        )
    return samples
