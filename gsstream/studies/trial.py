"""One trial, wherever it runs: a JSON request in, a JSON reply out."""

import importlib
import json
import os
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gsstream.errors import InputError
from gsstream.studies.cells import is_number, to_cell
from gsstream.studies.study import Trial

# Well below what the csv module (131,072) and a spreadsheet (32,767) take in one cell.
MAX_TEXT = 10_000
# With them, whatever a trial started can be ended with it. Windows has none.
HAS_PROCESS_GROUPS = hasattr(os, "killpg")
# A worker has the import path of its sweep as PYTHONPATH, and the user's own under this name.
USERS_PYTHONPATH = "GSSTREAM_USERS_PYTHONPATH"


def run_trial(trial: Trial, request: str) -> str:
    """The reply holds `rows` of cells, or `error`: a failed trial must not end its worker."""
    task = json.loads(request)
    try:
        return json.dumps({"rows": _as_rows(trial.run(task["arguments"], task["seed"]))})
    except (Exception, SystemExit) as error:
        return failure(explain(error))


def failure(reason: str) -> str:
    return json.dumps({"error": reason})


def explain(error: BaseException) -> str:
    """One line: what was raised, and where."""
    text = " ".join(str(error).split())[:400]
    if isinstance(error, InputError):
        return text
    # The frames of this package and of the import machinery come before those of the trial.
    machinery = (*(f"{Path(file).parent}{os.sep}" for file in (__file__, importlib.__file__)), "<")
    frames = traceback.extract_tb(error.__traceback__)
    users = [frame for frame in frames if not frame.filename.startswith(machinery)]
    # The deepest line of the trial's own file says more than a line inside a library.
    own = [frame for frame in users if frame.filename == users[0].filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {text}{place}"


def _as_rows(returned: Any) -> list[dict[str, str]]:
    if is_number(returned):
        returned = {"value": returned}
    rows = returned if isinstance(returned, list | tuple) else [returned]
    if not rows or not all(isinstance(row, Mapping) and row for row in rows):
        raise InputError(
            f"a trial must return a number, a dict of results or a list of dicts, "
            f"not {' '.join(repr(returned).split()):.60}"
        )
    return [{_as_name(name): _as_cell(name, value) for name, value in row.items()} for row in rows]


def _as_name(name: Any) -> str:
    if not isinstance(name, str) or not name or name != name.strip() or not name.isprintable():
        raise InputError(f"a result's name must be plain text on one line, not {name!r:.60}")
    return to_cell(name)


def _as_cell(name: str, value: Any) -> str:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not isinstance(value, int | float | str | None):
        raise InputError(
            f"result {name!r} is a {type(value).__name__}; a result is a real number, text, "
            "a boolean or None, and several rows are a list of dicts"
        )
    if isinstance(value, str) and len(value) > MAX_TEXT:
        raise InputError(
            f"result {name!r} has {len(value):,} characters; the limit is {MAX_TEXT:,}"
        )
    return to_cell(value).encode(errors="backslashreplace").decode()
