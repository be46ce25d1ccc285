"""Where the samples of a text table begin, and what its columns and titles mean."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.table.dialect import Dialect
from gsstream.formats.codecs.table.titles import (
    LONGEST_TITLE,
    is_setting,
    scale_of,
    time_units,
    titled_rate,
)
from gsstream.formats.recording.timeline import (
    MIN_REGULAR_SHARE,
    is_ramp,
    is_sawtooth,
    unit_of_unix_time,
)
from gsstream.formats.storage.text import as_western

_TIME = re.compile(
    r"(t|x-axis|x[_ ]value|s|secs?|seconds?|ms|[uµμ]s|ns|zeit|temps|tiempo|tempo|tijd"
    r"|время|时间|時間|(unix|posix|epoch)(time(stamp)?)?|millis|micros"
    r"|((date|elapsed|relative|absolute|system|utc|gps|sample)[ _]?)?time[ _]?(stamp)?s?)"
    r"(?![^\W\d_])"
)
_INDEX = re.compile(r"(index|idx|sequence|n|no|nr|#|row|samples?|points?|unnamed)(?![^\W\d_])")
_SIGNAL = re.compile(
    r"(ch(an|annel)?|re|real|volt|volts|voltage|ampl|amplitude|value|signal)(?![a-z])"
)
_UNIT = re.compile(r"[(\[].*[)\]]|[mµμuk]?(V|A|Pa)|(?i:volts?|amp(ere)?s?|counts?)")
_FRACTION = re.compile(r"\d[.,]\d")
_PLACEHOLDER = re.compile(r"#[A-Z/0]+[!?]?|#{2,}|n/?a|null|none|\?", re.IGNORECASE)
_SETTINGS_BESIDE = 20  # Some oscilloscopes put their settings beside this many first rows.
_MOST_SETTINGS = 40  # rows of them that may be taken for samples


@dataclass(frozen=True)
class Axis:
    """A column of times or of sample numbers."""

    column: int
    seconds: float | None  # in one of its units, if it is time and the unit is known
    is_clock: bool = False
    doubt: str = ""


@dataclass(frozen=True)
class Layout:
    start: int  # the first line of samples, from 0
    width: int  # cells up to the last numeric one
    channels: dict[int, str]  # column to name
    axis: Axis | None
    titled_rate: float | None = None
    units: dict[int, tuple[str, float]] = field(default_factory=dict)  # as ('V', 1e-3) for mV
    doubtful_title: str = ""  # the last title, if it may be a damaged row of samples
    titles: list[list[str]] = field(default_factory=list)
    own_axes: dict[int, int] = field(default_factory=dict)  # a channel's own column of times
    is_ragged: bool = False  # whether channels differ in length, so that a row may lack some


@np.errstate(all="ignore")
def detect_layout(lines: Sequence[str], dialect: Dialect) -> Layout:
    rows = [[] if is_comment(line) else dialect.split(line) for line in lines]
    numeric = [
        tuple(n for n, cell in enumerate(row) if dialect.value(cell) is not None) for row in rows
    ]
    filled = [columns for columns in numeric if columns]
    if not filled:
        raise InputError("it has no numbers in its first lines; see --decimal and --encoding")
    columns = Counter(filled[len(filled) // 2 :]).most_common(1)[0][0]
    settings = _end_of_settings(rows, numeric, columns)
    start = settings + _first_sample_row(rows[settings:], numeric[settings:], columns)
    titles = [
        [as_western(cell[:LONGEST_TITLE]) for cell in dialect.split(line.lstrip("#% "))]
        for line in lines[:start]
    ]
    headings = _headings([row for row in titles if any(row)], rows[start], columns, dialect)
    # A named column that ends early is still a channel.
    columns = tuple(sorted({*columns, *(n for n in numeric[start] if headings.get(n))}))
    body = [row for row, found in zip(rows[start:], numeric[start:], strict=True) if found]
    values = {n: _column(body, n, dialect) for n in columns}
    number = dialect.complex_number if dialect.is_complex else dialect.number
    clocks = [n for n in columns if n in numeric[start] and number(rows[start][n]) is None]
    axes = _find_axes(values, headings, clocks)
    repeats = [
        n for n in columns for axis in axes if np.array_equal(values[n], values[axis.column])
    ]
    channels = {
        n: next(iter(headings.get(n, [])), "") for n in columns if n not in repeats + clocks
    }
    if not channels or (len(columns) == 1 and _is_lone_axis(columns[0], values, headings, body[0])):
        raise InputError(
            f"line {start + 1} has a time or index but no number for a sample: "
            f"{as_western(lines[start][:60])!r}"
        )
    axis = min(axes, key=lambda axis: axis.seconds is None, default=None)
    rate = titled_rate(titles + rows[start : start + _SETTINGS_BESIDE], dialect)
    last = rows[start - 1] if start else []
    doubtful = len(last) == len(rows[start]) and not rate and any(map(_FRACTION.search, last))
    title = as_western(lines[start - 1]) if doubtful else ""
    units = {n: unit for n in channels if (unit := scale_of(headings.get(n, [])))}
    channels = _distinguish(channels, titles)
    return Layout(start, columns[-1] + 1, channels, axis, rate, units, title, titles)


def is_comment(line: str) -> bool:
    return line.startswith(("#", "%", "//")) and not _PLACEHOLDER.match(line)


def _end_of_settings(
    rows: list[list[str]], numeric: list[tuple[int, ...]], columns: tuple[int, ...]
) -> int:
    """The row after the last that has numbers where samples have them, but holds settings."""
    full = [n for n, found in enumerate(numeric) if set(columns) <= set(found)]
    labels = [rows[n][columns[0] - 1] if columns[0] else "" for n in full]
    one_label = len(set(labels[len(full) // 2 :])) == 1  # or none, before each row of samples
    end = 0
    for n, label in zip(full[: min(_MOST_SETTINGS, len(full) // 2)], labels, strict=False):
        # A label of its own, just before the number.
        is_named = label and columns[0] - 1 not in numeric[n] and labels.count(label) == 1
        # Under a heading of several columns, it is a note on the first samples.
        heading = next(filter(any, reversed(rows[:n])), [])
        is_note = len(columns) > 1 and all(
            any(heading[c : c + 1]) and heading[c][0].isalpha() for c in (columns[0] - 1, *columns)
        )
        beside = is_named and ((one_label and not is_note) or is_setting(label))
        # Names of settings, and one row of their values.
        above = rows[n - 1] if n and not numeric[n - 1] else []
        names = [column < len(above) and is_setting(above[column]) for column in columns]
        beneath = all(names) or (any(names) and any(rows[n + 1]) and not numeric[n + 1])
        if not (beside or beneath):
            break
        end = n + 1
    return end


def _first_sample_row(
    rows: list[list[str]], numeric: list[tuple[int, ...]], columns: tuple[int, ...]
) -> int:
    """The first row of samples, even a damaged one, which must not be skipped as a title."""
    start, *later = (n for n, found in enumerate(numeric) if set(columns) <= set(found))
    below = rows[start + 1][columns[-1] :] if later else []
    if below and _UNIT.fullmatch(below[0]):  # the channels are named by numbers
        start = later[0]
    labels = [str(number) for number in range(len(columns) - 1)]  # as pandas heads a table
    while start and len(row := rows[start - 1]) > columns[-1]:
        cells = [row[column] for column in columns]
        no_text = all(
            column in numeric[start - 1] or not row[column] or _PLACEHOLDER.fullmatch(row[column])
            for column in columns
        )
        damaged = columns[0] in numeric[start - 1] or (no_text and any(cells))
        if not damaged or cells == ["", *labels]:
            break
        start -= 1
    return start


def _headings(
    titles: list[list[str]], first: list[str], columns: tuple[int, ...], dialect: Dialect
) -> dict[int, list[str]]:
    """For each column, its name and then its unit, from the last rows of titles that span it."""
    spanning: list[list[str]] = []
    for row in reversed(titles[-2:]):
        if dialect.separator is None:
            row = re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(row))
            row = row if len(row) == len(first) else []
        is_unit_row = not spanning or _UNIT.fullmatch(spanning[0][columns[-1]])
        if len(row) <= columns[-1] or not row[columns[-1]] or not is_unit_row:
            break
        spanning.insert(0, row)
    width = min(map(len, spanning), default=0)
    return {n: [row[n] for row in spanning if row[n]] for n in range(width)}


def _distinguish(channels: dict[int, str], titles: list[list[str]]) -> dict[int, str]:
    """Where the channels share a heading, their names from a title row above it."""
    if len(channels) > 1 and len(set(channels.values())) == 1:
        for row in titles:
            names = {n: row[n] for n in channels if n < len(row) and row[n][:1].isalpha()}
            if len(set(names.values())) == len(channels):
                return names
    return channels


def _column(rows: list[list[str]], column: int, dialect: Dialect) -> np.ndarray:
    values = (dialect.value(row[column]) for row in rows if column < len(row))
    return np.array([value for value in values if value is not None and np.isfinite(value)])


def _find_axes(
    values: dict[int, np.ndarray], headings: dict[int, list[str]], clocks: list[int]
) -> list[Axis]:
    axes: list[Axis] = []
    for position, (column, times) in enumerate(values.items()):
        if len(axes) == min(2, len(values) - 1):
            break
        names = [name.casefold() for name in headings.get(column, [])]
        steps = np.diff(times)
        restarts = is_sawtooth(times)
        rises = (
            restarts
            or not len(steps)
            or (np.mean(steps >= 0) >= MIN_REGULAR_SHARE and times.max() > times.min())
        )
        counts = len(steps) > 0 and np.median(steps) == 1
        leads = position == len(axes) and not any(axis.seconds for axis in axes)
        if column in clocks:
            axes.append(Axis(column, 1, is_clock=True))
        elif rises and any(map(_TIME.match, names)) and not any(map(_is_index, names)):
            axes.append(_time_axis(column, names, times))
        elif leads and rises and (any(map(_INDEX.match, names)) and counts):
            axes.append(Axis(column, None))
        elif leads and (restarts or is_ramp(steps)) and not any(map(_SIGNAL.match, names)):
            axes.append(_time_axis(column, names, times))
    return axes


def _is_index(name: str) -> bool:
    return bool(_INDEX.match(name) and not _TIME.match(name))


def _is_lone_axis(
    column: int, values: dict[int, np.ndarray], headings: dict[int, list[str]], first: list[str]
) -> bool:
    """Whether the only numeric column is the axis of samples that are not numbers."""
    names = [name.casefold() for name in headings.get(column, [])]
    named = any(_TIME.match(name) or name == "index" for name in names)
    return (named or any(first[column + 1 :])) and is_ramp(np.diff(values[column]))


def _time_axis(column: int, names: list[str], times: np.ndarray) -> Axis:
    """A column that rises: of times in a unit that is stated or that a date shows, or an index."""
    if units := time_units(names):
        return Axis(column, units[-1])
    if len(times) and (seconds := unit_of_unix_time(times[0])):
        return Axis(column, seconds)
    named, whole = any(map(_TIME.match, names)), np.array_equal(times, np.round(times))
    if (named or not whole) and (unit := re.search(r"[(\[].+[)\]]", " ".join(names))):
        return Axis(column, None, doubt=f"the unit {unit[0][:40]!r} is unknown, and so is the rate")
    if (whole and not named) or (len(times) > 1 and np.median(np.diff(times)) == 1):
        return Axis(column, None)
    doubt = "" if named and not whole else f"column {column + 1} is taken as time in seconds"
    return Axis(column, 1, doubt=doubt)
