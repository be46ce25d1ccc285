import csv
import io
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsstream.errors import InputError
from gsstream.studies.cells import from_cell, to_cell
from gsstream.studies.sweep.config import load_sweep
from gsstream.studies.sweep.results import ResultsFile
from tests.studies.sweeps import read_rows, write_study

STUDY = 'trial = "trials:draw"\nrounds = 2\n[grid]\nscale = [0.5, 2]\n'
ROWS = [{"note": 'µ, "quoted"\nline', "x": "1.25e-05"}, {"note": "true", "x": "0.123456789012345"}]


@pytest.fixture
def sweep(sweep_folder):
    return load_sweep(write_study(sweep_folder, STUDY))


@pytest.fixture
def path(sweep_folder, sweep):
    path = sweep_folder / "results.csv"
    complete(path, sweep)
    return path


def complete(path, sweep):
    """Add the trials that the file lacks, and return how many it had."""
    with ResultsFile(path, sweep, force=False) as file:
        found = len(file.trials)
        for trial in [(key, number) for key in sweep.points for number in (1, 2)]:
            if trial not in file.trials:
                file.add(trial, ROWS)
        file.rewrite()
    return found


def test_a_file_cut_at_any_byte_keeps_its_whole_trials(path, sweep):
    whole = path.read_bytes()
    ends = [whole.index(row["check"].encode()) + len(row["check"]) for row in read_rows(path)[1::2]]
    for size in range(ends[0], ends[1] + 3):
        path.write_bytes(whole[:size])
        assert complete(path, sweep) == sum(end <= size for end in ends)
        assert path.read_bytes() == whole


def resave(path, edit=lambda rows: rows, cell=str, encoding="utf-8", delimiter=","):
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    text = io.StringIO()
    lines = [header, *([cell(value) for value in row] for row in edit(rows))]
    csv.writer(text, delimiter=delimiter).writerows(lines)
    path.write_bytes(text.getvalue().encode(encoding))


def german(cell):
    if cell.isdigit() and len(cell) > 15:
        return f"{int(cell):.5E}".replace(".", ",")
    return cell.upper().replace(".", ",") if cell[0].isdigit() or cell == "true" else cell


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16", "delimiter": "\t"},
        {"cell": german, "delimiter": ";"},
        {"edit": lambda rows: rows[::-1]},
        {"edit": lambda rows: [*rows, [], []]},
    ],
)
def test_a_spreadsheet_copy_with_the_same_values_is_read(path, sweep, options):
    whole = path.read_bytes()
    resave(path, **options)
    assert complete(path, sweep) == 4
    assert path.read_bytes() == whole


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"cell": lambda cell: cell.replace("0.123456789012345", "0.123457")}, "has changed"),
        ({"cell": lambda cell: cell.replace("v1-", "v2-")}, "later format, v2"),
        ({"edit": lambda rows: [*rows, ["total", "8"]]}, "not a row that a sweep wrote"),
        ({"edit": lambda rows: [[*row, "my note"] for row in rows]}, "under no column"),
        ({"delimiter": "|"}, "not the header"),
    ],
)
def test_a_changed_file_is_refused_untouched(path, sweep, options, expected):
    resave(path, **options)
    before = path.read_bytes()
    with pytest.raises(InputError, match=rf"results\.csv: .*{expected}.*--force"):
        complete(path, sweep)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        ("seed = 1\n" + STUDY, "another study"),
        (STUDY + "[parameters]\nlabel = 'other'", "another study"),
        (STUDY.replace("0.5, 2", "0.5"), "another study"),
        (STUDY.replace("rounds = 2", "rounds = 1"), "holds round 2"),
    ],
)
def test_results_that_another_config_would_lose_are_refused(path, sweep_folder, other, expected):
    before = path.read_bytes()
    with pytest.raises(InputError, match=expected):
        complete(path, load_sweep(write_study(sweep_folder, other)))
    assert path.read_bytes() == before


def test_one_sweep_at_a_time_writes_a_file(path, sweep, monkeypatch):
    monkeypatch.setattr("gsstream.formats.storage.locks.PATIENCE_SECONDS", 0)
    with ResultsFile(path, sweep, force=False) as file:
        file.rewrite()
        with pytest.raises(InputError, match="is in use by"):
            ResultsFile(path, sweep, force=True)


def test_columns_do_not_depend_on_which_trial_finished_first(sweep_folder, sweep):
    key = next(iter(sweep.points))
    trials = [((key, 1), [{"z": "1", "a": "2"}]), ((key, 2), [{"m": "3"}])]
    for name, order in (("one.csv", trials), ("two.csv", trials[::-1])):
        with ResultsFile(sweep_folder / name, sweep, force=False) as file:
            for trial, rows in order:
                file.add(trial, rows)
    assert (sweep_folder / "one.csv").read_bytes() == (sweep_folder / "two.csv").read_bytes()
    assert [row["m"] for row in read_rows(sweep_folder / "one.csv")] == ["", "3"]


@given(st.floats() | st.integers() | st.booleans() | st.none())
def test_numbers_come_back_exactly(value):
    back = from_cell(to_cell(value))
    assert back == value or (math.isnan(back) and math.isnan(value))


@given(st.text("=+-@' \t\nab(", min_size=1))
def test_text_comes_back_and_is_never_a_formula(text):
    cell = to_cell(text)
    assert not cell.lstrip().startswith(("=", "+", "-", "@"))
    assert from_cell(cell) == text
