"""Turn a fit into an `Estimate` that says plainly what cannot be known."""

import math
from typing import Any

import numpy as np

from gsstream.estimation.gs.likelihood.selection import fewest_windows
from gsstream.estimation.gs.parameters import (
    ALPHA,
    ALPHA_LIMITS,
    RHO,
    SCALARS,
    correlation_jacobian,
    is_gaussian,
    is_impulsive,
    is_predictable,
    to_model,
)
from gsstream.estimation.gs.pooling import Summary
from gsstream.estimation.result import PARAMETERS, Estimate
from gsstream.measure.cleaning import Tally
from gsstream.measure.spans import as_number
from gsstream.noise.gs.model import GSModel
from gsstream.notices import Notice

NO_IMPULSES = Notice(
    "no_impulses",
    "the noise cannot be told from white Gaussian noise (rho = 1): "
    "alpha, gamma_s and correlation cannot be known",
)
NO_BACKGROUND = Notice(
    "no_background",
    "no white Gaussian background was found, as in purely impulsive noise (rho = 0): "
    "gamma_g cannot be known",
)
LIGHT_TAILS = Notice("light_tails", "the tails are as light as a Gaussian's: alpha cannot be known")
PREDICTABLE = Notice(
    "predictable",
    "each sample follows almost exactly from those before it, as in a clean tone or heavily "
    "oversampled noise: the parameters cannot be known",
)
TOO_VAGUE = "too few samples or bursts to tell the parts apart"
BLENDED = Notice(
    "blended",
    "the noise changed along the way, and this estimate blends what came before and after; "
    "set half_life to follow changes",
)

# A parameter is reported as unknown beyond these. With this standard error on its logarithm, a
# 95 % interval spans a factor of 20; and a 95 % interval this wide covers most values of ρ.
_MAX_LOG_STDERR, _MAX_RHO_INTERVAL = 0.75, 0.6
_LIGHT_TAIL_ALPHA = math.exp(3)  # about 20, where the excess kurtosis is under 0.4
NO_HEAVY_TAIL, NOT_DETERMINED = "no heavy tail", "not determined"


def in_words(name: str, value: float | None, error: float | None) -> str | None:
    """What people read in place of a parameter's figure; None if the figure means something.

    A fit for replay keeps every value, however vague, since its model needs them all.
    """
    if value is None:
        return NOT_DETERMINED
    if name == "rho" or name.startswith("correlation"):
        span = 1 if name == "rho" else 2  # of the values that it can have
        return NOT_DETERMINED if 4 * (error or 0) > span * _MAX_RHO_INTERVAL else None
    is_vague = (error or 0) > value / 2  # The 95 % interval would reach below 0.
    if name == "alpha" and value > (ALPHA_LIMITS[1] / 2, _LIGHT_TAIL_ALPHA)[is_vague or not error]:
        return NO_HEAVY_TAIL
    return NOT_DETERMINED if is_vague else None


def no_estimate(tally: Tally, order: int | None, method: str) -> Estimate:
    """An estimate without a model, for a stream that has too few usable windows to fit."""
    if tally.silent_run:
        reason = tally.no_signal()
    else:
        windows = f"windows of {order} consecutive samples" if order else "samples"
        reason = Notice(
            "too_few_samples",
            f"too few samples: an estimate needs at least {fewest_windows(order or 1)} usable "
            f"{windows}, and there are {tally.finite - tally.silent} usable samples",
        )
    return Estimate(
        model=None,
        samples=tally.finite,
        method=method,
        unknown=PARAMETERS,
        skipped=tally.skipped,
    ).with_notices(reason, *Tally(skipped=tally.skipped).notices())


def describe(summary: Summary, offset: np.ndarray, tally: Tally, method: str) -> Estimate:
    """The estimate, with standard errors, and a warning for each parameter left undetermined."""
    model = to_model(summary.theta)
    stderr = standard_errors(model, summary.covariance)
    unknown, warnings = _undetermined(summary)
    return Estimate(
        model=model,
        samples=tally.finite,
        method=method,
        stderr=stderr | dict.fromkeys(unknown),
        unknown=unknown,
        skipped=tally.skipped,
        offset=as_number(offset),
    ).with_notices(*warnings, *tally.notices())


def unrefined(theta: np.ndarray, offset: np.ndarray, tally: Tally, method: str) -> Estimate:
    """A rough model of noise that is not GS, without standard errors, for `apd` to replace."""
    return Estimate(
        model=to_model(theta),
        samples=tally.finite,
        method=method,
        skipped=tally.skipped,
        offset=as_number(offset),
    ).with_notices(*tally.notices())


def standard_errors(model: GSModel, covariance: np.ndarray) -> dict[str, Any]:
    """From the fitting coordinates to each parameter's own unit. None for one not fitted."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    slopes = (model.alpha, model.gamma_g, model.gamma_s, model.rho * (1 - model.rho))
    stderr: dict[str, Any] = {
        name: float(slope * deviation) if deviation > 1e-100 else None
        for name, slope, deviation in zip(PARAMETERS, slopes, deviations, strict=False)
    }
    jacobian = correlation_jacobian(np.array(model.correlation))
    variances = np.einsum("ij,jk,ik->i", jacobian, covariance[SCALARS:, SCALARS:], jacobian)
    stderr["correlation"] = np.sqrt(np.maximum(variances, 0)).tolist() if model.rho < 1 else None
    return stderr


def _undetermined(summary: Summary) -> tuple[tuple[str, ...], list[Notice]]:
    """The names of the parameters that the samples do not determine, and why."""
    theta, variances = summary.theta, np.diag(summary.covariance)
    if is_gaussian(theta):
        return ("alpha", "gamma_s", "correlation"), [NO_IMPULSES]
    if is_predictable(theta):
        return PARAMETERS, [PREDICTABLE]
    unknown, warnings = [], []
    if is_impulsive(theta):
        unknown.append("gamma_g")
        warnings.append(NO_BACKGROUND)
    vague = ~(variances[:SCALARS] < _MAX_LOG_STDERR**2)
    # The logistic function, less a half, at both ends of the 95 % interval of logit ρ.
    ends = np.tanh((theta[RHO] + np.array([-2, 2]) * math.sqrt(variances[RHO])) / 2) / 2
    vague[RHO] = not ends[1] - ends[0] < _MAX_RHO_INTERVAL
    alpha = math.exp(theta[ALPHA])  # An estimate that stopped at a limit is no estimate.
    vague[ALPHA] |= alpha < 1.01 * ALPHA_LIMITS[0]
    if alpha > (_LIGHT_TAIL_ALPHA if vague[ALPHA] else ALPHA_LIMITS[1] / 2):
        vague[ALPHA] = False
        unknown.append("alpha")
        warnings.append(LIGHT_TAILS)
    names = [name for name, flag in zip(PARAMETERS, vague, strict=False) if flag]
    if len(theta) > SCALARS and not variances[SCALARS] < _MAX_LOG_STDERR**2:
        names.append("correlation")
    if names:
        warnings.append(Notice("too_vague", f"{TOO_VAGUE}: {', '.join(names)} cannot be known"))
    return (*unknown, *names), warnings
