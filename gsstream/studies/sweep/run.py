"""Run a sweep: the trials that its results file lacks, then the summary and the plot."""

import contextlib
import json
import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from gsstream.errors import InputError, require_extra
from gsstream.formats.storage.atomic import write_atomically
from gsstream.studies.cells import Row, encode_table
from gsstream.studies.charts import render
from gsstream.studies.grid import describe
from gsstream.studies.study import PointResults
from gsstream.studies.sweep.config import Sweep, find_configs, load_sweep
from gsstream.studies.sweep.local import available_cores, run_locally
from gsstream.studies.sweep.results import ResultsFile, TrialId, UnusableRows

log = logging.getLogger(__name__)

# Each worker holds three descriptors, and the usual limit for a process is 1,024.
MAX_WORKERS = 256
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

    Trials run on `workers` local processes (default: one a core), or on the Dask cluster at the
    address `scheduler`. `force` discards earlier results. `progress(done, total)` counts trials.
    """
    sweep = config if isinstance(config, Sweep) else _load_one(config)
    _check_executor(workers, scheduler)
    path = Path(out)
    summary_path, plot_path = path.with_suffix(".summary.csv"), path.with_suffix(".png")
    _check_outputs(sweep, path, [summary_path, plot_path], force)
    try:
        with ResultsFile(path, sweep, force=force) as file:
            _run_missing(sweep, file, workers, scheduler, progress or (lambda done, total: None))
            file.rewrite()
            results = file.by_point()
            summary = sweep.study.summarise(results)
            write_atomically(summary_path, encode_table(summary))
            drawn = _plot(sweep, results, summary, plot_path)
    except OSError as error:
        raise InputError(
            f"{error.filename or path}: {error.strerror or error}; "
            "trials that were saved are kept, and the same command resumes"
        ) from None
    return SweepOutput(summary, path, summary_path, plot_path if drawn else None)


def _load_one(config: str | os.PathLike[str]) -> Sweep:
    paths = find_configs(config)
    if len(paths) > 1:
        raise InputError(f"{config} holds {len(paths)} configs; name one")
    return load_sweep(paths[0])


def _check_executor(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("--workers counts local processes, so it does not go with --scheduler")
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {workers}")
    if scheduler is not None and not scheduler.strip():
        raise InputError("--scheduler is empty; give an address such as tcp://127.0.0.1:8786")


def _check_outputs(sweep: Sweep, path: Path, companions: list[Path], force: bool) -> None:
    if path in companions or path.resolve() == sweep.path.resolve():
        raise InputError(f"{path}: results are CSV; give --out a name that ends in .csv")
    for companion in companions:
        if companion.exists() and not path.exists() and not force:
            raise InputError(f"{companion} exists; use --force to replace it, or another --out")


def _run_missing(
    sweep: Sweep, file: ResultsFile, workers: int | None, scheduler: str | None, progress: Progress
) -> None:
    total = len(sweep.points) * sweep.rounds
    progress(len(file.trials), total)
    if len(file.trials) == total:
        return
    if scheduler is None:
        replies = run_locally(sweep, _requests(sweep, file), workers or available_cores())
    else:
        from gsstream.studies.sweep.cluster import run_on_cluster

        replies = run_on_cluster(sweep, _requests(sweep, file), scheduler)
    failed, first_failure = 0, ""
    with contextlib.closing(replies):
        for trial, reply in replies:
            if reason := _save(file, trial, reply):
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


def _requests(sweep: Sweep, file: ResultsFile) -> Iterator[tuple[TrialId, str]]:
    """Round by round, so that an unfinished file already covers the whole grid."""
    for round_number in range(1, sweep.rounds + 1):
        for key, point in sweep.points.items():
            if (trial := (key, round_number)) not in file.trials:
                request = {"arguments": point.arguments, "seed": sweep.seed_of(*trial)}
                yield trial, json.dumps(request)


def _save(file: ResultsFile, trial: TrialId, reply: str) -> str | None:
    """Store a trial's rows, or return why it has none."""
    outcome = json.loads(reply)
    if "error" in outcome:
        return outcome["error"] or "no reason given"
    try:
        file.add(trial, outcome["rows"])
    except UnusableRows as error:
        return str(error)
    return None


def _plot(sweep: Sweep, results: list[PointResults], summary: list[Row], path: Path) -> bool:
    try:
        require_extra("plot", "matplotlib", "the plot")
        image = render(lambda: sweep.study.draw(results, summary, sweep.plot), sweep.plot.title)
    except InputError as error:
        log.warning("%s was not drawn: %s", path, error)
        return False
    write_atomically(path, image)
    return True
