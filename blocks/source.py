"""The noise source."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gsstream.noise.base import model_from_table, model_to_table
from gsstream.noise.generator import NoiseGenerator
from gsstream.runtime.block import Block

from .noise_settings import NoiseSettings, revise_model

log = logging.getLogger(__name__)


class Source(Block):
    """Live parameters: those of the model, or `model` as a whole."""

    class Settings(NoiseSettings, frozen=True, kw_only=True):
        dtype: Literal["float32", "float64", "complex64", "complex128"] = "float32"
        threads: int = 1

    takes_input = False

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._noise = NoiseGenerator(
            settings.build_model(),
            seed=settings.seed,
            dtype=settings.dtype,
            threads=settings.threads,
        )
        self._describe()

    def _describe(self) -> None:
        self._origin = {"model": model_to_table(self._noise.model), "seed": self._noise.seed}

    def expect_rate(self, rate: float | None) -> None:
        self._noise.set_rate(rate)
        self._noise.model.check_rate(rate)

    def process(self, samples: np.ndarray) -> np.ndarray:
        if self.settings.seed is None and self._noise.index == 0:
            log.info("seed %d", self._noise.seed)
        noise = self._noise.generate(len(samples))
        noise.flags.writeable = False  # A socket can then send it without a copy.
        return noise

    def parameters(self) -> dict[str, Any]:
        return model_to_table(self._noise.model)

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        model = revise_model(parameters, update)
        model.check_rate(self._noise.rate)
        return model_to_table(model)

    def apply(self, parameters: Mapping[str, Any]) -> None:
        self._noise.set_model(model_from_table(parameters, folder=Path()))
        self._describe()

    def origin(self) -> Mapping[str, Any]:
        return self._origin

    def status(self) -> dict[str, Any]:
        return {"seed": self._noise.seed, "overflows": self._noise.overflows}

    def get_state(self) -> dict[str, Any]:
        return self._noise.get_state()

    def set_state(self, state: dict[str, Any]) -> None:
        self._noise.set_state(state)
        self._describe()
