"""The bank of probes for the empirical characteristic function (ECF), and what a model predicts.

A probe here is not one frequency t but a Gaussian cloud of them, t ~ Normal(0, 2aR⁻¹ + 2bI). The
mean of exp(i tᵀx) over the cloud is exp(-a xᵀR⁻¹x - b xᵀx): every direction for the price of one
exponential. The lag covariances are weighted by a sum of the same terms, which makes them finite
for any α and leaves their expectations as exact as those of the probes.
"""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from gsstream.estimation.gs.likelihood.score import WindowLaw
from gsstream.estimation.gs.parameters import (
    ALPHA,
    GAMMA_G,
    GAMMA_S,
    SCALARS,
    correlation_of,
    free_parameters,
    order_of,
    rho_of,
    student_scale,
    toeplitz,
)
from gsstream.noise.correlation import whitener

# Each probe costs one exponential a sample. Three serve each of α, γg, γs and ρ, and six more
# shape the weight of the lag covariances; docs/estimation.md says how near the bound that comes.
_PROBES_FOR_SCALARS, _PROBES_FOR_WEIGHT = 12, 6
_DRAWS = 1536  # windows simulated from each part of the mixture: some tens for each probe chosen
_RIDGE = 1e-7  # Keeps coefficients small enough for float32 to resolve their sum.


@dataclass
class Bank:
    """Probes placed for the model `theta`. They see samples in units of its √2 γs."""

    theta: np.ndarray
    rails: int
    rates: np.ndarray  # a and b of each probe
    weights: np.ndarray  # of each probe in the weight of the lag covariances
    projection: np.ndarray  # from all the moments to one for each free parameter

    @classmethod
    def place(cls, theta: np.ndarray, rails: int) -> Self:
        """Choose the probes whose sums best imitate the score of the model `theta`."""
        order, free = order_of(theta), free_parameters(theta)
        windows, mass = _draw_windows(theta, rails)
        _, scores, best_weight = WindowLaw(theta, order, rails).score(
            windows * student_scale(theta)
        )
        q, energy = _quadratic_forms(theta, windows)
        candidates = _candidates(theta, q, rails)
        # Exponents are capped here and below, so that no product is subnormal, which is slow.
        values = np.exp(-np.minimum(candidates @ [q, energy], 100))

        root = np.sqrt(mass)
        varying = (values - (values @ mass)[:, None]) * root
        scores = scores[:SCALARS][free[:SCALARS]] * root
        scores = _whitening(scores) @ scores
        chosen = _select(varying, scores, [], _PROBES_FOR_SCALARS)
        weights = np.zeros(len(chosen))
        if order > 1:  # An error in a window's weight counts in proportion to its power.
            scaled, target = values * (q * root), (best_weight * q * root)[None]
            chosen = _select(scaled, target, chosen, _PROBES_FOR_WEIGHT)
            weights = _regress(scaled[chosen], target)[0]

        projection = np.zeros((free.sum(), len(chosen) + order - 1))
        projection[: len(scores), : len(chosen)] = _regress(varying[chosen], scores)
        projection[len(scores) :, len(chosen) :] = np.eye(order - 1)
        bank = cls(theta, rails, candidates[chosen], weights, projection)
        moments = projection @ bank.moments(windows)
        bank.projection = _whitening((moments - (moments @ mass)[:, None]) * root) @ projection
        return bank

    @property
    def unit(self) -> float:
        return student_scale(self.theta)

    def moments(self, windows: np.ndarray) -> np.ndarray:
        """A column for each window (axes rail, position, window): the probes, then lags 1 to p - 1.

        The covariance at a lag is between the error of predicting the newest sample, times the
        window's weight, and the sample that far back.
        """
        probes = np.exp(-np.minimum(self.rates @ _quadratic_forms(self.theta, windows), 200))
        errors = whitener(correlation_of(self.theta))[-1] @ windows * (self.weights @ probes)
        return np.vstack((probes, np.einsum("rn,rin->in", errors, windows[:, ::-1][:, 1:])))

    def expected(self, thetas: np.ndarray) -> np.ndarray:
        """The mean of `moments` under the model in each row of `thetas`."""
        white = whitener(correlation_of(self.theta))
        forms = np.tensordot(self.rates, [white.T @ white, np.eye(len(white))], 1)

        @functools.cache
        def spectrum(*row: float) -> tuple[np.ndarray, np.ndarray]:
            """Axes in which both a covariance and each probe's quadratic form are diagonal."""
            root = np.linalg.cholesky(toeplitz(np.array(row)))
            values, vectors = np.linalg.eigh(root.T @ forms @ root)
            return np.maximum(values, 0), root @ vectors

        def normal_mixture(row: np.ndarray, variances: np.ndarray, mass: np.ndarray) -> np.ndarray:
            values, axes = spectrum(*row)
            shrink = 1 / (1 + 2 * values[:, :, None] * variances)
            probes = np.exp(self.rails / 2 * np.log(shrink).sum(axis=1)) * mass
            powers = self.rails * np.einsum("jin,jn->ji", shrink, probes * variances)
            lags = np.einsum("j,jli,ji->l", self.weights, axes, powers * (white[-1] @ axes))
            return np.concatenate((probes.sum(axis=1), lags[::-1][1:]))

        means = []
        for theta in thetas:
            rho, (background, impulses) = rho_of(theta), _variances(theta, self.theta)
            scales, mass = _student_scales(math.exp(theta[ALPHA]))
            gaussian = normal_mixture(np.eye(len(white))[0], np.array([background]), np.ones(1))
            student = normal_mixture(correlation_of(theta), impulses * scales, mass)
            means.append(rho * gaussian + (1 - rho) * student)
        return np.array(means)


def _variances(theta: np.ndarray, placed: np.ndarray) -> np.ndarray:
    """2γg² and 2γs² of `theta`, in the units of the probes."""
    return np.exp(2 * np.clip(theta[[GAMMA_G, GAMMA_S]] - placed[GAMMA_S], -100, 100))


def _student_scales(alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the variance α / χ² that makes a Normal into a Student.

    The trapezoid rule in its logarithm converges geometrically. The step is a fraction of the
    width of that density, and the range ends where it has fallen by about 25 nats.
    """
    half, width = alpha / 2, math.sqrt(2 / alpha)
    step = min(0.4, 0.6 * width)
    lowest, highest = -min(25 / half + 7 * width, 80), math.log1p(25 / half + 7 * width)
    y = step * np.arange(math.floor(lowest / step), math.ceil(highest / step) + 1)
    return np.exp(-y), step * np.exp(half * (y - np.exp(y) + math.log(half)) - math.lgamma(half))


def _quadratic_forms(theta: np.ndarray, windows: np.ndarray) -> np.ndarray:
    whitened = whitener(correlation_of(theta)) @ windows
    return np.array([np.einsum("rin,rin->n", x, x) for x in (whitened, windows)])


def _draw_windows(theta: np.ndarray, rails: int) -> tuple[np.ndarray, np.ndarray]:
    """Independent windows of the model, and the probability that each stands for.

    They only decide how much each probe counts, so their randomness cannot bias an estimate.
    """
    from scipy import special

    alpha, rho = math.exp(theta[ALPHA]), rho_of(theta)
    normal = np.random.default_rng(0).standard_normal((2, rails, order_of(theta), _DRAWS))
    steps = (np.arange(_DRAWS) + 0.5) / _DRAWS
    levels = np.sin(np.pi / 2 * steps) ** 2  # denser in both tails
    # The Student part's variance at each quantile, capped so that a tiny α cannot overflow it.
    scales = np.minimum(alpha / 2 / np.maximum(special.gammaincinv(alpha / 2, levels), 1e-30), 1e12)
    background = normal[0] * math.sqrt(_variances(theta, theta)[0])
    impulses = np.linalg.cholesky(toeplitz(correlation_of(theta))) @ normal[1] * np.sqrt(scales)
    density = np.sin(np.pi * steps)
    mass = np.r_[np.full(_DRAWS, rho / _DRAWS), (1 - rho) * density / density.sum()]
    return np.concatenate((background, impulses), axis=2)[..., mass > 0], mass[mass > 0]


def _candidates(theta: np.ndarray, q: np.ndarray, rails: int) -> np.ndarray:
    """A grid of rates (a, b), from which the probes are chosen.

    A probe responds to quadratic forms near the inverse of its rate. So 1/a covers a little more
    than the range of xᵀR⁻¹x, and 1/b three octaves on each side of the background's energy.
    """
    dimension, rho = rails * order_of(theta), rho_of(theta)
    low, high = np.quantile(q, [0.02, 0.99])
    a = np.r_[0, 1 / np.geomspace(low / 2, 4 * high, 16)]
    typical = dimension * (_variances(theta, theta)[0] if rho > 0 else 1)
    b = np.r_[0, 2.0 ** np.arange(-3, 4) / typical]
    return np.stack(np.meshgrid(a, b), axis=-1).reshape(-1, 2)[1:]


def _whitening(rows: np.ndarray) -> np.ndarray:
    """A matrix that makes `rows` orthonormal, as far as they are independent."""
    sizes = np.maximum(np.linalg.norm(rows, axis=1), 1e-100)
    values, vectors = np.linalg.eigh(rows @ rows.T / np.outer(sizes, sizes))
    return (vectors / np.sqrt(np.maximum(values, 1e-9))).T / sizes


def _gram(features: np.ndarray) -> np.ndarray:
    gram = features @ features.T
    return gram + np.diag(_RIDGE * np.diag(gram) + 1e-100)


def _regress(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.linalg.solve(_gram(features), features @ targets.T).T


def _select(features: np.ndarray, targets: np.ndarray, chosen: list[int], more: int) -> list[int]:
    """Forward selection: add `more` features, each explaining most of what is left of `targets`."""
    gram, overlap = _gram(features), features @ targets.T
    chosen, given = list(chosen), len(chosen)
    for position in range(given + more):
        if position >= given:
            gains = (overlap**2).sum(axis=1) / np.maximum(np.diag(gram), 1e-100)
            gains[chosen] = -1
            chosen.append(int(np.argmax(gains)))
        index = chosen[position]
        part = gram[:, index] / gram[index, index]
        overlap, gram = overlap - np.outer(part, overlap[index]), gram - np.outer(part, gram[index])
    return chosen
