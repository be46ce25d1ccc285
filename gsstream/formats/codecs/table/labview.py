"""LabVIEW's measurement files (.lvm): a header, then segments of a header and a table."""

import itertools
import logging
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from fractions import Fraction

from gsstream.errors import InputError
from gsstream.formats.codecs.table.dialect import Dialect
from gsstream.formats.codecs.table.layout import Axis, Layout
from gsstream.formats.codecs.table.reader import parse_rows, text_blocks
from gsstream.formats.codecs.table.titles import scale_of
from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.source import InputFile, as_text
from gsstream.formats.recording.timeline import is_plausible, rate_of_interval
from gsstream.formats.recording.timing import Stretch, timed_segments
from gsstream.formats.storage.text import as_western

logger = logging.getLogger(__name__)

_HEADING = "X_Value"
_START_SPECIAL, _END_SPECIAL = "***Start_Special***", "***End_Special***"
_SEPARATOR = re.compile(r"Separator(\W)(?:Tab|Comma)\b")
_KEY = re.compile(r"\*\*\*|(?!NaN|Inf)[A-Z]\w+")
_CLOCK_SLACK = 1e-3  # seconds by which the times of segments may be off
_SAME_RATE = 0.02  # Delta_X is rounded to six decimals, which moves a rate by up to half a percent.


def is_labview(head: bytes) -> bool:
    text = as_text(head)
    return text.startswith("LabVIEW Measurement") and "\n***End_of_Header***" in text


@dataclass
class _Segment:
    row: int  # its first, among the rows of samples
    keys: dict[str, list[str]] = field(default_factory=dict)  # each with a cell for every column

    def cell(self, key: str, column: int) -> str:
        return "".join(self.keys.get(key, [])[column : column + 1])


class _Headers:
    """Takes the headers out of the lines, and keeps what they say."""

    def __init__(self, separator: str) -> None:
        self._separator = separator
        self.segments = [_Segment(0)]  # The file's own header counts with the first.
        self._rows = 0
        self._special = False

    def remove(self, blocks: Iterable[list[str]]) -> Iterator[list[str]]:
        """The blocks with each other line made a comment, so that all keep their numbers."""
        for block in blocks:
            yield [line if self._is_row(line) else "#" for line in block]

    def _is_row(self, line: str) -> bool:
        if not (self._special or _KEY.match(line)):
            self._rows += (filled := bool(line.strip(" \t,;\x1a")))
            return filled
        self._special = line.startswith(_START_SPECIAL) or (
            self._special and not line.startswith(_END_SPECIAL)
        )
        if not self._special and not line.startswith("***"):
            if self._rows > self.segments[-1].row:
                self.segments.append(_Segment(self._rows))
            cells = [cell.strip() for cell in as_western(line).split(self._separator)]
            self.segments[-1].keys[cells[0]] = cells
        return False


def read_labview(source: InputFile) -> Samples:
    blocks = text_blocks(source)
    head = next(blocks)
    separator = found[1] if (found := _SEPARATOR.search("\n".join(head[:100]))) else "\t"
    headers = _Headers(separator)
    blocks = headers.remove(itertools.chain([head], blocks))
    head, first = next(blocks), headers.segments[0]
    start = next((number for number, line in enumerate(head) if line != "#"), None)
    if start is None or _HEADING not in first.keys:
        raise InputError(f"it has no samples under a row that begins with {_HEADING}")
    # Old versions do not state the decimal mark, and some use another in their header.
    decimal = "," if separator != "," and re.search(r"\d,\d", head[start]) else "."
    stated = first.cell("Decimal_Separator", 1)
    dialect = Dialect(separator, source.options.decimal or (stated if stated == "," else decimal))
    layout = _layout(first, start, dialect.split(head[start]))
    table = parse_rows(source, dialect, layout, itertools.chain([head[start:]], blocks))
    samples, column = table.samples, table.columns[0]
    if first.cell("X_Dimension", column) not in ("", "Time"):
        logger.warning("%s: its x values are not times, so it gives no rate", source.path)
        return samples
    step = _number(first.cell("Delta_X", column))
    # LabVIEW writes a step of 1 for numbers that came without one.
    stated_rate = rate_of_interval(step) if step and step != 1 and is_plausible(step) else None
    origins = [_number(segment.cell("X0", column)) for segment in headers.segments]
    counts_on = len(set(origins)) > 1
    if table.timeline and (counts_on or len(origins) == 1):
        samples.rate, samples.segments = table.timeline.finish(source.path)
        if stated_rate and abs((samples.rate or 0) / stated_rate - 1) > _SAME_RATE:
            samples.rate = stated_rate
        return samples
    times = origins if counts_on else [_clock(segment, column) for segment in headers.segments]
    known = len(set(times)) > 1
    starts = [segment.row for segment in headers.segments]
    if layout.is_ragged:
        counts = (
            int(_number(segment.cell("Samples", column)) or 0) for segment in headers.segments
        )
        starts = [0, *itertools.accumulate(counts)]
    stretches = (
        Stretch(start, Fraction(time) if known and time is not None else None)
        for start, time in zip(starts, times, strict=False)
        if start < samples.length
    )
    rounded = "E" not in first.cell("Delta_X", column).upper()
    samples.rate = stated_rate
    samples.segments = timed_segments(
        source.path,
        stated_rate,
        stretches,
        slack=0 if counts_on else _CLOCK_SLACK,
        drift=5e-7 * (stated_rate or 0) if rounded else 5e-7,  # half the last of Delta_X's digits
    )
    return samples


def _layout(first: _Segment, start: int, row: list[str]) -> Layout:
    """The columns that the heading names, but for channels that have no samples."""
    heading = first.keys[_HEADING]
    named = {n: name for n, name in enumerate(heading) if name not in (_HEADING, "Comment")}
    channels = {n: name for n, name in named.items() if any(row[n : n + 1])}
    units = {n: unit for n in channels if (unit := scale_of([first.cell("Y_Unit_Label", n)]))}
    own_axes = {n: n - 1 for n in channels if heading[n - 1] == _HEADING}
    is_ragged = len({first.cell("Samples", n) for n in channels}) > 1
    axis = Axis(0, 1) if row[0] else None
    return Layout(
        start, len(heading), channels, axis, units=units, own_axes=own_axes, is_ragged=is_ragged
    )


def _number(cell: str) -> float | None:
    number = Dialect(None, "," if "," in cell else ".").number(cell)
    return number if number is not None and math.isfinite(number) else None


def _clock(segment: _Segment, column: int) -> Fraction | None:
    """When a segment began, in seconds."""
    whole, _, fraction = segment.cell("Time", column).replace(",", ".").partition(".")
    with suppress(ValueError):
        moment = datetime.strptime(f"{segment.cell('Date', column)} {whole}", "%Y/%m/%d %H:%M:%S")
        return int(moment.replace(tzinfo=UTC).timestamp()) + Fraction(f"0.{fraction[:12]}0")
    return None
