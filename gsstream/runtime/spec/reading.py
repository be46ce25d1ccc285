"""From one flat table of keys, as a config or a command gives it, to a block's spec."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from gsstream.errors import InputError
from gsstream.formats.storage.inputs import noting_inputs
from gsstream.noise.base import NoiseModel, model_to_table
from gsstream.noise.resolver import with_models_read
from gsstream.quantities import as_duration, as_seconds, as_start
from gsstream.runtime.compatibility import block_type, find_block
from gsstream.runtime.sample_types import dtype_for_outputs
from gsstream.runtime.spec.checks import check_spec
from gsstream.runtime.spec.keys import BlockSpec
from gsstream.runtime.spec.own_keys import take_own_keys, with_settings_table
from gsstream.transport.address import is_file, is_url, parse_address
from gsstream.utc import as_utc, utc_text
from gsstream.validation import from_table

_PATH_KEYS = ("input", "more_inputs", "output", "checkpoint", "log", "key", "allow", "server_key")
_LIST_KEYS = ("output", "allow")
_SPAN_KEYS = ("samples", "buffer")
_TIME_KEYS = ("rotate_seconds", "checkpoint_seconds")


def build_spec(name: str, table: Mapping[str, Any], folder: Path = Path()) -> BlockSpec:
    """Check the keys of `BlockSpec`, of the block's `Settings` and of its model, in one table.

    None means "not said". `name` is the type too, unless the table has one. Relative paths count
    from `folder`.
    """
    given = {key: _plain(value) for key, value in table.items() if value is not None or "." in key}
    given["type"] = block_type(given.get("type", name))
    block_class = find_block(given["type"])
    given = with_settings_table(given, block_class)
    with noting_inputs() as model_files:
        own = take_own_keys(given, block_class, folder)
        spec = from_table(BlockSpec, {**_normalised(given), "name": name, "settings": own.settings})
        schedule = tuple(_scheduled_change(entry, folder) for entry in spec.schedule)
    if own_files := spec.own_files:
        from_table(block_class.Settings, spec.settings)  # Refuses a path that is no text.
    spec = msgspec.structs.replace(
        spec,
        settings=spec.settings | {key: _located(path, folder) for key, path in own_files.items()},
        schedule=schedule,
        **_suited_to_outputs(spec, own.default_rate),
        model_files=tuple(dict.fromkeys(model_files)),
        model_rate=own.model_rate,
        has_own_model=own.names_a_model,
        **{key: _located(getattr(spec, key), folder) for key in _PATH_KEYS},
    )
    if own.default_dtype:
        dtype = dtype_for_outputs(spec.output, spec.output_format or spec.format, own.default_dtype)
        spec = msgspec.structs.replace(spec, settings={**spec.settings, "dtype": dtype})
    check_spec(spec)
    return spec


def _suited_to_outputs(spec: BlockSpec, model_rate: float | None) -> dict[str, Any]:
    """The block's `rate` and `realtime`, on which a device or a server may have a say."""
    outputs = [parse_address(target, sending=True) for target in spec.output if is_url(target)]
    rates = [spec.rate, model_rate]
    if spec.input is None:
        stated, usual = [out.rate for out in outputs], [out.usual_rate for out in outputs]
        rates = [spec.rate, *stated, model_rate, *usual]
    must_pace = any(out.needs_pacing for out in outputs) and all(map(is_file, spec.inputs))
    return {"rate": next(filter(None, rates), None), "realtime": spec.realtime or must_pace}


def _normalised(given: Mapping[str, Any]) -> dict[str, Any]:
    """Each key that may be written in several ways, in the one way that `BlockSpec` has it."""
    keys = dict(given)
    for key, value in given.items():
        if key in _LIST_KEYS and isinstance(value, str):
            keys[key] = [value]
        elif key in _SPAN_KEYS:
            keys[key] = as_duration(key, value, positive=key == "buffer")
        elif key in _TIME_KEYS:
            keys[key] = as_seconds(key, value)
        elif key == "start":
            keys[key] = as_start(key, value)
        elif key == "time":
            keys[key] = utc_text(as_utc("time", value))
        elif key == "input" and isinstance(value, list) and value:
            keys["input"], *keys["more_inputs"] = value
        elif key == "mirror" and isinstance(value, str):
            keys[key] = _mirror_address(value)
    return keys


def _mirror_address(text: str) -> str:
    """A bare endpoint, or the monitor's own address as it was pasted, means its counterpart."""
    if not is_url(text):
        raise InputError(f"--mirror takes an address such as tcp://HOST:PORT, not {text!r}")
    return re.sub(r"^push\+", "pull+", re.sub(r"^(pub\+)?(?=tcp:|ipc:)", "sub+", text))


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


def _scheduled_change(entry: dict[str, Any], folder: Path) -> dict[str, Any]:
    params = dict(entry)
    if "at" not in params:
        raise InputError("each entry of 'schedule' needs 'at', a sample index or a time")
    at = as_duration("'at' of the schedule", params.pop("at"))
    if isinstance(params.get("params"), dict):
        params |= params.pop("params")
    return {"at": at, "params": with_models_read(params, folder)}


def _located(target: Any, folder: Path) -> Any:
    if isinstance(target, tuple):
        return tuple(_located(item, folder) for item in target)
    if target is None or target == "-" or is_url(target):
        return target
    return os.path.join(folder, os.path.expanduser(target)).removeprefix("./") or target
