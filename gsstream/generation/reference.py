"""The GS recursion written plainly, one sample at a time."""

import math

import numpy as np

from gsstream.jit import kernel
from gsstream.model.correlation import predictor, whitener
from gsstream.model.gs import GSModel


def reference_samples(
    model: GSModel, seed: int, index: int, count: int, past: np.ndarray
) -> np.ndarray:
    """The `count` samples from `index` on that follow `past` (float64 or complex128)."""
    x = np.concatenate([past, np.zeros(count)])
    position = len(past)
    while position < len(x):
        depth = min(position, model.order - 1)
        end = len(x) if depth == model.order - 1 else position + 1
        row = model.correlation[: depth + 1]
        weights, residual = predictor(row)
        with np.errstate(divide="ignore"):
            prior = np.log(model.rho) - np.log1p(-model.rho)
        _recurse(
            x[position - depth : end].view(float).reshape(end - position + depth, -1),
            np.uint64(seed),
            np.uint64(index + position - len(past)),
            (model.alpha, model.gamma_g, model.gamma_s, prior, residual),
            weights,
            whitener(row)[:depth, :depth].copy(),
        )
        position = end
    return x[len(past) :]


@kernel()
def philox(seed: np.uint64, index: np.uint64) -> tuple:
    mask, half = np.uint64(0xFFFFFFFF), np.uint64(32)
    a, b, c, d = index & mask, index >> half, np.uint64(0), np.uint64(0)
    key0, key1 = seed & mask, seed >> half
    for _ in range(10):
        p, q = a * np.uint64(0xD2511F53), c * np.uint64(0xCD9E8D57)
        a, b, c, d = (q >> half) ^ b ^ key0, q & mask, (p >> half) ^ d ^ key1, p & mask
        key0, key1 = (key0 + np.uint64(0x9E3779B9)) & mask, (key1 + np.uint64(0xBB67AE85)) & mask
    return a, b, c, d


@kernel()
def _recurse(
    x: np.ndarray,
    seed: np.uint64,
    index: np.uint64,
    law: tuple,
    weights: np.ndarray,
    white: np.ndarray,
) -> None:
    alpha, gamma_g, gamma_s, prior, residual = law
    depth, rails = len(weights), x.shape[1]
    dof, limit = alpha + depth * rails, 1e130 * gamma_s
    prior += math.lgamma(alpha / 2) - math.lgamma(dof / 2)
    prior += depth * rails * math.log(math.sqrt(alpha / 2) * gamma_s / gamma_g)
    for k in range(depth):
        prior -= rails * math.log(white[k, k])
    for n in range(len(x) - depth):
        q = energy = 0.0
        for rail in range(rails):
            for k in range(depth):
                error = 0.0
                for j in range(k + 1):
                    error += white[k, j] * x[n + j, rail]
                q += (error / gamma_s) ** 2 / 2
                energy += (x[n + k, rail] / gamma_g) ** 2 / 4
        a, b, c, d = philox(seed, index + np.uint64(n))
        exponential = -math.log((a * 2.0**20 + (b >> np.uint64(12)) + 0.5) / 2.0**52)
        angle, choice = 2 * math.pi * (c + 0.5) / 2.0**32, (d + 0.5) / 2.0**32
        log_odds = prior - energy + dof / 2 * math.log1p(q / alpha)
        student = math.log(choice / (1 - choice)) > log_odds
        radius = 2 * gamma_g * math.sqrt(exponential)
        if student:
            radius = gamma_s * math.sqrt(2 * residual * (alpha + q))
            radius *= math.sqrt(math.expm1(2 * exponential / dof))
        for rail in range(rails):
            value = radius * math.cos(angle - rail * math.pi / 2)
            for k in range(depth if student else 0):
                value += weights[k] * x[n + k, rail]
            x[n + depth, rail] = min(max(value, -limit), limit)
