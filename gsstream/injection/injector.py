"""Adding noise to a signal at a chosen level."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.injection.levels import Level
from gsstream.injection.signal_power import PowerMeter
from gsstream.measure.bursts import DEFAULT_THRESHOLD, BurstFinder, Bursts
from gsstream.noise.base import NoiseModel
from gsstream.noise.generator import NoiseGenerator
from gsstream.streams import SAMPLE_DTYPES

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class InjectedBurst:
    """A run of noise samples above the burst threshold. `peak` is in the signal's units."""

    start: int
    length: int
    peak: float


class Injector:
    """Adds one continuous noise stream to a signal that arrives in pieces.

    The level is the model's own, or set by `snr_db` = 10 log10(Ps / 2γg²) or `gsnr_db`. Ps is the
    signal's power per rail: half of `signal_power` (the mean of |x|²) for a complex signal. Without
    `signal_power`, it is measured over the active part of the signal so far. Floats are limited to
    ±`clip` on each rail, integers saturate, and `clipped` counts the samples affected. `rate`, in
    Hz, is for models that state times or frequencies.

    >>> from gsstream import load_model
    >>> injector = Injector(load_model("paper"), seed=7, snr_db=20, signal_power=1)
    >>> injector.process(np.ones(1000, np.complex64)).shape
    (1000,)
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
        signal_power: float | None = None,
        clip: float | None = None,
        enabled: bool = True,
        rate: float | None = None,
    ) -> None:
        self._noise = NoiseGenerator(model, seed=seed, dtype="complex64", rate=rate)
        self._level = Level(snr_db, gsnr_db, signal_power, clip, enabled).checked_for(model)
        self._meter = PowerMeter()
        self._measured_ahead = False
        self._finder: BurstFinder | None = None
        self._burst_threshold = DEFAULT_THRESHOLD
        self._bursts: list[InjectedBurst] = []
        self._warned_of_silence = False
        self.clipped = 0
        self.gain = 0.0  # what the model's noise was last multiplied by

    @property
    def seed(self) -> int:
        return self._noise.seed

    @property
    def model(self) -> NoiseModel:
        return self._noise.model

    @property
    def rate(self) -> float | None:
        return self._noise.rate

    @property
    def level(self) -> dict[str, Any]:
        return asdict(self._level)

    @property
    def measured_power(self) -> float | None:
        return self._meter.power

    def set_model(self, model: NoiseModel) -> None:
        """Use another model from the next sample on."""
        self.configure(model, self._level)

    def set_rate(self, rate: float | None) -> None:
        """Tell the signal's sample rate in Hz, from the next sample on."""
        self._noise.set_rate(rate)

    def set_level(self, **changes: Any) -> None:
        """Change `snr_db`, `gsnr_db`, `signal_power`, `clip` or `enabled`; None unsets one."""
        self.configure(self.model, self._level.revised(changes))

    def configure(self, model: NoiseModel, level: Level) -> None:
        """Change both at once, since a level may suit only one of two models."""
        level.checked_for(model)
        if model != self.model:
            self._noise.set_model(model)
        self._level = level

    def measure(self, pieces: Iterable[np.ndarray]) -> None:
        """Fix the signal's power from all of it ahead of time, in place of a running measure."""
        for piece in pieces:
            samples = _as_floats(np.asarray(piece))
            while len(samples):
                samples = samples[self._meter.advance(samples) :]
        self._meter.conclude()
        self._measured_ahead = True

    def process(self, signal: ArrayLike) -> np.ndarray:
        """The signal plus noise, of the same length and type. The input is left as it is."""
        given = np.asarray(signal)
        samples = _as_floats(given)
        if not len(samples):
            return given
        if samples.dtype != self._noise.dtype:
            self._noise = NoiseGenerator(
                self.model, seed=self.seed, dtype=samples.dtype.name, rate=self.rate
            )
        # Drawn even when off, so that the noise at an index does not depend on the switch.
        noise = self._noise.generate(len(samples))
        with np.errstate(over="ignore", invalid="ignore"):
            for stretch, gain in self._stretches(samples):
                self.gain = gain
                self._add(noise[stretch], samples[stretch])
        return self._limited(noise, given.dtype) if self._level.enabled else given

    def _stretches(self, samples: np.ndarray) -> Iterator[tuple[slice, float]]:
        """Parts of the signal, each with the gain that holds throughout it."""
        level, start = self._level, 0
        rails = 2 if samples.dtype.kind == "c" else 1
        measuring = level.signal_power is None and not self._measured_ahead
        while start < len(samples):
            gain = level.gain(self.model, level.signal_power or self._meter.power, rails)
            stop = start + self._meter.advance(samples[start:]) if measuring else len(samples)
            if level.enabled and not gain and not self._meter.power and not self._warned_of_silence:
                self._warned_of_silence = True
                log.warning("no noise until there is a signal to measure; or state its power")
            yield slice(start, stop), gain
            start = stop

    def _add(self, noise: np.ndarray, samples: np.ndarray) -> None:
        if self.gain != 1:
            noise.view(noise.real.dtype)[:] *= self.gain
        if self._finder:
            deviation = self.gain * math.sqrt(self.model.background_power)
            self._finder.threshold = self._burst_threshold * deviation
            self._keep(self._finder.update(noise))
        noise += samples

    def _limited(self, sums: np.ndarray, dtype: np.dtype) -> np.ndarray:
        values = sums.view(sums.real.dtype)
        if dtype.kind in "iu":
            np.rint(values, out=values)
            low, high = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
            if high > np.iinfo(dtype).max:  # 64-bit limits round up, which would wrap.
                high = math.nextafter(high, 0)
        else:
            high = float(np.finfo(values.dtype).max)
            low = -high
        if clip := self._level.clip:
            low, high = max(low, -clip), min(high, clip)
        if not low <= values.min() <= values.max() <= high:
            beyond = ((values < low) | (values > high)).reshape(len(sums), -1)
            self.clipped += int(np.count_nonzero(beyond[:, 0] | beyond[:, -1]))
            np.clip(values, low, high, out=values)
        return sums.astype(dtype, copy=False)

    def log_bursts(self, threshold: float = DEFAULT_THRESHOLD, index: int = 0) -> None:
        """From now on, keep the runs of noise above `threshold` background deviations.

        `index` is the number of the next sample; call again to renumber after a gap.
        """
        self._finder, self._burst_threshold = self._finder or BurstFinder(0.0), threshold
        if index != self._finder.index:
            self._keep(self._finder.gap(index - self._finder.index))

    def take_bursts(self, final: bool = False) -> list[InjectedBurst]:
        """The bursts that have ended since the last call; with `final`, the open one too."""
        if final and self._finder:
            self._keep(self._finder.flush())
        taken, self._bursts = self._bursts, []
        return taken

    def _keep(self, found: Bursts) -> None:
        columns = found.start.tolist(), found.length.tolist(), found.peak.tolist()
        self._bursts += map(InjectedBurst, *columns)

    def get_state(self) -> dict[str, Any]:
        return {
            "dtype": np.dtype(self._noise.dtype).name,
            "noise": self._noise.get_state(),
            "level": self.level,
            "meter": self._meter.get_state(),
            "measured_ahead": self._measured_ahead,
            "finder": self._finder and self._finder.get_state(),
            "burst_threshold": self._burst_threshold,
            "clipped": self.clipped,
            "gain": self.gain,
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._noise = NoiseGenerator(self.model, seed=0, dtype=state["dtype"], rate=self.rate)
        self._noise.set_state(state["noise"])
        self._level = Level(**state["level"])
        self._meter.set_state(state["meter"])
        self._measured_ahead = state["measured_ahead"]
        self.clipped, self.gain = state["clipped"], state["gain"]
        self._finder, self._burst_threshold = None, state["burst_threshold"]
        if state["finder"]:
            self._finder = BurstFinder(0.0)
            self._finder.set_state(state["finder"])


def inject(signal: ArrayLike, model: NoiseModel, **settings: Any) -> np.ndarray:
    """Add noise to a whole array. Its power is measured over all of it; see `Injector`.

    >>> from gsstream import load_model
    >>> inject(np.ones(4), load_model("paper"), snr_db=80, seed=7).round().tolist()
    [1.0, 1.0, 1.0, 1.0]
    """
    injector = Injector(model, **settings)
    injector.measure([np.asarray(signal)])
    noisy = injector.process(signal)
    if injector.clipped:
        log.warning("%s samples were clipped", f"{injector.clipped:,}")
    return noisy


def _as_floats(signal: np.ndarray) -> np.ndarray:
    if signal.ndim != 1 or (
        signal.dtype.kind not in "iu" and signal.dtype.name not in SAMPLE_DTYPES
    ):
        raise InputError(
            f"the signal must be one row of integers or of {', '.join(SAMPLE_DTYPES)}, "
            f"not {signal.dtype} of shape {signal.shape}"
        )
    return signal.astype(np.result_type(signal.dtype, np.float32), copy=False)
