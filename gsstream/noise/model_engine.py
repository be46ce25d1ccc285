"""The engine of a model of any kind, in a stream of any rate and any number of channels."""

from dataclasses import replace
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.interruption import allow_interruption
from gsstream.noise.adapters.channels import IndependentChannels, PartlySharedBursts
from gsstream.noise.adapters.conversion import Conversion
from gsstream.noise.adapters.resampler import Resampler
from gsstream.noise.base import NoiseModel
from gsstream.noise.cost import Cost
from gsstream.noise.engine import Engine, Sampling


class ModelEngine:
    """Wraps a kind's own engine as the stream needs, and replaces it when the kind changes.

    A kind that holds other models runs each of them through one of these.
    """

    def __init__(self, model: NoiseModel, sampling: Sampling) -> None:
        self.model, self.sampling = model, sampling
        self._engine: Engine | None = None
        # An injector may learn the rate only with its first buffer.
        if self._can_start(model):
            self._started()

    def _can_start(self, model: NoiseModel) -> bool:
        # Around a centre, the source's own rate stands in only once samples are asked for.
        stream = model.source_sampling(self.sampling) if self.sampling.center is None else None
        return bool((stream or self.sampling).rate) or not model.needs_rate

    def _started(self) -> Engine:
        if self._engine is None:
            check_suits(self.model, self.sampling)
            self._engine = _make_engine(self.model, self.sampling)
        return self._engine

    def fill(self, out: np.ndarray, index: int) -> int:
        allow_interruption()
        return self._started().fill(out, index)

    def set_model(self, model: NoiseModel, *, is_part: bool = True) -> None:
        """A part has been checked with the model that holds it."""
        if model is self.model:
            return
        then, now = ((m.kind, m.source_sampling(self.sampling)) for m in (self.model, model))
        if self._engine and now == then and self._can_start(model):
            if not is_part:
                check_suits(model, self.sampling)
            self._engine.set_model(model)
        else:
            self._engine = ModelEngine(model, replace(self.sampling, starts_late=True))._engine
        self.model = model

    def get_state(self) -> dict[str, Any]:
        return self._engine.get_state() if self._engine else {}

    def set_state(self, state: dict[str, Any]) -> None:
        if self._engine or state:
            self._started().set_state(state)


def check_suits(model: NoiseModel, sampling: Sampling) -> None:
    """Raise InputError unless all of `model` can be made in this stream."""
    model.check_rate(sampling.rate)
    if model.channels and sampling.channels > model.channels:
        raise InputError(f"this model has {model.channels} channel(s), not {sampling.channels}")
    checked_cost(model, sampling)


def checked_cost(model: NoiseModel, sampling: Sampling) -> Cost:
    """The cost of `model` in this stream; an InputError if it or a part is unsuited or too slow."""
    own = model.source_sampling(sampling)
    conversion = Conversion.between(own, sampling)
    model.check_sampling(own)
    cost = model.cost(
        own, [checked_cost(child, model.held_sampling(own)) for child in model.children]
    )
    cost = conversion.cost(cost) if conversion else cost
    cost.check()
    return cost


def _make_engine(model: NoiseModel, sampling: Sampling) -> Engine:
    own = model.source_sampling(sampling)
    engine, conversion = _with_channels(model, own), Conversion.between(own, sampling)
    return Resampler(engine, model, conversion) if conversion else engine


def _with_channels(model: NoiseModel, sampling: Sampling) -> Engine:
    if sampling.channels > 1:
        share = sampling.shared_bursts if model.shares_bursts else 1
        if not model.makes_channels or share == 0:
            return IndependentChannels(model.make_engine, sampling)
        if share < 1:
            return PartlySharedBursts(model.make_engine, sampling)
    return model.make_engine(sampling)
