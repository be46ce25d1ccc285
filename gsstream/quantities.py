"""Numbers as engineers write them, and durations that are given in samples or in time.

A duration stays a plain value until the sample rate is known, so that it can sit in a config, a
message or a checkpoint: a number counts samples, and text such as "250ms" is a time.
"""

import datetime
import math
import numbers
import re
from decimal import Decimal, InvalidOperation
from typing import Any

from gsstream.errors import InputError
from gsstream.utc import is_moment, moment_from

Duration = int | float | str

MAX_COUNT = 2**63 - 1  # what the wire's index and NumPy's sizes can hold

_MULTIPLES = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
# A bare "m" is left out, since it could be milli, mega or minutes.
_SECONDS = {
    "ns": Decimal("1e-9"),
    **dict.fromkeys(("us", "µs", "μs"), Decimal("1e-6")),
    "ms": Decimal("1e-3"),
    **{"s": Decimal(1), "min": Decimal(60), "h": Decimal(3600), "d": Decimal(86_400)},
}
_NUMBER_AND_UNIT = re.compile(r"([-+\d._]{1,40}(?:[eE][-+]?\d{1,2})?)\s*(\D{0,3})")


def _in_units(value: Any, units: dict[str, Any]) -> Decimal | None:
    """The value of text that ends in one of `units`, or None."""
    match = _NUMBER_AND_UNIT.fullmatch(value.strip()) if isinstance(value, str) else None
    try:
        return Decimal(match[1]) * units[match[2]] if match and match[2] in units else None
    except InvalidOperation:
        return None


def read_number(value: Any) -> Decimal | None:
    """The exact value of a finite number, or of text such as "1e6" or "23.04M"; otherwise None.

    >>> read_number("23.04M") == 23_040_000, read_number("many"), read_number(True)
    (True, None, None)
    """
    if isinstance(value, bool):
        return None
    if isinstance(value, numbers.Integral):
        return Decimal(int(value))
    if isinstance(value, numbers.Real):
        return Decimal(float(value)) if math.isfinite(value) else None
    return _in_units(value, _MULTIPLES)


def as_count(name: str, value: Any, minimum: int = 0) -> int:
    """A whole number, however it is written.

    Parameters
    ----------
    name : str
        What the error calls the value.
    value : int, float or str
        Such as ``1000``, ``1e3`` or ``"1k"``. NumPy's scalars are numbers too.
    minimum : int
        The smallest count that makes sense.

    Raises
    ------
    InputError
        If `value` has a fraction, is a boolean, or lies outside `minimum` to 2**63 - 1.

    Examples
    --------
    >>> as_count("n", 1e3), as_count("n", "200k")
    (1000, 200000)
    """
    if type(value) is int and minimum <= value <= MAX_COUNT:  # the usual case, at no cost
        return value
    number = read_number(value)
    if number is None or number < minimum or number != number.to_integral_value():
        raise InputError(f"{name} must be a whole number from {minimum}, not {value!r:.80}")
    if number > MAX_COUNT:
        raise InputError(f"{name} must be below 2**63, not {number:.3g}")
    return int(number)


def is_time(duration: Any) -> bool:
    """Whether `duration` is a time, such as "250ms", and so needs a rate to become samples."""
    return _in_units(duration, _SECONDS) is not None


def as_duration(name: str, value: Any, *, positive: bool = False, whole: bool = True) -> Duration:
    """Check a duration before the rate is known.

    Parameters
    ----------
    name : str
        What the error calls the value.
    value : int, float or str
        Samples (``1e3``, ``"200k"``), or a time in ns, us, ms, s, min, h or d (``"250ms"``).
    positive : bool
        Refuse zero too.
    whole : bool
        Refuse a fraction of a sample. A half-life, for example, may have one.

    Returns
    -------
    int, float or str
        Samples as a number, or the time as it was written.

    Examples
    --------
    >>> as_duration("every", "200k"), as_duration("every", "250ms")
    (200000, '250ms')
    """
    seconds = _in_units(value, _SECONDS)
    number = read_number(value) if seconds is None else seconds
    if number is None:
        raise InputError(
            f"{name} must be samples, such as 200k, or a time, such as 10s or 250ms, "
            f"not {value!r:.80}"
        )
    if number < 0 or (positive and not number):
        raise InputError(f"{name} must be {'above 0' if positive else '0 or more'}, not {value}")
    if seconds is not None:
        return value.strip()
    return as_count(name, value) if whole else float(number)


def as_start(name: str, value: Any) -> Duration:
    """Check where in an input to begin: after a duration, at a time of day or at a date.

    >>> as_start("start", "10s"), as_start("start", "14:30"), as_start("start", "2026-03-01")
    ('10s', '14:30', '2026-03-01')
    """
    value = value.isoformat() if isinstance(value, datetime.date | datetime.time) else value
    if not is_moment(value):
        return as_duration(name, value)
    moment_from(name, value, 0)
    return value


def to_samples(name: str, duration: Any, rate: float | None, *, positive: bool = False) -> int:
    """The whole number of samples nearest to a duration.

    Parameters
    ----------
    name : str
        What the error calls the value.
    duration : int, float or str
        As for `as_duration`.
    rate : float or None
        Samples a second. Only a time needs it.
    positive : bool
        Refuse a duration that comes to no sample.

    Raises
    ------
    InputError
        If `duration` is no duration, or is a time and there is no rate.

    Examples
    --------
    >>> to_samples("start", "250ms", 48_000), to_samples("start", 1e3, None)
    (12000, 1000)
    """
    duration = as_duration(name, duration, positive=positive)
    if (seconds := _in_units(duration, _SECONDS)) is None:
        return int(duration)
    if not rate:
        raise InputError(
            f"{name} is the time {duration}, but the stream has no sample rate; "
            "give --rate, or a number of samples"
        )
    count = round(seconds * Decimal(float(rate)))
    if positive and not count:
        raise InputError(f"{name} is {duration}, which is less than one sample at {rate:g} Hz")
    return as_count(name, count)


def as_seconds(name: str, value: Any) -> float:
    """A time above 0, in seconds. A bare number counts seconds.

    >>> as_seconds("interval", "250ms"), as_seconds("interval", 2)
    (0.25, 2.0)
    """
    seconds = _in_units(value, _SECONDS) or read_number(value)
    if seconds is None or seconds <= 0:
        raise InputError(f"{name} must be a time above 0, such as 2 or 250ms, not {value!r:.80}")
    return float(seconds)


def as_hertz(name: str, value: Any) -> float:
    """A frequency of either sign, in hertz. Text may end in "Hz".

    >>> as_hertz("center", "7.1MHz"), as_hertz("center", "-3k")
    (7100000.0, -3000.0)
    """
    bare = re.sub("hz$", "", value.strip(), flags=re.I) if isinstance(value, str) else value
    if (number := read_number(bare)) is None:
        raise InputError(f"{name} must be in hertz, such as 300, 48k or 7.1M, not {value!r:.80}")
    return float(number)


def as_band(name: str, value: Any) -> tuple[float, float]:
    """The edges of a band in hertz, from "LOW:HIGH" or a pair.

    An edge may be negative, as in complex baseband. Whether the band suits the stream's rate is
    for the caller to check.

    >>> as_band("band", "300:3.4k"), as_band("band", [-5e3, 5e3])
    ((300.0, 3400.0), (-5000.0, 5000.0))
    """
    edges = value.split(":") if isinstance(value, str) else value
    try:
        low, high = (as_hertz(name, edge) for edge in edges)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be LOW:HIGH in hertz, such as 300:3.4k, not {value!r:.80}"
        ) from None
    if low >= high:
        raise InputError(f"{name} must have its low edge first, not {low:g}:{high:g}")
    return low, high
