"""The meter: levels, spectra, bursts, the APD and any mains cycle of one channel."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.measure.band import BandFilter, band_in_cycles
from gsstream.measure.bursts import DEFAULT_THRESHOLD, LONGEST_DIP, BurstCounter
from gsstream.measure.cycles import PowerSeries
from gsstream.measure.histogram import LARGEST_AMPLITUDE, PowerHistogram, powers_of
from gsstream.measure.offset import Offset
from gsstream.measure.recording import ChunkSource
from gsstream.measure.samples import as_stream_samples
from gsstream.measure.spectrum import Spectra
from gsstream.monitor.measurements import Apd, BurstFigures, Mains, Measurements, Spectrum, decibels
from gsstream.quantities import as_band, as_count
from gsstream.validation import positive_number

APD_SHARES = (0.99, 0.9, 0.5, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)

# Samples are taken in fixed blocks, so that no result depends on the buffers. This many fill four
# of the filter's transforms, which then run side by side in the processor's vectors.
_BLOCK = 24_576
_SHORTEST_HALF_LIFE = 1024  # A block is at most a half-life long, and needs a few frames.
_FEWEST_SAMPLES = 16  # Under this weight, all that was measured has faded away.
_MAINS_HALF_LIVES = 3  # The mains is sought in these, which hold 7/8 of the other figures' weight.
_STATE_VERSION = 1


class NoiseMeter:
    """Measures one channel of a stream, in constant memory and with no model of the noise.

    The results depend neither on how the stream is cut into buffers nor on when they are read.

    Parameters
    ----------
    rate : float, optional
        Samples a second. Without it there is no band and no mains cycle, times are in samples,
        and frequencies in cycles a sample.
    band : str or pair of float, optional
        Measure within these edges in Hz, such as "300:3.4k". They may be negative for complex
        samples.
    half_life : float, optional
        The number of samples after which a sample counts half as much. None never forgets.

    Raises
    ------
    InputError
        If a setting is not valid. Whether a band suits the stream is checked when samples come.

    Examples
    --------
    >>> meter = NoiseMeter(rate=48_000, band="2k:4.4k")
    >>> for buffer in np.random.default_rng(1).normal(0, 0.1, (100, 4800)):
    ...     meter.update(buffer)
    >>> round(meter.measurements().total_dbfs)  # a tenth of the noise's −20 dBFS
    -30
    """

    def __init__(
        self, *, rate: float | None = None, band: Any = None, half_life: float | None = None
    ) -> None:
        self._rate = None if rate is None else positive_number("rate", rate)
        self._band = None if band is None else as_band("band", band)
        self._half_life: float | None = None
        self._block = np.empty(0)
        self._filled = 0
        self._filter: BandFilter | None = None
        self._offset = Offset()
        self._powers, self._envelope = PowerHistogram(), PowerHistogram()
        self._bursts = BurstCounter()
        self._spectra = Spectra.empty(False)
        self._series = PowerSeries()
        self.half_life = half_life

    @property
    def rate(self) -> float | None:
        """Samples a second."""
        return self._rate

    @property
    def half_life(self) -> float | None:
        """In samples. It can be set at any time; one under 1,024 acts as 1,024."""
        return self._half_life

    @half_life.setter
    def half_life(self, value: float | None) -> None:
        value = None if value is None else positive_number("half_life", value)
        if value != self._half_life:
            self._take_block()
            self._half_life = value

    def update(self, samples: ArrayLike) -> None:
        """Take the next samples, real or complex. NaN and infinite ones count as missing.

        Parameters
        ----------
        samples : array_like
            Flat, and of any length.

        Raises
        ------
        InputError
            If they are no flat array of numbers, real and complex samples are mixed, or the band
            does not suit them.
        """
        rest = as_stream_samples(samples)
        if not len(rest):
            return
        if not len(self._block):
            self._open(np.iscomplexobj(rest))
        elif np.iscomplexobj(rest) != self._is_complex:
            raise InputError("real and complex samples cannot be mixed in one stream")
        length = int(min(self._memory, _BLOCK))
        while len(rest):
            part, rest = rest[: length - self._filled], rest[length - self._filled :]
            self._block[self._filled : self._filled + len(part)] = part
            self._filled += len(part)
            if self._filled == length:
                self._take_block()

    def gap(self, lost: int = 0) -> None:
        """Mark a break, where `lost` samples are missing, that no burst or frame may span.

        Parameters
        ----------
        lost : int
            0 if the number is not known.
        """
        lost = as_count("lost", lost)
        self._flush()
        self._bursts.gap()
        self._spectra.gap()
        if self._rate:
            self._series.skip(round(lost / self._decimation), self._rate / self._decimation)

    def measurements(self) -> Measurements:
        """The figures from all the samples so far. Asking changes nothing."""
        ahead = self.snapshot()
        ahead._flush()
        return ahead._read()

    def snapshot(self) -> "NoiseMeter":
        """A copy that another thread may read while this meter goes on."""
        copied = copy.copy(self)
        vars(copied).update(copy.deepcopy(self._parts))
        copied._block, copied._filter = self._block.copy(), copy.copy(self._filter)
        return copied

    def get_state(self) -> dict[str, Any]:
        """Everything that `set_state` needs to continue exactly from here."""
        return {
            "version": _STATE_VERSION,
            "settings": self._settings,
            "half_life": self._half_life,
            "block": self._block[: self._filled].copy() if len(self._block) else None,
            "filter": self._filter and self._filter.waiting.copy(),
            "parts": {name[1:]: dataclasses.asdict(part) for name, part in self._parts.items()},
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from the state of a meter with the same rate and band, or raise InputError.

        Parameters
        ----------
        state : dict
            A result of `get_state`.
        """
        if state.get("version") != _STATE_VERSION:
            raise InputError(f"meter state of version {state.get('version')!r:.20} is not known")
        if state.get("settings") != self._settings:
            raise InputError("the state is that of a meter with another rate or band")
        try:
            restored = NoiseMeter(rate=self._rate, band=self._band, half_life=state["half_life"])
            if (block := state["block"]) is not None:
                restored._open(np.iscomplexobj(block))
                restored._filled = len(block)
                restored._block[: len(block)] = block
            if restored._filter:
                restored._filter.waiting = np.array(state["filter"])
            for name, part in restored._parts.items():
                setattr(restored, name, type(part)(**copy.deepcopy(state["parts"][name[1:]])))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the meter's state is damaged ({error!r:.80})") from None
        vars(self).update(vars(restored))

    @property
    def _settings(self) -> list[Any]:
        return [self._rate, self._band and list(self._band)]

    @property
    def _parts(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if dataclasses.is_dataclass(part)}

    @property
    def _is_complex(self) -> bool:
        return self._block.dtype.kind == "c"

    @property
    def _sees_envelope(self) -> bool:
        """Whether the samples that are measured are complex, as they are within any band."""
        return self._is_complex or self._band is not None

    @property
    def _decimation(self) -> int:
        return self._filter.decimation if self._filter and self._band else 1

    @property
    def _memory(self) -> float:
        return max(self._half_life or math.inf, _SHORTEST_HALF_LIFE)

    def _open(self, is_complex: bool) -> None:
        if self._band:
            edges = band_in_cycles(self._band, self._rate, is_complex)
            self._filter = BandFilter(*edges, is_complex, oversampling=2)  # to catch the peaks
        elif not is_complex:
            self._filter = BandFilter(0, 0.5, is_complex, oversampling=1)  # for the envelope alone
        self._block = np.empty(_BLOCK, complex if is_complex else float)
        self._spectra = Spectra.empty(self._sees_envelope)

    def _take_block(self) -> None:
        block, self._filled = self._block[: self._filled], 0
        if not len(block):
            return
        rails = block.view(float)
        if not -LARGEST_AMPLITUDE <= rails.min() <= rails.max() <= LARGEST_AMPLITUDE:
            rails = np.where(np.isfinite(rails), rails, np.nan)
            block = np.clip(rails, -LARGEST_AMPLITUDE, LARGEST_AMPLITUDE).view(block.dtype)
        if self._half_life:
            for part in (self._offset, self._powers, self._envelope, self._bursts, self._spectra):
                part.forget(0.5 ** (len(block) / self._memory))
        self._offset.update(block)
        offset = self._offset.value(self._is_complex)
        if not self._band:
            self._measure(block, offset)
        if self._filter:
            self._take_filtered(self._filter.feed(block, offset))

    def _flush(self) -> None:
        self._take_block()
        if self._filter:
            self._take_filtered(self._filter.flush(self._offset.value(self._is_complex)))

    def _take_filtered(self, baseband: np.ndarray) -> None:
        if not self._band:
            self._envelope.update(powers_of(baseband, 0.0))
        elif len(baseband):
            self._measure(baseband.astype(complex), 0j)

    def _measure(self, samples: np.ndarray, offset: complex) -> None:
        powers = powers_of(samples, offset)
        self._powers.update(powers)
        background, threshold = self._levels()
        self._bursts.update(powers, threshold, round(LONGEST_DIP / self._bandwidth))
        self._spectra.update(samples, offset, background, threshold)
        if self._rate:
            self._series.update(samples, offset, self._rate / self._decimation, not self._band)

    @property
    def _bandwidth(self) -> float:
        """In cycles for each sample that is measured."""
        if self._band and self._rate:
            return (self._band[1] - self._band[0]) / self._rate * self._decimation
        return 1 if self._is_complex else 0.5

    def _levels(self) -> tuple[float, float]:
        """The power of the background, and that above which a sample is in a burst."""
        background = self._powers.background(self._sees_envelope)
        return background, background * DEFAULT_THRESHOLD**2 / (1 + self._sees_envelope)

    def _read(self) -> Measurements:
        blank = Measurements(rate=self._rate, band=list(self._band) if self._band else None)
        samples = self._powers.samples
        if samples < _FEWEST_SAMPLES:
            return blank
        background, threshold = self._levels()
        rate = (self._rate or 1) / self._decimation
        envelope = self._powers if self._sees_envelope else self._envelope
        levels = envelope.exceeded_by(np.array(APD_SHARES))
        starts, inside = self._bursts.starts, self._bursts.inside
        memory = _MAINS_HALF_LIVES * self._memory / self._decimation
        cycle = self._series.mains(rate, memory) if self._rate else None
        return dataclasses.replace(
            blank,
            background_dbfs=decibels(background),
            total_dbfs=decibels(self._powers.energy / samples),
            vd_db=decibels(envelope.voltage_deviation()),
            bursts=BurstFigures(
                threshold_dbfs=decibels(threshold),
                rate=starts / samples * rate,
                duration=inside / starts / rate if starts else None,
                share=min(inside / samples, 1),
            ),
            apd=Apd(share=list(APD_SHARES), level_dbfs=list(map(decibels, levels))),
            spectrum=self._spectrum(background, rate) if self._spectra.frames else None,
            mains=Mains(frequency=cycle[0], depth_db=cycle[1]) if cycle else None,
        )

    def _spectrum(self, background: float, rate: float) -> Spectrum:
        frequencies, densities = self._spectra.densities(background)
        frequencies, densities = frequencies * rate, densities / rate
        if self._band and self._filter and self._rate:
            frequencies += self._filter.centre * self._rate
            within = (self._band[0] <= frequencies) & (frequencies <= self._band[1])
            frequencies, densities = frequencies[within], densities[:, within]
        quiet, loud = (list(map(decibels, row)) for row in densities.tolist())
        return Spectrum(frequency=frequencies.tolist(), background=quiet, bursts=loud)


def measure_noise(
    samples: ArrayLike | ChunkSource, *, rate: float | None = None, band: Any = None
) -> Measurements:
    """Measure the levels, spectra, bursts, APD, Vd and any mains cycle of one channel.

    Parameters
    ----------
    samples : array_like or callable
        Real or complex, with full scale ±1; NaN and infinite ones count as missing. For a
        recording larger than memory, a function that returns an iterable of arrays, in which
        None marks a gap.
    rate : float, optional
        Samples a second. Without it, times are in samples and frequencies in cycles a sample.
    band : str or pair of float, optional
        Measure within these edges in Hz, such as "300:3.4k", as a receiver would.

    Returns
    -------
    Measurements
        The same as `gsstream monitor` reports at the end of these samples.

    Raises
    ------
    InputError
        If the samples are not numbers of one channel, or the band does not suit the rate.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(0, 0.01, 480_000)
    >>> x[::4800] = 0.5
    >>> found = measure_noise(x, rate=48_000)
    >>> round(found.background_dbfs), round(found.bursts.rate)
    (-40, 10)
    """
    meter = NoiseMeter(rate=rate, band=band)
    for chunk in samples() if callable(samples) else [as_stream_samples(samples)]:
        if chunk is None:
            meter.gap()
        else:
            meter.update(chunk)
    return meter.measurements()
