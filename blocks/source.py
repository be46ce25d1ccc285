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
    """Makes noise. Its live parameters are those of the model, or `model` as a whole."""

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
        """

        dtype: Literal["float32", "float64", "complex64", "complex128"] = "float32"
        threads: int = 1
        channels: int | None = None
        center: float | None = None

    takes_input = False
    takes_channels = takes_model = True
    follows = ("twin", "model")

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        model = settings.build_model()
        self._noise = NoiseGenerator(
            model,
            seed=settings.seed,
            dtype=settings.dtype,
            threads=settings.threads,
            channels=(model.channels or 1) if settings.channels is None else settings.channels,
            center=settings.center,
        )
        self._describe()

    def _describe(self) -> None:
        self._origin = {"model": model_to_table(self._noise.model), "seed": self._noise.seed}

    def expect_rate(self, rate: float | None) -> None:
        self._noise.set_rate(rate)
        self._noise.check_model(self._noise.model)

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
        self._noise.check_model(model)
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
