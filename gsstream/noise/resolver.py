"""From what a user writes to a model, alike for options, configs, sweeps and live changes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.storage.inputs import note_input
from gsstream.noise.base import DEFAULT_KIND, KINDS, NoiseModel, model_from_table, model_to_table
from gsstream.noise.engine import Sampling
from gsstream.noise.model_files import (
    DEFAULT_PRESET,
    load_model_file,
    preset_names,
    warn_of_other_rate,
)
from gsstream.validation import unknown_name


def resolve_model(
    keys: Mapping[str, Any],
    *,
    base: NoiseModel | None = None,
    folder: Path | None = None,
    other_names: Iterable[str] = (),
    file_rate: float | None = None,
) -> NoiseModel:
    """The model that `keys` make of `base`, which is the default preset if nothing else is said.

    Names of models are presets, or files counted from `folder`, as are the files that parameters
    name. Without a folder there can only be presets, and the files that `base` already has. That
    is how a message from a socket is kept from reaching a file. The key `extend` carries each twin
    in the model on across the band of any stream. A plain model is first tied to the rate of its
    file, which is `file_rate` if the caller has read that already.

    >>> resolve_model({"model": "class-b", "parts.stable.alpha": 1.7}).parts["stable"].alpha
    1.7
    """

    def lookup(name: str) -> NoiseModel:
        if folder is None and name not in preset_names():
            raise unknown_name("preset", name, preset_names())
        return load_model_file(name, folder or Path()).model

    if base is None and "model" not in keys and keys.get("kind", DEFAULT_KIND) == DEFAULT_KIND:
        base = lookup(DEFAULT_PRESET)
    model = model_from_table(keys, base, lookup, (*other_names, "extend"), folder)
    if not isinstance(extend := keys.get("extend", False), bool):
        raise InputError(f"extend must be true or false, not {extend!r:.80}")
    if extend:
        if isinstance(name := keys.get("model"), str):
            file_rate = load_model_file(name, folder or Path()).rate
        model = _extended(model, file_rate)
    for file in files_of(model):
        note_input(file)  # No output may then replace it.
    return model


def _extended(model: NoiseModel, file_rate: float | None) -> NoiseModel:
    from gsstream.noise.composite.extended import extended  # They load Numba.
    from gsstream.noise.composite.sum import at_source_rate

    if not model.states_source_rate and not file_rate:
        raise InputError(
            f"extend needs a model of a recording, such as a twin; this {model.kind} model states "
            "no rate, and fills any band as it is"
        )
    if not model.states_source_rate and file_rate:
        model = at_source_rate(model, file_rate)
    return extended(model)


@dataclass(frozen=True)
class StreamModel:
    """A model as a stream plays it. Rates are in Hz."""

    model: NoiseModel
    made_for: float | None  # the rate that the model or its file states
    right_only_at: float | None  # the same, if its bursts last too long or too short at any other


def resolve_for_stream(
    keys: Mapping[str, Any],
    *,
    resample: bool,
    rate: float | None = None,
    file_rate: float | None = None,
    other_names: Iterable[str] = (),
) -> StreamModel:
    """The model of a user's own `keys`, converted to any stream's rate if `resample` asks for it.

    A model that is left as it is gets a warning if `rate` does not suit it. `file_rate` is the rate
    of a model file that the caller has read already.

    >>> resolve_for_stream({"model": "shrimp-hawaii"}, resample=True).model.source_rate
    44100.0
    """
    model = resolve_model(keys, folder=Path(), other_names=other_names, file_rate=file_rate)
    if isinstance(name := keys.get("model"), str):
        file_rate = load_model_file(name).rate
    made_for = model.source_sampling(Sampling(0, np.dtype(float))).rate or file_rate
    if resample and made_for:
        from gsstream.noise.composite.sum import at_source_rate  # It loads Numba.

        return StreamModel(at_source_rate(model, made_for), made_for, None)
    if resample and not model.states_source_rate:
        raise InputError("resample needs a model whose file states the rate it was made for")
    if model.states_source_rate or not _counts_samples(model):
        return StreamModel(model, made_for, None)
    if made_for and rate:
        warn_of_other_rate(made_for, rate)
    return StreamModel(model, made_for, made_for)


def _counts_samples(model: NoiseModel) -> bool:
    """Whether some part has no times of its own, so that its bursts last a number of samples."""
    return any(map(_counts_samples, model.children)) if model.children else not model.needs_rate


def files_of(model: NoiseModel) -> list[str]:
    """The files that a model reads as it plays, at any depth."""
    own = [getattr(model, name) for name in model.file_parameters]
    return own + [file for child in model.children for file in files_of(child)]


def scaling_change(table: Mapping[str, Any], factor: float) -> dict[str, Any]:
    """The change that multiplies the noise of a block, given the table that the block sent.

    It works on the table, since one that names a recording cannot be made into a model.

    >>> site = {"kind": "recording", "file": "site.wav", "gain": 2.0}
    >>> scaling_change({"kind": "sum", "parts": {"site": site}}, 10)
    {'parts': {'site': {'gain': 20.0}}}
    """
    cls = KINDS.find(table.get("kind"))
    if not cls.file_parameters and not any(isinstance(v, Mapping) for v in table.values()):
        return model_from_table(table).scaled(factor).to_dict()

    def scaled(value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value * factor
        if isinstance(value.get("kind"), str):
            return scaling_change(value, factor)
        return {name: scaling_change(part, factor) for name, part in value.items()}

    return {key: scaled(table[key]) for key in cls.scale_parameters if table.get(key) is not None}


def with_models_read(keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A change that can be sent to a block: each `model` that is a name becomes its table."""

    def read(key: str, value: Any) -> Any:
        if isinstance(value, str) and key.rpartition(".")[2] == "model":
            return model_to_table(load_model_file(value, folder).model)
        return with_models_read(value, folder) if isinstance(value, Mapping) else value

    return {key: read(str(key), value) for key, value in keys.items()}
