"""What a generator asks of the sampler of one kind of model."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import DTypeLike

# Enough values to hide the cost of Python, and few enough to stay in the cache. The samples have a
# floor, since some of that cost is paid for each channel.
_VALUES_IN_A_PIECE, _FEWEST_IN_A_PIECE = 1 << 17, 1 << 14
_VALUES_IN_A_LONG_PIECE = 1 << 19


@dataclass(frozen=True)
class Sampling:
    """All that an engine knows of its stream.

    Attributes
    ----------
    seed : int
        Decides every random number.
    dtype : dtype
        The type of the samples.
    rate : float or None
        The sample rate in Hz, where it is known.
    threads : int
        How many threads may work ahead.
    channels : int
        With more than one, arrays have the shape (samples, channels).
    center : float or None
        The frequency of the recording, in Hz, that lies at 0 Hz in this complex stream.
    shared_bursts, shared_gain : float
        How far the channels share their bursts and their slow gain, from 0 to 1.
    warns : bool
        False for a stream that is only measured, so that the user is not warned twice.
    starts_late : bool
        Whether the engine joins a running stream. A scenario then counts time from its first index.
    """

    seed: int
    dtype: np.dtype
    rate: float | None = None
    threads: int = 1
    channels: int = 1
    center: float | None = None
    shared_bursts: float = 1.0
    shared_gain: float = 1.0
    warns: bool = True
    starts_late: bool = False

    @property
    def rails(self) -> int:
        return 2 if self.dtype.kind == "c" else 1

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and highest frequency in Hz, or in units of the rate if that is unknown."""
        half = (self.rate or 1.0) / 2
        return -half if self.rails == 2 else 0.0, half

    @property
    def piece(self) -> int:
        """How many samples to work on at a time."""
        return max(_VALUES_IN_A_PIECE // (self.rails * self.channels), _FEWEST_IN_A_PIECE)

    @property
    def long_piece(self) -> int:
        """The same for a thread, which may have to wait for the GIL after each kernel."""
        return max(_VALUES_IN_A_LONG_PIECE // (self.rails * self.channels), _FEWEST_IN_A_PIECE)

    def empty(self, count: int) -> np.ndarray:
        """Room for `count` samples of every channel."""
        return np.empty(count if self.channels == 1 else (count, self.channels), self.dtype)

    def for_part(self, name: str) -> Self:
        """The same stream, with random numbers that are independent of those of any other name."""
        key = np.random.SeedSequence(self.seed, spawn_key=tuple(name.encode()))
        return replace(self, seed=int(key.generate_state(1, np.uint64)[0]))


class Engine(Protocol):
    """The sampler of one kind of model, for one `Sampling`.

    A new engine starts from the stationary law, at whatever index it is first asked for. That
    index is negative where a filter needs a past. Each later `fill` begins where the last one
    ended, or where the state that was set since was taken.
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


def restored_array(stored: Any, dtype: DTypeLike, shape: tuple[int | None, ...]) -> np.ndarray:
    """For `set_state`: a copy of a finite array of this shape, in which None is any length."""
    array = np.array(stored, dtype, order="C")
    fits = array.ndim == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    if not fits or not np.isfinite(array).all():
        raise ValueError("its memory is not that of this noise")
    return array


def restored_index(stored: Any) -> int:
    """For `set_state`: a position or a phase."""
    if type(stored) is not int:
        raise ValueError(f"its position must be an integer, not {stored!r:.20}")
    return stored
