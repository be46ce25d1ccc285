"""Gaussian noise whose level follows any Markov chain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel
from gsstream.noise.draws import SimpleEngine, invert_cdf
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.kinds.switching import scaled_rows
from gsstream.noise.parameters import (
    PROBABILITY_RANGE,
    SCALE_RANGE,
    listed,
    numbers_within,
)

# The matrix travels in message headers; published chains have at most a dozen states.
MAX_STATES = 32
# Printed matrices are rounded, so a row may miss 1 by this much. It is then rescaled.
_ROW_SUM_TOLERANCE = 1e-4


@dataclass(frozen=True, kw_only=True)
class MarkovModel(NoiseModel):
    """White Gaussian noise whose standard deviation is that of the state of a Markov chain.

    Parameters
    ----------
    transitions : matrix
        Row i holds the probabilities of going from state i to each state in one step.
    sigma : list of float
        The standard deviation per rail in each state. The lowest is the background.
    step : float, optional
        Seconds from one step of the chain to the next. Without it, the chain steps at each sample.

    Examples
    --------
    >>> model = MarkovModel(transitions=[[0.99, 0.01], [0.09, 0.91]], sigma=[1, 10])
    >>> model.stationary_probabilities().round(2).tolist()
    [0.9, 0.1]
    """

    kind: ClassVar[str] = "markov"
    scale_parameters = ("sigma",)

    transitions: Sequence[Sequence[float]]
    sigma: Sequence[float]
    step: float | None = None

    def __post_init__(self) -> None:
        sigma = numbers_within("sigma", self.sigma, (0, SCALE_RANGE[1]), MAX_STATES)
        if max(sigma) < SCALE_RANGE[0]:
            raise InputError("sigma must be above 0 in some state")
        rows = tuple(
            numbers_within(f"transitions[{state}]", row, PROBABILITY_RANGE, MAX_STATES)
            for state, row in enumerate(listed("transitions", self.transitions, MAX_STATES))
        )
        _check_chain(rows, len(sigma))
        object.__setattr__(self, "sigma", sigma)
        object.__setattr__(self, "transitions", rows)
        if self.step is not None:
            self.check_ranges(step=SCALE_RANGE)

    @property
    def background_power(self) -> float:
        return min(self.sigma) ** 2

    def scaled_bursts(self, factor: float) -> Self:
        if (floor := min(self.sigma)) == max(self.sigma):
            return self
        excess = (np.square(self.sigma) - floor**2).clip(0)
        return replace(self, sigma=np.hypot(floor, factor * np.sqrt(excess)))

    def during_burst(self) -> NoiseModel:
        variances, shares = np.square(self.sigma), self.stationary_probabilities()
        loud = variances > 0
        power = np.average(variances[loud], weights=shares[loud] + np.finfo(float).tiny)
        return GaussianModel(gamma=float(np.sqrt(power / 2)))

    @property
    def needs_rate(self) -> bool:
        return self.step is not None

    def check_rate(self, rate: float | None) -> None:
        super().check_rate(rate)
        if rate and self.step and round(self.step * rate, 9) < 1:
            raise InputError(
                f"a step of {self.step:g} s needs a rate of at least {1 / self.step:g} Hz, "
                f"not {rate:g}"
            )

    def matrix(self) -> np.ndarray:
        """The transitions, with each row rescaled to a sum of exactly 1."""
        rows = np.array(self.transitions)
        return rows / rows.sum(axis=1, keepdims=True)

    def stationary_probabilities(self) -> np.ndarray:
        """The share of time that the chain spends in each state."""
        # The diagonal of P - I comes from the other entries, since 1 - 1e-12 has few digits left.
        balance = self.matrix()
        np.fill_diagonal(balance, 0)
        np.fill_diagonal(balance, -balance.sum(axis=1))
        balance[:, -1] = 1
        return np.maximum(np.linalg.solve(balance.T, np.eye(len(balance))[-1]), 0)

    def make_engine(self, sampling: Sampling) -> Engine:
        return MarkovEngine(self, sampling)


def _check_chain(rows: Sequence[Sequence[float]], states: int) -> None:
    if {len(rows), *map(len, rows)} != {states}:
        raise InputError(
            f"transitions must be {states} rows of {states}, as sigma has {states} states"
        )
    for state, row in enumerate(rows):
        if abs(math.fsum(row) - 1) > _ROW_SUM_TOLERANCE:
            raise InputError(f"transitions[{state}] must add up to 1, not {math.fsum(row):.6g}")
    reaches = np.linalg.matrix_power((np.array(rows) > 0) | np.eye(states, dtype=bool), states)
    if not reaches.all(axis=0).any():
        raise InputError(
            "transitions split the states into groups that never meet, "
            "so the noise would depend for ever on where it starts"
        )


class MarkovEngine(SimpleEngine[MarkovModel]):
    """`memory` holds the state of the chain."""

    def set_model(self, model: MarkovModel) -> None:
        super().set_model(model)
        self._boundaries = np.cumsum(model.matrix(), axis=1)[:, :-1].copy()
        self._sigma = np.array(model.sigma)

    def blank_memory(self) -> np.ndarray:
        return np.zeros(1, np.int64)

    def start(self, rng: np.random.Generator) -> None:
        shares = self.model.stationary_probabilities()
        self.memory[0] = rng.choice(len(shares), p=shares / shares.sum())

    def sample(self) -> np.ndarray:
        choices = self.draws.uniform(0)
        stepping = np.ones(len(choices), bool)
        if self.model.step and self.sampling.rate:
            period, indices = self.model.step * self.sampling.rate, self.draws.indices
            steps = np.floor(np.append(indices[0] - 1, indices) / period)
            stepping = steps[1:] > steps[:-1]
        last = min(max(self.memory[0], 0), len(self._sigma) - 1)  # A new model may have fewer.
        self.memory[0], deviations = _walk(last, stepping, choices, self._boundaries, self._sigma)
        return scaled_rows(self.draws.normal(), deviations)


@kernel()
def _walk(
    state: int, stepping: np.ndarray, choices: np.ndarray, boundaries: np.ndarray, sigma: np.ndarray
) -> tuple[int, np.ndarray]:
    """The last state, and the deviation of each sample's."""
    path = np.empty(len(choices))
    # The choices that keep the state, as most do, lie between these. None is known at first.
    low, high, deviation = 1.0, 0.0, sigma[state]
    for n in range(len(path)):
        if stepping[n] and not low < choices[n] <= high:
            state = invert_cdf(boundaries[state], choices[n])
            low = boundaries[state, state - 1] if state else 0.0
            high = boundaries[state, state] if state < len(sigma) - 1 else 1.0
            deviation = sigma[state]
        path[n] = deviation
    return state, path
