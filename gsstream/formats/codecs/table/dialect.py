"""How a text table separates its cells and spells its numbers."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from gsstream.errors import InputError

_SEPARATORS = ("\t", ";", "|", ",", None)  # None is any run of spaces; the earlier wins a tie
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:[\d./-]{6,10}[T ]+)?(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?) ?(Z|[+-][\d:]+|[AP]M)?"
)
_SECONDS = {"": 1, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_TIMED = re.compile(r"(.{0,40}\d) ?([muµμnp]?)s")
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{marks} '’]\d{{3}})+(?:[{decimal}]\d*)?")
    for decimal, marks in ((".", ","), (",", "."))
}
_ONE_GROUP = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be 1234 or 1.234
_SMALL_INTEGER = re.compile(r"[-+]?[1-9]\d{0,2}")
_COMMA_PAIR = re.compile(r"\s*([-+−]?\d+)(?:,(\d+)(?:[eE][-+]?\d+)?)?\s*")
_BEFORE_COMMA = re.compile(r"\s*[-+−]?\d+,[\s,]*")  # 12, is a cell and a separator
# Minus signs, dashes and no-break spaces, also as undecoded cp1252 bytes, and a byte order mark.
_TYPOGRAPHY = str.maketrans("−–\udc96\udca0", "--- ", "\ufeff")
# PicoScope writes a sample that is over range as ∞, and old Windows programs as 1.#INF.
_NOT_FINITE = re.compile(r"(∞|1[.,]#INF\d*)|1[.,]#(?:IND|[QS]NAN)\d*")
_UNSIGNED = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?|(?i:inf|nan))"
_COMPLEX = re.compile(rf"\(?(?:([-+]?{_UNSIGNED})(?=[-+]))?\+?([-+]?{_UNSIGNED})[ijIJ]\)?")
_HAS_IMAGINARY = re.compile(r"\d[ijIJ](?![^\s,;|)\"])")
_SPACED_SIGN = re.compile(r"(?<=\d) ([-+]) (?=\S{1,40}[ijIJ]\b)")  # as in MATLAB's 1 + 2i
# Detection tries every dialect on every cell, so it looks at a sample of the table.
_JUDGED_LINES, _JUDGED_COLUMNS = 200, 64
_LONGEST_NUMBER = 100  # characters; it bounds the time that a pattern takes


@dataclass(frozen=True)
class Dialect:
    separator: str | None
    decimal: str
    is_complex: bool = False  # whether cells such as 1+2i are numbers

    def split(self, line: str) -> list[str]:
        line = line.rstrip("\n\x1a")
        if self.is_complex:
            line = _SPACED_SIGN.sub(r"\1", line)
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.separator)]
        try:
            cells = csv.reader(
                [line if self.separator else line.strip().replace("\t", " ")],
                delimiter=self.separator or " ",
                skipinitialspace=True,
            )
            return [cell.strip() for cell in next(cells)]
        except csv.Error:
            return [line]

    def number(self, cell: str) -> float | None:
        if self._other_mark not in cell and "_" not in cell:
            try:
                return float(cell.replace(",", "."))
            except ValueError:
                pass
        plain = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY).strip("='\" ")
        plain = _NOT_FINITE.sub(lambda sign: "inf" if sign[1] else "nan", plain)
        if _GROUPED[self.decimal].fullmatch(plain):
            plain = re.sub(rf"[^\d{self.decimal}-]", "", plain)
        return None if plain == cell else self.number(plain)

    def complex_number(self, cell: str) -> complex | None:
        parts = _COMPLEX.fullmatch(cell[:_LONGEST_NUMBER].translate(_TYPOGRAPHY).strip("='\" "))
        real, imaginary = map(self.number, (parts[1] or "0", parts[2]) if parts else (cell, "0"))
        return None if real is None or imaginary is None else complex(real, imaginary)

    def value(self, cell: str) -> float | None:
        """A number or its real part, or in seconds a time of day or a time with its unit."""
        number = self.number(cell)
        if number is None and self.is_complex and (both := self.complex_number(cell)) is not None:
            return both.real
        if number is None and (timed := _TIMED.fullmatch(cell)):
            number = self.number(timed[1])
            return None if number is None else number * _SECONDS[timed[2]]
        if number is None and (clock := _CLOCK.fullmatch(cell)):
            hours = int(clock[1])
            if clock[4] in ("AM", "PM"):
                hours = hours % 12 + (12 if clock[4] == "PM" else 0)
            return 3600 * hours + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        return number

    @cached_property
    def _other_mark(self) -> str:
        return "," if self.decimal == "." else "."


def detect_dialect(lines: Sequence[str], decimal: str | None) -> Dialect:
    """The dialect in which the last of these lines make the most sense as numbers."""
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}")
    declared = _DECLARATION.fullmatch(lines[0]) if lines else None
    filled = [line for line in lines if re.search(r"[^\s,;|]", line) and line[0] != "#"]
    judged = filled[len(filled) // 2 :][-_JUDGED_LINES:]
    is_complex = 2 * sum(bool(_HAS_IMAGINARY.search(line)) for line in judged) > len(judged)
    if declared and declared[1] != '"':
        separator: str | None = declared[1]
    elif decimal != "," and judged and all(_BEFORE_COMMA.fullmatch(line) for line in judged):
        separator = ","
    elif _is_one_comma_column(filled, judged, decimal):
        return Dialect(";", ",")
    else:
        separator = max(
            _SEPARATORS,
            key=lambda separator: _score(separator, decimal or ".,", is_complex, judged),
        )
    splitter = Dialect(separator, ".", is_complex)
    rows = [splitter.split(line) for line in judged]
    if is_complex:  # A comma within a cell can only be the decimal mark.
        decimal = decimal or ("," if any("," in cell for row in rows for cell in row) else ".")
    return Dialect(separator, decimal or _detect_decimal(separator, rows), is_complex)


def _score(
    separator: str | None, decimals: str, is_complex: bool, lines: Sequence[str]
) -> tuple[int, int]:
    """How many lines hold a number, and how few cells are numbers run together."""
    dialects = [Dialect(separator, decimal, is_complex) for decimal in decimals]
    rows = broken = 0
    for line in lines:
        cells = [cell for cell in dialects[0].split(line)[:_JUDGED_COLUMNS] if cell]
        texts = [cell for cell in cells if all(dialect.value(cell) is None for dialect in dialects)]
        rows += len(texts) < len(cells)
        broken += any(re.search(r"\d[\s,;|]++[-+]?\d", text) for text in texts)
    return rows, -broken


def _is_one_comma_column(lines: Sequence[str], judged: Sequence[str], decimal: str | None) -> bool:
    """Whether lines such as 12,5 are one number each, and not two."""
    matches = [_COMMA_PAIR.fullmatch(line) for line in lines]
    fitting = sum(_COMMA_PAIR.fullmatch(line) is not None for line in judged)
    pairs = [match for match in matches if match and match[2]]
    if decimal == "." or not pairs or 2 * fitting <= len(judged):
        return False
    first = next(number for number, match in enumerate(matches) if match)
    if decimal == "," or any(pair[1] == "-0" or re.match(r"0\d", pair[2]) for pair in pairs):
        return True
    if any(re.fullmatch(r"\s*[-+]?\d+,\s*[-+]\d+\s*", line) for line in lines):
        return False
    if first:  # the heading has one name or two
        return len([name for name in Dialect(",", ".").split(lines[first - 1]) if name]) == 1
    # A first column that counts up by one is an index, so there are two columns.
    counter = [float(pair[1].replace("−", "-")) - row for row, pair in enumerate(pairs[:8])]
    if len(counter) > 3 and len(set(counter)) == 1:
        return False
    raise InputError(
        f"{pairs[0][0].strip()[:40]!r} may be one number or two; "
        "give --decimal , for one or --decimal . for two"
    )


def _detect_decimal(separator: str | None, rows: list[list[str]]) -> str:
    point, comma = Dialect(separator, "."), Dialect(separator, ",")
    votes: Counter[str] = Counter()
    doubtful: dict[int, str] = {}
    with_integers = set()
    for column, cell in (entry for row in rows for entry in enumerate(row[:_JUDGED_COLUMNS])):
        if _ONE_GROUP.fullmatch(cell):
            doubtful[column] = cell
        elif _SMALL_INTEGER.fullmatch(cell):
            with_integers.add(column)
        elif (point.number(cell) is None) != (comma.number(cell) is None):
            votes["," if point.number(cell) is None else "."] += 1
    if votes:
        return votes.most_common(1)[0][0]
    one_column = all(len(row) == 1 for row in rows)
    usual = "," if separator == ";" and not one_column else "."
    for column, cell in doubtful.items():
        if usual not in cell or column in with_integers:
            raise InputError(
                f"{cell!r} may have a decimal mark or a thousands mark; "
                "give --decimal , or --decimal . to say which mark is decimal"
            )
    return usual
