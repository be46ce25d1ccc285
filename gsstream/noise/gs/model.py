"""The Gaussian-Student model."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.noise.base import NoiseModel
from gsstream.noise.correlation import MAX_ORDER, whitener
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.gs.arrays import as_real, as_samples, log_square_norm
from gsstream.noise.gs.density import Mixture, joint_logpdf, next_sample_law
from gsstream.noise.gs.marginal import Marginal
from gsstream.noise.gs.parameters import ALPHA_RANGE, GSParameters
from gsstream.noise.gs.student import student_cf
from gsstream.noise.parameters import (
    SEARCHED_ALPHA,
    SEARCHED_SCALE_RATIO,
)
from gsstream.validation import positive_number

__all__ = ["ALPHA_RANGE", "MAX_ORDER", "GSModel"]

_WINDOWS_AT_ONCE = 16_384  # keeps the work arrays of a long sequence to a few megabytes


@dataclass(frozen=True, kw_only=True)
class GSModel(GSParameters, NoiseModel):
    """Bursty impulsive noise in which any d ≤ p consecutive samples have the density

        ρ Normal(0, 2γg² I) + (1 - ρ) Student(dof α, shape 2γs² R).

    `alpha` is the tail index, `rho` the weight of the Gaussian background, and `correlation` the
    first row of the Toeplitz matrix R, whose length is the order p. The scales `gamma_g` and
    `gamma_s` are in the units of the samples, per rail. Complex arguments select the complex
    baseband law, in which I and Q share their bursts.

    Parameters
    ----------
    alpha : float
        The tail index, from 0.1 to 1e6. Smaller is more impulsive.
    gamma_g, gamma_s : float
        The scales of the background and of the impulses, in the units of the samples.
    rho : float
        The weight of the background, from 0 to 1.
    correlation : sequence of float, optional
        The first row of R: 1, and up to 31 more values. Without it, samples are independent.

    Raises
    ------
    InputError
        If a parameter is out of range, or R is not positive definite.

    Examples
    --------
    >>> model = GSModel(alpha=1.2, gamma_g=2, gamma_s=2, rho=0.5, correlation=[1, 0.7])
    >>> print(model.order, f"{model.logpdf([1.0, -2.0]):.4f} {model.marginal.sf(100):.5f}")
    2 -4.5746 0.00232
    """

    kind: ClassVar[str] = "gs"
    makes_channels = shares_bursts = True
    scale_parameters = ("gamma_g", "gamma_s")
    search_ranges: ClassVar = {
        "alpha": SEARCHED_ALPHA,
        "gamma_s": SEARCHED_SCALE_RATIO,
        "odds": (0.01, 1e4),
    }

    def scaled_bursts(self, factor: float) -> Self:
        return self if self.rho == 1 else replace(self, gamma_s=self.gamma_s * factor)

    def make_engine(self, sampling: Sampling) -> Engine:
        from gsstream.noise.gs.engine import GSEngine  # Reading a model should not wait for Numba.

        return GSEngine(self, sampling)

    @classmethod
    def from_search(cls, **values: Any) -> Self:
        odds = values.pop("odds")
        return cls(gamma_g=1, rho=odds / (1 + odds), **values)

    @property
    def marginal(self) -> Marginal:
        """The law of one sample, and of its amplitude."""
        return Marginal(self)

    @property
    def gsnr_power(self) -> float:
        """2 (γg² + γs^α); infinite when a large α takes it past the range of a float."""
        with np.errstate(over="ignore"):
            return float(2 * (self.gamma_g**2 + np.float64(self.gamma_s) ** self.alpha))

    def gsnr_terms(self) -> list[tuple[float, float]]:
        impulsive = math.log(2) + self.alpha * math.log(self.gamma_s)
        return [(math.log(self.background_power), 2.0), (impulsive, self.alpha)]

    def snr_db(self, signal_power: float) -> float:
        """10 log10(Ps / 2γg²), for the signal's power per rail Ps.

        Parameters
        ----------
        signal_power : float
            The signal's mean square per rail.

        Raises
        ------
        InputError
            If it is not positive.
        """
        signal = math.log10(positive_number("signal_power", signal_power))
        return 10 * (signal - math.log10(self.background_power))

    def gsnr_db(self, signal_power: float) -> float:
        """10 log10(Ps / 2(γg² + γs^α)). Unlike the SNR, it depends on the unit of the samples.

        Parameters
        ----------
        signal_power : float
            The signal's mean square per rail.

        Raises
        ------
        InputError
            If it is not positive.
        """
        log_ratio = self.alpha * math.log(self.gamma_s) - 2 * math.log(self.gamma_g)
        return self.snr_db(signal_power) - 10 / math.log(10) * float(np.logaddexp(0, log_ratio))

    def logpdf(self, windows: ArrayLike) -> np.ndarray:
        """The joint log density of d ≤ p consecutive samples, which lie on the last axis.

        Parameters
        ----------
        windows : array_like
            Real or complex, with 1 to p consecutive samples on the last axis.
        """
        return joint_logpdf(self, self._windows("windows", windows))

    def pdf(self, windows: ArrayLike) -> np.ndarray:
        """The joint density of d ≤ p consecutive samples.

        Parameters
        ----------
        windows : array_like
            Real or complex, with 1 to p consecutive samples on the last axis.
        """
        return np.exp(self.logpdf(windows))

    def conditional_logpdf(self, x: ArrayLike, past: ArrayLike) -> np.ndarray:
        """The log density of the next sample.

        The last axis of `past` runs from oldest to newest. It may have any length: only the last
        p - 1 samples matter. Its other axes broadcast against `x`.

        Parameters
        ----------
        x : array_like
            The next sample, real or complex.
        past : array_like
            The samples before it, oldest first, on the last axis.
        """
        x, law = self._next_sample(x, past)
        return law.logpdf(x)

    def conditional_pdf(self, x: ArrayLike, past: ArrayLike) -> np.ndarray:
        """The density of the next sample.

        Parameters
        ----------
        x : array_like
            The next sample, real or complex.
        past : array_like
            The samples before it, oldest first, on the last axis.
        """
        return np.exp(self.conditional_logpdf(x, past))

    def conditional_cdf(self, x: ArrayLike, past: ArrayLike) -> np.ndarray:
        """P(next sample ≤ x | past), which is uniform and independent along a GS stream.

        For complex samples the real part is the CDF of I, and the imaginary part is the CDF of Q
        given I as well.

        Parameters
        ----------
        x : array_like
            The next sample, real or complex.
        past : array_like
            The samples before it, oldest first, on the last axis.
        """
        x, law = self._next_sample(x, past)
        return law.rail_cdfs(x) if np.iscomplexobj(x) else law.cdf(x)

    def log_likelihood(self, samples: ArrayLike) -> Any:
        """The log density of a whole sequence, in nats, its first p - 1 samples included.

        Parameters
        ----------
        samples : array_like
            Real or complex. The last axis is time, and any others make a batch.

        Returns
        -------
        float or ndarray
            One value for each sequence.

        Raises
        ------
        InputError
            If they are no sequence, or not finite.
        """
        x = as_samples("samples", samples)
        if not x.ndim:
            raise InputError("samples must be a sequence, or a batch of them on the last axis")
        if not np.isfinite(x).all():
            place = ", ".join(map(str, np.argwhere(~np.isfinite(x))[0]))
            raise InputError(f"sample {place} is NaN or infinite")
        memory, length = self.order - 1, x.shape[-1]
        total = np.zeros(x.shape[:-1])
        if memory and x.size:
            total += joint_logpdf(self, x[..., :memory])
        step = max(_WINDOWS_AT_ONCE // max(total.size, 1), 1)
        for start in range(0, length - memory if x.size else 0, step):
            windows = sliding_window_view(x[..., start : start + step + memory], self.order, -1)
            total += next_sample_law(self, windows[..., :-1]).logpdf(windows[..., -1]).sum(-1)
        return total if total.ndim else float(total)

    def log_likelihood_ratios(self, received: ArrayLike, amplitude: float = 1.0) -> np.ndarray:
        """The soft bits of BPSK in this noise: ln P(+1 | received) / P(-1 | received).

        They are exact, from all samples and the noise's memory, by the BCJR algorithm.

        Parameters
        ----------
        received : array of shape (symbols,) or (symbols, samples a symbol)
            Real or complex: ± `amplitude` in each row, plus the noise.
        amplitude : float
            Of the rectangular pulses.

        Raises
        ------
        InputError
            If p - 1 samples reach over more than ten symbols, or a sample is not finite.

        Examples
        --------
        A huge sample says little:

        >>> model = GSModel(alpha=1.2, gamma_g=0.5, gamma_s=1, rho=0.9)
        >>> model.log_likelihood_ratios([1, -1, 100]).round(2).tolist()
        [3.43, -3.43, 0.04]
        """
        from gsstream.noise.gs.sequence import log_likelihood_ratios

        return log_likelihood_ratios(self, received, amplitude)

    def detect_sequence(self, received: ArrayLike, amplitude: float = 1.0) -> np.ndarray:
        """The likeliest sequence of BPSK symbols ±1 in this noise, by the Viterbi algorithm.

        Parameters
        ----------
        received, amplitude
            As for `log_likelihood_ratios`.

        Examples
        --------
        A step of 30 in the noise does not fool it:

        >>> model = GSModel(alpha=1.2, gamma_g=0.1, gamma_s=1, rho=0.5, correlation=[1, 0.99])
        >>> model.detect_sequence([35, 25, 25, 35], amplitude=5).tolist()
        [1, -1, -1, 1]
        """
        from gsstream.noise.gs.sequence import detect_sequence

        return detect_sequence(self, received, amplitude)

    def cf(self, t: ArrayLike) -> np.ndarray:
        """The characteristic function E exp(i Re tᴴx) of d ≤ p samples; t is on the last axis.

        It is ρ exp(-γg²‖t‖²) + (1 - ρ) z^(α/2) K_(α/2)(z) / (2^(α/2-1) Γ(α/2)), z = √(α tᴴΣt).

        Parameters
        ----------
        t : array_like
            In radians per unit of the samples. A complex t stands for complex noise.
        """
        t = self._windows("t", t)
        colour = np.linalg.inv(whitener(self.correlation[: t.shape[-1]])).T
        with np.errstate(over="ignore"):
            gaussian = np.exp(-np.exp(log_square_norm(t) + 2 * math.log(self.gamma_g)))
            z = math.sqrt(2 * self.alpha) * self.gamma_s * np.exp(log_square_norm(t, colour) / 2)
        return self.rho * gaussian + (1 - self.rho) * student_cf(z, self.alpha)

    def abs_moment(self, r: ArrayLike, *, is_complex: bool = False) -> np.ndarray:
        """E|X|^r. It is infinite for r ≥ α (unless ρ = 1) and for r ≤ -1 (-2 if complex).

        It is c [ρ (2γg)^r + (1 - ρ) (2αγs²)^(r/2) Γ((α - r)/2) / Γ(α/2)], where c is
        Γ((r + 1)/2) / √π if X is real and Γ(1 + r/2) if it is complex.

        Parameters
        ----------
        r : array_like
            The orders of the moments.
        is_complex : bool
            Whether X is a complex sample.
        """
        from scipy.special import gammaln

        r = as_real("r", r)
        half = 1.0 if is_complex else 0.5
        gaussian = gammaln(half + r / 2) - gammaln(half) + r * math.log(2 * self.gamma_g)
        student = gaussian + r * math.log(math.sqrt(self.alpha / 2) * self.gamma_s / self.gamma_g)
        student += gammaln((self.alpha - r) / 2) - gammaln(self.alpha / 2)
        parts = (self.rho, gaussian), (1 - self.rho, np.where(r >= self.alpha, np.inf, student))
        with np.errstate(over="ignore"):
            moment = sum(weight * np.exp(part) for weight, part in parts if weight > 0)
        return np.where(r <= -2 * half, np.inf, moment)[()]

    def _windows(self, name: str, values: ArrayLike) -> np.ndarray:
        windows = as_samples(name, values)
        # At order 1 a flat array can only be a list of single samples.
        if windows.ndim == 0 or (self.order == windows.ndim == 1 and len(windows) != 1):
            windows = windows[..., None]
        if not 1 <= windows.shape[-1] <= self.order:
            raise InputError(
                f"the last axis of {name} must have 1 to {self.order} values (the order), not "
                f"{windows.shape[-1]}; for single samples pass {name}[..., None]"
            )
        return windows

    def _next_sample(self, x: ArrayLike, past: ArrayLike) -> tuple[np.ndarray, Mixture]:
        x, past = as_samples("x", x), np.atleast_1d(as_samples("past", past))
        past = past[..., max(0, past.shape[-1] - self.order + 1) :]
        try:
            np.broadcast_shapes(x.shape, past.shape[:-1])
        except ValueError:
            raise InputError(
                f"x of shape {x.shape} does not match pasts of shape {past.shape[:-1]}"
            ) from None
        common = np.result_type(x, past)
        return x.astype(common), next_sample_law(self, past.astype(common, copy=False))
