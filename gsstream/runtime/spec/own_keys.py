"""The keys that belong to a block's own `Settings` and to its model, and what these imply."""

import dataclasses
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.base import DEFAULT_KIND, KINDS, model_to_table
from gsstream.noise.engine import Sampling
from gsstream.noise.model_files import ModelFile, load_model_file
from gsstream.noise.resolver import resolve_for_stream, resolve_model
from gsstream.runtime.block import Block
from gsstream.runtime.spec.keys import KEYS
from gsstream.validation import check_keys, from_table

log = logging.getLogger(__name__)

# What a mirror plays before its first update. At -200 dBFS it is silence, and an injector with a
# ratio to keep raises it to white noise at that ratio.
_FAINT_FLOOR = {"kind": "gaussian", "gamma": 7e-11}


@dataclasses.dataclass
class OwnKeys:
    """A block's settings, with every model file read."""

    settings: dict[str, Any]
    names_a_model: bool = True
    default_rate: float | None = None  # of a source
    default_dtype: str | None = None  # of a source, if neither it nor its outputs state one
    model_rate: float | None = None  # as in BlockSpec


def ambiguous_names(block_class: type[Block]) -> set[str]:
    """Settings that have the name of a key of every block. A source's `channels` is that key."""
    names = block_class.setting_names()
    shared = set() if block_class.takes_input else {"channels"}
    return set() if "settings" in names else set(KEYS.intersection(names)) - shared


def with_settings_table(table: Mapping[str, Any], block_class: type[Block]) -> dict[str, Any]:
    """`table`, with each ambiguous key that means the block's own setting moved into `settings`.

    Beside a `settings` table, such a key is the runtime's. Without one it is the block's, as in
    earlier releases, and a warning says so.
    """
    keys, ambiguous = dict(table), ambiguous_names(block_class)
    if ambiguous and "settings" not in keys:
        keys["settings"] = {key: keys.pop(key) for key in table if key in ambiguous - {"type"}}
        for key in keys["settings"]:
            log.warning(
                "%r is taken as the block's own setting, not as the key of every block; write "
                "settings = { %s = ... }, beside which the other may be given too",
                *(key, key),
            )
    return keys


def take_own_keys(given: dict[str, Any], block_class: type[Block], folder: Path) -> OwnKeys:
    """Take them out of `given`, which is left with the keys of every block; refuse any others."""
    names, settings_class = block_class.setting_names(), block_class.Settings
    apart = {} if "settings" in names else given.pop("settings", {})
    if not isinstance(apart, dict):
        raise InputError("key 'settings' must be a table of the block's own settings")
    check_keys(apart, names, "setting")
    ambiguous = ambiguous_names(block_class)
    for key in apart.keys() - ambiguous:
        if key in given:
            raise InputError(f"{key!r} is given twice, in 'settings' and beside it")
        given[key] = apart.pop(key)
    known = {*KEYS, *names, "dtype", "from"}
    named = given.get("model") if "model" in names else None
    stored = load_model_file(named, folder) if isinstance(named, str) else None
    makes_noise, own = block_class.takes_model, OwnKeys({})
    if makes_noise:
        of_block = known - {"model", *KINDS[DEFAULT_KIND].parameter_names()}
        if "mirror" in given and given.keys() <= of_block:
            given["model"], own.names_a_model = dict(_FAINT_FLOOR), False
        _fold_into_model(given, known, of_block, folder, stored)
    check_keys(given, known)

    own.settings = apart | {k: given.pop(k) for k in names if k in given and k not in ambiguous}
    if "dtype" in given:  # Where a block makes no samples, this can only mean its raw ends.
        given.setdefault("format", given.pop("dtype"))
    if "dtype" in names and "dtype" not in own.settings:
        own.default_dtype = "float32"
    if stored and own.settings["model"] == named:
        own.settings["model"] = model_to_table(stored.model)
    made_for = stored.rate if stored else None
    if makes_noise:
        made_for = _follow_model(own, settings_class, made_for, bool(given.get("resample")))
    if "input" not in given:
        own.default_rate = made_for
    return own


def _fold_into_model(
    given: dict[str, Any],
    known: set[str],
    of_block: set[str],
    folder: Path,
    stored: ModelFile | None,
) -> None:
    """Turn the keys that only the model knows, and the files it names, into one `model` table."""
    keys = {**given, "model": stored.model} if stored else given
    rate = stored.rate if stored else None
    model = resolve_model(keys, folder=folder, other_names=of_block, file_rate=rate)
    for key in sorted(of_block & given.keys() & set(model.parameter_names())):
        log.warning(
            "%r is taken as a key of the block; set the model's parameter in the table 'model'", key
        )
    # Anything else stays as it was written, since a checkpoint knows its block by the settings.
    if (extra := given.keys() - known) or model.children or model.file_parameters:
        given["model"] = model_to_table(model)
        for key in extra:
            del given[key]


def _follow_model(
    own: OwnKeys, settings_class: Any, file_rate: float | None, resample: bool
) -> float | None:
    """Take the sample type from the model, and convert it if asked. Returns the model's rate."""
    model = from_table(settings_class, own.settings).build_model()
    source = model.source_sampling(Sampling(0, np.dtype(float)))
    if own.default_dtype and ("center" in own.settings or source.rails == 2):
        own.default_dtype = "complex64"
    played = resolve_for_stream({"model": model}, resample=resample, file_rate=file_rate)
    if resample and played.made_for:
        for key in KINDS[DEFAULT_KIND].parameter_names():
            own.settings.pop(key, None)
        own.settings["model"] = model_to_table(played.model)
    own.model_rate = played.right_only_at
    return played.made_for
