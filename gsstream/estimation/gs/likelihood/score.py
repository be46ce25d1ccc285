"""The sequence log-likelihood, with its score and curvature in the fitting coordinates.

Each sample adds log f_p of the window that ends in it, less log f_(p-1) of that window's past.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gsstream.estimation.gs.long_run_variance import LongRunVariance, batch_sums
from gsstream.estimation.gs.parameters import (
    ALPHA,
    CERTAIN,
    GAMMA_G,
    GAMMA_S,
    RHO,
    SCALARS,
    correlation_jacobian,
    correlation_of,
    order_of,
    rho_of,
    student_scale,
    toeplitz,
)
from gsstream.jit import kernel
from gsstream.measure.spans import HISTORY, Span

_LARGEST_ENERGY = 1e100  # Its square must stay finite.


class Density(NamedTuple):
    log_density: np.ndarray
    impulsive: np.ndarray  # the posterior probability of the Student part
    log_tail: np.ndarray  # log(1 + q / α)


def density(
    theta: np.ndarray, dimension: int, log_det: float, energy: np.ndarray, q: np.ndarray
) -> Density:
    """log f of windows, from log det R, ‖x‖² / 2γg² and xᵀΣ⁻¹x."""
    alpha = math.exp(theta[ALPHA])
    gaussian_constant = -np.logaddexp(0, -theta[RHO]) - dimension * (
        theta[GAMMA_G] + math.log(4 * math.pi) / 2
    )
    student_constant = (
        -np.logaddexp(0, theta[RHO])
        + math.lgamma((alpha + dimension) / 2)
        - math.lgamma(alpha / 2)
        - dimension * (theta[GAMMA_S] + math.log(2 * math.pi * alpha) / 2)
        - log_det / 2
    )
    log_tail = np.log(1 + q * (1 / alpha))
    student = student_constant - (alpha + dimension) / 2 * log_tail
    gaussian = gaussian_constant - 0.5 * energy
    # The clip keeps exp away from overflow and from subnormal numbers, which are slow.
    total = 1 + np.exp((gaussian - student).clip(-200, 200))
    return Density(np.maximum(student + np.log(total), gaussian), 1 / total, log_tail)


class WindowTerms(NamedTuple):
    log_density: np.ndarray
    score: np.ndarray  # a row for each coordinate
    weight: np.ndarray  # of the window in an estimate of Σ


class WindowLaw:
    """The law of `length` consecutive samples. It sums the curvature of the windows it scores."""

    def __init__(self, theta: np.ndarray, length: int, rails: int) -> None:
        from scipy import special

        self._theta, self._dimension = theta, length * rails
        self._alpha = alpha = math.exp(theta[ALPHA])
        row = correlation_of(theta)
        # The derivatives of Σ's first row by log γs and by the coordinates of R, over 2γs².
        self._tangents = np.column_stack((2 * row, correlation_jacobian(row)))[:length].T
        self._shape = np.r_[GAMMA_S, SCALARS : len(theta)]
        self._shape_block = np.ix_(self._shape, self._shape)
        self._precision = np.linalg.inv(toeplitz(row[:length]))
        self._log_det = -rails * np.linalg.slogdet(self._precision)[1]
        # R⁻¹ dR for each of those coordinates.
        self._relative_tangents = self._precision @ toeplitz(self._tangents)
        self._traces = rails / 2 * np.trace(self._relative_tangents, axis1=1, axis2=2)
        halves = np.array([alpha + self._dimension, alpha]) / 2
        self._digamma = -np.diff(special.digamma(halves))[0]
        self._trigamma = -np.diff(special.zeta(2, halves))[0]
        self._curvature = np.zeros((len(theta), len(theta)))
        self._scatter = np.zeros((length, length))

    def score(self, windows: np.ndarray) -> WindowTerms:
        """For `windows` with axes rail, position in the window (oldest first), and window."""
        theta, alpha, dimension = self._theta, self._alpha, self._dimension
        x = windows * (1 / student_scale(theta))
        z = self._precision @ x
        q = np.maximum(np.einsum("rin,rin->n", x, z), 0)
        ratio = math.exp(2 * (theta[GAMMA_S] - theta[GAMMA_G]))
        energy = np.minimum(np.einsum("rin,rin->n", x, x), _LARGEST_ENERGY / ratio) * ratio
        log_density, impulsive, log_tail = density(theta, dimension, self._log_det, energy, q)

        inverse = 1 / (alpha + q)
        q_slopes = self._tangents @ _lag_products(z, inverse)  # minus dq, over 2 (α + q)
        near = alpha * inverse  # 1 at the origin, and 0 far in the tail
        # `contrast` is the score of the Student part, less that of the Gaussian part.
        contrast = np.empty((len(theta), len(q)))
        np.multiply(q_slopes, alpha + dimension, out=contrast[SCALARS - 1 :])
        contrast[SCALARS - 1 :] -= self._traces[:, None]
        contrast[GAMMA_S] = contrast[SCALARS - 1]
        contrast[ALPHA] = alpha / 2 * (self._digamma - log_tail) + (q - dimension) * near / 2
        contrast[GAMMA_G] = dimension - energy
        contrast[RHO] = -1
        score = contrast * impulsive
        score[GAMMA_G] -= contrast[GAMMA_G]
        score[RHO] += 1 - rho_of(theta)

        weight = impulsive * inverse * (alpha + dimension)
        if abs(theta[RHO]) < CERTAIN:
            contrast *= np.sqrt(impulsive * (1 - impulsive))
            self._curvature -= contrast @ contrast.T
        self._add_student_curvature(impulsive, near, q_slopes, score[ALPHA].sum())
        self._curvature[GAMMA_G, GAMMA_G] += 2 * (1 - impulsive) @ energy
        self._curvature[RHO, RHO] += len(q) * rho_of(theta) * (1 - rho_of(theta))
        self._scatter += ((z * weight) @ x.transpose(0, 2, 1)).sum(axis=0)
        return WindowTerms(log_density, score, weight)

    def information(self) -> np.ndarray:
        """Minus the Hessian of all the windows scored, but for terms that vanish at a maximum."""
        tangents = self._relative_tangents
        spread = np.einsum("aij,bji->ab", self._scatter @ tangents, tangents, optimize=True)
        information = self._curvature.copy()
        information[self._shape_block] += (spread + spread.T) / 4
        return information

    def _add_student_curvature(
        self, impulsive: np.ndarray, near: np.ndarray, q_slopes: np.ndarray, alpha_score: float
    ) -> None:
        alpha, dimension, shape = self._alpha, self._dimension, self._shape
        weighted = q_slopes * impulsive
        self._curvature[self._shape_block] -= 2 * (alpha + dimension) * (weighted @ q_slopes.T)
        cross = weighted @ ((alpha + dimension) * near - alpha)
        self._curvature[ALPHA, shape] += cross
        self._curvature[shape, ALPHA] += cross
        second = alpha * (1 - near) ** 2 + dimension * near**2 + alpha**2 / 2 * self._trigamma
        self._curvature[ALPHA, ALPHA] -= impulsive @ second / 2 + alpha_score


@kernel()
def _lag_products(z: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """`factor` times half of zᵀEz, for the Toeplitz matrix E with ones at each lag in turn."""
    rails, length, count = z.shape
    products = np.zeros((length, count))
    for lag in range(length):
        row, share = products[lag], 1.0 if lag else 0.5
        for rail in range(rails):
            for position in range(lag, length):
                late, early = z[rail, position], z[rail, position - lag]
                for n in range(count):
                    row[n] += late[n] * early[n]
        for n in range(count):
            row[n] *= share * factor[n]
    return products


class SequenceLaw:
    """The law of each sample given those before it."""

    def __init__(self, theta: np.ndarray, rails: int) -> None:
        self._order = order = order_of(theta)
        self._whole = WindowLaw(theta, order, rails)
        self._past = WindowLaw(theta, order - 1, rails) if order > 1 else None

    def score(self, span: Span) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The log density and the score of each sample that has a whole past, block by block."""
        for windows in complete_windows(span, self._order):
            log_density, score, _ = self._whole.score(windows)
            if self._past:
                earlier = self._past.score(windows[:, :-1])
                log_density -= earlier.log_density
                score -= earlier.score
            yield log_density, score

    def information(self) -> np.ndarray:
        return self._whole.information() - (self._past.information() if self._past else 0)


@dataclass
class Derivatives:
    """The log-likelihood of some windows around one point."""

    value: float
    score: np.ndarray
    information: np.ndarray  # minus the Hessian
    spread: LongRunVariance  # of the score
    count: int


def derivatives(spans: Iterable[Span], theta: np.ndarray, rails: int) -> Derivatives:
    """Over every complete window of the centred `spans`."""
    law, spread = SequenceLaw(theta, rails), LongRunVariance.empty(len(theta))
    value, totals = 0.0, np.zeros(len(theta) + 1)
    for span in spans:
        batches = []
        for log_density, score in law.score(span):
            value += float(log_density.sum())
            batches.append(np.vstack((batch_sums(score), batch_sums(np.ones_like(score[:1])))))
        if batches:
            spread.add(sums := np.hstack(batches))
            totals += sums.sum(axis=1)
    return Derivatives(value, totals[:-1], law.information(), spread, int(totals[-1]))


def complete_windows(span: Span, order: int) -> Iterator[np.ndarray]:
    """The windows that cross no gap, in blocks that fit the processor's cache."""
    for piece in span.pieces(4096 if order * span.rails <= 10 else 1024):
        windows = sliding_window_view(piece.values[:, HISTORY + 1 - order :], len(piece.depth), 1)
        complete = piece.depth >= order
        if complete.any():
            yield windows if complete.all() else np.compress(complete, windows, axis=2)
