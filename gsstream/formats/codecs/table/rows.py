"""Turns the lines of a text table into numbers, and accounts for each that holds none."""

import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.table.dialect import Dialect
from gsstream.formats.codecs.table.layout import Layout, is_comment
from gsstream.formats.storage.text import as_western

logger = logging.getLogger(__name__)


class Rows:
    """Parses lines into the chosen columns and then the axis."""

    def __init__(self, dialect: Dialect, layout: Layout, chosen: list[int]) -> None:
        self._dialect, self._layout = dialect, layout
        self._columns = [*chosen, layout.axis.column] if layout.axis else chosen
        self._line = layout.start
        self._count = 0
        self._fault = ""  # an error if samples follow it, else the start of a footer
        self._footer_lines = 0
        self._first_blank = self._blank_among_samples = 0
        self._has_begun, self._empty_at_start = False, 0
        self._dtype = complex if dialect.is_complex else float

    def parse(self, lines: Sequence[str]) -> np.ndarray:
        values = None if self._fault or self._first_blank else self._parse_plain(lines)
        if values is None:
            rows = (self._parse_line(self._line + n, line) for n, line in enumerate(lines, 1))
            values = np.array(list(filter(None, rows)), self._dtype).reshape(-1, len(self._columns))
        self._line += len(lines)
        self._count += len(values)
        self._has_begun = self._count > 0
        return values

    def report(self, path: Path) -> None:
        if not self._count:
            raise InputError(self._fault or "it has no samples")
        if self._fault:
            logger.warning(
                "%s: the samples end at %s; lines left out: %d",
                path,
                self._fault,
                self._footer_lines,
            )
        if self._empty_at_start:
            logger.warning(
                "%s: the samples begin after %d rows with empty cells, which are left out",
                *(path, self._empty_at_start),
            )
        if title := self._layout.doubtful_title:
            logger.warning(
                "%s: line %d, %r, is taken as a title", path, self._layout.start, title[:60]
            )
        if self._blank_among_samples and not self._layout.axis:
            logger.warning(
                "%s: blank lines among the samples, from line %d on, are skipped; "
                "any that stands for a missing sample is not marked as a gap",
                *(path, self._blank_among_samples),
            )

    def _parse_plain(self, lines: Sequence[str]) -> np.ndarray | None:
        """All the lines at once, several times faster, if they are alike and faultless."""
        separator, text = self._dialect.separator, "\n".join(lines)
        if not text.strip() or '"' in text:
            return None
        if separator:
            expected = lines[0].count(separator)
            extra = any(self._dialect.split(lines[0])[self._layout.width :])
            if extra or text.count(separator) != expected * len(lines):
                return None
        if self._dialect.decimal == ",":
            if "." in text or separator == ",":
                return None
            lines = text.replace(",", ".").split("\n")
        if self._dialect.is_complex:
            lines = re.sub(r"(?<=\d)i\b", "j", "\n".join(lines)).split("\n")
        try:
            columns = self._columns if separator else None
            values = np.loadtxt(lines, self._dtype, None, separator, usecols=columns, ndmin=2)
        except (ValueError, TypeError):
            return None
        if len(values) != len(lines) or not (separator or values.shape[1] == self._layout.width):
            return None
        values = values if separator else values[:, self._columns]
        return None if self._layout.axis and not np.isfinite(values[:, -1]).all() else values

    def _parse_line(self, number: int, line: str) -> list[complex] | None:
        if is_comment(line):
            return None
        cells = self._dialect.split(line)
        if not any(cells):
            self._first_blank = self._first_blank or number
            return None
        if self._layout.is_ragged and self._is_empty(cells):
            if any(any(cells[n : n + 1]) for n in self._columns if n in self._layout.channels):
                raise InputError(
                    f"line {number}: its channels differ in length; pick one with --channel"
                )
            return None
        if not (self._has_begun or self._fault) and self._is_empty(cells):
            self._empty_at_start += 1  # as where an oscilloscope's screen begins before its record
            return None
        try:
            values = self._values(cells)
        except InputError as error:
            self._fault = self._fault or f"line {number}: {error}"
            self._footer_lines += 1
            return None
        if self._fault:
            raise InputError(self._fault)
        self._blank_among_samples = self._blank_among_samples or self._first_blank
        self._first_blank, self._has_begun = 0, True
        return values

    def _is_empty(self, cells: list[str]) -> bool:
        """Whether a row lacks the cell of a chosen channel."""
        channels = [column for column in self._columns if column in self._layout.channels]
        return self._dialect.separator is not None and not all(
            any(cells[n : n + 1]) for n in channels
        )

    def _values(self, cells: list[str]) -> list[complex]:
        dialect, width = self._dialect, self._layout.width
        # An extra number, or between spaces a missing one, may have shifted the others.
        if len(cells) > width and dialect.number(cells[width]) is not None:
            raise InputError(f"it has more than the {width} cells of the other rows")
        if dialect.separator is None and len(cells) < width:
            raise InputError(f"it has fewer than the {width} cells of the other rows")
        values: list[complex] = []
        for column in self._columns:
            cell = cells[column] if column < len(cells) else ""
            if not cell:
                raise InputError(f"column {column + 1} is empty")
            is_complex = dialect.is_complex and column in self._layout.channels
            if (value := (dialect.complex_number if is_complex else dialect.value)(cell)) is None:
                other_mark = Dialect(None, "." if dialect.decimal == "," else ",").number(cell)
                hint = "" if other_mark is None else " with this decimal mark; see --decimal"
                raise InputError(
                    f"{as_western(cell[:40])!r} in column {column + 1} is not a number{hint}"
                )
            values.append(value)
        if self._layout.axis and not math.isfinite(values[-1].real):
            raise InputError(f"its time or index is {values[-1]}")
        return values
