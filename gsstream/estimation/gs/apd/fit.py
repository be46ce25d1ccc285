"""The `apd` method: the model that reproduces the amplitudes and bursts that were counted.

An initial fit, by likelihood or ECF, says whether the noise is GS. If it is, the curve is weighted
by its sampling error and the initial R is kept. If not, no parameters are true, and those are
chosen that make a replay most like the recording.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gsstream.estimation.gs.apd.clusters import correlation_for_length
from gsstream.estimation.gs.apd.curve import NAMES, match_quantiles, match_shares
from gsstream.estimation.gs.goodness import Goodness
from gsstream.estimation.gs.likelihood.fit import fit_correlation
from gsstream.estimation.gs.report import TOO_VAGUE
from gsstream.estimation.result import Estimate
from gsstream.measure.amplitudes import Curves
from gsstream.measure.recording import Recording
from gsstream.noise.correlation import from_reflection, to_reflection
from gsstream.noise.gs.model import GSModel
from gsstream.notices import Notice

# Each further lag lengthens the model's loud spells, so that a replay's tail rests on fewer of
# them and varies more. Three samples are the fewest that can ring.
REPLAY_ORDER = 3

# Bursts within 10 % of the data's length are left alone: a hundred bursts show it no better.
_LENGTH_TOLERANCE = 1.1
# Past these standard errors a parameter cannot be known: a 95 % interval then spans all of ρ's
# range, or a factor of 20 for the others.
_VAGUE_RHO, _VAGUE_RELATIVE = 0.3, 0.75
# These speak of the initial fit, and go with it.
_STATEMENTS = ("light_tails", "no_background", "no_impulses", "too_vague")
_CORRELATION_SAMPLES = 32_768  # They give R to about 0.01, which is finer than a replay shows.
_Z95 = 1.96  # standard errors on each side of a 95 % interval


def fit_apd(initial: Estimate, goodness: Goodness, order: int | None) -> Estimate:
    """Replace the model of `initial`, which `goodness` compares with the data."""
    if goodness.curves is None:
        return initial
    if goodness.rejected or goodness.tail_miss():
        return _fit_for_replay(initial, goodness, goodness.curves, order)
    if goodness.model.rho == 1:
        return replace(initial, method="apd")
    return _fit_gs_noise(initial, goodness.model, goodness.curves)


def _fit_gs_noise(initial: Estimate, likely: GSModel, curves: Curves) -> Estimate:
    model, errors = match_shares(curves, likely)
    stderr, vague = dict(initial.stderr), []
    for name in NAMES:
        if stderr[name] is None:
            continue
        # The batches cannot show a long burst that did not happen, so they understate the error
        # now and then. The initial fit is the more accurate, and its distance gives that away.
        value = getattr(model, name)
        distance = abs(value - getattr(likely, name)) + stderr[name] / 2
        stderr[name] = max(errors[name], distance / _Z95)
        if not stderr[name] < (_VAGUE_RHO if name == "rho" else _VAGUE_RELATIVE * value):
            stderr[name] = None
            vague.append(name)
    statement = f"{TOO_VAGUE} by amplitude alone: {', '.join(vague)} cannot be known"
    return replace(
        initial,
        model=model.replace(correlation=likely.correlation),
        method="apd",
        stderr=stderr,
        unknown=(*initial.unknown, *vague),
    ).with_notices(*initial.notices, *[Notice("too_vague", statement)] * bool(vague))


def _fit_for_replay(
    initial: Estimate, goodness: Goodness, curves: Curves, order: int | None
) -> Estimate:
    model, errors = match_quantiles(curves)
    model, correlation_errors = _with_likely_correlation(model, goodness, order)
    warnings = [notice for notice in initial.notices if notice.code not in _STATEMENTS]
    if model.order > 1 and _misses_length(model, goodness):
        likely = model.correlation[1]
        model, correlation_errors = _with_true_clusters(
            model, correlation_errors, errors["alpha"], goodness.burst_curves
        )
        text = (
            f"the lag-1 correlation was moved from {likely:.2f} to {model.correlation[1]:.2f}, "
            "so that bursts are as long as those in the data"
        )
        warnings.append(Notice("correlation_moved", text))
    stderr = {name: error if math.isfinite(error) else None for name, error in errors.items()}
    return replace(
        initial,
        model=model,
        method="apd",
        stderr=stderr | {"correlation": correlation_errors},
        unknown=(),
    ).with_notices(*warnings)


def _misses_length(model: GSModel, goodness: Goodness) -> bool:
    return any(found.factor > _LENGTH_TOLERANCE for found in goodness.length_differences(model))


def _with_likely_correlation(
    model: GSModel, goodness: Goodness, order: int | None
) -> tuple[GSModel, list[float] | None]:
    if order is None:
        order = min(max(goodness.model.order, 1 + _misses_length(model, goodness)), REPLAY_ORDER)
    excerpt = goodness.without_odd_events(_CORRELATION_SAMPLES)
    fitted = fit_correlation(Recording(lambda: [excerpt]), model, order)
    if fitted.model is None:  # The runs between gaps are too short.
        return model.replace(correlation=np.eye(order)[0]), None
    return fitted.model, fitted.stderr["correlation"]


def _with_true_clusters(
    model: GSModel, errors: Sequence[float] | None, alpha_error: float, curves: Curves
) -> tuple[GSModel, list[float] | None]:
    """Change the first reflection coefficient alone, which keeps R positive definite."""
    threshold = curves.burst_threshold
    assert threshold is not None
    first, *later = to_reflection(model.correlation)

    def row(marginal: GSModel, length: float) -> np.ndarray:
        size = correlation_for_length(marginal, threshold, length, curves.is_complex)
        return from_reflection([math.copysign(size, first), *later])

    length = float(curves.mean_cluster_length(threshold))
    length_error = float(curves.standard_error(lambda part: part.mean_cluster_length(threshold)))
    matched = row(model, length)
    if errors is not None:
        lighter = model.replace(alpha=min(model.alpha + alpha_error, 1000))
        shifts = [row(model, max(length - length_error, 1)), row(lighter, length)] - matched
        errors = np.sqrt(np.square([*shifts, errors]).sum(axis=0)).tolist()
    return model.replace(correlation=matched), errors
