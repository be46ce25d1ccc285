"""Joint and conditional densities of the GS law, worked in logarithms throughout."""

import math
from typing import NamedTuple

import numpy as np

from gsstream.noise.correlation import predictors, whitener
from gsstream.noise.gs.arrays import log_abs, log_square_norm, rails
from gsstream.noise.gs.parameters import GSParameters
from gsstream.noise.gs.student import student_exceedance, student_logpdf


class Mixture(NamedTuple):
    """The law of one sample: a centred Gaussian, or a shifted and scaled Student."""

    log_odds: np.ndarray  # of the Gaussian part
    variance: float  # of the Gaussian part, per rail
    location: np.ndarray
    log_scale: np.ndarray
    dof: float

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        gaussian, student = self._log_parts(x)
        return _log_mix(self.log_odds, gaussian, student)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """For real `x`. The lower tail keeps its relative accuracy."""
        from scipy import special

        tail = student_exceedance(self._log_distance(x), self.dof) / 2
        student = np.where(x < self.location, tail, 1 - tail)
        with np.errstate(over="ignore"):
            gaussian = special.ndtr(x / math.sqrt(self.variance))
        mixed = special.expit(self.log_odds) * gaussian + special.expit(-self.log_odds) * student
        return np.minimum(mixed, 1)

    def rail_cdfs(self, x: np.ndarray) -> np.ndarray:
        """For complex `x`: the CDF of I, plus 1j times the CDF of Q given I."""
        first = self._replace(location=self.location.real)
        gaussian, student = first._log_parts(x.real)
        spread = np.logaddexp(math.log(self.dof), 2 * first._log_distance(x.real))
        second = Mixture(
            _posterior_odds(self.log_odds, gaussian, student),
            self.variance,
            self.location.imag,
            self.log_scale + (spread - math.log(self.dof + 1)) / 2,
            self.dof + 1,
        )
        return first.cdf(x.real) + 1j * second.cdf(x.imag)

    def _log_distance(self, x: np.ndarray) -> np.ndarray:
        return log_abs(x / 4 - self.location / 4) + math.log(4) - self.log_scale

    def _log_parts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        student = student_logpdf(2 * self._log_distance(x), self.dof, rails(x))
        gaussian = _gaussian_logpdf(x[..., None], self.variance)
        return gaussian, student - rails(x) * self.log_scale


def joint_logpdf(model: GSParameters, windows: np.ndarray) -> np.ndarray:
    """log f_d of the windows on the last axis, for d from 0 to the order."""
    gaussian, student, _ = _log_parts(model, windows)
    return _log_mix(_prior_odds(model.rho), gaussian, student)


def next_sample_law(model: GSParameters, past: np.ndarray) -> Mixture:
    """The law of the sample that follows `past`, whose last axis is shorter than the order."""
    length = past.shape[-1]
    gaussian, student, log_q = _log_parts(model, past)
    weights, residual = predictors(model.correlation)[length]
    dof = model.alpha + rails(past) * length
    log_variance = math.log(2 * model.gamma_s**2 * residual / dof)
    return Mixture(
        _posterior_odds(_prior_odds(model.rho), gaussian, student),
        model.background_power,
        past @ weights,
        (log_variance + np.logaddexp(math.log(model.alpha), log_q)) / 2,
        dof,
    )


def _log_parts(
    model: GSParameters, windows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Gaussian and Student log densities of each window, and log(xᴴΣ⁻¹x)."""
    length = windows.shape[-1]
    whiten = whitener(model.correlation)[:length, :length] / (math.sqrt(2) * model.gamma_s)
    log_q = log_square_norm(windows, whiten)
    student = student_logpdf(log_q, model.alpha, rails(windows) * length)
    student += rails(windows) * np.log(np.diag(whiten)).sum()
    return _gaussian_logpdf(windows, model.background_power), student, log_q


def _gaussian_logpdf(windows: np.ndarray, variance: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        energy = np.square(np.abs(windows) / math.sqrt(2 * variance)).sum(axis=-1)
    return -energy - rails(windows) * windows.shape[-1] / 2 * math.log(2 * math.pi * variance)


def _prior_odds(rho: float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(rho) - np.log1p(-rho)


def _posterior_odds(prior: np.ndarray, gaussian: np.ndarray, student: np.ndarray) -> np.ndarray:
    """A certain prior stays certain, however unlikely the evidence."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(prior), prior, prior + gaussian - student)


def _log_mix(log_odds: np.ndarray, gaussian: np.ndarray, student: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.logaddexp(
            gaussian - np.logaddexp(0, -log_odds), student - np.logaddexp(0, log_odds)
        )
