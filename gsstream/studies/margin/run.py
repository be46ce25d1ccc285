"""A margin search as a sweep: a plan of every level, of which the search runs a few."""

import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from gsstream.errors import InputError
from gsstream.formats.storage.atomic import write_atomically
from gsstream.injection.injector import Injector
from gsstream.noise.base import NoiseModel, model_to_table
from gsstream.noise.model_files import load_model
from gsstream.noise.resolver import files_of
from gsstream.noise.tables import without_stored_level
from gsstream.streams import Reader
from gsstream.studies.cells import Row, encode_table
from gsstream.studies.grid import MAX_TRIALS, fingerprint
from gsstream.studies.margin import report
from gsstream.studies.margin.crossing import (
    FINEST_STEP,
    HIGHEST,
    LEAST_RUNS,
    LOWEST,
    Crossing,
    Rates,
    find_crossing,
)
from gsstream.studies.margin.receiver import Receiver
from gsstream.studies.margin.signal_file import NoisyFormat, StoredSignal
from gsstream.studies.margin.trial import Bench
from gsstream.studies.registry import RECEIVER_TRIAL
from gsstream.studies.sweep.config import GridPoint, Plan
from gsstream.studies.sweep.results import TrialId
from gsstream.studies.sweep.run import companion_paths, save_plot
from gsstream.studies.sweep.session import Session, open_session
from gsstream.studies.trials.settings import sources_of
from gsstream.validation import finite_number, positive_number

log = logging.getLogger(__name__)

# A receiver gets this long to start, and twice the signal's duration in case it keeps real time.
_START_SECONDS = 60
_MOST_GAIN_DB = 200
# Where a curve gets points for the plot, in units of `Crossing.step`, and how many runs each.
_CURVE_STEPS, _CURVE_RUNS = (-6, -4, -2, 2, 4), 2


@dataclass(frozen=True, kw_only=True)
class MarginSettings:
    """The options of `gsstream margin`, which docs/margin.md describes."""

    receiver: str
    target: float
    pattern: str | None = None
    timeout: float | None = None
    tolerance: float = 0.1
    max_runs: int = 200
    seed: int = 0
    band: tuple[float, float] | None = None
    bit_rate: float | None = None
    center: float | None = None
    signal_power: float | None = None
    gain_db: float | None = None
    output_format: str | None = None
    out: Path | None = None
    workers: int | None = None
    scheduler: str | None = None
    force: bool = False

    def __post_init__(self) -> None:
        Receiver(self.receiver, self.pattern)
        if not 0 < self.target < 1:
            raise InputError(f"--target must be above 0 and below 1, not {self.target:g}")
        positive_number("--tolerance", self.tolerance)
        if self.timeout is not None:
            positive_number("--timeout", self.timeout)
        if not LEAST_RUNS <= self.max_runs <= MAX_TRIALS:
            raise InputError(f"--max-runs must be from {LEAST_RUNS} to {MAX_TRIALS:,}")
        if abs(finite_number("--gain-db", self.gain_db or 0)) > _MOST_GAIN_DB:
            raise InputError(f"--gain-db must be within ±{_MOST_GAIN_DB} dB")


def find_margin(
    source: Path,
    reader: Reader,
    models: Mapping[str, NoiseModel],
    settings: MarginSettings,
    *,
    inputs: Sequence[str] = (),
    progress: Callable[[str], None] = lambda caption: None,
) -> Row:
    """Find the SNR at which a receiver reaches its target error rate, in each noise.

    Parameters
    ----------
    source, reader
        The signal's name, whose format the receiver gets, and the reader of its samples.
    models : mapping
        The noises by name. Several are joined by Gaussian noise, against which each is counted.
    settings : MarginSettings
        The receiver, the target, and how to search.
    inputs : sequence of str
        Further files that no output may replace.
    progress : callable
        Given a caption after each run.

    Returns
    -------
    dict
        What `gsstream margin --json` prints.

    Raises
    ------
    InputError
        If the receiver fails, hangs or never reaches the target. Finished runs are kept.
    """
    if len(models) > 1 and report.REFERENCE not in models:
        models = {**models, report.REFERENCE: load_model(report.REFERENCE)}
    with tempfile.TemporaryDirectory(prefix="gsstream-", ignore_cleanup_errors=True) as scratch:
        bench = _set_up(source, reader, settings, Path(scratch))
        probes = {name: _probe(bench, name, model) for name, model in models.items()}
        plan = _plan(source, bench, models, settings.seed)
        stem = source.stem[:100] if source.is_file() else "signal"
        out = settings.out or Path(f"{stem}-margin-{fingerprint(*plan.points)[:8]}.csv")
        protected = [source, *map(Path, inputs), *plan.sources.values()]
        summary_path, plot_path = companion_paths(out, protected, settings.force)
        # One at a time unless asked, since a receiver may use a port or a scratch file's name.
        alone = settings.workers is None and settings.scheduler is None
        pool: Any = {"workers": 1 if alone else settings.workers, "scheduler": settings.scheduler}
        with open_session(plan, out, force=settings.force, **pool) as session:
            runs = _Runs(plan, session, progress)
            runs.check_stored(settings.target)
            rows, curves = [], []
            for name, probe in probes.items():
                crossing = runs.search(name, settings)
                if len(models) > 1:
                    runs.fill_curve(name, crossing)
                by_level = runs.rows(name)
                rows.append(report.result_row(name, crossing, by_level, probe, settings.tolerance))
                curves += report.curve_rows(name, by_level)
            report.add_costs(rows)
            session.file.rewrite()
            write_atomically(summary_path, encode_table(curves))
            draw = partial(report.figure, curves, rows, settings.target, settings.band)
            drawn = save_plot(plot_path, draw, "")
    files = {"results": out, "summary": summary_path, "plot": plot_path if drawn else None}
    paths = {name: path and str(path) for name, path in files.items()}
    return {"target": settings.target, **rows[0], "models": rows, **paths}


def _set_up(source: Path, reader: Reader, settings: MarginSettings, scratch: Path) -> Bench:
    signal = StoredSignal.of(reader, scratch / "signal")
    if (power := settings.signal_power) is None:
        meter = Injector(load_model(report.REFERENCE), seed=0)
        meter.measure(signal.pieces())
        power = meter.measured_power
    levels = {name: getattr(settings, name) for name in ("band", "bit_rate", "center")}
    levels = {name: value for name, value in levels.items() if value is not None}
    duration = signal.length / signal.rate if signal.rate else 0
    return Bench(
        signal,
        NoisyFormat.like(source, reader.format, settings.output_format, signal),
        Receiver(settings.receiver, settings.pattern),
        levels | {"signal_power": power},
        settings.gain_db,
        settings.timeout or round(_START_SECONDS + 2 * duration),
        os.getcwd(),
    )


def _probe(bench: Bench, name: str, model: NoiseModel) -> Injector:
    try:
        return bench.probe(model_to_table(model), 0)
    except InputError as error:
        raise InputError(f"with the model {name}: {error}") from None


def _plan(source: Path, bench: Bench, models: Mapping[str, NoiseModel], seed: int) -> Plan:
    shared = msgspec.to_builtins(bench)
    # What does not change a result stays out of its key, so that it may change on a resume.
    identity = shared | {"signal": shared["signal"] | {"path": None}, "timeout": 0, "folder": ""}
    identity["levels"] = shared["levels"] | {"signal_power": f"{bench.levels['signal_power']:.6g}"}
    sources, points = {"signal": Path(bench.signal.path)}, {}
    for name, model in models.items():
        table, files = model_to_table(model), sources_of(files_of(model))
        sources |= files
        digest = fingerprint(identity, seed, name, without_stored_level(table), sorted(files))
        for level in np.arange(LOWEST, HIGHEST + FINEST_STEP, FINEST_STEP).tolist():
            arguments = {"bench": shared, "model": table, "snr_db": level}
            values = {"model": name, "snr_db": level}
            points[fingerprint(digest, level)] = GridPoint(values, arguments)
    return Plan(source, RECEIVER_TRIAL, [], sources, points, MAX_TRIALS, seed)


class _Runs:
    """The receiver's runs by model and level, taken from the results file where it has them."""

    def __init__(self, plan: Plan, session: Session, progress: Callable[[str], None]) -> None:
        self._plan, self._session, self._progress = plan, session, progress
        self._file = session.file
        self._keys = {tuple(point.values.values()): key for key, point in plan.points.items()}
        self._used: dict[str, dict[float, int]] = {}

    def check_stored(self, target: float) -> None:
        """Start afresh if the receiver has changed. Its command is the same, but not its code."""
        file = self._file
        if not file.trials:
            return
        # A run with errors shows a change best.
        trial = min(file.trials, key=lambda t: abs(np.log((self._rate(t) + 1e-300) / target)))
        now = self._session.rerun(trial)[0]["error_rate"]
        if now == self._rate(trial):
            log.info("resuming from the %d runs in %s", len(file.trials), file.path)
        elif now != self._session.rerun(trial)[0]["error_rate"]:
            log.warning(
                "resuming from %s; the receiver does not repeat itself, so a change to it would "
                "go unnoticed: give --force after one",
                file.path,
            )
        else:
            earlier = shutil.copyfile(file.path, file.path.with_suffix(".earlier.csv"))
            log.warning("the receiver has changed, so its earlier runs go to %s", earlier)
            file.trials.clear()
            file.rewrite()

    def search(self, name: str, settings: MarginSettings) -> Crossing:
        try:
            goal = settings.target, settings.tolerance, settings.max_runs
            return find_crossing(lambda wanted: self._measure(name, wanted), *goal)
        except InputError as error:
            raise InputError(f"with the model {name}, {error}") from None

    def fill_curve(self, name: str, crossing: Crossing) -> None:
        step = max(crossing.step, 4 * FINEST_STEP)
        levels = ((round(crossing.level / step) + n) * step for n in _CURVE_STEPS)
        new = [x for x in levels if LOWEST <= x <= HIGHEST and x not in crossing.rates]
        # The answer is known, so a receiver that gives up further down must not spoil it.
        try:
            for level in sorted(new, reverse=True):
                self._measure(name, {level: _CURVE_RUNS})
        except InputError as error:
            log.warning("the curve of %s ends early: %s", name, error)

    def rows(self, name: str) -> dict[float, list[Row]]:
        """The results of the runs that the search has used, by level."""
        return {
            level: [self._file.values(trial)[0] for trial in self._trials(name, level, count)]
            for level, count in sorted(self._used[name].items())
        }

    def _measure(self, name: str, wanted: Mapping[float, int]) -> Rates:
        trials = {level: self._trials(name, level, count) for level, count in wanted.items()}
        missing = [t for listed in trials.values() for t in listed if t not in self._file.trials]
        failure = None
        for trial, reason in self._session.run(t for t in missing if not failure):
            place = f"at an SNR of {self._plan.points[trial[0]].values['snr_db']:g} dB"
            if reason:
                failure = failure or InputError(f"{place}: {reason}")
            else:
                count = len(self._file.trials)
                self._progress(f"run {count}: {self._rate(trial):.3g} {place} with {name}")
        if failure:
            raise failure
        self._used.setdefault(name, {}).update(wanted)
        return {level: list(map(self._rate, listed)) for level, listed in trials.items()}

    def _trials(self, name: str, level: float, count: int) -> list[TrialId]:
        return [(self._keys[name, level], number) for number in range(1, count + 1)]

    def _rate(self, trial: TrialId) -> float:
        return float(self._file.values(trial)[0]["error_rate"])
