"""The law of a single GS sample, and of its amplitude."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gsstream.noise.gs.arrays import as_real, as_samples, log_abs
from gsstream.noise.gs.density import joint_logpdf
from gsstream.noise.gs.parameters import GSParameters
from gsstream.noise.gs.student import student_exceedance


@dataclass(frozen=True)
class Marginal:
    """One sample: ρ Normal(sd √2 γg) + (1 - ρ) Student(α, scale √2 γs).

    Methods work element by element, as those of a frozen `scipy.stats` distribution do. Each rail
    of a complex sample has this law too.

    >>> from gsstream.noise.gs.model import GSModel
    >>> marginal = GSModel(alpha=1, gamma_g=1, gamma_s=0.5**0.5, rho=0).marginal  # Cauchy
    >>> print(f"{marginal.cdf(1):.2f} {marginal.ppf(0.75):.2f}")
    0.75 1.00
    """

    model: GSParameters

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """The log density: on the line for real `x`, on the plane for complex `x`."""
        return joint_logpdf(self.model, as_samples("x", x)[..., None])

    def pdf(self, x: ArrayLike) -> np.ndarray:
        return np.exp(self.logpdf(x))

    def sf(self, x: ArrayLike) -> np.ndarray:
        """P(X > x), with full relative accuracy in the upper tail."""
        x = as_real("x", x)
        tail = self.exceedance(np.abs(x)) / 2
        return np.where(x > 0, tail, 1 - tail)[()]

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """P(X ≤ x), with full relative accuracy in the lower tail."""
        return self.sf(-as_real("x", x))

    def isf(self, probability: ArrayLike) -> np.ndarray:
        """The inverse of `sf`; NaN outside [0, 1]."""
        p = as_real("probability", probability)
        return np.copysign(self.amplitude_exceeded(2 * np.minimum(p, 1 - p)), 0.5 - p)

    def ppf(self, probability: ArrayLike) -> np.ndarray:
        """The inverse of `cdf`; NaN outside [0, 1]."""
        return 0 - self.isf(probability)

    def exceedance(self, amplitude: ArrayLike, *, is_complex: bool = False) -> np.ndarray:
        """P(|X| > amplitude), for a real sample or for the envelope of a complex one."""
        from scipy import special

        model = self.model
        amplitude = np.maximum(as_real("amplitude", amplitude), 0)
        log_t = log_abs(amplitude) - math.log(math.sqrt(2) * model.gamma_s)
        with np.errstate(over="ignore", invalid="ignore"):
            z = amplitude / (2 * model.gamma_g)
            if is_complex:
                gaussian = np.exp(-z * z)
                log_base = np.logaddexp(0, 2 * log_t - math.log(model.alpha))
                student = np.exp(-model.alpha / 2 * log_base)
            else:
                gaussian = special.erfc(z)
                student = student_exceedance(log_t, model.alpha)
        return model.rho * gaussian + (1 - model.rho) * student

    def amplitude_exceeded(self, probability: ArrayLike, *, is_complex: bool = False) -> np.ndarray:
        """The inverse of `exceedance`; infinite where the answer is past the range of a float."""
        p = as_real("probability", probability)
        # Positive floats are ordered as their bit patterns, so 63 halvings reach any of them.
        low = np.zeros(p.shape, np.int64)
        high = np.full(p.shape, np.inf).view(np.int64)
        for _ in range(63):
            middle = np.asarray(low + (high - low) // 2)
            above = self.exceedance(middle.view(float), is_complex=is_complex) > p
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        cases = [p == 0, p == 1, (p > 0) & (p < 1)]
        return np.select(cases, [np.inf, 0.0, high.view(float)], np.nan)[()]
