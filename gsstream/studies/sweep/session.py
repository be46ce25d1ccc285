"""A results file together with the workers that fill it."""

import contextlib
import itertools
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Protocol

from gsstream.errors import InputError
from gsstream.studies.cells import Row, from_cell
from gsstream.studies.sweep.config import Plan
from gsstream.studies.sweep.local import LocalPool, available_cores
from gsstream.studies.sweep.results import ResultsFile, TrialId, UnusableRows

# Each worker holds three descriptors, and the usual limit for a process is 1,024.
MAX_WORKERS = 256


class _Pool(Protocol):
    def run(self, requests: Iterator[tuple[TrialId, str]]) -> Iterator[tuple[TrialId, str]]: ...

    def close(self) -> None: ...


class Session:
    """Runs trials of a plan and saves them. Workers start with the first, and serve later calls."""

    def __init__(
        self, plan: Plan, file: ResultsFile, workers: int | None, scheduler: str | None
    ) -> None:
        self.file = file
        self._plan, self._workers, self._scheduler = plan, workers, scheduler
        self._pool: _Pool | None = None

    def run(self, trials: Iterable[TrialId]) -> Iterator[tuple[TrialId, str | None]]:
        """Yield each trial as it ends, with the reason if it failed and so was not saved."""
        for trial, reply in self._replies(trials):
            yield trial, self._save(trial, json.loads(reply))

    def rerun(self, trial: TrialId) -> list[Row]:
        """The rows that a trial gives now, which are not saved. Raises InputError if it fails."""
        ((_, reply),) = self._replies([trial])
        if "error" in (outcome := json.loads(reply)):
            raise InputError(outcome["error"])
        return [{name: from_cell(cell) for name, cell in row.items()} for row in outcome["rows"]]

    def close(self) -> None:
        if self._pool:
            self._pool.close()

    def _replies(self, trials: Iterable[TrialId]) -> Iterator[tuple[TrialId, str]]:
        requests = map(self._request, trials)
        if first := next(requests, None):
            self._pool = self._pool or self._start_pool()
            yield from self._pool.run(itertools.chain([first], requests))

    def _request(self, trial: TrialId) -> tuple[TrialId, str]:
        arguments = self._plan.points[trial[0]].arguments
        return trial, json.dumps({"arguments": arguments, "seed": self._plan.seed_of(*trial)})

    def _start_pool(self) -> _Pool:
        if self._scheduler is None:
            return LocalPool(self._plan, self._workers or available_cores())
        from gsstream.studies.sweep.cluster import ClusterPool

        return ClusterPool(self._plan, self._scheduler)

    def _save(self, trial: TrialId, outcome: Row) -> str | None:
        if "error" in outcome:
            return outcome["error"] or "no reason given"
        try:
            self.file.add(trial, outcome["rows"])
        except UnusableRows as error:
            return str(error)
        return None


@contextlib.contextmanager
def open_session(
    plan: Plan, path: Path, *, workers: int | None, scheduler: str | None, force: bool
) -> Iterator[Session]:
    """Lock and read the results at `path`. Leaving ends the workers, busy or not."""
    if workers is not None and scheduler is not None:
        raise InputError("--workers counts local processes, so it does not go with --scheduler")
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {workers}")
    if scheduler is not None and not scheduler.strip():
        raise InputError("--scheduler is empty; give an address such as tcp://127.0.0.1:8786")
    try:
        with (
            ResultsFile(path, plan, force=force) as file,
            contextlib.closing(Session(plan, file, workers, scheduler)) as session,
        ):
            yield session
    except OSError as error:
        raise InputError(
            f"{error.filename or path}: {error.strerror or error}; "
            "trials that were saved are kept, and the same command resumes"
        ) from None
