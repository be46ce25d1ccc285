"""Calendar times, as exact Unix seconds and as ISO 8601 text. A time without a zone is UTC."""

import math
import re
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import Any

from gsstream.errors import InputError

# Unix times from 1973 to 2128. A smaller one counts from when a device was switched on.
CALENDAR_SECONDS = (1e8, 5e9)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = 86_400
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.*")
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")
_JUST_MISSED = 60  # seconds; a time of day this shortly before a recording means its beginning
_DECIMALS = re.compile(r"[.,](\d{1,30})")


def read_utc(value: Any) -> Fraction | None:
    """The Unix time of a date, or of ISO 8601 text; None for anything else.

    >>> float(read_utc("2026-03-01T12:00:00.25+01:00")), read_utc("noon")
    (1772362800.25, None)
    """
    text = value.isoformat() if isinstance(value, date) else value
    try:
        text = text.strip().upper().removesuffix("UTC").rstrip()
        parsed = datetime.fromisoformat(text)
        whole = parsed.replace(microsecond=0, tzinfo=parsed.tzinfo or UTC) - _EPOCH
    except (AttributeError, TypeError, ValueError, OverflowError):
        return None
    # A microsecond, which is all that datetime holds, can be many samples.
    decimals = _DECIMALS.search(text)
    return round(whole.total_seconds()) + Fraction(f"0.{decimals[1] if decimals else 0}")


def as_utc(name: str, value: Any) -> Fraction:
    """The Unix time of a date that a user gave. `name` is what the error calls it."""
    time = read_utc(value)
    if time is None or not is_calendar_time(time):
        raise InputError(
            f"{name} must be a UTC time from 1973 to 2128, such as 2026-03-01T14:30:00, "
            f"not {value!r:.80}"
        )
    return time


def is_moment(value: Any) -> bool:
    """Whether a value is meant as a date or a time of day."""
    return isinstance(value, str) and bool(_DATE.match(value) or _TIME_OF_DAY.match(value))


def moment_from(name: str, text: str, first: float) -> float:
    """The Unix time of a date, or of the next such time of day from the time `first`.

    >>> utc_text(moment_from("start", "6:30", 1772362800.0))
    '2026-03-02T06:30:00Z'
    """
    if not _TIME_OF_DAY.match(text):
        return float(as_utc(name, text))
    if (of_day := read_utc(f"1970-01-01T{'0' * (text[1] == ':')}{text}")) is None:
        raise InputError(f"{name} must be a time of day such as 14:30, not {text!r:.80}")
    days = math.ceil((first - _JUST_MISSED - of_day) / _DAY)
    return float(of_day + days * _DAY)


def is_calendar_time(time: Fraction | float) -> bool:
    return CALENDAR_SECONDS[0] < time < CALENDAR_SECONDS[1]


def utc_text(time: Fraction | float) -> str:
    """ISO 8601 text: to the nanosecond, or for a float to the microsecond that it can hold.

    >>> utc_text(1772362800.1)
    '2026-03-01T11:00:00.1Z'
    """
    digits = 6 if isinstance(time, float) else 9
    seconds, part = divmod(round(Fraction(time) * 10**digits), 10**digits)
    moment = (_EPOCH + timedelta(seconds=seconds)).replace(tzinfo=None).isoformat()
    return f"{moment}.{part:0{digits}}".rstrip("0").rstrip(".") + "Z"
