"""The level of the background, the extremes of the waveform, and the quantiser's step."""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from gsstream.measure.samples import as_floats
from gsstream.notices import Notice

# One value has this share of Gaussian noise whose standard deviation is two steps. Rounding then
# adds 0.09 dB to its power.
_COARSE_SHARE = 0.2
_FEWEST_REPEATS = 20  # In a short input, fewer may be chance.
_FEW_VALUES = 16  # With more values than four bits give, a pile on the outermost is clipping.
# An instrument prints some six digits, so its errors are under this part of a step, and every true
# step is at least this many times the largest of them.
_PRINTING_ERROR, _STEP_OVER_ERROR = 0.01, 50


def robust_std(samples: ArrayLike) -> float:
    """The standard deviation of the bulk, per rail: median(|x − median x|) / 0.6745.

    For complex samples the divisor is 1.1774, the median of a Rayleigh envelope. NaN and infinite
    samples are left out. With no others, the result is 0.

    >>> round(robust_std([-1, 0, 1, -1, 1e9]), 3)
    1.483
    """
    x = as_floats(samples)
    x = x[np.isfinite(x)]
    if not len(x):
        return 0.0
    is_complex = np.iscomplexobj(x)
    centre = np.median(x.real) + 1j * np.median(x.imag) if is_complex else np.median(x)
    return float(np.median(np.abs(x - centre))) / gaussian_median(is_complex)


def gaussian_median(is_complex: bool) -> float:
    """The median magnitude of Gaussian noise whose rails have standard deviation 1."""
    return math.sqrt(2 * math.log(2)) if is_complex else NormalDist().inv_cdf(0.75)


def envelope(x: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value from each index in `starts` to the next, over I and Q.

    >>> envelope(np.array([1, -2, 3, np.nan]), np.array([0, 2]))
    (array([-2.,  3.]), array([1., 3.]))
    """
    values, cuts = np.ascontiguousarray(x).view(x.real.dtype), starts * (1 + np.iscomplexobj(x))
    return np.fmin.reduceat(values, cuts), np.fmax.reduceat(values, cuts)


def quantiser_values(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of real samples, in rising order, and how often each occurs.

    Values that differ only by rounding in print count as one.

    >>> quantiser_values(np.array([0.006, 0.007999999, 0.008, 0.01]))[1].tolist()
    [1, 2, 1]
    """
    values, counts = np.unique(x, return_counts=True)
    if len(values) < 3:
        return values, counts
    gaps = np.diff(values)
    slight = gaps < _PRINTING_ERROR * np.quantile(gaps, 0.75)
    # In samples that are not quantised, slight gaps shade into the others.
    if not slight.any() or gaps[~slight].min() < _STEP_OVER_ERROR * gaps[slight].max():
        return values, counts
    firsts = np.flatnonzero(np.r_[True, ~slight])
    return values[firsts], np.add.reduceat(counts, firsts)


def quantisation_notices(x: np.ndarray) -> list[Notice]:
    """A warning if the quantiser's step hides the background."""
    values, counts = quantiser_values(x.real[~np.isnan(x)])
    commonest = (counts[1:-1] if len(values) > _FEW_VALUES else counts).max(initial=0)
    if len(values) < 2 or commonest < max(_COARSE_SHARE * counts.sum(), _FEWEST_REPEATS):
        return []
    text = (
        f"coarse quantisation: {commonest / counts.sum():.0%} of the samples have one value and "
        f"the step is {np.diff(values).min():.3g}, which hides the background; record with more "
        "gain or bits"
    )
    return [Notice("coarse_quantisation", text)]
