"""Random numbers addressed by sample index, and the base of engines that are written with them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel
from gsstream.noise.engine import Sampling, restored_array
from gsstream.noise.normals import fill_normal, fill_uniform, seeded_bits, seeded_state
from gsstream.noise.saturation import store_saturated

# Seeding a generator costs a few thousand draws. Another size would change every seeded stream.
BLOCK = 32_768
NORMAL_STREAM, _START_STREAM, _FIRST_FREE_STREAM = range(3)

M = TypeVar("M", bound=NoiseModel)


class Draws:
    """Random numbers for a span of samples, in numbered streams.

    Each block of each stream has a generator of its own, so a draw depends only on the seed, the
    stream and the sample's index: not on buffer sizes, nor on the model.
    """

    def __init__(self, seed: int, rails: int) -> None:
        self.rails = rails
        self._seed = seed
        self._block, self._span = -1, slice(0)
        self._drawn: dict[int, np.ndarray] = {}

    def move_to(self, index: int, count: int) -> int:
        """Select up to `count` samples from `index` on, within one block, and say how many."""
        block, offset = divmod(index, BLOCK)
        if block != self._block:
            self._block, self._drawn = block, {}
        self._span = slice(offset, min(offset + count, BLOCK))
        return self._span.stop - offset

    @property
    def indices(self) -> np.ndarray:
        """The position in the stream of each selected sample."""
        return self._block * BLOCK + np.arange(self._span.start, self._span.stop)

    def normal(self) -> np.ndarray:
        """One column a rail."""
        return self._take(NORMAL_STREAM, fill_normal, (BLOCK, self.rails))

    def uniform(self, stream: int) -> np.ndarray:
        """Strictly between 0 and 1."""
        return self._take(_FIRST_FREE_STREAM + stream, fill_uniform, (BLOCK,))

    def for_start(self, index: int) -> np.random.Generator:
        """The source of the hidden past of a stream that begins at `index`."""
        return np.random.Generator(seeded_bits(self._seed, _START_STREAM, index))

    def _take(self, stream: int, fill: Callable[..., None], shape: tuple[int, ...]) -> np.ndarray:
        if stream not in self._drawn:
            drawn = np.empty(shape)
            fill(seeded_state(self._seed, stream, self._block), drawn.reshape(-1))
            self._drawn[stream] = drawn
        return self._drawn[stream][self._span]


class SimpleEngine(ABC, Generic[M]):
    """An engine for which only `sample` must be written.

    It takes care of buffer sizes, sample types and checkpoints, as long as `sample` takes its
    random numbers from `draws`, and keeps whatever it needs of the past in the array `memory`.

    Parameters
    ----------
    model : NoiseModel
        The model to sample.
    sampling : Sampling
        The stream's seed, sample type and rate.
    """

    def __init__(self, model: M, sampling: Sampling) -> None:
        self.sampling = sampling
        self.draws = Draws(sampling.seed, sampling.rails)
        self.memory = self.blank_memory()
        self._started = False
        self.set_model(model)

    def set_model(self, model: M) -> None:
        """Use another model of the same kind from the next sample on."""
        self.model = model

    def blank_memory(self) -> np.ndarray:
        """An array of the shape and type that `memory` needs."""
        return np.zeros(0)

    def start(self, rng: np.random.Generator) -> None:
        """Draw `memory` from its stationary law. White noise has none.

        `rng` is seeded by the stream's seed and first index.
        """

    @abstractmethod
    def sample(self) -> np.ndarray:
        """The span that `draws` has selected, as float64 with one column a rail."""

    def fill(self, out: np.ndarray, index: int) -> int:
        """Write the samples from `index` on; return how many were held at the dtype's limit."""
        if not self._started:
            self.start(self.draws.for_start(index))
            self._started = True
        done = overflows = 0
        while done < len(out):
            count = self.draws.move_to(index + done, len(out) - done)
            overflows += store_saturated(self.sample().ravel(), out[done : done + count])
            done += count
        return overflows

    def get_state(self) -> dict[str, Any]:
        """A copy of what, beside the seed, model and index, decides the samples to come."""
        return {"started": self._started, "memory": self.memory.copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        """Go on where an engine with the same sampling and model was."""
        memory = restored_array(state["memory"], self.memory.dtype, self.memory.shape)
        self._started, self.memory = bool(state["started"]), memory


@kernel()
def invert_cdf(boundaries: np.ndarray, uniform: float) -> int:
    """The outcome whose share of the unit interval holds `uniform`.

    A linear search, since the first outcomes are by far the likeliest.
    """
    outcome = 0
    while outcome < len(boundaries) and uniform > boundaries[outcome]:
        outcome += 1
    return outcome
