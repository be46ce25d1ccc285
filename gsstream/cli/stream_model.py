"""A user's model for a stream of a known rate, for commands that run no block."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gsstream.noise.base import NoiseModel
from gsstream.noise.composite.sum import at_source_rate
from gsstream.noise.model_files import load_model_file, warn_of_other_rate
from gsstream.noise.resolver import resolve_model
from gsstream.runtime.spec.own_keys import counts_samples


def stream_model(
    keys: Mapping[str, Any], rate: float | None, resample: bool, other_names: Iterable[str] = ()
) -> NoiseModel:
    """The model of `keys`. One made for another rate is converted, or else warned of."""
    model = resolve_model(keys, folder=Path(), other_names=other_names)
    made_for = load_model_file(name).rate if isinstance(name := keys.get("model"), str) else None
    if made_for and resample:
        return at_source_rate(model, made_for)
    if made_for and rate and not model.states_source_rate and counts_samples(model):
        warn_of_other_rate(made_for, rate)
    return model
