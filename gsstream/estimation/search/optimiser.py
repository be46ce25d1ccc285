"""Making many errors small together, when they are known only from noisy simulations.

A simulation gives every quantile's error with its sign, which says far more than their mean size.
Two simulations for each axis thus give a whole Jacobian, and a few Gauss-Newton steps cross a
valley that a search by scores alone would need hundreds of points for. The two share a seed
(common random numbers), and each step has new ones. After each round, only the best runs go on.
"""

from collections.abc import Callable, Collection
from operator import attrgetter
from typing import NamedTuple

import numpy as np

# In dB, in groups that count alike however many errors each has.
Errors = list[np.ndarray]
Simulation = Callable[[np.ndarray, int, int], Errors]


class _Round(NamedTuple):
    runs: int
    steps: int
    samples: int
    probe: float  # how far to each side slopes are measured, as a share of an axis


class _Run(NamedTuple):
    score: float
    centre: np.ndarray


# Most of the cube is so far off that a very short simulation shows it.
_SCAN_POINTS_AN_AXIS, _SCAN_SAMPLES = 20, 2**15
# The score has a basin for each way to trade burst length against burst rate, hence several runs.
_MOST_RUNS_AN_AXIS = 2
# Short simulations and wide probes find a basin. Long and narrow ones then find its floor.
_ROUNDS = (
    _Round(runs=10, steps=3, samples=2**15, probe=0.1),
    _Round(runs=3, steps=3, samples=2**16, probe=0.06),
    _Round(runs=2, steps=2, samples=2**17, probe=0.04),
    _Round(runs=1, steps=4, samples=2**19, probe=0.02),
)
_REACH = 1.5  # in probes: how far along an axis a slope is trusted
_ROUNDING_DB = 0.1  # The corner of |error| is rounded over this much, so that it has a gradient.
_DAMPING_DB = 0.01  # A move of one probe must gain this, so noise cannot push along a flat valley.


def score(errors: Errors) -> float:
    """The mean over the groups of the mean absolute error."""
    return float(np.mean([np.abs(group).mean() for group in errors]))


def minimise(
    simulate: Simulation, dimensions: int, rng: np.random.Generator, stepped: Collection[int] = ()
) -> np.ndarray:
    """The point of a unit cube where the `score` of the errors is least.

    Parameters
    ----------
    simulate : callable
        Gives the errors at a point, from a seed and a number of samples.
    dimensions : int
        The number of axes.
    rng : Generator
        The source of the seeds. Points that are compared share one, and each step has new ones, so
        that no lucky draw is fitted.
    stepped : collection of int
        The axes whose quantity is rounded to a whole number. The last round holds them still, so
        that the others suit that number and not a blend of two.
    """
    from scipy.stats import qmc

    if not dimensions:
        return np.empty(0)
    scan = qmc.Halton(dimensions, seed=rng).random(_SCAN_POINTS_AN_AXIS * dimensions)
    seed = int(rng.integers(2**63))
    runs = [_Run(score(simulate(point, seed, _SCAN_SAMPLES)), point) for point in scan]
    for plan in _ROUNDS:
        kept = min(plan.runs, _MOST_RUNS_AN_AXIS * dimensions)
        runs, centres = sorted(runs, key=attrgetter("score"))[:kept], []
        axes = [axis for axis in range(dimensions) if plan != _ROUNDS[-1] or axis not in stepped]
        for _ in range(plan.steps):
            seeds = {axis: int(rng.integers(2**63)) for axis in axes}
            runs = [_step(simulate, run.centre, seeds, plan) for run in runs]
            centres.append(runs[0].centre)
    # After the first step of the last round the centres differ by noise, which a mean has less of.
    return np.mean(centres[1:], axis=0)


def _step(simulate: Simulation, centre: np.ndarray, seeds: dict[int, int], plan: _Round) -> _Run:
    """Move along the axes that have a seed, to where their slopes promise the least score."""
    middles, slopes = [], []
    for axis, seed in seeds.items():
        ends = np.array([centre, centre])
        ends[:, axis] = low, high = np.clip(centre[axis] + plan.probe * np.array([-1, 1]), 0, 1)
        groups = [simulate(end, seed, plan.samples) for end in ends]
        below, above = map(np.concatenate, groups)
        slopes.append((above - below) * plan.probe / (high - low))
        middles.append(below + slopes[-1] * (centre[axis] - low) / plan.probe)
    sizes, axes, moved = np.array(list(map(len, groups[0]))), list(seeds), centre.copy()
    weights = np.repeat(1 / (sizes * len(sizes)), sizes)
    room = np.clip(np.column_stack([-centre, 1 - centre])[axes] / plan.probe, -_REACH, _REACH)
    promised, move = _best_move(np.mean(middles, axis=0), np.array(slopes), weights, room)
    moved[axes] += plan.probe * move
    return _Run(promised, np.clip(moved, 0, 1))


def _best_move(
    errors: np.ndarray, slopes: np.ndarray, weights: np.ndarray, bounds: np.ndarray
) -> tuple[float, np.ndarray]:
    """The least weighted sum of |errors + move @ slopes| within bounds, and the move to it."""
    from scipy.optimize import minimize

    def cost_and_gradient(move: np.ndarray) -> tuple[float, np.ndarray]:
        expected = errors + move @ slopes
        sizes = np.sqrt(expected**2 + _ROUNDING_DB**2)
        gradient = slopes @ (weights * expected / sizes) + 2 * _DAMPING_DB * move
        return weights @ sizes + _DAMPING_DB * move @ move, gradient

    best = minimize(cost_and_gradient, np.zeros(len(slopes)), jac=True, bounds=bounds, tol=1e-4)
    return float(best.fun), best.x
