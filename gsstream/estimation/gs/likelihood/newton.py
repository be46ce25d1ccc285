"""Maximise the likelihood by Newton's method."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gsstream.estimation.gs.likelihood.score import Derivatives, derivatives
from gsstream.estimation.gs.parameters import SCALARS, feasible, free_parameters, limits
from gsstream.measure.spans import Span

_LONGEST_STEP = 1.0
_MOST_FAILURES = 4
_SMALL_STEP = 0.03  # The likelihood is so nearly quadratic over this step that it needs no check,
_SMALL_GAIN = 10.0  # provided that it also gains few nats.


@dataclass(frozen=True)
class Data:
    """Centred samples that can be read again and again, and the limits on a fit to them."""

    spans: Callable[[], Iterable[Span]]
    rails: int
    floor: float  # the smallest scale to consider
    hold_scalars: bool = False  # fit R alone

    @classmethod
    def of(cls, span: Span, floor: float, hold_scalars: bool = False) -> "Data":
        return cls(lambda: (span,), span.rails, floor, hold_scalars)

    def free(self, theta: np.ndarray) -> np.ndarray:
        free = free_parameters(theta)
        free[:SCALARS] &= not self.hold_scalars
        return free


class Maximum(NamedTuple):
    theta: np.ndarray
    at: Derivatives  # taken at most one small step from `theta`


def maximise(
    data: Data,
    theta: np.ndarray,
    *,
    passes: int = 30,
    tolerance: float = 0.02,
    prior: np.ndarray | None = None,
    at: Derivatives | None = None,
) -> Maximum:
    """Climb from `theta` until a step promises under `tolerance` nats.

    `prior` is the information that earlier samples hold around the starting point, and `at` gives
    the derivatives there if they are known already.
    """
    start = theta
    prior = np.zeros((len(theta), len(theta))) if prior is None else prior
    at = at or derivatives(data.spans(), theta, data.rails)
    value, reach, failures = at.value, _LONGEST_STEP, 0
    for _ in range(passes):
        score = at.score - prior @ (theta - start)
        information = at.information + prior
        free = data.free(theta) & unblocked(theta, score, data.floor)
        step = newton_step(score, information, free, reach)
        gain, length = score @ step / 2, np.abs(step).max()
        trial = feasible(theta + step, data.floor) if gain > 0 else theta
        if gain < _SMALL_GAIN and length < min(_SMALL_STEP, reach / 4):
            return Maximum(trial, at)
        if not gain > tolerance or failures == _MOST_FAILURES:
            break
        there = derivatives(data.spans(), trial, data.rails)
        reached = there.value - (trial - start) @ prior @ (trial - start) / 2
        if reached > value:
            theta, at, value, reach = trial, there, reached, min(2 * reach, _LONGEST_STEP)
        else:
            reach, failures = length / 3, failures + 1
    return Maximum(theta, at)


def newton_step(
    score: np.ndarray, information: np.ndarray, free: np.ndarray, reach: float
) -> np.ndarray:
    """An uphill step in the `free` coordinates, damped until none moves further than `reach`."""
    step = np.zeros(len(score))
    if not free.any():
        return step
    curvatures, directions = np.linalg.eigh(information[np.ix_(free, free)])
    slopes = directions.T @ score[free]
    damping = max(1e-3, 1e-12 * np.abs(curvatures).max())
    while True:
        step[free] = directions @ (slopes / (np.abs(curvatures) + damping))
        if not np.abs(step).max() > reach:
            return step
        damping *= 2


def matrix_power(information: np.ndarray, free: np.ndarray, power: float) -> np.ndarray:
    """A power of the `free` part of a symmetric matrix, which is first made positive definite."""
    curvatures, directions = np.linalg.eigh(information[np.ix_(free, free)])
    curvatures = np.maximum(
        np.abs(curvatures), max(1e-6, 1e-14 * np.abs(curvatures).max(initial=0))
    )
    result = np.zeros_like(information)
    result[np.ix_(free, free)] = directions * curvatures**power @ directions.T
    return result


def inverse(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverse on the `free` coordinates. A direction with no information comes out huge."""
    return matrix_power(information, free, -1)


def unblocked(theta: np.ndarray, score: np.ndarray, floor: float) -> np.ndarray:
    """A mask of the coordinates that `score` does not push against a limit."""
    low, high = limits(theta, floor)
    return ~((theta <= low) & (score < 0) | (theta >= high) & (score > 0))
