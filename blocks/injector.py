"""The block that adds noise to a passing signal."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Annotated, Any

import msgspec
import numpy as np

from gsstream.injection.injector import Injector
from gsstream.injection.levels import LEVEL_NAMES, Level
from gsstream.measure.bursts import DEFAULT_THRESHOLD
from gsstream.noise.base import model_from_table, model_to_table
from gsstream.runtime.block import Block
from gsstream.streams import Buffer

from .noise_settings import NoiseSettings, revise_model

log = logging.getLogger(__name__)


class InjectorBlock(Block):
    """Live parameters: those of the model and of the level. Its reports are the bursts it added."""

    class Settings(NoiseSettings, frozen=True, kw_only=True):
        snr_db: float | None = None
        gsnr_db: float | None = None
        signal_power: float | None = None
        clip: float | None = None
        enabled: bool = True
        burst_threshold: Annotated[float, msgspec.Meta(gt=0, le=1e12)] = DEFAULT_THRESHOLD

    report_columns = ("start", "length", "peak", "seconds")

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        level = {name: getattr(settings, name) for name in LEVEL_NAMES}
        self._injector = Injector(settings.build_model(), seed=settings.seed, **level)
        self._rate_is_known = False
        self._seed_reported = settings.seed is not None
        self._describe()

    def _describe(self) -> None:
        injector = self._injector
        self._origin = {
            "model": model_to_table(injector.model),
            "seed": injector.seed,
            "level": injector.level,
        }

    def warm_up(self, dtype: np.dtype) -> None:
        model, rate = self._injector.model, self._injector.rate
        if rate or not model.needs_rate:
            Injector(model, seed=0, rate=rate).process(np.ones(1, dtype))

    def expect_rate(self, rate: float | None) -> None:
        self._injector.set_rate(rate)
        self._injector.model.check_rate(rate)
        self._rate_is_known = True

    def preview(self, recording: Iterable[np.ndarray]) -> None:
        level = Level(**self._injector.level)
        if level.follows_signal and level.signal_power is None:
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
        return self._injector.process(samples)

    def parameters(self) -> dict[str, Any]:
        return {**model_to_table(self._injector.model), **self._injector.level}

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        table, level = _parted(parameters)
        model = revise_model(table, update, LEVEL_NAMES)
        if self._rate_is_known:
            model.check_rate(self._injector.rate)
        revised = Level(**level).revised(_parted(update)[1]).checked_for(model)
        return {**model_to_table(model), **asdict(revised)}

    def apply(self, parameters: Mapping[str, Any]) -> None:
        table, level = _parted(parameters)
        self._injector.configure(model_from_table(table), Level(**level))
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
        }

    def get_state(self) -> dict[str, Any]:
        return {"injector": self._injector.get_state(), "rate": self._injector.rate}

    def set_state(self, state: dict[str, Any]) -> None:
        self._injector.set_state(state["injector"])
        self._injector.set_rate(state["rate"])
        self._describe()


def _parted(parameters: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's parameters, and the level's."""
    level = {key: value for key, value in parameters.items() if key in LEVEL_NAMES}
    return {key: value for key, value in parameters.items() if key not in level}, level
