"""Limits on the values of model parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.validation import finite_number, positive_number

# The square of any scale, and the ratio of any two, stay well inside the range of a float64.
SCALE_RANGE = (1e-60, 1e60)
PROBABILITY_RANGE = (0.0, 1.0)
FREQUENCY_RANGE = (-1e12, 1e12)
GAIN_DB_RANGE = (-300.0, 300.0)  # A power gain stays inside the range of a float32.
BURST_GAIN_DB_RANGE = (-120.0, 120.0)  # Some kinds state it as a ratio of powers, up to 10¹².

# What a fit searches, for the quantities that several kinds share.
SEARCHED_ALPHA = (0.5, 50)  # A Student law with more degrees of freedom passes for Gaussian.
SEARCHED_SCALE_RATIO = (0.3, 1000)  # of bursts to background: -10 to 60 dB
SEARCHED_DURATION = (1, 3000)  # samples; a simulated trial holds too few of any longer bursts


def check_ranges(model: Any, **ranges: tuple[float, float]) -> None:
    """Check the named fields of a frozen model against closed ranges, and make them floats."""
    for name, limits in ranges.items():
        object.__setattr__(model, name, number_within(name, getattr(model, name), limits))


def number_within(name: str, value: Any, limits: tuple[float, float]) -> float:
    lowest, highest = limits
    number = (positive_number if lowest > 0 else finite_number)(name, value)
    if not lowest <= number <= highest:
        raise InputError(f"{name} must be from {lowest:g} to {highest:g}, not {number!r}")
    return number


def is_list(values: Any) -> bool:
    return isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim > 0)


def listed(name: str, values: Any, most: int, fewest: int = 1) -> Sequence[Any]:
    """`values`, if it is a list or an array of `fewest` to `most` items."""
    if not is_list(values) or not fewest <= len(values) <= most:
        raise InputError(f"{name} must be a list of {fewest} to {most} items, not {values!r:.80}")
    return values


def numbers_within(
    name: str, values: Any, limits: tuple[float, float], most: int, fewest: int = 1
) -> tuple[float, ...]:
    items = enumerate(listed(name, values, most, fewest))
    return tuple(number_within(f"{name}[{place}]", item, limits) for place, item in items)
