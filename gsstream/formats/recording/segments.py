"""A run of samples without a break, and what its file says about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

from gsstream.utc import is_calendar_time, read_utc, utc_text

FREQUENCY, DATETIME = "core:frequency", "core:datetime"


def frequency_in(fields: Mapping[str, Any]) -> float | None:
    """The centre frequency in hertz, if it is stated."""
    frequency: Any = fields.get(FREQUENCY)
    return frequency if type(frequency) in (int, float) and abs(frequency) < 1e30 else None


@dataclass(frozen=True)
class Segment:
    """Samples without a break, from stored sample `start`, which has `index` in the stream."""

    start: int = 0
    index: int = 0
    lost: int = 0
    restart: bool = False
    origin: Mapping[str, Any] = field(default_factory=dict)
    fields: Mapping[str, Any] = field(default_factory=dict)  # those of a SigMF capture

    @property
    def frequency(self) -> float | None:
        return frequency_in(self.fields)

    @cached_property
    def time(self) -> Fraction | None:
        """The Unix time of its first sample, if it is stated."""
        time = read_utc(self.fields.get(DATETIME))
        return time if time is not None and is_calendar_time(time) else None

    def at_time(self, time: Fraction) -> "Segment":
        """The same with this time, or with none if it is past the calendar."""
        fields = {key: value for key, value in self.fields.items() if key != DATETIME}
        stamp = {DATETIME: utc_text(time)} if is_calendar_time(time) else {}
        return replace(self, fields=fields | stamp)
