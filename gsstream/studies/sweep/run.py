"""Run a sweep: the trials that its results file lacks, then the summary and the plot."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from gsstream.errors import InputError, require_extra
from gsstream.formats.storage.atomic import write_atomically
from gsstream.formats.storage.overwriting import check_outputs
from gsstream.studies.cells import Row, encode_table
from gsstream.studies.charts import render
from gsstream.studies.grid import describe
from gsstream.studies.study import PointResults
from gsstream.studies.sweep.config import Sweep, find_configs, load_sweep
from gsstream.studies.sweep.session import Session, open_session
from gsstream.studies.sweep.stopping import FIRST_ROUNDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

# When this many trials and a whole round have failed, and none has worked, the rest will not.
_FAILURES_TO_GIVE_UP = 20
# Further failures mostly repeat the first, so they are only counted.
_FAILURES_LOGGED = 5

Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class SweepOutput:
    """The summary's rows, and the files of a finished sweep. `plot` is None without matplotlib."""

    rows: list[Row]
    results: Path
    summary: Path
    plot: Path | None


def run_sweep(
    config: str | os.PathLike[str] | Sweep,
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> SweepOutput:
    """Run or resume the study in a TOML file, saving each trial to the CSV file `out`.

    Parameters
    ----------
    config : path or str
        The study's file, or the name of a shipped one.
    out : path
        The results. The summary and the plot are written beside them.
    workers : int, optional
        How many local processes run trials; by default one a core.
    scheduler : str, optional
        The address of a Dask scheduler that runs them instead.
    force : bool
        Discard earlier results instead of resuming.
    progress : callable, optional
        Called with the number of trials done and their total.

    Returns
    -------
    SweepOutput
        The summary's rows, and the paths of the three files.

    Raises
    ------
    InputError
        If the config or `out` cannot be used, or a trial fails. Finished trials are kept.
    """
    sweep = config if isinstance(config, Sweep) else _load_one(config)
    path = Path(out)
    summary_path, plot_path = companion_paths(path, sweep.inputs, force)
    with open_session(sweep, path, workers=workers, scheduler=scheduler, force=force) as session:
        results = _run_rounds(sweep, session, progress or (lambda done, total: None))
        session.file.rewrite()
        summary = sweep.study.summarise(results)
        write_atomically(summary_path, encode_table(summary))
        drawn = save_plot(
            plot_path, lambda: sweep.study.draw(results, summary, sweep.plot), sweep.plot.title
        )
    return SweepOutput(summary, path, summary_path, plot_path if drawn else None)


def _load_one(config: str | os.PathLike[str]) -> Sweep:
    paths = find_configs(config)
    if len(paths) > 1:
        raise InputError(f"{config} holds {len(paths)} configs; name one")
    return load_sweep(paths[0])


def companion_paths(results: Path, inputs: Iterable[Path], force: bool) -> tuple[Path, Path]:
    """Where the summary and the plot go. Refuses names under which another file would be lost."""
    if not results.name:
        raise InputError(f"{results} is a folder; give --out a name that ends in .csv")
    companions = results.with_suffix(".summary.csv"), results.with_suffix(".png")
    if results in companions:
        raise InputError(f"{results}: results are CSV; give --out a name that ends in .csv")
    check_outputs([results, *companions], inputs)
    for companion in companions:
        if companion.exists() and not results.exists() and not force:
            raise InputError(f"{companion} exists; use --force to replace it, or another --out")
    return companions


def _run_rounds(sweep: Sweep, session: Session, progress: Progress) -> list[PointResults]:
    """Run every round, or with a stop rule as many as each point needs."""
    stop, unfinished = sweep.stop, 0
    results: dict[str, PointResults] = {}
    rounds = dict.fromkeys(sweep.points, min(FIRST_ROUNDS, sweep.rounds) if stop else sweep.rounds)
    while len(results) < len(rounds):
        _run_missing(sweep, session, progress, rounds)
        for key in rounds.keys() - results.keys():
            result, needed = session.file.of_point(key, rounds[key]), rounds[key]
            if stop and not (rates := sweep.study.error_counts(result)):
                raise InputError(
                    f"{sweep.path}: [stop] needs a trial that returns the whole numbers 'errors' "
                    "and 'trials', with no more errors than trials"
                )
            needed = stop.rounds_needed(rates, needed) if stop else needed
            if min(needed, sweep.rounds) == rounds[key]:
                results[key], unfinished = result, unfinished + (needed > sweep.rounds)
            rounds[key] = min(needed, sweep.rounds)
    if unfinished:
        log.warning(
            "%d point(s) took all %d rounds without meeting [stop]", unfinished, sweep.rounds
        )
    return [results[key] for key in sweep.points]


def _run_missing(
    sweep: Sweep, session: Session, progress: Progress, rounds: Mapping[str, int]
) -> None:
    file = session.file
    # Round by round, so that an unfinished file already covers the whole grid.
    numbers = range(1, max(rounds.values()) + 1)
    trials = [(key, n) for n in numbers for key in rounds if n <= rounds[key]]
    total = len(file.trials) + sum(trial not in file.trials for trial in trials)
    progress(len(file.trials), total)
    failed, first_failure = 0, ""
    for trial, reason in session.run(trial for trial in trials if trial not in file.trials):
        if reason:
            failed += 1
            identity = {"round": trial[1], "seed": sweep.seed_of(*trial)}
            report = f"{describe(sweep.points[trial[0]].values | identity)}: {reason}"
            first_failure = first_failure or report
            if file.trials and failed <= _FAILURES_LOGGED:
                log.warning("a trial failed, and the others go on: %s", report)
            if not file.trials and failed >= max(_FAILURES_TO_GIVE_UP, len(sweep.points)):
                break
        progress(len(file.trials), total)
    if failed:
        saved = f"; {len(file.trials)} of {total} are saved in {file.path}" if file.trials else ""
        count = f"{failed} trial{'s' * (failed > 1)}"
        raise InputError(f"{sweep.path}: {count} failed, first at {first_failure}{saved}")


def save_plot(path: Path, draw: Callable[[], "Figure"], title: str) -> bool:
    """Write the figure as PNG, or warn and return False if it cannot be drawn."""
    try:
        require_extra("plot", "matplotlib", "the plot")
        image = render(draw, title)
    except InputError as error:
        log.warning("%s was not drawn: %s", path, error)
        return False
    write_atomically(path, image)
    return True
