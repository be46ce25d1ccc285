"""What a meter reads."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from gsstream.measure.cycles import Cycle
from gsstream.measure.signals.occupancy import BusyBand


def decibels(power: float) -> float | None:
    """10 log₁₀ of a power, to a hundredth; None unless it is above 0."""
    return round(10 * math.log10(power), 2) if power > 0 else None


@dataclass(frozen=True, kw_only=True)
class BurstFigures:
    """Stretches in which the noise is above `threshold_dbfs`, short dips included.

    Attributes
    ----------
    threshold_dbfs : float or None
        Six standard deviations of one rail of the background.
    rate : float
        Bursts a second, or a sample where the sample rate is not known.
    duration : float or None
        Their mean, in seconds or samples.
    share : float
        Of the time, from 0 to 1.
    """

    threshold_dbfs: float | None
    rate: float
    duration: float | None
    share: float


@dataclass(frozen=True, kw_only=True)
class Apd:
    """The amplitude probability distribution: the envelope is above each level for that share."""

    share: list[float]
    level_dbfs: list[float | None]


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """Power densities in dBFS/Hz at each `frequency`, or for each cycle a sample without a rate.

    `bursts` is what the bursts add to the `background`, on average over all time.
    """

    frequency: list[float]
    background: list[float | None]
    bursts: list[float | None]

    def coarse(self, bands: int = 8) -> "Spectrum":
        """The mean densities in so many equal bands, at their centres."""

        def means(values: list[float]) -> list[float]:
            return [float(part.mean()) for part in np.array_split(values, bands) if len(part)]

        def mean_levels(levels: list[float | None]) -> list[float | None]:
            powers = [0 if level is None else 10 ** (level / 10) for level in levels]
            return [decibels(power) for power in means(powers)]

        return Spectrum(
            frequency=means(self.frequency),
            background=mean_levels(self.background),
            bursts=mean_levels(self.bursts),
        )


@dataclass(frozen=True, kw_only=True)
class Period:
    """A cycle in the power: its `frequency` in Hz, and its highest over its lowest level."""

    frequency: float
    depth_db: float

    @classmethod
    def of(cls, cycle: Cycle) -> Self:
        """Rounded to a hundredth, and a slow frequency to four digits."""
        digits = max(2, 3 - math.floor(math.log10(cycle.frequency)))
        return cls(frequency=round(cycle.frequency, digits), depth_db=round(cycle.depth_db, 2))


class Mains(Period):
    """The cycle at once or twice the mains frequency."""


@dataclass(frozen=True, kw_only=True)
class Measurements:
    """The figures of one channel. What the samples do not tell is None.

    A level in dBFS is the mean square, without the DC offset, relative to 1. A complex tone at
    full scale has 0 dBFS, and a real one −3.01.

    Attributes
    ----------
    rate : float or None
        The sample rate in Hz. Without it, times are in samples and frequencies in cycles a sample.
    band : list of two floats, or None
        The edges in Hz of the band that was measured; None for all of the stream.
    background_dbfs, total_dbfs : float or None
        The level between impulses, and with them.
    vd_db : float or None
        The voltage deviation: the envelope's rms over its mean. Gaussian noise has 1.05 dB.
    bursts : BurstFigures or None
    apd : Apd or None
    spectrum : Spectrum or None
    mains : Mains or None
        None if the power has no cycle at once or twice the mains frequency.
    periods : list of Period
        Up to two unrelated cycles of any frequency. The first is `mains`, if there is one.
    occupancy : float or None
        The share of the time with a transmission on the air; None if signals are kept.
    busy_bands : list of BusyBand
        The `low` and `high` edge and the `share` of the time of up to five, the busiest first.
    """

    rate: float | None = None
    band: list[float] | None = None
    background_dbfs: float | None = None
    total_dbfs: float | None = None
    vd_db: float | None = None
    bursts: BurstFigures | None = None
    apd: Apd | None = None
    spectrum: Spectrum | None = None
    mains: Mains | None = None
    periods: list[Period] = field(default_factory=list)
    occupancy: float | None = None
    busy_bands: list[BusyBand] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The same as strict JSON data."""
        return asdict(self)
