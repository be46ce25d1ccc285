"""The bit error rate of BPSK received on several channels, whose bursts may be shared."""

from typing import Annotated

import msgspec

from gsstream.noise.base import NoiseModel
from gsstream.noise.composite.array import ArrayModel
from gsstream.noise.generator import NoiseGenerator
from gsstream.streams import MAX_CHANNELS
from gsstream.studies.trials.ber import BerSettings, BerStudy
from gsstream.studies.trials.settings import check_choices

# `sequence` follows the memory of one channel.
_COMBINERS = ("linear", "clipper", "blanker", "suppressor", "memoryless")


class DiversitySettings(BerSettings, frozen=True):
    samples_per_symbol: Annotated[int, msgspec.Meta(ge=1, le=256)] = 1
    channels: Annotated[int, msgspec.Meta(ge=1, le=MAX_CHANNELS)] = 2
    shared_bursts: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None

    @property
    def samples_combined(self) -> int:
        return self.samples_per_symbol * self.channels

    def receiver_names(self, model: NoiseModel) -> tuple[str, ...]:
        names = super().receiver_names(model)
        return self.receivers or tuple(name for name in names if name in _COMBINERS)

    def noise(self, model: NoiseModel, seed: int, rate: float | None) -> NoiseGenerator:
        if self.shared_bursts is not None:
            array = model if isinstance(model, ArrayModel) else ArrayModel(source=model)
            model = array.replace(shared_bursts=self.shared_bursts)
        return NoiseGenerator(model, seed=seed, dtype="float64", rate=rate, channels=self.channels)


class DiversityStudy(BerStudy):
    """Every channel carries the same symbols, and a receiver decides from all their samples."""

    settings_type = DiversitySettings

    def check(self, model: NoiseModel, settings: BerSettings) -> None:
        check_choices("receivers", settings.receiver_names(model), _COMBINERS)
        super().check(model, settings)

    def layout(self, varied: list[str]) -> tuple[list[str], list[str]]:
        return ["receiver"], varied
