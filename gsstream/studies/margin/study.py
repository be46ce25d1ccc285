"""The searches for every receiver and noise, and what they come to. It knows no file or process."""

import contextlib
import logging
import math
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gsstream.errors import InputError
from gsstream.injection.injector import Injector
from gsstream.noise.base import NoiseModel
from gsstream.noise.engine import Sampling
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.model_files import load_model
from gsstream.studies.cells import Row
from gsstream.studies.grid import MAX_TRIALS
from gsstream.studies.margin import cautions, recording_length
from gsstream.studies.margin.crossing import (
    FINEST_STEP,
    HIGHEST,
    LEAST_RUNS,
    LOWEST,
    Crossing,
    find_crossing,
)
from gsstream.studies.margin.curve import Interval, Rates
from gsstream.studies.margin.explanation import CAUSES, steady_noises
from gsstream.validation import finite_number, positive_number

log = logging.getLogger(__name__)

REFERENCE = "gaussian"
STRETCH_STEP = 1 / 4  # The runs in a recording's stretches are at a multiple of this many dB.
# Where a curve gets points for the plot, in units of `Crossing.step`, and how many runs each.
_CURVE_STEPS, _CURVE_RUNS = (-6, -4, -2, 2, 4), 2
# Two searches weigh their shared runs a little differently, so less than all of it cancels.
_SHARED_SCATTER = 0.8
_ZERO = Interval(0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Goal:
    """What to search for. docs/margin.md describes these as options."""

    target: float
    tolerance: float = 0.1
    max_runs: int = 200
    start_db: float | None = None
    explain: bool = False
    require_snr_db: float | None = None

    def __post_init__(self) -> None:
        if not 0 < finite_number("--target", self.target) < 1:
            raise InputError(f"--target must be above 0 and below 1, not {self.target:g}")
        positive_number("--tolerance", self.tolerance)
        if not LEAST_RUNS <= finite_number("--max-runs", self.max_runs) <= MAX_TRIALS:
            raise InputError(f"--max-runs must be from {LEAST_RUNS} to {MAX_TRIALS:,}")
        if not LOWEST < finite_number("--start-db", self.start_db or 0) <= HIGHEST:
            raise InputError(f"--start-db must be above {LOWEST:g} and at most {HIGHEST:g}")
        finite_number("--require-snr-db", self.require_snr_db or 0)


@dataclass(frozen=True)
class Case:
    """One receiver in one noise. `receiver` is its name, or None if it is the only one."""

    name: str
    receiver: str | None
    model: NoiseModel
    suppressed: bool = False
    is_stretch: bool = False

    @property
    def labels(self) -> Row:
        return {"model": self.name} | ({"receiver": self.receiver} if self.receiver else {})


Run = tuple[float, int]  # a level and a round
RunMaker = Callable[[Case, Sequence[Run]], list[Row]]


def seeded_by(values: Mapping[str, object]) -> Row:
    """What decides a run's noise, beside its round. Compared receivers share it at any level."""
    return {"model": values["model"]} if "receiver" in values else dict(values)


class MarginStudy:
    """`probe` gives an injector that has added a model's noise to the signal at an SNR of 0 dB.

    `power_error_db` is the half width of the interval of the signal's power.
    """

    def __init__(
        self,
        models: Mapping[str, NoiseModel],
        receivers: Sequence[str],
        goal: Goal,
        stream: Sampling,
        length: int,
        probe: Callable[[NoiseModel], Injector],
        power_error_db: float = 0.0,
    ) -> None:
        self._goal, self._stream, self._length = goal, stream, length
        self._power_error_db, self._asked_for = power_error_db, set(models)
        if (len(models) > 1 or goal.explain) and REFERENCE not in models:
            models = {**models, REFERENCE: load_model(REFERENCE)}
        self._probes = {}
        for name, model in models.items():
            with _naming(name):
                self._probes[name] = probe(model)
        names = receivers if len(receivers) > 1 else [None]
        self.main = [Case(name, r, model) for r in names for name, model in models.items()]
        self._aids = {case: dict(self._aids_of(case)) for case in self.main}
        self._runs: dict[Case, dict[float, dict[int, Row]]] = {}

    def _aids_of(self, case: Case) -> Iterator[tuple[str, Case]]:
        """The further cases that the result of `case` needs."""
        for number, model in enumerate(recording_length.stretches_of(case.model), 1):
            key = f"stretch {number}"
            yield key, Case(f"{case.name}: {key}", case.receiver, model, is_stretch=True)
        if self._goal.explain and not isinstance(case.model, GaussianModel):
            for key, model in steady_noises(case.model, self._stream).items():
                yield key, Case(f"{case.name}: {key}", case.receiver, model)
            yield "suppressor", Case(f"{case.name}: suppressor", case.receiver, case.model, True)

    @property
    def cases(self) -> list[Case]:
        """All in which runs may be made."""
        return self.main + [aid for aids in self._aids.values() for aid in aids.values()]

    def runs(self, case: Case) -> dict[float, list[Row]]:
        """The results that were used, by level."""
        return {x: list(rows.values()) for x, rows in sorted(self._runs[case].items()) if rows}

    def evaluate(self, make_runs: RunMaker, fill_curves: bool = False) -> Row:
        """What `gsstream margin --json` prints, but for the files."""
        self._make_runs = make_runs
        crossings = {case: self._search(case) for case in self.main}
        site = {case: self._at_the_site(case, found) for case, found in crossings.items()}
        rows = []
        for case, crossing in crossings.items():
            if fill_curves and len(self.main) > 1:
                self._fill_curve(case, crossing)
            row = self._row(case, crossing, site[case])
            white = next(
                (c for c in site if (c.name, c.receiver) == (REFERENCE, case.receiver)), None
            )
            cost = _difference(site[case], site[white]) if white and white != case else None
            row |= _columns("cost_db", cost)
            if white == case and len(self._probes) > 1:
                row["cost_db"] = 0.0
            first = next(other for other in self.main if other.name == case.name)
            row |= _columns("difference_db", self._against(case, first, crossings, site))
            if white and "suppressor" in self._aids[case]:
                row |= self._explanation(case, crossing, crossings[white], row["warnings"])
            rows.append(row)
        passed = self._gate([row for row in rows if row["model"] in self._asked_for])
        return {"target": self._goal.target, **rows[0], "models": rows, "passed": passed}

    def _measure(self, case: Case, wanted: Mapping[float, int]) -> Rates:
        made = self._runs.setdefault(case, {})
        new = [
            (x, n + 1) for x, count in wanted.items() for n in range(len(made.get(x, ())), count)
        ]
        if case.receiver:  # Each receiver's nth run has the same noise.
            total = sum(map(len, made.values()))
            new = [(level, total + n) for n, (level, _) in enumerate(sorted(new), 1)]
        for (level, number), row in zip(new, self._make_runs(case, new), strict=True):
            made.setdefault(level, {})[number] = row
        return {x: [float(row["error_rate"]) for row in made[x].values()] for x in wanted}

    def _search(self, case: Case) -> Crossing:
        goal = self._goal
        with _naming(case.name, case.receiver):
            return find_crossing(
                lambda wanted: self._measure(case, wanted),
                *(goal.target, goal.tolerance, int(goal.max_runs)),
                goal.start_db,
            )

    def _fill_curve(self, case: Case, crossing: Crossing) -> None:
        step = max(crossing.step, 4 * FINEST_STEP)
        levels = ((round(crossing.value / step) + n) * step for n in _CURVE_STEPS)
        new = [x for x in levels if LOWEST <= x <= HIGHEST and x not in crossing.rates]
        # The answer is known, so a receiver that gives up further down must not spoil it.
        try:
            for level in sorted(new, reverse=True):
                self._measure(case, {level: _CURVE_RUNS})
        except InputError as error:
            log.warning("the curve of %s ends early: %s", case.name, error)

    def _at_the_site(self, case: Case, crossing: Crossing) -> Interval:
        """The crossing, with an interval that allows for the length of a recording."""
        if not (stretches := [aid for aid in self._aids[case].values() if aid.is_stretch]):
            return crossing
        level, rates = round(crossing.value / STRETCH_STEP) * STRETCH_STEP, []
        level = min(max(level, LOWEST), HIGHEST)
        for stretch in stretches:
            with contextlib.suppress(InputError):  # One may be silent.
                rates += self._measure(stretch, {level: 1})[level]
        if len(rates) < len(stretches) / 2:
            return _widened(crossing, math.inf, math.inf)
        heard = self._length / case.model.loop_length(self._stream)
        spread = recording_length.spread_db(crossing, self._goal.target, rates, heard)
        return _widened(crossing, *spread)

    def _row(self, case: Case, crossing: Crossing, at_the_site: Interval) -> Row:
        probe, runs, snr_db = self._probes[case.name], self.runs(case), crossing.value
        level = min(crossing.window, key=lambda level: abs(level - snr_db))
        near, achieved = runs[level], probe.achieved()
        # The power of heavy tails differs much between runs, so a typical run speaks for them.
        totals = [run["total_snr_db"] for run in near if run["total_snr_db"] is not None]
        ebn0_over_snr = achieved["background_ebn0_db"]
        background_dbfs = 10 * math.log10(achieved["signal_power"] / probe.gain**2)
        # A background above full scale shows that a model's scales are not those of a recorder.
        has_scale = background_dbfs < 0 and achieved["has_background"]
        whole = _widened(at_the_site, self._power_error_db, self._power_error_db)
        figures = {
            "ebn0_db": None if ebn0_over_snr is None else snr_db + ebn0_over_snr,
            "total_snr_db": statistics.median(totals) + snr_db - level if totals else None,
            "background_dbfs": background_dbfs if has_scale else None,
            "signal_dbfs": background_dbfs + snr_db if has_scale else None,
        }
        return {
            "model": case.name,
            "receiver": case.receiver,
            **_columns("snr_db", whole),
            **{name: _rounded(value) for name, value in figures.items()},
            "error_floor": crossing.floor,
            "runs": sum(map(len, crossing.rates.values())),
            "gain_db": near[0].get("gain_db", 0),
            "clipped": statistics.fmean(run.get("clipped", 0) for run in near),
            "warnings": [
                *cautions.of_interval(crossing, at_the_site, whole, self._goal.tolerance),
                *cautions.of_curve(crossing, runs, self._goal.target),
                *cautions.of_levels(near),
                *cautions.of_power(runs, achieved["signal_power"], self._power_error_db),
            ],
        }

    def _against(
        self,
        case: Case,
        first: Case,
        crossings: Mapping[Case, Crossing],
        site: Mapping[Case, Interval],
    ) -> Interval | None:
        """How much more `case` needs than `first`, less the scatter that their noise shares."""
        if case == first:
            return None
        ours, theirs = (self._residuals(c, crossings[c]) for c in (case, first))
        shared = sum(ours[n] * theirs[n] for n in ours.keys() & theirs.keys())
        norms = [math.hypot(*residuals.values()) for residuals in (ours, theirs)]
        correlation = _SHARED_SCATTER * shared / (norms[0] * norms[1]) if all(norms) else 0
        return _difference(site[case], site[first], max(correlation, 0))

    def _residuals(self, case: Case, crossing: Crossing) -> dict[int, float]:
        """By round, how far each run that the result rests on lies from the mean at its level."""
        residuals: dict[int, float] = {}
        for level in crossing.window:
            runs = self._runs[case][level]
            rates = np.array([row["error_rate"] for row in runs.values()])
            residuals |= dict(
                zip(runs, (rates - rates.mean()) / math.sqrt(rates.mean() or 1), strict=True)
            )
        return residuals

    def _explanation(
        self, case: Case, crossing: Crossing, white: Crossing, warnings: list[str]
    ) -> Row:
        """Each cause costs what its noise needs above the one before, so they add up."""
        aids = self._aids[case]
        row: Row = {}
        below: Interval = white
        for cause in (*CAUSES, "suppressor"):
            found: Interval | None = crossing if cause == "bursts" else None
            cost = _ZERO
            try:
                found = found or (self._search(aids[cause]) if cause in aids else None)
            except InputError as error:
                warnings.append(f"{cause}_db is unknown: {error}")
                row |= _columns(f"{cause}_db", None)
                continue
            if found:
                ends = (below, found) if cause == "suppressor" else (found, below)
                cost, below = _difference(*ends), found
            row |= _columns(f"{cause}_db", cost)
        return row

    def _gate(self, rows: list[Row]) -> bool | None:
        if (required := self._goal.require_snr_db) is None:
            return None
        failing = [r for r in rows if r["snr_db_high"] is None or r["snr_db_high"] > required]
        for row in failing:
            is_sure = row["snr_db_low"] is not None and row["snr_db_low"] > required
            verdict = "is more than" if is_sure else "is not surely within"
            row["warnings"].append(f"{row['snr_db']:.2f} dB {verdict} the required {required:g} dB")
        return not failing


@contextlib.contextmanager
def _naming(model: str, receiver: str | None = None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        also = f" and the receiver {receiver!r}" if receiver else ""
        raise InputError(f"with the model {model}{also}: {error}") from None


def _reaches(interval: Interval) -> tuple[float, float]:
    """How far it reaches below and above its value."""
    low, high, value = interval.low, interval.high, interval.value
    return math.inf if low is None else value - low, math.inf if high is None else high - value


def _around(value: float, below: float, above: float) -> Interval:
    ends = (end if math.isfinite(end) else None for end in (value - below, value + above))
    return Interval(value, *ends)


def _widened(interval: Interval, below: float, above: float) -> Interval:
    """With a further, independent error."""
    return _around(interval.value, *map(math.hypot, _reaches(interval), (below, above)))


def _difference(first: Interval, second: Interval, correlation: float = 0) -> Interval:
    pairs = zip(_reaches(first), _reaches(second)[::-1], strict=True)
    reaches = (math.sqrt(a * a + b * b - 2 * correlation * a * b) for a, b in pairs)
    return _around(first.value - second.value, *reaches)


def _columns(name: str, interval: Interval | None) -> Row:
    values = (interval.value, interval.low, interval.high) if interval else (None,) * 3
    return dict(zip((name, f"{name}_low", f"{name}_high"), map(_rounded, values), strict=True))


def _rounded(decibels: float | None) -> float | None:
    return None if decibels is None else round(decibels, 3) + 0.0
