"""The analyser that needs no model: levels, spectra, bursts, the APD and any periods."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gsstream.measure.band import BandFilter, band_in_cycles
from gsstream.measure.bursts import LONGEST_DIP, BurstCounter, threshold_power
from gsstream.measure.histogram import PowerHistogram, powers_of
from gsstream.measure.periodogram import SEGMENT
from gsstream.measure.power_series import PowerSeries
from gsstream.measure.signals.occupancy import Occupancy
from gsstream.measure.spectrum import Spectra
from gsstream.monitor.frames import Frame
from gsstream.monitor.measurements import (
    Apd,
    BurstFigures,
    Mains,
    Measurements,
    Period,
    Spectrum,
    decibels,
)
from gsstream.monitor.minute import MinuteSums

APD_SHARES = (0.99, 0.9, 0.5, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)

_FEWEST_SAMPLES = 16  # Under this weight, all that was measured has faded away.
_PERIOD_HALF_LIVES = 3  # Periods are sought in these, which hold 7/8 of the other figures' weight.
# Digital silence is a dropout, and is left out. But test patterns are pulses with nothing between
# them, so silence that fills this share of the time counts as their background.
_PATTERN_SILENCE = 0.9
_GUARD = 1 / SEGMENT  # cycles a sample: how well a signal's edges are known


class MinuteFigures(NamedTuple):
    measured: Measurements
    seconds: float  # of data
    quantiles: dict[str, list[float | None]]  # of the bursts' "length" and "gap", in seconds


@dataclass
class Meter:
    """Measures one channel. `band` is in Hz, and needs the `rate`."""

    rate: float | None = None
    band: list[float] | None = None
    filter: BandFilter | None = None  # of the band; without one, for a real stream's envelope
    powers: PowerHistogram = field(default_factory=PowerHistogram)
    envelope: PowerHistogram = field(default_factory=PowerHistogram)
    bursts: BurstCounter = field(default_factory=BurstCounter)
    series: PowerSeries = field(default_factory=PowerSeries)
    spectra: Spectra | None = None  # from the first frame on
    silent: float = 0.0  # the weight of the silent samples
    taken: float = 0.0  # that of all samples
    with_silence: "Meter | None" = None  # counts the silence too, while that is most of the stream
    minute: MinuteSums | None = None  # only for a history
    last_minute: MinuteSums | None = None
    owed: int = 0  # outputs of the filter that are still to come for `last_minute`
    bridged: PowerHistogram = field(default_factory=PowerHistogram)  # those of `powers` that are
    occupancy: Occupancy = field(default_factory=Occupancy)

    def update(self, frame: Frame) -> None:
        if self.spectra is None:
            self.open(np.iscomplexobj(frame.samples))
        self._follow_silence(frame)
        if frame.half_life:
            self._forget(frame.fade)
            self.occupancy.forget(frame.fade)
        is_in_band = self._count_occupancy(frame)
        if not self.band:
            self._measure(frame.bridged, self.minute, frame.centred)
        if self.filter:
            noise = frame.centred if self.band and is_in_band else frame.bridged
            self._take_filtered(self.filter.feed(noise))
        if frame.lost is not None:
            self._gap(frame.lost)

    def on_change(self, forget: bool) -> None:
        if forget:
            self._forget(0)
            self.series, self.with_silence, self.silent, self.taken = PowerSeries(), None, 0, 0

    def start_afresh(self) -> None:
        """What was measured so far held a signal."""
        self._gap(0)
        self.on_change(forget=True)
        if self.minute:
            self.minute = MinuteSums(occupancy=self.minute.occupancy)

    def measurements(self, half_life: float | None) -> Measurements:
        if self.with_silence and self.silent > _PATTERN_SILENCE * self.taken:
            return self.with_silence.measurements(half_life)
        occupancy, samples = self.occupancy, self.powers.samples
        share, bands = occupancy.share, occupancy.bands(self.rate)
        blank = Measurements(rate=self.rate, band=self.band, occupancy=share, busy_bands=bands)
        if samples < _FEWEST_SAMPLES or not self.spectra or occupancy.is_too_busy:
            return blank
        background, threshold = self._levels()
        rate = (self.rate or 1) / self._decimation
        envelope = self.powers if self._sees_envelope else self.envelope
        levels = envelope.exceeded_by(np.array(APD_SHARES))
        starts, inside = self.bursts.starts, self.bursts.inside
        memory = _PERIOD_HALF_LIVES * (half_life or math.inf) / self._decimation
        mains, periods = self.series.cycles(rate, memory) if self.rate else (None, [])
        return replace(
            blank,
            background_dbfs=decibels(background),
            total_dbfs=decibels(self.powers.energy / samples),
            vd_db=decibels(envelope.voltage_deviation()),
            bursts=BurstFigures(
                threshold_dbfs=decibels(threshold),
                rate=starts / samples * rate,
                duration=inside / starts / rate if starts else None,
                share=min(inside / samples, 1),
            ),
            apd=Apd(share=list(APD_SHARES), level_dbfs=list(map(decibels, levels))),
            spectrum=self._spectrum(self.spectra, background) if self.spectra.frames else None,
            mains=Mains.of(mains) if mains else None,
            periods=[Period.of(cycle) for cycle in periods],
        )

    def begin_minute(self) -> None:
        self.last_minute = self.minute
        self.minute = self.minute.successor() if self.minute else MinuteSums()
        self.owed = self.filter.lag if self.filter and self.last_minute else 0
        if self.spectra and not self.band:
            self.spectra.gap()  # No transform spans two minutes.
        if self.with_silence:
            self.with_silence.begin_minute()

    def minute_figures(self, of_last: bool = False) -> MinuteFigures:
        """Those of the samples since `begin_minute`, or of the minute before."""
        if self.with_silence and self.silent > _PATTERN_SILENCE * self.taken:
            pattern = self.with_silence.minute_figures(of_last)
            if pattern.measured.total_dbfs is not None:  # Nothing but silence is an outage.
                return pattern
        sums = (self.last_minute if of_last else self.minute) or MinuteSums()
        rate = (self.rate or 1) / self._decimation
        alone = Meter(self.rate, self.band, self.filter, sums.powers, sums.envelope, sums.bursts)
        alone.spectra, alone.bridged, alone.occupancy = sums.spectra, sums.bridged, sums.occupancy
        seconds = max(sums.powers.samples / rate, sums.occupancy.known / (self.rate or 1))
        quantiles = sums.times.quantiles(rate)
        return MinuteFigures(alone.measurements(None), seconds, quantiles)

    @property
    def _sees_envelope(self) -> bool:
        """Whether the samples that are measured are complex, as they are within any band."""
        return self.band is not None or self.filter is None

    @property
    def _decimation(self) -> int:
        return self.filter.decimation if self.filter and self.band else 1

    @property
    def _bandwidth(self) -> float:
        """In cycles for each sample that is measured."""
        if self.band and self.rate:
            return (self.band[1] - self.band[0]) / self.rate * self._decimation
        return 1 if self._sees_envelope else 0.5

    def open(self, is_complex: bool) -> None:
        if self.band:
            edges = band_in_cycles((self.band[0], self.band[1]), self.rate, is_complex)
            self.filter = BandFilter(*edges, is_complex, oversampling=2)  # to catch the peaks
        elif not is_complex:
            self.filter = BandFilter(0, 0.5, is_complex, oversampling=1)
        self.spectra = Spectra.empty(self._sees_envelope)

    def _count_occupancy(self, frame: Frame) -> bool:
        """Return whether a signal is on in the band that is measured."""
        if not (split := frame.signals):
            return False
        if self.filter and self.band:
            low, high = self.filter.low - _GUARD, self.filter.high + _GUARD
            rows, revealed = split.on_air, split.revealed
            split = split._replace(
                on_air=rows[(rows["high"] > low) & (rows["low"] < high)],
                revealed=[band for band in revealed if band[1] > low and band[0] < high],
            )
        missing = np.count_nonzero(
            np.isnan(frame.samples) if frame.missing is None else frame.missing
        )
        for occupancy in (self.occupancy, self.minute and self.minute.occupancy):
            if occupancy:
                occupancy.update(split, int(missing), self.rate)
        return bool(len(split.on_air))

    def _follow_silence(self, frame: Frame) -> None:
        self.silent, self.taken = self.silent * frame.fade, self.taken * frame.fade
        self.taken += len(frame.samples)
        counted = frame.centred
        if frame.with_silence is not None:
            counted = frame.with_silence
            self.silent += np.count_nonzero(np.isnan(frame.samples) & (counted == 0))
        if self.silent <= self.taken / 2:
            self.with_silence = None
            return
        self.with_silence = self.with_silence or replace(copy.deepcopy(self), silent=0)
        self.with_silence.update(replace(frame, centred=counted, with_silence=None, signals=None))

    def _forget(self, factor: float) -> None:
        for part in (self.powers, self.bridged, self.envelope, self.bursts, self.spectra):
            if part:
                part.forget(factor)

    def _gap(self, lost: int) -> None:
        if self.filter:
            self._take_filtered(self.filter.flush())
            self.owed = 0
        self.bursts.gap()
        if self.minute:
            self.minute.gap()
        if self.spectra:
            self.spectra.gap()
        if self.rate:
            self.series.skip(round(lost / self._decimation), self.rate / self._decimation)

    def _take_filtered(self, baseband: np.ndarray) -> None:
        late = min(self.owed, len(baseband))
        self.owed -= late
        for piece, minute in ((baseband[:late], self.last_minute), (baseband[late:], self.minute)):
            if self.band:
                self._measure(piece.astype(complex), minute)
            elif len(piece):
                self.envelope.update(powers_of(piece), minute.envelope if minute else None)

    def _measure(
        self, samples: np.ndarray, minute: MinuteSums | None, free: np.ndarray | None = None
    ) -> None:
        """`free` is `samples` without the bridged ones, which hold a signal's skirts and rhythm."""
        free = samples if free is None else free
        if not len(samples) or not self.spectra:
            return
        powers, also = powers_of(samples), None
        self.powers.update(powers, minute.powers if minute else None)
        if free is not samples:
            self.bridged.update(powers[np.isnan(free)], minute.bridged if minute else None)
        background, threshold = self._levels()
        longest_dip = round(LONGEST_DIP / self._bandwidth)
        self.bursts.update(powers, threshold, longest_dip)
        if minute:
            also = minute.take(powers, self._sees_envelope, longest_dip)
        self.spectra.update(samples, background, threshold, also)
        if self.rate:
            self.series.update(free, self.rate / self._decimation, not self.band)

    def _levels(self) -> tuple[float, float]:
        """The power of the background, and that above which a sample is in a burst."""
        background = self.powers.background(self._sees_envelope, self.bridged)
        return background, threshold_power(background, self._sees_envelope)

    def _spectrum(self, spectra: Spectra, background: float) -> Spectrum:
        frequencies, densities = spectra.densities(background)
        rate = (self.rate or 1) / self._decimation
        frequencies, densities = frequencies * rate, densities / rate
        if self.band and self.filter and self.rate:
            frequencies += self.filter.centre * self.rate
            within = (self.band[0] <= frequencies) & (frequencies <= self.band[1])
            frequencies, densities = frequencies[within], densities[:, within]
        quiet, loud = (list(map(decibels, row)) for row in densities.tolist())
        return Spectrum(frequency=frequencies.tolist(), background=quiet, bursts=loud)
