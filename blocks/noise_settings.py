"""The model settings and live model parameters that the source and the injector share."""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from gsstream.noise.base import NoiseModel, model_from_table
from gsstream.noise.gs.model import GSModel
from gsstream.noise.model_files import DEFAULT_PRESET
from gsstream.noise.resolver import resolve_model


class NoiseSettings(msgspec.Struct, frozen=True, kw_only=True):
    """A preset's name or a table of parameters, and the GS parameters that override it.

    The runtime folds the parameters of any other kind, and dotted keys, into `model`.
    """

    model: str | dict[str, Any] = DEFAULT_PRESET
    alpha: float | None = None
    gamma_g: float | None = None
    gamma_s: float | None = None
    rho: float | None = None
    correlation: tuple[float, ...] | None = None
    seed: int | None = None

    def build_model(self) -> NoiseModel:
        given = {name: getattr(self, name) for name in ("model", *GSModel.parameter_names())}
        return resolve_model({name: value for name, value in given.items() if value is not None})


def revise_model(
    table: Mapping[str, Any], update: Mapping[str, Any], other_names: Iterable[str] = ()
) -> NoiseModel:
    """The model of `table` after `update`, whose `other_names` are left to the caller."""
    base = None if "model" in update else model_from_table(table)
    return resolve_model(update, base=base, other_names=other_names)
