"""What recorders put into the names of their files: the time, the frequency and the rate."""

import re
import time as clock
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from pathlib import Path

from gsstream.formats.storage.rotation import part_number

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_YEAR, _TWO = r"(?P<Y>(?:199|20\d)\d)", r"\d\d"
_DAY = rf"(?P<M>{_TWO})(?P=mark)(?P<D>{_TWO})"
_CLOCK = rf"(?P<h>{_TWO})[-_:.h]?(?P<m>{_TWO})"
_SECONDS = rf"[-_:.m]?(?P<s>{_TWO})(?:(?:[.,]|_(?=\d{{3}}$))(?P<f>\d{{1,9}})(?![\d.]*[kMG]?Hz))?"
_ZONE = r"(?:(?P<zone>[+-](?:0\d|1[0-4]):?(?:00|30|45))(?=$|[_.]))?"
_STAMPS = [
    re.compile(rf"(?<!\d){stamp}(?!\d)")
    for stamp in (
        rf"{_YEAR}(?P<mark>[-_.]?){_DAY}(?:[-_T .$]|_T|--| at )?{_CLOCK}{_SECONDS}{_ZONE}",
        rf"{_YEAR}(?P<mark>[-_.]?){_DAY}[-_T ]{_CLOCK}",
        # SDR++ puts the time first, and SDR Console spells the month.
        rf"(?P<h>{_TWO})-(?P<m>{_TWO})-(?P<s>{_TWO})_(?P<D>{_TWO})-(?P<M>{_TWO})-{_YEAR}",
        rf"(?P<D>{_TWO})-(?P<M>[A-Za-z]{{3}})-{_YEAR}[ _]{_CLOCK}{_SECONDS}",
        # SoundTrap after its serial number; HARP and WSJT-X.
        rf"(?<=\d\.)(?P<Y>{_TWO})(?P<mark>){_DAY}{_CLOCK}{_SECONDS}",
        rf"(?P<Y>{_TWO})(?P<mark>){_DAY}[-_](?P<h>{_TWO})(?P<m>{_TWO})(?P<s>{_TWO})",
        rf"^(?P<Y>{_TWO})(?P<mark>){_DAY}_(?P<h>{_TWO})(?P<m>{_TWO})$",
        rf"{_YEAR}(?P<mark>){_DAY}(?P<h>{_TWO})(?P<m>{_TWO})",
    )
]
_UNIX = re.compile(r"(?<![\d.])(\d{10})(?:\.(\d{1,9})|(\d{3}))?(?![\d.]|[kMG]?(?i:hz|sps))")
_EARLIEST_UNIX = 1.61e9  # 2021; a smaller number may well be the frequency of a GNSS band

_FIGURE = re.compile(r"(?<![^\W_])(\d{1,12}(?:\.\d{1,9})?)([kmg]?)(hz|sps|)(?![^\W_])", re.I)
_PREFIXES = {"": "", "k": "e3", "m": "e6", "g": "e9"}
_HIGHEST_RATE = 70e6  # of common radios; a lone figure in hertz below it may be a rate


def time_in_name(path: Path) -> Fraction | None:
    """The Unix time in a file's name, which is UTC unless it has a zone.

    >>> float(time_in_name(Path("site_2026-03-01T12-00-00.5Z.wav")))
    1772366400.5
    """
    if part_number(path):  # The name of a rotated output tells when its first part began.
        return None
    stem = path.stem if part_number(path) is None else path.stem.rpartition("-")[0]
    for found in (found for stamp in _STAMPS for found in stamp.finditer(stem)):
        with suppress(ValueError):
            return _unix_time(found.groupdict())
    for found in _UNIX.finditer(stem):
        if _EARLIEST_UNIX < int(found[1]) < clock.time() + 86_400:
            return Fraction(f"{found[1]}.{found[2] or found[3] or 0}")
    return None


def _unix_time(said: dict[str, str]) -> Fraction:
    year = int(said["Y"]) + (2000 if len(said["Y"]) == 2 else 0)
    month = int(said["M"]) if said["M"].isdigit() else _MONTHS.index(said["M"].lower()) + 1
    day, hour, minute, second = (int(said.get(key) or 0) for key in "Dhms")
    moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    if len(said["Y"]) == 2 and moment.timestamp() > clock.time() + 86_400:
        raise ValueError("two numbers of six digits that are no date")
    if zone := said.get("zone"):
        moment -= timedelta(hours=int(zone[:3]), minutes=int(zone[0] + zone[-2:]))
    return int(moment.timestamp()) + Fraction(f"0.{said.get('f') or 0}")


def tuning_in_name(path: Path) -> tuple[float | None, float | None]:
    """The centre frequency and the rate, as rtl_433 reads them: 868.3M or 868.3MHz, 250k or 1Msps.

    Either may also be a count of samples or a bandwidth, unless the other one is there too.

    >>> tuning_in_name(Path("g001_868.3M_1024k.cu8")), tuning_in_name(Path("noise_100k.cf32"))
    ((868300000.0, 1024000.0), (None, None))
    """
    frequencies, rates, is_sure = [], [], False
    for figure, prefix, unit in _FIGURE.findall(path.stem):
        value, unit = float(figure + _PREFIXES[prefix.lower()]), unit.lower()
        if unit == "sps" or (not unit and prefix == "k"):
            rates.append(value)
        elif unit or prefix == "M":
            frequencies.append(value)
        is_sure |= unit == "sps" or (unit == "hz" and value > _HIGHEST_RATE)
    if not is_sure and not (frequencies and rates):
        return None, None
    return max(frequencies, default=None), rates[-1] if rates else None
