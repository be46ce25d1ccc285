"""Gauss-Newton steps on simulated levels, and the choice of how many parts a twin needs.

Each step simulates fresh noise, so the steps shrink and the simulations grow towards the end
(Robbins and Monro's stochastic approximation).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gsstream.estimation.twin.parts import RULES, Part, first_guess, sparse_guess
from gsstream.estimation.twin.simulation import Simulator
from gsstream.estimation.twin.statistics import TwinStatistics
from gsstream.estimation.twin.trains.part import TrainPart
from gsstream.measure.receivers import PACKETS, SCORED_WINDOWS, Levels

Steps = Sequence[tuple[int, float]]  # samples simulated, and the share of the step that is taken


@dataclass(frozen=True)
class Effort:
    """The numbers of burst parts to try, and the steps that explore each and refine the best."""

    burst_parts: tuple[int, ...]
    explore: Steps
    refine: Steps


THOROUGH = Effort(
    (0, 1, 2, 3),
    explore=[(1 << 18, 0.8)] * 14 + [(1 << 18, 0.4)] * 10,
    refine=[(1 << 19, 0.6)] * 10 + [(1 << 20, 2 / (4 + n)) for n in range(12)],
)
QUICK = Effort(
    (2,), explore=[(1 << 17, 0.8)] * 10, refine=[(1 << 18, 2 / (3 + n)) for n in range(4)]
)

# A further part must lower the mean error by this share, and by this many dB. Less is what
# two runs of the same fit differ by.
_GAIN_SHARE, _GAIN_DB = 0.06, 0.015
_OUT_OF_REACH = 1.35  # times an error; more steps and burst parts seldom gain that much
_FAIR_DB = 0.5  # about the sampling error of a few seconds of real noise
_POOR_DB = 1.0  # From here on, a fit may be caught far from the best one.
_AVERAGED_STEPS = 6  # Their misses are averaged, to judge a fit apart from simulation noise.
_NEGLIGIBLE_DB = 0.04  # rms, over all levels: a parameter or part with less effect is left out
_OUTLIER_DB = 2.5  # A miss counts by its square up to about here, and beyond by its size.
_DAMPING = 0.02  # Levenberg's term, in dB² for a step of a parameter's trusted length
_DAMPING_ROUNDS = 4  # Each raises it for the parameters that would still go further than that.
_FULL_COUNT = 20  # lost packets; a level that rests on fewer counts in proportion
# Bands far under the loudest count less, and those in a stop band not at all.
_DEPTH_DB, _DEPTH_WEIGHT = (35, 45, 60, 70), (1, 0.3, 0.3, 0)
_AMPLITUDE_WEIGHT = 3  # Users see the amplitude curve first, and it has only a dozen rows.
_LONG_WINDOW_WEIGHT = 0.5  # It overlaps the others, and has few packets.
_BLANKED_SHARE = 0.25  # of the weight, for receivers behind a blanker or a clipper
_CODED_WEIGHT = 3  # among those, since the gain of a suppressor is one of mean power
_PHASE_SHARE = 0.3  # of all weight, for the levels at each phase of a cycle
_CLIPPED_WEIGHT = 0.3  # A clipped level is only a lower bound, so exceeding it costs less.


class Fitted(NamedTuple):
    parts: list[Part]
    error_db: float
    slopes: np.ndarray  # of each level (rows) against each parameter

    def beats(self, simpler: "Fitted") -> bool:
        return self.error_db < simpler.error_db * (1 - _GAIN_SHARE) - _GAIN_DB


def search(
    statistics: TwinStatistics,
    seed: int,
    effort: Effort,
    progress: Callable[[float], None] | None = None,
) -> list[Part]:
    """The fewest parts that give the levels of the statistics. `progress` gets the share done."""
    fitter = Fitter(statistics, seed)
    report, best = progress or (lambda share: None), None
    report(0)
    if statistics.beside_trains:
        trains: list[Part] = list(map(TrainPart.of, ("pulses", "pulses2"), statistics.trains))
        best = _explore(fitter, statistics.beside_trains, trains, effort)
        report(0.25)
    if not (best and _is_out_of_reach(fitter, statistics, best, effort)):
        plain = _explore(fitter, statistics, [], effort)
        best = best if best and _is_worth_trains(statistics, best, plain) else plain
    half = len(effort.refine) // 2
    for done, steps in ((0.5, effort.refine[:half]), (0.7, effort.refine[half:])):
        report(done)
        best = fitter.run(fitter.pruned(best), steps)
    return best.parts


def _explore(
    fitter: "Fitter", statistics: TwinStatistics, trains: list[Part], effort: Effort
) -> Fitted:
    """The best number of burst parts beside these trains."""
    best: Fitted | None = None
    for count in effort.burst_parts:
        found = fitter.run(first_guess(statistics, count) + trains, effort.explore)
        if best and not found.beats(best):
            break
        best, burst_parts = found, count
    assert best
    # An abrupt gain slows the generator, so it is tried only where the others leave much to gain.
    if len(effort.burst_parts) > 1 and best.error_db > _FAIR_DB and not trains:
        found = fitter.run(first_guess(statistics, burst_parts or 1, abrupt=True), effort.explore)
        best = found if found.beats(best) else best
    if best.error_db > _POOR_DB and not trains and (guess := sparse_guess(statistics)):
        found = fitter.run(guess, effort.explore)
        best = found if found.beats(best) else best
    return best


def _is_out_of_reach(
    fitter: "Fitter", statistics: TwinStatistics, with_trains: Fitted, effort: Effort
) -> bool:
    """Whether a short fit without trains is so much worse that a full one would be wasted."""
    steps = effort.explore[: 2 * _AVERAGED_STEPS]
    error_db = fitter.run(first_guess(statistics, 1), steps).error_db
    return error_db > _OUT_OF_REACH * with_trains.error_db


def _is_worth_trains(statistics: TwinStatistics, with_trains: Fitted, without: Fitted) -> bool:
    """A period is evidence of its own, so only pulses at random times must gain much."""
    if all(train.timing == "periodic" for train in statistics.trains):
        return with_trains.error_db < without.error_db
    return with_trains.beats(without)


class Fitter:
    def __init__(self, statistics: TwinStatistics, seed: int) -> None:
        self._simulator = Simulator(statistics, seed)
        levels, blanked, by_phase = statistics.levels, statistics.blanked, statistics.by_phase
        weights = _weights_by_band(levels)
        weights[levels.amplitude_rows()] *= _AMPLITUDE_WEIGHT
        weights[~np.isin(levels.rows["window"], SCORED_WINDOWS)] *= _LONG_WINDOW_WEIGHT
        is_coded = np.array([is_mean for _, is_mean in PACKETS] * 2)[blanked.rows["packet"]]
        more = _weights_by_band(blanked) * np.where(is_coded, _CODED_WEIGHT, 1)
        weights = _joined(weights, more, _BLANKED_SHARE)
        if by_phase:
            windows = by_phase.levels.rows["window"]
            more = np.minimum(by_phase.levels.lost / _FULL_COUNT, 1) / np.bincount(windows)[windows]
            weights = _joined(weights, more, _PHASE_SHARE)
        self._target_db = np.concatenate([table.level_db for table in statistics.tables])
        self._weights = weights / weights.sum()
        clip_db = 20 * np.log10(statistics.clip_level or np.inf)
        self._clipped = (self._simulator.rows["window"] == 1) & (self._target_db > clip_db - 0.5)

    def run(self, parts: list[Part], steps: Steps, frozen: Sequence[str] = ()) -> Fitted:
        """Move the parameters of `parts`, except the `frozen` ones, towards the statistics."""
        slopes, misses = None, []
        for length, share in steps:
            level_db, lost, new_slopes = self._simulator.run(parts, length)
            # The slopes change slowly, so the last ones still help against simulation noise.
            slopes = new_slopes if slopes is None else (slopes + new_slopes) / 2
            misses.append(miss := np.nan_to_num(self._target_db - level_db))
            weights = self._weights * np.minimum(lost / _FULL_COUNT, 1) * np.isfinite(level_db)
            weights *= np.where(self._clipped & (miss < 0), _CLIPPED_WEIGHT, 1)
            weights /= np.hypot(1, miss / _OUTLIER_DB)
            parts = _step(parts, slopes, miss, weights, share, frozen)
        assert slopes is not None
        error_db = self._weights @ np.abs(np.mean(misses[-_AVERAGED_STEPS:], axis=0))
        return Fitted(parts, float(error_db), slopes)

    def pruned(self, fitted: Fitted) -> list[Part]:
        """The parts without those, and without the gains, that change no level by much."""

        def effect(change_db: np.ndarray) -> np.ndarray:
            return np.sqrt(self._weights @ change_db**2)

        kept: list[Part] = []
        for part, blocks in zip(fitted.parts, _split(fitted.slopes, fitted.parts), strict=True):
            if isinstance(part, TrainPart):  # It has had to prove its worth already.
                kept.append(part)
                continue
            # A part with this share of the power raises a level by about 4 dB times the share.
            if kept and effect(4 * blocks["response_db"].sum(axis=1)) < 2 * _NEGLIGIBLE_DB:
                continue
            profile = part.values["profile_db"] - part.values["profile_db"].sum() / max(
                len(part.values["profile_db"]), 1
            )
            has_profile = effect(blocks["profile_db"] @ profile) > 4 * _NEGLIGIBLE_DB
            kept.append(
                part.keeping(
                    # A gain acts by its square, so its slope is twice its effect.
                    log_deviation=effect(blocks["log_deviation"] / 2) > _NEGLIGIBLE_DB,
                    profile_db=np.full(len(profile), has_profile),
                )
            )
        return kept


def _weights_by_band(levels: Levels) -> np.ndarray:
    weights = levels.shares(np.interp(levels.depth_db(), _DEPTH_DB, _DEPTH_WEIGHT))
    return weights * np.minimum(levels.lost / _FULL_COUNT, 1)


def _joined(weights: np.ndarray, more: np.ndarray, share: float) -> np.ndarray:
    """Both, scaled so that `more` has this share of the sum."""
    return np.append(weights, more * share / (1 - share) * weights.sum() / (more.sum() or 1))


def _split(columns: np.ndarray, parts: list[Part]) -> list[dict[str, np.ndarray]]:
    """The last axis, cut into each part's parameters."""
    sizes = [len(part.values[key]) for part in parts for key in RULES]
    pieces = iter(np.split(columns, np.cumsum(sizes)[:-1], axis=-1))
    return [{key: next(pieces) for key in RULES} for _ in parts]


def _step(
    parts: list[Part],
    slopes: np.ndarray,
    miss: np.ndarray,
    weights: np.ndarray,
    share: float,
    frozen: Sequence[str],
) -> list[Part]:
    from scipy.linalg import block_diag

    pulls, moved, trusted, room = [], [], [], []
    for part in parts:
        for key, rule in RULES.items():
            values, unit = part.values[key], np.eye(len(part.values[key]))
            differences = np.diff(unit, axis=0) if rule.is_curve else unit
            pulls.append(rule.pull * differences.T @ differences)
            moved.append(values - part.guess[key])
            trusted.append(np.full(len(values), rule.step))
            is_free = key not in frozen and not part.is_fixed
            room.append(
                np.stack((rule.lowest - values, rule.highest - values))
                if is_free
                else np.zeros((2, len(values)))
            )
    pull, limit, (down, up) = block_diag(*pulls), np.concatenate(trusted), np.hstack(room)
    weighted = slopes.T * weights
    curvature = weighted @ slopes + pull
    gradient = weighted @ miss - pull @ np.concatenate(moved)
    # A parameter that presses against its bound stays there, and the others make up for it.
    free = np.where(gradient > 0, up > 1e-9, down < -1e-9)
    step, damping = np.zeros(len(gradient)), _DAMPING / limit**2
    for _ in range(_DAMPING_ROUNDS):
        damped = (curvature + np.diag(damping))[np.ix_(free, free)]
        step[free] = np.linalg.solve(damped, gradient[free])
        # Cutting short only the steps that go too far would leave the others to overshoot.
        damping *= np.maximum(np.abs(step) / limit, 1) ** 3
    step = np.clip(share * np.clip(step, -limit, limit), down, up)
    return [
        replace(part, values={key: part.values[key] + change[key] for key in RULES})
        for part, change in zip(parts, _split(step, parts), strict=True)
    ]
