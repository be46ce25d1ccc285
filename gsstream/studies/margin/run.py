"""A margin study as a sweep: a plan of every level, of which the searches run a few."""

import logging
import os
import shutil
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from gsstream.errors import InputError
from gsstream.formats.storage.atomic import write_atomically
from gsstream.formats.storage.inputs import noting_inputs
from gsstream.noise.base import NoiseModel, model_to_table
from gsstream.noise.engine import Sampling
from gsstream.noise.resolver import files_of
from gsstream.noise.tables import without_stored_level
from gsstream.streams import Reader, ReadOptions
from gsstream.studies.cells import Row, encode_table
from gsstream.studies.grid import MAX_TRIALS, fingerprint, trial_seed
from gsstream.studies.margin import report
from gsstream.studies.margin.crossing import FINEST_STEP, HIGHEST, LOWEST
from gsstream.studies.margin.power import mean_power, power_of
from gsstream.studies.margin.receiver import Receiver, samples_file
from gsstream.studies.margin.shell import scratch_folder
from gsstream.studies.margin.signal_file import NoisyFormat, StoredSignal
from gsstream.studies.margin.study import STRETCH_STEP, Case, Goal, MarginStudy, Run, seeded_by
from gsstream.studies.margin.transmitter import Transmitter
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
# Stored runs that are repeated for each receiver and noise. A run of a few frames often gives the
# same count after a change, so where runs have few different results, more are repeated.
_CHECKED_RUNS, _CHECKED_COARSE_RUNS = 4, 12


@dataclass(frozen=True, kw_only=True)
class MarginSettings(Goal):
    """The options of `gsstream margin`, which docs/margin.md describes."""

    receivers: Sequence[str]
    pattern: str | None = None
    transmitter: str | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)  # of the transmitter's signal
    timeout: float | None = None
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
        super().__post_init__()
        for command in self.receivers:
            Receiver(command, self.pattern)
        if self.timeout is not None:
            positive_number("--timeout", self.timeout)
        if abs(finite_number("--gain-db", self.gain_db or 0)) > _MOST_GAIN_DB:
            raise InputError(f"--gain-db must be within ±{_MOST_GAIN_DB} dB")

    @property
    def commands(self) -> dict[str, str]:
        """The receivers by name, which is the command, with a number if it comes again."""
        named: dict[str, str] = {}
        for number, command in enumerate(self.receivers, 1):
            named[f"{command} ({number})" if command in named else command] = command
        return named


def find_margin(
    source: Path,
    reader: Reader | None,
    models_at: Callable[[float | None], Mapping[str, NoiseModel]],
    settings: MarginSettings,
    progress: Callable[[str], None] = lambda caption: None,
) -> Row:
    """Find the SNR at which each receiver reaches its target error rate, in each noise.

    Parameters
    ----------
    source, reader
        The signal's name, whose format the receiver gets, and the reader of its samples. With a
        transmitter there may be no reader.
    models_at : callable
        Gives the noises by name for the signal's rate.
    settings : MarginSettings
        The receivers, the target, and how to search.
    progress : callable
        Given a caption after each run.

    Returns
    -------
    dict
        What `gsstream margin --json` prints.

    Raises
    ------
    InputError
        If a receiver fails, hangs or never reaches the target. Finished runs are kept.
    """
    with scratch_folder() as scratch:
        bench, power_error_db = _set_up(source, reader, settings, scratch)
        signal = bench.signal
        with noting_inputs() as model_files:
            models = models_at(signal.rate)
        stream = Sampling(
            0, np.dtype(signal.dtype), signal.rate, 1, signal.channels, settings.center
        )
        names = list(settings.commands)
        study = MarginStudy(
            models, names, settings, stream, signal.length, bench.probe, power_error_db
        )
        plan = _plan(source, bench, study.cases, settings)
        stem = source.stem[:100] if source.is_file() else "signal"
        out = settings.out or Path(f"{stem}-margin-{fingerprint(*plan.points)[:8]}.csv")
        protected = [source, *map(Path, model_files), *plan.sources.values()]
        summary_path, plot_path = companion_paths(out, protected, settings.force)
        # One at a time unless asked, since a receiver may use a port or a scratch file's name.
        alone = settings.workers is None and settings.scheduler is None
        pool: Any = {"workers": 1 if alone else settings.workers, "scheduler": settings.scheduler}
        with open_session(plan, out, force=settings.force, **pool) as session:
            runs = _StoredRuns(plan, session, progress)
            runs.check(study.cases)
            result = study.evaluate(runs.make, fill_curves=True)
            curves = [row for c in study.main for row in report.curve_rows(c.labels, study.runs(c))]
            session.file.rewrite()
            write_atomically(summary_path, encode_table(curves))
            draw = partial(report.figure, curves, result["models"], settings.target, settings.band)
            drawn = save_plot(plot_path, draw, "")
    files = {"results": out, "summary": summary_path, "plot": plot_path if drawn else None}
    return result | {name: path and str(path) for name, path in files.items()}


def _set_up(
    source: Path, reader: Reader | None, settings: MarginSettings, scratch: Path
) -> tuple[Bench, float]:
    """The bench of the first receiver, and the half width in dB of the signal power's interval."""
    transmitter, power, power_error_db = None, settings.signal_power, 0.0
    place = scratch, os.getcwd(), settings.timeout or _START_SECONDS
    if settings.transmitter is not None:
        if reader and not source.is_file():
            raise InputError("with --transmitter, SIGNAL must be a file")
        clean = os.path.abspath(samples_file(source)) if reader else None
        reading = replace(settings.reading, rate=reader.rate) if reader else settings.reading
        transmitter = Transmitter(settings.transmitter, source.suffix, reading, clean)
    if reader:
        signal = StoredSignal.of(reader, scratch / "signal")
        noisy = NoisyFormat.like(source, reader.format, settings.output_format, signal)
        power = power_of(signal.pieces()) if power is None else power
    else:
        assert transmitter
        with transmitter.open(0, *place) as first:
            signal = StoredSignal.of(first, scratch / "signal")
        sent = transmitter.path_in(scratch)
        noisy = NoisyFormat.like(sent, first.format, settings.output_format, signal)
        if power is None:
            send = transmitter.send
            power, power_error_db = mean_power(lambda n: power_of(send(n, *place).pieces()))
    levels = {name: getattr(settings, name) for name in ("band", "bit_rate", "center")}
    levels = {name: value for name, value in levels.items() if value is not None}
    return Bench(
        signal,
        noisy,
        Receiver(settings.receivers[0], settings.pattern),
        levels | {"signal_power": power},
        settings.gain_db,
        settings.timeout or round(_START_SECONDS + 2 * signal.seconds),
        os.getcwd(),
        transmitter,
    ), power_error_db


class _MarginPlan(Plan):
    def seed_of(self, key: str, round_number: int) -> int:
        return trial_seed(self.seed, seeded_by(self.points[key].values), round_number)


def _identity(bench: Bench) -> Row:
    """What does not change a result stays out of its key, so that it may change on a resume."""
    identity = msgspec.to_builtins(bench) | {"timeout": 0, "folder": ""}
    identity["signal"]["path"] = None
    identity["levels"]["signal_power"] = f"{bench.levels['signal_power']:.6g}"
    if transmitter := identity.pop("transmitter"):
        identity["transmitter"] = transmitter["command"]
    return identity


def _plan(source: Path, first: Bench, cases: Sequence[Case], settings: MarginSettings) -> Plan:
    sources, points, files_by_name = {"signal": Path(first.signal.path)}, {}, {}
    if first.transmitter and first.transmitter.clean:
        sources["clean"] = Path(first.transmitter.clean)
    for case in cases:
        command = settings.commands[case.receiver] if case.receiver else settings.receivers[0]
        bench = replace(first, receiver=Receiver(command, settings.pattern))
        if (names := tuple(files_of(case.model))) not in files_by_name:
            files_by_name[names] = sources_of(names)
        table, files = model_to_table(case.model), files_by_name[names]
        sources |= files
        name = case.labels if case.receiver else case.name
        known_by = _identity(bench), settings.seed, name, without_stored_level(table), sorted(files)
        digest, step = fingerprint(*known_by), STRETCH_STEP if case.is_stretch else FINEST_STEP
        shared = {
            "bench": msgspec.to_builtins(bench),
            "model": table,
            "suppressed": case.suppressed,
        }
        for level in np.arange(LOWEST, HIGHEST + step, step).tolist():
            at = {"snr_db": level}
            points[fingerprint(digest, level)] = GridPoint(case.labels | at, shared | at)
    return _MarginPlan(source, RECEIVER_TRIAL, [], sources, points, MAX_TRIALS, settings.seed)


class _StoredRuns:
    """The receivers' runs, taken from the results file where it has them."""

    def __init__(self, plan: Plan, session: Session, progress: Callable[[str], None]) -> None:
        self._plan, self._session, self._progress = plan, session, progress
        self._file = session.file
        self._keys = {tuple(point.values.values()): key for key, point in plan.points.items()}

    def make(self, case: Case, runs: Sequence[Run]) -> list[Row]:
        trials = [(self._keys[*case.labels.values(), level], number) for level, number in runs]
        missing, failure = [trial for trial in trials if trial not in self._file.trials], None
        for trial, reason in self._session.run(t for t in missing if not failure):
            place = f"at an SNR of {self._values(trial)['snr_db']:g} dB"
            if reason:
                failure = failure or InputError(f"{place}: {reason}")
            else:
                count = len(self._file.trials)
                self._progress(f"run {count}: {self._rate(trial):.3g} {place} with {case.name}")
        if failure:
            raise failure
        return [self._file.values(trial)[0] for trial in trials]

    def check(self, cases: Sequence[Case]) -> None:
        """Drop the runs of a receiver whose command is the same, but not its code."""
        file, stale = self._file, []
        for receiver in dict.fromkeys(case.receiver for case in cases):
            own = [t for t in file.trials if self._values(t).get("receiver") == receiver]
            names = (c.name for c in cases if c.receiver == receiver and not c.is_stretch)
            by_noise = ([t for t in own if self._values(t)["model"] == name] for name in names)
            if self._has_changed([t for trials in by_noise for t in self._telling(trials)]):
                stale += own
        if stale:
            earlier = shutil.copyfile(file.path, file.path.with_suffix(".earlier.csv"))
            log.warning("the receiver has changed, so its earlier runs go to %s", earlier)
            for trial in stale:
                del file.trials[trial]
            file.rewrite()
        if file.trials:
            log.info("resuming from the %d runs in %s", len(file.trials), file.path)

    def _telling(self, trials: list[TrialId]) -> list[TrialId]:
        """The runs that would best show a change.

        They lie where the search made the most runs, and either have errors or the loudest bursts.
        """
        made, rates = Counter(key for key, _ in trials), {t: self._rate(t) for t in trials}
        count = _CHECKED_RUNS if len(set(rates.values())) >= _CHECKED_RUNS else _CHECKED_COARSE_RUNS
        ranked = sorted(trials, key=lambda t: (-made[t[0]], not rates[t], t))

        def over_all_noise_db(trial: TrialId) -> float:
            total_db = self._file.values(trial)[0]["total_snr_db"] or 0
            return float(total_db - self._values(trial)["snr_db"])

        loudest = sorted(ranked[: len(ranked) // 2], key=over_all_noise_db)[: count // 2]
        return list(dict.fromkeys(loudest + ranked))[:count]

    def _has_changed(self, trials: list[TrialId]) -> bool:
        for number, trial in enumerate(trials):
            if (now := self._again(trial)) == self._rate(trial):
                continue
            # Further runs tell a changed receiver from one that has random numbers of its own.
            other = trials[number - 1]
            if self._again(trial) == now and self._again(other) == self._again(other):
                return True
            log.warning(
                "resuming from %s; the receiver does not repeat itself, so a change to it would "
                "go unnoticed: give --force after one",
                self._file.path,
            )
            break
        return False

    def _again(self, trial: TrialId) -> float:
        return float(self._session.rerun(trial)[0]["error_rate"])

    def _values(self, trial: TrialId) -> Row:
        return self._plan.points[trial[0]].values

    def _rate(self, trial: TrialId) -> float:
        return float(self._file.values(trial)[0]["error_rate"])
