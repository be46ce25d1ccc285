"""Checks on tables of settings, with errors that name the key."""

import difflib
import math
import numbers
import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from gsstream.errors import InputError
from gsstream.quantities import read_number

T = TypeVar("T")

# In Hz: far beyond any instrument, yet times and counts that follow from it overflow nothing.
LOWEST_RATE, HIGHEST_RATE = 1e-9, 1e15

_MOST_LISTED = 24  # valid names in an error, which is about three lines of them


def unknown_name(what: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name outside `valid`, with the nearest valid one if any is near."""
    choices = sorted(valid)
    shown = str(name)[:80]
    nearest = difflib.get_close_matches(shown.lower(), choices, n=1)
    if nearest:
        return InputError(f"unknown {what} {shown!r}; did you mean {nearest[0]!r}?")
    if len(choices) > _MOST_LISTED:
        few = difflib.get_close_matches(shown.lower(), choices, n=3, cutoff=0)
        return InputError(f"unknown {what} {shown!r}; the nearest are {', '.join(few)}")
    return InputError(f"unknown {what} {shown!r}; valid: {', '.join(choices) or 'none'}")


def check_keys(table: Mapping[str, Any], valid: Iterable[str], what: str = "key") -> None:
    known = set(valid)
    for key in table:
        if key not in known:
            raise unknown_name(what, key, known)


def finite_number(name: str, value: Any) -> float:
    """`value` as a float. Text and booleans are refused, since they are always a slip."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r:.80}")
    if abs(value) > sys.float_info.max if isinstance(value, int) else not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value!s:.80}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above 0, not {number:g}")
    return number


def check_sample_rate(rate: float | None) -> None:
    if rate is not None and not LOWEST_RATE <= rate <= HIGHEST_RATE:
        raise InputError(
            f"the sample rate must be from {LOWEST_RATE:g} to {HIGHEST_RATE:g} Hz, not {rate:g}; "
            "--rate sets it"
        )


def from_table(settings_type: type[T], table: Mapping[str, Any]) -> T:
    """Build a msgspec Struct or a dataclass from a table that a user wrote.

    A field of numbers also takes text such as "200k", and one of whole numbers takes 1e3.
    """
    import msgspec

    fields = msgspec.inspect.type_info(settings_type).fields  # type: ignore[attr-defined]
    check_keys(table, (field.encode_name for field in fields))
    types = {field.encode_name: field.type for field in fields}
    table = {key: _as_number(value, types[key]) for key, value in table.items()}
    try:
        return msgspec.convert(table, settings_type)
    except msgspec.ValidationError as error:
        problem, _, key = str(error).partition(" - at `$.")
        problem = re.sub("^Object missing required field", "missing key", problem).replace("`", "'")
        raise InputError(f"key {key.rstrip('`')!r}: {problem}" if key else problem) from None


def _as_number(value: Any, field_type: Any) -> Any:
    """`value` as the number that a field wants, where it is another way to write one."""
    from msgspec.inspect import FloatType, IntType, StrType

    kinds = {type(member) for member in getattr(field_type, "types", [field_type])}
    # A quoted number without a multiple stays text, and is refused as the slip that it is.
    is_multiple = isinstance(value, str) and value[-1:].isalpha() and StrType not in kinds
    if not (is_multiple or isinstance(value, float)) or (number := read_number(value)) is None:
        return value
    if FloatType in kinds:
        return float(number)
    return int(number) if IntType in kinds and number == number.to_integral_value() else value
