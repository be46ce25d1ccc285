"""What the words above a text table state: settings, a rate and units."""

import re
from collections.abc import Sequence

from gsstream.formats.codecs.table.dialect import Dialect
from gsstream.formats.recording.timeline import is_plausible, rate_of_interval

LONGEST_TITLE = 200  # characters; it bounds the time that the patterns take

_SECONDS = {"s": 1, "sec": 1, "second": 1, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3}
_SECONDS |= {"us": 1e-6, "μs": 1e-6, "usec": 1e-6, "μsec": 1e-6, "microsecond": 1e-6}
_SECONDS |= {"ns": 1e-9, "nsec": 1e-9, "nanosecond": 1e-9, "ps": 1e-12, "millis": 1e-3}
_SECONDS |= {"micros": 1e-6, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_END = r"(?![^\W_])"  # of a word, which an underscore may follow
_RATE = re.compile(
    r"\W*(?:(?:[a-z]+[ _])?sampl(?:e|ing)[ _]?(?:rate|freq[a-z]*)|samples per second|fs|f_s"
    rf"|scan rate){_END}(.*)",
    re.IGNORECASE,
)
_INTERVAL = re.compile(
    r"\W*(?:(?:sampl(?:e|ing)|time|horizontal)[ _]?(?:interval|period|increment|step)"
    rf"|x?[ _]?increment|[xt]incr?|delta[ _]?[xt]|t?interval|dt){_END}(.*)",
    re.IGNORECASE,
)
_LENGTH = re.compile(
    r"\W*(?:(?:record|memory)[ _]?(?:length|depth)|(?:number of |num_?|n)(?:points|samples))\W*$",
    re.IGNORECASE,
)
_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_SMALL_PREFIXES = {"": 1, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_UNIT = re.compile(r"(?:^|[(\[_/ ])([kmuµμn]?)(V|A|Pa)[)\]]?$")


def is_setting(cell: str) -> bool:
    """Whether a cell is the bare name of a rate, an interval or a number of samples."""
    cell = cell[:LONGEST_TITLE]
    label = _RATE.match(cell) or _INTERVAL.match(cell)
    return not re.search(r"\d", label[1]) if label else _LENGTH.match(cell) is not None


def time_units(names: Sequence[str]) -> list[float]:
    """Each unit of time in these words, in seconds."""
    words = re.findall(r"[^\W\d_]+", " ".join(names).casefold())
    words = [word.removesuffix("s") if word not in _SECONDS else word for word in words]
    return [_SECONDS[word] for word in words if word in _SECONDS]


def scale_of(heading: Sequence[str]) -> tuple[str, float] | None:
    """The base unit in a column's heading, and what its prefix multiplies by.

    >>> scale_of(["Channel A", "(mV)"])
    ('V', 0.001)
    """
    unit = _UNIT.search(heading[-1]) if heading else None
    return (unit[2], _SMALL_PREFIXES[unit[1]]) if unit else None


def titled_rate(titles: list[list[str]], dialect: Dialect) -> float | None:
    """A rate or interval that a title states, beside its label or beneath it."""
    for row, below in zip(titles, [*titles[1:], []], strict=False):
        for column, cell in enumerate(row):
            label = _RATE.match(cell[:LONGEST_TITLE]) or _INTERVAL.match(cell[:LONGEST_TITLE])
            if label is None:
                continue
            for rest in (row[column + 1 : column + 3], below[column : column + 1]):
                text = " ".join([label[1], *rest])[:LONGEST_TITLE]
                figure = re.search(r"(?<![A-Za-z])\d[\d.,]*(?:[eE][-+]?\d+)?", text)
                value = _number(figure[0].rstrip(".,"), dialect) if figure else None
                if not value or not is_plausible(value):
                    continue
                if label.re is _INTERVAL:
                    return rate_of_interval(value * [*time_units([text]), 1][0])
                prefix = re.search(r"(?<![A-Za-z])([kKMG])(?i:hz|s)", text)
                return value * (_PREFIXES[prefix[1]] if prefix else 1)
    return None


def _number(figure: str, dialect: Dialect) -> float | None:
    """Samples that are whole numbers show no decimal mark, so a title may use either."""
    other = Dialect(None, "." if dialect.decimal == "," else ",")
    return dialect.number(figure) or other.number(figure)
