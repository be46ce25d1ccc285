"""Rows of values as aligned text, and as CSV cells that a spreadsheet shows and never runs."""

import csv
import io
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gsstream.studies.grid import canonical

Row = dict[str, Any]

_NEEDS_QUOTE = ("=", "+", "-", "@", "'")


def to_cell(value: Any) -> str:
    """
    >>> [to_cell(value) for value in (2.0, -0.25, None, True, "=1+1", [1, 0.7])]
    ['2', '-0.25', '', 'true', "'=1+1", '[1, 0.7]']
    """
    if value is None:
        return ""
    if isinstance(value, str):
        text = value.replace("\r\n", "\n").replace("\r", "\n")
        return "'" + text if text.lstrip().startswith(_NEEDS_QUOTE) else text
    if isinstance(value, float) and not value.is_integer():
        return repr(float(value))
    return canonical(value)


def from_cell(cell: str) -> Any:
    """The value of a cell. Only our own spelling of a number is one: "007" is text."""
    if cell in ("", "true", "false"):
        return None if cell == "" else cell == "true"
    value = _number(cell)
    return value if value is not None and to_cell(value) == cell else cell.removeprefix("'")


def respell(cell: str) -> str:
    """Our spelling of a cell that a spreadsheet has written its own way.

    >>> [respell(cell) for cell in ("0,50", "1E-05", "TRUE", " linear")]
    ['0.5', '1e-05', 'true', 'linear']
    """
    cell = cell.strip()
    if cell.lower() in ("true", "false"):
        return cell.lower()
    value = _number(cell.replace(",", "."))
    return cell if value is None else to_cell(value)


def _number(cell: str) -> float | None:
    for parse in (int, float):
        try:
            return parse(cell)
        except ValueError:
            continue
    return None


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real)


def encode_lines(lines: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue().encode(errors="backslashreplace")


def column_names(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def aligned_table(rows: Sequence[Row]) -> str:
    """Rows as columns of text under their names, for a terminal.

    >>> print(aligned_table([{"name": "a", "value": 1 / 3}, {"name": "b"}]))
    name    value
       a  0.33333
       b        -
    """
    columns = [[_shown(n), *(_shown(row.get(n)) for row in rows)] for n in column_names(rows)]
    padded = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
    return "\n".join(map("  ".join, zip(*padded, strict=True)))


def _shown(value: Any) -> str:
    text = "-" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)
    return "".join(character if character.isprintable() else " " for character in text[:40])


def encode_table(rows: Sequence[Row]) -> bytes:
    names = column_names(rows)
    lines: list[list[Any]] = [names, *([row.get(name) for name in names] for row in rows)]
    return encode_lines([to_cell(value) for value in line] for line in lines)
