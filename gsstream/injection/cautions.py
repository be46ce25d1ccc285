"""Warnings about levels that do not give what they seem to ask for."""

import logging
import math

import numpy as np

from gsstream.injection.mixing import count_outside
from gsstream.injection.signal_power import PowerMeter

log = logging.getLogger(__name__)

# Rounding adds a twelfth of a squared step. At this many steps that moves the SNR by 0.04 dB.
FEWEST_STEPS = 3.0
_SAMPLES_BETWEEN_LOOKS = 20_000  # seldom enough to cost nothing
_SET_A_LEVEL = (
    "no level was given, so the noise has the model's own scales: "
    "set one with --snr-db, --ebn0-db or --gsnr-db"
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

    def check_meter(self, meter: PowerMeter, dtype: np.dtype, index: int, is_final: bool) -> None:
        """Look at the meter after `index` samples. `is_final` if it has seen the whole signal."""
        if meter.power is None:
            self.warn("no noise until there is a signal to measure; or state its power")
        elif dtype.kind == "u":
            self.warn("the offset of unsigned samples counts as signal; state its power")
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

    def check(
        self, signal: np.ndarray, noisy: np.ndarray, deviation: float, has_ratio: bool
    ) -> None:
        """Look at the next samples, whose background has the standard deviation `deviation`."""
        self.check_step(deviation, self._step, "raise the signal, or give a finer --output-format")
        if not self._has_full_scale or not (past := count_outside(noisy, -1, 1)):
            return
        if count_outside(np.ascontiguousarray(signal), -1, 1):  # Its units are its own, then.
            return
        if not self._step:  # An integer output clips these samples, and counts them itself.
            self.past_full_scale += past
        remedy = "turn the signal down, or limit them with --clip" if has_ratio else _SET_A_LEVEL
        self.warn(
            "the noise took %s of the last %s samples past the full scale of ±1; %s",
            *(f"{past:,}", f"{len(noisy):,}", remedy),
        )


def decibels(numerator: float | None, denominator: float | None) -> float | None:
    """The ratio of two powers in dB, to 0.001 dB. None if either is unknown, 0 or infinite."""
    if not numerator or not denominator or math.inf in (numerator, denominator):
        return None
    return round(10 * (math.log10(numerator) - math.log10(denominator)), 3) + 0.0
