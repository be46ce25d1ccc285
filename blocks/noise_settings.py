"""The model settings and live model parameters that the source and the injector share."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import msgspec

from gsstream.noise.base import NoiseModel, model_from_table
from gsstream.noise.gs.model import GSModel
from gsstream.noise.model_files import DEFAULT_PRESET
from gsstream.noise.resolver import resolve_model


class NoiseSettings(msgspec.Struct, frozen=True, kw_only=True):
    """A preset's name or a table of parameters, and the GS parameters that override it.

    The runtime folds the parameters of any other kind, and dotted keys, into `model`.

    Attributes
    ----------
    model : str or table
        The name of a preset or a model file, or the model's `kind` and parameters.
    alpha, gamma_g, gamma_s, rho, correlation : optional
        These replace the model's parameters of the same names.
    seed : int, optional
        From 0 to 2⁶⁴ - 1. Without it one is drawn and reported.
    """

    model: str | dict[str, Any] = DEFAULT_PRESET
    alpha: float | None = None
    gamma_g: float | None = None
    gamma_s: float | None = None
    rho: float | None = None
    correlation: tuple[float, ...] | None = None
    seed: int | None = None

    def build_model(self) -> NoiseModel:
        """The model that these settings describe. They are the user's own, so may name files."""
        given = {name: getattr(self, name) for name in ("model", *GSModel.parameter_names())}
        keys = {name: value for name, value in given.items() if value is not None}
        return resolve_model(keys, folder=Path())


def revise_model(
    table: Mapping[str, Any], update: Mapping[str, Any], other_names: Iterable[str] = ()
) -> NoiseModel:
    """The model of a block's own `table` after `update`, whose `other_names` are the caller's.

    `update` may have come from a socket, so it can name no file.
    """
    base = None if "model" in update else model_from_table(table, folder=Path())
    return resolve_model(update, base=base, other_names=other_names)


def split_level(
    parameters: Mapping[str, Any], level_names: Collection[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's parameters, and the level's."""
    level = {key: value for key, value in parameters.items() if key in level_names}
    return {key: value for key, value in parameters.items() if key not in level}, level
