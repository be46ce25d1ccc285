"""Noise models to and from plain tables, told apart by their `kind`."""

from collections.abc import Mapping
from typing import Any

from gsstream.errors import InputError
from gsstream.noise.base import NoiseModel
from gsstream.noise.gs.model import GSModel
from gsstream.noise.kinds import models as comparison
from gsstream.validation import unknown_name

_MODELS: tuple[type[NoiseModel], ...] = (
    GSModel,
    comparison.GaussianModel,
    comparison.StableModel,
    comparison.SubGaussianModel,
    comparison.ClassAModel,
    comparison.MarkovGaussianModel,
    comparison.MarkovMiddletonModel,
    comparison.PoissonClusterModel,
)
KINDS = {model.kind: model for model in _MODELS}


def model_class(kind: object) -> type[NoiseModel]:
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown_name("kind", kind, KINDS)
    return KINDS[kind]


def model_from_table(table: Mapping[str, Any]) -> NoiseModel:
    """The model that a table of parameters describes. Without a `kind` it is a GS model.

    >>> model_from_table({"kind": "sas", "alpha": 1.5, "gamma": 2})
    StableModel(alpha=1.5, gamma=2.0)
    """
    if not isinstance(table, Mapping):
        raise InputError(f"a model must be a table of parameters, not {type(table).__name__}")
    parameters = dict(table)
    return model_class(parameters.pop("kind", GSModel.kind)).from_dict(parameters)


def model_to_table(model: NoiseModel) -> dict[str, Any]:
    return {"kind": model.kind, **model.to_dict()}
