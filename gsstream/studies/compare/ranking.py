"""Which kind of model describes a recording best."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.estimation.gs.parameters import check_order
from gsstream.estimation.search.fit import Target, search
from gsstream.estimation.search.space import fittable_kinds, search_ranges
from gsstream.estimation.twin.fit import fit_twin
from gsstream.measure.background import burst_rate
from gsstream.measure.comparison import Distances, Profile, distances
from gsstream.measure.preprocess.recording import PreprocessedRecording
from gsstream.measure.receivers import LevelCounter, ReceiverError
from gsstream.measure.signals.rules import KEEP_ALL, SignalRules
from gsstream.noise.base import NoiseModel, model_to_table
from gsstream.noise.generator import MAX_SEED
from gsstream.noise.gs.model import GSModel
from gsstream.quantities import Duration
from gsstream.studies.fit import fit

log = logging.getLogger(__name__)

VERSION = 1
ESTIMATE_NAME, TWIN_NAME = "gsstream fit", "twin"
# These hold 200 samples beyond the rarest amplitude that is scored.
_SCORING_SAMPLES = 2**21
# A mean over this many simulated recordings gives the sampling error to about 15 %.
_REPLICAS = 8


@dataclass(frozen=True)
class Entry:
    """A fitted model in the recording's units, and its noise in robust standard deviations.

    `measured_burst_rate` is the monitor's: bursts a second, or a sample without a sample rate.
    """

    name: str
    model: NoiseModel
    profile: Profile
    distances: Distances
    receiver_error: ReceiverError | None = None
    measured_burst_rate: float | None = None

    def to_dict(self) -> dict[str, Any]:
        figures = {"score": self.distances.score, **self.distances._asdict()}
        return {
            "name": self.name,
            **{f"{name}_db": v if math.isfinite(v) else None for name, v in figures.items()},
            "receiver_error_db": self.receiver_error and self.receiver_error._asdict(),
            "burst_rate": self.profile.burst_rate,
            "measured": {"bursts": {"rate": self.measured_burst_rate}},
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
    measured_burst_rate: float | None = None  # of the recording; see `Entry`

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
            "measured": {"bursts": {"rate": self.measured_burst_rate}},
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
    rate: float | None = None,
    exclude: Any = None,
    longest_burst: Duration | None = None,
    keep_signals: bool = False,
) -> Comparison:
    """Fit kinds of model to a recording, and rank them.

    The score is the mean of three distances in dB: of amplitudes, of burst lengths (ICL) and of
    gaps between bursts (CIL). Every kind is fitted to that score by the same search, and is then
    scored on fresh noise. The twin is ranked by it too, though it is fitted to the receiver error,
    which is given for every model.

    Parameters
    ----------
    samples : array_like
        The recording, real or complex.
    kinds : iterable of str, optional
        The kinds to fit, and "twin". By default all are tried, and any that cannot be fitted to
        these samples is left out with a notice, as the twin is without `rate`.
    order : int, optional
        The length of `correlation`, for the kinds that have one. It is searched by default.
    threshold : float, optional
        The level that defines a burst, in robust standard deviations. The default is 6, or lower
        if few samples are that large.
    seed : int
        The seed of the searches and of the scoring.
    progress : callable, optional
        Called with the name of the model in hand and the share of the models that are done.
    rate : float, optional
        The sample rate in Hz, which kinds that state times in seconds need.
    exclude, longest_burst, keep_signals
        What counts as a signal, as in `measure_noise`.

    Returns
    -------
    Comparison

    Raises
    ------
    InputError
        If a kind that was named cannot be fitted, or the recording has too few samples or bursts.

    Examples
    --------
    >>> x = np.random.default_rng(1).standard_cauchy(20_000)
    >>> best = compare(x, ["gaussian", "sas"]).ranking[0]
    >>> print(f"{best.name} {best.model.alpha:.1f}")
    sas 1.0
    """
    names, order = checked_kinds(kinds), check_order(order)
    if not isinstance(seed, int | np.integer) or not 0 <= seed <= MAX_SEED:
        raise InputError(f"seed must be an integer from 0 to {MAX_SEED}, not {seed!r:.80}")
    target, report = Target(samples, threshold, rate), progress or (lambda name, share: None)
    if (rules := SignalRules.checked(exclude, longest_burst, keep_signals)) != KEEP_ALL:
        clean = PreprocessedRecording(lambda: [np.asarray(samples)], rate=rate, rules=rules)
        clean.check_is_free()
        if clean.signals.changes_samples:
            target = Target(np.concatenate([x for x in clean() if x is not None]), threshold, rate)
    levels = LevelCounter.of(target.samples).levels()

    def entry(name: str, model: NoiseModel) -> Entry:
        noise = target.simulate(model, _fresh_seed(seed, 0), _SCORING_SAMPLES)
        profile = Profile.of(noise, target.profile.threshold)
        # Not less its mean, which one impulse of a heavy tail would move.
        counter = LevelCounter(levels.is_complex)
        counter.update(noise)
        error = levels.error(counter.levels_at(levels.rows)[0])
        found = distances(target.profile, profile)
        bursts = burst_rate(noise) * (rate or 1)
        return Entry(name, model.scaled(target.unit), profile, found, error, bursts)

    estimate: Entry | None = None

    def fitted(name: str) -> NoiseModel:
        nonlocal estimate
        if name == TWIN_NAME:
            return fit_twin(target.samples, rate, seed=seed, keep_signals=True).model
        # GS has estimators of its own, whose model is listed and is also a candidate.
        rival = (
            fit(target.samples, order, keep_signals=True).model if name == GSModel.kind else None
        )
        if rival:
            estimate = entry(ESTIMATE_NAME, rival)
        return search(name, target, order, seed, rival)

    entries = []
    for done, name in enumerate(names):
        report(name, done / len(names))
        try:
            entries.append(entry(name, fitted(name)))
        except InputError as error:
            if kinds is not None or (name == names[-1] and not entries):
                raise
            log.info("%s is left out: %s", name, error)
    report(names[-1], 1)
    entries.sort(key=lambda ranked: ranked.distances.ranking_key)
    return Comparison(
        recording=target.profile,
        robust_std=target.unit,
        skipped=target.skipped,
        ranking=tuple(entries),
        estimate=estimate,
        sampling_error=_sampling_error(entries[0], target, seed),
        measured_burst_rate=burst_rate(target.samples) * (rate or 1),
    )


def checked_kinds(kinds: Iterable[str] | None) -> list[str]:
    """The names to fit. A wrong one is refused before any work is done."""
    known = [TWIN_NAME, *fittable_kinds()]
    names = list(dict.fromkeys(known if kinds is None else kinds))
    if isinstance(kinds, str) or not names:
        raise InputError(f"kinds must be a list of some of: {', '.join(known)}")
    for name in set(names) - {TWIN_NAME}:
        search_ranges(name)
    return names


def _fresh_seed(seed: int, replica: int) -> int:
    """A seed that no search has used, nor a user who made the recording with a small one."""
    return int(np.random.SeedSequence(seed, spawn_key=(replica,)).generate_state(1, np.uint64)[0])


def _sampling_error(best: Entry, target: Target, seed: int) -> float | None:
    model, count = best.model.scaled(1 / target.unit), len(target.samples)
    replicas = (target.profile_of(model, _fresh_seed(seed, k + 1), count) for k in range(_REPLICAS))
    error = float(np.mean([distances(replica, best.profile).score for replica in replicas]))
    return error if math.isfinite(error) else None
