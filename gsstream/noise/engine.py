"""What a generator asks of the sampler of one kind of model."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np


@dataclass(frozen=True)
class Sampling:
    """All that an engine knows of its stream. `rate` is in Hz, and None where it is unknown."""

    seed: int
    dtype: np.dtype
    rate: float | None = None
    threads: int = 1

    @property
    def rails(self) -> int:
        return 2 if self.dtype.kind == "c" else 1

    def for_part(self, name: str) -> Self:
        """The same stream, with random numbers that are independent of those of any other name."""
        key = np.random.SeedSequence(self.seed, spawn_key=tuple(name.encode()))
        return replace(self, seed=int(key.generate_state(1, np.uint64)[0]))


class Engine(Protocol):
    """The sampler of one kind of model, for one `Sampling`.

    A new engine starts from the stationary law, at whatever index it is first asked for. After
    that each `fill` begins where the last one ended.
    """

    def fill(self, out: np.ndarray, index: int) -> int:
        """Write the samples from `index` on; return how many were held at the dtype's limit.

        `out` is contiguous and not empty. The samples must not depend on where calls are cut.
        """

    def set_model(self, model: Any) -> None:
        """Use another model of the same kind from the next sample on."""

    def get_state(self) -> dict[str, Any]:
        """A copy of what, beside the seed, model and index, decides the samples to come."""

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from the state of an engine with the same sampling and model."""
