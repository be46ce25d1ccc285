"""Finds the samples of a stream that are not noise: NaN, infinity and digital silence."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gsstream.errors import InputError
from gsstream.measure.histogram import LARGEST_AMPLITUDE
from gsstream.notices import Notice

# This many equal samples in a row are digital silence. Even noise of one bit gives such a run
# only once in 2³¹ samples.
SILENT_RUN = 32


@dataclass
class Tally:
    """What became of the samples taken in."""

    finite: int = 0
    skipped: int = 0  # NaN or infinite
    silent: int = 0  # finite, but in a run of equal values
    silent_run: int = 0  # silent samples at the end of the stream
    skipped_run: int = 0  # skipped ones at its end
    is_zero: bool = True  # whether the latest silence was zeros, or another constant

    def notices(self) -> list[Notice]:
        """Which samples were left out."""
        notices = []
        if self.skipped:
            text = f"{self.skipped} NaN or infinite samples were skipped"
            notices.append(Notice("skipped_samples", text))
        if self.silent:
            text = f"{self.silent} samples of digital silence were left out"
            notices.append(Notice("silence_left_out", text))
        return notices

    def no_signal(self) -> Notice:
        what = "silent" if self.is_zero else "a constant"
        return Notice("no_signal", f"the signal is {what}: there is no noise to estimate")


class Cleaned(NamedTuple):
    """Samples in double precision, with NaN for each one that is not usable."""

    samples: np.ndarray
    silent: np.ndarray  # the indices of those that were digital silence
    silent_value: complex = 0  # the value of the last of these


@dataclass
class Cleaner:
    """Cleans a stream, with the same result however it is cut."""

    tally: Tally = field(default_factory=Tally)
    held: np.ndarray | None = None  # the last run of equal values, which may yet become silence

    def feed(self, samples: np.ndarray, ends_run: bool = False) -> Cleaned:
        """A copy of the samples that can be judged now; with `ends_run`, of all that are left."""
        dtype = complex if np.iscomplexobj(samples) else float
        held = np.empty(0, dtype) if self.held is None else self.held
        if len(samples) and held.dtype != dtype:
            raise InputError("real and complex samples cannot be mixed in one stream")
        x, tally = np.concatenate((held, samples), dtype=held.dtype), self.tally
        if not len(x):
            return Cleaned(x, np.empty(0, int))
        skipped = _mark_not_finite(x)
        tally.finite += len(samples) - len(skipped)
        tally.skipped += len(skipped)
        tally.skipped_run = _run_at_end(skipped, len(x), tally.skipped_run)
        ready = len(x)
        if not ends_run:
            ready -= int(np.cumprod(x[: -SILENT_RUN - 1 : -1] == x[-1]).sum())
        self.held = x[ready:].copy()
        silent = _silent_indices(x)
        silent = silent[silent < ready]
        value = x[silent[-1]].item() if len(silent) else 0
        x[silent] = np.nan
        tally.silent += len(silent)
        tally.silent_run = _run_at_end(silent, ready, tally.silent_run)
        tally.is_zero = value == 0 if len(silent) else tally.is_zero
        return Cleaned(x[:ready], silent, value)

    def flush(self) -> Cleaned:
        """The samples that are held, as before a gap or at the end."""
        return self.feed(np.empty(0), ends_run=True)


def _mark_not_finite(x: np.ndarray) -> np.ndarray:
    """Put NaN for infinity, bound the other values, and return the indices of the NaN."""
    values = x.view(float)
    if values.min() > -LARGEST_AMPLITUDE and values.max() < LARGEST_AMPLITUDE:
        return np.empty(0, int)
    unusable = np.flatnonzero(~np.isfinite(x))
    np.clip(values, -LARGEST_AMPLITUDE, LARGEST_AMPLITUDE, out=values)
    x[unusable] = np.nan
    return unusable


def _silent_indices(x: np.ndarray) -> np.ndarray:
    probes = x[:: SILENT_RUN // 4]  # Silence holds four of them in a row, and little else does.
    same = probes[1:] == probes[:-1]
    if not (same[:-2] & same[1:-1] & same[2:]).any():
        return np.empty(0, int)
    return np.flatnonzero(in_silence(x))


def in_silence(x: np.ndarray) -> np.ndarray:
    """A mask of the samples that lie in digital silence."""
    runs = np.diff(np.flatnonzero(x[1:] != x[:-1]) + 1, prepend=0, append=len(x))
    return np.repeat(runs >= SILENT_RUN, runs)


def _run_at_end(indices: np.ndarray, length: int, before: int) -> int:
    """How many of the last of `length` samples are among `indices`, which rise."""
    run = int(np.count_nonzero(indices == np.arange(length - len(indices), length)))
    return before + run if run == length else run
