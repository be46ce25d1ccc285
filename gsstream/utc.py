"""Calendar times, as exact Unix seconds and as ISO 8601 text. A time without a zone is UTC."""

import re
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import Any

from gsstream.errors import InputError

# Unix times from 1973 to 2128. A smaller one counts from when a device was switched on.
CALENDAR_SECONDS = (1e8, 5e9)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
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
