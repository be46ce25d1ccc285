"""White Gaussian noise."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gsstream.noise.base import NoiseModel
from gsstream.noise.draws import SimpleEngine
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.parameters import (
    SCALE_RANGE,
)


@dataclass(frozen=True, kw_only=True)
class GaussianModel(NoiseModel):
    """White Gaussian noise of variance 2γ² per rail.

    Parameters
    ----------
    gamma : float
        The scale γ, in the units of the samples.

    Examples
    --------
    >>> GaussianModel(gamma=2).background_power
    8.0
    """

    kind: ClassVar[str] = "gaussian"
    scale_parameters = ("gamma",)
    search_ranges: ClassVar = {}

    gamma: float

    def __post_init__(self) -> None:
        self.check_ranges(gamma=SCALE_RANGE)

    @property
    def background_power(self) -> float:
        return 2 * self.gamma**2

    @property
    def gsnr_power(self) -> float:
        return self.background_power

    def make_engine(self, sampling: Sampling) -> Engine:
        return GaussianEngine(self, sampling)


class GaussianEngine(SimpleEngine[GaussianModel]):
    def sample(self) -> np.ndarray:
        return math.sqrt(self.model.background_power) * self.draws.normal()
