"""Maximise the likelihood by Newton's method in a trust region."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gsstream.estimation.gs.likelihood.score import Derivatives, derivatives
from gsstream.estimation.gs.parameters import SCALARS, feasible, free_parameters, limits
from gsstream.measure.spans import Span

# In nats. A point g nats below the maximum is √(2g) standard errors from it: here, a fifth of one.
TOLERANCE = 0.02
MAX_STEP = 1.0  # The trust radius. In a log coordinate, it is a factor of e.
_MAX_REJECTED_STEPS = 4  # Each costs a pass over the samples, and cuts the radius to a third.
# The likelihood is so nearly quadratic over a step this short, if it also gains this few nats,
# that the step is taken without the pass that would check it.
_SMALL_STEP, _SMALL_GAIN = 0.03, 10.0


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


def maximise(
    data: Data,
    theta: np.ndarray,
    *,
    passes: int,
    tolerance: float = TOLERANCE,
    prior: np.ndarray | None = None,
    at: Derivatives | None = None,
) -> tuple[np.ndarray, Derivatives]:
    """Climb from `theta` until a step promises under `tolerance` nats.

    Each step costs one of the `passes` over the samples. `prior` is the information that earlier
    samples hold around the starting point, and `at` gives the derivatives there if they are known.
    The derivatives that come back with the maximum were taken at most one small step from it.
    """
    start = theta
    prior = np.zeros((len(theta), len(theta))) if prior is None else prior
    at = at or derivatives(data.spans(), theta, data.rails)
    value, radius, failures = at.value, MAX_STEP, 0
    for _ in range(passes):
        score = at.score - prior @ (theta - start)
        information = at.information + prior
        free = data.free(theta) & unblocked(theta, score, data.floor)
        step = newton_step(score, information, free, radius)
        gain, length = score @ step / 2, np.abs(step).max()
        trial = feasible(theta + step, data.floor) if gain > 0 else theta
        if gain < _SMALL_GAIN and length < min(_SMALL_STEP, radius / 4):
            return trial, at
        if not gain > tolerance or failures == _MAX_REJECTED_STEPS:
            break
        there = derivatives(data.spans(), trial, data.rails)
        reached = there.value - (trial - start) @ prior @ (trial - start) / 2
        if reached > value:
            theta, at, value, radius = trial, there, reached, min(2 * radius, MAX_STEP)
        else:
            radius, failures = length / 3, failures + 1
    return theta, at


def newton_step(
    score: np.ndarray, information: np.ndarray, free: np.ndarray, radius: float
) -> np.ndarray:
    """An uphill step in the `free` coordinates, damped until none moves beyond `radius`."""
    step = np.zeros(len(score))
    if not free.any():
        return step
    curvatures, directions = np.linalg.eigh(information[np.ix_(free, free)])
    slopes = directions.T @ score[free]
    # Levenberg's damping. It starts just large enough to keep a flat direction finite.
    damping = max(1e-3, 1e-12 * np.abs(curvatures).max())
    while True:
        step[free] = directions @ (slopes / (np.abs(curvatures) + damping))
        if not np.abs(step).max() > radius:
            return step
        damping *= 2


def matrix_power(information: np.ndarray, free: np.ndarray, power: float) -> np.ndarray:
    """A power of the `free` part of a symmetric matrix, which is first made positive definite."""
    curvatures, directions = np.linalg.eigh(information[np.ix_(free, free)])
    # Eigenvalues under the floor are rounding error, or mean a standard error of over 1,000.
    floor = max(1e-6, 1e-14 * np.abs(curvatures).max(initial=0))
    powers, result = np.maximum(np.abs(curvatures), floor) ** power, np.zeros_like(information)
    result[np.ix_(free, free)] = directions * powers @ directions.T
    return result


def inverse(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverse on the `free` coordinates. A direction with no information comes out huge."""
    return matrix_power(information, free, -1)


def unblocked(theta: np.ndarray, score: np.ndarray, floor: float) -> np.ndarray:
    """A mask of the coordinates that `score` does not push against a limit."""
    low, high = limits(theta, floor)
    return ~((theta <= low) & (score < 0) | (theta >= high) & (score > 0))
