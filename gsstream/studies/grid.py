"""The points of a sweep, and the seeds that derive from them."""

import hashlib
import itertools
import json
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

from gsstream.errors import InputError
from gsstream.validation import check_keys, finite_number

# Every point is checked, and every result is held in memory. Larger grids are usually a slip.
MAX_POINTS = 50_000
MAX_TRIALS = 1_000_000

Point = dict[str, Any]

_RANGE_KEYS = ("start", "stop", "step")


def canonical(value: Any) -> str:
    """One spelling for equal values: 1 and 1.0 are the same, and keys have no order."""
    return json.dumps(whole_numbers_as_int(value), sort_keys=True, ensure_ascii=False)


def whole_numbers_as_int(value: Any) -> Any:
    """TOML reads 1e6 as a float, but people write counts that way."""
    if isinstance(value, Mapping):
        return {key: whole_numbers_as_int(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [whole_numbers_as_int(item) for item in value]
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return value


def fingerprint(*values: Any) -> str:
    return hashlib.sha256(canonical(values).encode()).hexdigest()[:16]


def trial_seed(study_seed: int, point: Point, round_number: int) -> int:
    """A 63-bit seed that depends on the point's values, not on its place in the grid.

    >>> trial_seed(0, {"alpha": 1.2, "rho": 1}, 3) == trial_seed(0, {"rho": 1.0, "alpha": 1.2}, 3)
    True
    """
    return int(fingerprint(study_seed, point, round_number), 16) >> 1


def describe(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {canonical(value):.80}" for name, value in point.items())


def dotted_keys(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables, which TOML makes of unquoted dotted keys, as one table. Ranges stay whole.

    >>> dotted_keys({"parts": {"a": {"rho": 1}}, "x": {"start": 0, "stop": 1}})
    {'parts.a.rho': 1, 'x': {'start': 0, 'stop': 1}}
    """
    flat: dict[str, Any] = {}
    for name, value in table.items():
        key = prefix + name
        nested = isinstance(value, dict) and value and not _is_range(value)
        entries = dotted_keys(value, f"{key}.") if nested else {key: value}
        if twice := flat.keys() & entries.keys():
            raise InputError(f"key {min(twice)!r} is set twice")
        flat |= entries
    return flat


def _is_range(table: Mapping[str, Any]) -> bool:
    """One of its keys may be misspelt or missing, which `_range` reports."""
    return sum(isinstance(table.get(key), int | float) for key in _RANGE_KEYS) > 1


def expand(grid: Mapping[str, Any], cases: Sequence[Point], rounds: int) -> list[Point]:
    """Every case, crossed with every combination of the grid's values."""
    axes = {name: _axis(name, values) for name, values in grid.items()}
    count = max(len(cases), 1) * math.prod(map(len, axes.values()))
    if count > MAX_POINTS or count * rounds > MAX_TRIALS:
        raise InputError(
            f"keys 'grid' and 'rounds' ask for {Decimal(count):.6g} points times {rounds} rounds; "
            f"the limits are {MAX_POINTS:,} points and {MAX_TRIALS:,} trials"
        )
    _refuse_repeats("cases", cases)
    return [
        case | dict(zip(axes, values, strict=True))
        for case in cases or [{}]
        for values in itertools.product(*axes.values())
    ]


def _axis(name: str, values: Any) -> list[Any]:
    key = f"grid.{name}"
    if isinstance(values, dict):
        try:
            return _range(values)
        except InputError as error:
            raise InputError(f"key {key!r}: {error}") from None
    if not isinstance(values, list) or not values:
        raise InputError(
            f"key {key!r} must be a list of values or {{start, stop, step}}; "
            "a single value goes under [parameters]"
        )
    _refuse_repeats(key, values)
    return values


def _range(table: Mapping[str, Any]) -> list[Any]:
    """From start to stop inclusive, in decimal arithmetic so that 0.1 steps give 0.3 exactly."""
    check_keys(table, _RANGE_KEYS)
    start, stop, step = (Decimal(repr(finite_number(key, table.get(key)))) for key in _RANGE_KEYS)
    if step == 0 or (stop - start) / step < 0:
        raise InputError(f"a step of {step} does not lead from {start} to {stop}")
    steps = (stop - start) / step
    if steps >= MAX_POINTS:
        raise InputError(f"{steps + 1:.6g} values; the limit is {MAX_POINTS:,} points")
    number = int if all(isinstance(table[key], int) for key in _RANGE_KEYS) else float
    return [number(start + index * step) for index in range(int(steps) + 1)]


def _refuse_repeats(key: str, values: Sequence[Any]) -> None:
    seen = set()
    for spelling in map(canonical, values):
        if spelling in seen:
            raise InputError(f"key {key!r} lists {spelling:.80} twice; use 'rounds' to repeat")
        seen.add(spelling)
