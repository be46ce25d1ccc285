"""CSV, TSV and other text tables, as oscilloscopes and spreadsheets save them.

The text is parsed once, into a temporary file of doubles. So a fault anywhere in it is found
before the first sample is used, and the length and rate are known, in bounded memory.
"""

import itertools
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.table.alternating import AlternatingIq, alternates_iq
from gsstream.formats.codecs.table.bare_settings import without_bare_settings
from gsstream.formats.codecs.table.dialect import Dialect, detect_dialect
from gsstream.formats.codecs.table.layout import Layout, detect_layout
from gsstream.formats.codecs.table.rows import Rows
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import Extents, bare_frames
from gsstream.formats.recording.channels import MAX_STORED_CHANNELS, choose_channels
from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.source import InputFile, as_text
from gsstream.formats.recording.timeline import Timeline
from gsstream.formats.storage.text import open_text
from gsstream.streams import ReadOptions

logger = logging.getLogger(__name__)

MAX_LINE = 1 << 22  # characters; it bounds the memory taken by a file without line ends
_HEAD_LINES = 2000  # for detecting the layout: far more than any instrument's titles take
_BLOCK_CHARACTERS = 1 << 20  # parsed at a time
_MIN_ROW_VECTOR = 8  # cells; a lone row with fewer is one sample of several channels
_STRAY_ZEROS = 16  # NUL characters let pass; many mean a binary file or the wrong encoding
_CONTROL = re.compile(r"[\0-\x08\x0b\x0e-\x19\x1b-\x1f\x7f]")
_NUMERIC_LINE = re.compile(r"(?m)(?:^|[\s,;|\"(])[-+−]?[.,]?\d[^\n]*\n")
_MOST_LINES_IN_CELL = 100  # of a quoted note
_CLOSES_CELL = re.compile(r'(?:[^"]|"")*+"\s*(?:[,;|\t]|$)')
_FEWEST_LINES = 3  # with numbers, for a file to be known as a table by its content alone
_OVER_RANGE = 9.9e37  # Instruments write this for infinity, as SCPI tells them to.


def is_table(head: bytes) -> bool:
    """Whether these first bytes are lines of text with numbers in them."""
    text = as_text(head)
    if _CONTROL.search(text) or 3 * len(text.encode("ascii", "ignore")) < 2 * len(text):
        return False
    return len(_NUMERIC_LINE.findall(text[: text.rfind("\n") + 1])) >= _FEWEST_LINES


def read_table(source: InputFile) -> Samples:
    path, options, blocks = source.path, source.options, text_blocks(source)
    head = next(blocks, [])
    dialect = detect_dialect(head[:_HEAD_LINES], options.decimal)
    head = _as_column(head, dialect)
    layout = detect_layout(head[:_HEAD_LINES], dialect)
    is_iq = alternates_iq(layout) and not dialect.is_complex
    source = replace(source, options=replace(options, iq=False)) if is_iq else source
    table = parse_rows(source, dialect, layout, itertools.chain([head[layout.start :]], blocks))
    samples, axis = table.samples, layout.axis
    if table.timeline:
        samples.rate, samples.segments = table.timeline.finish(path)
    else:
        samples = without_bare_settings(path, samples, is_lone_column=layout.width == 1)
    if axis and axis.doubt and not (options.rate or layout.titled_rate):
        logger.warning("%s: %s; --rate settles it", path, axis.doubt)
    if not samples.rate or (axis and axis.doubt):
        samples.rate = layout.titled_rate or samples.rate
    return AlternatingIq(path, samples, layout) if is_iq else samples


@dataclass(frozen=True)
class Table:
    samples: Samples
    columns: Sequence[int]  # that they were read from
    timeline: Timeline | None  # of its axis, not yet finished


def parse_rows(
    source: InputFile, dialect: Dialect, layout: Layout, blocks: Iterable[list[str]]
) -> Table:
    """Read the chosen channels from the lines, which begin at the first row of samples."""
    path, names = source.path, list(layout.channels.values())
    selection = choose_channels(path, names, source.options, is_complex=dialect.is_complex)
    chosen = [list(layout.channels)[number] for number in selection.stored]
    if layout.axis and chosen[0] in layout.own_axes:
        layout = replace(layout, axis=replace(layout.axis, column=layout.own_axes[chosen[0]]))
    rows, axis, gains = Rows(dialect, layout, chosen), layout.axis, _gains(layout, chosen)
    timeline = Timeline(axis.seconds, is_clock=axis.is_clock) if axis else None
    spool, over_range = source.spool(), 0
    with np.errstate(all="ignore"):
        for block in blocks:
            values = rows.parse(block)
            signals = values[:, : len(chosen)]
            signals[np.abs(signals) == _OVER_RANGE] *= np.inf
            over_range += int(np.isinf(signals).sum())
            spool.write((signals if gains is None else signals * gains).tobytes())
            if timeline:
                timeline.add(values[:, -1].real)
    rows.report(path)
    if over_range:
        logger.warning("%s: %d values are over range, and are read as infinite", path, over_range)
    extents = Extents(spool)
    extents.add(0, spool.tell())
    datatype = Datatype.parse("cf64" if dialect.is_complex else "rf64")
    stored = ReadOptions(iq=selection.iq, channels=selection.channels)
    samples = bare_frames(path, extents, datatype, stored)
    samples.format = None
    return Table(samples, chosen, timeline)


def _gains(layout: Layout, chosen: list[int]) -> np.ndarray | None:
    """What brings columns to their base unit, if they state it with different prefixes."""
    units = [layout.units.get(column, ("", 1)) for column in chosen]
    mixed = {base for base, gain in units if any(b == base and g != gain for b, g in units)}
    return np.array([gain if base in mixed else 1 for base, gain in units]) if mixed else None


def text_blocks(source: InputFile) -> Iterator[list[str]]:
    """The lines of a file, many at a time."""
    text = source.resources.enter_context(open_text(source.file, source.options.encoding))
    try:
        while block := text.read(_BLOCK_CHARACTERS):
            rest = text.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                raise InputError(f"it has a line of over {MAX_LINE} characters")
            block += rest
            if block.count('"') % 2:  # It may end within a quoted cell.
                block += _lines_to_quote(text)
            block = block.rstrip("\0")
            if block.count("\0") > max(_STRAY_ZEROS, len(block) // 10):
                raise UnicodeError
            lines = block.removesuffix("\n").split("\n")
            yield _with_cells_joined(lines) if '"' in block else lines
    except UnicodeError:
        raise InputError("it does not read as text; name its encoding with --encoding") from None


def _lines_to_quote(text: IO[str]) -> str:
    lines: list[str] = []
    while len(lines) < _MOST_LINES_IN_CELL and (line := text.readline(MAX_LINE)):
        lines.append(line)
        if line.count('"') % 2:
            break
    return "".join(lines)


def _with_cells_joined(lines: list[str]) -> list[str]:
    """Each row on one line, though a quoted cell has line breaks. Comments keep the numbering."""
    odd = [number for number, line in enumerate(lines) if line.count('"') % 2]
    for first, last in itertools.pairwise(odd):
        if (
            last - first <= _MOST_LINES_IN_CELL
            and _opens_cell(lines[first])
            and _CLOSES_CELL.match(lines[last])
        ):
            joined = " ".join(lines[first : last + 1])
            lines[first : last + 1] = ["#"] * (last - first) + [joined]
    return lines


def _opens_cell(line: str) -> bool:
    """Whether a line ends within a quoted cell, and not with a ditto mark or an inch sign."""
    before, _, within = line.replace('""', "").rpartition('"')
    return line.count('"') % 2 == 1 and before[-1:] in " ,;|\t" and bool(within.strip(" ,;|\t"))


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
