"""Warnings about levels that do not give what they seem to ask for."""

import logging
import math
from typing import Any

import numpy as np

from gsstream.injection.levels import Level
from gsstream.injection.mixing import FOR_A_BATCH, count_outside
from gsstream.injection.signal_power import PowerMeter
from gsstream.noise.base import NoiseModel

log = logging.getLogger(__name__)

# Rounding adds a twelfth of a squared step. At this many steps that moves the SNR by 0.04 dB.
FEWEST_STEPS = 3.0
_SAMPLES_BETWEEN_LOOKS = 20_000  # seldom enough to cost nothing
_SETTLED = 1024  # samples, after which a live reading of a steady signal no longer moves
_LARGEST_RISE = 10.0  # of a settled reading; fading and speech move a mean of all the past less
_OFFSET_SAMPLES = 1 << 22  # An offset shows long before that, and the sum then costs nothing more.
_MOST_USUAL_CHANNELS = 15  # An array with more columns is more often a batch.
_SET_A_LEVEL = (
    "no level was given, so the noise has the model's own scales: "
    "set one with --snr-db, --ebn0-db, --gsnr-db or --level-dbfs"
)


class Cautions:
    """Logs each warning once, however long the stream runs."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def warn(self, message: str, *values: object) -> None:
        if message not in self._given:
            self._given.add(message)
            log.warning(message, *values)

    def check_step(self, deviation: float, step: float, remedy: str) -> None:
        """Warn if the output is rounded too coarsely for noise of this standard deviation."""
        if 0 < deviation < FEWEST_STEPS * step:
            self.warn(
                "the noise's standard deviation is only %.2g of a step of the output, "
                "so rounding changes its level and its law; %s",
                *(deviation / step, remedy),
            )


class SignalCheck(Cautions):
    """Watches the measured power of a signal, for what would make it wrong."""

    def __init__(self) -> None:
        super().__init__()
        self._next_look = self._peak = 0
        self._lowest, self._risen_at = math.inf, 0
        self._sum: np.ndarray = np.zeros(1)
        self._count = 0
        self._earlier_offset = math.inf
        self._next_offset_look = _SETTLED * 8

    def follow_reading(self, power: float | None, index: int) -> None:
        """Look at the live reading that sets the noise up to sample `index`."""
        if not power or index < _SETTLED:
            return
        self._lowest = min(self._lowest, power)
        if power < _LARGEST_RISE * self._lowest:
            self._risen_at = index
        elif index > self._risen_at + _SETTLED:
            self.warn(
                "the signal's measured power rose by %.0f dB near sample %s, and the noise with "
                "it; for one level before and after a first transmission, state its power",
                *(10 * math.log10(power / self._lowest), f"{self._risen_at:,}"),
            )

    def add_to_offset(self, samples: np.ndarray) -> None:
        if self._count < _OFFSET_SAMPLES and len(samples):
            with np.errstate(all="ignore"):
                total = np.atleast_1d(samples.sum(axis=0))
            if total.shape != self._sum.shape:
                self._sum, self._count = np.zeros(total.shape), 0
            if np.isfinite(total).all():
                self._sum, self._count = self._sum + total, self._count + len(samples)

    def _check_offset(self, power: float, is_final: bool) -> None:
        if not self._count or (self._count < self._next_offset_look and not is_final):
            return
        offset = float(np.mean(np.abs(self._sum / self._count) ** 2))
        # Part of a slow wave has a mean too, but another one in twice the time.
        is_steady = is_final or abs(offset - self._earlier_offset) < 0.1 * offset
        self._earlier_offset, self._next_offset_look = offset, 2 * self._count
        if is_final:  # One look is enough.
            self._sum, self._count = np.zeros(1), 0
        if is_steady and 0.5 < offset / power < 1 - 1e-6:  # A constant is meant as a carrier.
            self.warn(
                "%.4g %% of the signal's power is a DC offset of %.3g, so the rest has an SNR that "
                "is %.1f dB lower; remove the offset, or state the signal's power",
                *(100 * offset / power, math.sqrt(offset), -10 * math.log10(1 - offset / power)),
            )

    def check_recordings(self, model: NoiseModel) -> None:
        """Warn of a recording in `model` whose background is not the noise that it was made for."""
        for child in model.children:
            self.check_recordings(child)
        if model.kind == "recording":
            recording: Any = model
            if recording.statistics.is_quiet_in_dither:
                self.warn(
                    "the quiet part of %s is only dither or rounding, under one step rms, so the "
                    "rest may be far louder than the ratio says; leave that part out with "
                    "file_start and file_length",
                    recording.file,
                )

    def check_meter(self, meter: PowerMeter, dtype: np.dtype, index: int, is_final: bool) -> None:
        """Look at the meter after `index` samples. `is_final` if it has seen the whole signal."""
        if meter.power is None:
            self.warn("no noise until there is a signal to measure; or state its power")
        elif dtype.kind == "u":
            self.warn("the offset of unsigned samples counts as signal; state its power")
        else:
            self._check_offset(meter.power, is_final)
        if meter.spikes:
            self.warn(
                "the signal has an isolated spike, which is left out of its measured power; "
                "if such pulses are the signal, state its power"
            )
        if index >= self._next_look:
            earlier, self._peak = self._peak, meter.brief_peak
            self._next_look = index + _SAMPLES_BETWEEN_LOOKS
            # A peak that is still growing is the start of a transmission.
            if self._peak and (is_final or self._peak == earlier):
                self.warn(
                    "the measured power is that of only %d samples, which are far louder than the "
                    "rest of the signal; if they are a fault, state its power",
                    self._peak,
                )


class OutputCheck(Cautions):
    """Watches what a block writes, for noise that its outputs cannot carry."""

    def __init__(self) -> None:
        super().__init__()
        self.past_full_scale = 0  # samples beyond ±1 in floats whose full scale that is
        self._step = 0.0
        self._has_full_scale = False

    def expect(self, step: float, full_scale: bool) -> None:
        """Learn of one output: its integer step, 0 for floats, and whether ±1 is its full scale."""
        self._step = max(self._step, step)
        self._has_full_scale |= full_scale

    def check(self, signal: np.ndarray, noisy: np.ndarray, deviation: float, level: Level) -> None:
        """Look at the next samples, whose background has the standard deviation `deviation`."""
        self.check_step(deviation, self._step, "raise the signal, or give a finer --output-format")
        if not self._has_full_scale or not (past := count_outside(noisy, -1, 1)):
            return
        if count_outside(np.ascontiguousarray(signal), -1, 1):  # Its units are its own, then.
            return
        if not self._step:  # An integer output clips these samples, and counts them itself.
            self.past_full_scale += past
        remedy = _SET_A_LEVEL
        if level.sets_gain:
            lower = (
                "turn the signal down with --gain-db"
                if level.follows_signal
                else "lower --level-dbfs"
            )
            remedy = f"{lower}, or limit them with --clip"
        self.warn(
            "the noise took %s of the last %s samples past the full scale of ±1; %s",
            *(f"{past:,}", f"{len(noisy):,}", remedy),
        )


def check_not_a_batch(shape: tuple[int, ...], model: NoiseModel) -> None:
    if len(shape) == 2 and shape[1] > _MOST_USUAL_CHANNELS and not model.channels:
        log.warning(
            "the signal is taken as %s samples of %d channels, so bursts run down its columns; %s",
            *(f"{shape[0]:,}", shape[1], FOR_A_BATCH),
        )


def decibels(numerator: float | None, denominator: float | None) -> float | None:
    """The ratio of two powers in dB, to 0.001 dB. None if either is unknown, 0 or infinite."""
    if not numerator or not denominator or math.inf in (numerator, denominator):
        return None
    return round(10 * (math.log10(numerator) - math.log10(denominator)), 3) + 0.0
