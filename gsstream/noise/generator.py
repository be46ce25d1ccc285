"""A seeded, endless stream of noise."""

import logging
import numbers
import secrets
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gsstream.errors import InputError
from gsstream.noise.adapters.channels import IndependentChannels, PartlySharedBursts
from gsstream.noise.base import NoiseModel, model_from_table, model_to_table
from gsstream.noise.engine import Engine, Sampling
from gsstream.streams import MAX_CHANNELS, SAMPLE_DTYPES
from gsstream.validation import positive_number, unknown_name

log = logging.getLogger(__name__)

MAX_SEED = 2**64 - 1
MAX_INDEX = 2**63 - 1
MAX_THREADS = 64
_STATE_VERSION = 1


class NoiseGenerator:
    """Noise of one model, stationary from sample 0, in the units of the model's scales.

    The seed, the dtype, the rate and the schedule of changes decide the samples. How they are cut
    into buffers does not.

    Parameters
    ----------
    model : NoiseModel
        The noise to make.
    seed : int, optional
        From 0 to 2⁶⁴ - 1. Without it a fresh one is drawn, and `seed` tells which.
    dtype : dtype
        float32, float64, complex64 or complex128. I and Q each have the law of the real noise.
    threads : int
        How many threads may work ahead. The samples stay the same.
    rate : float, optional
        The sample rate in Hz, for a model that states times or frequencies.
    channels : int
        From 1 to 64. With more than one, samples have the shape (samples, channels).

    Examples
    --------
    >>> from gsstream import GSModel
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
        rate: float | None = None,
        channels: int = 1,
    ) -> None:
        sampling = Sampling(
            seed=_fresh_seed() if seed is None else _whole("seed", seed, 0, MAX_SEED),
            dtype=_checked_dtype(dtype),
            rate=_checked_rate(rate),
            threads=_whole("threads", threads, 1, MAX_THREADS),
            channels=_whole("channels", channels, 1, MAX_CHANNELS),
        )
        self._engine = ModelEngine(_checked_model(model), sampling)
        self._index = self._overflows = 0

    @property
    def model(self) -> NoiseModel:
        return self._engine.model

    @property
    def seed(self) -> int:
        return self._engine.sampling.seed

    @property
    def dtype(self) -> np.dtype:
        return self._engine.sampling.dtype

    @property
    def rate(self) -> float | None:
        return self._engine.sampling.rate

    @property
    def channels(self) -> int:
        return self._engine.sampling.channels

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
            out = self._engine.sampling.empty(count)
        except (MemoryError, ValueError):
            raise InputError(f"{count} samples do not fit in memory; take them in pieces") from None
        overflows = self._engine.fill(out, self._index) if len(out) else 0
        if overflows and not self._overflows:
            log.warning("a noise sample is too large for %s, and is held at the limit", self.dtype)
        self._overflows += overflows
        self._index += len(out)
        return out

    def set_model(self, model: NoiseModel) -> None:
        """Use `model` from the next sample on. The past carries over within one kind of model."""
        self._engine.set_model(_checked_model(model))

    def set_rate(self, rate: float | None) -> None:
        """Go on at another sample rate. A model that depends on the rate forgets its past."""
        if rate != self.rate:
            engine = ModelEngine(
                self.model, replace(self._engine.sampling, rate=_checked_rate(rate))
            )
            if not self.model.needs_rate:
                engine.set_state(self._engine.get_state())
            self._engine = engine

    def reset(self) -> None:
        """Go back to sample 0, keeping the seed and the present model."""
        self._engine = ModelEngine(self.model, self._engine.sampling)
        self._index = self._overflows = 0

    def get_state(self) -> dict[str, Any]:
        """Plain values and arrays from which `set_state` continues the stream bit for bit."""
        return {
            "version": _STATE_VERSION,
            "seed": self.seed,
            "dtype": self.dtype.name,
            "rate": self.rate,
            "channels": self.channels,
            "model": model_to_table(self.model),
            "index": self._index,
            "overflows": self._overflows,
            "engine": self._engine.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Take over the seed, rate, model and position of a generator of the same dtype."""
        try:
            if state["version"] != _STATE_VERSION:
                raise InputError(f"its version is {state['version']!r:.20}, not {_STATE_VERSION}")
            if state["dtype"] != self.dtype.name:
                raise InputError(f"it is for {state['dtype']!s:.20} samples, not {self.dtype}")
            if (channels := state.get("channels", 1)) != self.channels:
                raise InputError(f"it is for {channels!r:.20} channel(s), not {self.channels}")
            seed = _whole("seed", state["seed"], 0, MAX_SEED)
            index = _whole("index", state["index"], 0, MAX_INDEX)
            overflows = _whole("overflows", state["overflows"], 0, MAX_INDEX)
            rate = _checked_rate(state.get("rate", self.rate))
            sampling = replace(self._engine.sampling, seed=seed, rate=rate)
            engine = ModelEngine(model_from_table(state["model"], folder=Path()), sampling)
            engine.set_state(state["engine"])
        except KeyError as error:
            raise InputError(f"cannot use this generator state: it lacks {error}") from None
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use this generator state: {error}") from None
        self._engine, self._index, self._overflows = engine, index, overflows

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy, here or in another process, needs neither the threads nor the look-ahead.
        threads = self._engine.sampling.threads
        build = partial(type(self), dtype=self.dtype, threads=threads, channels=self.channels)
        return build, (self.model,), self.get_state()

    __setstate__ = set_state


class ModelEngine:
    """The engine of a model of any kind, which is replaced when the kind changes.

    A kind that holds other models runs each of them through one of these.
    """

    def __init__(self, model: NoiseModel, sampling: Sampling) -> None:
        self.model, self.sampling = model, sampling
        self._engine: Engine | None = None
        # An injector may learn the rate only with its first buffer.
        if sampling.rate or not model.needs_rate:
            self._started()

    def _started(self) -> Engine:
        if self._engine is None:
            _check_suits(self.model, self.sampling)
            self._engine = _make_engine(self.model, self.sampling)
        return self._engine

    def fill(self, out: np.ndarray, index: int) -> int:
        return self._started().fill(out, index)

    def set_model(self, model: NoiseModel) -> None:
        rate = self.sampling.rate
        if self._engine and model.kind == self.model.kind and (rate or not model.needs_rate):
            _check_suits(model, self.sampling)
            self._engine.set_model(model)
        else:
            self._engine = ModelEngine(model, self.sampling)._engine
        self.model = model

    def get_state(self) -> dict[str, Any]:
        return self._engine.get_state() if self._engine else {}

    def set_state(self, state: dict[str, Any]) -> None:
        if self._engine:
            self._engine.set_state(state)


def _check_suits(model: NoiseModel, sampling: Sampling) -> None:
    model.check_rate(sampling.rate)
    if sampling.channels > (model.channels or MAX_CHANNELS):
        raise InputError(
            f"this model describes {model.channels} channel(s), not {sampling.channels}"
        )


def _make_engine(model: NoiseModel, sampling: Sampling) -> Engine:
    if sampling.channels > 1:
        share = sampling.shared_bursts if model.shares_bursts else 1
        if not model.makes_channels or share == 0:
            return IndependentChannels(model.make_engine, sampling)
        if share < 1:
            return PartlySharedBursts(model.make_engine, sampling)
    return model.make_engine(sampling)


def _checked_rate(rate: Any) -> float | None:
    return None if rate is None else positive_number("rate", rate)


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
