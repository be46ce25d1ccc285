"""A seeded, endless stream of noise."""

import logging
import numbers
import secrets
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gsstream.errors import InputError
from gsstream.noise.base import NoiseModel
from gsstream.noise.engine import Engine
from gsstream.noise.gs.engine import GSEngine
from gsstream.noise.gs.model import GSModel
from gsstream.noise.tables import model_from_table, model_to_table
from gsstream.streams import SAMPLE_DTYPES
from gsstream.validation import unknown_name

log = logging.getLogger(__name__)

MAX_SEED = 2**64 - 1
MAX_INDEX = 2**63 - 1
MAX_THREADS = 64
_STATE_VERSION = 1


class NoiseGenerator:
    """Noise of one model, stationary from sample 0, in the units of the model's scales.

    A seed (0 to 2⁶⁴ - 1), a dtype and a schedule of changes decide the samples: how they are cut
    into buffers and how many `threads` compute them does not. Without a seed a fresh one is
    drawn, and `seed` tells which. Each rail of a complex dtype has the law of the real noise.

    >>> model = GSModel(alpha=1.2, gamma_g=2, gamma_s=2, rho=0.5, correlation=[1, 0.7])
    >>> noise = NoiseGenerator(model, seed=7, dtype="complex64")
    >>> pieces = np.concatenate([noise.generate(10), noise.generate(990)])
    >>> noise.reset()
    >>> np.array_equal(pieces, noise.generate(1000)), noise.index
    (True, 1000)
    """

    def __init__(
        self,
        model: NoiseModel,
        *,
        seed: int | None = None,
        dtype: DTypeLike = "float32",
        threads: int = 1,
    ) -> None:
        self._model = _checked_model(model)
        self._seed = _fresh_seed() if seed is None else _whole("seed", seed, 0, MAX_SEED)
        self._dtype = _checked_dtype(dtype)
        self._threads = _whole("threads", threads, 1, MAX_THREADS)
        self._engine: Engine
        self.reset()

    @property
    def model(self) -> NoiseModel:
        return self._model

    @property
    def seed(self) -> int:
        return self._seed

    @property
    def dtype(self) -> np.dtype:
        return self._dtype

    @property
    def index(self) -> int:
        """The position of the next sample in the stream."""
        return self._index

    @property
    def overflows(self) -> int:
        """How many samples so far were too large for the dtype, and were held at its limit."""
        return self._overflows

    def generate(self, n: int) -> np.ndarray:
        """The next `n` samples, in a new array."""
        count = _whole("the number of samples", n, 0, MAX_INDEX - self._index)
        try:
            out = np.empty(count, self._dtype)
        except (MemoryError, ValueError):
            raise InputError(f"{count} samples do not fit in memory; take them in pieces") from None
        overflows = self._engine.fill(out, self._index) if len(out) else 0
        if overflows and not self._overflows:
            log.warning("a noise sample is too large for %s, and is held at the limit", self._dtype)
        self._overflows += overflows
        self._index += len(out)
        return out

    def set_model(self, model: NoiseModel) -> None:
        """Use `model` from the next sample on. The past carries over within one kind of model."""
        if _checked_model(model).kind == self._model.kind:
            self._engine.set_model(model)
        else:
            self._engine = self._new_engine(model, self._seed)
        self._model = model

    def reset(self) -> None:
        """Go back to sample 0, keeping the seed and the present model."""
        self._engine = self._new_engine(self._model, self._seed)
        self._index = self._overflows = 0

    def get_state(self) -> dict[str, Any]:
        """Plain values and arrays from which `set_state` continues the stream bit for bit."""
        return {
            "version": _STATE_VERSION,
            "seed": self._seed,
            "dtype": self._dtype.name,
            "model": model_to_table(self._model),
            "index": self._index,
            "overflows": self._overflows,
            "engine": self._engine.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Take over the seed, model and position of a generator of the same dtype."""
        try:
            if state["version"] != _STATE_VERSION:
                raise InputError(f"its version is {state['version']!r:.20}, not {_STATE_VERSION}")
            if state["dtype"] != self._dtype.name:
                raise InputError(f"it is for {state['dtype']!s:.20} samples, not {self._dtype}")
            seed = _whole("seed", state["seed"], 0, MAX_SEED)
            index = _whole("index", state["index"], 0, MAX_INDEX)
            overflows = _whole("overflows", state["overflows"], 0, MAX_INDEX)
            model = model_from_table(state["model"])
            engine = self._new_engine(model, seed)
            engine.set_state(state["engine"])
        except KeyError as error:
            raise InputError(f"cannot use this generator state: it lacks {error}") from None
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use this generator state: {error}") from None
        self._model, self._seed, self._engine = model, seed, engine
        self._index, self._overflows = index, overflows

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy, here or in another process, needs neither the threads nor the look-ahead.
        build = partial(type(self), dtype=self._dtype, threads=self._threads)
        return build, (self._model,), self.get_state()

    __setstate__ = set_state

    def _new_engine(self, model: NoiseModel, seed: int) -> Engine:
        if isinstance(model, GSModel):
            return GSEngine(model, seed, self._dtype, self._threads)
        from gsstream.noise.kinds.engines import make_engine

        return make_engine(model, seed, self._dtype)


def _fresh_seed() -> int:
    # Small enough to pass unchanged through JSON readers and spreadsheets, which use doubles.
    return secrets.randbits(49)


def _whole(name: str, value: Any, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | numbers.Integral):
        raise InputError(f"{name} must be an integer, not {value!r:.80}")
    if not lowest <= int(value) <= highest:
        raise InputError(f"{name} must be from {lowest} to {highest}, not {value}")
    return int(value)


def _checked_model(model: Any) -> NoiseModel:
    if not isinstance(model, NoiseModel):
        raise InputError(
            f"model must be a noise model, such as GSModel(...) or load_model(...), "
            f"not {model!r:.80}"
        )
    return model


def _checked_dtype(dtype: DTypeLike) -> np.dtype:
    try:
        found = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        raise unknown_name("dtype", dtype, SAMPLE_DTYPES) from None
    if dtype is None or found.name not in SAMPLE_DTYPES or not found.isnative:
        raise InputError(f"dtype must be one of {', '.join(SAMPLE_DTYPES)}, not {dtype!r:.80}")
    return found
