"""CSV, TSV and other text tables, as oscilloscopes and spreadsheets save them.

The text is parsed once, into a temporary file of doubles. So a fault anywhere in it is found
before the first sample is used, and the length and rate are known, in bounded memory.
"""

import itertools
import logging
import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.table.dialect import Dialect, detect_dialect
from gsstream.formats.codecs.table.layout import Layout, detect_layout, is_comment
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import read_raw
from gsstream.formats.recording.channels import MAX_STORED_CHANNELS, choose_channels
from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.timeline import Timeline
from gsstream.formats.storage.text import as_western, open_text
from gsstream.streams import ReadOptions

logger = logging.getLogger(__name__)

MAX_LINE = 1 << 22  # characters; it bounds the memory taken by a file without line ends
_HEAD_LINES = 2000  # for detecting the layout: far more than any instrument's titles take
_BLOCK_CHARACTERS = 1 << 20  # parsed at a time
_SPOOL_IN_MEMORY = 1 << 24  # bytes of parsed samples, beyond which they go to a temporary file
_MIN_ROW_VECTOR = 8  # cells; a lone row with fewer is one sample of several channels
_STRAY_ZEROS = 16  # NUL characters let pass; many mean a binary file or the wrong encoding


def read_table(path: Path, file: IO[bytes], resources: ExitStack, options: ReadOptions) -> Samples:
    blocks = _blocks(resources.enter_context(open_text(file, options.encoding)))
    head = next(blocks, [])
    dialect = detect_dialect(head[:_HEAD_LINES], options.decimal)
    head = _as_column(head, dialect)
    layout = detect_layout(head[:_HEAD_LINES], dialect)
    columns = list(layout.channels)
    selection = choose_channels(path, list(layout.channels.values()), options)
    chosen = [columns[n] for n in selection.stored]
    rows, axis = _Rows(dialect, layout, chosen), layout.axis
    timeline = Timeline(axis.seconds, is_clock=axis.is_clock) if axis else None
    spool = resources.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY))  # noqa: SIM115
    with np.errstate(all="ignore"):
        for block in itertools.chain([head[layout.start :]], blocks):
            values = rows.parse(block)
            spool.write(values[:, : len(chosen)].astype("<f8").tobytes())
            if timeline:
                timeline.add(values[:, -1])
        rows.report(path)
        stored = ReadOptions(iq=selection.iq, channels=selection.channels)
        samples = read_raw(path, spool, Datatype.parse("rf64"), stored)
        if timeline:
            samples.rate, samples.segments = timeline.finish(path)
    if axis and axis.doubt and not (options.rate or layout.titled_rate):
        logger.warning("%s: %s; --rate settles it", path, axis.doubt)
    if not samples.rate or (axis and axis.doubt):
        samples.rate = layout.titled_rate or samples.rate
    samples.format = None
    return samples


def _blocks(text: IO[str]) -> Iterator[list[str]]:
    try:
        while block := text.read(_BLOCK_CHARACTERS):
            rest = text.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                raise InputError(f"it has a line of over {MAX_LINE} characters")
            block = (block + rest).rstrip("\0")
            if block.count("\0") > max(_STRAY_ZEROS, len(block) // 10):
                raise UnicodeError
            yield block.removesuffix("\n").split("\n")
    except UnicodeError:
        raise InputError("it does not read as text; name its encoding with --encoding") from None


def _as_column(lines: list[str], dialect: Dialect) -> list[str]:
    """The lines, or one cell a line where all the samples stand in one row."""
    filled = list(itertools.islice(filter(str.strip, lines), 2))
    if len(filled) == 1 and len(cells := dialect.split(filled[0])) >= _MIN_ROW_VECTOR:
        return [f'"{cell}"' for cell in cells]
    if dialect.separator and any(
        line.count(dialect.separator) > MAX_STORED_CHANNELS for line in lines
    ):
        raise InputError(
            f"it has over {MAX_STORED_CHANNELS} columns; put the samples down a column"
        )
    return lines


class _Rows:
    """Parses lines into the chosen columns and then the axis, and accounts for every other line."""

    def __init__(self, dialect: Dialect, layout: Layout, chosen: list[int]) -> None:
        self._dialect, self._layout = dialect, layout
        self._columns = [*chosen, layout.axis.column] if layout.axis else chosen
        self._line = layout.start
        self._count = 0
        self._fault = ""  # an error if samples follow it, else the start of a footer
        self._footer_lines = 0
        self._first_blank = self._blank_among_samples = 0

    def parse(self, lines: Sequence[str]) -> np.ndarray:
        values = None if self._fault or self._first_blank else self._parse_plain(lines)
        if values is None:
            rows = (self._parse_line(self._line + n, line) for n, line in enumerate(lines, 1))
            values = np.array(list(filter(None, rows))).reshape(-1, len(self._columns))
        self._line += len(lines)
        self._count += len(values)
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
        try:
            columns = self._columns if separator else None
            values = np.loadtxt(lines, delimiter=separator, comments=None, usecols=columns, ndmin=2)
        except (ValueError, TypeError):
            return None
        if len(values) != len(lines) or not (separator or values.shape[1] == self._layout.width):
            return None
        values = values if separator else values[:, self._columns]
        return None if self._layout.axis and not np.isfinite(values[:, -1]).all() else values

    def _parse_line(self, number: int, line: str) -> list[float] | None:
        if is_comment(line):
            return None
        cells = self._dialect.split(line)
        if not any(cells):
            self._first_blank = self._first_blank or number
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
        self._first_blank = 0
        return values

    def _values(self, cells: list[str]) -> list[float]:
        dialect, width = self._dialect, self._layout.width
        # An extra number, or between spaces a missing one, may have shifted the others.
        if len(cells) > width and dialect.number(cells[width]) is not None:
            raise InputError(f"it has more than the {width} cells of the other rows")
        if dialect.separator is None and len(cells) < width:
            raise InputError(f"it has fewer than the {width} cells of the other rows")
        values = []
        for column in self._columns:
            cell = cells[column] if column < len(cells) else ""
            if not cell:
                raise InputError(f"column {column + 1} is empty")
            if (value := dialect.value(cell)) is None:
                other_mark = Dialect(None, "." if dialect.decimal == "," else ",").number(cell)
                hint = "" if other_mark is None else " with this decimal mark; see --decimal"
                raise InputError(
                    f"{as_western(cell[:40])!r} in column {column + 1} is not a number{hint}"
                )
            values.append(value)
        if self._layout.axis and not math.isfinite(values[-1]):
            raise InputError(f"its time or index is {values[-1]}")
        return values
