"""The command that runs Monte Carlo studies."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gsstream.cli.options import flag, option
from gsstream.cli.progress import progress_bar
from gsstream.errors import InputError

# A longer summary would scroll off the screen, and is left to its file.
_MOST_ROWS_SHOWN = 60
_OUT_HELP = "The CSV of results (default: the config's name); for several configs, a folder."

Scheduler = Annotated[str | None, option("Run on this Dask scheduler.", metavar="ADDRESS")]
Restart = Annotated[bool, flag("--force", "Discard earlier results instead of resuming.")]


def sweep(
    configs: Annotated[
        list[str],
        typer.Argument(
            metavar="CONFIG...",
            help="Study files, folders of them, or shipped names such as ber, estimators, paper.",
        ),
    ],
    out: Annotated[Path | None, option(_OUT_HELP, metavar="FILE")] = None,
    scheduler: Scheduler = None,
    workers: Annotated[
        int | None, option("Local processes (default: one a core).", metavar="N")
    ] = None,
    force: Restart = False,
) -> None:
    """Run Monte Carlo studies: a grid of parameters times rounds. Run it again to resume."""
    from gsstream.studies.cells import aligned_table
    from gsstream.studies.sweep.config import find_configs, load_sweep
    from gsstream.studies.sweep.run import companion_paths, run_sweep

    paths = [path for name in configs for path in find_configs(name)]
    targets = _result_paths(paths, out, from_folder=any(Path(name).is_dir() for name in configs))
    studies = [load_sweep(path) for path in paths]
    for target in targets:  # No study may write over what another one reads.
        companion_paths(target, [path for study in studies for path in study.inputs], force)
    for study, target in zip(studies, targets, strict=True):
        with progress_bar() as show:

            def progress(done: int, total: int, name: str = study.path.stem) -> None:
                show(f"{name}: {done} of {total} trials", done, total)

            output = run_sweep(
                study, target, workers=workers, scheduler=scheduler, force=force, progress=progress
            )
        if len(output.rows) <= _MOST_ROWS_SHOWN:
            print(aligned_table(output.rows))
        files = (str(path) for path in (output.results, output.summary, output.plot) if path)
        print(f"wrote {', '.join(files)}", file=sys.stderr)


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
