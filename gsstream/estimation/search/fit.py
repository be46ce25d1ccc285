"""Fitting any kind of model to a recording, by minimum distance to simulated noise."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.estimation.gs.parameters import check_order
from gsstream.estimation.search.optimiser import Errors, minimise, score
from gsstream.estimation.search.space import SearchSpace
from gsstream.measure.amplitudes import quantiles
from gsstream.measure.bursts import DEFAULT_THRESHOLD, lengths_and_gaps
from gsstream.measure.cleaning import in_silence
from gsstream.measure.comparison import Profile, ReferenceQuantiles
from gsstream.measure.levels import robust_std
from gsstream.measure.receivers import BINS, count_powers, exceeded
from gsstream.measure.samples import as_stream_samples
from gsstream.noise.base import NoiseModel
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.parameters import SCALE_RANGE
from gsstream.validation import positive_number

log = logging.getLogger(__name__)

# Fewer samples or bursts than these say nothing of the tail, or of the quantiles of burst lengths.
MIN_SAMPLES, _FEWEST_BURSTS = 2000, 10
# The default threshold is lowered until this many samples exceed it, and this share, so that a
# short simulation has bursts to measure too.
_FEWEST_ABOVE, _LEAST_SHARE_ABOVE = 200, 1e-3
# A fitted scale may lie this factor from the recording's level, and must still be in range.
_SCALE_HEADROOM = 1e10
# Noise is simulated in independent runs of this length: ten times the longest burst searched.
_RUN_SAMPLES = 2**15
# The overall scale comes from a median of this many samples, which is good to about 0.1 %.
_SCALING_SAMPLES = 2**20


class Target:
    """A recording made ready to be fitted: centred, and in units of its robust deviation."""

    def __init__(self, samples: ArrayLike, threshold: float | None, rate: float | None) -> None:
        self._rate = rate
        x, self.skipped = _usable(samples)
        x = x - np.median(x.real) - (1j * np.median(x.imag) if np.iscomplexobj(x) else 0)
        self.unit = robust_std(x)
        if not self.unit:
            raise InputError("more than half of the samples are equal, so no model can be fitted")
        if not SCALE_RANGE[0] * _SCALE_HEADROOM < self.unit < SCALE_RANGE[1] / _SCALE_HEADROOM:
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
        self._reference = ReferenceQuantiles(self.profile)
        self._median = float(quantiles(self.profile.amplitudes, np.array([0.5]))[0])

    def simulate(self, model: NoiseModel, seed: int, count: int) -> np.ndarray:
        """Noise in independent runs, since one run may stay in one of a chain's regimes."""
        dtype = "complex64" if np.iscomplexobj(self.samples) else "float32"
        seeds = (seed ^ start for start in range(0, count, _RUN_SAMPLES))
        runs = (NoiseGenerator(model, seed=s, dtype=dtype, rate=self._rate) for s in seeds)
        return np.concatenate([run.generate(_RUN_SAMPLES) for run in runs])[:count]

    def profile_of(self, model: NoiseModel, seed: int, count: int) -> Profile:
        """The profile of a model's noise, at the recording's threshold."""
        return Profile.of(self.simulate(model, seed, count), self.profile.threshold)

    def match(self, noise: np.ndarray, gain: float | None = None) -> tuple[float, Errors]:
        """A gain, by default the one that makes the medians agree, and the errors with it.

        Amplitudes come from a histogram, since sorting them would cost more than making them.
        """
        with np.errstate(over="ignore"):
            powers = np.square(np.abs(noise))
        counts, shares = np.zeros((1, BINS)), np.append(0.5, self._reference.shares)
        count_powers(powers[None], counts)
        amplitudes = 10 ** (exceeded(counts, np.zeros(len(shares), int), shares)[0] / 20)
        gain = gain or self._median / float(amplitudes[0])
        icl, cil = map(np.sort, lengths_and_gaps(powers, (self.profile.threshold / gain) ** 2))
        if not len(cil):  # The least that could have been seen shows a search which way to go.
            icl, cil = np.array([1]), np.array([len(noise)])
        return gain, self._reference.errors(gain * amplitudes[1:], icl, cil)


def search(
    kind: str,
    target: Target,
    order: int | None = None,
    seed: int = 0,
    rival: NoiseModel | None = None,
) -> NoiseModel:
    """The best model of a kind, or `rival` if that is better still; both in the target's units."""
    space = SearchSpace(kind, target.samples, check_order(order))
    rng = np.random.default_rng(seed)

    def errors(point: np.ndarray, seed: int, count: int) -> Errors:
        return target.match(target.simulate(space.model(point), seed, count))[1]

    best = space.model(minimise(errors, space.dimensions, rng, space.stepped_axes))
    last_seed = int(rng.integers(2**63))
    gain, found = target.match(target.simulate(best, last_seed, _SCALING_SAMPLES))
    if rival is not None:
        _, other = target.match(target.simulate(rival, last_seed, _SCALING_SAMPLES), gain=1)
        if score(other) < score(found):
            return rival
    return best.scaled(gain)


def fit_kind(
    kind: str,
    samples: ArrayLike,
    order: int | None = None,
    *,
    threshold: float | None = None,
    rate: float | None = None,
) -> NoiseModel:
    """Find the model of a kind whose amplitudes, burst lengths and gaps are nearest a recording's.

    Parameters
    ----------
    kind : str
        The name of a kind that has `search_ranges`.
    samples : array_like
        The recording, real or complex.
    order : int, optional
        The length of `correlation`, for the kinds that have one. It is searched by default.
    threshold : float, optional
        The level that defines a burst, in robust standard deviations.
    rate : float, optional
        The sample rate in Hz, which kinds that state times in seconds need.

    Returns
    -------
    NoiseModel
        The model, in the units of the samples.

    Raises
    ------
    InputError
        If the kind cannot be fitted, or the recording has too few samples or bursts.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(scale=2**0.5 * 3, size=100_000)
    >>> print(f"{fit_kind('gaussian', x, threshold=3).gamma:.1f}")
    3.0
    """
    target = Target(samples, threshold, rate)
    return search(kind, target, order).scaled(target.unit)


def _usable(samples: ArrayLike) -> tuple[np.ndarray, int]:
    x = as_stream_samples(samples)
    kept = x[np.isfinite(x) & ~in_silence(x)] if len(x) else x
    if len(kept) < MIN_SAMPLES:
        besides = " that are finite and not digital silence" if len(kept) < len(x) else ""
        raise InputError(f"the search needs {MIN_SAMPLES:,} samples{besides}, not {len(kept):,}")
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
