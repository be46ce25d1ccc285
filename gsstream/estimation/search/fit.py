"""Fitting any kind of model to a recording, all by the same search on the same score."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.estimation.gs.parameters import check_order
from gsstream.estimation.search.optimiser import search, simulated_samples
from gsstream.estimation.search.space import SearchSpace
from gsstream.measure.bursts import DEFAULT_THRESHOLD
from gsstream.measure.levels import robust_std
from gsstream.measure.likeness import Profile, distances
from gsstream.measure.samples import as_stream_samples, in_silence
from gsstream.noise.base import KINDS, NoiseModel
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.parameters import SCALE_RANGE
from gsstream.validation import positive_number

log = logging.getLogger(__name__)

MIN_SAMPLES = 2000
_FEWEST_BURSTS = 10
# The default threshold leaves at least this many samples above it, and this share.
_FEWEST_ABOVE, _LEAST_SHARE_ABOVE = 200, 1e-3
_SCALING_SAMPLES, _PIECE = 2**21, 2**15
_WITHOUT_BURSTS_DB = 100
_ROOM_FOR_SCALES = 1e10


class Target:
    """A recording made ready to be fitted: centred, and in units of its robust deviation."""

    def __init__(self, samples: ArrayLike, threshold: float | None = None) -> None:
        x, self.skipped = _usable(samples)
        x = x - np.median(x.real) - (1j * np.median(x.imag) if np.iscomplexobj(x) else 0)
        self.unit = robust_std(x)
        if not self.unit:
            raise InputError("more than half of the samples are equal, so no model can be fitted")
        if not SCALE_RANGE[0] * _ROOM_FOR_SCALES < self.unit < SCALE_RANGE[1] / _ROOM_FOR_SCALES:
            raise InputError(
                f"the samples' level, {self.unit:.3g}, is past the range of the models"
            )
        self.samples = x / self.unit
        if threshold is None:
            threshold = _default_threshold(self.samples)
        self.profile = Profile.of(self.samples, positive_number("threshold", threshold))
        if len(self.profile.icl) < _FEWEST_BURSTS:
            raise InputError(
                f"only {len(self.profile.icl)} bursts exceed {threshold:.3g} robust standard "
                f"deviations, and {_FEWEST_BURSTS} are needed; try another threshold"
            )

    def simulate(self, model: NoiseModel, seed: int, count: int) -> np.ndarray:
        """In independent pieces, since one run of a sticky model may show only one of its moods."""
        dtype = "complex64" if np.iscomplexobj(self.samples) else "float32"
        starts = range(0, count, _PIECE)
        sources = (NoiseGenerator(model, seed=seed ^ start, dtype=dtype) for start in starts)
        return np.concatenate([source.generate(_PIECE) for source in sources])[:count]


class Fitter:
    """The search for one kind. `work` is the number of samples that it will simulate."""

    def __init__(self, kind: str, target: Target, order: int | None = None) -> None:
        self._target = target
        self._space = SearchSpace(KINDS.find(kind).kind, target.samples, check_order(order))
        self.work = simulated_samples(self._space.dimensions) + _SCALING_SAMPLES

    def run(
        self,
        seed: int = 0,
        advance: Callable[[int], None] = lambda _: None,
        rival: NoiseModel | None = None,
    ) -> NoiseModel:
        """The best model found, or `rival` if that is better still; both in the target's units."""
        reference, rng = self._target.profile, np.random.default_rng(seed)

        def matched(point: np.ndarray, seed: int, count: int) -> tuple[float, Profile]:
            found = reference.matched(self._target.simulate(self._space.model(point), seed, count))
            advance(count)
            return found

        def cost(point: np.ndarray, seed: int, count: int) -> float:
            apart = distances(reference, matched(point, seed, count)[1])
            return min(apart.score, _WITHOUT_BURSTS_DB + apart.amplitude)

        best = search(cost, self._space.dimensions, rng)
        gain, _ = matched(best, int(rng.integers(2**63)), _SCALING_SAMPLES)
        found = self._space.model(best).scaled(gain)
        if rival is None:
            return found
        return min(found, rival, key=partial(self._judge, seed=int(rng.integers(2**63))))

    def _judge(self, model: NoiseModel, seed: int) -> tuple[float, float]:
        reference, noise = (
            self._target.profile,
            self._target.simulate(model, seed, _SCALING_SAMPLES),
        )
        return distances(reference, Profile.of(noise, reference.threshold)).ranking_key


def fit_kind(
    kind: str, samples: ArrayLike, order: int | None = None, *, threshold: float | None = None
) -> NoiseModel:
    """The model of this kind whose amplitudes, ICL and CIL come nearest to those of `samples`.

    `order` fixes the length of `correlation` for the kinds that have one. `threshold`, which
    defines the bursts, is in robust standard deviations.

    >>> x = np.random.default_rng(1).normal(scale=2**0.5 * 3, size=100_000)
    >>> print(f"{fit_kind('gaussian', x, threshold=3).gamma:.1f}")
    3.0
    """
    target = Target(samples, threshold)
    return Fitter(kind, target, order).run().scaled(target.unit)


def _usable(samples: ArrayLike) -> tuple[np.ndarray, int]:
    x = as_stream_samples(samples)
    kept = x[np.isfinite(x) & ~in_silence(x)] if len(x) else x
    if len(kept) < MIN_SAMPLES:
        besides = " that are finite and not digital silence" if len(kept) < len(x) else ""
        raise InputError(f"a comparison needs {MIN_SAMPLES:,} samples{besides}, not {len(kept):,}")
    if skipped := len(x) - len(kept):
        log.warning("left out %s samples that are NaN, infinite or digital silence", f"{skipped:,}")
    return kept.astype(np.result_type(kept, np.float64)), skipped


def _default_threshold(samples: np.ndarray) -> float:
    above = max(_FEWEST_ABOVE, int(_LEAST_SHARE_ABOVE * len(samples)))
    # Just under the level, so that samples that tie with it, as clipped ones do, count as above.
    level = float(np.partition(np.abs(samples), -above)[-above]) * (1 - 1e-9)
    if level >= DEFAULT_THRESHOLD:
        return DEFAULT_THRESHOLD
    log.warning(
        "few samples exceed %g robust standard deviations, so bursts are taken above %.3g",
        DEFAULT_THRESHOLD,
        level,
    )
    return level
