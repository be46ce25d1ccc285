"""The results file: a tidy CSV that is also the sweep's record of what is done.

Each row ends in a `check` cell, `v1-POINT-ROWofROWS-CRC`: the format's version, a digest of
all that decides the point's results, the row's place in its trial, and a checksum of its cells.
So a row can be trusted or refused by itself, whatever has happened to the file around it.
"""

import contextlib
import csv
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from gsstream.errors import InputError
from gsstream.formats.storage.atomic import check_writable, write_atomically
from gsstream.formats.storage.locks import exclusive
from gsstream.formats.storage.text import as_western, open_text
from gsstream.studies.cells import Row, column_names, encode_lines, from_cell, respell, to_cell
from gsstream.studies.study import PointResults
from gsstream.studies.sweep.config import RESERVED_NAMES, Plan

RESULTS_VERSION = 1

Cells = dict[str, str]
TrialId = tuple[str, int]  # The point's key and the round.

_CHECK = re.compile(rf"v{RESULTS_VERSION}-([0-9a-f]{{16}})-(\d{{1,9}})of(\d{{1,9}})-[0-9a-f]{{8}}")
# Characters read to find the header, so that a large file of another sort is refused quickly.
_LONGEST_HEADER = 100_000
_REMEDY = "name another file with --out, or start again with --force"


class UnusableRows(InputError):
    """A trial's rows cannot be stored."""


def _check_cell(key: str, place: int, count: int, cells: Cells) -> str:
    # Spreadsheets round the long seed; it follows from the point and the round anyway.
    covered = sorted(item for item in cells.items() if item[1] and item[0] not in ("seed", "check"))
    label = f"v{RESULTS_VERSION}-{key}-{place}of{count}"
    return f"{label}-{zlib.crc32(ascii([label, covered]).encode()):08x}"


class ResultsFile:
    """Holds the file's lock while open. Nothing is written before the first trial is added."""

    def __init__(self, path: Path, plan: Plan, *, force: bool) -> None:
        self.path = path
        self.trials: dict[TrialId, list[Cells]] = {}
        self._plan = plan
        names = column_names(point.values for point in plan.points.values())
        self._point_names = {to_cell(name): name for name in names}
        self._result_names: list[str] = []
        self._appendable = False
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file, so it cannot hold results")
        path.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as resources:
            resources.enter_context(exclusive(path))
            check_writable(path, force=True)
            if path.exists() and not force:
                self._load()
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def add(self, trial: TrialId, rows: list[Cells]) -> None:
        """Save a finished trial."""
        rows = [self._without_parameters(trial, row) for row in rows]
        names = self._result_names
        for row in rows:
            # Trials that disagree get sorted columns, whichever of them finished first.
            names = sorted({*names, *row}) if names and names != list(row) else list(row)
        self.trials[trial] = rows
        if self._appendable and names == self._result_names:
            with self.path.open("ab") as file:
                file.write(encode_lines(self._lines(trial)))
        else:
            self._result_names = names
            self.rewrite()

    def rewrite(self) -> None:
        """Write all trials in the order of the grid, so that the file is the same whatever ran."""
        place = {key: index for index, key in enumerate(self._plan.points)}
        trials = sorted(self.trials, key=lambda trial: (place[trial[0]], trial[1]))
        lines = (line for trial in trials for line in self._lines(trial))
        write_atomically(self.path, encode_lines([self._header()]) + encode_lines(lines))
        self._appendable = True

    def of_point(self, key: str, rounds: int) -> PointResults:
        """The values of a point's first rounds, once they are done."""
        point, numbers = self._plan.points[key], range(1, rounds + 1)
        return PointResults(point.values, point.arguments, [self.values((key, n)) for n in numbers])

    def values(self, trial: TrialId) -> list[Row]:
        """The rows of a finished trial."""
        return [
            {name.removeprefix("'"): from_cell(row.get(name, "")) for name in self._result_names}
            for row in self.trials[trial]
        ]

    def _header(self) -> list[str]:
        return [*self._point_names, "round", "seed", *self._result_names, "check"]

    def _identity(self, trial: TrialId) -> Cells:
        key, round_number = trial
        values = self._plan.points[key].values
        cells = {column: to_cell(values.get(name)) for column, name in self._point_names.items()}
        return cells | {"round": str(round_number), "seed": str(self._plan.seed_of(*trial))}

    def _lines(self, trial: TrialId) -> Iterator[list[str]]:
        identity, header, rows = self._identity(trial), self._header(), self.trials[trial]
        for place, row in enumerate(rows, 1):
            cells = identity | row
            cells["check"] = _check_cell(trial[0], place, len(rows), cells)
            yield [cells.get(name, "") for name in header]

    def _without_parameters(self, trial: TrialId, row: Cells) -> Cells:
        """A trial may return its own parameters, but no other value under their names."""
        taken = row.keys() & {*self._point_names, *RESERVED_NAMES}
        for name in sorted(taken):
            if row[name] != self._identity(trial).get(name):
                raise UnusableRows(f"result {name!r} has the name of another column; rename it")
        return {name: cell for name, cell in row.items() if name not in taken}

    def _load(self) -> None:
        parts: dict[tuple[TrialId, int], dict[int, Cells]] = {}  # by trial and its number of rows
        not_results = {*self._point_names, *RESERVED_NAMES}
        try:
            for line, cells in _read_rows(self.path):
                trial, place, count, cells = self._verify(line, cells)
                results = {name: cell for name, cell in cells.items() if name not in not_results}
                parts.setdefault((trial, count), {})[place] = results
                self._result_names = list(results)
        except (InputError, UnicodeError, csv.Error) as error:
            raise InputError(f"{self.path}: {error}; {_REMEDY}") from None
        for (trial, count), rows in parts.items():
            if len(rows) == count:
                self.trials[trial] = [rows[place] for place in sorted(rows)]

    def _verify(self, line: int, cells: Cells) -> tuple[TrialId, int, int, Cells]:
        check = cells["check"].strip()
        if not (match := _CHECK.fullmatch(check)):
            if later := re.match(rf"(v(?!{RESULTS_VERSION}-)\d+)-", check):
                raise InputError(f"line {line} was written in a later format, {later[1]}")
            raise InputError(f"line {line} is not a row that a sweep wrote")
        key, place, count = match[1], int(match[2]), int(match[3])
        if key not in self._plan.points:
            raise InputError(
                f"line {line} is a result of another study than {self._plan.path} "
                "(the trial, seed or parameters differ, or its point has left the grid)"
            )
        if _check_cell(key, place, count, cells) != check:
            cells = {name: respell(cell) for name, cell in cells.items()}
        if _check_cell(key, place, count, cells) != check:
            raise InputError(
                f"line {line} has changed since it was written: a cell was edited or rounded, "
                "as a spreadsheet does when it saves, or a column was added, renamed or removed"
            )
        if (round_number := int(cells["round"])) > self._plan.rounds:
            raise InputError(
                f"line {line} holds round {round_number}, "
                f"but {self._plan.path} has only {self._plan.rounds}"
            )
        return (key, round_number), place, count, cells


def _read_rows(path: Path) -> Iterator[tuple[int, Cells]]:
    """Each row with its line number, less the torn one that a kill may leave at the end."""
    if not path.stat().st_size:
        return
    with path.open("rb") as file, open_text(file) as lines:
        start = lines.read(_LONGEST_HEADER)
        separator = _separator(start)
        text = as_western(start + lines.read())  # A wrong guess fails the row's checksum.
    cut_short = not text.endswith("\n") or text.count('"') % 2 == 1
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
    records = [(reader.line_num, record) for record in reader if any(map(str.strip, record))]
    header = [name.strip() for name in records[0][1]]
    for line, record in records[1:]:
        cells = dict.fromkeys(header, "") | dict(zip(header, record, strict=False))
        if cut_short and line == records[-1][0] and not _CHECK.fullmatch(cells["check"].strip()):
            return
        if cells.pop("", "").strip() or any(map(str.strip, record[len(header) :])):
            raise InputError(f"line {line} has a cell under no column")
        yield line, cells


def _separator(text: str) -> str:
    first_line = next((line for line in text.splitlines() if line.strip(",;\t ")), "")
    for separator in ",;\t":
        names = next(csv.reader([first_line], delimiter=separator), [])
        if set(RESERVED_NAMES) <= {name.strip() for name in names}:
            return separator
    raise InputError(
        "its first line is not the header of a sweep's results, with round, seed and check"
    )
