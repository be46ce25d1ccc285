"""The noise source."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gsstream.injection.levels import Level
from gsstream.noise.base import NoiseModel, model_from_table, model_to_table
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.saturation import scale_saturated
from gsstream.runtime.block import Block

from .noise_settings import NoiseSettings, revise_model, split_level

log = logging.getLogger(__name__)

_LEVEL_NAMES = ("level_dbfs", "burst_gain_db")


class Source(Block):
    """Makes noise. Its live parameters are those of the model or `model` whole, and the level."""

    class Settings(NoiseSettings, frozen=True, kw_only=True):
        """The keys of `NoiseSettings`, and these.

        Attributes
        ----------
        dtype : str
            The type of the samples.
        threads : int
            How many threads may work ahead. The samples stay the same.
        channels : int, optional
            From 1 to 64. Without it, as many as the model describes, or one.
        center : float, optional
            The frequency of a twin's recording, in Hz, around which the stream is the baseband.
        level_dbfs : float, optional
            The absolute level of the background. Without it the model's scales set the level.
        burst_gain_db : float, optional
            Raises the bursts, while the steady noise stays as it is.
        """

        dtype: Literal["float32", "float64", "complex64", "complex128"] = "float32"
        threads: int = 1
        channels: int | None = None
        center: float | None = None
        level_dbfs: float | None = None
        burst_gain_db: float | None = None

    takes_input = False
    takes_channels = takes_model = True
    follows = ("twin", "model")

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        model = settings.build_model()
        level = Level(level_dbfs=settings.level_dbfs, burst_gain_db=settings.burst_gain_db)
        self._noise = NoiseGenerator(
            level.played(model),
            seed=settings.seed,
            dtype=settings.dtype,
            threads=settings.threads,
            channels=(model.channels or 1) if settings.channels is None else settings.channels,
            center=settings.center,
        )
        self._adopt(model, level)

    def _adopt(self, model: NoiseModel, level: Level) -> None:
        self._model, self._level = model, level
        self._gain: float | None = None  # worked out when the next sample needs it
        self._origin = {"model": model_to_table(model), "seed": self._noise.seed}
        if stated := _stated(level):
            self._origin["level"] = stated

    def expect_rate(self, rate: float | None) -> None:
        self._noise.set_rate(rate)
        self._noise.check_model(self._noise.model)
        self._gain = self._gain_for(self._model, self._level)

    def _gain_for(self, model: NoiseModel, level: Level) -> float:
        if not level.sets_gain:
            return 1.0
        full_scale = 0.5 if self._noise.dtype.kind == "c" else 1.0
        return level.gain(model, level.background(model, self._noise), None, full_scale)

    def process(self, samples: np.ndarray) -> np.ndarray:
        if self.settings.seed is None and self._noise.index == 0:
            log.info("seed %d", self._noise.seed)
        noise = self._noise.generate(len(samples))
        self._gain = self._gain or self._gain_for(self._model, self._level)
        if self._gain != 1:
            scale_saturated(noise, np.array([self._gain]))
        noise.flags.writeable = False  # A socket can then send it without a copy.
        return noise

    def parameters(self) -> dict[str, Any]:
        return model_to_table(self._model) | _stated(self._level)

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        table, level = split_level(parameters, _LEVEL_NAMES)
        model = revise_model(table, update, _LEVEL_NAMES)
        revised = Level(**level).revised(split_level(update, _LEVEL_NAMES)[1])
        self._noise.check_model(revised.played(model))
        self._gain_for(model, revised)
        return model_to_table(model) | _stated(revised)

    def apply(self, parameters: Mapping[str, Any]) -> None:
        table, keys = split_level(parameters, _LEVEL_NAMES)
        model, level = model_from_table(table, folder=Path()), Level(**keys)
        self._noise.set_model(level.played(model))
        self._adopt(model, level)

    def origin(self) -> Mapping[str, Any]:
        return self._origin

    def status(self) -> dict[str, Any]:
        return {"seed": self._noise.seed, "overflows": self._noise.overflows}

    def get_state(self) -> dict[str, Any]:
        state = self._noise.get_state()
        return state | {"parameters": self.parameters()} if _stated(self._level) else state

    def set_state(self, state: dict[str, Any]) -> None:
        self._noise.set_state(state)
        table, level = split_level(state.get("parameters", {}), _LEVEL_NAMES)
        model = model_from_table(table, folder=Path()) if table else self._noise.model
        self._adopt(model, Level(**level))


def _stated(level: Level) -> dict[str, Any]:
    """Only the keys that are set, since clients read a source's parameters as a model's table."""
    return {name: value for name in _LEVEL_NAMES if (value := getattr(level, name)) is not None}
