"""A study whose trial is a user's own function."""

import importlib
import inspect
import logging
import math
import pkgutil
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gsstream.errors import InputError
from gsstream.studies.cells import Row, column_names, is_number
from gsstream.studies.study import (
    Arguments,
    PlotOptions,
    PointResults,
    Results,
    Study,
    group_by,
    mean_of,
)
from gsstream.studies.trial import explain
from gsstream.studies.trials.intervals import BatchCounts
from gsstream.validation import check_keys, unknown_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

_STATISTICS = ("result", "result_count", "result_mean", "result_stderr")
_RATE = "error_rate"
_OF_RATE = ("result_low", "result_high", "total_errors", "total_trials", "variance_ratio")


class CustomStudy(Study):
    """Calls `function(seed=..., **parameters)`, and averages each number that it returns."""

    plotted = None

    def __init__(self, import_path: str, folders: Sequence[str]) -> None:
        self._name = import_path
        self._function = _import_function(import_path, folders)
        self.sources = dict(_local_modules(folders).values())
        try:
            parameters = inspect.signature(self._function).parameters.values()
        except ValueError:
            raise InputError(f"{import_path} does not say which arguments it takes") from None
        self._takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self._names = {p.name for p in named}
        self._required = [p.name for p in named if p.default is p.empty and p.name != "seed"]
        if "seed" not in self._names and not self._takes_any:
            raise InputError(f"{import_path} must take a keyword argument named 'seed'")

    def prepare(self, parameters: Mapping[str, Any], folder: Path) -> Arguments:
        if not self._takes_any:
            check_keys(parameters, self._names - {"seed"}, "parameter")
        for name in self._required:
            if name not in parameters:
                raise InputError(f"missing parameter {name!r}, which {self._name} needs")
        return dict(parameters)

    def run(self, arguments: Arguments, seed: int) -> Any:
        return self._function(seed=seed, **arguments)

    def summarise(self, results: Results) -> list[Row]:
        labels = _labels(results)
        groups = [
            (result, shared, rows, _counts(result, rows))
            for result in results
            for shared, rows in _groups(result, labels)
        ]
        # Without an error there is no burst to measure: assume the worst that was seen elsewhere.
        worst: dict[str, float] = {}
        for _, shared, _, counts in groups:
            ratio = (counts and counts.variance_ratio) or 1
            worst[repr(shared)] = max(worst.get(repr(shared), 1), ratio)
        summary = []
        for result, shared, rows, counts in groups:
            averages = {n: _average(n, rows) for n in column_names(rows) if n not in shared}
            if counts:
                averages[_RATE] = _error_rate(counts, worst[repr(shared)])
                if not counts.errors and "errors" in averages:
                    averages["errors"]["result_stderr"] = None
            summary += [result.point | shared | row for row in averages.values()]
        return summary

    def error_counts(self, result: PointResults) -> list[BatchCounts]:
        groups = _groups(result, _labels([result]))
        return list(filter(None, (_counts(result, rows) for _, rows in groups)))

    def draw(self, results: Results, summary: list[Row], options: PlotOptions) -> "Figure":
        # It loads NumPy, which would double the time that a worker takes to start.
        from gsstream.studies.charts import LineChart, choose_x

        names = {row["result"] for row in summary}
        counts_errors = any("result_high" in row for row in summary) and options.y in (None, _RATE)
        if counts_errors:
            summary = [row for row in summary if row["result"] == _RATE]
        elif options.y is not None and options.y not in names:
            log.warning("%s; all results are drawn", unknown_name("'plot.y'", options.y, names))
        elif options.y is not None:
            summary = [row for row in summary if row["result"] == options.y]
        x = choose_x(results, options)
        series = [
            name for name in column_names(summary) if name not in (x, *_STATISTICS, *_OF_RATE)
        ]
        label = "error rate, 95 % interval" if counts_errors else "mean, ± 2 standard errors"
        chart = LineChart(x, "result_mean", ["result"], series, label)
        return chart.draw([row | _error_bar(row) for row in summary], options, log_y=counts_errors)


def _labels(results: Results) -> list[str]:
    """The columns of text."""
    rows = [row for result in results for row in result.rows()]
    return [n for n in column_names(rows) if any(isinstance(row.get(n), str) for row in rows)]


def _groups(result: PointResults, labels: list[str]) -> list[tuple[Row, list[Row]]]:
    """The rows of a point that measure the same thing in each round, with what names it."""
    numbered = [row for rows in result.rounds for row in _number_repeats(rows, labels)]
    return group_by(numbered, labels + ["result_row"] * any("result_row" in r for r in numbered))


def _counts(result: PointResults, rows: list[Row]) -> BatchCounts | None:
    """The sum of `errors` in `trials`, if all rounds count them. Each round is one batch."""
    # A result that is also on the grid is stored with the point.
    errors: list[Any]
    trials: list[Any]
    errors, trials = (
        [row.get(name, result.point.get(name)) for row in rows] for name in ("errors", "trials")
    )
    are_counts = all(type(n) is int for n in errors + trials)
    if not (are_counts and all(0 <= e <= n for e, n in zip(errors, trials, strict=True))):
        return None
    return BatchCounts.of_any_lengths(errors, trials) if any(trials) else None


def _error_rate(counts: BatchCounts, worst_ratio: float) -> Row:
    ratio, rate = counts.variance_ratio, counts.errors / counts.bits
    stderr = ratio and math.sqrt(ratio * rate * (1 - rate) / counts.bits)
    low = high = None
    if ratio:
        low, high = counts.interval(ratio)
    elif rate in (0, 1):  # The ratio is borrowed, so the number of batches has no bearing on it.
        low, high = replace(counts, batches=1).interval(worst_ratio)
    values = _RATE, counts.batches, rate, stderr, low, high, counts.errors, counts.bits, ratio
    return dict(zip(_STATISTICS + _OF_RATE, values, strict=True))


def _error_bar(row: Row) -> Row:
    if row.get("result_high") is not None:
        return {"bar": (row["result_low"], row["result_high"])}
    if row["result_stderr"] is None:
        return {}
    mean, margin = row["result_mean"], 2 * row["result_stderr"]
    return {"bar": (mean - margin, mean + margin)}


def _number_repeats(rows: list[Row], labels: Sequence[str]) -> list[Row]:
    """Rows of one trial that no text tells apart are matched across rounds by their order."""
    if len(groups := group_by(rows, labels)) == len(rows):
        return rows
    places = {id(row): place for _, group in groups for place, row in enumerate(group, 1)}
    return [row | {"result_row": places[id(row)]} for row in rows]


def _average(name: str, rows: Sequence[Row]) -> Row:
    values = [row[name] for row in rows if is_number(row.get(name)) and not math.isnan(row[name])]
    count, mean = len(values), mean_of(values)
    squares = sum((value - mean) * (value - mean) for value in values)
    stderr = math.sqrt(squares / (count - 1) / count) if count > 1 else None
    return dict(zip(_STATISTICS, (name, count, mean, stderr), strict=True))


def _import_function(import_path: str, folders: Sequence[str]) -> Callable[..., Any]:
    module_name, _, name = import_path.rpartition(":" if ":" in import_path else ".")
    if not all(part.isidentifier() for part in (*module_name.split("."), name)):
        raise InputError(f"{import_path!r:.80} is not of the form 'module:function'")
    _search_first(folders)
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if missing and f"{module_name}.".startswith(f"{missing}."):
            raise _missing_module(module_name, folders) from None
        raise InputError(f"importing {module_name!r} failed: {explain(error)}") from None
    if not callable(getattr(module, name, None)):
        functions = (n for n, value in vars(module).items() if inspect.isfunction(value))
        raise InputError(f"in {module_name!r}: {unknown_name('function', name, functions)}")
    return getattr(module, name)


def _missing_module(name: str, folders: Sequence[str]) -> InputError:
    if name.endswith(".py"):
        return InputError(f"write the module {name!r} without '.py'")
    nearby = (module.name for module in pkgutil.iter_modules(folders))
    error = unknown_name("module", name, nearby)
    return InputError(f"not beside the config, in the current folder or installed: {error}")


# Folders that an earlier study put on the import path.
_searched: list[str] = []


def _search_first(folders: Sequence[str]) -> None:
    """Put `folders` first on the import path, in place of those of the study before.

    Two studies may each have a `trial.py`, so the earlier one's modules are forgotten.
    """
    for name in _local_modules(_searched):
        del sys.modules[name]
    for folder in _searched:
        if folder in sys.path:
            sys.path.remove(folder)
    _searched[:] = [folder for folder in folders if folder not in sys.path]
    sys.path[:0] = _searched
    importlib.invalidate_caches()


def _local_modules(folders: Sequence[str]) -> dict[str, tuple[str, Path]]:
    """The imported modules that were found through `folders`: relative and whole path by name."""
    found = {}
    for name, module in list(sys.modules.items()):
        file = inspect.getattr_static(module, "__file__", None)
        if name.partition(".")[0] == "gsstream" or not isinstance(file, str):
            continue
        stem = name.replace(".", "/")
        for relative in (f"{stem}.py", f"{stem}/__init__.py"):
            if any(Path(file) == Path(folder, relative) for folder in folders):
                found[name] = (relative, Path(file))
    return found
