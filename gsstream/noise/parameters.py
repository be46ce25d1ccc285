"""Limits on the values of model parameters."""

from typing import Any

from gsstream.errors import InputError
from gsstream.validation import finite_number, positive_number

# The square of any scale, and the ratio of any two, stay well inside the range of a float64.
SCALE_RANGE = (1e-60, 1e60)
PROBABILITY_RANGE = (0.0, 1.0)


def check_ranges(model: Any, **ranges: tuple[float, float]) -> None:
    """Check the named fields of a frozen model against closed ranges, and make them floats."""
    for name, (lowest, highest) in ranges.items():
        as_number = positive_number if lowest > 0 else finite_number
        value = as_number(name, getattr(model, name))
        if not lowest <= value <= highest:
            raise InputError(f"{name} must be from {lowest:g} to {highest:g}, not {value!r}")
        object.__setattr__(model, name, value)
