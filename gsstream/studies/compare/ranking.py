"""Which kind of model describes a recording best."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.estimation.fit import fit
from gsstream.estimation.search.fit import Fitter, Target
from gsstream.measure.likeness import Distances, Profile, distances
from gsstream.noise.base import KINDS, NoiseModel, model_to_table
from gsstream.noise.generator import MAX_SEED
from gsstream.noise.gs.model import GSModel

VERSION = 1
ESTIMATE_NAME = "gsstream fit"
_SCORING_SAMPLES = 2**22
_REPLICAS = 8


@dataclass(frozen=True)
class Entry:
    """A fitted model in the recording's units, and its noise in robust standard deviations."""

    name: str
    model: NoiseModel
    profile: Profile
    distances: Distances

    def to_dict(self) -> dict[str, Any]:
        figures = {"score": self.distances.score, **self.distances._asdict()}
        return {
            "name": self.name,
            **{f"{name}_db": v if math.isfinite(v) else None for name, v in figures.items()},
            "burst_rate": self.profile.burst_rate,
            "model": model_to_table(self.model),
        }


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """`ranking` is best first. `estimate` is the GS model that `fit` gives, which is not ranked.

    `sampling_error` is the mean score, in dB, that the best model gets on recordings of this length
    that it made itself; None if they have no bursts. Smaller differences mean little.
    """

    recording: Profile
    robust_std: float
    skipped: int
    ranking: tuple[Entry, ...]
    estimate: Entry | None
    sampling_error: float | None

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON, with null for the distances of a model that makes no bursts."""
        return {
            "version": VERSION,
            "samples": len(self.recording.amplitudes),
            "skipped": self.skipped,
            "robust_std": self.robust_std,
            "threshold": self.recording.threshold,
            "bursts": len(self.recording.icl),
            "burst_rate": self.recording.burst_rate,
            "sampling_error_db": self.sampling_error,
            "ranking": [entry.to_dict() for entry in self.ranking],
            "estimate": self.estimate.to_dict() if self.estimate else None,
        }


def compare(
    samples: ArrayLike,
    kinds: Iterable[str] | None = None,
    *,
    order: int | None = None,
    threshold: float | None = None,
    seed: int = 0,
    progress: Callable[[str, float], None] | None = None,
) -> Comparison:
    """Fit each kind of model (all, by default) to the samples, and rank them.

    The score is the mean of three distances in dB: of amplitudes, of burst lengths (ICL) and of
    gaps between bursts (CIL). Every kind is fitted to that score by the same search, and is then
    scored on fresh noise. `threshold` defines a burst, in robust standard deviations. `progress`
    is called with the name of the model in hand and the share of the work that is done.

    >>> x = np.random.default_rng(1).standard_cauchy(20_000)
    >>> best = compare(x, ["gaussian", "sas"]).ranking[0]
    >>> print(f"{best.name} {best.model.alpha:.1f}")
    sas 1.0
    """
    names = list(dict.fromkeys(KINDS if kinds is None else kinds))
    if isinstance(kinds, str) or not names:
        raise InputError(f"kinds must be a list of some of: {', '.join(KINDS)}")
    if not isinstance(seed, int | np.integer) or not 0 <= seed <= MAX_SEED:
        raise InputError(f"seed must be an integer from 0 to {MAX_SEED}, not {seed!r:.80}")
    target = Target(samples, threshold)
    fitters = {name: Fitter(name, target, order) for name in names}
    meter = _Meter(sum(fitter.work for fitter in fitters.values()), progress)

    estimate = model = None
    if GSModel.kind in names:
        meter.begin(ESTIMATE_NAME)
        if model := fit(target.samples, order).model:
            estimate = _entry(ESTIMATE_NAME, model, target, seed)
    entries = []
    for name, fitter in fitters.items():
        meter.begin(name)
        found = fitter.run(seed, meter.advance, rival=model if name == GSModel.kind else None)
        entries.append(_entry(name, found, target, seed))
    entries.sort(key=lambda entry: entry.distances.ranking_key)
    return Comparison(
        recording=target.profile,
        robust_std=target.unit,
        skipped=target.skipped,
        ranking=tuple(entries),
        estimate=estimate,
        sampling_error=_sampling_error(entries[0], target, seed),
    )


class _Meter:
    def __init__(self, total: int, report: Callable[[str, float], None] | None) -> None:
        self._total, self._report = total, report
        self._name, self._done = "", 0

    def begin(self, name: str) -> None:
        self._name = name
        self.advance(0)

    def advance(self, work: int) -> None:
        self._done += work
        if self._report:
            self._report(self._name, self._done / self._total)


def _fresh_profile(
    model: NoiseModel, target: Target, seed: int, replica: int, count: int
) -> Profile:
    """Noise that no search has seen, nor a user who made the recording with a small seed."""
    state = np.random.SeedSequence(seed, spawn_key=(replica,)).generate_state(1, np.uint64)
    return Profile.of(target.simulate(model, int(state[0]), count), target.profile.threshold)


def _entry(name: str, model: NoiseModel, target: Target, seed: int) -> Entry:
    profile = _fresh_profile(model, target, seed, 0, _SCORING_SAMPLES)
    return Entry(name, model.scaled(target.unit), profile, distances(target.profile, profile))


def _sampling_error(best: Entry, target: Target, seed: int) -> float | None:
    model, count = best.model.scaled(1 / target.unit), len(target.samples)
    replicas = (_fresh_profile(model, target, seed, k + 1, count) for k in range(_REPLICAS))
    error = float(np.mean([distances(replica, best.profile).score for replica in replicas]))
    return error if math.isfinite(error) else None
