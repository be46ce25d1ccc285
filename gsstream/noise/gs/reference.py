"""The GS recursion written plainly: one sample at a time, in float64, with library functions.

It defines the stream. `NoiseGenerator` computes the same samples, up to rounding, much faster.
"""

import math
from typing import NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.correlation import predictor, whitener
from gsstream.noise.gs.model import GSModel


class Conditional(NamedTuple):
    """The constants of the law of a sample given a fixed number of past ones."""

    alpha: float
    gaussian_variance: float
    log_prior_odds: float
    whitener: np.ndarray  # W with W Σ₁₁ Wᵀ = I
    weights: np.ndarray  # Σ₂₁ Σ₁₁⁻¹
    residual: float  # Σ₂₂ - Σ₂₁ Σ₁₁⁻¹ Σ₁₂
    rails: int


def reference_samples(
    model: GSModel, seed: int, index: int, count: int, past: np.ndarray
) -> np.ndarray:
    """The `count` samples from `index` on that follow `past`, with its dtype and channels."""
    x = np.concatenate([past, np.zeros((count, *past.shape[1:]), past.dtype)])
    rails = x.reshape(len(x), -1).view(np.float64)
    laws = [conditional(model, depth, rails.shape[1]) for depth in range(model.order)]
    indices = np.uint64(index % 2**64) + np.arange(count, dtype="u8")
    pairs = [variates(seed, indices, pair) for pair in range((rails.shape[1] + 1) // 2)]
    exponential, angle, choice = (np.column_stack(each) for each in zip(*pairs, strict=True))
    direction = np.exp(1j * angle).view(np.float64)
    done = 0
    while done < count:
        # Near the start of a stream there is less past than the order asks for.
        depth = min(len(past) + done, model.order - 1)
        part = slice(done, count if depth == model.order - 1 else done + 1)
        start = len(past) + done - depth
        _recurse(rails[start:], laws[depth], exponential[part], direction[part], choice[part])
        done = part.stop
    return x[len(past) :]


def variates(seed: int, index: np.ndarray, pair: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a pair of rails at each index: a unit exponential, an angle, and a uniform below 1."""
    zero = np.zeros_like(index)
    a, b, c, d = philox(seed, (index & 0xFFFFFFFF, index >> 32, zero + pair, zero))
    exponential = -np.log(((a << 20 | b >> 12) + 0.5) / 2**52)
    return exponential, 2 * np.pi * (c + 0.5) / 2**32, (d + 0.5) / 2**32


def philox(key: int, counter: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    """Philox4x32-10 on four arrays of 32-bit words, held as uint64."""
    a, b, c, d = counter
    for turn in range(10):
        key0, key1 = (key + turn * 0x9E3779B9) % 2**32, ((key >> 32) + turn * 0xBB67AE85) % 2**32
        high0, low0 = np.divmod(a * 0xD2511F53, 2**32)
        high1, low1 = np.divmod(c * 0xCD9E8D57, 2**32)
        a, b, c, d = high1 ^ b ^ key0, low1, high0 ^ d ^ key1, low0
    return a, b, c, d


def conditional(model: GSModel, depth: int, rails: int) -> Conditional:
    row, shape = model.correlation[: depth + 1], 2 * model.gamma_s**2
    weights, residual = predictor(row)
    with np.errstate(divide="ignore"):
        log_prior_odds = float(np.log(model.rho) - np.log1p(-model.rho))
    white = whitener(row)[:depth, :depth] / math.sqrt(shape)
    return Conditional(
        model.alpha, 2 * model.gamma_g**2, log_prior_odds, white, weights, shape * residual, rails
    )


@kernel()
def _recurse(
    x: np.ndarray,
    law: Conditional,
    exponential: np.ndarray,
    direction: np.ndarray,
    choice: np.ndarray,
) -> None:
    depth = len(law.weights)
    for n in range(len(choice)):
        weight, prediction, scale, dof = mixture(law, x[n : n + depth])
        spread = dof * scale**2
        for rail in range(law.rails):
            pair = rail // 2
            if choice[n, 0] < weight:
                radius = math.sqrt(law.gaussian_variance * 2 * exponential[n, pair])
                x[n + depth, rail] = radius * direction[n, rail]
            else:
                # Given the pairs before it, a pair is Student again, with their rails as more dof.
                growth = math.expm1(2 * exponential[n, pair] / (dof + 2 * pair))
                radius = math.sqrt(spread * growth)
                x[n + depth, rail] = prediction[rail] + radius * direction[n, rail]
                if rail % 2:
                    spread *= 1 + growth


@kernel()
def mixture(law: Conditional, past: np.ndarray) -> tuple[float, np.ndarray, float, float]:
    """The Gaussian part's weight, and the Student part's location, scale and degrees of freedom."""
    q, energy, prediction = 0.0, 0.0, np.zeros(law.rails)
    for rail in range(law.rails):
        for k in range(len(past)):
            whitened = 0.0
            for j in range(k + 1):
                whitened += law.whitener[k, j] * past[j, rail]
            q += whitened**2
            energy += past[k, rail] ** 2
            prediction[rail] += law.weights[k] * past[k, rail]
    dof = law.alpha + law.rails * len(past)
    scale = math.sqrt(law.residual * (law.alpha + q) / dof)
    return _gaussian_probability(law, q, energy), prediction, scale, dof


@kernel()
def _gaussian_probability(law: Conditional, q: float, energy: float) -> float:
    """The Gaussian part's share of the density of the past."""
    alpha, size = law.alpha, law.rails * len(law.weights)
    log_normal = -size / 2 * math.log(2 * math.pi * law.gaussian_variance)
    log_normal -= energy / (2 * law.gaussian_variance)
    log_student = math.lgamma((alpha + size) / 2) - math.lgamma(alpha / 2)
    log_student -= size / 2 * math.log(alpha * math.pi) + (alpha + size) / 2 * math.log1p(q / alpha)
    for k in range(len(law.weights)):
        log_student += law.rails * math.log(law.whitener[k, k])
    return 1 / (1 + math.exp(log_student - log_normal - law.log_prior_odds))
