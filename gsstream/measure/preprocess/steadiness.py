"""Is a recording steady, or does its noise change for good along the way?"""

from typing import NamedTuple

import numpy as np

from gsstream.measure.preprocess.cells import PARTS, Cells, by_part

_LEVEL_NAMES = ("the background", "the peaks", "the high frequencies")
_FEWEST_CELLS_IN_A_PART = 2
_FEWEST_PARTS = 3  # A shorter stretch is an event, such as a train of bursts, and not a change.
# A change is at least a doubling of amplitude, and this many times the usual distance between
# neighbouring parts, since bursts in trains make the level of steady noise wander too.
_LEAST_DB, _LEAST_STEPS = 6.0, 10.0


class Change(NamedTuple):
    """What changes most and by how much, and the longest steady part by its sample indices."""

    what: str
    decibels: float
    steady: range


def find_change(cells: Cells, length: int) -> Change | None:
    """The lasting change in a recording of `length` samples, or None if it is steady."""
    if len(cells.levels) < _FEWEST_CELLS_IN_A_PART * PARTS:
        return None
    levels = np.array([np.median(part, axis=0) for part in by_part(cells.levels)])
    allowed = np.maximum(_LEAST_DB, _LEAST_STEPS * np.median(np.abs(np.diff(levels, axis=0)), 0))
    windows = np.lib.stride_tricks.sliding_window_view(levels, _FEWEST_PARTS, axis=0)
    # The loudest level that lasts through a whole window, over the quietest that does.
    swings = windows.min(axis=2).max(axis=0) - windows.max(axis=2).min(axis=0)
    worst = int(np.argmax(swings / allowed))
    if swings[worst] <= allowed[worst]:
        return None
    first, stop = _longest_run(np.median(windows, axis=2), allowed / 2)
    starts = [0, *(int(part[0]) for part in by_part(cells.starts)[1:]), length]
    # Window k holds parts k to k + 2. The change may lie in an outer one, unless that is an end.
    first, stop = first + 2 * (first > 0), stop + 2 * (stop == len(windows))
    steady = range(starts[min(first, stop - 1)], starts[stop])
    return Change(_LEVEL_NAMES[worst], float(swings[worst]), steady)


def _longest_run(levels: np.ndarray, band: np.ndarray) -> tuple[int, int]:
    """The first and the one-past-last row of the longest run whose columns stay within `band`."""
    runs = []
    for first in range(len(levels)):
        spread = np.maximum.accumulate(levels[first:]) - np.minimum.accumulate(levels[first:])
        runs.append((first, first + int(np.count_nonzero((spread <= band).all(axis=1)))))
    return max(runs, key=lambda run: run[1] - run[0])
