"""A kind of noise from outside gsstream: Gaussian noise in which some samples are louder.

To register it, a package says in its pyproject.toml:

    [project.entry-points."gsstream.kinds"]
    spikes = "spikes:Spikes"
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gsstream import NoiseModel, SimpleEngine


@dataclass(frozen=True, kw_only=True)
class Spikes(NoiseModel):
    kind = "spikes"
    scale_parameters = ("sigma",)
    search_ranges: ClassVar = {"share": (1e-3, 0.3), "gain": (2, 200)}

    sigma: float
    share: float
    gain: float

    def __post_init__(self):
        self.check_ranges(sigma=(1e-60, 1e60), share=(0, 1), gain=(1, 1e6))

    @property
    def background_power(self):
        return self.sigma**2

    def make_engine(self, sampling):
        return SpikesEngine(self, sampling)


class SpikesEngine(SimpleEngine):
    def sample(self):
        gains = np.where(self.draws.uniform(0) < self.model.share, self.model.gain, 1.0)
        return self.model.sigma * gains[:, None] * self.draws.normal()
