"""The block that adds noise to a passing signal."""

import contextlib
import logging
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np

from gsstream.errors import InputError
from gsstream.injection.cautions import OutputCheck
from gsstream.injection.injector import Injector
from gsstream.injection.levels import LEVEL_NAMES, Level
from gsstream.measure.bursts import DEFAULT_THRESHOLD
from gsstream.noise.base import model_from_table, model_to_table
from gsstream.runtime.block import Block
from gsstream.streams import Buffer

from .noise_settings import NoiseSettings, revise_model, split_level

log = logging.getLogger(__name__)

_FIXED_NAMES = ("seed", "center", "antenna", "antennas")
_warming_up = threading.Lock()
# To warm up noise that needs a rate, before the stream has told it. The shortest pulses of
# the presets fit it.
_WARM_UP_RATE = 1e7


class InjectorBlock(Block):
    """Live parameters: those of the model and of the level. Its reports are the bursts it added."""

    class Settings(NoiseSettings, frozen=True, kw_only=True):
        """The model and seed, and the level. At most one ratio, or `level_dbfs`, is given.

        Attributes
        ----------
        snr_db : float, optional
            The power of the signal over that of the background, in dB.
        gsnr_db : float, optional
            The generalised SNR, in dB.
        ebn0_db, bit_rate : float, optional
            Eb/N0 against the background in dB, and the bits a second.
        level_dbfs : float, optional
            The absolute level of the background.
        burst_gain_db : float, optional
            Raises the bursts, while the steady noise stays as it is.
        gain_db : float, optional
            Scales the signal before the noise is added.
        band : [float, float] or str, optional
            The receiver's band in Hz, within which a ratio or level counts the background.
        signal_power : float, optional
            The mean of |x|² while the signal is active. Without it, the power is measured.
        clip : float, optional
            Limits each rail of the output to ± this.
        enabled : bool
            If false, the output is the input, bit for bit.
        burst_threshold : float
            What the log counts as a burst, in standard deviations of the background.
        center : float, optional
            The frequency of a twin or a recording, in Hz, that lies at a complex signal's 0 Hz.
        antenna, antennas : int, optional
            Add channel `antenna`, from 0, of the noise for `antennas` channels to a one-channel
            stream. The blocks of one array must share a seed.
        """

        snr_db: float | None = None
        gsnr_db: float | None = None
        ebn0_db: float | None = None
        bit_rate: float | None = None
        level_dbfs: float | None = None
        burst_gain_db: float | None = None
        gain_db: float | None = None
        band: str | tuple[float | str, ...] | None = None
        signal_power: float | None = None
        clip: float | None = None
        enabled: bool = True
        burst_threshold: Annotated[float, msgspec.Meta(gt=0, le=1e12)] = DEFAULT_THRESHOLD
        center: float | None = None
        antenna: int | None = None
        antennas: int | None = None

    takes_channels = takes_model = takes_antenna = True
    follows = ("twin", "model")
    report_columns = ("start", "length", "peak", "seconds")

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        keys = {name: getattr(settings, name) for name in (*LEVEL_NAMES, *_FIXED_NAMES)}
        self._injector = Injector(settings.build_model(), **keys)
        self._channels = 1
        self._output = OutputCheck()
        self._rate_is_known = False
        self._seed_reported = settings.seed is not None
        self._describe()

    def _describe(self) -> None:
        injector = self._injector
        self._level = Level(**injector.level)
        self._origin = {
            "model": model_to_table(injector.model),
            "seed": injector.seed,
            "level": injector.level,
        }

    def warm_up(self, dtype: np.dtype) -> None:
        # The type is a guess and the rate may be unknown, so complaints wait for real samples.
        noise_log = logging.getLogger("gsstream.noise")
        keys = {name: getattr(self.settings, name) for name in _FIXED_NAMES}
        with _warming_up, contextlib.ExitStack() as stack:
            stack.callback(noise_log.setLevel, noise_log.level)
            noise_log.setLevel(logging.ERROR)
            known = self._injector.rate
            for rate in [known] if known else [None, _WARM_UP_RATE]:
                with contextlib.suppress(InputError):
                    trial = Injector(self._injector.model, snr_db=0, rate=rate, **keys)
                    trial.process(np.ones((1, self._channels), dtype))
                    return

    def expect_channels(self, channels: int) -> None:
        self._channels = channels

    def expect_rate(self, rate: float | None) -> None:
        self._injector.set_rate(rate)
        self._injector.model.check_rate(rate)
        self._level.check_rate(rate)
        self._rate_is_known = True

    def expect_output(self, step: float, full_scale: bool) -> None:
        self._output.expect(step, full_scale)

    def preview(self, recording: Iterable[np.ndarray]) -> None:
        if self._level.follows_signal and self._level.signal_power is None:
            self._injector.measure(recording)

    def observe(self, buffer: Buffer) -> None:
        if not self._rate_is_known or buffer.rate != self._injector.rate:
            self.expect_rate(buffer.rate)
        if self.reporting:
            self._injector.log_bursts(self.settings.burst_threshold, buffer.index)
        if not self._seed_reported:
            self._seed_reported = True
            log.info("seed %d", self._injector.seed)

    def process(self, samples: np.ndarray) -> np.ndarray:
        noisy = self._injector.process(samples)
        if self._level.enabled and len(noisy):
            self._output.check(samples, noisy, self._injector.deviation, self._level)
        return noisy

    def parameters(self) -> dict[str, Any]:
        return {**model_to_table(self._injector.model), **self._injector.level}

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        table, level = split_level(parameters, LEVEL_NAMES)
        model = revise_model(table, update, LEVEL_NAMES)
        revised = Level(**level).revised(split_level(update, LEVEL_NAMES)[1])
        self._injector.check(model, revised)
        if self._rate_is_known:
            model.check_rate(self._injector.rate)
            revised.check_rate(self._injector.rate)
        return {**model_to_table(model), **revised.to_dict()}

    def apply(self, parameters: Mapping[str, Any]) -> None:
        table, level = split_level(parameters, LEVEL_NAMES)
        self._injector.configure(model_from_table(table, folder=Path()), Level(**level))
        self._describe()

    def origin(self) -> Mapping[str, Any]:
        return self._origin

    def reports(self, final: bool = False) -> list[dict[str, Any]]:
        rate = self._injector.rate
        return [
            {**vars(burst), "seconds": rate and burst.start / rate}
            for burst in self._injector.take_bursts(final)
        ]

    def status(self) -> dict[str, Any]:
        injector = self._injector
        return {
            "seed": injector.seed,
            "clipped": injector.clipped,
            "gain": injector.gain,
            "measured_power": injector.measured_power,
            "past_full_scale": self._output.past_full_scale,
            **injector.achieved(),
        }

    def summary(self) -> str:
        status, parts = self.status(), []
        if status["past_full_scale"]:
            parts.append(f"{status['past_full_scale']:,} past full scale")
        if status["signal_power"]:
            stated = " (stated)" if self._level.signal_power else ""
            parts.append(f"signal power {status['signal_power']:.4g}{stated}")
        if status["background_snr_db"] is not None:
            name = "background SNR" if status["has_background"] else "SNR during a burst"
            band = " from {:g} to {:g} Hz".format(*self._level.band) if self._level.band else ""
            parts.append(f"{name} {status['background_snr_db']:z.1f} dB{band}")
        for key, name in (("background_ebn0_db", "Eb/N0"), ("total_snr_db", "total SNR")):
            if status[key] is not None:
                parts.append(f"{name} {status[key]:z.1f} dB")
        return ", ".join(parts)

    def get_state(self) -> dict[str, Any]:
        return {
            "injector": self._injector.get_state(),
            "rate": self._injector.rate,
            "past_full_scale": self._output.past_full_scale,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._injector.set_state(state["injector"])
        self._injector.set_rate(state["rate"])
        self._output.past_full_scale = state.get("past_full_scale", 0)
        self._describe()
