"""The parts of a block's replies that the dashboard understands.

A user's own block may use the same keys for anything, so a part of another shape is left out.
"""

from typing import Any, TypeVar

import msgspec
import numpy as np

from gsstream.errors import InputError
from gsstream.measure import amplitudes
from gsstream.noise.gs.model import GSModel

T = TypeVar("T")
_MODEL_POINTS = 120  # enough for a smooth line


class Mirror(msgspec.Struct):
    age: float | None
    updates: int
    refused: int


class Waterfall(msgspec.Struct):
    levels: str
    bins: int
    rows: int
    floor_db: float
    step_db: float
    lowest: float
    spacing: float
    row_length: float


class Envelope(msgspec.Struct):
    index: list[int]
    low: list[float]
    high: list[float]
    width: int
    complex: bool


class Exceedance(msgspec.Struct):
    amplitude: list[float]
    probability: list[float]
    model: dict[str, Any] | None = None
    half_life: float | None = None


class Reply(msgspec.Struct):
    status: dict[str, Any]
    params: dict[str, Any]
    envelope: Any = None
    exceedance: Any = None
    estimates: Any = None
    waterfall: Any = None


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it, with null for NaN."""

    def other(item: Any) -> Any:
        return item.tolist() if hasattr(item, "tolist") else str(item)

    return msgspec.json.decode(msgspec.json.encode(value, enc_hook=other))


def read(part: Any, shape: type[T]) -> T | None:
    try:
        return msgspec.convert(part, shape)
    except msgspec.ValidationError:
        return None


def exceedance_curves(found: Exceedance, is_complex: bool) -> dict[str, dict[str, list[float]]]:
    """The measured curve from where it starts to fall, and the model's over the same amplitudes."""
    measured = amplitudes.Exceedance(np.array(found.amplitude), np.array(found.probability))
    levels, shares = (values.tolist() for values in measured.falling_part())
    curves = {"measured": {"x": levels, "y": shares}}
    try:
        model = GSModel.from_dict(found.model or {})
    except InputError:
        return curves
    if levels and levels[0] > 0:
        x = np.geomspace(levels[0], 2 * levels[-1], _MODEL_POINTS)
        y = model.marginal.exceedance(x, is_complex=is_complex)
        curves["model"] = {"x": x[y > 0].tolist(), "y": y[y > 0].tolist()}
    return curves
