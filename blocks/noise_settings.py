"""The model settings and live model parameters that the source and the injector share."""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from gsstream.errors import InputError
from gsstream.noise.base import NoiseModel
from gsstream.noise.gs.model import GSModel
from gsstream.noise.model_files import DEFAULT_PRESET, load_model, preset_names
from gsstream.noise.tables import model_class, model_from_table, model_to_table
from gsstream.validation import check_keys, unknown_name


class NoiseSettings(msgspec.Struct, frozen=True, kw_only=True):
    """A preset's name or a table of parameters, and single parameters that override it."""

    model: str | dict[str, Any] = DEFAULT_PRESET
    alpha: float | None = None
    gamma_g: float | None = None
    gamma_s: float | None = None
    rho: float | None = None
    correlation: tuple[float, ...] | None = None
    seed: int | None = None

    def build_model(self) -> NoiseModel:
        overrides = {name: getattr(self, name) for name in GSModel.parameter_names()}
        given = {name: value for name, value in overrides.items() if value is not None}
        return revise_model({}, {"model": self.model, **given})


def revise_model(
    table: Mapping[str, Any], update: Mapping[str, Any], other_names: Iterable[str] = ()
) -> NoiseModel:
    """The model of `table` after `update`, whose `other_names` are left to the caller."""
    if "model" in update:
        table = _table_of(update["model"])
    elif update.get("kind", table["kind"]) != table["kind"]:
        table = {"kind": update["kind"]}
    names = ("kind", *model_class(table.get("kind", GSModel.kind)).parameter_names())
    check_keys(update, (*names, "model", *other_names), "parameter")
    return model_from_table({**table, **{key: update[key] for key in names if key in update}})


def _table_of(model: object) -> Mapping[str, Any]:
    if isinstance(model, Mapping):
        return model
    if not isinstance(model, str):
        raise InputError("model must be a table of parameters or a preset's name")
    # Only presets: this name may come from a control message, which must never reach a file.
    if model not in preset_names():
        raise unknown_name("preset", model, preset_names())
    return model_to_table(load_model(model))
