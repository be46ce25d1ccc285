"""The likelihood of every order at once, from one run of a lattice filter.

Windows of d < p samples follow the GS law with the same α, γg, γs and ρ, so these serve every
order. Reflection coefficients that a model lacks are filled in by a weighted form of Burg's method.
"""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from gsstream.estimation.gs.likelihood.score import density
from gsstream.estimation.gs.parameters import (
    ALPHA,
    GAMMA_G,
    GAMMA_S,
    SCALARS,
    feasible,
    order_of,
    student_scale,
    with_order,
)
from gsstream.measure.spans import HISTORY, Span

_MAX_REFLECTION = 0.995  # Keeps a stage's prediction error above 1 %, and its log finite.
_PIECE = 16_384 + 1024  # samples: they fit the cache, and hold an excerpt with its context whole


class Profile(NamedTuple):
    """The likelihood as a function of the order, at fixed α, γg, γs and ρ."""

    values: np.ndarray  # the log-likelihood of all the samples, at index order - 1
    theta: np.ndarray  # extended to the highest order
    shift: np.ndarray  # the correction to each rail's DC offset, as the model weighs the samples

    def model(self, order: int) -> np.ndarray:
        return feasible(with_order(self.theta, order))


def profile(spans: Iterable[Span], theta: np.ndarray, highest: int) -> Profile:
    """The profile of the orders from 1 to `highest`.

    A sample just after a gap is scored on what past it has, so every order scores the same samples.
    """
    runs = (_lattice(piece, theta, highest) for span in spans for piece in span.pieces(_PIECE))
    gains, cross, power, moment, weight = reduce(lambda a, b: tuple(map(np.add, a, b)), runs)
    estimated = np.arctanh(_reflection(cross, power))
    extended = np.concatenate((theta, estimated[len(theta) - SCALARS :]))
    return Profile(np.cumsum(gains), extended, moment / max(weight, np.finfo(float).tiny))


def marginal_log_densities(span: Span, theta: np.ndarray) -> np.ndarray:
    """log f_1 of each sample, and 0 for one that serves only as the past of others."""
    squares = _dot(span.samples, span.samples) / 2
    energy, q = (squares * math.exp(-2 * theta[scale]) for scale in (GAMMA_G, GAMMA_S))
    return density(theta, span.rails, 0, energy, q).log_density * (span.depth > 0)


def _reflection(cross: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Burg's estimate, from the sums of products and of squares of the two prediction errors."""
    return np.clip(2 * cross / np.maximum(power, 1e-300), -_MAX_REFLECTION, _MAX_REFLECTION)


def _lattice(span: Span, theta: np.ndarray, highest: int) -> tuple[np.ndarray, ...]:
    """Each stage makes the windows one sample longer, so its arrays lose their first column."""
    alpha, order, count = math.exp(theta[ALPHA]), order_of(theta), len(span.depth)
    ratio = math.exp(2 * (theta[GAMMA_S] - theta[GAMMA_G]))
    x = span.values[:, HISTORY + 1 - highest :] * (1 / student_scale(theta))
    forward = backward = x
    squares = q = _dot(x, x)
    energy = squares = squares * ratio
    gains, cross, power = np.zeros(highest), np.zeros(highest - 1), np.zeros(highest - 1)
    residual, log_det = 1.0, 0.0
    shorter = conditional = np.zeros(len(q))
    for length in range(1, highest + 1):
        dimension = span.rails * length
        joint, impulsive, _ = density(theta, dimension, span.rails * log_det, energy, q)
        earlier, conditional = conditional[-count:], (joint - shorter)[-count:]
        gains[length - 1] = (conditional - earlier) @ (span.depth >= length)
        if length >= order:
            weight = impulsive * (alpha + dimension) / (alpha + q)
        if length == order:
            # In units of 1 / 2γs², the precision with which each sample tells the DC offset.
            dc_gain = np.prod((1 - np.tanh(theta[SCALARS:])) / (1 + np.tanh(theta[SCALARS:])))
            precision = ((1 - impulsive) * ratio + weight * min(dc_gain, 1))[-count:]
            precision *= span.depth >= length
        if length == highest:
            break
        forward, backward, stage = forward[:, 1:], backward[:, :-1], length - 1
        if length < order:
            reflection = math.tanh(theta[SCALARS + stage])
        else:
            both = np.minimum(weight[1:], weight[:-1])[-count:] * (span.depth > length)
            cross[stage] = _dot(forward, backward)[-count:] @ both
            power[stage] = (_dot(forward, forward) + _dot(backward, backward))[-count:] @ both
            reflection = float(_reflection(cross[stage], power[stage]))
        forward, backward = forward - reflection * backward, backward - reflection * forward
        residual *= 1 - reflection**2
        log_det += math.log(residual)
        q = q[:-1] + _dot(forward, forward) * (1 / residual)
        energy, shorter = energy[:-1] + squares[length:], joint[:-1]
    return gains, cross, power, span.samples @ precision, precision.sum()


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[0] * second[0] if len(first) == 1 else np.einsum("rn,rn->n", first, second)
