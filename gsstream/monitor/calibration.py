"""Levels in real units: what 0 dBFS stands for at a receiver's input."""

import re
from dataclasses import dataclass
from typing import Any, Self

from gsstream.errors import InputError

_LEVEL_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))\s*(dB.{0,38})", re.IGNORECASE)
_LARGEST_DB = 400  # No physical level is this far from its reference.
_POWER_UNITS = ("dBFS", "dBm", "dBW")


@dataclass(frozen=True)
class Calibration:
    """A mean square of 1, which is 0 dBFS, stands for `level` in `unit`.

    >>> Calibration.parse("172 dB re 1 uPa").text(-60.04)
    '112.0 dB re 1 uPa'
    """

    level: float = 0.0
    unit: str = "dBFS"

    @classmethod
    def parse(cls, value: Any, name: str = "calibration") -> Self:
        """From text such as "-23 dBm". None means dBFS."""
        if value is None:
            return cls()
        text = " ".join(value.replace("−", "-").split()) if isinstance(value, str) else ""
        match = _LEVEL_AND_UNIT.fullmatch(text)
        if not match or abs(float(match[1])) > _LARGEST_DB or not text.isprintable():
            raise InputError(
                f"{name} must be the level of 0 dBFS and its unit in decibels, such as "
                f"'-23 dBm' or '172 dB re 1 uPa', not {value!r:.80}"
            )
        usual = {unit.lower(): unit for unit in _POWER_UNITS}
        return cls(float(match[1]), usual.get(match[2].lower(), "dB" + match[2][2:]))

    def __str__(self) -> str:
        return f"{self.level:g} {self.unit}"

    @property
    def density_unit(self) -> str:
        """Only a unit of power can be divided by hertz."""
        return f"{self.unit}/Hz" if self.unit in _POWER_UNITS else f"{self.unit} in 1 Hz"

    def convert(self, dbfs: float | None) -> float | None:
        return None if dbfs is None else round(dbfs + self.level, 2)

    def text(self, dbfs: float | None) -> str:
        return f"{'?' if dbfs is None else format(dbfs + self.level, '.1f')} {self.unit}"
