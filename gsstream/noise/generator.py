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
from gsstream.noise.base import NoiseModel, model_from_table, model_to_table
from gsstream.noise.engine import Sampling
from gsstream.noise.model_engine import ModelEngine, check_suits
from gsstream.noise.tables import with_stored_level
from gsstream.quantities import as_count, to_samples
from gsstream.streams import MAX_CHANNELS, SAMPLE_DTYPES
from gsstream.validation import finite_number, positive_number, unknown_name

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
    center : float, optional
        For a complex dtype and a model with a `source_rate`, such as a twin: the frequency of its
        recording, in Hz, around which the stream is the baseband.

    Raises
    ------
    InputError
        If an argument is out of range, or the model cannot be made in such a stream.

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
        center: float | None = None,
    ) -> None:
        sampling = Sampling(
            seed=_fresh_seed() if seed is None else _whole("seed", seed, 0, MAX_SEED),
            dtype=_checked_dtype(dtype),
            rate=_checked_rate(rate),
            threads=_whole("threads", threads, 1, MAX_THREADS),
            channels=_whole("channels", channels, 1, MAX_CHANNELS),
            center=_checked_center(center),
        )
        self._engine = ModelEngine(_checked_model(model, sampling), sampling)
        self._index = self._overflows = 0
        self._group: tuple[Any, np.ndarray] | None = None  # the items last made, and their key

    @property
    def model(self) -> NoiseModel:
        """The model of the next sample."""
        return self._engine.model

    @property
    def seed(self) -> int:
        """The seed that was given or drawn."""
        return self._engine.sampling.seed

    @property
    def dtype(self) -> np.dtype:
        """The type of the samples."""
        return self._engine.sampling.dtype

    @property
    def rate(self) -> float | None:
        """The sample rate in Hz, if one was given."""
        return self._engine.sampling.rate

    @property
    def channels(self) -> int:
        """The number of channels."""
        return self._engine.sampling.channels

    @property
    def center(self) -> float | None:
        """The frequency of the model's recording that lies at 0 Hz, if one was given."""
        return self._engine.sampling.center

    @property
    def index(self) -> int:
        """The position of the next sample in the stream."""
        return self._index

    @property
    def overflows(self) -> int:
        """How many samples so far were too large for the dtype, and were held at its limit."""
        return self._overflows

    def generate(self, n: int | float | str) -> np.ndarray:
        """The next samples.

        Parameters
        ----------
        n : int, float or str
            How many, such as ``1000``, ``1e3`` or ``"1k"``; or a time such as ``"250ms"``.

        Returns
        -------
        ndarray
            A new array of the shape (n,), or (n, channels) for several channels.

        Raises
        ------
        InputError
            If `n` is not a count, or the model or `n` needs a rate and there is none.
        """
        name = "the number of samples"
        count = n if type(n) is int else to_samples(name, n, self.rate)
        count = _whole(name, count, 0, MAX_INDEX - self._index)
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

    def batch(self, count: int, length: int | float | str, start: int = 0) -> np.ndarray:
        """Independent items of stationary noise. The stream stays where it is.

        An item is decided by the seed, its number and its length, and not by how it is asked for.

        Parameters
        ----------
        count : int
            How many items.
        length : int, float or str
            The samples in each, or a time such as ``"20ms"``.
        start : int
            The number of the first.

        Returns
        -------
        ndarray
            A new array of the shape (count, length), or (count, length, channels).

        Examples
        --------
        >>> from gsstream import load_model
        >>> noise = NoiseGenerator(load_model("paper"), seed=7)
        >>> np.array_equal(noise.batch(8, 1024)[5:], noise.batch(3, 1024, start=5))
        True
        """
        from gsstream.noise.batch import group_size, make_group  # It loads every kind.

        model, sampling = self.model, self._engine.sampling
        count, start = as_count("count", count), as_count("start", start)
        length = to_samples("length", length, self.rate)
        try:
            flat = sampling.empty(count * length)
        except (MemoryError, ValueError):
            raise InputError(f"{count} items of {length} samples do not fit in memory") from None
        out, done = flat.reshape(count, length, *flat.shape[1:]), 0
        while length and done < count:
            number, skipped = divmod(start + done, group_size(length, sampling))
            if self._group is None or self._group[0] != (model, sampling, length, number):
                self.check_model(model)
                made = make_group(model, sampling, length, number)
                self._group = (model, sampling, length, number), made
            items = self._group[1][skipped : skipped + count - done]
            out[done : done + len(items)] = items
            done += len(items)
        return out

    def set_model(self, model: NoiseModel) -> None:
        """Use `model` from the next sample on. The past carries over within one kind of model.

        Raises
        ------
        InputError
            If the model cannot be made in this stream, which then goes on as it was.
        """
        self._engine.set_model(_checked_model(model, self._engine.sampling), is_part=False)

    def check_model(self, model: NoiseModel) -> None:
        """Raise InputError if `model` cannot be made in this stream. It changes nothing."""
        check_suits(_checked_model(model, self._engine.sampling), self._engine.sampling)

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
            "center": self.center,
            "model": model_to_table(self.model),
            "index": self._index,
            "overflows": self._overflows,
            "engine": self._engine.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Take over the seed, rate, centre, model and position of another generator.

        Raises
        ------
        InputError
            If the state is damaged, or is that of another dtype or number of channels.
        """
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
            center = _checked_center(state.get("center"))
            sampling = replace(self._engine.sampling, seed=seed, rate=rate, center=center)
            model = model_from_table(with_stored_level(state["model"]), folder=Path())
            engine = ModelEngine(_checked_model(model, sampling), sampling)
            engine.set_state(state["engine"])
        except KeyError as error:
            raise InputError(f"cannot use this generator state: it lacks {error}") from None
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use this generator state: {error}") from None
        self._engine, self._index, self._overflows = engine, index, overflows

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy, here or in another process, needs neither the threads nor the look-ahead.
        names = "dtype", "threads", "rate", "channels", "center"
        build = partial(type(self), **{n: getattr(self._engine.sampling, n) for n in names})
        return build, (self.model,), self.get_state()

    __setstate__ = set_state


def _checked_rate(rate: Any) -> float | None:
    return None if rate is None else positive_number("rate", rate)


def _checked_center(center: Any) -> float | None:
    return None if center is None else finite_number("center", center)


def _fresh_seed() -> int:
    # Small enough to pass unchanged through JSON readers and spreadsheets, which use doubles.
    return secrets.randbits(49)


def _whole(name: str, value: Any, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | numbers.Integral):
        raise InputError(f"{name} must be an integer, not {value!r:.80}")
    if not lowest <= int(value) <= highest:
        raise InputError(f"{name} must be from {lowest} to {highest}, not {value}")
    return int(value)


def _checked_model(model: Any, sampling: Sampling) -> NoiseModel:
    if not isinstance(model, NoiseModel):
        raise InputError(
            f"model must be a noise model, such as GSModel(...) or load_model(...), "
            f"not {model!r:.80}"
        )
    if sampling.center is not None and sampling.rails == 1:
        raise InputError("center gives complex baseband, but this stream is real")
    # White Gaussian noise is the same around any centre.
    if sampling.center is not None and not (model.states_source_rate or model.kind == "gaussian"):
        raise InputError(
            f"center needs a model with a source_rate, such as a twin, but this {model.kind} "
            "model has none; --resample gives it the rate of its file"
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
