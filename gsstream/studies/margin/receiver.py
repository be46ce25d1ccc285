"""Runs a user's receiver command on one file, and reads the error rate that it prints."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from gsstream.errors import InputError
from gsstream.studies.margin.shell import PLACEHOLDER, last_words, run_command

# Thousands may be set apart. A plain space does only before a zero, since
# it also stands between two numbers.
_WHOLE = r"""(?:[1-9]\d{0,2}(?:(?:[,_'’\xa0\u202f]\d{3})+|(?:[ ]\d{3})*[ ]0\d\d(?:[ ]\d{3})*)
    |\d{1,18}(?:\.0)?)(?!\d)"""
_NUMBER = re.compile(
    rf"""(?<![\w.])(?:
        (?P<errors>{_WHOLE}|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:[ \t]*/[ \t]*|[ ]out[ ]of[ ])
        (?P<total>[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d(?:\.\d+)?e\+?\d\d?|{_WHOLE})(?![\w.]?\d)
      | (?P<value>[-+]?(?:(?:(?<![\d,])0,\d+(?![.,]?\d)|\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan\b))
        (?P<percent>[ ]?%)?
    )""",
    re.VERBOSE | re.IGNORECASE,
)
_LAST_THOUSANDS = re.compile("00[01]")  # the end of a count such as 1,000, and no error rate


@dataclass(frozen=True)
class Receiver:
    """A shell command that reads a noisy signal and prints an error rate.

    Attributes
    ----------
    command : str
        The file's path takes the place of each {}. Without one, the file is standard input.
    pattern : str or None
        A regular expression whose last match, or the first group in it, holds the error rate.
        Without it, that is the last number printed.
    """

    command: str
    pattern: str | None = None

    def __post_init__(self) -> None:
        if not self.command.strip():
            raise InputError("--receiver is empty; give a command that prints an error rate")
        try:
            re.compile(self.pattern or "")
        except re.error as error:
            raise InputError(f"--pattern is not a regular expression: {error}") from None

    def error_rate(self, path: Path, folder: str | None, timeout: float) -> float:
        """Run it in `folder` for up to `timeout` seconds. Raises InputError if that gives none."""
        source = os.devnull if PLACEHOLDER in self.command else samples_file(path)
        outputs = run_command("receiver", self.command, path, folder, timeout, stdin=source)
        for text in outputs:
            if (rate := read_error_rate(text, self.pattern)) is not None:
                return rate
        wanted = f"no number that --pattern {self.pattern!r} picks" if self.pattern else "no number"
        raise InputError(f"the receiver printed {wanted}; {last_words(outputs)}")


def samples_file(path: Path) -> str:
    """A SigMF recording is named by its metadata, and its samples are the other file."""
    return str(path.with_suffix(".sigmf-data") if path.suffix == ".sigmf-meta" else path)


def read_error_rate(text: str, pattern: str | None = None) -> float | None:
    """The last error rate in a receiver's output, if there is one. nan counts as 1.

    >>> [read_error_rate(text) for text in ("codec2: BER 1e-3", "lost 5 %", "3/200", "nan")]
    [0.001, 0.05, 0.015, 1.0]
    """
    start, end = 0, len(text)
    if pattern:
        if not (matches := list(re.finditer(pattern, text, re.MULTILINE))):
            return None
        start, end = matches[-1].span(min(matches[-1].re.groups, 1))
    if not (numbers := list(_NUMBER.finditer(text[start:end]))):
        return None
    number = numbers[-1]
    if number["total"]:
        errors, total = map(_count, number.group("errors", "total"))
        rate = errors / total if total else math.nan
    elif _LAST_THOUSANDS.fullmatch(number[0]):
        rate = math.inf
    else:
        rate = float(number["value"].replace(",", ".")) / (100 if number["percent"] else 1)
    if rate < 0 or rate > 1:
        line = text[: start + number.end()].rpartition("\n")[2][-100:].strip()
        raise InputError(
            f"the receiver printed {line!r}, and {number[0]:.40} is not an error rate from 0 to 1; "
            "print the rate last, or pick it out with --pattern"
        )
    return 1.0 if math.isnan(rate) else rate


def _count(text: str) -> float:
    return float(text if re.search(r"e|\.0$", text, re.IGNORECASE) else re.sub(r"\D", "", text))
