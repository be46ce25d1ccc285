"""The block that takes bursts out of a passing signal."""

from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from gsstream.errors import InputError
from gsstream.quantities import as_duration, is_time
from gsstream.runtime.block import Block
from gsstream.streams import Buffer
from gsstream.suppression.suppressor import Suppressor


class SuppressorBlock(Block):
    """Its one live parameter is `enabled`."""

    class Settings(msgspec.Struct, frozen=True, kw_only=True):
        """It needs none.

        Attributes
        ----------
        delay : int or str, optional
            The longest delay to allow, in samples or as a time. It is 1,536, 768 or 384 samples.
        enabled : bool
            If false, the output is the input, bit for bit. Learning goes on.
        variance : str, optional
            A target that gets the power of the noise that remains in each sample.
        """

        delay: int | str | None = None
        enabled: bool = True
        variance: str | None = None

    takes_channels = True
    file_settings = ("variance",)
    side_output = "variance"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._allowed = None if settings.delay is None else as_duration("delay", settings.delay)
        self._suppressor = Suppressor(enabled=settings.enabled)
        self._rate: float | None = None
        self._variances: list[np.ndarray] = []
        if not is_time(self._allowed):
            self.expect_rate(None)

    def expect_rate(self, rate: float | None) -> None:
        self._rate = rate
        fresh = Suppressor(rate=rate, delay=self._allowed, enabled=self._suppressor.enabled)
        if fresh.delay != self._suppressor.delay:
            self._suppressor = fresh
        self.delay = fresh.delay

    def warm_up(self, dtype: np.dtype) -> None:
        Suppressor().flush()

    def observe(self, buffer: Buffer) -> None:
        if len(buffer.samples) and (not self.delay or buffer.rate != self._rate):
            self.expect_rate(buffer.rate)

    def process(self, samples: np.ndarray) -> np.ndarray:
        cleaned = self._suppressor.process(samples)
        if self.settings.variance:
            self._variances.append(self._suppressor.variance)
        return cleaned

    def side_samples(self, count: int) -> np.ndarray:
        variances, self._variances = np.concatenate(self._variances), []
        return variances[len(variances) - count :]

    def parameters(self) -> dict[str, Any]:
        return {"enabled": self._suppressor.enabled}

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        revised = super().revise(parameters, update)
        if not isinstance(revised["enabled"], bool):
            raise InputError(f"enabled must be true or false, not {revised['enabled']!r:.80}")
        return revised

    def apply(self, parameters: Mapping[str, Any]) -> None:
        self._suppressor.enabled = parameters["enabled"]

    def status(self) -> dict[str, Any]:
        return {"delay": self.delay, **self._suppressor.status()}

    def summary(self) -> str:
        status = self._suppressor.status()
        acted, removed = 100 * status["acted_share"], 100 * status["removed_share"]
        return f"acted on {acted:.1f} % of the samples, and removed {removed:.1f} % of the power"

    def get_state(self) -> dict[str, Any]:
        return self._suppressor.get_state()

    def set_state(self, state: dict[str, Any]) -> None:
        self._suppressor.set_state(state)
