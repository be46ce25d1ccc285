"""From one flat table of keys, as a config or a command gives it, to a block's spec."""

import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from gsstream.errors import InputError
from gsstream.formats.storage.inputs import noting_inputs
from gsstream.noise.base import DEFAULT_KIND, KINDS, NoiseModel, model_to_table
from gsstream.noise.engine import Sampling
from gsstream.noise.model_files import load_model_file
from gsstream.noise.resolver import resolve_model, with_models_read
from gsstream.quantities import as_seconds, as_span
from gsstream.runtime.block import BLOCKS
from gsstream.runtime.sample_types import dtype_for_outputs
from gsstream.runtime.spec.checks import check_spec
from gsstream.runtime.spec.keys import KEYS, BlockSpec
from gsstream.transport.address import is_address
from gsstream.validation import check_keys, from_table

_PATH_KEYS = (
    *("input", "more_inputs", "output", "checkpoint", "log", "save"),
    *("key", "allow", "server_key"),
)
_LIST_KEYS = ("output", "allow")
_SPAN_KEYS = ("start", "samples", "buffer")
_TIME_KEYS = ("rotate_seconds", "checkpoint_seconds")
# What a mirror plays before its first twin. At -200 dBFS it is silence, and an injector with a
# ratio to keep raises it to white noise at that ratio.
_FAINT_FLOOR = {"kind": "gaussian", "gamma": 7e-11}


def build_spec(name: str, table: Mapping[str, Any], folder: Path = Path()) -> BlockSpec:
    """Read and check the keys of one block.

    Parameters
    ----------
    name : str
        The block's name, and its type unless the table has `type`.
    table : mapping
        The keys of `BlockSpec`, of the block's `Settings` and of its model. None means "not said".
    folder : Path
        Where relative paths count from.
    """
    given = {key: _plain(value) for key, value in table.items() if value is not None or "." in key}
    block_class = BLOCKS.find(given.setdefault("type", name))
    own_keys = _field_names(block_class.Settings)
    with noting_inputs() as model_files:
        settings, has_own_model = _take_settings(given, block_class.Settings, folder)
        usual_dtype = "complex64" if given.pop("prefers_complex", False) else "float32"
        spec = from_table(BlockSpec, {**_normalised(given), "name": name, "settings": settings})
        schedule = tuple(_scheduled_change(entry, folder) for entry in spec.schedule)
    spec = msgspec.structs.replace(
        spec,
        schedule=schedule,
        model_files=tuple(dict.fromkeys(model_files)),
        has_own_model=has_own_model,
        **{key: _located(getattr(spec, key), folder) for key in _PATH_KEYS},
    )
    if "dtype" in own_keys and "dtype" not in settings:
        dtype = dtype_for_outputs(spec.output, spec.output_format or spec.format, usual_dtype)
        spec = msgspec.structs.replace(spec, settings={**spec.settings, "dtype": dtype})
    check_spec(spec, block_class)
    return spec


def _take_settings(
    given: dict[str, Any], settings_class: type, folder: Path
) -> tuple[dict[str, Any], bool]:
    """Take the block's own keys out of `given`. Also tells whether they say what to play."""
    own_keys = _field_names(settings_class)
    known = {*KEYS, *own_keys, "dtype", "from"}
    named = given.get("model") if "model" in own_keys else None
    has_own_model = True
    if hasattr(settings_class, "build_model"):
        of_block = known - {"model", *KINDS[DEFAULT_KIND].parameter_names()}
        if "mirror" in given and given.keys() <= of_block:
            given["model"], has_own_model = dict(_FAINT_FLOOR), False
        _fold_into_model(given, known, of_block, folder)
    check_keys(given, known)

    settings = {key: given.pop(key) for key in own_keys if key in given}
    if "dtype" in given:  # Where a block makes no samples, this can only mean its raw ends.
        given.setdefault("format", given.pop("dtype"))
    stored = load_model_file(named, folder) if isinstance(named, str) else None
    if stored and settings["model"] == named:
        settings["model"] = model_to_table(stored.model)
    if hasattr(settings_class, "build_model"):
        _follow_model(given, settings, settings_class, stored.rate if stored else None)
    return settings, has_own_model


def _follow_model(
    given: dict[str, Any], settings: dict[str, Any], settings_class: Any, made_for: float | None
) -> None:
    """Take a source's rate and type from its model, and convert the model if that is asked."""
    model = from_table(settings_class, settings).build_model()
    own = model.source_sampling(Sampling(0, np.dtype(float)))
    made_for = own.rate or made_for
    if "input" not in given:
        if made_for:
            given.setdefault("rate", made_for)
        given["prefers_complex"] = "center" in settings or own.rails == 2
    if given.get("resample") and made_for:
        from gsstream.noise.composite.sum import at_source_rate  # It loads Numba.

        for key in KINDS[DEFAULT_KIND].parameter_names():
            settings.pop(key, None)
        settings["model"] = model_to_table(at_source_rate(model, made_for))
    elif not model.states_source_rate:
        if given.get("resample"):
            raise InputError("resample needs a model whose file states the rate it was made for")
        given["model_rate"] = made_for if _counts_samples(model) else None


def _counts_samples(model: NoiseModel) -> bool:
    """Whether some part has no times of its own, so that its bursts last a number of samples."""
    return any(map(_counts_samples, model.children)) if model.children else not model.needs_rate


def _normalised(given: Mapping[str, Any]) -> dict[str, Any]:
    """Each key that may be written in several ways, in the one way that `BlockSpec` has it."""
    keys = dict(given)
    for key, value in given.items():
        if key in _LIST_KEYS and isinstance(value, str):
            keys[key] = [value]
        elif key in _SPAN_KEYS:
            keys[key] = as_span(key, value, positive=key == "buffer")
        elif key in _TIME_KEYS:
            keys[key] = as_seconds(key, value)
        elif key == "input" and isinstance(value, list) and value:
            keys["input"], *keys["more_inputs"] = value
        elif key == "mirror" and isinstance(value, str):
            keys[key] = _mirror_address(value)
    return keys


def _mirror_address(text: str) -> str:
    """A bare endpoint, or the monitor's own address as it was pasted, means its counterpart."""
    if not is_address(text):
        raise InputError(f"--mirror takes an address such as tcp://HOST:PORT, not {text!r}")
    return re.sub(r"^push\+", "pull+", re.sub(r"^(pub\+)?(?=tcp:|ipc:)", "sub+", text))


def _field_names(settings_class: type) -> list[str]:
    if dataclasses.is_dataclass(settings_class):
        return [field.name for field in dataclasses.fields(settings_class)]
    return [field.name for field in msgspec.structs.fields(settings_class)]


def _plain(value: Any) -> Any:
    """Paths, models and NumPy values from Python callers, as a config would state them."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, NoiseModel):
        return model_to_table(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return int(value)  # People write counts as 1e6, and every float key takes an integer.
    return value.tolist() if hasattr(value, "tolist") else value


def _fold_into_model(
    given: dict[str, Any], known: set[str], of_block: set[str], folder: Path
) -> None:
    """Turn the keys that only the model knows, and the files it names, into one `model` table."""
    model = resolve_model(given, folder=folder, other_names=of_block)
    # Anything else stays as it was written, since a checkpoint knows its block by the settings.
    if (extra := given.keys() - known) or model.children or model.file_parameters:
        given["model"] = model_to_table(model)
        for key in extra:
            del given[key]


def _scheduled_change(entry: dict[str, Any], folder: Path) -> dict[str, Any]:
    params = dict(entry)
    if "at" not in params:
        raise InputError("each entry of 'schedule' needs 'at', a sample index or a time")
    at = as_span("'at' of the schedule", params.pop("at"))
    if isinstance(params.get("params"), dict):
        params |= params.pop("params")
    return {"at": at, "params": with_models_read(params, folder)}


def _located(target: Any, folder: Path) -> Any:
    if isinstance(target, tuple):
        return tuple(_located(item, folder) for item in target)
    if target is None or target == "-" or is_address(target):
        return target
    return os.path.join(folder, os.path.expanduser(target)).removeprefix("./") or target
