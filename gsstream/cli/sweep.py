"""gsstream sweep"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gsstream.errors import InputError

if TYPE_CHECKING:
    from gsstream.studies.sweep.run import SweepOutput

_SECONDS_BETWEEN_LINES = 10
_MOST_ROWS_SHOWN = 60


def sweep(
    configs: Annotated[
        list[str],
        typer.Argument(
            metavar="CONFIG...",
            help="Study files, folders of them, or shipped names such as ber, estimators, paper.",
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The CSV of results (default: the config's name); for several configs, a folder.",
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes (default: one a core).")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Discard earlier results instead of resuming.")
    ] = False,
) -> None:
    """Run Monte Carlo studies: a grid of parameters times rounds. Run it again to resume."""
    from gsstream.studies.sweep.config import find_configs, load_sweep
    from gsstream.studies.sweep.run import run_sweep

    paths = [path for name in configs for path in find_configs(name)]
    targets = _result_paths(paths, out, from_folder=any(Path(name).is_dir() for name in configs))
    for study, target in zip([load_sweep(path) for path in paths], targets, strict=True):
        with _progress(study.path.stem) as progress:
            output = run_sweep(
                study, target, workers=workers, scheduler=scheduler, force=force, progress=progress
            )
        _report(output)


def _result_paths(configs: list[Path], out: Path | None, *, from_folder: bool) -> list[Path]:
    if out is not None and len(configs) == 1 and not out.is_dir() and not from_folder:
        return [out]
    if out is not None and (out.is_file() or (out.suffix == ".csv" and not out.is_dir())):
        raise InputError(f"with several configs, --out is a folder, not a file like {out}")
    paths = [(out or Path()) / f"{config.stem}.csv" for config in configs]
    for path in paths:
        if paths.count(path) > 1:
            raise InputError(f"two configs are named {path.stem!r}, so both would write {path}")
    return paths


@contextlib.contextmanager
def _progress(name: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and otherwise a line now and then."""
    if not sys.stderr.isatty():
        yield _line_printer(name)
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        speed_estimate_period=600,
    ) as bar:

        def update(done: int, total: int) -> None:
            if not bar.tasks:
                bar.add_task(name, completed=done, total=total)
            bar.update(bar.task_ids[0], completed=done)

        yield update


def _line_printer(name: str) -> Callable[[int, int], None]:
    due = 0.0

    def update(done: int, total: int) -> None:
        nonlocal due
        if done and (done == total or time.monotonic() >= due):
            print(f"{name}: {done} of {total} trials", file=sys.stderr, flush=True)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    return update


def _report(output: "SweepOutput") -> None:
    """A short summary goes to stdout, in columns; the names of the files go to stderr."""
    from gsstream.studies.cells import column_names

    if len(output.rows) <= _MOST_ROWS_SHOWN:
        names = column_names(output.rows)
        columns = [
            [_shown(name), *(_shown(row.get(name)) for row in output.rows)] for name in names
        ]
        padded = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
        for line in zip(*padded, strict=True):
            print("  ".join(line))
    files = (str(path) for path in (output.results, output.summary, output.plot) if path)
    print(f"wrote {', '.join(files)}", file=sys.stderr)


def _shown(value: Any) -> str:
    text = "-" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)
    return "".join(character if character.isprintable() else " " for character in text[:40])
