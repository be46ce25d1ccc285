"""White Gaussian noise."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel
from gsstream.noise.draws import BLOCK, NORMAL_STREAM, SimpleEngine
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.normals import LARGEST_NORMAL, fill_normal, seed_state
from gsstream.noise.parameters import SCALE_RANGE
from gsstream.noise.saturation import largest_rail, rails_of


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
    """Unless they could saturate, the variates of `draws` go straight into the output."""

    _next: tuple[int, np.ndarray] | None = None  # an index, and the generator at it

    def sample(self) -> np.ndarray:
        return math.sqrt(self.model.background_power) * self.draws.normal()

    def fill(self, out: np.ndarray, index: int) -> int:
        deviation = math.sqrt(self.model.background_power)
        if deviation * LARGEST_NORMAL >= largest_rail(out.dtype):
            return super().fill(out, index)
        known, self._next = self._next, None
        seed, rails = np.uint64(self.sampling.seed), self.sampling.rails
        if known and known[0] == index:
            generator = known[1]
        else:
            generator, skipped = np.empty(4, np.uint64), self.sampling.empty(index % BLOCK)
            _fill(rails_of(skipped), rails, index - len(skipped), seed, generator, deviation)
        _fill(rails_of(out), rails, index, seed, generator, deviation)
        self._next = index + len(out), generator
        return 0


@kernel()
def _fill(
    out: np.ndarray,
    rails: int,
    index: int,
    seed: np.uint64,
    generator: np.ndarray,
    deviation: float,
) -> None:
    """Unless `index` begins a block, `generator` must have reached it."""
    while len(out):
        if index % BLOCK == 0:
            seed_state(generator, seed, NORMAL_STREAM, index // BLOCK)
        count = BLOCK - index % BLOCK
        fill_normal(generator, out[: count * rails], deviation)
        out, index = out[count * rails :], index + count
