"""Adding noise to a signal at a chosen level."""

import functools
import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.injection.burst_log import BurstLog, InjectedBurst
from gsstream.injection.cautions import SignalCheck, check_not_a_batch, decibels
from gsstream.injection.levels import Background, Level
from gsstream.injection.mixing import add_scaled, as_floats, limit
from gsstream.injection.signal_power import PowerMeter
from gsstream.measure.bursts import DEFAULT_THRESHOLD, BurstFinder
from gsstream.noise.base import NoiseModel, model_from_table, model_to_table
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.quantities import as_count
from gsstream.streams import MAX_CHANNELS, channels_of

log = logging.getLogger(__name__)

# An FFT filter in single precision leaves less than this share of a burst in the silence around it.
_FILTER_ROUNDING = 2e-6


class Injector:
    """Adds one continuous noise stream to a signal that arrives in pieces.

    The noise is multiplied by one gain, the same on every channel. One of the three ratios or
    `level_dbfs` sets it; without any, the noise has the model's own scales. The *background* is the
    noise between bursts. For noise that has none, the power while a burst is on takes its place.

    Parameters
    ----------
    model : NoiseModel
        The noise to add.
    seed : int, optional
        From 0 to 2⁶⁴ - 1. Without it a fresh one is drawn, and `seed` tells which.
    snr_db : float, optional
        The power of the signal over that of the background, in dB.
    gsnr_db : float, optional
        The generalised SNR, Ps / 2(γg² + γs^α) in dB, where Ps is the signal's power per rail.
    ebn0_db : float, optional
        The energy of a bit over the background's one-sided spectral density, in dB.
    level_dbfs : float, optional
        The mean of |x|² of the background, in dB against 1, or against the full scale of integers.
    burst_gain_db : float, optional
        Raises the bursts, while the steady noise stays as it is.
    gain_db : float, optional
        Scales the signal before the noise is added, also while that is off. A ratio still holds.
    bit_rate : float, optional
        Bits a second, for `ebn0_db`.
    band : (float, float) or str, optional
        The receiver's band in Hz, as a pair or as "LOW:HIGH". `snr_db`, `ebn0_db` and `level_dbfs`
        then count only the background within it. A complex signal has negative frequencies too.
    signal_power : float, optional
        The mean of |x|² while the signal is active; with several channels, the mean over them.
        Without it the power is measured, leaving out idle time and isolated spikes.
    clip : float, optional
        Limits each rail of the output to ± this. Integers also saturate at their own limits.
    enabled : bool
        If false, the output is the input, bit for bit unless `gain_db` is set.
    rate : float, optional
        The sample rate in Hz. `band`, `bit_rate` and models that state times need it.
    center : float, optional
        For a complex signal, and a twin or a recording as noise: the frequency of the recording,
        in Hz, that lies at the signal's 0 Hz.
    antenna, antennas : int, optional
        To serve one antenna of an array: the signal has one channel, and gets channel `antenna`,
        from 0, of the noise for `antennas` channels. Injectors with the same seed then put their
        bursts on the same samples, without waiting for each other.

    Attributes
    ----------
    gain : float
        What the model's noise was last multiplied by.
    clipped : int
        How many samples were limited, on any channel.

    Raises
    ------
    InputError
        If a setting is out of range, or does not suit the model.

    Examples
    --------
    >>> from gsstream import load_model
    >>> injector = Injector(load_model("paper"), seed=7, snr_db=20, signal_power=1)
    >>> injector.process(np.ones(1000, np.complex64)).shape
    (1000,)
    >>> injector.achieved()["background_snr_db"]
    20.0
    >>> injector.set_level(enabled=False)
    >>> injector.process(np.int16([1, 2, 3])).tolist()
    [1, 2, 3]
    """

    def __init__(
        self,
        model: NoiseModel,
        *,
        seed: int | None = None,
        snr_db: float | None = None,
        gsnr_db: float | None = None,
        ebn0_db: float | None = None,
        bit_rate: float | None = None,
        band: Any = None,
        signal_power: float | None = None,
        clip: float | None = None,
        enabled: bool = True,
        rate: float | None = None,
        center: float | None = None,
        antenna: int | None = None,
        antennas: int | None = None,
        level_dbfs: float | None = None,
        burst_gain_db: float | None = None,
        gain_db: float | None = None,
    ) -> None:
        self._antenna, channels = _checked_antenna(antenna, antennas, seed)
        self._noise = NoiseGenerator(
            model, seed=seed, dtype="complex64", rate=rate, channels=channels, center=center
        )
        level = Level(snr_db, gsnr_db, signal_power, clip, enabled, ebn0_db, bit_rate, band)
        level = replace(level, level_dbfs=level_dbfs, burst_gain_db=burst_gain_db, gain_db=gain_db)
        self._model, self._level = model, level.checked_for(model)
        self._noise.set_model(level.played(model))
        self._background: Background | None = None  # worked out when the next sample needs it
        self._meter = PowerMeter()
        self._measured_ahead = False
        self._bursts = BurstLog()
        self._cautions = SignalCheck()
        self._noise_energy, self._noise_rails = 0.0, 0  # before the gain, since the last change
        self.clipped = 0
        self.gain = 0.0

    @property
    def seed(self) -> int:
        """The seed in use, also when it was drawn."""
        return self._noise.seed

    @property
    def model(self) -> NoiseModel:
        """The model in use, before the gain and the burst gain."""
        return self._model

    @property
    def rate(self) -> float | None:
        """The signal's sample rate in Hz, if it is known."""
        return self._noise.rate

    @property
    def level(self) -> dict[str, Any]:
        """The settings that `set_level` changes, with None for those that are not set."""
        return self._level.to_dict()

    @property
    def measured_power(self) -> float | None:
        """The measured mean of |x|². None before any signal, or if the power was always stated."""
        return self._meter.power

    @property
    def _signal_power(self) -> float | None:
        return self._level.signal_power or self._meter.power

    @property
    def _rails(self) -> int:
        return 2 if self._noise.dtype.kind == "c" else 1

    def achieved(self) -> dict[str, Any]:
        """The levels that the samples since the last change of model or level came to.

        Returns
        -------
        dict
            `signal_power` is the mean of |x|², stated or measured. `background_snr_db` is its ratio
            to the background, within the band if there is one, and `background_ebn0_db` is the same
            as Eb/N0 if there is a bit rate. `total_snr_db` is its ratio to the measured power of
            all the noise, with its bursts and over all frequencies, before any clipping.
            `has_background` is false where the power while a burst is on stands in for the
            background. A value that is not known yet, or is infinite, is None.
        """
        # A control thread may ask while the stream changes these, so each is read once.
        power, level, background = self._signal_power, self._level, self._background
        energy, count = self._noise_energy, self._noise_rails
        scale = self._rails * self.gain * self.gain / level.signal_gain**2
        snr_db = decibels(power, scale * background.power if background else None)
        ebn0_db = None
        if snr_db is not None and background and background.bandwidth and level.bit_rate:
            ebn0_db = round(snr_db + level.ebn0_over_snr_db(background), 3)
        return {
            "signal_power": power,
            "background_snr_db": snr_db,
            "background_ebn0_db": ebn0_db,
            "total_snr_db": decibels(power, count and scale * energy / count),
            "has_background": background and not background.is_burst,
        }

    @property
    def deviation(self) -> float:
        """The standard deviation per rail of the background being added, over all frequencies."""
        background = self._background
        return self.gain * background.deviation if background else 0.0

    def set_model(self, model: NoiseModel) -> None:
        """Use another model from the next sample on.

        Raises
        ------
        InputError
            If it does not suit the stream or the level.
        """
        self.configure(model, self._level)

    def set_rate(self, rate: float | None) -> None:
        """Tell the signal's sample rate in Hz, or None, from the next sample on."""
        if rate != self.rate:
            self._noise.set_rate(rate)
            self._background = None

    def set_level(self, **changes: Any) -> None:
        """Change any key of `level`, from the next sample on.

        None unsets a key, and setting one ratio unsets the others. After an InputError nothing
        has changed.
        """
        self.configure(self.model, self._level.revised(changes))

    def check(self, model: NoiseModel, level: Level) -> None:
        """Raise InputError if `configure` would refuse these. It changes nothing."""
        level.checked_for(model)
        if self.rate or self._noise.index:
            level.background(model, self._noise)
        elif not model.needs_rate:
            self._noise.check_model(model)

    def configure(self, model: NoiseModel, level: Level) -> None:
        """Change both at once, since a level may suit only one of two models."""
        if (model, level) != (self.model, self._level):
            self.check(model, level)
            if (played := level.played(model)) != self._noise.model:
                self._noise.set_model(played)
            self._model, self._level, self._background = model, level, None
            self._noise_energy, self._noise_rails = 0.0, 0

    def measure(self, pieces: Iterable[np.ndarray]) -> None:
        """Fix the signal's power from all of it ahead of time, in place of a running measure.

        Parameters
        ----------
        pieces : iterable of arrays
            The signal, in order, cut anywhere.
        """
        for piece in pieces:
            samples = as_floats(np.asarray(piece))
            self._cautions.add_to_offset(samples)
            while len(samples):
                samples = samples[self._meter.advance(samples) :]
        self._meter.conclude()
        self._measured_ahead = True

    def process(self, signal: ArrayLike) -> np.ndarray:
        """Add the next stretch of noise.

        Parameters
        ----------
        signal : array of shape (samples,) or (samples, channels)
            Floats, complex numbers, or integers in their own units. It is left as it is.

        Returns
        -------
        ndarray
            The signal plus noise, of the same shape and type. Integers are rounded.

        Raises
        ------
        InputError
            If the signal has another shape or type, or the band does not suit it.
        """
        given = np.asarray(signal)
        samples = as_floats(given)
        if not len(samples):
            return given
        self._suit(samples)
        background = self._background or self._level.background(self.model, self._noise)
        if background is not self._background and self._level.sets_gain:
            self._cautions.check_recordings(self.model)
        self._background = background
        # Drawn even when off, so that the noise at an index does not depend on the switch.
        noise = self._noise.generate(len(samples))
        if self._antenna is not None and noise.ndim == 2:
            noise = np.ascontiguousarray(noise[:, self._antenna])
        quiet_deviation = background.deviation
        if background.is_burst:  # All noise is then a burst, except the rounding of a filter.
            quiet_deviation *= _FILTER_ROUNDING if self.model.children else 0
        needs_limit = given.dtype.kind in "iu" or bool(self._level.clip)
        scaled = samples * self._level.signal_gain if self._level.gain_db else samples
        for stretch, gain in self._stretches(samples, background, given.dtype):
            self.gain, part = gain, noise[stretch]
            self._bursts.update(part, gain, quiet_deviation)
            energy, overflowed = add_scaled(part, gain, scaled[stretch])
            self._noise_energy += energy
            needs_limit |= overflowed
        self._noise_rails += noise.size * self._rails
        if self._level.enabled:
            self._warn_about(given.dtype)
        elif not self._level.gain_db:
            return given
        if needs_limit:
            self.clipped += limit(noise, given.dtype, self._level.clip)
        return noise.astype(given.dtype, copy=False).reshape(given.shape)

    def _suit(self, samples: np.ndarray) -> None:
        """Begin the noise afresh if the signal has another type, or other channels, than so far."""
        channels = channels_of(samples)
        if self._antenna is not None:
            if channels > 1:
                raise InputError(f"the signal of one antenna has one channel, not {channels}")
            channels = self._noise.channels
        if (samples.dtype, channels) != (self._noise.dtype, self._noise.channels):
            self._noise = NoiseGenerator(
                self._noise.model,
                seed=self.seed,
                dtype=samples.dtype.name,
                rate=self.rate,
                channels=channels,
                center=self._noise.center,
            )
            self._background = None

    def _stretches(
        self, samples: np.ndarray, background: Background, dtype: np.dtype
    ) -> Iterator[tuple[slice, float]]:
        """Parts of the signal, each with the gain that holds throughout it."""
        level, start = self._level, 0
        full_scale = 4.0 ** (8 * dtype.itemsize - 1) if dtype.kind in "iu" else 1 / self._rails
        measuring = level.signal_power is None and not self._measured_ahead
        if watching := measuring and level.follows_signal:
            self._cautions.add_to_offset(samples)
        while start < len(samples):
            power = self._signal_power
            gain = level.gain(self.model, background, power and power / self._rails, full_scale)
            stop = start + self._meter.advance(samples[start:]) if measuring else len(samples)
            if watching:
                self._cautions.follow_reading(power, self._noise.index - len(samples) + stop)
            yield slice(start, stop), gain
            start = stop

    def _warn_about(self, dtype: np.dtype) -> None:
        cautions, power = self._cautions, self._signal_power
        if self._level.follows_signal and self._level.signal_power is None:
            cautions.check_meter(self._meter, dtype, self._noise.index, self._measured_ahead)
        if dtype.kind in "iu":
            cautions.check_step(self.deviation, 1, "give the signal as floats, or scale it up")
        elif power:
            step, remedy = _resolution(dtype)
            cautions.check_step(self.deviation, math.sqrt(power) * step, remedy)

    def log_bursts(self, threshold: float = DEFAULT_THRESHOLD, index: int = 0) -> None:
        """From now on, keep the bursts of the added noise for `take_bursts`.

        Parameters
        ----------
        threshold : float
            A burst is a run of samples above this many standard deviations of the background, on
            any channel. Without a background, it is a run of any noise at all.
        index : int
            The number of the next sample. Call again to renumber after a gap.
        """
        self._bursts.begin(threshold, index)

    def take_bursts(self, final: bool = False) -> list[InjectedBurst]:
        """The bursts that have ended since the last call; with `final`, the open one too."""
        return self._bursts.take(final)

    def get_state(self) -> dict[str, Any]:
        """Plain values and arrays from which `set_state` continues bit for bit."""
        return {
            "dtype": self._noise.dtype.name,
            "channels": self._noise.channels,
            "antenna": self._antenna,
            "noise": self._noise.get_state(),
            "model": model_to_table(self.model) if self._level.burst_gain_db else None,
            "noise_energy": [self._noise_energy, self._noise_rails],
            "level": self.level,
            "meter": self._meter.get_state(),
            "measured_ahead": self._measured_ahead,
            "finder": self._bursts.finder and self._bursts.finder.get_state(),
            "burst_threshold": self._bursts.threshold,
            "clipped": self.clipped,
            "gain": self.gain,
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take over the model, seed, level and position of the injector that gave `state`."""
        self._noise = NoiseGenerator(
            GaussianModel(gamma=1), dtype=state["dtype"], channels=state.get("channels", 1)
        )
        self._noise.set_state(state["noise"])
        table = state.get("model")
        self._model = model_from_table(table, folder=Path()) if table else self._noise.model
        self._antenna = state.get("antenna")
        self._noise_energy, self._noise_rails = state.get("noise_energy", (0.0, 0))
        self._level, self._background = Level(**state["level"]), None
        if self._noise_rails:
            self._background = self._level.background(self.model, self._noise)
        self._meter.set_state(state["meter"])
        self._measured_ahead = state["measured_ahead"]
        self.clipped, self.gain = state["clipped"], state["gain"]
        self._bursts.finder, self._bursts.threshold = None, state["burst_threshold"]
        if state["finder"]:
            self._bursts.finder = BurstFinder(0.0)
            self._bursts.finder.set_state(state["finder"])


def inject(signal: ArrayLike, model: NoiseModel, **settings: Any) -> np.ndarray:
    """Add noise to a whole array, whose power is measured over all of it first.

    Parameters
    ----------
    signal : array of shape (samples,) or (samples, channels)
        Floats, complex numbers, or integers in their own units. It is left as it is.
    model : NoiseModel
        The noise to add. Without a ratio it has its own scales.
    **settings
        The keywords of `Injector`, such as `snr_db`, `band`, `rate` and `seed`.

    Returns
    -------
    ndarray
        The signal plus noise, of the same shape and type. Integers are rounded and saturate.

    Raises
    ------
    InputError
        If a setting is out of range, or does not suit the model or the signal.

    See Also
    --------
    Injector : For a signal that arrives in pieces, live changes, and the levels achieved.

    Examples
    --------
    >>> from gsstream import load_model
    >>> inject(np.ones(4), load_model("paper"), snr_db=80, seed=7).round().tolist()
    [1.0, 1.0, 1.0, 1.0]
    """
    injector = Injector(model, **settings)
    injector.measure([np.asarray(signal)])
    check_not_a_batch(np.shape(signal), model)
    noisy = injector.process(signal)
    if injector.clipped:
        log.warning("%s samples were clipped", f"{injector.clipped:,}")
    return noisy


@functools.cache
def _resolution(dtype: np.dtype) -> tuple[float, str]:
    """The relative step of a float, and the words for it. Both are slow to get for every buffer."""
    return float(np.finfo(dtype).eps), f"that is the resolution of {dtype}"


def _checked_antenna(antenna: Any, antennas: Any, seed: int | None) -> tuple[int | None, int]:
    if antenna is None and antennas is None:
        return None, 1
    if antenna is None or antennas is None or seed is None:
        raise InputError("antenna, antennas and a seed that all antennas share go together")
    antenna, antennas = as_count("antenna", antenna), as_count("antennas", antennas, 1)
    if not antenna < antennas <= MAX_CHANNELS:
        raise InputError(
            f"antenna counts from 0 and must be below antennas, which is at most {MAX_CHANNELS}; "
            f"they are {antenna} and {antennas}"
        )
    return antenna, antennas
