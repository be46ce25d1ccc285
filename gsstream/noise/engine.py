"""What `NoiseGenerator` asks of the sampler of one kind of model."""

import math
from typing import Any, Protocol

import numpy as np

from gsstream.jit import kernel

_RAILS = {
    np.dtype(dtype): (np.finfo(dtype).dtype, float(np.finfo(dtype).max))
    for dtype in (np.float32, np.float64, np.complex64, np.complex128)
}


class Engine(Protocol):
    """The sampler of one kind of model, for one seed and dtype.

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
        """Continue from the state of an engine with the same seed, dtype and model."""


def store_saturated(samples: np.ndarray, out: np.ndarray, limit: float = math.inf) -> int:
    """Copy contiguous float64 or complex128 samples, holding each rail inside the range of `out`.

    Returns the number of samples that reach the end of that range, or `limit` if it is lower.
    """
    rail_dtype, largest = _RAILS[out.dtype]
    values, limit = samples.view(np.float64), min(limit, largest)
    if not _copy_clipped(values, out.view(rail_dtype), largest, limit):
        return 0
    return int((np.abs(values) >= limit).reshape(len(out), -1).any(axis=1).sum())


@kernel()
def _copy_clipped(values: np.ndarray, out: np.ndarray, largest: float, limit: float) -> bool:
    reached = False
    for i in range(len(out)):
        reached |= abs(values[i]) >= limit
        out[i] = min(max(values[i], -largest), largest)
    return reached
