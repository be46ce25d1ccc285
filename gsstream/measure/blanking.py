"""The noise that receivers hear behind a blanker or a clipper.

These gain from a pulse that stands far out for a short time, and little from a Gaussian burst of
the same energy, which the levels of linear receivers hardly tell apart.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.receivers import (
    BINS,
    PACKETS,
    ROW,
    Levels,
    ReceiverError,
    band_bins,
    count_powers,
    exceeded,
    packet_powers,
    symbol_powers,
)
from gsstream.measure.samples import runs

WINDOW = 32  # samples a symbol: longer than most pulses, and short enough for many packets
# Shares of packets lost. The first is the level of the quiet between pulses: the weakest signal
# that a suppressor could save.
LOSSES = (0.8, 0.5, 0.1, 0.01)
# Gaussian noise passes the blanker's threshold and the clipper's for these shares of the time. For
# real samples they lie at 3 and 1.5 standard deviations.
_SHARES = (0.0027, 0.1336)
_FEWEST_LOST = 5  # packets beyond a level, for that level to say anything
# For slopes: a blanker is about to take the samples within this many nepers of its threshold.
_NEAR = 0.35


class Suppressed(NamedTuple):
    """`slopes` say how far each sample follows a small change of the input."""

    samples: np.ndarray
    slopes: np.ndarray
    passed: int  # samples that a weak signal gets through in


def thresholds_of(x: np.ndarray) -> tuple[float, float]:
    """The powers at which the blanker and the clipper act, from the median of `x`."""
    from scipy import special

    shape = 1 if np.iscomplexobj(x) else 0.5
    median, *limits = special.gammainccinv(shape, (0.5, *_SHARES))
    power = np.abs(x[~np.isnan(x)]) ** 2
    typical = float(np.median(power) or power.mean())
    return typical * limits[0] / median, typical * limits[1] / median


def suppressed(x: np.ndarray, thresholds: tuple[float, float]) -> tuple[Suppressed, Suppressed]:
    """Behind a blanker, which also zeroes the neighbours of a loud sample, and behind a clipper."""
    blanked, clipped = np.empty_like(x), np.empty_like(x)
    slopes = np.empty((2, len(x)), np.float32)
    power = np.pad(symbol_powers(x, 1)[0], 1)
    blank, clip = np.array(thresholds, np.float32)
    passed = _suppress(x, power, blank, clip, blanked, clipped, slopes)
    return Suppressed(blanked, slopes[0], passed[0]), Suppressed(clipped, slopes[1], passed[1])


@kernel(fastmath=True)
def _suppress(
    x: np.ndarray,
    power: np.ndarray,
    blank: float,
    clip: float,
    blanked: np.ndarray,
    clipped: np.ndarray,
    slopes: np.ndarray,
) -> tuple[int, int]:
    near, one, kept, unclipped = blank * np.float32(math.exp(-2 * _NEAR)), np.float32(1), 0, 0
    for n in range(len(x)):
        own = power[n + 1]
        peak = max(power[n], own, power[n + 2])
        blanked[n] = x[n] * np.float32(peak <= blank)
        clipped[n] = x[n] * np.sqrt(clip / max(own, clip))
        slopes[0, n] = (peak <= blank) * (one - (peak > near) * np.float32(0.5 / _NEAR))
        slopes[1, n] = own <= clip
        kept, unclipped = kept + (peak <= blank), unclipped + (own <= clip)
    return kept, unclipped


def signal_loss_db(passed: np.ndarray | int, samples: int) -> np.ndarray:
    """A weak signal keeps its amplitude for the share of the time that it gets through."""
    return -20 * np.log10(np.maximum(passed, 1) / max(samples, 1))


@dataclass
class BlankedCounter:
    """Like `LevelCounter`, for receivers behind a blanker and behind a clipper.

    A row's packet counts through `PACKETS` for the blanker, and then again for the clipper. Levels
    are raised by what a signal loses, so that they still stand for the signal level that is needed.
    """

    is_complex: bool
    thresholds: tuple[float, float]
    samples: int = 0
    passed: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def __post_init__(self) -> None:
        self._counts = np.zeros((2, len(PACKETS), len(band_bins(WINDOW, self.is_complex)), BINS))

    @classmethod
    def of(cls, x: np.ndarray) -> Self:
        """The counts of float32 or complex64 samples, at thresholds from their own median."""
        counter = cls(np.iscomplexobj(x), thresholds_of(x))
        counter.update(x)
        return counter

    def update(self, x: np.ndarray) -> None:
        """No packet spans a gap (NaN), or two calls."""
        for run in (run for run in runs(x) if len(run) >= WINDOW):
            self.samples += len(run)
            for number, output in enumerate(suppressed(run, self.thresholds)):
                self.passed[number] += output.passed
                packets = packet_powers(symbol_powers(output.samples, WINDOW))
                for powers, counts in zip(packets, self._counts[number], strict=True):
                    count_powers(powers, counts)

    def levels(self) -> Levels:
        """Every level that has enough packets beyond it."""
        packets, bands = 2 * len(PACKETS), self._counts.shape[2]
        rows = np.array(
            [(WINDOW, b, p, s) for p in range(packets) for s in LOSSES for b in range(bands)],
            ROW,
        )
        levels = Levels(rows, *self.levels_at(rows), self.is_complex)
        return levels.subset(levels.lost >= _FEWEST_LOST)

    def error(self, recorded: Levels) -> ReceiverError | None:
        """That of this noise against a recording; None if that has too few packets."""
        made_db = self.levels_at(recorded.rows)[0]
        return recorded.error(made_db, LOSSES) if recorded.scored(made_db, LOSSES).any() else None

    def levels_at(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level in dB of each row, NaN if no packet lies beyond it, and the packets lost."""
        histograms = rows["packet"] * self._counts.shape[2] + rows["band"]
        level_db, lost = exceeded(self._counts.reshape(-1, BINS), histograms, rows["loss"])
        level_db += signal_loss_db(self.passed, self.samples)[rows["packet"] // len(PACKETS)]
        return np.where(lost >= 1, level_db, np.nan), lost
